"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from dcmodel import display
from dcmodel.activity import Activity, Site, require_known
from dcmodel.arrays import Array, frozen, length
from dcmodel.attempt import Outcome
from dcmodel.errors import InvalidType
from dcmodel.expressions.convert import as_expression
from dcmodel.formulation import Instance
from dcmodel.inspection.bundle import Bundle
from dcmodel.inspection.model import DCModel
from dcmodel.solver.certificate import Certificate
from dcmodel.solver.run import Record
from dcmodel.solver.status import Status

UNCERTIFIED_RADIUS = 1e-8
"""Without a certificate, branches are tied within this share of the size of x."""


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

    @cached_property
    def active(self) -> Activity:
        """Which branches of each kink are active or tied at the point, and which constraints.

        It is worked out on first use. That calls an external function once more only if it lies
        inside a kink or a constraint.
        """
        return self._site().activity(externals=True) if self._brief._unexamined else self._brief

    @cached_property
    def _brief(self) -> Activity:
        """As much of `active` as needs no call of the user's functions, for printing."""
        return self._site().activity(externals=False)

    def _site(self) -> Site:
        if self.certificate is not None:
            return Site(self._instance, self.x, self.certificate.radius)
        # Where the point is 0 up to rounding, the start tells the size of x.
        start = self.history[0].x if self.history else None
        size = max(length(self.x), 0.0 if start is None else min(length(start), 1.0))
        return Site(self._instance, self.x, UNCERTIFIED_RADIUS * (size or 1.0))

    def __getstate__(self) -> dict[str, Any]:
        """The fields, without what has been worked out from them."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str | int | slice):
            raise InvalidType(
                f"A result is indexed by a variable, not by {key!r:.60}. Write result[x], or "
                "result.x for the flat point."
            )
        expression = as_expression(key)
        require_known(self._instance, [expression])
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
    model = None if outcome.model is None else DCModel._of(outcome.model)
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
