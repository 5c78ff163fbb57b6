"""A selection has NumPy's value and slopes, to rounding of the entries that it selects."""

import pickle

import numpy as np
import pytest
from support import assert_certified, differences, minimise

import dcmodel as dc

TIMES = np.linspace(0, 1, 20)
TAPER = np.linspace(1, 0.5, 15)
PADDED = np.append(TAPER, np.zeros(5))
LOSSES = {
    "median": lambda r: np.median(r**2),
    "quantile": lambda r: np.quantile(abs(r), 0.7),
    "signed quantiles": lambda r: np.quantile(r, 0.75) - np.quantile(r, 0.25) + np.median(r) ** 2,
    "slice": lambda r: np.sort(r**2)[:15] @ TAPER,
    "reversed slice": lambda r: np.sort(-(r**2))[::-1][:15] @ -TAPER,
    "weights of 0": lambda r: np.sort(r**2) @ PADDED,
    "product with 0": lambda r: np.sum(PADDED * np.sort(abs(r))),
    "middle mean": lambda r: np.sort(r**2)[8:17].mean(),
    "middle squares": lambda r: np.sum(np.sort(r)[3:-3] ** 2),
    "smallest": lambda r: np.sort(r**2)[:15].sum(),
    "capped": lambda r: np.minimum(abs(r), 3).sum(),
    "Tukey's": lambda r: np.sum(1 - np.maximum(1 - r**2 / 9, 0) ** 3),
    "capped squares": lambda r: np.minimum(r**2, 9).sum(),
}


def residuals(x, wild):
    y = 1 + 2 * TIMES + 0.1 * np.cos(7.0 * np.arange(20))
    y[3], y[11] = wild, -wild
    return x[0] + x[1] * TIMES - y


@pytest.mark.parametrize("name", LOSSES)
def test_wild_rows_change_neither_the_value_nor_the_slopes(name):
    point = np.array([0.7, 2.4])

    def f(x):
        return LOSSES[name](residuals(x, 1e13))

    expression = f(dc.Variable(2, value=point))
    value, gradient = dc.compile(expression)(point)
    assert value == pytest.approx(f(point), rel=1e-14) == expression.value
    np.testing.assert_allclose(gradient, differences(f, point), rtol=1e-6, atol=1e-8)
    assert pickle.loads(pickle.dumps(expression)).value == expression.value


@pytest.mark.parametrize("name", LOSSES)
def test_wild_rows_change_no_solve(name):
    mild, wild = (minimise(LOSSES[name](residuals(dc.Variable(2), w)), [1, 1]) for w in (30, 1e12))
    assert_certified(wild)
    assert wild.value == pytest.approx(LOSSES[name](residuals(wild.x, 1e12)), rel=1e-12)
    assert wild.evaluations <= 2 * mild.evaluations + 5


@pytest.mark.parametrize("size", [7, 400])
def test_a_sort_over_decades(size):
    point = np.random.default_rng(0).permutation(np.geomspace(1e-12, 1e12, size))
    x = dc.Variable(size, value=point)
    np.testing.assert_array_equal(dc.sort(x).value, np.sort(point))
    assert dc.compile(dc.sum(dc.log(dc.sort(x)[:5])))(point)[0] == np.log(np.sort(point)[:5]).sum()


def test_a_sort_prints_as_it_was_written():
    X = dc.Variable((3, 9), name="X", value=np.sin(np.arange(27)).reshape(3, 9))
    terms = dc.sort(X), dc.sort(X, 0)[1:], dc.sort(X)[:, ::-2], dc.sort(X)[:, 2:6].sum(axis=1)
    assert str(terms[0]) == "sort(X)"
    for term in terms:
        np.testing.assert_array_equal(eval(str(term), vars(dc) | {"X": X}).value, term.value)


@pytest.mark.parametrize("seed", range(8))
def test_interp_keeps_small_values_and_gentle_slopes(seed):
    rng = np.random.default_rng(seed)
    knots = np.cumsum(10 ** rng.uniform(-6, 3, 9))
    table = rng.choice([-1, 1], 9) * 10 ** rng.uniform(-9, 9, 9)
    oracle = dc.compile(dc.interp(dc.Variable(), knots, table))
    slopes = np.diff(table) / np.diff(knots)
    for point, slope in zip((knots[1:] + knots[:-1]) / 2, slopes, strict=True):
        value, gradient = oracle([point])
        assert value == np.interp(point, knots, table)
        assert gradient[0] == pytest.approx(slope, rel=1e-13)
    assert oracle([2 * knots[-1]]) == (table[-1], 0)


def test_interp_of_a_table_of_parameters():
    knots = np.geomspace(1, 1e6, 13)
    table = dc.Parameter(13, value=knots**-2.0)
    oracle = dc.compile(dc.interp(dc.Variable(), knots, table))
    assert oracle([5e5])[0] == np.interp(5e5, knots, table.value)


def test_root_of_a_form_in_mixed_units():
    units = np.array([1, 1e-7, 1e7, 1])
    form, point = (0.5 + 0.5 * np.eye(4)) * np.outer(units, units), [1, 2, -1, 3] / units
    x = dc.Variable(4)
    value = dc.compile(dc.sqrt(x @ form @ x))(point)[0]
    assert value == pytest.approx(np.sqrt(point @ form @ point), rel=1e-14)


def test_a_small_negative_direction_is_no_norm():
    x, form = dc.Variable(2), np.diag([1e10, -1e-10])
    assert np.isnan(dc.compile(dc.sqrt(x @ form @ x))([0.0, 1.0])[0])


def test_distances_beside_wild_rows():
    data = np.random.default_rng(0).normal(size=(4000, 3))
    data[::2] += 1e13

    def f(centres):
        return np.minimum(((data[:, None] - centres[None]) ** 2).sum(axis=2), 4).sum()

    point = np.array([[0.1, 0.2, 0.3], [-1, 0.4, 0.7]])
    assert dc.compile(f(dc.Variable((2, 3))))(point)[0] == pytest.approx(f(point), rel=1e-13)


@pytest.mark.parametrize("name", ["median", "smallest", "capped squares", "Tukey's"])
def test_wild_rows_change_no_solve_under_a_constraint(name):
    def solve(wild):
        x = dc.Variable(2, value=[1, 2])
        loss = LOSSES[name](residuals(x, wild))
        return minimise(dc.sum_squares(x - 3), None, [loss <= loss.value + 0.3])

    mild, wild = solve(30), solve(1e12)
    assert_certified(wild)
    assert wild.value == pytest.approx(mild.value) and wild.evaluations <= 2 * mild.evaluations
