"""Portfolios under four measures of risk."""

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

import dcmodel as dc
from applications.common import budget, case, iterate, model, off_simplex, slsqp


def returns(days, n, seed=13):
    rng = np.random.default_rng(seed)
    factors = rng.standard_t(5, (days, 3)) * [0.008, 0.004, 0.003]
    loadings = np.vstack([rng.uniform(0.5, 1.5, n), rng.normal(size=(2, n))])
    own = rng.standard_t(5, (days, n)) * rng.uniform(0.005, 0.02, n)
    return rng.uniform(0, 8e-4, n) + factors @ loadings + own


@model
def value_at_risk(days=2000, n=50, seed=13):
    R, k, x0 = returns(days, n, seed), days // 20, np.full(n, 1 / n)
    w = dc.Variable(n, name="w", bounds=(0, 1))
    value = lambda w: np.sort(-R @ w)[-k]

    def step(w):  # Give up the k - 1 worst days, and minimise the largest loss on the rest.
        kept = -R[np.argsort(-R @ w)[: days - k + 1]]
        A = np.c_[kept, -np.ones(len(kept))]
        bounds = [(0, 1)] * n + [(None, None)]
        return linprog(np.eye(n + 1)[n], A, 0 * A[:, 0], [[1] * n + [0]], [1], bounds).x[:n]

    f = dc.sum_largest(-R @ w, k) - dc.sum_largest(-R @ w, k - 1)
    run = lambda: iterate(step, x0, value)
    return case("value_at_risk", f, x0, value, run, "iterated LP", [dc.sum(w) == 1], off_simplex)


@model
def drawdown(days=750, n=30):
    """The largest fall of log wealth from its running peak, which a Python loop tracks."""
    R, x0 = returns(days, n), np.full(n, 1 / n)
    w = dc.Variable(n, name="w", bounds=(0, 1))
    wealth, peak, falls = np.cumsum(dc.log1p(R @ w)), 0.0, []
    for t in range(days):
        peak = dc.maximum(peak, wealth[t])
        falls.append(peak - wealth[t])

    def both(w):
        path = np.r_[0, np.cumsum(np.log1p(R @ w))]
        low = np.argmax(np.maximum.accumulate(path) - path)
        high = np.argmax(path[: low + 1])
        return path[high] - path[low], -(1 / (1 + R[high:low] @ w)) @ R[high:low]

    return case(
        "drawdown",
        dc.max(falls),
        x0,
        lambda w: both(w)[0],
        lambda: slsqp(both, x0, [budget(n)], [(0, 1)] * n),
        "SLSQP",
        [dc.sum(w) == 1],
        off_simplex,
    )


@model
def risk_parity(n=200):
    """Least squares on the shares of risk, with a cap that keeps exact parity out of reach."""
    S, x0, cap = 252 * np.cov(returns(1000, n).T), np.full(n, 1 / n), 1.3 / n
    w = dc.Variable(n, name="w", bounds=(0, cap))
    loss = lambda w: np.sum((n * w * (S @ w) / (w @ S @ w) - 1) ** 2)

    def both(w):
        m = S @ w
        total = w @ m
        r = n * w * m / total - 1
        return r @ r, 2 * n / total * (r * m + S @ (r * w) - 2 * (r @ (w * m)) / total * m)

    def run():  # In units of the equal weight, which SLSQP needs.
        scaled = lambda z: (lambda f, g: (f, g / n))(*both(z / n))
        total = ("eq", lambda z: z.sum() - n, lambda z: np.ones(n))
        return slsqp(scaled, n * x0, [total], [(0, n * cap)] * n) / n

    return case("risk_parity", loss(w), x0, loss, run, "SLSQP", [dc.sum(w) == 1], off_simplex)


@model
def cardinality(n=100, k=10, seed=13):
    R, x0 = returns(1000, n, seed), np.full(n, 1 / n)
    S, mean = 252 * np.cov(R.T), 252 * R.mean(0)
    w = dc.Variable(n, name="w", bounds=(0, 1))
    loss = lambda w: w @ S @ w - 0.02 * mean @ w

    def run():
        v, push, w = cp.Variable(n, nonneg=True), cp.Parameter(n), x0
        cost = cp.quad_form(v, S, assume_PSD=True) - 0.02 * mean @ v + push @ v
        problem = cp.Problem(cp.Minimize(cost), [cp.sum(v) == 1])
        for rho in 1e-4 * 2.0 ** np.arange(20):
            push.value = rho * (np.argsort(np.argsort(-w)) >= k)
            problem.solve(solver="CLARABEL")
            if np.sort(w := v.value)[:-k].sum() < 1e-7:
                break
        return w

    return case(
        "cardinality",
        loss(w),
        x0,
        loss,
        run,
        "penalty DCA with CVXPY",
        [dc.sum(w) == 1, dc.norm(w, 1) - dc.sum_largest(abs(w), k) <= 0],
        lambda w: max(off_simplex(w), np.sort(abs(w))[:-k].sum()),
    )
