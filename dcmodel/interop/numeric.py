"""Calling a user's function on numbers, although it may be written with our atoms."""

from typing import Any

import numpy as np

from dcmodel.arrays import Array
from dcmodel.errors import Error, InvalidValue
from dcmodel.expressions.atom import Formula
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.graph import parameters_of, variables_of
from dcmodel.expressions.leaves import Parameter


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
