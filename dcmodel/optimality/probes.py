"""Probes that could refute a claim of stationarity. Each returns a lower point, or None."""

from dataclasses import dataclass

import numpy as np

from dcmodel.arrays import Array, generic_direction, length
from dcmodel.model.local_model import LocalModel
from dcmodel.optimality.feasibility import violated
from dcmodel.optimality.iterate import Iterate
from dcmodel.oracle.function import Sample
from dcmodel.tape.singularities import Singularities

PROBE_LENGTHS = (1e-1, 1e-3)
"""Relative to the span of x."""
BLIND_LENGTHS = (1e-5, 1e-7, 1e2, 1e5)
"""These are tried as well while x has only ever been 0, so that its span is a guess."""
PEAK_LENGTHS = (1e-1, 1e-3, 1e-5, 1e-7, 1e-9)
"""Those of the probes that leave a cusp."""
PLATEAU_DIRECTIONS = 3
"""In how many generic directions the variables with no slope are moved."""
CORRECTIONS = 3
"""How often a probe is brought back onto curved kinks, while each time helps tenfold."""
STRAIGHT = 1e-12
"""A correction below this share of the probe's step is rounding error."""
DECADES = 30
"""Over how many orders of magnitude a slope is followed."""
RECEDED = 1e3
"""f recedes if it has not risen this many times the size of x away."""


@dataclass(eq=False)
class Probes:
    iterate: Iterate
    local: LocalModel
    span: float
    gain: float
    """By how much a point must be lower."""
    receded: bool = False
    """Whether a slope was followed without end, and without gain."""

    @property
    def _lengths(self) -> tuple[float, ...]:
        return PROBE_LENGTHS + (() if np.any(self.iterate.extent) else BLIND_LENGTHS)

    def _along_manifold(self, step: Array, gain: float) -> tuple[Sample, bool]:
        """A probe, brought back onto the active kinks if they have curved away from it."""
        iterate, local = self.iterate, self.local
        trial, lower = iterate.evaluate(step, "probe", -gain)
        for _ in range(CORRECTIONS if local.manifold.held.shape[0] else 0):
            if lower:
                break
            changes, excess = local.row_changes(trial), trial.value - iterate.centre.value
            if changes is None or not length(
                back := local.manifold.back_onto(changes)
            ) > STRAIGHT * length(step):
                break
            trial, lower = iterate.evaluate(iterate.offset(trial) + back, "correction", -gain)
            if not trial.value - iterate.centre.value < excess / 10:
                break
        return trial, lower

    def follow(self, direction: Array, slope: Array, first: float = 0.0) -> Sample | None:
        """Go down a slope in steps that grow tenfold, until f rises.

        By default the first step is about the shortest that could gain.
        """
        if not 0 < length(direction) < np.inf:
            return None
        iterate, unit, best, gain = self.iterate, direction / length(direction), None, self.gain
        rate = float(abs(slope @ unit)) or 1e-300
        first = first or min(10 * gain / rate, PROBE_LENGTHS[0] * self.span)
        for distance in first * 10.0 ** np.arange(DECADES):
            if not iterate.resolves(distance * unit):
                continue
            trial, lower = self._along_manifold(distance * unit, gain)
            reached = length(iterate.offset(trial))
            if lower:
                best, gain = trial, iterate.centre.value - trial.value + self.gain
            elif best or self._rises(trial):
                break
            if reached < distance / 2:
                break
            if reached >= RECEDED * iterate.size_of_x and distance >= RECEDED * first:
                self.receded = not iterate.polyhedron.blocks(iterate.scaling.unscale_step(unit))
                if self.receded:
                    break
        return best

    def _rises(self, trial: Sample) -> bool:
        """Whether f is higher there, for more than a penalty on what counts as no violation."""
        iterate = self.iterate
        if trial.value <= iterate.centre.value + self.gain:
            return False
        level = trial.outputs and trial.outputs[0] <= iterate.centre.outputs[0] + self.gain
        return not level or bool(violated(iterate.function, trial, iterate.first_size).any())

    def off_saddle(self) -> Sample | None:
        """Follow negative curvature along the active kinks."""
        local, branches = self.local, self.local.branches
        if (direction := local.downward_curve()) is None:
            return None
        for share in self._lengths:
            for sign in (1.0, -1.0):
                step = sign * share * self.span * direction
                # A tied kink that carries no weight may rise by more than the curvature gains.
                rise = branches.evaluate(step)[0] - branches.gradient(local.weights) @ step
                if rise > -local.bend(step) / 2:
                    continue
                trial, lower = self._along_manifold(step, self.gain)
                if lower:
                    return trial
        return None

    def off_peak(self, singularities: Singularities) -> Sample | None:
        """Leave a cusp that has turned over, as y √|x| has at x = 0 once y is negative.

        Its slope is infinite, so f falls at first whatever the other terms do, but not for long.
        """
        if singularities.peak is None:
            return None
        iterate = self.iterate
        move = singularities.peak * iterate.scaling.unscale_step(
            generic_direction(iterate.function.size)
        )
        unit = iterate.scaling.scale_step(move) / (length(iterate.scaling.scale_step(move)) or 1.0)
        for share in PEAK_LENGTHS:
            for sign in (1.0, -1.0):
                trial, lower = iterate.evaluate(
                    sign * share * self.span * unit, "probe", -self.gain
                )
                if lower:
                    return trial
        return None

    def off_plateau(self) -> Sample | None:
        """Probe the variables that have neither moved nor a slope: that is often a maximum."""
        iterate, local = self.iterate, self.local
        unmoved = iterate.centre.point == iterate.start.point
        flat = unmoved & (
            iterate.function.abs_gradient(iterate.centre, local.branches, local.weights) == 0
        )
        if unmoved.all() and iterate.function.hidden_kinks:
            flat = unmoved
        inward = 1.0 * (iterate.centre.point <= iterate.polyhedron.floor) - (
            iterate.centre.point >= iterate.polyhedron.ceiling
        )
        flat = flat & (iterate.polyhedron.floor < iterate.polyhedron.ceiling)
        for seed in range(min(int(flat.sum()), PLATEAU_DIRECTIONS)):
            direction = flat * iterate.scaling.unscale_step(generic_direction(len(flat), seed + 1))
            # The right length matters only where curvature does not show that f rises.
            rises = (
                local.curvature is not None
                and local.bend(iterate.scaling.scale_step(direction)) > 0
            )
            for share in PROBE_LENGTHS if seed or rises else self._lengths:
                for sign in (1.0, -1.0):
                    # A variable on a bound can only move inward, whatever the others do.
                    move = np.where(inward, inward * np.abs(direction), sign * direction)
                    step = iterate.scaling.scale_step(move)
                    step = share * self.span * step / length(step)
                    trial, lower = iterate.evaluate(step, "probe", -self.gain)
                    if lower:
                        return trial
        return None
