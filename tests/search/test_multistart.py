"""Many starts, in one process, in several, and on a Dask cluster."""

import itertools
import os
import pickle

import cloudpickle
import joblib
import numpy as np
import pytest
import threadpoolctl
from support import assert_certified, assert_failed, assert_solved, both_methods, minimise

import dcmodel as dc


def wells(x):
    """Smooth, with local minima at -2, 0 and 3, of the values -28/15, 0 and 8.55."""
    return x**6 / 6 - 2 * x**5 / 5 - 7 * x**4 / 4 + 8 * x**3 / 3 + 6 * x**2


def awkward_problem():
    """A deep graph, a lambda, a parameter and both kinds of constraint."""
    x, shift = dc.Variable(2, bounds=(-4, 4)), dc.Parameter(value=0.25)
    deep = x[1]
    for _ in range(400):
        deep = dc.hstack([deep, 0])[0] * 1.0001
    f = dc.sin(3 * x[0]) + abs(deep - shift) + dc.external(lambda v: (v**2 / 9, 2 * v / 9), x[0])
    return dc.Problem(dc.Minimize(f), [x @ x <= 9, x[0] + x[1] <= 3]), x


def fingerprint(result):
    runs = [(run.value, *run.x, run.status, run.evaluations) for run in result.runs]
    return runs, [record.value for record in result.history], result.qp_solves


@pytest.fixture(scope="module")
def in_one_process():
    result = awkward_problem()[0].solve(starts=3, hops=2, seed=3, n_jobs=1)
    assert_certified(result)
    return fingerprint(result)


@both_methods
def test_runs_are_best_first_and_work_is_totalled(method):
    x = dc.Variable(bounds=(-4, 4))
    result = minimise(wells(x), 3, starts=5, method=method)
    assert_solved(result, method, -28 / 15, -2)
    values = [run.value for run in result.runs]
    assert len(values) == 5 and values == sorted(values) and x.value == result.x[0]
    assert values[-1] == pytest.approx(8.55)
    assert result.evaluations == len(result.history) == sum(r.evaluations for r in result.runs)
    assert result.qp_solves == sum(run.qp_solves for run in result.runs)
    assert all(run.certificate.verify() for run in result.runs)


def test_best_is_the_largest_under_maximize():
    result = dc.Problem(dc.Maximize(-wells(dc.Variable()))).solve(starts=[[3], [-2], [0]])
    assert [run.value for run in result.runs] == pytest.approx([28 / 15, 0, -8.55], abs=1e-8)


def starts_of(bounds, x0, **options):
    f = dc.sum(dc.Variable(2, bounds=bounds))
    return np.array([run.x for run in minimise(f, x0, max_evaluations=1, **options).runs])


def test_starts_are_spread_within_the_bounds():
    points = starts_of(([0, 10], [1, 30]), [0.5, 11], starts=17)
    assert len(points) == 17 and [0.5, 11] in points.tolist()
    assert (points >= [0, 10]).all() and (points <= [1, 30]).all()
    cells = np.histogram2d(*points.T, bins=2, range=[[0, 1], [10, 30]])[0]
    assert cells.min() >= 3


@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_without_bounds_starts_follow_the_scale_of_the_start(scale):
    spread = starts_of(None, [scale, scale], starts=9).std(axis=0) / scale
    assert (0.1 < spread).all() and (spread < 10).all()


def test_seed_decides_the_starts():
    first, again, other = (starts_of((0, 1), 0.5, starts=5, seed=seed) for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()


def test_own_start_joins_an_array_of_starts():
    assert starts_of(None, [0, 1], starts=[[2, 3], [4, 5]]).tolist() == [[0, 1], [2, 3], [4, 5]]


def test_two_processes_give_the_same_result(in_one_process):
    problem, x = awkward_problem()
    callers = []
    result = problem.solve(
        starts=3, hops=2, seed=3, n_jobs=2, callback=lambda _: callers.append(os.getpid())
    )
    assert fingerprint(result) == in_one_process and callers == [os.getpid()] * 5
    assert result.certificate.verify() and (result.runs[-1][x] == result.runs[-1].x).all()


def test_dask_cluster_gives_the_same_result(in_one_process):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    # The scheduler opens an HTTP port even with no dashboard.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **local
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        result = awkward_problem()[0].solve(starts=3, hops=2, seed=3)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert fingerprint(result) == in_one_process and result.certificate.verify()
    assert sum(executed.values()) >= 1


def test_every_start_has_one_blas_thread():
    threads = set()

    def fun(v):
        threads.update(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
        return v**2, 2 * v

    with threadpoolctl.threadpool_limits(2):
        minimise(dc.external(fun, dc.Variable()), 1, starts=2, max_evaluations=1)
    assert threads == {1}


def raising_below_zero(error):
    def fun(v):
        if v < 0:
            raise error
        return (v - 2) ** 2, 2 * (v - 2)

    return dc.external(fun, dc.Variable())


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_one_failure_does_not_lose_the_others(n_jobs):
    result = minimise(raising_below_zero(OSError("mine")), starts=[[-1], [1.5]], n_jobs=n_jobs)
    assert_solved(result, "structured", 0, 2)
    assert len(result.runs) == 2 and "mine" in result.runs[1].message
    assert not result.runs[1].success


def test_start_outside_the_domain_does_not_lose_the_others():
    x = dc.Variable()
    assert_solved(minimise(x - dc.log(x), starts=[[-1], [3]]), "structured", 1, 1)
    with pytest.raises(dc.Error, match="log"):
        minimise(x - dc.log(x), -2, starts=[[-1], [-3]])


def test_failure_of_every_start_passes_through():
    with pytest.raises(OSError, match="mine"):
        minimise(raising_below_zero(OSError("mine")), starts=[[-1], [-2]])


def test_ctrl_c_returns_the_best_so_far():
    result = minimise(raising_below_zero(KeyboardInterrupt()), starts=[[1.5], [-1], [3]])
    assert_failed(result, "interrupted")
    assert result.x == pytest.approx([2], abs=1e-4) and result.runs[0].success


def test_callback_stops_after_a_finished_start():
    f = wells(dc.Variable())
    result = minimise(f, starts=[[3], [0], [-2]], callback=lambda record: record.value < 1)
    assert_failed(result, "interrupted")
    assert len(result.runs) == 2 and result.value == pytest.approx(0)


def test_evaluations_are_per_start_and_time_is_for_the_call():
    x = dc.Variable()
    result = minimise(dc.exp(x) + x**4, 3, starts=3, max_evaluations=2)
    assert [run.evaluations for run in result.runs] == [2, 2, 2]
    result = minimise(dc.exp(x) + x**4, 3, starts=50, time_limit=1e-9)
    assert_failed(result, "time_limit")
    assert result.value == pytest.approx(np.exp(3) + 81)


def test_feasible_run_beats_a_lower_infeasible_one():
    x = dc.Variable()
    result = minimise(x, None, [x**2 >= 4], starts=[[-1], [3]], max_evaluations=1)
    assert [(run.value, run.violation) for run in result.runs] == [(3, 0), (-1, 3)]


def test_problem_and_result_survive_pickling():
    problem, x = awkward_problem()
    result = problem.solve([1, 1])
    copy, y, copied_result = pickle.loads(cloudpickle.dumps((problem, x, result)))
    assert copied_result.certificate.verify() and (copied_result[y] == result.x).all()
    assert copied_result.model([0.1, 0.2]) == result.model([0.1, 0.2])
    assert copy.value == result.value
    assert copy.solve([1, 1]).value == result.value


def test_plain_pickle_serves_a_model_without_lambdas():
    x = dc.Variable()
    problem = dc.Problem(dc.Minimize(wells(x)), [x**2 <= 16])
    result = pickle.loads(pickle.dumps(problem.solve(starts=[[3], [0]])))
    assert_solved(result, "structured", 0, 0)
    assert_solved(pickle.loads(pickle.dumps(problem)).solve(3), "structured", 8.55, 3)


@pytest.mark.parametrize(
    ("n", "optimum"),
    [(3, np.sqrt(6) - np.sqrt(2)), (4, 1), (6, np.sqrt(13) / 6)],
)
def test_spreading_points_in_the_unit_square(n, optimum):
    points = dc.Variable((n, 2), bounds=(0, 1))
    i, j = np.array(list(itertools.combinations(range(n), 2))).T
    problem = dc.Problem(dc.Maximize(dc.min(dc.norm(points[i] - points[j], axis=1))))
    result = problem.solve(starts=50, callback=lambda record: record.value > optimum - 1e-7)
    assert_solved(result.runs[0], "structured", optimum)
    assert np.linalg.norm(points.value[i] - points.value[j], axis=1).min() == pytest.approx(optimum)


def test_a_dead_worker_is_reported_and_the_finished_starts_are_kept(tmp_path):
    def fragile(v):
        while v > 50:  # Die once the parent has seen the other start finish.
            if (tmp_path / "finished").exists():
                os._exit(1)
        return (v - 1) ** 2, 2 * (v - 1)

    problem = dc.Problem(dc.Minimize(dc.external(fragile, dc.Variable())))
    result = problem.solve(
        starts=[0, 99], n_jobs=2, callback=lambda _: (tmp_path / "finished").touch()
    )
    assert_failed(result, "interrupted")
    assert "A worker process died after 1 of 2 starts" in result.message
    assert result.runs[0].success and result.x == pytest.approx([1], abs=1e-4)
    with pytest.raises(dc.Error, match="died after 0 of 2"):
        problem.solve(98, starts=[99], n_jobs=2)
