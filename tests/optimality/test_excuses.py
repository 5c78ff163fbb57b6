"""Nothing that f does not have excuses a slope or a violation, and the audit need not step in."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from support import assert_certified, minimise

import dcmodel as dc
from dcmodel import tally


@pytest.fixture(autouse=True)
def audit_stays_idle():
    with tally.recording() as counts:
        yield
    assert not [event for event in counts if event.startswith("audit:")]


def smoothed(level, steps, gain):
    state = 0.0 * level
    for _ in range(steps):
        state = state + gain * (level - state)
    return state


def damped(level, steps):
    """A second-order filter with the gain 1, whose coefficients add up to 2.3 in size."""
    before = state = 0.0 * level
    for _ in range(steps):
        before, state = state, 1.6 * state - 0.7 * before + 0.1 * level
    return state


FILTERS = {
    "fast": lambda x: smoothed(x, 150, 0.9),
    "slow": lambda x: smoothed(x, 400, 0.1),
    "second order": lambda x: damped(x, 300),
    "wide": lambda x: dc.mean(smoothed(x * np.ones(40), 120, 0.8)),
}


@pytest.mark.parametrize("name", FILTERS)
def test_a_recursion_excuses_no_violation(name):
    x = dc.Variable()
    result = minimise((x - 3) ** 2, None, [abs(FILTERS[name](x)) <= 1])
    assert_certified(result)
    assert result[x] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("name", FILTERS)
def test_a_recursion_excuses_no_slope(name):
    problem = dc.Problem(dc.Minimize((FILTERS[name](dc.Variable()) - 1) ** 2))
    assert problem.check(1).stationary and not problem.check(1.01).stationary


def test_a_recursion_gives_sensible_units():
    u, before, state, cost = dc.Variable(60), 0.0, 0.0, 0.0
    for t in range(60):
        before, state = state, 1.8 * state - 0.9 * before + 0.1 * u[t]
        cost = cost + abs(state - 1)
    result = minimise(cost + 0.01 * dc.sum_squares(u), max_evaluations=60)
    assert_certified(result)


@pytest.mark.parametrize("wild", [1e8, 1e13])
@pytest.mark.parametrize(
    "pick",
    [lambda u: dc.quantile(u, 0.75), lambda u: dc.sort(u)[12:16], lambda u: dc.sort(u)[::-1]],
)
def test_a_wild_row_excuses_no_violation(pick, wild):
    x, y = dc.Variable(), np.r_[wild, np.linspace(2.9, 3.1, 19)]
    picked = pick((x - y) ** 2)
    limits = np.r_[np.inf, np.full(19, 0.5)] if picked.size == 20 else 0.5
    assert not dc.Problem(dc.Minimize((x - 1) ** 2), [picked <= limits]).check(1).feasible


FLAT = {
    "shared mean": lambda u: dc.sum_squares(u - dc.mean(u)),
    "moments": lambda u: dc.sum_squares(u) - dc.sum(u) ** 2 / u.size,
    "logsumexp": lambda u: 1e3 * (dc.logsumexp(u) - dc.mean(u) - np.log(u.size)),
}


@pytest.mark.parametrize("size", [310, 2000])
@pytest.mark.parametrize("name", FLAT)
def test_curvature_that_f_does_not_have(name, size):
    x, c = dc.Variable(size), np.sin(np.arange(size))
    problem = dc.Problem(dc.Minimize(FLAT[name](x - c) + 1 + 1e-5 * (dc.mean(x) - 100) ** 2))
    verdict = problem.check(c)
    assert not verdict.stationary
    result = problem.solve(max_evaluations=400)
    assert_certified(result)
    assert result.value == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("start", [[0.01, 1], [0, 1], [0, -1], [-1e-3, 3]])
@pytest.mark.parametrize("root", [dc.sqrt, lambda u: u**0.3])
def test_the_way_down_from_a_cusp(root, start):
    x, y = dc.Variable(), dc.Variable()
    f = y * root(abs(x)) + (y + 1) ** 2 + x**2
    result = minimise(f, start)
    assert_certified(result)
    grid = np.linspace(0, 2, 20_001)
    roots = dc.hstack([root(grid)]).value
    assert result.value == pytest.approx(np.min(grid**2 - roots - roots**2 / 4), abs=1e-6)
    assert not dc.Problem(dc.Minimize(f)).check([0, -1]).stationary


def test_one_cusp_among_many_turns_over():
    x, y = dc.Variable(5), dc.Variable(5)
    targets = np.array([1, 2, -1, 1, 3])
    result = minimise(y @ dc.sqrt(abs(x)) + dc.sum_squares(y - targets) + x @ x, {x: 0, y: 1})
    assert result.value == pytest.approx(-0.582, abs=1e-3)


def narrow(x, rate):
    """It falls from 0 at this rate along ones, and in hardly any other direction."""
    return dc.norm(3 * x - (2 + rate) * dc.mean(x)) + x @ x


@pytest.mark.parametrize("rate", [0.2, 0.01])
@pytest.mark.parametrize("size", [4, 12, 60])
@pytest.mark.parametrize("norm", [dc.norm, lambda x: dc.sigma_max(x.reshape(2, -1))])
def test_the_way_down_from_a_subtracted_norm(norm, size, rate):
    x = dc.Variable(size)
    problem = dc.Problem(dc.Minimize(narrow(x, rate) - norm(x)))
    assert not problem.check(0).stationary
    assert problem.solve(0).value == pytest.approx(-(rate**2) / 4, rel=1e-4)


def test_a_subtracted_norm_that_does_not_win():
    x = dc.Variable(6)
    assert dc.Problem(dc.Minimize(narrow(x, -0.01) - dc.norm(x))).check(0).stationary


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_sparse_penalty_at_zero(bounds):
    x = dc.Variable(3, bounds=bounds)
    f = dc.sum_squares(x - np.array([2, 1, 0.5])) + 20 * (dc.norm(x, 1) - dc.norm(x))
    assert not dc.Problem(dc.Minimize(f)).check(0).stationary


@pytest.mark.parametrize("size", [10, 100, 200])
def test_kinks_that_cancel_exactly(size):
    x = dc.Variable(size)
    problem = dc.Problem(dc.Minimize(size * dc.max(abs(x)) - dc.sum(abs(x))))
    assert problem.check(np.ones(size)).stationary


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("start", [4.8, 7.9, 11.05])
def test_rounding_at_a_zero_is_no_noise(start):
    def singularity(p):
        c, s, ch, sh = np.cos(p[0]), np.sin(p[0]), np.cosh(p[0]), np.sinh(p[0])
        values = scipy.linalg.svdvals([[c + ch, s + sh], [sh - s, c + ch]])
        return values[-1] / values[0]

    result = dc.minimize(singularity, [start])
    assert result.success and result.fun < 1e-8, result.message


def test_a_singular_matrix_excuses_no_slope():
    a, y = np.array([1.0, -2.0, 3.0]), cp.Variable((3, 3), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.matrix_frac(a, y) + cp.trace(y)), [y[0, 1] == 5])
    least = problem.solve(solver="CLARABEL")
    y.value = None
    value = problem.solve(method="dcmodel", max_evaluations=400)
    if value != pytest.approx(least, rel=1e-6):
        result = problem.solver_stats.extra_stats
        assert result.status == "stalled" and "keep the matrix regular" in result.message


@pytest.mark.parametrize("size", [2, 7])
def test_a_subtracted_norm_in_a_constraint_opens_a_way_down(size):
    x, u = dc.Variable(size), np.ones(size) / size**0.5
    stretch = 3 * np.eye(size) - 2.1 * np.outer(u, u)  # It shrinks only what lies near u.
    problem = dc.Problem(dc.Minimize(dc.sum_squares(x + u)), [dc.norm(stretch @ x) <= dc.norm(x)])
    verdict = problem.check(np.zeros(size))
    assert not verdict.stationary and verdict.better == pytest.approx(-u, abs=1e-5)


def test_a_norm_at_its_kink_does_not_limit_the_curvature_of_other_terms():
    y, weights = dc.Variable((6, 3)), np.full((6, 3), 3.0)
    weights[1, 2] = 0.9
    f = dc.sum(weights * abs(y)) - dc.sum(dc.norm(y, axis=1)) + dc.sum_squares(y)
    result = minimise(f, np.zeros((6, 3)))
    assert result.status == "stationary" and result.value == pytest.approx(-0.0025)


def test_a_start_beside_a_pole_is_left():
    w = dc.Variable(bounds=(0, None))
    result = minimise(w / 1e-6 - 1e-6 * dc.log(w / 1e-6) + (w / 1e-6 - 3) ** 2, 1e-15)
    assert result.status == "stationary" and result.value == pytest.approx(2.75, rel=1e-5)
