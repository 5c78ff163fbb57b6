"""Derivatives at a solution: plain Jacobians, and sensitivities to a parameter.

With the active equations c(x, p) = 0 and L = f + λᵀc, the solution moves by
[[L_xx, c_xᵀ], [c_x, 0]] [dx, dλ] = -[L_xp, c_p] dp  (Fiacco, 1976).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel import memory
from dcmodel.arrays import Array, Indices, Mask, dense
from dcmodel.atoms.conditions import where
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression, Operation, args_of, op_of
from dcmodel.expressions.graph import topological
from dcmodel.expressions.leaves import Named, Parameter, Variable, key_of
from dcmodel.expressions.pairs import is_complex, pair_of
from dcmodel.expressions.printing import describe
from dcmodel.formulation.objectives import Objective
from dcmodel.oracle.function import Program
from dcmodel.results import manifold
from dcmodel.results.activity import Site, require_known
from dcmodel.results.manifold import Equations
from dcmodel.tape.eigenvalues import Eigenvalues

SINGULAR, UNMET = 1e-9, 1e-5
"""In an equilibrated system, an eigenvalue below the first share of the largest is 0, and a
residual above the second share of its terms is not."""


class _Linearised:
    """Some expressions at the point, as functions of the unknowns and then of one parameter."""

    def __init__(
        self, site: Site, roots: Sequence[Expression], parameter: Parameter | None
    ) -> None:
        variables, point = site.instance.formulation.variables, site.point
        if parameter is not None:
            moving = Variable(parameter.shape)
            roots, variables = _smooth(site, roots, parameter, moving), [*variables, moving]
            point = np.append(point, site.instance.keyed.get(key_of(parameter), parameter.value))
        self._program = program = Program([root.ravel() for root in roots], variables)
        self._sweep = program.tape.forward(program.tape.blank(site.instance.values), point)

    @property
    def black_boxes(self) -> bool:
        return bool(self._program.boxes)

    def _rows(self, entries: Indices) -> sp.csr_array:
        if not len(entries):
            return sp.csr_array((0, self._program.tape.size))
        rows = sp.csr_array(self._program.kink_graph.jacobian(self._sweep, entries))
        rows.eliminate_zeros()
        return rows

    def jacobian(self, root: int) -> sp.csr_array:
        return self._rows(self._program.tape.outputs[root])

    def hessian(self, weights: Sequence[Array], rows: Indices, columns: Indices) -> Array:
        """A block of that of the first roots' weighted sum."""
        tape, sweep = self._program.tape, self._sweep
        places = np.concatenate(tape.outputs[: len(weights)])
        adjoint = tape.pull(
            sweep.slopes, np.bincount(places, np.concatenate(weights), len(sweep.work))
        )
        terms = [(np.arange(0), np.arange(0), np.zeros(0))]
        for step, slopes in zip(tape.steps, sweep.slopes, strict=True):
            terms += step.curvature(sweep.work, adjoint) if step.curved else ()
            if isinstance(step, Eigenvalues):
                own = adjoint[step.out, None] * slopes[0].reshape(-1, step.width)
                terms += step.bending(sweep.work, own, np.zeros(own.shape, dtype=bool))
        first, second, values = (
            np.concatenate(part)
            for part in zip(*(map(np.ravel, np.broadcast_arrays(*t)) for t in terms), strict=True)
        )
        kept = np.isfinite(values) & (values != 0)
        entries, index = np.unique([first[kept], second[kept]], return_inverse=True)
        if not len(entries):
            return np.zeros((len(rows), len(columns)))
        inner = sp.csr_array((values[kept], tuple(index.reshape(2, -1))), (len(entries),) * 2)
        outer = self._rows(entries)
        return dense(outer[:, rows].T @ inner @ outer[:, columns])


def _smooth(
    site: Site, roots: Sequence[Expression], old: Named, new: Expression
) -> list[Expression]:
    """The roots with a variable for the parameter, and with 0 for the norms that stay 0."""
    copies: dict[int, Expression] = {}
    zeros = manifold.vanishing_norms(site, roots)
    for node in topological(roots):
        if isinstance(node, Parameter) and key_of(node) == key_of(old):
            copies[id(node)] = new
        elif any(id(arg) in copies for arg in args_of(node)):
            args = tuple(copies.get(id(arg), arg) for arg in args_of(node))
            copies[id(node)] = Operation(op_of(node), args, node.shape)
        if id(node) in zeros:
            copies[id(node)] = where(zeros[id(node)], 0.0, copies.get(id(node), node))
    return [copies.get(id(root), root) for root in roots]


def _subject(site: Site, of: Any) -> Expression:
    subject = as_expression(of.expression if isinstance(of, Objective) else of)
    require_known(site.instance, [subject])
    return subject


def _leaf(given: Any, kind: type[Any], other: str) -> Any:
    leaf = as_expression(given)
    if not isinstance(leaf, kind) or is_complex(leaf):
        raise InvalidType(
            f"{describe(leaf)} is not a whole real {kind.__name__}. Pass one, or the .real or "
            f".imag of a complex one, and index the answer. {other}"
        )
    return leaf


def _stacked(equations: Sequence[Equations]) -> tuple[Expression, Array]:
    """The rows, and the number of each one's source."""
    rows = shapes.hstack([np.zeros(0), *(one.rows for one in equations)])
    return rows, np.repeat(np.arange(len(equations)), [one.rows.size for one in equations])


def _shaped(matrix: Any, subject: Expression, leaf: Expression) -> Any:
    array = dense(matrix).reshape(subject.shape + leaf.shape) + 0.0
    return array if array.ndim else array.item()


def jacobian(site: Site, of: Any, variable: Any) -> Any:
    subject = _subject(site, of)
    leaf = _leaf(variable, Variable, "For a parameter, use result.sensitivity.")
    if is_complex(subject):
        real, imag = (jacobian(site, part, leaf) for part in pair_of(subject))
        return real + 1j * imag
    require_known(site.instance, [leaf])
    memory.require_entries("jacobian", subject.size * leaf.size)
    variables = site.instance.formulation.variables
    own = np.concatenate([np.full(v.size, key_of(v) == key_of(leaf)) for v in variables])
    ties = list(manifold.of_kinks(site, [subject], weighted=False))
    rows, sources = _stacked(ties)
    at = _Linearised(site, [subject.ravel(), rows], None)
    for row in at.jacobian(1)[:, own].nonzero()[0]:
        raise InvalidValue(
            f"{describe(subject)} has no derivative by {leaf.name} at the solution, which sits on "
            f"a kink of {ties[sources[row]].source}. For a subgradient, use dc.compile."
        )
    return _shaped(at.jacobian(0)[:, own], subject, leaf)


def sensitivity(site: Site, of: Any, parameter: Any) -> Any:
    subject = _subject(site, of)
    leaf = _leaf(parameter, Parameter, "For a variable, use result.jacobian.")
    if site.certificate is None:
        raise InvalidValue(
            "A sensitivity needs a certified solution, and this result has none. See its message."
        )
    if key_of(leaf) not in site.instance.keyed:
        raise InvalidValue(f"{leaf.name} is not a parameter of this problem. Pass one that is.")
    if is_complex(subject):
        real, imag = (sensitivity(site, part, leaf) for part in pair_of(subject))
        return real + 1j * imag
    formulation, n = site.instance.formulation, len(site.point)
    memory.require_entries("sensitivity", (n + subject.size) * leaf.size)
    own = [formulation.objective, *formulation.residuals]
    equations = [*manifold.of_constraints(site), *manifold.of_kinks(site, own, weighted=True)]
    equations += manifold.of_kinks(site, [subject], weighted=False)
    rows, sources = _stacked(equations)
    at = _Linearised(site, [formulation.objective, rows, subject.ravel()], leaf)
    if at.black_boxes:
        raise InvalidValue(
            "A sensitivity needs second derivatives, which external terms, spectral_abscissa and "
            "spectral_radius do not give. Take differences of tight solves."
        )
    moves = _moves(at, equations, sources, n)
    slopes, total = at.jacobian(1), at.jacobian(2)
    drift = np.abs(slopes[:, :n] @ moves + slopes[:, n:].toarray())
    size = abs(slopes[:, :n]) @ np.abs(moves).max(axis=1) + abs(slopes[:, n:]).sum(axis=1)
    for row in np.flatnonzero(drift.max(axis=1, initial=0.0) > UNMET * size):
        raise InvalidValue(
            f"There is no derivative by {leaf.name}, since {equations[sources[row]].source} is on "
            f"the point of becoming active or inactive. Solve at a slightly different {leaf.name}."
        )
    return _shaped(total[:, :n] @ moves + total[:, n:].toarray(), subject, leaf)


def _moves(at: _Linearised, equations: Sequence[Equations], sources: Array, n: int) -> Array:
    """dx / dp, if the firm equations stay met."""
    gradient, slopes = at.jacobian(0).toarray()[0, :n], at.jacobian(1)
    firm = np.concatenate([np.zeros(0, dtype=bool), *(one.firm for one in equations)])
    multipliers = _multipliers(gradient, slopes[:, :n], firm)
    pulls = abs(slopes[:, :n]).multiply(np.abs(multipliers)[:, None])
    scale = np.abs(gradient) + pulls.sum(axis=0)
    pressed = pulls.multiply(1 / scale.clip(1e-300)).sum(axis=1) > manifold.NO_WEIGHT
    firm &= pressed | ~np.array([one.one_sided for one in equations], dtype=bool)[sources]
    # An equation in one unknown and no parameter fixes it, which keeps sparse models small.
    single = firm & (np.diff(slopes.indptr) == 1) & (abs(slopes[:, n:]).sum(axis=1) == 0)
    free = np.setdiff1d(np.arange(n), slopes[single].indices)
    columns = np.append(free, np.arange(n, slopes.shape[1]))
    count = int(np.sum(firm & ~single))
    memory.require_entries("sensitivity", (len(free) + count) * (len(columns) + count))
    lower = slopes[firm & ~single][:, columns].toarray()
    upper = at.hessian([np.ones(1), multipliers], free, columns)
    k = len(free)
    system = np.block([[upper[:, :k], lower[:, :k].T], [lower[:, :k], np.zeros((len(lower),) * 2)]])
    moves = np.zeros((n, len(columns) - k))
    moves[free] = _solved(system, -np.vstack([upper[:, k:], lower[:, k:]]), k)
    return moves


def _multipliers(gradient: Array, slopes: sp.csr_array, firm: Mask) -> Array:
    """The least squares solution of ∇f + c_xᵀλ = 0. Equations in one unknown take up the rest."""
    counts, multipliers = np.diff(slopes.indptr), np.zeros(len(firm))
    single, others = np.flatnonzero(firm & (counts == 1)), np.flatnonzero(firm & (counts > 1))
    places = slopes[single].indices
    free = np.setdiff1d(np.arange(len(gradient)), places)
    table = slopes[others][:, free].toarray().T
    if table.size:
        units = np.abs(table).max(axis=0).clip(1e-300)
        scales = np.abs(table / units).max(axis=1)
        scales[scales == 0] = np.inf
        found = np.linalg.lstsq(table / units / scales[:, None], -gradient[free] / scales, SINGULAR)
        multipliers[others] = found[0] / units
    rest = (gradient + multipliers @ slopes) / np.bincount(places, minlength=len(gradient)).clip(1)
    multipliers[single] = -rest[places] / slopes[single].data
    return multipliers


def _solved(system: Array, sides: Array, unknowns: int) -> Array:
    """The first rows of the least solution of a symmetric system, which must determine them."""
    scales = np.ones(len(system))
    for _ in range(8):  # Ruiz's equilibration.
        sizes = np.abs(system * scales * scales[:, None]).max(axis=1, initial=0.0)
        scales /= np.sqrt(np.where(sizes > 0, sizes, 1.0))
    values, axes = np.linalg.eigh(system * scales * scales[:, None])
    null = np.abs(values) <= SINGULAR * np.abs(values).max(initial=0.0)
    if (np.abs(axes[:unknowns, null]) > 1e-3).any():
        raise InvalidValue(
            "The solution is not isolated: f is flat along some direction that the active kinks "
            "and constraints allow, so it has no derivative. Fix that freedom with a constraint or "
            "a small quadratic term."
        )
    axes = axes[:, ~null] * scales[:, None]
    return np.asarray(axes[:unknowns] @ (axes.T @ sides / values[~null, None]))
