"""Hops, against brute force and exact answers."""

import itertools

import joblib
import numpy as np
import pytest
from support import assert_certified, assert_failed, assert_solved, both_methods, minimise

import dcmodel as dc

POINTS = np.array([0, 1, 2, 10, 11, 20, 22, 40, 41.0])
POOR = [0, 1, 2, 25]


def clustering(points=POINTS):
    """Each point counts many times, so that no one branch can lead out of a local minimum."""
    return dc.mean(dc.min((np.repeat(points, 200)[:, None] - dc.Variable(4)) ** 2, axis=1)) * 9


def least_clustering():
    splits = (np.split(POINTS, cuts) for cuts in itertools.combinations(range(1, len(POINTS)), 3))
    return min(sum(len(part) * part.var() for part in parts) for parts in splits)


def fingerprint(result):
    return [(run.value, *run.x, run.status) for run in result.runs], result.evaluations


@pytest.mark.parametrize("unit, origin", [(1, 0), (1e-4, 0), (3600, 1.7e9)])
def test_hops_find_the_best_clustering_in_any_units(unit, origin):
    f, start = clustering(origin + unit * POINTS), origin + unit * np.array(POOR)
    assert minimise(f, start).value > 2 * least_clustering() * unit**2
    result = minimise(f, start, hops=6)
    assert_certified(result)
    assert result.value == pytest.approx(least_clustering() * unit**2)
    values = [run.value for run in result.runs]
    assert len(values) == 7 and min(values) == pytest.approx(result.value)
    assert result.evaluations == len(result.history) == sum(r.evaluations for r in result.runs)


def test_only_a_leader_is_certified():
    result = minimise(clustering(), POOR, hops=6)
    lost = [run for run in result.runs if not run.success]
    assert lost and all(run.status == "stalled" and "given up" in run.message for run in lost)
    assert "6 hops" in str(result) and f"{len(lost)} found nothing better" in str(result)


@pytest.mark.parametrize("power", [1, 2])
def test_a_capped_fit_escapes_a_rival_plane(power):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(100, 3)) * np.where(np.arange(100) < 30, 4, 1)[:, None]
    b = np.append(A[:30] @ [-3, 1, 2], A[30:] @ [2, -1, 0.5])
    f = dc.sum(dc.minimum(abs(A @ dc.Variable(3) - b) ** power, 0.3))
    result = minimise(f, [-3, 1, 2], hops=2)
    assert_certified(result)
    assert result.x == pytest.approx([2, -1, 0.5], abs=0.02)


@both_methods
def test_redraws_serve_a_maximum_within_bounds(method):
    x, seen = dc.Variable(bounds=(-10, 10)), []
    f = dc.cos(x) - abs(x - 2 * np.pi) / 10 + dc.external(lambda v: (seen.append(v) or 0, 0), x)
    result = dc.Problem(dc.Maximize(f)).solve(-6, hops=8, method=method)
    assert_solved(result, method, 1, 2 * np.pi)
    assert np.abs(seen).max() <= 10


def test_hops_keep_to_linear_and_curved_constraints():
    """The best vertex of the simplex is cut off, and the start lies at a worse one."""
    x = dc.Variable(3, bounds=(0, 1))
    constraints = [dc.sum(x) == 1, x[2] ** 2 <= 0.81]
    result = minimise(-(x**2) @ [1, 2, 4], [1, 0, 0], constraints, hops=8)
    assert_solved(result, "structured", -3.26, [0, 0.1, 0.9])


def test_the_seed_alone_decides():
    def solve(**options):
        return fingerprint(minimise(clustering(), POOR, starts=2, hops=4, **options))

    alone = solve(seed=1)
    assert len(alone[0]) == 6 and alone != solve(seed=2)
    assert alone == solve(seed=1, n_jobs=2)
    with joblib.parallel_config(backend="threading"):
        assert alone == solve(seed=1, n_jobs=2)


@pytest.mark.parametrize("ctrl_c", [False, True])
def test_a_stop_keeps_the_best_so_far(ctrl_c):
    records = []

    def callback(record):
        records.append(record)
        if len(records) == 3 and ctrl_c:
            raise KeyboardInterrupt
        return len(records) == 3

    result = minimise(clustering(), POOR, hops=20, callback=callback)
    assert_failed(result, "interrupted")
    assert [record.step for record in records] == ["start", "hop", "hop"]
    assert result.value == min(record.value for record in records) < records[0].value
    assert_certified(result.runs[0])


def test_a_time_limit_ends_the_hops():
    result = minimise(clustering(), POOR, hops=100_000, time_limit=0.3)
    assert_failed(result, "time_limit")
    assert result.value == pytest.approx(min(run.value for run in result.runs), rel=1e-9)


def test_progress_shows_the_best_so_far(capsys):
    minimise(clustering(), POOR, hops=4, verbose=True)
    best = [float(line.split()[3]) for line in capsys.readouterr().out.splitlines()[1:-1]]
    assert len(best) == 5 and best == sorted(best, reverse=True) and best[-1] < best[0]


def test_nothing_hops_from_a_proof():
    x = dc.Variable()
    assert len(minimise(-abs(x), 1, hops=3).runs) == 1
    result = minimise(x, 0, [x >= 1, 2 * x <= 1], hops=3)
    assert result.status == "infeasible" and len(result.runs) == 1


@pytest.mark.parametrize("hops", [-1, 1.5, "3", True, 10**13])
def test_bad_counts_are_refused(hops):
    with pytest.raises(dc.Error, match="hops="):
        minimise(clustering(), hops=hops)


def test_the_message_suggests_what_fits():
    assert "pass hops=" in minimise(clustering(), POOR).message
    assert "pass starts=" in minimise(dc.sin(dc.Variable())).message


@pytest.mark.parametrize("search", [{"hops": 6}, {"starts": 6}])
@pytest.mark.parametrize("constant", [0, 1e9, -1e11])
def test_the_best_point_found_is_returned_beside_any_constant(constant, search):
    result = minimise(constant + clustering(), POOR, **search)
    assert_certified(result)
    lowest = min(record.value for record in result.history)
    assert result.value - lowest <= 1e-5 + 1e-14 * abs(constant)
