"""Small inputs of the kinds that trip other tools, each with its exact answer."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sympy
from support import assert_certified, assert_failed, assert_solved, both_methods, minimise

import dcmodel as dc


def slope(f, point):
    return dc.compile(f)(np.atleast_1d(point))[1]


def kinks_that_cancel(w, first=1, second=1):
    return dc.max(*[w - 1, 0][::first]) - dc.max(*[1 - w, 0][::second]) + w**2


@pytest.mark.parametrize("orders", list(itertools.product([1, -1], repeat=2)))
def test_kinks_that_cancel_have_the_true_slope(orders):
    assert slope(kinks_that_cancel(dc.Variable(), *orders), 1.0) == [3]


def test_nested_kinks_that_spell_the_identity():
    x = dc.Variable()
    assert slope(abs(x + abs(x)) - abs(x), 0.0) == [1]


def test_three_way_tie():
    g = slope(dc.max(dc.Variable(), dc.Variable(), dc.Variable()), np.zeros(3))
    assert (g >= 0).all() and g.sum() == 1


@pytest.mark.parametrize("norm", [dc.norm, lambda v: dc.sqrt(dc.sum(v**2))], ids=["norm", "sqrt"])
def test_norm_at_its_kink(norm):
    x = dc.Variable(2)
    assert slope(norm(x - [1, 2]) ** 2 + x[0], [1, 2]).tolist() == [1, 0]
    assert np.linalg.norm(slope(norm(x - [1, 2]) + x[0], [1, 2]) - [1, 0]) <= 1 + 1e-15


def test_powers_of_zero():
    x = dc.Variable()
    assert slope(sum(x**k for k in range(4)), 0.0) == [1]
    assert slope(dc.sum(x ** np.arange(4)), 0.0) == [1]
    assert slope(abs(x) ** 1.5, 0.0) == [0]
    assert slope(0**x + 3**x, 2.0) == pytest.approx([9 * np.log(3)])


def test_symbol_without_assumptions():
    value, g = dc.compile(sympy.Abs(sympy.Symbol("z") - 2))([5.0])
    assert value == 3 and g == [1]


def test_piecewise_with_a_removable_singularity():
    x = sympy.Symbol("x")
    f = sympy.Piecewise((1, sympy.Eq(x, 0)), ((sympy.exp(x) - 1) / x, True))
    try:
        g = slope(f, 0.0)
    except dc.Error as error:
        assert "Eq(x, 0)" in str(error) or "==" in str(error)
    else:
        assert g == pytest.approx([0.5])


@both_methods
def test_minimum_beyond_kinks_that_cancel(method):
    for start in (0, 1):
        result = minimise(kinks_that_cancel(dc.Variable()), start, method=method)
        assert_solved(result, method, -1.25, -0.5)


@both_methods
@pytest.mark.parametrize("start", [0, 1])
def test_cusp_is_named(method, start):
    result = minimise(abs(dc.Variable(name="x")) ** 0.5, start, method=method)
    assert_failed(result, "stalled")
    assert "abs(x)" in result.message or "|x|" in result.message
    assert 0 <= result.value < 1e-2 and np.isfinite(result.x).all()
    assert np.isfinite(result.bundle.subgradients).all()


@both_methods
def test_start_at_a_kinked_maximum(method):
    x = dc.Variable()
    result = minimise(x**2 - abs(x), method=method)
    assert_solved(result, method, -0.25, 0.5 * np.sign(result.x))


def test_start_at_a_smooth_maximum():
    result = minimise(abs(dc.Variable() ** 2 - 1))
    assert_solved(result, "structured", 0, np.sign(result.x))


def test_classic_stops_at_a_zero_gradient_as_published():
    assert_solved(minimise(abs(dc.Variable() ** 2 - 1), method="classic"), "classic", 1, 0)


@both_methods
def test_line_fit_with_an_outlier(method):
    a, b = dc.Variable(), dc.Variable()
    f = dc.sum(abs(a + b * np.arange(5) - [1, 3, 5, 7, 30]))
    assert_solved(minimise(f, method=method), method, 21)
    result = minimise(f, {a: 1, b: 2}, method=method)
    assert_certified(result)
    assert result.x.tolist() == [1, 2] and result.value == 21


@both_methods
def test_plain_float_as_a_start(method):
    s = dc.Variable()
    result = minimise(abs(s - 1) + abs(2 * s - 6) + abs(4 * s - 8), 0.0, method=method)
    assert_solved(result, method, 3, 2)
    assert np.shape(s.value) == () and result[s] == s.value


@both_methods
def test_two_evaluations(method):
    result = minimise(3 * abs(dc.Variable() - 0.25), 2, method=method, max_evaluations=2)
    assert result.evaluations == len(result.history) <= 2
    assert result.value == 3 * abs(result.x[0] - 0.25)
    assert not result.success or result.certificate.verify()


@both_methods
def test_logarithm(method):
    x = dc.Variable(name="x")
    f = abs(x - 3) - dc.log(x)
    for start in (1, 100):
        assert_solved(minimise(f, start, method=method), method, -np.log(3), 3)
    with pytest.raises(dc.Error, match=r"log\(x\)"):
        minimise(f, -1, method=method)


@both_methods
def test_difference_of_norms(method):
    x = dc.Variable(2)
    result = minimise(dc.norm(x - [3, 4]) - dc.norm(x) / 2, 0, method=method)
    assert_solved(result, method, -2.5, [3, 4])
    result = minimise(dc.norm(x - [3, 4]) - 2 * dc.norm(x), 0, method=method)
    assert_failed(result, "unbounded")
    assert result.evaluations <= 100


@both_methods
def test_long_python_sum(method):
    x = dc.Variable()
    result = minimise(sum(abs(x - i) for i in range(4001)), method=method)
    assert_solved(result, method, 4_002_000, 2000)
    assert result.value == pytest.approx(4_002_000, abs=1e-2)


def denoising(b):
    x = dc.Variable(4)
    D = sp.csr_matrix(np.diff(np.eye(4), axis=0))
    return dc.sum_squares(x - b) / 2 + dc.norm(D @ x, 1)


@both_methods
@pytest.mark.parametrize("kind", [list, np.array, pd.Series])
def test_total_variation(method, kind):
    result = minimise(denoising(kind([0, 0, 4, 4])), method=method)
    assert_solved(result, method, 3.5, [0.5, 0.5, 3.5, 3.5])


def test_column_never_becomes_a_square_residual():
    with pytest.raises(dc.Error, match=r"\(4, 1\)"):
        denoising(np.array([[0], [0], [4], [4]]))


@both_methods
def test_convex_maximum_on_a_box(method):
    x, y = dc.Variable(bounds=(0, 1)), dc.Variable(bounds=(0, 1))
    result = dc.Problem(dc.Maximize((x - y) ** 2 + x)).solve([0.6, 0.4], method=method)
    assert_solved(result, method, 2, [1, 0])


@both_methods
@pytest.mark.parametrize("larger", [dc.max, np.maximum])
def test_maximum_with_a_constant(method, larger):
    x = dc.Variable()
    assert_solved(minimise(larger(x, 1) + abs(x - 3) / 2, method=method), method, 2, 1)


def test_python_control_flow_names_the_replacement():
    x = dc.Variable()
    with pytest.raises(dc.Error, match=r"dc\.max"):
        max(x, 1)
    with pytest.raises(dc.Error, match=r"dc\.where"):
        x if x > 0 else -x
