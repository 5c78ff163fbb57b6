"""Evidence for `unbounded`: a fall that neither levels off nor meets a constraint.

The paper assumes a compact level set. Without one, the steps are extrapolated while f falls.
"""

from typing import NamedTuple

import numpy as np

from dcmodel import tally
from dcmodel.arrays import Array, length
from dcmodel.optimality.extrapolation import Stride, extrapolate
from dcmodel.optimality.feasibility import violated
from dcmodel.optimality.stationarity import AT_INFINITY
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Sample
from dcmodel.solver.state import State
from dcmodel.tolerances import (
    DEEP,
    FAR,
    FAR_ON_CURVES,
    FARTHEST,
    LEVELLING,
    ROUNDOFF_MARGIN,
    STRIDES,
)

STRIDE = 10.0
"""The growth of each extrapolated step, and of the distance between two milestones."""
BYSTANDER = 1e-2
"""An entry with less than this share of a step may be held by a kink, and spoil a long one."""


class _End(NamedTuple):
    """How an extrapolation ended."""

    last: Sample
    """The furthest point to which it moved the centre, or else its origin."""
    stride: Stride
    """The one that failed."""
    feasible: bool
    """Whether that one's trial was."""
    strides: int
    """How many succeeded."""


def test_unbounded(state: State, previous: Sample, held_back: bool) -> Stop | None:
    """After a serious step: extrapolate it if γ_max held it back, or if it looks like an escape."""
    log = state.log
    size = max(1.0, length(log.first.point))
    _note_milestone(state, size)
    deep = state.centre.objective < -min(DEEP * max(1.0, abs(log.first.objective)), 1e300)
    far = length(state.centre.point) > max(FAR * size, length(previous.point))
    if not (held_back or deep or far) or log.best is None or not (log.merit and log.merit.feasible):
        return None
    step = -state.offset(previous)
    if held_back:
        step = step * (np.abs(step) > BYSTANDER * np.abs(step).max())
    # The way out must be feasible, so it starts from a feasible point.
    origin = log.best if violated(state.function, state.centre, size).any() else state.centre
    end = _run_out(state, origin, step, size)
    return _status_at(state, end, size, deep)


def _run_out(state: State, origin: Sample, step: Array, size: float) -> _End:
    """Move the centre by ever longer strides, while f falls and the constraints hold."""
    tally.count("extrapolation: toward infinity")

    def attempt(step: Array, change: float) -> tuple[Sample, bool]:
        return state.evaluate(step, "search", change)

    last = origin
    strides = extrapolate(state, attempt, STRIDE * step, STRIDE, 0.0, origin, onward=True)
    for count, stride in enumerate(strides):
        feasible = not violated(state.function, stride.trial, size).any()
        if not (stride.lower and feasible) or length(last.point) / size > FARTHEST:
            return _End(last, stride, feasible, count)
        last = stride.trial
        state.bundle.move_to(last, state.phi)
        _note_milestone(state, size)
    raise AssertionError("the strides have no end")


def _status_at(state: State, end: _End, size: float, deep: bool) -> Stop | None:
    trial = end.stride.trial
    reach = length(end.last.point)
    fall = end.last.objective - trial.objective
    # Far out, the nearer limits have had their chance, unless they held the last trial back.
    passed = reach / size > FAR and not length(trial.point) < 2 * reach
    if state.polyhedron.blocks(state.scaling.unscale_step(end.stride.step), reach * passed):
        return None
    if fall == np.inf and end.feasible and (deep or end.strides):
        return Stop(Status.unbounded)
    # Overflow, rounding or a constraint that curves away may end the evidence. A turn of f may not.
    level = not trial.finite or fall >= -ROUNDOFF_MARGIN * trial.value_roundoff
    if not (fall > 0 or (end.strides and level)):
        return None
    if reach / size < (FAR if end.feasible else FAR_ON_CURVES):
        return None
    return _trend(state.log.milestones, reach / size > FARTHEST)


def _trend(milestones: list[tuple[float, float]], farthest: bool) -> Stop | None:
    """By the fall of f per unit of log distance. It shrinks for 1/x, and stays for -log x."""
    distances, values = np.transpose(milestones[-STRIDES - 1 :] or [(1.0, 0.0)])
    rates = -np.diff(values) / np.diff(np.log(distances))
    if len(rates) < STRIDES or (rates <= 0).any():
        return None
    slowing = rates[1:] < LEVELLING * rates[:-1]
    if slowing.all() or (slowing.any() and farthest):
        return Stop(Status.stalled, AT_INFINITY)
    return None if slowing.any() else Stop(Status.unbounded)


def _note_milestone(state: State, size: float) -> None:
    """Keep the objective at feasible centres, each a stride further out than the last."""
    milestones = state.log.milestones
    distance = length(state.centre.point) / size
    while milestones and distance < milestones[-1][0]:
        milestones.pop()
    due = distance >= STRIDE * (milestones[-1][0] if milestones else 1.0)
    if due and not violated(state.function, state.centre, size).any():
        milestones.append((distance, state.centre.objective))
