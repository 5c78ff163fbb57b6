"""Proving that nothing far away is better, where some unknowns have no bounds.

Far away they are s d, with d on a face of the unit cube and s >= R. Boxes are in d, and in the
bounded unknowns. Each step v has an interval of v / s**k for each of a few degrees k, so that the
terms which grow fastest decide, and infinities do not cancel.
"""

from copy import copy
from itertools import product as pairs_of

import numpy as np

from dcmodel import clock
from dcmodel.arrays import Array, Mask, finite, product
from dcmodel.expressions.profile import CONCAVE, CONVEX, tangent
from dcmodel.relaxation.entrywise import Curve, Hinge, Restated, Times, interval_product
from dcmodel.relaxation.groups import LogSumExp
from dcmodel.relaxation.relaxed import Relaxation, known
from dcmodel.relaxation.relaxed_steps import Interval, Linear, RelaxedStep

RADII = 4.0 ** np.arange(0, 32)
"""The candidates for R, in units of the unknowns."""
DEGREES = 5
"""A step keeps the highest so many, and 0."""
BATCH = 200_000
"""The numbers that are worked on at once."""
NEAR_SHARE = 1 / 16
"""Directions are divided this much more finely than the places of unknowns that stay behind."""

Views = dict[float, Interval]


def radius_beyond(
    relaxation: Relaxation, free: Mask, level: float, unit: float, effort: float
) -> float | None:
    """An R such that f > level at each feasible point with a ``free`` unknown beyond ±R.

    The search gives up after an ``effort`` of so many numbers.
    """
    field = _Field(relaxation, free, level, unit)
    # At the last radius, some of the bounds still lie beyond.
    reach = np.abs([relaxation.lower, relaxation.upper])[:, free].max()
    radii = unit * RADII[(unit * RADII < reach / 8) | (RADII == 1)]
    boxes, closed, work = field.faces(), [], 0.0
    while boxes.size:
        work += max(boxes.shape[-1], 64) * (relaxation.entries + 300)
        if work > effort:
            return None
        done, relevant = field.excluded(boxes, radii[-1])
        closed.append(boxes[..., done])
        boxes = field.halved(boxes[..., ~done], relevant[:, ~done])
    boxes = np.concatenate([boxes, *closed], axis=-1)
    first, last = 0, len(radii) - 1
    while first < last and boxes.size:
        middle = min((first + last) // 2, 2 * first + 1)
        if (done := field.excluded(boxes, radii[middle])[0]).all():
            last = middle
        else:
            first, boxes = middle + 1, boxes[..., ~done]
    return float(radii[last if boxes.size else 0])


class _Field:
    """Boxes have the axes (end, d or t, unknown, box). Where d is about 0, an unknown may yet be
    anywhere, so it also has a range of t = x / (|x| + unit). Any other's d is x itself."""

    def __init__(self, relaxation: Relaxation, free: Mask, level: float, unit: float) -> None:
        self._relaxation = relaxation
        self._free = free
        self._level = level
        self._unit = unit
        low = np.where(free, np.where(relaxation.lower >= 0, 0.0, -1.0), relaxation.lower)
        high = np.where(free, np.where(relaxation.upper <= 0, 0.0, 1.0), relaxation.upper)
        signs = (
            np.where(relaxation.lower >= 0, 0.0, -1.0),
            np.where(relaxation.upper <= 0, 0.0, 1.0),
        )
        self._whole = np.array([[low, signs[0]], [high, signs[1]]])[..., None]

    def faces(self) -> Array:
        ends = np.array([-self._relaxation.lower, self._relaxation.upper])
        sides, unknowns = np.nonzero(self._free & (ends > self._unit))
        boxes = self._whole.repeat(len(sides), axis=-1)
        boxes[:, 0, unknowns, np.arange(len(sides))] = 2 * sides - 1
        return boxes

    def halved(self, boxes: Array, relevant: Mask) -> Array:
        low, high = boxes
        d, t = finite((high - low) / (self._whole[1] - self._whole[0]))
        anywhere = self._free[:, None] & (low[0] <= 0) & (high[0] >= 0) | np.isinf(high[0] - low[0])
        near = anywhere & (low[1] > -1) & (high[1] < 1)
        scores = np.array([d * ~near, NEAR_SHARE * t * anywhere]) * (relevant + 1e-3)
        scores = scores.reshape(2 * len(d), -1)
        cut = (np.arange(len(scores))[:, None] == scores.argmax(axis=0)).reshape(low.shape)
        middle = (low + high) / 2
        halves = [low, np.where(cut, middle, high)], [np.where(cut, middle, low), high]
        return np.concatenate(halves, axis=-1)

    def excluded(self, boxes: Array, radius: float) -> tuple[Mask, Mask]:
        """Which hold no point that matters, and which unknowns play a part in each."""
        count = -(-boxes.shape[-1] * self._relaxation.entries // BATCH)
        parts = np.array_split(boxes, min(count, boxes.shape[-1]), axis=-1)
        done, relevant = zip(*(self._excluded(part, radius) for part in parts), strict=True)
        return np.concatenate(done), np.hstack(relevant)

    def _excluded(self, boxes: Array, radius: float) -> tuple[Mask, Mask]:
        clock.check()
        relaxation, free = self._relaxation, self._free
        own = boxes[0, 0], boxes[1, 0]
        low, high = _chosen(free, _at_degree(own, 1, 0, radius), own)
        first, last = self._unit * boxes[:, 1] / (1 - np.abs(boxes[:, 1]))
        low = np.maximum(np.maximum(low, first), relaxation.lower[:, None])
        high = np.minimum(np.minimum(high, last), relaxation.upper[:, None])
        unknowns = {0.0: (low, high), 1.0: _chosen(free, own, (-np.inf, np.inf))}  # type: ignore[arg-type]
        views: list[Views] = [unknowns | {1.0: _view(unknowns, 1.0, radius)}]
        for step in relaxation.steps[1:]:
            found = (_linear if isinstance(step, Linear) else _nonlinear)(step, views, radius)
            found = {k: known(*one) for k, one in found.items()}
            views.append({k: _view(found, k, radius) for k in _highest(found)})
        f, *rows = (root[0.0][0] for root in views[relaxation.objective :])
        slacks = (1e-9 * (np.abs(step.shift) + 1) for step in relaxation.steps[-2:])
        broken = [low > high, f > self._level, *map(np.greater, rows, slacks)]
        needs = relaxation.sides([view[0.0] for view in views])[0]
        return np.asarray(np.vstack(broken).any(axis=0)), np.asarray(needs.any(axis=0))


def _chosen(mask: Mask, first: Interval, second: Interval) -> Interval:
    low, high = (np.where(mask[:, None], a, b) for a, b in zip(first, second, strict=True))
    return low, high


def _highest(degrees: Views | set[float]) -> set[float]:
    return {0.0, *sorted(k for k in degrees if k > 0)[-DEGREES:]}


def _at_degree(interval: Interval, have: float, want: float, radius: float) -> Interval:
    """v / s**want, from v / s**have."""
    if have == want:
        return interval
    low, high = (product(end, np.float64(radius) ** (have - want)) for end in interval)
    if have > want:
        return np.where(low >= 0, low, -np.inf), np.where(high <= 0, high, np.inf)
    return known(np.minimum(low, 0.0), np.maximum(high, 0.0))


def _view(views: Views, degree: float, radius: float) -> Interval:
    lows, highs = zip(*(_at_degree(v, k, degree, radius) for k, v in views.items()), strict=True)
    high = np.min(highs, axis=0)
    return np.minimum(np.max(lows, axis=0), high), high


def _linear(step: Linear, views: list[Views], radius: float) -> Views:
    found = {}
    for k in _highest({k for source in step.sources for k in views[source]}):
        ranges = {s: views[s].get(k) or _view(views[s], k, radius) for s in (0, *step.sources)}
        low, high = step.interval(ranges, shifted=False)
        least, most = _at_degree((step.shift, step.shift), 0, k, radius)
        found[k] = low + least, high + most
    return found


def _nonlinear(step: RelaxedStep, views: list[Views], radius: float) -> Views:
    def arguments(k: float) -> list[Interval]:
        return step.arguments({s: _view(views[s], k, radius) for s in step.sources})  # type: ignore[arg-type]

    found = {0.0: step.interval(*arguments(0.0))}
    first = views[step.sources[0]]
    if type(step) is Restated:
        return first
    if type(step) is Times:
        for (j, u), (k, v) in pairs_of(first.items(), views[step.sources[1]].items()):
            new = interval_product(u, v)
            old = found.get(j + k, new)
            found[j + k] = np.maximum(old[0], new[0]), np.minimum(old[1], new[1])
    for k in first.keys() - {0.0}:
        if type(step) is Hinge:
            below, above = copy(step), copy(step)
            below.level, above.level = _at_degree((step.level, step.level), 0, k, radius)
            found[k] = below.interval(first[k])[0], above.interval(first[k])[1]
        elif step.degree is not None and step.degree > 0:
            found[k * step.degree] = step.interval(*arguments(k))
        elif type(step) is LogSumExp:  # It exceeds the largest entry by at most log(width).
            low, high = (end.max(axis=0) for end in arguments(k)[0])
            found[k] = low, high + np.log(step.width) * np.float64(radius) ** -k
        elif (
            type(step) is Curve
            and step.profile.bend in (CONVEX, CONCAVE)
            and not step.profile.poles
        ):
            found[k] = _by_tangents(step, first[k], k, radius)
    return found


def _by_tangents(step: Curve, argument: Interval, degree: float, radius: float) -> Interval:
    """A convex atom grows at least as its tangents do, and a concave one at most. They touch far
    out, where that of a logarithm is nearly level."""
    side, best = step.profile.bend.first, np.full_like(argument[0], -np.inf)
    for at in (-radius, -30.0, 30.0, radius):
        if step.profile.domain[0] < at < step.profile.domain[1]:
            offset, slope = tangent(step.value, step.slope, np.full((step.size, 1), at))
            ends = interval_product((slope, slope), argument)
            shifts = _at_degree((offset, offset), 0, degree, radius)
            line = side * (ends[side < 0] + shifts[side < 0])
            best = np.fmax(best, np.where(np.isfinite(offset + slope), line, np.nan))
    unknown = np.full_like(best, np.inf)
    return (best, unknown) if side > 0 else (-unknown, -best)
