"""Unknowns in which boxes fit the problem.

With an uncentred column, such as years, the low values of f lie along a thin slanted valley, which
takes very many boxes to cover. So the tree works in z = R (x - origin), with R from the QR factors
of the affine maps that the first atoms read.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dcmodel.arrays import Array, Mask, product
from dcmodel.relaxation.propagation import SLACK
from dcmodel.relaxation.relaxed import Relaxation, substituted
from dcmodel.relaxation.relaxed_steps import Linear

SLANTED = 0.5
"""An unknown is mixed with the earlier ones if its column, of unit length, has no more than this
across theirs."""
DEPENDENT = 1e-11
"""With less than this, the columns are dependent."""
UNSEEN, LONG_MOVE = (1e-14, 3e-11), 1e9
"""A singular value in this range is neither rounding nor within reach of a solver. It matters if
the bounds let an argument move by the last number."""
LOOSE = 300.0
"""Bounds are loose if they let an argument move by so many times its size."""


class Coordinates(NamedTuple):
    """x = origin + T z."""

    relaxation: Relaxation
    T: Array
    origin: Array
    loose: Mask
    """The z that depend on a loosely bounded x."""

    def points(self, z: Array) -> Array:
        return np.asarray(self.origin[:, None] + self.T @ z)

    def within(self, radius: float, which: Mask) -> "Coordinates":
        """With some z at most so far from 0."""
        old = self.relaxation
        reach = np.where(which, np.where(old.whole, np.ceil(radius), radius), np.inf)
        return self._replace(
            relaxation=old.within(np.maximum(old.lower, -reach), np.minimum(old.upper, reach))
        )


def _first_layer(relaxation: Relaxation) -> Array:
    steps = relaxation.steps[1 : relaxation.objective]
    blocks = [s.matrices[0] for s in steps if isinstance(s, Linear) and 0 in s.matrices]
    return np.asarray(sp.vstack(blocks).toarray()) if blocks else np.zeros((0, relaxation.size))


def nearly_dependent(relaxation: Relaxation) -> bool:
    """Whether a long move changes the arguments by more than rounding, but too little to be seen.

    So it is with the powers of a year. No slope or LP then tells whether f falls along that move.
    """
    if relaxation.size > 300 or relaxation.size**2 * relaxation.entries > 1e9:
        return False
    layer = _first_layer(relaxation)
    units = _units(layer)
    layer = layer[:, (units > 0) & (units * (relaxation.upper - relaxation.lower) > LONG_MOVE)]
    if layer.shape[1] < 2 or not np.isfinite(layer).all():
        return False
    for axis in (0, 1, 0):
        layer = layer / np.abs(layer).max(axis=axis, keepdims=True).clip(1e-300)
    values = np.linalg.svd(layer, compute_uv=False)
    return bool(((UNSEEN[0] < values / values[0]) & (values / values[0] < UNSEEN[1])).any())


def _units(layer: Array) -> Array:
    """The size of each column's entries."""
    return np.asarray(
        np.sqrt((layer**2).sum(axis=0) / np.maximum(np.count_nonzero(layer, axis=0), 1))
    )


def typical_argument(relaxation: Relaxation, point: Array) -> float:
    """The size of the affine arguments at a point."""
    steps = (s for s in relaxation.steps[1 : relaxation.objective] if isinstance(s, Linear))
    sizes = (np.abs(s.value([point[:, None]])).mean() for s in steps if s.affine)
    return float(max(sizes, default=0.0) or 1.0)


def loosely_bounded(relaxation: Relaxation, point: Array) -> Mask:
    """The unknowns whose bounds, if they have any, let an argument stray far from its size."""
    width = relaxation.upper - relaxation.lower
    reach = product(width, _units(_first_layer(relaxation)))
    return np.asarray(np.isinf(width) | (reach > LOOSE * typical_argument(relaxation, point)))


def whitened(relaxation: Relaxation, point: Array, loose: Mask) -> Coordinates:
    """The ``loose`` unknowns are also centred on the point, and scaled by their columns."""
    n, whole, layer = relaxation.size, relaxation.whole, _first_layer(relaxation)
    lower, upper = relaxation.lower, relaxation.upper
    lengths = np.linalg.norm(layer, axis=0)
    R = np.diag(np.where(loose & ~whole & (lengths > 0), _units(layer), 1.0))
    # Whole unknowns come last, and stay as they are.
    moving = (lengths > 0) & (lower < upper)
    order = np.append(np.flatnonzero(moving & ~whole), np.flatnonzero(moving & whole))
    real = order[: np.count_nonzero(moving & ~whole)]
    if len(real) and len(layer) >= 2 * len(order):
        upper_factor = np.asarray(np.linalg.qr(layer[:, order] / lengths[order], "r"))[: len(real)]
        across = np.abs(upper_factor.diagonal())
        if DEPENDENT < across.min() < SLANTED:
            rows = np.where(np.abs(upper_factor) > 1e-3 * across[:, None], upper_factor, 0.0)
            R[real[:, None], order] = rows * lengths[order] / np.sqrt(len(layer))
    if not loose.any() and np.array_equal(R, np.eye(n)):
        return Coordinates(relaxation, R, np.zeros(n), loose)
    origin = np.where(
        loose | (np.count_nonzero(R, axis=0) + np.count_nonzero(R, axis=1) > 2),
        np.clip(point, lower, upper),
        0.0,
    )
    ends = [product(R, side - origin) for side in (lower, upper)]
    least, most = np.minimum(*ends), np.maximum(*ends)
    box = [
        end.sum(axis=1) + sign * SLACK * ~whole * np.abs(end).sum(axis=1)
        for sign, end in ((-1, least), (1, most))
    ]
    box = [
        np.where(np.isnan(side), sign * np.inf, side)
        for sign, side in zip((-1, 1), box, strict=True)
    ]
    everyone = np.append(order, np.flatnonzero(~moving))
    T, square = np.zeros((n, n)), np.ix_(everyone, everyone)
    T[square] = scipy.linalg.solve_triangular(R[square], np.eye(n))
    return Coordinates(
        substituted(relaxation, T, origin, (box[0], box[1])), T, origin, (R != 0) @ loose
    )
