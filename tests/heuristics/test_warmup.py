"""The quasi-Newton phase before the bundle loop."""

import numpy as np
import pytest
from support import assert_certified, assert_solved, black_box, crescent, minimise

import dcmodel as dc


def warm(result):
    return sum(record.step == "warmup" for record in result.history)


@pytest.mark.parametrize("wanted", [None, False, True])
def test_a_small_model_has_one_only_on_request(wanted):
    result = minimise(crescent(dc.Variable(2)), [-1.5, 2], warm_up=wanted)
    assert_solved(result, "structured", 0)
    assert bool(warm(result)) == bool(wanted)


def test_a_large_fit_has_one_unless_it_is_forbidden():
    rng = np.random.default_rng(0)
    f = dc.norm(rng.normal(size=(3000, 30)) @ dc.Variable(30) - rng.laplace(5, size=3000), 1)
    chosen, cold = minimise(f, 1.0), minimise(f, 1.0, warm_up=False)
    assert warm(chosen) and not warm(cold)
    assert_solved(chosen, "structured", cold.value)
    assert chosen.qp_solves < cold.qp_solves


def test_it_keeps_the_bounds_and_the_linear_constraints():
    x, points = dc.Variable(8, bounds=(0, 0.3)), []
    f = dc.sum_squares(x - np.linspace(-1, 1, 8)) + dc.norm(dc.diff(x), 1) / 10
    constraints = [dc.sum(x) == 1, x[6] + x[7] <= 0.5]
    result = minimise(f, 0.125, constraints, warm_up=True, callback=lambda r: points.append(r.x))
    assert_solved(result, "structured", minimise(f, 0.125, constraints, warm_up=False).value)
    points = np.array(points)
    assert warm(result) and points.min() >= 0 and points.max() <= 0.3
    assert np.allclose(points.sum(axis=1), 1) and points[:, 6:].sum(axis=1).max() <= 0.5 + 1e-9


def test_it_serves_a_penalty_and_survives_the_edge_of_the_domain():
    x = dc.Variable(2)
    result = minimise(-dc.sum(dc.log(x)), [0.01, 0.9], [x @ x <= 2], warm_up=True)
    assert_solved(result, "structured", 0, [1, 1])
    assert warm(result)


def test_it_leaves_an_escape_to_the_loop():
    x = dc.Variable(2)
    assert minimise(abs(x[0]) - x[1], 1.0, warm_up=True).status == "unbounded"


def test_a_budget_ends_it_at_its_best_point():
    result = minimise(crescent(dc.Variable(2)), [-1.5, 2], warm_up=True, max_evaluations=12)
    assert result.evaluations <= 12
    assert result.value == min(record.value for record in result.history) < 4.25


def test_a_black_box_with_a_hundred_unknowns():
    def chained(x):
        pairs = -x[:-1] - x[1:]
        return np.sum(np.maximum(pairs, pairs + x[:-1] ** 2 + x[1:] ** 2 - 1))

    f = dc.external(black_box(chained, 100), dc.Variable(100))
    result = minimise(f, -0.5, max_evaluations=20_000)
    assert_certified(result)
    assert warm(result) and result.value == pytest.approx(-99 * np.sqrt(2), rel=1e-6)


def test_wood_function_passes_its_saddle():
    a, b, c, d = dc.Variable(4, bounds=(-10, 10))
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    f = valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10
    assert_solved(minimise(f, [-3, -1, -3, -1], max_evaluations=150), "structured", 0, [1] * 4)
