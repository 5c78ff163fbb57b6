"""A convex model as plain arrays, which remember their units, and its exact measurement."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from .losses import Loss

# "A few ulps": a point has to be rounded, and so does each product and sum in a row.
ROUNDING = 4 * np.finfo(float).eps


def exact_residual(matrix: np.ndarray, x: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """matrix @ x − offset in rational arithmetic, rounded once at the end."""
    entries = [(j, Fraction(x[j])) for j in np.flatnonzero(x)]
    return np.array(
        [
            float(sum(Fraction(row[j]) * entry for j, entry in entries) - Fraction(constant))
            for row, constant in zip(matrix, offset, strict=True)
        ]
    )


@dataclass(frozen=True, eq=False)
class Rows:
    """The residual matrix @ x − offset, which is well scaled once divided by `unit`."""

    matrix: np.ndarray
    offset: np.ndarray
    unit: Any = 1.0
    """One number, or for linear constraints one for each row."""

    def at(self, x: np.ndarray) -> np.ndarray:
        """The residual in well-scaled units, free of cancellation."""
        return exact_residual(self.matrix, x, self.offset) / self.unit

    def rounding(self, x: np.ndarray) -> np.ndarray:
        """A few ulps of each row's own terms, in well-scaled units."""
        return ROUNDING * (abs(self.matrix) @ abs(x) + abs(self.offset)) / self.unit


@dataclass(frozen=True, eq=False)
class Term:
    """A loss of some rows. `parameter` and `size` stay in well-scaled units."""

    loss: Loss
    rows: Rows
    parameter: Any = None
    size: float = 1.0
    """Its weight in the objective, or as a constraint the most that it may be."""

    @property
    def unit(self) -> float:
        return self.rows.unit**self.loss.degree

    @property
    def raw_parameter(self) -> Any:
        return self.parameter * self.rows.unit if self.loss.has_threshold else self.parameter

    def at(self, x: np.ndarray) -> float:
        return float(self.loss.numpy(self.rows.at(x), self.parameter)[0])

    def rounding(self, x: np.ndarray) -> float:
        slope = self.loss.numpy(self.rows.at(x), self.parameter)[1]
        # At a kink the chosen slope may be 0, while the one beside it is about 1.
        return float(np.maximum(abs(slope), 1) @ self.rows.rounding(x))


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise cost + Σ terms, within the bounds and the limits, with rows ≤ 0 and rows = 0.

    `cost` is one row, and its unit is that of the whole objective.
    """

    cost: Rows
    terms: tuple[Term, ...]
    inequalities: Rows
    equalities: Rows
    limits: tuple[Term, ...]
    lower: np.ndarray
    upper: np.ndarray

    @property
    def n(self) -> int:
        return self.lower.size

    def with_rows(self, change: Callable[[Rows], Rows]) -> "Model":
        """The same model with `change` applied to every block of rows."""
        return replace(
            self,
            cost=change(self.cost),
            terms=tuple(replace(term, rows=change(term.rows)) for term in self.terms),
            inequalities=change(self.inequalities),
            equalities=change(self.equalities),
            limits=tuple(replace(term, rows=change(term.rows)) for term in self.limits),
        )

    def bound_rows(self, units: np.ndarray) -> Rows:
        """The finite bounds as rows ≤ 0, given the unit of each variable."""
        offset = np.r_[-self.lower, self.upper]
        finite = np.isfinite(offset)
        matrix = np.vstack([-np.eye(self.n), np.eye(self.n)])
        return Rows(matrix[finite], offset[finite], np.tile(units, 2)[finite])

    def value(self, x: np.ndarray) -> float:
        """The objective in well-scaled units."""
        return float(self.cost.at(x)[0]) + sum(term.size * term.at(x) for term in self.terms)

    def rounding(self, x: np.ndarray) -> float:
        """How much of `value` double precision cannot resolve near x."""
        in_terms = sum(term.size * term.rounding(x) for term in self.terms)
        return float(self.cost.rounding(x)[0]) + in_terms

    def violation(self, x: np.ndarray, units: np.ndarray) -> float:
        """The most by which a constraint fails beyond its own rounding, in well-scaled units."""
        bounds = self.bound_rows(units)
        excesses = [
            bounds.at(x) - bounds.rounding(x),
            self.inequalities.at(x) - self.inequalities.rounding(x),
            abs(self.equalities.at(x)) - self.equalities.rounding(x),
            [term.at(x) - term.size - term.rounding(x) for term in self.limits],
        ]
        return float(np.concatenate(excesses).max(initial=0))
