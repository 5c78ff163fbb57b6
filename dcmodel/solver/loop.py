"""The algorithm of Fuduli, Gaudioso and Giallombardo. Both methods run this one loop."""

from collections.abc import Callable

import numpy as np

from dcmodel.arrays import length
from dcmodel.backends.qp import Unsolved
from dcmodel.model.minimiser import Step
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Sample
from dcmodel.solver.line_search import line_search
from dcmodel.solver.method import Method
from dcmodel.solver.recession import test_unbounded
from dcmodel.solver.state import State

FAILED_QPS = 6
"""How often Clarabel may fail at one centre, each time with a simpler subproblem."""
SIMPLER = 100.0
"""The factor by which γ then falls."""
HELD_BACK = 3
"""After this many serious steps at γ_max, the step is extrapolated."""


def minimise(method: Method, witness: Callable[[Method], None]) -> Stop:
    """The outline of section 3: main iterations, each followed by Algorithm 3.2.

    ``witness`` sees the method at each centre, and again after each step that it proposes there.
    """
    state, held_back = method.state, 0
    while True:
        state.extent = np.maximum(state.extent, np.abs(state.centre.point))
        outcome = main_iteration(method, witness)
        if isinstance(outcome, Stop):
            return outcome
        previous = state.centre
        state.bundle.move_to(outcome, method.phi)
        state.outside = ""
        held_back = held_back + 1 if method.at_longest_step() else 0
        if state.stage and state.stage.over(state):
            return Stop(Status.stalled)
        if stop := test_unbounded(state, previous, held_back >= HELD_BACK, method.phi):
            return stop


def main_iteration(method: Method, witness: Callable[[Method], None]) -> Sample | Stop:
    """Algorithm 3.1: returns the next stability centre, or the reason to stop."""
    state, failures = method.state, 0
    method.begin()
    witness(method)
    if method.flat() and (outcome := method.conclude(None)) is not None:  # Step 0
        return outcome
    while True:
        try:
            step = method.propose()  # Step 1
            witness(method)
            if method.rebalance(step):  # Step 2
                continue
            if not method.promising(step):
                if (outcome := method.conclude(step)) is not None:  # Step 5
                    return outcome
                continue
        except Unsolved:
            if (failures := failures + 1) == FAILED_QPS:
                return Stop(Status.stalled, UNSOLVED)
            _simplify(state, method.epsilon)
            continue
        trial, descends = state.evaluate(step.d, "serious", method.descent * step.predicted)
        if stop := method.distrusts(trial):
            return stop
        if descends:  # Step 3, with the test (3.3)
            return method.after_serious(step, trial)
        if not trial.finite:
            method.after_outside(step)
        elif (corrected := method.second_chance(step, trial)) is not None:
            return corrected
        else:
            null_step(method, step, trial)  # Step 4


def null_step(method: Method, step: Step, trial: Sample) -> None:
    """Step 4: the insertion rules. An element with α = 0 belongs to both I₊ and I₋."""
    bundle = method.state.bundle
    error = bundle.error_of(trial)
    if error <= -method.phi and length(step.d) > method.epsilon:
        method.after_null(step, trial, inserted=False)
    elif error >= 0:
        bundle.insert(trial, error if error >= method.phi else 0.0)
        method.after_null(step, trial, inserted=True)
    elif (found := line_search(method, step, trial)) is not None:
        bundle.insert(found, 0.0)
        method.after_null(step, trial, inserted=True)
    else:
        method.shorten(step)


UNSOLVED = (
    "Clarabel could not solve the subproblem in any scaling. Bring the variables and the terms "
    "of the model to similar sizes, and solve again from this point."
)


def _simplify(state: State, radius: float) -> None:
    """The recovery from a failed QP: fewer cuts and a stronger proximity term."""
    state.bundle.drop_beyond(radius)
    state.gamma /= SIMPLER
