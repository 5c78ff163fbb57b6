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
    Indices,
    Mask,
    Matrix,
    Triplets,
    assemble,
    compact,
    compressed,
    dense,
    finite,
    length,
    row_lengths,
    scaled,
    where,
)
from dcmodel.branches.curvature import Curvature
from dcmodel.linalg import ldl
from dcmodel.linalg.small import completed, eigh

DENSE = 300
"""Up to this many variables, H may be a dense matrix even if the model is sparse."""
KEPT_SPARSE = 80
"""With more, it does not become one just to be made convex."""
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
    free: Indices | None = None
    """The variables that it is for, if the others are held."""

    def times(self, vector: Array) -> Array:
        if self.free is not None:
            result = np.zeros(len(vector))
            result[self.free] = Metric(self.matrix, self.factor).times(vector[self.free])
            return result
        result = self.matrix @ vector
        return np.asarray(
            result if self.factor is None else result + (self.factor @ vector) @ self.factor
        )

    def plus(self, matrix: Matrix) -> Metric:
        total = self.matrix + matrix
        return Metric(sp.csr_array(total) if sp.issparse(total) else np.asarray(total), self.factor)

    def stiffened(self, multiple: float) -> Metric:
        factor = None if self.factor is None else self.factor * multiple**0.5
        return self if multiple == 1 else Metric(self.matrix * multiple, factor, self.free)

    def public(self) -> Any:
        if self.factor is None:
            return self.matrix.copy()
        return LinearOperator(self.matrix.shape, self.times, self.times, dtype=float)


def hessian(curvature: Curvature) -> Matrix | None:
    """J'SJ, or None if it would be a large dense matrix in a model that is not dense.

    Where atoms' curvatures cancel, as in a logsumexp far from its active manifold, no rounding
    error is left.
    """
    jacobian, (rows, columns, values) = curvature.jacobian, curvature.terms
    total = _congruent(jacobian, curvature.terms)
    if total is None or values.min() >= 0:
        return total
    # No entry's terms exceed the product of these, so most matrices need no second look.
    bounds = np.sqrt(CANCELLED * curvature.sizes)
    if not sp.issparse(total) and not (total * (np.abs(total) <= bounds[:, None] * bounds)).any():
        return total
    gross = _congruent(abs(jacobian), (rows, columns, np.abs(values)))
    if gross is not None and sp.issparse(total) and sp.issparse(gross):
        return sp.csr_array(total.multiply(abs(total) > CANCELLED * gross))
    total = dense(total)
    return np.where(np.abs(total) > CANCELLED * dense(gross), total, 0.0 * total)


def _congruent(jacobian: Matrix, terms: Triplets) -> Matrix | None:
    rows, size = jacobian.shape
    full = size <= DENSE and (rows * size <= 20_000 or 4 * jacobian.size >= rows * size)
    if not sp.issparse(jacobian) and size > DENSE:
        if 2 * rows < size:
            return None
        if rows * size * size > PART:
            return _product(compressed(jacobian), assemble(terms, (rows, rows), sparse=True))
    if full or not sp.issparse(jacobian):
        jacobian = dense(jacobian)
        if len(terms[0]) * size <= 20_000:
            return jacobian[terms[0]].T @ (terms[2][:, None] * jacobian[terms[1]])
        if (terms[0] == terms[1]).all():
            return (jacobian.T * np.bincount(terms[0], terms[2], rows)) @ jacobian
        return jacobian.T @ (sp.coo_array((terms[2], terms[:2]), (rows, rows)) @ jacobian)
    counts = np.diff(jacobian.indptr)
    long = counts[counts > LONG_ROW]
    if size > DENSE and long.sum() < size**2 / 2 and len(long) and long @ long > 20 * size:
        return None
    result = _product(jacobian, assemble(terms, (rows, rows), sparse=True))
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
    if exact is not None:
        if semidefinite(exact):
            return Metric(exact)
        diagonal = exact.diagonal()
        large = exact.shape[0] > DENSE
        if large and sp.issparse(exact) and np.count_nonzero(diagonal) == exact.count_nonzero():
            return Metric(sp.diags_array(np.maximum(diagonal, -diagonal * mirror), format="csr"))
        if (large or _mostly_zeros(exact)) and not mirror:
            shifted = _shifted(exact, curvature.sizes, manifold().units)
            if shifted is not None:
                return Metric(shifted)
        full = not sp.issparse(exact) and exact.shape[0] <= DECOMPOSED
        if large and full and (held := _held_alone(manifold().units)) is not None:
            clipped = np.diag(np.abs(diagonal))
            free = np.ix_(~held, ~held)
            clipped[free] = _clip(finite(exact[free]), mirror)
            return Metric(clipped)
        if full or not large:
            clipped = _along_and_across(dense(exact), across := manifold().normals, mirror)
            if mirror or len(across) or not squares:
                return Metric(clipped)
            # Gauss and Newton's matrix, in a least-squares fit. Far from the solution it leads
            # to better minima than what is left of the Hessian.
            every = np.arange(len(curvature.entries))
            bends = np.maximum(curvature.diagonal, 0.0) * curvature.squared
            convex = dense(_congruent(curvature.jacobian, (every, every, bends)))
            traces = np.trace(convex), np.trace(clipped)
            kept = min(traces) > UNCANCELLED * max(traces)
            return Metric(convex if kept else clipped)
    # Make each atom convex alone, by raising its diagonal until it dominates.
    jacobian, inner = curvature.jacobian, curvature.inner
    diagonal = inner.diagonal()
    coupling = abs(inner).sum(axis=1) - np.abs(diagonal)
    raised = np.maximum(np.abs(diagonal) if mirror else diagonal, coupling)
    inner = sp.csr_array(inner + sp.diags_array(raised - diagonal))
    if exact is not None:
        return Metric(sp.csr_array(_product(compressed(jacobian), inner)))
    counts = np.diff(jacobian.indptr) if sp.issparse(jacobian) else np.count_nonzero(jacobian, 1)
    short = where(counts <= LONG_ROW)
    narrow = sp.csr_array(jacobian[short])
    matrix = sp.csr_array(narrow.T @ (inner[short][:, short] @ narrow))
    long = where((counts > LONG_ROW) & (raised > 0))
    factor = scaled(jacobian[long], np.sqrt(raised[long]))
    return Metric(matrix, compact(factor) if len(long) else None)


def _mostly_zeros(matrix: Matrix) -> bool:
    """Whether filling it in would make the subproblem many times slower."""
    stored = matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix)
    return bool(matrix.shape[0] > KEPT_SPARSE and 10 * stored < matrix.shape[0] ** 2)


def _held_alone(normals: Matrix) -> Mask | None:
    """The variables across the active manifold, if it lies along the axes and leaves some free."""
    normals = sp.csr_array(normals != 0)
    held = np.bincount(normals.indices, minlength=normals.shape[1]) > 0
    return held if (np.diff(normals.indptr) <= 1).all() and not held.all() else None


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
    matrix = finite(matrix)
    if not len(normals):
        return _clip(matrix, mirror)
    basis = completed(normals.T)
    parts = [part for part in (basis[:, : len(normals)], basis[:, len(normals) :]) if part.size]
    return np.asarray(sum(part @ _clip(part.T @ matrix @ part, mirror) @ part.T for part in parts))


def _clip(matrix: Array, mirror: bool) -> Array:
    """Drop negative curvature. Scaling to a unit diagonal first makes that independent of units."""
    diagonal = matrix.diagonal()
    if len(matrix) == 1:
        return np.maximum(matrix, -matrix * mirror)
    units = np.ones(len(matrix))
    if np.count_nonzero(diagonal) == len(diagonal):
        units = np.sqrt(np.maximum(np.abs(diagonal), 1e-8 * np.abs(matrix).max(axis=1)))
    values, vectors = eigh(matrix / (units[:, None] * units))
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
