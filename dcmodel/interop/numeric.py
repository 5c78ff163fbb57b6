"""Calling a user's function on numbers, although it may be written with our atoms."""

from typing import Any

import numpy as np

from dcmodel.arrays import Array
from dcmodel.errors import Error, InvalidType, InvalidValue
from dcmodel.expressions.atom import Formula
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.graph import parameters_of, variables_of
from dcmodel.expressions.leaves import Parameter
from dcmodel.inputs import holds_complex

IMAGINARY_ROUNDING = 1e-12
"""The share of a function's size up to which an imaginary part counts as rounding."""


def on_numbers(fun: Formula, args: tuple[Any, ...], role: str, point: Array) -> Any:
    """``fun(point, *args)``, with each expression in the answer replaced by its value."""
    try:
        answer = fun(point, *args)
    except (Error, AttributeError) as error:
        # Our atoms refuse a constant that is not finite, as in where(x > 0, np.log(x), 0), and an
        # array lacks some members of an expression. A parameter has neither fault.
        try:
            answer = fun(Parameter(point.shape, name="x", value=point), *args)
        except Exception:
            raise error from error.__cause__
    return _evaluated(answer, role)


class ComplexValue(InvalidType):
    """A user's function that must be real is not."""


class RealValued:
    """A function whose values may have a complex type, if their imaginary parts are rounding."""

    def __init__(self, function: Formula, role: str) -> None:
        self._function, self._role, self._largest = function, role, 0.0

    def __call__(self, point: Array) -> Any:
        answer = self._function(point)
        if isinstance(answer, tuple) and len(answer) == 2:
            return self._real(answer[0]), answer[1]
        return self._real(answer)

    def _real(self, answer: Any) -> Any:
        if not holds_complex(answer):
            return answer
        values = np.asarray(answer, dtype=complex)
        finite = values[np.isfinite(values)]
        # Near a zero of the function, its earlier values tell the size of the terms that cancel.
        self._largest = max(self._largest, np.abs(finite.real).max(initial=0.0))
        if (imaginary := np.abs(finite.imag) > IMAGINARY_ROUNDING * self._largest).any():
            raise ComplexValue(
                f"{self._role} returned the complex value {finite[imaginary][0]:.6g}, and must be "
                "real. Take its modulus with abs(), or its real part with np.real()."
            )
        return np.where(np.isfinite(values), values.real, np.nan)


def foreign_variable(role: str) -> InvalidValue:
    return InvalidValue(
        f"{role} depends on a variable other than its argument. "
        "Solve a model of several variables with dc.Problem."
    )


def _evaluated(answer: Any, role: str) -> Any:
    if isinstance(answer, np.ndarray) and answer.dtype == object:
        answer = answer.tolist()
    if isinstance(answer, tuple):
        return tuple(_evaluated(entry, role) for entry in answer)
    if isinstance(answer, list):
        return [_evaluated(entry, role) for entry in answer]
    if not isinstance(answer, Expression):
        return answer
    if variables_of(answer):
        raise foreign_variable(role)
    for parameter in parameters_of(answer):
        if parameter.value is None:
            raise InvalidValue(
                f"The parameter {parameter.name} has no value. Set {parameter.name}.value first."
            )
    return answer.value
