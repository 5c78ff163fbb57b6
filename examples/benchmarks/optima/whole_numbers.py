"""Models with integer and boolean variables."""

import numpy as np

from .few_kinks import sparse_law
from .many_rows import contaminated
from .stated import Case, boolean, integer, listed, real


@listed
def best_subset(n=20, m=60, k=4, seed=20):
    A, y = sparse_law(n, m, seed)
    return Case(
        lambda dc, x, z: (dc.sum(abs(A @ x - y)), [x - 3 * z, -x - 3 * z, dc.sum(z) - k], []),
        real(n, -3, 3),
        boolean(n),
    )


@listed
def few_assets(n=30, k=5, seed=21):
    rng = np.random.default_rng(seed)
    F, own, gain = rng.normal(0.5, 0.6, (4, n)), rng.uniform(0.5, 1.5, n), rng.uniform(0, 2, n)

    def formula(dc, w, z):
        risk = dc.sum((F @ w) ** 2) + dc.sum((own * w) ** 2)
        return risk, [w - 0.5 * z, 0.05 * z - w, dc.sum(z) - k, 1.3 - gain @ w], [dc.sum(w) - 1]

    return Case(formula, real(n, 0, 0.5), boolean(n))


@listed
def unit_commitment(units=8, hours=12, seed=22):
    rng = np.random.default_rng(seed)
    top, rate, bend, idle, start = (
        rng.uniform(a, b, (units, 1)) for a, b in [(2, 8), (2, 4), (0.05, 0.2), (2, 6), (3, 9)]
    )
    load = top.sum() * (0.55 + 0.3 * np.sin(np.arange(hours) * 2 * np.pi / 12))

    def formula(dc, P, on):
        cost = dc.sum(rate * P + bend * P**2 + idle * on)
        cost = cost + dc.sum(start * dc.pos(on[:, 1:] - on[:, :-1]))
        return cost, [P - top * on, 0.4 * top * on - P], [dc.sum(P, axis=0) - load]

    return Case(formula, real((units, hours), 0, top), boolean((units, hours)))


@listed
def lot_sizing(items=5, weeks=12, seed=23):
    rng = np.random.default_rng(seed)
    need, setup = rng.integers(0, 10, (items, weeks)), rng.uniform(10, 30, (items, 1))
    running, room = np.triu(np.ones((weeks, weeks))), 9.0 * items

    def formula(dc, made, on):
        stock = (made - need) @ running
        cost = dc.sum(setup * on) + dc.sum(stock)
        return cost, [-stock, made - room * on, dc.sum(made, axis=0) - room], []

    return Case(formula, real((items, weeks), 0, room), boolean((items, weeks)))


@listed
def depots(sites=200, towns=250, seed=24):
    """Open depots, at a cost, or pay for each town that none of them reaches."""
    rng = np.random.default_rng(seed)
    S, T = rng.uniform(0, 1, (sites, 2)), rng.uniform(0, 1, (towns, 2))
    near = 1.0 * (np.linalg.norm(T[:, None] - S[None], axis=2) < 0.15)
    cost, fine = rng.uniform(2, 3, sites), rng.uniform(1, 3, towns)
    return Case(lambda dc, z: cost @ z + fine @ dc.pos(1 - near @ z), boolean(sites))


@listed
def whole_coefficients(n=4, m=300, seed=25):
    A, y = contaminated(n, m, seed)
    return Case(lambda dc, x: dc.sum(dc.minimum(abs(A @ x / 4 - y), 1)), integer(n, -40, 40))


@listed
def gear_train(ratio=6.931):
    return Case(
        lambda dc, x: 1e6 * abs(1 / ratio - (x[0] * x[1]) / (x[2] * x[3])), integer(4, 12, 60)
    )


@listed
def pressure_vessel(volume=1296000.0):
    def formula(dc, plates, x):
        s, h, r, long = plates[0] / 16, plates[1] / 16, x[0], x[1]
        cost = 0.6224 * s * r * long + 1.7781 * h * r**2 + 3.1661 * s**2 * long + 19.84 * s**2 * r
        held = np.pi * r**2 * long + 4 / 3 * np.pi * r**3
        return cost, [0.0193 * r - s, 0.00954 * r - h, 1 - held / volume], []

    return Case(formula, integer(2, 1, 99), real(2, 10, 200))
