"""Functions of a matrix: NumPy's meaning, derivatives, repeated eigenvalues and bad input."""

import numpy as np
import pytest
from support import differences

import dcmodel as dc
from dcmodel import memory
from dcmodel.atoms.stability import Leading
from dcmodel.heuristics.smooth_bound import Smoothed

la = np.linalg
SPELLINGS = {
    "top": lambda X: la.eigvalsh(X)[-1],
    "upper": lambda X: la.eigvalsh(X, "U")[0],
    "middle": lambda X: la.eigvalsh(X)[1],
    "all": lambda X: la.eigvalsh(X) @ [1, -2, 3, 5],
    "slice": lambda X: la.eigvalsh(X)[1:3].mean(),
    "magnitudes": lambda X: abs(la.eigvalsh(X)).sum() + 2 * abs(la.eigvalsh(X)).max(),
    "stack": lambda X: la.eigvalsh(X.reshape(4, 2, 2))[:, -1] @ [1, 2, 3, 4],
    "singular": lambda X: la.svd(X[:3], compute_uv=False) @ [1, -2, 3],
    "tail": lambda X: la.svdvals(X[:, :3])[1:].sum(),
    **{f"norm {p}": lambda X, p=p: la.norm(X[:3], p) for p in (1, 2, -2, np.inf, "fro", "nuc")},
    "axes": lambda X: la.norm(X.reshape(2, 4, 2), 2, axis=(2, 0)).sum(),
    "cond": la.cond,
    "det": la.det,
    "inv": lambda X: la.inv(X)[0, 2],
    "solve": lambda X: la.solve(X, X[0] ** 2) @ [1, 2, 3, 4],
    "power": lambda X: la.matrix_power(X, -3)[1, 0],
}


@pytest.mark.parametrize("build", SPELLINGS.values(), ids=SPELLINGS)
def test_numpy_spellings_have_numpys_value_and_slopes(build):
    point = np.random.default_rng(0).standard_normal(16)
    X = dc.Variable((4, 4), value=point.reshape(4, 4))
    value, slopes = dc.compile(build(X))(point)
    assert [value, build(X).value] == pytest.approx([build(X.value)] * 2, rel=1e-11)
    expected = differences(lambda x: build(x.reshape(4, 4)), point)
    np.testing.assert_allclose(slopes, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_subgradient_at_a_repeated_eigenvalue_is_a_projector_within_its_space(k):
    axes = la.qr(np.random.default_rng(k).standard_normal((5, 5)))[0]
    matrix = axes * [0, 2, 2, 2, 2] @ axes.T
    U = dc.compile(dc.lambda_sum_largest(dc.Variable((5, 5)), k))(matrix)[1].reshape(5, 5)
    np.testing.assert_allclose(U @ U, U, atol=1e-12)
    assert [np.trace(U), np.vdot(U, matrix)] == pytest.approx([k, 2 * k])


def test_ties_are_broken_alike_in_every_kink():
    """Each of these is 0 everywhere, so its only subgradient is 0."""
    x = dc.Variable(3)
    pair = dc.vstack([x[:2], dc.hstack([x[1], -x[0]])])
    for zero in (
        dc.lambda_max(np.diag(x)) - dc.max(x),
        dc.lambda_min(np.diag(x)) + dc.lambda_max(-np.diag(x)),
        dc.norm(np.diag(x), "nuc") - dc.norm(x, 1),
        dc.sigma_max(np.diag(abs(x))) - dc.norm(x, np.inf),
        dc.lambda_max(pair) - dc.norm(x[:2]),
    ):
        np.testing.assert_allclose(dc.compile(zero)(np.zeros(3))[1], 0, atol=1e-12)


def test_outside_the_domain_the_value_is_nan():
    X = dc.Variable((2, 2))
    assert np.isnan(dc.compile(dc.log_det(X))(-np.eye(2))[0])
    assert np.isnan(dc.compile(la.inv(X).sum())(np.ones(4))[0])
    assert dc.compile(la.det(X))([1, 2, 2, 4])[1] == pytest.approx([4, -2, -2, 1])
    with pytest.raises(dc.Error, match="log_det.*positive definite"):
        dc.Problem(dc.Maximize(dc.log_det(X))).solve(x0=0)


@pytest.mark.parametrize("modulus", [False, True])
def test_the_smoothed_bound_has_its_own_slopes_and_closes_in(modulus):
    matrix, leading = np.random.default_rng(0).standard_normal((4, 4)), Leading(modulus)
    wide, narrow = Smoothed(leading, 0.1), Smoothed(leading, 1e-6)
    assert leading(matrix)[0] < narrow(matrix)[0] < leading(matrix)[0] + 1e-4 < wide(matrix)[0]
    expected = differences(lambda x: wide(x.reshape(4, 4))[0], matrix.ravel(), 1e-4)
    np.testing.assert_allclose(wide(matrix)[1].ravel(), expected, atol=1e-5)


X, R, x = dc.Variable((3, 3), name="X"), dc.Variable((2, 3), name="R"), dc.Variable(3, name="x")


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda: dc.lambda_max(R), r"square matrix, and R has shape \(2, 3\)"),
        (lambda: dc.spectral_radius(R), "square"),
        (lambda: dc.sigma_max(x), "takes a matrix"),
        (lambda: dc.lambda_sum_largest(X, 4), "from 1 to the 3"),
        (lambda: dc.lambda_sum_largest(X, 0), "from 1 to the 3"),
        (lambda: la.eigh(X), "eigvalsh"),
        (lambda: la.svd(X), "compute_uv=False"),
        (lambda: la.solve(X, np.ones(2)), "3 entries"),
        (lambda: R >> 0, "square"),
        (lambda: x << 0, "use <="),
        (lambda: X >> 1, r"np.eye\(3\)"),
        (lambda: X >> np.eye(2), "Make them the same"),
        (lambda: 0 << X << np.eye(3), "chained"),
        (lambda: dc.where(X >> 0, X, 0), "lambda_min"),
        (lambda: dc.Variable((2, 3), symmetric=True), "must be square"),
        (lambda: dc.Variable((2, 2), symmetric=True, value=[[1, 2], [3, 4]]), "symmetric part"),
        (lambda: dc.Variable((2, 2), symmetric=True, bounds=([0, 2], [1, 3])), "symmetric bounds"),
        (lambda: dc.Constraint(x, "=", 1), "no comparison"),
        (lambda: dc.Variable((2, 2), PSD=True), "X >> 0"),
    ],
)
def test_bad_input_names_its_remedy(slip, words):
    with pytest.raises(dc.Error, match=words):
        slip()


def test_a_cone_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "limit", lambda: 2**32)
    shift = dc.Variable(400)
    with pytest.raises(dc.Error, match="400 equal eigenvalues.*thin factors"):
        dc.Problem(dc.Minimize(dc.lambda_max(np.diag(shift))), [shift.sum() == 0]).solve()
