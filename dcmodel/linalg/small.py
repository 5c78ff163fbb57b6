"""Dense factorisations straight from LAPACK. On small matrices, NumPy's and SciPy's checks take
longer than the work."""

import numpy as np
from scipy.linalg import lapack

from dcmodel.arrays import Array


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, ascending, and its eigenvectors."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=True)
    return np.linalg.eigh(matrix) if failed else (values, vectors)


def completed(columns: Array) -> Array:
    """An orthogonal matrix whose first columns span these."""
    size, count = columns.shape
    reflectors = np.zeros((size, size), order="F")
    reflectors[:, :count], factors, *_ = lapack.dgeqrf(columns, 32 * size)
    return np.asarray(lapack.dorgqr(reflectors, factors, 32 * size)[0])


def solve_upper(upper: Array, side: Array, transposed: bool = False) -> Array:
    """With a regular upper triangular matrix, or its transpose."""
    return np.asarray(lapack.dtrtrs(upper, side, trans=int(transposed))[0])
