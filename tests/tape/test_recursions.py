"""Long recursions and large tables, which have sweeps of their own, against plain NumPy."""

import cvxpy as cp
import numpy as np
import pytest
from support import assert_certified, differences, distance_to_hull, minimise

import dcmodel as dc

STEPS = 60
DEMAND = np.random.default_rng(0).uniform(0, 2, STEPS)


def reservoir(u):
    level, total = 1.0, 0.0
    for t in range(STEPS):
        level = np.clip(level + u[t] - DEMAND[t], 0, 2)
        total = total + abs(level - 0.8) + u[t] ** 2
    return total


def pendulum(u):
    angle, speed, worst = 0.3, 0.0, 0.0
    for t in range(STEPS):
        speed = speed + 0.1 * (np.minimum(u[t], 1.2) - np.sin(angle) - 0.2 * speed * abs(speed))
        angle = angle + 0.1 * speed
        worst = np.maximum(worst, np.hypot(angle - 1, speed))
    return worst + angle * speed


def largest_of_three(u):
    state = 0.5
    for t in range(STEPS):
        state = np.max(np.stack([0.9 * state + u[t], -state, u[t] / (2 + state**2)])) - 0.7
    return state


@pytest.mark.parametrize("model", [reservoir, pendulum, largest_of_three])
@pytest.mark.parametrize("seed", range(2))
def test_value_and_slope_of_a_recursion(model, seed):
    point = np.random.default_rng(seed).uniform(0, 2, STEPS)
    value, slope = dc.compile(model(dc.Variable(STEPS)))(point)
    assert value == pytest.approx(model(point), rel=1e-13)
    np.testing.assert_allclose(slope, differences(model, point), atol=1e-6)


def test_ties_in_a_recursion_agree_on_one_piece():
    """f is x @ [3, -1] in disguise, and every kink is tied at 0."""
    x = dc.Variable(2)
    state = x[0]
    for _ in range(STEPS):
        state = dc.pos(state) - dc.pos(-state)
    assert distance_to_hull(dc.compile(3 * state - x[1])([0, 0])[1], [[3, -1]]) < 1e-12


def test_a_recursion_outside_its_domain_is_nan():
    u, state = dc.Variable(STEPS), 1.0
    for t in range(STEPS):
        state = dc.maximum(dc.sqrt(state + u[t]), 0.5)
    oracle = dc.compile(state)
    assert oracle(np.zeros(STEPS))[0] == 1
    assert np.isnan(oracle(-2.0 * (np.arange(STEPS) == 30))[0])


def test_a_convex_queue_matches_cvxpy():
    def model(m):
        u, queue, total = m.Variable(STEPS), 0.0, 0.0
        for t in range(STEPS):
            queue = m.pos(queue + DEMAND[t] - u[t])
            total = total + queue
        return total + m.sum_squares(u)

    result = minimise(model(dc))
    assert_certified(result)
    u, queue = cp.Variable(STEPS), cp.Variable(STEPS, nonneg=True)
    grows = queue >= cp.hstack([0, queue[:-1]]) + DEMAND - u
    reference = cp.Problem(cp.Minimize(cp.sum(queue) + cp.sum_squares(u)), [grows])
    assert result.value == pytest.approx(reference.solve("CLARABEL"))


def test_the_model_of_a_deep_recursion_is_exact():
    def shortfall(u):
        level, total = 1.0, 0.0
        for t in range(STEPS):
            level = np.clip(level + u[t] - DEMAND[t], 0, 2)
            total = total + abs(level - 0.8)
        return total

    result = minimise(shortfall(dc.Variable(STEPS)), 0.9, max_evaluations=2, warm_up=False)
    centre, move = result.bundle.center, np.random.default_rng(0).normal(size=STEPS)
    assert result.model.piecewise(move) == pytest.approx(
        shortfall(centre + move) - shortfall(centre)
    )


@pytest.mark.parametrize("origin", [0.0, 1.7e9])
def test_table_of_squared_distances(origin):
    rng = np.random.default_rng(0)
    X = origin + rng.normal(size=(2000, 3))
    centres, C = X[:5] + 1e-4, dc.Variable((5, 3))
    value, slope = dc.compile(dc.sum(dc.min(dc.sum((X[:, None] - C) ** 2, axis=2), axis=1)))(
        centres.ravel()
    )
    table = ((X[:, None] - centres) ** 2).sum(axis=2)
    pulls = [2 * (c - X[table.argmin(axis=1) == j]).sum(axis=0) for j, c in enumerate(centres)]
    assert value == pytest.approx(table.min(axis=1).sum(), rel=1e-12)
    np.testing.assert_allclose(slope, np.ravel(pulls), rtol=1e-9)


def test_distances_follow_a_parameter():
    X, C = dc.Parameter((4000, 3)), dc.Variable((2, 3))
    oracle = dc.compile(dc.sum(dc.min(dc.sum_squares(X[:, None] - C, axis=2), axis=1)))
    for X.value in (np.zeros((4000, 3)), np.full((4000, 3), 3.0)):
        nearest = min(np.sum((X.value[0] - c) ** 2) for c in (1, 2))
        assert oracle(np.repeat([1.0, 2.0], 3))[0] == pytest.approx(4000 * nearest)


def test_a_table_breaks_exact_ties_as_the_plain_formula_does():
    X, C = np.random.default_rng(0).integers(0, 7, (6000, 3)), dc.Variable((10, 3))
    tables = [
        dc.sum((data[:, None] - C) ** 2, axis=2) for data in (X, dc.Parameter(X.shape, value=X))
    ]
    value, slope = dc.compile(dc.sum(dc.min(tables[0], axis=1) - dc.min(tables[1], axis=1)))(
        X[:10].ravel()
    )
    assert value == 0 and np.abs(slope).max() < 1e-8
