"""The tolerances by which a point is judged, and the scales that they come from."""

from dataclasses import dataclass

from dcmodel.arrays import ROUNDING
from dcmodel.model.scaling import UNSCALED, Scaling
from dcmodel.oracle.function import Function


@dataclass(frozen=True)
class Accuracy:
    """What can be asked of a kind of model."""

    decrease: float
    """σ, at which the steps end, relative to the size of f."""
    gain: float
    """What f may still gain at a stationary point, relative to the size of f."""
    radius: float
    """ε, relative to the span of x."""


SYMBOLIC = Accuracy(decrease=1e-12, gain=1e-7, radius=1e-8)
"""Newton steps that land on the kinks make the last digits nearly free."""
WITH_HIDDEN_KINKS = Accuracy(decrease=1e-10, gain=1e-5, radius=1e-5)
"""Cuts gain digits one at a time."""

NEAR_ZERO = 1e-2
"""Where f is about 0, this share of its variation stands in for its size."""
SLOPE_ROUNDING = 20 * ROUNDING
"""The rounding error of a slope, relative to the terms that cancel in it, with a margin."""


def accuracy_of(function: Function) -> Accuracy:
    return WITH_HIDDEN_KINKS if function.hidden_kinks else SYMBOLIC


def size_of_f(value: float, variation: float) -> float:
    """|f|, but no more than f varies, so that a constant added to f is ignored.

    The stand-in near 0 is capped, since a far start makes the variation huge: a tolerance that
    is too tight costs a few steps, and one that is too loose an answer.
    """
    return max(min(abs(value), variation), NEAR_ZERO * min(1.0, variation))


@dataclass(frozen=True, eq=False)
class Tolerances:
    """The tolerances at one point."""

    scaling: Scaling
    gain: float
    """What f may still gain, in its own units."""
    epsilon: float | None = None
    delta: float | None = None
    """If given, these two replace the tests of the gap and the slope, in the user's variables."""
    size: float = 0.0
    """The size of x at the start, for the constraints' allowances."""

    @property
    def ball(self) -> Scaling:
        """The scaling in which the radius is measured."""
        return self.scaling if self.epsilon is None else UNSCALED
