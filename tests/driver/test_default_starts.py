"""A default start ends strictly inside the domain of f, within the linear constraints."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.special
from support import assert_certified, minimise

import dcmodel as dc
from dcmodel.expressions.atom import ATOMS

RATES, COSTS = np.linspace(0.05, 0.3, 30), np.linspace(0.01, 0.05, 30)
BUDGET = 1.5 * COSTS @ RATES
LEAST_DELAY = np.sqrt(RATES * COSTS).sum() ** 2 / (BUDGET - COSTS @ RATES)


def test_an_atom_with_a_domain_has_margins():
    assert not [atom.name for atom in ATOMS.values() if atom.domain and not atom.margins]


@pytest.mark.parametrize(
    ("f", "least"),
    [
        (lambda x: x - dc.log(x - 5), 6),
        (lambda x: -x - dc.log(-3 - x), 4),
        (lambda x: x / np.e - dc.log(dc.log(x)), 1),
        (lambda x: x - 2 * dc.sqrt(x - 100), 99),
        (lambda x: np.arctanh(x - 7) ** 2, 0),
        (lambda x: np.arccosh(x) ** 2 + (x - 2) ** 2 * 9, None),
        (lambda x: x**2 + 1 / x**2, 2),
        (lambda x: x - scipy.special.xlogy(1, x - 1), 2),
    ],
)
def test_each_domain_is_entered(f, least):
    result = minimise(f(dc.Variable()))
    assert_certified(result)
    assert least is None or result.value == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_projection_onto_poles(sign):
    speed = dc.Variable(30)
    delay = dc.sum(sign * RATES / (sign * (speed - RATES)))
    result = minimise(delay, None, [speed >= RATES, COSTS @ speed <= BUDGET])
    assert_certified(result)
    assert result.value == pytest.approx(LEAST_DELAY, rel=1e-6)


def test_poles_beside_a_logarithm_in_cvxpy():
    speed, z = cp.Variable(30), cp.Variable()
    objective = cp.sum(cp.multiply(RATES, 1 / (speed - RATES))) + z - cp.log(z)
    problem = cp.Problem(cp.Minimize(objective), [speed >= RATES, COSTS @ speed <= BUDGET])
    assert problem.solve(method="dcmodel") == pytest.approx(LEAST_DELAY + 1, rel=1e-6)


@pytest.mark.parametrize("size", [1, 10, 1000])
def test_the_least_ellipsoid(size):
    points, X = size * np.array([[3.0, 1], [1, 2]]), dc.Variable((2, 2), symmetric=True)
    result = minimise(-dc.log_det(X), None, [p @ X @ p <= 1 for p in points])
    assert_certified(result)
    assert result.value == pytest.approx(2 * np.log(np.linalg.det(points)))


def test_a_projection_onto_a_face_of_the_simplex():
    p = dc.Variable(4, bounds=(0, None))
    result = minimise(-dc.sum(dc.log(p)), None, [p.sum() == 1, p @ [0, 1, 2, 30] == 0.5])
    assert_certified(result)


def test_what_the_user_has_set_stays():
    x, y = dc.Variable(), dc.Variable()
    first = minimise(x + y - dc.log(x + y - 9), {x: 2}, max_evaluations=3)
    assert first.history[1].x[0] == 2 and np.isfinite(first.value)
    with pytest.raises(dc.Error, match="outside the domain"):
        minimise(y**2 - dc.log(x), {x: -2, y: 0})


@pytest.mark.parametrize("entry", [20, 50])
def test_a_matrix_with_a_large_fixed_entry_starts_definite(entry):
    y = cp.Variable((3, 3), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.tr_inv(y) + cp.trace(y)), [y[0, 1] == entry])
    assert problem.solve(method="dcmodel") == pytest.approx(problem.solve(solver="CLARABEL"))
