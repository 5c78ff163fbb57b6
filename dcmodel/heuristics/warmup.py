"""A quasi-Newton warm-up. Far from the solution, many small kinks look smooth."""

from collections import deque
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.optimize

from dcmodel.arrays import Array, length
from dcmodel.heuristics.assignments import subtracted_sums
from dcmodel.heuristics.scaled_problem import ScaledProblem
from dcmodel.linalg.quasi_newton import bfgs
from dcmodel.model.bundle_store import default_capacity
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.model.scaling import UNSCALED, Scaling
from dcmodel.optimality.accuracy import size_of_f
from dcmodel.optimality.iterate import iterate_at
from dcmodel.optimality.scales import fitting_scaling
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.structured.costs import COSTLY_STEP, UPDATE, costs_of

MANY_KINKS, FEW_KINKS = 3, 0.1
"""For each unknown. Between these, the solution lies on most kinks, which the steps land on and a
warm-up does not. L-BFGS-B needs twice as many, unless nesting makes the steps dense."""
BLACK_BOX = 60
"""An external term gets a warm-up with more unknowns than this, however costly it may be."""
FULL_MATRIX = 600
"""With more unknowns, L-BFGS-B takes the place of BFGS."""
PROGRESS, FINISHED = 1e-4, 1e-10
"""It ends once the latest evaluations gain less than this share of all its gain. Where steps would
gain the last digits no faster, in a smooth model or a black box, it goes on to a share of f."""
WINDOW, BUDGET = 2, 4
"""The latest evaluations are those that cost as much as so many steps; and then all of them."""
WINDOWS = (3, 5, 30)
"""It may last at least so many of those windows: with kinks, without, and in a black box."""
RELAXED = 0.02
"""It leaves out this share of any subtracted sum of largest entries. Such a sum picks a set, and
has countless shallow minima, which that smooths over. Only the true f decides the best point."""
ASTRAY = 1e10
"""So many first steps away, it leaves an escape to the loop."""


class Warmed(NamedTuple):
    best: Sample
    reach: float
    """How far it moved lately, as a guess of what is left."""
    recent: list[Sample]
    """Its latest samples, if cuts will be needed."""
    finished: bool = False
    """Whether the stationarity test may be asked before any step."""


class _Done(Exception):
    pass


def possible(function: Function, polyhedron: Polyhedron) -> bool:
    if function.size > FULL_MATRIX:
        return not len(polyhedron.right)
    return polyhedron.equalities < function.size


def pays(function: Function) -> bool:
    """Where steps are cheap they go first, since they see more and tend to find better minima."""
    if function.external:
        return function.size > BLACK_BOX
    if function.program.kink_graph.spectral.any():  # Its solution has multiple eigenvalues.
        return False
    many = MANY_KINKS * (
        1 if function.size <= FULL_MATRIX or function.program.kink_graph.deep else 2
    )
    return not FEW_KINKS < _kinks(function) < many and costs_of(function).step >= COSTLY_STEP


def _kinks(function: Function) -> float:
    return function.program.kink_graph.extent.rows / 2 / function.size


def warm_up(
    function: Function, polyhedron: Polyhedron, log: EvaluationLog, start: Sample
) -> Warmed:
    """It runs in units in which its first step is a sensible one."""
    size, scaling = function.size, UNSCALED
    if not function.external:
        scaling = fitting_scaling(iterate_at(function, polyhedron, start, UNSCALED))
    if scaling.units is None or (scaling.axes is not None and size > FULL_MATRIX):
        scaling = Scaling(np.ones(size) if scaling.units is None else scaling.units)
    problem = ScaledProblem(polyhedron, start.point, scaling)
    steps = problem.steps
    if not (slope := length(steps.scale_gradient(start.gradient))) > 0:
        return Warmed(start, 0.0, [])
    smooth = not function.hidden_kinks and _kinks(function) <= FEW_KINKS
    to_the_end = smooth or function.external
    costs = costs_of(function)
    ratio = costs.step / (costs.evaluation + UPDATE * size * min(size, FULL_MATRIX))
    window = int(np.clip(WINDOW * ratio, 20, 20 + 3 * min(size, FULL_MATRIX)))
    windows = WINDOWS[2 if function.external else smooth]
    most = min(max(BUDGET * ratio, windows * window), log.evaluations_left / 2)
    best, values, centres = start, [start.value], deque([start.point], maxlen=4)
    recent: deque[Sample] = deque(maxlen=function.hidden_kinks * default_capacity(size))

    sums, shares = subtracted_sums(function, start)

    def settled(count: int) -> bool:
        fall = start.value - best.value
        least = FINISHED * size_of_f(best.value, fall) if to_the_end else PROGRESS * fall
        return len(values) > count and values[-count] - best.value <= least

    def objective(scaled: Array) -> tuple[float, Array]:
        nonlocal best
        sample = start
        if scaled.any():
            if (point := problem.point(scaled, ASTRAY)) is None:
                raise _Done
            sample, lower = log.evaluate(
                function, point, "warmup", np.nextafter(best.value, -np.inf)
            )
            if lower:
                best = sample
                centres.append(point)
            values.append(best.value)
            recent.extend([sample.light()] if sample.finite and recent.maxlen else [])
        if len(values) > most or settled(window):
            raise _Done
        if not sample.finite:
            return np.inf, 0 * scaled
        value, gradient = sample.value, sample.gradient
        if len(sums):
            part = function.part(sample, sums, -RELAXED * shares)
            value, gradient = value + part[0], gradient + part[1]
        return value / slope, steps.scale_gradient(gradient) / slope

    with suppress(_Done):
        # BFGS meets the bounds one at a time, and L-BFGS-B many at once.
        boxed = not (polyhedron.unrestricted or len(polyhedron.right)) and scaling.axes is None
        if size <= FULL_MATRIX and not (smooth and boxed):
            bfgs(objective, size, problem.limits(), smooth)
        else:
            sides = (
                steps.scale_step(side - start.point)
                for side in (polyhedron.floor, polyhedron.ceiling)
            )
            scipy.optimize.minimize(
                objective,
                np.zeros(size),
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(*sides),
                options={"ftol": 0.0, "gtol": 0.0, "maxfun": most, "maxiter": most},
            )
    reach = length(scaling.scale_step(best.point - centres[0]))
    return Warmed(best, reach, list(recent), function.external or (smooth and settled(10)))
