"""The truth about a raw model, from HiGHS or Clarabel on an exact change of its variables."""

import math
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from .model import Model, Rows, Term, exact_residual
from .restatements import Units

# In well-scaled units, a bound this far off would only spoil the reference solver's accuracy.
# Leaving it out is a relaxation, and the answer is then checked against the whole model.
FAR = 1e4
# The reference must be much better than what is asked of dcmodel: 1e-4 and 1e-6.
VALUE_ACCURACY = 1e-6
FEASIBILITY = 1e-7
# Where rounding blurs the value by more than this, double precision holds no good answer.
RESOLUTION = 1e-4
# An answer beyond this shows that the draw was not well scaled after all.
REACH = 100


@dataclass(frozen=True, eq=False)
class Truth:
    status: str
    """The right status: stationary, infeasible or unbounded."""
    value: float = math.nan
    """The minimum, in well-scaled units."""
    x: np.ndarray | None = None
    """A point in double precision, and in raw units, that attains it."""
    rounding: float = 0.0
    """How much of the value double precision cannot resolve there."""


def find_truth(raw: Model, units: Units) -> Truth | None:
    """None unless the answer is clear, and survives being rounded to raw units."""
    basis = units.basis
    z = cp.Variable(raw.n)

    def residual(rows: Rows) -> cp.Expression:
        zero = np.zeros_like(rows.offset)
        columns = [exact_residual(rows.matrix, column, zero) / rows.unit for column in basis.T]
        return np.column_stack(columns) @ z + rows.at(units.origin)

    def loss(term: Term) -> cp.Expression:
        return term.loss.cvxpy(residual(term.rows), term.parameter)

    bounds = raw.bound_rows(units.spans)
    near = bounds.at(units.origin) > -FAR
    bounds = Rows(bounds.matrix[near], bounds.offset[near], bounds.unit[near])
    constraints = [residual(rows) <= 0 for rows in (bounds, raw.inequalities) if rows.offset.size]
    constraints += [loss(term) <= term.size for term in raw.limits]
    if raw.equalities.offset.size:
        constraints.append(residual(raw.equalities) == 0)
    objective = residual(raw.cost)[0] + sum(term.size * loss(term) for term in raw.terms)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # An inaccurate answer shows in the status.
        try:
            problem.solve(solver=cp.SCIPY if problem.is_lp() else cp.CLARABEL)
        except cp.SolverError:
            return None

    if problem.status == cp.INFEASIBLE:
        return Truth("infeasible")
    if problem.status == cp.UNBOUNDED:
        # Of the bounds left out, the families' rays meet none: they only move away from them.
        return Truth("unbounded")
    if problem.status != cp.OPTIMAL or abs(z.value).max() > REACH:
        return None
    x = exact_residual(basis, z.value, -units.origin)
    truth = Truth("stationary", float(problem.value), x, raw.rounding(x))
    size = 1 + abs(truth.value)
    resolved = truth.rounding <= RESOLUTION * size
    attained = abs(raw.value(x) - truth.value) <= VALUE_ACCURACY * size + truth.rounding
    feasible = raw.violation(x, units.spans) <= FEASIBILITY
    return truth if resolved and attained and feasible else None
