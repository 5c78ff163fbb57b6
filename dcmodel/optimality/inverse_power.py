"""Directions of descent at concave ties that are too many to list, as at a subtracted norm's 0.

On the tied branches the slope of f along d is P(d) - N(d), where N ≥ 0 is what the concave kinks
take away and both parts are positively homogeneous. So f falls somewhere exactly if P/N falls below
1. The inverse power method (Hein and Bühler, 2010) lowers that ratio:

    1. Take the concave branches u that attain N along d.
    2. Minimise P(d) subject to u'd = 1, which is a convex problem, and go to 1.

It finds a local minimum of the ratio, so it is run from several directions.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Array, join, length
from dcmodel.backends.cvxpy_clarabel import Backend
from dcmodel.backends.qp import Unsolved
from dcmodel.model.choices import affordable, choice_along, sampled_directions
from dcmodel.model.delta import branches_alone
from dcmodel.model.minimiser import Minimiser
from dcmodel.model.polyhedron import StepConstraints
from dcmodel.optimality.multipliers import ActiveSet
from dcmodel.tolerances import BELOW_ONE

STARTS, LEAST_STARTS = 8, 2
"""From how many directions the search starts: in a small model, and in the largest."""
ITERATIONS = 12
"""The most subproblems for one start."""
HEADWAY = 0.05
"""A start is given up once an iteration closes less than this share of the way to the ratio 1."""
WEAK = 1e3
"""γ over the one at which the proximity term would matter as much as P does."""


class Fall(NamedTuple):
    direction: Array
    choice: Array
    """The concave branches that are active along it."""
    slope: Array
    """The gradient of the branches that are active along it."""


def descents(active_set: ActiveSet, backend: Backend) -> Iterator[Fall]:
    """At most one from each start."""
    search = _InversePower(active_set, backend)
    count = affordable(search.branches, STARTS, LEAST_STARTS)
    for direction in sampled_directions(search.branches, active_set.radius, count):
        if (found := search.run(direction)) is not None:
            yield found


class _InversePower:
    """It works on the tangent cone: the tied branches are level, and the others out of reach."""

    def __init__(self, active_set: ActiveSet, backend: Backend) -> None:
        branches, limits = active_set.local.branches, active_set.local.limits
        self._backend = backend
        self._rows = active_set.rows
        self._radius = active_set.radius
        self.branches = branches.altered(offsets=np.where(active_set.rows, 0.0, branches.offsets))
        self._cone = (
            limits.cone(active_set.near) if limits is not None and len(active_set.near) else None
        )
        self._free = active_set.rows & branches.in_concave
        # N is measured from the middle of each subdifferential, and so is never negative.
        even = np.where(branches.polyhedral, 0.5, 0.0)
        self._middle = branches.admissible(even, self._free, branches.active)

    def run(self, direction: Array) -> Fall | None:
        excess = np.inf
        for iteration in range(ITERATIONS + 1):
            step = self._radius * direction / length(direction)
            weights = self.branches.evaluate(step)[1]
            choice = np.where(self._free, choice_along(self.branches, step)[1], self._middle)
            slope = self.branches.gradient(weights)
            taken = self.branches.gradient(np.where(self._free, self._middle, weights)) - slope
            # A sampled direction may leave the cone, so only a subproblem's answer counts there.
            counts = iteration or self._cone is None
            # N is 0 along it if the concave kinks lie beneath a losing branch.
            if counts and slope @ step < -BELOW_ONE * max(taken @ step, abs(slope) @ abs(step)):
                return Fall(direction, choice, slope)
            if not taken @ step > 0:
                return None
            if counts:
                before, excess = excess, float(slope @ step / (taken @ step))  # P/N - 1
                if excess < BELOW_ONE or excess > (1 - HEADWAY) * before:
                    return None
            try:
                direction = self._least_ratio(choice, taken)
            except Unsolved:
                return None
        return None

    def _least_ratio(self, choice: Array, taken: Array) -> Array:
        row = taken[None] / length(taken)
        cone = self._cone
        limits = StepConstraints(row, np.array([self._radius]), 1)
        if cone is not None:
            slack = np.append(self._radius, cone.slack)
            limits = StepConstraints(join([row, cone.rows], axis=0), slack, 1 + cone.equalities)
        gamma = WEAK * self._radius / length(taken)
        gradient = self.branches.gradient(choice)
        model = branches_alone(self.branches, gradient, gamma, choice=choice, limits=limits)
        return Minimiser(self._backend, self._radius, only=self._rows).solve(model).d
