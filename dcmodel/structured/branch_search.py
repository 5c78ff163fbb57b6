"""Descent that one convex model cannot show: other concave branches, and curved kinks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcmodel.arrays import ROUNDING, Array, length, row_lengths
from dcmodel.backends.qp import Unsolved
from dcmodel.model import choices
from dcmodel.model.delta import Model, branches_alone
from dcmodel.model.local_model import LocalModel
from dcmodel.model.metric import DENSE
from dcmodel.model.minimiser import SLACK, Minimiser, Step
from dcmodel.optimality.multipliers import ActiveSet
from dcmodel.oracle.function import Sample
from dcmodel.solver.state import State
from dcmodel.structured.costs import CHEAP_STEP, costs_of
from dcmodel.structured.resolution import fall

CORRECTIONS = 3
"""How often one trial may be corrected."""
PROJECTIONS, CONTRACTION = 8, 0.6
"""How often it may be projected, while each time leaves at most this share of its error."""
WIDE = 1e3
"""The search's γ would let a gradient step go this many spans, so that the kinks set its length."""
FIRST_GUESS = 1e-2
"""The length by which its first QP is scaled, relative to the span."""
RETREAT = 5.0
"""The factor by which a failed step is shortened."""
RETREATS, QUICK_RETREATS = 30, 2
"""How often: down to rounding for a tied choice, which must descend, and briefly for another."""
FLIPS, FLIPS_AT_ONCE, TIED_FLIPS = 300, 16, 64
"""QPs for changes of untied branches in a solve and at one stop, and for too many tied ones."""
WORTHWHILE = 1e-5
"""Another basin must be lower by this share of f. Many small kinks make countless shallow ones."""
DOUBLINGS = 10
"""The most by which a timid step is extended. The next step can go on from there."""


@dataclass
class Allowance:
    """The QPs that a solve may still spend on concave branches that are not tied."""

    flips: int | None = None


class Search:
    """The searches around one centre. Each returns a lower point, or None."""

    def __init__(self, state: State, local: LocalModel, gain: float, descent: float) -> None:
        self._state, self._local, self._gain, self._descent = state, local, gain, descent
        self.step: Step | None = None
        """The latest step that was tried."""
        self._worthwhile = WORTHWHILE * min(abs(state.centre.value), fall(state))
        branches = local.branches
        node_adjoints = branches.node_adjoints(local.weights)[branches.owner]
        steepest = (node_adjoints * row_lengths(branches.tangents)).max(initial=0.0)
        slope = max(length(branches.abs_gradient(local.weights)), steepest) or 1.0
        size, span = length(state.scaling.scale_step(state.centre.point)), state.span(local)
        self._reach = max(size * span / state.size_of_x, span)
        self._gamma = WIDE * self._reach / slope

    @cached_property
    def _model(self) -> Model:
        local, slope = self._local, self._state.slope(self._state.centre)
        parts = {"metric": local.metric, "limits": local.limits}
        return branches_alone(local.branches, slope, self._gamma, **parts)

    def _affordable(self, most: int, least: int) -> int:
        """So many QPs in a small model, and fewer as they cost more."""
        by_cost = most * CHEAP_STEP / costs_of(self._state.function).step
        return max(min(choices.affordable(self._local.branches, most, least), int(by_cost)), least)

    def run(
        self, active_set: ActiveSet, doubtful: Sequence[Array], allowance: Allowance
    ) -> Sample | None:
        """The tied choices that may descend, and then the nearest others."""
        branches = self._local.branches
        for choice in doubtful:
            if found := self.under(choice, persist=True):
                return found
        if not branches.concave.any():
            return None
        if allowance.flips is None:
            allowance.flips = self._affordable(FLIPS, 4)
        tied = int(np.count_nonzero(active_set.rows & branches.in_concave & (branches.active == 0)))
        if active_set.choices is None:
            tied = min(tied, self._affordable(TIED_FLIPS, 4))
        untied = min(self._affordable(FLIPS_AT_ONCE, 2), max(allowance.flips, 0))
        found, spent = self.nearby(untied + tied)
        allowance.flips -= spent
        return found

    def under(self, choice: Array, persist: bool) -> Sample | None:
        """Minimise the model with other concave branches. If ``persist``, shorten failed steps."""
        state, model = self._state, replace(self._model, choice=choice)
        favoured = self._local.branches.favoured(self._local.weights)
        expected = FIRST_GUESS * self._reach
        gain = self._gain if persist else max(self._gain, self._worthwhile)
        for _ in range(RETREATS if persist else QUICK_RETREATS):
            minimiser = Minimiser(state.log.backend, expected, favoured, SLACK, gain)
            try:
                self.step = step = minimiser.solve(model)
            except Unsolved:
                return None
            if step.objective > -gain or not state.resolves(step.d):
                return None
            change = min(self._descent * step.objective, -gain)
            trial, lower = state.evaluate(step.d, "search", change)
            if lower:
                return trial
            if trial.finite and (
                better := corrected_trial(state, self._local, step, trial, change)
            ):
                return better
            expected = step.length / RETREAT
            model = replace(model, gamma=min(model.gamma, step.binding_gamma) / RETREAT)
        return None

    def nearby(self, count: int) -> tuple[Sample | None, int]:
        """Try up to ``count`` changes of the nearest concave branches. Also says how many."""
        tried = choices.flipped_choices(self._model, self._local.weights, count) if count else []
        for i, choice in enumerate(tried):
            if (found := self.under(choice, persist=False)) is not None:
                return found, i + 1
        return None, len(tried)


def corrected_trial(
    state: State, local: LocalModel, step: Step, trial: Sample, change: float
) -> Sample | None:
    """The second-order correction: solve again with the branches' errors at the trial point.

    Returns the new trial if f changed by at most ``change`` there. It is not even evaluated
    unless the errors of the branches are what spoilt the step.
    """
    model, branches, latest = step.model, local.branches, step
    for _ in range(CORRECTIONS):
        changes = local.row_changes(trial)
        if changes is None:
            break
        corrected = branches.corrected(latest.d, changes)
        bent = local.bent_slope(trial, latest.d) if not len(branches.owner) else 0 * latest.d
        if branches.in_concave.all() and not bent.any():
            break
        corrected = corrected.altered(root_slope=corrected.root_slope + bent)
        shifted = replace(model, branches=corrected, plus=model.plus.first(0))
        try:
            second = Minimiser(state.log.backend, step.length, step.favoured, SLACK).solve(shifted)
        except Unsolved:
            break
        excess = trial.value - state.centre.value - change
        hoped = shifted.delta_plus(latest.d) - second.predicted
        if bent.any():
            hoped += shifted.proximity(latest.d) - shifted.proximity(second.d)
        if hoped < excess * (1 - bent.any() / 2) or length(second.d - step.d) > step.length:
            break
        trial, lower = state.evaluate(second.d, "correction", change)
        if lower:
            return trial
        if not trial.value - state.centre.value - change < excess / 4:
            break
        latest = second
    return None


def projected_trial(
    state: State, local: LocalModel, step: Step, trial: Sample, change: float
) -> Sample | None:
    """The trial, moved back onto the kinks on which the step was held, if f then falls enough.

    It takes an evaluation and no subproblem, so it is repeated until the kinks cost little.
    """
    if step.branch_weights is None:
        return None
    manifold = replace(local, weights=step.branch_weights, normal=step.normal).manifold
    meant = local.branches.evaluate(step.d, step.model.chosen)[2] - local.branches.offsets
    best, excess = None, trial.value - state.centre.value - step.predicted
    for _ in range(PROJECTIONS if manifold.held.shape[0] else 0):
        if (changes := local.row_changes(trial)) is None:
            break
        if not 0 < length(back := manifold.back_onto(changes - meant)) < step.length:
            break
        trial, lower = state.evaluate(state.offset(trial) + back, "correction", change)
        before, excess = excess, trial.value - state.centre.value - step.predicted
        if lower:
            best, change = trial, trial.value - state.centre.value
        if not -SLACK * step.predicted < excess < CONTRACTION * before:
            break
    return best


def extended(state: State, local: LocalModel, step: Step, trial: Sample) -> Sample:
    """Keep doubling a successful step while f falls.

    In a large model the metric may curve where f does not. The first try then goes as far as the
    exact curvature along the step says.
    """
    multiple, assumed = 2.0, step.model.curvature(step.d)
    if state.function.size > DENSE and abs(bend := local.bend(step.d)) < assumed / 4:
        multiple = max(-step.predicted / max(abs(bend), ROUNDING * assumed), multiple)
    for _ in range(DOUBLINGS):
        change = trial.value - state.centre.value + 1e-9 * step.predicted
        further, lower = state.evaluate(multiple * step.d, "search", change)
        if not lower:
            break
        trial, multiple = further, 2 * multiple
    return trial
