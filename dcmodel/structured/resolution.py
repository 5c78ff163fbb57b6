"""The scales that the structured method's steps follow. The stationarity test has its own."""

from dcmodel.arrays import length
from dcmodel.model.minimiser import Step
from dcmodel.optimality.accuracy import size_of_f
from dcmodel.optimality.iterate import first_length
from dcmodel.oracle.function import ROUNDOFF_MARGIN
from dcmodel.solver.state import State

UNRESOLVED = 1e-28
"""Where f vanishes together with its rounding error, this share of its size stands in for that."""


def fall(state: State) -> float:
    """How much f has fallen, or before the first step how much it might."""
    start, fallen = state.start, state.start.value - state.centre.value
    if fallen > 0:
        return fallen
    return length(state.slope(start)) * first_length(state.scaling.scale_step(start.point))


def resolution(state: State) -> float:
    """φ: the least change in f that means anything."""
    return float(
        max(
            ROUNDOFF_MARGIN * state.centre.value_roundoff,
            UNRESOLVED * size_of_f(0.0, fall(state)),
            1e-300,
        )
    )


def within_delta(state: State, step: Step, delta: float | None, epsilon: float) -> bool:
    """Whether the user's own δ seems met already, however much decrease is still predicted."""
    if delta is None:
        return False
    gradient = step.d * step.model.damping
    gradient += 0.0 if step.model.metric is None else step.model.metric.times(step.d)
    gap, slope = -step.predicted - gradient @ step.d, length(state.slope(state.centre))
    return length(state.scaling.unscale_gradient(gradient)) <= delta and gap <= epsilon * slope
