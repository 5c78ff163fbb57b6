"""One local solve: from a start, by one or more descents and the audit, to an `Outcome`."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dcmodel import clock, memory, tally
from dcmodel.arrays import Array
from dcmodel.audit import STILL_FALLING
from dcmodel.backends.qp import Unsolved
from dcmodel.descent import Descender
from dcmodel.driver.entry import Entry
from dcmodel.driver.outcome import Outcome
from dcmodel.driver.smoothing_rounds import UntilCoalescing, in_rounds
from dcmodel.driver.snapshot_buffer import Recorder, SnapshotBuffer, room
from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.options import Options
from dcmodel.formulation.starts import Start
from dcmodel.heuristics import smoothing
from dcmodel.heuristics.assignments import concavity
from dcmodel.optimality.certificate import audited, tolerance_of
from dcmodel.optimality.derivatives import roughness
from dcmodel.optimality.status import Status, Stop, better_points
from dcmodel.oracle.function import Function, Sample
from dcmodel.penalty.lmi_restarts import steer
from dcmodel.penalty.penalty import Penalty
from dcmodel.solver.evaluation_log import EvaluationLog, Halt, Merit, Record
from dcmodel.solver.loop import UNSOLVED
from dcmodel.solver.method import WarmStart
from dcmodel.solver.monitor import Monitor
from dcmodel.solver.state import State
from dcmodel.structured.costs import WORKING_ROWS
from dcmodel.tolerances import ROUNDOFF_MARGIN

GRACE = 0.1
"""The seconds that a solve which must stop may still spend on the metric of its last model."""
RESUMPTIONS = 20
"""How often a solve goes on from a lower point, after its steps have ended."""
PAST_A_STALL = 1e-3
"""Without a certificate, that point must be lower by this share of f and of its fall."""
FEW_UNKNOWNS = 5
"""Some dozens of random starts can cover no more dimensions."""
UNKNOWN_BYTES, BRANCH_BYTES = 500, 600
"""The least that the structured method takes for each unknown, and each branch of a subproblem."""


def solve_local(
    instance: Instance,
    start: Start,
    options: Options,
    monitors: Sequence[Monitor] = (),
    observer: Callable[[Record], object] | None = None,
    sharing: int = 1,
) -> Outcome:
    """Whatever ends the solve, the outcome holds the best point.

    The ``monitors`` see each descent, and the ``observer`` each evaluation. The snapshots of
    ``sharing`` solves must fit in memory together.
    """
    buffer = SnapshotBuffer(room() / sharing) if options.keep_models else None
    recorder = Recorder(instance, options.method == "structured", buffer)
    return _LocalSolve(instance, options, recorder, monitors, observer).solve(start)


class _LocalSolve:
    def __init__(
        self,
        instance: Instance,
        options: Options,
        recorder: Recorder,
        monitors: Sequence[Monitor],
        observer: Callable[[Record], object] | None,
    ) -> None:
        self._instance = instance
        self._options = options
        self._recorder = recorder
        self._penalty = Penalty(instance)
        self._log = EvaluationLog(
            self._penalty.merit,
            instance.formulation.sign,
            options.max_evaluations,
            options.time_limit,
            observer,
        )
        self._descender = Descender(instance.polyhedron, self._log, [recorder, *monitors])

    def solve(self, start: Start) -> Outcome:
        error: BaseException | None = None
        with np.errstate(all="ignore"):
            try:
                stop = self._solve(start)
            except Halt as halt:
                stop = Stop(halt.status)
            except clock.OutOfTime:
                stop = Stop(Status.time_limit)
            except Unsolved:
                stop = Stop(Status.stalled, UNSOLVED)
            except KeyboardInterrupt as interrupt:
                stop = Stop(Status.interrupted)
                error = None if self._log.best else interrupt
            except BaseException as raised:
                if isinstance(raised, MemoryError):
                    cause = raised.with_traceback(None)
                    raised = memory.exhausted(len(start.point))
                    raised.__cause__ = cause
                ending = f"The solve was ended by {type(raised).__name__}: {raised}"
                stop = Stop(Status.interrupted, ending)
                error = raised
            urgent = stop.status in (Status.time_limit, Status.interrupted)
            with clock.until(time.perf_counter() + GRACE if urgent else np.inf):
                return self._outcome(stop, start, error)

    def _solve(self, start: Start) -> Stop:
        function = self._penalty.function()
        self._descender = replace(self._descender, scaling=start.scaling)
        first = Entry(self._instance, self._penalty, self._log).first_centre(function, start)
        if isinstance(first, Stop):
            return first
        with clock.until(self._log.backend.deadline):
            return self._until_audited(function, first)

    def _until_audited(self, function: Function, sample: Sample) -> Stop:
        """Minimise, and go on from any lower point that the audit or the history holds."""
        stop = self._vetted(self._minimise(function, sample))
        for _ in range(RESUMPTIONS):
            state = self._recorder.state
            if state is None:
                return stop
            centre = state.centre
            lower = self._passed_over(stop, state)
            if lower is None:
                if stop.certificate is None:
                    return stop
                refutation = audited(stop.certificate, centre, self._log.account)
                if refutation is None:
                    return stop
                if not refutation.feasible:
                    self._log.disown(centre)
                if refutation.lower is None:
                    return Stop(Status.stalled, refutation.message)
                lower = refutation.lower
            sample, accepted = self._log.evaluate(state.function, lower, "probe", centre.value)
            if not accepted:
                break
            stop = self._vetted(self._minimise(state.function, sample, resumed=True))
        return Stop(Status.stalled, STILL_FALLING) if stop.certificate else stop

    def _minimise(self, function: Function, start: Sample, resumed: bool = False) -> Stop:
        options, descender = self._options, self._descender
        structured = options.method == "structured"
        if structured and self._log.evaluations_left:
            _require_memory(function)
        eigenvalues = structured and smoothing.applies(function)
        if start.penalised:
            monitors = [UntilCoalescing(function.size)] if eigenvalues else []
            return steer(
                self._instance, self._penalty, descender, options, start, resumed, monitors
            )
        if eigenvalues:
            return in_rounds(descender, function, start, options)
        return descender.descend(function, start, options).stop

    def _vetted(self, stop: Stop) -> Stop:
        """No verdict stands on differences of a function that is not continuous."""
        state = self._recorder.state
        if state is None or stop.status is Status.unbounded:
            return stop
        fault = roughness(state.function, state.centre)
        return Stop(Status.stalled, fault) if fault else stop

    def _passed_over(self, stop: Stop, state: State) -> Array | None:
        """A feasible point that the solve has seen, if it is clearly lower than the last centre."""
        centre = state.centre
        if stop.certificate is not None:
            tolerance = tolerance_of(stop.certificate, centre)
        elif stop.status is Status.stalled and not (stop.final or centre.penalised):
            if state.function.external:  # Its slopes may be wrong, and would mislead again.
                return None
            tolerance = PAST_A_STALL * max(abs(centre.value), self._log.first.value - centre.value)
        else:
            return None
        best, merit = self._log.best, self._log.merit
        if best is None or merit is None or not (merit.feasible and best.finite):
            return None
        value = self._penalty.value(best) if best.penalised else best.value
        at_most = value + ROUNDOFF_MARGIN * best.value_roundoff
        if at_most >= centre.value - tolerance:
            return None
        tally.count("resumed from a point passed over")
        return best.point

    def _advice(self, function: Function, centre: Sample) -> str:
        """Random starts cover only a few dimensions, and hops make use of concave kinks."""
        options = self._options
        advice = better_points("more starts" if options.starts else "starts=")
        if function.size > FEW_UNKNOWNS or concavity(function, centre).any():
            advice = better_points("more hops" if options.hops else "hops=")
        differenced = function.program.derivatives == "differences"
        return advice + " The slopes are differences." * differenced

    def _outcome(self, stop: Stop, start: Start, error: BaseException | None) -> Outcome:
        log, recorder = self._log, self._recorder
        state, best = recorder.state, log.best
        merit = log.merit or Merit(np.nan, np.nan, False)
        tolerance = 0.0
        if stop.certificate is not None and state is not None:
            best = state.centre
            tolerance = tolerance_of(stop.certificate, best)
            merit = self._penalty.merit(state.function, best, None)
            stop = replace(stop, cause=stop.cause or self._advice(state.function, best))
        elif best is not None and best.finite:
            tolerance = ROUNDOFF_MARGIN * best.value_roundoff
            if state is None:  # It ended before its first step, so the bundle is this point alone.
                classic = replace(self._options, method="classic")
                function = self._penalty.function()
                recorder.began(self._descender.method(function, WarmStart(best), classic))
        final = recorder.finish()
        return Outcome(
            stop=stop,
            point=start.point if best is None else best.point,
            value=log.sign * merit.value + 0.0,
            violation=merit.violation,
            feasible=merit.feasible,
            history=tuple(log.history),
            qp_solves=log.backend.calls,
            seconds=log.seconds,
            final=final,
            snapshots=recorder.buffer.snapshots if recorder.buffer else (),
            centres=recorder.buffer.centres if recorder.buffer else 0,
            radius=recorder.radius,
            weights=self._penalty.setting,
            error=error,
            hopped=start.jump is not None,
            tolerance=tolerance,
            scaling=recorder.steady_scaling,
            exact=self._options.is_exact,
        )


def _require_memory(function: Function) -> None:
    size = function.size
    if size > memory.capacity() / 100:
        rows = min(function.program.kink_graph.extent.rows, WORKING_ROWS * size)
        needed = UNKNOWN_BYTES * size + BRANCH_BYTES * rows
        memory.require(needed, f"Solving for {size:,} unknowns", "Make the model smaller")
