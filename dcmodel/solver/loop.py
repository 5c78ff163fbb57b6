"""The algorithm of Fuduli, Gaudioso and Giallombardo. Both methods run this one loop."""

import numpy as np

from dcmodel.arrays import Array, length
from dcmodel.backends.qp import Unsolved
from dcmodel.model.minimiser import Step
from dcmodel.model.region import Region
from dcmodel.oracle.function import Sample
from dcmodel.solver.line_search import line_search
from dcmodel.solver.method import Method
from dcmodel.solver.state import State
from dcmodel.verdict.status import Status, Stop

FAR = 1e12
"""f is unbounded if it still falls this many times further out than the start."""
DEEP = 1e100
"""It is also unbounded if it falls to this many times its size at the start."""
FAILED_QPS = 6


def minimise(method: Method) -> Stop:
    """The outline of section 3: main iterations, each followed by Algorithm 3.2."""
    state, held_back = method.state, 0
    while True:
        state.extent = max(state.extent, float(np.abs(state.centre.point / state.units).max()))
        outcome = main_iteration(method)
        if isinstance(outcome, Stop):
            return outcome
        previous = state.centre
        state.bundle.move_to(outcome, method.phi)
        state.outside = ""
        held_back = held_back + 1 if method.at_longest_step() else 0
        if _diverges(method, previous, held_back >= 3):
            return Stop(Status.unbounded)


def main_iteration(method: Method) -> Sample | Stop:
    """Algorithm 3.1: returns the next stability centre, or the reason to stop."""
    state, failures = method.state, 0
    method.begin()
    if method.flat() and (outcome := method.conclude(None)) is not None:  # Step 0
        return outcome
    while True:
        try:
            step = method.propose()  # Step 1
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
        if descends:  # Step 3, with the test (3.3)
            return method.after_serious(step, trial)
        if not trial.finite:
            method.shorten(step)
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
    state.gamma /= 100


def ran_off(region: Region, point: Array, far: float) -> bool:
    """Whether the point is well beyond ``far``, in entries that no bound will stop."""
    unstopped = np.isinf(np.where(point > 0, region.ceiling, region.floor))
    # The margin keeps a minimum just beyond the threshold from being called unbounded.
    return length(point * unstopped) > 1e6 * far


def _diverges(method: Method, previous: Sample, held_back: bool) -> bool:
    """The paper assumes a compact level set. Without one, extrapolate while f keeps falling."""
    state = method.state
    far = FAR * max(1.0, length(state.start.point))
    deep = -min(DEEP * max(1.0, abs(state.start.value)), 1e300)
    step = state.centre.point - previous.point
    if length(state.centre.point) > far >= length(previous.point):
        step, held_back = state.centre.point - state.start.point, True
    while True:
        if state.astray and state.astray(state.centre):
            return True
        if state.centre.value < deep or ran_off(state.region, state.centre.point, far):
            return True
        if not held_back:
            return False
        # Entries that barely move are held by kinks or curvature, and would spoil a long step.
        step = 10 * step * (np.abs(step) > 1e-2 * np.abs(step).max())
        trial, held_back = state.evaluate(step, "search", -state.centre.noise - 1e-300)
        if held_back:
            state.bundle.move_to(trial, method.phi)
