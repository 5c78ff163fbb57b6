"""Solves with matrix kinks, against CVXPY, exact answers and sampling."""

import pickle

import cvxpy as cp
import matrix_kinks
import numpy as np
import pytest
from support import assert_certified, assert_failed, minimise

import dcmodel as dc


def symmetric(matrices):
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def convex_model(m, kind, seed):
    """The same model in either language ``m``."""
    rng, x, X = np.random.default_rng(seed), m.Variable(5), m.Variable((4, 4), symmetric=True)
    costs, target = rng.standard_normal(5), symmetric(rng.standard_normal((4, 4)))

    def affine(rows, columns=None):
        A = rng.standard_normal((6, rows, columns or rows))
        A = A if columns else symmetric(A)
        return A[0] + (x @ A[1:].reshape(5, -1)).reshape(A.shape[1:], order="C")

    match kind:
        case "least":
            f, constraints = -m.lambda_min(affine(5)), [x <= 0.1, x >= -0.1]
        case "sum":
            f, constraints = m.lambda_sum_largest(affine(6), 3) + m.norm(x, 1), [m.sum(x) == 1]
        case "nuclear":
            f, constraints = costs @ x, [m.norm(affine(3, 4), "nuc") <= 8]
        case "nested":
            f = m.maximum(m.sigma_max(affine(4, 2)), m.square(m.pos(m.lambda_max(affine(3)))))
            constraints = [costs @ x >= 1]
        case "inequalities":
            f = costs @ x + m.sum_squares(x) / 100
            constraints = [affine(4) >> -4 * np.eye(4), 4 * np.eye(3) >> affine(3)]
        case "projection":
            f, constraints = m.sum_squares(X - 3 * target), [X >> 0, X[range(4), range(4)] == 1]
        case "precision":
            X.value = np.eye(4)
            f = m.sum(m.abs(X - target)) / 2 - m.log_det(X)
            constraints = [X << 1.5 * np.eye(4)]
    return m.Problem(m.Minimize(f), constraints)


KINDS = ["least", "sum", "nuclear", "nested", "inequalities", "projection", "precision"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("language", "seed"), [(dc, 0), (cp, 1)], ids=["ours", "bridge"])
def test_convex_models_match_cvxpy_in_value_and_duals(kind, language, seed):
    theirs, ours = (convex_model(m, kind, seed) for m in (cp, language))
    theirs.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    result = ours.solve(**({} if language is dc else {"method": "dcmodel"}))
    assert_certified(result if language is dc else ours.solver_stats.extra_stats)
    assert ours.value == pytest.approx(theirs.value, rel=1e-6, abs=1e-6)
    for mine, reference in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(mine.dual_value, reference.dual_value, atol=2e-3)


@pytest.mark.parametrize("case", matrix_kinks.kink_cases(), ids=lambda case: case.name)
def test_benchmarks_need_few_evaluations(case):
    result = minimise(case.build(dc.Variable(case.n)), case.x0)
    assert_certified(result)
    assert case.error(result.value) <= 1e-6 and result.evaluations <= 40


def test_a_bilinear_matrix_inequality():
    """Goh, Safonov and Papavassilopoulos (1994): the least of its three local minima."""
    x, y = dc.Variable(bounds=(-0.5, 2)), dc.Variable(bounds=(-3, 7))
    matrices = [
        [[-10, -0.5, -2], [-0.5, 4.5, 0], [-2, 0, 0]],
        [[9, 0.5, 0], [0.5, 0, -3], [0, -3, -1]],
        [[-1.8, -0.1, -0.4], [-0.1, 1.2, -1], [-0.4, -1, 0]],
        [[0, 0, 2], [0, -5.5, 3], [2, 3, 0]],
    ]
    F, t = (
        sum(w * np.array(A) for w, A in zip((1, x, y, x * y), matrices, strict=True)),
        dc.Variable(),
    )
    result = minimise(t, [1, 1, 0], [inequality := t * np.eye(3) >> F])
    assert_certified(result)
    assert result.x == pytest.approx([1.0488, 1.4178, -0.9565], abs=1e-3)
    assert np.trace(inequality.dual_value) == pytest.approx(1)


@pytest.mark.parametrize("sign", [1, -1])
def test_top_three_eigenvalues_of_a_nonlinear_matrix_with_kinks_inside(sign):
    rng = np.random.default_rng(0)
    A = symmetric(rng.standard_normal((9, 6, 6)))

    def f(x):
        matrix = A[0] + np.tensordot(np.sin(x), A[1:5], 1) + np.tensordot(abs(x), A[5:], 1) / 3
        return sign * np.linalg.eigvalsh(matrix)[-3:].sum() + x @ x

    result = minimise(f(dc.Variable(4)), 0)
    assert_certified(result)
    assert min(map(f, result.x + 1e-4 * rng.standard_normal((2000, 4)))) >= result.value - 1e-9


@pytest.mark.parametrize("unit", [1e-6, 1e8])
def test_units_do_not_matter(unit):
    case = matrix_kinks.kink_cases()[1]
    result = minimise(unit * case.build(dc.Variable(case.n) * unit), case.x0 / unit)
    assert_certified(result)
    assert result.value / unit == pytest.approx(4)


@pytest.mark.parametrize("deviations", [(1e6, 1, 0.01), (1, 1e-5, 1e-5)])
def test_large_rows_hide_no_violation_in_small_ones(deviations):
    given = np.array([[1, 0.9, 0.7], [0.9, 1, -0.4], [0.7, -0.4, 1]])

    def nearest(units):
        X = dc.Variable((3, 3), symmetric=True, value=given * units)
        constraints = [X >> 0, np.diag(X) == np.diag(units)]
        problem = dc.Problem(dc.Minimize(dc.sum_squares(X / units - given)), constraints)
        assert not problem.check().feasible
        assert_certified(problem.solve())
        return X.value / units, constraints[0].dual_value * units

    mixed, plain = nearest(np.outer(deviations, deviations)), nearest(np.ones((3, 3)))
    np.testing.assert_allclose(mixed, plain, atol=1e-5)


def test_violations_are_reported_in_the_users_units():
    x = dc.Variable()
    result = minimise(x, 0, [np.diag(dc.hstack([1e6, (x - 1) / 1000])) >> 0])
    assert result.x == pytest.approx([1])
    assert [record.violation for record in result.history[:2]] == pytest.approx([1e-3] * 2)


def test_copies_of_a_semidefinite_constraint_share_its_dual():
    X = dc.Variable((2, 2), symmetric=True)
    first, second = X >> 0, X >> 0
    minimise(dc.sum_squares(X - np.array([[1, 2], [2, 1]])), None, [first, second, first])
    np.testing.assert_allclose(first.dual_value + second.dual_value, [[1, -1], [-1, 1]], atol=1e-5)


def test_rows_that_grow_apart_on_the_way():
    x, y = dc.Variable(), dc.Variable()
    result = minimise(y, None, [dc.vstack([[1, x], [x, y]]) >> 0, x >= 1e5])
    assert result.value == pytest.approx(1e10, rel=1e-6)


def test_steps_keep_to_the_definite_side_of_an_inverse_from_the_default_start():
    X = dc.Variable((2, 2), symmetric=True)
    result = minimise(np.trace(np.linalg.inv(X)) + 10 * np.trace(X), None, [X >> 0])
    assert_certified(result)
    assert result.value == pytest.approx(4 * 10**0.5)


def test_steps_follow_the_edge_of_a_weak_barrier():
    data = np.random.default_rng(0).standard_normal((20, 3)) * [2e5, 3e-3, 0.5]
    covariance, X = data.T @ data / 20, dc.Variable((3, 3), symmetric=True)
    result = minimise(np.trace(covariance @ X) - dc.log_det(X), max_evaluations=300)
    assert_certified(result)
    assert result.value == pytest.approx(3 + np.linalg.slogdet(covariance)[1])


def test_a_small_limit_shows_the_size_of_a_row():
    S = dc.Variable((2, 2), symmetric=True)
    result = minimise(-1e6 * S[0, 1], None, [S >> 0, np.diag(S) <= [1, 1e-12]])
    assert result.value == pytest.approx(-1)


def test_a_small_constant_row_hides_no_violation():
    x = dc.Variable()
    assert minimise(-1e5 * x, None, [np.block([[1, x], [x, 1e-10]]) >> 0]).value == pytest.approx(
        -1
    )


def test_a_subtracted_multiple_eigenvalue_is_no_minimum():
    x = dc.Variable(2)
    f = x @ x - dc.lambda_max(x[0] * np.diag([1, -1]) + x[1] * np.eye(2)[::-1])
    assert minimise(f, 0).value == pytest.approx(-0.25)


def test_the_result_shows_multiplicity_weights_and_both_parts():
    x, B = dc.Variable(4, name="x"), np.diag([1.0, 2, 0, 1]) + 0.1
    top, low = dc.lambda_max(np.diag(x) - np.ones((4, 4))), dc.sigma_max(B + np.diag(x))
    problem = dc.Problem(dc.Minimize(top - low / 10), [x.sum() == 4])
    result = pickle.loads(pickle.dumps(problem.solve()))
    assert_certified(result)
    kink = problem.result.active[top]
    assert kink.multiplicity == 3 and "multiplicity 3 of 4 eigenvalues" in repr(kink)
    assert kink.convex and problem.result.active[low].concave
    assert kink.weights.sum() == pytest.approx(1)
    d, model = np.array([0.3, -0.2, 0.5, -1]), result.model
    assert model.piecewise(d) == pytest.approx(problem.oracle(result.x + d)[0] - result.value)
    assert model.convex(d) + model.convex(-d) > 0.1 > -1e-4 > model.concave(d) + model.concave(-d)
    assert not problem.check(result.x + 1e-3 * np.array([1, -1, 0, 0])).stationary


def test_a_symmetric_variable_stays_so():
    X = dc.Variable((2, 2), name="X", symmetric=True)
    result = minimise(dc.sum_squares(X - np.array([[1, 4], [0, 1]])), [0, 1, 2, 3])
    assert X.value == pytest.approx(np.array([[1, 2], [2, 1]]))
    assert (X.value == X.value.T).all() and (result[X] == X.value).all()
    result = minimise(X.sum(), None, [X[0, 1] == 1, X[1, 0] == 2])
    assert_failed(result, "infeasible")
    assert "the symmetry of X" in result.message and len(result.farkas) == 2


def test_violation_activity_and_contradiction_of_a_semidefinite_constraint():
    X = dc.Variable((2, 2), name="X", symmetric=True, value=[[1, 3], [3, 1]])
    definite, capped = X >> 0, X << 10 * np.eye(2)
    assert [definite.violation(), capped.violation()] == pytest.approx([2, 0])
    result = minimise(dc.sum_squares(X - X.value), None, [definite, capped])
    assert result.active[definite].active and not result.active[capped].active
    assert capped.dual_value == pytest.approx(np.zeros((2, 2)), abs=1e-7)
    assert_failed(minimise(X.sum(), None, [definite, np.trace(X) <= -1]), "infeasible")


def test_the_abscissa_gets_past_coalescing_eigenvalues():
    case = matrix_kinks.fixed_trace()
    result = minimise(case.build(dc.Variable(case.n)), case.x0, max_evaluations=5000)
    assert result.value == pytest.approx(-1, abs=1e-4)


def test_critical_damping_has_no_certificate_and_says_why():
    damping = dc.Variable()
    result = minimise(dc.spectral_abscissa([[0, 1], [-1, -damping]]), 1.0)
    assert_failed(result, "stalled")
    assert result.value == pytest.approx(-1, abs=1e-4) and "not Lipschitz" in result.message
    assert "margin of stability" in result.message


def test_a_margin_of_stability_is_certified():
    gain = dc.Variable()
    result = minimise(gain**2, 0, [dc.spectral_radius([[1.2, 1], [-gain / 2, 1.2 - gain]]) <= 0.9])
    assert_certified(result)
    assert result.x == pytest.approx([(1.44 - 0.81) / 0.7], rel=1e-4)


def test_the_bridge_keeps_cvxpys_implied_symmetry_and_domains():
    X, P = cp.Variable((3, 3)), cp.Variable((3, 3), PSD=True)
    A = np.random.default_rng(0).standard_normal((3, 3))
    for f in (
        cp.lambda_sum_largest(X, 1.5) + cp.sum_squares(X - A),
        cp.matrix_frac(A[:, :2], P) + cp.tr_inv(P) + cp.trace(P),
        cp.trace(A @ A.T @ P) - cp.log_det(P),
    ):
        problem = cp.Problem(cp.Minimize(f))
        expected = problem.solve(solver="CLARABEL")
        assert problem.solve(method="dcmodel", warm_start=False) == pytest.approx(
            expected, rel=1e-6
        )
        assert problem.status == "optimal"


def test_a_constraint_on_the_abscissa_ends_where_eigenvalues_coalesce():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(4, 12))
    Y = rng.normal(size=(4, 4)) @ X + 0.1 * rng.normal(size=(4, 12))
    A = dc.Variable((4, 4))
    stable = [dc.spectral_abscissa(A) <= -0.2]
    result = minimise(dc.sum_squares(A @ X - Y), None, stable, max_evaluations=2000)
    assert result.status in ("stationary", "stalled")
    assert np.linalg.eigvals(result[A]).real.max() <= -0.2 + 1e-6
    fit = np.linalg.lstsq(X.T, Y.T)[0].T
    shifted = fit - (0.2 + np.linalg.eigvals(fit).real.max()) * np.eye(4)
    assert result.value < np.sum((shifted @ X - Y) ** 2)
