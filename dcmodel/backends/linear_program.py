"""A mixed-integer linear program, and the units in which a solver should get it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from dcmodel.arrays import Array, Mask

RESIDUE = 1e-13
"""A number below this share of its row's others is left over from rounding."""
FITS = 3
OUTLYING = 8.0
"""A number that is off by so many powers of 2 has half its weight in the next fit."""
BOUND_WEIGHT = 0.1
"""Bounds are often far wider than the values."""


class LinearProgram(NamedTuple):
    """min cost @ v with matrix @ v <= right, or == in the first rows, within the bounds."""

    cost: Array
    matrix: sp.csr_array
    right: Array
    equalities: int
    lower: Array
    upper: Array
    whole: Mask


def units_of(program: LinearProgram) -> tuple[Array, Array]:
    """Of the rows and the columns, so that the numbers are near 1 (Curtis and Reid, 1972).

    Each number a gives an equation log a + log(column's unit) - log(row's unit) = 0. The fit is
    robust, so that neither a big M nor a residue of rounding sets a unit. Whole columns keep 1.
    """
    entries, (m, n) = program.matrix.tocoo(), program.matrix.shape
    sizes = np.where(program.whole, 0.0, np.abs([program.lower, program.upper]))
    size = np.where(np.isfinite(sizes), sizes, 0.0).max(axis=0)
    residue = RESIDUE * (abs(program.matrix) @ size)
    anchored, bounded = np.flatnonzero(np.abs(program.right) > residue), np.flatnonzero(size)
    none = m + n  # The number of an unknown that stays 0.
    rows = np.concatenate([entries.row, anchored, np.full(len(bounded), none)])
    columns = np.where(program.whole[entries.col], none, m + entries.col)
    columns = np.concatenate([columns, np.full(len(anchored), none), m + bounded])
    numbers = np.concatenate([entries.data, program.right[anchored], 1 / size[bounded]])
    logs, places = np.log2(np.abs(numbers)), np.column_stack([rows, columns])
    weights = prior = np.where(rows == none, BOUND_WEIGHT, 1.0)
    found, starts = np.zeros(none + 1), 2 * np.arange(len(logs) + 1)
    errors = logs
    for _ in range(FITS):
        lengths = np.sqrt(np.bincount(places.ravel(), weights.repeat(2) ** 2, none + 1))
        lengths[none], lengths[lengths == 0] = np.inf, 1.0
        factors = weights[:, None] * [-1, 1] / lengths[places]
        system = sp.csr_array((factors.ravel(), places.ravel(), starts), (len(logs), none + 1))
        found += lsqr(system, -weights * errors, atol=1e-4, btol=1e-4, iter_lim=100)[0] / lengths
        errors = logs + found[columns] - found[rows]
        if np.abs(errors).max(initial=0.0) < OUTLYING:
            break
        weights = prior / (1 + (errors / OUTLYING) ** 2)
    units = 2.0 ** np.round(found)
    # A row's largest real term becomes about 1, since the tolerance on the row should suit that.
    largest = np.zeros(m)
    terms = np.abs(entries.data) * units[m + entries.col] * ~program.whole[entries.col]
    np.maximum.at(largest, entries.row, terms)
    row_units = 2.0 ** np.round(np.log2(np.where(largest > 0, largest, units[:m])))
    return row_units, units[m:none]
