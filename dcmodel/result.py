"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcmodel import display
from dcmodel.arrays import Array, frozen, length
from dcmodel.attempt import Outcome
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions import as_expression, variables_of
from dcmodel.formulation import Instance
from dcmodel.inspection import Bundle, DCModel
from dcmodel.solver.certificate import Certificate
from dcmodel.solver.run import Record
from dcmodel.solver.status import Status


class History(tuple[Record, ...]):
    """One `Record` for each evaluation, in order."""

    _layout: tuple[tuple[str, tuple[int, ...]], ...] = ()

    def to_dataframe(self) -> Any:
        """The records as a pandas table."""
        return display.history_frame(self)

    def __repr__(self) -> str:
        return display.history_text(self)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. It is immutable, and a later solve does not change it.

    ``result[x]`` is the value of a variable, a SymPy symbol or any expression of them.
    """

    x: Array
    """The flat point: the centre if stationary, and otherwise the best point evaluated."""
    value: float
    """The objective at exactly that point."""
    status: Status
    message: str
    """What happened, and what to do next."""
    violation: float
    """The largest constraint violation at the point."""
    evaluations: int
    qp_solves: int
    seconds: float
    history: History
    certificate: Certificate | None
    """The evidence, when the status is stationary."""
    bundle: Bundle | None
    """None only if no point had a finite value. The same goes for the model."""
    model: DCModel | None
    runs: tuple[Result, ...]
    """After a multistart, every start's result, best first."""
    _instance: Instance
    _weights: Array
    """The weights of the penalty in the function that the bundle describes."""
    _feasible: bool

    @property
    def success(self) -> bool:
        """Whether the point is stationary, with a certificate."""
        return self.status is Status.stationary

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str | int | slice):
            raise InvalidType(
                f"A result is indexed by a variable, not by {key!r:.60}. Write result[x], or "
                "result.x for the flat point."
            )
        expression = as_expression(key)
        known = {variable._key for variable in self._instance.formulation.variables}
        if strangers := [v.name for v in variables_of(expression) if v._key not in known]:
            raise InvalidValue(
                f"{strangers[0]} is not a variable of this problem. Use one that appears in its "
                "objective or constraints."
            )
        value = self._instance.evaluate(expression, self.x)
        return value if value.ndim else float(value)

    def plot(self, ax: Any = None) -> Any:
        """Draw the convergence, and return the Matplotlib axes."""
        return display.plot_result(self, ax)

    def __repr__(self) -> str:
        return display.result_text(self)

    def _repr_html_(self) -> str:
        return display.result_html(self)


def history_of(instance: Instance, records: Any) -> History:
    history = History(records)
    history._layout = tuple((v.name, v.shape) for v in instance.formulation.variables)
    return history


def result_of(instance: Instance, outcome: Outcome) -> Result:
    model = outcome.model and DCModel._of(outcome.model, 1e-3 * (length(outcome.point) or 1.0))
    return Result(
        frozen(outcome.point),
        float(outcome.value),
        outcome.stop.status,
        outcome.stop.message,
        float(outcome.violation),
        len(outcome.history),
        outcome.qp_solves,
        outcome.seconds,
        history_of(instance, outcome.history),
        outcome.stop.certificate,
        outcome.bundle,
        model,
        (),
        instance,
        outcome.weights,
        bool(outcome.feasible),
    )


def dual_values(result: Result) -> list[Any]:
    """Each constraint's multipliers, with CVXPY's signs, or None without a certificate."""
    instance, formulation = result._instance, result._instance.formulation
    if result.certificate is None or not formulation.constraints:
        return [None] * len(formulation.constraints)
    grounds, flat = result.certificate._grounds, np.zeros(len(formulation.owners))
    near = np.zeros(len(grounds.normals[0]), dtype=bool)
    near[instance.region.at(result.x).near(result.certificate.radius)] = True
    flat[instance.linear] = (grounds.normals[0] * near)[instance.region.constraint_rows]
    if grounds.sensitivities:
        flat[formulation.penalised] = grounds.sensitivities[1]
    flat = np.where(formulation.equal, flat, np.maximum(flat, 0.0)) + 0.0
    ends = np.searchsorted(formulation.owners, np.arange(1, len(formulation.constraints)))
    parts = zip(formulation.constraints, np.split(flat, ends), strict=True)
    return [part.reshape(c.shape) if c.shape else part.item() for c, part in parts]
