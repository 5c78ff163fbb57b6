"""BFGS with a weak Wolfe search, which unlike SciPy's goes on across kinks.

Lewis and Overton (2013) found that it then converges linearly, even to a point on many kinks.
Linear limits are kept by Goldfarb's (1969) projection of the inverse Hessian.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
import scipy.optimize
from scipy.linalg import blas

from dcmodel.arrays import Array, dense, length, row_lengths

ARMIJO, WOLFE = 1e-4, 0.5
"""The shares of the first slope in the two tests of the search."""
TRIALS, STRETCH = 40, 4.0
"""The most trials in one search, and the factor on a step that was too short."""
RESTARTS = 5
"""How often it starts afresh after a failed search, and lets go of the limits that it has met."""
PARALLEL = 1e-10
"""A direction runs along a limit if their cosine is below this."""

Objective = Callable[[Array], tuple[float, Array] | None]
"""It gives the value and the gradient, or None to end the descent. It keeps its own best point."""
_Total = Callable[[Array], tuple[float, Array]]


class LinearConstraints(Protocol):
    """rows @ x <= slack. The first so many hold with equality."""

    @property
    def rows(self) -> Any: ...
    @property
    def slack(self) -> Array: ...
    @property
    def equalities(self) -> int: ...


class _Ended(Exception):
    pass


def _raising(objective: Objective) -> _Total:
    def total(point: Array) -> tuple[float, Array]:
        answer = objective(point)
        if answer is None:
            raise _Ended
        return answer

    return total


def bfgs(objective: Objective, size: int, limits: LinearConstraints | None, smooth: bool) -> None:
    """Minimise from 0, within the limits. The first step has a length of about 1.

    If f looks ``smooth``, the first secant scales the matrix. Across a kink it would be too small.
    """
    with suppress(_Ended):
        _descend(_raising(objective), size, limits, smooth)


def limited_memory_bfgs(objective: Objective, lower: Array, upper: Array, most: float) -> None:
    """The same by SciPy's L-BFGS-B, which stores no matrix, and meets many bounds at once."""
    with suppress(_Ended):
        scipy.optimize.minimize(
            _raising(objective),
            np.zeros(len(lower)),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lower, upper),
            options={"ftol": 0.0, "gtol": 0.0, "maxfun": most, "maxiter": most},
        )


def _descend(objective: _Total, size: int, limits: LinearConstraints | None, smooth: bool) -> None:
    point = np.zeros(size)
    value, slope = objective(point)
    scale = 1.0
    for _ in range(RESTARTS):
        face = _Face(size, scale, limits, smooth)
        before = value
        while (move := face.direction(point, slope)) is not None:
            direction, furthest = move
            if (found := _search(objective, point, value, slope, direction, furthest)) is None:
                break
            step = found[0] - point
            change = found[2] - slope
            point, value, slope = found
            scale = face.update(step, change) or scale
        if not value < before:
            return


class _Face:
    """The inverse Hessian along the limits that the steps have met. Only its upper half is kept."""

    def __init__(
        self, size: int, scale: float, limits: LinearConstraints | None, rescale: bool
    ) -> None:
        self._inverse = scale * np.eye(size, order="F")
        self._limits = limits
        self._scaled = not rescale
        if limits is not None:
            self._lengths = row_lengths(limits.rows)
            self._open = np.ones(len(limits.slack), dtype=bool)
            for row in range(limits.equalities):
                self._hold(row)

    def _times(self, vector: Array) -> Array:
        return np.asarray(blas.dsymv(1.0, self._inverse, vector))

    def _hold(self, row: int) -> None:
        assert self._limits is not None
        self._open[row], normal = False, dense(self._limits.rows[[row]])[0]
        image = self._times(normal)
        if image @ normal > PARALLEL * self._inverse.diagonal().max() * (normal @ normal):
            blas.dsyr(-1 / (image @ normal), image, a=self._inverse, overwrite_a=True)

    def direction(self, point: Array, slope: Array) -> tuple[Array, float] | None:
        """A direction of descent, and how far it may be followed."""
        while (direction := -self._times(slope)) @ slope < 0:
            if (limits := self._limits) is None:
                return direction, np.inf
            rates = limits.rows @ direction
            room = limits.slack - limits.rows @ point
            closing = self._open & (rates > PARALLEL * self._lengths * length(direction))
            shares = np.where(closing, room / rates, np.inf)
            if shares.min() > PARALLEL:
                return direction, float(shares.min())
            self._hold(int(np.argmin(shares)))
        return None

    def update(self, step: Array, change: Array) -> float:
        """Returns the inverse curvature along the step, or 0 if there was none."""
        if not (curvature := float(step @ change)) > 0:
            return 0.0
        image = self._times(change)
        if not self._scaled and image @ change > 0:
            factor = curvature / (image @ change)
            self._scaled = True
            self._inverse *= factor
            image = factor * image
        other = (1 + image @ change / curvature) / 2 * step - image
        blas.dsyr2(1 / curvature, step, other, a=self._inverse, overwrite_a=True)
        return float(step @ step) / curvature


def _search(
    objective: _Total,
    point: Array,
    value: float,
    slope: Array,
    direction: Array,
    furthest: float,
) -> tuple[Array, float, Array] | None:
    """A point that is clearly lower, and where the slope has clearly risen if a limit allows."""
    low = 0.0
    high = np.inf
    t = min(1.0, furthest)
    rate = slope @ direction
    found = None
    for _ in range(TRIALS):
        there, gradient = objective(trial := point + t * direction)
        if not there < value + ARMIJO * t * rate:
            high = t
        else:
            low = t
            found = (trial, there, gradient)
            if gradient @ direction >= WOLFE * rate or t == furthest:
                break
        t = min(STRETCH * t, furthest) if high == np.inf else low + (high - low) / (2 if low else 3)
    return found
