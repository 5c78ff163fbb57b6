"""Monitors, which watch a run of a method and may end it early; and the test of slow progress."""

import math
from bisect import bisect_right
from itertools import pairwise

from dcmodel.model.minimiser import Step
from dcmodel.optimality.status import Stop
from dcmodel.solver.method import Method
from dcmodel.solver.state import State


class Monitor:
    """Each has one reason to end a run, or one thing to record. By default it does nothing."""

    def began(self, method: Method) -> None:
        """A run begins. One monitor may see several."""

    def modelled(self, method: Method) -> None:
        """The model has changed: at each centre, and after each step that is proposed there."""

    def proposed(self, state: State, step: Step) -> bool:
        """A step has been found. True means that the function has changed, so it is out of date."""
        return False

    def moved(self, state: State) -> Stop | None:
        """The centre has moved. A `Stop` ends the run."""
        return None

    def converged(self, state: State) -> Stop | None:
        """The steps have ended. A `Stop` ends the run before a search and a verdict are paid
        for."""
        return None


class Gains:
    """The values of a descent, each at a position such as the number of evaluations so far."""

    def __init__(self) -> None:
        self._positions: list[int] = []
        self._values: list[float] = []

    def __len__(self) -> int:
        return len(self._values)

    def note(self, value: float, position: int | None = None) -> None:
        """By default the positions count the values."""
        self._positions.append(len(self._values) if position is None else position)
        self._values.append(value)

    def gain(self, window: int) -> float:
        """The fall over the latest so many positions. It is infinite until there are so many."""
        if not self._values:
            return math.inf
        earlier = bisect_right(self._positions, self._positions[-1] - window) - 1
        return self._values[earlier] - self._values[-1] if earlier >= 0 else math.inf

    def fading(self, below: float, count: int = 1, share: float = 1.0) -> bool:
        """Whether the latest ``count`` gains are small, and each at most a share of the last."""
        values = self._values[-count - 2 :]
        gains = [before - after for before, after in pairwise(values)]
        pairs = pairwise(gains)
        return len(gains) > count and all(new <= min(below, share * old) for old, new in pairs)
