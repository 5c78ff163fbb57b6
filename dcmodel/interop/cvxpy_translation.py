"""The variables, expressions and constraints of a CVXPY problem, in our language."""

from typing import Any

import cvxpy as cp
import numpy as np

from dcmodel.arrays import dense
from dcmodel.atoms.kinks import norm
from dcmodel.errors import InvalidValue
from dcmodel.expressions.comparison import Constraint
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Variable
from dcmodel.interop.cvxpy_atoms import implies_nonnegative, positive_arguments, translate_atom

_SIGNS = {"nonneg": (0, np.inf), "pos": (0, np.inf), "nonpos": (-np.inf, 0), "neg": (-np.inf, 0)}
_REMEDIES = {
    "integer": "dcmodel has continuous variables only. Use a mixed-integer solver",
    "boolean": "dcmodel has continuous variables only. Use a mixed-integer solver",
    "PSD": "dcmodel has no matrix cones. Write it as L @ L.T for a plain variable L",
    "NSD": "dcmodel has no matrix cones. Write it as -L @ L.T for a plain variable L",
    "symmetric": "Write it as (Y + Y.T) / 2 for a plain variable Y",
    "diag": "Write it as cp.diag(y) for a plain vector y",
    "sparsity": "Make a plain vector of the entries that are free",
}


class Translation:
    """One problem's translation, at the present values of its parameters."""

    def __init__(self, problem: cp.Problem) -> None:
        for parameter in problem.parameters():
            if parameter.value is None:
                raise InvalidValue(
                    f"The parameter {parameter.name()} has no value. Set its .value before solving."
                )
        self.variables = {v.id: _variable(v) for v in problem.variables()}
        """Our variables, by the id of CVXPY's."""
        self.domain: list[Constraint] = []
        """The constraints that the atoms so far imply."""
        self.positive: list[Expression] = []
        """Piecewise linear arguments of those atoms that must be positive at the start."""
        self._convex = problem.is_dcp()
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
            return self.variables[node.id]
        if isinstance(node, cp.Constant | cp.Parameter):
            return node.value
        if args and not any(isinstance(arg, Expression) for arg in args):
            return node.value
        translated = translate_atom(node, args)
        if implies_nonnegative(node, self._convex):
            self.domain.append(args[0] >= 0)
        positive = [arg for arg in positive_arguments(node, args) if isinstance(arg, Expression)]
        if positive and all(arg.is_pwl() for arg in node.args):
            self.positive += positive
        return translated

    def constraint(self, constraint: Any) -> Constraint:
        """The counterpart of a constraint. Its dual value has the sign of CVXPY's."""
        name = type(constraint).__name__
        if name not in ("Inequality", "Equality", "NonPos", "NonNeg", "Zero", "SOC"):
            kind = "the matrix cone PSD, of >> and <<" if name == "PSD" else name
            raise InvalidValue(
                f"dcmodel has no counterpart of the CVXPY constraint {kind}. "
                "Write the condition with <=, >= or ==, or use one of CVXPY's own solvers."
            )
        sides = [self.expression(side) for side in constraint.args]
        if name == "SOC":
            radii, vectors = sides
            lengths = norm(vectors, axis=constraint.axis if vectors.ndim > 1 else None)
            return lengths.ravel() <= radii.ravel()
        if len(sides) == 1:
            sides.append(as_expression(0))
        ndim = len(constraint.shape)
        left, right = (s.reshape((1,) * (ndim - s.ndim) + s.shape) if s.ndim else s for s in sides)
        if name in ("Equality", "Zero"):
            # We would turn a constant on the left around, and with it the multiplier.
            return left - right == 0 if constraint.args[0].is_constant() else left == right
        return left >= right if name == "NonNeg" else left <= right


def _variable(variable: cp.Variable) -> Variable:
    lower, upper = (
        default if side is None else dense(side.value if isinstance(side, cp.Expression) else side)
        for side, default in zip(variable.bounds or (None, None), (-np.inf, np.inf), strict=True)
    )
    for attribute, setting in variable.attributes.items():
        if attribute == "bounds" or setting is False or setting is None:
            continue
        if attribute not in _SIGNS:
            remedy = _REMEDIES.get(attribute, "Use plain real variables")
            raise InvalidValue(
                f"The variable {variable.name()} has the attribute {attribute}, which is not "
                f"supported. {remedy}."
            )
        floor, ceiling = _SIGNS[attribute]
        lower, upper = np.maximum(lower, floor), np.minimum(upper, ceiling)
    return Variable(variable.shape, name=variable.name(), bounds=(lower, upper))
