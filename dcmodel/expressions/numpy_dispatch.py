"""What happens when NumPy is called on an expression or a condition."""

from __future__ import annotations

import inspect
from functools import partial
from typing import Any

import numpy as np

from dcmodel.errors import InvalidType
from dcmodel.expressions import arithmetic, atoms, ops, shapes, special
from dcmodel.expressions.constraint import Condition, Constraint, combine
from dcmodel.expressions.convert import CONDITION_AS_NUMBER, as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.numpy_functions import FUNCTIONS, Builder, all_pairs, no_output, running


def _pair(a: Any, b: Any) -> Expression:
    """Two broadcast arguments, side by side along a new last axis."""
    a, b = as_expression(a), as_expression(b)
    shape = arithmetic.broadcast_shape(a, b)
    return shapes.stack([shapes.broadcast_to(part, shape) for part in (a, b)], -1)


def _comparison(relation: str) -> Builder:
    return lambda left, right: Constraint(left, relation, right)


_SPECIAL = {op.evaluate: partial(arithmetic.unary, op) for op in special.FUNCTIONS.values()}
_UFUNCS: dict[Any, Builder] = {
    **_SPECIAL,
    np.add: arithmetic.add,
    np.subtract: arithmetic.subtract,
    np.multiply: arithmetic.multiply,
    np.divide: arithmetic.divide,
    np.power: arithmetic.power,
    np.float_power: arithmetic.power,
    np.matmul: arithmetic.matmul,
    np.negative: arithmetic.negative,
    np.positive: as_expression,
    np.conjugate: as_expression,
    np.reciprocal: partial(arithmetic.divide, 1),
    np.absolute: atoms.abs,
    np.fabs: atoms.abs,
    np.maximum: atoms.maximum,
    np.fmax: atoms.maximum,
    np.minimum: atoms.minimum,
    np.fmin: atoms.minimum,
    np.square: atoms.square,
    np.sqrt: atoms.sqrt,
    np.exp: atoms.exp,
    np.exp2: partial(arithmetic.power, 2),
    np.log: atoms.log,
    np.log1p: atoms.log1p,
    np.log2: lambda x: atoms.log(x) / np.log(2),
    np.log10: lambda x: atoms.log(x) / np.log(10),
    np.sin: atoms.sin,
    np.cos: atoms.cos,
    np.tan: atoms.tan,
    np.arctan: atoms.arctan,
    np.tanh: atoms.tanh,
    **dict.fromkeys((np.deg2rad, np.radians), lambda x: x * (np.pi / 180)),
    **dict.fromkeys((np.rad2deg, np.degrees), lambda x: x * (180 / np.pi)),
    np.hypot: lambda a, b: atoms.norm(_pair(a, b), axis=-1),
    np.logaddexp: lambda a, b: atoms.logsumexp(_pair(a, b), axis=-1),
    np.less: _comparison("<"),
    np.less_equal: _comparison("<="),
    np.greater: _comparison(">"),
    np.greater_equal: _comparison(">="),
    np.equal: _comparison("=="),
    np.not_equal: _comparison("!="),
    **dict.fromkeys((np.logical_and, np.bitwise_and), partial(combine, ops.AND)),
    **dict.fromkeys((np.logical_or, np.bitwise_or), partial(combine, ops.OR)),
    **dict.fromkeys((np.logical_not, np.invert), partial(combine, ops.NOT)),
}
_REDUCTIONS: dict[Any, Builder] = {
    np.add: atoms.sum,
    np.multiply: atoms.prod,
    np.maximum: atoms.max,
    np.minimum: atoms.min,
    np.logaddexp: atoms.logsumexp,
    np.hypot: atoms.norm,
}
_DISCONTINUOUS = {
    *("sign", "floor", "ceil", "trunc", "rint", "round", "around", "fix", "heaviside"),
    *("remainder", "fmod", "floor_divide", "argmax", "argmin", "argsort", "count_nonzero"),
}


def call_ufunc(ufunc: Any, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    no_output(options.pop("out", None), options.pop("dtype", None))
    build = _UFUNCS.get(ufunc)
    if build is not None and method == "__call__" and not options:
        return build(*inputs)
    name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
    if build is None:
        raise _unknown(name)
    if method == "__call__":
        return _call(name, lambda *args: build(*args), inputs, options)
    if method == "outer":
        return _call(name, partial(all_pairs, build), inputs, options)
    if method not in ("reduce", "accumulate") or ufunc not in _REDUCTIONS:
        raise _unknown(name)
    along = _REDUCTIONS[ufunc] if method == "reduce" else running(build)
    return _call(name, along, inputs, {"axis": 0} | options)


def call_function(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    build = FUNCTIONS.get(function) or _SPECIAL.get(function)
    if build is None:
        raise _unknown(function.__name__)
    if function not in (np.where, np.select, np.shape) and any(
        isinstance(arg, Condition) for arg in (*args, *options.values())
    ):
        raise InvalidType(CONDITION_AS_NUMBER)
    no_output(options.pop("out", None), options.pop("dtype", None))
    return _call(function.__name__, build, args, options)


def _call(name: str, build: Builder, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    try:
        inspect.signature(build).bind(*args, **options)
    except TypeError as error:
        raise InvalidType(
            f"np.{name} cannot take these arguments with an expression: {error}. "
            "Leave out the extra ones, or wrap the code in dc.external(fun, x)."
        ) from None
    return build(*args, **options)


def _unknown(name: str) -> InvalidType:
    if name in ("all", "any"):
        return InvalidType(
            f"np.{name} needs truth values, which an expression lacks until it is solved. A "
            "constraint already applies to every entry. For a condition, compare dc.max(x) or "
            "dc.min(x) inside dc.where."
        )
    reason = "is discontinuous" if name in _DISCONTINUOUS else "has no counterpart in dcmodel"
    return InvalidType(
        f"The function {name} {reason}, so it cannot take an expression. Write the term with "
        "dcmodel's functions, or, if it is continuous as a whole, wrap it as dc.external(fun, x), "
        "where fun returns the value and a subgradient. For numbers, use .value."
    )
