"""Arrays of affine functions of numbered columns."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import ROUNDING, Array, Indices, Mask

Shape = tuple[int, ...]
_NONE = np.zeros(0, dtype=np.intp)


class Form:
    """Entry i, in C order, is shift[i] plus the sum of its ``factors`` times their ``columns``."""

    __slots__ = ("_merged", "columns", "factors", "rows", "shape", "shift")

    def __init__(
        self, shape: Shape, rows: Indices, columns: Indices, factors: Array, shift: Array
    ) -> None:
        self.shape = shape
        self.rows = rows
        self.columns = columns
        self.factors = factors
        self.shift = shift
        self._merged = len(rows) == 0

    @staticmethod
    def constant(data: Any) -> Form:
        array = np.asarray(data, dtype=float)
        return Form(array.shape, _NONE, _NONE, np.zeros(0), array.ravel())

    @staticmethod
    def of_columns(first: int, shape: Shape) -> Form:
        """Consecutive columns themselves."""
        rows = np.arange(math.prod(shape))
        form = Form(shape, rows, first + rows, np.ones(len(rows)), np.zeros(len(rows)))
        form._merged = True
        return form

    @staticmethod
    def of_matrix(matrix: Any, shift: Array) -> Form:
        entries = sp.coo_array(matrix)
        rows, columns = (numbers.astype(np.intp) for numbers in entries.coords)
        return Form(shift.shape, rows, columns, entries.data, shift)

    @property
    def size(self) -> int:
        return len(self.shift)

    @property
    def width(self) -> int:
        return self.shape[-1]

    @property
    def places(self) -> Indices:
        return np.arange(self.size).reshape(self.shape)

    @property
    def is_constant(self) -> bool:
        return not len(self.rows)

    @property
    def counts(self) -> Indices:
        """How many terms each entry has."""
        return np.bincount(self.merged().rows, minlength=self.size)

    def merged(self) -> Form:
        """Itself, with its terms sorted, those of one column added up, and zeros left out."""
        if self._merged:
            return self
        keys = self.rows * (self.columns.max() + 1) + self.columns
        rows, columns, factors = self.rows, self.columns, self.factors
        if not (keys[1:] > keys[:-1]).all():
            order = keys.argsort(kind="stable")
            keys = keys[order]
            starts = np.append(0, (keys[1:] != keys[:-1]).nonzero()[0] + 1)
            factors = np.add.reduceat(factors[order], starts)
            rows, columns = rows[order[starts]], columns[order[starts]]
        if not factors.all():
            kept = factors.nonzero()[0]
            rows, columns, factors = rows[kept], columns[kept], factors[kept]
        self.rows, self.columns, self.factors = rows, columns, factors
        self._merged = True
        return self

    def key(self) -> Hashable:
        """Equal forms have equal keys."""
        self.merged()
        return tuple(a.tobytes() for a in (self.rows, self.columns, self.factors, self.shift))

    def matrix(self, columns: int) -> sp.csr_array:
        return sp.csr_array((self.factors, (self.rows, self.columns)), (self.size, columns))

    def at(self, point: Array) -> Array:
        return self.shift + np.bincount(self.rows, self.factors * point[self.columns], self.size)

    def reshaped(self, shape: Shape) -> Form:
        form = Form(shape, self.rows, self.columns, self.factors, self.shift)
        form._merged = self._merged
        return form

    def flat(self) -> Form:
        return self.reshaped((self.size,))

    def only(self, terms: Mask) -> Form:
        """With some of its terms."""
        return Form(
            self.shape, self.rows[terms], self.columns[terms], self.factors[terms], self.shift
        )

    def take(self, places: Any) -> Form:
        """The entries at these flat places, in their shape."""
        self.merged()
        flat = np.ravel(places)
        starts = self.rows.searchsorted(flat)
        counts = self.rows.searchsorted(flat, "right") - starts
        rows = np.arange(len(flat)).repeat(counts)
        terms = np.arange(len(rows)) + (starts - counts.cumsum() + counts).repeat(counts)
        form = Form(
            np.shape(places), rows, self.columns[terms], self.factors[terms], self.shift[flat]
        )
        form._merged = True
        return form

    def spread(self, shape: Shape) -> Form:
        if math.prod(shape) == self.size:
            return self.reshaped(shape)
        return self.take(np.broadcast_to(self.places, shape))

    def added_into(self, places: Indices, shape: Shape) -> Form:
        """An array to whose flat ``places`` the entries are added."""
        shift = np.bincount(places, self.shift, math.prod(shape)).astype(float)
        return Form(shape, places[self.rows], self.columns, self.factors, shift)

    def total(self) -> Form:
        """The sums along the last axis."""
        return self.added_into(np.arange(self.size) // max(self.width, 1), self.shape[:-1])

    def mapped(self, matrix: Any) -> Form:
        """A constant matrix times the vector of the entries."""
        columns, places = np.unique(self.columns, return_inverse=True)
        if sp.issparse(matrix) or len(self.rows) < self.size * len(columns) / 16 > 64:
            own = sp.csr_array((self.factors, (self.rows, places)), (self.size, len(columns)))
            entries = sp.coo_array(sp.csr_array(matrix) @ own)
            rows, places, factors = entries.row.astype(np.intp), entries.col, entries.data
        else:
            flat = np.bincount(
                self.rows * len(columns) + places, self.factors, self.size * len(columns)
            )
            product = matrix @ flat.reshape(self.size, len(columns))
            rows, places = product.nonzero()
            factors = product[rows, places]
        return Form(matrix.shape[:1], rows, columns[places], factors, matrix @ self.shift)

    def __mul__(self, factor: Any) -> Form:
        """By a number, or by one for each entry."""
        flat = np.ravel(factor)
        factors = self.factors * (flat if len(flat) == 1 else flat[self.rows])
        return Form(self.shape, self.rows, self.columns, factors, self.shift * flat)

    def __neg__(self) -> Form:
        return self * -1.0

    def __add__(self, other: Any) -> Form:
        if not isinstance(other, Form):
            form = self.reshaped(self.shape)
            form.shift = self.shift + np.ravel(other)
            return form
        return Form(
            self.shape,
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.factors, other.factors]),
            self.shift + other.shift,
        )

    def __sub__(self, other: Any) -> Form:
        return self + -other


def joined(forms: Sequence[Form]) -> Form:
    """The entries of them all, as one vector."""
    if len(forms) == 1:
        return forms[0].flat()
    starts = np.cumsum([0] + [form.size for form in forms])
    return Form(
        (int(starts[-1]),),
        np.concatenate([_NONE, *(f.rows + start for f, start in zip(forms, starts, strict=False))]),
        np.concatenate([_NONE, *(f.columns for f in forms)]),
        np.concatenate([np.zeros(0), *(f.factors for f in forms)]),
        np.concatenate([np.zeros(0), *(f.shift for f in forms)]),
    )


def side_by_side(forms: Sequence[Form]) -> Form:
    """Forms of one shape, stacked along a new last axis."""
    places = np.arange(len(forms) * forms[0].size).reshape(len(forms), -1)
    return joined(forms).take(places.T).reshaped((*forms[0].shape, len(forms)))


def ratio(form: Form, base: Form) -> tuple[Array, Array]:
    """For each entry, (a, b) with form = a base + b up to rounding, or else NaN."""
    form, base = form.merged(), base.merged()
    lengths = [np.bincount(f.rows, np.abs(f.factors), f.size) for f in (form, base)]
    leading = [np.zeros(form.size), np.zeros(form.size)]
    for first, f in zip(leading, (form, base), strict=True):
        first[f.rows[::-1]] = f.factors[::-1]
    a = np.where(lengths[0] > 0, leading[0] / leading[1], 0.0)
    a = np.where(np.isfinite(a), a, np.nan)
    rest = (form - base * a).merged()
    size = form.only(np.ones(len(form.rows), dtype=bool))
    size.factors = np.abs(size.factors)
    # A term is left over if it is more than the rounding of the form's own term in that column.
    excess = Form(rest.shape, rest.rows, rest.columns, np.abs(rest.factors), rest.shift)
    excess = (excess - size * (8 * ROUNDING)).merged()
    fits = np.bincount(excess.rows, ~(excess.factors <= 0), form.size) == 0
    return np.where(fits, a, np.nan), np.where(fits, rest.shift, np.nan)
