"""Few unknowns and many rows."""

import numpy as np

from .stated import Case, listed, real


def contaminated(n, m, seed, shift=0.0):
    """A linear law. A third of the rows follow a rival law, and some of those have leverage."""
    rng = np.random.default_rng(seed)
    A = np.column_stack([np.ones(m), rng.normal(size=(m, n - 1))])
    A[: m // 6, 1:] *= 3
    y = A @ rng.uniform(-3, 3, n)
    y[: m // 3] = A[: m // 3] @ rng.uniform(-3, 3, n)
    A[:, 1:] += shift
    return A, y + 0.3 * rng.normal(size=m)


@listed
def capped_l1(n=3, m=300, seed=0, radius=10.0, shift=0.0):
    A, y = contaminated(n, m, seed, shift)
    return Case(lambda dc, x: dc.sum(dc.minimum(abs(A @ x - y), 1)), real(n, -radius, radius))


@listed
def capped_squares(n=3, m=300, seed=1):
    A, y = contaminated(n, m, seed)
    return Case(lambda dc, x: dc.sum(dc.minimum((A @ x - y) ** 2, 1)), real(n, -10, 10))


@listed
def trimmed_squares(n=3, m=100, seed=2):
    A, y = contaminated(n, m, seed)
    return Case(lambda dc, x: dc.sum_smallest((A @ x - y) ** 2, 6 * m // 10), real(n, -10, 10))


@listed
def least_median(n=3, m=101, seed=3):
    A, y = contaminated(n, m, seed)
    return Case(lambda dc, x: dc.sort(abs(A @ x - y))[m // 2], real(n, -10, 10))


@listed
def censored(n=4, m=200, seed=4):
    rng = np.random.default_rng(seed)
    A = np.column_stack([np.ones(m), rng.normal(size=(m, n - 1))])
    y = np.maximum(A @ np.r_[-0.5, rng.uniform(-2, 2, n - 1)] + rng.standard_t(3, m), 0)
    return Case(lambda dc, x: dc.sum(abs(dc.pos(A @ x) - y)), real(n, -10, 10))


@listed
def broken_stick(m=100, seed=5):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(-1, 1, m))
    y = 1 + t - 3 * np.maximum(t - 0.3, 0) + 0.2 * rng.standard_t(3, m)
    return Case(
        lambda dc, c, k: dc.sum(abs(c[0] + c[1] * t + c[2] * dc.pos(t - k[0]) - y)),
        real(3, -10, 10),
        real(1, -1, 1),
    )


@listed
def max_affine(d=2, m=100, seed=6):
    rng = np.random.default_rng(seed)
    A = np.column_stack([np.ones(m), rng.normal(size=(m, d - 1))])
    y = (A @ rng.uniform(-2, 2, (d, 2))).max(axis=1) + 0.2 * rng.normal(size=m)
    return Case(
        lambda dc, u, v: dc.sum(abs(dc.maximum(A @ u, A @ v) - y)), real(d, -5, 5), real(d, -5, 5)
    )


@listed
def phase_retrieval(n=4, m=60, seed=7):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    b = (A @ rng.uniform(-1, 1, n)) ** 2 + 0.05 * rng.normal(size=m)
    b[: m // 5] = rng.uniform(0, 8, m // 5)
    return Case(lambda dc, x: dc.sum(abs((A @ x) ** 2 - b)), real(n, -3, 3))


@listed
def ramp_classifier(n=3, m=200, seed=8):
    rng = np.random.default_rng(seed)
    A = np.column_stack([np.ones(m), rng.normal(size=(m, n - 1))])
    label = np.sign(A @ np.r_[0.2, rng.uniform(0.5, 2, n - 1)] + 0.3 * rng.normal(size=m))
    label[: m // 6] *= -1
    M = A * label[:, None]
    return Case(
        lambda dc, w: dc.sum(dc.minimum(dc.pos(1 - M @ w), 2)) + 0.5 * dc.sum(w**2),
        real(n, -10, 10),
    )


@listed
def rational_minimax(m=100, power=0.5):
    t = np.linspace(0, 1, m)
    y = (t + 0.05) ** power
    return Case(
        lambda dc, p, q: 100 * dc.max(abs((p[0] + p[1] * t + p[2] * t**2) / (1 + q[0] * t) - y)),
        real(3, -10, 10),
        real(1, 0, 10),
    )


@listed
def exponential_minimax(m=60, seed=9):
    t = np.linspace(0, 4, m)
    y = 1 / (1 + t) + 0.01 * np.random.default_rng(seed).uniform(-1, 1, m)
    return Case(
        lambda dc, a, k: 100 * dc.max(abs(a[0] * dc.exp(-k[0] * t) + a[1] * dc.exp(-k[1] * t) - y)),
        real(2, 0, 2),
        real(2, np.array([0, 1]), np.array([1, 5])),
    )


@listed
def sine_fit(m=100, seed=10):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(-5, 5, m))
    y = 1.5 * np.sin(rng.uniform(3, 9) * t + 1) + 0.3 * rng.standard_t(2, m)
    return Case(
        lambda dc, x: dc.sum(abs(x[0] * dc.sin(x[1] * t + x[2]) - y)),
        real(3, np.array([0, 0, -np.pi]), np.array([5, 10, np.pi])),
    )


@listed
def circle_fit(m=200, seed=11):
    rng = np.random.default_rng(seed)
    angle, P = rng.uniform(0, 2 * np.pi, m // 3), rng.uniform(-5, 5, (m, 2))
    P[: m // 3] = rng.uniform(-2, 2, 2) + 2 * np.column_stack([np.cos(angle), np.sin(angle)])
    P += 0.05 * rng.normal(size=P.shape)
    return Case(
        lambda dc, c, r: dc.sum(dc.minimum(abs(dc.norm(P - c, axis=1) - r), 0.25)),
        real(2, -5, 5),
        real(1, 0.5, 5),
    )


@listed
def k_medians(k=3, m=100, seed=12):
    rng = np.random.default_rng(seed)
    P = rng.uniform(1, 9, (7, 2))[rng.integers(0, 7, m)] + 0.5 * rng.normal(size=(m, 2))

    def formula(dc, C):
        cost = dc.sum(dc.min(dc.norm(P[:, None] - C[None], axis=2), axis=1))
        return cost, [C[:-1, 0] - C[1:, 0]], []

    return Case(formula, real((k, 2), 0, 10))


@listed
def value_at_risk(n=4, m=200, seed=13):
    rng = np.random.default_rng(seed)
    R = 0.3 + rng.standard_t(4, (m, n)) * rng.uniform(1, 2, n) + rng.normal(size=(m, 1))
    return Case(
        lambda dc, w: (dc.sort(-R @ w)[m - m // 10 - 1], [], [dc.sum(w) - 1]), real(n, 0, 1)
    )


@listed
def maximin_location(n=3, m=200, seed=14):
    P = np.random.default_rng(seed).uniform(0, 1, (m, n))
    return Case(lambda dc, x: dc.min(dc.norm(P - x, axis=1)), real(n, 0, 1), maximise=True)


@listed
def forbidden_discs(m=100, discs=40, seed=15):
    rng = np.random.default_rng(seed)
    P, Q = rng.uniform(0, 10, (m, 2)), rng.uniform(2, 8, (discs, 2))
    return Case(
        lambda dc, x: (dc.sum(dc.norm(P - x, axis=1)), [1.2 - dc.norm(Q - x, axis=1)], []),
        real(2, 0, 10),
    )
