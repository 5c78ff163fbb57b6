"""Six models written as plain Python loops, each with the method that its user would run instead.

The peers have the states as unknowns, and their times include building that model. Their answers
are scored by the user's own loop. The three linear programs give the global minimum.
"""

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import dcmodel as dc
from applications.common import case

QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


def change(T):
    """Each state less the one before it."""
    return sp.eye_array(T) - sp.eye_array(T, k=-1)


def battery(T=300):
    """Hourly charging behind a meter. The cells clip the request, and each way loses 5%."""
    rng, hour = np.random.default_rng(20), 2 * np.pi * np.arange(T) / 24
    load = 1.5 + 0.4 * rng.normal(size=T) - 4 * np.maximum(-np.cos(hour), 0)
    buy, sell = 0.25 + 0.1 * np.sin(hour - 3) + 0.03 * rng.random(T), 0.05
    capacity, power, efficiency, first = 10.0, 3.0, 0.95, 5.0

    def loss(u):
        charge, cost = first, 0.0
        for t in range(T):
            new = np.clip(charge + u[t], 0, capacity)
            flow = new - charge
            grid = load[t] + np.maximum(flow / efficiency, flow * efficiency)
            cost = cost + np.maximum(buy[t] * grid, sell * grid)
            charge = new
        return cost

    def run():  # The flows, the charges, what the cells draw, and the bills.
        one, price = sp.eye_array(T), sp.diags_array(buy)
        rows = sp.block_array(
            [
                [one / efficiency, 0 * one, -one, None],
                [one * efficiency, None, -one, None],
                [None, None, price, -one],
                [None, None, sell * one, -one],
            ]
        )
        limits = np.r_[np.zeros(2 * T), -buy * load, -sell * load]
        balance = sp.hstack([-one, change(T), 0 * one, 0 * one])
        bounds = [(-power, power)] * T + [(0, capacity)] * T + [(None, None)] * (2 * T)
        cost = np.repeat([0, 0, 0, 1], T)
        return linprog(cost, rows, limits, balance, first * (np.arange(T) == 0), bounds).x[:T]

    u = dc.Variable(T, name="u", bounds=(-power, power))
    return case("battery", loss(u), np.zeros(T), loss, run, "LP with HiGHS")


def lost_sales(T=300):
    """Orders of limited size at changing prices. Demand that finds no stock is lost."""
    rng = np.random.default_rng(21)
    demand = rng.gamma(6, (50 + 25 * np.sin(2 * np.pi * np.arange(T) / 30)) / 6)
    price, most, holding, shortage = rng.uniform(1.5, 2.5, T), 60.0, 0.3, 6.0

    def loss(order):
        stock = cost = 0.0
        for t in range(T):
            left = stock + order[t] - demand[t]
            stock = np.maximum(left, 0)
            cost = cost + price[t] * order[t] + holding * stock + shortage * np.maximum(-left, 0)
        return cost

    def run():  # The orders, the stocks and the lost sales.
        one = sp.eye_array(T)
        cost = np.r_[price, np.full(T, holding), np.full(T, shortage)]
        bounds = [(0, most)] * T + [(0, None)] * (2 * T)
        return linprog(cost, None, None, sp.hstack([one, -change(T), one]), demand, bounds).x[:T]

    order = dc.Variable(T, name="order", bounds=(0, most))
    return case("lost_sales", loss(order), np.full(T, 40.0), loss, run, "LP with HiGHS")


def appointments(T=300, days=3):
    """Slot lengths against waiting, by Lindley's recursion. It is convex, and nested T deep."""
    service = np.random.default_rng(22).lognormal(2.5, 0.4, (days, T))

    def loss(slot):
        cost = 0.0
        for day in service:
            wait = 0.0
            for t in range(T):
                wait = np.maximum(wait + day[t] - slot[t], 0)
                cost = cost + wait / days
        return cost + 0.8 * np.sum(slot)

    def run():  # The slots, and each day's waits.
        slots = sp.vstack([sp.eye_array(T)] * days)
        rows = sp.hstack([-slots, -sp.block_diag([change(T)] * days)])
        cost = np.r_[np.full(T, 0.8), np.full(days * T, 1 / days)]
        bounds = [(5, 30)] * T + [(0, None)] * (days * T)
        return linprog(cost, rows, -service.ravel(), bounds=bounds).x[:T]

    slot = dc.Variable(T, name="slot", bounds=(5, 30))
    return case("appointments", loss(slot), np.full(T, 15.0), loss, run, "LP with HiGHS")


def reservoir(T=300):
    """Daily releases for hydropower. The head follows the level, and a full lake spills."""
    rng, day = np.random.default_rng(23), np.arange(T)
    inflow = rng.gamma(3, (3 + 2.5 * np.sin(2 * np.pi * day / 150)) / 3)
    price = 1 + 0.3 * np.sin(2 * np.pi * day / 7) + 0.2 * rng.random(T)
    full, turbine, first = 60.0, 5.0, 30.0

    def income(t, release, level):
        return price[t] * (release - 0.03 * release**2) * (1 + level / full) ** 0.5

    def loss(wish):
        level, earned = first, 0.0
        for t in range(T):
            release = np.minimum(wish[t], level + inflow[t])
            level = np.minimum(level + inflow[t] - release, full)
            earned = earned + income(t, release, level)
        return -earned

    def run():
        release, level, spill = (ca.SX.sym(name, T) for name in "rls")
        balance = level - ca.vertcat(first, level[:-1]) - inflow + release + spill
        earned = sum(income(t, release[t], level[t]) for t in range(T))
        nlp = {"x": ca.vertcat(release, level, spill), "f": -earned, "g": balance}
        found = ca.nlpsol("peer", "ipopt", nlp, QUIET)(
            x0=np.repeat([2, first, 0], T),
            lbx=0,
            ubx=np.repeat([turbine, full, np.inf], T),
            lbg=0,
            ubg=0,
        )
        return np.clip(found["x"].full().ravel()[:T], 0, turbine)

    wish = dc.Variable(T, name="wish", bounds=(0, turbine))
    return case("reservoir", loss(wish), np.full(T, 2.0), loss, run, "Ipopt with spills")


def long_rollout(T=2000):
    """The pendulum of `rollout`, held above the horizontal, where it is unstable, for 100 s."""
    h = 0.05

    def step(angle, speed, u, clip, sin):
        torque = clip(u, 1.5) - sin(angle) - 0.2 * clip(speed / 0.05, 1)
        speed = speed + h * torque
        angle = angle + h * speed
        return angle, speed, h * ((angle - 2) ** 2 + 0.1 * speed**2 + 0.05 * u**2)

    def loss(u):
        angle = speed = cost = 0.0
        for t in range(T):
            angle, speed, price = step(angle, speed, u[t], lambda v, c: np.clip(v, -c, c), np.sin)
            cost = cost + price
        return cost

    def run():
        """The friction is smoothed, ever less. Feedback then tracks that path on the true one."""
        u, angle, speed = (ca.MX.sym(name, T) for name in "uas")
        width = ca.MX.sym("width")

        def clip(v, c):
            return v if c > 1 else (ca.hypot(v + c, width) - ca.hypot(v - c, width)) / 2

        before = (ca.vertcat(0, state[:-1]) for state in (angle, speed))
        angles, speeds, prices = step(*before, u, clip, ca.sin)
        nlp = {
            "x": ca.vertcat(u, angle, speed),
            "p": width,
            "f": ca.sum1(prices),
            "g": ca.vertcat(angles - angle, speeds - speed),
        }
        solve, z, most = ca.nlpsol("peer", "ipopt", nlp, QUIET), 0, np.repeat([1.5, 1e9, 1e9], T)
        for size in (1.0, 0.1, 0.01):
            z = solve(x0=z, p=size, lbx=-most, ubx=most, lbg=0, ubg=0)["x"]
        plan, angles, speeds = z.full().reshape(3, T)
        a = s = 0.0
        for t in range(T):
            if t:
                plan[t] += 3 * (angles[t - 1] - a) + 2 * (speeds[t - 1] - s)
            a, s, _ = step(a, s, plan[t], lambda v, c: min(max(v, -c), c), np.sin)
        return plan

    f = loss(dc.Variable(T, name="u"))
    return case("long_rollout", f, np.zeros(T), loss, run, "Ipopt with multiple shooting")


def robust_holt(T=1000):
    """Holt's smoothing with clipped errors. It has four unknowns, so lifting would not pay."""
    rng = np.random.default_rng(24)
    y = np.cumsum(np.cumsum(0.03 * rng.normal(size=T)) + 0.3 * rng.normal(size=T))
    y += rng.normal(size=T) + 15 * rng.normal(size=T) * (rng.random(T) < 0.03)
    x0, low, high = np.array([0.5, 0.1, 0, 0]), [0, 0, -20, -5], [1, 1, 20, 5]

    def loss(p, clip=np.clip):
        level, trend, cost = p[2], p[3], 0.0
        for t in range(T):
            error = y[t] - level - trend
            kept = clip(error, -2.5, 2.5)
            cost = cost + kept * (error - kept / 2)
            level, trend = level + trend + p[0] * kept, trend + p[1] * kept
        return cost

    def run():
        p = ca.SX.sym("p", 4)
        nlp = {"x": p, "f": loss(p, lambda v, a, b: ca.fmin(ca.fmax(v, a), b))}
        solve = ca.nlpsol("peer", "ipopt", nlp, QUIET | {"ipopt.max_iter": 50})
        return solve(x0=x0, lbx=low, ubx=high)["x"].full()

    p = dc.Variable(4, name="p", bounds=(low, high))
    return case("robust_holt", loss(p), x0, loss, run, "Ipopt on the loop as it stands")


LOOPS = {
    model.__name__: model
    for model in (battery, lost_sales, appointments, reservoir, long_rollout, robust_holt)
}
