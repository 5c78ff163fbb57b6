"""What one solve does for a better minimum."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from support import assert_certified, assert_solved, minimise

import dcmodel as dc

POINTS = np.array([[0, 0], [0, 1], [5, 5], [6, 5], [-4, 9], [-4, 8.0]])


@pytest.mark.parametrize("order, least", [(1, 3), (2, 3), ("squared", 1.5)])
@pytest.mark.parametrize("ridge", [0, 1e-5])
def test_a_centre_with_no_points_is_revived(order, least, ridge):
    centres, start = dc.Variable((3, 2)), np.array([[1, 4], [90, 90], [-70, 50]])
    offsets = POINTS[:, None] - centres
    table = dc.sum_squares(offsets, 2) if order == "squared" else dc.norm(offsets, order, 2)
    loss = dc.sum(dc.min(table, axis=1))
    result = minimise(loss + ridge * dc.sum_squares(centres - start), start)
    assert_certified(result)
    assert result[loss] == pytest.approx(least, abs=1e-2)


def test_a_centre_is_revived_from_a_difference_of_convex_functions():
    a, b = (dc.sum_squares(POINTS[:4] - dc.Variable(2), 1) for _ in range(2))
    result = minimise(dc.sum(a + b) - dc.sum(dc.maximum(a, b)), [3, 3, 60, 60])
    assert_solved(result, "structured", 1)


def test_a_centre_that_cannot_help_stays():
    near, far = dc.Variable(), dc.Variable(bounds=(50, 60))
    result = minimise(dc.sum(dc.minimum(*((POINTS[:, 0] - c) ** 2 for c in (near, far)))), [0, 55])
    assert_solved(result, "structured", 6 * POINTS[:, 0].var(), [0.5, 55])


def test_a_capped_loss_leaves_its_plateau():
    t, line = np.arange(8.0), dc.Variable(2)
    result = minimise(dc.sum(dc.minimum((line[0] * t + line[1] - 2 * t - 100) ** 2, 1)))
    assert_certified(result)
    assert result.value <= 7


def test_a_limit_on_nonzeros_finds_the_best_support():
    rng = np.random.default_rng(0)
    F = rng.normal(size=(30, 1)) + rng.normal(size=(30, 8)) * rng.uniform(0.5, 2, 8)
    w, v = dc.Variable(8, bounds=(0, 1)), cp.Variable(3, nonneg=True)
    result = minimise(dc.sum_squares(F @ w), 1 / 8, [dc.sum(w) == 1, dc.sum_largest(w, 3) >= 1])
    least = min(
        cp.Problem(cp.Minimize(cp.sum_squares(F[:, own] @ v)), [cp.sum(v) == 1]).solve("CLARABEL")
        for own in itertools.combinations(range(8), 3)
    )
    assert_solved(result, "structured", least)


def test_a_quantile_ends_below_that_of_the_best_tail_mean():
    returns = np.random.default_rng(0).standard_t(4, (1000, 30)) * np.linspace(1, 3, 30)
    w = dc.Variable(30, bounds=(0, 1))
    tail = dc.sum_largest(-returns @ w, 50)
    convex = minimise(tail, 1 / 30, [dc.sum(w) == 1]).x
    result = minimise(tail - dc.sum_largest(-returns @ w, 49), 1 / 30, [dc.sum(w) == 1])
    assert_certified(result)
    assert result.value < 0.95 * np.sort(-returns @ convex)[-50]


@pytest.mark.parametrize("order", [1, np.inf, "squared", "kernel"])
def test_centres_are_revived_from_any_distance(order):
    offsets = (POINTS + np.array([5e5, 1.7e9]) * (order != "kernel"))[:, None] - dc.Variable((3, 2))
    table = dc.norm(offsets, order, 2) if order in (1, np.inf) else dc.sum_squares(offsets, 2)
    nearest = dc.min(-dc.exp(-table / 8) if order == "kernel" else table, axis=1)
    result = minimise(dc.sum(nearest), [0, 0, 300, 0, 0, 300])
    assert_certified(result)
    assert result.active[nearest].branches.any(axis=1).all()
