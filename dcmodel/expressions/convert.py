"""Turning whatever users write into an expression."""

import math
from collections.abc import Iterator, Sequence, ValuesView
from typing import Any

import numpy as np
from scipy.sparse import issparse

from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions import sparse
from dcmodel.expressions.comparison import CONDITION_AS_NUMBER, Condition
from dcmodel.expressions.expression import Expression, Opaque, Operation
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.operand import SYNTAX
from dcmodel.expressions.operations import Rearrange
from dcmodel.expressions.pairs import Joined
from dcmodel.expressions.truth import Truth, number_of
from dcmodel.inputs import comes_from, holds_complex, is_number, real_array, real_parts

_LABEL = "A constant"


def as_expression(obj: Any, infinite: bool = False) -> Expression:
    """``obj`` as an expression. Its constants may be infinite only if ``infinite`` is set."""
    if isinstance(obj, Expression):
        return number_of(obj) if type(obj) is Truth else obj
    if (isinstance(obj, float) and math.isfinite(obj)) or (type(obj) is int and abs(obj) < 1e300):
        return Constant(np.array(obj, dtype=float))
    if isinstance(obj, np.ndarray):
        return _from_array(obj, infinite)
    if isinstance(obj, str | bytes | np.generic | complex):
        return _from_numbers(obj, infinite)
    if isinstance(obj, list | tuple):
        return _from_list(obj, infinite)
    if sparse.is_sparse_matrix(obj):
        if holds_complex(obj):
            return Joined(*(sparse.embed(sparse.checked(part)) for part in (obj.real, obj.imag)))
        return sparse.embed(sparse.checked(obj, infinite))
    if comes_from(obj, "sympy"):
        return SYNTAX.sympy_import().import_expression(obj, infinite)
    if is_number(obj) or issparse(obj) or type(obj).__name__ == "NAType":
        return _from_numbers(obj, infinite)
    if isinstance(obj, Condition):
        raise InvalidType(CONDITION_AS_NUMBER)
    if isinstance(obj, Opaque):
        obj.refuse()
    if comes_from(obj, "cvxpy"):
        raise InvalidType(
            "CVXPY's objects do not mix with dcmodel's. Use dc.Variable and dcmodel's functions, "
            'or write the whole model in CVXPY and call problem.solve(method="dcmodel").'
        )
    if hasattr(obj, "__array__") and not isinstance(obj, type):
        return _from_array(np.asarray(obj), infinite)
    if isinstance(obj, Iterator | Sequence | ValuesView):
        return _from_list(list(obj), infinite)
    if callable(obj):
        raise InvalidType(
            "A function is not an expression. Call it on a dc.Variable, or wrap it as "
            "dc.external(fun, x) if it returns a value and a subgradient."
        )
    kind = "None" if obj is None else f"An object of type {type(obj).__name__}"
    raise InvalidType(
        f"{kind} cannot be part of an expression. Use numbers, arrays, variables or SymPy symbols."
    )


def _from_numbers(obj: Any, infinite: bool) -> Expression:
    if not holds_complex(obj) or (infinite and not np.any(np.imag(obj))):
        return Constant(real_array(obj, _LABEL, infinite))
    real, imag = real_parts(obj, _LABEL)
    return Joined(Constant(real), Constant(imag))


def _from_array(array: Any, infinite: bool) -> Expression:
    if array.dtype != object or all(map(is_number, array.flat)):
        return _from_numbers(array, infinite)
    if array.ndim == 0:
        return as_expression(array.item(), infinite)
    return _from_list(array.tolist(), infinite)


def _from_list(items: Sequence[Any], infinite: bool) -> Expression:
    if not any(isinstance(item, Expression | np.ma.MaskedArray) for item in items):
        try:
            array = np.array(items)
        except (InvalidType, ValueError):
            pass  # Ragged, or with array expressions further in: `stacked` deals with both.
        else:
            if array.dtype.kind in "biufc":
                return _from_array(array, infinite)
    return stacked([as_expression(item, infinite) for item in items])


def stacked(parts: Sequence[Expression], axis: int = 0) -> Expression:
    """Expressions of one shape, joined along a new axis."""
    shape = parts[0]._shape
    for part in parts:
        if part._shape != shape:
            raise InvalidValue(
                f"Entries of shapes {shape} and {part._shape} cannot be stacked. Use dc.hstack "
                "to join them end to end, or dc.maximum(a, b) to compare them entry by entry."
            )
    data = [part.data for part in parts if isinstance(part, Constant)]
    if len(data) == len(parts):
        return Constant(np.stack(data, axis))
    shape = (*shape[:axis], len(parts), *shape[axis:])
    return Operation(Rearrange("stack", axis), tuple(parts), shape)
