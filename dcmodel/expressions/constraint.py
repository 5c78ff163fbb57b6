"""Comparisons, which serve as the constraints of a problem and as the conditions of `where`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

import numpy as np

from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions import graph, ops
from dcmodel.expressions.arithmetic import broadcast_shape, elementwise
from dcmodel.expressions.convert import CONDITION_AS_NUMBER, as_expression
from dcmodel.expressions.data import comes_from
from dcmodel.expressions.expression import Expression, Operand, Shape, refusal
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.printing import FULL_LENGTH, describe


class Condition(Operand):
    """A statement about expressions, entry by entry."""

    def _condition(self) -> Expression:
        """The boolean node that `where` puts in the graph."""
        raise NotImplementedError

    def _describe(self, limit: int) -> str:
        return describe(self._condition(), limit)

    def __and__(self, other: Any) -> Condition:
        return combine(ops.AND, self, other)

    def __rand__(self, other: Any) -> Condition:
        return combine(ops.AND, other, self)

    def __or__(self, other: Any) -> Condition:
        return combine(ops.OR, self, other)

    def __ror__(self, other: Any) -> Condition:
        return combine(ops.OR, other, self)

    def __invert__(self) -> Condition:
        return combine(ops.NOT, self)

    def __bool__(self) -> NoReturn:
        raise InvalidType(
            f"{self._describe(80)} is neither true nor false until the problem is solved. "
            + self._truth_remedy()
        )

    def _truth_remedy(self) -> str:
        return (
            "In place of built-in max or min, use dc.max(a, b) or dc.maximum(a, b), dc.min or "
            "dc.minimum; in place of np.max([a, b]) or np.min([a, b]), dc.max([a, b]) or "
            "dc.min([a, b]); in place of `if`, dc.where(condition, a, b); and in place of `and`, "
            "`or` and `not`, &, | and ~. Write a chained 0 <= x <= 1 as two constraints, "
            "0 <= x and x <= 1, or as bounds."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = refusal(CONDITION_AS_NUMBER)
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __matmul__ = __rmatmul__ = __add__
    __neg__ = __abs__ = __float__ = __int__ = __add__
    __le__ = __ge__ = __lt__ = __gt__ = refusal(
        "Comparisons cannot be chained. Write 0 <= x <= 1 as two constraints, 0 <= x and x <= 1, "
        "or as the condition (0 <= x) & (x <= 1)."
    )

    def __str__(self) -> str:
        return self._describe(FULL_LENGTH)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self})"


class Combination(Condition):
    """Comparisons joined by ``&``, ``|`` and ``~``."""

    def __init__(self, node: Expression) -> None:
        self._node = node

    def _condition(self) -> Expression:
        return self._node


class Constraint(Condition):
    """A comparison of two expressions, entry by entry, made by ``<=``, ``>=`` or ``==``.

    After a solve, ``dual_value`` holds its multipliers. A comparison by ``<``, ``<=``, ``>``
    or ``>=`` also serves as the condition of `where`.

    >>> import dcmodel as dc
    >>> x = dc.Variable(2, name="x", value=[0.5, 3])
    >>> (x <= 1).violation()
    array([0., 2.])
    """

    def __init__(self, left: Any, relation: str, right: Any) -> None:
        inequality = relation not in ("==", "!=")
        left, right = as_expression(left, inequality), as_expression(right, inequality)
        if relation == "==" and isinstance(left, Constant):
            # Python turns 1 == x around but NumPy does not; the dual's sign must not tell.
            left, right = right, left
        self._shape = broadcast_shape(left, right)
        self._left: Expression = left
        self._relation = relation
        self._right: Expression = right
        self.dual_value: Any = None

    @property
    def shape(self) -> Shape:
        """The shape to which the two sides broadcast."""
        return self._shape

    def violation(self) -> Any:
        """By how much each entry fails at the current values, or None if a value is missing."""
        if self._relation == "!=":
            _check(self)
        excess = graph.evaluate(elementwise(ops.SUBTRACT, *self._ascending()))
        if excess is None:
            return None
        excess = np.abs(excess) if self._relation == "==" else np.maximum(excess, 0.0)
        return excess if self._shape else float(excess)

    def _ascending(self) -> tuple[Expression, Expression]:
        """The side that should be smaller, then the other."""
        return (self._right, self._left) if ">" in self._relation else (self._left, self._right)

    def _condition(self) -> Expression:
        if self._relation in ("==", "!="):
            raise InvalidValue(
                f"The equality condition {self._describe(80)} cannot choose a branch: it singles "
                "out isolated points, where that branch's slope is not the function's. Use <, <=, "
                "> or >=, as in abs(x) < 1e-8. As a constraint, put it in the Problem's list."
            )
        return elementwise(
            ops.LESS_EQUAL if "=" in self._relation else ops.LESS, *self._ascending()
        )

    def _describe(self, limit: int) -> str:
        right = describe(self._right, (limit - 4) // 2)
        return f"{describe(self._left, limit - 4 - len(right))} {self._relation} {right}"

    def _truth_remedy(self) -> str:
        if self._relation not in ("==", "!="):
            return super()._truth_remedy()
        return (
            "== builds a constraint, so `if`, `in` and list.index cannot use it. To look for an "
            "expression, use `is` or a set, as in `x in {y, z}`. To compare numbers, use .value. "
            "To choose between expressions, use dc.where with an inequality. Write a chained "
            "a == b == c as two constraints."
        )


def combine(op: ops.Plain, *conditions: Any) -> Condition:
    return Combination(elementwise(op, *map(as_condition, conditions)))


def as_condition(obj: Any) -> Expression:
    """The boolean node of a comparison, a SymPy condition or a fixed mask."""
    if isinstance(obj, Condition):
        return obj._condition()
    if comes_from(obj, "sympy"):
        from dcmodel.expressions.sympy_import import import_condition

        return import_condition(obj)
    mask = as_expression(obj)
    if not isinstance(mask, Constant):
        raise InvalidType(
            f"{describe(mask)} is a number, not a condition. Compare it with something, as in "
            "x > 0, and put each comparison in parentheses around &, | and ~."
        )
    return Constant(np.array(mask._data != 0, dtype=float))


def as_constraints(items: Any) -> list[Constraint]:
    """The constraints in ``items``, however nested, in order and checked."""
    found: list[Constraint] = []
    pending = [] if items is None else [items]
    while pending:
        item = pending.pop()
        if isinstance(item, Constraint):
            found.append(_check(item))
        elif comes_from(item, "sympy"):
            from dcmodel.expressions.sympy_import import import_constraints

            found.extend(map(_check, import_constraints(item)))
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
    relation = constraint._relation
    if relation in ("<", ">"):
        raise InvalidValue(
            f"The strict inequality {describe(constraint)} cannot be a constraint, since a minimum "
            f"on its edge is never reached. Write {relation}=, with a margin if you need one."
        )
    if relation == "!=":
        raise InvalidValue(
            f"{describe(constraint)} cannot be a constraint: only <=, >= and == can. "
            "To keep two sides apart, write abs(a - b) >= margin."
        )
    for side, never in zip(constraint._ascending(), (np.inf, -np.inf), strict=True):
        if isinstance(side, Constant) and (side._data == never).any():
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
