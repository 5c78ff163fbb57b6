"""Bounds that follow from the constraints, from a level that f must not exceed, and from trends."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dcmodel import clock
from dcmodel.arrays import ROUNDING, Array, Indices, Mask
from dcmodel.relaxation.relaxed import Relaxation
from dcmodel.relaxation.relaxed_steps import Interval, Linear

PASSES = 6
SLACK = 64 * ROUNDING
"""A derived bound is widened by this share of the terms that went into it."""
LADDER = 4.0 ** np.arange(-20, 21)
"""The distances from a point at which a trend is looked for."""


def rounded_inward(lower: Array, upper: Array, whole: Mask) -> Interval:
    lower, upper = lower.copy(), upper.copy()
    lower[whole], upper[whole] = np.ceil(lower[whole]), np.floor(upper[whole])
    return lower, upper


def propagated(relaxation: Relaxation, level: float) -> list[Interval] | None:
    """The range of every step at the feasible points with f <= level, or None if there are none.

    Ranges pass forward, and then back from the objective and the constraints.
    """
    ranges = list(relaxation.root)
    for _ in range(PASSES):
        before = ranges[0][1] - ranges[0][0], np.isinf(ranges[0]).sum()
        for number in range(len(ranges) - 1, 0, -1):
            clock.check()
            step, (low, high) = relaxation.steps[number], ranges[number]
            if number >= relaxation.objective:
                ceiling = level if number == relaxation.objective else 0.0
                ceiling = ceiling + SLACK * step.terms(ranges)
                if (low > ceiling).any():
                    return None
                ranges[number] = low, np.minimum(high, ceiling)
            if isinstance(step, Linear):
                found = _of_sources(step, ranges[number], ranges)
            else:
                tables = step.narrowed(ranges[number], *step.arguments(ranges))
                found = [_widened(step.flat(low), step.flat(high)) for low, high in tables]
            for source, narrower in zip(step.sources, found, strict=True):
                ranges[source] = _common(ranges[source], narrower)
        ranges[0] = rounded_inward(*ranges[0], relaxation.whole)
        if (ranges[0][0] > ranges[0][1]).any():
            return None
        for number in range(1, len(ranges)):
            ranges[number] = _common(relaxation.range_of(number, ranges), ranges[number])
        shrunk = (ranges[0][1] - ranges[0][0] < 0.8 * before[0]).any()
        if not shrunk and np.isinf(ranges[0]).sum() == before[1]:
            break
    return ranges


def _widened(low: Array, high: Array) -> Interval:
    return low * (1 - SLACK * np.sign(low)), high * (1 + SLACK * np.sign(high))


def _common(wide: Interval, narrow: Interval) -> Interval:
    """Where they miss each other, the nearest end of the first. No verdict rests on that."""
    low = np.minimum(np.fmax(wide[0], narrow[0]), wide[1])
    return low, np.maximum(np.fmin(wide[1], narrow[1]), low)


def _of_sources(step: Linear, own: Interval, ranges: list[Interval]) -> list[Interval]:
    """A term is at most its row's upper end less the least that the other terms can be."""
    parts = []
    for source, matrix in step.matrices.items():
        rows = np.arange(step.size).repeat(np.diff(matrix.indptr))
        ends = [matrix.data * end[matrix.indices, 0] for end in ranges[source]]
        parts.append((rows, matrix, np.minimum(*ends), np.maximum(*ends)))
    found = [[np.full_like(ranges[s][0], sign * np.inf) for sign in (-1, 1)] for s in step.sources]
    for sign, limit in ((1, own[1]), (-1, own[0])):
        room = sign * (limit - step.shift)[:, 0]
        least = [part[2] if sign > 0 else -part[3] for part in parts]
        finite = [np.where(np.isfinite(terms), terms, 0.0) for terms in least]
        open_terms, size = np.zeros(step.size), np.abs(room) + np.abs(step.shift[:, 0])
        for (rows, *_), terms, some in zip(parts, least, finite, strict=True):
            room = room - np.bincount(rows, some, step.size)
            size += np.bincount(rows, np.abs(some), step.size)
            open_terms += np.bincount(rows, np.isinf(terms), step.size)
        for (rows, matrix, *_), terms, some, (low, high) in zip(
            parts, least, finite, found, strict=True
        ):
            factors = sign * matrix.data
            bounds = ((room + SLACK * size)[rows] + some) / factors
            usable = (open_terms[rows] == np.isinf(terms)) & np.isfinite(bounds)
            up, down = usable & (factors > 0), usable & (factors < 0)
            np.minimum.at(high[:, 0], matrix.indices[up], bounds[up])
            np.maximum.at(low[:, 0], matrix.indices[down], bounds[down])
    return [(low, high) for low, high in found]


def without_dominated(relaxation: Relaxation, point: Array, loose: Mask) -> Interval:
    """Bounds on the ``loose`` unknowns, beyond which neither f nor a constraint ever falls.

    A point out there is no better than the one on the bound. Unknowns that constraints x <= y keep
    in order share their bounds, since clipping them alike preserves that.
    """
    unordered, groups = _without_orderings(relaxation)
    lower, upper = relaxation.lower.copy(), relaxation.upper.copy()
    for group in np.unique(groups[loose]):
        members = np.flatnonzero(groups == group)
        for sign, end in ((1, upper), (-1, lower)):
            edges = (
                _edge(unordered.within(lower, upper), j, sign, point[j]) for j in members.tolist()
            )
            edge = max(sign * edge for edge in edges)
            edge = np.ceil(edge) if relaxation.whole[members].any() else edge
            end[members] = sign * np.minimum(sign * end[members], edge)
    return lower, upper


def _without_orderings(relaxation: Relaxation) -> tuple[Relaxation, Indices]:
    """The problem without its rows x <= y, and a label for each set of unknowns that they link."""
    rows, n = relaxation.steps[-1], relaxation.size
    A = rows.matrices.get(0, sp.csr_array((rows.size, n)))
    ordering = (np.diff(A.indptr) == 2) & (A.sum(axis=1) == 0) & (rows.shift[:, 0] == 0)
    links, rest = abs(A[ordering]), Linear({0: A[~ordering]}, rows.shift[~ordering, 0])
    groups = connected_components(links.T @ links, directed=False)[1]
    return replace(relaxation, steps=[*relaxation.steps[:-1], rest]), groups


def _edge(relaxation: Relaxation, j: int, sign: int, centre: float) -> float:
    """Beyond it on one side, moving unknown j further never helps."""
    low, high = relaxation.lower[j], relaxation.upper[j]

    def helps(edges: Array) -> Mask:
        clock.check()
        box = [np.tile(side[:, None], len(edges)) for side in (relaxation.lower, relaxation.upper)]
        box[sign < 0][j] = edges
        return np.asarray(relaxation.sides(relaxation.ranges(*box))[0][int(sign > 0), j])

    edges = np.unique(centre + np.append(-LADDER, LADDER))[::sign]
    edges = edges[(low < edges) & (edges < high)]
    if not len(edges) or helps(edges[-1:])[0]:
        return float(high if sign > 0 else low)
    first = helps(edges).argmin()
    edges = np.linspace(edges[max(first - 1, 0)], edges[first], 16)
    return float(edges[np.append(helps(edges[:-1]), False).argmin()])
