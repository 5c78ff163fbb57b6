"""Integer and boolean variables."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import sympy
from optima import MODELS
from random_models.whole import grade_whole

import dcmodel as dc


def minimise(f, constraints=(), **options):
    return dc.Problem(dc.Minimize(f), constraints).solve(**options)


@pytest.mark.parametrize(
    "name", ["best_subset", "few_assets", "unit_commitment", "gear_train", "pressure_vessel"]
)
def test_known_optima(name):
    case = MODELS[name]()
    result = case.problem().solve()
    assert result.status == "optimal" and result.value == pytest.approx(case.best, rel=1e-4)
    assert not (result.x[case.integer] % 1).any() and case.violation(result.x) < 1e-7
    assert result.bound <= case.best * (1 + 1e-8) and result.certificate.verify()


@pytest.mark.parametrize("seed", range(16))
def test_against_enumeration(seed):
    graded = grade_whole(seed)
    assert graded.proved and not graded.fault


def test_attributes():
    assert dc.Variable(2, nonneg=True).bounds == (0, None)
    assert dc.Variable(nonpos=True, bounds=(-3, 5)).bounds == (-3, 0)
    z = dc.Variable(2, boolean=True, name="z")
    assert z.bounds == (0, 1) and z.integer is True and z.boolean
    assert dc.Variable(2, integer=[True, False]).integer.tolist() == [True, False]
    assert "z, shape (2,), boolean" in str(dc.Problem(dc.Minimize(dc.sum(z))))


@pytest.mark.parametrize(
    "attributes",
    [
        {"integer": [0, 2]},
        {"integer": [True]},
        {"integer": "yes"},
        {"nonneg": 1.5},
        {"nonneg": True, "bounds": (-2, -1)},
        {"boolean": True, "bounds": (2, 3)},
    ],
)
def test_bad_attributes(attributes):
    with pytest.raises(dc.Error):
        dc.Variable(2, **attributes)


def test_every_way_in():
    target = np.array([0.4, 2.6, -1.2])
    whole = [0, 2.6, -1]
    result = dc.minimize(lambda x: np.abs(x - target).sum(), [0, 0, 0], integrality=[1, 0, 1])
    assert result.status == 0 and result.proved and result.x == pytest.approx(whole)
    x, z = cp.Variable(3, integer=[(0, 2)]), cp.Variable((2, 2), boolean=True)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - target) + cp.sum(cp.abs(z - [[2, 0.4], [0.7, -1]])))
    )
    problem.solve(method="dcmodel")
    assert problem.status == "optimal" and x.value == pytest.approx(whole)
    assert z.value.tolist() == [[1, 1], [0, 0]]
    k = sympy.Symbol("k", integer=True, positive=True)
    assert minimise((k + 2) ** 2)[k] == 1
    with pytest.raises(dc.Error, match="integrality"):
        dc.minimize(np.sum, [0, 0], integrality=[2, 0])


def test_bounds_without_a_whole_number():
    k = dc.Variable(2, integer=True, bounds=([0, 0.2], [3, 0.8]), name="k")
    result = minimise(dc.sum(k))
    assert result.status == "infeasible" and result.proved and "k[1]" in result.message


@pytest.mark.parametrize("n", [2, 30])
def test_feasible_only_as_a_relaxation(n):
    k = dc.Variable(n, integer=True, bounds=(0, 9), name="k")
    result = minimise(dc.sum(k), [2 * dc.sum(k) == 7])
    assert result.status == "infeasible" and result.proved
    assert "fractional values of k" in result.message and "== 7" in result.message


@pytest.mark.parametrize("M", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("loss", [abs, np.square])
def test_nothing_leaks_past_a_large_bound(M, loss):
    target = np.linspace(0.2, 3, 15)
    x, z = dc.Variable(15, bounds=(-M, M)), dc.Variable(15, boolean=True)
    result = minimise(dc.sum(loss(x - target)) + 1.1 * dc.sum(z), [x <= M * z, x >= -M * z])
    assert result.proved and result.value == pytest.approx(
        np.minimum(loss(target), 1.1).sum(), rel=1e-4
    )
    assert np.abs(result[x][result[z] == 0]).max() <= 1e-9


def test_products_with_binaries_are_exact():
    rng = np.random.default_rng(0)
    W, z = rng.normal(size=(14, 14)), dc.Variable(14, boolean=True)
    x = dc.Variable(14, bounds=(-1, 2))
    result = minimise(z @ W @ z + dc.sum(z * x + x**2 / 4))
    points = np.array(list(itertools.product([0, 1], repeat=14)))
    least = (np.einsum("ij,jk,ik->i", points, W, points) - 0.75 * points.sum(axis=1)).min()
    assert result.proved and result.value == pytest.approx(least, rel=1e-4)


def test_an_optimum_of_zero_and_no_bounds():
    k, z = dc.Variable(12, integer=True), dc.Variable(40, boolean=True)
    assert minimise(dc.sum_squares(k - np.arange(12))).value == 0
    result = minimise(np.linspace(1e3, 2e3, 40) @ z - 900 * z[0], [z[0] <= z[1]], x0=1)
    assert result.proved and result.value == 0


@pytest.mark.parametrize("n", [1, 12])
def test_unbounded(n):
    k = dc.Variable(n, integer=True)
    result = minimise(dc.sum(k), [k <= 3])
    assert result.status == "unbounded" and not result.proved and not (result.x % 1).any()


def test_an_external_term_gets_a_good_whole_point():
    target, fee = np.linspace(0.1, 2, 20), 0.9
    x, z = dc.Variable(20, bounds=(0, 3)), dc.Variable(20, boolean=True)
    loss = dc.external(lambda v: (np.sum((v - target) ** 2), 2 * (v - target)), x)
    result = minimise(loss + fee * dc.sum(z), [x <= 3 * z])
    assert result.status == "stationary" and not result.proved and "not proved" in result.message
    assert result.value <= 1.02 * np.minimum(target**2, fee).sum()
    assert set(result[z]) == {0, 1} and result.certificate.verify()


def test_without_a_global_search():
    rng = np.random.default_rng(0)
    x, z, fee = dc.Variable(30, bounds=(0, 2)), dc.Variable(30, boolean=True), rng.uniform(0, 2, 30)
    f = fee @ z - dc.sum(dc.sin(x) * dc.exp(x / 9))
    result = minimise(f, [x <= 2 * z, dc.sum(z) <= 9], globally=False)
    grid = np.linspace(0, 2, 2001)
    gains = np.sort(fee - np.max(np.sin(grid) * np.exp(grid / 9)))[:9]
    assert result.status == "stationary" and not result.proved
    assert result.value == pytest.approx(np.minimum(gains, 0).sum(), rel=0.02)


@pytest.mark.parametrize(
    "options", [{"time_limit": 1e-3}, {"max_evaluations": 1}, {"globally": False}]
)
def test_never_worse_than_a_feasible_start(options):
    case = MODELS["gear_train"]()
    result = case.problem().solve(x0=[16, 19, 43, 49], **options)
    assert result.value <= case.value([16, 19, 43, 49]) * (1 + 1e-9)


def test_dual_values_activity_and_check_hold_the_whole_unknowns():
    x, k = dc.Variable(name="x"), dc.Variable(integer=True, bounds=(0, 5), name="k")
    cap, miss = x <= 2 * k, abs(k - 1)
    problem = dc.Problem(dc.Minimize((x - 2.5) ** 2 + miss), [cap])
    result = problem.solve(x0=[0.3, 3.7])
    assert result.x == pytest.approx([2, 1]) and cap.dual_value == pytest.approx(1)
    assert result.active[cap].active and result.active[miss].tied
    assert not any(bound.active for bound in result.active.bounds)
    assert "k" in str(result.active) and "held" in str(result.active)
    assert problem.check([2.5, 3]).stationary and problem.check([2, 1 + 1e-8]).stationary
    assert problem.check([1, 3]).better == pytest.approx([2.5, 3])
    fractional = problem.check([2.5, 1.25])
    assert (
        not fractional.feasible
        and fractional.violation == 0.25
        and "not whole" in fractional.message
    )
    assert not problem.check([2.5, 6]).feasible


def test_check_judges_the_constraints_at_the_whole_values():
    x, z = dc.Variable(), dc.Variable(boolean=True)
    assert not dc.Problem(dc.Minimize(z - x), [x <= 1e7 * z]).check([1, 1e-7]).feasible


@pytest.mark.parametrize(
    "fee",
    [
        lambda d: dc.where(abs(d) > 0, 0.3, 0),
        lambda d: 0.3 * (abs(d) > 1e-6),
        lambda d: np.sign(d) ** 2,
    ],
)
def test_a_fee_written_as_a_jump_is_shown_its_boolean_spelling(fee):
    d = dc.Variable(3, bounds=(-1, 1), name="d")
    for start in (0, 0.5):
        result = minimise(dc.sum_squares(d - 0.4) + dc.sum(fee(d)), x0=start)
        assert "boolean=True" in result.message
    assert "boolean" not in minimise(dc.sum(dc.where(d > 0, d, 0))).message
