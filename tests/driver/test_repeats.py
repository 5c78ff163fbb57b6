"""Solving one problem again."""

import numpy as np
import pytest
from support import assert_certified

import dcmodel as dc


def on_a_circle(p):
    x = dc.Variable(2)
    return dc.Problem(dc.Minimize(abs(x[0] - p) + 9 * x[1]), [x @ x <= 4, x[0] + x[1] <= p])


def with_concave_kinks(p):
    x = dc.Variable(3)
    return dc.Problem(dc.Minimize(dc.sum(dc.minimum(abs(x - p * np.arange(3)), 5)) + x @ x / 9))


def with_a_warm_up(p):
    A, x = np.random.default_rng(0).normal(size=(3000, 30)), dc.Variable(30)
    return dc.Problem(dc.Minimize(dc.norm(A @ x - p * np.cos(np.arange(3000)), 1)))


MODELS = [on_a_circle, with_concave_kinks, with_a_warm_up]


@pytest.mark.parametrize("model", MODELS)
def test_from_its_own_solution(model):
    problem = model(dc.Parameter(value=1.0))
    first = problem.solve(0.5)
    seen = []
    again = problem.solve(callback=seen.append)
    assert_certified(again)
    assert again.evaluations == len(seen) == 1 and again.history[0].step == "start"
    assert again.value == first.value and (again.x == first.x).all()
    assert "stationary" in str(again) and again.model is not None
    assert model(1.0).solve(first.x).x == pytest.approx(first.x, abs=1e-5)


@pytest.mark.parametrize("model", MODELS)
def test_the_past_changes_no_answer(model):
    p = dc.Parameter(value=1.0)
    problem = model(p)
    for p.value in (1.0, 1.1, 1.1, 300.0, 1.2):
        start = problem.result.x if problem.result else 0.5
        result, fresh = problem.solve(start), model(p.value).solve(start)
        assert_certified(result)
        assert result.value == pytest.approx(fresh.value, rel=1e-6)


def test_other_tolerances_get_their_own_certificate():
    problem = with_concave_kinks(1.0)
    problem.solve(0.5)
    assert problem.solve(epsilon=1e-3).certificate.radius == 1e-3
    assert len(problem.solve(epsilon=1e-3, keep_models=True).snapshots) > 0


def test_a_function_of_the_users_may_have_changed():
    target, x = [1.0], dc.Variable()
    f = dc.external(lambda v: ((v - target[0]) ** 2, 2 * (v - target[0])), x)
    problem = dc.Problem(dc.Minimize(f))
    problem.solve(0.0)
    target[0] = 2.0
    assert problem.solve().x == pytest.approx([2], abs=1e-3)


def test_the_summary_says_what_the_warm_up_did():
    result = with_a_warm_up(1.0).solve(0.5)
    count = sum(record.step == "warmup" for record in result.history)
    assert f"({count} in the warm-up, for " in " ".join(str(result).split())
    assert "warm-up" not in str(with_concave_kinks(1.0).solve(0.5))
