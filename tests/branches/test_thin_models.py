"""A step's model leaves out resting variables, concave kinks and idle cones. No answer changes."""

import cvxpy as cp
import numpy as np
import pytest
from support import assert_certified, minimise

import dcmodel as dc
from dcmodel.backends.cvxpy_clarabel import Backend

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 600))
Y = X[:, :5] @ [3, -2, 2, 1, -4] + 0.1 * RNG.normal(size=60)

SPARSE = {
    "lasso": (None, lambda m, b: 20 * m.sum(m.abs(b))),
    "non-negative": ((0, None), lambda m, b: 20 * m.sum(b)),
    "lopsided": (None, lambda m, b: m.sum(m.maximum(15 * b, -40 * b))),
    "coupled": (None, lambda m, b: 20 * m.sum(m.abs(b)) + 90 * m.abs(m.sum(b))),
}


@pytest.fixture
def programs(monkeypatch):
    seen, solve = [], Backend.solve
    monkeypatch.setattr(Backend, "solve", lambda s, qp, *a: seen.append(qp) or solve(s, qp, *a))
    return seen


@pytest.mark.parametrize("name", SPARSE)
def test_sparse_fits_agree_with_cvxpy(name, programs):
    bounds, penalty = SPARSE[name]
    b, theirs = dc.Variable(600, bounds=bounds), cp.Variable(600, nonneg=bool(bounds))
    result = minimise(dc.sum_squares(X @ b - Y) + penalty(dc, b), 0.0, keep_models=True)
    assert_certified(result)
    best = cp.Problem(cp.Minimize(cp.sum_squares(X @ theirs - Y) + penalty(cp, theirs)))
    assert result.value == pytest.approx(best.solve(solver="CLARABEL"), rel=1e-6)
    assert len(programs[0].q) < 100
    assert all(snapshot.model.metric.shape == (600, 600) for snapshot in result.snapshots)


def test_steps_on_a_sum_of_minima_are_lloyds(programs):
    points = RNG.normal(size=(600, 2)) + 6 * RNG.integers(0, 2, (600, 1))
    centres = dc.Variable((2, 2))
    f = dc.sum(dc.min(((points[:, None] - centres[None]) ** 2).sum(axis=2), axis=1))
    result = minimise(f, [[1, 0], [4, 5]], warm_up=False)
    assert_certified(result)
    found = result[centres]
    nearest = ((points[:, None] - found) ** 2).sum(axis=2).argmin(axis=1)
    assert found == pytest.approx(np.array([points[nearest == k].mean(axis=0) for k in (0, 1)]))
    assert not len(programs[0].b)


def test_cones_far_below_the_peak_stay_out(programs):
    M = np.random.default_rng(1).normal(size=(3, 30, 3, 3))
    x, theirs = dc.Variable(2), cp.Variable(2)
    f = np.max(np.linalg.norm(M[0] + x[0] * M[1] + x[1] * M[2], 2, axis=(1, 2)))
    result = minimise(f, [2, -1])
    assert_certified(result)
    peaks = [cp.sigma_max(a + theirs[0] * b + theirs[1] * c) for a, b, c in M.swapaxes(0, 1)]
    best = cp.Problem(cp.Minimize(cp.maximum(*peaks))).solve(solver="CLARABEL")
    assert result.value == pytest.approx(best, rel=1e-6)
    assert programs[0].semidefinite <= 2
