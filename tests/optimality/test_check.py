"""`problem.check` judges a point that came from anywhere."""

import cvxpy as cp
import numpy as np
import pytest
from support import black_box, crescent, funnel

import dcmodel as dc


def assert_stationary(verdict):
    assert verdict.stationary and verdict.feasible and verdict.better is None, verdict.message
    assert verdict.certificate.verify() and verdict.certificate.ratio <= 1


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("build", [crescent, funnel])
def test_a_minimum_is_certified_and_another_point_is_beaten(build, opaque):
    x = dc.Variable(2)
    problem = dc.Problem(dc.Minimize(dc.external(black_box(build, 2), x) if opaque else build(x)))
    assert_stationary(problem.check([0, 0]))
    verdict = problem.check([0.2, 0.1])
    assert verdict.feasible and not verdict.stationary and verdict.certificate is None
    assert build(verdict.better) < verdict.value == pytest.approx(build(np.array([0.2, 0.1])))


def test_a_concave_kink_and_a_saddle_are_refuted():
    x = dc.Variable(2)
    for f in (x[0] ** 2 + x[1] ** 2 - abs(x[1]), x[0] ** 2 + (x[1] ** 2 - 1) ** 2):
        verdict = dc.Problem(dc.Minimize(f)).check([0, 0])
        assert not verdict.stationary and abs(verdict.better[1]) > 0


def test_maximising_on_a_disc():
    x = dc.Variable(2, name="x")
    problem = dc.Problem(dc.Maximize(3 * x[0] + 4 * x[1]), [x @ x <= 1, x[0] <= 5])
    assert_stationary(problem.check([0.6, 0.8]))
    inside = problem.check([1, 0])
    assert inside.value == 3 and inside.better @ [3, 4] > 3
    assert inside.better @ inside.better <= 1 + 1e-7
    outside = problem.check([3, 4])
    assert not outside.feasible and not outside.stationary and outside.violation == 24
    assert "<= 1" in outside.message and "<= 5" not in outside.message


def test_the_answer_of_cvxpy():
    rng = np.random.default_rng(0)
    A, b, y, x = rng.normal(size=(20, 3)), rng.normal(size=20), cp.Variable(3), dc.Variable(3)
    cp.Problem(cp.Minimize(cp.norm1(A @ y - b)), [y >= 0]).solve(solver="CLARABEL")
    problem = dc.Problem(dc.Minimize(dc.norm(A @ x - b, 1)), [x >= 0])
    assert_stationary(problem.check(y.value))
    assert not problem.check(y.value + 1e-3).stationary


def test_it_agrees_with_a_solve_and_changes_nothing():
    x = dc.Variable(2)
    problem = dc.Problem(dc.Minimize(x[0] + 2 * x[1]), [x @ x == 1e-6])
    result = problem.solve()
    assert_stationary(problem.check())
    assert not problem.check([1e-3, 0]).stationary
    assert problem.result is result and (x.value == result.x).all()


def test_points_beyond_the_bounds_or_the_domain():
    x = dc.Variable(bounds=(-1, 1))
    problem = dc.Problem(dc.Minimize(x - dc.log(x)))
    assert not problem.check(2).feasible and "the bounds" in problem.check(2).message
    assert not problem.check(-0.5).stationary and "domain" in problem.check(-0.5).message
