"""The method as published."""

from collections.abc import Callable
from dataclasses import dataclass, field

from dcmodel import tally
from dcmodel.arrays import length
from dcmodel.model.bundle_store import BundleStore, default_capacity
from dcmodel.model.delta import Model
from dcmodel.model.minimiser import Minimiser, Step
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.model.scaling import UNSCALED
from dcmodel.optimality import goldstein
from dcmodel.optimality.accuracy import Tolerances
from dcmodel.optimality.certificate import from_hull
from dcmodel.optimality.goldstein import Hull
from dcmodel.optimality.lipschitz import confirmed_singularity
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.method import Conclusion, Method, Move, Retry, Settings, WarmStart
from dcmodel.solver.proximity import ClassicProximity
from dcmodel.solver.state import State
from dcmodel.tape.singularities import Singularity
from dcmodel.tolerances import AT_THE_POINT, PAPER_DELTA, PAPER_EPSILON

PROBED_STEPS = 5
"""How many centres in a row may come from probes, which the model should have found."""
IDLE_TESTS = 6
"""How often step 5 may fail with γ_max already down at γ_min."""
FULL_BALANCE = 1 - 1e-9
"""Beyond this p, Δ⁻ is below what a QP resolves, and raising p again would loop for ever."""
QPS, QPS_PER_ELEMENT, FAILED_TRIALS = 200, 5, 3
"""What one centre may take. With rounding, the loops through steps 2 and 5 need not end."""
NARROWER = 100.0
"""ε is divided by this while a pole lies within it."""
FAR_ERROR = 10.0
"""A cut is far if its error exceeds so many predicted decreases."""


@dataclass
class _MainIteration:
    """What has happened at the present centre."""

    first_qp: int
    """The number of QPs that had been solved before it."""
    sigma: float = 0.0
    convex_step: Step | None = None
    """The paper's d_γ, kept while only p changes."""
    trial_points: set[int] = field(default_factory=set)
    null_steps: int = 0
    idle_tests: int = 0
    failed_trials: int = 0


class Classic(Method):
    def __init__(
        self,
        function: Function,
        polyhedron: Polyhedron,
        log: EvaluationLog,
        warm_start: WarmStart,
        settings: Settings,
    ) -> None:
        self.descent = settings.descent or 0.2
        self._first_epsilon = settings.epsilon or PAPER_EPSILON
        self._delta = settings.delta or PAPER_DELTA
        self._reduction = settings.reduction or 0.5
        self._balance = settings.balance or 0.5
        self._probed_steps = 0
        centre = warm_start.centre
        first_step = max(1.0, length(centre.point) / 10)
        gamma = first_step / (length(centre.gradient) or 1.0)
        increase = settings.increase or 1e6
        self._proximity = ClassicProximity(gamma, first_step, self._reduction, increase)
        bundle = BundleStore(centre, settings.bundle_size or default_capacity(function.size))
        self.state = State(
            function, polyhedron, bundle, log.backend, centre, log, self._proximity, self._balance
        )
        self.state.epsilon = self._first_epsilon
        self.resume(warm_start)

    def begin(self) -> None:
        self._proximity.begin(self._safe_gamma())
        self.state.p = self._balance
        self.line_search_trials = 20
        self._iteration = _MainIteration(self.state.backend.calls)

    def _safe_gamma(self) -> float:
        """A γ that satisfies (3.1), so that by Lemma 2.1 the step stays within ε."""
        steepest = max(length(element.gradient) for element in self.state.bundle.minus)
        return self._reduction * self.state.epsilon / (2 * (steepest or 1.0))

    def flat(self) -> bool:
        return length(self.state.centre.gradient) <= self._delta

    def model(self) -> Model:
        state = self.state
        return Model(*state.bundle.cuts(), state.p, self._proximity.gamma, limits=state.limits())

    def _minimiser(self) -> Minimiser:
        return Minimiser(self.state.backend, self._proximity.expected)

    def propose(self) -> Step:
        state = self.state
        self._proximity.choose(self._safe_gamma())
        self._iteration.sigma = self._proximity.floor * self._delta**2 / 2  # σ = γ_min δ² / 2
        state.phi = max(self._iteration.sigma, state.centre.value_roundoff)
        step = self._minimiser().best(self.model())
        state.bundle.note_use(step.cut_weights, step.k)
        return step

    def rebalance(self, step: Step) -> bool:
        state, iteration = self.state, self._iteration
        if step.predicted > -iteration.sigma and state.p < FULL_BALANCE:
            convex = iteration.convex_step or self._minimiser().solve(step.model)
            iteration.convex_step = convex
            # If d_γ itself promises too little, raising p could only ever lead to step 5.
            worthwhile = convex.predicted <= -max(iteration.sigma, state.phi)
            if worthwhile and step.predicted - convex.predicted > state.phi:
                state.p += self._reduction * (1 - state.p)
                return True
        iteration.convex_step = None
        return False

    def promising(self, step: Step) -> bool:
        iteration = self._iteration
        if step.predicted > -iteration.sigma or not self.state.resolves(step.d):
            return False
        if self._hopeless(step):
            iteration.idle_tests = IDLE_TESTS
            return False
        # In exact arithmetic a null step cuts its trial point off. With rounding it may recur.
        point = hash((self.state.centre.point + step.d).tobytes())
        if point in iteration.trial_points:
            return False
        iteration.trial_points.add(point)
        self._proximity.expect(length(step.d))
        return True

    def _hopeless(self, step: Step) -> bool:
        """Whether the steps from this centre keep failing, or only creep toward a pole."""
        state, iteration = self.state, self._iteration
        if iteration.failed_trials > FAILED_TRIALS:
            return True
        if state.backend.calls - iteration.first_qp > QPS_PER_ELEMENT * state.bundle.capacity + QPS:
            return True
        radius = AT_THE_POINT * state.size_of_x
        return step.length < radius and bool(self._singular(radius))

    def after_serious(self, step: Step, trial: Sample) -> Sample:
        failed = len(self._iteration.trial_points) > 1
        self._proximity.after_serious(step, trial.value - self.state.centre.value, failed)
        if step.length > self.state.epsilon:
            self._probed_steps = 0
        return trial

    def after_null(self, step: Step, trial: Sample, inserted: bool) -> None:
        state, iteration = self.state, self._iteration
        iteration.null_steps += 1
        far = state.bundle.error_of(trial) > -FAR_ERROR * step.predicted
        if not inserted:
            self._proximity.reduce()
        elif iteration.null_steps > (3 if far else 3 * state.bundle.capacity):
            self._proximity.after_far_cuts(step, trial.value - state.centre.value)
            iteration.null_steps = 0

    def shorten(self, step: Step) -> None:
        self._proximity.shorten(step)
        if self._proximity.gamma < self._safe_gamma() and not self.state.outside:
            self._iteration.failed_trials += 1

    def conclude(self, step: Step | None, unwanted: Callable[[], Stop | None]) -> Conclusion:
        """The paper's test costs no evaluation, so it is made whether it is wanted or not."""
        state, proximity = self.state, self._proximity
        dropped = state.bundle.drop_beyond(state.epsilon)
        hull = goldstein.shortest(state, state.bundle.evidence(state.epsilon), state.epsilon)
        if hull.norm <= self._delta:
            if self._singular(state.epsilon):
                return self._look_closer()
            if not all(sample.trusted for sample in hull.support()):
                return self._by_probing()
            return self._certified(hull)
        # With the same bundle, steps 1 and 2 would lead back here until γ_max falls below γ.
        proximity.lower_ceiling(below_gamma=not dropped)
        if proximity.ceiling < 2 * proximity.floor and not dropped:
            self._iteration.idle_tests += 1
        # By then σ is below what f or the QP resolves, and steps 1 to 5 would cycle for ever.
        return self._by_probing() if self._iteration.idle_tests >= IDLE_TESTS else Retry()

    def _tolerances(self) -> Tolerances:
        return Tolerances(UNSCALED, 0.0, self.state.epsilon, self._delta, self.state.first_size)

    def _certified(self, hull: Hull) -> Stop:
        certificate = from_hull(self.state, hull, self.state.epsilon, self._tolerances())
        return Stop(Status.stationary, certificate=certificate)

    def _singular(self, radius: float) -> Singularity | None:
        return confirmed_singularity(self.state, self.state.singularities(radius), radius)

    def _stalled(self) -> Stop:
        singularity = self._singular(self.state.epsilon) or self._singular(self._first_epsilon)
        if singularity:
            return Stop(Status.stalled, singularity.message)
        return self.state.stalled()

    def _by_probing(self) -> Conclusion:
        """Gather the subgradients that step 5 lacks directly. A probe may also find descent."""
        state = self.state
        if self._singular(state.epsilon):
            return self._look_closer()
        tally.count("remedy: classic probing")
        gain = max(self.descent * state.epsilon * self._delta, 4 * state.centre.value_roundoff)
        found = goldstein.collect(state, state.epsilon, self._tolerances(), gain)
        if isinstance(found, tuple):
            return self._certified(found[0])
        self._probed_steps += 1
        if found is None or self._probed_steps > PROBED_STEPS:
            return self._stalled()
        return Move(found)

    def _look_closer(self) -> Conclusion:
        """Subgradients from both sides of a pole prove nothing, so leave the pole outside ε."""
        if self.state.epsilon <= AT_THE_POINT * self.state.size_of_x:
            return self._stalled()
        tally.count("remedy: classic radius narrowed")
        self.state.epsilon /= NARROWER
        self.begin()
        return Retry()
