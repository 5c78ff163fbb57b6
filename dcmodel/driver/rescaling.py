"""A solve under a penalty, begun afresh whenever the rows of a matrix need other scales."""

from dataclasses import dataclass

from dcmodel.arrays import Array
from dcmodel.driver.formulation import Instance
from dcmodel.driver.options import Options
from dcmodel.driver.penalty import Penalty
from dcmodel.driver.stages import Descend
from dcmodel.driver.steering import Steering
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.method import Method
from dcmodel.solver.run import Run
from dcmodel.solver.state import Stage
from dcmodel.verdict.scene import Scene
from dcmodel.verdict.status import Status, Stop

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
    latest: Scene | None = None

    def __call__(
        self, function: Function, start: Sample, options: Options, stage: Stage | None
    ) -> tuple[Stop, Method]:
        self.inner = stage
        stop, method = self.descend(function, start, options, self)
        self.latest = method.state
        return stop, method

    def over(self, scene: Scene) -> bool:
        if self.inner is not None and self.inner.over(scene):
            return True
        # Far from feasible, the sizes say little about those at the solution.
        at = scene.function, scene.centre
        if not (self.penalty.violated(*at).any() or self.penalty.scales.fits(*at)):
            self.latest = scene
            raise _Uneven
        return False

    def futile(self, scene: Scene) -> bool:
        return self.inner is not None and self.inner.futile(scene)


def steer(
    instance: Instance,
    penalty: Penalty,
    run: Run,
    options: Options,
    descend: Descend,
    start: Sample,
    resumed: bool,
) -> Stop:
    """If ``resumed``, the weights have served before, and are kept."""
    if not len(penalty.scales.values):
        steering = Steering(instance, penalty, run, options, descend)
        return steering.solve(penalty.function(), start, resumed)
    if penalty.rescale(penalty.function(), start):
        start, resumed = _judged_anew(penalty.function(), run, start.point), False
    for _ in range(RESCALINGS):
        watched = _WhileEven(penalty, descend)
        try:
            stop = Steering(instance, penalty, run, options, watched).solve(
                penalty.function(), start, resumed
            )
        except _Uneven:
            stop = Stop(Status.stalled, GROWING_APART)
        if stop.final or stop.status is Status.unbounded or (end := watched.latest) is None:
            return stop
        if not penalty.rescale(end.function, end.centre):
            return stop
        start, resumed = _judged_anew(penalty.function(), run, end.centre.point), False
    return Stop(Status.stalled, GROWING_APART)


def _judged_anew(function: Function, run: Run, point: Array) -> Sample:
    """The sample at a point. The best point so far may not be feasible in the new scales."""
    assert run.best is not None and run.standing is not None
    run.standing = run.standing._replace(feasible=False)
    sample, _ = run.evaluate(function, best := run.best.point, "search")
    return sample if best is point else run.evaluate(function, point, "search")[0]
