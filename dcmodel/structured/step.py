"""The structured method's steps 0 to 4, with the expression's branches and curvature in Δ⁺."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

from dcmodel import clock, tally
from dcmodel.arrays import ROUNDING, Array, length
from dcmodel.errors import TooLarge
from dcmodel.model.bundle_store import BundleStore, default_capacity
from dcmodel.model.delta import Model
from dcmodel.model.local_model import LocalModel
from dcmodel.model.metric import DENSE
from dcmodel.model.minimiser import KAPPA, SLACK, Minimiser, Step
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.optimality.correction import corrected_step
from dcmodel.optimality.extrapolation import extrapolate
from dcmodel.optimality.iterate import first_length
from dcmodel.optimality.lipschitz import confirmed_singularity
from dcmodel.optimality.scales import fitting_scaling
from dcmodel.optimality.status import Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.method import Conclusion, Method, Move, Settings, WarmStart
from dcmodel.solver.state import State
from dcmodel.structured.costs import CHEAP_STEP, COSTLY_STEP, costs_of
from dcmodel.structured.model_builder import LocalModelBuilder
from dcmodel.structured.proximal_control import ProximalControl, shortening
from dcmodel.structured.recovery import Parts, Recovery, Reseed, distrusted
from dcmodel.structured.rescaling import Rescaler
from dcmodel.structured.resolution import Resolution

FEW_ELEMENTS = 10
"""The size of the bundle where the branches, and not the cuts, do the work."""
IDLE_BALANCE = 1 - 1e-3
"""Beyond this p the P(k) are skipped, since they would all but repeat QP(γ)."""
RESTING_BALANCE = 1 - 1e-4
"""The largest p. From there Δ⁻ is back at work after four serious steps."""
ADMISSIONS = 4
"""How often a step is solved for again, with screened kinks that it would have crossed."""
MANY_CUTS = 30
"""With more unknowns, solving every P(k) of a black box would cost more than it gains."""
CUT_OFF, FAR_CUT = 0.9, 3.0
"""In predicted decreases: a new cut must lift the model above the first for the step to change,
and says little about the centre if its error exceeds the second."""
CLOSING_IN = 1e-11
"""Steps this short, relative to the span of x, end beside a pole, which they would never reach."""
DOUBLINGS = 10
"""How often a timid step is doubled. The next step can go on from there."""


@dataclass
class _Trials:
    """What has happened at the present centre."""

    centre: int
    """Its number, from 0."""
    failed: bool = False
    """Whether there has been a null step."""
    admissions: int = 0
    last_point: bytes = b""


class Structured(Method):
    """The default method. Its parts each own their state, and `Recovery` is its step 5."""

    def __init__(
        self,
        function: Function,
        polyhedron: Polyhedron,
        log: EvaluationLog,
        warm_start: WarmStart,
        settings: Settings,
        reseed: Reseed | None = None,
    ) -> None:
        """``reseed`` may propose a lower point before any verdict."""
        self._settings = settings = replace(
            settings,
            descent=settings.descent or 0.01,
            reduction=settings.reduction or 0.999,
            balance=settings.balance or 0.9,
        )
        assert settings.descent and settings.balance
        self.descent = settings.descent
        centre = warm_start.centre
        capacity = default_capacity(function.size) if function.hidden_kinks else FEW_ELEMENTS
        bundle = BundleStore(centre, settings.bundle_size or capacity)
        self._control = control = ProximalControl(settings.increase or 1e30)
        self.state = state = State(
            function, polyhedron, bundle, log.backend, centre, log, control, settings.balance
        )
        if not function.external:
            bundle.rescale(warm_start.scaling or fitting_scaling(state))
        self._builder = LocalModelBuilder(state, settings)
        self._resolution = Resolution(state, settings)
        self._rescaler = Rescaler(state, control, self._builder, self._resolution)
        parts = Parts(control, self._builder, self._resolution, self._rescaler)
        self._recovery = Recovery(state, parts, settings, warm_start.finished, reseed)
        self._trials = _Trials(centre=-1)
        self._finished = warm_start.finished
        self._cheap = costs_of(function).step <= CHEAP_STEP
        self._start_afresh()
        self._choose_first_gamma()
        self.resume(warm_start)

    def _choose_first_gamma(self) -> None:
        state, function = self.state, self.state.function
        span = first_length(state.scaling.scale_step(state.centre.point))
        self._control.set_out(span, length(state.slope(state.centre)))
        exact = function.program.quadratic and not function.hidden_kinks
        costly = exact and costs_of(function).step >= COSTLY_STEP
        if costly and not function.bends_down(state.centre):
            self._control.trust()

    def _start_afresh(self) -> None:
        """After real progress, all that an endgame has used up is restored."""
        self._recovery.start_afresh()
        self._resolution.relax()
        # Without hidden kinks, a shorter step is always a remedy, and costs no evaluation.
        self.line_search_trials = 10 if self.state.function.hidden_kinks else 0

    def begin(self) -> None:
        self._trials = _Trials(self._trials.centre + 1)
        self._control.begin()
        self._recovery.begin()
        self._builder.begin()
        self._rescaler.at_centre(self._trials.centre)
        # 1 - p doubles, up to 1 - p₀, so that Δ⁻ never falls idle for good.
        assert self._settings.balance
        self.state.p = max(self._settings.balance, 1 - 2 * (1 - self.state.p))

    def flat(self) -> bool:
        if self._finished and self._trials.centre == 0:
            return True
        return length(self.state.centre.gradient) <= (self._settings.delta or 0.0)

    def model(self) -> Model:
        return self._model_of(self._builder.current())

    def _model_of(self, local: LocalModel) -> Model:
        state = self.state
        plus, minus = state.bundle.cuts()
        if self._builder.needs_cuts:
            plus = state.bundle.lowered_cuts()
        metric = local.metric and local.metric.stiffened(self._control.hessian_scale)
        gamma = self._control.gamma
        return Model(
            plus, minus, state.p, gamma, metric, local.branches, None, local.limits, local.free
        )

    def final_model(self) -> Model:
        try:
            local = self._builder.for_inspection()
            if self.state.function.size > DENSE:
                local.settle_for_any_metric()
            return self._model_of(local)
        except (TooLarge, MemoryError, clock.OutOfTime):
            return Model(*self.state.bundle.cuts(), self.state.p, self._control.gamma)

    def propose(self) -> Step:
        step = self._minimise_model()
        while self._admits_crossed(step):
            step = self._minimise_model()
        self.state.bundle.note_use(step.cut_weights, step.k)
        if not self._builder.needs_cuts:
            self.state.bundle.drop_above(step.d, step.predicted)
        return step

    def _minimise_model(self) -> Step:
        self._rescaler.before_step()
        state = self.state
        local = self._builder.current()
        self._control.choose()
        favoured = local.branches.favoured(local.weights)
        sigma = self._resolution.sigma
        minimiser = Minimiser(state.backend, self._control.expected, favoured, SLACK, sigma)
        model = self.model()
        if not self._builder.needs_cuts:
            # Where B and H match f to second order, a cut would count the curvature twice.
            model = replace(model, plus=model.plus.first(1))
        # With only the centre's own element, Δ⁻ tells nothing that Δ⁺ does not.
        if state.p > IDLE_BALANCE or len(model.minus.errors) == 1:
            return minimiser.solve(model)
        if self._builder.needs_cuts and state.function.size <= MANY_CUTS:
            return minimiser.best(model)
        return minimiser.nearby(model)

    def _admits_crossed(self, step: Step) -> bool:
        # More kinks could only lower the gain, so a step that promises nothing needs none.
        if self._trials.admissions >= ADMISSIONS or -step.objective <= self._resolution.sigma:
            return False
        if not self._builder.admit_crossed(step):
            return False
        tally.count("remedy: screened kinks admitted")
        self._trials.admissions += 1
        return True

    def rebalance(self, step: Step) -> bool:
        if step.k is None or -step.objective <= self._resolution.sigma:
            return False
        # Δp lies below Δ⁺, so the least Δp bounds what QP(γ) could achieve without solving it.
        achieved = step.predicted + step.model.proximity(step.d)
        if achieved <= KAPPA * step.objective:
            return False
        state = self.state
        assert self._settings.reduction
        state.p = min(state.p + self._settings.reduction * (1 - state.p), RESTING_BALANCE)
        return True

    def promising(self, step: Step) -> bool:
        state = self.state
        resolution = self._resolution
        span = self._builder.span()
        if not step.predicted <= -resolution.sigma or not state.resolves(step.d):
            return False
        point = (state.centre.point + state.scaling.unscale_step(step.d)).tobytes()
        if point == self._trials.last_point:
            return False
        if not self._recovery.tested:
            smooth = not len(self._builder.current().branches.owner)
            if resolution.vanishing(step, span, smooth) or resolution.within_delta(step):
                return False
        near = CLOSING_IN * span
        if step.length < near and confirmed_singularity(state, state.singularities(near), near):
            return False
        self._trials.last_point = point
        self._control.expect(step.length)
        return True

    def after_serious(self, step: Step, trial: Sample) -> Sample:
        change = trial.value - self.state.centre.value
        self._control.after_serious(step, change, self._trials.failed, self._builder.needs_cuts)
        self._builder.after_serious(step, trial)
        if self._control.timid:
            trial = self._extended(step, trial)
        return self._accepted(Move(trial, step))

    def _extended(self, step: Step, trial: Sample) -> Sample:
        """Keep doubling a successful step while f falls.

        In a large model the metric may curve where f does not. The first try then goes as far as
        the exact curvature along the step says: t = -Δ⁺(d) / d'∇²f d.
        """
        state = self.state
        multiple = 2.0
        if state.function.size > DENSE:
            assumed = step.model.curvature(step.d)
            exact = abs(self._builder.current().bend(step.d))
            if exact < assumed / 4:
                multiple = max(-step.predicted / max(exact, ROUNDING * assumed), multiple)

        def attempt(step: Array, change: float) -> tuple[Sample, bool]:
            return state.evaluate(step, "search", change)

        strides = extrapolate(state, attempt, multiple * step.d, 2, -1e-9 * step.predicted, trial)
        for stride in islice(strides, DOUBLINGS):
            if not stride.lower:
                break
            tally.count("extrapolation: timid step doubled")
            trial = stride.trial
        return trial

    def _accepted(self, move: Move) -> Sample:
        if self._resolution.is_progress(move.centre):
            self._start_afresh()
        return self._builder.next_centre(*move)

    def distrusts(self, trial: Sample) -> Stop | None:
        return distrusted(self.state, trial)

    def second_chance(self, step: Step, trial: Sample) -> Sample | None:
        # Where subproblems are small, their corrections are worth the evaluations that they save.
        project = (trial.penalised or not self._cheap) and not self._builder.needs_cuts
        change = self.descent * step.predicted
        better = corrected_step(self.state, self._builder.current(), step, trial, change, project)
        return better and self.after_serious(step, better)

    def after_null(self, step: Step, trial: Sample, inserted: bool) -> None:
        bundle = self.state.bundle
        self._trials.failed = True
        self._builder.after_null(step, trial)
        needs_cuts = self._builder.needs_cuts
        error = bundle.error_of(trial)
        if needs_cuts and not inserted:
            bundle.insert(trial, error)  # It joins I₋, and once lowered also Δ⁺.
        # Lowering may have taken the new cut below the step, which would then come again.
        cut_off = needs_cuts and bundle.lowered_cuts().at(step.d).max() > CUT_OFF * step.predicted
        factor = shortening(step, trial.value - self.state.centre.value)
        if not cut_off:
            self._control.shorten(step, factor)
        elif error > -FAR_CUT * step.predicted:
            self._control.after_far_cut(factor)
        self._builder.learn(trial)

    def after_outside(self, step: Step) -> None:
        if self.state.function.program.barrier:
            self._control.stiffen(step)
        self._control.shorten(step)

    def shorten(self, step: Step) -> None:
        self._control.shorten(step)

    def conclude(self, step: Step | None, unwanted: Callable[[], Stop | None]) -> Conclusion:
        outcome = self._recovery.conclude(step, unwanted)
        return Move(self._accepted(outcome)) if isinstance(outcome, Move) else outcome

    def multipliers(self, step: Step | None = None) -> Array:
        return self._builder.multipliers(step)

    def reweigh(self, function: Function) -> None:
        old = self.state.function
        super().reweigh(function)
        self._builder.after_reweighing(old)
