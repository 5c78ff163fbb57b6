"""Each remedy of step 5 has a model here that fails, or takes far longer, without it."""

import everyday
import numpy as np
import pytest
from scipy.linalg import hilbert
from support import assert_certified, assert_failed, minimise

import dcmodel as dc


def assert_right(seed, budget=1000):
    trial = everyday.trial(seed)
    grade = everyday.grade(trial, trial.solve(max_evaluations=budget))
    assert grade.verdict == "right", f"{trial.name}: {grade.reason}"


@pytest.mark.parametrize("seed", [0, 2])
def test_hold_cusps(seed):
    A = np.random.default_rng(seed).normal(size=(8, 14))
    b, x = A[:, :3] @ [3, -2, 5], dc.Variable(14, name="x")
    f = dc.sum_squares(A @ x - b) + dc.sum(abs(x) ** 0.5) / 2
    result = minimise(f, np.linalg.lstsq(A, b)[0])
    assert_failed(result, "stalled")
    assert "sqrt(abs(x))" in result.message
    free = np.abs(result.x) > 1e-6
    pull = np.sign(result.x[free]) / (4 * np.sqrt(np.abs(result.x[free])))
    assert 0 < free.sum() < 14
    np.testing.assert_allclose(2 * (A @ result.x - b) @ A[:, free], -pull, atol=1e-4)


def test_reframe():
    assert_right(193, budget=12)


def test_flatten_cones():
    assert_right(637, budget=200)


def test_refine():
    x, y = dc.Variable(), dc.Variable(bounds=(None, 1e9))
    result = minimise(x + 1e6 * dc.pos(x**2 - y), 1.0, max_evaluations=300)
    assert_certified(result)
    assert result.value == pytest.approx(-np.sqrt(1e9))


def test_retreat():
    """Clarabel errs on no smaller Hilbert matrix, and on this one only with some BLAS kernels."""
    result = minimise(dc.max(abs(hilbert(1000) @ dc.Variable(1000))), 1.0)
    assert_certified(result)
    assert result.value < 1e-6


def test_tighten():
    assert_right(715)


def test_widen():
    x = dc.Variable(2, bounds=(0, 10))
    result = minimise(1e12 * abs(x[0] - x[1]) + (x[0] - 3) ** 2)
    assert_certified(result)
    assert result.value < 1e-6


@pytest.mark.parametrize("seed", [2, 3, 5])
def test_last_digit(seed):
    x, target = dc.Variable(2, bounds=(0, 10)), np.random.default_rng(seed).uniform(1, 9)
    result = minimise(1e12 * abs(x[0] - x[1]) + (x[0] - target) ** 2)
    assert_certified(result)
    assert result.value < 1e-6
    assert not any(bound.active.any() for bound in result.active.bounds)


def test_step_blindly():
    assert_right(2609)


def test_last_probes():
    result = minimise(1 - dc.exp(-((dc.Variable() - 7) ** 2)))
    assert_certified(result)
    assert result.x == pytest.approx([7], abs=1e-4)


def test_valley_unexplored():
    assert_right(2338)
