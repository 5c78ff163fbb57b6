"""A solve under a penalty, begun afresh whenever the rows of a matrix need other scales."""

from dataclasses import dataclass

from dcmodel.arrays import Array
from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.options import Options
from dcmodel.optimality.iterate import Iterate
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.penalty.penalty import Penalty
from dcmodel.penalty.stages import Descend
from dcmodel.penalty.steering import Steering
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.method import Method
from dcmodel.solver.state import Stage

RESCALINGS = 30
"""Each follows a change by four decades, so more would only be a cycle."""
GROWING_APART = (
    "The rows of a semidefinite constraint keep growing apart in size. Add bounds, or state its "
    "rows in like units."
)


class _Uneven(Exception):
    pass


@dataclass(eq=False)
class _WhileEven:
    """Runs the method, as the `Stage` around the steering's, until the scales no longer fit."""

    penalty: Penalty
    descend: Descend
    inner: Stage | None = None
    latest: Iterate | None = None

    def __call__(
        self, function: Function, start: Sample, options: Options, stage: Stage | None
    ) -> tuple[Stop, Method]:
        self.inner = stage
        stop, method = self.descend(function, start, options, self)
        self.latest = method.state
        return stop, method

    def over(self, iterate: Iterate) -> bool:
        if self.inner is not None and self.inner.over(iterate):
            return True
        # Far from feasible, the sizes say little about those at the solution.
        at = iterate.function, iterate.centre
        if not (self.penalty.violated(*at).any() or self.penalty.scales.fits(*at)):
            self.latest = iterate
            raise _Uneven
        return False

    def futile(self, iterate: Iterate) -> bool:
        return self.inner is not None and self.inner.futile(iterate)


def steer(
    instance: Instance,
    penalty: Penalty,
    log: EvaluationLog,
    options: Options,
    descend: Descend,
    start: Sample,
    resumed: bool,
) -> Stop:
    """If ``resumed``, the weights have served before, and are kept."""
    if not len(penalty.scales.values):
        steering = Steering(instance, penalty, log, options, descend)
        return steering.solve(penalty.function(), start, resumed)
    if penalty.rescale(penalty.function(), start):
        start, resumed = _judged_anew(penalty.function(), log, start.point), False
    for _ in range(RESCALINGS):
        watched = _WhileEven(penalty, descend)
        try:
            stop = Steering(instance, penalty, log, options, watched).solve(
                penalty.function(), start, resumed
            )
        except _Uneven:
            stop = Stop(Status.stalled, GROWING_APART)
        if stop.final or stop.status is Status.unbounded or (end := watched.latest) is None:
            return stop
        if not penalty.rescale(end.function, end.centre):
            return stop
        start, resumed = _judged_anew(penalty.function(), log, end.centre.point), False
    return Stop(Status.stalled, GROWING_APART)


def _judged_anew(function: Function, log: EvaluationLog, point: Array) -> Sample:
    """The sample at a point. The best point so far may not be feasible in the new scales."""
    assert log.best is not None and log.merit is not None
    log.merit = log.merit._replace(feasible=False)
    sample, _ = log.evaluate(function, best := log.best.point, "search")
    return sample if best is point else log.evaluate(function, point, "search")[0]
