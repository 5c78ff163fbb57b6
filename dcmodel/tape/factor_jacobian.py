"""The chain rule through a matrix step, whose own Jacobian is too dense to be written out."""

import numpy as np
import scipy.sparse as sp

from dcmodel import clock
from dcmodel.arrays import Array, Indices, Matrix, compact
from dcmodel.tape.matrix_steps import FactorStep
from dcmodel.tape.smooth_steps import Slopes

BLOCK = 4_000_000
"""The most numbers in one part of the work."""
PRODUCT_SPEED = 30
"""How much faster a matrix product multiplies than any other call does."""


def through(step: FactorStep, slopes: Slopes, outputs: Indices, read: sp.csr_array) -> sp.csr_array:
    """The gradients of some outputs, given those of all the entries that the step reads."""
    left, right = (np.nan_to_num(f, posinf=0.0, neginf=0.0) for f in step.factors(slopes))
    order, width = step.shape
    size = int(np.prod(step.shape))
    group, row, column = np.unravel_index(outputs, (len(left), *step.out_shape))
    moving = np.unique(np.flatnonzero(np.diff(read.indptr)) % size)
    columns = np.unique(read.indices)
    if not len(columns):
        return sp.csr_array((len(outputs), read.shape[1]))
    narrow = read[:, columns]
    if len(left) == 1 and len(columns) * size * (2 * order + PRODUCT_SPEED) < PRODUCT_SPEED * len(
        outputs
    ) * len(moving):
        found = _by_columns(left[0], right[0], row, column, narrow)
    else:
        first, second = np.divmod(moving, width)
        count = max(BLOCK // len(moving), 1)
        parts = []
        inner = compact(narrow[moving]) if len(left) == 1 else narrow
        for own in (slice(at, at + count) for at in range(0, len(outputs), count)):
            clock.check()
            g = group[own]
            block: Matrix = left[g, row[own]][:, first] * right[g, :, column[own]][:, second]
            if len(left) > 1:
                places = g[:, None] * size + moving
                pointers = np.arange(len(g) + 1) * len(moving)
                block = sp.csr_array(
                    (block.ravel(), places.ravel(), pointers), (len(g), read.shape[0])
                )
            parts.append(sp.csr_array(block @ inner))
        found = sp.vstack(parts, format="csr")
    return sp.csr_array(
        (found.data, columns[found.indices], found.indptr), (len(outputs), read.shape[1])
    )


def _by_columns(
    left: Array, right: Array, rows: Indices, columns: Indices, read: sp.csr_array
) -> sp.csr_array:
    """One product of matrices for each unknown, which suits few unknowns in many entries."""
    moves = sp.csr_array(read.T)
    count = max(BLOCK // read.shape[0], 1)
    parts = []
    for at in range(0, moves.shape[0], count):
        clock.check()
        matrices = moves[at : at + count].toarray().reshape(-1, len(left), len(right))
        parts.append((left @ matrices @ right)[:, rows, columns])
    return sp.csr_array(np.vstack(parts).T)
