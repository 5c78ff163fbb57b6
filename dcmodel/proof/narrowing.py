"""Bounds on the unknowns that hold wherever f is no more than the best value. None is invented."""

import numpy as np

from dcmodel.arrays import Array, Mask
from dcmodel.backends.highs import Highs
from dcmodel.proof.approximation import Approximation
from dcmodel.proof.incumbent import Incumbent
from dcmodel.proof.lifted import Lifted
from dcmodel.proof.whitening import Coordinates, typical_argument
from dcmodel.relaxation.far_field import radius_beyond
from dcmodel.relaxation.propagation import propagated, rounded_inward
from dcmodel.relaxation.relaxed import Relaxation

TO_SAVE_TIME, FOR_A_PROOF, EACH_ALONE = 5e6, 6e7, 1e6
"""The numbers spent on ruling out what is far away."""
TRIAL_REACH = 100.0
"""Where no bounds follow, a trial box reaches so many times the point's size."""


def unbounded(relaxation: Relaxation) -> Mask:
    return np.asarray(np.isinf(relaxation.upper - relaxation.lower))


def by_propagation(relaxation: Relaxation, incumbent: Incumbent) -> Relaxation | None:
    """None if the intervals alone end the search."""
    level = np.inf if incumbent.point is None else 2 * incumbent.value - incumbent.cutoff
    ranges = propagated(relaxation, level)
    incumbent.report(np.inf if ranges is None else ranges[relaxation.objective][0].item())
    if ranges is None or incumbent.closed:
        return None
    return relaxation.within(ranges[0][0][:, 0], ranges[0][1][:, 0])


def by_programs(
    relaxation: Relaxation, level: float, approximation: Approximation | None = None
) -> Relaxation:
    """Each unknown's least and largest value under the linear relaxation, with f <= level.

    The new bounds are a tenth wider, since they come from an LP solver.
    """
    if (ranges := propagated(relaxation, level)) is None:
        return relaxation
    lifted = Lifted(relaxation, ranges, approximation or Approximation())
    below = [lifted.objective - level] if level < np.inf else []
    lower, upper = (side[:, 0].copy() for side in ranges[0])
    columns = np.flatnonzero(upper - lower > relaxation.whole)
    program = Highs(lifted.sheet.program(lifted.objective, *below))
    for j, (least, most) in zip(columns, program.extremes(columns), strict=True):
        margin = 0.05 * (most - least if most - least < np.inf else min(abs(least), abs(most)))
        lower[j], upper[j] = np.fmax(lower[j], least - margin), np.fmin(upper[j], most + margin)
    return relaxation.within(*rounded_inward(lower, upper, relaxation.whole))


def by_far_field(coordinates: Coordinates, level: float) -> Coordinates:
    """Bounds beyond which nothing is better: on all the loose unknowns, or else one by one."""

    def beyond(free: Mask, effort: float) -> Coordinates | None:
        radius = radius_beyond(coordinates.relaxation, free, level, unit, effort)
        return None if radius is None else coordinates.within(radius, free)

    size = coordinates.relaxation.size
    unit = typical_argument(coordinates.relaxation, np.zeros(size))
    if quick := beyond(coordinates.loose, TO_SAVE_TIME):
        return quick
    for j in np.tile(np.flatnonzero(unbounded(coordinates.relaxation)), 2):
        if unbounded(coordinates.relaxation)[j]:
            coordinates = beyond(np.arange(size) == j, EACH_ALONE) or coordinates
    if unbounded(coordinates.relaxation).any():
        return beyond(unbounded(coordinates.relaxation), FOR_A_PROOF) or coordinates
    return coordinates


def trial_box(relaxation: Relaxation, centre: Array) -> Relaxation:
    """A search within it proves nothing."""
    centre = np.clip(centre, relaxation.lower, relaxation.upper)
    reach = TRIAL_REACH * np.maximum(np.abs(centre), 1.0)
    lower = np.where(np.isinf(relaxation.lower), np.floor(centre - reach), relaxation.lower)
    upper = np.where(np.isinf(relaxation.upper), np.ceil(centre + reach), relaxation.upper)
    return relaxation.within(lower, upper)
