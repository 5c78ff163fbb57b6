"""All the squared distances between rows of data and rows of unknowns, as one matrix product.

Written as a broadcast difference, a table of m by k distances in d dimensions takes several arrays
of mkd entries. Here the slopes come from |c - v|² = |c|² - 2c'v + |v|², about the data's mean. That
would lose the digits of small distances, so the values come from the differences themselves.
"""

from typing import Any, Protocol

import numpy as np
from scipy.spatial.distance import cdist

from dcmodel.arrays import Array, Indices
from dcmodel.atoms.elementwise import SQUARE
from dcmodel.compiler.builder import Builder, Slot, fingerprint, joined
from dcmodel.expressions.atom import Smooth
from dcmodel.tape.smooth_steps import Combine, Product, Slopes

LARGE = 20_000
"""A broadcast with fewer entries is as fast as it stands."""
LEAST_WIDTH = 2
"""In fewer dimensions, a product saves nothing over the differences."""


class Lowerer(Protocol):
    builder: Builder

    def apply(self, atom: Smooth, *args: Any) -> Slot: ...
    def sum(self, groups: Any, weights: Any = 1.0) -> Slot: ...


class Distances(Product):
    """It reads each v as a column, with |v|² beneath it."""

    def __init__(self, data: Array, columns: int) -> None:
        super().__init__(np.column_stack([-2 * data, np.ones(len(data))]), columns)
        self._data = data

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        points = self.sources[0].read(work).reshape(-1, self.columns)[:-1].T
        work[self.out] = cdist(self._data, points, "sqeuclidean").ravel()
        return (self.matrix,), False


def _distinct(positions: Indices) -> tuple[Indices, Indices]:
    """The groups of a broadcast array without their repeats, and the number of each group."""
    own = positions[tuple(slice(None if step else 1) for step in positions.strides[:-1])]
    numbers = np.arange(own[..., 0].size).reshape(own.shape[:-1])
    return own.reshape(-1, positions.shape[-1]), np.broadcast_to(numbers, positions.shape[:-1])


def _middle(data: Array) -> Array:
    """About the mean, and so round that exact ties, as in whole numbers, survive subtracting it.

    It is 0 in a column whose entries of least size would lose their digits to it.
    """
    unit = np.ldexp(1.0, np.frexp(np.ptp(data, axis=0))[1] - 1)
    middle = np.round(data.mean(axis=0) / unit) * unit
    return np.where(np.abs(middle) <= 4 * np.abs(data).min(axis=0), middle, 0.0)


def squared_distances(tape: Lowerer, first: Slot, second: Slot) -> Slot | None:
    """The sum of (first - second)² along the last axis, if that pairs data with unknowns."""
    fixed, moving = (second, first) if first.live else (first, second)
    (rows, row), (points, column) = _distinct(fixed.positions), _distinct(moving.positions)
    if fixed.live or not moving.live or fixed.width < LEAST_WIDTH:
        return None
    if min(len(rows), len(points)) < 2 or len(rows) * len(points) != row.size:
        return None
    builder, (data, high) = tape.builder, tape.builder.range_of(fixed.at(rows))
    if not (np.isfinite(data).all() and np.array_equal(data, high)):  # It has a parameter in it.
        return None
    mean = builder.constant(middle := _middle(data))
    sides = [moving.at(points), mean.at(np.broadcast_to(mean.positions, points.shape))]
    centred = builder.emit(Combine, sides, points.shape, factors=(1.0, -1.0))
    squares = tape.sum(tape.apply(SQUARE, centred))
    read = joined([centred, squares], np.vstack([centred.positions.T, squares.positions]))
    settings, shape = (data - middle, len(points)), (len(rows), len(points))
    table = builder.emit(Distances, [read], shape, settings=settings, alone=fingerprint(data))
    return table.at(table.positions[row, column])._replace(unsigned=True)
