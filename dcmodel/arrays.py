"""Array types and helpers shared by the oracle and the solver."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any
"""A dense array or a SciPy CSR array. Small models stay dense, since sparse calls cost more."""
Triplets: TypeAlias = tuple[Indices, Indices, Array]

ROUNDING = float(np.finfo(float).eps)


def length(vector: Array) -> float:
    """The 2-norm, without overflow or underflow."""
    if 1e-280 < (square := float(np.vdot(vector, vector))) < 1e280:
        return math.sqrt(square)
    return float(row_lengths(np.reshape(vector, (1, -1)))[0])


def row_lengths(matrix: Matrix) -> Array:
    """The 2-norm of each row."""
    if sp.issparse(matrix):
        if matrix.format == "csc":
            return np.sqrt(np.bincount(matrix.indices, matrix.data**2, matrix.shape[0]))
        matrix, squares = matrix.tocsr(), np.zeros(matrix.shape[0])
        filled = np.flatnonzero(np.diff(matrix.indptr))
        squares[filled] = np.add.reduceat(matrix.data**2, matrix.indptr[filled])
        return np.sqrt(squares)
    lengths: Array = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    extreme = (lengths < 1e-140) | (lengths > 1e140)
    if extreme.any():
        lengths[extreme] = np.hypot.reduce(matrix[extreme], axis=1, initial=0.0)
    return lengths


def product(first: Any, second: Any) -> Array:
    """An elementwise product in which a zero cancels NaN and infinity."""
    plain = np.multiply(first, second)
    if math.isnan(plain.sum()):
        return np.where((first == 0) | (second == 0), 0.0, plain)
    return plain


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def compact(matrix: Matrix) -> Matrix:
    """A sparse matrix as an array, if it is so full that this is smaller."""
    return dense(matrix) if 2 * matrix.size > math.prod(matrix.shape) else matrix


def assemble(triplets: Triplets, shape: tuple[int, int], sparse: bool) -> Matrix:
    """The matrix with the given entries. Repeated ones add up."""
    rows, columns, values = triplets
    if sparse:
        return sp.csr_array((values, (rows, columns)), shape=shape)
    flat = np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1])
    return flat.reshape(shape).astype(float, copy=False)


def gathered(parts: Sequence[Triplets]) -> Triplets:
    """The entries of several lists as one."""
    none = np.zeros(0, dtype=np.intp)
    rows, columns, values = map(np.concatenate, zip((none, none, np.zeros(0)), *parts, strict=True))
    return rows, columns, values


def join(blocks: list[Matrix], axis: int) -> Matrix:
    """Concatenate matrices. The result is sparse if any block is."""
    if not any(sp.issparse(block) for block in blocks):
        return np.concatenate(blocks, axis=axis)
    stack = sp.hstack if axis else sp.vstack
    return sp.csr_array(stack([sp.csr_array(block) for block in blocks], format="csr"))


def scaled(matrix: Matrix, rows: Any = None, columns: Any = None) -> Matrix:
    """A copy with each row and each column multiplied by its factor."""
    if not sp.issparse(matrix):
        matrix = matrix if rows is None else rows[:, None] * matrix
        return matrix if columns is None else matrix * columns
    matrix = matrix.tocsr()
    data = matrix.data if rows is None else matrix.data * np.repeat(rows, np.diff(matrix.indptr))
    data = data if columns is None else data * columns[matrix.indices]
    return sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def frozen(array: Any) -> Array:
    """A read-only copy."""
    copy = np.array(array)
    copy.flags.writeable = False
    return copy


def generic_direction(size: int, seed: int = 0) -> Array:
    """A fixed unit vector that lies on no kink that anyone would write down."""
    direction = np.random.default_rng([size, seed]).standard_normal(size)
    return direction / (length(direction) or 1.0)


@lru_cache(maxsize=4)
def sketch(size: int) -> Array:
    """Directions S such that the length of g'S measures the length of g.

    It is exact for a few variables, and a fixed random projection for more.
    """
    if size <= 16:
        return frozen(np.eye(size))
    return frozen(np.random.default_rng(size).standard_normal((size, 8)) / np.sqrt(8))


def rough_sketch(size: int) -> Array:
    """Like `sketch`, with two directions: enough to tell near from far."""
    return (
        sketch(size)
        if size <= 2
        else np.sqrt(size / 2) * np.transpose([generic_direction(size, seed) for seed in (1, 2)])
    )
