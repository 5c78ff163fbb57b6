"""Which branches of a kink are active at a point: the ``masks`` of the atoms' `Branching`.

A *jet* holds each entry's value, and then how it moves, along one added last axis. That of a
condition holds its truth: 1, 0, or one half where it flips. ``tied(first, second)`` compares two.
Each function returns `Kink.branches` and `Kink.tied`.
"""

from collections.abc import Callable

import numpy as np

from dcmodel.arrays import Array
from dcmodel.expressions.expression import Expression, op_of

Tied = Callable[[Array, Array], Array]
Masks = tuple[Array, Array]

CONTESTED = 8
"""Of the k largest, only this many of the last are tested. The others count as staying ahead."""
MOST_COMPARISONS = 2_000_000
"""Among a great many ties, only the first few leaders are compared with the rest."""


def signs(tied: Tied, term: Expression, u: Array) -> Masks:
    zero, value = tied(u, np.zeros(u.shape[-1])), u[..., 0]
    return np.array([zero | (value > 0), zero | (value < 0)]), zero


def two_sides(tied: Tied, term: Expression, truth: Array) -> Masks:
    truth = np.broadcast_to(truth[..., 0], term.shape)
    return np.array([truth > 0, truth < 1]), np.asarray(truth == 0.5)


def zero_groups(tied: Tied, term: Expression, u: Array) -> Masks:
    zero = signs(tied, term, u)[1].all(axis=getattr(op_of(term), "axes", ()))
    return np.ones((1, *zero.shape), dtype=bool), np.asarray(zero)


def best_arguments(sign: float, tied: Tied, term: Expression, *jets: Array) -> Masks:
    return _largest(tied, sign * np.array(np.broadcast_arrays(*jets)), 1)


def best_entries(sign: float, tied: Tied, term: Expression, u: Array) -> Masks:
    op = op_of(term)
    moved = np.moveaxis(sign * u, op.axes, range(len(op.axes)))
    rivals = moved.reshape(-1, *moved.shape[len(op.axes) :])
    active, ties = _largest(tied, rivals, *op.settings)
    return active.reshape(moved.shape[:-1]), ties


def best_magnitudes(tied: Tied, term: Expression, u: Array) -> Masks:
    active, ties = best_entries(1.0, tied, term, np.copysign(1.0, u[..., :1]) * u)
    return active, ties | zero_groups(tied, term, u)[1]


def _largest(tied: Tied, rivals: Array, count: int = 1) -> Masks:
    """The ``count`` largest rivals along the first axis with their ties, and where any tie.

    A rival is out if ``count`` others stay ahead of it. Testing one leader alone would leave it to
    rounding which of several that is, and let in the near twins of the others.
    """
    ranking = np.argsort(rivals[..., 0], axis=0, kind="stable")[::-1]
    ranked = np.take_along_axis(rivals, ranking[..., None], axis=0)
    place, last, spent = max(count - CONTESTED, 0), len(ranked), 0
    ahead = np.full(ranking.shape, place)
    while place + 1 < last and (place < count or spent < MOST_COMPARISONS):
        ahead[place + 1 : last] += ~tied(ranked[place + 1 : last], ranked[place])
        spent, place = spent + ranked[place:last].size, place + 1
        last = np.flatnonzero((ahead < count).reshape(len(ahead), -1).any(axis=1))[-1] + 1
        if (ranked[place - 1, ..., 0] == ranked[last - 1, ..., 0]).all():
            break  # The rest are level.
    active = np.empty(ranking.shape, dtype=bool)
    np.put_along_axis(active, ranking, (ahead < count) & ~np.isnan(ranked[..., 0]), axis=0)
    return active, np.asarray(active.sum(axis=0) > count)
