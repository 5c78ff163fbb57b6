"""The DC model around one centre, and its convex subproblems P(k) as quadratic programs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Mask, Matrix, dense, join, length, row_lengths, scaled
from dcmodel.oracle.branches import BranchModel
from dcmodel.solver.backend import QuadraticProgram
from dcmodel.solver.epigraph import Epigraph
from dcmodel.solver.metric import DENSE, Metric
from dcmodel.solver.region import Limits


class Cuts(NamedTuple):
    """The affine functions ``slopes @ d - errors``."""

    slopes: Array
    errors: Array

    def at(self, step: Array) -> Array:
        return np.asarray(self.slopes @ step - self.errors)

    def first(self, count: int) -> Cuts:
        return Cuts(self.slopes[:count], self.errors[:count])


@dataclass(frozen=True, eq=False)
class Model:
    """Δp = p Δ⁺ + (1 - p) Δ⁻, with the proximity term d'(H + I/γ)d / 2."""

    plus: Cuts
    minus: Cuts
    p: float
    gamma: float
    metric: Metric | None = None
    branches: BranchModel | None = None
    choice: Array | None = None
    """The concave branches of B, if they are not the active ones."""
    limits: Limits | None = None
    units: Array | float = 1.0
    """The proximity term measures d in these units, which are at most 1. To users, the
    difference that this makes is part of H."""

    @property
    def size(self) -> int:
        return int(self.plus.slopes.shape[1])

    @property
    def chosen(self) -> Array:
        assert self.branches is not None
        return self.branches.active if self.choice is None else self.choice

    def delta_plus(self, step: Array) -> float:
        cuts = float(self.plus.at(step).max(initial=-np.inf))
        if self.branches is None:
            return cuts
        return max(cuts, self.branches.evaluate(step, self.chosen)[0])

    def delta_minus(self, step: Array) -> float:
        return float(self.minus.at(step).min())

    def curvature(self, step: Array) -> float:
        """d'Hd."""
        return 0.0 if self.metric is None else float(step @ self.metric.times(step))

    def proximity(self, step: Array) -> float:
        return (self.curvature(step) + self.length(step) ** 2 / self.gamma) / 2

    def length(self, step: Array) -> float:
        return np.float64(length(step / self.units))

    @property
    def damping(self) -> Array:
        """The diagonal of the proximity term."""
        return np.broadcast_to(1 / (self.gamma * self.units**2), self.size)

    @property
    def full_metric(self) -> Metric | None:
        """H with what the units add to I/γ."""
        if np.all(self.units == 1):
            return self.metric
        extra = sp.diags_array(self.damping - 1 / self.gamma, format="csr")
        extra = dense(extra) if self.size <= DENSE else extra
        return Metric(extra) if self.metric is None else self.metric.plus(extra)

    @cached_property
    def quadratic(self) -> Matrix:
        """H + I/γ without the metric's factor, as a vector if it is diagonal."""
        if self.metric is None:
            return self.damping
        matrix = self.metric.matrix
        diagonal = matrix.diagonal()
        stored = matrix.count_nonzero() if sp.issparse(matrix) else np.count_nonzero(matrix)
        if stored == np.count_nonzero(diagonal):
            return diagonal + self.damping
        return matrix + (sp.diags_array if sp.issparse(matrix) else np.diag)(self.damping)

    def whitened(self, rows: Array) -> Array:
        """Rows whose squared lengths are g'(H + I/γ)⁻¹g, for each row g."""
        if self.quadratic.ndim == 1:
            return np.asarray(rows / np.sqrt(self.quadratic))
        if sp.issparse(self.quadratic) and self.size > DENSE:
            # Gershgorin's bound on the least eigenvalue. The lengths then err on the long side.
            least = (2 * self.quadratic.diagonal() - abs(self.quadratic).sum(axis=1)).min()
            return np.asarray(rows / np.sqrt(max(least, 1 / self.gamma)))
        units = np.broadcast_to(self.units, self.size)
        values, vectors = np.linalg.eigh(dense(scaled(self.quadratic, units, units)))
        return np.asarray(rows * units @ vectors / np.sqrt(np.maximum(values, 1 / self.gamma)))


def branches_alone(branches: BranchModel, gradient: Array, gamma: float, **parts: Any) -> Model:
    """The model B. Cuts belong to the active choice at the true offsets, so it has none."""
    own = Cuts(gradient[None], np.zeros(1))
    return Model(own.first(0), own, 1.0, gamma, branches=branches, **parts)


class Subproblem:
    """P(k), divided by γ, on a working set of the branches.

    With ``k`` None it is QP(γ), which minimises Δ⁺ alone.
    """

    def __init__(self, model: Model, k: int | None, working: Mask | None) -> None:
        # The first cut is the centre's own, which lies below B.
        cuts = np.arange(model.branches is not None, len(model.plus.errors))
        self._model, self.cuts = model, cuts
        size, p = model.size, 1.0 if k is None else model.p
        self.epigraph = None
        cost, units = np.zeros(size), np.ones(size) * model.units
        blocks: list[tuple[Matrix, Array]] = []
        self.constant, cones = 0.0, np.zeros(0, dtype=np.intp)
        if model.branches is not None:
            assert working is not None
            self.epigraph = epigraph = Epigraph(model.branches, model.chosen, working)
            cost, units, cones = epigraph.cost, epigraph.units, epigraph.cones
            self.constant = epigraph.constant
            blocks.append((epigraph.rows, epigraph.limits))
        if len(cuts):
            # One more variable, v, lies above the cuts and above B.
            above, errors = _widen(model.plus.slopes[cuts], len(cost)), model.plus.errors[cuts]
            if self.epigraph is not None:
                above, errors = np.vstack([above, cost]), np.append(errors, -self.constant)
            blocks.insert(0, (np.hstack([above, -np.ones((len(above), 1))]), errors))
            lengths = row_lengths(above * units)
            units = np.append(units, lengths[np.argmin(errors)] or lengths.max() or 1.0)
            cost, self.constant = np.append(np.zeros(len(cost)), 1.0), 0.0
        cost, self.constant = p * cost, p * self.constant
        if k is not None:
            cost[:size] += (1 - p) * model.minus.slopes[k]
            self.constant -= (1 - p) * model.minus.errors[k]
        equalities = self._first = 0
        if model.limits is not None:
            blocks.insert(0, (model.limits.rows, model.limits.slack))
            equalities = model.limits.equalities
        diagonal = np.zeros(len(cost) - size)
        if model.metric is not None and (factor := model.metric.factor) is not None:
            self._first = rank = factor.shape[0]
            images = join([_widen(factor, len(cost)), -sp.eye_array(rank, format="csr")], axis=1)
            blocks.insert(0, (images, np.zeros(rank)))
            cost, diagonal = np.append(cost, np.zeros(rank)), np.append(diagonal, np.ones(rank))
            units, equalities = (
                np.append(units, row_lengths(scaled(factor, columns=units[:size]))),
                equalities + rank,
            )
        blocks = blocks or [(np.zeros((0, size)), np.zeros(0))]
        rows = join([_widen(block, len(cost)) for block, _ in blocks], axis=0)
        limits = np.concatenate([limit for _, limit in blocks])
        quadratic = _block_diagonal(model.quadratic, diagonal, sp.issparse(rows))
        if sp.issparse(quadratic):
            rows = sp.csr_array(rows)
        self.units = units
        self.program = QuadraticProgram(quadratic, cost, rows, limits, equalities, cones)

    def multipliers(self, duals: Array) -> tuple[Array, Array, Array | None]:
        """The multipliers of the limits, the weights of the cuts, and those of the branches."""
        model, cuts = self._model, self.cuts
        limits = 0 if model.limits is None else len(model.limits.slack)
        on_top = len(cuts) + (len(cuts) > 0 and self.epigraph is not None)
        normal, top, rest = np.split(duals[self._first :], [limits, limits + on_top])
        top, weights = np.maximum(top, 0.0), np.zeros(len(model.plus.errors))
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
    if sparse or sp.issparse(first):
        blocks = [sp.csr_array(first), sp.diags_array(rest)] if len(rest) else [sp.csr_array(first)]
        return sp.csr_array(sp.block_diag(blocks, format="csr"))
    result = np.diag(np.concatenate([np.zeros(len(first)), rest]))
    result[: len(first), : len(first)] = dense(first)
    return result
