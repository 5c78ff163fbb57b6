"""What the expression tells about f around one centre: its branches and their curvature."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh, lsqr

from dcmodel import clock
from dcmodel.arrays import (
    Array,
    Indices,
    Matrix,
    dense,
    finite,
    generic_direction,
    join,
    length,
    row_lengths,
    scaled,
)
from dcmodel.branches.branch_model import BranchModel
from dcmodel.branches.curvature import Curvature
from dcmodel.branches.screening import ScreeningRule
from dcmodel.kinks.largest import FRACTION
from dcmodel.linalg import ldl
from dcmodel.model import metric
from dcmodel.model.choices import row_gradients
from dcmodel.model.metric import Metric
from dcmodel.model.polyhedron import StepConstraints
from dcmodel.model.scaling import Scaling
from dcmodel.oracle.function import Function, Sample

INDEPENDENT = 1e-8
"""Unit rows count as independent down to this singular value."""
SADDLE = 1e-7
"""Negative curvature below this share of the largest may be rounding error."""
LANCZOS_TOLERANCE, LANCZOS_RESTARTS = 1e-3, 20
"""A probe needs a direction that bends down, and not an accurate eigenvector."""


@dataclass(frozen=True, eq=False)
class ActiveManifold:
    """The kinks and constraints on which the steps are held."""

    held: Matrix
    """The combinations of rows that are held at 0."""
    gradients: Matrix
    """The gradients of those, then of the active linear constraints."""

    @cached_property
    def units(self) -> Matrix:
        lengths = row_lengths(self.gradients)
        return scaled(self.gradients[np.flatnonzero(lengths)], 1 / lengths[lengths > 0])

    @cached_property
    def normals(self) -> Array:
        units = dense(self.units)
        if not len(units):
            return units
        _, values, vectors = np.linalg.svd(units, full_matrices=False)
        return np.asarray(vectors[values > INDEPENDENT * values[0]])

    def projector(self) -> Callable[[Array], Array]:
        """A function that takes from a vector what lies across the active manifold. It stays
        sparse."""
        count, size = self.units.shape
        if not count:
            return lambda vector: vector
        blocks = [
            [sp.eye_array(size), sp.csr_array(self.units).T],
            [None, -INDEPENDENT * sp.eye_array(count)],
        ]
        solve = ldl.solver(sp.block_array(blocks))
        return lambda vector: solve(np.append(vector, np.zeros(count)))[:size]

    def back_onto(self, changes: Array) -> Array:
        """The shortest step that undoes these changes in the rows' values, across the active
        manifold."""
        drift = np.zeros(self.gradients.shape[0])
        drift[: self.held.shape[0]] = self.held @ changes
        if self.gradients.shape[1] > metric.DENSE:
            return np.asarray(-lsqr(self.gradients, drift, iter_lim=metric.DENSE)[0])
        return np.asarray(-np.linalg.lstsq(dense(self.gradients), drift, rcond=INDEPENDENT)[0])


@dataclass(eq=False)
class LocalModel:
    """Slopes, curvatures and steps are in the coordinates of ``scaling``."""

    function: Function
    centre: Sample
    scaling: Scaling
    branches: BranchModel
    weights: Array
    """The latest multipliers of the branches."""
    limits: StepConstraints | None
    normal: Array = field(default_factory=lambda: np.zeros(0))
    """The latest multipliers of the limits."""
    estimate: Matrix | None = None
    """The curvature of the external terms."""
    squares: bool = True
    """Whether Gauss and Newton's matrix may stand in for a Hessian that is not convex."""
    free: Indices | None = None
    """The variables that a step may move, if not all. The metric is then for those alone."""

    @property
    def thin(self) -> bool:
        """Whether it is only good for a step."""
        screening = self.branches.screening
        return self.free is not None or bool(screening and screening.thin)

    def weighted(self, weights: Array, normal: Array) -> LocalModel:
        """With other multipliers. The Hessian is kept if they cannot change it."""
        other = replace(self, weights=weights, normal=normal)
        if not self.function.program.kink_graph.bends_in_kinks or np.array_equal(
            weights, self.weights
        ):
            vars(other).update(
                {k: v for k, v in vars(self).items() if k in ("curvature", "hessian")}
            )
        return other

    @cached_property
    def curvature(self) -> Curvature | None:
        found = self.function.curvature(self.centre, self.branches, self.weights)
        if found is None or self.scaling.units is None:
            return found
        shared = found.shared and (found.shared[0], self.scaling.scale_gradient(found.shared[1]))
        return replace(found, jacobian=self.scaling.scale_gradient(found.jacobian), shared=shared)

    @cached_property
    def hessian(self) -> Matrix | None:
        """As a matrix, which in a large model leaves out what passes through shared entries."""
        return self.curvature and metric.hessian(self.curvature)

    def convexified(self, mirror: bool = False) -> Metric | None:
        if self.curvature is None:
            return None
        return metric.convexify(
            self.hessian, self.curvature, lambda: self.manifold, mirror, self.squares
        )

    @cached_property
    def metric(self) -> Metric | None:
        if self.free is not None:
            return self._on_free(self.free)
        exact = self.convexified()
        if self.estimate is None:
            return exact
        return Metric(self.estimate) if exact is None else exact.plus(self.estimate)

    def _on_free(self, free: Indices) -> Metric | None:
        if self.curvature is None:
            return None
        curvature = replace(self.curvature, jacobian=self.curvature.jacobian[:, free])

        def manifold() -> ActiveManifold:
            return ActiveManifold(self.manifold.held, self.manifold.gradients[:, free])

        found = metric.convexify(
            metric.hessian(curvature), curvature, manifold, False, self.squares
        )
        return replace(found, free=free)

    def settle_for_any_metric(self) -> None:
        """If no step has needed one yet, take the quickest: each atom made convex alone."""
        if "metric" not in vars(self) and self.curvature and self.estimate is None:
            self.metric = metric.convexify(None, self.curvature, lambda: self.manifold)

    @cached_property
    def manifold(self) -> ActiveManifold:
        kinks = self.branches.held(self.weights, 4 * self.function.size)
        gradients = row_gradients(self.branches, self.weights, kinks)
        if self.limits is not None and len(self.normal):
            pushes = np.abs(self.normal) * row_lengths(self.limits.rows)
            held = pushes > FRACTION * pushes.max()
            held[: self.limits.equalities] = True
            gradients = join([gradients, self.limits.rows[np.flatnonzero(held)]], axis=0)
        return ActiveManifold(kinks, gradients)

    def row_changes(self, sample: Sample) -> Array | None:
        """How the branches' values differ at another point, if they are all finite there."""
        before = self.function.row_values(self.centre, self.branches)
        changes = self.function.row_values(sample, self.branches) - before
        changes = np.where(np.isfinite(before), changes, 0.0)
        return changes if np.isfinite(changes).all() else None

    def bent_slope(self, sample: Sample, step: Array) -> Array:
        """What the squares add to the slope, because their arguments curve along a step."""
        assert sample.sweep is not None and self.centre.sweep is not None
        if self.curvature is None:
            return 0 * step
        curvature = self.curvature
        changes = sample.sweep.work[curvature.entries] - self.centre.sweep.work[curvature.entries]
        errors = changes - curvature.moves(step)
        forces = finite(np.maximum(curvature.diagonal, 0.0) * curvature.squared * errors)
        return np.asarray(forces @ curvature.jacobian)

    def bend(self, step: Array) -> float:
        """d'Hd, with the exact H."""
        return 0.0 if self.curvature is None else self.curvature.bend(step)

    def downward_curve(self) -> Array | None:
        """A direction along the active manifold in which f bends down, as it does at a saddle."""
        if self.curvature is None:
            return None
        curvature, size = self.curvature, self.function.size
        if size <= metric.DENSE:
            hessian = np.nan_to_num(dense(self.hessian))
            normals = self.manifold.normals
            along = np.eye(size) - normals.T @ normals
            largest = np.abs(hessian).max()
            values, vectors = np.linalg.eigh(along @ hessian @ along)
            return vectors[:, 0] if values[0] < -SADDLE * largest else None
        whole = self.hessian is not None and curvature.shared is None
        if metric.semidefinite(curvature.inner) or (whole and metric.semidefinite(self.hessian)):
            return None
        project = self.manifold.projector()
        start = generic_direction(size)

        def bend(vector: Array) -> Array:
            clock.check()
            return project(curvature.times(project(vector)))

        if not 0 < (largest := length(bend(start))) < np.inf:
            return None
        # The shift makes Lanczos's relative tolerance mean something where the least value is 0.
        shifted = LinearOperator((size, size), lambda v: bend(v) / largest - v, dtype=float)
        try:
            values, vectors = eigsh(
                shifted, 1, which="SA", v0=start, tol=LANCZOS_TOLERANCE, maxiter=LANCZOS_RESTARTS
            )
        except ArpackNoConvergence:
            return None
        return vectors[:, 0] if values[0] + 1 < -SADDLE else None


def scaled_branches(
    function: Function, centre: Sample, scaling: Scaling, reach: float, rule: ScreeningRule
) -> BranchModel:
    return in_scaling(function.branch_model(centre, reach, rule), scaling)


def in_scaling(plain: BranchModel, scaling: Scaling) -> BranchModel:
    if scaling.units is None:
        return plain
    return plain.refilled(
        slopes=scaling.scale_gradient(plain.slopes),
        root_slope=scaling.scale_gradient(plain.root_slope),
    )
