"""The profile of a function of one argument: where it is defined, rises, and is convex.

Its range on an interval, and a line below or above it there, follow from that alone. Arrays hold
many intervals [low, high]. A *side* is +1 for an estimate from below, and -1 for one from above.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dcmodel.arrays import Array

Function = Callable[[Any], Any]
TINY = 1e-300
OFF_THE_EDGE = 1e-4
"""A slope may be infinite at the edge of a domain, so tangents stay this share of the width off."""


class Flips(NamedTuple):
    """The sign of a derivative along the axis."""

    first: int
    """Just before the first point."""
    points: tuple[float, ...] = ()
    """Where it changes."""
    every: float = 0.0
    """If it is not 0, the one point recurs at this spacing, both ways."""

    def within(self, low: Any, high: Any) -> tuple[Any, Any]:
        """The number of the first flip beyond ``low``, and how many lie strictly inside."""
        if not self.every:
            number = sum(low >= point for point in self.points)
            return number, sum((low < point) & (point < high) for point in self.points)
        slip = 1e-15 * np.maximum(np.abs(low), np.abs(high))  # π itself is rounded.
        number = np.floor((low - slip - self.points[0]) / self.every) + 1
        count = np.ceil((high + slip - self.points[0]) / self.every) - number
        many = ~(count < 2)
        return np.where(many, 0, number), np.where(many, 2, count)

    def point(self, number: Any) -> Any:
        if self.every:
            return self.points[0] + number * self.every
        return np.take(self.points or (0.0,), number, mode="clip")

    def before(self, number: Any) -> Any:
        """The sign just before a flip."""
        return self.first * (1 - 2 * (number % 2))

    def signs(self, low: Any, high: Any) -> tuple[Any, Any]:
        """Whether it is positive anywhere, and whether it is negative."""
        number, count = self.within(low, high)
        sign, wide = self.before(number), low < high
        return wide & ((sign > 0) | (count > 0)), wide & ((sign < 0) | (count > 0))


RISING = CONVEX = Flips(1)
FALLING = CONCAVE = Flips(-1)
DOWN_THEN_UP, UP_THEN_DOWN = Flips(-1, (0.0,)), Flips(1, (0.0,))
"""They flip at 0."""


@dataclass(frozen=True)
class Profile:
    trend: Flips
    """The sign of the slope."""
    bend: Flips
    """The sign of the curvature."""
    domain: tuple[float, float] = (-math.inf, math.inf)
    poles: Flips | None = None
    """Its points are the poles inside the domain."""
    degree: float | None = None
    """The k with f(s u) = s**k f(u) for all s > 0, if there is one."""

    @property
    def restricted(self) -> bool:
        return self.domain != (-math.inf, math.inf)

    def inside(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The part within the domain, or else its edge. A zero has the sign of the inner side."""
        if self.restricted:
            return np.clip(low, *self.domain) + 0.0, np.clip(high, *self.domain) + 0.0
        return (low, high) if self.poles is None else (low + 0.0, -(0.0 - high))

    def has_pole(self, low: Array, high: Array) -> Any:
        return False if self.poles is None else self.poles.within(low, high)[1] > 0

    def trends(self, low: Array, high: Array) -> tuple[Any, Any]:
        """Whether it may rise, and whether it may fall."""
        return self._across_poles(self.trend, low, high)

    def bends(self, low: Array, high: Array) -> tuple[Any, Any]:
        """Whether it may bend up, and whether it may bend down."""
        return self._across_poles(self.bend, low, high)

    def _across_poles(self, flips: Flips, low: Array, high: Array) -> tuple[Any, Any]:
        low, high = self.inside(low, high)
        pole, (positive, negative) = self.has_pole(low, high), flips.signs(low, high)
        return positive | pole, negative | pole

    def range(self, f: Function, slope: Function, low: Array, high: Array) -> tuple[Array, Array]:
        """The least and the largest value."""
        low, high = self.inside(low, high)
        trend, ends = self.trend, (f(low), f(high))
        if not trend.points:
            least, most = ends[:: trend.first]
        elif not trend.every and self.poles is None:
            turn = f(np.minimum(np.maximum(low, trend.points[0]), high))
            least, most = (
                (turn, np.maximum(*ends)) if trend.first < 0 else (np.minimum(*ends), turn)
            )
        else:
            number, count = trend.within(low, high)
            least, most = np.minimum(*ends), np.maximum(*ends)
            for k in range(2 if trend.every else 1):
                turn = np.where(count > k, f(trend.point((number + k) % 2)), ends[0])
                least, most = np.fmin(least, turn), np.fmax(most, turn)
            return least, most
        if self.poles is not None:
            pole = self.has_pole(low, high) | (least > most)
            return np.where(pole, -np.inf, least), np.where(pole, np.inf, most)
        return least, most

    def line(
        self, f: Function, slope: Function, side: int, low: Array, high: Array, at: Array
    ) -> tuple[Array, Array]:
        """(a, b) with f(u) on this side of a + b u, and near it around ``at``. Or else NaN."""
        low, high = self.inside(low, high)
        if self.bend == Flips(-side) and self.poles is None:
            return secant(low, f(low), high, f(high))
        first, last = self._for_tangents(low, high)
        at = np.minimum(np.maximum(at, first), last)
        if self.bend == Flips(side) and self.poles is None:
            return tangent(f, slope, at)
        # With one inflection c, a tangent of the convex part lies below f except at the concave
        # part's far end, so it is lowered there. For u³ the best touches half as far from c.
        number, count = self.bend.within(low, high)
        convex, c = side * self.bend.before(number) > 0, self.bend.point(number)
        leftward, rightward = np.minimum(at, 1.5 * c - high / 2), np.maximum(at, 1.5 * c - low / 2)
        touching = np.clip(np.where(convex, leftward, rightward), first, last)
        a, b = tangent(f, slope, np.where(count == 1, touching, at))
        least = np.fmin if side > 0 else np.fmax
        lowered = secant(low, least(f(low), a + b * low), high, least(f(high), a + b * high))
        plain = convex & (count == 0)
        unknown = (count > 1) | self.has_pole(low, high) | ((count == 1) & ~np.isfinite(a))
        offset = np.where(unknown, np.nan, np.where(plain, a, lowered[0]))
        return offset, np.where(plain, b, lowered[1])

    def _for_tangents(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The interval, with an end moved inward where it is the domain's, or a pole at 0."""
        if not self.restricted and self.poles is None:
            return low, high
        margin = OFF_THE_EDGE * np.where(np.isfinite(high - low), high - low, 1.0)
        edges = self.domain if self.restricted else (0.0, 0.0)
        return low + margin * (low == edges[0]), high - margin * (high == edges[1])

    def never_negative(self, f: Function) -> bool:
        ends = np.array([[-np.inf], [np.inf]])
        with np.errstate(all="ignore"):
            return bool(self.range(f, np.zeros_like, *ends)[0] >= 0)


def tangent(f: Function, slope: Function, at: Array) -> tuple[Array, Array]:
    rate = slope(at)
    return f(at) - rate * at, rate


def secant(low: Array, first: Array, high: Array, last: Array) -> tuple[Array, Array]:
    rate = (last - first) / (high - low + TINY)
    return first - rate * low, rate


def power_profile(p: float) -> Profile:
    """That of u**p, for p other than 0 and 1."""
    if p % 1:
        trend, bend = (RISING if p > 0 else FALLING), (CONCAVE if 0 < p < 1 else CONVEX)
        return Profile(trend, bend, (0.0, math.inf), degree=p)
    poles = DOWN_THEN_UP if p < 0 else None
    if p % 2:
        return Profile(RISING if p > 0 else FALLING, DOWN_THEN_UP, poles=poles, degree=p)
    return Profile(DOWN_THEN_UP if p > 0 else UP_THEN_DOWN, CONVEX, poles=poles, degree=p)
