"""The search among concave branches, for descent that one convex model cannot show.

Each choice of branches gives one convex subproblem, without cuts. Its step is accepted on its
actual decrease.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcmodel import tally
from dcmodel.arrays import Array, Mask, length, row_lengths
from dcmodel.backends.qp import Unsolved
from dcmodel.model import choices
from dcmodel.model.delta import Model, branches_alone
from dcmodel.model.local_model import LocalModel
from dcmodel.model.minimiser import SLACK, Minimiser, Step
from dcmodel.optimality.correction import corrected_step
from dcmodel.optimality.multipliers import ActiveSet
from dcmodel.oracle.function import Sample
from dcmodel.solver.state import State
from dcmodel.structured.costs import CHEAP_STEP, costs_of
from dcmodel.structured.resolution import fall

FREE_REACH = 1e3
"""The search's γ would let a gradient step go this many spans, so that the kinks set its length."""
FIRST_GUESS = 1e-2
"""The length by which its first QP is scaled, relative to the span."""
BACKTRACKING = 5.0
"""The factor by which a failed step is shortened."""
BACKTRACKS, QUICK_BACKTRACKS = 30, 2
"""How often: down to rounding for a tied choice, which must descend, and briefly for another."""
FLIPS, FLIPS_AT_ONCE, TIED_FLIPS = 300, 16, 64
"""QPs for changes of untied branches in a solve and at one stop, and for too many tied ones."""
OTHER_BASIN = 1e-5
"""Another basin must be lower by this share of f. Many small kinks make countless shallow ones."""


@dataclass
class FlipBudget:
    """The QPs that a solve may still spend on concave branches that are not tied."""

    left: int | None = None


class BranchSearch:
    """Around one centre. It has a γ of its own, and leaves the method's alone."""

    def __init__(self, state: State, local: LocalModel, gain: float, descent: float) -> None:
        self._state = state
        self._local = local
        self._gain = gain
        self._descent = descent
        self.step: Step | None = None
        """The latest step that was tried."""
        size = length(state.scaling.scale_step(state.centre.point))
        span = state.span(local)
        self._reach = max(size * span / state.size_of_x, span)

    @cached_property
    def _model(self) -> Model:
        local, branches = self._local, self._local.branches
        adjoints = branches.node_adjoints(local.weights)[branches.owner]
        steepest = (adjoints * row_lengths(branches.tangents)).max(initial=0.0)
        slope = max(length(branches.abs_gradient(local.weights)), steepest) or 1.0
        gamma = FREE_REACH * self._reach / slope
        gradient = self._state.slope(self._state.centre)
        return branches_alone(branches, gradient, gamma, metric=local.metric, limits=local.limits)

    def _affordable(self, most: int, least: int) -> int:
        """So many QPs in a small model, and fewer as they cost more."""
        by_cost = most * CHEAP_STEP / costs_of(self._state.function).step
        return max(min(choices.affordable(self._local.branches, most, least), int(by_cost)), least)

    def run(
        self, active_set: ActiveSet, doubtful: Sequence[Array], complete: bool, budget: FlipBudget
    ) -> Sample | None:
        """A lower point, from the tied choices that may descend, or else from the nearest
        others."""
        branches = self._local.branches
        for choice in doubtful:
            if found := self._under(choice, self._gain, BACKTRACKS):
                tally.count("search: tied branches")
                return found
        if not branches.concave.any():
            return None
        if budget.left is None:
            budget.left = self._affordable(FLIPS, 4)
        tied = int(np.count_nonzero(active_set.rows & branches.in_concave & (branches.active == 0)))
        tied = min(tied, self._affordable(FLIPS_AT_ONCE if complete else TIED_FLIPS, 4))
        count = tied + min(self._affordable(FLIPS_AT_ONCE, 2), max(budget.left, 0))
        size_of_f = min(abs(self._state.centre.value), fall(self._state))
        gain = max(self._gain, OTHER_BASIN * size_of_f)
        costs = choices.flip_costs(branches, self._local.weights)
        for choice in self._flips(count, np.isfinite(costs)):
            budget.left -= 1
            if found := self._under(choice, gain, QUICK_BACKTRACKS):
                tally.count("search: nearby branches")
                return found
        return self._over_the_edges((costs <= gain) & ~active_set.rows, gain)

    def _flips(self, count: int, among: Mask) -> list[Array]:
        if not count or not among.any():
            return []
        return choices.flipped_choices(self._model, self._local.weights, count, among)

    def _over_the_edges(self, edges: Mask, gain: float) -> Sample | None:
        """A piece may have its minimum on its own edge, which the steps approach and never reach.
        The test sees no tie there, so neither the ties nor the budget may keep it from a trial."""
        for choice in self._flips(self._affordable(FLIPS_AT_ONCE, 4), edges):
            if found := self._under(choice, gain, QUICK_BACKTRACKS):
                tally.count("search: over an edge")
                return found
        return None

    def _under(self, choice: Array, gain: float, backtracks: int) -> Sample | None:
        """Minimise the model with other concave branches, and backtrack until f falls."""
        state, local = self._state, self._local
        model = replace(self._model, choice=choice)
        favoured = local.branches.favoured(local.weights)
        expected = FIRST_GUESS * self._reach
        for _ in range(backtracks):
            try:
                step = Minimiser(state.backend, expected, favoured, SLACK, gain).solve(model)
            except Unsolved:
                return None
            self.step = step
            if step.objective > -gain or not state.resolves(step.d):
                return None
            change = min(self._descent * step.objective, -gain)
            trial, lower = state.evaluate(step.d, "search", change)
            if lower:
                return trial
            if trial.finite and (
                better := corrected_step(state, local, step, trial, change, False)
            ):
                return better
            expected = step.length / BACKTRACKING
            model = replace(model, gamma=min(model.gamma, step.binding_gamma) / BACKTRACKING)
        return None
