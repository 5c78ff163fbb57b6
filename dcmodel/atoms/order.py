"""Order statistics. Each is a difference of sums of largest entries, so its kinks are exact."""

import math
from functools import partial
from typing import Any

import numpy as np

from dcmodel.atoms import arithmetic, kinks, ties
from dcmodel.atoms.reductions import MEAN, SUM, reduced, running
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.atom import Branching, Reduction
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression, Node, args_of, op_of
from dcmodel.inputs import axes_of, one_axis, real_array

FEW_RANKS = 8
"""So many entries of a sorted array are found one by one, each at the cost of a pass."""
SHORT = 300
"""A longer vector is sorted whole by a network of n log² n pairs, in place of n sums of n."""


def ranks_at(position: float) -> list[tuple[int, float]]:
    """The ranks on both sides of a position among sorted entries, and their weights."""
    low, share = math.floor(position), position % 1
    return [(low, 1 - share), (low + 1, share)] if share else [(low, 1.0)]


def _at_position(groups: Any, q: float, position: float) -> Any:
    ranks = [rank for rank, _ in ranks_at(position)]
    low, high = np.moveaxis(np.partition(groups, ranks)[..., [ranks[0], ranks[-1]]], -1, 0)
    value = low + (high - low) * (position % 1) if position % 1 else low
    return np.where(np.isnan(groups).any(axis=-1), np.nan, value)


def _sympy_quantile(s: Any, entries: list[Any], q: float, position: float) -> Any:
    def top(count: int) -> Any:
        return s.write(kinks.SUM_LARGEST, entries, count) if count else 0

    parts = (
        s.Mul(s.number(weight), s.Add(top(len(entries) - k), s.minus(top(len(entries) - k - 1))))
        for k, weight in ranks_at(position)
    )
    return s.Add(*parts)


QUANTILE = Reduction(
    "quantile",
    _at_position,
    sympy=_sympy_quantile,
    lower=lambda tape, us, *at: tape.ranked(
        us, ranks_at(at[1]), partial(_at_position, q=at[0], position=at[1])
    ),
    branching=Branching(ties.ranked_entries, "entries"),
    call="quantile({x}, {0:.12g}{axis})",
    empty=None,
    keeps_one=True,
)


@QUANTILE.builds
def quantile(
    x: Any, q: Any, axis: Any = None, *, keepdims: bool = False, method: str = "linear"
) -> Expression:
    """The value below which the share ``q`` of the entries lies, with NumPy's ``method``.

    >>> import dcmodel as dc
    >>> dc.quantile(dc.Variable(5, value=[9, 1, 3, 7, 5]), 0.625).value
    6.0
    """
    if isinstance(q, Expression):
        raise InvalidType("The q of a quantile decides which kinks it has. Give numbers.")
    x, shares = as_expression(x), real_array(q, "The q of a quantile")
    if ((shares < 0) | (shares > 1)).any():
        raise InvalidValue("The q of a quantile must lie from 0 to 1, or to 100 in a percentile.")
    if shares.ndim:
        return shapes.stack(
            [quantile(x, s, axis, keepdims=keepdims, method=method) for s in shares]
        )
    count = math.prod(x.shape[a] for a in axes_of(axis, x.ndim))
    try:
        position = np.quantile(np.arange(max(count, 1.0)), shares, method=method)  # type: ignore[call-overload]
    except ValueError as error:
        raise InvalidValue(f"A quantile cannot take this method: {error}.") from error
    return _ranked(x, float(position), count, axis, keepdims)


def _ranked(x: Expression, position: float, count: int, axis: Any, keepdims: bool) -> Expression:
    # A weight of 1e-16 would add a kink that rounding alone had made.
    position = (
        round(position) if math.isclose(position, round(position), rel_tol=1e-15) else position
    )
    if count and position in (0, count - 1):
        return (kinks.max if position else kinks.min)(x, axis=axis, keepdims=keepdims)
    return reduced(QUANTILE, x, axis, keepdims, position / max(count - 1, 1), float(position))


def median(x: Any, axis: Any = None, *, keepdims: bool = False) -> Expression:
    """The middle entry, or the mean of the two in the middle.

    >>> import dcmodel as dc
    >>> dc.median(dc.Variable(4, value=[9, 1, 3, 7])).value
    5.0
    """
    return quantile(x, 0.5, axis, keepdims=keepdims)


def cummax(x: Any, axis: Any = None) -> Expression:
    """The running maximum along ``axis``, or of the flattened entries.

    >>> import dcmodel as dc
    >>> dc.cummax(dc.Variable(3, value=[2, 1, 3])).value
    array([2., 2., 3.])
    """
    return running(kinks.maximum)(as_expression(x), axis)


def cummin(x: Any, axis: Any = None) -> Expression:
    """The running minimum along ``axis``, or of the flattened entries.

    >>> import dcmodel as dc
    >>> dc.cummin(dc.Variable(3, value=[2, 3, 1])).value
    array([2., 2., 1.])
    """
    return running(kinks.minimum)(as_expression(x), axis)


def sort(x: Any, axis: Any = -1) -> Expression:
    """The entries in ascending order along ``axis``, or all of them for None.

    A few entries of the result, or the sum or mean of a slice of it, cost only a few passes.

    >>> import dcmodel as dc
    >>> x = dc.Variable(4, value=[9, 1, 3, 7])
    >>> dc.sort(x).value, dc.sort(x)[1:3].mean().value
    (array([1., 3., 7., 9.]), 5.0)
    """
    x = as_expression(x)
    x, axis = (x.ravel(), 0) if axis is None else (x, one_axis(axis, x.ndim))
    if (count := x.shape[axis]) < 2:
        return x
    whole = _by_sums(x, axis) if count <= SHORT else _by_network(x, axis)
    return Sorted(whole, x, axis, np.arange(count))


def _by_sums(x: Expression, axis: int) -> Expression:
    """Weights on the result then become weights on the sums, whose signs show what is convex."""
    sums = [kinks.sum_largest(x, k, axis) for k in range(x.shape[axis], 0, -1)]
    return -arithmetic.diff(shapes.stack([*sums, np.zeros(sums[0].shape)], axis), axis=axis)


def _by_network(x: Expression, axis: int) -> Expression:
    """Batcher's odd-even merge sort."""
    count = x.shape[axis]
    places = np.arange(count)
    for run in 2 ** np.arange((count - 1).bit_length()):
        for gap in run >> np.arange(int(run).bit_length()):
            shifted = places - gap % run
            paired = (shifted >= 0) & (shifted % (2 * gap) < gap) & (places + gap < count)
            low = np.flatnonzero(paired & (places // (2 * run) == (places + gap) // (2 * run)))
            rest = np.setdiff1d(places, [low, low + gap])
            first, second, idle = (shapes.along(x, axis, at) for at in (low, low + gap, rest))
            parts = [kinks.minimum(first, second), kinks.maximum(first, second), idle]
            order = np.argsort(np.concatenate([low, low + gap, rest]))
            x = shapes.along(shapes.concatenate(parts, axis), axis, order)
    return x


def key_along(key: Any, axis: int, ndim: int) -> Any:
    """What an index takes along one axis, or None unless it leaves the others whole."""
    parts = list(key) if isinstance(key, tuple) else [key]
    for i in [i for i, part in enumerate(parts) if part is Ellipsis]:
        parts[i : i + 1] = [slice(None)] * (ndim - len(parts) + 1)
    own = parts.pop(axis) if axis < len(parts) else None
    return own if all(isinstance(p, slice) and p == slice(None) for p in parts) else None


class Sorted(Node):
    """Some ranks of a sorted array. It remembers that, so that most uses need no whole sort."""

    __slots__ = ("_axis", "_ranks", "_source")

    def __init__(self, node: Expression, source: Expression, axis: int, ranks: Any) -> None:
        super().__init__(op_of(node), args_of(node), node.shape)
        self._source, self._axis, self._ranks = source, axis, ranks

    def __getitem__(self, key: Any) -> Expression:
        plain, axis, count = shapes.index(self, key), self._axis, self._source.shape[self._axis]
        if (own := key_along(key, axis, self.ndim)) is None:
            return plain
        ranks = self._ranks[own]
        if ranks.ndim == 0:
            return _ranked(self._source, int(ranks), count, axis, False)
        if ranks.ndim > 1 or not len(ranks):
            return plain
        if len(ranks) <= FEW_RANKS and count > SHORT:
            plain = shapes.stack(
                [_ranked(self._source, k, count, axis, False) for k in ranks], axis
            )
        return Sorted(plain, self._source, axis, ranks)

    def _shortcut(self, atom: Any, axes: tuple[int, ...]) -> Expression | None:
        source, axis, ranks = self._source, self._axis, np.sort(self._ranks)
        if atom not in (SUM, MEAN) or axis not in axes or (np.diff(ranks) != 1).any():
            return None
        count, low, high = source.shape[axis], int(ranks[0]), int(ranks[-1]) + 1
        top = low > count - high
        part, outer, inner = (
            (kinks.sum_largest, count - low, count - high)
            if top
            else (kinks.sum_smallest, high, low)
        )
        total = part(source, outer, axis)
        total = total - part(source, inner, axis) if inner else total
        total = total / len(ranks) if atom is MEAN else total
        return reduced(atom, total, [a - (a > axis) for a in axes if a != axis], False)
