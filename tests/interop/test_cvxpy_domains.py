"""The CVXPY bridge on domains, cones and variables with a structure, against CVXPY's own answer."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc

TARGET = np.array([[1.0, -2, 3], [0, 5, -1], [4, 4, -2]])
x, s = cp.Variable(3), cp.Variable(nonneg=True)
near = cp.sum_squares(x - TARGET[0])


def structured(**attributes):
    X = cp.Variable((3, 3), **attributes)
    return cp.sum_squares(X - TARGET), []


CONVEX = {
    "sixth power": (cp.sum(cp.power(x, 6) + x), []),
    "exact sixth power": (cp.sum(cp.power(x, 6, approx=False) + x), []),
    "cube": (cp.sum(x**3) + near, []),
    "root": (near, [cp.sum(cp.sqrt(x)) >= 1]),
    "reciprocal": (cp.sum(cp.inv_pos(x)) + near, []),
    "log of a curve": (-cp.log(1 - cp.sum(cp.square(x - 5))) + cp.sum(x), []),
    "zero count": (cp.sum(cp.kl_div(np.array([0, 1.0, 2]), x)), [x >= 0.1]),
    "unweighted log": (-np.array([2, 0, 1.0]) @ cp.log(x), [cp.sum(x) <= 3]),
    "masked log": (-cp.sum(cp.multiply([2, 0, 1], cp.log(x))), [cp.sum(x) <= 3]),
    "zero weight": (-cp.geo_mean(x, [1, 0, 2]), [cp.sum(x) <= 3, x[1] == -5]),
    "exponential cone": (near, [cp.ExpCone(x[0], x[1], x[2])]),
    "power cone": (near, [cp.PowCone3D(x[0], x[1], x[2], 0.3)]),
    "wide power cone": (near, [cp.PowConeND(x[:2], x[2], np.array([0.3, 0.7]))]),
    "exponential apex": (cp.sum_squares(x - [1, -2, -3]), [cp.ExpCone(x[0], x[1], x[2])]),
    "exponential face": (cp.sum_squares(x - [-1, -2, 3]), [cp.ExpCone(x[0], x[1], x[2])]),
    "power edge": (cp.sum_squares(x - [1, -2, 0]), [cp.PowCone3D(x[0], x[1], x[2], 0.3)]),
    "dotsort": (cp.dotsort(x, [3, -1]) + near, []),
    "perspective": (cp.perspective(near, s) + cp.sum(x) + cp.square(s - 4), []),
    "indicator": (near + cp.transforms.indicator([x >= 0, cp.sum(x) == 1]), []),
    "empty": (near + cp.sum(cp.Variable(0)), []),
    "symmetric": structured(symmetric=True),
    "diagonal": structured(diag=True),
    "sparse": structured(sparsity=([2, 0, 1], [0, 1, 1])),
}


@pytest.mark.filterwarnings("ignore:Reading from a sparse", "ignore:Power atom")
@pytest.mark.parametrize("name", CONVEX)
def test_the_answer_is_cvxpys(name):
    problem = cp.Problem(cp.Minimize(CONVEX[name][0]), CONVEX[name][1])
    wanted = problem.solve("CLARABEL")
    points = [cp.hstack([0, cp.vec(v, "C")]).value for v in problem.variables() if v.size]
    for warm_start in (False, True):
        found = problem.solve(method="dcmodel", warm_start=warm_start)
        assert problem.status == cp.OPTIMAL and found == pytest.approx(wanted, rel=1e-6, abs=1e-6)
        ours = [cp.hstack([0, cp.vec(v, "C")]).value for v in problem.variables() if v.size]
        np.testing.assert_allclose(np.hstack(ours), np.hstack(points), atol=5e-3)


def test_a_flat_start_follows_the_order_of_creation():
    first, second = cp.Variable(), cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(second**2 - 4)) + cp.abs(first**2 - 1)))
    problem.solve(method="dcmodel", x0=[-1, 2, -2, -2, 2])
    assert first.value == pytest.approx(-1)
    np.testing.assert_allclose(second.value, [[2, -2], [-2, 2]])
    with pytest.raises(dc.Error, match="5 unknowns"):
        problem.solve(method="dcmodel", x0=[1, 2])


def test_positive_variables_start_positive():
    a, b = cp.Variable(pos=True), cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(a * b + (a * b) ** -1))
    assert problem.solve(method="dcmodel") == pytest.approx(2)


def test_a_reciprocal_of_a_cube_has_no_negative_branch():
    u = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.inv_pos(u**3) + 3 * cp.abs(u + 1)))
    with pytest.raises(dc.Error, match="domain"):
        problem.solve(method="dcmodel", x0=-1)
    assert problem.solve(method="dcmodel", x0=5) == pytest.approx(7)


def test_normcdf_and_asinh():
    u = cp.Variable(bounds=[-1, 0])
    problem = cp.Problem(cp.Minimize(cp.nlp.asinh(1e9 * u) + cp.nlp.normcdf(u + 1)))
    problem.solve(method="dcmodel", x0=-0.7)
    assert problem.solution.opt_val == pytest.approx(np.arcsinh(-1e9) + 0.5)
