"""The exponential and the power cones as constraints, in two forms.

The usual formulas are quick, but have no finite slope at a cone's edges or its apex. A cone's
*gauge* is how far a point must move along a fixed inner direction to enter it. That is Lipschitz
everywhere, but has no formula, so it is an external term.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import rel_entr

from dcmodel.arrays import ROUNDING, Array
from dcmodel.atoms.external import external
from dcmodel.atoms.reductions import prod
from dcmodel.expressions.comparison import Constraint
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.shapes import hstack, stack
from dcmodel.interop.cvxpy_kinds import kind_of

CURVED = ("ExpCone", "PowCone3D", "PowCone3DApprox", "PowConeND")


class Cones(NamedTuple):
    """One in each row. ``shares`` has the exponents of a power cone, and is None otherwise."""

    points: Expression
    shares: Array | None

    @property
    def positive(self) -> Expression:
        return self.points[:, 1:] if self.shares is None else self.points[:, :-1]

    def by_formula(self) -> Constraint:
        if self.shares is None:  # y exp(x / y) <= z
            x, y, z = self.points.T
            return x + rel_entr(y, z) <= 0
        return abs(self.points[:, -1]) <= prod(self.positive**self.shares, 1)

    def by_gauge(self) -> Constraint:
        gauges = [exponential_cone] * len(self.points)
        if self.shares is not None:
            gauges = [partial(power_cone, shares=shares) for shares in self.shares]
        return hstack([*map(external, gauges, self.points)] or [[]]) <= 0


def cones_of(constraint: Any, sides: list[Expression]) -> Cones:
    if (name := kind_of(constraint)) == "PowConeND":
        bases, shares = sides[0], np.asarray(constraint.alpha.value)
        if bases.ndim == 1 or constraint.axis == 0:
            bases, shares = bases.reshape(len(bases), -1).T, shares.reshape(len(shares), -1).T
        return Cones(hstack([bases, sides[1].reshape(-1, 1)]), shares)
    points = stack([side.ravel() for side in sides], 1)
    if name == "ExpCone":
        return Cones(points, None)
    share = np.ravel(constraint.alpha.value)
    return Cones(points, np.column_stack([share, 1 - share]))


def _entry(excess: Callable[[float], float], least: float, size: float) -> float:
    """The first t from ``least`` on at which the excess is not positive."""
    if excess(least) <= 0:
        return least
    return float(brentq(excess, least, 10 * size, xtol=ROUNDING * size, disp=False))


def exponential_cone(point: Array) -> tuple[float, Array]:
    (x, y, z), size, inward = point, np.abs(point).max(), np.array([-1.0, 1.0, 1.0])
    t = _entry(lambda t: min(x - t + rel_entr(y + t, z + t), 20 * size), -min(y, z), size)
    if y + t <= 0:
        return t, np.array([0.0, -1.0, 0.0])
    ratio = (y + t) / max(z + t, ROUNDING * (y + t))
    normal = np.array([1.0, np.log(ratio) + 1, -ratio])
    return t, normal / -(normal @ inward)


def power_cone(point: Array, shares: Array) -> tuple[float, Array]:
    bases, z = point[:-1], point[-1]
    t = _entry(lambda t: abs(z) - np.prod((bases + t) ** shares), -bases.min(), np.abs(point).max())
    if (moved := bases + t).min() <= 0:
        return t, -1.0 * (np.arange(len(point)) == np.argmin(bases))
    slopes = shares * np.prod(moved**shares) / moved
    return t, np.append(-slopes, np.sign(z)) / slopes.sum()
