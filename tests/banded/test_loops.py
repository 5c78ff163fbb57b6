"""Models that loop over time, against their convex forms in CVXPY."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import signal

import dcmodel as dc
from dcmodel import clock, descent, memory, problem, tally
from dcmodel.arrays import generic_direction
from dcmodel.backends import qp

T = 60
HOURS = 2 * np.pi * np.arange(T) / 24
NOISE = np.random.default_rng(0).normal(size=T)


def least(objective, constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")


def battery(energy=1.0, money=1.0, clip=np.clip):
    load = 1.5 + 0.4 * NOISE - 4 * np.maximum(-np.cos(HOURS), 0)
    buy = 0.25 + 0.1 * np.sin(HOURS - 3) + 0.005 * NOISE
    u, charge, cost = dc.Variable(T, bounds=(-3 * energy, 3 * energy)), 5 * energy, 0
    for t in range(T):
        flow = (new := clip(charge + u[t], 0, 10 * energy)) - charge
        grid = energy * load[t] + np.maximum(flow / 0.95, 0.95 * flow)
        cost, charge = cost + money * np.maximum(buy[t] * grid, 0.05 * grid), new
    flow = cp.Variable(T, bounds=[-3, 3])
    grid, charge = load + cp.maximum(flow / 0.95, 0.95 * flow), 5 + cp.cumsum(flow)
    bill = cp.sum(cp.maximum(cp.multiply(buy, grid), 0.05 * grid))
    return cost, [], energy * money * least(bill, [charge >= 0, charge <= 10])


def battery_in_joules():
    return battery(3.6e6, 1e-7)


def battery_with_where():
    return battery(clip=lambda s, low, high: np.where(s > high, high, np.where(s < low, low, s)))


def queue():
    arrivals, served, waiting, cost = 6 + 2 * NOISE, dc.Variable(T, bounds=(0, None)), 0, 0
    for t in range(T):
        waiting = waiting + arrivals[t]
        waiting = waiting - np.minimum(waiting, served[t])
        cost = cost + waiting
    z, w = cp.Variable(T, nonneg=True), cp.Variable(T + 1, nonneg=True)
    rules = [w[1:] >= w[:-1] + arrivals - z, cp.sum(z) <= 6.5 * T]
    best = least(cp.sum(w) + 2 * cp.norm1(cp.diff(z)), rules)
    return cost + 2 * dc.norm(dc.diff(served), 1), [dc.sum(served) <= 6.5 * T], best


def running_sum_in_constraints(count=400):
    price = 50 + 20 * np.sin(np.arange(count) / 3) + 3 * np.resize(NOISE, count)
    x = dc.Variable(count, bounds=(-1, 1))
    level = 2 + np.cumsum(np.where(x > 0, 0.9 * x, x / 0.9))
    up, down = cp.Variable(count, bounds=[0, 1]), cp.Variable(count, bounds=[0, 1])
    stored = 2 + cp.cumsum(0.9 * up - down / 0.9)
    return (
        price @ x,
        [level >= 0, level <= 4],
        least(price @ (up - down), [cp.abs(stored - 2) <= 2]),
    )


def short_running_sum_in_constraints():
    return running_sum_in_constraints(120)


def running_maximum(count=600):
    y, x, z = np.cumsum(np.resize(NOISE, count) + 0.1), dc.Variable(count), cp.Variable(count)
    best = least(cp.sum_squares(z - y) + cp.sum(cp.cummax(cp.abs(z))), [])
    return dc.sum_squares(x - y) + dc.sum(dc.cummax(abs(x))), [], best


def heating(count=600):
    outside, price = 0.5 + 0.5 * np.sin(np.arange(count) / 4), 1 + np.cos(np.arange(count)) / 2
    u, z, y = (
        dc.Variable(count, bounds=(0, 6)),
        cp.Variable(count, bounds=[0, 6]),
        cp.Variable(count + 1),
    )
    warmth = dc.lfilter([1], [1, -0.9], np.minimum(u, u / 2 + 1) + outside)
    rules = [y[0] == 0, y[1:] <= 0.9 * y[:-1] + cp.minimum(z, z / 2 + 1) + outside]
    best = least(price @ z + 3 * cp.sum(cp.pos(20 - y[1:])), rules)
    return price @ u + 3 * dc.sum(dc.pos(20 - warmth)), [], best


@pytest.mark.parametrize(
    "model",
    [
        battery,
        battery_in_joules,
        battery_with_where,
        queue,
        running_sum_in_constraints,
        short_running_sum_in_constraints,
        running_maximum,
        heating,
    ],
)
def test_the_convex_optimum_is_certified_by_lifted_steps(model):
    cost, constraints, best = model()
    result = dc.Problem(dc.Minimize(cost), constraints).solve(max_evaluations=40)
    assert result.success and result.value == pytest.approx(best, rel=1e-6)
    assert result.certificate._data.net is not None
    assert pickle.loads(pickle.dumps(result.certificate)).verify()


def test_a_certificate_fails_with_other_weights_or_at_another_point():
    result = dc.Problem(dc.Minimize(battery()[0])).solve()
    data = result.certificate._data
    for other in (
        {"net": data.net._replace(weights=data.net.weights[::-1])},
        {"centre": data.centre * 0.99},
    ):
        forged = pickle.loads(pickle.dumps(result.certificate))
        vars(forged._data).update(other)
        assert not forged.verify()


def test_the_model_and_the_kinks_can_be_inspected():
    cost = battery()[0]
    result = dc.Problem(dc.Minimize(cost)).solve()
    step = 0.3 * NOISE
    assert result.model.piecewise(step) == pytest.approx(
        dc.compile(cost)(result.x + step)[0] - result.value
    )
    assert any(kink.tied.any() for kink in result.active.kinks) and len(result.bundle) >= 1


@pytest.mark.parametrize("steps", [20, 40, 400])
def test_a_tank_that_empties_at_every_step(steps):
    a, level, cost = dc.Variable(bounds=(0, None)), 0.0, 0.0
    for _ in range(steps):
        level = level + a
        level = level - dc.minimum(level, 10)
        cost = cost + level
    result = dc.Problem(dc.Minimize(cost + (a - 3) ** 2)).solve(1, max_evaluations=30)
    assert result.success and result.x == pytest.approx([3])


def test_a_relu_network_as_the_dynamics():
    rng = np.random.default_rng(2)
    W, V, b = rng.normal(size=(6, 2)) / 2, rng.normal(size=(2, 6)) / 12, rng.normal(size=6) / 3

    def cost(u):
        state, total = np.zeros(2), 0
        for t in range(T):
            state = 0.8 * state + V @ np.maximum(W @ state + b, 0) + np.array([0.3, 0.1]) * u[t]
            total = total + (state[0] - np.sin(t / 9)) ** 2 + 0.05 * abs(u[t])
        return total

    result = dc.Problem(dc.Minimize(cost(dc.Variable(T)))).solve()
    assert result.success and result.value == pytest.approx(cost(result.x))
    moves = 1e-4 * np.vstack([np.eye(T), -np.eye(T)])
    assert min(cost(result.x + move) for move in moves) >= result.value - 1e-9


def pendulum(target):
    def cost(u):
        angle = speed = total = 0.0
        for t in range(len(u)):
            torque = np.clip(u[t], -1.5, 1.5) - np.sin(angle) - 0.2 * np.clip(speed / 0.05, -1, 1)
            speed = speed + 0.05 * torque
            angle = angle + 0.05 * speed
            total = total + 0.05 * ((angle - target) ** 2 + 0.1 * speed**2 + 0.05 * u[t] ** 2)
        return total

    return cost


def test_an_unstable_rollout_is_solved_by_multiple_shooting():
    cost = pendulum(2)
    with tally.recording() as counts:
        result = dc.Problem(dc.Minimize(cost(dc.Variable(300)))).solve(max_evaluations=40)
    assert result.success and counts["banded: multiple shooting"]
    # Friction holds 0.2 of the weight at the angle 2, and the motor about the rest.
    assert np.median(result.x) == pytest.approx(np.sin(2) - 0.2, abs=0.05)
    assert result.value == pytest.approx(cost(result.x))


def test_the_edge_of_a_plateau_is_tried_without_a_loop_too():
    x = dc.Variable(2)
    result = dc.Problem(dc.Minimize(dc.sum((np.clip(x, 0, 1) - 0.25) ** 2))).solve([7, -30])
    assert result.success and result.x == pytest.approx([0.25, 0.25])


@pytest.mark.parametrize(
    "step",
    [
        lambda s, u: abs(s) - u,
        lambda s, u: np.maximum(-s, u) - np.minimum(s, 0) / 2,
        lambda s, u: dc.max([u, -s, s / 2, -1]) - u / 3,
        lambda s, u: u - dc.norm([s, u]) / 2,
    ],
)
def test_ties_along_a_recursion_give_the_slope_of_one_piece(step):
    """The function is positively homogeneous near 0, so that slope holds all along a ray."""
    x, state = dc.Variable(T), 0.0
    for t in range(T):
        state = step(state, x[t])
    oracle = dc.compile(state)
    ray = generic_direction(T)
    assert oracle(np.zeros(T))[1] == pytest.approx(oracle(1e-3 * ray)[1], abs=1e-9)


def test_the_time_limit_holds_while_compiling(monkeypatch):
    monkeypatch.setattr(problem, "COMPILING_GRACE", 0.0)
    loop = dc.Problem(dc.Minimize(queue()[0]))
    result = loop.solve(np.ones(T), time_limit=1e-9)
    assert result.status == "time_limit" and "compiled" in repr(result)
    assert np.array_equal(result.x, np.ones(T)) and np.isnan(result.value)
    assert loop.solve().success


def test_compiling_looks_at_the_clock_all_along(monkeypatch):
    looks, x, state = itertools.count(), dc.Variable(), 0.0
    for _ in range(5000):
        state = abs(state - x)
    monkeypatch.setattr(clock, "check", lambda: next(looks))
    dc.compile(state)
    assert next(looks) > 5
    monkeypatch.setattr(memory, "limit", lambda: 10**7)
    with pytest.raises(dc.Error, match="fewer steps"):
        dc.compile(state)


def test_a_lifted_loop_needs_no_room_for_a_dense_jacobian(monkeypatch):
    count = 400
    demand, u, stock, costs = np.resize(NOISE, count), dc.Variable(count, bounds=(-1, 1)), 0.0, []
    for t in range(count):
        stock = 0.9 * stock + u[t] - demand[t]
        costs.append(abs(stock))
    loop = dc.Problem(dc.Minimize(sum(costs)))
    z, s = cp.Variable(count, bounds=[-1, 1]), cp.Variable(count + 1)
    best = least(cp.norm1(s), [s[0] == 0, s[1:] == 0.9 * s[:-1] + z - demand])
    monkeypatch.setattr(memory, "capacity", lambda: count**2 // 2)
    result = loop.solve()
    assert result.success and result.value == pytest.approx(best, rel=1e-6)
    with pytest.raises(dc.Error, match="Jacobian"):
        loop.solve(warm_up=True)


def certified_by_lifted_steps(result):
    return result.success and result.certificate._data.net is not None


def test_a_very_unstable_rollout_is_certified():
    cost = pendulum(2.3)
    result = dc.Problem(dc.Minimize(cost(dc.Variable(1500)))).solve(max_evaluations=40)
    assert certified_by_lifted_steps(result) and result.value == pytest.approx(cost(result.x))
    angles = np.linspace(2, 2.6, 6001)  # At rest, the motor holds all the weight.
    rest = angles[np.argmin((angles - 2.3) ** 2 + 0.05 * np.sin(angles) ** 2)]
    assert np.median(result.x) == pytest.approx(np.sin(rest), abs=1e-3)


def test_unknowns_with_no_slope_at_all_do_not_spoil_the_certificate():
    """After an epidemic has passed, the best distancing is 0, where its cost has no slope."""

    def cost(u):
        healthy, ill, total = 0.99, 0.01, 0.0
        for t in range(len(u)):
            new = 0.3 * (1 - u[t]) * healthy * ill
            healthy, ill = healthy - new, ill + new - 0.1 * ill
            total = total + u[t] ** 2 + 50 * np.maximum(ill - 0.05, 0)
        return total

    result = dc.Problem(dc.Minimize(cost(dc.Variable(200, bounds=(0, 0.8))))).solve()
    assert certified_by_lifted_steps(result)
    moves = 1e-5 * np.hstack([np.eye(200), -np.eye(200)])
    assert cost(np.clip(result.x[:, None] + moves, 0, 0.8)).min() >= result.value - 1e-9


def test_a_clip_is_not_pinned_to_its_edge_when_f_would_leave_it():
    rng, count = np.random.default_rng(1), 200
    wanted = np.sign(np.sin(np.arange(count) / 9)) + rng.normal(0, 0.1, count)
    b, a = signal.butter(2, 0.2)
    drive = np.clip(dc.Variable(count, bounds=(-2, 2)), -1.5, 1.5)
    cost = dc.sum(abs(dc.lfilter(b, a, drive) - wanted)) + 0.05 * dc.sum(abs(drive))
    start = np.random.default_rng(10).uniform(-2, 2, count)
    result = dc.Problem(dc.Minimize(cost)).solve(start, max_evaluations=60)
    z, response = cp.Variable(count, bounds=[-1.5, 1.5]), signal.lfilter(b, a, np.eye(count), 0)
    best = least(cp.norm1(response @ z - wanted) + 0.05 * cp.norm1(z), [])
    assert result.success and result.value == pytest.approx(best, rel=1e-6)


def test_the_general_method_goes_on_if_a_lifted_subproblem_is_not_solved(monkeypatch):
    def unsolved(*_):
        raise qp.Unsolved

    monkeypatch.setattr(qp, "solve_lifted", unsolved)
    cost, constraints, best = queue()
    result = dc.Problem(dc.Minimize(cost), constraints).solve()
    assert result.success and result.value == pytest.approx(best, rel=1e-6)


def test_a_minimum_on_the_edge_of_its_piece_is_left():
    """The steps end 7e-7 from a concave kink, and nearer ones are tied."""
    rng = np.random.default_rng(51)
    count, _ = rng.integers(40, 60), rng.random()
    _, price, inflow = (rng.integers(-2, 3, count) for _ in range(3))

    def cost(u):
        s = total = 0.0
        for t in range(count):
            old, s = s, np.minimum(0.7 * np.abs(s) - u[t] + inflow[t], 3)
            total = total + 2 * price[t] * u[t] + 0.1 * u[t] ** 2 + s + np.minimum(abs(s - old), 1)
        return total

    result = dc.Problem(dc.Minimize(cost(dc.Variable(count, bounds=(-1, 1))))).solve(0.0)
    moves = 1e-5 * np.hstack([np.eye(count), -np.eye(count)])
    assert result.success
    assert cost(np.clip(result.x[:, None] + moves, -1, 1)).min() >= result.value - 1e-8


def test_a_harvest_at_the_limit_of_what_regrows():
    def cost(u):
        stock, total = 0.5, 0.0
        for t in range(len(u)):
            catch = np.minimum(u[t], 0.8 * stock)
            stock = stock - catch
            stock = stock + 0.5 * stock * (1 - stock)
            total = total + catch**2 - (1.15 + 0.1 * np.sin(t)) * catch
        return total

    result = dc.Problem(dc.Minimize(cost(dc.Variable(300, bounds=(0, 1))))).solve(
        max_evaluations=40
    )
    catch, stock = cp.Variable(300, nonneg=True), cp.Variable(301)
    left = stock[:-1] - catch
    rules = [stock[0] == 0.5, catch <= 0.8 * stock[:-1], stock[1:] <= 1.5 * left - left**2 / 2]
    best = least(cp.sum_squares(catch) - (1.15 + 0.1 * np.sin(np.arange(300))) @ catch, rules)
    assert result.success and result.value == pytest.approx(best, rel=1e-6)


def test_a_battery_whose_limits_are_on_the_flows(monkeypatch):
    """Its relaxations are unbounded. Lifted steps find the optimum, though no certificate."""
    monkeypatch.setattr(descent, "affords_branch_model", lambda _: False)
    price = 50 + 20 * np.sin(HOURS) + 4 * NOISE
    x, level, cost = dc.Variable(T, bounds=(-1, 1)), 2.0, 0.0
    for t in range(T):
        bought = np.minimum(np.maximum(x[t], 0), (4 - level) / 0.9)
        sold = np.minimum(np.maximum(-x[t], 0), 0.9 * level)
        level, cost = level + 0.9 * bought - sold / 0.9, cost + price[t] * (bought - sold)
    up, down = cp.Variable(T, bounds=[0, 1]), cp.Variable(T, bounds=[0, 1])
    best = least(price @ (up - down), [cp.abs(cp.cumsum(0.9 * up - down / 0.9)) <= 2])
    result = dc.Problem(dc.Minimize(cost)).solve(max_evaluations=20)
    assert result.value == pytest.approx(best, rel=1e-6)
