"""How the structured method steps: with the expression's branches in Δ⁺, and their curvature."""

from dataclasses import dataclass, replace

import numpy as np

from dcmodel.arrays import length
from dcmodel.errors import TooLarge
from dcmodel.model import metric
from dcmodel.model.delta import Model
from dcmodel.model.minimiser import SLACK, Minimiser, Step
from dcmodel.model.region import Region
from dcmodel.model.store import Store, default_capacity
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.method import Method, Settings
from dcmodel.solver.run import Run
from dcmodel.solver.state import State
from dcmodel.structured import tolerances
from dcmodel.structured.escapes import corrected_trial, extended
from dcmodel.structured.examiner import Examiner
from dcmodel.structured.local import Local

KAPPA = 0.9
"""A step of Δp must achieve this share of the decrease that Δ⁺ alone could."""
IDLE_BALANCE = 1 - 1e-3
"""Beyond this p the P(k) are skipped, since they would all but repeat QP(γ)."""
RESTING_BALANCE = 1 - 1e-4
"""The largest p. From there Δ⁻ is back at work after four serious steps."""
EXACT_NORMS = 30.0
"""A 2-norm stays a cone if its kink is within this many steps."""
GROWTH = ((0.9, 10.0), (0.6, 3.0), (0.25, 1.0), (-np.inf, 0.5))
"""The factor on γ after a serious step, by the least ρ that earns it."""


@dataclass
class _Attempts:
    """What has been tried at the present centre."""

    nulls: int = 0
    shortened: bool = False
    boosts: int = 0
    retreats: int = 0
    prunings: int = 0
    examined: bool = False
    last_trial: bytes = b""


@dataclass
class _Endgame:
    """What has been tried since f last fell by much."""

    tightening: float = 1.0
    blind_decrease: float = np.inf
    """What the last step promised that f was too coarse to confirm."""
    probed_steps: int = 0


class Advance(Method):
    """Steps 0 to 4. `Structured` adds step 5."""

    def __init__(
        self, function: Function, region: Region, run: Run, start: Sample, settings: Settings
    ) -> None:
        self._settings = settings
        self._tolerances = tolerances.OPAQUE if function.opaque else tolerances.TRANSPARENT
        self.descent = settings.descent or 0.01
        self._reduction = settings.reduction or 0.999
        self._increase = settings.increase or 1e30
        self._balance = settings.balance or 0.9
        capacity = default_capacity(function.size) if function.opaque else 10
        bundle = Store(start, settings.bundle_size or capacity)
        units = function.units
        self.expected = 0.3 * tolerances.first_length(start.point / units)
        gamma = self.expected / (length(start.gradient * units) or 1.0)
        self.state = State(function, region, run, bundle, start, gamma, self._balance, units)
        self._examiner = Examiner(self.state, self._tolerances, settings.delta, self.descent)
        self._secants = metric.Secants()
        self._local: Local | None = None
        self._last: Step | None = None
        self._attempts = _Attempts()
        self._renew()
        self._timid = 0
        self._closeness, self._streak, self.phi = 1.0, 1, 0.0

    @property
    def local(self) -> Local:
        """The branch model and the metric at the centre, weighted as in the step that led there."""
        state, last = self.state, self._last
        if self._local is None or self._local.centre is not state.centre:
            reach = max(EXACT_NORMS * self.expected, self._radius())
            branches = state.function.branch_model(state.centre, reach)
            weights, normal = branches.active, np.zeros(0)
            if last is not None and last.model.branches and last.branch_weights is not None:
                weights = branches.carried(last.model.branches.ids, last.branch_weights)
                normal = last.normal
            self._local = Local(
                state.function, state.centre, branches, weights, state.limits(), normal
            )
        if self._local.estimate is not self._secants.estimate:
            self._local = replace(self._local, estimate=self._secants.estimate)
        return self._local

    @property
    def _needs_cuts(self) -> bool:
        """Whether f may have kinks that the branch model does not show."""
        function = self.state.function
        return function.program.switches or (function.external and self._secants.estimate is None)

    @property
    def _sigma(self) -> float:
        wanted = self._tolerances.decrease * tolerances.size_of_f(self.state)
        return max(self._endgame.tightening * wanted, self.phi)

    def _small_decrease(self) -> float:
        """σ with a floor, for where f is about 0."""
        size = max(tolerances.size_of_f(self.state), tolerances.size_near_zero(self.state))
        return max(self._tolerances.decrease * size, self.phi)

    def _vanishing(self, step: Step) -> bool:
        """Whether f is all but 0 and on its way there, which no relative test would ever see."""
        state, small = self.state, self._endgame.tightening * self._small_decrease()
        short = step.length <= 10 * self._tolerances.radius * state.size_of_x
        if short:
            return 1e-2 * abs(state.centre.value) <= -step.predicted <= small
        # A long step for so little, with no curvature to blame, runs along a flat valley.
        least = max(abs(state.centre.value), -step.bound)
        return step.model.metric is None and least <= 1e3 * small

    def _radius(self, chosen: tolerances.Tolerances | None = None) -> float:
        default = (chosen or self._tolerances).radius * self.state.size_of_x
        return self._closeness * (self._settings.epsilon or default)

    def begin(self) -> None:
        state = self.state
        self._attempts = _Attempts()
        self.epsilon, self.phi = self._radius(), tolerances.resolution(state)
        gamma_min = self.epsilon / (4 * (length(state.centre.gradient * state.units) or 1.0))
        self._gamma_max = min(self._increase * gamma_min, 1e300)
        # Relax toward p₀, so that Δ⁻ never falls idle for good.
        state.p = max(self._balance, 1 - 2 * (1 - state.p))

    def flat(self) -> bool:
        return length(self.state.centre.gradient) <= (self._settings.delta or 0.0)

    def model(self) -> Model:
        state, local = self.state, self.local
        plus, minus = state.bundle.cuts()
        plus = state.bundle.lowered_cuts() if self._needs_cuts else plus
        return Model(
            plus,
            minus,
            state.p,
            state.gamma,
            local.metric,
            local.branches,
            limits=local.limits,
            units=state.units,
        )

    def final_model(self) -> Model:
        try:
            return self.model()
        except (TooLarge, MemoryError):
            return Model(*self.state.bundle.cuts(), self.state.p, self.state.gamma)

    def propose(self) -> Step:
        state, local = self.state, self.local
        state.gamma = min(state.gamma, self._gamma_max)
        favoured = local.branches.favoured(local.weights)
        minimiser = Minimiser(state.run.backend, self.expected, favoured, SLACK, self._sigma)
        # Where B and H match f to second order, a cut that held the step back would count the
        # curvature twice. Such cuts are deleted, and the step minimises Δp with the others.
        model = self.model()
        model = model if self._needs_cuts else replace(model, plus=model.plus.first(1))
        step = minimiser.solve(model) if state.p > IDLE_BALANCE else minimiser.best(model)
        state.bundle.note_use(step.cut_weights, step.k)
        if not self._needs_cuts:
            state.bundle.drop_above(step.d, step.predicted)
        return step

    def rebalance(self, step: Step) -> bool:
        # Δp lies below Δ⁺, so the least Δp bounds what QP(γ) could achieve without solving it.
        achieved = step.predicted + step.model.proximity(step.d)
        if step.k is None or achieved <= KAPPA * step.objective or -step.objective <= self._sigma:
            return False
        self.state.p = min(self.state.p + self._reduction * (1 - self.state.p), RESTING_BALANCE)
        return True

    def promising(self, step: Step) -> bool:
        state, attempts = self.state, self._attempts
        trial = (state.centre.point + step.d).tobytes()
        repeated = trial == attempts.last_trial
        if not step.predicted <= -self._sigma or not state.resolves(step.d) or repeated:
            return False
        if not attempts.examined and (
            self._vanishing(step) or self._examiner.satisfied_early(self.local, step, self.epsilon)
        ):
            return False
        attempts.last_trial, self.expected = trial, step.length
        return True

    def after_serious(self, step: Step, trial: Sample) -> Sample:
        state = self.state
        predicted = min(step.predicted + step.model.curvature(step.d) / 2, step.predicted / 2)
        ratio = (trial.value - state.centre.value) / predicted
        growth = next(growth for least, growth in GROWTH if ratio > least)
        growth = 100.0 if abs(ratio - 1) < 1e-3 and not self._needs_cuts else growth
        # Growing fast straight after a failure would only repeat it.
        self._streak = 0 if self._attempts.nulls else self._streak + 1
        growth = min(growth, (2.0, 3.0, np.inf)[min(self._streak, 2)])
        # A γ far beyond the one that binds would only let the step drift in flat directions.
        ceiling = (1e2 if self._needs_cuts else 1e4) * step.binding_gamma
        state.gamma = min(state.gamma * growth, max(ceiling, state.gamma))
        self._learn(trial)
        # Steps that keep gaining more than H allows for are too short, as far up an exponential.
        self._timid = self._timid + 1 if ratio > 1.2 and not self._needs_cuts else 0
        if self._timid == 3:
            trial, self._timid = extended(state, step, trial), 0
        return self._move(trial, step)

    def _renew(self) -> None:
        self._endgame = _Endgame()
        # Without hidden kinks, a shorter step is always a remedy, and costs no evaluation.
        self.line_search_trials = 10 if self.state.function.opaque else 0

    def _move(self, centre: Sample, step: Step | None) -> Sample:
        if self.state.centre.value - centre.value > 1e4 * self._small_decrease():
            self._renew()
        self._last = step or self._last
        return centre

    def _learn(self, trial: Sample) -> None:
        state, local = self.state, self.local
        if state.function.external and state.function.size <= metric.DENSE:
            change, skew = state.function.secant(trial, state.centre, local.branches, local.weights)
            self._secants.update(trial.point - state.centre.point, change, skew)

    def second_chance(self, step: Step, trial: Sample) -> Sample | None:
        change = self.descent * step.predicted
        better = corrected_trial(self.state, self.local, step, trial, change)
        return better and self.after_serious(step, better)

    def after_null(self, step: Step, trial: Sample, inserted: bool) -> None:
        state, needs_cuts = self.state, self._needs_cuts
        self._attempts.nulls += 1
        error = state.bundle.error_of(trial)
        if needs_cuts and not inserted:
            state.bundle.insert(trial, error)  # It joins I₋, and once lowered also Δ⁺.
        # Lowering may have taken the new cut below the step, which would then come again.
        cut_off = needs_cuts and state.bundle.lowered_cuts().at(step.d).max() > 0.9 * step.predicted
        # The minimum of the parabola through the predicted and the actual change.
        ratio = (trial.value - state.centre.value) / step.predicted
        factor = float(np.clip(0.5 / (1 - ratio), 0.1, 0.5))
        if not cut_off:
            self.shorten(step, factor)
        elif error > -3 * step.predicted:
            state.gamma *= factor
        self._learn(trial)

    def shorten(self, step: Step, factor: float = 0.25) -> None:
        self.state.gamma = factor * min(self.state.gamma, step.binding_gamma)
        self.expected *= factor
        self._attempts.shortened = True

    def at_longest_step(self) -> bool:
        return self.state.gamma >= self._gamma_max
