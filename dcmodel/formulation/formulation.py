"""A problem as the solver needs it: compiled once, with its constraints sorted by kind."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel import memory
from dcmodel.arrays import Array, Indices, scaled, where
from dcmodel.atoms import kinks
from dcmodel.atoms.matrices import (
    INV,
    SOLVE,
    asymmetry,
    lambda_max,
    lambda_min,
    where_definite,
)
from dcmodel.audit import UserProblem
from dcmodel.errors import InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.batch import Batch
from dcmodel.expressions.comparison import Constraint, ascending, is_semidefinite, relation_of
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.graph import parameters_of, topological, variables_of
from dcmodel.expressions.leaves import Constant, Parameter, Variable, key_of, limits_of, symmetry_of
from dcmodel.expressions.pairs import is_complex, pair_of
from dcmodel.expressions.printing import describe
from dcmodel.formulation.curved import plainly_curved
from dcmodel.formulation.starts import split
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.oracle.function import Function, Program
from dcmodel.syntax.constraints import residual_of
from dcmodel.tape import affine


class Formulation:
    """The constraints' entries are numbered in order. Affine ones go into the subproblems, and
    the others into an exact penalty, whose weights are a parameter. A semidefinite constraint has
    one entry for each matrix, and the equalities that keep variables symmetric come last."""

    def __init__(
        self, objective: Expression, sign: float, constraints: Sequence[Constraint]
    ) -> None:
        self.objective = objective
        self.sign = sign
        self.constraints = tuple(constraints)
        residuals = [residual_of(constraint) for constraint in constraints]
        self.variables: list[Variable] = variables_of([objective, *residuals])
        self.parameters: list[Parameter] = parameters_of([objective, *residuals])
        if not self.variables:
            raise InvalidValue(
                f"The problem has no variables: its objective is the constant "
                f"{describe(objective)}. Build it from a dc.Variable, not from its .value."
            )
        self.size = sum(variable.size for variable in self.variables)
        if not self.size:
            raise InvalidValue("Every variable of the problem is empty. Give one some entries.")
        self.layout = tuple((variable.name, variable.shape) for variable in self.variables)
        for term in (*self.variables, *residuals):
            if term.size > 1e6 and term.size > memory.capacity():
                raise memory.too_large(describe(term), term.shape, term.size, "arrays")
        self.matrices = {
            i: args_of(residuals[i])[0] for i, c in enumerate(constraints) if is_semidefinite(c)
        }
        """For each semidefinite constraint, what must have no positive eigenvalue."""
        self._symmetric = [variable for variable in self.variables if symmetry_of(variable)]
        residuals += [asymmetry(variable, symmetry_of(variable)) for variable in self._symmetric]
        self.residuals = [residual.reshape(-1) for residual in residuals]
        sizes = [residual.size for residual in residuals]
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        """The constraint of each entry."""
        equal = [relation_of(c) == "==" for c in constraints] + [True] * len(self._symmetric)
        self.equal = np.array(equal, dtype=bool)[self.owners]
        self.user = Program([objective], self.variables)
        self._linear: tuple[Array, tuple[Polyhedron, Indices]] | None = None
        self._batches: tuple[Indices, Batch, Batch] | None = None
        self.positive: list[Expression] = []
        """What a default start should make positive, beside the margins of the atoms."""
        self.known_convex = False
        """Whether CVXPY's rules have shown that it is."""
        self.whole = np.concatenate(
            [np.broadcast_to(v.integer, v.shape).ravel() for v in self.variables]
        )
        """The unknowns that are integers."""

    def symmetrised(self, point: Array) -> Array:
        """A flat point without the asymmetry that rounding leaves in symmetric variables."""
        if not self._symmetric:
            return point
        parts = zip(self.variables, split(self.variables, point), strict=True)
        evened = (
            x / 2 + symmetry_of(v) * x.swapaxes(-1, -2) / 2 if symmetry_of(v) else x
            for v, x in parts
        )
        return np.concatenate([np.ravel(x) for x in evened])

    def label(self, owner: int) -> str:
        if owner < len(self.constraints):
            return describe(self.constraints[owner])
        return f"the symmetry of {self._symmetric[owner - len(self.constraints)].name}"

    @cached_property
    def _checker(self) -> tuple[Program, Indices]:
        """The entries that may be affine, and a program for them."""
        maybe = ~plainly_curved(self.residuals)
        rows = shapes.hstack([np.zeros(0), *itertools.compress(self.residuals, maybe)])
        return Program([rows], self.variables), where(maybe[self.owners])

    @cached_property
    def _kinds(self) -> tuple[Indices, Indices]:
        """The affine entries and the others, each with the equalities first."""
        order = np.argsort(~self.equal, kind="stable")
        is_affine = np.zeros(len(order), dtype=bool)
        if len(order) and len(entries := self._checker[1]):
            tape = self._checker[0].tape
            is_affine[entries] = affine.affine_entries(tape)[tape.outputs[0]]
        return order[is_affine[order]], order[~is_affine[order]]

    @property
    def penalised(self) -> Indices:
        return self._kinds[1]

    @cached_property
    def _weights(self) -> Parameter:
        return Parameter(len(self.penalised), name="penalty")

    @cached_property
    def matrix_rows(self) -> dict[int, Indices]:
        """For each semidefinite constraint, the numbers of its rows among all of them."""
        found = {}
        count = 0
        for i, matrix in self.matrices.items():
            found[i] = count + np.arange(math.prod(matrix.shape[:-1])).reshape(matrix.shape[:-1])
            count += found[i].size
        return found

    @cached_property
    def _scales(self) -> Parameter:
        return Parameter(sum(rows.size for rows in self.matrix_rows.values()), name="scales")

    def _scaled_residual(self, i: int) -> Expression:
        if i not in self.matrices:
            return self.residuals[i]
        scales = self._scales[self.matrix_rows[i]]
        return lambda_max(scales[..., None] * scales[..., None, :] * self.matrices[i]).reshape(-1)

    @cached_property
    def inverted(self) -> list[Expression]:
        """The matrices that the objective inverts, and that a constraint holds definite."""
        nodes = topological([self.objective]) if self.matrices else []
        inverted = {id(args_of(node)[0]) for node in nodes if op_of(node) in (INV, SOLVE)}
        return [
            larger
            for smaller, larger in (ascending(self.constraints[i]) for i in self.matrices)
            if id(larger) in inverted and isinstance(smaller, Constant)
            if np.all(lambda_min(smaller + np.zeros(larger.shape)).value >= 0)
        ]

    def _setting(self, weights: Array) -> dict[Parameter, Array]:
        own, scales = np.split(weights, [len(self.penalised)])
        return {
            self._weights: own,
            self._scales: scales if len(scales) else np.ones(self._scales.size),
        }

    @cached_property
    def _programs(self) -> tuple[Program, Program]:
        """The function that is minimised, and the largest violation alone."""
        if not len(self.penalised) and self.sign > 0:
            return self.user, self.user
        signed = self.objective if self.sign > 0 else -self.objective
        if not len(self.penalised):
            return (Program([signed], self.variables),) * 2
        for matrix in self.inverted:  # Beyond its pole no penalty could bring a step back.
            signed = where_definite(signed, matrix)
        needed = np.unique(self.owners[self.penalised])
        at = np.searchsorted(np.flatnonzero(np.isin(self.owners, needed)), self.penalised)
        # The product gives the residuals entries of their own, whose adjoints are the multipliers.
        residual = 1.0 * shapes.hstack([self._scaled_residual(i) for i in needed])[at]
        equal = self.equal[self.penalised]
        count = int(equal.sum())
        parts = [kinks.abs(residual[:count])] if count else []
        violations = shapes.hstack(parts + [kinks.pos(residual[count:])] * (count < len(at)))
        # The zero keeps the search for a feasible point inside the objective's domain.
        largest = kinks.max(self._weights * violations) + 0.0 * signed
        others = [signed, residual, *self.matrices.values()]
        return (
            Program([signed + self._weights @ violations, *others], self.variables, equal),
            Program([largest, *others], self.variables, equal),
        )

    def batches(self, order: Indices, values: dict[Hashable, Any]) -> tuple[Batch, Batch]:
        """The objective as it is minimised, and the constraints' entries in this order."""
        known = self._batches
        if known is None or not np.array_equal(known[0], order):
            objective = self.objective if self.sign > 0 else -self.objective
            rows = shapes.hstack([np.zeros(0), *self.residuals])[order]
            with memory.without_collection():
                first, second = (Batch(e, self.variables, values) for e in (objective, rows))
            self._batches = order, first, second
            return first, second
        return known[1].at(values), known[2].at(values)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_batches": None, "_linear": None}

    def bounds(self) -> tuple[Array, Array]:
        sides = [
            [np.broadcast_to(s, v.shape).ravel() for s in limits_of(v)] for v in self.variables
        ]
        lower, upper = map(np.concatenate, zip(*sides, strict=True))
        return lower, upper

    def instance(self) -> Instance:
        """The problem with the parameters' present values."""
        values = {parameter: parameter.value for parameter in self.parameters}
        instance = Instance(self, values, *self._linear_part())
        instance.function(np.ones(len(self.penalised)))  # Reports a parameter with no value.
        return instance

    def within_bounds(self) -> Instance:
        """One without the constraints, for which nothing needs compiling."""
        values = {parameter: parameter.value for parameter in self.parameters}
        box = Polyhedron(*self.bounds(), sp.csr_array((0, self.size)), np.zeros(0), 0)
        return Instance(self, values, box, np.arange(0))

    def _linear_part(self) -> tuple[Polyhedron, Indices]:
        """The polyhedron, and the entry behind each of its rows. It is kept until a bound or one
        of its parameters changes."""
        bounds = self.bounds()
        blank = self._checker[0].tape.blank() if len(self._kinds[0]) else np.zeros(0)
        data = np.concatenate([*bounds, blank])
        known = self._linear
        if known is None or not np.array_equal(known[0], data):
            known = self._linear = data, self._polyhedron(bounds, blank)
        return known[1]

    def _polyhedron(self, bounds: tuple[Array, Array], blank: Array) -> tuple[Polyhedron, Indices]:
        entries = self._kinds[0]
        matrix = sp.csr_array((0, self.size))
        offsets = np.zeros(0)
        if len(entries):
            program, checked = self._checker
            positions = program.tape.outputs[0][checked.searchsorted(entries)]
            with np.errstate(all="ignore"):
                matrix, offsets = affine.coefficients(program.tape, blank, positions)
        usable = np.where(self.equal[entries], np.isfinite(offsets), offsets < np.inf)
        if not usable.all():
            culprit = self.label(self.owners[entries[~usable][0]])
            raise InvalidValue(
                f"The constraint {culprit} is not finite. Check its data and parameters."
            )
        kept = np.flatnonzero(offsets > -np.inf)
        equalities = int(self.equal[entries[kept]].sum())
        matrix = matrix if len(kept) == len(entries) else matrix[kept]
        return Polyhedron(*bounds, matrix, -offsets[kept], equalities), entries[kept]


class Subject(NamedTuple):
    """Which function a run of a method minimised."""

    weights: Array
    restoring: bool = False
    """Whether it was the largest violation, and not f with its penalty."""


@dataclass(frozen=True, eq=False)
class Instance:
    """A formulation with fixed values for its parameters."""

    formulation: Formulation
    values: dict[Parameter, Any]
    polyhedron: Polyhedron
    linear: Indices
    """The constraint entry behind each row of the polyhedron's matrix."""

    @cached_property
    def user(self) -> UserProblem:
        """For the audit. The rows are the polyhedron's, the penalised ones, and then any others."""
        formulation = self.formulation
        known = np.append(self.linear, formulation.penalised)
        order = np.append(known, where(np.bincount(known, minlength=len(formulation.owners)) == 0))
        return UserProblem(
            partial(formulation.batches, order, self.keyed),
            formulation.equal[order],
            np.isin(formulation.owners[order], list(formulation.matrices)),
        )

    def held(self, point: Array) -> Instance:
        """With the whole unknowns fixed where the point has them.

        Their terms move to the right sides, so that x <= M z becomes a bound, which holds exactly.
        """
        whole, old = self.formulation.whole, self.polyhedron
        if not whole.any():
            return self
        lower, upper = (np.where(whole, point, side) for side in (old.lower, old.upper))
        matrix, right = (
            scaled(old.matrix, None, 1.0 * ~whole),
            old.right - old.matrix @ (point * whole),
        )
        matrix.eliminate_zeros()
        # A row that is left empty keeps its terms, whose size says what is rounding in it.
        empty = np.diff(matrix.indptr) == 0
        matrix = sp.csr_array(matrix + scaled(old.matrix, 1.0 * empty))
        right = np.where(empty, old.right, right)
        return replace(self, polyhedron=Polyhedron(lower, upper, matrix, right, old.equalities))

    @property
    def keyed(self) -> dict[Hashable, Any]:
        return {key_of(parameter): value for parameter, value in self.values.items()}

    def function(self, weights: Array) -> Function:
        """What is minimised: ±f plus the weighted violations.

        The scales of the rows of the semidefinite constraints may follow the weights.
        """
        program = self.formulation._programs[0]
        blank = program.tape.blank(self.values | self.formulation._setting(weights))
        return Function(program, blank, self.user, weights[: len(self.formulation.penalised)])

    def violation(self, weights: Array) -> Function:
        """The largest weighted violation of a penalised constraint."""
        program = self.formulation._programs[1]
        return Function(
            program, program.tape.blank(self.values | self.formulation._setting(weights))
        )

    def subject(self, function: Function) -> Subject:
        formulation, program = self.formulation, function.program
        if not len(formulation.penalised):
            return Subject(np.zeros(0))
        places = [
            program.tape.parameters.get(p) for p in (formulation._weights, formulation._scales)
        ]
        weights = np.concatenate([function.blank[at] for at in places if at is not None])
        return Subject(weights, program is formulation._programs[1])

    def minimised(self, subject: Subject) -> Function:
        return (self.violation if subject.restoring else self.function)(subject.weights)

    def name(self, subject: Subject) -> str:
        if subject.restoring:
            return "the largest violation"
        return "-" * (self.formulation.sign < 0) + "f" + " + penalty" * bool(len(subject.weights))

    def evaluate(self, expression: Expression, point: Array) -> Array:
        """Any expression of the problem's variables, at a flat point."""
        if is_complex(expression):
            real, imag = self.evaluate(shapes.stack(pair_of(expression)), point)
            return np.asarray(real + 1j * imag)
        tape = Program([expression], self.formulation.variables).tape
        with np.errstate(all="ignore"):
            work = tape.forward(tape.blank(self.values), self.formulation.symmetrised(point)).work
        return work[tape.outputs[0]].reshape(expression.shape)

    def _which(self, owner: int, entries: Indices) -> str:
        """The entries of one constraint that are among these, unless all are."""
        formulation = self.formulation
        if owner >= len(formulation.constraints) or owner in formulation.matrices:
            return ""
        shape, own = formulation.constraints[owner].shape, where(formulation.owners == owner)
        marked = np.isin(own, entries).reshape(-1, *shape).any(axis=0)
        places = [f"[{', '.join(map(str, index))}]" for index in np.argwhere(marked)[:7].tolist()]
        return "" if marked.all() else f" at {', '.join(places[:6])}" + ", ..." * (len(places) > 6)

    def names(self, entries: Indices) -> str:
        """The constraints that own these entries, for a message."""
        owners = np.unique(self.formulation.owners[entries])
        listed = [self.formulation.label(i) + self._which(i, entries) for i in owners[:6]]
        return "; ".join(listed) + (f"; and {len(owners) - 6} more" if len(owners) > 6 else "")
