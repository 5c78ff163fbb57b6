"""dc.minimize on functions that a trace would misread, or cannot read at all."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from support import assert_certified, assert_failed, minimise

import dcmodel as dc

READINGS = np.array([1.0, 2.0, 9.0])
TOWNS = np.array([[0, 0], [4, 0], [4, 4], [0, 4.0]])


def solve(fun, x0, **keywords):
    """The result, and the one warning that it must give."""
    with pytest.warns(optimize.OptimizeWarning, match="differences") as caught:
        result = dc.minimize(fun, x0, **keywords)
    assert len(caught) == 1 and caught[0].filename == __file__
    return result, str(caught[0].message)


def guarded(x):
    try:
        return math.log(x[0] / 2) ** 2
    except Exception:
        return 1e10


def in_place(x):
    misses = READINGS - x[0]
    tail = misses[2:]
    tail *= 3
    return np.abs(misses).sum()


def filled(x):
    stock = np.zeros(2)
    stock[1] = 3 * x[0]
    return abs(stock.sum() - 6)


def branching(x):
    return x[0] - 1 if x[0] > 1 else 2 - 2 * x[0]


@pytest.mark.parametrize(
    "fun, x0, answer, advice",
    [
        (guarded, [7], [2], "another function"),
        (in_place, [0], [9], "in place"),
        (filled, [0], [2], "dtype=object"),
        (branching, [5], [1], "if x[0] > 1"),
        (lambda x: math.log(x[0]) ** 2, [40], [1], "np.log"),
        (lambda x: max(abs(x - [1, 2, 3])), [0, 0, 0], [1, 2, 3], "dc.max"),
        (lambda x: np.piecewise(x, [x < 1], [np.negative, lambda u: u - 2]), [5], [1], "np.select"),
        (lambda x: cdist(x[None], TOWNS).max(), [1, 0], [2, 2], "np.linalg.norm"),
        (lambda x: -stats.laplace.logpdf(READINGS, x[0]).sum(), [0], [2], "density"),
        (lambda x: 1e9 + math.hypot(x[0] - 3, 1), [0], [3], "math"),
        (lambda x: math.fabs(x[0] - 1.7e9 - 50), [1.7e9], [1.7e9 + 50], "math"),
        (lambda x: max(math.dist(x, t) for t in TOWNS + 5e6), [5e6, 5e6], [5e6 + 2] * 2, "math"),
    ],
)
def test_differences_take_over(fun, x0, answer, advice):
    result, warning = solve(fun, x0)
    assert advice in warning and "pass jac" in warning and "Opaque" not in warning
    assert result.success, result.message
    np.testing.assert_allclose(result.x, answer, 0, 1e-2)
    assert result.fun == fun(result.x) and result.nfev > result.njev
    assert result.derivatives == result.certificate.derivatives == "differences"
    assert "differences" in result.message and "differences" in repr(result.certificate)
    assert result.certificate.verify()


@pytest.mark.parametrize("unit, start", [(1e12, 0), (1e-9, 1e-9), (1, 1e-20)])
def test_differences_find_their_own_step(unit, start):
    result, _ = solve(lambda x: math.pow(x[0] / unit - 3, 2) + math.pow(x[1] - 1, 2), [start, 0])
    assert result.success and result.x / [unit, 1] == pytest.approx([3, 1], abs=1e-3)


def test_a_narrow_dip_among_timestamps_gets_no_false_verdict():
    result, _ = solve(lambda x: -1 / math.hypot(x[0] - 1.7e9 - 5, 8), [1.7e9])
    assert "noisy" not in result.message
    assert not result.success or result.fun == pytest.approx(-1 / 8, rel=1e-5)


def test_pandas_keeps_its_own_meaning_in_constraints():
    gains = pd.DataFrame({"risky": [5.0, -3.0, 1.0], "cash": 0.0})
    cap = {"type": "ineq", "fun": lambda w: 1 - (gains * w).sum(axis=1).std()}
    each = {"type": "ineq", "fun": lambda w: 9 - (gains * w).sum()}
    budget = {"type": "eq", "fun": lambda w: w.sum() - 1}
    result, warning = solve(lambda w: -w[0], [0.1, 0.9], constraints=[budget, cap, each])
    assert "constraint 1" in warning and "constraint 0" not in warning
    assert result.success and result.x == pytest.approx([0.25, 0.75], abs=1e-5)
    assert (result.derivatives, result.certificate.derivatives) == ("symbolic", "differences")


def test_a_trace_that_is_wrong_only_far_away_is_caught_at_the_answer():
    def fun(x):
        fine = max(x[0] - 50, 0) * 1000 if isinstance(x[0], float) else 0
        return (x[0] - 100) ** 2 + fine

    result, _ = solve(fun, [0])
    assert result.success and result.x == pytest.approx([50], abs=1e-3)


def test_differences_stay_within_the_bounds():
    def fun(x):
        assert 0 <= x[0] <= 1 and x[1] == 2 and 5 <= x[2] <= 5 + 1e-9
        return math.exp(-x[0]) + x[1] + x[2]

    result, _ = solve(fun, [0, 2, 5], bounds=[(0, 1), (2, 2), (5, 5 + 1e-9)])
    assert result.success and result.x[0] == 1


_rng = np.random.default_rng(0)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x @ x + _rng.normal() * 1e-4,
        lambda x: x @ x + 1e-3 * (hash(x.tobytes()) % 1000) / 1000,
        lambda x: float(np.sum(np.round(x) ** 2)),
        lambda x: round(float(x @ x), 2),
        lambda x: x @ x + (50 if x[0] < 1 else 0),
        lambda x: float(np.sum((x.astype(np.float32) - 1) ** 2) + 1),
    ],
)
def test_noise_and_jumps_end_stalled(fun):
    result, _ = solve(fun, [3.3, -2.2])
    assert result.status == 2 and "noisy or has jumps" in result.message


def test_a_plateau_is_no_jump():
    result, _ = solve(lambda x: max(float(x[0]) - 1, 0), [3])
    assert result.success and result.fun == 0


def test_a_bug_raises_its_own_exception_wherever_it_is_met():
    def fun(x):
        return math.fabs(x[0]) if x[0] > 1 else {}["mine"]

    with pytest.raises(KeyError, match="mine"):
        solve(fun, [9])


def test_a_true_trace_gives_no_warning_and_the_users_own_value():
    def fun(x):
        return np.percentile(np.abs(READINGS * x[0] - 3), 50) + x[0] ** 2 / 99

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = dc.minimize(fun, [1.0], tol=0)
    assert result.success and result.derivatives == "symbolic" and result.fun == fun(result.x)
    assert dc.minimize(lambda x: (x @ x, 2 * x), [1.0], jac=True).derivatives == "given"


def test_the_name_of_one_of_scipys_methods_is_ignored():
    with pytest.warns(optimize.OptimizeWarning, match="ignores SciPy's methods"):
        assert dc.minimize(lambda x: abs(x[0]), [1.0], (), "Nelder-Mead").success


def test_an_external_term_without_slopes():
    x = dc.Variable(3, bounds=(0, None))

    def fun(v):
        assert v.shape == (1, 2) and (v >= 0).all()
        return math.fabs(v[0, 0] + 1) + math.hypot(v[0, 1] - 2, 1)

    result = minimise(dc.external(fun, x[None, :2], jac=False) + abs(x[2] - 1), 5.0)
    assert_certified(result)
    assert result.x == pytest.approx([0, 2, 1], abs=1e-3) and result.derivatives == "differences"
    stairs = dc.Problem(dc.Minimize(dc.external(math.floor, dc.Variable(), jac=False) ** 2))
    assert_failed(stairs.solve(4.5), "stalled")
    assert not stairs.check(0.5).stationary
