"""Expressions mean what the same code means on NumPy arrays."""

import copy
import pickle
import subprocess
import sys
import tracemalloc
from fractions import Fraction

import cvxpy
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

import dcmodel as dc
from dcmodel.atoms.arithmetic import ADD, MULTIPLY
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.graph import parameters_of, topological, variables_of
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.operations import MATMUL
from dcmodel.syntax.constraints import as_constraints

RANDOM = np.random.default_rng(0)
V, M, T = RANDOM.normal(size=3), RANDOM.normal(size=(4, 3)), RANDOM.normal(size=(2, 3, 4))


def variables():
    return [dc.Variable(a.shape, name=n, value=a) for n, a in zip("vMT", (V, M, T), strict=True)]


def assert_same(expression, expected):
    assert isinstance(expression, dc.Expression)
    assert expression.shape == np.shape(expected) == np.shape(expression.value)
    np.testing.assert_allclose(expression.value, expected, rtol=1e-12, atol=1e-14)


PLAIN_NUMPY = [
    lambda v, m, t: (2 - v) * m / (1 + v**2) - (-m) + (+v),
    lambda v, m, t: 2**v + abs(v) ** v + abs(v) ** 0.5 + v**1 + v**0 + v**3 + 1 / v,
    lambda v, m, t: sum(m) + sum(v) + len(t),
    lambda v, m, t: V + v - V * v + V / v + np.abs(V) ** v + np.float32(2) * v,
    lambda v, m, t: m @ v + M @ v + v @ m.T + v @ v + V @ v,
    lambda v, m, t: t @ m,
    lambda v, m, t: m @ t,
    lambda v, m, t: v @ t,
    lambda v, m, t: t @ m[:, 0],
    lambda v, m, t: t[1, ::-1, [0, 3]],
    lambda v, m, t: t[..., None, -1],
    lambda v, m, t: t[T > 0],
    lambda v, m, t: t[[[0], [1]], :, [0, 3, 1]],
    lambda v, m, t: t[..., [0, 1, 2], [0, 3, 1]] + t[[0], [1], :3],
    lambda v, m, t: t[[0, 1], [2, 0]],
    lambda v, m, t: m[np.int64(1), np.array([[0], [2]])],
    lambda v, m, t: v[:, None] - v,
    lambda v, m, t: (2 * v[:, None] - 1) ** 2 * V,
    lambda v, m, t: m[:, :1] * v,
    lambda v, m, t: v[3:].sum() + v[[]].prod(),
    lambda v, m, t: t.reshape(-1, 6).T.reshape((3, 8), order="F").flatten(),
    lambda v, m, t: t.transpose(1, 0, 2).ravel("F").copy(),
    lambda v, m, t: t.sum(0) + t.mean(axis=(0, 2), keepdims=True)[0] + t.prod(-1).max() + t.min(),
    lambda v, m, t: m.clip(-0.5, 0.5).dot(v) + m.cumsum(0).std(1),
    lambda v, m, t: np.sum(t, 1) + np.max(t, 1) - np.amin(t, axis=1) + np.mean(t, dtype=float),
    lambda v, m, t: np.max(v, initial=5) + np.prod(m, keepdims=True) + np.ptp(m, 0),
    lambda v, m, t: np.maximum(v, 0) + np.minimum(M, v) + np.fmax(v, -np.inf) + np.fabs(v),
    lambda v, m, t: np.clip(v, [-np.inf, 0, 0], np.inf) + np.clip(m, None, v) + np.clip(0, v, 9),
    lambda v, m, t: np.where((v > 0) & ~(m >= 0.5) | (V < v - m), v, m),
    lambda v, m, t: (
        np.where(np.logical_or(M > 0, v <= 0), 1, v) + np.where((V > 0) & (v < 1), v, 0)
    ),
    lambda v, m, t: np.where(M > 0, v, 2) + np.select([v < 0, v < 0.5], [-v, v], 0.5),
    lambda v, m, t: np.linalg.norm(t) + np.linalg.norm(m, "fro") + np.linalg.norm(v, np.inf),
    lambda v, m, t: np.linalg.norm(m, 1, 1, True) + np.linalg.norm(m, axis=0),
    lambda v, m, t: np.sin(v) + np.cos(v) + np.tan(v) + np.arctan(v) + np.tanh(v) + np.exp(v),
    lambda v, m, t: np.log(v**2) + np.log1p(v**2) + np.log2(v**2) + np.log10(np.sqrt(np.square(v))),
    lambda v, m, t: np.expm1(v) + np.sinh(v) + np.cosh(v) + np.arcsinh(v) + np.cbrt(v) + np.sinc(v),
    lambda v, m, t: np.arcsin(v) + np.arccos(v / 2) + np.arctanh(v) + np.arccosh(2 + v),
    lambda v, m, t: special.erf(v) + special.erfc(2 * v) + special.expit(v) + np.exp2(v),
    lambda v, m, t: np.hypot(v, m) + np.logaddexp(0, v) + np.reciprocal(v) + np.radians(v),
    lambda v, m, t: np.dot(m, t),
    lambda v, m, t: np.dot(2, v) + np.dot(V, v) + np.vdot(m, M) + np.inner(v, v),
    lambda v, m, t: np.inner(m, M) + np.outer(m[:, 0], M[:, 1]),
    lambda v, m, t: np.inner(t, t),
    lambda v, m, t: np.subtract.outer(v, V) + np.maximum.reduce(m) + np.minimum.accumulate(v),
    lambda v, m, t: np.cumsum(t) + np.cumprod(t),
    lambda v, m, t: np.var(m, 0, ddof=1) + np.std(m) + np.average(m, 0, [1, 2, 3, 4]),
    lambda v, m, t: np.average(m, axis=1, weights=V) + np.average(v),
    lambda v, m, t: np.polyval(v, M) + np.polyval([1, 2, 3], v) + np.polyval([4], v),
    lambda v, m, t: np.diag(v) + np.diag(m) + np.trace(m) + np.triu(m[:3], 1),
    lambda v, m, t: np.roll(v, 1) + np.flip(m) + np.tile(v, (4, 1)) + np.split(m, 2)[1][0],
    lambda v, m, t: np.diff(t, 2, axis=1) + np.diff(v, prepend=0, append=[1]),
    lambda v, m, t: np.hstack([v, 1, v[0]]) + np.append(v, [1, 2]),
    lambda v, m, t: np.hstack([m, M]) + np.concatenate((M, m), axis=-1),
    lambda v, m, t: np.vstack([v, m, V]),
    lambda v, m, t: np.stack([v, V], axis=-1) + np.column_stack([V, v]),
    lambda v, m, t: np.squeeze(np.expand_dims(v, 0)) + np.broadcast_to(v, (2, 3)),
    lambda v, m, t: np.reshape(np.transpose(m), (2, 6)) + np.atleast_2d(np.ravel(m)[:6]),
    lambda v, m, t: v + np.zeros_like(v) + np.ones_like(v) + np.size(m) + np.ndim(t),
    lambda v, m, t: np.sum([v[0], v[1]]) + np.linalg.norm([v[0], v[2]]) + np.mean([v[0], 1]),
    lambda v, m, t: v[:2] + np.exp(np.array([v[0], v[1]])) + [v[2], 1],
    lambda v, m, t: np.array([[v[0], 1, 2], [0, v[1], v[2]]]) @ v,
]


@pytest.mark.parametrize("function", PLAIN_NUMPY)
def test_plain_numpy_code_builds_the_same_function(function):
    expression = function(*variables())
    expected = function(V, M, T)
    assert_same(expression, expected)
    assert_same(pickle.loads(pickle.dumps(expression)), expected)


@pytest.mark.parametrize("function", PLAIN_NUMPY)
def test_sympy_export_and_import_keep_the_value(function):
    expression = function(*variables())
    again = as_expression(expression.to_sympy())
    arrays = {"v": V, "M": M, "T": T}
    for node in topological(again):
        if isinstance(node, dc.Variable):
            name, *index = node.name.split("_")
            node.value = arrays[name][tuple(map(int, index))]
    np.testing.assert_allclose(np.ravel(again.value), np.ravel(function(V, M, T)), atol=1e-12)


def test_atoms_that_numpy_lacks_match_cvxpy():
    _, m, _ = variables()
    assert_same(dc.huber(m, 0.5), cvxpy.huber(M, 0.5).value)
    assert_same(dc.pos(m), cvxpy.pos(M).value)
    assert_same(dc.sum_largest(m, 5), cvxpy.sum_largest(M, 5).value)
    assert_same(dc.sum_squares(m, axis=0), (M**2).sum(0))
    assert_same(dc.logsumexp(m, axis=1), cvxpy.log_sum_exp(M, axis=1).value)
    assert_same(dc.norm(m[0, 0]), abs(M[0, 0]))


def test_max_reduces_one_argument_and_compares_several():
    v, m, _ = variables()
    assert_same(dc.max(m, axis=0), M.max(0))
    assert_same(dc.max(v, 0, m), np.maximum(np.maximum(V, 0), M))
    assert_same(dc.min([v, -v], axis=0), -abs(V))
    assert_same(dc.max(entry**2 for entry in v), max(V**2))
    assert_same(dc.max(np.array([v[0], v[1]])), max(V[:2]))
    assert_same(dc.max([[v], [-v]]), max(abs(V)))
    assert_same(dc.min(np.inf, v[0]), V[0])


@pytest.mark.parametrize("kind", [list, tuple, np.array, pd.Series])
def test_constants_on_either_side(kind):
    v, m, _ = variables()
    c = kind([1.0, 2.0, 3.0])
    plain = np.array([1.0, 2.0, 3.0])
    assert_same(
        (c + v) * (v - c) + c * v + c / v + c**v, V**2 - plain**2 + plain * V + plain / V + plain**V
    )
    assert_same(m @ c, M @ plain)
    assert_same(np.maximum(c, 9 * v), np.maximum(plain, 9 * V))
    np.testing.assert_allclose((v >= c).violation(), plain - V)


def test_frames_and_exotic_numbers():
    v, m, _ = variables()
    assert_same(pd.DataFrame(M) - m * pd.DataFrame(M), M - M * M)
    assert_same(pd.Series([1, 2, 3], dtype="Int64") * v, [1, 2, 3] * V)
    assert_same(Fraction(1, 2) * v + range(3) + True, V / 2 + [1, 2, 3])
    assert_same(v[pd.Series([2, 0])], V[[2, 0]])
    assert len((pd.Series([1.0, 2, 3]) <= v).violation()) == 3


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.coo_array, sparse.csc_matrix])
def test_sparse_constants(kind):
    v, m, t = variables()
    dense = np.where(M > 0, M, 0)
    s = kind(dense)
    cases = [
        (s @ v, dense @ V),
        (v @ s.T, V @ dense.T),
        (m.T @ s, M.T @ dense),
        (t @ s, T @ dense),
        (s + m, dense + M),
        (m - s, M - dense),
        (np.multiply(s, m), dense * M),
        (np.multiply(v, s), dense * V),
        (np.multiply(s, m[:, :1]), dense * M[:, :1]),
        (s * v[0], dense * V[0]),
        (v[0] * s @ v, V[0] * dense @ V),
        (s / v[0] @ v, dense / V[0] @ V),
        (np.dot(s, v), dense @ V),
        (dc.maximum(s, m), np.maximum(dense, M)),
    ]
    for expression, expected in cases:
        assert_same(expression, expected)
        for node in topological(expression):
            if any(sparse.issparse(getattr(arg, "data", None)) for arg in node._args):
                assert node._op is MATMUL
    np.testing.assert_allclose((s <= m).violation(), np.maximum(dense - M, 0))


def test_a_scaled_sparse_matrix_stays_sparse():
    n = 100_000
    x, weight = dc.Variable(n, value=1), dc.Parameter(value=3)
    assert dc.sum(weight * sparse.eye_array(n) @ x).value == 3 * n


def test_building_allocates_nothing_for_large_nodes():
    tracemalloc.start()
    x = dc.Variable(100_000, bounds=(0, 1))
    pairs = abs(x[:, None] - x)
    result = dc.hstack([pairs.T[::2, 1:].reshape(-1), dc.diff(pairs).sum(0), np.cumsum(x)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.size == 50_001 * 99_999 + 100_000
    assert peak < 200_000
    order = np.arange(100_000)
    assert pairs[order[:, None], order].shape == pairs.shape


def test_data_is_copied():
    data, key, matrix = np.ones(3), [0, 1], sparse.csr_array(np.eye(3))
    x = dc.Variable(3, value=data)
    expression = (matrix @ x + data)[key]
    data[:], key[0], matrix.data[:] = 7, 2, 7
    assert_same(expression, [2, 2])


def test_values_and_bounds():
    x, p = dc.Variable(bounds=(None, 2)), dc.Parameter(2)
    expression = dc.log(x) + dc.sum(p)
    assert expression.value is None
    x.value, p.value = -1, [1, 2]
    assert type(x.value) is type(expression.value) is float
    assert np.isnan(expression.value)
    assert x.bounds == (None, 2)
    assert dc.Variable().bounds is None
    np.testing.assert_array_equal(
        dc.Variable(2, bounds=([0, -np.inf], None)).bounds[0], [0, -np.inf]
    )
    with pytest.raises(ValueError, match="read-only"):
        p.value[0] = np.nan


def test_leaves_come_in_order_of_creation():
    a, p, b, q = dc.Variable(), dc.Parameter(), dc.Variable(), dc.Parameter()
    roots = [q * b, p * a + b]
    assert list(map(id, variables_of(roots))) == [id(a), id(b)]
    assert list(map(id, parameters_of(roots))) == [id(p), id(q)]
    order = {id(node): k for k, node in enumerate(topological(roots))}
    assert len(order) == 7
    assert all(order[id(a)] < order[id(n)] for n in topological(roots) for a in n._args)


def test_constraints_keep_their_sides_except_a_constant_on_the_left_of_an_equality():
    x, y = dc.Variable(2, value=[1, -3]), dc.Variable(2, value=0)
    twice = 2 * y
    assert (twice == x)._left is twice
    assert (x == twice)._left is x
    for constraint in (np.ones(2) == x, 1 == x, pd.Series([1, 1]) == x):
        assert constraint._left is x
        assert isinstance(constraint._right, Constant)
        np.testing.assert_array_equal(constraint.violation(), [0, 4])
    np.testing.assert_array_equal((x <= [np.inf, -4]).violation(), [0, 1])
    first, second, third = x <= 1, x == y, x[0] >= 0
    assert as_constraints([first, [np.array([second]), (third,)]]) == [first, second, third]
    assert as_constraints(first) == [first]
    assert first.dual_value is None


def deep_graph(x):
    expression = x
    for k in range(5000):
        expression = dc.maximum(expression + 1, expression - k)
    return expression


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda obj: pickle.loads(pickle.dumps(obj))])
def test_copies_of_deep_graphs_keep_sharing_and_operations(clone):
    x = dc.Variable(name="x", value=1, bounds=(0, None))
    deep = deep_graph(x)
    outer = deep * dc.external(lambda v: (3 * v, 3), x)
    for _ in range(2):
        outer_copy, deep_copy, x_copy, constraint = clone([outer, deep, x, deep <= 1])
        assert outer_copy._args[0] is deep_copy is constraint._left
        assert outer_copy._op is MULTIPLY
        assert deep_copy._args[0]._op is ADD
        x_copy.value = 2
        assert (outer_copy.value, outer.value) == (5002 * 6, 5001 * 3)
        assert (x_copy._key, x_copy.bounds) == (x._key, (0, None))
    with pytest.raises(dc.Error, match="copy of itself"):
        variables_of([x + x_copy])


def test_variables_from_another_process_stay_distinct_and_sympy_loads_lazily():
    script = (
        "import sys, pickle; from dcmodel import Variable\n"
        "x = Variable(); str(abs(x) + [1, 2]); assert 'sympy' not in sys.modules\n"
        "import dcmodel.expressions.leaves as leaves, itertools\n"
        "leaves._serials = itertools.count(int(sys.argv[1]))\n"
        "sys.stdout.buffer.write(pickle.dumps(Variable()))"
    )
    ours = dc.Variable()
    command = [sys.executable, "-c", script, str(ours._serial)]
    theirs = pickle.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert len(variables_of([ours + theirs])) == 2
