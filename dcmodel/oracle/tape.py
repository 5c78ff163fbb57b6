"""A graph compiled into array steps on one work vector, and the sweeps over them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dcmodel.arrays import Array, Indices, generic_direction
from dcmodel.errors import InvalidValue
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Parameter, Variable
from dcmodel.oracle.lowering import Lowering
from dcmodel.oracle.smooth_steps import Elementwise, Slopes


@dataclass(eq=False)
class Sweep:
    """One evaluation: every intermediate value, and every step's slopes."""

    work: Array
    slopes: list[Slopes]
    tied: bool
    held: Indices | None = None
    """Entries at a pole that are treated as constants."""


class Tape:
    """The steps that compute ``roots``. The first ``size`` entries of the work vector are x."""

    def __init__(self, roots: Sequence[Expression], variables: Sequence[Variable]) -> None:
        lowering = Lowering(roots, variables)
        layout = lowering.builder.finish()
        self.size = sum(variable.size for variable in variables)
        self.steps = layout.steps
        self.template = layout.template
        self.outputs = [layout.final[slot.positions.ravel()] for slot in lowering.outputs]
        self.parameters = {p: layout.final[s.positions.ravel()] for p, s in lowering.parameters}
        self.provenance = lowering.provenance
        self.provenance.final = layout.final
        self._root, self._starts, self._terms = roots[0], layout.starts, layout.terms

    @cached_property
    def _direction(self) -> Array:
        return generic_direction(self.size)

    def term_at(self, position: int) -> Expression:
        """The user's term that computes an entry of the work vector."""
        index = int(np.searchsorted(self._starts, position, side="right")) - 1
        return self._terms[index] if index >= 0 else self._root

    def blank(self, values: Mapping[Parameter, Any] | None = None) -> Array:
        """A work vector with the constants, and the given or else the present parameter values."""
        work = self.template.copy()
        for parameter, positions in self.parameters.items():
            value = (values or {}).get(parameter, parameter.value)
            if value is None:
                raise InvalidValue(
                    f"The parameter {parameter.name} has no value. "
                    f"Set {parameter.name}.value first."
                )
            work[positions] = np.ravel(value)
        return work

    def forward(self, work: Array, point: Array) -> Sweep:
        """Fill a blank work vector. The caller silences NumPy's warnings."""
        work[: self.size] = point
        slopes, tied = [], False
        for step in self.steps:
            slope, tie = step.forward(work)
            slopes.append(slope)
            tied = tied or tie
        if tied:
            tangent = np.zeros(len(work))
            tangent[: self.size] = self._direction
            for i, step in enumerate(self.steps):
                slopes[i] = step.follow(work, tangent, slopes[i])
                step.push(slopes[i], tangent)
        return Sweep(work, slopes, tied)

    def reverse(self, sweep: Sweep) -> Array:
        """The derivative of the first root with respect to every entry of the work vector."""
        for guarded in (False, True):
            adjoint = np.zeros(len(sweep.work))
            adjoint[self.outputs[0]] = 1.0
            for step, slopes in zip(self.steps[::-1], sweep.slopes[::-1], strict=True):
                step.pull(slopes, adjoint, guarded)
            if np.isfinite(adjoint[: self.size]).all():
                break
        return adjoint

    def soften(self, sweep: Sweep) -> None:
        """Replace the infinite slopes at poles by the steep ones beside them."""
        for i, step in enumerate(self.steps):
            if isinstance(step, Elementwise):
                sweep.slopes[i] = step.finite_slopes(sweep.work, sweep.slopes[i])
