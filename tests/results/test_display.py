"""Printed forms, HTML, tables and progress."""

import io
import re
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

import dcmodel as dc


def kinked(name="x"):
    x = dc.Variable(2, name=name)
    return dc.Problem(dc.Minimize(abs(x[0] - 1) + 2 * abs(x[1] + 2) + 3))


def wells(scale=1.0):
    """Minima of 0 at -2 and of 1 at 2, in units of ``scale``."""
    x = dc.Variable(name="x")
    return dc.Problem(dc.Minimize(scale * (abs(x**2 - 4) + (x + 2) / 4)))


def test_a_result_gives_its_status_value_point_evidence_and_work():
    result = kinked().solve(x0=[3, 4])
    text = str(result)
    assert text.startswith("Result: stationary\n  value        3\n  point        x = [1, -2]\n")
    assert str(result.certificate) in text and result.message in " ".join(text.split())
    assert f"{result.evaluations} evaluations, {result.qp_solves} QP" in text
    assert "violation" not in text


def test_a_problem_prints_before_a_solve_and_without_parameter_values():
    x, cost = dc.Variable(2, name="x", bounds=(0, 1)), dc.Parameter(2, name="cost")
    problem = dc.Problem(dc.Maximize(cost @ x), [dc.norm(x) <= 1])
    assert str(problem).splitlines() == [
        "Problem: 2 unknowns, 1 constraint",
        "  maximize    cost @ x",
        "  subject to  norm(x) <= 1",
        "  variables   x, shape (2,), at least 0, at most 1",
        "  parameters  cost, with no value",
        "  status      not solved",
    ]
    cost.value = [3, 4]
    problem.solve()
    assert "cost = [3, 4]" in str(problem) and "status      stationary, value " in str(problem)


def test_a_model_built_by_hand():
    model = dc.DCModel(plus=([[1], [-1], [2]], [0, 2, 1]), minus=([[1], [0]], [0, -1]), p=0.75)
    assert "the largest of 3 affine pieces" in str(model)
    assert "the least of 2 affine pieces" in str(model) and "0.75" in str(model)


def test_printed_forms_stay_short_and_ascii():
    xs = [dc.Variable(5, name=f"x{i}") for i in range(40)]
    f = sum(dc.max((x - i) ** 2) for i, x in enumerate(xs))
    problem = dc.Problem(dc.Minimize(f), [dc.sum(x) <= 100 for x in xs])
    result = problem.solve(method="classic", max_evaluations=25)
    for shown in (problem, result, result.history, result.bundle, result.model, result.active):
        lines = str(shown).splitlines()
        assert 3 <= len(lines) <= 22 and max(map(len, lines)) <= 100 and str(shown).isascii()
    assert str(result.history).startswith("History: 25 evaluations (1 start, ")
    assert f"{result.history[-1].value:.10g}" in str(result.history).splitlines()[-1]
    assert f"{len(result.bundle)} elements, {result.bundle.plus.sum()} in I+" in str(result.bundle)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_multistart_counts_the_runs_at_each_value(scale):
    result = wells(scale).solve(x0=-2.3, starts=[[-2.5], [-1.7], [1.8], [2.4]])
    found = re.findall(r"(\d+) reached (\S+)", str(result))
    assert [count for count, _ in found] == ["3", "2"]
    assert [float(value) / scale for _, value in found] == pytest.approx([0, 1], abs=1e-6)


def test_a_multistart_sets_failed_and_infeasible_runs_apart():
    x = dc.Variable(name="x")
    result = dc.Problem(dc.Minimize(x - dc.log(x))).solve(x0=2, starts=[[-1], [3]])
    assert "2 reached 1\n" in str(result) and "1 failed: " in str(result)
    assert all(str(run).startswith("Result: ") and run._repr_html_() for run in result.runs)
    result = dc.Problem(dc.Minimize(x), [x**2 <= -1]).solve(x0=1, starts=[[2]])
    assert "2 found no feasible point" in str(result) and "reached" not in str(result)


def test_html_is_well_formed_and_escapes_names():
    name = "<script>a&b</script>"
    problem = kinked(name)
    result = problem.solve()
    for shown in (problem, result, result.bundle, result.active):
        tree = ElementTree.fromstring(shown._repr_html_().replace("<br>", "\n"))
        assert name in "".join(tree.itertext()) and tree.find(".//script") is None


def test_names_cannot_send_codes_to_the_terminal():
    problem = kinked("a\x1b[2J\nb")
    result = problem.solve()
    for shown in (problem, result, result.bundle, result.active, result.active[0]):
        assert "\x1b" not in str(shown) and "a [2J b" in str(shown)


def test_tables_use_the_names_of_the_variables():
    pytest.importorskip("pandas")
    m, value, twin = dc.Variable((1, 2), name="m"), *(dc.Variable(name="value") for _ in range(2))
    result = dc.Problem(dc.Minimize(dc.sum(abs(m - 1)) + value**4 + twin**2)).solve(x0=3)
    names = ["m[0, 0]", "m[0, 1]", "value_", "value#2"]
    table, bundle = result.bundle.to_dataframe(), result.bundle
    np.testing.assert_array_equal(table[names], bundle.points)
    np.testing.assert_array_equal(table.filter(like="df/d"), bundle.subgradients)
    np.testing.assert_array_equal(table["value"], bundle.values)
    np.testing.assert_array_equal(table[table["minus"]]["error"], bundle.errors[bundle.minus])
    table.loc[0, names] = 9.0  # The table is the user's own copy.
    table = result.history.to_dataframe()
    assert table["value"].tolist() == [record.value for record in result.history]
    assert table.loc[0, names].tolist() == [3] * 4 and table.loc[0, "step"] == "start"
    assert table[names].notna().all(axis=1).equals(table["accepted"])


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("pandas", "tables", lambda problem: problem.bundle.to_dataframe()),
        ("pandas", "tables", lambda problem: problem.result.history.to_dataframe()),
        ("matplotlib.pyplot", "plot", lambda problem: problem.result.plot()),
        ("matplotlib.pyplot", "plot", lambda problem: problem.plot()),
        ("matplotlib.pyplot", "plot", lambda problem: problem.plot_model()),
    ],
)
def test_a_missing_package_names_its_extra(monkeypatch, module, extra, call):
    problem = kinked()
    problem.solve()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(dc.Error, match=re.escape(f'pip install ".[{extra}]"')) as caught:
        call(problem)
    assert isinstance(caught.value, ImportError)


def test_solving_and_printing_load_no_optional_package():
    script = (
        "import sys, dcmodel as dc; str(dc.Problem(dc.Minimize(abs(dc.Variable() - 1))).solve());"
        "print([name for name in ('matplotlib', 'pandas', 'tqdm') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_progress_is_silent_by_default_and_a_plain_table_in_a_file(capsys):
    kinked().solve()
    assert capsys.readouterr() == ("", "")
    result = kinked().solve(verbose=True)
    out, err = capsys.readouterr()
    header, *rows, last = out.splitlines()
    assert header.split()[:3] == ["eval", "step", "value"] and not err and "\r" not in out
    assert [row.split()[1] for row in rows] == [record.step for record in result.history]
    values = [record.value for record in result.history]
    assert [float(row.split()[2]) for row in rows] == pytest.approx(values)
    assert last.startswith("stationary: value 3, ")


def test_the_table_of_a_multistart_follows_the_best_value(capsys):
    problem = dc.Problem(dc.Maximize(-wells().objective.expression))
    problem.solve(x0=2.2, starts=[[-2.2], [1.9]], verbose=True)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:-1]]
    assert [float(row[2]) for row in rows] == pytest.approx([-1, 0, -1], abs=1e-6)
    assert [float(row[3]) for row in rows] == pytest.approx([-1, 0, 0], abs=1e-6)


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize("kind", [Terminal, Notebook])
def test_progress_redraws_one_line_where_it_can(monkeypatch, kind):
    monkeypatch.setattr(sys, "stdout", screen := kind())
    result = kinked().solve(verbose=True)
    wells().solve(x0=2.2, starts=[[2.3], [1.9]], verbose=True)
    lines = [line.rpartition("\r")[2] for line in screen.getvalue().split("\n")[:-1]]
    assert len(lines) == 4
    assert lines[0].startswith(f"{result.evaluations} evaluations") and "value 3" in lines[0]
    assert "3/3" in lines[2] and "best 1" in lines[2]


def test_the_live_line_is_closed_after_an_exception(monkeypatch):
    monkeypatch.setattr(sys, "stdout", screen := Terminal())
    with pytest.raises(ZeroDivisionError):
        kinked().solve(verbose=True, callback=lambda record: 1 / 0)
    assert screen.getvalue().endswith("\n")
