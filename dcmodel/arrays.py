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
    if not isinstance(matrix, np.ndarray):
        if matrix.format == "csc":
            return np.sqrt(np.bincount(matrix.indices, matrix.data**2, matrix.shape[0]))
        matrix, squares = matrix.tocsr(), np.zeros(matrix.shape[0])
        filled = np.flatnonzero(np.diff(matrix.indptr))
        squares[filled] = np.add.reduceat(matrix.data**2, matrix.indptr[filled])
        return np.sqrt(squares)
    small = matrix.size < 500  # einsum is slower to start.
    squares = np.add.reduce(matrix * matrix, 1) if small else np.einsum("ij,ij->i", matrix, matrix)
    lengths: Array = np.sqrt(squares)
    extreme = (lengths < 1e-140) | (lengths > 1e140)
    if np.count_nonzero(extreme):
        lengths[extreme] = np.hypot.reduce(matrix[extreme], axis=1, initial=0.0)
    return lengths


def finite(numbers: Array) -> Array:
    """With 0 in place of NaN and infinity."""
    usable = np.isfinite(numbers)
    return numbers if np.count_nonzero(usable) == usable.size else np.where(usable, numbers, 0.0)


def where(mask: Array) -> Indices:
    """The places of the nonzero entries of a vector. `np.flatnonzero` takes seven times as long."""
    return mask.nonzero()[0]


def lower_quantile(numbers: Array, share: float) -> float:
    """The entry at this share of the sorted vector, rounding down."""
    rank = int(share * (len(numbers) - 1))
    return float(np.partition(numbers, rank)[rank])


def distinct(numbers: Indices, bound: int) -> tuple[Indices, Indices]:
    """The different ones in order, and the place of each among those. All are below ``bound``."""
    places = np.zeros(bound, dtype=np.intp)
    places[numbers] = 1
    found = where(places)
    places[found] = np.arange(len(found))
    return found, places[numbers]


def product(first: Any, second: Any) -> Array:
    """An elementwise product in which a zero cancels NaN and infinity."""
    plain = np.multiply(first, second)
    if np.count_nonzero(np.isnan(plain)):
        return np.where((first == 0) | (second == 0), 0.0, plain)
    return plain


def dense(matrix: Matrix) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix)
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def compressed(matrix: Matrix) -> sp.csr_array:
    """In compressed rows. SciPy takes five times as long to convert an array."""
    if not isinstance(matrix, np.ndarray):
        return matrix if isinstance(matrix, sp.csr_array) else sp.csr_array(matrix)
    stored = matrix != 0
    starts = np.concatenate([[0], np.count_nonzero(stored, axis=1).cumsum()])
    columns = np.broadcast_to(np.arange(matrix.shape[1], dtype=np.int32), matrix.shape)[stored]
    index = np.int32 if starts[-1] < 2**31 else np.int64
    return sp.csr_array((matrix[stored], columns, starts.astype(index)), matrix.shape)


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


def entries_of(matrix: Matrix) -> Triplets:
    """Those that are stored, row by row. A vector stands for a diagonal matrix."""
    if matrix.ndim == 1:
        return np.arange(len(matrix)), np.arange(len(matrix)), matrix
    if isinstance(matrix, np.ndarray):
        rows, columns = matrix.nonzero()
        return rows, columns, matrix[rows, columns]
    matrix = matrix.tocsr()
    starts = matrix.indptr
    return np.arange(matrix.shape[0]).repeat(starts[1:] - starts[:-1]), matrix.indices, matrix.data


def upper_entries(matrix: Matrix) -> Triplets:
    """Those on and above the diagonal of a symmetric matrix, column by column."""
    columns, rows, values = entries_of(matrix)
    kept = rows <= columns
    return rows[kept], columns[kept], values[kept]


def gathered(parts: Sequence[Triplets]) -> Triplets:
    """The entries of several lists as one."""
    if len(parts) == 1:
        return parts[0]
    none = np.zeros(0, dtype=np.intp)
    rows, columns, values = map(np.concatenate, zip((none, none, np.zeros(0)), *parts, strict=True))
    return rows, columns, values


def join(blocks: list[Matrix], axis: int) -> Matrix:
    """Concatenate matrices. The result is sparse if any block is."""
    if not any(map(sp.issparse, blocks)):
        return np.concatenate(blocks, axis=axis)
    stack = sp.hstack if axis else sp.vstack
    filled = [block for block in blocks if block.shape[axis]] or blocks[:1]
    parts = [compressed(block) for block in filled]
    return parts[0] if len(parts) == 1 else compressed(stack(parts, format="csr"))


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
    return (_generic if size <= 1000 else _generic.__wrapped__)(size, seed)


@lru_cache(maxsize=256)
def _generic(size: int, seed: int) -> Array:
    direction = np.random.default_rng([size, seed]).standard_normal(size)
    return frozen(direction / (length(direction) or 1.0))


@lru_cache(maxsize=4)
def sketch(size: int) -> Array:
    """Directions S such that the length of g'S measures the length of g.

    It is exact for a few variables, and a fixed random projection for more.
    """
    if size <= 16:
        return frozen(np.eye(size))
    return frozen(np.random.default_rng(size).standard_normal((size, 8)) / np.sqrt(8))


@lru_cache(maxsize=4)
def rough_sketch(size: int) -> Array:
    """Like `sketch`, with two directions: enough to tell near from far."""
    if size <= 2:
        return sketch(size)
    return frozen(np.sqrt(size / 2) * np.transpose([generic_direction(size, k) for k in (1, 2)]))
