"""A quasi-Newton warm-up. Far from the solution, many small kinks look smooth."""

import warnings
from collections import deque
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize

from dcmodel.arrays import Array, length
from dcmodel.model.frame import PLAIN, Frame
from dcmodel.model.region import DRIFT, Region
from dcmodel.model.store import default_capacity
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.run import Run
from dcmodel.structured.costs import UPDATE, costs_of
from dcmodel.structured.quasi_newton import bfgs
from dcmodel.verdict.coordinates import fitting_frame
from dcmodel.verdict.scene import first_length, scene_at
from dcmodel.verdict.standard import size_of_f

SMOOTH = True
COSTLY_STEP = 0.025
"""No warm-up comes before bundle steps that cost less, since it may lead to a poorer minimum."""
MANY_KINKS, FEW_KINKS = 3, 0.1
"""For each unknown. Between these, the solution lies on most kinks, which the steps land on and a
warm-up does not."""
BLACK_BOX = 60
"""An external term gets a warm-up with more unknowns than this, however costly it may be."""
FULL_MATRIX = 600
"""With more unknowns, L-BFGS-B takes the place of BFGS."""
FIRST_STEP = 0.05
"""Relative to the size of x. A longer one may carry a part of x to where nothing depends on it."""
PROGRESS, BLACK_BOX_PROGRESS = 1e-6, 1e-10
"""It ends once the latest evaluations gain less than this share of all its gain. After it, the
cuts of a black box would gain digits more slowly, so that one goes on to a share of f."""
WINDOW, BUDGET = 2, 12
"""The latest evaluations are those that cost as much as so many steps; and then all of them."""
ASTRAY = 1e10
"""So many first steps away, it leaves an escape to the loop."""


class Warmed(NamedTuple):
    best: Sample
    reach: float
    """How far it moved lately, as a guess of what is left."""
    recent: list[Sample]
    """Its latest samples, if cuts will be needed."""


class _Done(Exception):
    pass


def possible(function: Function, region: Region) -> bool:
    return function.size <= FULL_MATRIX or not len(region.right)


def pays(function: Function) -> bool:
    if function.external:
        return function.size > BLACK_BOX
    kinks = function.program.circuit.extent.rows / 2 / function.size
    return not FEW_KINKS < kinks < MANY_KINKS and costs_of(function).step >= COSTLY_STEP


def warm_up(function: Function, region: Region, run: Run, start: Sample) -> Warmed:
    """It runs in units in which its first step is a sensible one."""
    size, frame = function.size, PLAIN
    if not function.external:
        frame = fitting_frame(scene_at(function, region, start, PLAIN))
    if frame.units is None or (frame.axes is not None and size > FULL_MATRIX):
        frame = Frame(np.ones(size) if frame.units is None else frame.units)
    assert frame.units is not None
    first = FIRST_STEP * first_length(frame.inward(start.point))
    steps = replace(frame, units=first * frame.units)
    if not (slope := length(steps.slopes(start.gradient))) > 0:
        return Warmed(start, 0.0, [])
    costs = costs_of(function)
    ratio = costs.step / (costs.evaluation + UPDATE * size * min(size, FULL_MATRIX))
    window = int(np.clip(WINDOW * ratio, 20, 20 + 3 * min(size, FULL_MATRIX)))
    most = min(max(BUDGET * ratio, 10 * window), run.evaluations_left / 2)
    best, values, centres = start, [start.value], deque([start.point], maxlen=4)
    recent: deque[Sample] = deque(maxlen=function.opaque * default_capacity(size))

    def objective(scaled: Array) -> tuple[float, Array]:
        nonlocal best
        sample = start
        if scaled.any():
            point = np.clip(start.point + steps.outward(scaled), region.floor, region.ceiling)
            if not length(scaled) < ASTRAY or (
                len(region.right) and region.broken(point, DRIFT).any()
            ):
                raise _Done
            sample, lower = run.evaluate(
                function, point, "warmup", np.nextafter(best.value, -np.inf)
            )
            if lower:
                best = sample
                centres.append(point)
            values.append(best.value)
            recent.extend([sample.light()] if sample.finite and recent.maxlen else [])
        gained = values[-window] - best.value if len(values) > window else np.inf
        fall = start.value - best.value
        least = (
            BLACK_BOX_PROGRESS * size_of_f(best.value, fall)
            if function.external
            else PROGRESS * fall
        )
        if gained <= least or len(values) > most:
            raise _Done
        if not sample.finite:
            return np.inf, 0 * scaled
        return (sample.value - start.value) / slope, steps.slopes(sample.gradient) / slope

    with suppress(_Done), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="scipy.optimize")
        if size <= FULL_MATRIX:
            limits = None if region.unrestricted else region.at(start.point).within(steps)
            bfgs(objective, size, limits, SMOOTH and not function.opaque)
        else:
            sides = (steps.inward(side - start.point) for side in (region.floor, region.ceiling))
            scipy.optimize.minimize(
                objective,
                np.zeros(size),
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(*sides),
                options={"ftol": 0.0, "gtol": 0.0, "maxfun": most, "maxiter": most},
            )
    return Warmed(best, length(frame.inward(best.point - centres[0])), list(recent))
