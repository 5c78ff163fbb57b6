"""The method as published, with a rule for γ where the paper leaves the choice open."""

from __future__ import annotations

import numpy as np

from dcmodel.arrays import length
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver import goldstein
from dcmodel.solver.bundle import Store
from dcmodel.solver.certificate import Certificate
from dcmodel.solver.model import Model
from dcmodel.solver.region import Region
from dcmodel.solver.run import Run
from dcmodel.solver.state import SMALLEST_RADIUS, Method, Outcome, Settings, State
from dcmodel.solver.status import Status, Stop
from dcmodel.solver.steps import Minimiser, Step

FULL_BALANCE = 1 - 1e-9
"""Beyond this p, Δ⁻ is below what a QP resolves, and raising p again would loop for ever."""


def bundle_capacity(size: int) -> int:
    """Room for the n + 1 cuts that meet at a vertex, and as many again, as memory allows."""
    return max(min(2 * size + 20, 20_000_000 // size, 500), 10)


class Classic(Method):
    line_search_trials = 20

    def __init__(
        self, function: Function, region: Region, run: Run, start: Sample, settings: Settings
    ) -> None:
        self.epsilon = settings.epsilon or 1e-2
        self.delta = settings.delta or 1e-4
        self.descent = settings.descent or 0.2
        self.reduction = settings.reduction or 0.5
        self.increase = settings.increase or 1e6
        self.balance = settings.balance or 0.5
        bundle = Store(start, settings.bundle_size or bundle_capacity(function.size))
        self._expected = max(1.0, length(start.point) / 10)
        gamma = self._expected / (length(start.gradient) or 1.0)
        self.state = State(function, region, run, bundle, start, gamma, self.balance)
        self.phi = 0.0

    def begin(self) -> None:
        self._gamma_min = self._safe_gamma()
        self._gamma_max = self.increase * self._gamma_min
        self.state.p = self.balance
        self._convex: Step | None = None
        self._tried: set[bytes] = set()
        self._nulls = self._tests = 0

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
        self.phi = max(self._sigma, state.centre.noise)
        margin = 1e-3 * (self._gamma_max - self._gamma_min)
        low = self._gamma_min + min(margin, 1e-3 * self._gamma_min)
        state.gamma = float(np.clip(state.gamma, low, self._gamma_max - margin))
        return Minimiser(state.run.backend, self._expected).best(self.model())

    def rebalance(self, step: Step) -> bool:
        state = self.state
        if step.predicted > -self._sigma and state.p < FULL_BALANCE:
            minimiser = Minimiser(state.run.backend, self._expected)
            self._convex = self._convex or minimiser.solve(step.model)
            if step.predicted - self._convex.predicted > self.phi:
                state.p += self.reduction * (1 - state.p)
                return True
        self._convex = None
        return False

    def promising(self, step: Step) -> bool:
        if step.predicted > -self._sigma or not self.state.resolves(step.d):
            return False
        # In exact arithmetic a null step cuts its trial point off. With rounding it may recur.
        point = (self.state.centre.point + step.d).tobytes()
        if point in self._tried:
            return False
        self._tried.add(point)
        self._expected = length(step.d)
        return True

    def _interpolated(self, step: Step, trial: Sample) -> float:
        """Kiwiel's γ: that of the minimum of a parabola through the predicted and actual change."""
        ratio = (trial.value - self.state.centre.value) / step.predicted
        return self.state.gamma * float(np.clip(0.5 / max(1 - ratio, 1e-9), 0.1, 10.0))

    def after_serious(self, step: Step, trial: Sample) -> Sample:
        self.state.gamma = max(self.state.gamma, self._interpolated(step, trial))
        return trial

    def after_null(self, step: Step, trial: Sample, inserted: bool) -> None:
        state = self.state
        self._nulls += 1
        if not inserted:
            state.gamma -= self.reduction * (state.gamma - self._gamma_min)
        elif self._nulls > 3 and state.bundle.error_of(trial) > -10 * step.predicted:
            state.gamma, self._nulls = self._interpolated(step, trial), 0

    def shorten(self, step: Step) -> None:
        self.state.gamma = min(self.state.gamma, step.d @ step.d / -step.predicted) / 4
        self._gamma_min = min(self._gamma_min, self.state.gamma / 2)

    def at_longest_step(self) -> bool:
        return self.state.gamma >= self._gamma_max

    def conclude(self, step: Step | None) -> Outcome:
        state = self.state
        dropped = state.bundle.drop_beyond(self.epsilon)
        samples = state.bundle.evidence(self.epsilon)
        hull = goldstein.shortest(state, samples, self.epsilon)
        if hull.norm <= self.delta:
            if state.function.hazards(state.centre, self.epsilon).singular:
                return self._look_closer()
            # This makes no probe, unless a subgradient must be taken again at a generic point.
            found = (
                goldstein.certificate(state, hull, self.epsilon)
                if all(sample.trusted for sample in hull.support())
                else goldstein.collect(state, self.epsilon, lambda _: self.delta)
            )
            if isinstance(found, Certificate):
                return Stop(Status.stationary, certificate=found)
            return state.stalled()
        self._gamma_max -= self.reduction * (self._gamma_max - self._gamma_min)  # (3.5)
        self._tests += self._gamma_max < 2 * self._gamma_min and not dropped
        return self._last_resort() if self._tests > 5 else None

    def _last_resort(self) -> Stop:
        """σ is below what f or the QP resolves, so gather the missing subgradients directly."""
        state = self.state
        if not state.function.hazards(state.centre, self.epsilon).singular:
            found = goldstein.collect(state, self.epsilon, lambda _: self.delta)
            if isinstance(found, Certificate):
                return Stop(Status.stationary, certificate=found)
        return state.stalled()

    def _look_closer(self) -> Outcome:
        """Subgradients from both sides of a pole prove nothing, so leave the pole outside ε."""
        if self.epsilon <= SMALLEST_RADIUS * self.state.size_of_x:
            return self.state.stalled()
        self.epsilon /= 100
        self.begin()
        return None
