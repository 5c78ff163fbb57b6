"""Models whose numbers invite a false proof: poles, offsets, huge costs and blurred data."""

import numpy as np
import pytest
from random_models.whole import grade_whole
from scipy.optimize import linear_sum_assignment

import dcmodel as dc


def searched(f, constraints=(), **options):
    return dc.Problem(dc.Minimize(f), constraints).solve(globally=True, time_limit=20, **options)


def test_an_infinite_violation_is_not_excused():
    n, x = dc.Variable(integer=True, bounds=(0, 5)), dc.Variable(bounds=(0, 5))
    assert searched(n, [12 / n <= 5]).value == 3
    assert searched(x, [dc.log(x) >= 1]).value == pytest.approx(np.e)


@pytest.mark.parametrize("share", [0.3, 0.6])
@pytest.mark.parametrize("forbidden", [1e8, 1e12, 1e18])
def test_a_huge_cost_does_not_hide_the_others(forbidden, share):
    rng = np.random.default_rng(2)
    costs = rng.uniform(1, 10, (6, 6))
    costs[(rng.random((6, 6)) < share) & ~np.eye(6, dtype=bool)] = forbidden
    X = dc.Variable((6, 6), boolean=True)
    result = searched((costs * X).sum(), [X.sum(axis=0) == 1, X.sum(axis=1) == 1])
    assert result.proved
    assert result.value == pytest.approx(costs[linear_sum_assignment(costs)].sum(), rel=1e-4)


@pytest.mark.parametrize("offset", [1e8, 1.7e9])
def test_an_offset_changes_nothing(offset):
    rng = np.random.default_rng(0)
    rates, fees, demand = rng.uniform(1, 5, (4, 6)), rng.uniform(10, 30, 4), rng.uniform(1, 5, 6)

    def least(origin):
        x = dc.Variable((4, 6), bounds=(origin, origin + 10)) - origin
        on = dc.Variable(4, boolean=True)
        rows = [x.sum(axis=0) >= demand, x.sum(axis=1) <= 12 * on]
        return searched((rates * x).sum() + fees @ on, rows)

    moved = least(offset)
    assert moved.proved and moved.value == pytest.approx(least(0).value, rel=1e-4)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: dc.where((x > -1e-4) & (dc.sqrt(x) < 200), 1 + (x - 50) ** 2, 0),
        lambda x: dc.where(dc.sqrt(x) > 1, dc.sqrt(x) - 1, 0) + 1e3 * x,
    ],
)
def test_a_comparison_with_nan_is_not_left_out(term):
    x = dc.Variable(bounds=(-0.001, 100))
    result = searched(term(x), x0=50)
    assert not result.proved and "within their domains" in result.message


def test_nearly_dependent_data_give_no_claim():
    years = np.linspace(2000, 2020, 40)
    for t, claimed in ((years, False), ((years - 2010) / 10, True)):
        misfit = dc.sum_squares(np.vander(t, 6) @ dc.Variable(6) - np.sin(years / 2))
        for result in (dc.Problem(dc.Minimize(misfit)).solve(), searched(misfit)):
            assert result.proved == claimed and ("Centre and scale" in result.message) != claimed


def test_rounding_does_not_swallow_the_gap():
    k, x = np.arange(40.0), dc.Variable(2)
    y = np.where(k < 25, 0.5 * k + 0.3 * np.sin(7 * k), 30 - 0.5 * k)
    result = searched(dc.minimum(abs(x[0] * (1.7e9 + k) + x[1] - y), 1).sum())
    assert result.proved and result.value - result.bound <= 1e-4 * result.value


def test_an_unbounded_relaxation_of_an_infeasible_model():
    x, y = dc.Variable(integer=True), dc.Variable(integer=True)
    assert searched(x, [2 * x - 2 * y == 1]).status == "infeasible"


def test_residues_of_rounding_do_not_scale_a_term_away():
    """Its quadratic forms are singular, and their null directions give rows of size 1e-16."""
    outcome = grade_whole(185)
    assert outcome.proved and not outcome.fault
