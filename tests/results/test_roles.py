"""Each kink's role, distance and weight, against exact answers and CVXPY's dual values."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from support import both_methods, minimise

import dcmodel as dc

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(12, 3)), RANDOM.normal(size=12)


def multipliers(loss):
    """The derivative of the least loss with respect to each residual."""
    r = cp.Variable(12)
    definition = A @ cp.Variable(3) - B == r
    cp.Problem(cp.Minimize(loss(r)), [definition]).solve(solver="CLARABEL")
    return definition.dual_value


def table(result):
    pytest.importorskip("pandas")
    return result.active.to_dataframe()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda r: dc.sum(abs(r)), cp.norm1),
        (lambda r: 2 * dc.sum(dc.norm(r.reshape(4, 3), 1, axis=0)), lambda r: 2 * cp.norm1(r)),
        (lambda r: dc.max(abs(r)), cp.norm_inf),
        (lambda r: dc.max(dc.max(abs(r.reshape(2, 3, 2)), axis=(0, 2))), cp.norm_inf),
        (lambda r: dc.sum_largest(abs(r), 4), lambda r: cp.sum_largest(cp.abs(r), 4)),
        (lambda r: dc.sum(dc.maximum(0, r + 1)), lambda r: cp.sum(cp.pos(r + 1))),
        (lambda r: dc.sum(dc.pos(r + 1)), lambda r: cp.sum(cp.pos(r + 1))),
    ],
)
def test_weights_are_the_data_points_multipliers(ours, theirs):
    rows = table(minimise(ours(A @ dc.Variable(3) - B)))[:12]
    assert rows.weight.to_numpy() == pytest.approx(multipliers(theirs), abs=1e-5)
    assert set(rows.role) == {"convex"}


@both_methods
def test_a_reduction_has_the_weights_of_its_entries(method):
    f = dc.norm(A @ dc.Variable(3) - B, np.inf)
    result, wanted = minimise(f, method=method), multipliers(cp.norm_inf)
    assert result.active[f].weights == pytest.approx(np.abs(wanted), abs=1e-3)
    (row,) = table(result).itertuples()
    assert set(row.branch_weights) >= set(np.flatnonzero(np.abs(wanted) > 1e-5))
    assert row.branch == np.argmax(np.abs(wanted)) and row.weight == pytest.approx(1)


def test_nested_maxima_keep_their_own_weights():
    x = dc.Variable(2)
    left, right = dc.maximum(x[0], x[1]), dc.maximum(-9, -2 * x[0] - 3 * x[1])
    f = dc.maximum(x[0] - 7, left, right)
    active = pickle.loads(pickle.dumps(minimise(f, 1.0))).active
    expected = [[2 / 6, 3 / 6], [0, 1 / 6], [0, 5 / 6, 1 / 6]]
    for kink, weights in zip(active.kinks, expected, strict=True):
        assert kink.weights == pytest.approx(weights) and kink.convex and not kink.concave


def test_a_capped_fit():
    t, y = np.arange(6.0), np.array([1, 3.2, 4.9, 7.3, 40, 11])
    a, b = dc.Variable(), dc.Variable()
    errors = abs(a * t + b - y)
    capped = dc.minimum(errors, 5)
    result = minimise(dc.sum(capped), [2, 1])
    inner, outer = table(result)[:6], table(result)[6:]
    assert set(outer.role) == {"concave"} and outer.weight.tolist() == [1, 1, 1, 1, 0, 1]
    assert outer.branch.tolist() == [0, 0, 0, 0, 1, 0] and inner.weight[4] == 0
    assert inner.distance.to_numpy() == pytest.approx(result[errors] / np.hypot(t, 1), abs=1e-12)
    assert outer.distance.to_numpy() == pytest.approx(abs(result[errors] - 5) / np.hypot(t, 1))
    assert inner.weight.to_numpy() @ np.c_[t, np.ones(6)] == pytest.approx([0, 0], abs=1e-9)


def test_roles_follow_the_sign_with_which_an_entry_counts():
    x = dc.Variable(3, bounds=(-2, 2))
    inner = abs(x)
    outer = abs(inner[2] - 1)
    f = inner[0] - inner[1] + outer
    for objective, flip in ((dc.Minimize(f), 1), (dc.Maximize(f), -1)):
        active = dc.Problem(objective).solve(0.5).active
        up, down = (active[inner].convex, active[inner].concave)[::flip]
        assert up.tolist() == [True, False, True] and down.tolist() == [False, True, True]
        assert (active[outer].convex, active[outer].concave) == (flip > 0, flip < 0)


def test_a_norm_at_its_zero_has_the_weight_that_holds_it_there():
    x = dc.Variable(2)
    distances = dc.norm(x - np.array([[0, 0], [3, 4]]), axis=1)
    rows = table(minimise(np.array([5, 2]) @ distances, 1.0))
    assert rows.weight.tolist() == pytest.approx([2, 2], abs=1e-6)
    assert rows.tied.tolist() == [True, False] and rows.distance[1] == pytest.approx(5)


def test_what_is_not_known_is_said_to_be_so():
    x = dc.Variable()
    f = dc.where((x > 0) & (x < 9), 2 * x, 0) + abs(x - 5)
    result = minimise(f, 3.0, max_evaluations=1)
    rows = table(result)
    assert rows.role.tolist() == ["unknown", "convex"] and rows.weight.isna().all()
    assert rows.distance.tolist() == pytest.approx([3, 2])
    with pytest.raises(dc.Error, match="not a term of this problem"):
        result.active[abs(x)].convex
    assert table(minimise(x**2)).empty
