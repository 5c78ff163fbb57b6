"""Small random models with whole unknowns, judged by enumeration.

At most one unknown is real. For each whole point, a fine grid of it and a line search settle that.
"""

import itertools
import time
from unittest.mock import patch

import numpy as np
from measure import report
from scipy.optimize import minimize_scalar

import dcmodel as dc
from dcmodel.proof import router

from .bounds import Graded, graded_all
from .families import one_of
from .formulas import REDUCTIONS, nested
from .terms import Source

COUNT, GRID = 500, 33


def piecewise(source):
    """Kinks, squares and products, as the lifted route takes them."""
    rng = source.rng
    u, v, w = source.affine(4), source.affine(4), rng.normal(size=4)
    i, j = rng.integers(source.n, size=(2, 4))
    return one_of(
        rng,
        [
            lambda z: np.sum(abs(u(z))),
            lambda z: w @ abs(u(z)),
            lambda z: np.sum(np.minimum(abs(u(z)), 0.4)),
            lambda z: w @ np.maximum(u(z), v(z)),
            lambda z: np.sum(u(z) ** 2),
            lambda z: w @ (z[i] * z[j]),
            lambda z: w @ (z[i] * u(z)),
            lambda z: w[0] * np.linalg.norm(u(z)),
            lambda z: w[0] * np.median(u(z)) + w[1] * np.max(v(z)),
            lambda z: w[0] * np.sort(u(z))[:2].sum(),
            lambda z: w @ np.sqrt(z[i] + 4),
            lambda z: w @ np.exp(u(z) / 2),
            lambda z: w @ np.where(z[i] >= 1, u(z), v(z)),
        ],
    )


def draw_whole(seed):
    """The cost, the rows that must be at most 0, the bounds, and the mask of whole unknowns."""
    rng = np.random.default_rng([seed, 2])
    many = rng.random() < 0.6
    n = int(rng.integers(5, 10) if many else rng.integers(2, 5))
    whole = np.arange(n) >= (rng.random() < 0.4 and n < 8)
    lower = np.where(whole & many, 0, rng.integers(-3, 1, n))
    upper = np.where(whole & many, 1 + (np.arange(n) == 1), lower + rng.integers(1, 5, n))
    source = Source(rng, n, True)
    terms = [piecewise(source) for _ in range(rng.integers(1, 4))]
    if rng.random() < (0.2 if many else 0.7):
        u, reduction = nested(source, 2, 3), one_of(rng, REDUCTIONS)
        terms.append(lambda z: reduction(u(z)))
    rows = []
    for _ in range(rng.integers(0, 3)):
        row = one_of(rng, [piecewise(source), source.affine(2)])
        level = row(rng.uniform(lower, upper)) + rng.uniform(-0.3, 0.3)
        rows.append(lambda z, row=row, level=level: row(z) - level)
    return lambda z: sum(term(z) for term in terms), rows, lower, upper, whole


def enumerate_all(cost, rows, lower, upper, whole):
    def value(z):
        return cost(z) if all(np.all(row(z) <= 0) for row in rows) else np.inf

    least = np.inf
    ranges = (range(a, b + 1) for a, b in zip(lower[whole], upper[whole], strict=True))
    for some in itertools.product(*ranges):
        if whole.all():
            least = min(least, value(np.array(some, dtype=float)))
            continue
        grid = np.linspace(lower[0], upper[0], GRID)
        values = [value(np.append(t, some)) for t in grid]
        k = int(np.argmin(values))
        if values[k] < least + 0.3:
            ends = grid[max(k - 1, 0)], grid[min(k + 1, GRID - 1)]
            line = minimize_scalar(
                lambda t, some=some: min(value(np.append(t, some)), 1e9), bounds=ends
            )
            least = min(least, values[k], line.fun)
    return least


def grade_whole(seed, time_limit=10):
    """Most are small enough for the tree, so those of odd seeds go to the lifted model first."""
    if seed % 2:
        with patch.object(router, "ALWAYS_TREE", 0), patch.object(router, "_suits"):
            return _grade(seed, time_limit)
    return _grade(seed, time_limit)


def _grade(seed, time_limit):
    cost, rows, lower, upper, whole = model = draw_whole(seed)
    z = dc.Variable(len(whole), bounds=(lower, upper), integer=whole)
    problem = dc.Problem(dc.Minimize(cost(z)), [row(z) <= 0 for row in rows])
    began = time.process_time()
    result = problem.solve(time_limit=time_limit)
    seconds, x = time.process_time() - began, result.x
    with np.errstate(all="ignore"):
        least = enumerate_all(*model)
    fault = ""
    if result.bound > least + 1e-8:
        fault = f"the bound {result.bound:.10g} is above the cost {least:.10g}"
    elif result.success:
        excess = max([0, *(np.max(row(x)) for row in rows)])
        if (x[whole] % 1).any() or excess > 1e-7 or abs(cost(x) - result.value) > 1e-9:
            fault = f"the point {x} is not whole, not feasible, or has another value"
    return Graded(seed, result.proved, fault, seconds, result.message)


def enumerated(settings):
    """Small random models with whole unknowns, against enumeration."""
    outcomes = graded_all(grade_whole, settings, COUNT)
    agree = sum(one.proved and not one.fault for one in outcomes)
    wrong = sum(bool(one.fault) for one in outcomes)
    report("Wrong", f"{wrong} of {len(outcomes)}", "none", not wrong)
    report("Proved, and in agreement", f"{agree} of {len(outcomes)}", "all", agree == len(outcomes))
