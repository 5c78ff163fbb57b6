"""Solve a model, and hold its values and verdicts against the reference."""

import time
from dataclasses import dataclass, replace

import numpy as np

import dcmodel as dc

from .descent import find_fall
from .drawing import random_point
from .model import Constraint
from .reference import EPS, MARGIN, infeasibility, rounding, violations

RIGHT = "right"
NO_VERDICT = "no verdict"
WRONG_VALUE = "wrong value"
WRONG_VERDICT = "wrong verdict"

MAX_EVALUATIONS = 1000
TERMS = 500 * EPS
"""The rounding of sums in another order, as a share of the size of their terms."""


@dataclass(frozen=True)
class Outcome:
    seed: int
    family: str
    faults: dict[str, str]
    """The first reason for each kind of fault. It is empty if all is right."""
    seconds: float

    @property
    def wrong(self):
        return WRONG_VALUE in self.faults or WRONG_VERDICT in self.faults

    def __str__(self):
        reasons = "; ".join(f"{kind}: {reason}" for kind, reason in self.faults.items())
        return f"{self.seed:5} {self.family:16}{reasons or RIGHT}"


def mismatch(model, function, unit, x, claims):
    """The first of the named claims that is not ``function(x)`` to rounding, or None."""
    right = function(x)
    allowed = TERMS * (abs(right) + abs(unit))
    for name, claim in claims.items():
        error = abs(claim - right)
        if np.all(error <= allowed):
            continue
        if not np.all(error <= allowed + MARGIN * rounding(model, function, x)):
            return f"{name} is {claim}, and NumPy gives {right}"
    return None


def wrong_values(model, variable, expression, function, unit, points):
    """Compare an expression, and its compiled sum, with the function that made it."""
    oracle = dc.compile(dc.sum(expression) if expression.ndim else expression, [variable])
    for point in points:
        variable.value = point
        yield mismatch(model, function, unit, point, {"value": expression.value})
        compiled = {"the compiled value": oracle(point)[0]}
        yield mismatch(model, lambda x: np.sum(function(x)), unit, point, compiled)


def refute_success(model, x, certificate):
    """Why a claim that x is stationary is wrong, or None."""
    if reason := infeasibility(model, x) or find_fall(model, x):
        return f"stationary, but {reason}"
    return None if certificate.verify() else "the certificate does not verify"


def refute_infeasible(model, x):
    """Why x is no local minimum of the violation, however the rows are weighted, or None."""
    excess = violations(model, x)
    failing = excess > 1e-6 * excess.max(initial=0)
    if not failing.any():
        return "infeasible, at a feasible point"
    equalities = [c for c in model.constraints if c.equality and np.all(abs(c.rows(x)) < 1e-9)]
    held = ~failing
    held[len(excess) - sum(np.size(c.rows(x)) for c in model.constraints if c.equality) :] = False
    least_violation = replace(
        model,
        cost=lambda y: np.max(violations(model, y)[failing] / excess[failing]),
        constraints=(Constraint(lambda y: violations(model, y)[held]), *equalities),
        factor=1.0,
        offset=0.0,
    )
    fall = find_fall(least_violation, x)
    return fall and f"infeasible, but every violation falls, by the share {fall.gain:.1e}"


def refute_result(model, result):
    """Why the status of a solve is wrong, or None."""
    if result.success:
        return refute_success(model, result.x, result.certificate)
    if result.status == "infeasible":
        if result.farkas is not None:
            return "a Farkas vector for a feasible model"
        return refute_infeasible(model, result.x)
    return "unbounded, though it has a minimum" if result.status == "unbounded" else None


def refute_check(model, x, verdict):
    """Why the verdict of `Problem.check` is wrong, or None."""
    if verdict.feasible and (reason := infeasibility(model, x)):
        return f"feasible, but {reason}"
    if not verdict.feasible and np.all(violations(model, x) < 0):
        return "infeasible, though every constraint holds strictly"
    return refute_success(model, x, verdict.certificate) if verdict.stationary else None


def findings(model, show):
    """Pairs of a kind of fault and its reason, which is None where there is no such fault."""
    variable, objective, rows, problem = model.state()
    show(problem)
    result = problem.solve(x0=model.start, method=model.method, max_evaluations=MAX_EVALUATIONS)
    show(result)
    show(f"x = {result.x}")
    yield WRONG_VERDICT, refute_result(model, result)
    if result.status not in ("stationary", "infeasible", "unbounded"):
        yield NO_VERDICT, f"{result.status}: {result.message}"

    def reported(name, x, value):
        return mismatch(model, model.objective, model.factor, x, {name: value})

    if result.status != "infeasible":
        yield WRONG_VALUE, reported("result.value", result.x, result.value)

    rng = np.random.default_rng(model.seed)
    others = [random_point(model, rng) for _ in range(2)]
    if model.checked:
        # Random points are seldom stationary, and often infeasible.
        for point in [result.x, *model.landmarks, others[0]]:
            verdict = problem.check(point)
            show(f"check at {point}: {verdict.message}")
            reason = refute_check(model, point, verdict)
            yield WRONG_VERDICT, reason and f"check: {reason}"
            yield WRONG_VALUE, reported("the value of check", point, verdict.value)
            if point is result.x and result.success and not verdict.stationary:
                yield NO_VERDICT, f"check at the answer: {verdict.message}"

    start = model.clip(np.zeros(model.n)) if model.start is None else model.start
    points = [start, model.clip(result.x), *others]
    formulas = [(objective, model.objective, model.factor)]
    formulas += [(row, c.stated, c.factor) for row, c in zip(rows, model.constraints, strict=True)]
    for formula in formulas:
        for reason in wrong_values(model, variable, *formula, points):
            yield WRONG_VALUE, reason


def grade(model, show=lambda item: None):
    """The `Outcome` of a model. ``show`` gets the problem, the result and each check."""
    began = time.perf_counter()
    faults = {}
    try:
        # The search steps far out on purpose, where NumPy may overflow.
        with np.errstate(all="ignore"):
            for kind, reason in findings(model, show):
                if reason:
                    faults.setdefault(kind, reason)
    except Exception as error:
        faults.setdefault(WRONG_VERDICT, f"raised {type(error).__name__}: {error}")
    return Outcome(model.seed, model.family, faults, time.perf_counter() - began)
