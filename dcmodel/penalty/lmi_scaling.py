"""The scales of the rows of semidefinite constraints.

M is semidefinite exactly if DMD is, for any positive diagonal D. Eigenvalues are resolved only
relative to the largest, so in mixed units the small rows would be neither steered nor judged.
"""

from collections.abc import Iterator

import numpy as np

from dcmodel.arrays import ROUNDING, Array, Indices
from dcmodel.atoms.matrices import largest_eigenvalues
from dcmodel.formulation.formulation import Instance
from dcmodel.model.equilibration import objective_scaling
from dcmodel.oracle.function import Function, Sample
from dcmodel.tolerances import LMI_LEAST_ROW, LMI_VIOLATION, ROUNDOFF_MARGIN

UNEVEN = 1e4
"""Rows whose scaled sizes lie within this factor of each other are left alone."""


class RowScales:
    """A row's size is that of the terms of its diagonal entry, but at least its variation.

    That floor leaves alone a row that merely vanishes at the solution. For a row that turns out
    to hide a violation, it falls to a small share of that.
    """

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self.values = np.ones(sum(rows.size for rows in instance.formulation.matrix_rows.values()))
        self._floors = np.ones(len(self.values))

    def fit(self, function: Function, sample: Sample) -> bool:
        """Even out the rows at a point, if they need it. Returns whether the scales changed."""
        before = self.values
        self.values, self._floors = self._fitted(function, sample)
        return not np.array_equal(before, self.values)

    def fits(self, function: Function, sample: Sample) -> bool:
        return np.array_equal(self._fitted(function, sample)[0], self.values)

    def _fitted(self, function: Function, sample: Sample) -> tuple[Array, Array]:
        values = self.values.copy()
        floors = self._floors.copy()
        for own, matrix, terms, variation in self._rows(function, sample):
            strict = np.maximum(terms, LMI_LEAST_ROW * variation)
            if _hides_a_violation(matrix, strict, values[own]).any():
                floors[own] = LMI_LEAST_ROW
            sizes = np.maximum(terms, floors[own] * variation)
            seen = np.where(sizes > 0, sizes * values[own] ** 2, np.nan)
            # Small rows are scaled up, and to at least 1, so that no tolerance is loosened.
            level = np.fmax(np.fmax.reduce(seen, -1), 1.0)
            uneven = (level > UNEVEN * np.fmin.reduce(seen, -1))[..., None] & (sizes > 0)
            even = np.sqrt(sizes.max(-1, keepdims=True).clip(1.0) / sizes)
            values[own] = np.where(uneven, even, values[own])
        return values, floors

    def _rows(
        self, function: Function, sample: Sample
    ) -> Iterator[tuple[Indices, Array, Array, Array]]:
        """For each constraint: its rows, its matrix, and its diagonal's terms and variation."""
        if not (len(self.values) and sample.penalised and sample.finite):
            return
        formulation, polyhedron = self._instance.formulation, self._instance.polyhedron
        directions = objective_scaling(function, polyhedron, sample).directions(function.size)
        # A limit of 1e-10 on a variable says that a move of 1 is none of its size.
        limits = np.abs([polyhedron.floor, polyhedron.ceiling])
        moves = np.where(limits > 0, limits, 1.0).min(axis=0).clip(max=1.0)
        slopes = function.output_slopes(sample, moves[:, None] * directions)[2:]
        terms = function.roundoff(sample) / (ROUNDOFF_MARGIN * ROUNDING)
        parts = zip(sample.matrices, slopes, function.program.tape.outputs[3:], strict=True)
        for (i, term), (value, slope, at) in zip(formulation.matrices.items(), parts, strict=True):
            both = np.reshape(
                [np.maximum(terms[at], np.abs(value)), slope.clip(max=1.0)], (2, *term.shape)
            )
            sizes = np.nan_to_num(np.diagonal(both, 0, -2, -1), posinf=0.0)
            yield formulation.matrix_rows[i], value.reshape(term.shape), sizes[0], sizes[1]


def _hides_a_violation(matrix: Array, sizes: Array, scales: Array) -> Array:
    """Whether it fails by much on the scale of each row, and by little on the present one."""

    def excess(factors: Array) -> Array:
        return largest_eigenvalues(matrix * factors[..., None] * factors[..., None, :])

    level = (sizes * scales**2).max(axis=-1).clip(1.0)
    own = excess(np.where(sizes > 0, sizes**-0.5, 0.0))
    return np.asarray((own > LMI_VIOLATION) & (excess(scales) <= LMI_VIOLATION * level))
