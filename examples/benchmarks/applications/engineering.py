"""Packing, control, filter design, dispatch and inventory."""

import numpy as np

import dcmodel as dc
from applications.common import case, lbfgs, model, slsqp


@model
def circle_packing(n=40):
    i, j = np.triu_indices(n, 1)
    P, r = dc.Variable((n, 2), name="P"), dc.Variable(name="r")
    x0 = np.r_[np.random.default_rng(14).uniform(0.1, 0.9, 2 * n), 0.01]
    walls = np.r_[np.c_[np.eye(2 * n), -np.ones(2 * n)], np.c_[-np.eye(2 * n), -np.ones(2 * n)]]

    def room(z):
        P = z[:-1].reshape(n, 2)
        return np.r_[np.hypot(*(P[i] - P[j]).T) - 2 * z[-1], z[:-1] - z[-1], 1 - z[:-1] - z[-1]]

    def slopes(z):
        P = z[:-1].reshape(n, 2)
        V, J, at = P[i] - P[j], np.zeros((len(i), n, 2)), np.arange(len(i))
        J[at, i] = V / np.hypot(*V.T)[:, None]
        J[at, j] = -J[at, i]
        return np.r_[np.c_[J.reshape(len(i), -1), np.full(len(i), -2.0)], walls]

    run = lambda: slsqp(lambda z: (-z[-1], -np.eye(len(z))[-1]), x0, [("ineq", room, slopes)])
    return case(
        "circle_packing",
        -r,
        x0,
        lambda z: -z[-1],
        run,
        "SLSQP",
        [dc.norm(P[i] - P[j], axis=1) >= 2 * r, P >= r, P <= 1 - r],
        lambda z: max(0, -room(z).min()),
    )


@model
def rollout(T=200):
    """A pendulum with a saturating motor and dry friction, stepped in a Python loop."""
    h, u, x0 = 0.05, dc.Variable(T, name="u"), np.zeros(T)

    def loss(u, trace=None):
        angle = speed = cost = 0.0
        for t in range(T):
            if trace is not None:
                trace.append((angle, speed))
            torque = np.clip(u[t], -1.5, 1.5) - np.sin(angle) - 0.2 * np.clip(speed / 0.05, -1, 1)
            speed = speed + h * torque
            angle = angle + h * speed
            cost = cost + h * ((angle - 2) ** 2 + 0.1 * speed**2 + 0.05 * u[t] ** 2)
        if trace is not None:
            trace.append((angle, speed))
        return cost

    def both(u):
        trace, gradient, by_angle, by_speed = [], 0.1 * h * u, 0.0, 0.0
        cost = loss(u, trace)
        for t in reversed(range(T)):
            by_angle += 2 * h * (trace[t + 1][0] - 2)
            by_speed += 0.2 * h * trace[t + 1][1] + h * by_angle
            gradient[t] += h * by_speed * (abs(u[t]) < 1.5)
            by_angle -= h * by_speed * np.cos(trace[t][0])
            by_speed -= h * by_speed * 4 * (abs(trace[t][1]) < 0.05)
        return cost, gradient

    return case("rollout", loss(u), x0, loss, lambda: lbfgs(both, x0), "L-BFGS-B with an adjoint")


def minimax(error_and_slopes, x0):
    """SLSQP on the epigraph of the largest absolute error."""

    def room(z):
        e = error_and_slopes(z[:-1])[0]
        return np.r_[z[-1] - e, z[-1] + e]

    def slopes(z):
        J = error_and_slopes(z[:-1])[1]
        return np.c_[np.r_[-J, J], np.ones(2 * len(J))]

    z0 = np.r_[x0, abs(error_and_slopes(x0)[0]).max()]
    return slsqp(lambda z: (z[-1], np.eye(len(z))[-1]), z0, [("ineq", room, slopes)])[:-1]


@model
def fir_magnitude(n=40):
    w = np.pi * np.r_[np.linspace(0, 0.3, 200), np.linspace(0.38, 1, 400)]
    want, k = 1.0 * (w < 0.34 * np.pi), np.arange(n)
    C, S = np.cos(np.outer(w, k)), np.sin(np.outer(w, k))
    x0 = 0.34 * np.sinc(0.34 * (k - 12)) * np.hamming(n)
    loss = lambda h: np.max(abs(np.hypot(C @ h, S @ h) - want))

    def parts(h):
        a, b = C @ h, S @ h
        size = np.hypot(a, b)
        return size - want, (a[:, None] * C + b[:, None] * S) / size[:, None]

    f = loss(dc.Variable(n, name="h"))
    return case("fir_magnitude", f, x0, loss, lambda: minimax(parts, x0), "SLSQP on the epigraph")


@model
def dispatch():
    """Forty thermal units with valve-point ripples."""
    rng, n = np.random.default_rng(15), 40
    low = rng.uniform(30, 150, n).round()
    high = low + rng.uniform(70, 400, n).round()
    a, b, c = rng.uniform(3e-4, 1e-2, n), rng.uniform(6, 12, n), rng.uniform(100, 800, n)
    e, f = rng.choice([100, 150, 200, 300], n), rng.choice([0.035, 0.042, 0.063, 0.084], n)
    x0 = low + 0.7 * (high - low)
    p, demand = dc.Variable(n, name="p", bounds=(low, high)), x0.sum()
    loss = lambda p: np.sum(a * p**2 + b * p + c + abs(e * np.sin(f * (low - p))))

    def both(p):
        phase = f * (low - p)
        return loss(p), 2 * a * p + b - e * f * np.cos(phase) * np.sign(np.sin(phase))

    balance = ("eq", lambda p: p.sum() - demand, lambda p: np.ones(n))
    return case(
        "dispatch",
        loss(p),
        x0,
        loss,
        lambda: slsqp(both, x0, [balance], np.c_[low, high]),
        "SLSQP",
        [dc.sum(p) == demand],
        lambda p: abs(p.sum() - demand),
    )


@model
def inventory(scenarios=1000, T=20):
    """Order-up-to levels for each period, with limited supply and lost sales."""
    mean = 50 + 25 * np.sin(np.arange(T) * 2 * np.pi / 10)
    demand = np.random.default_rng(17).gamma(6, mean / 6, (scenarios, T))

    def loss(S):
        stock, cost = np.zeros(scenarios), 0.0
        for t in range(T):
            order = np.clip(S[t] - stock, 0, 70)
            left = stock + order - demand[:, t]
            stock = np.maximum(left, 0)
            cost = cost + np.mean(2 * order + 0.5 * stock + 8 * np.maximum(-left, 0))
        return cost

    def both(S):
        stock, trace, gradient, by_stock = np.zeros(scenarios), [], np.zeros(T), 0.0
        for t in range(T):
            wish = S[t] - stock
            left = stock + np.clip(wish, 0, 70) - demand[:, t]
            trace.append(((wish > 0) & (wish < 70), left > 0))
            stock = np.maximum(left, 0)
        for t in reversed(range(T)):
            by_left = np.where(trace[t][1], by_stock + 0.5, -8)
            by_wish = (by_left + 2) * trace[t][0]
            gradient[t], by_stock = by_wish.mean(), by_left - by_wish
        return loss(S), gradient

    f = loss(dc.Variable(T, name="S", bounds=(0, None)))
    return case("inventory", f, mean, loss, lambda: lbfgs(both, mean, [(0, None)] * T), "L-BFGS-B")
