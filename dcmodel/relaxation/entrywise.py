"""The steps that act on each entry."""

from typing import Any

import numpy as np

from dcmodel.arrays import Array, Mask, product
from dcmodel.expressions.atom import Smooth
from dcmodel.expressions.profile import TINY, Profile, secant
from dcmodel.relaxation.groups import smallest_plane
from dcmodel.relaxation.relaxed_steps import (
    Interval,
    Plane,
    RelaxedStep,
    largest_magnitude,
    least_magnitude,
    middle,
    nearest,
)

BISECTIONS = 44
"""Over all floating-point numbers, they leave six digits."""


class Curve(RelaxedStep):
    """A smooth atom with a profile. Its ``settings`` are its further, constant arguments."""

    def __init__(self, atom: Smooth, profile: Profile, *settings: Array) -> None:
        self.atom = atom
        self.profile = profile
        self.settings = settings
        self.degree = profile.degree
        self.optional: Mask | None = None
        """The entries that may be undefined at a feasible point, since a `where` can skip them."""

    def value(self, *points: Array) -> Array:
        return np.asarray(self.atom.evaluate(points[0], *self.settings))

    def slope(self, u: Array) -> Array:
        return np.asarray(self.atom.slopes[0](self.value(u), u, *self.settings))

    def interval(self, *ranges: Interval) -> Interval:
        return self.profile.range(self.value, self.slope, *ranges[0])

    def plane(
        self, side: int, own: Interval, ranges: list[Interval], near: list[Interval]
    ) -> Plane:
        (low, high), profile = ranges[0], self.profile
        one_turn = profile.trend.points and not profile.trend.every
        at = nearest(profile.trend.points[0], near[0]) if one_turn else middle(near[0])
        offset, slope = profile.line(self.value, self.slope, side, low, high, at)
        if profile.bend.first * side <= 0 or profile.bend.points:
            flat = own[side < 0]
            useful = side * (offset + slope * np.clip(at, low, high) - flat) >= 0
            offset, slope = np.where(useful, offset, flat), np.where(useful, slope, 0.0)
        if self.optional is not None:
            outside = (low < profile.domain[0]) | (high > profile.domain[1])
            offset = np.where(outside & self.optional, np.nan, offset)
        return Plane(offset, [slope])

    def trends(self, *ranges: Interval) -> list[tuple[Any, Any]]:
        return [self.profile.trends(*ranges[0])]

    def bends(self, *ranges: Interval) -> tuple[Any, Any]:
        return self.profile.bends(*ranges[0])

    def narrowed(self, own: Interval, *ranges: Interval) -> list[Interval]:
        return [shaved(self, own, ranges[0])]

    def blame(self, own: Interval, *ranges: Interval) -> list[Any]:
        return [1.0]


def shaved(step: RelaxedStep, own: Interval, argument: Interval) -> Interval:
    """The argument without the ends on which the step's interval misses ``own``, by bisection."""

    def misses(low: Array, high: Array) -> Mask:
        least, most = step.interval((low, high))
        return np.asarray((least > own[1]) | (most < own[0]))

    def end(outer: Array, inner: Array, order: int) -> Array:
        if not (cut := misses(outer, outer)).any():
            return outer
        safe, unsafe = _ordinal(outer), _ordinal(inner)
        for _ in range(BISECTIONS):
            trial = safe // 2 + unsafe // 2
            missed = misses(*(outer, _ordinal(trial).view(float))[::order])
            safe, unsafe = np.where(missed, trial, safe), np.where(missed, unsafe, trial)
        return np.where(cut, _ordinal(safe).view(float), outer)

    return end(*argument, 1), end(*argument[::-1], -1)


def _ordinal(numbers: Array) -> Array:
    """Floats as integers in the same order. It is its own inverse."""
    bits = np.ascontiguousarray(numbers).view(np.int64)
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)


class Hinge(RelaxedStep):
    """max(u, level) for the ``sign`` 1, min(u, level) for -1, and abs(u) for 0."""

    def __init__(self, sign: int, level: Array) -> None:
        self.sign = sign
        self.level: Any = level.flat[0] if (level == level.flat[0]).all() else level
        self.bend = -1 if sign < 0 else 1

    def value(self, *points: Array) -> Array:
        if not self.sign:
            return np.abs(points[0])
        return np.asarray((np.maximum if self.sign > 0 else np.minimum)(points[0], self.level))

    def slope(self, u: Array) -> Array:
        if not self.sign:
            return np.sign(u)
        return (u > self.level if self.sign > 0 else u < self.level).astype(float)

    def interval(self, *ranges: Interval) -> Interval:
        if not self.sign:
            return least_magnitude(*ranges[0]), largest_magnitude(*ranges[0])
        return self.value(ranges[0][0]), self.value(ranges[0][1])

    def plane(
        self, side: int, own: Interval, ranges: list[Interval], near: list[Interval]
    ) -> Plane:
        low, high = ranges[0]
        if side != self.bend:
            first, last = own if self.sign else (np.abs(low), np.abs(high))
            offset, slope = secant(low, first, high, last)
            return Plane(offset, [slope])
        slope = self.slope(nearest(self.level, near[0]))
        return Plane(np.where(slope, 0.0, self.level) if np.any(self.level) else 0.0, [slope])

    def trends(self, *ranges: Interval) -> list[tuple[Any, Any]]:
        above, below = ranges[0][1] > self.level, ranges[0][0] < self.level
        return [(below if self.sign < 0 else above, below & (self.sign == 0))]

    def bends(self, *ranges: Interval) -> tuple[Any, Any]:
        inside = (ranges[0][0] < self.level) & (self.level < ranges[0][1])
        return inside & (self.bend > 0), inside & (self.bend < 0)

    def narrowed(self, own: Interval, *ranges: Interval) -> list[Interval]:
        (low, high), (least, most) = ranges[0], own
        if not self.sign:
            low, high = np.maximum(low, -most), np.minimum(high, most)
            above, below = np.maximum(low, least), np.minimum(high, -least)
            return [(np.where(low > -least, above, low), np.where(high < least, below, high))]
        least = np.where((self.sign < 0) | (least > self.level), least, -np.inf)
        most = np.where((self.sign > 0) | (most < self.level), most, np.inf)
        return [(np.maximum(low, least), np.minimum(high, most))]

    def blame(self, own: Interval, *ranges: Interval) -> list[Any]:
        return [1.0]


class Times(RelaxedStep):
    def value(self, *points: Array) -> Array:
        return np.asarray(points[0] * points[1])

    def interval(self, *ranges: Interval) -> Interval:
        return interval_product(*ranges)

    def plane(
        self, side: int, own: Interval, ranges: list[Interval], near: list[Interval]
    ) -> Plane:
        """McCormick: (u - a)(v - b) has one sign for a corner (a, b). The nearer is taken."""
        (a1, a2), (b1, b2) = ranges[0], ranges[1][::side]
        u, v = map(middle, near)
        first, second = (side * (u - a) * (v - b) for a, b in ((a1, b1), (a2, b2)))
        chosen = (first < second) | ~np.isfinite(a2 * b2)
        a, b = np.where(chosen, a1, a2), np.where(chosen, b1, b2)
        return Plane(-a * b, [b, a])

    def trends(self, *ranges: Interval) -> list[tuple[Any, Any]]:
        return [(high > 0, low < 0) for low, high in ranges[::-1]]

    def bends(self, *ranges: Interval) -> tuple[Any, Any]:
        both = (ranges[0][0] < ranges[0][1]) & (ranges[1][0] < ranges[1][1])
        return both, both

    def narrowed(self, own: Interval, *ranges: Interval) -> list[Interval]:
        found = []
        for (low, high), (first, last) in (ranges, ranges[::-1]):
            least, most = interval_product(own, (1 / -(0.0 - last), 1 / (first + 0.0)))
            zero = (own[0] <= 0) & (own[1] >= 0)
            usable = np.where(zero, (first > 0) | (last < 0), (first >= 0) ^ (last <= 0))
            least, most = np.where(usable, least, -np.inf), np.where(usable, most, np.inf)
            found.append((np.maximum(low, least), np.minimum(high, most)))
        return found

    def blame(self, own: Interval, *ranges: Interval) -> list[Any]:
        first, second = (
            np.minimum(product(high - low, largest_magnitude(*other)), 1e100)
            for (low, high), other in (ranges, ranges[::-1])
        )
        share = first / (first + second + TINY)
        return [share, 1 - share]


def interval_product(first: Interval, second: Interval) -> Interval:
    p, q, r, s = (product(u, v) for u in first for v in second)
    least, most = (f(f(p, q), f(r, s)) for f in (np.minimum, np.maximum))
    return least, most


class Angle(RelaxedStep):
    """arctan2(u, v). Its second derivatives are at most 1 / (u² + v²)."""

    def value(self, *points: Array) -> Array:
        return np.asarray(np.arctan2(*points))

    def _jumps(self, u: Interval, v: Interval) -> Mask:
        return np.asarray((u[0] <= 0) & (u[1] >= 0) & (v[0] <= 0))

    def interval(self, *ranges: Interval) -> Interval:
        corners = np.array([np.arctan2(u, v) for u in ranges[0] for v in ranges[1]])
        jumps = self._jumps(*ranges)
        least = np.where(jumps, np.where(ranges[0][0] < 0, -np.pi, 0.0), corners.min(axis=0))
        return least, np.where(jumps, np.pi, corners.max(axis=0))

    def plane(
        self, side: int, own: Interval, ranges: list[Interval], near: list[Interval]
    ) -> Plane:
        u, v = ((low + high) / 2 for low, high in ranges)
        error = sum((high - low) ** 2 / 8 for low, high in ranges)
        error = error / sum(least_magnitude(*one) ** 2 for one in ranges)
        offset = np.where(self._jumps(*ranges), np.nan, np.arctan2(u, v) - side * error)
        return Plane(offset, [v / (u**2 + v**2), -u / (u**2 + v**2)])


class Comparison(RelaxedStep):
    """1 where its argument is positive, or with ``closed`` also 0. Within ``doubt`` of 0, rounding
    might decide."""

    def __init__(self, closed: bool, doubt: Array) -> None:
        self.closed = closed
        self.doubt = doubt

    def value(self, *points: Array) -> Array:
        return (points[0] >= 0 if self.closed else points[0] > 0).astype(float)

    def interval(self, *ranges: Interval) -> Interval:
        return self.value(ranges[0][0] - self.doubt), self.value(ranges[0][1] + self.doubt)

    def trends(self, *ranges: Interval) -> list[tuple[Any, Any]]:
        return [(self.bends(*ranges)[0], False)]

    def bends(self, *ranges: Interval) -> tuple[Any, Any]:
        low, high = self.interval(*ranges)
        return low < high, low < high

    def blame(self, own: Interval, *ranges: Interval) -> list[Any]:
        return [1.0]


class Switch(RelaxedStep):
    """where(truth, a, b). It need not be continuous: an undecided one lies between its sides."""

    def value(self, *points: Array) -> Array:
        return np.where(points[0] > 0.5, *points[1:])

    def _possible(self, truth: Interval) -> tuple[Mask, Mask]:
        return truth[1] > 0.5, truth[0] < 0.5

    def interval(self, *ranges: Interval) -> Interval:
        (first, second), a, b = self._possible(ranges[0]), ranges[1], ranges[2]
        return (
            np.minimum(np.where(first, a[0], np.inf), np.where(second, b[0], np.inf)),
            np.maximum(np.where(first, a[1], -np.inf), np.where(second, b[1], -np.inf)),
        )

    def plane(
        self, side: int, own: Interval, ranges: list[Interval], near: list[Interval]
    ) -> Plane:
        first, second = self._possible(ranges[0])
        low, high = (side * np.array([one[end] for one in ranges[1:]]) for end in (0, 1)[::side])
        offset, (p, q) = smallest_plane(low, high, side * np.array([*map(middle, near[1:])]), 1)
        both = first & second
        slopes = [np.zeros_like(offset), np.where(both, p, first), np.where(both, q, second)]
        return Plane(np.where(both, side * offset, 0.0), slopes)

    def trends(self, *ranges: Interval) -> list[tuple[Any, Any]]:
        first, second = self._possible(ranges[0])
        return [(first & second, first & second), (first, False), (second, False)]

    def bends(self, *ranges: Interval) -> tuple[Any, Any]:
        return self.trends(*ranges)[0]

    def blame(self, own: Interval, *ranges: Interval) -> list[Any]:
        first, second = self._possible(ranges[0])
        half = (first & second) / 2
        return [half, first - 1.5 * half, second - 1.5 * half]


class Restated(RelaxedStep):
    """Its first argument, which is known to be a convex function of the others."""

    def value(self, *points: Array) -> Array:
        return points[0]

    def interval(self, *ranges: Interval) -> Interval:
        return ranges[0]

    def plane(
        self, side: int, own: Interval, ranges: list[Interval], near: list[Interval]
    ) -> Plane:
        zero = np.zeros_like(own[0])
        return Plane(zero, [zero + 1] + [zero] * (len(ranges) - 1))

    def trends(self, *ranges: Interval) -> list[tuple[Any, Any]]:
        return [(True, False)] + [(False, False)] * (len(ranges) - 1)

    def bends(self, *ranges: Interval) -> tuple[Any, Any]:
        return False, False

    def narrowed(self, own: Interval, *ranges: Interval) -> list[Interval]:
        return [own, *ranges[1:]]
