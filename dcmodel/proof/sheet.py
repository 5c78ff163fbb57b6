"""A mixed-integer linear program as it is written down."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Mask
from dcmodel.backends.linear_program import RESIDUE, LinearProgram
from dcmodel.relaxation.forms import Form, joined


class Sheet:
    def __init__(self) -> None:
        self._bounds: list[Array] = []
        self._columns = 0
        self._rows: list[Form] = []
        self._equalities: list[Form] = []
        self.binaries = 0

    def columns(self, lower: Any, upper: Any, whole: Any = False) -> Form:
        sides = np.reshape(np.broadcast_arrays(lower, upper, whole), (3, -1))
        self._bounds.append(sides.astype(float))
        self._columns += sides.shape[1]
        return Form.of_columns(self._columns - sides.shape[1], sides.shape[1:])

    def free(self, count: int) -> Form:
        return self.columns(np.full(count, -np.inf), np.inf)

    def choices(self, possible: Mask) -> Form:
        """Binaries, which are 0 where they are not possible."""
        self.binaries += int(possible.sum())
        return self.columns(0.0, possible, True)

    def at_most_zero(self, form: Form, wanted: Any = True) -> None:
        """Entries with an infinite number are left out."""
        broken = np.bincount(form.rows, ~np.isfinite(form.factors), form.size) > 0
        kept = np.ravel(wanted) & ~broken & np.isfinite(form.shift)
        if kept.any():
            self._rows.append(form if kept.all() else form.take(np.flatnonzero(kept)))

    def zero(self, form: Form) -> None:
        self._equalities.append(form)

    def program(self, objective: Form, *more: Form) -> LinearProgram:
        """It leaves out the objective's constant."""
        lower, upper, whole = np.hstack(self._bounds)
        rows = joined([*self._equalities, *self._rows, *more]).merged()
        equalities = sum(form.size for form in self._equalities)
        cost = np.bincount(objective.columns, objective.factors, self._columns).astype(float)
        program = LinearProgram(
            cost, rows.matrix(self._columns), -rows.shift, equalities, lower, upper, whole > 0
        )
        return _without_residues(_with_least_m(program))


def _without_residues(program: LinearProgram) -> LinearProgram:
    """A row's right side and its coefficients of small whole columns have one unit. So those that
    are mere rounding beside the largest can be told, and set to 0."""
    matrix, rows = program.matrix, program.matrix.tocoo().row
    small = (program.whole & (program.lower >= -8) & (program.upper <= 8))[matrix.indices]
    largest = np.abs(program.right)
    np.maximum.at(largest, rows, np.abs(matrix.data) * small)
    matrix.data[small & (np.abs(matrix.data) < RESIDUE * largest[rows])] = 0.0
    matrix.eliminate_zeros()
    return program._replace(right=program.right * (np.abs(program.right) >= RESIDUE * largest))


def _with_least_m(program: LinearProgram) -> LinearProgram:
    """If one value of a binary makes a row hold with room to spare, its coefficient shrinks by
    that room. The whole points stay the same."""
    entries, (m, _) = program.matrix.tocoo(), program.matrix.shape
    rows, columns, a = entries.row, entries.col, entries.data
    lower, upper = program.lower[columns], program.upper[columns]
    binary = program.whole[columns] & (lower == 0) & (upper == 1) & (rows >= program.equalities)
    # Only each row's largest, since the others' room would change with it.
    order = np.lexsort((np.abs(a) * binary, rows))
    last = order[np.append(rows[order][1:] != rows[order][:-1], True)] if len(rows) else order
    chosen = np.zeros(len(a), dtype=bool)
    chosen[last] = binary[last]
    terms = np.where(chosen, 0.0, np.maximum(a * lower, a * upper))
    others = np.bincount(rows, terms + 1e-9 * np.abs(terms), m)[rows]
    right = program.right[rows]
    # With the binary at its tight value the row is: others <= tight. Its new size is their excess.
    tight = right - np.maximum(a, 0.0)
    size = others - tight
    shrinks = chosen & (0 < size) & (size < 0.5 * np.abs(a))
    new, right = np.where(shrinks, np.sign(a) * size, a), program.right.copy()
    right[rows[shrinks]] = (tight + np.maximum(new, 0.0))[shrinks]
    return program._replace(matrix=sp.csr_array((new, (rows, columns)), entries.shape), right=right)
