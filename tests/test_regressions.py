"""Small models that once got a wrong answer or a raw exception."""

import numpy as np
import pytest
import scipy.sparse as sp

import dcmodel as dc

GROUPS = np.array([[0.0, 0.0, 0.0], [1.0, 4.0, 0.0], [0.0, 0.0, 9.0], [1.0, 1.0, 1.0]])


def assert_reaches(result, value):
    assert result.success and result.certificate.verify()
    assert result.value == pytest.approx(value, rel=1e-6, abs=1e-6)


def test_an_external_term_of_no_entries_is_a_constant():
    x = dc.Variable(2)
    f = dc.external(lambda v: (3.0, v), x[2:]) + abs(x[0] - 1) + x[1]
    value, gradient = dc.compile(f)([1.0, 2.0])
    assert (value, abs(gradient[0]), gradient[1]) == (5.0, 1.0, 1.0)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("left", [True, False])
def test_roots_of_a_matrix_times_squares_are_norms(form, left):
    x, point = dc.Variable(3), np.array([0.5, -1.0, 2.0])
    norms = dc.sum(dc.sqrt(form(GROUPS) @ x**2 if left else x**2 @ form(GROUPS.T)))
    value, gradient = dc.compile(norms)(point)
    lengths = np.sqrt(GROUPS[1:] @ point**2)
    assert value == pytest.approx(lengths.sum())
    assert gradient == pytest.approx(point * (1 / lengths @ GROUPS[1:]))
    assert_reaches(dc.Problem(dc.Minimize(norms + dc.sum_squares(x - 0.1))).solve(1.0), 0.03)


@pytest.mark.parametrize("unit", [1e-6, 1e-4, 1e8])
@pytest.mark.parametrize("hidden", [False, True])
def test_a_start_on_a_maximum_at_zero_is_left_in_any_unit(unit, hidden):
    x = dc.Variable(2)
    f = abs(dc.sum_squares(x / unit) - 1)
    f = dc.external(dc.compile(f), x) if hidden else f
    assert_reaches(dc.Problem(dc.Minimize(f)).solve(), 0.0)


def test_a_huge_variable_does_not_coarsen_the_others():
    x, y = dc.Variable(), dc.Variable(2)
    problem = dc.Problem(dc.Minimize((x - 1e9) ** 2 + dc.sum(y)), [dc.sum_squares(y) == 2])
    assert_reaches(problem.solve([1, 1, 0]), -2.0)


def test_a_slight_slope_along_a_huge_variable_is_not_certified():
    x, y = dc.Variable(), dc.Variable(bounds=(None, 1e12))
    result = dc.Problem(dc.Minimize(x + 10 * dc.pos(x**4 - y))).solve(1.0)
    assert not result.success or result.value == pytest.approx(-1000)


def test_an_equality_that_a_parameter_makes_infinite_is_refused():
    x, p = dc.Variable(), dc.Parameter(value=0.0)
    with pytest.raises(dc.Error, match="not finite"):
        dc.Problem(dc.Minimize(x**2), [x == 1 / p]).solve()


def test_a_constraint_listed_twice_has_its_whole_multiplier():
    x = dc.Variable()
    constraint = x >= 1
    dc.Problem(dc.Minimize(3 * x), [constraint, constraint]).solve()
    assert constraint.dual_value == pytest.approx(3)


def test_a_far_bound_is_not_unbounded():
    x = dc.Variable(bounds=(-1e20, None))
    assert_reaches(dc.Problem(dc.Minimize(x)).solve(), -1e20)


def test_an_escape_along_a_curved_constraint_is_unbounded():
    x, y = dc.Variable(), dc.Variable()
    assert dc.Problem(dc.Minimize(x), [y >= x**2]).solve().status == "unbounded"


@pytest.mark.filterwarnings("error")
def test_starts_are_spread_within_the_widest_bounds():
    x = dc.Variable(bounds=(-1e308, 1e308))
    result = dc.Problem(dc.Minimize(abs(x))).solve(starts=3, max_evaluations=1)
    assert len({run.x[0] for run in result.runs if np.isfinite(run.x[0])}) == 3


def test_an_option_beyond_floating_point_is_refused():
    with pytest.raises(dc.Error, match="max_evaluations is too large"):
        dc.Problem(dc.Minimize(abs(dc.Variable()))).solve(max_evaluations=10**400)


def test_the_classic_method_takes_back_a_leap_away_from_the_constraints():
    x = dc.Variable(5)
    constraints = [x @ x == 10, x[1] * x[2] == 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 == -1]
    problem = dc.Problem(dc.Minimize(dc.prod(x)), constraints)
    result = problem.solve([-2, 1.5, 2, -1, -1], method="classic", max_evaluations=80)
    assert result.bundle.center == pytest.approx([-1.717, 1.596, 1.827, -0.764, -0.764], abs=0.6)
