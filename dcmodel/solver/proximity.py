"""The proximity parameter γ, and the classic method's rule for it.

Only a `Proximity` changes γ. The structured method's is `structured/proximal_control.py`.
"""

import numpy as np

from dcmodel.model.minimiser import Step

SIMPLER = 100.0
"""The factor by which γ falls after Clarabel has failed."""


class Proximity:
    """γ, its ceiling, and the likely length of the next step, by which subproblems are scaled."""

    def __init__(self, gamma: float, expected: float) -> None:
        self.gamma = gamma
        self.ceiling = np.inf
        """The paper's γ_max."""
        self.expected = expected

    @property
    def at_ceiling(self) -> bool:
        return self.gamma >= self.ceiling

    def expect(self, length: float) -> None:
        """A length of 0 says nothing."""
        self.expected = length or self.expected

    def simplify(self) -> None:
        """A stronger proximity term makes a subproblem easier."""
        self.gamma /= SIMPLER


class ClassicProximity(Proximity):
    """γ within (γ_min, γ_max) as the paper asks, by Kiwiel's interpolation where it is silent."""

    def __init__(self, gamma: float, expected: float, reduction: float, increase: float) -> None:
        super().__init__(gamma, expected)
        self.floor = 0.0
        """The paper's γ_min."""
        self._reduction = reduction
        self._increase = increase

    def begin(self, safe: float) -> None:
        """At a new centre. A γ below ``safe`` satisfies (3.1)."""
        self.floor = safe
        self.ceiling = self._increase * safe

    def choose(self, safe: float) -> None:
        """Step 1: bring γ strictly between its limits."""
        self.floor = min(self.floor, safe)
        margin = 1e-3 * (self.ceiling - self.floor)
        lowest = self.floor + min(margin, 1e-3 * self.floor)
        self.gamma = float(np.clip(self.gamma, lowest, self.ceiling - margin))

    def interpolated(self, step: Step, change: float) -> float:
        """γ / 2(1 - ρ), where ρ is the actual over the predicted change. That is the minimum of
        the parabola through both (Kiwiel, 1990). It is kept within a factor of 10."""
        ratio = change / step.predicted
        return self.gamma * float(np.clip(0.5 / max(1 - ratio, 1e-9), 0.1, 10.0))

    def after_serious(self, step: Step, change: float, failed: bool) -> None:
        # While a cut sets the length of the steps, a larger γ would only make the next one wild.
        wanted = min(self.interpolated(step, change), 10 * step.binding_gamma)
        if failed:  # Growing fast straight after a failure would only repeat it.
            wanted = min(wanted, 1.5 * self.gamma)
        self.gamma = max(self.gamma, wanted)

    def after_far_cuts(self, step: Step, change: float) -> None:
        self.gamma = self.interpolated(step, change)

    def reduce(self) -> None:
        """Step 4: γ ← γ - r (γ - γ_min)."""
        self.gamma = self._toward_floor(self.gamma)

    def shorten(self, step: Step) -> None:
        """After a trial that told nothing. γ_min gives way if it must."""
        self.gamma = min(self.gamma, step.binding_gamma) / 4
        self.floor = min(self.floor, self.gamma / 2)

    def lower_ceiling(self, below_gamma: bool) -> None:
        """Step 5, by (3.5): γ_max ← γ_max - r (γ_max - γ_min)."""
        self.ceiling = self._toward_floor(self.ceiling)
        if below_gamma:
            self.ceiling = min(self.ceiling, self._toward_floor(self.gamma))

    def _toward_floor(self, gamma: float) -> float:
        return gamma - self._reduction * (gamma - self.floor)
