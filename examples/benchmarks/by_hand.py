"""Models with integers as their users would write them, and as an expert would for a MIP solver."""

import cvxpy as cp
import numpy as np
from cvxpy import installed_solvers

import dcmodel as dc

__all__ = ["PAIRS", "installed_solvers", "solve"]


def solve(problem, solver):
    options = {"HIGHS": {"mip_rel_gap": 1e-4, "threads": 1}, "SCIP": {"limits/gap": 1e-4}}
    return problem.solve(solver, **options[solver])


def commitment_with_ramps(units=10, hours=24, seed=0):
    rng = np.random.default_rng(seed)
    top, rate, idle, start = (
        rng.uniform(a, b, (units, 1)) for a, b in [(50, 200), (20, 40), (200, 600), (300, 900)]
    )
    load = top.sum() * (0.55 + 0.25 * np.sin(np.arange(hours) * 2 * np.pi / 24))

    def limits(P, on, times):
        return [P <= times(top, on), P >= times(0.3 * top, on), P.sum(axis=0) == load]

    P, on = dc.Variable((units, hours), nonneg=True), dc.Variable((units, hours), boolean=True)
    cost = dc.sum(rate * dc.maximum(P, 1.3 * P - 0.2 * top) + idle * on) + dc.sum(
        start * dc.pos(dc.diff(on))
    )
    ours = dc.Problem(
        dc.Minimize(cost), [*limits(P, on, np.multiply), abs(dc.diff(P)) <= 0.4 * top]
    )

    P, on = cp.Variable((units, hours), nonneg=True), cp.Variable((units, hours), boolean=True)
    dear, started = (
        cp.Variable((units, hours), nonneg=True),
        cp.Variable((units, hours - 1), nonneg=True),
    )
    cost = cp.sum(rate.T @ (P + dear) + idle.T @ on) + cp.sum(start.T @ started)
    ramps = cp.diff(P, axis=1)
    rows = [
        dear >= 0.3 * P - cp.multiply(0.2 * top, on),
        started >= cp.diff(on, axis=1),
        ramps <= 0.4 * top,
        ramps >= -0.4 * top,
    ]
    return ours, cp.Problem(cp.Minimize(cost), limits(P, on, cp.multiply) + rows), "HIGHS"


def tracking_in_lots(assets=24, days=60, seed=1):
    rng = np.random.default_rng(seed)
    returns = rng.normal(size=(days, 3)) @ rng.uniform(0, 1, (3, assets)) + rng.normal(
        size=(days, assets)
    )
    price, budget = rng.uniform(20, 200, assets), 20_000
    index = budget * returns @ rng.dirichlet(np.ones(assets))

    def problem(words, lots):
        error = words.sum(words.abs((returns * price) @ lots - index)) / days
        return words.Problem(words.Minimize(error), [price @ lots <= budget])

    ours = problem(dc, dc.Variable(assets, integer=True, nonneg=True))
    return ours, problem(cp, cp.Variable(assets, integer=True, nonneg=True)), "HIGHS"


def few_holdings(assets=25, held=5, seed=2):
    """A variance from a covariance matrix."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(0.5, 0.5, (3, assets))
    S = loadings.T @ loadings + np.diag(rng.uniform(0.5, 1.5, assets))
    gain = rng.uniform(0, 2, assets)

    def problem(words):
        w, z = words.Variable(assets, nonneg=True), words.Variable(assets, boolean=True)
        rows = [w <= z, words.sum(w) == 1, words.sum(z) <= held, gain @ w >= 1.2]
        return words.Problem(words.Minimize(words.quad_form(w, S)), rows)

    return problem(dc), problem(cp), "SCIP"


def plants_with_discounts(plants=12, towns=25, seed=3):
    """A fixed cost for each plant, and a rate that falls with its output."""
    rng = np.random.default_rng(seed)
    sites, places = rng.uniform(0, 10, (plants, 2)), rng.uniform(0, 10, (towns, 2))
    distance = np.linalg.norm(sites[:, None] - places, axis=2)
    need, fixed, room = rng.uniform(5, 15, towns), rng.uniform(40, 80, plants), 90

    X, built = dc.Variable((plants, towns), nonneg=True), dc.Variable(plants, boolean=True)
    made = X.sum(axis=1)
    cost = dc.sum(distance * X) + fixed @ built + dc.sum(dc.minimum(4 * made, 90 + made))
    ours = dc.Problem(dc.Minimize(cost), [X.sum(axis=0) == need, made <= room * built])

    X, (small, large) = (
        cp.Variable((plants, towns), nonneg=True),
        (cp.Variable(plants, boolean=True) for _ in "ab"),
    )
    little, much = cp.Variable(plants, nonneg=True), cp.Variable(plants, nonneg=True)
    cost = (
        cp.sum(cp.multiply(distance, X))
        + fixed @ (small + large)
        + cp.sum(4 * little + 90 * large + much)
    )
    rows = [
        X.sum(axis=0) == need,
        X.sum(axis=1) == little + much,
        little <= 30 * small,
        much <= room * large,
        small + large <= 1,
    ]
    return ours, cp.Problem(cp.Minimize(cost), rows), "HIGHS"


PAIRS = {
    f.__name__: f
    for f in (commitment_with_ramps, tracking_in_lots, few_holdings, plants_with_discounts)
}
