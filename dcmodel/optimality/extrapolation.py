"""Ever longer steps along a ray: to extend a timid step, to follow a slope, or to show that f is
unbounded."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from dcmodel.arrays import Array
from dcmodel.optimality.iterate import Iterate
from dcmodel.oracle.function import Sample

Attempt = Callable[[Array, float], tuple[Sample, bool]]
"""The sample at a step from the centre, and whether f has changed by at most so much."""


class Stride(NamedTuple):
    step: Array
    trial: Sample
    lower: bool
    """Whether the trial beats all before it."""


def extrapolate(
    iterate: Iterate,
    attempt: Attempt,
    step: Array,
    growth: float,
    margin: float,
    best: Sample,
    onward: bool = False,
) -> Iterator[Stride]:
    """Try d, growth·d, growth²·d and so on, until the caller has seen enough.

    A trial is lower if it beats the best so far by the margin, and by more than rounding. The
    steps leave from the centre, or if ``onward`` each from that best point.
    """
    while True:
        change = best.value - iterate.centre.value - max(margin, best.value_roundoff, 1e-300)
        trial, lower = attempt(iterate.offset(best) + step if onward else step, change)
        yield Stride(step, trial, lower)
        if lower:
            best = trial
        step = growth * step
