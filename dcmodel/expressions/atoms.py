"""The functions of the language. Each takes expressions, constants or SymPy objects."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions import ops, shapes, smooth
from dcmodel.expressions.arithmetic import broadcast_shape, elementwise, unary
from dcmodel.expressions.constraint import as_condition
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.data import axes_of, integer, locate, one_axis
from dcmodel.expressions.expression import Expression, Operation
from dcmodel.expressions.graph import variables_of
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.printing import describe

_NORMS: dict[Any, str] = {
    **dict.fromkeys((None, 2, "fro"), "norm2"),
    **dict.fromkeys((np.inf, "inf"), "norminf"),
    1: "norm1",
}


def abs(x: Any) -> Expression:
    """The absolute value of each entry."""
    return unary(ops.ABS, x)


def pos(x: Any) -> Expression:
    """The positive part of each entry, max(x, 0)."""
    return unary(ops.POS, x)


def maximum(*args: Any) -> Expression:
    """The largest of two or more broadcast arguments, entry by entry.

    >>> import dcmodel as dc
    >>> dc.maximum(dc.Variable(2, value=[-1, 3]), 0).value
    array([0., 3.])
    """
    return _extremum(ops.MAXIMUM, args, -np.inf)


def minimum(*args: Any) -> Expression:
    """The smallest of two or more broadcast arguments, entry by entry."""
    return _extremum(ops.MINIMUM, args, np.inf)


def _extremum(op: ops.Plain, given: tuple[Any, ...], neutral: float) -> Expression:
    if len(given) < 2:
        raise InvalidType(
            f"{op.name} compares two or more arguments entry by entry. "
            f"For the {op.name} of one array or list, use dc.{op.name[:3]}."
        )
    args = []
    for arg in (as_expression(arg, infinite=True) for arg in given):
        if isinstance(arg, Constant):
            if np.count_nonzero(arg._data == -neutral):
                raise InvalidValue(f"A {op.name} with {-neutral} is infinite. Use {neutral}.")
            if not arg.shape and float(arg._data) == neutral:
                continue
        args.append(arg)
    if not args:
        raise InvalidValue(f"Every argument of {op.name} is infinite. Give a finite one.")
    return elementwise(op, *args) if len(args) > 1 else args[0]


def max(*args: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """The largest entry of one array or list, or the `maximum` of several arguments.

    >>> import dcmodel as dc
    >>> x = dc.Variable(2, value=[-1, 3])
    >>> dc.max(x).value, dc.max([x[0], 0]).value, dc.max(x[0], 5).value
    (3.0, 0.0, 5.0)
    """
    return _extreme_entry("max", maximum, args, axis, keepdims)


def min(*args: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """The smallest entry of one array or list, or the `minimum` of several arguments."""
    return _extreme_entry("min", minimum, args, axis, keepdims)


def _extreme_entry(
    name: str, pairwise: Callable[..., Expression], args: tuple[Any, ...], axis: Any, keepdims: bool
) -> Expression:
    if len(args) == 1:
        return _reduce(name, args[0], axis, keepdims)
    if not args or axis is not None or keepdims:
        raise InvalidType(
            f"Write dc.{name}(x, axis=...) with one array or list, or dc.{name}(a, b) with no axis."
        )
    return pairwise(*args)


def clip(x: Any, lower: Any = None, upper: Any = None) -> Expression:
    """Each entry moved into [lower, upper]. A limit of None is left open."""
    x = as_expression(x)
    lower = as_expression(-np.inf if lower is None else lower, infinite=True)
    upper = as_expression(np.inf if upper is None else upper, infinite=True)
    broadcast_shape(x, lower, upper)
    if isinstance(lower, Constant) and isinstance(upper, Constant):
        crossed = lower._data > upper._data
        if crossed.any():
            raise InvalidValue(
                f"The limits of clip are crossed{locate(crossed)}. Write clip(x, lower, upper)."
            )
    return minimum(maximum(x, lower), upper)


def where(condition: Any, a: Any, b: Any) -> Expression:
    """``a`` where the condition holds and ``b`` elsewhere. They must agree where it flips.

    Conditions come from ``< <= > >=``, combined by ``&``, ``|`` and ``~``, or are fixed masks.

    >>> import dcmodel as dc
    >>> x = dc.Variable(2, value=[0.5, 3])
    >>> dc.where(x < 1, x**2, x).value
    array([0.25, 3.  ])
    """
    return elementwise(ops.WHERE, as_condition(condition), as_expression(a), as_expression(b))


def _reduce(name: str, x: Any, axis: Any, keepdims: bool, count: int = 1) -> Expression:
    x = as_expression(x)
    shape = x.shape
    axes = tuple(sorted(axes_of(axis, len(shape))))
    if not axes:
        if name in ("sum", "mean", "prod", "max", "min"):
            return x
        return Operation(ops.Reduce(name, (x.ndim,)), (shapes.reshape(x, (*shape, 1)),), shape)
    kept = tuple(length for k, length in enumerate(shape) if k not in axes)
    result: Expression = Operation(ops.Reduce(name, axes, count), (x,), kept)
    if any(shape[k] == 0 for k in axes):
        if name in ("mean", "max", "min", "logsumexp"):
            raise InvalidValue(f"{describe(x)} is empty, so it has no {name}. Check its indices.")
        result = Constant(np.full(kept, float(name == "prod")))
    if keepdims:
        ones = tuple(1 if k in axes else length for k, length in enumerate(shape))
        return Operation(ops.Rearrange("reshape", ones), (result,), ones, ones[1:] == (1,))
    return result


def norm(x: Any, ord: Any = None, axis: Any = None, *, keepdims: bool = False) -> Expression:
    """The 1-, 2- or inf-norm of a vector, or of each vector along ``axis``.

    Without ``ord`` it is the 2-norm of all the entries, of a matrix too.

    >>> import dcmodel as dc
    >>> x = dc.Variable(2, value=[3, -4])
    >>> dc.norm(x).value, dc.norm(x, 1).value, dc.norm(x, float("inf")).value
    (5.0, 7.0, 4.0)
    """
    x = as_expression(x)
    if not (ord is None or isinstance(ord, str | numbers.Real)) or ord not in _NORMS:
        raise InvalidValue(
            f"norm takes ord=1, 2 or inf, not {ord!r:.40}. "
            "Write another p-norm as dc.sum(abs(x) ** p) ** (1 / p)."
        )
    if ord not in (None, "fro") and len(axes_of(axis, x.ndim)) > 1:
        raise InvalidValue(
            f"With ord={ord} and shape {x.shape}, NumPy means an operator norm, which dcmodel "
            "lacks. Give one axis for the norms of rows or columns, or x.ravel() for all entries."
        )
    return _reduce(_NORMS[ord], x, axis, keepdims)


def sum_largest(x: Any, k: int, axis: Any = None, *, keepdims: bool = False) -> Expression:
    """The sum of the ``k`` largest entries.

    >>> import dcmodel as dc
    >>> dc.sum_largest(dc.Variable(3, value=[5, -1, 2]), 2).value
    7.0
    """
    x = as_expression(x)
    k = integer(int(k) if isinstance(k, float) and k % 1 == 0 else k, "The k of sum_largest")
    entries = math.prod(x.shape[a] for a in axes_of(axis, x.ndim))
    if not 1 <= k <= entries:
        raise InvalidValue(f"sum_largest got k={k}. Give a k from 1 to the {entries} entries.")
    return _reduce("sum_largest", x, axis, keepdims, k)


def sum(x: Any, axis: Any = None, *, keepdims: bool = False) -> Expression:
    """The sum of all the entries, or along ``axis``. A list is stacked first."""
    return _reduce("sum", x, axis, keepdims)


def mean(x: Any, axis: Any = None, *, keepdims: bool = False) -> Expression:
    """The mean of all the entries, or along ``axis``."""
    return _reduce("mean", x, axis, keepdims)


def prod(x: Any, axis: Any = None, *, keepdims: bool = False) -> Expression:
    """The product of all the entries, or along ``axis``."""
    return _reduce("prod", x, axis, keepdims)


def sum_squares(x: Any, axis: Any = None, *, keepdims: bool = False) -> Expression:
    """The sum of the squares of all the entries, or along ``axis``."""
    return _reduce("sum_squares", x, axis, keepdims)


def logsumexp(x: Any, axis: Any = None, *, keepdims: bool = False) -> Expression:
    """log(sum(exp(x))) over all the entries or along ``axis``, computed without overflow."""
    return _reduce("logsumexp", x, axis, keepdims)


def square(x: Any) -> Expression:
    """The square of each entry."""
    return unary(smooth.SQUARE, x)


def sqrt(x: Any) -> Expression:
    """The square root of each entry, defined for x >= 0."""
    return unary(smooth.SQRT, x)


def exp(x: Any) -> Expression:
    """The exponential of each entry."""
    return unary(smooth.EXP, x)


def log(x: Any) -> Expression:
    """The natural logarithm of each entry, defined for x > 0."""
    return unary(smooth.LOG, x)


def log1p(x: Any) -> Expression:
    """log(1 + x) for each entry, accurate near 0 and defined for x > -1."""
    return unary(smooth.LOG1P, x)


def sin(x: Any) -> Expression:
    """The sine of each entry, in radians."""
    return unary(smooth.SIN, x)


def cos(x: Any) -> Expression:
    """The cosine of each entry, in radians."""
    return unary(smooth.COS, x)


def tan(x: Any) -> Expression:
    """The tangent of each entry, in radians."""
    return unary(smooth.TAN, x)


def arctan(x: Any) -> Expression:
    """The inverse tangent of each entry, in radians."""
    return unary(smooth.ARCTAN, x)


def tanh(x: Any) -> Expression:
    """The hyperbolic tangent of each entry."""
    return unary(smooth.TANH, x)


def huber(x: Any, M: Any = 1) -> Expression:
    """x**2 for each entry with abs(x) <= M, and 2 M abs(x) - M**2 for the others.

    ``M`` is a non-negative constant or parameter.

    >>> import dcmodel as dc
    >>> dc.huber(dc.Variable(2, value=[0.5, 3])).value
    array([0.25, 5.  ])
    """
    M = as_expression(M)
    if variables_of(M):
        raise InvalidType(f"The M of huber is {describe(M)}. Give a constant or a Parameter.")
    if M.value is not None and np.any(M.value < 0):
        raise InvalidValue(f"The M of huber is {describe(M)}, which is negative. Give M >= 0.")
    return elementwise(smooth.HUBER, as_expression(x), M)


def diff(x: Any, n: int = 1, axis: int = -1) -> Expression:
    """The differences of neighbouring entries along ``axis``, taken ``n`` times.

    >>> import dcmodel as dc
    >>> dc.diff(dc.Variable(3, value=[1, 4, 9])).value
    array([3., 5.])
    """
    result = as_expression(x)
    axis = one_axis(axis, result.ndim)
    if integer(n, "The order n of diff") < 0:
        raise InvalidValue(f"diff got the order n={n}. Give n >= 0.")
    for _ in range(n):
        later, earlier = (shapes.along(result, axis, s) for s in (slice(1, None), slice(-1)))
        result = later - earlier
    return result


def external(fun: Callable[[Any], Any], x: Any) -> Expression:
    """A scalar term known only through ``fun(array) -> (value, subgradient)``.

    ``fun`` gets an array in the shape of ``x``, and returns the subgradient in that shape or flat.

    >>> import dcmodel as dc, numpy as np
    >>> x = dc.Variable(2, value=[1, -2])
    >>> dc.external(lambda v: (np.abs(v).sum(), np.sign(v)), x).value
    3.0
    """
    if not callable(fun):
        raise InvalidType(
            f"external takes a function first, not an object of type {type(fun).__name__}. "
            "Write dc.external(fun, x), where fun returns (value, subgradient)."
        )
    return Operation(ops.External(fun), (as_expression(x),), ())
