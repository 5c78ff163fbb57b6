"""Smooth models, and those with many unknowns and few kinks."""

import numpy as np

from .stated import Case, listed, real


@listed
def camel():
    def formula(dc, x):
        a, b = x[0], x[1]
        return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4

    return Case(formula, real(2, -3, 3))


@listed
def pooling(demand=600):
    """Haverly's pool: two feeds, two outflows, two bypasses and the pool's quality."""

    def formula(dc, x):
        a, b, p, q, c, d, s = (x[i] for i in range(7))
        cost = 6 * a + 16 * b + 10 * (c + d) - 9 * (p + c) - 15 * (q + d)
        quality = [s * p + 2 * c - 2.5 * (p + c), s * q + 2 * d - 1.5 * (q + d)]
        balance = [a + b - p - q, s * p + s * q - 3 * a - b]
        return cost, [p + c - demand, q + d - 200, *quality], balance

    top = np.array([800, 800, demand, 200, demand, 200, 3])
    return Case(formula, real(7, np.r_[np.zeros(6), 1], top))


@listed
def spread_points(k=5):
    i, j = np.triu_indices(k, 1)
    return Case(
        lambda dc, X: (dc.min(dc.sum((X[i] - X[j]) ** 2, axis=1)), [X[:-1, 0] - X[1:, 0]], []),
        real((k, 2), 0, 1),
        maximise=True,
    )


@listed
def box_quadratic(n=15, seed=16):
    rng = np.random.default_rng(seed)
    (i, j), c = np.triu_indices(n, 1), rng.normal(size=n)
    q, d = rng.normal(size=len(i)), rng.normal(size=n)
    return Case(lambda dc, x: q @ (x[i] * x[j]) + d @ x**2 + c @ x, real(n, 0, 1))


def sparse_law(n, m, seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n)) + 0.7 * rng.normal(size=(m, 1))
    return A, A[:, :5] @ rng.uniform(0.5, 2, 5) + 0.7 * rng.standard_t(3, m)


@listed
def capped_penalty(n=20, m=60, seed=17):
    A, y = sparse_law(n, m, seed)
    return Case(
        lambda dc, x: dc.sum(abs(A @ x - y)) + 10 * dc.sum(dc.minimum(abs(x), 0.3)), real(n, -3, 3)
    )


@listed
def discount_transport(sources=5, sinks=8, seed=18):
    rng = np.random.default_rng(seed)
    need, rate = rng.uniform(5, 15, sinks), rng.uniform(1, 3, (sources, sinks))

    def formula(dc, X):
        cost = dc.sum(rate * dc.minimum(X, 2 + 0.3 * X))
        return cost, [dc.sum(X, axis=1) - 1.2 * need.sum() / sources], [dc.sum(X, axis=0) - need]

    return Case(formula, real((sources, sinks), 0, need))


@listed
def convex_fit(n=10, m=200, seed=19):
    A, y = sparse_law(n, m, seed)
    return Case(lambda dc, x: dc.sum(abs(A @ x - y)) + dc.sum(x**2), real(n, -10, 10))
