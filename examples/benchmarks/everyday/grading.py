"""Whether a verdict is true. The value and the violation are measured anew from `result.x`."""

from typing import Literal, NamedTuple

import numpy as np

import dcmodel as dc

from .trials import Trial

# Both are in well-scaled units, and come on top of the rounding of the raw data.
VALUE_TOLERANCE = 1e-4
FEASIBILITY_TOLERANCE = 1e-6


class Grade(NamedTuple):
    verdict: Literal["right", "undecided", "wrong"]
    reason: str = ""


def grade(trial: Trial, result: dc.Result | Exception) -> Grade:
    """Judge what `trial.solve` returned. To stall or run out of budget is to claim nothing."""
    if isinstance(result, Exception):
        return Grade("wrong", f"raised {result!r}")
    status, right = str(result.status), trial.truth.status
    if status not in ("stationary", "infeasible", "unbounded"):
        return Grade("undecided", f"{status}: {result.message}")
    if status != right:
        fact = "has a minimum" if right == "stationary" else f"is {right}"
        return Grade("wrong", f"{status}, but the problem {fact}")
    if status == "stationary" and (fault := _fault(trial, result.x) or _refusal(result)):
        return Grade("wrong", f"stationary, but {fault}")
    return Grade("right")


def _fault(trial: Trial, x: np.ndarray) -> str | None:
    if not np.isfinite(x).all():
        return "the point is not finite"
    violation = trial.model.violation(x, trial.spans)
    if not violation <= FEASIBILITY_TOLERANCE:
        return f"a constraint fails by {violation:.2g} in well-scaled units"
    value, truth = trial.model.value(x), trial.truth
    if not value - truth.value <= VALUE_TOLERANCE * (1 + abs(truth.value)) + truth.rounding:
        return f"the well-scaled value is {value:.6g} and the minimum {truth.value:.6g}"
    return None


def _refusal(result: dc.Result) -> str | None:
    try:
        return None if result.certificate.verify() else "the certificate does not verify"
    except Exception as error:
        return f"verify() raised {error!r}"
