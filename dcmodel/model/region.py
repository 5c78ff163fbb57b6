"""Bounds and linear constraints, which go into every subproblem."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import ROUNDING, Array, Indices, Matrix, dense, join, length, row_lengths
from dcmodel.backends import qp
from dcmodel.backends.cvxpy_clarabel import Backend, QuadraticProgram

DRIFT = 1e-10
"""How far a point may break a linear constraint, relative to the size of its terms."""


@dataclass(frozen=True, eq=False)
class Limits:
    """``rows @ d <= slack`` on a step d, with equality in the first ``equalities`` rows."""

    rows: Matrix
    slack: Array
    equalities: int

    def near(self, radius: float) -> Indices:
        return np.flatnonzero(self.slack <= radius * row_lengths(self.rows))

    def cone(self, near: Indices) -> Limits:
        """The directions that the near constraints allow."""
        return Limits(self.rows[near], np.zeros(len(near)), self.equalities)

    def signed(self, multipliers: Array) -> Array:
        """The multipliers, with those of inequalities made non-negative."""
        free = np.arange(len(multipliers)) < self.equalities
        return np.where(free, multipliers, np.maximum(multipliers, 0.0))


class Region:
    """The points within the bounds with ``matrix @ x <= right``, or ``==`` in the first rows."""

    def __init__(
        self, lower: Array, upper: Array, matrix: Matrix, right: Array, equalities: int
    ) -> None:
        self.lower, self.upper = lower, upper
        self.matrix, self.right, self.equalities = matrix, right, equalities
        identity = sp.eye_array(len(lower), format="csr")
        fixed = np.flatnonzero(lower == upper)
        above, below = (np.flatnonzero(np.isfinite(b) & (lower < upper)) for b in (upper, lower))
        rows = join([identity[fixed], matrix, identity[above], -identity[below]], axis=0)
        self._rows = dense(rows) if rows.shape[0] * len(lower) <= 10_000 else rows
        self._limits = np.concatenate([lower[fixed], right, upper[above], -lower[below]])
        self.constraint_rows = slice(len(fixed), len(fixed) + len(right))
        """Where the rows of ``matrix`` lie among those of `at`."""
        self.unrestricted = not len(self._limits)
        self.floor, self.ceiling = self._box()
        """The bounds, tightened by the constraints on one variable, so that those hold exactly."""

    def _box(self) -> tuple[Array, Array]:
        floor, ceiling = self.lower.copy(), self.upper.copy()
        rows = np.flatnonzero(np.diff(self.matrix.indptr) == 1)
        at = self.matrix.indptr[rows]
        columns, factors = self.matrix.indices[at], self.matrix.data[at]
        levels, equal = self.right[rows] / factors + 0.0, rows < self.equalities
        np.maximum.at(floor, columns[equal | (factors < 0)], levels[equal | (factors < 0)])
        np.minimum.at(ceiling, columns[equal | (factors > 0)], levels[equal | (factors > 0)])
        crossed = floor > ceiling
        return np.where(crossed, self.lower, floor), np.where(crossed, self.upper, ceiling)

    def at(self, point: Array) -> Limits:
        """The limits on a step from a feasible point. Its own rounding errors are ignored."""
        equalities = self.constraint_rows.start + self.equalities
        slack = np.maximum(self._limits - self._rows @ point, 0.0)
        slack[:equalities] = 0.0
        return Limits(self._rows, slack, equalities)

    def excess(self, point: Array) -> Array:
        """By how much the point breaks each linear constraint."""
        residual = self.matrix @ point - self.right
        residual[: self.equalities] = np.abs(residual[: self.equalities])
        return np.asarray(np.maximum(residual, 0.0))

    @cached_property
    def _row_sizes(self) -> Array:
        return np.asarray(abs(self.matrix) @ np.ones(len(self.lower)))

    def broken(self, point: Array, span: float = 0.0) -> Array:
        """The linear constraints that the point breaks, beyond the rounding of a move by span."""
        terms = abs(self.matrix) @ np.abs(point) + np.abs(self.right)
        rounding = 1e3 * ROUNDING * self._row_sizes * max(span, np.abs(point).max(initial=0.0))
        return np.asarray(self.excess(point) > DRIFT * terms + rounding)

    def move(self, point: Array, step: Array, backend: Backend) -> Array:
        """``point + step``, brought into the region. Bounds then hold exactly."""
        moved = point + step
        if self.unrestricted:
            return moved
        rounding = 8 * ROUNDING * np.abs(step)
        moved = np.where(moved - self.floor <= rounding, self.floor, moved)
        moved = np.where(self.ceiling - moved <= rounding, self.ceiling, moved)
        if len(self.right) and self.broken(moved, span := max(length(point), length(step))).any():
            projected = self.project(point + step, backend, span)
            return point if projected is None else projected
        return moved

    def project(self, point: Array, backend: Backend, span: float = 0.0) -> Array | None:
        """The nearest point of the region, or None if none was found."""
        size, span = len(point), max(span, length(point))
        for _ in range(3):
            inside = np.clip(point, self.floor, self.ceiling)
            if not self.broken(inside, span).any():
                return inside
            slack, equalities = self._limits - self._rows @ point, self.at(point).equalities
            program = QuadraticProgram(np.ones(size), np.zeros(size), self._rows, slack, equalities)
            expected = max(self._distance(inside), length(inside - point))
            try:
                point = point + qp.solve(program, size, np.ones(size), expected, backend)[0]
            except qp.Unsolved:
                return None
        return None

    def _distance(self, point: Array) -> float:
        lengths = row_lengths(self.matrix)
        return float(np.max(self.excess(point) / np.where(lengths > 0, lengths, 1.0)))

    def least_violation(self, point: Array, backend: Backend) -> Array:
        """The point within the bounds at which the largest excess is least."""
        point, size = np.clip(point, self.lower, self.upper), len(point)
        identity = sp.eye_array(size, format="csr")
        above, below = (np.flatnonzero(np.isfinite(b)) for b in (self.upper, self.lower))
        both = sp.csr_array(self.matrix)
        both = join([both, -both[: self.equalities]], axis=0)
        rows = join([both, identity[above], -identity[below]], axis=0)
        limits = np.concatenate(
            [self.right, -self.right[: self.equalities], self.upper[above], -self.lower[below]]
        )
        worst, expected = self.excess(point).max(), self._distance(point)
        level = -1.0 * (np.arange(len(limits)) < both.shape[0])
        # The slight pull toward the point picks one of the minimisers.
        pull = np.append(np.full(size, 1e-9 * worst / expected**2), 0.0)
        floor = np.append(np.zeros(size), -1.0)
        program = QuadraticProgram(
            pull,
            -floor,
            join([join([rows, level[:, None]], axis=1), floor[None]], axis=0),
            np.append(limits - rows @ point, 0.0),
        )
        units = np.append(np.ones(size), worst / expected)
        step = qp.solve(program, size, units, expected, backend)[0][:size]
        return np.asarray(np.clip(point + step, self.lower, self.upper))
