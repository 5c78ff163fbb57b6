"""One set of multipliers for many choices of tied concave branches, against listing the choices."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from support import assert_certified, minimise

import dcmodel as dc
from dcmodel import tally

SPELLINGS = {
    "equality": lambda a, b: [dc.minimum(a, b) == 0],
    "inequality": lambda a, b: [dc.minimum(a, b) <= 0, a >= 0, b >= 0],
}


def least_slope(slope, A, B):
    """Over the d in a box with 0 <= Ad ⊥ Bd >= 0, by one linear program for each choice."""

    def least(choice):
        held = np.where(np.array(choice)[:, None], A, B)
        return linprog(
            slope, -np.vstack([A, B]), np.zeros(2 * len(A)), held, np.zeros(len(A)), (-1, 1)
        ).fun

    return min(map(least, itertools.product([0, 1], repeat=len(A))))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_strong_stationarity_needs_no_list_of_choices(spelling):
    a, b = dc.Variable(40), dc.Variable(40)
    f = dc.sum_squares(a + np.linspace(1, 2, 40)) + dc.sum_squares(b + 1)
    with tally.recording() as counts:
        result = minimise(f, 1.0, SPELLINGS[spelling](a, b))
    assert_certified(result)
    assert result.certificate.kind == "multipliers" and not counts["test: tie split"]
    assert result.x == pytest.approx(np.zeros(80), abs=1e-9)


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("seed", range(25))
def test_complementarity_against_every_choice(seed, spelling):
    """Four pairs in five unknowns, so that the multipliers are not unique."""
    rng = np.random.default_rng(seed)
    A, B = rng.integers(-1, 3, (2, 4, 5))
    slope = rng.integers(-1, 4, 4) @ A + rng.integers(-1, 4, 4) @ B
    stationary = least_slope(slope, A, B) > -1e-9
    x = dc.Variable(5, bounds=(-1, 1))
    verdict = dc.Problem(dc.Minimize(slope @ x), SPELLINGS[spelling](A @ x, B @ x)).check(0.0)
    assert verdict.stationary == stationary
    assert not stationary or verdict.certificate.verify()


@pytest.mark.parametrize("seed", range(30))
def test_nested_kinks_with_both_signs_against_sampling(seed):
    rng = np.random.default_rng(seed)
    R, w = rng.integers(-2, 3, (4, 2)), rng.uniform(-0.6, 1, 4)

    def f(x):
        u = R @ x
        inner = np.minimum(u[0], u[1])
        outer = np.maximum(inner, u[2])
        return (
            w[0] * outer + w[1] * inner + abs(outer + w[2] * u[3]) + abs(inner) + w[3] * abs(u[3])
        )

    angles = np.linspace(0, 2 * np.pi, 5000)
    lowest = f(np.array([np.cos(angles), np.sin(angles)])).min()
    verdict = dc.Problem(dc.Minimize(f(dc.Variable(2)))).check(0.0)
    assert verdict.stationary == (lowest > -1e-9)


def test_a_certificate_without_one_of_its_cases_fails():
    x = dc.Variable(2)
    f = dc.norm(x, 1) - abs(x[0] + x[1]) / 3 - abs(x[0] - x[1]) / 3
    certificate = dc.Problem(dc.Minimize(f)).check(0.0).certificate
    assert certificate.verify()
    for key in certificate._data.cases:
        rest = {other: case for other, case in certificate._data.cases.items() if other != key}
        assert not replace(certificate, _data=replace(certificate._data, cases=rest)).verify()


@pytest.mark.parametrize("seed", range(40))
def test_a_slight_descent_is_not_lost_in_heavy_weights(seed):
    """Dependent rows make the multipliers unbounded, and one of them is slightly negative."""
    rng = np.random.default_rng(seed)
    A, B = rng.integers(-1, 2, (2, 3, 3))
    slope = np.array([-0.1, 1, 2]) @ A + rng.integers(0, 3, 3) @ B
    x = dc.Variable(3)
    problem = dc.Problem(dc.Minimize(slope @ x + x @ x), [dc.minimum(A @ x, B @ x) == 0])
    stationary = least_slope(slope, A, B) > -1e-9
    assert problem.check(0.0).stationary == stationary
    assert stationary or problem.solve(0.0).value < -1e-6
