"""The metric H: the curvature of the weighted branches, made positive semidefinite.

Symbolic terms give their exact second derivatives, so H has no memory to go stale and keeps the
sparsity of the model. External terms give a damped BFGS estimate.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from dcmodel import clock
from dcmodel.arrays import ROUNDING, Array, Mask, Matrix, dense, length, row_lengths, scaled
from dcmodel.oracle.circuit import Curvature

DENSE = 300
"""Up to this many variables, H may be a dense matrix even if the model is sparse."""
SMOOTH_SKEW = 0.25
"""A secant with less skew than this is taken to cross no kink."""
CANCELLED = 16 * ROUNDING
"""An entry of H below this share of the terms that make it up is rounding error."""
UNCANCELLED = 0.3
"""The squares stand in for H only if the two traces are within this ratio of each other."""
ACROSS = 3.0
"""The curvature that a large H gets across each active kink, relative to its diagonal."""
SHIFTS: Sequence[float] = (1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 0.5)
"""The shares of its diagonal that may be added along them."""
LONG_ROW = 50
"""An atom whose argument has more variables than this would make a dense block of H."""


@dataclass(frozen=True, eq=False)
class Metric:
    """H = matrix + factor' factor. The factor holds what would make a large matrix dense."""

    matrix: Matrix
    factor: Matrix | None = None

    def times(self, vector: Array) -> Array:
        result = self.matrix @ vector
        return np.asarray(
            result if self.factor is None else result + self.factor.T @ (self.factor @ vector)
        )

    def plus(self, matrix: Matrix) -> Metric:
        total = self.matrix + matrix
        return Metric(sp.csr_array(total) if sp.issparse(total) else np.asarray(total), self.factor)

    def public(self) -> Any:
        if self.factor is None:
            return self.matrix.copy()
        return LinearOperator(self.matrix.shape, self.times, self.times, dtype=float)


def hessian(jacobian: sp.csr_array, inner: sp.csr_array) -> Matrix | None:
    """J'SJ, or None if it would be a large dense matrix in a model that is not dense.

    Where atoms' curvatures cancel, as in a logsumexp far from its ridge, no rounding error is left.
    """
    total = _congruent(jacobian, inner)
    if total is None or inner.data.min(initial=0.0) >= 0:
        return total
    # No entry's terms exceed the product of these, so most matrices need no second look.
    bounds = np.sqrt(abs(inner).sum(axis=1) @ jacobian.power(2))
    if (
        not sp.issparse(total)
        and ((np.abs(total) > CANCELLED * np.outer(bounds, bounds)) | (total == 0)).all()
    ):
        return total
    gross = _congruent(abs(jacobian), abs(inner))
    if gross is not None and sp.issparse(total) and sp.issparse(gross):
        return sp.csr_array(total.multiply(abs(total) > CANCELLED * gross))
    total = dense(total)
    return np.where(np.abs(total) > CANCELLED * dense(gross), total, 0.0 * total)


def _congruent(jacobian: sp.csr_array, inner: sp.csr_array) -> Matrix | None:
    rows, size = jacobian.shape
    if size <= DENSE and (rows * size <= 20_000 or 4 * jacobian.nnz >= rows * size):
        full = jacobian.toarray()
        return full.T @ (inner @ full)
    counts = np.diff(jacobian.indptr)
    long = counts[counts > LONG_ROW]
    if size > DENSE and long.sum() < size**2 / 2 and len(long) and long @ long > 20 * size:
        return None
    if size > DENSE and 4 * jacobian.nnz >= rows * size:
        full = jacobian.toarray()
        return full.T @ (inner @ full)
    result = sp.csr_array(jacobian.T @ (inner @ jacobian))
    return result.toarray() if size <= 30 or 4 * result.nnz > size**2 else result


def convexify(
    exact: Matrix | None,
    curvature: Curvature,
    ridge: Callable[[], Any],
    mirror: bool = False,
) -> Metric:
    """A positive semidefinite metric that agrees with the Hessian as far as it can.

    ``ridge()`` gives the `Ridge` of the active kinks and constraints. The steps are pinned
    across it, so only the curvature along it decides Newton's step. Negative
    curvature is dropped, or with ``mirror`` counted as positive.
    """
    jacobian, inner = curvature[:2]
    if exact is not None:
        if semidefinite(exact):
            return Metric(exact)
        diagonal, large = exact.diagonal(), exact.shape[0] > DENSE
        if large and sp.issparse(exact) and np.count_nonzero(diagonal) == exact.count_nonzero():
            return Metric(sp.diags_array(np.maximum(diagonal, -diagonal * mirror), format="csr"))
        if large and not mirror and (shifted := _shifted(exact, ridge().units)) is not None:
            return Metric(shifted)
        if large and not sp.issparse(exact) and (held := _held_alone(ridge().units)) is not None:
            clipped, free = np.diag(np.abs(diagonal)), np.ix_(~held, ~held)
            clipped[free] = _clip(np.nan_to_num(exact[free], posinf=0.0, neginf=0.0), mirror)
            return Metric(clipped)
        if not (large and sp.issparse(exact)):
            clipped = _along_and_across(dense(exact), across := ridge().normals, mirror)
            if mirror or len(across):
                return Metric(clipped)
            # Gauss and Newton's matrix, in a least-squares fit. Far from the solution it leads
            # to better minima than what is left of the Hessian.
            convex = sp.diags_array(
                np.maximum(inner.diagonal(), 0.0) * curvature.squared, format="csr"
            )
            convex = dense(_congruent(jacobian, convex))
            traces = np.trace(convex), np.trace(clipped)
            kept = min(traces) > UNCANCELLED * max(traces)
            return Metric(convex if kept else clipped)
    # Make each atom convex alone, by raising its diagonal until it dominates.
    diagonal = inner.diagonal()
    coupling = abs(inner).sum(axis=1) - np.abs(diagonal)
    raised = np.maximum(np.abs(diagonal) if mirror else diagonal, coupling)
    inner = sp.csr_array(inner + sp.diags_array(raised - diagonal))
    if exact is not None:
        return Metric(sp.csr_array(jacobian.T @ (inner @ jacobian)))
    long = np.diff(jacobian.indptr) > LONG_ROW
    short = np.flatnonzero(~long)
    matrix = sp.csr_array(jacobian[short].T @ (inner[short][:, short] @ jacobian[short]))
    long = np.flatnonzero(long & (raised > 0))
    return Metric(matrix, scaled(jacobian[long], np.sqrt(raised[long])) if len(long) else None)


def _held_alone(normals: Matrix) -> Mask | None:
    """The variables across the ridge, if it lies along the axes and leaves some free."""
    normals = sp.csr_array(normals != 0)
    held = np.bincount(normals.indices, minlength=normals.shape[1]) > 0
    return held if (np.diff(normals.indptr) <= 1).all() and not held.all() else None


def _shifted(exact: Matrix, normals: Matrix) -> Matrix | None:
    """H with curvature added across the ridge, and the least shift that makes it convex along it.

    It needs only factorisations, which keep a large H as sparse as it is.
    """
    diagonal, normals = np.abs(exact.diagonal()), sp.csr_array(normals)
    normals.eliminate_zeros()
    sizes, counts = np.maximum(diagonal, ROUNDING * diagonal.max()), np.diff(normals.indptr)
    free = np.bincount(normals[np.flatnonzero(counts == 1)].indices, minlength=len(sizes)) == 0
    rows = scaled(normals[np.flatnonzero((counts > 1) & (counts <= LONG_ROW))], columns=1.0 * free)
    rows = scaled(rows, 1 / row_lengths(scaled(rows, columns=sizes**-0.5)).clip(1e-300))
    matrix = scaled(exact, 1.0 * free, 1.0 * free) + ACROSS * (rows.T @ rows)
    found, shifts = None, SHIFTS
    while shifts and diagonal.any():
        middle = len(shifts) // 2
        trial = matrix + sp.diags_array(np.where(free, shifts[middle] * sizes, sizes))
        trial = sp.csr_array(trial) if sp.issparse(trial) else trial
        found, shifts = (
            (trial, shifts[:middle]) if semidefinite(trial) else (found, shifts[middle + 1 :])
        )
    return found


def semidefinite(matrix: Matrix) -> bool:
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or not np.isfinite(diagonal).all():
        return False
    if (2 * diagonal >= abs(matrix).sum(axis=1)).all():
        return True
    clock.check()
    shift = 1e-12 * diagonal + 1e-300
    try:
        if not sp.issparse(matrix):
            return bool(np.isfinite(np.linalg.cholesky(matrix + np.diag(shift))).all())
        upper = sp.csc_matrix(sp.triu(matrix) + sp.diags_array(shift))
        return bool((qdldl.Solver(upper, upper=True).factors()[1] > 0).all())
    except (ValueError, RuntimeError, np.linalg.LinAlgError):
        return False


def _along_and_across(matrix: Array, normals: Array, mirror: bool) -> Array:
    """Clip the curvature along the ridge and across it apart, so neither leaks into the other."""
    matrix = np.nan_to_num(matrix, posinf=0.0, neginf=0.0)
    if not len(normals):
        return _clip(matrix, mirror)
    basis = np.linalg.qr(normals.T, mode="complete")[0]
    parts = [part for part in np.split(basis, [len(normals)], axis=1) if part.size]
    return np.asarray(sum(part @ _clip(part.T @ matrix @ part, mirror) @ part.T for part in parts))


def _clip(matrix: Array, mirror: bool) -> Array:
    """Drop negative curvature. Scaling to a unit diagonal first makes that independent of units."""
    units = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-8 * np.abs(matrix).max(axis=1)))
    units = np.where(np.diag(matrix).all(), units, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(units, units))
    vectors = units[:, None] * vectors
    return np.asarray((vectors * np.maximum(values, -values * mirror)) @ vectors.T)


class Secants:
    """A BFGS estimate of the external terms' curvature, offered only while they look smooth.

    Across a kink a secant measures a jump, not a curvature, and cuts model that far better.
    """

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._matrix: Array | None = None
        self._smooth: deque[bool] = deque(maxlen=20)

    def update(self, step: Array, change: Array, skew: float) -> None:
        self._smooth.append(skew <= SMOOTH_SKEW and bool(change.any()))
        if self._smooth[-1]:
            self._matrix = bfgs_update(self._matrix, step, change)

    @property
    def estimate(self) -> Array | None:
        seen = len(self._smooth)
        return self._matrix if seen >= 4 and sum(self._smooth) >= 0.85 * seen else None


def bfgs_update(matrix: Array | None, step: Array, change: Array) -> Array | None:
    """The BFGS update with Powell's damping, which keeps the matrix positive definite."""
    curvature = step @ change
    if matrix is None:
        if not curvature > 1e-3 * length(step) * length(change):
            return None
        matrix = np.eye(len(step)) * (curvature / (step @ step))
    image = matrix @ step
    assumed = step @ image
    if not assumed > 0:
        return None
    if curvature < 0.2 * assumed:
        blend = 0.8 * assumed / (assumed - curvature)
        change, curvature = blend * change + (1 - blend) * image, 0.2 * assumed
    updated = matrix + np.outer(change, change) / curvature - np.outer(image, image) / assumed
    return np.asarray(updated) if np.isfinite(updated).all() else None
