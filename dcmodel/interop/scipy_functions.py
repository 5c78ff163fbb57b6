"""The functions and constraints of a SciPy call, as expressions in one variable."""

import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse import csr_array, issparse

from dcmodel.arrays import Array, dense
from dcmodel.atoms.external import external
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions.atom import Formula
from dcmodel.expressions.comparison import Constraint
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.shapes import hstack
from dcmodel.inputs import real_array
from dcmodel.interop.numeric import RealValued, on_numbers
from dcmodel.interop.tracing import Tracer

_DIFFERENCES = ("2-point", "3-point", "cs")


def has_derivative(jac: Any, role: str) -> bool:
    """Whether ``jac`` supplies one. SciPy's differences are wrong at kinks, so they mean no."""
    if callable(jac) or isinstance(jac, bool | np.bool_):
        return callable(jac) or bool(jac)
    if jac is None or (isinstance(jac, str) and jac in _DIFFERENCES):
        return False
    raise InvalidType(
        f"The jac of {role} is {jac!r:.40}. Pass a function, True if fun returns the derivative "
        "after the value, or None to have fun differentiated for you."
    )


def _value_and_derivative(
    fun: Formula, jac: Any, args: tuple[Any, ...], role: str, point: Array
) -> Any:
    answer = on_numbers(fun, args, role, point.copy())
    return (answer, on_numbers(jac, args, role, point.copy())) if callable(jac) else answer


class BlackBoxObjective:
    """``fun`` and ``jac`` as one external function, which keeps the best answer that it gave."""

    def __init__(self, fun: Formula, jac: Any, args: tuple[Any, ...]) -> None:
        self.__name__ = getattr(fun, "__name__", "fun")
        self._evaluate = RealValued(partial(_value_and_derivative, fun, jac, args, "fun"), "fun")
        self._best: tuple[float, Array, Array] | None = None

    def __call__(self, point: Array) -> Any:
        answer = self._evaluate(point)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise InvalidType(
                f"With jac=True, fun must return (value, subgradient), not {answer!r:.40}. "
                "Return that pair, or leave jac out."
            )
        value = real_array(answer[0], "The value that fun returned", nan=True)
        slope = real_array(answer[1], "The subgradient", nan=True).flatten()
        if value.size == 1 and value.item() <= (self._best[0] if self._best else np.inf):
            self._best = value.item(), point.copy(), slope
        return value, slope

    def remembered(self, point: Array) -> Array | None:
        """The subgradient at ``point``, if that is the best point so far."""
        return self._best[2] if self._best and np.array_equal(self._best[1], point) else None


class _BlackBoxRows:
    """A vector function with its Jacobian, called once a point for all its external terms."""

    def __init__(self, fun: Formula, jac: Any, args: tuple[Any, ...], start: Array, role: str):
        self._evaluate = RealValued(partial(_value_and_derivative, fun, jac, args, role), role)
        self._role = role
        self._latest = self._checked(start)
        self.count = self._latest[1].size

    def _checked(self, point: Array) -> tuple[Array, Array, Any]:
        answer = self._evaluate(point)
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise InvalidType(f"With jac=True, {self._role} must return (values, Jacobian).")
        values, jacobian = answer
        values = real_array(values, f"The value of {self._role}", nan=True).flatten()
        if issparse(jacobian):
            jacobian = csr_array(jacobian.reshape(1, -1) if jacobian.ndim == 1 else jacobian)
        else:
            jacobian = real_array(jacobian, f"The jac of {self._role}", nan=True)
            flat = jacobian.ndim < 2 and 1 in (values.size, point.size)
            if flat and jacobian.size == values.size * point.size:
                jacobian = jacobian.reshape(values.size, point.size)
        if jacobian.shape != (values.size, point.size):
            raise InvalidValue(
                f"The jac of {self._role} returned shape {jacobian.shape}. Make it return "
                f"{(values.size, point.size)}: a row for each value, a column for each unknown."
            )
        return point.copy(), values, jacobian.copy()

    def row(self, index: int, point: Array) -> tuple[float, Array]:
        latest = self._latest
        if not np.array_equal(latest[0], point):
            latest = self._latest = self._checked(point)
        _, values, jacobian = latest
        if values.size != self.count:
            raise InvalidValue(
                f"The number of values of {self._role} changed from {self.count} to "
                f"{values.size}. Return the same number at every point."
            )
        return values[index], dense(jacobian[index : index + 1]).ravel()


def convert_constraints(constraints: Any, tracer: Tracer) -> list[Constraint]:
    """SciPy's dictionaries and constraint objects, one or several, as our constraints."""
    if constraints is None:
        return []
    single = isinstance(constraints, Mapping | str | Expression)
    items = [constraints] if single or not isinstance(constraints, Iterable) else constraints
    converted = []
    for number, item in enumerate(items):
        role = f"constraint {number}"
        converted += _between(*_values_and_limits(item, tracer, role), role)
    return converted


def _values_and_limits(item: Any, tracer: Tracer, role: str) -> tuple[Expression, Any, Any]:
    x = tracer.x
    if isinstance(item, LinearConstraint):
        if item.A.shape[1] != x.size:
            raise InvalidValue(
                f"The matrix of {role} has {item.A.shape[1]} columns. "
                f"Give it one for each of the {x.size} entries of x0."
            )
        return as_expression(item.A) @ x, item.lb, item.ub
    if isinstance(item, NonlinearConstraint):
        if np.any(item.keep_feasible):
            message = f"The keep_feasible of {role} is ignored: trial points may violate it."
            warnings.warn(message, OptimizeWarning, stacklevel=4)
        return _values(item.fun, item.jac, (), tracer, role), item.lb, item.ub
    if not isinstance(item, Mapping):
        raise InvalidType(
            f"An object of type {type(item).__name__} cannot be {role}. Give a LinearConstraint, "
            'a NonlinearConstraint or a dict such as {"type": "ineq", "fun": g}.'
        )
    kind = item.get("type")
    if not isinstance(kind, str) or kind.lower() not in ("eq", "ineq"):
        raise InvalidValue(
            f'The "type" of {role} is {kind!r:.40}. Use "eq" for fun(x) == 0, '
            'or "ineq" for fun(x) >= 0.'
        )
    args = item.get("args", ())
    args = tuple(args) if isinstance(args, Iterable) else (args,)
    values = _values(item.get("fun"), item.get("jac"), args, tracer, role)
    return values, 0, 0 if kind.lower() == "eq" else np.inf


def _values(fun: Any, jac: Any, args: tuple[Any, ...], tracer: Tracer, role: str) -> Expression:
    x = tracer.x
    if not callable(fun):
        raise InvalidType(f"The fun of {role} is {fun!r:.40}. Give a function of x.")
    if has_derivative(jac, role):
        rows = _BlackBoxRows(fun, jac, args, tracer.start, role)
        entries: list[Any] = [partial(rows.row, k) for k in range(rows.count)]
        for k, entry in enumerate(entries):
            entry.__name__ = f"{role}, entry {k}" if rows.count > 1 else role
        return hstack([external(entry, x) for entry in entries] or [[]])
    return tracer.expression(fun, args, role)


def _between(values: Expression, lower: Any, upper: Any, role: str) -> list[Constraint]:
    lower = limits(lower, values.size, f"The lb of {role}")
    upper = limits(upper, values.size, f"The ub of {role}")
    if np.any((lower > upper) | np.isposinf(lower) | np.isneginf(upper)):
        raise InvalidValue(f"No value lies between the limits of {role}. Give lb <= ub.")
    equal = lower == upper
    sides = [
        (equal, Expression.__eq__, lower),
        (~equal & np.isfinite(lower), Expression.__ge__, lower),
        (~equal & np.isfinite(upper), Expression.__le__, upper),
    ]
    return [
        compare(values if rows.all() else values[rows], limit[rows])
        for rows, compare, limit in sides
        if rows.any()
    ]


def limits(side: Any, size: int, role: str) -> Array:
    """One limit for each of ``size`` entries. A limit may be infinite."""
    array = real_array(side, role, nan=True).ravel()
    if array.size not in (1, size):
        raise InvalidValue(f"{role} has {array.size} entries. Give one, or {size}.")
    if np.isnan(array).any():
        raise InvalidValue(f"{role} holds NaN. Use -np.inf or np.inf for no limit.")
    return np.broadcast_to(array, size)
