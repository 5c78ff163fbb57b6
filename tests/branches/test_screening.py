"""With thousands of kinks the far ones are folded, and users still see them all."""

import numpy as np
import pytest
from scipy.optimize import linprog
from support import assert_certified, minimise

import dcmodel as dc

ROWS = 6500
_rng = np.random.default_rng(3)
A = np.column_stack([np.ones(ROWS), _rng.normal(size=(ROWS, 3)) * [1, 10, 0.1]])
b = A @ [1, 2, -1, 5] + _rng.laplace(size=ROWS)


@pytest.fixture(scope="module", params=[False, True], ids=["cold", "warm"])
def fit(request):
    errors = abs(A @ dc.Variable(4) - b)
    problem = dc.Problem(dc.Minimize(dc.sum(errors)))
    problem.solve(warm_up=request.param)
    return problem, errors


def test_value_and_weights_are_those_of_the_linear_program(fit):
    problem, errors = fit
    dual = linprog(b, A_eq=A.T, b_eq=np.zeros(4), bounds=(-1, 1))
    assert_certified(problem.result)
    assert problem.value == pytest.approx(-dual.fun, rel=1e-9)
    record = problem.result.active[errors]
    np.testing.assert_allclose(record.weights[0] - record.weights[1], dual.x, atol=1e-5)
    assert record.convex.all() and record.tied.sum() == 4


def test_the_model_holds_the_far_kinks_too(fit):
    problem, move = fit[0], np.array([3.0, -1.0, 2.0, 7.0])
    change = np.abs(A @ (problem.result.x + move) - b).sum() - problem.value
    assert problem.model.piecewise(move) == pytest.approx(change)
    assert problem.model.delta_plus(move) == pytest.approx(change)


def test_a_point_beside_the_solution_is_refused(fit):
    problem = fit[0]
    verdict = problem.check(problem.result.x + 1e-2)
    assert not verdict.stationary and problem.oracle(verdict.better)[0] < verdict.value


def test_folded_concave_kinks_leave_no_descent():
    def loss(x):
        return np.sum(np.minimum(abs(A @ x - b), 2))

    result = minimise(loss(dc.Variable(4)), np.linalg.lstsq(A, b)[0])
    assert_certified(result)
    moves = np.random.default_rng(0).normal(size=(300, 4)) * 1e-6
    assert min(loss(result.x + move) for move in moves) >= result.value - 1e-9


def test_folded_largest_entries():
    result = minimise(dc.sum_largest(b - A @ dc.Variable(4, bounds=(-3, 3)), 200))
    assert_certified(result)
    # By duality: the weights sum to 200, and each bound takes up what is left of the slope.
    cost, eye = np.concatenate([-b, np.full(8, 3.0)]), np.eye(4)
    rows = np.vstack([np.hstack([A.T, eye, -eye]), np.append(np.ones(ROWS), np.zeros(8))])
    bounds = [(0, 1)] * ROWS + [(0, None)] * 8
    dual = linprog(cost, A_eq=rows, b_eq=[0, 0, 0, 0, 200], bounds=bounds)
    assert result.value == pytest.approx(-dual.fun)
