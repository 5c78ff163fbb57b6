"""The audit refutes false claims by values alone, and lets true ones stand."""

import numpy as np
import pytest
from support import assert_certified, assert_failed, both_methods, minimise

import dcmodel as dc
from dcmodel import tally
from dcmodel.audit import Claim, audit
from dcmodel.optimality import feasibility, multipliers
from dcmodel.problem import formulation_of
from dcmodel.structured.step import Structured


def audited(f, point, constraints=(), **claimed):
    """The audit of a claim that a point is stationary, with no help on where to look."""
    instance = formulation_of(dc.Problem(dc.Minimize(f), constraints)).instance()
    point = np.atleast_1d(np.array(point, dtype=float))
    usual = {
        "value": dc.compile(f, instance.formulation.variables)(point)[0],
        "rows": np.zeros(0),
        "prices": np.zeros(0),
        "gain": 1e-7,
        "radius": 1e-8,
        "units": np.ones(len(point)),
        "wide": False,
        "slope": 0.0,
        "size": 1.0,
        "start": point,
        "downhill": 0 * point,
        "leftover": 0 * point,
        "box": (instance.polyhedron.floor, instance.polyhedron.ceiling),
        "admits": lambda _: True,
    }
    return audit(instance.user, Claim(point=point, **usual | claimed))


def smoothed(level, steps=150, gain=0.9):
    state = 0.0
    for _ in range(steps):
        state = state + gain * (level - state)
    return state


def test_true_claims_stand():
    x = dc.Variable(2)
    assert audited(dc.norm(x - 1, 1), [1, 1]) is None
    assert audited(-x.sum(), [0.5**0.5] * 2, [x @ x <= 1]) is None
    assert audited(dc.sum(dc.minimum(abs(x), 1)), [5, 5]) is None  # A plateau.
    assert audited(x[0] ** 2 - x[1] ** 2, [0, 0]) is None  # A saddle.
    assert audited(dc.sum(abs(x - 1.7e18)), [1.7e18] * 2) is None


def test_another_value_is_refused():
    x = dc.Variable()
    assert "different values" in audited((x - 1) ** 2 + 1, 1, value=1.001).message
    assert "different values" in audited(x**2, 0, [x <= 1], rows=np.zeros(1)).message


@pytest.mark.parametrize(("excess", "feasible"), [(0.5, False), (1e-6, False), (1e-15, True)])
def test_the_allowance_of_a_recursion_is_its_rounding(excess, feasible):
    x = dc.Variable()
    found = audited(-x, 1 + excess, [abs(smoothed(x)) <= 1])
    assert found is None if feasible else not found.feasible


def test_a_gentle_slope_is_followed_a_long_way():
    x = dc.Variable()
    found = audited(1 + 1e-9 * (x - 1e4) ** 2, 0)
    assert 1e3 <= found.lower[0] < 2e4


def test_a_fall_along_a_curved_constraint():
    x = dc.Variable(2)
    lower = audited(-x[0], [0.6, 0.8], [x @ x == 1]).lower
    assert lower[0] > 0.601 and lower @ lower == pytest.approx(1, abs=1e-12)


def test_loose_tolerances_keep_their_success():
    x = dc.Variable()
    assert audited(abs(x), 0.005) is not None
    assert audited(abs(x), 0.005, radius=0.01, wide=True) is None
    assert audited(1e-5 * x, 0) is not None
    assert audited(1e-5 * x, 0, slope=1e-4) is None


def test_a_tolerance_has_a_ceiling():
    assert audited((dc.Variable() - 1) ** 2, 0, gain=1e9) is not None


def test_noise_buys_no_success():
    x = dc.Variable()
    assert "too much to tell" in audited(((x + 1e17) - 1e17 - 3) ** 2, 2).message
    assert_failed(minimise(abs((x + 1e17) - 1e17) + 1e-3, 2), "stalled")


@pytest.fixture
def credulous(monkeypatch):
    """A judge that takes any slope for rounding."""
    monkeypatch.setattr(multipliers, "SLOPE_ROUNDING", 1e9)


def test_check_and_verify_pass_through_it(credulous, monkeypatch):
    problem = dc.Problem(dc.Minimize((dc.Variable() - 1) ** 2))
    verdict = problem.check(7)
    assert not verdict.stationary and verdict.better == pytest.approx([1])
    with monkeypatch.context() as patch:
        patch.setattr("dcmodel.driver.checking.audited", lambda *_: None)
        certificate = problem.check(7).certificate
    assert not certificate.verify()


def test_a_lower_point_goes_back_to_the_method(credulous, monkeypatch):
    monkeypatch.setattr(Structured, "flat", lambda _: True)  # It is judged before any step.
    x = dc.Variable(2)
    with tally.recording() as counts:
        result = minimise(1 + dc.sum_squares(x - 1e4) * 1e-9, 1)
    assert counts["audit: lower point"]
    assert result.value < 1.01 and (result.value < 1 + 1e-5 or not result.success)


@both_methods
def test_a_violation_that_the_judge_excuses_is_no_success(method, monkeypatch):
    monkeypatch.setattr(feasibility, "FEASIBLE", 1e3)
    x = dc.Variable()
    result = minimise((x - 3) ** 2, 2, [x**3 <= 1], method=method)
    assert_failed(result, "stalled")
    assert "a constraint fails" in result.message


def test_its_evaluations_are_no_steps(monkeypatch):
    f = dc.sum_squares(dc.Variable(3) - 1)
    result = minimise(f, 0)
    assert_certified(result)
    monkeypatch.setattr("dcmodel.driver.local_solve.audited", lambda *_: None)
    assert result.evaluations == minimise(f, 0).evaluations


def test_a_users_function_is_called_little_and_each_call_is_counted(monkeypatch):
    calls = []

    def fun(x):
        calls.append(x)
        return np.abs(x - 1).sum(), np.sign(x - 1)

    def solve():
        calls.clear()
        return dc.minimize(fun, [0.3, 2, 5], jac=True).nfev

    assert (counted := solve()) == len(calls)
    monkeypatch.setattr("dcmodel.driver.local_solve.audited", lambda *_: None)
    assert 0 < counted - solve() <= 10


@pytest.mark.parametrize("size", np.linspace(100, 140, 9) / 0.7)
def test_rounding_far_along_a_flat_valley_is_no_fall(size):
    x = dc.Variable(100)
    f = 100 * dc.max(abs(x)) - dc.sum(abs(x))  # It is 0 wherever all |x| are equal.
    assert audited(f, np.full(100, size), gain=1e-9, radius=1e-5) is None


def test_a_slope_in_a_variable_with_a_tiny_unit():
    """At 1e-35, x log x curves so sharply that the solver's unit for x hides its slope of -80."""
    x = dc.Variable(3)
    f = dc.sum(x * dc.log(x)) + 1e6 * (x[0] - x[1]) ** 2
    problem = dc.Problem(dc.Minimize(f), [dc.sum(x) == 1])
    assert not problem.check([0.5, 0.5, 1e-35]).stationary
    result = problem.solve([0.5, 0.5, 1e-35])
    assert not result.success or result.value == pytest.approx(-np.log(3))
