"""Order statistics. Each has NumPy's value, and the kinks of a difference of sums of entries."""

import math
from functools import partial
from typing import Any

import numpy as np

from dcmodel.arrays import Array, Indices, Mask
from dcmodel.atoms import arithmetic, kinks, ties
from dcmodel.atoms.reductions import MEAN, SUM, reduced
from dcmodel.atoms.scans import running
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.atom import Branching, Reduction
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression, Operation, args_of, op_of
from dcmodel.expressions.operations import Exact, Trimmed
from dcmodel.inputs import axes_of, one_axis, real_array
from dcmodel.memory import require_entries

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
    require_entries("quantile", x.size)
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
    require_entries("sort", x.size)
    return _some_ranks(x, axis, np.arange(count), 0, count - 1)


def _some_ranks(x: Expression, axis: int, ranks: Indices, low: int, high: int) -> Expression:
    """These entries of the sorted array, with slopes for those from ``low`` to ``high``."""
    count, tame = x.shape[axis], _trimmed(x, axis, low, high)
    if count <= SHORT:
        formula = shapes.along(_by_sums(tame, axis, low, high), axis, ranks.clip(low, high) - low)
    else:
        formula = shapes.along(_by_network(tame, axis), axis, ranks.clip(low, high))
    function = partial(_take_sorted, ranks=ranks, axis=axis - x.ndim)
    op = Exact("sort", function, _sort_call(x, axis, ranks))
    return Sorted(Operation(op, (formula, x), formula.shape), x, axis, ranks)


def _take_sorted(array: Array, ranks: Indices, axis: int) -> Array:
    return np.take(np.sort(array, axis), ranks, axis)


def _sum_sorted(array: Array, ranks: Indices, axis: int) -> Array:
    return np.asarray(_take_sorted(array, ranks, axis).sum(axis))


def _sort_call(x: Expression, axis: int, ranks: Indices) -> str:
    call = "sort({})" if axis == x.ndim - 1 else f"sort({{}}, axis={axis})"
    if np.array_equal(ranks, np.arange(x.shape[axis])):
        return call
    step = int(ranks[1] - ranks[0]) if len(ranks) > 1 else 1
    if step and (np.diff(ranks) == step).all():
        stop = ranks[-1] + np.sign(step)
        key = f"{ranks[0]}:{stop if stop >= 0 else ''}" + f":{step}" * (step != 1)
    else:
        key = str(ranks.tolist()) if len(ranks) <= FEW_RANKS else f"<array {len(ranks)}>"
    return f"{call}[{':, ' * axis}{key}]"


def _trimmed(x: Expression, axis: int, low: int, high: int) -> Expression:
    if (low, high) == (0, x.shape[axis] - 1):
        return x
    return Operation(Trimmed(axis, low, high), (x,), x.shape)


def _by_sums(x: Expression, axis: int, low: int, high: int) -> Expression:
    """The ranks from ``low`` to ``high``, as differences of the sums from the nearer end.

    Weights on the result then become weights on the sums, whose signs show what is convex.
    """
    count = x.shape[axis]
    zero = np.zeros(x.shape[:axis] + x.shape[axis + 1 :])
    if low >= count - 1 - high:
        counts = range(count - low, count - high - 2, -1)
        sums = [kinks.sum_largest(x, k, axis) if k else zero for k in counts]
        return -arithmetic.diff(shapes.stack(sums, axis), axis=axis)
    sums = [kinks.sum_smallest(x, k, axis) if k else zero for k in range(low, high + 2)]
    return arithmetic.diff(shapes.stack(sums, axis), axis=axis)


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
    if any(np.ndim(part) != 1 and np.asarray(part).dtype == bool for part in parts):
        return None  # Such a mask takes several axes, or adds one.
    for i in [i for i, part in enumerate(parts) if part is Ellipsis]:
        parts[i : i + 1] = [slice(None)] * (ndim - len(parts) + 1)
    own = parts.pop(axis) if axis < len(parts) else None
    return own if all(isinstance(p, slice) and p == slice(None) for p in parts) else None


class Sorted(arithmetic.Selection):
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
            each = [_ranked(self._source, k, count, axis, False) for k in ranks]
            return Sorted(shapes.stack(each, axis), self._source, axis, ranks)
        return _some_ranks(self._source, axis, ranks, int(ranks.min()), int(ranks.max()))

    def _only(self, used: Mask) -> Expression:
        others = tuple(k for k in range(self.ndim) if k != self._axis)
        ranks = self._ranks[np.broadcast_to(used, self.shape).any(axis=others)]
        if len(ranks) in (0, len(self._ranks)) or not isinstance(op_of(self), Exact):
            return self
        low, high = int(ranks.min()), int(ranks.max())
        return _some_ranks(self._source, self._axis, self._ranks, low, high)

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
        if inner:
            tame = _trimmed(source, axis, low, high - 1)
            formula = part(tame, outer, axis) - part(tame, inner, axis)
            function = partial(_sum_sorted, ranks=ranks, axis=axis - source.ndim)
            call = f"sum({_sort_call(source, axis, ranks)}{f', axis={axis}' * (self.ndim > 1)})"
            total: Expression = Operation(
                Exact("ranked_sum", function, call), (formula, source), formula.shape
            )
        else:
            total = part(source, outer, axis)
        total = total / len(ranks) if atom is MEAN else total
        return reduced(atom, total, [a - (a > axis) for a in axes if a != axis], False)
