"""Whatever ends a solve, the status is honest and the best point is still there."""

import dataclasses
import warnings

import numpy as np
import pytest
from support import (
    assert_certified,
    assert_failed,
    assert_solved,
    black_box,
    both_methods,
    funnel,
    minimise,
    watch_clarabel,
)

import dcmodel as dc

START = [-1.5, 2.0]
STEPS = {"start", "warmup", "serious", "null", "search", "correction", "probe"}


def watched_problem(before_call=lambda count: None):
    """The funnel as a black box, and the list of the values that it has returned."""
    oracle, values = black_box(funnel, 2), []

    def fun(point):
        before_call(len(values))
        values.append(oracle(point)[0])
        return oracle(point)

    return dc.Problem(dc.Minimize(dc.external(fun, dc.Variable(2)))), values


def assert_keeps_the_best(problem, values):
    result = problem.result
    assert result.value == min(values) == pytest.approx(funnel(result.x))
    assert (problem.variables[0].value == result.x).all() and problem.value == result.value
    assert len(result.bundle) and result.model.delta_plus([0, 0]) == 0


@both_methods
def test_every_evaluation_is_counted_and_reported(method):
    (problem, values), records = watched_problem(), []
    result = problem.solve(START, method=method, callback=records.append)
    assert [record.value for record in result.history] == values
    assert [record.value for record in records] == values
    assert result.evaluations == len(values) and result.history[0].step == "start"
    assert {record.step for record in result.history} <= STEPS
    assert (np.diff([record.seconds for record in result.history] + [result.seconds]) >= 0).all()


@both_methods
def test_every_subproblem_goes_to_clarabel(method, monkeypatch):
    calls = []
    watch_clarabel(monkeypatch, calls.append)
    assert minimise(funnel(dc.Variable(2)), START, method=method).qp_solves == len(calls) > 0


@both_methods
@pytest.mark.parametrize("budget", [1, 2, 3, 7])
def test_evaluation_limit(method, budget):
    problem, values = watched_problem()
    assert_failed(problem.solve(START, method=method, max_evaluations=budget), "evaluation_limit")
    assert len(values) == budget
    assert_keeps_the_best(problem, values)
    assert_solved(problem.solve(method=method), method, 0)


@both_methods
def test_time_limit(method):
    problem, values = watched_problem()
    assert_failed(problem.solve(START, method=method, time_limit=1e-9), "time_limit")
    assert_keeps_the_best(problem, values)


def test_time_limit_reaches_clarabel(monkeypatch):
    limits = []
    watch_clarabel(monkeypatch, lambda settings: limits.append(settings.time_limit))
    minimise(funnel(dc.Variable(2)), START, time_limit=1000)
    assert limits == sorted(limits, reverse=True) and limits[0] < 1000


@both_methods
def test_callback_stops_the_solve(method):
    problem, values = watched_problem()
    result = problem.solve(START, method=method, callback=lambda record: len(values) == 4)
    assert_failed(result, "interrupted")
    assert result.evaluations == 4
    assert_keeps_the_best(problem, values)


def failing(source, error, method, monkeypatch):
    """Solve with an exception raised from some source once four points are evaluated."""

    def fail(here):
        if here == source and len(values) >= 4:
            raise error

    problem, values = watched_problem(lambda count: fail("external"))
    watch_clarabel(monkeypatch, lambda settings: fail("qp"))
    return (
        problem,
        values,
        lambda: problem.solve(START, method=method, callback=lambda record: fail("callback")),
    )


@both_methods
@pytest.mark.parametrize("source", ["external", "callback", "qp"])
def test_ctrl_c(method, source, monkeypatch):
    problem, values, solve = failing(source, KeyboardInterrupt(), method, monkeypatch)
    assert_failed(solve(), "interrupted")
    assert_keeps_the_best(problem, values)


@both_methods
@pytest.mark.parametrize("source", ["external", "callback"])
@pytest.mark.parametrize("kind", [ZeroDivisionError, ValueError, StopIteration, SystemExit])
def test_users_exception_passes_through(method, source, kind, monkeypatch):
    error = kind("mine")
    problem, values, solve = failing(source, error, method, monkeypatch)
    with pytest.raises(kind) as caught:
        solve()
    assert caught.value is error and not problem.result.success
    assert_keeps_the_best(problem, values)


@both_methods
def test_clarabel_failing_for_good(method, monkeypatch):
    problem, values = watched_problem()
    watch_clarabel(
        monkeypatch, lambda settings: len(values) >= 4 and setattr(settings, "max_iter", 0)
    )
    assert_failed(problem.solve(START, method=method), "stalled")
    assert_keeps_the_best(problem, values)


@both_methods
@pytest.mark.parametrize("fault", ["panic", "cut short"])
def test_clarabel_failing_now_and_then(method, fault, monkeypatch):
    calls = []

    def unreliable(settings):
        calls.append(None)
        if len(calls) % 4 == 1:
            if fault == "panic":
                raise type("PanicException", (BaseException,), {})
            settings.max_iter = 1

    watch_clarabel(monkeypatch, unreliable)
    assert_solved(minimise(funnel(dc.Variable(2)), START, method=method), method, 0)


@both_methods
def test_silent_by_default(method, capfd):
    x = dc.Variable()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = minimise(x - dc.log(x), 30, method=method)
    assert_solved(result, method, 1, 1)
    assert capfd.readouterr() == ("", "")


UNBOUNDED = {
    "linear": lambda x: x[0] + abs(x[1]),
    "concave kink": lambda x: -dc.norm(x, 1),
    "quadratic": lambda x: x[1] ** 2 - x[0] ** 2,
    "exponential": lambda x: abs(x[1]) - dc.exp(x[0]),
    "along a ridge": lambda x: 10 * abs(x[0] - x[1]) - x[0],
    "external": lambda x: dc.external(lambda v: (v.min(), np.eye(2)[v.argmin()]), x),
}


@both_methods
@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(method, name):
    result = minimise(UNBOUNDED[name](dc.Variable(2)), [1, 0.5], method=method, max_evaluations=300)
    assert_failed(result, "unbounded")
    assert -np.inf < result.value < -1e10


@both_methods
@pytest.mark.parametrize("distance", [1e6, 1e10])
def test_far_minimum_is_not_unbounded(method, distance):
    result = minimise(abs(dc.Variable() - distance), method=method)
    assert_certified(result)
    assert result.x == pytest.approx([distance])


@both_methods
@pytest.mark.parametrize(
    ("term", "named"),
    [
        (lambda x: dc.log(abs(x)), "log"),
        (lambda x: -1 / abs(x), "/"),
        (lambda x: -1 / x**2, "x"),
        (lambda x: dc.sqrt(abs(x)), "sqrt"),
        (lambda x: dc.sqrt(x), "sqrt"),
        (lambda x: dc.where(x > 0, x + 1, 2 - x), "where"),
        (lambda x: dc.where(x >= 0, x, 1 - x), "where"),
    ],
    ids=["log", "pole", "double pole", "cusp", "edge", "jump", "jump at the minimum"],
)
def test_no_certificate_where_f_is_not_lipschitz(method, term, named):
    result = minimise(term(dc.Variable(name="x")), 0.7, method=method)
    assert_failed(result, "stalled", "unbounded")
    assert np.isfinite(result.value)
    assert result.status == "unbounded" or named in result.message


@both_methods
def test_minimum_near_a_pole_is_certified(method):
    x = dc.Variable()
    assert_solved(minimise(1e3 * x - dc.log(x), 1, method=method), method, 1 + np.log(1e3))


@both_methods
@pytest.mark.parametrize(
    "wrong",
    [lambda v: -2 * v, lambda v: 2 * v + [3, 0], lambda v: np.ones(2)],
    ids=["negated", "shifted", "constant"],
)
def test_wrong_subgradients_end_without_success(method, wrong):
    f = dc.external(lambda v: (v @ v, wrong(v)), dc.Variable(2))
    result = minimise(f, [1, 2], method=method, max_evaluations=600)
    assert_failed(result, "stalled")
    assert result.value == result.x @ result.x <= 5


@both_methods
@pytest.mark.parametrize("outside", [(np.nan, np.nan), (np.inf, 1.0), (-5.0, np.nan)])
def test_external_term_outside_its_domain_only_shortens_the_step(method, outside):
    f = dc.external(lambda v: (v - np.log(v), 1 - 1 / v) if v > 0.5 else outside, dc.Variable())
    assert_solved(minimise(f, 40, method=method), method, 1, 1)


@both_methods
def test_maximize_reports_the_users_function(method):
    problem = dc.Problem(dc.Maximize(7 - funnel(dc.Variable(2))))
    result = problem.solve(START, method=method)
    assert_solved(result, method, 7, [0, 0])
    assert result.history[0].value == problem.oracle(START)[0] == 7 - funnel(START)
    assert result.bundle.values == pytest.approx([funnel(y) - 7 for y in result.bundle.points])
    result = problem.solve(START, method=method, max_evaluations=4)
    assert result.value == max(record.value for record in result.history)


def test_result_is_immutable():
    x = dc.Variable(2)
    result = minimise(funnel(x), START)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 1
    for array in (result.x, result.bundle.center, result.bundle.subgradients):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    before = result.x.copy()
    x.value = [5, 5]
    assert (result[x] == before).all() and result.certificate.verify()
