"""Noticing that an external function's derivatives disagree with its values."""

import numpy as np

from dcmodel.arrays import ROUNDING
from dcmodel.expressions.expression import op_of
from dcmodel.expressions.printing import describe
from dcmodel.optimality.iterate import Iterate
from dcmodel.oracle.function import Function, Sample
from dcmodel.tape.smooth_steps import BlackBox
from dcmodel.tolerances import CLEARLY_WRONG, STEADY_SLOPES, WRONG_CHANGE

SHARES = (1e-1, 1e-2, 1e-3)
"""The shorter steps over which it must stay so. Kinks and curvature fade over these."""


def _disagreeing(iterate: Iterate, first: Sample, second: Sample) -> dict[int, float]:
    """The external terms whose values belie their slopes between two samples, and by what ratio."""
    assert first.sweep is not None and second.sweep is not None and iterate.start.sweep is not None
    found = {}
    works = (first.sweep.work, second.sweep.work)
    for i, step in enumerate(iterate.function.program.tape.steps):
        if isinstance(step, BlackBox) and step.sources[0].live and not step.term.exact:
            before, after = (step.sources[0].read(work) for work in works)
            slopes = np.array([first.sweep.slopes[i][0], second.sweep.slopes[i][0]])
            old, new = (work[step.out].item() for work in works)
            ends = slopes @ (after - before)
            # What cancels inside the function is hidden, but its first value hints at that.
            hidden = abs(old) + abs(iterate.start.sweep.work[step.out].item())
            noise = ROUNDING * (hidden + np.abs(slopes[0]) @ np.abs(before))
            size = max(abs(new - old), *np.abs(ends))
            error = abs(new - old - ends.mean())
            if np.ptp(ends) <= STEADY_SLOPES * size and error > max(
                WRONG_CHANGE * size, CLEARLY_WRONG * noise
            ):
                found[step.out.start] = ends.mean() / (new - old) if new != old else np.inf
    return found


def roughness(function: Function, sample: Sample) -> str:
    """A sentence that names a term whose differences mean nothing near the sample, if any."""
    assert sample.sweep is not None
    tape = function.program.tape
    for step in function.program.boxes:
        if row := step.term.differenced:
            argument = step.sources[0].read(sample.sweep.work)
            if size := row.roughness(np.array(argument)):
                return (
                    f"{describe(tape.term_at(step.out.start))} is noisy or has jumps: near this "
                    f"point it changes by {size:.2g} over no distance, so differences cannot give "
                    "its slopes. Make it continuous, in float64 and with fixed random numbers, or "
                    "use a derivative-free method."
                )
    return ""


def wrong_derivative(iterate: Iterate, trial: Sample) -> str:
    """A sentence that names an external term whose derivative is wrong toward ``trial``, if any."""
    function = iterate.function
    step = iterate.offset(trial)
    suspects = _disagreeing(iterate, iterate.centre, trial) if trial.finite else {}
    # From a point along the step, since the centre itself may sit on a kink.
    previous = None
    for share in SHARES if suspects else ():
        probe, _ = iterate.evaluate(share * step, "probe")
        found = _disagreeing(iterate, previous or trial, probe) if probe.finite else {}
        # Noise would give another ratio each time.
        same = {
            k
            for k in found.keys() & suspects.keys()
            if not previous or np.isclose(found[k], suspects[k], WRONG_CHANGE)
        }
        suspects = {k: found[k] for k in same}
        previous = probe
        if not suspects:
            break
    for position, ratio in suspects.items():
        term = describe(node := function.program.tape.term_at(position))
        if op_of(node).differenced:
            return roughness(function, iterate.centre)
        return (
            f"The derivative that was given for {term} "
            f"disagrees with its values: along a short step, it predicts {ratio + 0.0:.3g} times "
            "the change. Check it against finite differences."
        )
    return ""
