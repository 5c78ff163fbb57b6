"""Comparisons as the constraints of a problem: finding them, checking them, measuring them."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dcmodel.atoms.arithmetic import SUBTRACT
from dcmodel.atoms.matrices import lambda_max
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions.broadcasting import broadcast
from dcmodel.expressions.comparison import (
    Condition,
    Constraint,
    ascending,
    is_semidefinite,
    relation_of,
)
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.operand import SYNTAX
from dcmodel.expressions.pairs import is_complex, pair_of
from dcmodel.expressions.printing import describe
from dcmodel.expressions.shapes import stack
from dcmodel.inputs import comes_from
from dcmodel.syntax.complex_matrices import real_form

TURN = 1 + 1j
"""A complex equality is turned by this before it is split. An imaginary part that is mere rounding,
as in the trace of a Hermitian product, would otherwise become a constraint of its own."""


def residual_of(constraint: Constraint) -> Expression:
    """The real expression that must be at most 0, or 0. A complex entry gives two."""
    excess = broadcast(SUBTRACT, *ascending(constraint))
    if is_complex(excess):
        excess = real_form(excess) if is_semidefinite(constraint) else stack(pair_of(TURN * excess))
    # The product gives the matrix entries of its own, whose adjoints make the dual matrix.
    return lambda_max(1.0 * excess) if is_semidefinite(constraint) else excess


def violation_of(constraint: Constraint) -> Any:
    if relation_of(constraint) == "!=":
        _check(constraint)
    if (excess := residual_of(constraint).value) is None:
        return None
    if np.shape(excess) == (2, *constraint.shape):
        excess = np.hypot(*excess) / abs(TURN)
    excess = np.abs(excess) if relation_of(constraint) == "==" else np.maximum(excess, 0.0)
    return excess if excess.shape else float(excess)


def multipliers_of(constraint: Constraint, flat: Any) -> Any:
    """Those of the residual's entries, or of its matrices, in the constraint's own shape."""
    shape = constraint.shape
    if flat.size > math.prod(shape) and is_semidefinite(constraint):
        blocks = flat.reshape(*shape[:-2], 2, shape[-1], 2, shape[-1]).swapaxes(-3, -2)
        (a, b), (c, d) = np.moveaxis(blocks, (-4, -3), (0, 1))
        flat = a + d + 1j * (c - b)
    elif flat.size > math.prod(shape):
        flat = TURN.conjugate() * np.array([1, 1j]) @ flat.reshape(2, -1)
    return flat.reshape(shape) if shape else flat.item()


def as_constraints(items: Any) -> list[Constraint]:
    """The constraints in ``items``, however nested, in order and checked."""
    found: list[Constraint] = []
    pending = [] if items is None else [items]
    while pending:
        item = pending.pop()
        if isinstance(item, Constraint):
            found.append(_check(item))
        elif comes_from(item, "sympy"):
            found.extend(map(_check, SYNTAX.sympy_import().import_constraints(item)))
        elif isinstance(item, np.ndarray):
            pending.extend(item.ravel().tolist()[::-1])
        elif (
            isinstance(item, Iterable)
            and not isinstance(item, Expression | str | bytes | Mapping)
            and not comes_from(item, "cvxpy")
        ):
            pending.extend(list(item)[::-1])
        else:
            raise InvalidType(_not_a_constraint(item))
    return found


def _check(constraint: Constraint) -> Constraint:
    relation = relation_of(constraint)
    if relation in ("<", ">"):
        raise InvalidValue(
            f"The strict inequality {describe(constraint)} cannot be a constraint, since a minimum "
            f"on its edge is never reached. Write {relation}=, with a margin if you need one."
        )
    if relation == "!=":
        raise InvalidValue(
            f"{describe(constraint)} cannot be a constraint: only <=, >=, ==, << and >> can. "
            "To keep two sides apart, write abs(a - b) >= margin."
        )
    for side, never in zip(ascending(constraint), (np.inf, -np.inf), strict=True):
        if isinstance(side, Constant) and (side.data == never).any():
            raise InvalidValue(
                f"No finite point meets {describe(constraint)}. Check the sign of the infinity."
            )
    return constraint


def _not_a_constraint(item: Any) -> str:
    if isinstance(item, bool | np.bool_):
        return (
            f"A constraint is a plain {item}: Python has already made the comparison, so it held "
            "no dcmodel variable. Compare the variable itself, not its .value, and write an "
            "equality between SymPy expressions as sympy.Eq(a, b)."
        )
    if isinstance(item, Condition):
        return (
            f"The combined condition {describe(item)} cannot be a constraint. For &, list the "
            "comparisons one by one. For a <= 0 or b <= 0, write dc.minimum(a, b) <= 0."
        )
    if isinstance(item, Expression):
        return (
            f"{describe(item)} is an expression, not a constraint. "
            "Compare it with something, using <=, >= or ==."
        )
    if comes_from(item, "cvxpy"):
        return (
            "A CVXPY object cannot be a constraint here. Write it with dc.Variable, or write the "
            'whole model in CVXPY and call problem.solve(method="dcmodel").'
        )
    kind = "A string, which is never evaluated," if isinstance(item, str) else f"{item!r:.60}"
    return f"{kind} is not a constraint. Compare expressions with <=, >= or ==."
