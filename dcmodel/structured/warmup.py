"""A quasi-Newton warm-up. Far from the solution, many small kinks look smooth."""

import warnings
from collections import deque
from contextlib import suppress

import numpy as np
import scipy.optimize

from dcmodel.arrays import Array, length
from dcmodel.model.frame import PLAIN
from dcmodel.model.metric import DENSE
from dcmodel.model.region import Region
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.run import Run
from dcmodel.verdict.coordinates import fitting_frame
from dcmodel.verdict.scene import first_length, scene_at

PROGRESS = 1e-6
"""The warm-up ends once its recent evaluations gain less than this share of all its gain."""


class _Done(Exception):
    pass


def pays(function: Function, region: Region, start: Sample) -> bool:
    """Whether a QP would cost as much as a great many evaluations."""
    if len(region.right) or start.outputs:
        return False
    if function.external:
        return function.size > DENSE
    kinks, entries = function.program.circuit.size
    return kinks >= 4 * function.size and entries >= 40_000


def warm_up(function: Function, region: Region, run: Run, start: Sample) -> tuple[Sample, float]:
    """The best point of SciPy's BFGS, and how far it moved lately, as a guess of what is left.

    It runs in units in which its first step is a sensible one.
    """
    units = np.ones(function.size)
    if not function.external:
        frame = fitting_frame(scene_at(function, region, start, PLAIN))
        units = units if frame.units is None else frame.units
    unit = first_length(start.point / units) / 2 * units
    slope = length(start.gradient * unit)
    if not slope > 0:
        return start, 0.0
    best, values, window = start, [start.value], min(function.size, 50) + 20

    recent = deque([start.point], maxlen=4)

    def objective(scaled: Array) -> tuple[float, Array]:
        nonlocal best
        sample = start
        if scaled.any():
            point = np.clip(start.point + unit * scaled, region.lower, region.upper)
            sample, lower = run.evaluate(
                function, point, "warmup", np.nextafter(best.value, -np.inf)
            )
            if lower:
                best = sample
                recent.append(sample.point)
            values.append(best.value)
        slow = len(values) > window and values[-window] - best.value <= PROGRESS * (
            start.value - best.value
        )
        if slow or not sample.finite or length(scaled) > 1e9 or len(values) > 40 * window:
            raise _Done
        return (sample.value - start.value) / slope, sample.gradient * unit / slope

    if region.unrestricted and function.size <= DENSE:
        settings = {"method": "BFGS", "options": {"gtol": 0.0}}
    else:
        bounds = scipy.optimize.Bounds(
            *((b - start.point) / unit for b in (region.lower, region.upper))
        )
        options = {"ftol": 0.0, "gtol": 0.0, "maxcor": 30}
        settings = {"method": "L-BFGS-B", "bounds": bounds, "options": options}
    with suppress(_Done), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="scipy.optimize")
        scipy.optimize.minimize(objective, np.zeros(function.size), jac=True, **settings)
    return best, length((best.point - recent[0]) / units)
