"""`infeasible`, `unbounded` and `stalled` come with evidence, or with their cause."""

import numpy as np
import pytest
from scipy.optimize import linprog
from support import assert_certified, assert_failed, minimise

import dcmodel as dc


def test_a_farkas_vector_adds_the_guilty_rows_up_to_a_contradiction():
    x = dc.Variable(3, name="x")
    A, b = np.array([[1, 1e3, 0], [-1e3, 0, 0], [0, -1, 0], [0, 1, 1]]), [1, -2e3, 0, 77]
    result = minimise(x.sum(), None, [A[i] @ x <= b[i] for i in range(4)])
    assert_failed(result, "infeasible")
    y = np.ravel(result.farkas)
    assert (y[:3] > 0).all() and y[3] == 0 and "77" not in result.message
    assert y @ b < 0 and (np.abs(y @ A) <= 1e-12 * (y @ np.abs(A))).all()


@pytest.mark.parametrize("form", ["linear", "abs"])
@pytest.mark.parametrize("share", [0.95, 1.05])
def test_a_band_around_timestamps_is_feasible_only_if_it_is_wide_enough(share, form):
    rng = np.random.default_rng(0)
    seconds = np.sort(rng.uniform(0, 10, 15)).round(2)
    y, ones = 20 + seconds / 3 + 0.3 * rng.normal(size=15), np.ones(15)
    rows = np.r_[np.c_[seconds, ones, -ones], np.c_[-seconds, -ones, -ones]]
    width = share * linprog([0, 0, 1], rows, np.r_[y, -y], bounds=(None, None)).fun
    x = dc.Variable(2)
    miss = x[0] * (1.72e9 + seconds) + x[1] - y
    band = [abs(miss) <= width] if form == "abs" else [miss <= width, -miss <= width]
    result = minimise(x[0], None, band)
    if share < 1:
        assert_failed(result, "infeasible")
    else:
        assert_certified(result)
        right = linprog([1, 0], rows[:, :2], np.r_[y, -y] + width, bounds=(None, None)).fun
        assert result.value == pytest.approx(right, abs=1e-4) and result.violation < 1e-4


@pytest.mark.parametrize("limit", [1e9, 1e12, 1e15])
def test_a_far_limit_is_still_a_limit(limit):
    x = dc.Variable(2)
    result = minimise(-x[0], None, [x[0] <= x[1], x[1] <= limit])
    assert_certified(result)
    assert result.value == pytest.approx(-limit)


@pytest.mark.parametrize("f", [lambda x: 1 / x, lambda x: x**-0.01, lambda x: 1 / dc.log(x)])
def test_an_infimum_at_infinity_says_so(f):
    result = minimise(f(dc.Variable(bounds=(2, None))))
    assert_failed(result, "stalled")
    assert "infinity" in result.message


def test_an_infimum_at_infinity_along_a_constraint():
    x = dc.Variable(2)
    assert_failed(minimise(x[1], None, [x[1] >= dc.exp(x[0])]), "stalled")


def test_a_logarithm_does_not_level_off():
    assert_failed(minimise(-dc.log(dc.Variable(bounds=(2, None)))), "unbounded")


def test_a_pole_ends_the_solve_soon():
    result = minimise(1 / dc.Variable(name="x"), -1, max_evaluations=400)
    assert_failed(result, "stalled")
    assert "1 / x" in result.message


def test_a_wrong_derivative_names_its_constraint():
    right = {"type": "ineq", "fun": lambda x: 5 - x[0], "jac": lambda x: np.array([-1.0, 0])}
    wrong = {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: 2 * x}
    result = dc.minimize(lambda x: ((x - 2) ** 2).sum(), [0.1, 0.1], constraints=[right, wrong])
    assert not result.success and "constraint 1" in result.message and result.nfev < 50


def test_an_exponential_tail_ends_within_a_small_budget():
    result = minimise(dc.logsumexp([0, dc.Variable()]), max_evaluations=150)
    assert_failed(result, "stalled")
    assert "infinity" in result.message
