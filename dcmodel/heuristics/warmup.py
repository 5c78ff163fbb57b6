"""A quasi-Newton warm-up. Far from the solution, many small kinks look smooth."""

from collections import deque

import numpy as np

from dcmodel import tally
from dcmodel.arrays import Array, length
from dcmodel.heuristics.assignments import subtracted_sums
from dcmodel.heuristics.scaled_problem import ScaledProblem
from dcmodel.linalg.quasi_newton import bfgs, limited_memory_bfgs
from dcmodel.model.bundle_store import default_capacity
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.model.scaling import UNSCALED, Scaling
from dcmodel.optimality.accuracy import size_of_f
from dcmodel.optimality.iterate import iterate_at
from dcmodel.optimality.scales import fitting_scaling
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.method import WarmStart
from dcmodel.solver.monitor import Gains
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


def _smooth(function: Function) -> bool:
    return not function.hidden_kinks and _kinks(function) <= FEW_KINKS


def warm_up(
    function: Function, polyhedron: Polyhedron, log: EvaluationLog, start: Sample
) -> WarmStart:
    """It runs in units in which its first step is a sensible one."""
    size = function.size
    fitted = UNSCALED
    if not function.external:
        fitted = fitting_scaling(iterate_at(function, polyhedron, start, UNSCALED))
    scaling = _usable(fitted, size)
    problem = ScaledProblem(polyhedron, start.point, scaling)
    if not length(problem.steps.scale_gradient(start.gradient)) > 0:
        return WarmStart(start)
    tally.count("heuristic: warm-up")
    phase = _WarmUp(function, problem, log, start)
    smooth = _smooth(function)
    # BFGS meets the bounds one at a time, and L-BFGS-B many at once.
    boxed = not (polyhedron.unrestricted or len(polyhedron.right)) and scaling.axes is None
    if size <= FULL_MATRIX and not (smooth and boxed):
        bfgs(phase, size, problem.limits(), smooth)
    else:
        limited_memory_bfgs(phase, *problem.bounds(), phase.budget)
    lately = length(scaling.scale_step(phase.best.point - phase.centres[0]))
    finished = function.external or (smooth and phase.settled(10))
    return WarmStart(
        phase.best, start, lately, list(phase.cuts), finished, None if finished else fitted
    )


def _usable(scaling: Scaling, size: int) -> Scaling:
    if scaling.units is None:
        return Scaling(np.ones(size))
    return scaling if size <= FULL_MATRIX else Scaling(scaling.units)


def _window_and_budget(function: Function, log: EvaluationLog) -> tuple[int, float]:
    """Both in evaluations."""
    costs = costs_of(function)
    stored = min(function.size, FULL_MATRIX)
    per_step = costs.step / (costs.evaluation + UPDATE * function.size * stored)
    window = int(np.clip(WINDOW * per_step, 20, 20 + 3 * stored))
    windows = WINDOWS[2 if function.external else _smooth(function)]
    return window, min(max(BUDGET * per_step, windows * window), log.evaluations_left / 2)


class _WarmUp:
    """The objective of BFGS: f with its subtracted sums relaxed, over its first slope."""

    def __init__(
        self, function: Function, problem: ScaledProblem, log: EvaluationLog, start: Sample
    ) -> None:
        self._function = function
        self._problem = problem
        self._log = log
        self._start = self.best = start
        self._slope = length(problem.steps.scale_gradient(start.gradient))
        self._window, self.budget = _window_and_budget(function, log)
        self._sums = subtracted_sums(function, start)
        self._gains = Gains()
        self._gains.note(start.value)
        self.centres = deque([start.point], maxlen=4)
        kept = function.hidden_kinks * default_capacity(function.size)
        self.cuts: deque[Sample] = deque(maxlen=kept)

    def settled(self, evaluations: int) -> bool:
        fall = self._start.value - self.best.value
        least = PROGRESS * fall
        if _smooth(self._function) or self._function.external:
            least = FINISHED * size_of_f(self.best.value, fall)
        return self._gains.gain(evaluations - 1) <= least

    def __call__(self, scaled: Array) -> tuple[float, Array] | None:
        sample = self._sample(scaled) if scaled.any() else self._start
        if sample is None or len(self._gains) > self.budget or self.settled(self._window):
            return None
        if not sample.finite:
            return np.inf, 0 * scaled
        value, gradient = sample.value, sample.gradient
        sums, shares = self._sums
        if len(sums):
            left_out = self._function.part(sample, sums, -RELAXED * shares)
            value = value + left_out[0]
            gradient = gradient + left_out[1]
        return value / self._slope, self._problem.steps.scale_gradient(gradient) / self._slope

    def _sample(self, scaled: Array) -> Sample | None:
        point = self._problem.point(scaled, ASTRAY)
        if point is None:
            return None
        threshold = np.nextafter(self.best.value, -np.inf)
        sample, lower = self._log.evaluate(self._function, point, "warmup", threshold)
        if lower:
            self.best = sample
            self.centres.append(point)
        self._gains.note(self.best.value)
        if sample.finite and self.cuts.maxlen:
            self.cuts.append(sample.light())
        return sample
