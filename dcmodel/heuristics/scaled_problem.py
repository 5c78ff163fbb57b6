"""The coordinates in which a quasi-Newton phase moves."""

from dataclasses import replace

import numpy as np

from dcmodel.arrays import Array, length
from dcmodel.model.polyhedron import Polyhedron, StepConstraints
from dcmodel.model.scaling import Scaling
from dcmodel.optimality.iterate import first_length
from dcmodel.tolerances import DRIFT

FIRST_STEP = 0.05
"""Relative to the size of x. A longer one may carry a part of x to where nothing depends on it."""


class ScaledProblem:
    """The origin is 0, and a sensible first step has the length 1."""

    def __init__(self, polyhedron: Polyhedron, origin: Array, scaling: Scaling) -> None:
        self._polyhedron = polyhedron
        self._origin = origin
        units = np.ones(len(origin)) if scaling.units is None else scaling.units
        self.steps = replace(
            scaling, units=FIRST_STEP * first_length(scaling.scale_step(origin)) * units
        )

    def limits(self) -> StepConstraints | None:
        polyhedron = self._polyhedron
        return (
            None if polyhedron.unrestricted else polyhedron.at(self._origin).in_scaling(self.steps)
        )

    def bounds(self) -> tuple[Array, Array]:
        lower = self.steps.scale_step(self._polyhedron.floor - self._origin)
        return lower, self.steps.scale_step(self._polyhedron.ceiling - self._origin)

    def point(self, scaled: Array, furthest: float) -> Array | None:
        """None if it lies too far out, or has drifted off the linear constraints."""
        polyhedron = self._polyhedron
        point = np.clip(
            self._origin + self.steps.unscale_step(scaled), polyhedron.floor, polyhedron.ceiling
        )
        drifted = len(polyhedron.right) and polyhedron.broken(point, DRIFT).any()
        return point if length(scaled) < furthest and not drifted else None
