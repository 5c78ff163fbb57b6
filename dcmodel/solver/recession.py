"""Evidence for `unbounded`: a fall that neither levels off nor meets a constraint.

The paper assumes a compact level set. Without one, the steps are extrapolated while f falls.
"""

import numpy as np

from dcmodel.arrays import length
from dcmodel.optimality.feasibility import violated
from dcmodel.optimality.stationarity import AT_INFINITY
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import ROUNDOFF_MARGIN, Sample
from dcmodel.solver.state import State

FAR = 1e12
"""A point this many times further out than the start is running off."""
FAR_ON_CURVES = 1e18
"""How far it must have got if the constraints allow no straight way further."""
FARTHEST = 1e40
"""No kink or turn is looked for beyond this many times the start."""
DEEP = 1e100
"""A value that has fallen to this many times its size at the start is running off too."""
STRIDE = 10.0
"""The growth of each extrapolated step, and of the distance between two milestones."""
LEVELLING = 0.999
"""f levels off if it falls by less than this share of what it did over the stride before."""
STRIDES = 3
"""Over how many strides a trend must hold."""
BYSTANDER = 1e-2
"""An entry with less than this share of a step may be held by a kink, and spoil a long one."""


def test_unbounded(state: State, previous: Sample, held_back: bool, phi: float) -> Stop | None:
    """After a serious step: extrapolate it if γ_max held it back, or if it looks like an escape."""
    log, function = state.log, state.function
    size = max(1.0, length(log.first.point))
    _note_milestone(state, size)
    deep = _objective(state.centre) < -min(DEEP * max(1.0, abs(_objective(log.first))), 1e300)
    far = length(state.centre.point) > max(FAR * size, length(previous.point))
    if not (held_back or deep or far) or log.best is None or not (log.merit and log.merit.feasible):
        return None
    step, strides = -state.offset(previous), 0
    if held_back:
        step = step * (np.abs(step) > BYSTANDER * np.abs(step).max())
    # The way out must be feasible, so it starts from a feasible point.
    before = log.best if violated(function, state.centre, size).any() else state.centre
    while True:
        step = STRIDE * step
        trial, lower = state.evaluate(
            state.offset(before) + step, "search", -before.value_roundoff - 1e-300
        )
        fall, distance = _objective(before) - _objective(trial), length(before.point) / size
        allowed = not violated(function, trial, size).any()
        if not (lower and allowed) or distance > FARTHEST:
            break
        state.bundle.move_to(before := trial, phi)
        _note_milestone(state, size)
        strides += 1
    # Far out, the nearer limits have had their chance, unless they held the last trial back.
    passed = distance > FAR and not length(trial.point) < 2 * length(before.point)
    if state.polyhedron.blocks(state.scaling.unscale_step(step), length(before.point) * passed):
        return None
    if fall == np.inf and allowed and (deep or strides):
        return Stop(Status.unbounded)
    # Overflow, rounding or a constraint that curves away may end the evidence. A turn of f may not.
    blurred = strides and (not trial.finite or fall >= -ROUNDOFF_MARGIN * trial.value_roundoff)
    if not (fall > 0 or blurred) or distance < (FAR if allowed else FAR_ON_CURVES):
        return None
    distances, values = np.transpose(log.milestones[-STRIDES - 1 :] or [(1.0, 0.0)])
    rates = -np.diff(values) / np.diff(np.log(distances))
    if len(rates) < STRIDES or (rates <= 0).any():
        return None
    slowing = rates[1:] < LEVELLING * rates[:-1]
    if slowing.all() or (slowing.any() and distance > FARTHEST):
        return Stop(Status.stalled, AT_INFINITY)
    return None if slowing.any() else Stop(Status.unbounded)


def _note_milestone(state: State, size: float) -> None:
    """Keep the objective at feasible centres, each a stride further out than the last."""
    milestones, distance = state.log.milestones, length(state.centre.point) / size
    while milestones and distance < milestones[-1][0]:
        milestones.pop()
    due = distance >= STRIDE * (milestones[-1][0] if milestones else 1.0)
    if due and not violated(state.function, state.centre, size).any():
        milestones.append((distance, _objective(state.centre)))


def _objective(sample: Sample) -> float:
    return sample.outputs[0].item() if sample.outputs else sample.value
