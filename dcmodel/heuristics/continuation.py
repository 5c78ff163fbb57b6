"""A solve with a spectral abscissa or radius: cuts, and smoothing whenever those slow down."""

from collections.abc import Callable
from dataclasses import dataclass, field

from dcmodel.heuristics.smoothing import smooth_out
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.optimality.iterate import Iterate
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.method import Method
from dcmodel.solver.state import Stage

WINDOW = 15
"""Progress is measured over so many evaluations, for each unknown and two more."""
SLOW, CRAWL = 3e-2, 1e-3
"""In shares of the whole fall in f: the progress at which smoothing takes over, and at which
smoothing, or the last run of cuts, is given up."""
ROUNDS, LAST_WINDOWS = 4, 2
"""The most rounds, and the windows over which the last run is measured."""
CRAWLING = (
    "The descent has slowed to a crawl, as it does where the leading eigenvalues of a matrix come "
    "close to coalescing. Its spectral abscissa and radius are not Lipschitz there, so no "
    "certificate may exist. Solve again to go on, or pass starts= to look for better points."
)


@dataclass
class _Spell:
    """The `Stage` of a run that ends once a window gains under a share of the whole fall."""

    log: EvaluationLog
    window: int
    share: float
    ended: bool = False
    _marks: list[tuple[int, float]] = field(default_factory=list)

    def over(self, iterate: Iterate) -> bool:
        count, value = len(self.log.history), iterate.centre.value
        earlier = [then for at, then in self._marks if at <= count - self.window]
        self._marks.append((count, value))
        self.ended = bool(earlier) and earlier[-1] - value < self.share * (
            self.log.first.value - value
        )
        return self.ended

    def futile(self, iterate: Iterate) -> bool:
        return False


def in_rounds(
    function: Function,
    polyhedron: Polyhedron,
    log: EvaluationLog,
    start: Sample,
    descend: Callable[[Sample, Stage], tuple[Stop, Method]],
) -> Stop:
    window = WINDOW * (function.size + 2)
    for _ in range(ROUNDS):
        stop, method = descend(start, spell := _Spell(log, window, SLOW))
        if stop.status is not Status.stalled or stop.final:
            return stop
        before = _best(log).value
        smooth_out(function, polyhedron, log, method.state.scaling)
        start = function.sample(_best(log).point)
        if before - start.value <= CRAWL * (log.first.value - start.value):
            if not spell.ended and before == start.value:
                return stop
            break
    stop, _ = descend(start, spell := _Spell(log, LAST_WINDOWS * window, CRAWL))
    return Stop(Status.stalled, CRAWLING) if spell.ended else stop


def _best(log: EvaluationLog) -> Sample:
    assert log.best is not None
    return log.best
