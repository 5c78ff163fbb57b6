"""The kink of a tape that adds the largest or the smallest eigenvalues."""

from collections.abc import Iterator

import numpy as np

from dcmodel.arrays import Array, Indices, Mask, Triplets
from dcmodel.kinks.kinds import SPECTRUM
from dcmodel.linalg.svec import triangle, unpacked
from dcmodel.tape.kink_steps import KinkStep
from dcmodel.tape.matrix_steps import level_pairs
from dcmodel.tape.smooth_steps import Slopes

NEGLIGIBLE = 1e-8
"""A weight below this share of the largest is what an interior-point method leaves of 0."""


class Eigenvalues(KinkStep):
    """It reads the lower triangle of a `EighStep`, which also breaks its ties."""

    kind = SPECTRUM

    def __init__(self, sign: float, count: int, order: int) -> None:
        self.sign = sign
        self.count = count
        self._triangle = triangle(order)
        self._boundary = order - count if sign > 0 else count
        self.chosen: Mask = (np.arange(order) >= self._boundary) == (sign > 0)

    @property
    def curved(self) -> bool:
        return True

    def _values(self, work: Array) -> Array:
        return self.groups(work)[:, self._triangle.diagonal]

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        values = self._values(work)
        slope = np.zeros(self.width)
        work[self.out] = values[:, self.chosen].sum(axis=1)
        slope[self._triangle.diagonal] = self.chosen
        tied = level_pairs(values)[:, self._boundary - 1].any()
        return (np.tile(slope, len(values)),), bool(tied)

    def branches(self) -> tuple[Indices, Array]:
        positions, signs = super().branches()
        return positions, signs * self._triangle.scales

    def usual_rows(self, most: int) -> Mask:
        """Those of one output that lie within so many eigenvalues of the boundary."""
        near = np.abs(np.arange(len(self.chosen)) + 0.5 - self._boundary) < most
        return np.asarray(near[self._triangle.rows] & near[self._triangle.columns])

    def _from_boundary(self, values: Array) -> Array:
        """Each eigenvalue's gap to the nearest on the other side."""
        other = self._boundary - (np.arange(len(self.chosen)) >= self._boundary)
        return np.asarray(np.abs(values - values[:, other]))

    def spans(self, work: Array) -> Iterator[tuple[Indices, Array]]:
        gaps = self._from_boundary(self._values(work))
        rows, columns, *_ = self._triangle
        yield self.sources[0].positions, np.maximum(gaps[:, rows], gaps[:, columns]).ravel()

    def bending(self, work: Array, adjoint: Array, exact: Mask) -> Iterator[Triplets]:
        """The curvature that comes from the eigenvectors' turning (Overton, 1992).

        ``adjoint`` is this kink's own share, for each entry that it reads. A cone has all that
        happens within the ``exact`` entries, so those pairs of eigenvalues are left out.
        """
        rows, columns, scales, diagonal = self._triangle
        positions = self.sources[0].positions.reshape(adjoint.shape)
        values = self._values(work)
        weights = unpacked(adjoint / scales)
        inside = exact[:, diagonal]
        noise = NEGLIGIBLE * np.abs(adjoint).max(axis=1, keepdims=True)
        # The weights inside belong to eigenvalues that are level, or that the step makes so.
        floors = self._from_boundary(values) * ~inside
        gaps = np.maximum(floors[:, rows], floors[:, columns])
        gaps = np.maximum(gaps, values[:, rows] - values[:, columns])
        changes = adjoint[:, diagonal[rows]] - adjoint[:, diagonal[columns]]
        kept = (np.abs(changes) > noise) & ~exact
        yield positions[kept], positions[kept], 2 * changes[kept] / gaps[kept]

        place = unpacked(np.arange(len(rows)) * scales).round().astype(np.intp)
        coupled = (np.abs(weights) > noise[..., None]) & ~np.eye(len(diagonal), dtype=bool)
        group, first, second = np.nonzero(coupled & np.any(~inside[:, None, None], axis=3))
        pair, other = np.nonzero(~inside[group])
        group = group[pair]
        first = first[pair]
        second = second[pair]
        one = (group, place[first, other])
        two = (group, place[second, other])
        bends = 2 * np.sign(first - other) * weights[group, first, second]
        yield positions[one], positions[two], bends / np.sqrt(gaps[one]) / np.sqrt(gaps[two])
