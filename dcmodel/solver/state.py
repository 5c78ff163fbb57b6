"""The state of the bundle method."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcmodel.arrays import Array, length
from dcmodel.model.region import Limits, Region
from dcmodel.model.store import Store
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.run import Run
from dcmodel.verdict.status import Status, Stop

SMALLEST_RADIUS = 1e-9
"""Relative to the size of x: a pole or a jump this near counts as being at the point."""
LIKE_SIZES = 1e3
"""Variables whose sizes are within this factor of each other share one scale."""


@dataclass(eq=False)
class State:
    function: Function
    region: Region
    run: Run
    bundle: Store
    start: Sample
    gamma: float
    p: float
    units: Array | float = 1.0
    extent: float = 0.0
    """The largest entry of any centre so far."""
    outside: str = ""
    """Why the latest trial point from this centre was outside the domain, if it was."""
    astray: Callable[[Sample], bool] | None = None
    """Tells that a centre has run away from the penalised constraints."""

    @property
    def centre(self) -> Sample:
        return self.bundle.centre

    @property
    def size_of_x(self) -> float:
        """The scale of x in ``units``. Near 0 it is that of the earlier centres, up to 1."""
        largest = np.abs(self.centre.point / self.units).max()
        return float(max(largest, min(1.0, self.extent or 1.0)))

    @property
    def sizes(self) -> Array:
        """`size_of_x` for each variable, so that a huge one does not set the scale of the rest."""
        own = np.maximum(np.abs(self.centre.point / self.units), 1.0)
        return np.asarray(np.minimum(self.size_of_x, LIKE_SIZES * own))

    def limits(self) -> Limits | None:
        return None if self.region.unrestricted else self.region.at(self.centre.point)

    def evaluate(
        self, step: Array, label: str, change: float = -math.inf, generic: bool = False
    ) -> tuple[Sample, bool]:
        """The sample a step from the centre, and whether f changed by at most ``change``.

        A negative change that rounding would swallow still demands a lower value.
        """
        point = self.region.move(self.centre.point, step, self.run.backend)
        threshold = self.centre.value + change
        if change < 0:
            threshold = min(threshold, np.nextafter(self.centre.value, -np.inf))
        parameters = (self.gamma, self.p)
        sample, accepted = self.run.evaluate(
            self.function, point, label, threshold, parameters, generic
        )
        if not sample.finite:
            self.outside = self.function.outside_domain(sample)
        return sample, accepted

    def resolves(self, step: Array) -> bool:
        """Whether a step is long enough to change the point."""
        return bool(
            np.isfinite(length(step)) and (self.centre.point + step != self.centre.point).any()
        )

    def stalled(self, radius: float = 0.0) -> Stop:
        """An honest stop, with its likely cause."""
        if singular := self.function.hazards(
            self.centre, max(radius, 1e-6 * self.size_of_x)
        ).singular:
            return Stop(
                Status.stalled,
                f"{singular} The point may well be a minimum, but no certificate applies there. "
                "To get one, change the term so that f is continuous with a finite slope.",
            )
        if self.outside:
            return Stop(
                Status.stalled,
                f"The steps keep leaving the domain: {self.outside}. Add bounds or linear "
                "constraints that keep the point inside it.",
            )
        if self.function.external:
            return Stop(
                Status.stalled,
                "No further progress was possible, and stationarity could not be certified. Check "
                "the external subgradient against finite differences, and that the function is "
                "continuous and free of noise. If so, solve again, or loosen epsilon and delta.",
            )
        return Stop(Status.stalled)
