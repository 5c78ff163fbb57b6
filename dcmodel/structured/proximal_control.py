"""How the structured method's γ follows the success of its steps."""

import numpy as np

from dcmodel.model.minimiser import Step
from dcmodel.oracle.function import Function
from dcmodel.structured.costs import COSTLY_STEP, costs_of

GROWTH = ((0.9, 10.0), (0.6, 3.0), (0.25, 1.0), (-np.inf, 0.5))
"""The factor on γ after a serious step, by the least ρ that earns it."""
EXACT, EXACT_GROWTH = 1e-3, 100.0
"""A ρ this near to 1 shows that the model is exact, and earns this factor."""
TRUSTED = 1e6
"""The factor on the first γ if the model is f itself, and convex. Short steps would gain no safety,
and they move every variable a little, which makes the largest subproblems."""
CAUTION = (2.0, 3.0, np.inf)
"""The most that γ grows in the serious steps after a failure, which haste would only repeat."""
IDLE_GAMMA, IDLE_GAMMA_WITH_CUTS = 1e4, 1e2
"""γ stays within this many times the one that binds, or steps would drift in flat directions."""
TIMID, TIMID_STEPS = 1.2, 3
"""So many steps in a row with a ρ above this are too short, as far up an exponential."""
SHORTENING = (0.1, 0.5)
"""The range of the factor on a failed step, since a parabola fits a kink only roughly."""
ALIGNED, ALIGNED_STEPS = 0.7, 2
"""So many steps in a row, each with this cosine to the one before, keep their direction."""
STIFFER = 3.0
"""The least factor on H after a step that crossed a barrier, and the divisor after a good one."""


class Pace:
    """What the latest steps have in common. ρ is the actual over the predicted change in f."""

    def __init__(self) -> None:
        self._streak, self._aligned, self._timid = 1, 0, 0
        self.stiffness = 1.0
        """The factor on H. A barrier that is weak beside the rest of f lets steps jam against its
        edge, however short they are. Within a multiple of its curvature they follow that edge."""

    def stiffen(self, step: Step) -> None:
        """After a step that left the domain."""
        if (curvature := step.model.curvature(step.d)) > 0:
            self.stiffness *= STIFFER * max(1.0, -step.predicted / curvature)

    @property
    def straight(self) -> bool:
        return self._aligned >= ALIGNED_STEPS

    def turn(self) -> None:
        self._aligned = 0

    def grown(
        self, gamma: float, step: Step, last: Step | None, change: float, failed: bool, cuts: bool
    ) -> float:
        """γ after a serious step, which may have ``failed`` at first or have needed ``cuts``."""
        predicted = min(step.predicted + step.model.curvature(step.d) / 2, step.predicted / 2)
        ratio = change / predicted
        growth = next(growth for least, growth in GROWTH if ratio > least)
        growth = EXACT_GROWTH if abs(ratio - 1) < EXACT and not cuts else growth
        self.stiffness = max(self.stiffness / (1.0 if failed else STIFFER), 1.0)
        self._streak = 0 if failed else self._streak + 1
        growth = min(growth, CAUTION[min(self._streak, len(CAUTION) - 1)])
        aligned = last and last.d @ step.d > ALIGNED * last.length * step.length
        self._aligned = self._aligned + 1 if aligned and not failed else 0
        self._timid = self._timid % TIMID_STEPS + 1 if ratio > TIMID and not cuts else 0
        ceiling = (IDLE_GAMMA_WITH_CUTS if cuts else IDLE_GAMMA) * step.binding_gamma
        return min(gamma * growth, max(ceiling, gamma))

    @property
    def timid(self) -> bool:
        return self._timid == TIMID_STEPS


def exact_and_costly(function: Function) -> bool:
    exact = function.program.quadratic and not function.hidden_kinks
    return exact and costs_of(function).step >= COSTLY_STEP


def shortening(step: Step, change: float) -> float:
    """The factor on a failed step: the minimum of the parabola through both changes in f."""
    return float(np.clip(0.5 / (1 - change / step.predicted), *SHORTENING))
