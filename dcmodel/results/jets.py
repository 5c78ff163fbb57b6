"""The values and slopes of the user's own terms at a point, and the ties among them."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from dcmodel.arrays import Array, frozen
from dcmodel.atoms.conditions import AND, LESS, LESS_EQUAL, NOT, OR, WHERE
from dcmodel.atoms.ties import Masks, Ruler
from dcmodel.branches.branch_model import distance_to_tie
from dcmodel.compiler.lowering import compiled
from dcmodel.expressions.comparison import Constraint, ascending, is_semidefinite, relation_of
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.graph import branching_of, topological
from dcmodel.expressions.pairs import has_doubled_spectrum, is_complex
from dcmodel.formulation.formulation import Instance
from dcmodel.results.active_records import Binding
from dcmodel.syntax.constraints import residual_of
from dcmodel.tape.rounding import rounding_errors
from dcmodel.tolerances import ROUNDOFF_MARGIN


def deciders(term: Expression) -> Sequence[Expression]:
    """The expressions whose values decide a kink."""
    if op_of(term) is WHERE:
        return args_of(term)[:1]
    return [term] if branching_of(term).only_at_zero else args_of(term)


def compared(constraint: Constraint) -> Sequence[Expression]:
    """The two expressions whose values decide a constraint, the smaller first."""
    if is_semidefinite(constraint):
        return residual_of(constraint), as_expression(0)
    smaller, larger = ascending(constraint)
    if is_complex(smaller) or is_complex(larger):
        return abs(smaller - larger), as_expression(0)
    return smaller, larger


_CONDITIONS = (LESS, LESS_EQUAL, AND, OR, NOT)


class Jets:
    """Expressions at the point. Along one added last axis lie a value, its rounding error, and its
    slopes."""

    def __init__(
        self,
        instance: Instance,
        point: Array,
        radius: float,
        roots: Sequence[Expression],
        directions: Array,
    ) -> None:
        roots = list({id(root): root for root in roots}.values())
        # A condition is decided by the sides of its comparisons.
        self._logic = [n for n in topological(roots) if op_of(n) in _CONDITIONS]
        roots += [arg for node in self._logic for arg in args_of(node)]
        tape = compiled(roots, instance.formulation.variables)
        sweep = tape.forward(tape.blank(instance.values), point)
        wanted, tangent = np.concatenate(tape.outputs), np.zeros(len(sweep.work))
        columns = [sweep.work[wanted], ROUNDOFF_MARGIN * rounding_errors(tape, sweep)[wanted]]
        for direction in directions.T:
            tangent[: tape.size] = direction
            tape.push(sweep.slopes, tangent)
            # An infinite slope would tie everything.
            columns.append(np.nan_to_num(tangent[wanted], posinf=0.0, neginf=0.0))
        table, start = np.column_stack(columns), 0
        self._ruler, self._of = Ruler(_apart, radius), {}
        for root in roots:
            self._of[id(root)] = table[start : start + root.size].reshape(*root.shape, len(columns))
            start += root.size
        for node in self._logic:
            self._of[id(node)] = self._truth(node)

    def masks(self, term: Expression) -> Masks:
        jets = [self._of[id(root)] for root in deciders(term)]
        branches, tied, distances = branching_of(term).masks(self._ruler, term, *jets)
        return branches[:: 1 + has_doubled_spectrum(term)], tied, distances

    def _truth(self, node: Expression) -> Array:
        """1 where a condition holds, 0 where it fails, or one half; and how far it is from that."""
        op, jets = op_of(node), [self._of[id(arg)] for arg in args_of(node)]
        truth = op.evaluate(*(jet[..., 0] for jet in jets))
        if op in (LESS, LESS_EQUAL):
            distance = np.where(np.subtract(*jets)[..., 2:].any(axis=-1), _apart(*jets), np.inf)
            truth = np.where(distance <= self._ruler.radius, 0.5, truth)
        else:  # A fixed mask never flips.
            flips = [
                j[..., 1]
                for j, a in zip(jets, args_of(node), strict=True)
                if op_of(a) in _CONDITIONS
            ]
            distance = reduce(np.minimum, flips, np.array(np.inf))
        return np.stack(np.broadcast_arrays(truth, distance), axis=-1)

    def binding(self, constraint: Constraint, sides: Sequence[Expression]) -> Binding:
        smaller, larger = (self._of[id(side)] for side in sides)
        active = self._ruler.tied(smaller, larger)
        slack = (smaller[..., 0] < larger[..., 0]) & (relation_of(constraint) != "==")
        return Binding(constraint, frozen(active), frozen(~(active | slack)))


def _apart(first: Array, second: Array) -> Array:
    difference = first - second
    gap, slope = np.abs(difference[..., 0]), np.hypot.reduce(difference[..., 2:], -1, initial=0)
    roundoff = np.abs(first[..., 1]) + np.abs(second[..., 1])
    return distance_to_tie(gap, slope, roundoff)
