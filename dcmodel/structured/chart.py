"""The coordinates in which a quasi-Newton phase moves."""

from dataclasses import replace

import numpy as np

from dcmodel.arrays import Array, length
from dcmodel.model.frame import Frame
from dcmodel.model.region import DRIFT, Limits, Region
from dcmodel.verdict.scene import first_length

FIRST_STEP = 0.05
"""Relative to the size of x. A longer one may carry a part of x to where nothing depends on it."""


class Chart:
    """The origin is 0, and a sensible first step has the length 1."""

    def __init__(self, region: Region, origin: Array, frame: Frame) -> None:
        self._region, self._origin = region, origin
        units = np.ones(len(origin)) if frame.units is None else frame.units
        self.steps = replace(frame, units=FIRST_STEP * first_length(frame.inward(origin)) * units)

    def limits(self) -> Limits | None:
        region = self._region
        return None if region.unrestricted else region.at(self._origin).within(self.steps)

    def point(self, scaled: Array, furthest: float) -> Array | None:
        """None if it lies too far out, or has drifted off the linear constraints."""
        region = self._region
        point = np.clip(self._origin + self.steps.outward(scaled), region.floor, region.ceiling)
        drifted = len(region.right) and region.broken(point, DRIFT).any()
        return point if length(scaled) < furthest and not drifted else None
