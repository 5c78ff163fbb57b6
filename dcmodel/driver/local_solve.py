"""One solve from one start: the start itself, the bundle method, and what is kept of it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dcmodel import clock, memory, tally
from dcmodel.arrays import Array, sketch
from dcmodel.audit import STILL_FALLING
from dcmodel.backends.qp import Unsolved
from dcmodel.driver.interior import Interior
from dcmodel.driver.snapshot_buffer import SnapshotBuffer, SnapshotData, room, snapshot_of
from dcmodel.errors import InvalidValue
from dcmodel.expressions.printing import describe
from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.options import METHODS, Options
from dcmodel.formulation.starts import Start, inside, with_unit_matrices
from dcmodel.heuristics import smoothing, warmup
from dcmodel.heuristics.assignments import concavity
from dcmodel.heuristics.continuation import in_rounds
from dcmodel.model.equilibration import polyhedron_scaling
from dcmodel.model.polyhedron import DRIFT
from dcmodel.model.scaling import UNSCALED, Scaling
from dcmodel.optimality import farkas
from dcmodel.optimality.certificate import Certificate, audited, tolerance_of
from dcmodel.optimality.derivatives import roughness
from dcmodel.optimality.status import Status, Stop, better_points
from dcmodel.oracle.function import ROUNDOFF_MARGIN, Function, Sample
from dcmodel.penalty.lmi_restarts import steer
from dcmodel.penalty.penalty import Penalty
from dcmodel.search.hops import Hop, IncumbentCutoff, jump
from dcmodel.solver import loop
from dcmodel.solver.evaluation_log import EvaluationLog, Halt, Merit, Record
from dcmodel.solver.method import Method
from dcmodel.solver.state import Stage
from dcmodel.structured.costs import WORKING_ROWS
from dcmodel.structured.recovery import Structured

GRACE = 0.1
"""The seconds that a solve which must stop may still spend on the metric of its last model."""
ENTRY_GRACE = 0.5
"""And those on projecting the start, so that even a very short solve has a feasible point."""
RESUMPTIONS = 20
"""How often a solve goes on from a lower point, after a certificate."""
FEW_UNKNOWNS = 5
"""Some dozens of random starts can cover no more dimensions."""
UNKNOWN_BYTES, BRANCH_BYTES = 500, 600
"""The least that the structured method takes for each unknown, and each branch of a subproblem."""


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
    final: SnapshotData | None
    """None only if no point had a finite value."""
    snapshots: tuple[SnapshotData, ...]
    centres: int
    """How many snapshots there would be if memory allowed."""
    radius: float | None
    """The method's ε in its scaling, if it follows the scales of the problem."""
    weights: Array
    """The penalty's weights."""
    error: BaseException | None = None
    hopped: bool = False
    tolerance: float = 0.0
    """By how much another value must be lower to count as better."""


class LocalSolve:
    def __init__(
        self,
        instance: Instance,
        options: Options,
        observer: Callable[[Record], object] | None,
        attempts: int = 1,
        hop: Hop | None = None,
    ) -> None:
        """The snapshots of so many ``attempts`` share the memory. A ``hop`` leaves the start."""
        self._hop = hop
        self._snapshot_buffer = SnapshotBuffer(room() / attempts) if options.keep_models else None
        self._instance, self._options, self._polyhedron = instance, options, instance.polyhedron
        self._penalty = Penalty(instance)
        self._method: Method | None = None
        self._log = EvaluationLog(
            self._penalty.merit,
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
                stop = Stop(halt.status, halt.cause)
            except clock.OutOfTime:
                stop = Stop(Status.time_limit)
            except Unsolved:
                stop = Stop(Status.stalled, loop.UNSOLVED)
            except KeyboardInterrupt as interrupt:
                stop, error = Stop(Status.interrupted), None if self._log.best else interrupt
            except BaseException as raised:
                if isinstance(raised, MemoryError):
                    cause, raised = raised.with_traceback(None), memory.exhausted(len(start.point))
                    raised.__cause__ = cause
                ending = f"The solve was ended by {type(raised).__name__}: {raised}"
                stop, error = Stop(Status.interrupted, ending), raised
            urgent = stop.status in (Status.time_limit, Status.interrupted)
            with clock.until(time.perf_counter() + GRACE if urgent else np.inf):
                return self._outcome(stop, start, error)

    def _vetted(self, stop: Stop) -> Stop:
        """No verdict stands on differences of a function that is not continuous."""
        if self._method is None or stop.status is Status.unbounded:
            return stop
        state = self._method.state
        fault = roughness(state.function, state.centre)
        return Stop(Status.stalled, fault) if fault else stop

    def _solve(self, start: Start) -> Stop:
        log, function = self._log, self._penalty.function()
        deadline = log.backend.deadline
        log.backend.deadline = max(deadline, time.perf_counter()) + ENTRY_GRACE
        try:
            point = self._enter(function, start.point)
        except (clock.OutOfTime, KeyboardInterrupt):
            self._stay_outside(
                function, np.clip(start.point, self._polyhedron.floor, self._polyhedron.ceiling)
            )
            raise
        if isinstance(point, Stop):
            return point
        log.backend.deadline = deadline
        if self._hop is not None:
            with clock.until(deadline):
                point = jump(self._hop, self._instance, log, point)
            if log.best and log.merit and log.merit.rank < (False, 0.0, self._hop.rival):
                point = log.best.point  # The jump itself has passed a better point.
            log.best = log.merit = None  # A hop reports what it finds, not where it came from.
        sample, _ = log.evaluate(function, point, "start", np.inf)
        sample = self._inside_domain(function, start, sample)
        if not sample.finite:
            log.best = log.merit = None
            raise InvalidValue(self._outside_domain(function, sample))
        with clock.until(deadline):
            return self._until_audited(function, sample)

    def _inside_domain(self, function: Function, start: Start, sample: Sample) -> Sample:
        """The start, with the entries that the user did not set moved off the domain's edges."""
        projected = sample.point != np.clip(
            start.point, self._polyhedron.floor, self._polyhedron.ceiling
        )
        if start.chosen.all() and (sample.finite or not projected.any()):
            return sample
        on_pole = function.singularities(sample, 0.0, sketch(function.size)).suspects
        if not sample.finite or sample.softened or on_pole:
            sample = self._moved(function, sample, inside(start, self._polyhedron, sample.point))
        if not sample.finite:
            variables = self._instance.formulation.variables
            target = with_unit_matrices(variables, start, sample.point)
            sample = self._moved(function, sample, target)
        interior = Interior(self._instance, function)
        if (
            sample.finite
            and not self._instance.formulation.positive
            and interior.holds(sample.point)
        ):
            return sample
        found = interior.entered(sample.point, ~start.chosen | projected, self._log.backend)
        return self._moved(function, sample, found)

    def _until_audited(self, function: Function, sample: Sample) -> Stop:
        """Minimise, and go on from any lower point that the audit or the history holds."""
        stop = self._vetted(self._minimise(function, sample))
        for _ in range(RESUMPTIONS):
            if stop.certificate is None or self._method is None:
                return stop
            function, centre = self._method.state.function, self._method.state.centre
            lower = self._passed_over(stop.certificate, centre)
            if lower is None:
                if (refutation := audited(stop.certificate, centre, self._log.account)) is None:
                    return stop
                if not refutation.feasible:
                    self._log.disown(centre)
                if (lower := refutation.lower) is None:
                    return Stop(Status.stalled, refutation.message)
            sample, accepted = self._log.evaluate(function, lower, "probe", centre.value)
            if not accepted:
                break
            stop = self._vetted(self._minimise(function, sample, resumed=True))
        return Stop(Status.stalled, STILL_FALLING) if stop.certificate else stop

    def _passed_over(self, certificate: Certificate, centre: Sample) -> Array | None:
        """A feasible point that the solve has seen, if it is clearly lower than the centre."""
        best, merit = self._log.best, self._log.merit
        if best is None or merit is None or not (merit.feasible and best.finite):
            return None
        value = self._penalty.value(best) if best.outputs else best.value
        if value + ROUNDOFF_MARGIN * best.value_roundoff >= centre.value - tolerance_of(
            certificate, centre
        ):
            return None
        tally.count("resumed from a point passed over")
        return best.point

    def _outside_domain(self, function: Function, start: Sample) -> str:
        message = (
            f"The start is outside the domain: {function.outside_domain(start)}. Pass an x0 at "
            "which every term is finite, or give the variables bounds."
        )
        if inverted := " and ".join(map(describe, self._instance.formulation.inverted)):
            message += f" As the objective inverts {inverted}, that must start positive definite."
        return message

    def _moved(self, function: Function, start: Sample, target: Array) -> Sample:
        """Another start, as near to the target as the polyhedron allows."""
        if (target == start.point).all():
            return start
        point = self._polyhedron.move(start.point, target - start.point, self._log.backend)
        return self._log.evaluate(function, point, "start", np.inf)[0]

    def _minimise(self, function: Function, sample: Sample, resumed: bool = False) -> Stop:
        log, size = self._log, function.size
        if (
            self._options.method == "structured"
            and log.evaluations_left
            and size > memory.capacity() / 100
        ):
            rows = min(function.program.kink_graph.extent.rows, WORKING_ROWS * size)
            needed = UNKNOWN_BYTES * size + BRANCH_BYTES * rows
            memory.require(needed, f"Solving for {size:,} unknowns", "Make the model smaller")
        if sample.outputs:
            return steer(
                self._instance, self._penalty, log, self._options, self._descend, sample, resumed
            )
        options = self._options
        if options.method == "structured" and smoothing.applies(function):
            return in_rounds(
                function,
                self._polyhedron,
                log,
                sample,
                lambda at, spell: self._descend(function, at, options, spell),
            )
        return self._descend(function, sample, options)[0]

    def _descend(
        self,
        function: Function,
        start: Sample,
        options: Options,
        stage: Stage | None = None,
    ) -> tuple[Stop, Method]:
        """Run the bundle method. Returns why it stopped, and the method."""
        centre, reach, recent, finished = self._warmed(function, start)
        method = METHODS[options.method](function, self._polyhedron, self._log, centre, options)
        method.state.extent = self._method.state.extent if self._method else np.abs(start.point)
        if self._hop is not None and not self._instance.subject(function).restoring:
            stage = IncumbentCutoff(self._hop.rival, self._log, centre.value, stage)
        method.state.start, method.state.stage, self._method = start, stage, method
        method.expected = reach or method.expected
        method.state.remember(recent)
        method.warmed = finished
        return loop.minimise(method, self._witness), method

    def _warmed(self, function: Function, start: Sample) -> warmup.Warmed:
        """Only the first run of the method has a warm-up. Under a penalty it must be asked for,
        since the first weights may be too light to keep it near the constraints."""
        wanted = self._options.warm_up
        if wanted is None:
            structured = self._options.method == "structured"
            wanted = structured and not start.outputs and warmup.pays(function)
        if wanted and self._method is None and warmup.possible(function, self._polyhedron):
            return warmup.warm_up(function, self._polyhedron, self._log, start)
        return warmup.Warmed(start, 0.0, [])

    def _witness(self, method: Method) -> None:
        if self._snapshot_buffer is not None:
            self._snapshot_buffer.add(self._snapshot(method))

    def _snapshot(self, method: Method) -> SnapshotData:
        place = self._log.place(method.state.centre)
        symbolic = self._options.method == "structured" or isinstance(method, Structured)
        return snapshot_of(self._instance, method, place, symbolic)

    def _enter(self, function: Function, start: Array) -> Array | Stop:
        """A point near the start that meets the bounds and the linear constraints, if any does."""
        polyhedron, backend, scaling = self._polyhedron, self._log.backend, UNSCALED
        if polyhedron.broken(np.clip(start, polyhedron.floor, polyhedron.ceiling), DRIFT).any():
            scaling = polyhedron_scaling(polyhedron, start)
        if (point := polyhedron.project(start, backend, scaling)) is not None:
            return point
        # The valleys that a far start shows may be gone near the constraints, so units come first.
        point, multipliers = farkas.seek(polyhedron, start, Scaling(scaling.units))
        if multipliers is None and polyhedron.broken(point).any():
            point, multipliers = farkas.seek(
                polyhedron, point, polyhedron_scaling(polyhedron, point)
            )
        if multipliers is None and not polyhedron.broken(point).any():
            return point
        self._stay_outside(function, point)
        if multipliers is None:
            names = self._instance.names(self._instance.linear[polyhedron.broken(point)])
            return Stop(
                Status.stalled,
                f"No point was found that meets these linear constraints: {names}. They meet, or "
                "fail to, within rounding. Relax one, or pass a start that meets them.",
            )
        names = self._instance.names(self._instance.linear[multipliers != 0])
        where = " within the bounds" if farkas.combination(polyhedron, multipliers).any() else ""
        message = f"No point{where} meets these linear constraints: {names}."
        return Stop(
            Status.infeasible, f"{message} Relax or remove one of them.", farkas=multipliers
        )

    def _stay_outside(self, function: Function, point: Array) -> None:
        """Report a point that breaks the linear constraints, for want of one that meets them."""
        self._penalty.contradictory = True
        self._log.evaluate(function, point, "start")

    def _advice(self, function: Function, centre: Sample) -> str:
        """Random starts cover only a few dimensions, and hops make use of concave kinks."""
        options = self._options
        advice = better_points("more starts" if options.starts else "starts=")
        if function.size > FEW_UNKNOWNS or concavity(function, centre).any():
            advice = better_points("more hops" if options.hops else "hops=")
        differenced = function.program.derivatives == "differences"
        return advice + " The slopes are differences." * differenced

    def _outcome(self, stop: Stop, start: Start, error: BaseException | None) -> Outcome:
        log, method, best = self._log, self._method, self._log.best
        merit = log.merit or Merit(np.nan, np.nan, False)
        tolerance = (
            ROUNDOFF_MARGIN * best.value_roundoff if best is not None and best.finite else 0.0
        )
        if stop.certificate is not None and method is not None:
            best = method.state.centre
            tolerance = tolerance_of(stop.certificate, best)
            merit = self._penalty.merit(method.state.function, best, None)
            stop = replace(stop, cause=stop.cause or self._advice(method.state.function, best))
        if method is None and best is not None and best.finite:
            # The solve ended before its first step, so the bundle is the best point alone.
            options = replace(self._options, method="classic")
            method = METHODS["classic"](
                self._penalty.function(), self._polyhedron, log, best, options
            )
        value, violation, feasible = merit
        final, snapshot_buffer = self._snapshot(method) if method else None, self._snapshot_buffer
        if snapshot_buffer and final:
            snapshot_buffer.add(final)
        return Outcome(
            stop,
            start.point if best is None else best.point,
            log.sign * value + 0.0,
            violation,
            feasible,
            tuple(log.history),
            log.backend.calls,
            log.seconds,
            final,
            snapshot_buffer.snapshots if snapshot_buffer else (),
            snapshot_buffer.centres if snapshot_buffer else 0,
            method.epsilon if isinstance(method, Structured) else None,
            self._penalty.setting,
            error,
            self._hop is not None,
            tolerance,
        )
