"""Proofs, against known optima, grids and enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from optima import MODELS
from random_models.bounds import grade_bound

import dcmodel as dc


def prove(f, constraints=(), sense=dc.Minimize, **options):
    return dc.Problem(sense(f), constraints).solve(globally=True, **options)


def assert_optimal(result, value, sign=1):
    assert result.status == "optimal" and result.success and result.proved, result.message
    assert result.value == pytest.approx(value, rel=1e-4, abs=1e-12)
    assert sign * result.bound <= sign * value + 1e-8 * abs(value) and result.gap <= 1e-4


@pytest.mark.parametrize(
    "name",
    [
        *("capped_l1", "trimmed_squares", "least_median", "exponential_minimax", "sine_fit"),
        *("value_at_risk", "maximin_location", "forbidden_discs", "camel", "pooling"),
        *("box_quadratic", "discount_transport", "convex_fit"),
    ],
)
def test_known_optima(name):
    case = MODELS[name]()
    result = case.problem().solve(globally=True)
    assert_optimal(result, case.best, -1 if case.maximise else 1)
    assert case.violation(result.x) < 1e-7 and result.certificate.verify()
    assert result.value == pytest.approx(case.value(result.x), rel=1e-12)
    assert np.array_equal(result.bundle.center, result.x) and result.model is not None


@pytest.mark.parametrize("seed", range(12))
def test_random_formulas(seed):
    graded = grade_bound(seed)
    assert graded.proved and not graded.fault


@pytest.mark.parametrize(
    "how", [{"radius": 1e6}, {"radius": np.inf}, {"radius": np.inf, "shift": 2000.0}]
)
def test_wide_bounds_no_bounds_and_years(how):
    usual = MODELS["capped_l1"](m=60).problem().solve(globally=True)
    result = MODELS["capped_l1"](m=60, **how).problem().solve(globally=True, max_evaluations=30_000)
    assert_optimal(result, usual.value)


@pytest.mark.parametrize(("factor", "offset"), [(1, 1e6), (1e-12, 0), (1e12, 0), (-1, 3)])
def test_the_gap_follows_the_scale_of_f(factor, offset):
    case, x = MODELS["capped_l1"](), dc.Variable(3, bounds=(-1e-5, 1e-5))
    f = factor * case.formula(dc, 1e6 * x) + offset
    result = prove(f, sense=dc.Minimize if factor > 0 else dc.Maximize)
    assert result.proved and (result.value - offset) / factor == pytest.approx(case.best, rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        (lambda x, y: x**4 - 2 * x**2 + (y - x) ** 2, -1),
        (lambda x, y: 100 * (y - x**2) ** 2 + (1 - x) ** 2, 0),
        (lambda x, y: 2 * x**2 - 1.05 * x**4 + x**6 / 6 + x * y + y**2, 0),
        (lambda x, y: x**2 + y**2 - 10 * (dc.cos(6 * x) + dc.cos(6 * y)), -20),
        (lambda x, y: dc.sum(dc.minimum(abs(x - [0, 1, 2, 7, 9]), abs(y - [0, 1, 2, 7, 9]))), 4),
        (lambda x, y: x - dc.log(x) + abs(y**2 - x), 1),
    ],
)
def test_without_bounds(formula, value):
    assert_optimal(prove(formula(dc.Variable(value=3), dc.Variable(value=-2))), value)


def test_bounds_from_the_constraints():
    x = dc.Variable(2)
    diamond = [x[0] + x[1] <= 1, x[0] - x[1] <= 2, -x[0] + x[1] <= 1, -x[0] - x[1] <= 1]
    assert_optimal(prove(dc.norm(x), diamond, dc.Maximize), np.sqrt(2.5), -1)
    assert_optimal(prove(x[0] * x[1] + x[0] / 1e9, [x @ x == 2]), -1 - 1e-9)


def test_tiny_minima_are_told_apart():
    t = np.arange(0, 85, 5.0)
    noise = 1 + 0.03 * np.random.default_rng(2).normal(size=17)
    y = 2e-7 * t + 1.9e-7 * np.maximum(t - 25, 0) ** 2.1 * noise

    def error(p):
        late = 1 - np.exp(-p[0] * t - p[1] * (t - p[2]))
        return np.sum((np.where(t <= p[2], 1 - np.exp(-p[0] * t), late) - y) ** 2)

    result = dc.minimize(error, [1, 1, 1], bounds=[(0, None), (0, None), (0, 60)], globally=True)
    assert result.status == 0 and result.proved and result.gap <= 1e-4
    assert result.fun == pytest.approx(1.29836e-8, rel=1e-4) and result.bound <= result.fun


def test_a_parameter_is_read_at_each_solve():
    x, tilt = dc.Variable(bounds=(-3, 3)), dc.Parameter(value=0.1)
    problem = dc.Problem(dc.Minimize(abs(x**2 - 4) + tilt * x))
    assert problem.solve(globally=True)[x] == pytest.approx(-2)
    tilt.value = -0.1
    assert problem.solve(globally=True)[x] == pytest.approx(2)


def covariance(n):
    rng = np.random.default_rng(1)
    loadings = rng.normal(0.3, 0.5, (3, n))
    return loadings.T @ loadings + np.diag(rng.uniform(0.5, 2, n) ** 2)


@pytest.mark.parametrize(
    "rule",
    [
        lambda w: cp.multiply(w, w - 0.3) >= 0,
        lambda w: w**2 >= 0.3 * w,
        lambda w: cp.minimum(w, 0.3 - w) <= 0,
    ],
)
def test_a_weight_is_zero_or_above_a_floor(rule):
    S, w = covariance(10), cp.Variable(10, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.quad_form(w, S)), [cp.sum(w) == 1, rule(w)])
    problem.solve(method="dcmodel", globally=True)
    shares = [(a, b, 1 - a - b) for a, b in itertools.product(np.linspace(0.3, 0.4, 41), repeat=2)]
    shares = np.array([s for s in shares if s[2] >= 0.3 - 1e-12])
    triples = (S[np.ix_(held, held)] for held in itertools.combinations(range(10), 3))
    least = min(np.einsum("ij,jk,ik->i", shares, part, shares).min() for part in triples)
    assert problem.status == "optimal" and problem.value == pytest.approx(least, rel=2e-4)
    assert problem.solver_stats.extra_stats.bound <= least


def test_concave_costs_in_many_unknowns():
    """A concave function is least at a vertex, which here fills four of twelve places."""
    rng = np.random.default_rng(0)
    x, scale, rate = dc.Variable(12, bounds=(0, 3)), *rng.uniform(1, 2, (2, 12))
    full = np.sort(scale * np.sqrt(3) + 3 * rate)
    assert_optimal(prove(scale @ dc.sqrt(x) + rate @ x, [dc.sum(x) == 12]), full[:4].sum())


@pytest.mark.parametrize("n", [2, 12])
def test_infeasible(n):
    x = dc.Variable(n, bounds=(-1, 1))
    result = prove(dc.sum(x), [abs(x) >= 0.9, abs(dc.sum(x) - 1) <= 0.2 * (n == 2), x[2:] == 0.95])
    assert result.status == "infeasible" and result.proved and not result.success
    assert result.bound == np.inf and "abs(" in result.message


def test_contradictory_linear_constraints_are_proved_so():
    x = dc.Variable(2)
    problem = dc.Problem(dc.Maximize(x[0] * x[1]), [dc.sum(x) <= 1, dc.sum(x) >= 2])
    for result in (problem.solve(), problem.solve(globally=True)):
        assert result.status == "infeasible" and result.proved and result.bound == -np.inf
        assert result.farkas is not None


def test_an_external_term_gets_its_best_local_solve():
    x = dc.Variable(bounds=(-3, 3), name="x")

    def wells(v):
        return (v**2 - 4) ** 2 + v, 4 * v * (v**2 - 4) + 1

    result = prove(dc.external(wells, x), x0=2)
    assert result.status == "stationary" and not result.proved and result.bound == -np.inf
    assert result[x] < -2 and "external(wells, x)" in result.message


def test_no_bound_is_invented():
    """A deeper well lies far beyond any box that is tried."""
    x = dc.Variable(name="depth")
    result = prove(dc.sin(x) * dc.tanh(abs(x) / 1e7 + 0.1))
    assert not result.proved or result.value < -0.9999
    result = prove(dc.minimum(abs(x), dc.exp(-x) + 1) + dc.minimum(0, abs(x - 1e9) - 5))
    assert not result.proved or result.value == pytest.approx(-4)
    result = prove(x * dc.sin(x) / (1 + abs(x)))
    assert not result.proved and "depth from" in result.message and "bounds" in result.message


def test_a_pole_is_not_crossed():
    x = dc.Variable(bounds=(-1, 2), name="x")
    result = prove(1 / x + x, x0=1)
    assert not result.proved and result.bound == -np.inf and result.value < -100
    assert_optimal(prove(1 / x**2 + x), 0)
    result = prove(dc.sin(x) / x + 0 * x, x0=1)
    assert result.value == pytest.approx(np.sin(2) / 2) and result.bound <= result.value


def test_unbounded():
    x = dc.Variable(2)
    result = prove(abs(x[0]) - abs(x[1]), x0=[1, 1])
    assert result.status == "unbounded" and not result.proved and result.bound == -np.inf


def test_the_audit_withdraws_a_false_bound(monkeypatch):
    from dcmodel.relaxation.entrywise import Hinge

    monkeypatch.setattr(Hinge, "interval", lambda self, one: (one[0] * 0 + 9, one[0] * 0 + 9))
    x = dc.Variable(2, bounds=(-3, 3))
    result = prove(dc.sum(abs(x**2 - 4)))
    assert not result.proved and result.bound == -np.inf and "withdrawn" in result.message
