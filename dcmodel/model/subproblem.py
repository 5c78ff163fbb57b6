"""The convex subproblems P(k) of a DC model, as quadratic programs."""

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Mask, Matrix, dense, join, row_lengths
from dcmodel.backends.cvxpy_clarabel import QuadraticProgram
from dcmodel.model.delta import Model
from dcmodel.model.epigraph import Epigraph


class Subproblem:
    """P(k), divided by γ, on a working set of the branches.

    With ``k`` None it is QP(γ), which minimises Δ⁺ alone.
    """

    def __init__(self, model: Model, k: int | None, working: Mask | None) -> None:
        # The first cut is the centre's own, which lies below B.
        cuts = np.arange(model.branches is not None, len(model.plus.errors))
        self._model = model
        self.cuts = cuts
        size = model.size
        p = 1.0 if k is None else model.p
        self.epigraph = None
        cost = np.zeros(size)
        units = np.ones(size)
        blocks: list[tuple[Matrix, Array]] = []
        self.constant = 0.0
        cones = np.zeros(0, dtype=np.intp)
        semidefinite = 0
        if model.branches is not None:
            assert working is not None
            self.epigraph = epigraph = Epigraph(model.branches, model.chosen, working)
            cost, units, cones = epigraph.cost, epigraph.units, epigraph.cones
            self.constant = epigraph.constant
            semidefinite = epigraph.semidefinite
            blocks.append((epigraph.rows, epigraph.limits))
        if len(cuts):
            # One more variable, v, lies above the cuts and above B.
            above = _widen(model.plus.slopes[cuts], len(cost))
            errors = model.plus.errors[cuts]
            if self.epigraph is not None:
                above = np.vstack([above, cost])
                errors = np.append(errors, -self.constant)
            blocks.insert(0, (np.hstack([above, -np.ones((len(above), 1))]), errors))
            lengths = row_lengths(above * units)
            units = np.append(units, lengths[np.argmin(errors)] or lengths.max() or 1.0)
            cost = np.append(np.zeros(len(cost)), 1.0)
            self.constant = 0.0
        cost = p * cost
        self.constant = p * self.constant
        if k is not None:
            cost[:size] += (1 - p) * model.minus.slopes[k]
            self.constant -= (1 - p) * model.minus.errors[k]
        equalities = 0
        if model.limits is not None:
            blocks.insert(0, (model.limits.rows, model.limits.slack))
            equalities = model.limits.equalities
        diagonal = np.zeros(len(cost) - size)
        blocks = blocks or [(np.zeros((0, size)), np.zeros(0))]
        rows = join([_widen(block, len(cost)) for block, _ in blocks], axis=0)
        limits = np.concatenate([limit for _, limit in blocks])
        quadratic = _block_diagonal(model.quadratic, diagonal, sp.issparse(rows))
        if sp.issparse(quadratic):
            rows = sp.csr_array(rows)
        self.units = units
        factor = model.metric and model.metric.factor
        self.program = QuadraticProgram(
            quadratic, cost, rows, limits, equalities, cones, factor, semidefinite
        )

    def multipliers(self, duals: Array) -> tuple[Array, Array, Array | None]:
        """The multipliers of the limits, the weights of the cuts, and those of the branches."""
        model, cuts = self._model, self.cuts
        limits = 0 if model.limits is None else len(model.limits.slack)
        on_top = len(cuts) + (len(cuts) > 0 and self.epigraph is not None)
        normal, top, rest = np.split(duals, [limits, limits + on_top])
        top = np.maximum(top, 0.0)
        weights = np.zeros(len(model.plus.errors))
        weights[cuts] = top[: len(cuts)] / (top.sum() or 1.0)
        return normal, weights, None if self.epigraph is None else self.epigraph.weights(rest)


def _widen(matrix: Matrix, width: int) -> Matrix:
    """``matrix`` with columns of zeros added on the right."""
    rows, columns = matrix.shape
    if columns == width:
        return matrix
    if sp.issparse(matrix):
        return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(rows, width))
    return np.hstack([matrix, np.zeros((rows, width - columns))])


def _block_diagonal(first: Matrix, rest: Array, sparse: bool) -> Matrix:
    if first.ndim == 1:
        return np.concatenate([first, rest])
    if not len(rest):
        return first
    if sp.issparse(first) or (sparse and len(rest) > len(first)):
        blocks = [sp.csr_array(first), sp.diags_array(rest)]
        return sp.csr_array(sp.block_diag(blocks, format="csr"))
    result = np.diag(np.concatenate([np.zeros(len(first)), rest]))
    result[: len(first), : len(first)] = dense(first)
    return result
