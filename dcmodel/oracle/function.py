"""A compiled graph as the solver sees it: samples, branch models, curvature and hazards."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dcmodel.arrays import ROUNDING, Array, Indices, length
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Variable
from dcmodel.oracle import affine, hazards
from dcmodel.oracle.branches import BranchModel
from dcmodel.oracle.circuit import Circuit
from dcmodel.oracle.kink_steps import Select
from dcmodel.oracle.smooth_steps import BlackBox
from dcmodel.oracle.tape import Sweep, Tape

UNEVEN = 50.0


@dataclass(frozen=True, eq=False)
class Sample:
    """What one evaluation yields."""

    point: Array
    value: float
    gradient: Array
    noise: float
    """The likely rounding error of ``value``."""
    trusted: bool
    """Whether ``gradient`` is certain to be a Clarke subgradient. An external term cannot follow
    the rule for ties, so beside other kinks that needs a generic point."""
    softened: bool
    """Whether an infinite slope was replaced by a steep one."""
    outputs: list[Array]
    """The values of the tape's other roots."""
    sensitivities: list[Array]
    """The derivative of the value with respect to each of those."""
    sweep: Sweep | None
    """Every intermediate value. Stored samples drop it."""

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())

    def light(self) -> Sample:
        return replace(self, sweep=None)


class Program:
    """A tape and its structure, which are built once and serve every solve.

    It pickles as its graph, and compiles again on first use.
    """

    def __init__(self, roots: Sequence[Expression], variables: Sequence[Variable]) -> None:
        self.roots, self.variables = roots, variables

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.roots, self.variables)

    @cached_property
    def tape(self) -> Tape:
        return Tape(self.roots, self.variables)

    @cached_property
    def circuit(self) -> Circuit:
        return Circuit(self.tape)

    @cached_property
    def externals(self) -> int:
        return sum(isinstance(s, BlackBox) and s.sources[0].live for s in self.tape.steps)

    @cached_property
    def switches(self) -> bool:
        return any(isinstance(s, Select) and s.sources[0].live for s in self.tape.steps)


class Function:
    """A program with its parameters held at fixed values. Callers silence NumPy's warnings."""

    def __init__(self, program: Program, blank: Array) -> None:
        self.program, self.blank = program, blank
        self.size = program.tape.size
        self.external = program.externals > 0
        self.opaque = self.external or program.switches
        """Whether f may have kinks that the branch model does not show."""

    @cached_property
    def units(self) -> Array:
        """The natural length of a step in each variable, relative to the others.

        They are all 1 unless the model's own coefficients show that the variables differ widely.
        """
        sizes = affine.column_sizes(self.program.tape, self.blank)
        known = np.isfinite(sizes) & (sizes > 0)
        if not known.any() or sizes[known].max() <= UNEVEN * sizes[known].min():
            return np.ones(self.size)
        sizes = np.where(known, sizes, np.median(sizes[known]))
        return np.asarray(np.maximum(sizes.min() / sizes, 1e-12))

    def sample(self, point: Array, generic: bool = False) -> Sample:
        tape = self.program.tape
        sweep = tape.forward(self.blank.copy(), point)
        adjoint, value = tape.reverse(sweep), sweep.work[tape.outputs[0]].item()
        softened = bool(np.isfinite(value) and not np.isfinite(adjoint[: self.size]).all())
        if softened:
            tape.soften(sweep)
            adjoint = tape.reverse(sweep)
        alone = self.program.externals + sweep.tied <= 1
        return Sample(
            point,
            value,
            adjoint[: self.size].copy(),
            _noise(adjoint, sweep.work),
            (generic or alone) and not softened,
            softened,
            [sweep.work[positions] for positions in tape.outputs[1:]],
            [adjoint[positions] for positions in tape.outputs[1:]],
            sweep,
        )

    def branch_model(self, sample: Sample, reach: float) -> BranchModel:
        return self.program.circuit.branch_model(_sweep(sample), self.units, reach)

    def row_values(self, sample: Sample, ids: Indices) -> Array:
        return self.program.circuit.row_values(_sweep(sample), ids)

    def curvature(self, sample: Sample, model: BranchModel, weights: Array) -> Any:
        return self.program.circuit.curvature(_sweep(sample), model, weights)

    def secant(
        self, sample: Sample, before: Sample, model: BranchModel, weights: Array
    ) -> tuple[Array, float]:
        return self.program.circuit.secant(_sweep(sample), _sweep(before), model, weights)

    def sensitivities(self, sample: Sample, model: BranchModel, weights: Array) -> list[Array]:
        """`Sample.sensitivities` with the kinks' branches weighted."""
        adjoint = self.program.circuit.adjoint(_sweep(sample), model, weights)
        return [adjoint[positions] for positions in self.program.tape.outputs[1:]]

    def output_slopes(self, sample: Sample, units: Array | float = 1.0) -> list[Array]:
        """The length of the gradient of each entry of `Sample.outputs`."""
        slopes = hazards.entry_slopes(self.program.tape, _sweep(sample), units)
        return [slopes[positions] for positions in self.program.tape.outputs[1:]]

    def hazards(self, sample: Sample, radius: float) -> hazards.Hazards:
        return hazards.hazards(self.program.tape, _sweep(sample), radius)

    def outside_domain(self, sample: Sample) -> str:
        if np.isfinite(sample.value):
            return "the subgradient is not finite"
        return hazards.outside_domain(self.program.tape, _sweep(sample))


def _noise(adjoint: Array, work: Array) -> float:
    """Each intermediate value is rounded once, and its adjoint carries that error into f."""
    errors = adjoint * work
    squares = float(errors @ errors)
    if 1e-280 < squares < np.inf:
        return ROUNDING * math.sqrt(squares)
    return ROUNDING * length(errors[np.isfinite(errors)])


def _sweep(sample: Sample) -> Sweep:
    assert sample.sweep is not None, "a stored sample has no intermediate values"
    return sample.sweep
