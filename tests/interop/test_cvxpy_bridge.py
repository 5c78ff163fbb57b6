"""CVXPY problems through method="dcmodel", against CVXPY's own values and solutions."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import psd_wrap

import dcmodel as dc
from dcmodel.interop.cvxpy_translation import Translation

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((5, 4)), RNG.standard_normal((3, 4))
b, c = RNG.standard_normal(5), RNG.standard_normal(4)
SPARSE = sp.csr_array(np.where(B > 0, B, 0))

# x and X have any sign, and p is positive.
x, X, p = cp.Variable(4), cp.Variable((3, 4)), cp.Variable(4)
cube, t = cp.Variable((2, 3, 4)), cp.Variable()
LEAVES = (x, X, p, cube, t)

FORMULAS = {
    "affine": lambda: 2 * (A @ x) - b / 3 + t,
    "products": lambda: (X @ x) @ (B @ x) + cp.multiply(x, p) / cp.exp(x),
    "batched product": lambda: cube @ X.T,
    "sparse": lambda: cp.sum(SPARSE @ x) + cp.multiply(SPARSE, X) + SPARSE + X @ SPARSE.T @ B,
    "broadcast": lambda: X + x + X[:, :1],
    "column and vector": lambda: cp.maximum(cp.reshape(x, (4, 1), order="F"), p),
    "index": lambda: X[1:, ::-2] + X[0, 1] + x[-1] + X[:, None, 0][0],
    "fancy index": lambda: cp.hstack([X[[0, 2], [1, 3]], x[[3, 3, 0]], X[B > 0]]),
    "reshape F": lambda: cp.reshape(X, (2, 6), order="F"),
    "reshape C": lambda: cp.reshape(cube, (4, 6), order="C"),
    "vec": lambda: cp.vec(X, order="F"),
    "transpose": lambda: cp.transpose(cube, (2, 0, 1)) + X.T[:, None, :],
    "stacks": lambda: cp.hstack([cp.vstack([X, x, c]), A]),
    "stack": lambda: cp.concatenate([cp.stack([X, B]), cube], axis=1),
    "bmat": lambda: cp.bmat([[t, 1], [x[0], t]]),
    "diag": lambda: cp.diag(x[:3], 1) + cp.diag(X.T @ X),
    "trace": lambda: cp.trace(X[:, :3]),
    "upper_tri": lambda: cp.vec(cp.upper_tri(X[:, 1:]), order="F"),
    "kron": lambda: cp.kron(A, X) + cp.sum(cp.kron(X, B)[:2]),
    "outer": lambda: cp.outer(x, b),
    "convolve": lambda: cp.convolve(b, x),
    "diff": lambda: cp.diff(X, k=2, axis=1),
    "cumsum": lambda: cp.cumsum(X, axis=0) + cp.cumsum(X, axis=1) + cp.cumsum(x),
    "cumsum of a cube": lambda: cp.cumsum(cube, axis=1),
    "cumprod and cummax": lambda: cp.cumprod(X, axis=1) + cp.cummax(X, axis=0),
    "sum over two axes": lambda: cp.sum(cube, axis=(0, 2), keepdims=True),
    "kinks": lambda: cp.abs(x) + cp.pos(x) - 2 * cp.neg(x) + cp.scalene(x, 2, 3),
    "extrema": lambda: cp.maximum(x, p, 1) - cp.minimum(X, 0, c),
    "infinite limit": lambda: cp.minimum(x, np.array([0, np.inf, 1, np.inf])),
    "norms": lambda: cp.norm(X, "fro") + cp.norm(X, 1) + cp.norm(X, "inf") + cp.mixed_norm(X),
    "p-norms": lambda: cp.pnorm(x, 3) + cp.pnorm(p, 0.5) + cp.pnorm(p, -1),
    "total variation": lambda: cp.tv(X) + cp.tv(x),
    "sum_largest": lambda: cp.sum_largest(X, 5) + cp.sum_smallest(x, 2) + cp.sum_largest(x, 9),
    "fractional sum_largest": lambda: cp.sum_largest(x, 2.25) + cp.sum_largest(x, 0.5),
    "sum_largest by axis": lambda: cp.sum_largest(X, 2, axis=0),
    "statistics": lambda: cp.std(x) + cp.var(x) + cp.ptp(x) + cp.cvar(x, 0.6),
    "powers": lambda: cp.square(x) + x**3 + x**0 + x**1 + p**1.5 + p**-2.5,
    "roots": lambda: cp.sqrt(p) + cp.inv_pos(p) + cp.power(p, 0.3, approx=False),
    "logarithms": lambda: cp.log(p) + 2 * cp.log1p(p) + cp.entr(p) + cp.logistic(x) + cp.xexp(p),
    "divergences": lambda: cp.kl_div(p, p[::-1]) + 2 * cp.rel_entr(p, 2),
    "trigonometry": lambda: cp.nlp.sin(x) + 2 * cp.nlp.cos(x) + cp.nlp.tan(x),
    "hyperbolic": lambda: (
        cp.nlp.tanh(x) + cp.nlp.sinh(x) + 2 * cp.nlp.asinh(x) + cp.nlp.atanh(p / 3)
    ),
    "huber": lambda: cp.huber(X) + cp.huber(X, 0.3),
    "quadratics": lambda: cp.quad_form(x, psd_wrap(A.T @ A)) + cp.quad_over_lin(X, p[0]),
    "indefinite form": lambda: cp.quad_form(x, np.diag(c)),
    "means": lambda: cp.geo_mean(p) + cp.geo_mean(p, [1, 0, 2, 3]) + cp.harmonic_mean(p),
    "geo_mean of a matrix": lambda: cp.geo_mean(cp.exp(X), list(range(1, 13))),
    "real parts": lambda: cp.real(x) + cp.conj(x) + cp.imag(x),
    "constant atom": lambda: cp.lambda_max(A.T @ A) * t,
}
REDUCTIONS = (cp.sum, cp.mean, cp.prod, cp.max, cp.min, cp.log_sum_exp, cp.sum_squares)
REDUCTIONS += (cp.norm1, cp.norm_inf, cp.pnorm)


def assert_same_values(formula):
    translation = Translation(cp.Problem(cp.Minimize(sum(map(cp.sum, LEAVES)))))
    ours = translation.expression(formula)
    assert ours.shape == formula.shape
    rng = np.random.default_rng(1)
    for _ in range(3):
        for leaf in LEAVES:
            leaf.value = rng.uniform(0.2 if leaf is p else -2, 2, leaf.shape)
            translation.variables[leaf.id].free.value = leaf.value
        # For a few atoms, CVXPY's value lacks an axis that its shape has.
        expected = np.reshape(formula.value, formula.shape)
        np.testing.assert_allclose(ours.value, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", FORMULAS)
def test_values_at_random_points(name):
    assert_same_values(FORMULAS[name]())


@pytest.mark.parametrize("reduction", REDUCTIONS, ids=lambda reduction: reduction.__name__)
@pytest.mark.parametrize("axis", [None, 0, 1])
@pytest.mark.parametrize("keepdims", [False, True])
def test_reductions_at_random_points(reduction, axis, keepdims):
    assert_same_values(reduction(X, axis=axis, keepdims=keepdims))


def lasso(v):
    return cp.Minimize(cp.sum_squares(A @ v - b) + cp.norm1(v)), []


def constrained_fit(v):
    objective = cp.norm1(A @ v - b) + cp.sum_squares(v)
    return cp.Minimize(objective), [cp.sum(v) == 1, v[:2] >= 0.4, cp.Constant(0.1) == v[3]]


def maximised_in_a_ball(v):
    return cp.Maximize(c @ v), [cp.sum_squares(v) <= 1, v[0] == v[1]]


def explicit_cones(v):
    constraints = [cp.NonNeg(v[0] - 1), cp.Zero(v[1] + 2)]
    return cp.Minimize(cp.sum_squares(v - c)), constraints


def entropy_without_a_start(v):
    return cp.Maximize(cp.sum(cp.entr(v)) + cp.log(v[0] - v[1])), [cp.sum(v) == 1]


def inverse_without_a_start(v):
    return cp.Minimize(cp.sum(cp.inv_pos(v - 2) + v)), []


def log_of_a_kink_without_a_start(v):
    return cp.Maximize(cp.log(cp.min(v)) - cp.sum_squares(v - c)), []


def implied_domains(v):
    return cp.Minimize(cp.sum(v[:2] ** 3) + cp.sum(v[2:] ** 1.5) + np.array([1, -3, 1, -3]) @ v), []


def infinite_limits(v):
    return cp.Minimize(cp.sum_squares(v - 2)), [v <= np.array([1, np.inf, 0, np.inf])]


@pytest.mark.parametrize(
    "model",
    [
        lasso,
        constrained_fit,
        maximised_in_a_ball,
        explicit_cones,
        entropy_without_a_start,
        inverse_without_a_start,
        log_of_a_kink_without_a_start,
        implied_domains,
        infinite_limits,
    ],
)
def test_convex_problems_match_cvxpy(model):
    v, reference = cp.Variable(4), cp.Variable(4)
    ours, theirs = cp.Problem(*model(v)), cp.Problem(*model(reference))
    assert ours.solve(method="dcmodel") == pytest.approx(theirs.solve("CLARABEL"), abs=1e-5)
    assert ours.status == cp.OPTIMAL
    np.testing.assert_allclose(v.value, reference.value, atol=1e-3)
    for mine, other in zip(ours.constraints, theirs.constraints, strict=True):
        assert np.shape(mine.dual_value) == mine.shape
        np.testing.assert_allclose(mine.dual_value, other.dual_value, atol=2e-3)


def test_a_matrix_and_its_duals_keep_their_order():
    M = cp.Variable((3, 4))
    floor = M >= 0
    problem = cp.Problem(cp.Minimize(cp.sum_squares(M - B)), [floor])
    problem.solve(method="dcmodel")
    np.testing.assert_allclose(M.value, np.maximum(B, 0), atol=1e-4)
    np.testing.assert_allclose(floor.dual_value, 2 * np.maximum(-B, 0), atol=1e-4)


def test_second_order_cone():
    v = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(c @ v), [cp.SOC(cp.Constant(2), v)])
    assert problem.solve(method="dcmodel") == pytest.approx(-2 * np.linalg.norm(c), abs=1e-5)


def crescent():
    v = cp.Variable(2)
    q = cp.sum_squares(v - np.array([0, 1]))
    return v, cp.Problem(cp.Minimize(cp.maximum(q + v[1] - 1, -q + v[1] + 1)))


@pytest.mark.parametrize("method", ["structured", "classic"])
def test_a_problem_that_cvxpy_refuses(method):
    v, problem = crescent()
    with pytest.raises(cp.DCPError):
        problem.solve()
    value = problem.solve(method="dcmodel", dc_method=method, x0={v: [-1.5, 2]})
    assert value == problem.value == pytest.approx(0, abs=1e-3)
    assert problem.status == cp.OPTIMAL
    result = problem.solver_stats.extra_stats
    assert isinstance(result, dc.Result) and result.certificate.verify()
    np.testing.assert_array_equal(v.value, result.x)


def test_the_start_is_the_value_unless_x0_is_given():
    s = cp.Variable(value=-3.0)
    problem = cp.Problem(cp.Minimize(cp.square(s) - 2 * cp.abs(s)))
    problem.solve(method="dcmodel", max_evaluations=1)
    assert (problem.status, s.value, problem.value) == (cp.USER_LIMIT, -3, 3)
    problem.solve(method="dcmodel", max_evaluations=1, x0=4)
    assert s.value == 4
    problem.solve(method="dcmodel", max_evaluations=1, warm_start=False)
    assert s.value == 0


def test_an_odd_power_is_a_polynomial_in_a_nonconvex_problem():
    s = cp.Variable(bounds=[-2, 0], value=-0.5)
    assert cp.Problem(cp.Maximize(s**3 - 3 * s)).solve(method="dcmodel") == pytest.approx(2)


def test_parameters_are_read_at_each_solve():
    target, ceiling = cp.Parameter(2), cp.Parameter()
    v = cp.Variable(2, bounds=[None, ceiling])
    problem = cp.Problem(cp.Minimize(cp.norm1(v - target)))
    with pytest.raises(dc.Error, match="has no value"):
        problem.solve(method="dcmodel")
    for target.value, ceiling.value in (([1, 5], 3), ([-2, 5], 4)):
        problem.solve(method="dcmodel")
        np.testing.assert_allclose(v.value, np.minimum(target.value, ceiling.value), atol=1e-5)


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"nonneg": True}, [0, 2]),
        ({"nonpos": True}, [-2, 0]),
        ({"bounds": [-1, np.array([5, 0.5])]}, [-1, 0.5]),
        ({"nonneg": True, "bounds": [-1, 1]}, [0, 1]),
    ],
)
def test_attributes_become_bounds(attributes, expected):
    v = cp.Variable(2, **attributes)
    cp.Problem(cp.Minimize(cp.norm1(v - np.array([-2, 2])))).solve(method="dcmodel")
    np.testing.assert_allclose(v.value, expected, atol=1e-5)


@pytest.mark.parametrize(("sense", "sign"), [(cp.Minimize, 1), (cp.Maximize, -1)])
def test_infeasible_and_unbounded_follow_cvxpy(sense, sign):
    s = cp.Variable()
    infeasible = cp.Problem(sense(cp.abs(s)), [s >= 1, s <= 0])
    assert infeasible.solve(method="dcmodel") == sign * np.inf
    assert infeasible.status == cp.INFEASIBLE and s.value is None
    unbounded = cp.Problem(sense(-sign * cp.abs(s)))
    assert unbounded.solve(method="dcmodel") == -sign * np.inf
    assert unbounded.status == cp.UNBOUNDED


def test_a_constant_objective_and_a_constant_constraint():
    s, limit = cp.Variable(value=0.5), cp.Parameter(value=1)
    problem = cp.Problem(cp.Minimize(0), [cp.square(s) == 4, limit >= 0])
    assert problem.solve(method="dcmodel") == 0
    assert abs(s.value) == pytest.approx(2)
    limit.value = -1
    assert problem.solve(method="dcmodel") == np.inf


def test_unsupported_atoms_cones_and_options_are_named():
    M = cp.Variable((2, 2))
    plain = cp.Minimize(cp.sum_squares(M))
    for problem, options, name in [
        (cp.Problem(cp.Minimize(cp.gen_lambda_max(M, np.eye(2)))), {}, "atom gen_lambda_max"),
        (cp.Problem(cp.Minimize(cp.ceil(M[0, 0]))), {}, "atom ceil"),
        (cp.Problem(plain), {"solver": "SCS"}, "solver='SCS'"),
        (cp.Problem(plain), {"max_iters": 5}, "max_iters"),
        (cp.Problem(plain), {"x0": {x: c}}, "x0 has the key"),
    ]:
        with pytest.raises(dc.Error, match=name):
            problem.solve(method="dcmodel", **options)


def test_infinite_limits_inside_sums():
    y, limits = cp.Variable(2), cp.Parameter(2, value=[np.inf, 1])
    for row in (limits - y >= 0, y - limits + 1 <= 1, cp.NonNeg(-(y - limits)), y <= limits):
        value = cp.Problem(cp.Maximize(y[1] - cp.abs(y[0])), [row]).solve(method="dcmodel")
        assert value == pytest.approx(1, abs=1e-6)
        assert row.dual_value == pytest.approx([0, 1], abs=1e-6)


def test_sparse_data_joined_to_a_parameter():
    y, block = cp.Variable(2), cp.Parameter((1, 2), value=np.ones((1, 2)))
    rows = 2 * cp.vstack([sp.eye_array(2, format="csc"), block])
    value = cp.Problem(cp.Minimize(cp.norm1(rows @ y - 2))).solve(method="dcmodel")
    assert value == pytest.approx(2, abs=1e-6)


def test_logic_on_booleans():
    a, b, c = (cp.Variable(boolean=True) for _ in range(3))
    rows = [cp.logic.Xor(a, b, c) == 1, cp.logic.Or(~a, b) == 1, (b & c) == 0]
    assert cp.Problem(cp.Maximize(4 * a + 2 * b + c), rows).solve(method="dcmodel") == 2
