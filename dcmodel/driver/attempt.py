"""One solve from one start: the start itself, the bundle method, and what is kept of it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dcmodel import clock, tally
from dcmodel.arrays import Array, sketch
from dcmodel.audit import STILL_FALLING
from dcmodel.backends.qp import Unsolved
from dcmodel.driver.album import Album, Moment, moment_of, room
from dcmodel.driver.formulation import Instance
from dcmodel.driver.hops import Hop, Race, jump
from dcmodel.driver.interior import Interior
from dcmodel.driver.options import METHODS, Options
from dcmodel.driver.penalty import Penalty
from dcmodel.driver.rescaling import steer
from dcmodel.driver.spells import in_rounds
from dcmodel.driver.starts import Start, inside, with_unit_matrices
from dcmodel.errors import InvalidValue
from dcmodel.expressions.printing import describe
from dcmodel.model.frame import PLAIN, Frame
from dcmodel.model.framing import region_frame
from dcmodel.model.region import DRIFT
from dcmodel.oracle import memory
from dcmodel.oracle.contests import concavity
from dcmodel.oracle.function import BLUR, Function, Sample
from dcmodel.solver import loop
from dcmodel.solver.method import Method
from dcmodel.solver.run import Halt, Record, Run, Standing
from dcmodel.solver.state import Stage
from dcmodel.structured import smoothing, warmup
from dcmodel.structured.conclusion import Structured
from dcmodel.structured.costs import WORKING_ROWS
from dcmodel.verdict import farkas
from dcmodel.verdict.certificate import Certificate, audited, tolerance_of
from dcmodel.verdict.derivatives import roughness
from dcmodel.verdict.status import Status, Stop, better_points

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
    final: Moment | None
    """None only if no point had a finite value."""
    moments: tuple[Moment, ...]
    centres: int
    """How many moments there would be if memory allowed."""
    radius: float | None
    """The method's ε in its frame, if it follows the scales of the problem."""
    weights: Array
    """The penalty's weights."""
    error: BaseException | None = None
    hopped: bool = False
    tolerance: float = 0.0
    """By how much another value must be lower to count as better."""


class Attempt:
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
        self._album = Album(room() / attempts) if options.keep_models else None
        self._instance, self._options, self._region = instance, options, instance.region
        self._penalty = Penalty(instance)
        self._method: Method | None = None
        self._run = Run(
            self._penalty.standing,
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
                stop, error = Stop(Status.interrupted), None if self._run.best else interrupt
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
        run, function = self._run, self._penalty.function()
        deadline = run.backend.deadline
        run.backend.deadline = max(deadline, time.perf_counter()) + ENTRY_GRACE
        try:
            point = self._enter(function, start.point)
        except (clock.OutOfTime, KeyboardInterrupt):
            self._stay_outside(
                function, np.clip(start.point, self._region.floor, self._region.ceiling)
            )
            raise
        if isinstance(point, Stop):
            return point
        run.backend.deadline = deadline
        if self._hop is not None:
            with clock.until(deadline):
                point = jump(self._hop, self._instance, run, point)
            if run.best and run.standing and run.standing.rank < (False, 0.0, self._hop.rival):
                point = run.best.point  # The jump itself has passed a better point.
            run.best = run.standing = None  # A hop reports what it finds, not where it came from.
        sample, _ = run.evaluate(function, point, "start", np.inf)
        sample = self._inside_domain(function, start, sample)
        if not sample.finite:
            run.best = run.standing = None
            raise InvalidValue(self._outside_domain(function, sample))
        with clock.until(deadline):
            return self._until_audited(function, sample)

    def _inside_domain(self, function: Function, start: Start, sample: Sample) -> Sample:
        """The start, with the entries that the user did not set moved off the domain's edges."""
        projected = sample.point != np.clip(start.point, self._region.floor, self._region.ceiling)
        if start.chosen.all() and (sample.finite or not projected.any()):
            return sample
        on_pole = function.hazards(sample, 0.0, sketch(function.size)).suspects
        if not sample.finite or sample.softened or on_pole:
            sample = self._moved(function, sample, inside(start, self._region, sample.point))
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
        found = interior.entered(sample.point, ~start.chosen | projected, self._run.backend)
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
                if (refutation := audited(stop.certificate, centre, self._run.account)) is None:
                    return stop
                if not refutation.feasible:
                    self._run.disown(centre)
                if (lower := refutation.lower) is None:
                    return Stop(Status.stalled, refutation.message)
            sample, accepted = self._run.evaluate(function, lower, "probe", centre.value)
            if not accepted:
                break
            stop = self._vetted(self._minimise(function, sample, resumed=True))
        return Stop(Status.stalled, STILL_FALLING) if stop.certificate else stop

    def _passed_over(self, certificate: Certificate, centre: Sample) -> Array | None:
        """A feasible point that the solve has seen, if it is clearly lower than the centre."""
        best, standing = self._run.best, self._run.standing
        if best is None or standing is None or not (standing.feasible and best.finite):
            return None
        value = self._penalty.value(best) if best.outputs else best.value
        if value + BLUR * best.noise >= centre.value - tolerance_of(certificate, centre):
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
        """Another start, as near to the target as the region allows."""
        if (target == start.point).all():
            return start
        point = self._region.move(start.point, target - start.point, self._run.backend)
        return self._run.evaluate(function, point, "start", np.inf)[0]

    def _minimise(self, function: Function, sample: Sample, resumed: bool = False) -> Stop:
        run, size = self._run, function.size
        if (
            self._options.method == "structured"
            and run.evaluations_left
            and size > memory.capacity() / 100
        ):
            rows = min(function.program.circuit.extent.rows, WORKING_ROWS * size)
            needed = UNKNOWN_BYTES * size + BRANCH_BYTES * rows
            memory.require(needed, f"Solving for {size:,} unknowns", "Make the model smaller")
        if sample.outputs:
            return steer(
                self._instance, self._penalty, run, self._options, self._descend, sample, resumed
            )
        options = self._options
        if options.method == "structured" and smoothing.applies(function):
            return in_rounds(
                function,
                self._region,
                run,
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
        method = METHODS[options.method](function, self._region, self._run, centre, options)
        method.state.extent = self._method.state.extent if self._method else np.abs(start.point)
        if self._hop is not None and not self._instance.subject(function).restoring:
            stage = Race(self._hop.rival, self._run, centre.value, stage)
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
        if wanted and self._method is None and warmup.possible(function, self._region):
            return warmup.warm_up(function, self._region, self._run, start)
        return warmup.Warmed(start, 0.0, [])

    def _witness(self, method: Method) -> None:
        if self._album is not None:
            self._album.add(self._moment(method))

    def _moment(self, method: Method) -> Moment:
        place = self._run.place(method.state.centre)
        symbolic = self._options.method == "structured" or isinstance(method, Structured)
        return moment_of(self._instance, method, place, symbolic)

    def _enter(self, function: Function, start: Array) -> Array | Stop:
        """A point near the start that meets the bounds and the linear constraints, if any does."""
        region, backend, frame = self._region, self._run.backend, PLAIN
        if region.broken(np.clip(start, region.floor, region.ceiling), DRIFT).any():
            frame = region_frame(region, start)
        if (point := region.project(start, backend, frame)) is not None:
            return point
        # The valleys that a far start shows may be gone near the constraints, so units come first.
        point, multipliers = farkas.seek(region, start, Frame(frame.units))
        if multipliers is None and region.broken(point).any():
            point, multipliers = farkas.seek(region, point, region_frame(region, point))
        if multipliers is None and not region.broken(point).any():
            return point
        self._stay_outside(function, point)
        if multipliers is None:
            names = self._instance.names(self._instance.linear[region.broken(point)])
            return Stop(
                Status.stalled,
                f"No point was found that meets these linear constraints: {names}. They meet, or "
                "fail to, within rounding. Relax one, or pass a start that meets them.",
            )
        names = self._instance.names(self._instance.linear[multipliers != 0])
        where = " within the bounds" if farkas.combination(region, multipliers).any() else ""
        message = f"No point{where} meets these linear constraints: {names}."
        return Stop(
            Status.infeasible, f"{message} Relax or remove one of them.", farkas=multipliers
        )

    def _stay_outside(self, function: Function, point: Array) -> None:
        """Report a point that breaks the linear constraints, for want of one that meets them."""
        self._penalty.contradictory = True
        self._run.evaluate(function, point, "start")

    def _advice(self, function: Function, centre: Sample) -> str:
        """Random starts cover only a few dimensions, and hops make use of concave kinks."""
        options = self._options
        advice = better_points("more starts" if options.starts else "starts=")
        if function.size > FEW_UNKNOWNS or concavity(function, centre).any():
            advice = better_points("more hops" if options.hops else "hops=")
        differenced = function.program.derivatives == "differences"
        return advice + " The slopes are differences." * differenced

    def _outcome(self, stop: Stop, start: Start, error: BaseException | None) -> Outcome:
        run, method, best = self._run, self._method, self._run.best
        standing = run.standing or Standing(np.nan, np.nan, False)
        tolerance = BLUR * best.noise if best is not None and best.finite else 0.0
        if stop.certificate is not None and method is not None:
            best = method.state.centre
            tolerance = tolerance_of(stop.certificate, best)
            standing = self._penalty.standing(method.state.function, best, None)
            stop = replace(stop, cause=stop.cause or self._advice(method.state.function, best))
        if method is None and best is not None and best.finite:
            # The solve ended before its first step, so the bundle is the best point alone.
            options = replace(self._options, method="classic")
            method = METHODS["classic"](self._penalty.function(), self._region, run, best, options)
        value, violation, feasible = standing
        final, album = self._moment(method) if method else None, self._album
        if album and final:
            album.add(final)
        return Outcome(
            stop,
            start.point if best is None else best.point,
            run.sign * value + 0.0,
            violation,
            feasible,
            tuple(run.history),
            run.backend.calls,
            run.seconds,
            final,
            album.moments if album else (),
            album.centres if album else 0,
            method.epsilon if isinstance(method, Structured) else None,
            self._penalty.setting,
            error,
            self._hop is not None,
            tolerance,
        )
