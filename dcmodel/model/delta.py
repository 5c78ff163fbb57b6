"""The DC model around one centre."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from dcmodel.arrays import Array, Indices, Matrix, dense, length, row_lengths, where
from dcmodel.branches.assembly import SMALL
from dcmodel.branches.branch_model import BranchModel
from dcmodel.model.metric import DENSE, Metric
from dcmodel.model.polyhedron import StepConstraints
from dcmodel.model.scaling import Scaling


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
    """Δp = p Δ⁺ + (1 - p) Δ⁻, with the proximity term d'(H + I/γ)d / 2, in some scaling."""

    plus: Cuts
    minus: Cuts
    p: float
    gamma: float
    metric: Metric | None = None
    branches: BranchModel | None = None
    choice: Array | None = None
    """The concave branches of B, if they are not the active ones."""
    limits: StepConstraints | None = None
    free: Indices | None = None
    """The variables that may move, if not all."""

    def on_free(self) -> tuple[Model, Indices]:
        """The model in the free variables alone, and those of its limits that are left."""
        free, limits = self.free, self.limits
        assert free is not None
        rows = np.arange(0)
        if limits is not None:
            columns = limits.rows[:, free]
            rows = where(row_lengths(columns))
            equalities = int(np.count_nonzero(rows < limits.equalities))
            limits = StepConstraints(columns[rows], limits.slack[rows], equalities)
        branches = self.branches
        if branches is not None:
            slopes, links = branches.slopes[:, free], branches.links
            if len(branches.owner) * (len(free) + len(branches.count)) <= SMALL:
                slopes, links = dense(slopes), dense(links)
            branches = branches.altered(
                slopes=slopes, links=links, root_slope=branches.root_slope[free]
            )
        plus, minus = (Cuts(cuts.slopes[:, free], cuts.errors) for cuts in (self.plus, self.minus))
        metric = self.metric and replace(self.metric, free=None)
        return Model(plus, minus, self.p, self.gamma, metric, branches, self.choice, limits), rows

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
        return (self.curvature(step) + np.float64(length(step)) ** 2 / self.gamma) / 2

    @property
    def damping(self) -> Array:
        """The diagonal of the proximity term."""
        return np.full(self.size, 1 / self.gamma)

    def unscaled(self, scaling: Scaling) -> Model:
        """The same model in the user's variables. What the scaling adds to I/γ becomes part of
        H."""
        if scaling.units is None:
            return self
        back = scaling.unscale_gradient
        eye = sp.eye_array(self.size, format="csr") / self.gamma
        metric = (self.metric or Metric(0 * eye)).plus(eye)
        matrix = back(back(metric.matrix).T) - eye
        matrix = dense(matrix) if self.size <= DENSE else matrix
        branches = self.branches and self.branches.altered(
            slopes=back(self.branches.slopes), root_slope=back(self.branches.root_slope)
        )
        return replace(
            self,
            plus=self.plus._replace(slopes=back(self.plus.slopes)),
            minus=self.minus._replace(slopes=back(self.minus.slopes)),
            metric=Metric(matrix, None if metric.factor is None else back(metric.factor)),
            branches=branches,
            limits=self.limits and self.limits.unscaled(scaling),
        )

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
        if self.size > DENSE:
            with suppress(np.linalg.LinAlgError):
                return np.asarray(
                    solve_triangular(np.linalg.cholesky(self.quadratic), rows.T, lower=True).T
                )
        values, vectors = np.linalg.eigh(dense(self.quadratic))
        return np.asarray(rows @ vectors / np.sqrt(np.maximum(values, 1 / self.gamma)))


def branches_alone(branches: BranchModel, gradient: Array, gamma: float, **parts: Any) -> Model:
    """The model B. Cuts belong to the active choice at the true offsets, so it has none."""
    own = Cuts(gradient[None], np.zeros(1))
    return Model(own.first(0), own, 1.0, gamma, branches=branches, **parts)
