"""A solve with a spectral abscissa or radius: cuts, and smoothing whenever those slow down."""

from collections.abc import Callable
from dataclasses import dataclass, field

from dcmodel.model.region import Region
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.method import Method
from dcmodel.solver.run import Run
from dcmodel.solver.state import Stage
from dcmodel.structured.smoothing import smooth_out
from dcmodel.verdict.scene import Scene
from dcmodel.verdict.status import Status, Stop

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

    run: Run
    window: int
    share: float
    ended: bool = False
    _marks: list[tuple[int, float]] = field(default_factory=list)

    def over(self, scene: Scene) -> bool:
        count, value = len(self.run.history), scene.centre.value
        earlier = [then for at, then in self._marks if at <= count - self.window]
        self._marks.append((count, value))
        self.ended = bool(earlier) and earlier[-1] - value < self.share * (
            self.run.first.value - value
        )
        return self.ended

    def futile(self, scene: Scene) -> bool:
        return False


def in_rounds(
    function: Function,
    region: Region,
    run: Run,
    start: Sample,
    descend: Callable[[Sample, Stage], tuple[Stop, Method]],
) -> Stop:
    window = WINDOW * (function.size + 2)
    for _ in range(ROUNDS):
        stop, method = descend(start, spell := _Spell(run, window, SLOW))
        if stop.status is not Status.stalled or stop.final:
            return stop
        before = _best(run).value
        smooth_out(function, region, run, method.state.frame)
        start = function.sample(_best(run).point)
        if before - start.value <= CRAWL * (run.first.value - start.value):
            if not spell.ended and before == start.value:
                return stop
            break
    stop, _ = descend(start, spell := _Spell(run, LAST_WINDOWS * window, CRAWL))
    return Stop(Status.stalled, CRAWLING) if spell.ended else stop


def _best(run: Run) -> Sample:
    assert run.best is not None
    return run.best
