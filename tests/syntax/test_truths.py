"""Sums and products of comparisons and masks, against NumPy on the same numbers."""

import operator
import pickle

import numpy as np
import pandas as pd
import pytest

import dcmodel as dc
from dcmodel.atoms.conditions import WHERE
from dcmodel.expressions.expression import op_of
from dcmodel.expressions.graph import topological

POINT = np.array([-2.0, 0.0, 0.5, 3.0, 0.7, 1.0])
MASK = np.array([True, False, True, True, False, False])

TRUTHS = {
    "comparison": lambda x: x > 0,
    "closed": lambda x: x <= 0,
    "opposite": lambda x: x >= 0,
    "combination": lambda x: (x < 0.6) | (x > 2),
    "product": lambda x: (x > 0) * (x < 1),
    "masked": lambda x: MASK * (x <= 0.5),
    "masked at 0": lambda x: ~MASK * (x <= 0),
    "sum": lambda x: MASK + (x > 0.6),
    "scalar": lambda x: (x[2] > 0) * (x[3] > 0),
}
CONSTANTS = [
    *(MASK, MASK[None], True, False, np.True_, np.False_, np.array(True)),
    *(1, 0, 1.0, MASK.astype(int)),
]
OPERATORS = [operator.add, operator.mul, np.add, np.multiply]

USES = {
    "value": lambda t, x: t,
    "factor": lambda t, x: t * x + x * t,
    "arithmetic": lambda t, x: t / 2 + t**2 + 2**t + x / (1 + t) - t + (1 - t),
    "doubled": lambda t, x: (1 * t + t) + (0 + t + t) + (t * 1.0 + t),
    "built-in sum": lambda t, x: sum([t, t, t]) + sum(t),
    "sum": lambda t, x: np.sum(t) + t.sum() + t.mean() + np.add.reduce(t) + np.var(t),
    "sum of one": lambda t, x: np.sum(t[2]) + t[2].sum() + t[2].prod() + t[2],
    "cumulative": lambda t, x: np.cumsum(t) + t.cumsum() + np.add.accumulate(t),
    "matrix product": lambda t, x: t @ x + x @ t + np.ones((6, 6)) @ t + np.dot(t, x),
    "boolean matrix product": lambda t, x: 1 * (t @ t) + MASK @ t + t.dot(t) + np.dot(t, MASK),
    "pairs": lambda t, x: np.add.outer(t, t) + np.outer(t, t),
    "cast": lambda t, x: t.astype(float) + t.astype(int) + (t.astype(bool) + t),
    "dtype": lambda t, x: np.add(t, t, dtype=float) + np.add(x > 0, MASK, dtype=float),
    "entries": lambda t, x: t[2] + t[4] + t[::-1],
    "moved": lambda t, x: t.reshape(2, 3).T.ravel() + np.roll(t, 1) + np.flip(t),
    "joined": lambda t, x: np.concatenate([t, MASK]) + np.hstack([t, t]),
    "joined to numbers": lambda t, x: np.concatenate([t, x]) + np.hstack([t, t]),
    "extrema": lambda t, x: np.maximum(t, MASK) + abs(t) + t.max() + np.min(t),
    "functions": lambda t, x: np.polyval([1, 2, 3], t) + np.maximum(t, x) + np.heaviside(x, t),
    "difference": lambda t, x: np.diff(t),
    "where": lambda t, x: np.where(t, x, -1) + np.where(t[::-1], x, 2) + np.where(x > 0, t, 5),
    "select": lambda t, x: np.select([t, ~t], [x, 2 * x]),
    "logic": lambda t, x: 1 * (t & (x > 0.6)) + 2 * (MASK | t) + 4 * ~t + 8 * ((x < 0) | t),
    "named logic": lambda t, x: 1 * np.logical_and(t, MASK) + 2 * np.logical_not(t),
    "compared": lambda t, x: 1 * (t > 0.5),
}


def assert_like_numpy(formula):
    ours = formula(dc.Variable(POINT.shape, value=POINT))
    np.testing.assert_allclose(ours.value, formula(POINT), rtol=1e-12)


def assert_combines_like_numpy(combine, left, right):
    """The added comparison tells a truth from a number."""
    assert_like_numpy(lambda x: combine(left(x), right(x)) * (x + 5))
    assert_like_numpy(lambda x: (combine(right(x), left(x)) + (x > -1)) * (x + 5))


@pytest.mark.parametrize("combine", OPERATORS)
@pytest.mark.parametrize("name", TRUTHS)
def test_sums_and_products(name, combine):
    for other in TRUTHS.values():
        assert_combines_like_numpy(combine, TRUTHS[name], other)
    for constant in CONSTANTS:
        assert_combines_like_numpy(combine, TRUTHS[name], lambda x, fixed=constant: fixed)


@pytest.mark.parametrize("name", ["product", "masked", "sum"])
@pytest.mark.parametrize("use", USES)
def test_uses(use, name):
    assert_like_numpy(lambda x: USES[use](TRUTHS[name](x), x))


@pytest.mark.parametrize("container", [list, tuple, pd.Series])
def test_other_kinds_of_mask(container):
    x = dc.Variable(POINT.shape, value=POINT)
    np.testing.assert_array_equal((container(MASK) + (x > 0)).value, MASK + (POINT > 0))


def test_a_product_is_a_number_even_where_numpy_refuses():
    x = dc.Variable(POINT.shape, value=POINT)
    inside = (x > 0) * (x < 1)
    counted = 1.0 * (POINT > 0) * (POINT < 1)
    np.testing.assert_array_equal((-inside).value, -counted)
    np.testing.assert_array_equal(np.subtract(inside, MASK).value, counted - MASK)
    np.testing.assert_array_equal(dc.sum([inside, inside], axis=0).value, 2 * counted)
    assert isinstance(inside, dc.Expression)


def test_a_pickled_truth_is_still_one():
    truth = pickle.loads(pickle.dumps(TRUTHS["product"](dc.Variable(POINT.shape, value=POINT))))
    np.testing.assert_array_equal((truth + truth).value, TRUTHS["product"](POINT))


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: MASK * (x > 0) * x,
        lambda x: x * ((x > 0) * True),
        lambda x: (MASK + (x > 0)) * x,
        lambda x: (0.3 - ((x < 0) + MASK)) * x,
        lambda x: (MASK * (x > 0) + ~MASK * (x > 0)) * x,
        lambda x: (MASK * (x > 0) + (x <= 0)) * x,
        lambda x: (MASK * (x > 1) + (x < -1)) * ((x - 1) * (x + 1)),
    ],
)
def test_kinks_are_exact(formula):
    assert_like_numpy(formula)
    assert WHERE not in [op_of(node) for node in topological(formula(dc.Variable(6)))]


@pytest.mark.parametrize(
    "bump",
    [
        lambda x, u: (x > 0) * (x < 1) * u,
        lambda x, u: np.where((x > 0) * (x < 1), u, 0),
        lambda x, u: np.where(((x > 0) * (x < 1))[::-1], u[::-1], 0),
        lambda x, u: abs((x > 0) * (x < 1)) * u,
    ],
)
def test_solve_with_a_product(bump):
    x = dc.Variable(2)
    result = dc.Problem(dc.Maximize(dc.sum(bump(x, x * (1 - x))))).solve(x0=[0.2, 0.9])
    assert result.success and result.value == pytest.approx(0.5)
