"""The scales that the structured method's steps follow. The judge has its own."""

from dcmodel.arrays import length
from dcmodel.oracle.function import BLUR
from dcmodel.solver.state import State
from dcmodel.verdict.scene import first_length
from dcmodel.verdict.standard import size_of_f

UNRESOLVED = 1e-28
"""Where f vanishes together with its rounding error, this share of its size stands in for that."""


def fall(state: State) -> float:
    """How much f has fallen, or before the first step how much it might."""
    start, fallen = state.start, state.start.value - state.centre.value
    if fallen > 0:
        return fallen
    return length(state.slope(start)) * first_length(state.frame.inward(start.point))


def resolution(state: State) -> float:
    """φ: the least change in f that means anything."""
    return float(max(BLUR * state.centre.noise, UNRESOLVED * size_of_f(0.0, fall(state)), 1e-300))
