"""Moving a start strictly inside the domain of f, within the bounds and the linear constraints.

Each atom's record says which functions of its arguments must be positive: their *margins*. A short
solve maximises the least of them. Margins that have no value yet, as that of the outer logarithm
in log(log(x)), join once the others have given them one.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from dcmodel import tally
from dcmodel.arrays import Array, Mask, generic_direction
from dcmodel.atoms import kinks
from dcmodel.atoms.conditions import WHERE
from dcmodel.backends.cvxpy_clarabel import Backend
from dcmodel.backends.qp import Unsolved
from dcmodel.descent import Descender
from dcmodel.expressions import shapes
from dcmodel.expressions.batch import Batch
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.graph import topological
from dcmodel.expressions.operations import atom_of
from dcmodel.formulation.formulation import Instance
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.oracle.function import Function, Program
from dcmodel.solver.evaluation_log import EvaluationLog, Halt, Merit
from dcmodel.solver.method import Settings

EDGE = 1e-7
"""A margin that a move of this share of the size of x could close is on the edge."""
ROUNDS, EVALUATIONS = 6, 200
"""The most solves, and the budget of each."""


class Interior:
    """The margins of one problem: those that must be positive, and those that must not be 0."""

    def __init__(self, instance: Instance, function: Function) -> None:
        self._instance = instance
        self._positive: list[Expression] = list(instance.formulation.positive)
        self._nonzero: list[Expression] = []
        for node in topological(function.program.roots[0], arguments=_always_read):
            if (atom := atom_of(op_of(node))) is not None and atom.margins is not None:
                positive, nonzero = atom.margins(*args_of(node))
                self._positive += positive
                self._nonzero += nonzero

    def _values(self, margins: Sequence[Expression], points: Array) -> Array:
        variables, values = self._instance.formulation.variables, self._instance.keyed
        return Batch(_flat(margins), variables, values)(points)

    def _around(self, margins: Sequence[Expression], point: Array) -> Array:
        """Their values at the point, and a little way to both sides."""
        move = EDGE * max(np.abs(point).max(), 1.0) * generic_direction(len(point))
        return self._values(margins, np.array([point, point + move, point - move]))

    def holds(self, point: Array) -> bool:
        """Whether the point is clear of every edge. A margin such as |x| has no other side."""
        if not (self._positive or self._nonzero):
            return True
        positive = self._around(self._positive, point)
        nonzero = np.sign(self._around(self._nonzero, point))
        return bool((positive >= 0).all() and (nonzero[0] * nonzero > 0).all())

    def entered(self, point: Array, free: Mask, backend: Backend) -> Array:
        """A point inside that differs only in the ``free`` entries, or else the given one."""
        tally.count("start: moved inside the domain")
        polyhedron = self._instance.polyhedron
        lower, upper = (
            np.where(free, side, point) for side in (polyhedron.lower, polyhedron.upper)
        )
        polyhedron = Polyhedron(
            lower, upper, polyhedron.matrix, polyhedron.right, polyhedron.equalities
        )
        # A definite matrix is also regular, so the poles join only if they must. It is open on
        # which side of one the domain lies: above 0, below it, or either.
        sides = [None] * bool(self._positive) + [1.0, -1.0, 0.0] * bool(self._nonzero)
        for side in sides:
            found = point
            for _ in range(ROUNDS):
                before = found
                found = self._raised(self._least_margin(found, side), polyhedron, found, backend)
                if self.holds(found):
                    return found
                if np.array_equal(before, found):
                    break
        return point

    def _least_margin(self, point: Array, side: float | None) -> Expression:
        margins = _flat(self._positive)
        if side is not None:
            nonzero = _flat(self._nonzero)
            signs = np.sign(np.nan_to_num(self._around(self._nonzero, point)))
            signs = np.where((signs[0] * signs > 0).all(axis=0), signs[0], side)
            margins = _flat([margins, nonzero * signs if side else abs(nonzero)])
        values = self._around([margins], point)
        # No move helps one that is level to both sides, as a constant is.
        useful = np.isfinite(values[0]) & ((values != values[0]).any(axis=0) | (values[0] < 0))
        return kinks.min(shapes.hstack([1, margins[useful]]))

    def _raised(
        self, margin: Expression, polyhedron: Polyhedron, point: Array, backend: Backend
    ) -> Array:
        program = Program([-margin], self._instance.formulation.variables)
        function = Function(program, program.tape.blank(self._instance.values))
        log = EvaluationLog(
            lambda _, at, __: Merit(at.value, 0.0, True), 1.0, EVALUATIONS, np.inf, None
        )
        log.backend = backend
        with suppress(Halt, Unsolved):
            start, _ = log.evaluate(function, point, "start", np.inf)
            if start.finite:
                Descender(polyhedron, log).descend(function, start, Settings(warm_up=False))
        return point if log.best is None else log.best.point


def _flat(margins: Sequence[Expression]) -> Expression:
    return shapes.hstack([np.zeros(0), *(margin.ravel() for margin in margins)])


def _always_read(node: Expression) -> tuple[Expression, ...]:
    """A side of a where may lie outside its domain as long as it is not chosen."""
    return args_of(node)[:1] if op_of(node) is WHERE else args_of(node)
