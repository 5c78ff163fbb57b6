"""The algorithm of Fuduli, Gaudioso and Giallombardo. Both methods run this one loop."""

from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np

from dcmodel import tally
from dcmodel.arrays import length
from dcmodel.backends.qp import Unsolved
from dcmodel.model.minimiser import Step
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Sample
from dcmodel.solver.line_search import line_search
from dcmodel.solver.method import Method, Move, Retry
from dcmodel.solver.monitor import Monitor
from dcmodel.solver.recession import test_unbounded

FAILED_QPS = 6
"""How often Clarabel may fail at one centre, each time with a simpler subproblem."""
HELD_BACK = 3
"""After this many serious steps at γ_max, the step is extrapolated."""

UNSOLVED = (
    "Clarabel could not solve the subproblem in any scaling. Bring the variables and the terms "
    "of the model to similar sizes, and solve again from this point."
)


def minimise(method: Method, monitors: Sequence[Monitor] = ()) -> Stop:
    """The outline of section 3: main iterations, each followed by Algorithm 3.2."""
    state = method.state
    held_back = 0
    centres: deque[Sample] = deque(maxlen=2)
    for monitor in monitors:
        monitor.began(method)
    while True:
        state.extent = state.log.extent = np.maximum(state.extent, np.abs(state.centre.point))
        outcome = main_iteration(method, monitors)
        if isinstance(outcome, Stop):
            return outcome
        centres.append(state.centre.light())
        state.bundle.move_to(outcome.centre, state.phi)
        state.outside = ""
        held_back = held_back + 1 if state.proximity.at_ceiling else 0
        if stop := _first(monitor.moved(state) for monitor in monitors):
            return stop
        # Steps that γ_max holds back may zigzag, so every other time two of them show the way.
        previous = centres[0 if held_back > HELD_BACK and held_back % 2 == 0 else -1]
        if stop := test_unbounded(state, previous, held_back >= HELD_BACK):
            return stop


def main_iteration(method: Method, monitors: Sequence[Monitor]) -> Move | Stop:
    """Algorithm 3.1: returns the next stability centre, or the reason to stop."""
    state = method.state
    failures = 0

    def show_model() -> None:
        for monitor in monitors:
            monitor.modelled(method)

    def unwanted() -> Stop | None:
        return _first(monitor.converged(state) for monitor in monitors)

    method.begin()
    show_model()
    if method.flat():  # Step 0
        outcome = method.conclude(None, unwanted)
        if not isinstance(outcome, Retry):
            return outcome
    while True:
        try:
            step = method.propose()  # Step 1
            show_model()
            if any(monitor.proposed(state, step) for monitor in monitors):
                continue
            if method.rebalance(step):  # Step 2
                continue
            if not method.promising(step):
                outcome = method.conclude(step, unwanted)  # Step 5
                if isinstance(outcome, Retry):
                    continue
                return outcome
        except Unsolved:
            failures += 1
            if failures == FAILED_QPS:
                return Stop(Status.stalled, UNSOLVED)
            tally.count("remedy: simpler subproblem")
            state.bundle.drop_beyond(state.epsilon)
            state.proximity.simplify()
            continue
        trial, descends = state.evaluate(step.d, "serious", method.descent * step.predicted)
        if stop := method.distrusts(trial):
            return stop
        if descends:  # Step 3, with the test (3.3)
            return Move(method.after_serious(step, trial))
        if not trial.finite:
            method.after_outside(step)
        elif corrected := method.second_chance(step, trial):
            return Move(corrected)
        else:
            null_step(method, step, trial)  # Step 4


def null_step(method: Method, step: Step, trial: Sample) -> None:
    """Step 4: the insertion rules. An element with α = 0 belongs to both I₊ and I₋."""
    state = method.state
    error = state.bundle.error_of(trial)
    if error <= -state.phi and length(step.d) > state.epsilon:
        method.after_null(step, trial, inserted=False)
    elif error >= 0:
        state.bundle.insert(trial, error if error >= state.phi else 0.0)
        method.after_null(step, trial, inserted=True)
    elif found := line_search(method, step, trial):
        state.bundle.insert(found, 0.0)
        method.after_null(step, trial, inserted=True)
    else:
        method.shorten(step)


def _first(stops: Iterable[Stop | None]) -> Stop | None:
    return next(filter(None, stops), None)
