"""Looking for descent that the convex model at the centre cannot show, before any stop."""

from dataclasses import replace

import numpy as np

from dcmodel.arrays import Array, generic_direction, length, row_lengths
from dcmodel.backends.qp import Unsolved
from dcmodel.model import choices
from dcmodel.model.delta import branches_alone
from dcmodel.model.minimiser import SLACK, Minimiser, Step
from dcmodel.oracle.function import Sample
from dcmodel.solver.state import State
from dcmodel.structured.local import Local

CORRECTIONS = 3
PROBE_LENGTHS = (1e-1, 1e-3)
"""Relative to the size of x."""
BLIND_LENGTHS = (1e-5, 1e-7, 1e2, 1e5)
"""These are tried as well while x has only ever been 0, so that its size is a guess."""


class Search:
    """The searches around one centre. Each returns a lower point, or None."""

    def __init__(self, state: State, local: Local, gain: float, descent: float) -> None:
        self._state, self._local, self._gain, self._descent = state, local, gain, descent
        self.step: Step | None = None
        """The latest step that was tried."""
        branches, centre = local.branches, state.centre
        flows = branches.flows(local.weights)[branches.owner]
        steepest = (flows * row_lengths(branches.tangents)).max(initial=0.0)
        slope = max(length(branches.gross_slope(local.weights) * state.units), steepest) or 1.0
        self._reach = max(length(centre.point / state.units), state.size_of_x)
        self._probe_lengths = PROBE_LENGTHS + (() if state.extent else BLIND_LENGTHS)
        self._model = branches_alone(
            branches,
            centre.gradient,
            1e3 * self._reach / slope,
            metric=local.metric,
            limits=local.limits,
            units=state.units,
        )

    def under(self, choice: Array, persist: bool) -> Sample | None:
        """Minimise the model with other concave branches. If ``persist``, shorten failed steps."""
        state, model = self._state, replace(self._model, choice=choice)
        favoured = self._local.branches.favoured(self._local.weights)
        expected = 1e-2 * self._reach
        for _ in range(30 if persist else 2):
            minimiser = Minimiser(state.run.backend, expected, favoured, SLACK, self._gain)
            try:
                self.step = step = minimiser.solve(model)
            except Unsolved:
                return None
            if step.objective > -self._gain or not state.resolves(step.d):
                return None
            change = min(self._descent * step.objective, -self._gain)
            trial, lower = state.evaluate(step.d, "search", change)
            if lower:
                return trial
            if trial.finite and (
                better := corrected_trial(state, self._local, step, trial, change)
            ):
                return better
            expected = step.length / 5
            model = replace(model, gamma=min(model.gamma, step.binding_gamma) / 5)
        return None

    def sampled(self, radius: float) -> Sample | None:
        """For ties too many to enumerate: start from sampled choices, and follow each step's."""
        branches = self._local.branches
        for choice in choices.sampled_choices(
            branches, 10 * radius, choices.affordable(branches, 24, 3)
        ):
            for _ in range(3):
                if (found := self.under(choice, persist=True)) is not None:
                    return found
                if self.step is None or not self.step.length > radius:
                    break
                choice = choices.choice_along(branches, self.step.d)[1]
        return None

    def nearby(self, count: int) -> tuple[Sample | None, int]:
        """Try up to ``count`` changes of the nearest concave branches. Also says how many."""
        tried = choices.flipped_choices(self._model, self._local.weights, count) if count else []
        for i, choice in enumerate(tried):
            if (found := self.under(choice, persist=False)) is not None:
                return found, i + 1
        return None, len(tried)

    def downhill(self, gradient: Array) -> Sample | None:
        """One short probe against a gradient."""
        state = self._state
        if not 0 < length(gradient) < np.inf:
            return None
        direction = gradient * state.units
        step = -1e-6 * state.size_of_x * state.units * direction / length(direction)
        trial, lower = state.evaluate(
            step, "probe", min(1e-2 * float(gradient @ step), -self._gain)
        )
        return trial if lower else None

    def off_saddle(self) -> Sample | None:
        """Follow negative curvature along the active kinks."""
        state, local = self._state, self._local
        if (direction := local.downward_curve()) is None:
            return None
        for share in self._probe_lengths:
            for sign in (1.0, -1.0):
                step = sign * share * state.size_of_x * direction / length(direction / state.units)
                trial, lower = state.evaluate(step, "probe", -self._gain)
                changes = local.row_changes(trial) if len(local.ridge.rows) else None
                if not lower and changes is not None:
                    step = trial.point - state.centre.point + local.ridge.back_onto(changes)
                    trial, lower = state.evaluate(step, "correction", -self._gain)
                if lower:
                    return trial
        return None

    def off_plateau(self) -> Sample | None:
        """Probe the variables that have neither moved nor a slope: that is often a maximum."""
        state, local = self._state, self._local
        unmoved = state.centre.point == state.start.point
        flat = unmoved & (local.branches.gross_slope(local.weights) == 0)
        if unmoved.all() and state.function.opaque:
            flat = unmoved
        for seed in range(min(int(flat.sum()), 3)):
            direction = flat * generic_direction(len(flat), seed + 1) * state.units
            for share in PROBE_LENGTHS if seed else self._probe_lengths:
                for sign in (1.0, -1.0):
                    step = (
                        sign * share * state.size_of_x * direction / length(direction / state.units)
                    )
                    trial, lower = state.evaluate(step, "probe", -self._gain)
                    if lower:
                        return trial
        return None


def corrected_trial(
    state: State, local: Local, step: Step, trial: Sample, change: float
) -> Sample | None:
    """The second-order correction: solve again with the branches' errors at the trial point.

    Returns the new trial if f changed by at most ``change`` there. It is not even evaluated
    unless the errors of the branches are what spoilt the step.
    """
    model, branches, latest = step.model, local.branches, step
    for _ in range(CORRECTIONS):
        changes = local.row_changes(trial)
        if changes is None or branches.in_concave.all():
            break
        shifted = replace(
            model, branches=branches.corrected(latest.d, changes), plus=model.plus.first(0)
        )
        try:
            second = Minimiser(state.run.backend, step.length, step.favoured, SLACK).solve(shifted)
        except Unsolved:
            break
        excess = trial.value - state.centre.value - change
        hoped = shifted.delta_plus(latest.d) - second.predicted
        if hoped < excess or model.length(second.d - step.d) > step.length:
            break
        trial, lower = state.evaluate(second.d, "correction", change)
        if lower:
            return trial
        if not trial.value - state.centre.value - change < excess / 4:
            break
        latest = second
    return None


def extended(state: State, step: Step, trial: Sample) -> Sample:
    """Keep doubling a successful step while f falls."""
    for doubling in range(1, 11):
        change = trial.value - state.centre.value + 1e-9 * step.predicted
        further, lower = state.evaluate(2.0**doubling * step.d, "search", change)
        if not lower:
            break
        trial = further
    return trial
