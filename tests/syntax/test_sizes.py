"""Writing a model allocates nothing that it does not need, and refuses what cannot fit."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dcmodel as dc

N = 10**6
A = np.cos(np.outer(np.arange(3), np.arange(4) + 0.5))


def peak_bytes(run):
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "formula",
    [
        lambda v: A @ np.diag(v) @ A.T,
        lambda v: A @ (np.diag(v).T @ A.T),
        lambda v: A @ (2 * np.diag(v)) @ (-np.diag(v**2)) @ v,
        lambda v: np.diag(v) / 3 @ np.diag(v + 1),
        lambda v: v @ np.diag(v),
        lambda v: sp.csr_array(A) @ np.diag(v),
        lambda v: np.stack([A, 2 * A]) @ np.diag(v),
        lambda v: np.diag(v) @ np.stack([A.T, 2 * A.T]),
        lambda v: np.diag(v) @ A.T[:, :1],
        lambda v: A @ np.diag(v[1:], 1) + A @ np.diag(v[2:], k=-2),
        lambda v: np.diag(np.diag(v)),
        lambda v: np.diag(np.diag(v[1:], 1), 1),
    ],
)
def test_products_with_a_diagonal(formula):
    point = np.array([1.0, -2.0, 0.5, 3.0])
    expression = formula(dc.Variable(4, value=point))
    assert expression.value == pytest.approx(formula(point))
    assert dc.compile(dc.sum_squares(expression))(point)[0] == pytest.approx(
        np.sum(formula(point) ** 2)
    )


@pytest.mark.parametrize("words", ["numpy", "cvxpy"])
def test_a_diagonal_between_two_matrices_takes_no_square(words):
    wide = np.cos(np.outer(np.arange(3), np.linspace(0, 3, 2000)))

    def run():
        if words == "numpy":
            dc.compile(dc.log_det(wide @ np.diag(dc.Variable(2000)) @ wide.T))
        else:
            p = cp.Variable(2000, nonneg=True)
            problem = cp.Problem(cp.Minimize(cp.sum_squares(wide @ cp.diag(p) @ wide.T - 1)))
            problem.solve(method="dcmodel", x0=1e-3, max_evaluations=1)

    # CVXPY itself makes one square, when it evaluates the objective at the answer.
    assert peak_bytes(run) < 8 * 2000**2 * (0.5 if words == "numpy" else 1.5)


@pytest.mark.parametrize(
    "formula",
    [
        np.diag,
        np.tril,
        lambda v: np.tile(v, N),
        lambda v: np.repeat(v, N),
        lambda v: np.kron(v, v),
        lambda v: np.outer(v, v),
        lambda v: np.convolve(v, v),
        lambda v: np.pad(v[None], ((0, N), (0, 0))),
        lambda v: np.take(v[None], np.zeros(N, dtype=int), axis=0),
        lambda v: np.roll(np.outer(v, v), 1),
        lambda v: np.trace(np.outer(v, v)),
        lambda v: np.block([[np.outer(v, v)]]),
        lambda v: np.block([[v] * 1000] * 100),
        lambda v: np.cumsum(np.outer(v, v)),
        lambda v: np.cumsum(np.outer(v, v), axis=0),
        lambda v: np.sort(np.outer(v, v)),
        lambda v: np.median(np.outer(v, v)),
        lambda v: np.gradient(np.outer(v, v))[0],
        lambda v: np.einsum("ii", np.outer(v, v)),
        lambda v: np.zeros_like(np.outer(v, v)),
    ],
)
def test_an_oversized_call_is_refused_before_it_allocates(formula):
    def run():
        with pytest.raises(dc.Error, match="GB"):
            dc.compile(dc.sum(formula(dc.Variable(N))))

    assert peak_bytes(run) < 200 * N
