"""The structured method: the paper's loop, with the expression's branches and curvature in Δ⁺."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcmodel.arrays import length
from dcmodel.errors import TooLarge
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver import metric, scales
from dcmodel.solver.bundle import Store, default_capacity
from dcmodel.solver.certificate import Certificate
from dcmodel.solver.local import Local
from dcmodel.solver.model import Model
from dcmodel.solver.region import Region
from dcmodel.solver.run import Run
from dcmodel.solver.search import corrected_trial, extended
from dcmodel.solver.state import SMALLEST_RADIUS, Method, Outcome, Settings, State
from dcmodel.solver.status import Status, Stop
from dcmodel.solver.steps import SLACK, Minimiser, Step
from dcmodel.solver.stopping import Examiner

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
LOOSEST_GAP = 1e5
"""By default a certificate's kinks must be so near that reaching them gains at most this many σ."""
PROBED_STEPS = 8
"""How many steps may be found by probing alone, with no real progress between, before a stall."""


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


class Structured(Method):
    def __init__(
        self, function: Function, region: Region, run: Run, start: Sample, settings: Settings
    ) -> None:
        self._settings = settings
        self._tolerances = scales.OPAQUE if function.opaque else scales.TRANSPARENT
        self.descent = settings.descent or 0.01
        self._reduction = settings.reduction or 0.999
        self._increase = settings.increase or 1e30
        self._balance = settings.balance or 0.9
        capacity = default_capacity(function.size) if function.opaque else 10
        bundle = Store(start, settings.bundle_size or capacity)
        units = function.units
        self.expected = 0.3 * scales.first_length(start.point / units)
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
        wanted = self._tolerances.decrease * scales.size_of_f(self.state)
        return max(self._endgame.tightening * wanted, self.phi)

    def _small_decrease(self) -> float:
        """σ with a floor, for where f is about 0."""
        size = max(scales.size_of_f(self.state), scales.size_near_zero(self.state))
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

    def _radius(self, tolerances: scales.Tolerances | None = None) -> float:
        default = (tolerances or self._tolerances).radius * self.state.size_of_x
        return self._closeness * (self._settings.epsilon or default)

    def begin(self) -> None:
        state = self.state
        self._attempts = _Attempts()
        self.epsilon, self.phi = self._radius(), scales.resolution(state)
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
            inserted = trial.gradient @ step.d + error > step.predicted / 2
        # The minimum of the parabola through the predicted and the actual change.
        ratio = (trial.value - state.centre.value) / step.predicted
        factor = float(np.clip(0.5 / (1 - ratio), 0.1, 0.5))
        if not (needs_cuts and inserted):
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

    def conclude(self, step: Step | None) -> Outcome:
        state = self.state
        if step and not self._vanishing(step) and (self._sharpen(step) or self._boost(step)):
            return None
        self._attempts.examined = True
        hazards = state.function.hazards(state.centre, self.epsilon)
        if hazards.singular:
            # Subgradients from both sides of a pole prove nothing, so leave it outside ε.
            if self._look_closer(SMALLEST_RADIUS):
                return None
            return self._resolve(self._examiner.off_pole(self.local, self.phi) or state.stalled())
        sound = not (state.function.external or hazards.flip)
        gain = max(self._endgame.tightening * self._small_decrease(), 2 * self.phi)
        found = self._examiner.examine(self.local, step, self.epsilon, gain, sound)
        return self._resolve(found) if found is not None else step and self._persevere(step)

    def _look_closer(self, smallest: float) -> bool:
        """Shrink ε, unless it is already this share of the size of x."""
        if self.epsilon <= smallest * self.state.size_of_x:
            return False
        self._closeness /= 100
        self.epsilon = self._radius()
        return True

    def _sharpen(self, step: Step) -> bool:
        """Pose the QP again in a more accurate form, if its accuracy is what ended the steps."""
        state, attempts, branches = self.state, self._attempts, self.local.branches
        if (branches.in_norm & ~branches.linearised & (branches.distances > self.epsilon)).any():
            # A cone whose kink is far, on the scale of the last steps, loses them in cancellation.
            self._local = replace(self.local, branches=replace(branches, reach=self.epsilon))
            return True
        if step.objective > self._small_decrease() and attempts.retreats < 3 and step.length > 0:
            # An answer worse than d = 0: Clarabel's error grows with the length of the step.
            attempts.retreats, attempts.shortened = attempts.retreats + 1, True
            self.expected = 1e-3 * step.length
            scale = max(step.objective, abs(step.bound))
            state.gamma = min(state.gamma, self.expected**2 / scale)
            return True
        return False

    def _boost(self, step: Step) -> bool:
        """Raise γ if it may be hiding a decrease along a flat direction."""
        state, attempts = self.state, self._attempts
        hidden = step.length / state.gamma * state.size_of_x
        binds = attempts.boosts == 0 or step.length**2 / state.gamma > 1e-3 * abs(step.bound)
        if (
            hidden > 1e4 * self._small_decrease()
            and binds
            and not attempts.shortened
            and attempts.boosts < 3
        ):
            attempts.boosts += 1
            state.gamma *= 1e3
            return True
        return False

    def _resolve(self, found: Certificate | Sample | Stop) -> Outcome:
        """Stop with a certificate, or go on from a point that a search or a probe found."""
        state = self.state
        if isinstance(found, Certificate):
            loose = found._grounds.gap > LOOSEST_GAP * self._small_decrease()
            if loose and self._settings.epsilon is None:
                return None if self._look_closer(1e-12) else state.stalled()
            if self._needs_cuts:
                state.bundle.drop_beyond(self.epsilon)
            return Stop(Status.stationary, certificate=found)
        if isinstance(found, Stop):
            return found
        self.expected = moved = (
            length((found.point - state.centre.point) / state.units) or self.expected
        )
        usable = 0.0 if self._attempts.shortened else state.gamma
        state.gamma = max(10 * moved**2 / (state.centre.value - found.value), usable)
        if moved <= self._radius(scales.OPAQUE):
            # A probe found what the model could not see, so its far cuts or H are misleading.
            self._endgame.tightening /= 10
            self._endgame.probed_steps += 1
            self._secants.forget()
            if len(state.bundle.minus) > 1:
                state.bundle.drop_beyond(100 * self.epsilon)
            return state.stalled() if self._endgame.probed_steps > PROBED_STEPS else found
        return self._move(found, self._examiner.found_by)

    def _persevere(self, step: Step) -> Outcome:
        """The centre is not stationary, yet the model sees little decrease. Try ever harder."""
        state, attempts, endgame = self.state, self._attempts, self._endgame
        if self._sigma > self.phi:
            endgame.tightening /= 100
            return None
        if self._needs_cuts and attempts.prunings < 3 and state.bundle.drop_beyond(self.epsilon):
            attempts.prunings += 1
            state.gamma /= 10  # As (3.5) does, bring the next steps within ε.
            return None
        converging = 0 < -step.predicted < 0.9 * endgame.blind_decrease
        if converging and not attempts.shortened and state.resolves(step.d):
            # Gradients stay accurate after the values of f no longer differ, so trust the model.
            endgame.blind_decrease = -step.predicted
            trial, level = state.evaluate(step.d, "serious", self.phi)
            if level:
                return self._move(trial, step)
        if self._secants.estimate is not None:
            self._secants.forget()
            return None
        gain = 2 * self.phi if endgame.probed_steps < PROBED_STEPS else np.inf
        # The values of f may be too coarse to bring the centre within ε, but not within this.
        radius = self._radius(scales.OPAQUE)
        radius = self.epsilon if state.function.hazards(state.centre, radius).singular else radius
        return self._resolve(self._examiner.by_probing(radius, gain) or state.stalled())
