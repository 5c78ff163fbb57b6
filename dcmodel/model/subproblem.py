"""The convex subproblems P(k) of a DC model, as quadratic programs."""

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Mask, Matrix, compressed, join, row_lengths
from dcmodel.backends.program import QuadraticProgram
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
        if model.branches is not None and not len(model.branches.owner):
            cost = model.branches.root_slope
        elif model.branches is not None:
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
            if model.branches is not None:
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
        blocks = blocks or [(np.zeros((0, size)), np.zeros(0))]
        rows = join([_widen(block, len(cost)) for block, _ in blocks], axis=0)
        limits = np.concatenate([limit for _, limit in blocks])
        quadratic = _padded(model.quadratic, len(cost) - size, sp.issparse(rows))
        if sp.issparse(quadratic):
            rows = compressed(rows)
        self.units = units
        factor = model.metric and model.metric.factor
        self.program = QuadraticProgram(
            quadratic, cost, rows, limits, equalities, cones, factor, semidefinite
        )

    def multipliers(self, duals: Array) -> tuple[Array, Array, Array | None]:
        """The multipliers of the limits, the weights of the cuts, and those of the branches."""
        model, cuts = self._model, self.cuts
        limits = 0 if model.limits is None else len(model.limits.slack)
        on_top = len(cuts) + (len(cuts) > 0 and model.branches is not None)
        weights = np.zeros(len(model.plus.errors))
        if on_top:
            top = np.maximum(duals[limits : limits + on_top], 0.0)
            weights[cuts] = top[: len(cuts)] / (top.sum() or 1.0)
        if self.epigraph is None:
            return duals[:limits], weights, model.branches.active if model.branches else None
        return duals[:limits], weights, self.epigraph.weights(duals[limits + on_top :])


def _widen(matrix: Matrix, width: int) -> Matrix:
    """``matrix`` with columns of zeros added on the right."""
    rows, columns = matrix.shape
    if columns == width:
        return matrix
    if sp.issparse(matrix):
        return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(rows, width))
    return np.concatenate([matrix, np.zeros((rows, width - columns))], axis=1)


def _padded(first: Matrix, rest: int, sparse: bool) -> Matrix:
    """With so many rows and columns of zeros added."""
    if first.ndim == 1:
        return np.concatenate([first, np.zeros(rest)])
    if not rest:
        return first
    size = first.shape[0]
    shape = (size + rest,) * 2
    if sp.issparse(first) or (sparse and rest > size):
        first = compressed(first)
        starts = np.concatenate([first.indptr, first.indptr[-1:].repeat(rest)])
        return sp.csr_array((first.data, first.indices, starts), shape)
    result = np.zeros(shape)
    result[:size, :size] = first
    return result
