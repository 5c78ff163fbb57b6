"""A global search from its start to its verdict. Whatever ends it, the best point and a valid
bound remain."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcmodel import clock
from dcmodel.arrays import Indices
from dcmodel.bound_audit import below_bound
from dcmodel.display.words import entry_names
from dcmodel.driver.outcome import Outcome
from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.options import Budget, Options
from dcmodel.formulation.starts import Start
from dcmodel.optimality.status import Status, Stop
from dcmodel.proof import reasons
from dcmodel.proof.incumbent import Incumbent, Unbounded
from dcmodel.proof.router import Router
from dcmodel.search.multistart import is_death
from dcmodel.solver.evaluation_log import Halt, Record

DEFAULT_SECONDS = 60.0
"""The budget of a search that was given no time limit."""
LAST_SOLVE = 0.5
"""The seconds for the last local solve, once a limit has ended the search."""
SAME_VALUE = 1e-6
"""Beyond the gap, a bound may exceed a value by this share before it counts as false."""


class Proof(NamedTuple):
    """In the user's sense."""

    bound: float
    gap: float
    proved: bool
    trace: tuple[Record, ...] = ()
    """After a search, its value and bound as time went on."""
    boxes: int = 0
    last_solve: slice = slice(None)
    """Its records among the history."""


class _Ending(NamedTuple):
    status: Status | None = None
    """That of whatever cut the search short."""
    reason: str = ""
    error: BaseException | None = None


def search_globally(
    instance: Instance,
    start: Start,
    options: Options,
    budget: Budget,
    observer: Callable[[Record], object] | None,
) -> tuple[Outcome, Proof]:
    incumbent = Incumbent(instance, options, budget, observer)
    deadline = time.perf_counter() + (DEFAULT_SECONDS if budget.seconds is None else budget.seconds)
    with np.errstate(all="ignore"):
        with clock.until(deadline):
            ending = _searched(incumbent, start)
        left = LAST_SOLVE if ending.status else max(deadline - time.perf_counter(), LAST_SOLVE)
        outcome = _last_solve(incumbent, start, left, failed=ending.error is not None)
        infeasible = incumbent.closed and incumbent.point is None
        if Status.unbounded in (ending.status, outcome.stop.status) and not infeasible:
            ending, incumbent.bound = _Ending(Status.unbounded), -math.inf
        elif ending.error is None and _is_refuted(incumbent, start):
            ending, incumbent.bound = ending._replace(reason=reasons.WITHDRAWN), -math.inf
        stop = _stop(incumbent, outcome, ending)
    last = replace(incumbent.record(), x=None)
    records = incumbent.records_of(outcome)
    outcome = replace(
        outcome,
        stop=stop,
        snapshots=tuple(
            replace(s, evaluation=s.evaluation + records.start) for s in outcome.snapshots
        ),
        history=tuple(incumbent.history),
        qp_solves=incumbent.qp_solves,
        seconds=incumbent.seconds,
        error=ending.error or (None if incumbent.closed else outcome.error),
    )
    trace = (*incumbent.trace, last)
    return outcome, Proof(last.bound, last.gap, incumbent.closed, trace, incumbent.boxes, records)


def _without_whole_numbers(incumbent: Incumbent) -> Indices:
    lower, upper = incumbent.box
    return np.flatnonzero(incumbent.whole & (np.ceil(lower) > np.floor(upper)))


def _searched(incumbent: Incumbent, start: Start) -> _Ending:
    lower, upper = incumbent.box
    for j in _without_whole_numbers(incumbent):
        incumbent.bound, name = math.inf, entry_names(incumbent.instance.formulation.layout)[j]
        return _Ending(reason=reasons.no_whole_number(name, lower[j], upper[j]))
    try:
        return _Ending(reason=Router(incumbent, start).run())
    except Unbounded:
        return _Ending(Status.unbounded)
    except Halt as halt:
        return _Ending(halt.status)
    except clock.OutOfTime:
        return _Ending(Status.time_limit)
    except KeyboardInterrupt:
        return _Ending(Status.interrupted)
    except Exception as error:
        if is_death(error):
            return _Ending(Status.interrupted, reasons.WORKER_DIED)
        return _Ending(Status.interrupted, f"{type(error).__name__} ended it: {error}", error)


def _last_solve(incumbent: Incumbent, start: Start, seconds: float, failed: bool) -> Outcome:
    """One that ends at the best point, with the user's options."""
    options = incumbent.options.for_one_solve(seconds)
    if incumbent.point is None:
        held = not len(_without_whole_numbers(incumbent))
        outcome = incumbent.fallback or incumbent.solved(start, options, held)
        if outcome.error is None and not (outcome.point[incumbent.whole] % 1).any():
            with suppress(Unbounded):
                incumbent.hear(outcome)
        return outcome
    if (known := incumbent.outcome) is not None:
        finished = known.stop.status not in (Status.evaluation_limit, Status.time_limit)
        plain = options == Options(time_limit=seconds, max_evaluations=options.max_evaluations)
        if failed or known.stop.status is Status.unbounded or (finished and plain):
            return known
    there, gap = Start(incumbent.point, np.ones(len(incumbent.point), dtype=bool)), incumbent.gap
    incumbent.outcome = None
    with suppress(Unbounded):
        incumbent.hear(incumbent.solved(there, options))
    # The user's own tolerances must not loosen the floor.
    resolution = max(gap.resolution, options.is_exact * incumbent.gap.resolution)
    incumbent.gap = replace(gap, resolution=resolution)
    if incumbent.outcome is not None:
        return incumbent.outcome
    # The solve has wandered off, or could not begin, as where a slope is infinite.
    outcome = known or incumbent.solved(there, replace(options, max_evaluations=1))
    return replace(
        outcome,
        stop=outcome.stop if known else Stop(Status.stalled),
        point=there.point,
        value=incumbent.instance.formulation.sign * incumbent.value,
        feasible=True,
        violation=float(np.nan_to_num(outcome.violation)),
        error=None,
    )


def _is_refuted(incumbent: Incumbent, start: Start) -> bool:
    """Whether the user's formula is below the bound at a feasible point."""
    bound, value = incumbent.bound, incumbent.value
    if bound == -math.inf or incumbent.external:
        return False
    if incumbent.point is not None:
        bound -= incumbent.gap.allowed(value) + SAME_VALUE * abs(value)
        # A point that uses the constraints' tolerances may well be below the bound.
        if bound > value and not (incumbent.outcome and incumbent.outcome.violation):
            return True
    user, centre = incumbent.instance.user, incumbent.centre(start)
    return below_bound(user, centre, min(bound, value), incumbent.whole, incumbent.box)


def _stop(incumbent: Incumbent, outcome: Outcome, ending: _Ending) -> Stop:
    standing, last = reasons.standing(incumbent.record()), outcome.stop
    if ending.status is Status.unbounded:
        return Stop(Status.unbounded)
    if incumbent.closed and incumbent.point is None:
        return (
            Stop(Status.infeasible, ending.reason)
            if ending.reason
            else _infeasible(incumbent, outcome)
        )
    if incumbent.closed:
        return Stop(
            Status.optimal, f"The point is the global optimum. {standing}", last.certificate
        )
    if ending.status is not None:
        default = DEFAULT_SECONDS if incumbent.budget.seconds is None else None
        advice = ending.reason or reasons.how_to_go_on(ending.status, default)
        message = f"The search ended without a proof. {standing} {advice}"
        return Stop(ending.status, message, last.certificate)
    if last.status is Status.stationary:
        held = " with the whole variables held" * bool(incumbent.whole.any())
        message = f"The point is stationary{held}, but not proved to be the global optimum."
        return replace(last, cause=f"{message} {ending.reason}")
    if last.status is Status.infeasible and not incumbent.whole.any():
        return replace(last, cause=f"{last.message} That is not proved. {ending.reason}")
    return Stop(Status.stalled, f"{standing} Nothing is proved. {ending.reason}")


def _infeasible(incumbent: Incumbent, outcome: Outcome) -> Stop:
    """With the cause, as a local solve with every unknown real finds it."""
    formulation, whole = incumbent.instance.formulation, incumbent.whole
    if whole.any():
        options = Options(time_limit=5 * LAST_SOLVE)
        outcome = incumbent.solved(Start(outcome.point, whole), options, held=False)
    if outcome.stop.status is Status.infeasible:
        return replace(
            outcome.stop, cause=f"No point is feasible, which is proved. {outcome.stop.message}"
        )
    names = incumbent.instance.names(np.arange(len(formulation.owners)))
    if not names:
        return Stop(
            Status.infeasible,
            "No point within the bounds lies in the domain of every term. Widen them.",
        )
    cause = f"No point within the bounds meets these constraints: {names}."
    if whole.any() and outcome.feasible:
        integers = ", ".join(v.name for v in formulation.variables if np.any(v.integer))
        cause = f"Only fractional values of {integers} meet these constraints: {names}."
    return Stop(Status.infeasible, f"{cause} Relax or remove one of them.")
