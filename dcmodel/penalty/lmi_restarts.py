"""A solve under a penalty, begun afresh whenever the rows of a matrix need other scales."""

from collections.abc import Sequence

from dcmodel import tally
from dcmodel.arrays import Array
from dcmodel.descent import Descender
from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.options import Options
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.penalty.penalty import Penalty
from dcmodel.penalty.steering import Steering
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.method import Method
from dcmodel.solver.monitor import Monitor
from dcmodel.solver.state import State

RESCALINGS = 30
"""Each follows a change by four decades, so more would only be a cycle."""
GROWING_APART = (
    "The rows of a semidefinite constraint keep growing apart in size. Add bounds, or state its "
    "rows in like units."
)


class _WhileEven(Monitor):
    """Ends all descents once the scales of the rows no longer fit."""

    def __init__(self, penalty: Penalty) -> None:
        self._penalty = penalty
        self.latest: State | None = None
        self.uneven = False

    def began(self, method: Method) -> None:
        self.latest = method.state

    def moved(self, state: State) -> Stop | None:
        # Far from feasible, the sizes say little about those at the solution.
        if self._penalty.violated(state.function, state.centre).any():
            return None
        self.uneven = not self._penalty.scales.fits(state.function, state.centre)
        return Stop(Status.stalled, GROWING_APART, final=True) if self.uneven else None


def steer(
    instance: Instance,
    penalty: Penalty,
    descender: Descender,
    options: Options,
    start: Sample,
    resumed: bool,
    monitors: Sequence[Monitor] = (),
) -> Stop:
    """If ``resumed``, the weights have served before, and are kept."""
    log = descender.log
    if not len(penalty.scales.values):
        steering = Steering(instance, penalty, descender, options, monitors)
        return steering.solve(start, resumed)
    if penalty.rescale(penalty.function(), start):
        start = _judged_anew(penalty.function(), log, start.point)
        resumed = False
    for _ in range(RESCALINGS):
        monitor = _WhileEven(penalty)
        steering = Steering(instance, penalty, descender, options, [monitor, *monitors])
        stop = steering.solve(start, resumed)
        ended = stop.status is Status.unbounded or (stop.final and not monitor.uneven)
        end = monitor.latest
        if ended or end is None or not penalty.rescale(end.function, end.centre):
            return stop
        tally.count("penalty: matrix inequality rescaled")
        start = _judged_anew(penalty.function(), log, end.centre.point)
        resumed = False
    return Stop(Status.stalled, GROWING_APART)


def _judged_anew(function: Function, log: EvaluationLog, point: Array) -> Sample:
    """The sample at a point. The best point so far may not be feasible in the new scales."""
    assert log.best is not None and log.merit is not None
    log.merit = log.merit._replace(feasible=False)
    sample, _ = log.evaluate(function, best := log.best.point, "search")
    return sample if best is point else log.evaluate(function, point, "search")[0]
