"""The bundle and the model at each centre."""

import numpy as np
import pytest
from support import both_methods, crescent, minimise

import dcmodel as dc
from dcmodel.driver import snapshot_buffer


def assert_consistent(result):
    places = [snapshot.evaluation for snapshot in result.snapshots]
    assert places == sorted(set(places))
    for snapshot in result.snapshots:
        np.testing.assert_array_equal(result.history[snapshot.evaluation].x, snapshot.bundle.center)
    np.testing.assert_array_equal(result.snapshots[-1].bundle.points, result.bundle.points)


@both_methods
@pytest.mark.parametrize("budget", [1, 7, 1500])
def test_one_snapshot_for_each_centre_and_the_same_solve(method, budget):
    f, options = crescent(dc.Variable(2)), {"method": method, "max_evaluations": budget}
    plain, kept = (minimise(f, [-1.5, 2], keep_models=k, **options) for k in (False, True))
    assert not plain.snapshots and not kept.snapshots.thinned
    assert [r.value for r in plain.history] == [r.value for r in kept.history]
    accepted = [i for i, record in enumerate(kept.history) if record.accepted]
    assert [snapshot.evaluation for snapshot in kept.snapshots] == accepted
    assert_consistent(kept)
    for snapshot in kept.snapshots:
        bundle = snapshot.bundle
        real = ~bundle.aggregate
        heights = bundle.values + ((bundle.center - bundle.points) * bundle.subgradients).sum(1)
        errors = np.maximum(bundle.values[0] - heights, 0)
        assert (np.maximum(bundle.errors, 0)[real] <= errors[real] + 1e-9).all()


def test_a_classic_snapshot_has_the_model_that_gave_the_next_centre():
    result = minimise(crescent(dc.Variable(2)), [-1.5, 2], method="classic", keep_models=True)
    for here, there in zip(result.snapshots[:4], result.snapshots[1:], strict=False):
        step = there.bundle.center - here.bundle.center
        assert here.model.minimize() == pytest.approx(step, abs=1e-5)


def test_each_stage_of_a_penalty_keeps_its_own_weights():
    x = dc.Variable(name="x")
    result = minimise(x**2 - 20 * x, 9.0, [abs(x) <= 1], keep_models=True)
    assert_consistent(result)
    slopes = [s.model.piecewise([1e-3]) / 1e-3 for s in result.snapshots]
    wanted = [s.bundle.subgradients[0, 0] for s in result.snapshots]
    away = [abs(s.bundle.center[0]) > 1.1 for s in result.snapshots]
    assert sum(away) > 1 and np.array(slopes)[away] == pytest.approx(np.array(wanted)[away])


def test_a_multistart_has_those_of_its_best_start():
    x = dc.Variable()
    f = dc.minimum(abs(x - 5) + 1, abs(x + 5))
    result = minimise(f, starts=[[4], [-3]], keep_models=True, n_jobs=2)
    assert result.snapshots[0].bundle.center == [-3] and result.snapshots[0].evaluation > 0
    for run in (result, *result.runs):
        assert_consistent(run)


def test_snapshots_are_thinned_to_fit(monkeypatch):
    x = dc.Variable(2)
    f = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    whole = minimise(f, [-1.2, 1], keep_models=True)
    monkeypatch.setattr(snapshot_buffer, "MOST_BYTES", 25_000)
    result = minimise(f, [-1.2, 1], keep_models=True)
    assert result.snapshots.thinned and 2 < len(result.snapshots) < len(whole.snapshots)
    assert f"of {len(whole.snapshots)} centres" in result.message
    assert "thinned" in str(result.snapshots) and result.snapshots[0].evaluation == 0
    assert_consistent(result)
