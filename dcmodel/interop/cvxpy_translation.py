"""The variables, expressions and constraints of a CVXPY problem, in our language."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.transforms.indicator import indicator

from dcmodel.arrays import dense
from dcmodel.atoms.norms import norm
from dcmodel.errors import InvalidValue
from dcmodel.expressions.comparison import Constraint
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.graph import variables_of
from dcmodel.expressions.leaves import Constant, Variable
from dcmodel.expressions.shapes import broadcast_to
from dcmodel.interop.cvxpy_atoms import translate_atom
from dcmodel.interop.cvxpy_cones import CURVED, cones_of
from dcmodel.interop.cvxpy_domains import (
    always_within_domain,
    implies_nonnegative,
    is_negative,
    needs_constraints,
    positive_arguments,
)
from dcmodel.interop.cvxpy_kinds import kind_of
from dcmodel.interop.cvxpy_matrices import implied_symmetry
from dcmodel.interop.cvxpy_variables import DEFINITE, Unknowns, bounds_of
from dcmodel.oracle.function import Program

CONES = ("SOC", *CURVED)


def _scaled_bounds(theirs: cp.Variable, ours: Expression, scale: Expression) -> list[Constraint]:
    """In the perspective s f(x / s), the bounds of x belong to f, and so hold for x / s too."""
    constraints = []
    for side, sign in zip(bounds_of(theirs), (1, -1), strict=True):
        bound = np.broadcast_to(side, theirs.shape).ravel()
        moved = np.isfinite(bound) & (bound != 0)
        if moved.any():
            constraints.append(sign * (ours.ravel()[moved] - bound[moved] * scale) >= 0)
    return constraints


def _folded(node: Any, args: list[Any]) -> Any:
    try:
        return node.value
    except (TypeError, ValueError):  # Some atoms cannot evaluate sparse data beside dense.
        return node.numeric(list(map(dense, args)))


def _terms(side: Any, sign: int) -> list[tuple[int, Any]]:
    """The terms of a sum, each with its sign."""
    found, pending = [], [(sign, side)]
    while pending:
        sign, node = pending.pop()
        if kind_of(node) in ("AddExpression", "NegExpression"):
            pending += [(-sign if kind_of(node) == "NegExpression" else sign, a) for a in node.args]
        else:
            found.append((sign, node))
    return found


class Translation:
    """One problem's translation, at the present values of its parameters."""

    def __init__(self, problem: cp.Problem, gauges: bool = False) -> None:
        self._gauges, self.curved_cones = gauges, False
        """Whether some cone is stated by a formula that fails at its edges."""
        for parameter in problem.parameters():
            if parameter.value is None:
                raise InvalidValue(
                    f"The parameter {parameter.name()} has no value. Set its .value before solving."
                )
        theirs = sorted(problem.variables(), key=lambda variable: variable.id)
        self.variables = {variable.id: Unknowns(variable) for variable in theirs}
        """By the id of CVXPY's, in the order of their creation."""
        self._entries = {key: ours.entries for key, ours in self.variables.items()}
        self.domain = [
            Constraint(self._entries[v.id], relation, 0)
            for attribute, relation in DEFINITE.items()
            for v in theirs
            if v.attributes[attribute]
        ]
        """The constraints that the variables and the atoms so far imply."""
        self.positive: list[Expression] = [
            self.variables[v.id].free for v in theirs if v.attributes["pos"]
        ]
        self.positive += [-self.variables[v.id].free for v in theirs if v.attributes["neg"]]
        """What must be positive at the start, inner arguments first."""
        self._domains: list[tuple[Any, Expression]] = []
        """Each node with a domain, and what must not be negative in it."""
        self._unguarded: set[int] = set()
        """The ids of the nodes whose domains need constraints, even if they are curved."""
        self._affine: dict[int, bool] = {}
        self.convex = problem.is_dcp()
        # Each node is kept beside its translation, so that its id is not used again.
        self._done: dict[int, tuple[Any, Any]] = {}

    def expression(self, root: Any) -> Expression:
        """The counterpart of a CVXPY expression of this problem."""
        pending = [root]
        while pending:
            node = pending[-1]
            # A partial optimisation has a whole problem as its argument.
            args = node.args if isinstance(node, cp.atoms.atom.Atom) else []
            if waiting := [arg for arg in args if id(arg) not in self._done]:
                pending += waiting
            elif id(pending.pop()) not in self._done:
                translated = [self._done[id(arg)][1] for arg in args]
                self._done[id(node)] = node, self._node(node, translated)
        return as_expression(self._done[id(root)][1], infinite=True)

    def _node(self, node: Any, args: list[Any]) -> Any:
        """An expression, or plain data where no variable takes part."""
        if isinstance(node, cp.Variable):
            return self._entries[node.id]
        if isinstance(node, indicator):
            self.domain += [self.constraint(one) for one in node.args]
            return as_expression(0)
        if kind_of(node) == "perspective":
            return self._perspective(node, *args)
        if isinstance(node, cp.Constant | cp.Parameter):
            return node.value
        if args and not any(isinstance(arg, Expression) for arg in args):
            return _folded(node, args)
        translated = translate_atom(node, args)
        if implies_nonnegative(node, self.convex):
            self.domain.append(args[0] >= 0)
        self.domain += implied_symmetry(node, args)
        positive = []
        for arg in positive_arguments(node, args):
            if isinstance(arg, Expression):
                positive.append(arg)
            elif is_negative(arg):
                raise InvalidValue(
                    f"{node!s:.80} has a negative constant argument, which lies outside its "
                    "domain. Check the sign of that constant or parameter."
                )
        self._require_positive(positive, node)
        if needs_constraints(node, args):
            self._mark_unguarded(node)
        return translated

    def _mark_unguarded(self, root: Any) -> None:
        pending = [root]
        while pending:
            node = pending.pop()
            if id(node) not in self._unguarded:
                self._unguarded.add(id(node))
                pending += [node.f] if kind_of(node) == "perspective" else node.args

    def _require_positive(self, arguments: list[Expression], node: Any) -> None:
        self.positive += arguments
        self._domains += [(node, u) for u in arguments]

    def implied_constraints(self) -> list[Constraint]:
        """All that the variables and atoms imply. Beyond any other, curved domain, f is NaN."""
        return self.domain + [
            u >= 0 for node, u in self._domains if self.is_affine(u) or self._is_unguarded(node)
        ]

    def _is_unguarded(self, node: Any) -> bool:
        # A constraint that always holds would only burden the solver.
        return id(node) in self._unguarded and not always_within_domain(node)

    def is_affine(self, u: Expression) -> bool:
        """For an entry of ``positive``. Each is compiled only once to tell."""
        if id(u) not in self._affine:
            program = Program([u], variables_of(u))
            self._affine[id(u)] = bool(program.affine_entries[program.tape.outputs[0]].all())
        return self._affine[id(u)]

    def _perspective(self, node: Any, scale: Expression, *variables: Expression) -> Expression:
        outer, scale = (self._entries, self._done), scale.reshape(())
        pairs = zip(node.f.variables(), variables, strict=True)
        self._entries, self._done = {theirs.id: ours / scale for theirs, ours in pairs}, {}
        self._require_positive([scale], node)
        for theirs, ours in zip(node.f.variables(), variables, strict=True):
            self.domain += _scaled_bounds(theirs, ours, scale)
        translated = scale * self.expression(node.f)
        self._entries, self._done = outer
        return translated.reshape(node.shape)

    def _cone(self, constraint: Any, sides: list[Expression]) -> Constraint:
        if kind_of(constraint) == "SOC":
            radii, vectors = sides
            lengths = norm(vectors, axis=constraint.axis if vectors.ndim > 1 else None)
            return lengths.ravel() <= radii.ravel()
        cones = cones_of(constraint, sides)
        if self._gauges:
            return cones.by_gauge()
        self.curved_cones = True
        if variables_of(cones.positive):
            self._require_positive([cones.positive], constraint)
        return cones.by_formula()

    def _limited(self, inequality: Any) -> Constraint | None:
        """An inequality with infinite data in a sum, with that data on a side of its own."""
        signs = (-1,) if kind_of(inequality) == "NonNeg" else (1, -1)
        terms = [t for pair in zip(inequality.args, signs, strict=False) for t in _terms(*pair)]
        if len(terms) <= len(inequality.args):
            return None
        limits, rest = [], []
        for sign, term in terms:
            ours = self.expression(term)
            if isinstance(ours, Constant) and np.isinf(ours.data).any():
                limits.append(sign * ours.data)
            else:
                rest.append((sign, ours))
        if not limits:
            return None
        total = sum(sign * broadcast_to(ours, inequality.shape) for sign, ours in rest)
        return Constraint(total, "<=", np.broadcast_to(-sum(limits), inequality.shape))

    def constraint(self, constraint: Any) -> Constraint:
        """The counterpart of a constraint. Its dual value has the sign of CVXPY's."""
        name = kind_of(constraint)
        if name not in (
            "Inequality",
            "Equality",
            "NonPos",
            "NonNeg",
            "Zero",
            "PSD",
            "FiniteSet",
            *CONES,
        ):
            raise InvalidValue(
                f"dcmodel has no counterpart of the CVXPY constraint {name}. "
                "Write the condition with <=, >= or ==, or use one of CVXPY's own solvers."
            )
        if (
            name in ("Inequality", "NonPos", "NonNeg")
            and (row := self._limited(constraint)) is not None
        ):
            return row
        sides = [self.expression(side) for side in constraint.args]
        if name in CONES:
            return self._cone(constraint, sides)
        if name == "FiniteSet":
            entries, values = (side.ravel() for side in sides)
            chosen = Variable((entries.size, values.size), name="chosen", boolean=True)
            self.domain.append(chosen.sum(axis=1) == 1)
            return entries == chosen @ values
        if name == "PSD":
            return sides[0] >> 0
        if len(sides) == 1:
            sides.append(as_expression(0))
        ndim = len(constraint.shape)
        left, right = (s.reshape((1,) * (ndim - s.ndim) + s.shape) if s.ndim else s for s in sides)
        if name in ("Equality", "Zero"):
            # We would turn a constant on the left around, and with it the multiplier.
            return left - right == 0 if constraint.args[0].is_constant() else left == right
        return left >= right if name == "NonNeg" else left <= right
