"""Programs in the style of the manual of release 3cc4327. If one fails, mend the package."""

import math

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

import dcmodel as dc


def near(value, tolerance=1e-4):
    return pytest.approx(value, abs=tolerance)


def test_parts_of_the_model_and_snapshots():
    shops = np.array([[0, 0], [1, 3], [2, 1], [9, 8], [10, 6]])
    depot = dc.Variable(2, name="depot")
    problem = dc.Problem(dc.Minimize(dc.sum(dc.minimum(dc.norm(depot - shops, 1, axis=1), 6))))
    result = problem.solve(x0=[3, 3], keep_models=True)
    model = problem.model
    assert [part([8, 7]) for part in (model.convex, model.concave, model.piecewise)] == near(
        [13, -9, 4]
    )
    table = result.active.to_dataframe()
    assert table.query("role == 'concave'").weight.tolist() == near([1, 1, 1, 0, 0])
    assert result.snapshots[0].bundle.center == near([3, 3])
    ax = problem.plot_model(snapshot=0)
    assert ax.has_data()
    plt.close(ax.figure)


def test_hops():
    points = np.array([0, 1, 10, 11, 20, 21, 40, 41])
    centres = dc.Variable(4, name="centres")
    problem = dc.Problem(dc.Minimize(dc.mean(dc.min((points[:, None] - centres) ** 2, axis=1))))
    result = problem.solve(x0=[0, 10, 20, 40], hops=2, seed=1, warm_up=False)
    assert result.value == near(0.25) and len(result.runs) > 1


def test_eigenvalues():
    d = dc.Variable(3, name="d")
    top = dc.lambda_max(np.diag(d) - np.ones((3, 3)))
    result = dc.Problem(dc.Minimize(top), [dc.sum(d) == 3]).solve(x0=[3, 0, 0])
    assert result.value == near(1) and result.active[top].multiplicity == 2


def test_semidefinite_constraint():
    X = dc.Variable((2, 2), name="X", symmetric=True)
    definite = X >> 0
    dc.Problem(dc.Minimize(dc.sum_squares(X - np.array([[1, 2], [2, 1]]))), [definite]).solve()
    assert X.value == near(np.full((2, 2), 1.5), 1e-3)
    assert definite.dual_value == near(np.array([[1, -1], [-1, 1]]), 1e-2)


def test_atoms_of_order_and_of_matrices():
    x = dc.Variable(3, value=[3, 1, 2])
    X = np.diag(x)
    assert dc.sort(x).value == near([1, 2, 3])
    assert dc.cummax(x).value == near([3, 3, 3]) and dc.cummin(x).value == near([3, 1, 1])
    values = [
        (dc.median(x), 2),
        (dc.quantile(x, 0.25), 1.5),
        (dc.sum_smallest(x, 2), 3),
        (dc.interp(x[2], [0, 4], [0, 1]), 0.5),
        (dc.quad_form(x, np.eye(3)), 14),
        (dc.xlogy(x[0], x[2]), math.log(8)),
        (dc.arctan2(x[1], x[1]), math.pi / 4),
        (dc.lambda_min(X), 1),
        (dc.lambda_sum_largest(X, 2), 5),
        (dc.sigma_max(X), 3),
        (dc.norm(X, "nuc"), 6),
        (dc.log_det(X), math.log(6)),
        (dc.spectral_abscissa(-X), -1),
        (dc.spectral_radius(-X), 3),
    ]
    for atom, value in values:
        assert atom.value == near(value), atom


def test_comparisons_as_numbers():
    q = dc.Variable(name="q")
    r = np.array([1.0, 2, 3, 4, 50]) - q
    assert dc.Problem(dc.Minimize(dc.sum(r * (0.7 - (r < 0))))).solve()[q] == near(4)
    inside = (r > -2.5) * (r < 0.5)
    assert np.sum(inside).value == 3 and (inside @ r).value == near(-3)


def test_values_without_subgradients():
    x = dc.Variable(2)
    term = dc.external(lambda v: math.hypot(v[0] - 1, v[1] - 2) ** 2, x, jac=False)
    assert dc.Problem(dc.Minimize(term)).solve().x == near([1, 2], 1e-2)
    with pytest.warns(OptimizeWarning):
        result = dc.minimize(lambda v: math.cosh(v[0] - 1), [0])
    assert result.derivatives == "differences" and result.x == near([1], 1e-2)


def test_check():
    x = dc.Variable(2, name="x")
    problem = dc.Problem(dc.Minimize(8 * abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2))
    assert problem.check([1, 1], epsilon=1e-4, delta=1e-4).stationary
    verdict = problem.check([0.9, 0.81])
    assert not verdict.stationary and problem.oracle(verdict.better)[0] < verdict.value


def test_cvxpy_powers_cones_and_matrices():
    u = cp.Variable(bounds=[-2, 2])
    assert cp.Problem(cp.Minimize(u**3)).solve(method="dcmodel", x0=1) == near(0)
    assert cp.Problem(cp.Minimize(u**3 - u**2)).solve(method="dcmodel", x0=-1) == near(-12)
    z = cp.Variable(3)
    cone = [cp.ExpCone(z[0], z[1], z[2]), z[:2] == 1]
    assert cp.Problem(cp.Minimize(z[2]), cone).solve(method="dcmodel") == near(math.e)
    X = cp.Variable((2, 2), PSD=True)
    assert cp.Problem(cp.Maximize(cp.log_det(X) - cp.trace(X))).solve(method="dcmodel") == near(-2)
