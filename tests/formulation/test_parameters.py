"""Solving again with new data."""

import numpy as np
import pytest
from support import assert_solved, both_methods

import dcmodel as dc
from dcmodel.tape.tape import Tape


@both_methods
def test_new_values_compile_nothing_and_start_from_the_last_solution(method, monkeypatch):
    x, b, weight = dc.Variable(3), dc.Parameter(3, value=[3, -2, 0.5]), dc.Parameter(value=1)
    problem = dc.Problem(dc.Minimize(dc.sum_squares(x - b) / 2 + weight * dc.norm(x, 1)))
    last = problem.solve(method=method)
    monkeypatch.setattr(Tape, "__init__", lambda *args: pytest.fail("compiled again"))
    for weight.value in (0.25, 2.5, 0.0):
        records = []
        result = problem.solve(method=method, callback=records.append)
        shrunk = np.sign(b.value) * np.maximum(abs(b.value) - weight.value, 0)
        value = ((shrunk - b.value) ** 2).sum() / 2 + weight.value * abs(shrunk).sum()
        assert_solved(result, method, value, shrunk)
        assert (records[0].x == last.x).all()
        last = result


@both_methods
def test_parameters_in_constraints(method, monkeypatch):
    x, row, radius = dc.Variable(2), dc.Parameter(2, value=[1, 0]), dc.Parameter(value=5)
    problem = dc.Problem(dc.Maximize(dc.sum(x)), [row @ x <= 3, x @ x <= radius**2])
    assert_solved(problem.solve(method=method), method, 7, [3, 4])
    monkeypatch.setattr(Tape, "__init__", lambda *args: pytest.fail("compiled again"))
    row.value, radius.value = [0, 0.6], 13
    assert_solved(problem.solve(method=method), method, 17, [12, 5])


def test_a_parameter_may_turn_a_kink_from_convex_to_concave():
    x, weight = dc.Variable(), dc.Parameter()
    problem = dc.Problem(dc.Minimize(x**2 + weight * abs(x)))
    for weight.value, value in [(1, 0), (-1, -0.25), (0, 0), (-2, -1)]:
        assert_solved(problem.solve(0), "structured", value)


@both_methods
def test_earlier_results_do_not_change(method):
    x, data = dc.Variable(2), np.array([1.0, 2.0])
    b = dc.Parameter(2, value=data)
    f = dc.norm(x - b, 1) + x @ x / 100
    problem = dc.Problem(dc.Minimize(f), [x[0] <= b[1]])
    first = problem.solve(method=method)

    def facts():
        model = first.model.delta_plus([0.3, -2])
        return first.value, first[f], model, *first.x, *first.bundle.errors, len(first.history)

    before = facts()
    data[:] = 9
    b.value = [-4, 5]
    assert_solved(problem.solve(method=method), method, 0.41, [-4, 5])
    assert facts() == before and first.certificate.verify()


def test_a_change_during_the_solve_waits_for_the_next():
    x, b = dc.Variable(), dc.Parameter(value=2)
    problem = dc.Problem(dc.Minimize(abs(x - b)))
    result = problem.solve(callback=lambda record: setattr(b, "value", 7))
    assert_solved(result, "structured", 0, 2)
    assert_solved(problem.solve(), "structured", 0, 7)
