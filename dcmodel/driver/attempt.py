"""One solve from one start: the start itself, the bundle method, and what is kept of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dcmodel.arrays import Array
from dcmodel.backends.cvxpy_clarabel import OutOfTime
from dcmodel.backends.qp import Unsolved
from dcmodel.driver.formulation import Instance
from dcmodel.driver.options import METHODS, Options
from dcmodel.driver.penalty import Penalty
from dcmodel.driver.starts import Start, inside
from dcmodel.driver.steering import Steering
from dcmodel.errors import InvalidValue
from dcmodel.model.delta import Model
from dcmodel.model.store import Element
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver import loop
from dcmodel.solver.method import Method
from dcmodel.solver.run import Halt, Record, Run
from dcmodel.structured import warmup
from dcmodel.verdict.status import Status, Stop


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one start came to. ``error`` is an exception that the caller must still raise."""

    stop: Stop
    point: Array
    value: float
    violation: float
    feasible: bool
    history: tuple[Record, ...]
    qp_solves: int
    seconds: float
    elements: list[Element]
    """The bundle, which is empty only if no point had a finite value."""
    model: Model | None
    weights: Array
    """The penalty's weights."""
    error: BaseException | None = None


class Attempt:
    def __init__(
        self, instance: Instance, options: Options, observer: Callable[[Record], object] | None
    ) -> None:
        self._instance, self._options, self._region = instance, options, instance.region
        self._penalty = Penalty(instance)
        self._method: Method | None = None
        self._run = Run(
            self._penalty.judge,
            instance.formulation.sign,
            options.max_evaluations,
            options.time_limit,
            observer,
        )

    def solve(self, start: Start) -> Outcome:
        """Whatever ends the solve, the outcome holds the best point."""
        error: BaseException | None = None
        with np.errstate(all="ignore"):
            try:
                stop = self._solve(start)
            except Halt as halt:
                stop = Stop(halt.status)
            except OutOfTime:
                stop = Stop(Status.time_limit)
            except Unsolved:
                stop = Stop(Status.stalled, loop.UNSOLVED)
            except KeyboardInterrupt as interrupt:
                stop, error = Stop(Status.interrupted), None if self._run.best else interrupt
            except BaseException as raised:
                cause = f"The solve was ended by {type(raised).__name__}: {raised}"
                stop, error = Stop(Status.interrupted, cause), raised
            return self._outcome(stop, start, error)

    def _solve(self, start: Start) -> Stop:
        run, function = self._run, self._penalty.function()
        # A time limit must not leave the solve without a feasible point to report.
        deadline, run.backend.deadline = run.backend.deadline, np.inf
        point = self._region.project(start.point, run.backend)
        if point is None:
            point = self._region.least_violation(start.point, run.backend)
            if self._region.broken(point).any():
                return self._contradiction(function, point)
        run.backend.deadline = deadline
        sample, _ = run.evaluate(function, point, "start", np.inf)
        if not sample.finite or sample.softened:
            moved = inside(start, self._region, point)
            if (moved != point).any():
                moved = self._region.move(point, moved - point, run.backend)
                sample, _ = run.evaluate(function, moved, "start", np.inf)
        if not sample.finite:
            run.best = None
            raise InvalidValue(
                f"The start is outside the domain: {function.outside_domain(sample)}. Pass an x0 "
                "at which every term is finite, or give the variables bounds."
            )
        if sample.outputs:
            steering = Steering(self._instance, self._penalty, run, self._options, self._descend)
            return steering.solve(function, sample)
        if self._options.method == "structured" and warmup.pays(function, self._region, sample):
            return self._descend(function, sample, self._options, warm=True)[0]
        return self._descend(function, sample, self._options)[0]

    def _descend(
        self,
        function: Function,
        start: Sample,
        options: Options,
        astray: Callable[[Sample], bool] | None = None,
        warm: bool = False,
    ) -> tuple[Stop, Sample]:
        """Run the bundle method. Returns why it stopped, and its last centre."""
        centre, reach = (
            warmup.warm_up(function, self._region, self._run, start) if warm else (start, 0.0)
        )
        method = METHODS[options.method](function, self._region, self._run, centre, options)
        method.state.start, method.state.astray, self._method = start, astray, method
        method.expected = reach or method.expected
        return loop.minimise(method), method.state.centre

    def _contradiction(self, function: Function, point: Array) -> Stop:
        self._penalty.contradictory = True
        sample, _ = self._run.evaluate(function, point, "start")
        self._run.best = sample
        excess = self._region.excess(point)
        names = self._instance.names(self._instance.linear[excess >= 0.999 * excess.max()])
        bounded = np.isfinite([self._region.lower, self._region.upper]).any()
        return Stop(
            Status.infeasible,
            f"No point{' within the bounds' if bounded else ''} meets these linear constraints: "
            f"{names}. Relax or remove one of them.",
        )

    def _outcome(self, stop: Stop, start: Start, error: BaseException | None) -> Outcome:
        run, method, best = self._run, self._method, self._run.best
        if stop.status is Status.stationary and method is not None:
            best = method.state.centre
        if method is None and best is not None and best.finite:
            # The solve ended before its first step, so the bundle is the best point alone.
            options = replace(self._options, method="classic")
            method = METHODS["classic"](self._penalty.function(), self._region, run, best, options)
        value, violation, feasible = self._penalty.judge(best) if best else (np.nan, np.nan, False)
        return Outcome(
            stop,
            start.point if best is None else best.point,
            run.sign * value + 0.0,
            violation,
            feasible,
            tuple(run.history),
            run.backend.calls,
            run.seconds,
            method.state.bundle.elements if method else [],
            method.final_model() if method else None,
            self._penalty.weights,
            error,
        )
