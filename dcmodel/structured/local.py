"""What the expression tells about f around one centre: its branches and their curvature."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Indices, Matrix, dense, row_lengths
from dcmodel.model import metric
from dcmodel.model.choices import row_gradients
from dcmodel.model.metric import Metric
from dcmodel.model.region import Limits
from dcmodel.oracle.branches import BranchModel
from dcmodel.oracle.function import Function, Sample
from dcmodel.oracle.largest import FRACTION


@dataclass(frozen=True, eq=False)
class Ridge:
    """The kinks and constraints on which the steps are held."""

    rows: Indices
    partners: Indices
    """Each row is held level with its partner, or at zero where it is its own partner."""
    gradients: Array
    """The gradients of those differences, then of the active linear constraints."""

    @cached_property
    def normals(self) -> Array:
        lengths = row_lengths(self.gradients)
        if not lengths.any():
            return self.gradients[:0]
        units = self.gradients[lengths > 0] / lengths[lengths > 0, None]
        _, values, vectors = np.linalg.svd(units, full_matrices=False)
        return np.asarray(vectors[values > 1e-8 * values[0]])

    def back_onto(self, changes: Array) -> Array:
        """The shortest step that undoes these changes in the rows' values, across the ridge."""
        drift = np.zeros(len(self.gradients))
        paired = self.rows != self.partners
        drift[: len(self.rows)] = changes[self.rows] - paired * changes[self.partners]
        return np.asarray(-np.linalg.lstsq(self.gradients, drift, rcond=1e-8)[0])


@dataclass(eq=False)
class Local:
    function: Function
    centre: Sample
    branches: BranchModel
    weights: Array
    """The latest multipliers of the branches."""
    limits: Limits | None
    normal: Array = field(default_factory=lambda: np.zeros(0))
    """The latest multipliers of the limits."""
    estimate: Matrix | None = None
    """The curvature of the external terms."""

    @cached_property
    def _factors(self) -> Any:
        return self.function.curvature(self.centre, self.branches, self.weights)

    @cached_property
    def hessian(self) -> Matrix | None:
        return None if self._factors is None else metric.hessian(*self._factors)

    @cached_property
    def metric(self) -> Metric | None:
        if self._factors is None:
            return None if self.estimate is None else Metric(self.estimate)
        jacobian, inner = self._factors
        exact = metric.convexify(self.hessian, jacobian, inner, lambda: self.ridge.normals)
        return exact if self.estimate is None else exact.plus(self.estimate)

    @cached_property
    def ridge(self) -> Ridge:
        rows, partners = (
            part[: 4 * self.function.size] for part in self.branches.held(self.weights)
        )
        gradients = row_gradients(self.branches, self.weights, rows, partners)
        if self.limits is not None and len(self.normal):
            pushes = np.abs(self.normal) * row_lengths(self.limits.rows)
            held = pushes > FRACTION * pushes.max()
            held[: self.limits.equalities] = True
            gradients = np.vstack([gradients, dense(self.limits.rows[np.flatnonzero(held)])])
        return Ridge(rows, partners, gradients)

    def row_changes(self, sample: Sample) -> Array | None:
        """How the branches' values differ at another point, if they are all finite there."""
        ids = self.branches.ids
        before = self.function.row_values(self.centre, ids)
        changes = self.function.row_values(sample, ids) - before
        changes = np.where(np.isfinite(before), changes, 0.0)
        return changes if np.isfinite(changes).all() else None

    def downward_curve(self) -> Array | None:
        """A direction along the ridge in which f bends down, as it does at a saddle."""
        hessian = self.hessian
        if hessian is None or (sp.issparse(hessian) and self.function.size > metric.DENSE):
            return None
        hessian, normals = np.nan_to_num(dense(hessian)), self.ridge.normals
        along = np.eye(len(hessian)) - normals.T @ normals
        values, vectors = np.linalg.eigh(along @ hessian @ along)
        return vectors[:, 0] if values[0] < -1e-7 * np.abs(hessian).max() else None
