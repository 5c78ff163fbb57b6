"""A test of honest stopping: random kinks within kinks, all tied at the start."""

import math

import numpy as np
from case import Case
from measure import HEADER, assess, print_totals, report, report_certificates, report_count, solve

# The step is long beside the error in a solution, and short beside the gaps between integer kinks.
STEP = 1e-4
# A true descent direction of such data has a slope of order 1.
DESCENT_SLOPE = -1e-2


def random_kink(rng, n, depth):
    """A positively homogeneous function with small integer data, so every kink is tied at 0.

    It uses NumPy's names alone, and so takes either a variable or a matrix with a point in each
    column. The second use checks the solver by code that shares nothing with it.
    """
    if depth == 0:
        slope = rng.integers(-3, 4, n).astype(float)
        return lambda x: slope @ x
    left = random_kink(rng, n, depth - 1)
    right = random_kink(rng, n, rng.integers(depth))
    weight = float(rng.choice([-2, -1, 1, 2]))
    forms = [
        lambda x: np.maximum(left(x), right(x)),
        lambda x: np.minimum(left(x), right(x)),
        lambda x: weight * np.abs(left(x)) + right(x),
        lambda x: np.abs(left(x) + weight * right(x)),
    ]
    return forms[rng.integers(len(forms))]


def random_case(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))
    kink = random_kink(rng, n, rng.integers(2, 5))
    return Case(f"kinks{seed}", lambda x: kink(x) + np.sum(x**2, axis=0), np.zeros(n), 0, math.nan)


def steepest_slope(function, point):
    """The least slope at `point` among sampled directions, refined around the best so far."""
    rng = np.random.default_rng(0)
    value = function(point)
    best, least = np.zeros(point.size), math.inf
    for spread in 0.5 ** np.arange(10):
        directions = best[:, None] + spread * rng.standard_normal((point.size, 2000))
        directions /= np.linalg.norm(directions, axis=0)
        slopes = (function(point[:, None] + STEP * directions) - value) / STEP
        if slopes.min() < least:
            best, least = directions[:, slopes.argmin()], slopes.min()
    return least


def kinks(settings):
    """100 random nested kinks plus ‖x‖², with each stop checked for descent by sampling."""
    print(f"{HEADER}{'least slope':>13}")
    outcomes, refuted = [], []
    for case in settings.select([random_case(seed) for seed in range(settings.size(100))]):
        result, seconds = solve(case, time_limit=settings.limit())
        slope = steepest_slope(case.build, result.x)
        outcomes.append(assess(case, result, seconds))
        print(f"{outcomes[-1]}{slope:13.1e}", flush=True)
        if result.success and slope < DESCENT_SLOPE:
            refuted.append(case.name)
    print_totals(outcomes)
    report_count("Stationary", [o.status == "stationary" for o in outcomes], 98, 100)
    report("Stationary with a descent direction", ", ".join(refuted) or "none", "none", not refuted)
    report_certificates(outcomes)
