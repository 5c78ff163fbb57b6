"""The equations of the kinks and constraints that are active at a point.

Along them the problem is smooth, whichever of the tied branches a gradient happens to follow.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Array, Mask
from dcmodel.atoms import kinks
from dcmodel.atoms.arithmetic import subtract
from dcmodel.atoms.conditions import LESS, LESS_EQUAL, WHERE
from dcmodel.atoms.order import QUANTILE
from dcmodel.errors import InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.comparison import Constraint, sides_of
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.graph import branching_of, topological
from dcmodel.expressions.operations import atom_of
from dcmodel.expressions.printing import describe
from dcmodel.results.active_records import Kink
from dcmodel.results.activity import Site

NO_WEIGHT = 1e-6
"""A branch with less than this share of its kink's weight does not hold the point there."""


class Equations(NamedTuple):
    """Entries that are 0 at the point."""

    rows: Expression
    firm: Mask
    """Those that f presses against, so that they stay 0 as the solution moves."""
    source: str
    one_sided: bool = False
    """Whether they are inequalities, which are firm only with a multiplier."""


def of_constraints(site: Site) -> Iterator[Equations]:
    formulation = site.instance.formulation
    bindings = site.examine([], [Constraint(rows, "<=", 0) for rows in formulation.residuals])[1]
    for i, (rows, binding) in enumerate(zip(formulation.residuals, bindings, strict=True)):
        equal = formulation.equal[formulation.owners == i]
        if (active := equal | binding.active | binding.violated).any():
            firm = np.ones(active.sum(), dtype=bool)
            yield Equations(rows[active], firm, formulation.label(i), not equal.any())
    for bound in site.bounds():
        if bound.active.any():
            rows = sides_of(bound.constraint)[0].ravel()[bound.active.ravel()]
            firm = np.ones(rows.size, dtype=bool)
            yield Equations(rows, firm, describe(bound.constraint), one_sided=True)
    for variable in formulation.variables:
        if (whole := np.broadcast_to(variable.integer, variable.shape).ravel()).any():
            yield Equations(variable.ravel()[whole], whole[whole], variable.name)


def of_kinks(site: Site, roots: Sequence[Expression], weighted: bool) -> Iterator[Equations]:
    """Unless they are ``weighted``, as those of the problem are, none is firm."""
    nodes = [node for node in topological(roots) if node.size]
    terms = [node for node in nodes if branching_of(node) and op_of(node) is not WHERE]
    # A condition is tied where the sides of one of its comparisons meet.
    tests = [abs(subtract(*args_of(n))) for n in nodes if op_of(n) in (LESS, LESS_EQUAL)]
    for number, kink in enumerate(site.examine([*terms, *tests], [])[0]):
        if kink.tied.any():
            own = weighted and number < len(terms)
            weights = kink.weights if own else np.full(kink.branches.shape, np.nan)
            for rows, firm in _ties(site, kink, np.abs(weights)):
                if rows.size:
                    yield Equations(rows, firm & weighted, describe(kink.term))


def vanishing_norms(site: Site, roots: Sequence[Expression]) -> dict[int, Mask]:
    """By the id of each 2-norm, its entries that are 0. There its curvature has no bound."""
    norms = [node for node in topological(roots) if atom_of(op_of(node)) is kinks.NORM_2]
    return {id(kink.term): kink.tied for kink in site.examine(norms, [])[0] if kink.tied.any()}


def _ties(site: Site, kink: Kink, weights: Array) -> Iterator[tuple[Expression, Mask]]:
    term, atom = kink.term, atom_of(op_of(kink.term))
    assert atom is not None
    tied = kink.tied.ravel()
    active, weights = (np.reshape(a, (-1, tied.size)) for a in (kink.branches, weights))
    tied = tied & (weights.sum(axis=0) != 0)  # Otherwise it decides nothing.
    if atom.of_matrices and tied.any():
        raise InvalidValue(
            f"{describe(term)} has tied eigenvalues or singular values at the solution, along "
            "which no derivative is worked out. Take differences of tight solves."
        )
    if atom.of_matrices:
        return
    if atom in (kinks.NORM_2, kinks.NORM_INF):
        zero = (
            tied & site.examine([abs(term)], [])[0][0].tied.ravel()
            if atom is kinks.NORM_INF
            else tied
        )
        rows = op_of(term).grouped(args_of(term)[0]).reshape(tied.size, -1)[zero].ravel()
        yield rows, np.ones(rows.size, dtype=bool)
        tied = tied & ~zero
    if not tied.any():
        return
    rivals = _rivals(term).reshape(-1, tied.size)
    count = op_of(term).settings[0] if atom in (kinks.SUM_LARGEST, kinks.SUM_SMALLEST) else 1
    shares = count * weights / weights.sum(axis=0)
    held, clusters = active & ~(shares <= NO_WEIGHT), [active & tied]
    if atom is QUANTILE:
        held, clusters = active, _clusters(site, rivals, active & tied)
    elif count > 1:  # Only the last of the chosen entries are tied.
        sign = 1 if atom is kinks.SUM_LARGEST else -1
        held &= ~(shares >= 1 - NO_WEIGHT)
        clusters = _clusters(site, sign * rivals, active & tied)[:1]
    for cluster in clusters:
        leaders = (cluster * (1 + held)).argmax(axis=0)
        branch, group = np.nonzero(cluster & (np.arange(len(cluster))[:, None] != leaders))
        yield rivals[branch, group] - rivals[leaders[group], group], held[branch, group]


def _rivals(term: Expression) -> Expression:
    """The branches along the first axis, as `Kink.branches` has them."""
    op, args = op_of(term), args_of(term)
    if atom_of(op) in (kinks.ABS, kinks.NORM_1, kinks.POS):
        return shapes.stack([args[0], 0 * args[0]])
    if op is atom_of(op):
        return shapes.stack([shapes.broadcast_to(arg, term.shape) for arg in args])
    entries = abs(args[0]) if op.atom is kinks.NORM_INF else args[0]
    return op.grouped(entries).reshape(term.size, -1).T


def _clusters(site: Site, rivals: Expression, active: Mask) -> list[Mask]:
    """The active entries that are tied with the least of them, and then the others."""
    values = np.where(active, site.instance.evaluate(rivals, site.point), 0.0)
    least = np.where(active, values, np.inf).argmin(axis=0)
    gaps = abs(rivals - rivals[least, np.arange(len(least))])
    lower = site.examine([gaps], [])[0][0].tied
    return [active & lower, active & ~lower]
