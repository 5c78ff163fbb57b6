"""A solve with a spectral abscissa or radius: cuts, and smoothing whenever those slow down."""

import numpy as np

from dcmodel.arrays import sketch
from dcmodel.descent import Descender
from dcmodel.heuristics.smoothing import smooth_out
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.method import Settings
from dcmodel.solver.monitor import Gains, Monitor
from dcmodel.solver.state import State
from dcmodel.tape.singularities import ASK_FOR_A_MARGIN

WINDOW = 15
"""Progress is measured over so many evaluations, for each unknown and two more."""
SLOW, CRAWL = 3e-2, 1e-3
"""In shares of the whole fall in f: the progress at which smoothing takes over, and at which
smoothing, or the last run of cuts, is given up."""
ROUNDS, LAST_WINDOWS = 4, 2
"""The most rounds, and the windows over which the last run is measured."""
SOON, NEAR = 0.4, 1e-3
"""Under a penalty, this share of a window is enough if a move of this share of x could make
leading eigenvalues coalesce."""

CRAWLING = (
    "The descent has slowed to a crawl, as it does where the leading eigenvalues of a matrix come "
    "close to coalescing. Its spectral abscissa and radius are not Lipschitz there, so no "
    "certificate may exist. Solve again to go on, or pass starts= to look for better points."
)


class _UntilSlow(Monitor):
    """Ends a run once a window of evaluations gains under a share of the whole fall."""

    def __init__(self, window: int, share: float) -> None:
        self._window = window
        self._share = share
        self._gains = Gains()
        self.ended = False

    def moved(self, state: State) -> Stop | None:
        self._gains.note(state.centre.value, len(state.log.history))
        fall = state.log.first.value - state.centre.value
        self.ended = self._gains.gain(self._window) < self._share * fall
        return Stop(Status.stalled) if self.ended else None


class UntilCoalescing(Monitor):
    """Ends a solve under a penalty once its best feasible value has all but stopped falling: soon
    if leading eigenvalues are about to coalesce, and else after a longer crawl."""

    def __init__(self, size: int) -> None:
        self._window = WINDOW * (size + 2)
        self._gains = Gains()

    def moved(self, state: State) -> Stop | None:
        log = state.log
        if log.merit is None or not log.merit.feasible:
            return None
        # While the centres are infeasible, their progress has yet to show in the best value.
        self._gains.note((log.merit.value + state.centre.value) / 2, len(log.history))
        change = abs(log.first.objective - log.merit.value)
        crawling = abs(self._gains.gain(LAST_WINDOWS * self._window)) < CRAWL * min(
            change, abs(log.merit.value)
        )
        if not crawling and abs(self._gains.gain(int(SOON * self._window))) < CRAWL * change:
            function, centre = state.function, state.centre
            move = NEAR * float(np.abs(centre.point).max())
            suspects = function.singularities(centre, move, sketch(function.size)).suspects
            crawling = any(suspect.advice == ASK_FOR_A_MARGIN for suspect in suspects)
        return Stop(Status.stalled, CRAWLING, final=True) if crawling else None


def in_rounds(descender: Descender, function: Function, start: Sample, settings: Settings) -> Stop:
    log = descender.log
    window = WINDOW * (function.size + 2)
    for _ in range(ROUNDS):
        slow = _UntilSlow(window, SLOW)
        descent = descender.descend(function, start, settings, slow)
        stop = descent.stop
        if stop.status is not Status.stalled or stop.final:
            return stop
        before = _best(log).value
        smooth_out(function, descender.polyhedron, log, descent.scaling)
        start = function.sample(_best(log).point)
        if before - start.value <= CRAWL * (log.first.value - start.value):
            if not slow.ended and before == start.value:
                return stop
            break
    crawl = _UntilSlow(LAST_WINDOWS * window, CRAWL)
    stop = descender.descend(function, start, settings, crawl).stop
    return Stop(Status.stalled, CRAWLING) if crawl.ended else stop


def _best(log: EvaluationLog) -> Sample:
    assert log.best is not None
    return log.best
