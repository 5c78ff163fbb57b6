"""A problem's relaxation, and what that adds to the result of a local solve."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from dcmodel import clock
from dcmodel.atoms.conditions import WHERE
from dcmodel.expressions.expression import Expression, op_of
from dcmodel.expressions.graph import topological
from dcmodel.formulation.formulation import Instance
from dcmodel.proof.whitening import nearly_dependent
from dcmodel.relaxation.convexity import concave_sides, is_convex
from dcmodel.relaxation.ledger import Oversized
from dcmodel.relaxation.propagation import rounded_inward
from dcmodel.relaxation.relaxed import LoweredProblem, relaxed
from dcmodel.relaxation.second_lowering import Unboundable
from dcmodel.relaxation.spectral import Unknown

MOST_TERMS, TERMS_AFTER_A_SOLVE = 30_000_000, 12_000_000
"""The affine maps may have so many entries in a search, which take about 2 GB, and so many where
only convexity is asked."""
MOST_NODES = 20_000
"""A larger graph is not examined after a local solve, since that would take seconds."""
FEW_UNKNOWNS, FEW_KINKS = 6, 60
"""A search is likely to finish with so few unknowns, or with only so many concave kinks."""


def lowered(instance: Instance, most_terms: int = MOST_TERMS) -> LoweredProblem:
    formulation, polyhedron = instance.formulation, instance.polyhedron
    whole = formulation.whole
    # A bound that comes from dividing a constraint may be rounded, so whole unknowns keep theirs.
    lower = np.where(whole, polyhedron.lower, polyhedron.floor)
    upper = np.where(whole, polyhedron.upper, polyhedron.ceiling)
    return relaxed(
        formulation.objective if formulation.sign > 0 else -formulation.objective,
        formulation.residuals,
        formulation.equal,
        formulation.variables,
        instance.keyed,
        rounded_inward(lower, upper, whole),
        whole,
        most_terms,
    )


class Recognition(NamedTuple):
    convex: bool = False
    provable: bool = False
    """Whether a global search is likely to finish."""
    jump: Expression | None = None
    """A term that is seen to jump."""
    blurred: bool = False
    """Whether its data are too nearly dependent for any claim about far points."""


_recognised: WeakKeyDictionary[Instance, Recognition] = WeakKeyDictionary()


def recognition_of(instance: Instance) -> Recognition:
    if instance not in _recognised:
        try:
            with np.errstate(all="ignore"), clock.until(np.inf):
                _recognised[instance] = _recognise(instance)
        except (Oversized, Unboundable, MemoryError):
            _recognised[instance] = Recognition()
    return _recognised[instance]


def may_jump(instance: Instance) -> bool:
    return any(op_of(node) is WHERE for node in _nodes(instance))


def _nodes(instance: Instance) -> list[Expression]:
    return topological([instance.formulation.objective, *instance.formulation.residuals])


def _recognise(instance: Instance) -> Recognition:
    if instance.formulation.known_convex:
        return Recognition(convex=True)
    if len(_nodes(instance)) > MOST_NODES:
        return Recognition()
    problem = lowered(instance, TERMS_AFTER_A_SOLVE)
    relaxation, jump = problem.relaxation, next(iter(problem.jumps), None)
    if any(isinstance(step, Unknown) for _, step in relaxation.nonlinear):
        return Recognition(jump=jump)
    if nearly_dependent(relaxation):
        return Recognition(jump=jump, blurred=True)
    if is_convex(relaxation):
        return Recognition(convex=True)
    if relaxation.size <= FEW_UNKNOWNS:
        return Recognition(provable=True, jump=jump)
    kinks, others = concave_sides(relaxation)
    return Recognition(provable=kinks <= FEW_KINKS and not others, jump=jump)
