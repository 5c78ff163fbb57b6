"""Looking for descent that the convex model at the centre cannot show, before any stop."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dcmodel.arrays import Array, generic_direction, length
from dcmodel.oracle.function import Sample
from dcmodel.solver import choices
from dcmodel.solver.local import Local
from dcmodel.solver.model import Cuts, Model
from dcmodel.solver.qp import Unsolved
from dcmodel.solver.state import State
from dcmodel.solver.steps import SLACK, Minimiser, Step

PROBE_LENGTHS = (1e-1, 1e-3)
"""Relative to the size of x."""


class Search:
    """The searches around one centre. Each returns a lower point, or None."""

    def __init__(self, state: State, local: Local, gain: float, descent: float) -> None:
        self._state, self._local, self._gain, self._descent = state, local, gain, descent
        self.step: Step | None = None
        """The latest step that was tried."""
        branches, centre = local.branches, state.centre
        slope = length(branches.gross_slope(local.weights)) or float(
            np.abs(branches.tangents).max(initial=0.0)
        )
        self._reach = max(length(centre.point), state.size_of_x)
        # The cuts belong to the active choice, so the models of the others have none.
        self._model = Model(
            Cuts(np.zeros((0, len(centre.point))), np.zeros(0)),
            Cuts(centre.gradient[None], np.zeros(1)),
            1.0,
            1e3 * self._reach / (slope or 1.0),
            local.metric,
            branches,
            limits=local.limits,
        )

    def under(self, choice: Array, persist: bool) -> Sample | None:
        """Minimise the model with other concave branches. If ``persist``, shorten failed steps."""
        state, model = self._state, replace(self._model, choice=choice)
        favoured = self._local.weights != self._local.branches.active
        expected = 1e-2 * self._reach
        for _ in range(30 if persist else 2):
            try:
                self.step = step = Minimiser(state.run.backend, expected, favoured, SLACK).solve(
                    model
                )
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
            expected = length(step.d) / 5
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
                if self.step is None or not length(self.step.d) > radius:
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
        step = -1e-6 * state.size_of_x * gradient / length(gradient)
        trial, lower = state.evaluate(step, "probe", min(1e-2 * gradient @ step, -self._gain))
        return trial if lower else None

    def off_saddle(self) -> Sample | None:
        """Follow negative curvature along the active kinks."""
        state, local = self._state, self._local
        if (direction := local.downward_curve()) is None:
            return None
        for share in PROBE_LENGTHS:
            for sign in (1.0, -1.0):
                step = sign * share * state.size_of_x * direction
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
        for seed in range(min(np.count_nonzero(flat), 3)):
            direction = flat * generic_direction(len(flat), seed + 1)
            for share in PROBE_LENGTHS:
                for sign in (1.0, -1.0):
                    step = sign * share * state.size_of_x * direction / length(direction)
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
    model, branches = step.model, local.branches
    changes = local.row_changes(trial)
    if changes is None or branches.in_concave.all():
        return None
    shifted = branches.corrected(step.d, changes)
    model = replace(
        model, branches=shifted, plus=Cuts(model.plus.slopes[:0], model.plus.errors[:0])
    )
    favoured = None if step.branch_weights is None else step.branch_weights != branches.active
    try:
        second = Minimiser(state.run.backend, length(step.d), favoured, SLACK).solve(model)
    except Unsolved:
        return None
    hoped = trial.value - state.centre.value + second.predicted - model.delta_plus(step.d)
    if hoped > change or length(second.d - step.d) > length(step.d):
        return None
    better, lower = state.evaluate(second.d, "correction", change)
    return better if lower else None
