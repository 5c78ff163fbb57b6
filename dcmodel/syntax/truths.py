"""NumPy's arithmetic of booleans: a sum means either, a product both, and each is boolean again."""

import warnings
from typing import Any

import numpy as np

from dcmodel.atoms import arithmetic
from dcmodel.atoms.conditions import AND, OR, as_condition
from dcmodel.expressions.atom import Formula
from dcmodel.expressions.comparison import Condition
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression, op_of
from dcmodel.expressions.operand import Operand
from dcmodel.expressions.operations import Rearrange
from dcmodel.expressions.truth import Truth
from dcmodel.syntax.steps import counting, gating, never_both, step

_add = counting(arithmetic.add)


def plus(left: Any, right: Any) -> Any:
    """The sum, which for two truths is whether either holds."""
    if not _are_truths(left, right):
        return _add(left, right)
    either = OR.build(left, right)
    if isinstance(left, Condition) and isinstance(right, Condition):
        return either
    return Truth(_union(left, right, either), as_condition(either))


def _union(left: Any, right: Any, either: Condition) -> Expression:
    """1 where either holds. Where it can, it stays a sum of steps, whose kinks are exact."""
    if never_both(as_number(left), as_number(right)):
        return _add(left, right)
    for mask, other in ((left, right), (right, left)):
        if not isinstance(mask, Operand):
            elsewhere = arithmetic.multiply(np.logical_not(mask), as_number(other))
            return _add(mask, elsewhere)
    return step(either)


def times(multiply: Formula) -> Formula:
    """The product, which for two truths is whether both hold."""
    gated = gating(multiply)

    def product(left: Any, right: Any) -> Any:
        number = gated(left, right)
        if not _are_truths(left, right):
            return number
        return Truth(number, as_condition(AND.build(left, right)))

    return product


def as_number(obj: Any) -> Expression:
    """An expression, in which a truth counts as 0 or 1."""
    return step(obj) if isinstance(obj, Condition) else as_expression(obj)


def _are_truths(left: Any, right: Any) -> bool:
    if isinstance(left, Condition | Truth):
        return isinstance(right, Condition | Truth) or _is_mask(right)
    return isinstance(right, Condition | Truth) and _is_mask(left)


def _is_mask(obj: Any) -> bool:
    if isinstance(obj, list | tuple):
        return len(obj) > 0 and all(map(_is_mask, obj))
    if isinstance(obj, Operand) or not hasattr(obj, "__array__"):
        return isinstance(obj, bool)
    return bool(np.asarray(obj).dtype == bool)


def typed(answer: Any, function: Formula, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Our answer for a function of NumPy, as a truth if NumPy's own would be boolean."""
    if not isinstance(answer, Expression) or isinstance(answer, Truth) or not _has_truth(args):
        return answer
    try:
        with warnings.catch_warnings(action="ignore"):
            theirs = function(*_stand_in(args), **{k: _stand_in(v) for k, v in options.items()})
    except (TypeError, ValueError):  # NumPy refuses some numbers that we take, such as -truth.
        return answer
    if getattr(theirs, "dtype", None) != np.dtype(bool):
        return answer
    # Our answer is a whole number, and NumPy's is whether that differs from 0.
    moved = isinstance(op_of(answer), Rearrange)
    holds = (answer if moved else abs(answer)) > 0.5
    return Truth(answer if moved else step(holds), as_condition(holds))


def _has_truth(args: Any) -> bool:
    """Among the arguments, or in a list of arrays such as np.hstack takes."""
    lists = (arg if isinstance(arg, list | tuple) else (arg,) for arg in args)
    return any(isinstance(item, Truth) for items in lists for item in items)


def _stand_in(obj: Any) -> Any:
    """An array with the shape and the type that ``obj`` would have on numbers."""
    if isinstance(obj, list | tuple):
        return (list if isinstance(obj, list) else tuple)(map(_stand_in, obj))
    if not isinstance(obj, Operand):
        return obj
    return np.ones(as_number(obj).shape, bool if isinstance(obj, Condition | Truth) else float)
