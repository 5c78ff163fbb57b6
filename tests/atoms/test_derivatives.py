"""Every atom through one check of its value, its gradient and its curvature."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special
import sympy
from support import differences

import dcmodel as dc

RANDOM = np.random.default_rng(0)
A, B, T = RANDOM.normal(size=(4, 6)), RANDOM.normal(size=(3, 4)), RANDOM.normal(size=(5, 2, 2))
S = sp.csr_array(A * (np.abs(A) > 0.5))

REFERENCE = SimpleNamespace(
    **{name: getattr(np, name) for name in dc.__all__ if hasattr(np, name)},
    pos=lambda v: np.maximum(v, 0),
    norm=np.linalg.norm,
    sum_squares=lambda v, axis=None: np.sum(v**2, axis=axis),
    sum_largest=lambda v, k: np.sort(v, axis=None)[-k:].sum(),
    logsumexp=scipy.special.logsumexp,
    huber=lambda v, M=1: 2 * scipy.special.huber(M, v),
)
UNARY = ["abs", "pos", "square", "exp", "sin", "cos", "tan", "arctan", "tanh", "huber"]
REDUCTIONS = ["sum", "mean", "prod", "max", "min", "sum_squares", "logsumexp", "norm"]

# Each row takes a library, ours or the reference, and six unknowns between -1 and 1.
ROWS = {
    **{name: lambda m, x, name=name: getattr(m, name)(1.3 * x) for name in UNARY},
    **{
        name: lambda m, x, name=name: getattr(m, name)(x + 1.5) for name in ["sqrt", "log", "log1p"]
    },
    **{
        f"{name} axis {axis}": lambda m, x, name=name, axis=axis: getattr(m, name)(
            m.sin(x).reshape(2, 3), axis=axis
        )
        for name in REDUCTIONS
        for axis in (None, 0, -1)
    },
    "huber M": lambda m, x: m.huber(x, 0.4),
    "maximum": lambda m, x: m.maximum(x[:3] ** 2, x[3:]),
    "minimum": lambda m, x: m.minimum(x[:3] ** 3, x[5]),
    "clip": lambda m, x: m.clip(x**3, -0.1, 0.2),
    "clip between unknowns": lambda m, x: m.clip(2 * x[:4], x[4] ** 2 - 1, x[5] ** 2),
    "norm 1": lambda m, x: m.norm(m.sin(A @ x), 1),
    "norm inf": lambda m, x: m.norm(m.sin(A @ x), np.inf),
    "norm 1 axis": lambda m, x: m.norm(x.reshape(2, 3) ** 3, 1, axis=0),
    "norm inf axis": lambda m, x: m.norm(x.reshape(2, 3) ** 3, np.inf, axis=1),
    "sum_largest": lambda m, x: m.sum_largest(m.sin(x), 3),
    "sum_largest of all": lambda m, x: m.sum_largest(x**3, 6),
    "where": lambda m, x: m.where(x > 0, x**3, m.sin(x)),
    "where or": lambda m, x: m.where((x < -0.5) | (x >= 0.5), x**2, 0.25),
    "where and not": lambda m, x: m.where((x > -0.5) & ~(x > 0.5), x**2, 0.25),
    "product": lambda m, x: x[:3] * x[3:] * x[0],
    "product with itself": lambda m, x: x * x,
    "quotient": lambda m, x: x[:3] / (x[3:] + 2),
    "reciprocal": lambda m, x: 2 / (x + 2) - x / 3,
    "whole powers": lambda m, x: x ** np.arange(6),
    "real power": lambda m, x: (x + 2) ** -1.5,
    "unknown exponent": lambda m, x: 2.5**x,
    "unknown base and exponent": lambda m, x: (x[:3] + 2) ** x[3:],
    "outer": lambda m, x: x[:2][:, None] * x[2:],
    "row against matrix": lambda m, x: m.maximum(B.T, x[:3]) * x[3:],
    "three dimensions": lambda m, x: m.sum(m.sin(x.reshape(3, 1, 2) * B[:, :, None]), axis=(0, 2)),
    "matrix @ vector": lambda m, x: A @ x,
    "vector @ matrix": lambda m, x: x @ A.T,
    "vector @ vector": lambda m, x: x[:3] @ x[3:],
    "quadratic form": lambda m, x: x[:3] @ B @ x[2:],
    "unknown matrix @ matrix": lambda m, x: x.reshape(2, 3) @ B,
    "matrix @ unknown matrix": lambda m, x: B.T @ x.reshape(3, 2),
    "both matrices unknown": lambda m, x: x.reshape(2, 3) @ x.reshape(2, 3).T,
    "unknown matrix @ unknown vector": lambda m, x: x[:4].reshape(2, 2) @ x[4:],
    "batched @": lambda m, x: T @ x.reshape(2, 3),
    "sparse @ vector": lambda m, x: S @ m.sin(x),
    "vector @ sparse": lambda m, x: x[:4] @ S,
    "sparse @ matrix": lambda m, x: S[:, :3] @ x.reshape(3, 2),
    "matrix @ sparse": lambda m, x: x.reshape(2, 3) @ S[:3],
    "repeated index": lambda m, x: x[[0, 0, 5, -1]] * x[::-1][:4],
    "mask": lambda m, x: x[np.arange(6) % 2 == 0],
    "hstack": lambda m, x: m.hstack([x[:2], 1.0, x[0] * x[5]]),
    "vstack": lambda m, x: m.vstack([x[:3], x[3:] ** 2]),
    "stack": lambda m, x: m.stack([x[:3], x[3:] ** 2], axis=1),
    "reshape": lambda m, x: m.reshape(x, (3, 2)).T,
    "diff": lambda m, x: m.diff(x**2, 2),
    "shared term": lambda m, x: (s := m.abs(A @ x)) * s[0] - s,
    "nested kinks": lambda m, x: m.abs(m.max(x**2) - m.abs(x)) - m.min(m.abs(A @ x)),
    "loop of scalars": lambda m, x: sum(
        (i + 1) * m.abs(x[i] ** 2 - x[i + 1]) - m.sin(x[i] * x[0]) for i in range(5)
    ),
    "root of squares": lambda m, x: m.sqrt(2 * x[0] ** 2 + x[1] * x[1] + m.sum_squares(x[2:])),
    "root of squares and a constant": lambda m, x: m.sqrt(x[:3] ** 2 + x[3:] ** 2 + 0.5),
    "root of a difference of squares": lambda m, x: m.sqrt((x[0] + 3) ** 2 - x[1] ** 2),
    "power of squares": lambda m, x: m.sum(x**2) ** 0.75,
    "powers of a norm": lambda m, x: m.norm(x) ** 2 + m.norm(x[:2]) ** 3,
}
every_row = pytest.mark.parametrize("name", ROWS)


def scalar(name):
    """The row under a curved function, so that second derivatives need the chain rule."""
    shape = np.shape(ROWS[name](REFERENCE, np.full(6, 0.3)))
    weights = np.random.default_rng(1).uniform(0.5, 1.5, shape)
    return lambda m, x: m.sum(weights * m.exp(ROWS[name](m, x) / 4))


@every_row
def test_value_and_gradient(name):
    f = scalar(name)
    oracle = dc.compile(f(dc, dc.Variable(6)))
    for point in np.random.default_rng(2).uniform(-1, 1, (3, 6)):
        value, gradient = oracle(point)
        assert value == pytest.approx(f(REFERENCE, point), rel=1e-12)
        expected = differences(lambda y: f(REFERENCE, y), point)
        np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-7)


@every_row
def test_metric_is_the_hessian_where_that_is_positive_definite(name):
    f, x, point = scalar(name), dc.Variable(6), np.array([0.3, -0.7, 0.55, 0.9, -0.2, 0.45])
    # The problem's first step is short, so that a 2-norm is far from its kink and counts as smooth.
    near = 1e-4 * np.ones(6)
    problem = dc.Problem(dc.Minimize(f(dc, x + (point - near)) + 50 * dc.sum_squares(x)))
    model = problem.solve(near, callback=lambda record: record.step != "start").model
    point = problem.bundle.center + (point - near)
    expected = differences(lambda y: differences(lambda z: f(REFERENCE, z), y, 1e-4), point, 1e-4)
    np.testing.assert_allclose(model.metric @ np.eye(6) - 100 * np.eye(6), expected, atol=1e-4)


ROOTS_OF_SQUARES = {
    "sum": lambda v: dc.sqrt(dc.sum(v**2)),
    "sum_squares": lambda v: dc.sqrt(dc.sum_squares(v)),
    "square": lambda v: dc.sqrt(dc.sum(dc.square(v))),
    "dot": lambda v: dc.sqrt(v @ v),
    "product": lambda v: dc.sqrt(dc.sum(v * v)),
    "half power": lambda v: dc.sum(v**2) ** 0.5,
    "scalars": lambda v: dc.sqrt(v[0] ** 2 + v[1] ** 2),
    "scalar products": lambda v: dc.sqrt(v[0] * v[0] + v[1] * v[1]),
    "python sum": lambda v: dc.sqrt(sum(v[i] ** 2 for i in range(2))),
    "mean": lambda v: dc.sqrt(2 * dc.mean(v**2)),
    "weights": lambda v: dc.sqrt(np.array([4.0, 4.0]) @ v**2) / 2,
    "quotient": lambda v: 3 * dc.sqrt(dc.sum(v**2) / 9),
    "abs": lambda v: dc.sqrt(dc.sum(abs(v) ** 2)),
    "axis": lambda v: dc.sum(dc.sqrt(dc.sum(dc.vstack([v, v]) ** 2, axis=1))) / 2,
    "numpy": lambda v: np.sqrt(np.sum(np.square(v))),
    "squared norm": lambda v: dc.sqrt(dc.norm(v) ** 2),
}


@pytest.mark.parametrize("spelling", ROOTS_OF_SQUARES)
def test_root_of_squares_is_a_norm(spelling):
    oracle = dc.compile(ROOTS_OF_SQUARES[spelling](dc.Variable(2) - [1, 2]))
    value, gradient = oracle([4, -2])
    assert value == pytest.approx(5) and gradient == pytest.approx([0.6, -0.8])
    value, gradient = oracle([1, 2])
    assert value == 0 and np.linalg.norm(gradient) <= 1 + 1e-12


def test_sympy_function_without_an_atom():
    a, b = sympy.symbols("a b")
    value, gradient = dc.compile(sympy.erf(a * b))([0.5, 2.0])
    assert value == pytest.approx(scipy.special.erf(1))
    assert gradient == pytest.approx(2 / np.sqrt(np.pi) / np.e * np.array([2, 0.5]))


def test_external_term_follows_the_chain_rule():
    x, point = dc.Variable(6), np.linspace(-1, 1, 6)
    inner = dc.external(lambda v: (np.sum(v**3), 3 * v**2), dc.sin(x).reshape(2, 3))
    expected = differences(lambda y: np.sum(np.sin(y) ** 3) * y[0], point)
    np.testing.assert_allclose(dc.compile(inner * x[0])(point)[1], expected, atol=1e-8)


def test_parameters_in_every_position():
    x, M, c, k = dc.Variable(6), dc.Parameter((4, 6)), dc.Parameter(4), dc.Parameter()

    def f(m, x, M, c, k):
        return m.sum(m.abs(M @ x - m.exp(c)) ** k) + k * m.max(c * x[:4]) + x[5] / k

    oracle, random = dc.compile(f(dc, x, M, c, k)), np.random.default_rng(3)
    for power in (1.0, 2.0, 1.5):
        data = M.value, c.value, k.value = random.normal(size=(4, 6)), random.normal(size=4), power
        point = random.normal(size=6)
        assert oracle(point)[0] == pytest.approx(f(np, point, *data))
        expected = differences(lambda y, data=data: f(np, y, *data), point)
        np.testing.assert_allclose(oracle(point)[1], expected, rtol=1e-6, atol=1e-6)


def test_deep_graph():
    x = dc.Variable()
    f, value, slope = x, 0.7, 1.0
    for _ in range(1500):
        f, value, slope = abs(dc.sin(f)), np.sin(value), slope * np.cos(value)
    found = dc.compile(f)([0.7])
    assert found[0] == pytest.approx(value) and found[1] == pytest.approx([slope])


def test_shared_terms_are_visited_once():
    f = dc.Variable()
    for _ in range(100):
        f = (abs(f) + f) / 2 + (f - f)
    assert dc.compile(f)([2.0]) == (2, [1])


def test_point_lists_the_variables_in_order():
    first, second = dc.Variable((2, 2)), dc.Variable()
    f = 9 * second + dc.sum(first * [[1, 2], [3, 4]])
    assert dc.compile(f)(np.zeros(5))[1].tolist() == [1, 2, 3, 4, 9]
    oracle = dc.compile(f, variables=[second, dc.Variable(), first])
    assert oracle(np.zeros(6))[1].tolist() == [9, 0, 1, 2, 3, 4]
    x2, x10 = sympy.symbols("x2 x10")
    assert dc.compile(second + 10 * x10 + 2 * x2)(np.zeros(3))[1].tolist() == [1, 2, 10]


@pytest.mark.parametrize(
    "term",
    [
        dc.log,
        dc.sqrt,
        lambda x: x**0.5,
        lambda x: 1 / (x + 1),
        lambda x: dc.exp(-1000 * x),
        lambda x: dc.maximum(dc.log(x), 0),
        lambda x: dc.minimum(0, dc.sqrt(x)),
        lambda x: dc.sum_largest(dc.hstack([dc.log(x), x, x + 1]), 1),
    ],
)
def test_outside_the_domain_is_quiet(term):
    oracle = dc.compile(term(dc.Variable()))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not np.isfinite(oracle([-1.0])[0])


def test_unchosen_branch_contributes_nothing():
    x = dc.Variable()
    assert dc.compile(dc.where(x > 1, dc.log(x), x - 1))([-1.0]) == (-2, [1])
    assert dc.compile(dc.maximum(dc.sqrt(x), x + 1))([0.0]) == (1, [1])


def test_product_with_zeros():
    oracle = dc.compile(dc.prod(dc.Variable(3)))
    assert oracle([0, 2, 3])[1].tolist() == [6, 0, 0]
    assert oracle([0, 0, 3])[1].tolist() == [0, 0, 0]


def test_logsumexp_does_not_overflow():
    value, gradient = dc.compile(dc.logsumexp(dc.Variable(2)))([1e4, 1e4])
    assert value == pytest.approx(1e4 + np.log(2)) and gradient == pytest.approx([0.5, 0.5])


def test_calls_share_no_memory():
    def spoiler(v):
        value, v[:] = v.sum(), 99
        return value, np.ones(2)

    x, point = dc.Variable(2), np.array([1.0, 2.0])
    oracle = dc.compile(dc.external(spoiler, x) + dc.sum_squares(x))
    value, gradient = oracle(point)
    oracle(-point)
    assert value == 8 and gradient.tolist() == [3, 5] and point.tolist() == [1, 2]
