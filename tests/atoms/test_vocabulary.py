"""Order statistics, NumPy's products and steps, against NumPy and SciPy themselves."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import special
from support import assert_certified, assert_failed, assert_solved, differences, minimise

import dcmodel as dc
from dcmodel.compiler.lowering import compiled

_rng = np.random.default_rng(0)
POINT, A, B = _rng.uniform(0.1, 2, (3, 4)), _rng.normal(size=(4, 5)), _rng.normal(size=(2, 3, 4))
METHODS = ["lower", "higher", "nearest", "midpoint", "hazen", "inverted_cdf"]
FORMULAS = [
    *(f"np.quantile(X, 0.3, method='{method}')" for method in METHODS),
    *"""np.sort(X) | np.sort(X, 0) | np.sort(X, None)[::-1][:5] | np.sort(X)[:, 1] | np.sort(X)[1]
    np.sort(X)[..., -2:].sum() | np.mean(np.sort(X, None)[2:9]) | np.sort(X)[:, ::2].sum(1)
    np.sort(X, 0)[1:].sum(0, keepdims=True) | np.sort(X, 0)[1:].sum(1) | np.sort(X)[:, [0, 0]].sum()
    np.median(X) | np.median(X, 0) | np.percentile(X, [0, 35, 100], 1, keepdims=True)
    np.maximum.accumulate(X, 1) | np.minimum.accumulate(X)
    np.interp(X, [0.5, 1, 1.5], [2, 0, 4]) | np.interp([-1, 0.5, 9], [0, 1, 2, 4], X[0])
    np.interp(X[1], np.cumsum(X[0]), X[2]) | np.interp(X, [0.5, 1], [1, 2], left=0, right=2)
    np.arctan2(X - 1, X[0] - 1) | np.einsum('ij,jk', X, A) | np.einsum('ij,ij->i', X, X)
    np.einsum('ii', X[:, :3]) | np.einsum('...j,...j', B, X) | np.einsum('bij,jk,ij->kb', B, A, X)
    np.einsum('ij->j', X) | np.einsum(X, [0, 1], A, [1, 2], [2, 0]) | np.einsum('i,j', X[0], X[1])
    np.einsum('ij,ij', X[:1], X) | np.tensordot(B, X) | np.tensordot(X, B, ([1, 0], [2, 1]))
    np.tensordot(X, A, 0) | np.kron(X, A) | np.kron([1, 2], X) | np.convolve(X[0], [1, 2])
    np.convolve([1, 2, 3, 4, 5, 6], X[0], 'same') | np.convolve(X[0], X[1, :3], 'valid')
    np.correlate(X[0], [1, 2], 'same') | np.correlate([1, 2], X[0], 'same') | np.pad(X, 1)
    np.pad(X, (1, 2), constant_values=(5, 6)) | np.pad(X[0], 5, 'reflect') | np.gradient(X)[1]
    np.gradient(X[0], [0, 1, 3, 7], edge_order=2) | np.gradient(X[:2], 0.5, axis=0)
    np.trapezoid(X, [0, 1, 3, 7]) | np.trapezoid(X, dx=2, axis=0) | special.ndtr(X)
    special.xlogy([0, 1, 0, 2], X) | special.entr(X) | special.rel_entr(X, X[0])
    special.kl_div([0, 1, 0, 2], X) | special.gammaln(X - 1)
    (X - 1) * (0.3 - (X - 1 < 0)) | np.sign(X - 1) * (X - 1) ** 2 | (X > 1) * (2 - 2 * X)
    np.sign(X - 1) * abs(X - 1) ** 1.5 | (X[0] <= X) * (X - X[0]) * X | np.sin(X - 1) * (X > 1)
    np.heaviside(X - 1, 0.5) * (X - 1) | (X > 1).astype(float) * X | A[:, 0] * (X > 1) * (X - 1)
    ((X > 1) + (X > 1.5)) * (X - 1)
    np.fmax(np.sqrt(X - 1), 0.2) | np.fmin(0.2, np.log(X - 1)) | np.inner(2.0, X)
    np.diff(X, 0, prepend=9) | np.concatenate([[], X[0], X[0, :0]]) | np.sum(X[:0]) + X
    np.sort(X[0, :0]).sum() + X | X[:, :0] @ A[:0] + X[0, 0] | np.hstack([2.0, X[0, 0], X[1]])
    """.strip()
    .replace("\n", " | ")
    .split(" | "),
]


@pytest.mark.parametrize("formula", [formula.strip() for formula in FORMULAS])
def test_value_and_slope_are_numpys(formula):
    def function(X):
        with np.errstate(invalid="ignore"):
            return eval(formula, globals(), {"X": X.reshape(3, 4)})

    X, wanted = dc.Variable((3, 4), value=POINT), function(POINT)
    built = pickle.loads(pickle.dumps(function(X)))
    assert built.shape == np.shape(wanted)
    np.testing.assert_allclose(built.value, wanted, atol=1e-13)
    weights = np.cos(np.arange(built.size)).reshape(built.shape)
    value, slope = dc.compile(dc.sum(weights * function(X)))(POINT.ravel())
    assert value == pytest.approx(np.sum(weights * wanted), abs=1e-12)
    expected = differences(lambda point: np.sum(weights * function(point)), POINT.ravel())
    np.testing.assert_allclose(slope, expected, atol=1e-6)


@pytest.mark.parametrize("size", [301, 512, 777])
def test_a_long_vector_is_sorted_whole(size):
    values = np.random.default_rng(size).integers(0, 200, size)
    np.testing.assert_array_equal(dc.sort(dc.Variable(size, value=values)).value, np.sort(values))


@pytest.mark.parametrize(
    "pick",
    [np.median, lambda x: np.sort(x)[7000], lambda x: np.sort(x)[::-1][1000:9000].mean()],
)
def test_an_order_statistic_costs_its_length(pick):
    x, point = dc.Variable(10_000), np.random.default_rng(0).normal(size=10_000)
    assert len(compiled([pick(x)], [x]).template) < 3 * x.size
    assert dc.compile(pick(x))(point)[0] == pytest.approx(pick(point))


def test_a_median_keeps_its_digits_beside_outliers():
    assert dc.compile(dc.median(dc.Variable(5)))([-1e17, 0.1, 0.2, 0.3, 1e17])[0] == 0.2


def test_least_median_of_squares():
    t = np.arange(21.0)
    y, line = np.where(t % 4 == 1, 90, 2 * t + 1), dc.Variable(2)
    term = dc.median((line[0] * t + line[1] - y) ** 2)
    result = minimise(term, [1.5, 3])
    assert_solved(result, "structured", 0, [2, 1])
    assert result.active[term].tied and not result.active[term].branches[1]


def test_a_quantile_has_both_roles_and_the_weights_of_its_entries():
    x = dc.Variable()
    term = dc.quantile(abs(x - [0, 1.2, 2, 10, 20]), 0.5)
    record = minimise(term, 0.5).active[term]
    assert x.value == pytest.approx(1) and record.convex and record.concave
    np.testing.assert_allclose(record.weights, [0.5, 0, 0.5, 0, 0], atol=1e-9)


def test_ordered_weights_are_seen_to_be_convex():
    weights, target = np.linspace(0.1, 2, 12), np.linspace(-3, 4, 12)
    x, y = dc.Variable(12), cp.Variable(12)
    result = minimise(weights @ dc.sort(x) + dc.sum_squares(x - target))
    theirs = cp.Problem(cp.Minimize(cp.dotsort(y, weights) + cp.sum_squares(y - target)))
    assert_solved(result, "structured", theirs.solve("CLARABEL"))
    assert result.model.concave(-9 * result.x) == 0


def test_a_continuous_product_with_a_step_has_exact_kinks():
    y, c = np.array([1.0, 2, 4, 7, 11]), dc.Variable()
    result = minimise(np.sum((y - c) * (0.7 - (y - c < 0))))
    assert_solved(result, "structured", 7, 7)
    assert result.certificate.kind == "multipliers" and result.model.piecewise(
        [9]
    ) == pytest.approx(9.5)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: (x > 0) * (x + 1) + (x - 1) ** 2 / 9,
        lambda x: np.sign(x) * np.cos(x) + (x - 1) ** 2 / 9,
        lambda x: (x - 1) ** 2 / 9 + (x >= 0),
        lambda x: dc.arctan2(x, -1) + 4 * (x - 1) ** 2 / 3,
        lambda x: dc.interp(x, [-1, 0], [1, 0], right=5),
    ],
)
def test_a_real_jump_is_not_certified(build):
    assert_failed(minimise(build(dc.Variable()), -0.5), "stalled")


def test_counts_of_zero_and_entropy():
    p = dc.Variable(3, bounds=(0, 1))
    result = minimise(-dc.sum(dc.xlogy([0, 1, 3], p)), 1 / 3, [dc.sum(p) == 1])
    assert_solved(result, "structured", -np.log(0.25 * 0.75**3), [0, 0.25, 0.75])
    assert special.entr(p).value[0] == 0
    assert_solved(
        minimise(-np.sum(special.entr(p)), None, [dc.sum(p) == 1]), "structured", -np.log(3)
    )


def test_an_empty_variable_takes_no_part():
    x, nothing = dc.Variable(), dc.Variable(0)
    result = minimise(abs(x - 2) + dc.norm(nothing, 1) + dc.sum([]), None, [nothing >= 1])
    assert_certified(result)
    assert result.x == pytest.approx([2]) and result[nothing].shape == (0,) and str(result)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda x: dc.quantile(x, 1.5), "from 0 to 1"),
        (lambda x: dc.quantile(x, x[0]), "Give numbers"),
        (lambda x: np.quantile(x, 0.5, method="best"), "method"),
        (lambda x: dc.median(x[:0]), "empty"),
        (lambda x: dc.sum_smallest(x, 4), "k=4"),
        (lambda x: dc.interp(x, [1, 0], [1, 2]), "increase"),
        (lambda x: dc.interp(x, [0, 1], [1]), "same length"),
        (lambda x: dc.quad_form(x, np.eye(2)), "n by n"),
        (lambda x: np.einsum("ij", x), "np.einsum"),
        (lambda x: np.tensordot(x, [1, 2], 1), "equal lengths"),
        (lambda x: np.pad(x, 1, "median"), "modes"),
        (lambda x: x[0] * sp.csr_matrix(np.eye(3)) * x, "matrix product"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(dc.Error, match=message):
        build(dc.Variable(3))


@pytest.mark.parametrize(
    "formula",
    [
        lambda X: np.sort(X, axis=0)[np.eye(2, dtype=bool)],
        lambda X: np.linalg.eigvalsh(np.stack([X, -X]))[np.eye(2, dtype=bool)],
        lambda X: np.sort(X[0])[True],
        lambda X: np.max(X[:0], axis=0, initial=3) + np.min(X[0, :0], initial=-1),
    ],
)
def test_masks_of_ranks_and_empty_extremes(formula):
    point = np.array([[2.0, 1.0], [-0.5, 1.0]])
    np.testing.assert_allclose(formula(dc.Variable((2, 2), value=point)).value, formula(point))
