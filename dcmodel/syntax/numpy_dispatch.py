"""What happens when NumPy is called on an expression or a condition."""

import inspect
from functools import partial
from typing import Any

import numpy as np
import scipy.special

from dcmodel.atoms import arithmetic, kinks, norms, reductions, special
from dcmodel.atoms.conditions import where
from dcmodel.atoms.reductions import along_axis
from dcmodel.errors import InvalidType
from dcmodel.expressions import shapes
from dcmodel.expressions.atom import ATOMS, Formula, Reduction
from dcmodel.expressions.broadcasting import broadcast_shape
from dcmodel.expressions.comparison import CONDITION_AS_NUMBER, Condition, Constraint
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression, op_of
from dcmodel.expressions.graph import topological
from dcmodel.syntax import steps, truths
from dcmodel.syntax.complex_arithmetic import conj
from dcmodel.syntax.numpy_functions import FUNCTIONS, accumulating, all_pairs, no_output


def _pair(a: Any, b: Any) -> Expression:
    """Two broadcast arguments, side by side along a new last axis."""
    a, b = as_expression(a), as_expression(b)
    shape = broadcast_shape(a, b)
    return shapes.stack([shapes.broadcast_to(part, shape) for part in (a, b)], -1)


def _ignoring_nan(extremum: Formula, a: Any, b: Any) -> Expression:
    """Where one side is NaN, the other takes its place."""
    a, b = (as_expression(side, infinite=True) for side in (a, b))

    def guarded(side: Expression, other: Expression) -> Expression:
        restricted = any(getattr(op_of(node), "domain", "") for node in topological(side))
        return where(side >= -np.inf, side, other) if restricted else side

    return extremum(guarded(a, b), guarded(b, a))


def _comparison(relation: str) -> Formula:
    return lambda left, right: Constraint(left, relation, right)


_UFUNCS: dict[Any, Formula] = {
    **{f: atom.build for atom in ATOMS.values() for f in atom.numpy if isinstance(f, np.ufunc)},
    np.add: truths.plus,
    np.subtract: steps.counting(arithmetic.subtract),
    np.multiply: truths.times(arithmetic.multiply),
    np.sign: steps.sign,
    np.heaviside: steps.heaviside,
    np.fmax: partial(_ignoring_nan, kinks.maximum),
    np.fmin: partial(_ignoring_nan, kinks.minimum),
    scipy.special.kl_div: lambda x, y: special.REL_ENTR.build(x, y) - x + y,
    np.positive: as_expression,
    np.conjugate: conj,
    np.reciprocal: partial(arithmetic.divide, 1),
    np.exp2: partial(arithmetic.power, 2),
    np.log2: lambda x: np.log(x) / np.log(2),
    np.log10: lambda x: np.log(x) / np.log(10),
    **dict.fromkeys((np.deg2rad, np.radians), lambda x: x * (np.pi / 180)),
    **dict.fromkeys((np.rad2deg, np.degrees), lambda x: x * (180 / np.pi)),
    np.hypot: lambda a, b: norms.norm(_pair(a, b), axis=-1),
    np.logaddexp: lambda a, b: reductions.logsumexp(_pair(a, b), axis=-1),
    np.less: _comparison("<"),
    np.less_equal: _comparison("<="),
    np.greater: _comparison(">"),
    np.greater_equal: _comparison(">="),
    np.right_shift: _comparison(">>"),
    np.left_shift: _comparison("<<"),
    np.equal: _comparison("=="),
    np.not_equal: _comparison("!="),
}
_FOLDS = {atom.fold: atom for atom in ATOMS.values() if isinstance(atom, Reduction)}
_DISCONTINUOUS = {
    *("floor", "ceil", "trunc", "rint", "round", "around", "fix"),
    *("remainder", "fmod", "floor_divide", "argmax", "argmin", "argsort", "count_nonzero"),
}


def call_ufunc(ufunc: Any, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    dtype = options.pop("dtype", None)
    no_output(options.pop("out", None), dtype)
    if dtype is not None and ufunc in (np.add, np.multiply):
        inputs = tuple(map(truths.as_number, inputs))
    answer = _apply(ufunc, method, inputs, options)
    if dtype is not None:
        return answer
    return truths.typed(answer, getattr(ufunc, method), inputs, options)


def _apply(ufunc: Any, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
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
    if method not in ("reduce", "accumulate") or ufunc not in _FOLDS:
        raise _unknown(name)
    along = along_axis(_FOLDS[ufunc]) if method == "reduce" else accumulating(build)
    return _call(name, along, inputs, {"axis": 0} | options)


def call_function(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    build = FUNCTIONS.get(function)
    if build is None:
        raise _unknown(function.__name__)
    if function not in (np.where, np.select, np.shape) and any(
        isinstance(arg, Condition) for arg in (*args, *options.values())
    ):
        raise InvalidType(CONDITION_AS_NUMBER)
    dtype = options.pop("dtype", None)
    no_output(options.pop("out", None), dtype)
    answer = _call(function.__name__, build, args, options)
    return truths.typed(answer, function, args, options) if dtype is None else answer


def _call(name: str, build: Formula, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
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
    if name == "piecewise":
        return InvalidType("np.piecewise cannot take an expression. Write np.where or np.select.")
    reason = "is discontinuous" if name in _DISCONTINUOUS else "has no counterpart in dcmodel"
    return InvalidType(
        f"The function {name} {reason}, so it cannot take an expression. Write the term with "
        "dcmodel's functions, or, if it is continuous as a whole, wrap it as dc.external(fun, x), "
        "where fun returns the value and a subgradient, or only the value with jac=False. For "
        "numbers, use .value."
    )
