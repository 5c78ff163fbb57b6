"""What the tests of the oracle and the solver share."""

import clarabel
import numpy as np
import pytest
from scipy.optimize import nnls

import dcmodel as dc

METHODS = ("structured", "classic")
both_methods = pytest.mark.parametrize("method", METHODS)

VALUE = {"structured": 1e-6, "classic": 1e-4}
"""The relative accuracy in f that each method's default tolerances give."""
POINT = {"structured": 1e-4, "classic": 2e-2}
"""The same in x. The classic method stops within its ε of a stationary point."""


def minimise(f, x0=None, constraints=(), **options):
    """Solve with a budget that turns a method which circles into a quick failure."""
    options.setdefault("max_evaluations", 1500)
    return dc.Problem(dc.Minimize(f), constraints).solve(x0, **options)


def assert_certified(result):
    assert result.status == "stationary", f"{result.status} at {result.x}: {result.message}"
    assert result.success and result.certificate.verify()
    np.testing.assert_array_equal(result.x, result.bundle.center)


def assert_solved(result, method, value, point=None):
    assert_certified(result)
    assert result.value == pytest.approx(value, abs=VALUE[method] * (1 + abs(value)))
    if point is not None:
        np.testing.assert_allclose(result.x, np.ravel(point), atol=POINT[method])


def assert_failed(result, *statuses):
    assert result.status in statuses, f"{result.status} at {result.x}: {result.message}"
    assert not result.success and result.certificate is None and result.message


def differences(function, point, step=1e-6):
    """Central differences, one row for each entry of the point."""
    moves = step * np.eye(len(point))
    return np.array([(function(point + d) - function(point - d)) / (2 * step) for d in moves])


def distance_to_hull(vector, rows):
    """Zero exactly when the vector is a convex combination of the rows."""
    return nnls(np.vstack([np.transpose(rows), np.ones(len(rows))]), np.append(vector, 1.0))[1]


def crescent(x):
    """Nonconvex, with its minimum 0 at the origin, on a curved kink."""
    q = x[0] ** 2 + (x[1] - 1) ** 2
    return np.maximum(q + x[1] - 1, -q + x[1] + 1)


def funnel(x):
    """Nonconvex, with its minimum 0 at the origin, and sharp there, so that solves are short."""
    return np.abs(x[0]) + 2 * np.abs(x[1]) - np.maximum(x[0] + x[1] - 0.3, 0) / 2 + np.dot(x, x) / 4


def black_box(build, size):
    """``build`` as a plain function from a point to a value and a subgradient."""
    return dc.compile(build(dc.Variable(size)))


def watch_clarabel(monkeypatch, see):
    """Let a function see, or change, the settings of each call of Clarabel."""
    real = clarabel.DefaultSolver

    def watched(*data):
        see(data[-1])
        return real(*data)

    monkeypatch.setattr(clarabel, "DefaultSolver", watched)
