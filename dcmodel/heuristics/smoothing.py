"""A way past coalescing eigenvalues, where cuts crawl or stop.

BFGS minimises f with each spectral abscissa and radius smoothed, ever less. Only the true f
decides the best point.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from dcmodel import tally
from dcmodel.arrays import Array, length
from dcmodel.atoms.stability import Leading
from dcmodel.heuristics.scaled_problem import ScaledProblem
from dcmodel.heuristics.smooth_bound import Smoothed
from dcmodel.heuristics.warmup import FULL_MATRIX
from dcmodel.linalg.quasi_newton import bfgs
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.model.scaling import Scaling
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.monitor import Gains
from dcmodel.tape.smooth_steps import BlackBox
from dcmodel.tape.tape import Tape

WIDTHS = (1e-5, 1e-2)
"""The first smoothing of each try, relative to the eigenvalues. A narrow one stays in its valley,
and a wide one may leave it."""
NARROWING, LEVELS = 1e-2, 8
"""The factor on the width from one level to the next, and the most levels."""
SETTLED, LATEST = 1e-3, 5
"""A level ends once the latest so many improvements gain this share of what smoothing adds."""
EVALUATIONS = 30
"""The most in one level, for each unknown and two more."""
FINE = 1e-6
"""A try ends once smoothing adds only this share of the fall in f."""
ASTRAY = 1e3
"""A level goes at most so many first steps. Further out lie the asymptotes of high gain."""


def applies(function: Function) -> bool:
    """Another black box would be called twice at each point."""
    own = all(isinstance(box.term.function, Leading) for box in function.program.boxes)
    return function.external and own and function.size <= FULL_MATRIX


def smooth_out(
    function: Function, polyhedron: Polyhedron, log: EvaluationLog, scaling: Scaling
) -> None:
    """Try to improve on the run's best point."""
    tally.count("heuristic: smoothing")
    for width in WIDTHS:
        assert log.best is not None
        centre = function.sample(log.best.point)
        assert centre.sweep is not None
        sizes = {box: _size(box, centre.sweep.work) for box in function.program.boxes}
        for level in range(LEVELS):
            widths = {box: size * width * NARROWING**level for box, size in sizes.items()}
            problem = ScaledProblem(polyhedron, centre.point, scaling)
            smoothed = _Level(function, problem, log, centre, widths)
            bfgs(smoothed, function.size, problem.limits(), smooth=True)
            centre = smoothed.lowest
            if not smoothed.added > FINE * (log.first.value - log.best.value):
                break


def _size(box: BlackBox, work: Array) -> float:
    matrix = box.sources[0].read(work).reshape(box.shape)
    return float(np.abs(np.linalg.eigvals(matrix)).max() or np.abs(matrix).max() or 1.0)


def _smoothed(tape: Tape, widths: dict[BlackBox, float]) -> Tape:
    """A copy of the tape in which these steps give their smooth bounds."""
    smooth = copy(tape)
    smooth.steps = list(tape.steps)
    for box, width in widths.items():
        assert isinstance(box.term.function, Leading)
        twin = copy(box)
        twin.term = replace(box.term, function=Smoothed(box.term.function, width))
        smooth.steps[tape.step_at(box.out.start)] = twin
    return smooth


class _Level:
    """The objective of BFGS at one width: the smoothed f, over its first slope."""

    def __init__(
        self,
        function: Function,
        problem: ScaledProblem,
        log: EvaluationLog,
        start: Sample,
        widths: dict[BlackBox, float],
    ) -> None:
        self._function = function
        self._problem = problem
        self._log = log
        self._tape = _smoothed(function.program.tape, widths)
        self._last = len(log.history) + EVALUATIONS * (function.size + 2)
        self._gains = Gains()
        self._least = np.inf
        self._scale = 0.0
        self._start = self.lowest = start
        """Where the smoothed f is least."""

    @property
    def added(self) -> float:
        """By how much the smoothed f differs from f there."""
        return abs(self._least - self.lowest.value)

    def __call__(self, scaled: Array) -> tuple[float, Array] | None:
        function, log, tape = self._function, self._log, self._tape
        point = self._problem.point(scaled, ASTRAY)
        if len(log.history) > self._last or point is None:
            return None
        sample = self._start
        if scaled.any():
            assert log.best is not None
            threshold = np.nextafter(log.best.value, -np.inf)
            sample, _ = log.evaluate(function, point, "smoothing", threshold)
        sweep = tape.forward(function.blank.copy(), point)
        value = sweep.work[tape.outputs[0]].item()
        slope = tape.reverse(sweep)[: function.size]
        if not (sample.finite and np.isfinite(value) and np.isfinite(slope).all()):
            return np.inf, 0 * scaled
        if value < self._least:
            self.lowest = sample
            self._least = value
            self._gains.note(value)
            if self._gains.gain(LATEST - 1) < SETTLED * self.added:
                return None
        slope = self._problem.steps.scale_gradient(slope)
        self._scale = self._scale or length(slope) or 1.0
        return value / self._scale, slope / self._scale
