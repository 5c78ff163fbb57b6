"""The method as published, with a rule for γ where the paper leaves the choice open."""

import numpy as np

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
from dcmodel.optimality.stationarity import AT_THE_POINT, no_certificate_at
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.method import Conclusion, Method, Settings
from dcmodel.solver.state import State
from dcmodel.tape.singularities import Singularity

PROBED_STEPS = 5
"""How many centres in a row may come from probes, which the model should have found."""
IDLE_TESTS = 6
"""How often step 5 may fail with γ_max already down at γ_min."""
FULL_BALANCE = 1 - 1e-9
"""Beyond this p, Δ⁻ is below what a QP resolves, and raising p again would loop for ever."""
QPS, QPS_PER_ELEMENT, FAILED_CONCLUSIONS = 200, 5, 3
"""What one centre may take. With rounding, the loops through steps 2 and 5 need not end."""
NARROWER = 100.0
"""Under heavy weights the default ε is divided by this, since their curvature cancels any slope."""
FAR_ERROR = 10.0
"""A cut is far if its error exceeds so many predicted decreases."""


class Classic(Method):
    first_weight = 5.0  # Each further stage would cost it hundreds of evaluations.
    graduates = False
    leaps = True  # Step 5 drops the cuts that held γ in check.
    wide_radius = True

    def __init__(
        self,
        function: Function,
        polyhedron: Polyhedron,
        log: EvaluationLog,
        start: Sample,
        settings: Settings,
    ) -> None:
        self.epsilon = self._widest = settings.epsilon or 1e-2
        self.delta = settings.delta or 1e-4
        self.descent = settings.descent or 0.2
        self.reduction = settings.reduction or 0.5
        self.increase = settings.increase or 1e6
        self.balance = settings.balance or 0.5
        bundle = BundleStore(start, settings.bundle_size or default_capacity(function.size))
        self.expected = max(1.0, length(start.point) / 10)
        gamma = self.expected / (length(start.gradient) or 1.0)
        self.state = State(
            function, polyhedron, bundle, log.backend, start, log, gamma, self.balance
        )
        self.phi, self._probed_steps = 0.0, 0

    def begin(self) -> None:
        self._gamma_min = self._safe_gamma()
        self._gamma_max = self.increase * self._gamma_min
        self.state.p = self.balance
        self._convex: Step | None = None
        self.line_search_trials, self._calls = 20, self.state.log.backend.calls
        self._tried: set[int] = set()
        self._nulls = self._tests = self._failures = 0

    def _safe_gamma(self) -> float:
        """A γ that satisfies (3.1), so that by Lemma 2.1 the step stays within ε."""
        steepest = max(length(element.gradient) for element in self.state.bundle.minus)
        return self.reduction * self.epsilon / (2 * (steepest or 1.0))

    def flat(self) -> bool:
        return length(self.state.centre.gradient) <= self.delta

    def model(self) -> Model:
        state = self.state
        return Model(*state.bundle.cuts(), state.p, state.gamma, limits=state.limits())

    def propose(self) -> Step:
        state = self.state
        self._gamma_min = min(self._gamma_min, self._safe_gamma())
        self._sigma = self._gamma_min * self.delta**2 / 2
        self.phi = max(self._sigma, state.centre.value_roundoff)
        margin = 1e-3 * (self._gamma_max - self._gamma_min)
        low = self._gamma_min + min(margin, 1e-3 * self._gamma_min)
        state.gamma = float(np.clip(state.gamma, low, self._gamma_max - margin))
        step = Minimiser(state.log.backend, self.expected).best(self.model())
        state.bundle.note_use(step.cut_weights, step.k)
        return step

    def rebalance(self, step: Step) -> bool:
        state = self.state
        if step.predicted > -self._sigma and state.p < FULL_BALANCE:
            minimiser = Minimiser(state.log.backend, self.expected)
            self._convex = self._convex or minimiser.solve(step.model)
            # If d_γ itself promises too little, raising p could only ever lead to step 5.
            worthwhile = self._convex.predicted <= -max(self._sigma, self.phi)
            if worthwhile and step.predicted - self._convex.predicted > self.phi:
                state.p += self.reduction * (1 - state.p)
                return True
        self._convex = None
        return False

    def promising(self, step: Step) -> bool:
        if step.predicted > -self._sigma or not self.state.resolves(step.d):
            return False
        if self._hopeless(step):
            self._tests = IDLE_TESTS
            return False
        # In exact arithmetic a null step cuts its trial point off. With rounding it may recur.
        point = hash((self.state.centre.point + step.d).tobytes())
        if point in self._tried:
            return False
        self._tried.add(point)
        self.expected = length(step.d)
        return True

    def _hopeless(self, step: Step) -> bool:
        """Whether the steps from this centre keep failing, or only creep toward a pole."""
        state = self.state
        spent = state.log.backend.calls - self._calls
        if (
            self._failures > FAILED_CONCLUSIONS
            or spent > QPS_PER_ELEMENT * state.bundle.capacity + QPS
        ):
            return True
        radius = AT_THE_POINT * state.size_of_x
        return step.length < radius and bool(self._singular(radius))

    def _interpolated(self, step: Step, trial: Sample) -> float:
        """Kiwiel's γ: that of the minimum of a parabola through the predicted and actual change."""
        ratio = (trial.value - self.state.centre.value) / step.predicted
        return self.state.gamma * float(np.clip(0.5 / max(1 - ratio, 1e-9), 0.1, 10.0))

    def after_serious(self, step: Step, trial: Sample) -> Sample:
        # While a cut sets the length of the steps, a larger γ would only make the next one wild.
        wanted = min(self._interpolated(step, trial), 10 * step.binding_gamma)
        if len(self._tried) > 1:  # Growing fast straight after a failure would only repeat it.
            wanted = min(wanted, 1.5 * self.state.gamma)
        self.state.gamma = max(self.state.gamma, wanted)
        if step.length > self.epsilon:
            self._probed_steps = 0
        return trial

    def after_null(self, step: Step, trial: Sample, inserted: bool) -> None:
        state = self.state
        self._nulls += 1
        far = state.bundle.error_of(trial) > -FAR_ERROR * step.predicted
        if not inserted:
            state.gamma -= self.reduction * (state.gamma - self._gamma_min)
        elif self._nulls > (3 if far else 3 * state.bundle.capacity):
            state.gamma, self._nulls = self._interpolated(step, trial), 0

    def shorten(self, step: Step) -> None:
        self.state.gamma = min(self.state.gamma, step.binding_gamma) / 4
        self._gamma_min = min(self._gamma_min, self.state.gamma / 2)
        self._failures += self.state.gamma < self._safe_gamma() and not self.state.outside

    def at_longest_step(self) -> bool:
        return self.state.gamma >= self._gamma_max

    def conclude(self, step: Step | None) -> Conclusion:
        state = self.state
        dropped = state.bundle.drop_beyond(self.epsilon)
        samples = state.bundle.evidence(self.epsilon)
        hull = goldstein.shortest(state, samples, self.epsilon)
        if hull.norm <= self.delta:
            if self._singular(self.epsilon):
                return self._look_closer()
            if not all(sample.trusted for sample in hull.support()):
                return self._by_probing()
            return self._certified(hull)
        self._gamma_max -= self.reduction * (self._gamma_max - self._gamma_min)  # (3.5)
        if not dropped:
            # With the same bundle, steps 1 and 2 would lead back here until γ_max falls below γ.
            lower = state.gamma - self.reduction * (state.gamma - self._gamma_min)
            self._gamma_max = min(self._gamma_max, lower)
        self._tests += self._gamma_max < 2 * self._gamma_min and not dropped
        # By then σ is below what f or the QP resolves, and steps 1 to 5 would cycle for ever.
        return self._by_probing() if self._tests >= IDLE_TESTS else None

    @property
    def _tolerances(self) -> Tolerances:
        return Tolerances(UNSCALED, 0.0, self.epsilon, self.delta, self.state.first_size)

    def _certified(self, hull: Hull) -> Stop:
        return Stop(
            Status.stationary,
            certificate=from_hull(self.state, hull, self.epsilon, self._tolerances),
        )

    def _singular(self, radius: float) -> Singularity | None:
        return confirmed_singularity(self.state, self.state.singularities(radius), radius)

    def _stalled(self) -> Stop:
        if singularity := self._singular(self.epsilon) or self._singular(self._widest):
            return Stop(Status.stalled, no_certificate_at(singularity))
        return self.state.stalled()

    def _by_probing(self) -> Conclusion:
        """Gather the subgradients that step 5 lacks directly. A probe may also find descent."""
        state = self.state
        if self._singular(self.epsilon):
            return self._look_closer()
        gain = max(self.descent * self.epsilon * self.delta, 4 * state.centre.value_roundoff)
        found = goldstein.collect(state, self.epsilon, self._tolerances, gain)
        if isinstance(found, tuple):
            return self._certified(found[0])
        self._probed_steps += 1
        return found if found and self._probed_steps <= PROBED_STEPS else self._stalled()

    def _look_closer(self) -> Conclusion:
        """Subgradients from both sides of a pole prove nothing, so leave the pole outside ε."""
        if self.epsilon <= AT_THE_POINT * self.state.size_of_x:
            return self._stalled()
        self.epsilon /= NARROWER
        self.begin()
        return None
