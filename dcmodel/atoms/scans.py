"""Recursions along an axis, in a number of steps that is logarithmic in its length.

Neighbours are combined in pairs, the half as long result is scanned, and the entries between are
filled in (Brent and Kung, 1982). That is two operations for each entry, joined as in a tree, so
subproblems that keep them as variables factorise in linear time.
"""

from functools import partial
from typing import Any

import numpy as np

from dcmodel.arrays import Array
from dcmodel.atoms.arithmetic import matmul
from dcmodel.errors import InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.atom import Formula
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression, Operation
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.operations import Exact
from dcmodel.inputs import one_axis


def running(combine: Formula) -> Formula:
    """Cumulative sums and their kin."""

    def build(a: Any, axis: Any = None) -> Any:
        a, axis = (a.ravel(), 0) if axis is None else (a, one_axis(axis, a.ndim))
        return _scan(a, axis, lambda earlier, later, _: combine(earlier, later))

    return build


def _scan(a: Expression, axis: int, combine: Formula, level: int = 0) -> Expression:
    """``combine`` also gets the ``level``. Its later argument sums up 2**level entries."""
    count = a.shape[axis]
    if count < 2:
        return a

    def part(x: Expression, *cut: int | None) -> Expression:
        return shapes.along(x, axis, slice(*cut))

    pairs = combine(part(a, 0, count - 1, 2), part(a, 1, None, 2), level)
    odd = _scan(pairs, axis, combine, level + 1)
    even = part(a, 1)
    if count > 2:
        filled = combine(part(odd, (count - 1) // 2), part(a, 2, None, 2), level)
        even = shapes.concatenate([even, filled], axis)
    woven = shapes.stack([part(even, count // 2), odd], axis + 1)
    woven = woven.reshape(*a.shape[:axis], count // 2 * 2, *a.shape[axis + 1 :])
    return shapes.concatenate([woven, part(even, -1, None)], axis) if count % 2 else woven


def lfilter(b: Any, a: Any, x: Any, axis: int = -1, zi: Any = None) -> Any:
    """SciPy's ``lfilter``: the y with Σ a[k] y[t - k] = Σ b[k] x[t - k] along ``axis``.

    Any argument may hold variables. With an initial state ``zi`` it returns y and the final state.

    >>> import dcmodel as dc
    >>> dc.lfilter([1], [1, -0.5], dc.Variable(3, value=[4, 0, 1])).value
    array([4., 2., 2.])
    """
    b, a = _coefficients(b, "b"), _coefficients(a, "a")
    x = as_expression(x)
    if not x.shape or not x.size:
        raise InvalidValue(f"lfilter got an x of shape {x.shape}. Give it a series of entries.")
    if isinstance(a, Constant) and not a.data[0]:
        raise InvalidValue("lfilter divides by a[0], which is 0. Leave out the leading zeros of a.")
    axis = one_axis(axis, x.ndim)
    order, count = max(a.size, b.size) - 1, x.shape[axis]
    inputs = [x, b, a]
    if zi is not None:
        inputs.append(_initial_state(zi, (*x.shape[:axis], order, *x.shape[axis + 1 :])))

    # From here on time is the first axis, and runs on until the input has died away.
    def timed(array: Expression) -> Expression:
        others = [k for k in range(x.ndim) if k != axis]
        return shapes.transpose(array, (axis, *others)).reshape(array.shape[axis], x.size // count)

    def untimed(array: Expression) -> Expression:
        rest = array.reshape(len(array), *x.shape[:axis], *x.shape[axis + 1 :])
        return shapes.transpose(rest, (*range(1, axis + 1), 0, *range(axis + 1, x.ndim)))

    sections = _sections(a.data) if isinstance(a, Constant) and a.size > 3 else [a / a[0]]
    b, a = b / a[0], a / a[0]
    total = count + order
    forcing = _delayed_sum(b, timed(x), total)
    if zi is not None and order:
        forcing = forcing + _padded(timed(inputs[3]), 0, total)
    series = forcing[:count]
    for section in sections:
        series = _autoregression(section, series)
    formula = untimed(series)
    call = "lfilter({1}, {2}, {0}" + f", axis={axis}" * (axis != x.ndim - 1)
    call += ")" if zi is None else ", zi={3})[0]"
    op = Exact("lfilter", partial(_filtered, axis - x.ndim), call)
    y = Operation(op, (formula, *inputs), x.shape)
    if zi is None:
        return y
    return y, untimed((forcing - _delayed_sum(a, timed(y), total))[count:])


def _coefficients(given: Any, name: str) -> Expression:
    values = shapes.at_least(as_expression(given), 1)
    if values.ndim != 1 or not values.size:
        raise InvalidValue(f"lfilter got a {name} of shape {values.shape}. Give it a vector.")
    return values


def _initial_state(given: Any, shape: tuple[int, ...]) -> Expression:
    state = as_expression(given)
    if state.ndim != len(shape) or any(
        n not in (1, m) for n, m in zip(state.shape, shape, strict=True)
    ):
        raise InvalidValue(f"lfilter got a zi of shape {state.shape}. Give it the shape {shape}.")
    return shapes.broadcast_to(state, shape)


def _filtered(axis: int, x: Any, b: Any, a: Any, zi: Any = None) -> Any:
    from scipy import signal  # It takes a third of a second to load.

    if not a[0]:
        return np.full(np.shape(x), np.nan)
    if zi is None or not np.size(zi):
        return signal.lfilter(b, a, x, axis)
    leading = np.shape(x)[: np.ndim(x) - np.ndim(zi)]
    return signal.lfilter(b, a, x, axis, np.broadcast_to(zi, leading + np.shape(zi)))[0]


def _sections(a: Array) -> list[Expression]:
    """The real factors of a / a[0], of the orders one and two.

    The powers of one companion matrix lose all their digits if several poles lie close together.
    Each pole comes as far as it can from those before it (Leja's order), which keeps the series
    between the sections from growing.
    """
    if not np.isfinite(a / a[0]).all():
        return [Constant(a / a[0])]
    poles = np.roots(a)
    poles = poles[(poles.imag >= 0) & (poles != 0)]
    distances = np.log(np.abs(poles))
    sections: list[Expression] = []
    while len(poles):
        pole = poles[chosen := np.argmax(distances)]
        factor = np.poly([pole, pole.conjugate()] if pole.imag else [pole]).real
        sections.append(Constant(factor))
        poles = np.delete(poles, chosen)
        further = np.log(np.abs(np.polyval(factor, poles)).clip(1e-300))
        distances = np.delete(distances, chosen) + further
    return sections


def _padded(series: Expression, delay: int, total: int) -> Expression:
    before, after = (np.zeros((n, series.shape[1])) for n in (delay, total - delay - len(series)))
    return shapes.vstack([before, series, after])


def _delayed_sum(weights: Expression, series: Expression, total: int) -> Expression:
    """Σ weights[k] series[t - k] for so many t."""
    delays = len(weights) - 1
    windows = np.arange(total)[:, None] + np.arange(delays, -1, -1)
    padded = _padded(series, delays, total + delays)
    return matmul(shapes.transpose(padded[windows], (0, 2, 1)), weights)


def _autoregression(a: Expression, forcing: Expression) -> Expression:
    """The last entries of y form a state s, with s[t] = s[t - 1] A + (forcing[t], 0, …, 0)."""
    order = len(a) - 1
    if not order:
        return forcing
    powers = [shapes.hstack([-a[1:].reshape(order, 1), np.eye(order, order - 1)])]

    def combine(earlier: Expression, later: Expression, level: int) -> Expression:
        if level == len(powers):
            powers.append(matmul(powers[-1], powers[-1]))
        return matmul(earlier, powers[level]) + later

    rest = Constant(np.zeros((*forcing.shape, order - 1)))
    return _scan(shapes.concatenate([forcing[:, :, None], rest], 2), 0, combine)[:, :, 0]
