"""Where the structured method decides γ, and the multiple of the Hessian in its metric.

The proximity term is d'(sH + I/γ)d / 2. ρ is the actual over the predicted change in f.
"""

import numpy as np

from dcmodel.model.minimiser import Step
from dcmodel.solver.proximity import Proximity

FIRST_STEP = 0.3
"""Its length, relative to the start's distance from 0."""
TRUSTED = 1e6
"""The factor on the first γ if the model is f itself, and convex. Short steps would gain no safety,
and they move every variable a little, which makes the largest subproblems."""
GROWTH = ((0.9, 10.0), (0.6, 3.0), (0.25, 1.0), (-np.inf, 0.5))
"""The factor on γ after a serious step, by the least ρ that earns it."""
EXACT, EXACT_GROWTH = 1e-3, 100.0
"""A ρ this near to 1 shows that the model is exact, and earns this factor."""
CAUTION = (2.0, 3.0, np.inf)
"""The most that γ grows in the serious steps after a failure, which would otherwise recur."""
IDLE_GAMMA, IDLE_GAMMA_WITH_CUTS = 1e4, 1e2
"""γ stays within this many times the one that binds, or steps would drift in flat directions."""
TIMID, TIMID_STEPS = 1.2, 3
"""So many steps in a row with a ρ above this are too short, as far up an exponential."""
SHORTENING = (0.1, 0.5)
"""The range of the factor on a failed step, since a parabola fits a kink only roughly."""
STIFFER = 3.0
"""The least factor on s after a step that crossed a barrier, and the divisor after a good one."""
RETREAT = 1e-3
"""The factor on the length of a step that Clarabel got wrong."""
WIDENING = 1e3
"""The factor on a γ that may hide a decrease."""
AFTER_PROBE = 10.0
"""After a probe, γ allows a step this many times as long."""


def shortening(step: Step, change: float) -> float:
    """1 / 2(1 - ρ): the minimum of the parabola through the predicted and the actual change."""
    return float(np.clip(0.5 / (1 - change / step.predicted), *SHORTENING))


class ProximalControl(Proximity):
    """Each method is one event, and says what it does to γ."""

    def __init__(self, increase: float) -> None:
        super().__init__(gamma=1.0, expected=1.0)
        self.hessian_scale = 1.0
        """s. A barrier that is weak beside the rest of f lets steps jam against its edge, however
        short they are. Within a multiple of its curvature they follow that edge."""
        self._increase = increase
        self._successes = 1
        """The serious steps since one came only after a failure."""
        self._timid_steps = 0
        self._shortened = False
        """Whether f, or Clarabel, has made γ smaller at the present centre."""

    def set_out(self, span: float, slope: float) -> None:
        """For a first step, where no earlier one tells its length: γ‖g‖ = 0.3 span."""
        self.expected = FIRST_STEP * span
        self.gamma = self.expected / (slope or 1.0)

    def trust(self) -> None:
        self.gamma *= TRUSTED

    def begin(self) -> None:
        self._shortened = False

    def set_ceiling(self, epsilon: float, slope: float) -> None:
        """γ_max = R γ_min, where γ_min = ε / 4‖g‖ satisfies (3.1)."""
        self.ceiling = min(self._increase * (epsilon / (4 * (slope or 1.0))), 1e300)

    def choose(self) -> None:
        """Before a step."""
        self.gamma = max(min(self.gamma, self.ceiling), 1e-300)

    def after_rescaling(self, ratio: float) -> None:
        """The slope has shrunk by this ratio. A gradient step keeps its decrease γ‖g‖²."""
        self.gamma = self.gamma * ratio * ratio
        self.expected *= ratio

    def after_serious(self, step: Step, change: float, failed: bool, cuts: bool) -> None:
        """The step may have ``failed`` at first, or have needed ``cuts``."""
        predicted = min(step.predicted + step.model.curvature(step.d) / 2, step.predicted / 2)
        ratio = change / predicted
        growth = next(growth for least, growth in GROWTH if ratio > least)
        if abs(ratio - 1) < EXACT and not cuts:
            growth = EXACT_GROWTH
        self._successes = 0 if failed else self._successes + 1
        growth = min(growth, CAUTION[min(self._successes, len(CAUTION) - 1)])
        idle = (IDLE_GAMMA_WITH_CUTS if cuts else IDLE_GAMMA) * step.binding_gamma
        self.gamma = min(self.gamma * growth, max(idle, self.gamma))
        if not failed:
            self.hessian_scale = max(self.hessian_scale / STIFFER, 1.0)
        timid = ratio > TIMID and not cuts
        self._timid_steps = self._timid_steps % TIMID_STEPS + 1 if timid else 0

    @property
    def timid(self) -> bool:
        """Whether the latest step should be extended."""
        return self._timid_steps == TIMID_STEPS

    def after_far_cut(self, factor: float) -> None:
        """A null step gave a cut that changes the step, but says little about the centre."""
        self.gamma *= factor

    def shorten(self, step: Step, factor: float = 0.25) -> None:
        """The next step is this share of one that failed, whatever set its length."""
        self.gamma = factor * min(self.gamma, step.binding_gamma)
        self.expected *= factor
        self._shortened = True

    def retreat(self, step: Step) -> None:
        """Clarabel's answer was worse than d = 0. Its error grows with the step's length."""
        self.expected = RETREAT * step.length
        error = max(step.objective, abs(step.bound))
        self.gamma = min(self.gamma, self.expected * self.expected / error)
        self._shortened = True

    def widen(self, step: Step, again: bool) -> bool:
        """γ may hide a decrease along a flat direction. Returns whether it has grown."""
        binds = step.length**2 / self.gamma > abs(step.bound) / WIDENING
        if self._shortened or (again and not binds):
            return False
        self.gamma *= WIDENING
        return True

    def stiffen(self, step: Step) -> None:
        """After a step that crossed a barrier."""
        curvature = step.model.curvature(step.d)
        if curvature > 0:
            self.hessian_scale *= STIFFER * max(1.0, -step.predicted / curvature)

    def soften(self) -> bool:
        """The barrier may now be far. Returns whether s has changed."""
        stiffened = self.hessian_scale > 1
        self.hessian_scale = 1.0
        return stiffened

    def after_probe(self, distance: float, fall: float) -> None:
        """A probe has found a lower point. A gradient step there would have γ = ‖d‖² / fall."""
        self.expect(distance)
        usable = 0.0 if self._shortened else self.gamma
        self.gamma = max(AFTER_PROBE * self.expected * self.expected / fall, usable)
