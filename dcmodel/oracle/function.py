"""A compiled graph as the solver sees it: samples, branch models, curvature and singularities."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dcmodel.arrays import ROUNDING, Array, Indices, Mask, Matrix, join, length, row_lengths
from dcmodel.atoms.elementwise import SQUARE
from dcmodel.audit import UserProblem
from dcmodel.branches import assembly, clusters, lagrangian, resting, screening
from dcmodel.branches.branch_model import BranchModel
from dcmodel.branches.curvature import Curvature
from dcmodel.branches.kink_graph import KinkGraph
from dcmodel.branches.lifting import Lifting
from dcmodel.branches.screening import ScreeningRule
from dcmodel.compiler.lowering import compiled
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Variable
from dcmodel.tape import affine, singularities
from dcmodel.tape.kink_steps import Select
from dcmodel.tape.matrix_steps import LogDeterminant
from dcmodel.tape.rounding import rounding_errors
from dcmodel.tape.sensitivity import (
    Reading,
    Sensitivities,
    readings,
    saturated,
    sensitivities,
)
from dcmodel.tape.singularities import Singularities
from dcmodel.tape.smooth_steps import BlackBox, Elementwise
from dcmodel.tape.tape import Sweep, Tape
from dcmodel.tolerances import ROUNDOFF_MARGIN

WORTH_KEEPING = 50_000
"""Gradients with fewer entries are found again faster than they are pieced together."""


@dataclass(frozen=True, eq=False)
class Sample:
    """What one evaluation yields."""

    point: Array
    value: float
    gradient: Array
    value_roundoff: float
    """The likely rounding error of ``value``."""
    trusted: bool
    """Whether ``gradient`` is certain to be a Clarke subgradient. An external term cannot follow
    the rule for ties, so beside other kinks that needs a generic point."""
    softened: bool
    """Whether an infinite slope was replaced by a steep one."""
    outputs: list[Array]
    """The values of the tape's other roots."""
    output_adjoints: list[Array]
    """The derivative of the value with respect to each of those."""
    sweep: Sweep | None
    """Every intermediate value. Stored samples drop it."""

    @cached_property
    def finite(self) -> bool:
        return math.isfinite(self.value) and bool(np.isfinite(self.gradient).all())

    @property
    def penalised(self) -> bool:
        """Whether the value includes a penalty on constraints."""
        return bool(self.outputs)

    @property
    def objective(self) -> float:
        """The value without any penalty."""
        return float(self.outputs[0].item()) if self.outputs else self.value

    @property
    def residuals(self) -> Array:
        """Those of the penalised constraints."""
        return self.outputs[1] if self.outputs else np.zeros(0)

    @property
    def matrices(self) -> list[Array]:
        """The flat matrices of the semidefinite constraints."""
        return self.outputs[2:]

    def light(self) -> Sample:
        return self if self.sweep is None else self._light

    @cached_property
    def _light(self) -> Sample:
        return replace(self, sweep=None)


class Program:
    """A tape and its structure, which are built once and serve every solve.

    The first root is the function. Under a penalty, the objective and the constraints' residuals
    follow, then the matrices of semidefinite constraints, and ``equal`` marks the equalities. It
    pickles as its graph, and compiles on first use.
    """

    def __init__(
        self, roots: Sequence[Expression], variables: Sequence[Variable], equal: Any = None
    ) -> None:
        self.roots = roots
        self.variables = variables
        self.equal = equal

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.roots, self.variables, self.equal)

    @cached_property
    def tape(self) -> Tape:
        return compiled(self.roots, self.variables)

    @cached_property
    def kink_graph(self) -> KinkGraph:
        return KinkGraph(self.tape)

    @cached_property
    def lifting(self) -> Lifting:
        return Lifting(self.kink_graph)

    @property
    def residual_entries(self) -> Indices:
        """Where the residuals of the penalised constraints lie in the work vector."""
        return self.tape.outputs[2]

    @cached_property
    def affine_entries(self) -> Mask:
        return affine.affine_entries(self.tape)

    @cached_property
    def readings(self) -> list[list[Reading]]:
        return readings(self.tape, self.affine_entries)

    @cached_property
    def quadratic(self) -> bool:
        """Whether it curves, and only by squares of affine entries that no kink reads."""
        curved = [step for step in self.tape.steps if step.curved]
        if not curved or not all(
            isinstance(step, Elementwise)
            and step.atom is SQUARE
            and step.sources[0].read(self.affine_entries).all()
            for step in curved
        ):
            return False
        return not self.kink_graph.bends_in_kinks

    @cached_property
    def boxes(self) -> list[BlackBox]:
        """The external terms that depend on a variable."""
        return [s for s in self.tape.steps if isinstance(s, BlackBox) and s.sources[0].live]

    @cached_property
    def derivatives(self) -> str:
        """The least exact way in which some slopes are found."""
        if any(box.term.differenced for box in self.boxes):
            return "differences"
        return "symbolic" if all(box.term.exact for box in self.boxes) else "given"

    @cached_property
    def barrier(self) -> bool:
        """Whether it has a log_det, whose curvature shows the shape of its domain."""
        return any(isinstance(step, LogDeterminant) for step in self.tape.steps)

    @cached_property
    def switches(self) -> bool:
        return any(isinstance(s, Select) and s.sources[0].live for s in self.tape.steps)


class Function:
    """A program with its parameters held at fixed values. Callers silence NumPy's warnings."""

    def __init__(
        self, program: Program, blank: Array, user: UserProblem | None = None, penalties: Any = None
    ) -> None:
        self.penalties: Array = penalties
        """The weights of the penalised constraints, which are among those values."""
        self.program = program
        self.blank = blank
        self.user = user
        """The problem that it stands for, against which a success is audited."""
        self.size = program.tape.size
        self.external = bool(program.boxes)
        self.hidden_kinks = self.external or program.switches
        """Whether f may have kinks that the branch model does not show."""
        self._affine: list[tuple[Indices, Matrix]] = []

    def sample(self, point: Array, generic: bool = False) -> Sample:
        return self._sample(self.program.tape.forward(self.blank.copy(), point), point, generic)

    def reweighed(self, sample: Sample) -> Sample:
        """A sample that the same program gave under other weights, as it is under these."""
        again = self._sample(self.program.tape.redone(_sweep(sample), self.blank), sample.point)
        return replace(again, trusted=False, softened=True) if sample.softened else again

    def _sample(self, sweep: Sweep, point: Array, generic: bool = False) -> Sample:
        tape = self.program.tape
        adjoint = tape.reverse(sweep)
        value = sweep.work[tape.outputs[0]].item()
        softened = bool(np.isfinite(value) and not np.isfinite(adjoint[: self.size]).all())
        if softened:
            tape.soften(sweep)
            adjoint = tape.reverse(sweep)
        alone = len(self.program.boxes) + sweep.tied <= 1
        return Sample(
            point,
            value,
            adjoint[: self.size].copy(),
            _noise(adjoint, tape.sizes(sweep.work)),
            (generic or alone) and not softened,
            softened,
            [sweep.work[positions] for positions in tape.outputs[1:]],
            [adjoint[positions] for positions in tape.outputs[1:]],
            sweep,
        )

    def part(self, sample: Sample, positions: Indices, factors: Array) -> tuple[float, Array]:
        """The value and a subgradient of a weighted sum of entries of the work vector."""
        sweep = _sweep(sample)
        seeds = np.bincount(positions, factors, len(sweep.work))
        gradient = self.program.tape.pull(sweep.slopes, seeds)[: self.size]
        return float(factors @ sweep.work[positions]), gradient.copy()

    def branch_model(
        self, sample: Sample, reach: float, rule: ScreeningRule | None = None
    ) -> BranchModel:
        return assembly.branch_model(self.program.kink_graph, _sweep(sample), reach, rule)

    def bends_down(self, sample: Sample) -> bool:
        """Whether f falls with some kink here."""
        return bool((screening.kink_adjoints(self.program.kink_graph, _sweep(sample)) < 0).any())

    def held_variables(self, sample: Sample, sides: Array) -> Mask | None:
        return resting.held_variables(
            self.program.kink_graph, _sweep(sample), sample.gradient, sides
        )

    def crossed(self, sample: Sample, near: Mask, move: Array) -> tuple[Indices, float]:
        return screening.crossed(self.program.kink_graph, _sweep(sample), near, move)

    def shares(self, sample: Sample, model: BranchModel, weights: Array) -> Array:
        return lagrangian.branch_shares(self.program.kink_graph, _sweep(sample), model, weights)

    def net_shares(self, sample: Sample, weights: Array) -> Array:
        """The same from one weight for each row of the kink graph."""
        tape, kink_graph = self.program.tape, self.program.kink_graph
        seeds = 1.0 * (np.arange(len(self.blank)) == tape.outputs[0])
        adjoint = tape.pull(kink_graph.weighted(_sweep(sample), weights), seeds)
        return np.asarray(weights * adjoint[kink_graph.outputs[kink_graph.owners]])

    def roundoff(self, sample: Sample) -> Array:
        """By how much rounding may have changed each entry of the work vector."""
        return ROUNDOFF_MARGIN * rounding_errors(self.program.tape, _sweep(sample))

    def abs_gradient(self, sample: Sample, model: BranchModel, weights: Array) -> Array:
        sweep = _sweep(sample)
        known = sweep.terms
        if known is None or known[0] is not model.ids or not np.array_equal(known[1], weights):
            terms = lagrangian.abs_gradient(self.program.kink_graph, sweep, model, weights)
            known = sweep.terms = model.ids, weights, terms
        return known[2]

    def weighted_gradient(self, sample: Sample, model: BranchModel, weights: Array) -> Array:
        return lagrangian.adjoint_of(self.program.kink_graph, _sweep(sample), model, weights)[
            : self.size
        ]

    def gradients(self, sample: Sample, entries: Indices) -> Matrix:
        """Those of affine entries are the same at every point, so the latest are kept."""
        jacobian = self.program.kink_graph.jacobian
        if self.program.tape.pattern is not None:
            return jacobian(_sweep(sample), entries)
        fixed = self.program.affine_entries[entries]
        for known, rows in self._affine:
            if np.array_equal(known, entries[fixed]):
                if fixed.all():
                    return rows
                rows = join([rows, jacobian(_sweep(sample), entries[~fixed])], axis=0)
                return rows[np.argsort(np.argsort(~fixed, kind="stable"))]
        rows = jacobian(_sweep(sample), entries)
        if fixed.all() or rows.size > WORTH_KEEPING:
            part = rows if fixed.all() else rows[np.flatnonzero(fixed)]
            if fixed.all() or 2 * part.size > rows.size:
                self._affine = [(entries[fixed], part), *self._affine[:1]]
        return rows

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_affine": []}

    def sensitivities(self, sample: Sample, root: int = 0) -> Sensitivities:
        sweep = _sweep(sample)
        program = self.program
        if sweep.sensitivities is None or sweep.sensitivities[0] != root:
            sweep.sensitivities = (
                root,
                sensitivities(program.tape, sweep, program.affine_entries, program.readings, root),
            )
        found: Sensitivities = sweep.sensitivities[1]
        return found

    def saturated(self, sample: Sample) -> Mask:
        return saturated(self.program.tape, _sweep(sample))

    def holding(self, sample: Sample, entries: Indices) -> Sample:
        """The sample with these entries of the work vector treated as constants."""
        tape = self.program.tape
        slopes = list(_sweep(sample).slopes)
        held = np.bincount(entries, minlength=len(self.blank)) > 0
        for i, step in enumerate(tape.steps):
            if (own := held[step.out]).any():
                slopes[i] = [None if s is None else np.where(own, 0.0, s) for s in slopes[i]]
        sweep = replace(_sweep(sample), slopes=slopes, held=entries)
        adjoint = tape.reverse(sweep)
        gradient = adjoint[: self.size].copy()
        noise = _noise(adjoint, tape.sizes(sweep.work))
        return replace(sample, gradient=gradient, value_roundoff=noise, trusted=False, sweep=sweep)

    def row_values(self, sample: Sample, model: BranchModel) -> Array:
        """Those of a model that may belong to another point."""
        kink_graph = self.program.kink_graph
        sweep = _sweep(sample)
        return clusters.aligned(kink_graph, sweep, model, kink_graph.row_values(sweep, model.ids))

    def curvature(self, sample: Sample, model: BranchModel, weights: Array) -> Curvature | None:
        return lagrangian.curvature(
            self.program.kink_graph, _sweep(sample), model, weights, partial(self.gradients, sample)
        )

    def secant(
        self, sample: Sample, before: Sample, model: BranchModel, weights: Array
    ) -> tuple[Array, float]:
        return lagrangian.secant(
            self.program.kink_graph, _sweep(sample), _sweep(before), model, weights
        )

    def reads_external(
        self, sample: Sample, before: Sample, model: BranchModel, weights: Array
    ) -> bool:
        """Whether f depends on an external term at a sample, or by the weights at an earlier
        one."""
        program = self.program
        weights = np.where(model.favoured(weights), weights, model.active)
        weighted = lagrangian.adjoint_of(program.kink_graph, _sweep(before), model, weights)
        plain = program.tape.reverse(_sweep(sample))
        return any(plain[box.out].any() or weighted[box.out].any() for box in program.boxes)

    def output_adjoints(self, sample: Sample, model: BranchModel, weights: Array) -> list[Array]:
        """`Sample.output_adjoints` with the kinks' branches weighted."""
        adjoint = lagrangian.adjoint_of(self.program.kink_graph, _sweep(sample), model, weights)
        return [adjoint[positions] for positions in self.program.tape.outputs[1:]]

    def planned_residuals(self, sample: Sample, model: BranchModel, step: Array) -> Array:
        """Those of the penalised constraints after a step, as the branch model has them."""
        kink_graph = self.program.kink_graph
        changes = np.zeros(len(self.blank))
        rows = model.evaluate(step, model.active)[2] - model.offsets
        changes[kink_graph.row_positions(model.ids)] = rows * kink_graph.row_signs(model.ids)
        return np.asarray(sample.residuals + changes[self.program.residual_entries])

    def repriced(self, model: BranchModel, weights: Array, factors: Array) -> Array:
        """The weights of the branches, with each penalised constraint's multiplier over its weight
        multiplied by a factor. Those that are at an end of their range stay there."""
        kink_graph = self.program.kink_graph
        of_entry = np.ones(len(self.blank))
        of_entry[self.program.residual_entries] = factors
        of_row = of_entry[kink_graph.row_positions(model.ids)]
        reads = of_row != 1
        both = model.per_node(1 * reads)[model.owner] == 2
        neutral = np.where(both, 0.5, 1.0 * ~reads)  # For |h|, and for max(g, 0).
        factor = (model.per_node(of_row * reads) / model.per_node(1 * reads).clip(1))[model.owner]
        inside = (factor > 0) & (np.abs(weights - 0.5) < 0.499)
        return np.where(inside, np.clip(neutral + factor * (weights - neutral), 0.0, 1.0), weights)

    def output_slopes(self, sample: Sample, directions: Array) -> list[Array]:
        """The length of the gradient of each entry of `Sample.outputs`."""
        tape, sweep = self.program.tape, _sweep(sample)
        linearisation = self.program.kink_graph.linearised(sweep, np.concatenate(tape.outputs[1:]))
        if linearisation and linearisation.exact:
            return [
                row_lengths(linearisation.gradients[own] @ directions) for own in tape.outputs[1:]
            ]
        tangents = singularities.entry_tangents(tape, sweep, directions).T
        return [row_lengths(tangents[positions]) for positions in tape.outputs[1:]]

    def singularities(self, sample: Sample, radius: float, directions: Array) -> Singularities:
        return singularities.singularities(self.program.tape, _sweep(sample), radius, directions)

    def outside_domain(self, sample: Sample) -> str:
        if np.isfinite(sample.value):
            return "the subgradient is not finite"
        return singularities.outside_domain(self.program.tape, _sweep(sample))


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
