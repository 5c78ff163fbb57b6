"""Global searches on random formulas, each judged by a search in NumPy and SciPy alone."""

import time
from typing import NamedTuple

import joblib
import numpy as np
from measure import report
from scipy.optimize import minimize
from scipy.stats import qmc

from .formulas import draw_formula
from .terms import BOX

COUNT, SAMPLES, POLISHED = 1000, 512, 4


class Graded(NamedTuple):
    seed: int
    proved: bool
    fault: str
    seconds: float
    message: str


def worst_row(model, x):
    rows = [np.max(abs(c.rows(x)) if c.equality else c.rows(x)) for c in model.constraints]
    return max(rows, default=0.0)


def least_found(model):
    """The least cost at the feasible points of a sample, and of local searches from the best."""
    reach = BOX if np.isfinite(model.upper).all() else 2 * BOX
    lowest = np.inf

    def merit(z):
        nonlocal lowest
        x = model.clip(z * model.scales)
        cost, excess = model.cost(x), worst_row(model, x)
        if excess <= 1e-12 and cost < lowest:
            lowest = cost
        return np.nan_to_num(cost + 10 * max(excess, 0), nan=np.inf)

    points = reach * (2 * qmc.Sobol(model.n, seed=0).random(SAMPLES) - 1)
    equalities = [c.rows for c in model.constraints if c.equality]
    for z in points[np.argsort([merit(z) for z in points])[:POLISHED]]:
        z = minimize(merit, z, method="Nelder-Mead", options={"xatol": 1e-7, "maxfev": 300}).x
        for _ in range(8 * bool(equalities)):  # Newton's way onto the equality.
            row = [
                equalities[0]((z + d) * model.scales) for d in 1e-7 * np.eye(model.n + 1, model.n)
            ]
            slope = (np.array(row[:-1]) - row[-1]) / 1e-7
            z = z - row[-1] * slope / (slope @ slope)
            merit(z)
    return lowest


def grade_bound(seed, time_limit=10):
    model = draw_formula(seed)
    with np.errstate(all="ignore"):
        problem = model.state()[-1]
        began = time.process_time()
        result = problem.solve(globally=True, time_limit=time_limit)
        seconds, lowest = time.process_time() - began, least_found(model)
        cost, excess = model.cost(result.x), worst_row(model, result.x)
    bound, value = ((v - model.offset) / model.factor for v in (result.bound, result.value))
    rounding = 1e-9 * (1 + abs(cost)) + 1e-14 * abs(model.offset / model.factor)
    fault = ""
    if bound > lowest + rounding:
        fault = f"the bound {bound:.10g} is above the cost {lowest:.10g}"
    elif result.proved and not (abs(value - cost) <= rounding and excess <= 1e-6):
        fault = f"the point has the cost {cost:.10g}, not {value:.10g}, or is off by {excess:.2g}"
    elif result.proved and not result.gap <= 1e-4:
        fault = f"it is proved with a gap of {result.gap:.2g}"
    return Graded(seed, result.proved, fault, seconds, result.message)


def seeds_of(settings, count):
    """`--only` takes seeds, and ranges such as 200-299."""
    ends = [(word.split("-") * 2)[:2] for word in settings.only]
    return [s for a, b in ends for s in range(int(a), int(b) + 1)] or range(settings.size(count))


def graded_all(grade, settings, count):
    tasks = (joblib.delayed(grade)(seed, settings.limit(10)) for seed in seeds_of(settings, count))
    outcomes = []
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        for one in joblib.Parallel(settings.jobs, return_as="generator")(tasks):
            outcomes.append(one)
            if one.fault or not one.proved:
                print(f"{one.seed}: {one.fault.upper() or one.message[:230]}", flush=True)
    seconds = [one.seconds for one in outcomes]
    print(f"Seconds: {np.median(seconds):.2f} in the median, and {sum(seconds):.0f} in all")
    return outcomes


def bounds(settings):
    """Global searches on random formulas in two or three unknowns."""
    outcomes = graded_all(grade_bound, settings, COUNT)
    false, proved = sum(bool(one.fault) for one in outcomes), sum(one.proved for one in outcomes)
    report("False bounds", f"{false} of {len(outcomes)}", "none", not false)
    report("Proved", f"{proved} of {len(outcomes)}", "97%", proved >= 0.97 * len(outcomes))
