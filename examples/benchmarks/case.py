"""An unconstrained test problem, as the collections state it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Case:
    """A problem with its standard start.

    `build(x)` gives the objective at any expression `x` of shape `(n,)`. `optimum` is the best
    known value, or NaN. `minimizer` attains it, to six decimals at least, where one is known.
    """

    name: str
    build: Callable
    x0: np.ndarray
    start_value: float
    optimum: float
    minimizer: np.ndarray | None = None

    def __post_init__(self):
        object.__setattr__(self, "x0", np.array(self.x0, dtype=float))
        if self.minimizer is not None:
            object.__setattr__(self, "minimizer", np.array(self.minimizer, dtype=float))

    @property
    def n(self):
        return self.x0.size

    def error(self, value):
        """How far `value` is from the optimum. A case is solved to t when this is at most t."""
        return abs(value - self.optimum) / (1 + abs(self.optimum))
