"""The exact penalty for constraints that are not affine: its weights, and what is feasible."""

import numpy as np

from dcmodel.arrays import Array
from dcmodel.driver.formulation import Instance
from dcmodel.oracle.function import Function, Sample
from dcmodel.structured.tolerances import first_length

FEASIBLE = 1e-8
"""A constraint holds if a move of this share of x's size, or of 1 if less, would satisfy it."""
RESOLVED = 1e-11
"""It also holds if a change of this share in each entry of x would."""
MARGIN = 5.0
"""A natural weight is this many times what the constraint alone would need as a multiplier."""


class Penalty:
    """f + Σ ρ·violation, with one weight ρ for each entry of the penalised constraints."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._entries = instance.formulation.penalised
        self._equal = instance.formulation.equal[self._entries]
        self.weights = np.ones(len(self._entries))
        self.contradictory = False
        """Whether the linear constraints have no common point."""
        self._size = 1.0
        self._tolerances = self._floors = np.zeros(len(self._entries))

    def function(self) -> Function:
        return self._instance.function(self.weights)

    def violations(self, sample: Sample) -> Array:
        residuals = sample.outputs[1]
        return np.where(self._equal, np.abs(residuals), np.maximum(residuals, 0.0))

    def judge(self, sample: Sample) -> tuple[float, float, bool]:
        region = self._instance.region
        linear = float(region.excess(sample.point).max()) if len(region.right) else 0.0
        if not sample.outputs:
            return sample.value, linear, not self.contradictory
        violations = self.violations(sample)
        feasible = bool((violations <= self._tolerances).all()) and not self.contradictory
        return sample.outputs[0].item(), float(np.max(violations, initial=linear)), feasible

    def violated(self, sample: Sample) -> Array:
        return np.asarray(self.violations(sample) > self._tolerances)

    def calibrate(self, function: Function, start: Sample) -> None:
        """Take the scales and the first weights from the start."""
        self._size = first_length(start.point)
        # Where a constraint's slope vanishes at the solution, its slope at the start stands in.
        self._floors = 1e-3 * np.minimum(self.measure(function, start), 1.0)
        self.weights = self.natural_weights(function, start)

    def measure(self, function: Function, sample: Sample) -> Array:
        """Set the tolerances from the constraints' own scales at a point. Returns their slopes."""
        slopes = function.output_slopes(sample)[1]
        size = min(1.0, max(self._size, float(np.abs(sample.point).max())))
        self._tolerances = FEASIBLE * size * np.maximum(slopes, self._floors)
        self._tolerances += RESOLVED * function.output_slopes(sample, np.abs(sample.point))[1]
        return slopes

    def natural_weights(self, function: Function, sample: Sample) -> Array:
        """The objective's slope over each constraint's, so that units do not matter."""
        (objective,), slopes = function.output_slopes(sample, function.units)
        reach = first_length(sample.point / function.units)
        # A constraint that is flat here, but far from 0, must be steeper where it matters. If it
        # is violated, a weight that is too large is the lesser evil.
        gaps = np.nan_to_num(np.abs(sample.outputs[1]), posinf=0.0)
        slopes = np.maximum(slopes, gaps / reach / np.where(self.violations(sample) > 0, 1e3, 3.0))
        objective = objective or abs(sample.outputs[0].item()) / reach or 1.0
        return np.asarray(MARGIN * objective / np.where(slopes > 0, slopes, slopes.max() or 1.0))
