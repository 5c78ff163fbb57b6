"""The structured method's default tolerances, which follow the scale of f and of x."""

from dataclasses import dataclass

import numpy as np

from dcmodel.arrays import ROUNDING, Array, length
from dcmodel.model.metric import Metric
from dcmodel.solver.state import State


@dataclass(frozen=True)
class Tolerances:
    decrease: float
    """σ, relative to the scale of f."""
    radius: float
    """ε, relative to the scale of x."""
    cancellation: float
    """δ, relative to the slopes that cancel at the centre."""
    floor: float
    """The least δ, relative to the slopes at the start."""


TRANSPARENT = Tolerances(decrease=1e-12, radius=1e-8, cancellation=1e-6, floor=1e-12)
"""Newton steps that land on the kinks make the last digits nearly free."""
OPAQUE = Tolerances(decrease=1e-10, radius=1e-5, cancellation=1e-5, floor=1e-8)
"""Cuts gain digits one at a time."""


def first_length(point: Array) -> float:
    """How far the first step may go: as far as the start is from 0, unless it is about 0."""
    size = length(point)
    return size if size > 1e-8 else 1.0


def variation(state: State) -> float:
    """How much f has fallen, or before the first step how much it might."""
    start = state.start
    fallen = start.value - state.centre.value
    if fallen > 0:
        return fallen
    return length(start.gradient * state.units) * first_length(start.point / state.units)


def size_of_f(state: State) -> float:
    """|f|, but no more than f has varied, so that a constant added to f is ignored."""
    return min(abs(state.centre.value), variation(state))


def size_near_zero(state: State) -> float:
    """What stands in for the size of f where the minimum is 0.

    A far start makes the variation huge, so it is capped: a tolerance that is too tight costs a
    few steps, and one that is too loose an answer.
    """
    return 1e-2 * min(1.0, variation(state))


def resolution(state: State) -> float:
    """φ: the least change in f that means anything, given the rounding of f and of x."""
    rounded_x = ROUNDING * np.abs(state.centre.gradient * state.units * state.sizes).max()
    return float(max(4 * state.centre.noise, rounded_x, 1e-28 * size_near_zero(state), 1e-300))


def typical_slope(state: State) -> float:
    """The mean rate of descent so far, capped like the size of f."""
    start, centre = state.start, state.centre
    travelled = length((centre.point - start.point) / state.units)
    slope = (
        (start.value - centre.value) / travelled
        if travelled
        else length(start.gradient * state.units)
    )
    return min(1.0, max(slope, 0.0))


def allowed_slopes(state: State, gross: Array, metric: Metric | None) -> Array:
    """δ for each variable alone, so that steep variables do not hide a slope in a flat one.

    It is a millionth of what cancels in that variable, or of what curvature adds over |x|.
    """
    units = np.broadcast_to(state.units, len(gross))
    floor = max(1e-13 * (gross * units).max(), TRANSPARENT.floor * typical_slope(state)) / units
    if metric is not None:
        gross = gross + metric.bound(units * state.sizes)
    return np.asarray(TRANSPARENT.cancellation * gross + floor)
