"""What NumPy would hold as an array of booleans, though it has been through arithmetic."""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from dcmodel.expressions.expression import Expression, Node
from dcmodel.expressions.operand import SYNTAX


def _as_on_an_array(name: str) -> Any:
    """The method of an expression, whose answer is a truth if an array's would be."""

    def on_array(array: Any, *args: Any, **options: Any) -> Any:
        return getattr(array, name)(*args, **options)

    def method(self: Truth, *args: Any, **options: Any) -> Any:
        answer = getattr(self._number, name)(*args, **options)
        return SYNTAX.typed(answer, on_array, (self, *args), options)

    return method


class Truth(Node):
    """Zeros and ones, such as (x > 0) * (x < 1), that serve as a number and as a condition.

    It is never part of a graph: `as_expression` takes its number, and `as_condition` its condition.
    """

    __slots__ = ("_condition", "_number")

    def __init__(self, number: Expression, condition: Expression) -> None:
        super().__init__(number._op, number._args, number._shape, number._column)
        self._number = number
        self._condition = condition

    def __reduce__(self) -> tuple[Any, ...]:
        return Truth, (self._number, self._condition)

    def __radd__(self, other: Any) -> Expression:
        # Adding the integer 0 makes a count of a truth, so built-in sum has no shortcut here.
        return SYNTAX.add(other, self)

    def __and__(self, other: Any) -> Any:
        return SYNTAX.combine("and", self, other)

    def __or__(self, other: Any) -> Any:
        return SYNTAX.combine("or", self, other)

    def __invert__(self) -> Any:
        return SYNTAX.combine("not", self)

    def astype(self, dtype: Any, copy: bool = True) -> Expression:
        """1 where it holds, and 0 elsewhere. For ``bool``, the truth itself."""
        return self if np.dtype(dtype) == bool else self._number

    __rand__ = __and__
    __ror__ = __or__
    __getitem__ = _as_on_an_array("__getitem__")
    __abs__ = _as_on_an_array("__abs__")
    __matmul__ = _as_on_an_array("__matmul__")
    __rmatmul__ = _as_on_an_array("__rmatmul__")
    transpose = _as_on_an_array("transpose")
    reshape = _as_on_an_array("reshape")
    ravel = flatten = _as_on_an_array("ravel")
    squeeze = _as_on_an_array("squeeze")
    max = _as_on_an_array("max")
    min = _as_on_an_array("min")
    dot = _as_on_an_array("dot")
    T = property(transpose)


number_of: Callable[[Truth], Expression] = attrgetter("_number")
condition_of: Callable[[Truth], Expression] = attrgetter("_condition")
