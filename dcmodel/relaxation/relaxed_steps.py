"""What every nonlinear step of a relaxation can tell, and the affine step between them.

Arrays have a row for each entry and a column for each box. A *side* is +1 for an estimate from
below, and -1 for one from above. Callers silence NumPy's warnings.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, finite
from dcmodel.expressions.profile import TINY

Interval = tuple[Array, Array]


class Plane(NamedTuple):
    """offset + Σ slope × argument. A non-finite offset means that none is known."""

    offset: Any
    slopes: Sequence[Any]


class RelaxedStep:
    """A function of each entry of its arguments, or of each group of ``width`` entries.

    Groups come as tables of the shape (width, size, boxes).
    """

    sources: tuple[int, ...]
    """The numbers of the earlier steps that are its arguments."""
    size: int
    width = 0
    """It is 0 for a function of each entry."""
    degree: float | None = None
    """The k with f(s u) = s**k f(u) for all s > 0, if there is one."""

    def table(self, array: Array) -> Array:
        return array.reshape(self.width, self.size, -1) if self.width else array

    def flat(self, table: Array) -> Array:
        return table.reshape(self.width * self.size, -1) if self.width else table

    def total(self, table: Array) -> Array:
        """The sum over each group."""
        return table.sum(axis=0) if self.width else table

    def arguments(self, ranges: Sequence[Interval]) -> list[Interval]:
        return [(self.table(ranges[s][0]), self.table(ranges[s][1])) for s in self.sources]

    def value(self, *points: Array) -> Array:
        raise NotImplementedError

    def interval(self, *ranges: Interval) -> Interval:
        """An interval that holds every value."""
        raise NotImplementedError

    def plane(
        self, side: int, own: Interval, ranges: list[Interval], near: list[Interval]
    ) -> Plane:
        """A plane on this side of it, throughout the ranges. It should be close where the
        arguments lie between the two arrays of ``near``, which may be one and the same."""
        return Plane(np.full_like(own[0], np.nan), [np.zeros_like(low) for low, _ in ranges])

    def tangent_at(self, at: list[Array], ranges: list[Interval]) -> Plane:
        """At one point, by differences that stay within the ranges. It is on neither side."""
        value, slopes = self.value(*at), []
        for i, (u, (low, high)) in enumerate(zip(at, ranges, strict=True)):
            h = 1e-6 * np.where(u == 0, np.minimum(high - low, 1.0), np.abs(u)) + TINY
            h = np.where(u + h > high, -h, h)
            moved = u + h * (np.eye(self.width)[:, None] if self.width else 1.0)
            others = [np.broadcast_to(v, moved.shape) for v in at]
            changes = self.value(*others[:i], moved, *others[i + 1 :]) - value
            slopes.append(finite((changes.T[..., None] if self.width else changes) / h))
        return Plane(
            value - sum(self.total(s * u) for s, u in zip(slopes, at, strict=True)), slopes
        )

    def trends(self, *ranges: Interval) -> list[tuple[Any, Any]]:
        """For each argument, whether the value may rise with it, and whether it may fall."""
        return [(True, True)] * len(ranges)

    def bends(self, *ranges: Interval) -> tuple[Any, Any]:
        """Whether it may fail to be concave, and whether it may fail to be convex."""
        return True, True

    def narrowed(self, own: Interval, *ranges: Interval) -> list[Interval]:
        """The arguments' ranges, less parts at which the value cannot lie within ``own``."""
        return list(ranges)

    def blame(self, own: Interval, *ranges: Interval) -> list[Any]:
        """Each argument's share in the width of the value."""
        widths = [
            np.minimum(high - low, 1e100) * (rises | falls)
            for (low, high), (rises, falls) in zip(ranges, self.trends(*ranges), strict=True)
        ]
        whole = self.total(sum(widths[1:], widths[0])) + TINY
        return [width / whole for width in widths]


def least_magnitude(low: Array, high: Array) -> Array:
    return np.maximum(np.maximum(low, -high), 0.0)


def largest_magnitude(low: Array, high: Array) -> Array:
    return np.maximum(high, -low)


def middle(near: Interval) -> Array:
    return near[0] if near[0] is near[1] else (near[0] + near[1]) / 2


def nearest(target: Any, near: Interval) -> Array:
    return near[0] if near[0] is near[1] else np.minimum(np.maximum(near[0], target), near[1])


class Block:
    """A constant matrix, in the form that multiplies fastest. Its zeros cancel infinities."""

    def __init__(self, matrix: Any) -> None:
        self.sparse = matrix
        self._factor: Any = None
        self._dense: Array | None = None
        rows, columns = matrix.shape
        if rows == columns == matrix.nnz and (diagonal := matrix.diagonal()).all():
            self._factor = diagonal[0] if (diagonal == diagonal[0]).all() else diagonal[:, None]
        elif rows * columns <= max(8 * matrix.nnz, 400):
            self._dense = matrix.toarray()
        self._full = matrix.nnz == rows * columns

    @cached_property
    def T(self) -> Block:
        return self if self._factor is not None else Block(self.sparse.T)

    def __matmul__(self, array: Array) -> Array:
        if self._factor is not None:
            return (
                array if np.ndim(self._factor) == 0 and self._factor == 1 else self._factor * array
            )
        if self._dense is not None and (self._full or np.isfinite(np.vdot(array, array))):
            return np.dot(self._dense, array)
        return np.asarray(self.sparse @ array)


class Linear:
    """shift + Σ matrix @ source. All affine operations between two atoms are one such step, so
    its interval is exact where the only source is step 0, the unknowns."""

    def __init__(self, matrices: dict[int, sp.csr_array], shift: Array) -> None:
        self.matrices = matrices
        self.shift = shift[:, None]
        self.size = len(shift)
        self.sources = tuple(matrices)
        self.affine = set(matrices) <= {0}
        self.limits: Interval | None = None
        """What is known of its range, beyond what a box shows."""
        self._shifted = bool(shift.any())

    @cached_property
    def blocks(self) -> list[tuple[int, Block]]:
        return [(source, Block(matrix)) for source, matrix in self.matrices.items()]

    @cached_property
    def halves(self) -> list[tuple[int, int, Block]]:
        """Each source with a sign, and the coefficients that have it."""
        found = []
        for source, matrix in self.matrices.items():
            for sign in (1, -1):
                if (kept := sign * matrix.data > 0).any():
                    starts = np.append(0, kept.cumsum())[matrix.indptr]
                    half = sp.csr_array(
                        (matrix.data[kept], matrix.indices[kept], starts), matrix.shape
                    )
                    found.append((source, sign, Block(half)))
        return found

    def total(self, terms: list[Array], count: int, shifted: bool = True) -> Array:
        total = sum(terms[1:], terms[0]) if terms else np.zeros((self.size, count))
        return total + self.shift if shifted and self._shifted else total

    def value(self, values: Sequence[Array]) -> Array:
        return self.total([block @ values[s] for s, block in self.blocks], values[0].shape[1])

    def interval(self, ranges: Any, shifted: bool = True) -> Interval:
        count = ranges[0][0].shape[1]
        low, high = (
            self.total([b @ ranges[s][end == sign] for s, sign, b in self.halves], count, shifted)
            for end in (-1, 1)
        )
        if self.limits is not None and shifted:
            return np.clip(low, *self.limits), np.clip(high, *self.limits)
        return low, high

    def terms(self, ranges: Any) -> Array:
        """The size of the finite terms that may cancel in each entry."""
        sizes = {s: np.abs(ranges[s]) for s in self.sources}
        sizes = {s: np.where(np.isfinite(size), size, 0.0).max(axis=0) for s, size in sizes.items()}
        parts = [sign * (block @ sizes[s]) for s, sign, block in self.halves]
        return self.total(parts, ranges[0][0].shape[1], False) + np.abs(self.shift)
