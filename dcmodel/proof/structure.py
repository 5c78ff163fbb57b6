"""What the whole unknowns say about the argument of a step."""

from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Array, Indices
from dcmodel.relaxation.relaxed import Relaxation


class Structure(NamedTuple):
    """Columns, with a row for each entry."""

    origin: Array
    """Its value where the unknowns are 0."""
    spacing: Array
    """If it is not 0, the entry is the origin plus a whole multiple of it."""
    switch: Indices
    """If it is not -1, a binary whose value 0 holds the entry at the origin."""


def switches(relaxation: Relaxation) -> Indices:
    """For each unknown x, a binary z with x <= M z and x >= 0 or -x <= M z; or -1."""
    lower, upper, rows = relaxation.lower, relaxation.upper, relaxation.steps[-1]
    found = np.full((2, relaxation.size), -1)
    if rows.matrices:
        A, binary = rows.matrices[0], relaxation.whole & (lower == 0) & (upper == 1)
        starts = A.indptr[:-1][(np.diff(A.indptr) == 2) & (rows.shift[:, 0] == 0)]
        for x, z in ((starts, starts + 1), (starts + 1, starts)):
            fits = binary[A.indices[z]] & (A.data[z] < 0)
            found[1 * (A.data[x] > 0)[fits], A.indices[x][fits]] = A.indices[z][fits]
    below, above = found
    one_way = np.where(lower >= 0, above, np.where(upper <= 0, below, -1))
    return np.where(below == above, above, one_way)


def structure_of(relaxation: Relaxation, source: int, switched: Indices) -> Structure:
    step = relaxation.steps[source]
    spacing, switch = np.zeros(step.size), np.full(step.size, -1)
    if step.affine and step.matrices:
        A, counts = step.matrices[0], np.diff(step.matrices[0].indptr)
        rows = np.arange(step.size).repeat(counts)
        spacing[:] = np.inf
        np.minimum.at(spacing, rows, np.abs(A.data))
        off_grid = ~relaxation.whole[A.indices] | (A.data / spacing[rows] % 1 != 0)
        spacing[(np.bincount(rows, off_grid, step.size) > 0) | (counts == 0)] = 0.0
        switch[counts == 1] = switched[A.indices[A.indptr[:-1][counts == 1]]]
    return Structure(step.shift, spacing[:, None], switch)
