"""Bounds and linear constraints, which go into every subproblem."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import (
    ROUNDING,
    Array,
    Indices,
    Matrix,
    Triplets,
    assemble,
    dense,
    entries_of,
    gathered,
    join,
    row_lengths,
    where,
)
from dcmodel.backends import qp
from dcmodel.backends.cvxpy_clarabel import Backend
from dcmodel.backends.program import QuadraticProgram
from dcmodel.branches.branch_model import distance_to_tie
from dcmodel.model.scaling import UNSCALED, Scaling
from dcmodel.tolerances import ALONG_A_CONSTRAINT, DRIFT, FEASIBLE, IDLE_SHARE, ROUNDOFF_MARGIN

PROJECTIONS = 4
"""Each projection gains some ten digits, and a far start may need more."""


def variation(slopes: Array, terms: Array, size: float) -> Array:
    """How much each constraint varies, given its slope, the size of its terms and that of x.

    A move counts up to a length of 1, so that a large x, such as a timestamp, excuses nothing.
    """
    moved = slopes * min(size, 1.0)
    return np.asarray(np.minimum(moved, terms + IDLE_SHARE * np.minimum(moved, 1.0)))


def _credible_slopes(matrix: Matrix) -> Array:
    """Beyond 1, only a row's least coefficient counts, so that a large one excuses nothing."""
    rows, _, values = entries_of(matrix)
    least = np.full(matrix.shape[0], np.inf)
    np.minimum.at(least, rows, np.where(values, np.abs(values), np.inf))
    return np.asarray(np.minimum(row_lengths(matrix), np.maximum(least, 1.0)))


@dataclass(frozen=True, eq=False)
class StepConstraints:
    """``rows @ d <= slack`` on a step d, with equality in the first ``equalities`` rows."""

    rows: Matrix
    slack: Array
    equalities: int
    roundoff: Array | float = 0.0
    """The slack of each row that rounding alone may cause."""

    def near(self, radius: float) -> Indices:
        distances = distance_to_tie(self.slack, row_lengths(self.rows), self.roundoff)
        return np.flatnonzero(distances <= radius)

    def in_scaling(self, scaling: Scaling) -> StepConstraints:
        return replace(self, rows=scaling.scale_gradient(self.rows))

    def unscaled(self, scaling: Scaling) -> StepConstraints:
        return replace(self, rows=scaling.unscale_gradient(self.rows))

    def cone(self, near: Indices) -> StepConstraints:
        """The directions that the near constraints allow."""
        return StepConstraints(self.rows[near], np.zeros(len(near)), self.equalities)

    def signed(self, multipliers: Array) -> Array:
        """The multipliers, with those of inequalities made non-negative."""
        free = np.arange(len(multipliers)) < self.equalities
        return np.where(free, multipliers, np.maximum(multipliers, 0.0))


def pinned(limits: StepConstraints | None, rows: Matrix) -> StepConstraints:
    """The limits, after equalities that keep a step level on these rows."""
    count = rows.shape[0]
    if limits is None:
        return StepConstraints(rows, np.zeros(count), count)
    slack, roundoff = (np.append(np.zeros(count), part) for part in (limits.slack, limits.roundoff))
    return StepConstraints(
        join([rows, limits.rows], axis=0), slack, count + limits.equalities, roundoff
    )


class Polyhedron:
    """The points within the bounds with ``matrix @ x <= right``, or ``==`` in the first rows."""

    def __init__(
        self, lower: Array, upper: Array, matrix: Matrix, right: Array, equalities: int
    ) -> None:
        self.lower = lower
        self.upper = upper
        self.matrix = matrix
        self.right = right
        self.equalities = equalities
        fixed = where(lower == upper)
        above, below = (where(np.isfinite(side) & (lower < upper)) for side in (upper, lower))
        bounded = np.concatenate([fixed, above, below])
        places = np.arange(len(bounded))
        signs = np.where(places < len(fixed) + len(above), 1.0, -1.0)
        places[len(fixed) :] += len(right)
        lines, columns, values = entries_of(matrix)
        shape = len(bounded) + len(right), len(lower)
        parts = gathered([(places, bounded, signs), (len(fixed) + lines, columns, values)])
        self._rows = assemble(parts, shape, sparse=math.prod(shape) > 10_000)
        self._linear = matrix if sp.issparse(self._rows) else dense(matrix)
        self._sizes = abs(self._rows)
        self._slopes = _credible_slopes(matrix)
        self._limits = np.concatenate([lower[fixed], right, upper[above], -lower[below]])
        self.constraint_rows = slice(len(fixed), len(fixed) + len(right))
        """Where the rows of ``matrix`` lie among those of `at`."""
        self.unrestricted = not len(self._limits)
        self.floor, self.ceiling = self._box()
        """The bounds, tightened by the constraints on one variable, so that those hold exactly."""

    @cached_property
    def couplings(self) -> Triplets:
        """The entries of the constraints on several variables."""
        rows, columns, values = entries_of(self.matrix)
        kept = np.diff(self.matrix.indptr)[rows] > 1
        return rows[kept], columns[kept], values[kept]

    def _box(self) -> tuple[Array, Array]:
        floor = self.lower.copy()
        ceiling = self.upper.copy()
        rows = np.flatnonzero(np.diff(self.matrix.indptr) == 1)
        at = self.matrix.indptr[rows]
        columns = self.matrix.indices[at]
        factors = self.matrix.data[at]
        levels = self.right[rows] / factors + 0.0
        equal = rows < self.equalities
        np.maximum.at(floor, columns[equal | (factors < 0)], levels[equal | (factors < 0)])
        np.minimum.at(ceiling, columns[equal | (factors > 0)], levels[equal | (factors > 0)])
        crossed = floor > ceiling
        return np.where(crossed, self.lower, floor), np.where(crossed, self.upper, ceiling)

    def at(self, point: Array) -> StepConstraints:
        """The limits on a step from a feasible point. Its own rounding errors are ignored."""
        equalities = self.constraint_rows.start + self.equalities
        slack = np.maximum(self._limits - self._rows @ point, 0.0)
        slack[:equalities] = 0.0
        return StepConstraints(
            self._rows,
            slack,
            equalities,
            ROUNDOFF_MARGIN * ROUNDING * (self._sizes @ np.abs(point)),
        )

    def excess(self, point: Array) -> Array:
        """By how much the point breaks each linear constraint."""
        residual = self._linear @ point - self.right
        residual[: self.equalities] = np.abs(residual[: self.equalities])
        return np.asarray(np.maximum(residual, 0.0))

    def broken(self, point: Array, share: float = 1.0) -> Array:
        """The linear constraints that the point breaks by more than a share of their allowance."""
        if not len(self.right):
            return np.zeros(0, dtype=bool)
        terms = (self._sizes @ np.abs(point))[self.constraint_rows] + np.abs(self.right)
        allowed = share * FEASIBLE * variation(self._slopes, terms, np.abs(point).max())
        return np.asarray(~(self.excess(point) <= allowed + ROUNDOFF_MARGIN * ROUNDING * terms))

    def blocks(self, direction: Array, beyond: float = 0.0) -> bool:
        """Whether a limit at least ``beyond`` from the origin ends every ray in this direction."""
        rates = self._rows @ direction
        equalities = self.constraint_rows.start + self.equalities
        rates[:equalities] = np.abs(rates[:equalities])
        far = np.abs(self._limits) >= beyond * row_lengths(self._rows)
        return bool((far & (rates > ALONG_A_CONSTRAINT * (self._sizes @ np.abs(direction)))).any())

    def move(
        self, point: Array, step: Array, backend: Backend, scaling: Scaling = UNSCALED
    ) -> Array:
        """``point + step``, brought into the polyhedron. Bounds then hold exactly."""
        moved = point + step
        if self.unrestricted:
            return moved
        moved = self._snapped(moved, step, scaling)
        if len(self.right) and self.broken(moved, DRIFT).any() and np.isfinite(moved).all():
            projected = self.project(moved, backend, scaling)
            return point if projected is None else projected
        return moved

    def _snapped(self, point: Array, step: Array, scaling: Scaling) -> Array:
        """Within the bounds, and on those that the step misses only by its own rounding."""
        rounding = rounding_of(step, scaling)
        point = np.where(point - self.floor <= rounding, self.floor, point)
        return np.where(self.ceiling - point <= rounding, self.ceiling, point)

    def project(self, point: Array, backend: Backend, scaling: Scaling = UNSCALED) -> Array | None:
        """The point of the polyhedron that is nearest in the scaling, or None if none was found."""
        ones = np.ones(len(point))
        inside = np.clip(point, self.floor, self.ceiling)
        for _ in range(PROJECTIONS):
            if not self.broken(inside, DRIFT).any():
                return inside
            limits = self.at(point).in_scaling(scaling)
            slack = self._limits - self._rows @ point
            # Rows that only rounding breaks, such as repeated ones, could contradict each other.
            slack[(slack < 0) & (-slack <= limits.roundoff)] = 0.0
            excess = np.where(np.arange(len(slack)) < limits.equalities, np.abs(slack), -slack)
            expected = np.max(excess / row_lengths(limits.rows).clip(1e-300))
            program = QuadraticProgram(ones, 0 * ones, limits.rows, slack, limits.equalities)
            try:
                step = scaling.unscale_step(
                    qp.solve(program, len(point), ones, expected, backend)[0]
                )
            except qp.Unsolved:
                break
            point = inside = self._snapped(point + step, step, scaling)
        return None if self.broken(inside).any() else inside


def rounding_of(step: Array, scaling: Scaling) -> Array:
    """By how much each entry of a subproblem's step may be off through rounding alone."""
    rounding = ROUNDOFF_MARGIN * ROUNDING * np.abs(step)
    if scaling.axes is not None:
        return rounding
    largest = np.full(len(step), ROUNDING * np.abs(scaling.scale_step(step)).max())
    return np.asarray(rounding + scaling.unscale_step(largest) * (step != 0))
