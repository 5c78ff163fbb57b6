"""Variables and constraints by name, starts from results, and results as plain data."""

import json

import numpy as np
import pytest

import dcmodel as dc


def wells(names=("x", "z")):
    x, z = dc.Variable(2, name=names[0]), dc.Variable(name=names[1], complex=True)
    return dc.Problem(dc.Minimize(abs(x**2 - 4).sum() + abs(z**2 + 1)))


def test_an_answer_is_kept_and_resumed():
    result = wells().solve({"x": [-1, 3], "z": -2j})
    assert result["x"] == pytest.approx([-2, 2]) and result["z"] == pytest.approx(-1j)
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (data["status"], data["bound"], data["value"]) == ("stationary", None, result.value)
    assert data["variables"]["z"] == {"real": result["z"].real, "imag": result["z"].imag}
    for start in (result, data["variables"]):
        assert np.array_equal(wells().solve(start).history[0].x, result.x)
    assert wells().check(result).stationary


def test_a_result_starts_its_own_variables_whatever_their_names():
    problem = wells((None, None))
    result = problem.solve([-1, 3, 0, 2])
    problem.solve([1, 1, 0, -2])
    assert np.array_equal(problem.solve(result).history[0].x, result.x)
    extra = dc.Variable(value=5)
    larger = dc.Problem(dc.Minimize(problem.objective.expression + abs(extra)))
    assert list(larger.solve(result).history[0].x) == [*result.x, 5]


def test_names_that_do_not_match():
    twins, result = wells(("a", "a")), wells().solve([1, 1, 0, 2])
    for attempt, words in [
        (lambda: result["y"], "no variable has that name"),
        (lambda: wells().solve({"y": 1}), "no variable has that name"),
        (lambda: twins.solve({"a": 1}), "2 variables are named"),
        (lambda: twins.solve([1, 1, 0, 2]).to_dict(), "2 variables are named"),
        (lambda: wells(("x", None)).solve(wells(("x", None)).solve(result.x)), "cannot be matched"),
        (lambda: wells(("u", "v")).solve(result), "cannot be matched"),
    ]:
        with pytest.raises(dc.Error, match=words):
            attempt()


def test_a_conflict_is_told_by_name_and_entry():
    x = dc.Variable(3)
    demand = x >= [1, 5, 1]
    assert demand.named("<b>demand</b>") is demand and demand.name == "<b>demand</b>"
    problem = dc.Problem(dc.Minimize(x.sum()), [demand, (x[1] + x[2] <= 4).named("line\nlimit")])
    result = problem.solve()
    assert "<b>demand</b> at [1], [2]; line limit" in result.message
    for shown in (problem, result, result.active):
        assert "&lt;b&gt;demand" in shown._repr_html_() and "<b>demand" not in shown._repr_html_()
    with pytest.raises(dc.Error, match="some text"):
        demand.named(3)
