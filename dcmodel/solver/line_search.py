"""The line search of step 4."""

import numpy as np

from dcmodel.model.minimiser import Step
from dcmodel.oracle.function import Sample
from dcmodel.solver.method import Method


def line_search(method: Method, step: Step, trial: Sample) -> Sample | None:
    """A point of the step whose subgradient cuts the step off: (3.4). None if none was found.

    The descent test holds at one end of a bracket and fails at the other, so f rises faster than
    the test allows somewhere between.
    """
    state = method.state
    slope = method.descent * step.predicted
    ends = [(0.0, state.centre), (1.0, trial)]
    if state.slope(trial) @ step.d >= slope:
        return trial
    for _ in range(method.line_search_trials):
        (low, left), (high, right) = ends
        left_slope = state.slope(left) @ step.d
        right_slope = state.slope(right) @ step.d
        # The steepest point of the cubic through both ends.
        mean = (right.value - left.value) / (high - low)
        share = (3 * mean - 2 * left_slope - right_slope) / (
            3 * (2 * mean - left_slope - right_slope)
        )
        t = low + (high - low) * (np.clip(share, 0.25, 0.75) if np.isfinite(share) else 0.5)
        sample, _ = state.evaluate(t * step.d, "search")
        if sample.finite and state.slope(sample) @ step.d >= slope:
            return sample
        ends[not sample.value <= state.centre.value + t * slope] = (t, sample)
    # That should not happen with true subgradients, so do not pay as much for it again.
    method.line_search_trials //= 2
    return None
