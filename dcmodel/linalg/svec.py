"""Symmetric matrices as vectors: the lower triangle, row by row, with √2 off the diagonal.

The dot product of two such vectors is the trace of the matrices' product. The entries of any
principal block come in the same order as they would alone.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Array, Indices, Mask, frozen


class Triangle(NamedTuple):
    rows: Indices
    columns: Indices
    scales: Array
    diagonal: Indices
    """The places of the diagonal entries."""


@lru_cache(maxsize=128)
def triangle(order: int) -> Triangle:
    rows, columns = np.tril_indices(order)
    scales = np.where(rows == columns, 1.0, math.sqrt(2))
    return Triangle(*map(frozen, (rows, columns, scales, np.flatnonzero(rows == columns))))


def triangle_of(vectors: Array) -> Triangle:
    """For vectors along the last axis."""
    return triangle(math.isqrt(2 * vectors.shape[-1]))


def packed(matrices: Array) -> Array:
    rows, columns, scales, _ = triangle(matrices.shape[-1])
    return np.asarray(matrices[..., rows, columns] * scales)


def unpacked(vectors: Array) -> Array:
    rows, columns, scales, diagonal = triangle_of(vectors)
    matrices = np.empty((*vectors.shape[:-1], len(diagonal), len(diagonal)))
    matrices[..., rows, columns] = matrices[..., columns, rows] = vectors / scales
    return matrices


def decomposed(vectors: Array) -> tuple[Array, Array]:
    """The eigenvalues, ascending, and the eigenvectors. Entries that are not finite count as 0."""
    return np.linalg.eigh(unpacked(np.nan_to_num(vectors, posinf=0.0, neginf=0.0)))


def composed(values: Array, axes: Array) -> Array:
    """The inverse of `decomposed`."""
    return packed((axes * values[..., None, :]) @ axes.swapaxes(-1, -2))


def blocks(owner: Indices, marked: Mask) -> Iterator[Indices]:
    """The marked rows in tables, with one line for each owner, and one table for each length."""
    rows = np.flatnonzero(marked)
    lengths = np.bincount(owner[rows])[owner[rows]]
    for length in np.flatnonzero(np.bincount(lengths)):
        yield rows[lengths == length].reshape(-1, length)
