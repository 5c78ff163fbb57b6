"""Piecewise-linear interpolation, with one kink at each knot."""

from typing import Any

import numpy as np

from dcmodel.atoms import arithmetic, kinks, reductions
from dcmodel.atoms.conditions import where
from dcmodel.errors import InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Constant


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Expression:
    """The broken line through the points (xp, fp), at each entry of x. It is level beyond them.

    ``xp`` must increase. Any argument may be an expression. A ``left`` or a ``right`` that differs
    from the value at that end is a jump.

    >>> import dcmodel as dc
    >>> dc.interp(dc.Variable(2, value=[2, 9]), [0, 1, 3], [2, 0, 4]).value
    array([2., 4.])
    """
    x, xp, fp = map(as_expression, (x, xp, fp))
    if xp.ndim != 1 or xp.shape != fp.shape or not xp.size:
        raise InvalidValue(
            f"interp got an xp of shape {xp.shape} and an fp of shape {fp.shape}. "
            "Give two vectors of the same length."
        )
    if isinstance(xp, Constant) and (np.diff(xp.data) <= 0).any():
        raise InvalidValue("The xp of interp must increase strictly. Sort it, and drop repeats.")
    if isinstance(x, Constant) and isinstance(xp, Constant):
        result = _weighted(x.data, xp.data, fp)
    else:
        slopes = shapes.hstack([0, arithmetic.diff(fp) / arithmetic.diff(xp), 0])
        result = fp[0] + reductions.sum(arithmetic.diff(slopes) * kinks.pos(x[..., None] - xp), -1)
    for end, value, beyond in ((0, left, x < xp[0]), (-1, right, x > xp[-1])):
        level = isinstance(fp, Constant) and np.isscalar(value) and fp.data[end] == value
        if value is not None and not level:
            result = where(beyond, value, result)
    return result


def _weighted(x: Any, xp: Any, fp: Expression) -> Expression:
    """At fixed places, each value is a mean of two neighbours."""
    position = np.interp(x, xp, np.arange(len(xp)))
    low, high = np.floor(position).astype(int), np.ceil(position).astype(int)
    return fp[low] + (position - low) * (fp[high] - fp[low])
