"""Smooth reductions, and what all reductions share."""

from functools import partial
from typing import Any

import numpy as np
import scipy.special

from dcmodel.atoms.arithmetic import DIVIDE
from dcmodel.atoms.elementwise import SQUARE
from dcmodel.errors import InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.atom import Formula, Reduction
from dcmodel.expressions.broadcasting import keeping_axes
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression, Operation, shortcut_of
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.operations import Reduce
from dcmodel.expressions.printing import describe
from dcmodel.inputs import axes_of


def reduced(atom: Reduction, x: Any, axis: Any, keepdims: bool, *settings: Any) -> Expression:
    x = as_expression(x)
    shape = x.shape
    axes = tuple(sorted(axes_of(axis, len(shape))))
    if not axes:
        if atom.keeps_one:
            return x
        column = shapes.reshape(x, (*shape, 1))
        return Operation(Reduce(atom, (x.ndim,), settings), (column,), shape)
    kept = tuple(length for k, length in enumerate(shape) if k not in axes)
    if (result := shortcut_of(x)(atom, axes)) is None:
        result = Operation(Reduce(atom, axes, settings), (x,), kept)
    if any(shape[k] == 0 for k in axes):
        if atom.empty is None:
            raise InvalidValue(
                f"{describe(x)} is empty, so it has no {atom.name}. Check its indices."
            )
        result = Constant(np.full(kept, atom.empty))
    return keeping_axes(result, shape, axes) if keepdims else result


SUM = Reduction(
    "sum",
    partial(np.sum, axis=-1),
    sympy=lambda s, us: s.Add(*us),
    lower=lambda tape, us: tape.sum(us),
    numpy=(np.sum,),
    fold=np.add,
    cvxpy="Sum",
    keeps_one=True,
)
MEAN = Reduction(
    "mean",
    partial(np.mean, axis=-1),
    sympy=lambda s, us: s.divide(s.Add(*us), len(us)),
    lower=lambda tape, us: tape.apply(DIVIDE, tape.sum(us), np.array(float(us.width))),
    numpy=(np.mean,),
    empty=None,
    keeps_one=True,
)
PROD = Reduction(
    "prod",
    partial(np.prod, axis=-1),
    sympy=lambda s, us: s.Mul(*us),
    lower=lambda tape, us: tape.prod(us),
    numpy=(np.prod,),
    fold=np.multiply,
    cvxpy="Prod",
    empty=1.0,
    keeps_one=True,
)
SUM_SQUARES = Reduction(
    "sum_squares",
    lambda us: np.sum(us**2, axis=-1),
    sympy=lambda s, us: s.Add(*(s.Pow(u, 2) for u in us)),
    lower=lambda tape, us: tape.sum(tape.apply(SQUARE, us)),
)
LOGSUMEXP = Reduction(
    "logsumexp",
    partial(scipy.special.logsumexp, axis=-1),
    sympy=lambda s, us: s.log(s.Add(*map(s.exp, us))),
    lower=lambda tape, us: tape.logsumexp(us),
    fold=np.logaddexp,
    cvxpy="log_sum_exp",
    empty=None,
)


@SUM.builds
def sum(x: Any, axis: Any = None, *, keepdims: bool = False) -> Expression:
    """The sum of all the entries, or along ``axis``. A list is stacked first.

    >>> import dcmodel as dc
    >>> dc.sum(dc.Variable((2, 2), value=[[1, 2], [3, 4]]), axis=0).value
    array([4., 6.])
    """
    return reduced(SUM, x, axis, keepdims)


@MEAN.builds
def mean(x: Any, axis: Any = None, *, keepdims: bool = False) -> Expression:
    """The mean of all the entries, or along ``axis``.

    >>> import dcmodel as dc
    >>> dc.mean(dc.Variable(3, value=[1, 2, 6])).value
    3.0
    """
    return reduced(MEAN, x, axis, keepdims)


@PROD.builds
def prod(x: Any, axis: Any = None, *, keepdims: bool = False) -> Expression:
    """The product of all the entries, or along ``axis``.

    >>> import dcmodel as dc
    >>> dc.prod(dc.Variable(3, value=[2, 3, 4])).value
    24.0
    """
    return reduced(PROD, x, axis, keepdims)


@SUM_SQUARES.builds
def sum_squares(x: Any, axis: Any = None, *, keepdims: bool = False) -> Expression:
    """The sum of the squares of all the entries, or along ``axis``.

    >>> import dcmodel as dc
    >>> dc.sum_squares(dc.Variable(2, value=[3, 4])).value
    25.0
    """
    return reduced(SUM_SQUARES, x, axis, keepdims)


@LOGSUMEXP.builds
def logsumexp(x: Any, axis: Any = None, *, keepdims: bool = False) -> Expression:
    """log(sum(exp(x))) over all the entries or along ``axis``, computed without overflow.

    >>> import dcmodel as dc
    >>> round(dc.logsumexp(dc.Variable(2, value=[1000, 1000])).value, 4)
    1000.6931
    """
    return reduced(LOGSUMEXP, x, axis, keepdims)


def along_axis(atom: Reduction) -> Formula:
    """A reduction as a function of ``(x, axis, keepdims)``, which is how other libraries ask."""
    return lambda x, axis=None, keepdims=False: reduced(atom, x, axis, keepdims)
