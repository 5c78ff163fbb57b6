"""Piecewise-linear interpolation, with one kink at each knot."""

from typing import Any

import numpy as np

from dcmodel.arrays import Array
from dcmodel.atoms import arithmetic, kinks, reductions
from dcmodel.atoms.conditions import where
from dcmodel.errors import InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression, Operation
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.operations import Exact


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
        fixed = isinstance(xp, Constant) and isinstance(fp, Constant)
        formula = _by_layers(x, xp.value, fp.value) if fixed else _by_hinges(x, xp, fp)
        op = Exact("interp", _interpolate, "interp({}, {}, {})")
        result = Operation(op, (formula, x, xp, fp), x.shape)
    for end, value, beyond in ((0, left, x < xp[0]), (-1, right, x > xp[-1])):
        level = isinstance(fp, Constant) and np.isscalar(value) and fp.data[end] == value
        if value is not None and not level:
            result = where(beyond, value, result)
    return result


def _interpolate(x: Array, xp: Array, fp: Array) -> Array:
    """NumPy's value. Where free knots have crossed it has none, and the hinges go on."""
    if (np.diff(xp) > 0).all():
        return np.asarray(np.interp(x, xp, fp))
    bends = np.diff(np.diff(fp) / np.diff(xp), prepend=0, append=0)
    return np.asarray(fp[0] + np.maximum(x[..., None] - xp, 0) @ bends)


def _by_hinges(x: Expression, xp: Expression, fp: Expression) -> Expression:
    """fp[0] + Σ (s[j] - s[j - 1]) pos(x - xp[j]), for the slopes s of the segments."""
    slopes = shapes.hstack([0, arithmetic.diff(fp) / arithmetic.diff(xp), 0])
    return fp[0] + reductions.sum(arithmetic.diff(slopes) * kinks.pos(x[..., None] - xp), -1)


def _by_layers(x: Expression, xp: Array, fp: Array) -> Expression:
    """fp[0] + Σ c (clip(x, a, b) - a), where each c has the sign of every slope from a to b.

    Hinges would give a gentle slope beyond a steep one as a difference. Here no slopes cancel.
    """
    slopes = np.diff(fp) / np.diff(xp)
    total: Any = fp[0] if slopes.any() else fp[0] + 0 * x
    for sign in (1.0, -1.0):
        if not (layers := _layers(np.maximum(sign * slopes, 0.0))):
            continue
        first, last, heights = map(np.array, zip(*layers, strict=True))
        # The end that bends down is clipped first, so that layers which meet there share its kink.
        if sign > 0:
            knots, knot = np.unique(last, return_inverse=True)
            clipped = kinks.maximum(kinks.minimum(x[..., None], xp[knots])[..., knot], xp[first])
        else:
            knots, knot = np.unique(first, return_inverse=True)
            clipped = kinks.minimum(kinks.maximum(x[..., None], xp[knots])[..., knot], xp[last])
        total = total + reductions.sum(sign * heights * (clipped - xp[first]), -1)
    return as_expression(total)


def _layers(heights: Array) -> list[tuple[int, int, float]]:
    """A histogram as horizontal strips: the first edge, the last edge and the height of each."""
    layers = []
    open_strips = [(0, 0.0)]  # The first edge and the top of each, from the ground up.
    for edge, height in enumerate([*heights, 0.0]):
        first = edge
        while open_strips[-1][1] > height:
            first, top = open_strips.pop()
            layers.append((first, edge, top - max(height, open_strips[-1][1])))
        if height > open_strips[-1][1]:
            open_strips.append((first, height))
    return layers


def _weighted(x: Any, xp: Any, fp: Expression) -> Expression:
    """At fixed places, each value is a mean of two neighbours."""
    position = np.interp(x, xp, np.arange(len(xp)))
    low, high = np.floor(position).astype(int), np.ceil(position).astype(int)
    return fp[low] + (position - low) * (fp[high] - fp[low])
