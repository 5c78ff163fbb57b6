"""Probes that could refute a claim of stationarity. Each returns a lower point, or None."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from dcmodel import tally
from dcmodel.arrays import Array, Mask, generic_direction, length
from dcmodel.branches.plateaus import to_the_edges, unread
from dcmodel.branches.screening import kink_adjoints
from dcmodel.model.local_model import LocalModel
from dcmodel.optimality.correction import probe_along_manifold
from dcmodel.optimality.extrapolation import extrapolate
from dcmodel.optimality.feasibility import violated
from dcmodel.optimality.iterate import Iterate
from dcmodel.oracle.function import Sample
from dcmodel.tape.singularities import Singularities
from dcmodel.tolerances import RECEDED

PROBE_LENGTHS = (1e-1, 1e-3)
"""Relative to the span of x."""
BLIND_LENGTHS = (1e-5, 1e-7, 1e2, 1e5)
"""These are tried as well while x has only ever been 0, so that its span is a guess."""
PEAK_LENGTHS = (1e-1, 1e-3, 1e-5, 1e-7, 1e-9)
"""Those of the probes that leave a cusp."""
PLATEAU_DIRECTIONS = 3
"""In how many generic directions the variables with no slope are moved."""
FOLLOWED_DECADES = 30
"""Over how many orders of magnitude a slope is followed."""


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

    def follow(self, direction: Array, slope: Array, first: float = 0.0) -> Sample | None:
        """Go down a slope in steps that grow tenfold, until f rises.

        By default the first step is about the shortest that could gain.
        """
        if not 0 < length(direction) < np.inf:
            return None
        iterate = self.iterate
        unit = direction / length(direction)
        rate = float(abs(slope @ unit)) or 1e-300
        first = first or min(10 * self.gain / rate, PROBE_LENGTHS[0] * self.span)
        distances = first * 10.0 ** np.arange(FOLLOWED_DECADES)
        distances = distances[[iterate.resolves(distance * unit) for distance in distances]]
        if not len(distances):
            return None
        attempt = partial(probe_along_manifold, iterate, self.local)
        strides = extrapolate(iterate, attempt, distances[0] * unit, 10, self.gain, iterate.centre)
        best = None
        for step, trial, lower in islice(strides, len(distances)):
            reached = length(iterate.offset(trial))
            if lower:
                best = trial
            elif best or self._rises(trial):
                break
            if reached < length(step) / 2:  # The polyhedron has cut the step short.
                break
            if reached >= RECEDED * iterate.size_of_x and length(step) >= RECEDED * first:
                self.receded = not iterate.polyhedron.blocks(iterate.scaling.unscale_step(unit))
                if self.receded:
                    break
        if best is not None:
            tally.count("probe: down a slope")
        return best

    def _rises(self, trial: Sample) -> bool:
        """Whether f is higher there, for more than a penalty on what counts as no violation."""
        iterate = self.iterate
        if trial.value <= iterate.centre.value + self.gain:
            return False
        if not (trial.penalised and trial.objective <= iterate.centre.objective + self.gain):
            return True
        return bool(violated(iterate.function, trial, iterate.first_size).any())

    def _first_lower(self, steps: Iterable[Array], name: str) -> Sample | None:
        for step in steps:
            trial, lower = self.iterate.evaluate(step, "probe", -self.gain)
            if lower:
                tally.count(f"probe: {name}")
                return trial
        return None

    def _of_length(self, share: float, move: Array) -> Array:
        """A step along a move in x, with this share of the span as its length."""
        step = self.iterate.scaling.scale_step(move)
        return np.asarray(share * self.span * step / (length(step) or 1.0))

    def off_saddle(self) -> Sample | None:
        """Follow negative curvature along the active kinks."""
        local, branches = self.local, self.local.branches
        direction = local.downward_curve()
        if direction is None:
            return None
        for share in self._lengths:
            for sign in (1.0, -1.0):
                step = sign * share * self.span * direction
                # A tied kink that carries no weight may rise by more than the curvature gains.
                rise = branches.evaluate(step)[0] - branches.gradient(local.weights) @ step
                if rise > -local.bend(step) / 2:
                    continue
                trial, lower = probe_along_manifold(self.iterate, local, step, -self.gain)
                if lower:
                    tally.count("probe: off a saddle")
                    return trial
        return None

    def off_peak(self, singularities: Singularities) -> Sample | None:
        """Leave a cusp that has turned over, as y √|x| has at x = 0 once y is negative.

        Its slope is infinite, so f falls at first whatever the other terms do, but not for long.
        """
        if singularities.peak is None:
            return None
        generic = generic_direction(self.iterate.function.size)
        move = singularities.peak * self.iterate.scaling.unscale_step(generic)
        steps = (self._of_length(share, sign * move) for share in PEAK_LENGTHS for sign in (1, -1))
        return self._first_lower(steps, "off a cusp")

    def off_plateau(self) -> Sample | None:
        """Probe the variables that have no slope. One that has never moved is often at a maximum,
        and any other may lie behind a saturated clip."""
        iterate, local = self.iterate, self.local
        level = iterate.function.abs_gradient(iterate.centre, local.branches, local.weights) == 0
        if not level.any() and not iterate.function.hidden_kinks:
            return None
        found = self._first_lower(self._plateau_steps(level), "off a plateau")
        return found or self._first_lower(self._over_the_edges(level), "over a plateau's edge")

    def _over_the_edges(self, level: Mask) -> Iterable[Array]:
        iterate, sweep = self.iterate, self.iterate.centre.sweep
        if sweep is None or not level.any():
            return
        kink_graph, polyhedron = iterate.function.program.kink_graph, iterate.polyhedron
        falling = kink_adjoints(kink_graph, sweep) < 0
        if not falling.any() or not (flat := level & unread(kink_graph.tape, sweep.slopes)).any():
            return
        move = to_the_edges(kink_graph, sweep, flat, falling)
        target = iterate.centre.point + move
        move[(target <= polyhedron.floor) | (target >= polyhedron.ceiling)] = 0.0
        if move.any():
            yield iterate.scaling.scale_step(move) + self._of_length(PROBE_LENGTHS[-1], move)

    def _plateau_steps(self, level: Mask) -> Iterable[Array]:
        iterate, local = self.iterate, self.local
        point, polyhedron = iterate.centre.point, iterate.polyhedron
        flat = point == iterate.start.point
        if not (flat.all() and iterate.function.hidden_kinks):
            flat &= level
        flat &= polyhedron.floor < polyhedron.ceiling
        inward = 1.0 * (point <= polyhedron.floor) - (point >= polyhedron.ceiling)
        for seed in range(min(int(flat.sum()), PLATEAU_DIRECTIONS)):
            direction = flat * iterate.scaling.unscale_step(generic_direction(len(flat), seed + 1))
            # The right length matters only where curvature does not show that f rises.
            rises = local.bend(iterate.scaling.scale_step(direction)) > 0
            for share in PROBE_LENGTHS if seed or rises else self._lengths:
                for sign in (1.0, -1.0):
                    # A variable on a bound can only move inward, whatever the others do.
                    move = np.where(inward, inward * np.abs(direction), sign * direction)
                    yield self._of_length(share, move)
