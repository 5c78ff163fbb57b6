"""Problems in complex numbers, by each way in, against exact answers and CVXPY's own solver."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import sympy

import dcmodel as dc

RNG = np.random.default_rng(1)


def drawn(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


A, b, B = drawn(8, 3), drawn(8), drawn(3, 3)
H = B + B.conj().T


def test_a_chebyshev_fit_with_a_complex_equality():
    theirs = cp.Variable(3, complex=True)
    level = B[0] @ theirs == 1j
    wanted = cp.Problem(cp.Minimize(cp.max(cp.abs(A @ theirs - b))), [level]).solve("CLARABEL")
    z = dc.Variable(3, name="z", complex=True)
    errors, ours = abs(A @ z - b), B[0] @ z == 1j
    problem = dc.Problem(dc.Minimize(dc.max(errors)), [ours])
    result = problem.solve()
    assert result.proved and result.certificate.verify()
    assert result.value == pytest.approx(wanted, rel=1e-6)
    assert result[z] == pytest.approx(theirs.value, abs=1e-3)
    assert ours.dual_value == pytest.approx(level.dual_value, abs=1e-3)
    assert ours.violation() < 1e-8 and result.active[ours].active
    assert problem.variables == (z,) and list(result.x) == [*z.value.real, *z.value.imag]
    assert "z = [" in str(result) and "max(abs(<array 8x3> @ z" in str(result.active)
    assert "z, shape (3,), complex" in str(problem)
    assert pickle.loads(pickle.dumps(result)).value == result.value


def test_a_modulus_is_one_kink():
    z, target = dc.Variable(3, name="z", complex=True), np.array([3 + 4j, 0.1j, -2])
    sizes = abs(z)
    result = dc.Problem(dc.Minimize(dc.sum_squares(z - target) / 2 + sizes.sum())).solve(1j)
    assert result[z] == pytest.approx([2.4 + 3.2j, 0, -1], abs=1e-5)
    assert str(result.active[sizes]) == "abs(z): zero at 1 of 3 entries [1]"


def test_a_hermitian_variable():
    X = dc.Variable((3, 3), name="X", hermitian=True)
    definite = X >> 0
    cost = dc.Minimize(np.trace(H @ X).real)
    result = dc.Problem(cost, [definite, np.trace(X) == 1]).solve()
    values, vectors = np.linalg.eigh(H)
    assert result.success and result.value == pytest.approx(values[0], rel=1e-6)
    assert X.value == pytest.approx(np.outer(vectors[:, 0], vectors[:, 0].conj()), abs=1e-4)
    assert (X.value == X.value.conj().T).all()
    assert definite.dual_value == pytest.approx(H - values[0] * np.eye(3), abs=1e-4)


def test_eigenvalues_are_counted_once():
    t = dc.Variable(name="t")
    top = dc.lambda_max([[t, 1j * t], [-1j * t, -t]])
    least = dc.lambda_min(H + t * np.eye(3))
    result = dc.Problem(dc.Minimize(top + least / 10)).solve(1)
    assert result.success and t.value == pytest.approx(0, abs=1e-6)
    assert result.active[top].multiplicity == 2 and result.active[
        top
    ].weights.sum() == pytest.approx(1)
    assert result.active[least].multiplicity == 1 and not result.active[least].tied


def test_a_complex_parameter_and_every_form_of_start():
    z, root = dc.Variable(name="z", complex=True), dc.Parameter(value=2j)
    problem = dc.Problem(dc.Minimize(abs(z**2 - root)))
    assert problem.solve(2)[z] == pytest.approx(1 + 1j, abs=1e-6)
    assert problem.solve({z: -2j})[z] == pytest.approx(-1 - 1j, abs=1e-6)
    root.value = -4
    assert problem.solve([0.1, 1])[z] == pytest.approx(2j, abs=1e-6)
    assert problem.check(-2j).stationary and not problem.check(1).stationary


def test_an_unused_part_stays_in_the_problem():
    z = dc.Variable(complex=True, value=3j)
    assert dc.Problem(dc.Minimize(abs(z.real - 1))).solve()[z] == pytest.approx(1 + 3j)


def test_a_global_proof():
    z, roots = dc.Variable(complex=True), np.array([1, 2j, -1 - 1j])
    nearest = dc.min(abs(z - roots) + np.array([0.3, 0.1, 0.2]))
    result = dc.Problem(dc.Minimize(nearest), [abs(z) <= 3]).solve(1, globally=True)
    assert result.proved and result[z] == pytest.approx(2j, abs=1e-4)


def test_sympy_symbols():
    w = sympy.Symbol("w", complex=True)
    result = dc.Problem(dc.Minimize(sympy.Abs(w**2 + 2 * sympy.I))).solve({w: 1 - 2j})
    assert result[w] == pytest.approx(1 - 1j, abs=1e-6)


def convex_models():
    z, X = cp.Variable(3, complex=True), cp.Variable((3, 3), hermitian=True)
    y, W = cp.Variable(3, imag=True), cp.Variable((3, 2), complex=True)
    gain = cp.Parameter(complex=True, value=2 - 1j)
    definite = H + 9 * np.eye(3)
    yield cp.norm1(A @ z - b) + cp.sum_squares(gain * z), [cp.sum(z) == 1 + 1j]
    yield cp.norm(A @ y - b) + cp.norm(y, 3), [cp.imag(y) <= 0.1]
    yield cp.quad_form(z, definite) + cp.real(cp.conj(b[:3]) @ z), [cp.abs(z) <= 0.05]
    yield cp.real(cp.trace(H @ X)), [X >> 0, cp.real(cp.trace(X)) == 1]
    yield cp.lambda_max(X) + cp.sum_squares(X - H), []
    yield cp.normNuc(W) + cp.sigma_max(W - B[:, :2]), [W[0, 0] == 1j]
    yield cp.real(cp.trace(definite @ X)) - cp.log_det(X), []
    yield cp.matrix_frac(z, definite) + cp.norm(z - b[:3], "inf"), []


@pytest.mark.parametrize("number", range(8))
def test_cvxpy_agrees(number):
    objective, constraints = list(convex_models())[number]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    value = problem.solve(method="dcmodel")
    assert problem.status == "optimal" and objective.value == pytest.approx(value)
    duals = [constraint.dual_value for constraint in constraints]
    assert value == pytest.approx(problem.solve("CLARABEL"), rel=1e-5)
    for ours, constraint in zip(duals, constraints, strict=True):
        assert ours == pytest.approx(constraint.dual_value, abs=2e-3)


def test_minimize_traces_complex_arithmetic():
    gains = A @ B[0].real

    def misfit(x):
        return np.abs(np.abs(A @ x) - np.abs(gains)).sum()

    result = dc.minimize(misfit, B[0].real + 0.1)
    assert result.derivatives == "symbolic" and result.fun == pytest.approx(0, abs=1e-6)


def test_minimize_takes_real_values_of_complex_type():
    sphere = {"type": "eq", "fun": lambda x: np.vdot(B @ x, B @ x) - 1}
    result = dc.minimize(lambda x: x @ H @ x, [1, 0, 0], constraints=sphere)
    wanted = scipy.linalg.eigvalsh(H.real, (B.conj().T @ B).real)[0]
    assert result.derivatives == "symbolic" and result.fun == pytest.approx(wanted, rel=1e-6)
    given = dc.minimize(lambda x: (x @ x + 0j, 2 * x + 0j), [1.0], jac=True)
    assert given.fun == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_minimize_refuses_an_imaginary_part(start):
    with pytest.raises(dc.Error, match=r"complex value.*abs"):
        dc.minimize(lambda x: (x[0] - 2) ** 2 + 1j * x[0], [start])


@pytest.mark.parametrize(
    "leading", [lambda values: values.real.max(), lambda values: np.max(np.abs(values))]
)
def test_minimize_traces_general_eigenvalues(leading):
    def fun(k):
        return leading(np.linalg.eigvals(B.real + k[0] * np.eye(3))) + k[0] ** 2

    result = dc.minimize(fun, [0.3])
    assert result.derivatives == "symbolic"
    assert result.fun <= min(fun([k]) for k in np.linspace(-2, 2, 201)) + 1e-8


def test_a_subclass_of_an_atom_counts_as_it_unless_it_computes_anew():
    x = cp.Variable(2)
    renamed = type("HuberAtom", (type(cp.huber(x)),), {})
    assert cp.Problem(cp.Minimize(cp.sum(renamed(x - 1, 1)))).solve(method="dcmodel") < 1e-8
    other = type("abs", (cp.abs,), {"numeric": lambda self, values: 2 * abs(values[0])})
    with pytest.raises(dc.Error, match="no counterpart"):
        cp.Problem(cp.Minimize(cp.sum(other(x)))).solve(method="dcmodel")


def test_an_imaginary_part_that_is_rounding_constrains_nothing():
    U, costs = np.linalg.qr(B)[0], np.array([1.0, 2, 3])
    x = dc.Variable(3, nonneg=True)
    budget = np.trace(U @ np.diag(costs) @ U.conj().T @ (U @ np.diag(x) @ U.conj().T)) == 14
    result = dc.Problem(dc.Minimize(x @ x), [budget]).solve()
    assert result.success and result[x] == pytest.approx(costs)
    assert budget.dual_value == pytest.approx(-2, abs=1e-5)
    z = dc.Variable(3, complex=True)
    sphere = z.conj() @ U @ np.diag(costs) @ U.conj().T @ z == 1
    result = dc.Problem(dc.Minimize(dc.sum_squares(z)), [sphere]).solve(b[:3])
    assert result.success and result.value == pytest.approx(1 / 3)
