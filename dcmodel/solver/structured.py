"""The structured method: the paper's loop, with the expression's branches and curvature in Δ⁺."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace

import numpy as np

from dcmodel.arrays import Array, Matrix, length
from dcmodel.errors import TooLarge
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver import metric, scales
from dcmodel.solver.bundle import Store
from dcmodel.solver.certificate import Certificate
from dcmodel.solver.classic import bundle_capacity
from dcmodel.solver.local import Local
from dcmodel.solver.model import Model
from dcmodel.solver.region import Region
from dcmodel.solver.run import Run
from dcmodel.solver.search import corrected_trial
from dcmodel.solver.state import SMALLEST_RADIUS, Method, Outcome, Settings, State
from dcmodel.solver.status import Status, Stop
from dcmodel.solver.steps import Minimiser, Step
from dcmodel.solver.stopping import Examiner

T = lambda name, default: float(os.environ.get(name, default))

KAPPA = T("KAPPA", 0.9)
"""A step of Δp must achieve this share of the decrease that Δ⁺ could."""
IDLE_BALANCE = 1 - 1e-3
"""Beyond this p the P(k) are skipped, since they would all but repeat QP(γ)."""
EXACT_NORMS = 30.0
"""A 2-norm stays a cone if its kink is within this many steps."""
BLIND_STEPS = 4
"""How many steps may follow the model when f no longer resolves their decrease."""


@dataclass
class _Attempts:
    """What has been tried at the present centre."""

    nulls: int = 0
    shortened: bool = False
    boosts: int = 0
    restarts: int = 0
    examined: bool = False
    last_trial: bytes = b""


class Structured(Method):
    def __init__(
        self, function: Function, region: Region, run: Run, start: Sample, settings: Settings
    ) -> None:
        self._settings, self._opaque = settings, function.opaque
        self._tolerances = scales.OPAQUE if function.opaque else scales.TRANSPARENT
        self.descent = settings.descent or T("M", 0.01)
        self._reduction = settings.reduction or 0.9
        self._increase = settings.increase or 1e30
        self._balance = settings.balance or 0.9
        # Without hidden kinks, a shorter step is always a remedy, and costs no evaluation.
        self.line_search_trials = 10 if function.opaque else 0
        capacity = bundle_capacity(function.size) if function.opaque else int(T("CAP", 10))
        bundle = Store(start, settings.bundle_size or capacity)
        self._expected = scales.first_length(start.point)
        gamma = T("G0", 1) * self._expected / (length(start.gradient) or 1.0)
        self.state = State(function, region, run, bundle, start, gamma, self._balance)
        self._examiner = Examiner(self.state, settings.delta, self.descent)
        self._local: Local | None = None
        self._last: Step | None = None
        self._estimate: Matrix | None = None
        self._tightening = self._closeness = 1.0
        self._blind_steps = self._probed_steps = 0
        self._attempts = _Attempts()
        self.phi = 0.0

    @property
    def local(self) -> Local:
        if self._local is None or self._local.centre is not self.state.centre:
            self._local = self._localise()
        return self._local

    def _localise(self) -> Local:
        state, last = self.state, self._last
        function, centre = state.function, state.centre
        reach = max(EXACT_NORMS * self._expected, self._radius())
        branches = function.branch_model(centre, reach)
        weights, normal = branches.active, np.zeros(0)
        if last is not None and last.model.branches and last.branch_weights is not None:
            weights = branches.carried(last.model.branches.ids, last.branch_weights)
            normal = last.normal
        if function.external and self._local is not None and T("BFGS", 1):
            before = self._local.centre
            change = function.secant(centre, before, branches, weights)
            self._update_estimate(centre.point - before.point, change)
        return Local(function, centre, branches, weights, state.limits(), normal, self._estimate)

    def _update_estimate(self, step: Array, change: Array) -> None:
        if len(step) <= metric.DENSE:
            self._estimate = metric.bfgs_update(self._estimate, step, change)

    def _radius(self) -> float:
        default = self._tolerances.radius * self.state.size_of_x
        return self._closeness * (self._settings.epsilon or default)

    def begin(self) -> None:
        state = self.state
        self._attempts = _Attempts()
        self.epsilon, self.phi = self._radius(), 4 * state.centre.noise + 1e-300
        gamma_min = self.epsilon / (4 * (length(state.centre.gradient) or 1.0))
        self._gamma_max = self._increase * gamma_min
        # Relax toward p₀, so that Δ⁻ never falls idle for good.
        state.p = max(self._balance, 1 - 2 * (1 - state.p))

    @property
    def _sigma(self) -> float:
        wanted = self._tolerances.decrease * self._tightening * scales.size_of_f(self.state)
        return max(wanted, self.phi)

    def flat(self) -> bool:
        return length(self.state.centre.gradient) <= (self._settings.delta or 0.0)

    def model(self) -> Model:
        state, local = self.state, self.local
        cuts = state.bundle.cuts()
        return Model(*cuts, state.p, state.gamma, local.metric, local.branches, limits=local.limits)

    def final_model(self) -> Model:
        try:
            return self.model()
        except (TooLarge, MemoryError):
            return Model(*self.state.bundle.cuts(), self.state.p, self.state.gamma)

    def propose(self) -> Step:
        state, local = self.state, self.local
        state.gamma = min(state.gamma, self._gamma_max)
        favoured = local.weights != local.branches.active
        minimiser = Minimiser(
            state.run.backend, self._expected, favoured, T("SLACK", 0.1), not self._opaque
        )
        model = self.model()
        return minimiser.solve(model) if state.p > IDLE_BALANCE else minimiser.best(model)

    def rebalance(self, step: Step) -> bool:
        # Δp lies below Δ⁺, so the least Δp bounds what QP(γ) could achieve without solving it.
        achieved = step.predicted + step.model.proximity(step.d)
        if step.k is None or achieved <= KAPPA * step.objective or -step.objective <= self.phi:
            return False
        self.state.p += self._reduction * (1 - self.state.p)
        return True

    def promising(self, step: Step) -> bool:
        state, attempts = self.state, self._attempts
        trial = (state.centre.point + step.d).tobytes()
        if (
            step.predicted > -self._sigma
            or not state.resolves(step.d)
            or trial == attempts.last_trial
        ):
            return False
        if not attempts.examined and self._examiner.satisfied_early(self.local, step, self.epsilon):
            return False
        attempts.last_trial, self._expected = trial, length(step.d)
        return True

    def _ratio(self, step: Step, trial: Sample) -> float:
        """ρ: the actual decrease over the one that Δ⁺ and H predict."""
        predicted = step.predicted + step.model.curvature(step.d) / 2
        return (trial.value - self.state.centre.value) / min(predicted, step.predicted / 2)

    def _binding_gamma(self, step: Step) -> float:
        """About the largest γ that would hold this step back. H or a kink may be what does."""
        return min(self.state.gamma, float(step.d @ step.d) / -step.predicted)

    def after_serious(self, step: Step, trial: Sample) -> Sample:
        state = self.state
        if self._ratio(step, trial) < T("SOC", 0.25) and not self._opaque:
            change = trial.value - state.centre.value + 0.1 * step.predicted
            better, lower = corrected_trial(state, self.local, step, trial, change) or (
                trial,
                False,
            )
            trial = better if lower else trial
        return self._accept(step, trial)

    def _accept(self, step: Step, trial: Sample) -> Sample:
        ratio = self._ratio(step, trial)
        growth = next(
            g
            for r, g in ((0.9, T("GA", 10.0)), (0.6, 3.0), (0.25, 1.0), (-np.inf, 0.5))
            if ratio > r
        )
        if abs(ratio - 1) < 1e-3:
            growth = 100.0
        if self._opaque and self._attempts.nulls:
            growth = min(growth, T("GN", 3.0))
        # A γ far beyond the binding one would only let the step drift in flat directions.
        ceiling = 1e4 * float(step.d @ step.d) / -step.predicted
        self.state.gamma = min(self.state.gamma * growth, max(ceiling, self.state.gamma))
        self._last = step
        return trial

    def second_chance(self, step: Step, trial: Sample) -> Sample | None:
        change = self.descent * step.predicted
        better, lower = corrected_trial(self.state, self.local, step, trial, change) or (
            trial,
            False,
        )
        return self._accept(step, better) if lower else None

    def after_null(self, step: Step, trial: Sample, inserted: bool) -> None:
        state, attempts = self.state, self._attempts
        attempts.nulls += 1
        ratio = (trial.value - state.centre.value) / step.predicted
        shrink = float(np.clip(0.5 / (1 - ratio), 0.1, T("SH", 0.5)))
        if not (self._opaque and inserted):
            state.gamma, attempts.shortened = shrink * self._binding_gamma(step), True
            self._expected *= shrink
            self._reweigh(step)
        elif state.bundle.error_of(trial) > -T("FARCUT", 10) * step.predicted:
            state.gamma *= shrink

    def _reweigh(self, step: Step) -> None:
        """Take the curvature of the branches that the failed step ran into."""
        if step.branch_weights is not None and len(step.branch_weights) and T("RW", 1):
            local = self.local
            weights = local.branches.carried(local.branches.ids, step.branch_weights)
            self._local = replace(local, weights=weights, normal=step.normal)

    def shorten(self, step: Step) -> None:
        self.state.gamma, self._attempts.shortened = self._binding_gamma(step) / 4, True
        self._expected /= 4

    def at_longest_step(self) -> bool:
        return self.state.gamma >= self._gamma_max

    def conclude(self, step: Step | None) -> Outcome:
        state, attempts = self.state, self._attempts
        if step is not None and self._unblock(step):
            return None
        attempts.examined = True
        hazards = state.function.hazards(state.centre, self.epsilon)
        if hazards.singular:
            if self.epsilon <= SMALLEST_RADIUS * state.size_of_x:
                return state.stalled()
            # Subgradients from both sides of a pole prove nothing, so leave it outside ε.
            self._closeness /= 100
            self.epsilon = self._radius()
            return None
        sound = not (state.function.external or hazards.flip)
        gain = max(self._sigma, 2 * self.phi)
        found = self._examiner.examine(self.local, step, self.epsilon, gain, sound)
        if found is None:
            found = self._persevere(step)
            if found is None:
                return None
        if isinstance(found, Certificate):
            return Stop(Status.stationary, certificate=found)
        if isinstance(found, Sample):
            return self._resume(found)
        return found

    def _unblock(self, step: Step) -> bool:
        """Remove what may be hiding a decrease: far cuts of a nonconvex f, or a small γ."""
        state, attempts = self.state, self._attempts
        far = [e.distance > self.epsilon for e in state.bundle.plus]
        if not self._opaque and step.cut_weights[far].any():
            return state.bundle.drop_beyond(self.epsilon)
        hidden = length(step.d) / state.gamma * state.size_of_x
        if hidden > 1e3 * self._sigma and not attempts.shortened and attempts.boosts < 3:
            attempts.boosts += 1
            if attempts.boosts == 1 or step.d @ step.d / state.gamma > 1e-3 * -step.predicted:
                state.gamma *= 1e3
                return True
        return False

    def _resume(self, centre: Sample) -> Sample:
        """Go on from a point that a search or a probe found."""
        state, step = self.state, self._examiner.found_by
        moved = length(centre.point - state.centre.point)
        self._last = step or self._last
        self._expected = moved or self._expected
        if (decrease := state.centre.value - centre.value) > 0:
            state.gamma = max(
                10 * moved**2 / decrease, 0.0 if self._attempts.shortened else state.gamma
            )
        if moved <= self.epsilon:
            self._tightening, self._estimate = self._tightening / 10, None
        return centre

    def _persevere(self, step: Step | None) -> Certificate | Outcome:
        """The centre is not stationary, yet the model sees little decrease. Try ever harder."""
        state, attempts = self.state, self._attempts
        if step is None:
            return None
        if self._opaque and state.bundle.drop_beyond(self.epsilon):
            return None
        if self._sigma > self.phi:
            self._tightening /= 100
            return None
        if not attempts.shortened and self._blind_steps < BLIND_STEPS and state.resolves(step.d):
            self._blind_steps += 1
            trial, level = state.evaluate(step.d, "serious", self.phi)
            if level:
                self._last, self._examiner.found_by = step, None
                return trial
        if attempts.restarts == 0 and state.function.external and self._estimate is not None:
            attempts.restarts, self._estimate = 1, None
            self._local = replace(self.local, estimate=None)
            return None
        found = self._examiner.by_probing(self.local, self.epsilon, 2 * self.phi)
        self._probed_steps += 1
        if found is None or (isinstance(found, Sample) and self._probed_steps > 20):
            return state.stalled()
        return found
