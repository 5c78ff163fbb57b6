"""The tolerances by which a point is judged, and the scales that they come from."""

from dataclasses import dataclass

from dcmodel.model.scaling import UNSCALED, Scaling
from dcmodel.oracle.function import Function
from dcmodel.tolerances import NEAR_ZERO, SYMBOLIC, WITH_HIDDEN_KINKS, Accuracy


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
