"""Limits, interruptions, progress and processes."""

import io
import sys

import joblib
import matplotlib
import numpy as np
import pytest
from optima import MODELS

import dcmodel as dc
from dcmodel.proof import global_search, tree, tree_route

matplotlib.use("Agg")
ROUTES = {
    "tree": lambda: MODELS["capped_l1"](n=8),
    "lifted": lambda: MODELS["best_subset"](60, 80, 9),
}
routes = pytest.mark.parametrize("make", ROUTES.values(), ids=ROUTES)


def assert_kept(result, case, status):
    assert result.status == status and not result.success and not result.proved
    assert result.value == pytest.approx(case.value(result.x)) and case.violation(result.x) < 1e-7
    assert 0 <= result.bound < result.value and result.gap > 1e-4 and "again" in result.message


@routes
def test_a_time_limit_keeps_the_point_and_the_bound(make):
    case = make()
    assert_kept(case.problem().solve(globally=True, time_limit=0.4), case, "time_limit")


@routes
def test_ctrl_c(make):
    case, calls = make(), []

    def press(record):
        calls.append(record)
        if len(calls) == 5:
            raise KeyboardInterrupt

    assert_kept(case.problem().solve(globally=True, callback=press), case, "interrupted")


def test_the_default_budget_says_how_to_go_on(monkeypatch):
    monkeypatch.setattr(global_search, "DEFAULT_SECONDS", 0.2)
    case = ROUTES["tree"]()
    result = case.problem().solve(globally=True)
    assert_kept(result, case, "time_limit")
    assert "default" in result.message and "time_limit" in result.message


def test_max_evaluations_counts_boxes():
    case = ROUTES["tree"]()
    assert_kept(case.problem().solve(globally=True, max_evaluations=200), case, "evaluation_limit")


def test_a_callback_sees_valid_bounds_and_can_stop():
    case, seen = MODELS["maximin_location"](), []
    problem = case.problem()
    result = problem.solve(globally=True, callback=seen.append)
    bounds = [record.bound for record in seen]
    assert bounds == sorted(bounds, reverse=True) and bounds[-1] >= case.best - 1e-9
    assert all(record.value == pytest.approx(case.value(record.x)) for record in seen)
    assert result.evaluations == len(result.history)
    stopped = problem.solve(x0=0, globally=True, callback=lambda record: record.gap < 0.5)
    assert stopped.status == "interrupted" and 0 < stopped.gap < 0.5


def test_an_error_in_a_callback_loses_nothing():
    problem = MODELS["camel"]().problem()
    with pytest.raises(ZeroDivisionError):
        problem.solve(globally=True, callback=lambda record: 1 / (record.value > -1))
    assert problem.result.value < -1 and problem.result.status == "interrupted"


def test_a_wider_gap_takes_fewer_boxes():
    seen = {0.2: [], 1e-8: []}
    for gap, records in seen.items():
        result = (
            MODELS["sine_fit"]().problem().solve(globally=True, gap=gap, callback=records.append)
        )
        assert result.proved and result.gap <= gap
    assert len(seen[0.2]) < len(seen[1e-8])


@pytest.mark.parametrize("terminal", [False, True])
def test_verbose(monkeypatch, terminal):
    output = io.StringIO()
    output.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stdout", output)
    result = MODELS["camel"]().problem().solve(globally=True, verbose=True)
    assert ("100%" in output.getvalue()) == terminal
    assert all(word in output.getvalue() for word in ("best", "bound", "gap", "optimal: value"))
    assert "a gap of" in str(result) and "boxes" in str(result)


def test_the_plot_shows_the_value_and_the_bound():
    result = MODELS["camel"]().problem().solve(globally=True)
    ax = result.plot()
    assert [line.get_ydata()[-1] for line in ax.lines] == [result.value, result.bound]
    assert ax.get_xlabel() == "seconds"
    matplotlib.pyplot.close(ax.figure)


def test_a_full_pool_stops_growing(monkeypatch):
    sizes, keep = [], tree.Tree.keep
    monkeypatch.setattr(tree, "BATCH_BOXES", (8, 8))
    monkeypatch.setattr(tree.Tree, "keep", lambda *a: (keep(*a), sizes.append(a[0].open)))
    case, largest = MODELS["phase_retrieval"](n=3, m=30), []
    for room in (1e9, 1000):
        monkeypatch.setattr(tree, "POOL_BYTES", room)
        result = case.problem().solve(globally=True)
        largest.append((max(sizes), result.value, result.proved))
        sizes.clear()
    assert largest[1][0] < largest[0][0] and largest[1][1:] == pytest.approx(largest[0][1:])


def test_other_processes_share_the_tree(monkeypatch):
    calls, shared = [], tree_route._in_parallel
    monkeypatch.setattr(tree_route, "ALONE", 0)
    monkeypatch.setattr(tree_route, "SLICE", 0.02)
    monkeypatch.setattr(tree, "BATCH_BOXES", (8, 16))
    monkeypatch.setattr(tree_route, "_in_parallel", lambda *a: calls.append(shared(*a)))
    case = MODELS["sine_fit"]()
    with joblib.parallel_config("loky"):
        result = case.problem().solve(globally=True, n_jobs=2)
    assert calls and result.proved and result.value == pytest.approx(case.best, rel=1e-4)


@pytest.mark.parametrize("options", [{"gap": -1}, {"gap": 2}, {"gap": "1%"}, {"globally": "yes"}])
def test_bad_options(options):
    with pytest.raises(dc.Error, match=next(iter(options))):
        dc.Problem(dc.Minimize(abs(dc.Variable()))).solve(**options)


@pytest.mark.parametrize(
    "options", [{"method": "classic"}, {"starts": 2, "hops": 1}, {"keep_models": True}]
)
def test_other_options_go_with_it(options):
    result = MODELS["camel"]().problem().solve(globally=True, **options)
    assert result.status == "optimal" and result.value == pytest.approx(-1.0316285, rel=1e-4)
    assert bool(len(result.snapshots)) == ("keep_models" in options)
    assert np.array_equal(result.certificate and result.bundle.center, result.x)
