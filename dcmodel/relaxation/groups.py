"""The steps that make one number of each group of entries."""

from typing import Any

import numpy as np

from dcmodel.arrays import Array
from dcmodel.expressions.profile import TINY, secant
from dcmodel.relaxation.relaxed_steps import (
    Interval,
    Plane,
    RelaxedStep,
    largest_magnitude,
    least_magnitude,
    middle,
    nearest,
)


def kth(table: Array, k: int) -> Array:
    """The k-th smallest of each group, counted from 1."""
    if k in (1, len(table)):
        return np.asarray(table.min(axis=0) if k == 1 else table.max(axis=0))
    return np.asarray(_partitioned(table, k)[..., k - 1].T)


def _partitioned(table: Array, k: int) -> Array:
    """Transposed, so that each group is contiguous."""
    turned = table.T.copy()
    turned.partition(k - 1)
    return turned


def _marks(index: Array, width: int) -> Array:
    return (np.arange(width)[:, None, None] == index).astype(float)


def smallest_plane(low: Array, high: Array, at: Array, k: int) -> tuple[Array, Array]:
    """The offset and the slopes of a plane below the sum of the k smallest.

    That sum is at least Σ min(u, t) - (width - k) t for every t, and each min has its secant.
    """

    def secants(t: Array) -> tuple[Array, Array]:
        offsets, slopes = secant(low, np.minimum(low, t), high, np.minimum(high, t))
        return offsets.sum(axis=0) - (len(low) - k) * t, slopes

    first, last = kth(low, k + 1), kth(high, k)
    if k > 1:
        return secants(np.minimum(np.maximum(kth(at, k), first), last))
    (a, p), (b, q) = secants(np.minimum(first, last)), secants(last)
    better = a - b > ((q - p) * at).sum(axis=0)
    return np.where(better, a, b), np.where(better, p, q)


class Smallest(RelaxedStep):
    """The sum of the k smallest entries."""

    degree = 1.0

    def __init__(self, k: int) -> None:
        self.k = k

    def value(self, *points: Array) -> Array:
        if self.k == 1:
            return np.asarray(points[0].min(axis=0))
        return np.asarray(_partitioned(points[0], self.k)[..., : self.k].sum(axis=-1).T)

    def interval(self, *ranges: Interval) -> Interval:
        return self.value(ranges[0][0]), self.value(ranges[0][1])

    def plane(
        self, side: int, own: Interval, ranges: list[Interval], near: list[Interval]
    ) -> Plane:
        at = middle(near[0])
        if side > 0:
            offset, slopes = smallest_plane(*ranges[0], at, self.k)
            return Plane(offset, [slopes])
        if self.k == 1:
            return Plane(0.0, [_marks(at.argmin(axis=0), self.width)])
        chosen = np.zeros(at.shape)
        np.put_along_axis(chosen, np.argpartition(at, self.k - 1, axis=0)[: self.k], 1.0, axis=0)
        return Plane(0.0, [chosen])

    def trends(self, *ranges: Interval) -> list[tuple[Any, Any]]:
        return [(ranges[0][0] <= kth(ranges[0][1], self.k), False)]

    def bends(self, *ranges: Interval) -> tuple[Any, Any]:
        return False, kth(ranges[0][0], self.k + 1) < kth(ranges[0][1], self.k)

    def narrowed(self, own: Interval, *ranges: Interval) -> list[Interval]:
        """Any k entries add up to at least the value."""
        low, high = ranges[0]
        others = (self.k - 1) * kth(high, self.k) if self.k > 1 else 0.0
        return [(np.fmax(low, own[0] - others), high)]


class Rank(RelaxedStep):
    """The k-th smallest entry, for 1 < k < width."""

    degree = 1.0

    def __init__(self, k: int) -> None:
        self.k = k

    def value(self, *points: Array) -> Array:
        return kth(points[0], self.k)

    def interval(self, *ranges: Interval) -> Interval:
        return self.value(ranges[0][0]), self.value(ranges[0][1])

    def plane(
        self, side: int, own: Interval, ranges: list[Interval], near: list[Interval]
    ) -> Plane:
        """It is at least min(u[j], c), for any j among the k lowest ends and the next lowest c."""
        low, high = ranges[0] if side > 0 else (-ranges[0][1], -ranges[0][0])
        c = kth(low, (self.k if side > 0 else self.width + 1 - self.k) + 1)
        offsets, slopes = secant(low, low, high, np.minimum(high, c))
        heights = np.where(low < c, offsets + slopes * (side * middle(near[0])), -np.inf)
        best, flat = heights.argmax(axis=0)[None], side * own[side < 0]
        height, offset, slope = (
            np.take_along_axis(a, best, 0)[0] for a in (heights, offsets, slopes)
        )
        useful = height > flat
        slopes = _marks(best[0], self.width) * np.where(useful, slope, 0.0)
        return Plane(side * np.where(useful, offset, flat), [slopes])

    def trends(self, *ranges: Interval) -> list[tuple[Any, Any]]:
        (low, high), (least, most) = ranges[0], self.interval(*ranges)
        return [((low <= most) & (high >= least), False)]


class Length(RelaxedStep):
    """The 2-norm."""

    degree = 1.0

    def value(self, *points: Array) -> Array:
        return np.asarray(np.sqrt(np.einsum("ijk,ijk->jk", points[0], points[0])))

    def interval(self, *ranges: Interval) -> Interval:
        return self.value(least_magnitude(*ranges[0])), self.value(largest_magnitude(*ranges[0]))

    def plane(
        self, side: int, own: Interval, ranges: list[Interval], near: list[Interval]
    ) -> Plane:
        at, (low, high) = nearest(0.0, near[0]), ranges[0]
        if side > 0:
            return Plane(0.0, [at / (self.value(at) + 1e-150)])
        # Σ u² is at most s = Σ (low + high) u - low high, and √s at most r / 2 + s / 2r for r > 0.
        slopes, offset = low + high, -np.einsum("ijk,ijk->jk", low, high)
        r = np.sqrt(np.maximum(offset + np.einsum("ijk,ijk->jk", slopes, at), 0.0))
        r = np.maximum(r, 1e-3 * own[1] + 1e-150)
        return Plane(r / 2 + offset / (2 * r), [slopes / (2 * r)])

    def trends(self, *ranges: Interval) -> list[tuple[Any, Any]]:
        return [(ranges[0][1] > 0, ranges[0][0] < 0)]

    def bends(self, *ranges: Interval) -> tuple[Any, Any]:
        return True, False

    def narrowed(self, own: Interval, *ranges: Interval) -> list[Interval]:
        return [(np.maximum(ranges[0][0], -own[1]), np.minimum(ranges[0][1], own[1]))]

    def blame(self, own: Interval, *ranges: Interval) -> list[Any]:
        widths = np.minimum(ranges[0][1] - ranges[0][0], 1e100)
        return [widths / (widths.sum(axis=0) + TINY)]


class LogSumExp(RelaxedStep):
    def value(self, *points: Array) -> Array:
        return np.asarray(np.logaddexp.reduce(points[0], axis=0))

    def interval(self, *ranges: Interval) -> Interval:
        return self.value(ranges[0][0]), self.value(ranges[0][1])

    def plane(
        self, side: int, own: Interval, ranges: list[Interval], near: list[Interval]
    ) -> Plane:
        low, high = ranges[0]
        at = np.minimum(np.maximum(middle(near[0]), low), high)
        if side > 0:
            logs = at - self.value(at)
            return Plane(-(np.exp(logs) * logs).sum(axis=0), [np.exp(logs)])
        # Σ exp(u - top) is at most the sum s of the secants, and log s at most log r - 1 + s / r.
        top = own[1]
        offsets, slopes = secant(low, np.exp(low - top), high, np.exp(high - top))
        r = np.maximum((offsets + slopes * at).sum(axis=0), 1e-3)
        return Plane(top + np.log(r) - 1 + offsets.sum(axis=0) / r, [slopes / r])

    def trends(self, *ranges: Interval) -> list[tuple[Any, Any]]:
        return [(True, False)]

    def bends(self, *ranges: Interval) -> tuple[Any, Any]:
        return True, False

    def narrowed(self, own: Interval, *ranges: Interval) -> list[Interval]:
        return [(ranges[0][0], np.minimum(ranges[0][1], own[1]))]
