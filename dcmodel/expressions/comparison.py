"""Comparisons, which serve as the constraints of a problem and as the conditions of `where`."""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NoReturn

import numpy as np

from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions.operand import FULL_LENGTH, SYNTAX, Operand, Shape, refusal

SEMIDEFINITE = (">>", "<<")
_RELATIONS = ("<=", ">=", "==", "<", ">", "!=", *SEMIDEFINITE)
CONDITION_AS_NUMBER = (
    "A comparison is a constraint or a condition, and a number only in +, - and *. Use "
    "dc.where(condition, a, b) for a piecewise function, or list the comparison among the "
    "constraints of a Problem."
)


class Condition(Operand):
    """A statement about expressions, entry by entry."""

    def __and__(self, other: Any) -> Condition:
        return SYNTAX.combine("and", self, other)

    def __rand__(self, other: Any) -> Condition:
        return SYNTAX.combine("and", other, self)

    def __or__(self, other: Any) -> Condition:
        return SYNTAX.combine("or", self, other)

    def __ror__(self, other: Any) -> Condition:
        return SYNTAX.combine("or", other, self)

    def __invert__(self) -> Condition:
        return SYNTAX.combine("not", self)

    def __bool__(self) -> NoReturn:
        raise InvalidType(
            f"{SYNTAX.describe(self, 80)} is neither true nor false until the problem is solved. "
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

    def __add__(self, other: Any) -> Any:
        return SYNTAX.add(self, other)

    def __sub__(self, other: Any) -> Any:
        return SYNTAX.subtract(self, other)

    def __rsub__(self, other: Any) -> Any:
        return SYNTAX.subtract(other, self)

    def __mul__(self, other: Any) -> Any:
        return SYNTAX.star(self, other)

    def __truediv__(self, other: Any) -> Any:
        return SYNTAX.divide(self.astype(float), other)

    def astype(self, dtype: Any) -> Any:
        """1 where it holds, and 0 elsewhere. For ``bool``, the comparison itself."""
        return self if np.dtype(dtype) == bool else SYNTAX.star(self, 1.0)

    __radd__, __rmul__ = __add__, __mul__
    __rtruediv__ = __pow__ = __rpow__ = __matmul__ = __rmatmul__ = refusal(CONDITION_AS_NUMBER)
    __neg__ = __abs__ = __float__ = __int__ = __pow__
    __le__ = __ge__ = __lt__ = __gt__ = __lshift__ = __rshift__ = refusal(
        "Comparisons cannot be chained. Write 0 <= x <= 1 as two constraints, 0 <= x and x <= 1, "
        "or as the condition (0 <= x) & (x <= 1)."
    )

    def __str__(self) -> str:
        return SYNTAX.describe(self, FULL_LENGTH)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self})"


class Combination(Condition):
    """Comparisons joined by ``&``, ``|`` and ``~``."""

    def __init__(self, node: Any) -> None:
        self._node = node


Combination.__name__ = "Condition"


class Constraint(Condition):
    """A comparison of two expressions, entry by entry, made by ``<=``, ``>=`` or ``==``.

    A comparison by ``<``, ``<=``, ``>`` or ``>=`` also serves as the condition of `where`. In
    ``+``, ``-`` and ``*`` it counts as 0 or 1. As in NumPy, the sum of two comparisons or boolean
    masks means either, their product means both, and each is a condition again.
    The formula must still be continuous. If the other factor is seen to vanish at the step, as in
    ``r * (q - (r < 0))`` or ``np.sign(x) * x**2``, the kink is exact. Otherwise it is a `where`.

    ``X >> Y`` and ``Y << X`` say that the symmetric part of X - Y is positive semidefinite. Their
    ``dual_value`` is such a matrix too, and their violation is that of the worst eigenvalue.

    >>> import dcmodel as dc
    >>> x = dc.Variable(2, name="x", value=[0.5, 3])
    >>> (x <= 1).violation()
    array([0., 2.])
    """

    def __init__(self, left: Any, relation: str, right: Any) -> None:
        if relation not in _RELATIONS:
            raise InvalidValue(
                f"{relation!r:.20} is no comparison. Write a <= b, a >= b or a == b."
            )
        self._left, self._right, self._shape = SYNTAX.sides(left, relation, right)
        self._relation = relation
        self._name: str | None = None
        self.dual_value: Any = None
        """The multipliers with CVXPY's signs, or None without a certificate. For an equality they
        are those of left - right, where a plain constant always counts as the right side."""

    @property
    def shape(self) -> Shape:
        """The shape to which the two sides broadcast."""
        return self._shape

    @property
    def name(self) -> str | None:
        """The text given to `named`, or None."""
        return self._name

    def named(self, text: str) -> Constraint:
        """Gives it a name for messages and tables, and returns the constraint itself."""
        if not isinstance(text, str) or not text.strip():
            raise InvalidType(f"The name of a constraint must be some text, not {text!r:.60}.")
        self._name = text
        return self

    def violation(self) -> Any:
        """By how much each entry fails at the current values, or None if a value is missing.

        For ``>>`` and ``<<`` it is one number for each matrix.
        """
        return SYNTAX.violation(self)

    def _truth_remedy(self) -> str:
        if self._relation not in ("==", "!="):
            return super()._truth_remedy()
        return (
            "== builds a constraint, so `if`, `in` and list.index cannot use it. To look for an "
            "expression, use `is` or a set, as in `x in {y, z}`. To compare numbers, use .value. "
            "To choose between expressions, use dc.where with an inequality. Write a chained "
            "a == b == c as two constraints."
        )


node_of: Callable[[Combination], Any] = attrgetter("_node")
sides_of: Callable[[Constraint], tuple[Any, Any]] = attrgetter("_left", "_right")
relation_of: Callable[[Constraint], str] = attrgetter("_relation")


def is_semidefinite(constraint: Constraint) -> bool:
    return constraint._relation in SEMIDEFINITE


def ascending(constraint: Constraint) -> tuple[Any, Any]:
    """The side that should be smaller, then the other."""
    return sides_of(constraint)[:: -1 if ">" in constraint._relation else 1]
