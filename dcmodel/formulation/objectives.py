"""Which way an expression is to go."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

from dcmodel.expressions.expression import Expression
from dcmodel.oracle.oracle import scalar_expression


class Objective:
    _sign: float

    def __init__(self, expression: Any) -> None:
        self._expression = scalar_expression(expression, "The objective")

    @property
    def expression(self) -> Expression:
        """The function f."""
        return self._expression

    @property
    def value(self) -> Any:
        """f at the variables' present values, or None if one has none."""
        return self._expression.value

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._expression})"


class Minimize(Objective):
    """The objective of making a scalar expression as small as possible.

    >>> import dcmodel as dc
    >>> dc.Minimize(abs(dc.Variable(name="x") - 1))
    Minimize(abs(x - 1))
    """

    _sign = 1.0


class Maximize(Objective):
    """The objective of making a scalar expression as large as possible."""

    _sign = -1.0


sign_of: Callable[[Objective], float] = attrgetter("_sign")
