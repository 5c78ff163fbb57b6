"""Slopes of a function that gives only values, by differences that keep clear of its kinks."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcmodel import clock
from dcmodel.arrays import ROUNDING, Array, Mask, generic_direction
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.inputs import real_array

STEP = 1e-8
"""The first step, relative to an entry's size. It is far below the radius of a certificate, so few
stencils straddle a kink."""
SMALLEST, LARGEST, OFFSET = 1e-2, 1e2, 1e-4
"""The size is at least the first, unless the start was smaller. Beyond the second, the entry may be
an offset such as a timestamp, and counts only with the third as its share."""
RESOLVED, LONGER = 1e6, 100.0
"""A step that changes the value by fewer rounding errors grows by the factor."""
ASKEW = 1e-4
"""A stencil straddles a kink if its two quotients differ by this share of the largest change."""
RETAKES, AWAY, STEADY = 3, 5.0, 0.01
"""Then it is taken again, so many steps away for each attempt, unless that changes nothing."""
NEARBY, AROUND = 1e-4, 0.1
"""Jumps are sought within this share of the size of x. The variation is that over the second."""
LASTING, HALVINGS = 0.1, 10
"""A jump keeps this share of its change over so many last halvings, and a slope none."""
ROUGH = 1e-11
"""A change over no distance, above this share of the value and the variation, is no rounding."""


class Differences:
    """``fun`` has ``count`` values, or any fixed number. It is called only within the bounds."""

    def __init__(
        self, fun: Callable[[Any], Any], bounds: Sequence[Any], role: str, count: int | None = None
    ) -> None:
        self._fun, self._role, self._shape, self.count = fun, role, np.shape(bounds[0]), count
        self._lower, self._upper = map(np.ravel, bounds)
        self._latest: tuple[bytes, Array, Array] | None = None
        self._rough: tuple[bytes, Array] | None = None
        self._least: Array | None = None
        self.calls = 0

    def values(self, point: Array) -> Array:
        """NaN where Python's own arithmetic refuses a trial point, as NumPy's would give."""
        self.calls += 1
        if self._least is None:
            self._least = np.minimum(np.abs(np.where(point, point, 1.0)), SMALLEST).ravel()
        try:
            answer = self._fun(np.array(point, dtype=float).reshape(self._shape))
        except (OverflowError, ValueError) as error:
            if self.calls == 1 or self.count is None or not _outside_domain(error):
                raise
            return np.full(self.count, np.nan)
        if self.count == 1 and isinstance(answer, tuple) and len(answer) == 2:
            raise InvalidType(f"{self._role} returned a pair. Pass jac=True for (value, slope).")
        values: Array = real_array(answer, f"What {self._role} returned", nan=True).ravel()
        self.count = len(values) if self.count is None else self.count
        if len(values) != self.count:
            wanted = "a scalar" if self.count == 1 else f"{self.count} at every point"
            raise InvalidValue(f"{self._role} returned {len(values)} values. Return {wanted}.")
        return values

    def __call__(self, point: Array) -> tuple[Array, Array]:
        """The values, and the Jacobian there or at a point a few steps away."""
        point, latest = np.ravel(point), self._latest
        if latest is None or latest[0] != point.tobytes():
            values = self.values(point)
            latest = self._latest = point.tobytes(), values, self._jacobian(point, values)
        return latest[1:]

    def _jacobian(self, point: Array, values: Array) -> Array:
        if not np.isfinite(values).all():
            return np.full((len(values), len(point)), np.nan)
        steps = STEP * self._sizes(point)
        jacobian, least = self._stencil(point, values, steps)
        for attempt in range(1, RETAKES + 1):
            if not least:
                break
            away = generic_direction(len(point), attempt)
            moved = self._inside(point, AWAY * attempt * steps * (np.sign(away) + away))
            other, bend = self._stencil(moved, self.values(moved), steps)
            if math.isclose(bend, least, rel_tol=STEADY):  # Curvature, which is no fault.
                break
            jacobian, least = (other, bend) if bend < least else (jacobian, least)
        return jacobian

    def _sizes(self, point: Array) -> Array:
        sizes = np.abs(point)
        return np.maximum(np.clip(sizes, self._least, LARGEST), OFFSET * sizes)

    def _inside(self, point: Array, move: Array) -> Array:
        """The point after the move, which is turned around for an entry that meets a bound."""
        blocked = (point + move < self._lower) | (point + move > self._upper)
        return np.clip(point + np.where(blocked, -move, move), self._lower, self._upper)

    def _stencil(self, point: Array, values: Array, steps: Array) -> tuple[Array, float]:
        """The Jacobian, and the largest second difference that may be a kink's."""
        slopes, bends, changes = np.zeros((3, len(values), len(point)))
        noise = 4 * ROUNDING * np.abs(values)
        for i in np.flatnonzero(self._lower < self._upper).tolist():
            first, second, step = self._quotients(point, values, i, steps[i])
            changes[:, i] = np.maximum(np.abs(first), np.abs(second)) * step
            roundoff = noise + 4 * ROUNDING * abs(point[i]) * changes[:, i] / step
            bends[:, i] = np.abs(first - second) * step - 2 * roundoff
            slopes[:, i] = self._resolved(point, values, i, (first + second) / 2, step)
        suspect = ~(bends <= ASKEW * changes.max(axis=1, keepdims=True, initial=0.0))
        return slopes, float(np.nan_to_num(bends[suspect].max(initial=0.0), nan=np.inf))

    def _resolved(self, point: Array, values: Array, i: int, slope: Array, step: float) -> Array:
        """The slope over longer steps, while rounding blurs it and they meet no kink."""
        while LONGER * step <= 2 * max(abs(point[i]), 1.0):
            roundoff = 4 * ROUNDING * (np.abs(values) + np.abs(slope * point[i]))
            if (np.abs(slope) * step > RESOLVED * roundoff).any():
                break
            first, second, longer = self._quotients(point, values, i, LONGER * step)
            mean = (first + second) / 2
            # Rounding inside the function may have swallowed the shorter step whole.
            emerged = (slope == 0) & (np.abs(first - second) <= np.abs(mean) / 2)
            if longer <= step or not (emerged | (np.abs(mean - slope) <= roundoff / step)).all():
                break
            slope, step = mean, longer
        return slope

    def _quotients(self, point: Array, values: Array, i: int, step: float) -> tuple[Any, ...]:
        """To both sides; or over two steps to one, beside a bound or the edge of the domain."""
        clock.check()
        low, high, here = self._lower[i], self._upper[i], point[i]
        step, found = min(step, high / 4 - low / 4), []
        for multiple in (1, -1, 2, -2):
            moved = point.copy()
            moved[i] = here + multiple * step
            if low <= moved[i] <= high and moved[i] != here:
                quotient = (self.values(moved) - values) / (moved[i] - here)
                found += [quotient] * bool(np.isfinite(quotient).all())
            if len(found) == 2:
                return found[0], found[1], step
        return *[found[0] if found else np.nan * values] * 2, step

    def roughness(self, point: Array) -> Array:
        """By how much each value jumps, or is noisy, near the point. 0 if it seems continuous."""
        latest = self._rough
        if latest is None or latest[0] != point.tobytes():
            latest = self._rough = point.tobytes(), self._jumps_near(point)
        return latest[1]

    def _jumps_near(self, point: Array) -> Array:
        here = self.values(point)
        worst = np.abs(self.values(point) - here)
        if worst.any():
            return worst
        sizes = self._sizes(point)
        for seed, sign in ((0, 1), (0, -1), (1, 1), (1, -1)):
            way = sign * generic_direction(len(point), seed)
            way = np.sign(way) + way
            around = self.values(self._inside(point, AROUND * way * np.maximum(sizes, 1.0)))
            level = np.ones(len(here), dtype=bool)
            # On a tread of a staircase, the riser is further off.
            for share in NEARBY * 10.0 ** np.arange(7):
                there = self.values(end := self._inside(point, share * way * sizes))
                rows = level & (there != here)
                # A function that turns back, as a wave does, shows its variation only in its slope.
                variation = np.fmax(np.abs(around - here), np.abs(there - here) / min(share, 1.0))
                allowed = ROUGH * (np.abs(here) + np.nan_to_num(variation))
                segment = _Segment((point, end), (here, there), rows, ())
                jumps = _jumps(self.values, segment, np.maximum(sizes, np.abs(point)), allowed)
                worst = np.maximum(worst, jumps * (jumps > allowed))
                level &= ~rows
                if not level.any():
                    break
        return worst


class Row:
    """One value of such a function, as an external term."""

    def __init__(self, differences: Differences, row: int, name: str) -> None:
        self._differences, self._row, self.__name__ = differences, row, name

    def __call__(self, point: Array) -> tuple[float, Array]:
        values, jacobian = self._differences(point)
        return values[self._row], jacobian[self._row].copy()

    def value(self, point: Array) -> float:
        return float(self._differences.values(point)[self._row])

    def roughness(self, point: Array) -> float:
        return float(self._differences.roughness(point)[self._row])


def _outside_domain(error: Exception) -> bool:
    """By the messages of the module `math`."""
    words = (
        "math domain error",
        "expected a positive",
        "expected a nonneg",
        "expected a number in",
    )
    return isinstance(error, OverflowError) or str(error).startswith(words)


class _Segment(NamedTuple):
    ends: tuple[Array, Array]
    values: tuple[Array, Array]
    rows: Mask
    """Those that are being followed into it."""
    changes: tuple[Array, ...]
    """Those over the latest segments that led to it."""


def _jumps(
    values: Callable[[Array], Array], whole: _Segment, sizes: Array, allowed: Array
) -> Array:
    """Halve a segment to the last digit, keeping each row's larger change, and see what lasts.

    The rows share each call. One whose halves change alike goes along with the others.
    """
    jumps = np.zeros(len(allowed))
    pending = [whole]
    while pending:
        (a, b), (first, last), rows, changes = pending.pop()
        changes = (*changes[-HALVINGS:], np.abs(last - first))
        rows = rows & np.isfinite(changes[-1])
        moving = a != b
        digits = 4 * ROUNDING * np.maximum(sizes, np.maximum(np.abs(a), np.abs(b)))
        if not (rows.any() and moving.any() and (np.abs(b - a) > digits)[moving].all()):
            lasted = rows & (len(changes) > HALVINGS) & (LASTING * changes[0] <= changes[-1])
            jumps[lasted] = changes[-1][lasted]
            continue
        between = values(middle := a / 2 + b / 2)
        lead = np.abs(between - first) - np.abs(last - between)
        left = rows & (lead > allowed)
        right = rows & (lead < -allowed)
        if right.any():
            right = rows & ~left
        pending.append(_Segment((a, middle), (first, between), rows & ~right, changes))
        pending.append(_Segment((middle, b), (between, last), right, changes))
    return jumps
