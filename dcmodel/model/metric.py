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
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator

from dcmodel import clock
from dcmodel.arrays import (
    ROUNDING,
    Array,
    Mask,
    Matrix,
    compact,
    dense,
    length,
    row_lengths,
    scaled,
)
from dcmodel.branches.lagrangian import Curvature
from dcmodel.linalg import ldl

DENSE = 300
"""Up to this many variables, H may be a dense matrix even if the model is sparse."""
DECOMPOSED = 1500
"""With more, its eigenvalues would take seconds, in a call that no time limit can end."""
SMOOTH_SKEW = 0.25
"""A secant with less skew than this is taken to cross no kink."""
CANCELLED = 16 * ROUNDING
"""An entry of H below this share of the terms that make it up is rounding error."""
UNCANCELLED = 0.3
"""The squares stand in for H only if the two traces are within this ratio of each other."""
ACROSS = 100.0
"""The curvature that a large H gets across each active kink, relative to its diagonal."""
SHIFTS: Sequence[float] = (1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 3e-2, 1e-1)
"""The shares of its diagonal that may be added along them."""
DENSE_SPEED, PART = 30, 3_000_000_000
"""How much faster a dense product multiplies than a sparse one, and how often in one call."""
LONG_ROW = 50
"""An atom whose argument has more variables than this would make a dense block of H."""
POWELL = 0.2
"""Powell's damping: a secant leaves at least this share of the curvature along its step."""
SECANTS, LEAST_SECANTS, MOSTLY = 20, 4, 0.85
"""The BFGS estimate is used if this share of the latest secants, and at least so many, look
smooth."""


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

    def stiffened(self, multiple: float) -> Metric:
        factor = None if self.factor is None else self.factor * multiple**0.5
        return self if multiple == 1 else Metric(self.matrix * multiple, factor)

    def public(self) -> Any:
        if self.factor is None:
            return self.matrix.copy()
        return LinearOperator(self.matrix.shape, self.times, self.times, dtype=float)


def hessian(jacobian: sp.csr_array, inner: sp.csr_array) -> Matrix | None:
    """J'SJ, or None if it would be a large dense matrix in a model that is not dense.

    Where atoms' curvatures cancel, as in a logsumexp far from its active manifold, no rounding
    error is left.
    """
    total = _congruent(jacobian, inner)
    if total is None or inner.data.min(initial=0.0) >= 0:
        return total
    # No entry's terms exceed the product of these, so most matrices need no second look.
    bounds = np.sqrt(_abs_diagonal(jacobian, inner))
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
    result = _product(jacobian, inner)
    return dense(result) if size <= 30 or 4 * result.size > size**2 else result


def _product(jacobian: sp.csr_array, inner: sp.csr_array) -> Matrix:
    """J'SJ. If J is full enough, dense products are faster, and go in parts between which a time
    limit can act."""
    rows, size = jacobian.shape
    counts = np.diff(jacobian.indptr).astype(float)
    if DENSE_SPEED * (counts @ counts) < rows * size * size:
        return sp.csr_array(jacobian.T @ (inner @ jacobian))
    total = np.zeros((size, size))
    count = max(PART // size**2, 1)
    for start in range(0, rows, count):
        clock.check()
        own = slice(start, start + count)
        total += jacobian[own].toarray().T @ (inner[own] @ jacobian).toarray()
    return total


def convexify(
    exact: Matrix | None,
    curvature: Curvature,
    manifold: Callable[[], Any],
    mirror: bool = False,
    squares: bool = True,
) -> Metric:
    """A positive semidefinite metric that agrees with the Hessian as far as it can.

    ``active manifold()`` gives the `ActiveManifold` of the active kinks and constraints. The steps
    are pinned across it, so only the curvature along it decides Newton's step. Negative curvature
    is dropped, or with ``mirror`` counted as positive.
    """
    jacobian, inner = curvature[:2]
    if exact is not None:
        if semidefinite(exact):
            return Metric(exact)
        diagonal = exact.diagonal()
        large = exact.shape[0] > DENSE
        if large and sp.issparse(exact) and np.count_nonzero(diagonal) == exact.count_nonzero():
            return Metric(sp.diags_array(np.maximum(diagonal, -diagonal * mirror), format="csr"))
        if large and not mirror:
            shifted = _shifted(exact, _abs_diagonal(jacobian, inner), manifold().units)
            if shifted is not None:
                return Metric(shifted)
        full = not sp.issparse(exact) and exact.shape[0] <= DECOMPOSED
        if large and full and (held := _held_alone(manifold().units)) is not None:
            clipped = np.diag(np.abs(diagonal))
            free = np.ix_(~held, ~held)
            clipped[free] = _clip(np.nan_to_num(exact[free], posinf=0.0, neginf=0.0), mirror)
            return Metric(clipped)
        if full or not large:
            clipped = _along_and_across(dense(exact), across := manifold().normals, mirror)
            if mirror or len(across) or not squares:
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
        return Metric(sp.csr_array(_product(jacobian, inner)))
    long = np.diff(jacobian.indptr) > LONG_ROW
    short = np.flatnonzero(~long)
    matrix = sp.csr_array(jacobian[short].T @ (inner[short][:, short] @ jacobian[short]))
    long = np.flatnonzero(long & (raised > 0))
    factor = scaled(jacobian[long], np.sqrt(raised[long]))
    return Metric(matrix, compact(factor) if len(long) else None)


def _held_alone(normals: Matrix) -> Mask | None:
    """The variables across the active manifold, if it lies along the axes and leaves some free."""
    normals = sp.csr_array(normals != 0)
    held = np.bincount(normals.indices, minlength=normals.shape[1]) > 0
    return held if (np.diff(normals.indptr) <= 1).all() and not held.all() else None


def _abs_diagonal(jacobian: sp.csr_array, inner: sp.csr_array) -> Array:
    """The diagonal of a matrix that exceeds J'SJ and its negative, however the terms cancel."""
    return np.asarray(abs(inner).sum(axis=1) @ jacobian.power(2))


def _shifted(exact: Matrix, sizes: Array, normals: Matrix) -> Matrix | None:
    """H with curvature added across the active manifold, and the least shift that makes it convex
    along it.

    It needs only factorisations, which keep a large H as sparse as it is.
    """
    normals = sp.csr_array(normals)
    sizes = np.maximum(sizes, ROUNDING * sizes.max())
    normals.eliminate_zeros()
    counts = np.diff(normals.indptr)
    held = np.bincount(normals[np.flatnonzero(counts == 1)].indices, minlength=len(sizes)) > 0
    free = np.flatnonzero(~held)
    rows = normals[np.flatnonzero((counts > 1) & (counts <= LONG_ROW))][:, free]
    rows = scaled(rows, 1 / row_lengths(scaled(rows, columns=sizes[free] ** -0.5)).clip(1e-300))
    block = exact[free][:, free] + ACROSS * (rows.T @ rows)
    shift = None
    shifts = SHIFTS
    while shifts and len(free):
        middle = len(shifts) // 2
        convex = _definite(block, shifts[middle] * sizes[free])
        shift, shifts = (
            (shifts[middle], shifts[:middle]) if convex else (shift, shifts[middle + 1 :])
        )
    if shift is None:
        return None
    diagonal = np.where(held, np.abs(exact.diagonal()), shift * sizes)
    if sp.issparse(block):
        place = sp.eye_array(len(sizes), format="csr")[free]
        return sp.csr_array(place.T @ block @ place + sp.diags_array(diagonal))
    whole = np.diag(diagonal)
    whole[np.ix_(free, free)] += block
    return whole


def _definite(matrix: Matrix, shift: Array) -> bool:
    clock.check()
    if not sp.issparse(matrix):
        shifted = np.array(matrix)
        shifted[np.diag_indices(len(shift))] += shift
        factor, failed = lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)
        return not failed and bool(np.isfinite(factor.diagonal()).all())
    return ldl.is_definite(sp.triu(matrix) + sp.diags_array(shift))


def semidefinite(matrix: Matrix) -> bool:
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or not np.isfinite(diagonal).all():
        return False
    if (2 * diagonal >= abs(matrix).sum(axis=1)).all():
        return True
    return _definite(matrix, 1e-12 * diagonal + 1e-300)


def _along_and_across(matrix: Array, normals: Array, mirror: bool) -> Array:
    """Clip the curvature along the active manifold and across it apart, so neither leaks into the
    other."""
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
        self._smooth: deque[bool] = deque(maxlen=SECANTS)

    def update(self, step: Array, change: Array, skew: float) -> None:
        self._smooth.append(skew <= SMOOTH_SKEW and bool(change.any()))
        if self._smooth[-1]:
            self._matrix = bfgs_update(self._matrix, step, change)

    @property
    def estimate(self) -> Array | None:
        seen = len(self._smooth)
        return (
            self._matrix if seen >= LEAST_SECANTS and sum(self._smooth) >= MOSTLY * seen else None
        )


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
    if curvature < POWELL * assumed:
        blend = (1 - POWELL) * assumed / (assumed - curvature)
        change = blend * change + (1 - blend) * image
        curvature = POWELL * assumed
    updated = matrix + np.outer(change, change) / curvature - np.outer(image, image) / assumed
    return np.asarray(updated) if np.isfinite(updated).all() else None
