"""The nonsmooth atoms. Each says how it lowers to kinks of the branch model."""

import itertools
import math
from functools import partial, reduce
from typing import Any

import numpy as np

from dcmodel.arrays import Array, row_lengths
from dcmodel.atoms import ties
from dcmodel.atoms.reductions import reduced
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions.atom import Atom, Branching, Formula, Reduction
from dcmodel.expressions.broadcasting import broadcast, broadcast_shape, unary
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression, shortcut_of
from dcmodel.expressions.leaves import Constant
from dcmodel.inputs import axes_of, locate, whole_number

_MOST_SUBSETS = 100


def _sympy_largest(s: Any, entries: list[Any], k: int) -> Any:
    if math.comb(len(entries), k) <= len(entries) ** 2 + _MOST_SUBSETS:
        return s.Max(*(s.Add(*some) for some in itertools.combinations(entries, k)))
    # k t + sum(max(u - t, 0)) is least when t is the k-th largest entry.
    return s.Min(
        *(s.Add(s.Mul(k, t), *(s.Max(s.Add(u, s.minus(t)), 0) for u in entries)) for t in entries)
    )


ABS = Atom(
    "abs",
    np.abs,
    sympy="Abs",
    lower=lambda tape, u: tape.abs(u),
    branching=Branching(ties.signs, "zeros"),
    numpy=(np.abs, np.fabs),
    cvxpy="abs",
)
POS = Atom(
    "pos",
    lambda u: np.maximum(u, 0.0),
    sympy=lambda s, u: s.Max(u, 0),
    lower=lambda tape, u: tape.extremum(1.0, u, np.zeros(())),
    branching=Branching(ties.signs, "sides", ("its argument", "0")),
)
MAXIMUM = Atom(
    "maximum",
    lambda *us: reduce(np.maximum, us),
    sympy="Max",
    lower=lambda tape, *us: tape.extremum(1.0, *us),
    branching=Branching(partial(ties.best_arguments, 1.0), "sides"),
    numpy=(np.maximum,),
    cvxpy="maximum",
)
MINIMUM = Atom(
    "minimum",
    lambda *us: reduce(np.minimum, us),
    sympy="Min",
    lower=lambda tape, *us: tape.extremum(-1.0, *us),
    branching=Branching(partial(ties.best_arguments, -1.0), "sides"),
    numpy=(np.minimum,),
    cvxpy="minimum",
)
NORM_1 = Reduction(
    "norm1",
    lambda us: np.abs(us).sum(axis=-1),
    sympy=lambda s, us: s.Add(*map(s.Abs, us)),
    lower=lambda tape, us: tape.sum(tape.abs(us)),
    branching=Branching(ties.signs, "zeros"),
    call="norm({x}, 1{axis})",
    cvxpy="norm1",
)


def _euclidean(us: Array) -> Array:
    """Without the overflow and underflow of the squares."""
    return row_lengths(us.reshape(math.prod(us.shape[:-1]), us.shape[-1])).reshape(us.shape[:-1])


NORM_2 = Reduction(
    "norm2",
    _euclidean,
    sympy=lambda s, us: s.root(s.Add(*(s.Pow(u, 2) for u in us))),
    lower=lambda tape, us: tape.norm(us),
    branching=Branching(ties.zero_groups, "zeros"),
    call="norm({x}{axis})",
    fold=np.hypot,
)
NORM_INF = Reduction(
    "norminf",
    lambda us: np.abs(us).max(axis=-1),
    sympy=lambda s, us: s.Max(*map(s.Abs, us)),
    lower=lambda tape, us: tape.largest_magnitude(us),
    branching=Branching(ties.best_magnitudes, "entries"),
    call="norm({x}, inf{axis})",
    cvxpy="norm_inf",
)
MAX = Reduction(
    "max",
    partial(np.max, axis=-1),
    sympy=lambda s, us: s.Max(*us),
    lower=lambda tape, us: tape.largest(1.0, us),
    branching=Branching(partial(ties.best_entries, 1.0), "entries"),
    numpy=(np.max, np.amax),
    fold=np.maximum,
    cvxpy="max",
    empty=None,
    keeps_one=True,
    of_magnitudes=NORM_INF,
)
MIN = Reduction(
    "min",
    partial(np.min, axis=-1),
    sympy=lambda s, us: s.Min(*us),
    lower=lambda tape, us: tape.largest(-1.0, us),
    branching=Branching(partial(ties.best_entries, -1.0), "entries"),
    numpy=(np.min, np.amin),
    fold=np.minimum,
    cvxpy="min",
    empty=None,
    keeps_one=True,
)
SUM_LARGEST = Reduction(
    "sum_largest",
    lambda us, k: np.sort(us)[..., -k:].sum(axis=-1),
    sympy=_sympy_largest,
    lower=lambda tape, us, k: tape.largest(1.0, us, k),
    branching=Branching(partial(ties.best_entries, 1.0), "entries"),
    call="sum_largest({x}, {0}{axis})",
)
SUM_SMALLEST = Reduction(
    "sum_smallest",
    lambda us, k: -np.sort(-us)[..., -k:].sum(axis=-1),
    sympy=lambda s, us, k: s.minus(_sympy_largest(s, [*map(s.minus, us)], k)),
    lower=lambda tape, us, k: tape.largest(-1.0, us, k),
    branching=Branching(partial(ties.best_entries, -1.0), "entries"),
    call="sum_smallest({x}, {0}{axis})",
)


@ABS.builds
def abs(x: Any) -> Expression:
    """The absolute value of each entry.

    >>> import dcmodel as dc
    >>> dc.abs(dc.Variable(2, value=[-2, 3])).value
    array([2., 3.])
    """
    x = as_expression(x)
    return unary(ABS, x) if (known := shortcut_of(x)(ABS, ())) is None else known


@POS.builds
def pos(x: Any) -> Expression:
    """The positive part of each entry, max(x, 0).

    >>> import dcmodel as dc
    >>> dc.pos(dc.Variable(2, value=[-2, 3])).value
    array([0., 3.])
    """
    return unary(POS, x)


@MAXIMUM.builds
def maximum(*args: Any) -> Expression:
    """The largest of two or more broadcast arguments, entry by entry.

    >>> import dcmodel as dc
    >>> dc.maximum(dc.Variable(2, value=[-1, 3]), 0).value
    array([0., 3.])
    """
    return _extremum(MAXIMUM, args, -np.inf)


@MINIMUM.builds
def minimum(*args: Any) -> Expression:
    """The smallest of two or more broadcast arguments, entry by entry.

    >>> import dcmodel as dc
    >>> dc.minimum(dc.Variable(2, value=[1, 7]), 5).value
    array([1., 5.])
    """
    return _extremum(MINIMUM, args, np.inf)


def _extremum(op: Atom, given: tuple[Any, ...], neutral: float) -> Expression:
    if len(given) < 2:
        raise InvalidType(
            f"{op.name} compares two or more arguments entry by entry. "
            f"For the {op.name} of one array or list, use dc.{op.name[:3]}."
        )
    args = []
    for arg in (as_expression(arg, infinite=True) for arg in given):
        if isinstance(arg, Constant):
            if np.count_nonzero(arg.data == -neutral):
                raise InvalidValue(f"A {op.name} with {-neutral} is infinite. Use {neutral}.")
            if not arg.shape and float(arg.data) == neutral:
                continue
        args.append(arg)
    if not args:
        raise InvalidValue(f"Every argument of {op.name} is infinite. Give a finite one.")
    return broadcast(op, *args) if len(args) > 1 else args[0]


@MAX.builds
def max(*args: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """The largest entry of one array or list, or the `maximum` of several arguments.

    >>> import dcmodel as dc
    >>> x = dc.Variable(2, value=[-1, 3])
    >>> dc.max(x).value, dc.max([x[0], 0]).value, dc.max(x[0], 5).value
    (3.0, 0.0, 5.0)
    """
    return _extreme_entry(MAX, maximum, args, axis, keepdims)


@MIN.builds
def min(*args: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """The smallest entry of one array or list, or the `minimum` of several arguments.

    >>> import dcmodel as dc
    >>> dc.min(dc.Variable((2, 2), value=[[4, 1], [2, 3]]), axis=1).value
    array([1., 2.])
    """
    return _extreme_entry(MIN, minimum, args, axis, keepdims)


def _extreme_entry(
    atom: Reduction, pairwise: Formula, args: tuple[Any, ...], axis: Any, keepdims: bool
) -> Expression:
    if len(args) == 1:
        return reduced(atom, args[0], axis, keepdims)
    name = atom.name
    if not args or axis is not None or keepdims:
        raise InvalidType(
            f"Write dc.{name}(x, axis=...) with one array or list, or dc.{name}(a, b) with no axis."
        )
    return pairwise(*args)


def clip(x: Any, lower: Any = None, upper: Any = None) -> Expression:
    """Each entry moved into [lower, upper]. A limit of None is left open.

    >>> import dcmodel as dc
    >>> dc.clip(dc.Variable(3, value=[-2, 0.5, 3]), 0, 1).value
    array([0. , 0.5, 1. ])
    """
    x = as_expression(x)
    lower = as_expression(-np.inf if lower is None else lower, infinite=True)
    upper = as_expression(np.inf if upper is None else upper, infinite=True)
    broadcast_shape(x, lower, upper)
    if isinstance(lower, Constant) and isinstance(upper, Constant):
        crossed = lower.data > upper.data
        if crossed.any():
            raise InvalidValue(
                f"The limits of clip are crossed{locate(crossed)}. Write clip(x, lower, upper)."
            )
    return minimum(maximum(x, lower), upper)


@SUM_LARGEST.builds
def sum_largest(x: Any, k: int, axis: Any = None, *, keepdims: bool = False) -> Expression:
    """The sum of the ``k`` largest entries.

    >>> import dcmodel as dc
    >>> dc.sum_largest(dc.Variable(3, value=[5, -1, 2]), 2).value
    7.0
    """
    return _partial_sum(SUM_LARGEST, x, k, axis, keepdims)


@SUM_SMALLEST.builds
def sum_smallest(x: Any, k: int, axis: Any = None, *, keepdims: bool = False) -> Expression:
    """The sum of the ``k`` smallest entries.

    >>> import dcmodel as dc
    >>> dc.sum_smallest(dc.Variable(3, value=[5, -1, 2]), 2).value
    1.0
    """
    return _partial_sum(SUM_SMALLEST, x, k, axis, keepdims)


def _partial_sum(atom: Reduction, x: Any, k: Any, axis: Any, keepdims: bool) -> Expression:
    x = as_expression(x)
    k = whole_number(k, f"The k of {atom.name}")
    entries = math.prod(x.shape[a] for a in axes_of(axis, x.ndim))
    if not 1 <= k <= entries:
        raise InvalidValue(f"{atom.name} got k={k}. Give a k from 1 to the {entries} entries.")
    return reduced(atom, x, axis, keepdims, k)
