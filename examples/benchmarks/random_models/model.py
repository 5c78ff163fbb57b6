"""A model whose formulas run both on a NumPy array and on a `dc.Variable`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import dcmodel as dc


@dataclass(frozen=True)
class Constraint:
    """``rows(x) <= 0``, or ``rows(x) == 0``."""

    rows: Callable
    equality: bool = False
    factor: float = 1.0
    """The unit in which dcmodel is given the rows."""

    def stated(self, x):
        return self.rows(x) if self.factor == 1 else self.factor * self.rows(x)


@dataclass(frozen=True)
class Model:
    """The least `cost` within the bounds and constraints. It is feasible and has a minimum."""

    cost: Callable
    """Its terms are of the order 1 where x is of the order `scales`."""
    scales: np.ndarray
    constraints: tuple[Constraint, ...] = ()
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    start: np.ndarray | None = None
    """None leaves it to dcmodel."""
    landmarks: tuple[np.ndarray, ...] = ()
    """Points at which a verdict is hard, for `Problem.check`."""
    directions: tuple[np.ndarray, ...] = ()
    """Directions in units of `scales`, along which the cost may fall though it is hard to see."""
    atoms: tuple[str, ...] = ()
    """The names of the terms that were drawn."""
    factor: float = 1.0
    """The unit of the objective. A negative one maximises."""
    offset: float = 0.0
    method: str = "structured"
    checked: bool = False
    """Whether `Problem.check` is graded too."""
    family: str = ""
    seed: int = 0

    @property
    def n(self):
        return self.scales.size

    def objective(self, x):
        stated = self.cost(x)
        if self.factor != 1:
            stated = self.factor * stated
        return stated + self.offset if self.offset else stated

    def clip(self, x):
        return np.clip(x, self.lower, self.upper)

    def state(self):
        """The variable, the objective, the rows of each constraint, and the `dc.Problem`."""
        x = dc.Variable(self.n, name="x", bounds=(self.lower, self.upper))
        objective = self.objective(x)
        rows = [constraint.stated(x) for constraint in self.constraints]
        constraints = [
            row == 0 if constraint.equality else row <= 0
            for constraint, row in zip(self.constraints, rows, strict=True)
        ]
        sense = dc.Minimize if self.factor > 0 else dc.Maximize
        return x, objective, rows, dc.Problem(sense(objective), constraints)
