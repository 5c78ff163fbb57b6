"""Models whose variables, values or constraints are far from the scale of 1 or of their start."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support import assert_certified, minimise

import dcmodel as dc


def test_a_tiny_minimum_is_not_mistaken_for_zero():
    t = np.linspace(0, 5e-3, 60)
    y = 2e-6 * np.exp(-t / 8e-4) + 3e-7 + np.random.default_rng(0).laplace(0, 2e-8, 60)

    def profile(tau):
        basis = np.column_stack([np.exp(-t / tau), np.ones(60)])
        return np.linalg.lstsq(basis, y)[1][0]

    best = minimize_scalar(profile, bounds=(1e-4, 1e-2), options={"xatol": 1e-12})
    a, tau, c = dc.Variable(), dc.Variable(bounds=(1e-6, None)), dc.Variable()
    result = minimise(dc.sum_squares(a * dc.exp(-t / tau) + c - y), [1, 1, 0])
    assert_certified(result)
    assert result.value == pytest.approx(best.fun, rel=1e-6, abs=0)


@pytest.mark.parametrize("seed", range(3))
def test_each_variable_may_have_its_own_unit(seed):
    rng = np.random.default_rng(seed)
    A, b, units = rng.normal(size=(40, 8)), rng.normal(size=40), 10 ** rng.uniform(-5, 5, 8)
    best = cp.Problem(cp.Minimize(cp.norm1(A @ cp.Variable(8) - b))).solve(solver="CLARABEL")
    result = minimise(dc.norm((A * units) @ dc.Variable(8) - b, 1))
    assert_certified(result)
    assert result.value == pytest.approx(best, rel=1e-7)
    assert result.evaluations < 20


@pytest.mark.parametrize("seed", range(3))
def test_constraints_that_are_far_steeper_at_the_start(seed):
    rng = np.random.default_rng(seed)
    A, target = rng.normal(size=(6, 4)), 3 * rng.normal(size=4)
    y, x = cp.Variable(4), dc.Variable(4)
    reference = cp.Problem(cp.Minimize(cp.norm1(y - target)), [A @ y <= np.log(2)])
    f = dc.norm(x - target, 1) + dc.sum_squares(dc.pos(x - 100))
    result = minimise(f, 15 * rng.normal(size=4), [dc.exp(A @ x) <= 2])
    assert_certified(result)
    assert result.value == pytest.approx(reference.solve(solver="CLARABEL"), abs=1e-6)


def test_a_start_far_up_an_exponential():
    x = dc.Variable()
    result = minimise(dc.exp(x) + abs(x - 1) / 2, 300)
    assert_certified(result)
    assert result.x[0] == pytest.approx(np.log(0.5), abs=1e-5)
    assert result.evaluations < 200  # Newton steps alone move by 1 each, and would need 300.


def test_a_term_that_every_row_reads_keeps_the_model_sparse():
    b, x, y = np.random.default_rng(0).normal(size=400), dc.Variable(400), cp.Variable(400)
    reference = cp.Minimize(cp.norm1(y - cp.mean(y)) + cp.sum_squares(y - b))
    result = minimise(dc.norm(x - dc.mean(x), 1) + dc.sum_squares(x - b))
    assert_certified(result)
    assert result.value == pytest.approx(cp.Problem(reference).solve(solver="CLARABEL"), rel=1e-7)
    data = result.model.subproblem(0).get_problem_data("CLARABEL")[0]
    assert data["A"].nnz < 50 * 400
