"""Which branches of a kink are active at a point: the ``masks`` of the atoms' `Branching`.

A *jet* holds each entry's value, and then how it moves, along one added last axis. That of a
condition holds its truth (1, 0, or one half where it flips) and its distance from flipping. Each
function returns `Kink.branches`, `Kink.tied`, and each entry's distance from its kink.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcmodel.arrays import ROUNDING, Array
from dcmodel.expressions.expression import Expression, op_of

Masks = tuple[Array, Array, Array]

CONTESTED = 8
"""Of the k largest, only this many of the last are tested. The others count as staying ahead."""
MOST_COMPARISONS = 2_000_000
"""Among a great many ties, only the first few leaders are compared with the rest."""


class Ruler(NamedTuple):
    apart: Callable[[Array, Array], Array]
    """How far x must move to make two jets equal."""
    radius: float

    def tied(self, first: Array, second: Array) -> Array:
        return np.asarray(self.apart(first, second) <= self.radius)


def signs(ruler: Ruler, term: Expression, u: Array) -> Masks:
    distances, value = ruler.apart(u, np.zeros(u.shape[-1])), u[..., 0]
    zero = np.asarray(distances <= ruler.radius)
    return np.array([zero | (value > 0), zero | (value < 0)]), zero, distances


def two_sides(ruler: Ruler, term: Expression, jet: Array) -> Masks:
    truth, distances = (np.broadcast_to(jet[..., i], term.shape) for i in (0, 1))
    return np.array([truth > 0, truth < 1]), np.asarray(truth == 0.5), distances


def zero_groups(ruler: Ruler, term: Expression, u: Array) -> Masks:
    (_, zero, distances), axes = signs(ruler, term, u), getattr(op_of(term), "axes", ())
    zero = np.asarray(zero.all(axis=axes))
    return np.ones((1, *zero.shape), dtype=bool), zero, np.hypot.reduce(distances, axes, initial=0)


def best_arguments(sign: float, ruler: Ruler, term: Expression, *jets: Array) -> Masks:
    return _largest(ruler, sign * np.array(np.broadcast_arrays(*jets)), 1)


def best_entries(sign: float, ruler: Ruler, term: Expression, u: Array) -> Masks:
    op = op_of(term)
    moved = np.moveaxis(sign * u, op.axes, range(len(op.axes)))
    rivals = moved.reshape(-1, *moved.shape[len(op.axes) :])
    active, ties, distances = _largest(ruler, rivals, *op.settings)
    return active.reshape(moved.shape[:-1]), ties, distances


def ranked_entries(ruler: Ruler, term: Expression, u: Array) -> Masks:
    """The entries that make up a quantile, and those tied with them."""
    op, position = op_of(term), op_of(term).settings[1]
    moved = np.moveaxis(u, op.axes, range(len(op.axes)))
    rivals = moved.reshape(-1, *moved.shape[len(op.axes) :])
    ranking = np.argsort(rivals[..., 0], axis=0, kind="stable")
    own = ranking[math.floor(position) : math.ceil(position) + 1]
    leaders = np.take_along_axis(rivals, own[..., None], axis=0)
    distances = np.min([ruler.apart(rivals, leader) for leader in leaders], axis=0)
    active = distances <= ruler.radius
    np.put_along_axis(distances, own, np.inf, axis=0)
    nearest = distances.min(axis=0)
    return active.reshape(moved.shape[:-1]), np.asarray(nearest <= ruler.radius), nearest


def best_magnitudes(ruler: Ruler, term: Expression, u: Array) -> Masks:
    active, ties, distances = best_entries(1.0, ruler, term, np.copysign(1.0, u[..., :1]) * u)
    _, zero, to_zero = zero_groups(ruler, term, u)
    return active, ties | zero, np.minimum(distances, to_zero)


def _matrices(u: Array) -> Array:
    """The jets of some matrices, with the jet's axis first."""
    return np.moveaxis(np.nan_to_num(u, posinf=0.0, neginf=0.0), -1, 0)


def eigenvalues(sign: float, ruler: Ruler, term: Expression, u: Array) -> Masks:
    """The branches are the eigenvalues, from the end at which they are added."""
    count, jets = (*op_of(term).settings, 1)[1], sign * _matrices(u)
    return _leading(ruler, jets / 2 + jets.swapaxes(-1, -2) / 2, count)


def singular_values(count: Callable[..., int], ruler: Ruler, term: Expression, u: Array) -> Masks:
    """The branches are the singular values, from the largest. One that is 0 is tied."""
    jets, size = _matrices(u), min(u.shape[-3:-1])
    jets = np.pad(jets, [(0, 0)] * (jets.ndim - 2) + [(0, jets.shape[-1]), (jets.shape[-2], 0)])
    added = count(size, *op_of(term).settings[1:])
    active, tied, distances = _leading(ruler, jets + jets.swapaxes(-1, -2), added)
    return active[:size], tied, distances


def _leading(ruler: Ruler, jets: Array, count: int) -> Masks:
    """Of the largest eigenvalues. Each is held against the nearest one on the other side."""
    values, axes = np.linalg.eigh(-jets[0])
    chosen = np.arange(order := values.shape[-1]) < count
    own, other = np.arange(order), np.where(chosen, min(count, order - 1), count - 1)
    moves = axes.swapaxes(-1, -2) @ jets[2:] @ axes
    noise = np.linalg.norm(jets[1], axis=(-2, -1)) + order * ROUNDING * np.abs(values).max(axis=-1)
    gaps = np.stack([values - values[..., other], noise[..., None] + 0 * values])
    rates = moves[..., own, own] - moves[..., other, other], 2 * moves[..., own, other]
    differences = np.moveaxis(np.concatenate([gaps, *rates]), (0, -1), (-1, 0))
    distances = ruler.apart(differences, np.zeros(differences.shape[-1]))
    distances = distances if count < order else np.full(distances.shape, np.inf)
    nearest, active = distances.min(axis=0), distances <= ruler.radius
    active[:count] = True
    return active, np.asarray(nearest <= ruler.radius), nearest


def _largest(ruler: Ruler, rivals: Array, count: int = 1) -> Masks:
    """The ``count`` largest rivals along the first axis with their ties, and where any tie.

    A rival is out if ``count`` others stay ahead of it. Testing one leader alone would leave it to
    rounding which of several that is, and let in the near twins of the others.
    """
    ranking = np.argsort(rivals[..., 0], axis=0, kind="stable")[::-1]
    ranked = np.take_along_axis(rivals, ranking[..., None], axis=0)
    place, last, spent = max(count - CONTESTED, 0), len(ranked), 0
    ahead = np.full(ranking.shape, place)
    while place + 1 < last and (place < count or spent < MOST_COMPARISONS):
        ahead[place + 1 : last] += ~ruler.tied(ranked[place + 1 : last], ranked[place])
        spent, place = spent + ranked[place:last].size, place + 1
        last = np.flatnonzero((ahead < count).reshape(len(ahead), -1).any(axis=1))[-1] + 1
        if (ranked[place - 1, ..., 0] == ranked[last - 1, ..., 0]).all():
            break  # The rest are level.
    active = np.empty(ranking.shape, dtype=bool)
    np.put_along_axis(active, ranking, (ahead < count) & ~np.isnan(ranked[..., 0]), axis=0)
    distances = np.full(ranking.shape[1:], np.inf)
    if count < len(ranked):
        for group, rival in ((ranked[count:], ranked[count - 1]), (ranked[:count], ranked[count])):
            distances = np.minimum(distances, ruler.apart(group, rival).min(axis=0))
    return active, np.asarray(active.sum(axis=0) > count), distances
