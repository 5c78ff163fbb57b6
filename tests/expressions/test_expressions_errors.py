"""Every usual slip gets a dc.Error that names the cause or the remedy."""

import math
import operator

import cvxpy
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import dcmodel as dc
from dcmodel.syntax.constraints import as_constraints

s, t = dc.Variable(name="s"), dc.Variable(name="t")
x, X = dc.Variable(3, name="x"), dc.Variable((3, 3), name="X")
A = np.eye(3)

SLIPS = [
    (lambda: x + np.array([1, np.nan, 2]), r"NaN at index \[1\]"),
    (lambda: s * math.nan, "NaN"),
    (lambda: x - pd.Series([1, None, 2], dtype="Int64"), "NaN"),
    (lambda: x - pd.Series([1, pd.NA, 2]), "NaN"),
    (lambda: x - np.ma.array([1, 2, 3], mask=[0, 1, 0]), "masked"),
    (lambda: sparse.csr_array(A * np.nan) @ x, "NaN"),
    (lambda: sparse.csr_array(A * 1j) @ x <= 0, "complex"),
    (lambda: dc.max([s, 1j]), "complex"),
    (lambda: x + math.inf, "infinite"),
    (lambda: x == math.inf, "infinite"),
    (lambda: x + 10**400, "too large"),
    (lambda: dc.where(x > 0, x, np.inf), "infinite"),
    (lambda: dc.maximum(x, np.inf), "infinite"),
    (lambda: x + "1", "never evaluated"),
    (lambda: dc.max("x", 1), "never evaluated"),
    (lambda: x - pd.Series(["1", "2", "3"]), "never evaluated"),
    (lambda: x + np.array(["2020"] * 3, dtype="M8[D]"), "real numbers"),
    (lambda: x + None, "None"),
    (lambda: x + {1: 2}, "dict"),
    (lambda: dc.abs(lambda v: v), "dc.external"),
    (lambda: x + cvxpy.Variable(3), "CVXPY"),
    (lambda: dc.sum([[1, 2], [3]]), "cannot be stacked"),
    (lambda: dc.max([x, 0]), "dc.maximum"),
    (lambda: x / [1, 0, 1], "zero at index"),
    (lambda: x - np.ones((3, 1)), r"\.ravel\(\).*\[None, :\]"),
    (lambda: pd.DataFrame({"b": [1, 2, 3]}) - x, "column"),
    (lambda: dc.Variable((3, 1)) <= np.ones(3), "column"),
    (lambda: dc.maximum(0, x, x.reshape(3, 1)), "column"),
    (lambda: x + np.ones(2), "do not broadcast"),
    (lambda: np.ones((3, 2)) @ x, r"\(3, 2\).*\(3,\)"),
    (lambda: s @ x, "scalar"),
    (lambda: A.dot(x), "A @ x"),
    (lambda: sparse.csr_matrix(A) * x, "A @ x"),
    (lambda: np.asarray(x), "np.asarray"),
    (lambda: np.sum([x, x]), "dc.stack"),
    (lambda: pd.DataFrame(A) @ x, "to_numpy"),
    (lambda: X[[[0], [3]], [0, 1]], "out of bounds"),
    (lambda: X[[0, 1, 2], [0, 1]], "broadcast"),
    (lambda: dc.Variable(3, value=x), "must be numbers"),
    (lambda: np.asarray(x, dtype=float), "not a number"),
    (lambda: max(s, 1), r"dc\.max\("),
    (lambda: min(x), r"dc\.min"),
    (lambda: 1 if s > 0 else 2, "dc.where"),
    (lambda: 1 if s else 2, "dc.where"),
    (lambda: np.max([s, t]), r"dc\.max\(\[a, b\]\)"),
    (lambda: np.max([x, x]), r"dc\.max\(\[a, b\]\)"),
    (lambda: 0 <= x <= 1, "two constraints"),
    (lambda: (0 <= x) <= 1, "two constraints"),
    (lambda: s in [t, x], "`is`"),
    (lambda: 1 in x, "`in`"),
    (lambda: x ** (x > 0), "dc.where"),
    (lambda: np.sum(x > 0), "dc.where"),
    (lambda: np.all(x > 0), "every entry"),
    (lambda: x > 0 & x < 1, "parentheses"),
    (lambda: dc.where(x == 0, 1, x), "equality condition x == 0"),
    (lambda: (x != 0) & (x > 1), "equality condition"),
    (lambda: dc.where(x, 1, 0), "not a condition"),
    (lambda: np.where(x > 0), "both branches"),
    (lambda: float(s), ".value"),
    (lambda: math.sin(s), "dc.sin"),
    (lambda: f"{s:.2f}", ".value"),
    (lambda: x ^ 2, r"\*\*"),
    (lambda: x // 2, "discontinuous"),
    (lambda: np.ceil(x), "ceil is discontinuous"),
    (lambda: np.linalg.qr(X), "qr.*dc.external"),
    (lambda: np.sum(x, where=[True, False, True]), "where"),
    (lambda: np.exp(x, where=True), "where"),
    (lambda: np.roll(x, s), "first argument"),
    (lambda: np.diag(dc.Variable((2, 2, 2))), "np.diag"),
    (lambda: operator.iadd(np.ones(3), x), r"array = array \+ x"),
    (lambda: operator.setitem(x, 0, 1), "immutable"),
    (lambda: setattr(x[0], "value", 1), "whole Variable"),
    (lambda: x[3], "out of bounds"),
    (lambda: x[[0, 5]], "out of bounds"),
    (lambda: x[0, 0], "too many"),
    (lambda: x[0.5], "not an index"),
    (lambda: x[:1.5], "integer"),
    (lambda: x[x > 0], "dc.where"),
    (lambda: len(s), "scalar"),
    (lambda: sum(s), "scalar"),
    (lambda: x.reshape(2, -1), "3 entries"),
    (lambda: dc.sum(x, axis=1), "out of range"),
    (lambda: dc.sum(s, t), "integer"),
    (lambda: dc.max(x[:0]), "empty"),
    (lambda: dc.max(x, 1, axis=0), "no axis"),
    (lambda: dc.maximum([s, t]), "dc.max"),
    (lambda: dc.norm(x, 3), "1, 2 or inf"),
    (lambda: dc.sum_largest(x, 4), "from 1 to"),
    (lambda: dc.sum_largest(x, 1.5), "integer"),
    (lambda: dc.huber(x, -1), "negative"),
    (lambda: dc.huber(x, s), "Parameter"),
    (lambda: dc.clip(x, 1, 0), "crossed"),
    (lambda: dc.hstack([]), "empty"),
    (lambda: dc.vstack([x, s]), "cannot be joined"),
    (lambda: dc.external(x, len), "function first"),
    (lambda: dc.Variable("x"), "name="),
    (lambda: dc.Variable(2.5), "integer"),
    (lambda: dc.Variable(-1), "positive"),
    (lambda: dc.Variable(name=3), "string"),
    (lambda: dc.Variable(3, value=[1, 2]), r"shape \(2,\)"),
    (lambda: dc.Variable(3, value=np.ones((3, 1))), r"shape \(3, 1\)"),
    (lambda: dc.Variable(value=np.nan), "NaN"),
    (lambda: dc.Variable(value="1"), "string"),
    (lambda: dc.Parameter(3, value=1), r"shape \(\)"),
    (lambda: dc.Parameter(value=np.inf), "infinite"),
    (lambda: dc.Variable(2, bounds=([0, 2], 1)), r"crossed at index \[1\]"),
    (lambda: dc.Variable(3, bounds=([0, 1], None)), "shape"),
    (lambda: dc.Variable(bounds=(np.inf, None)), "None"),
    (lambda: dc.Variable(bounds=(np.nan, 1)), "NaN"),
    (lambda: dc.Variable(bounds=1), "pair"),
    (lambda: dc.Variable(2, bounds=[(0, 1), (0, 1)]), "each entry"),
    (lambda: dc.Variable(bounds=(0, dc.Parameter())), "constraint"),
    (lambda: setattr(x, "bounds", (0, 1)), "fixed"),
    (lambda: as_constraints([x < 1]), "<="),
    (lambda: as_constraints([x > 1]), ">="),
    (lambda: as_constraints([x != 1]), "abs"),
    (lambda: as_constraints([x <= -np.inf]), "No finite point"),
    (lambda: as_constraints([x <= 1, True]), "plain True"),
    (lambda: as_constraints(np.ones(2) < 0), "plain False"),
    (lambda: as_constraints([x]), "not a constraint"),
    (lambda: as_constraints("x <= 1"), "never evaluated"),
    (lambda: as_constraints([(x <= 1) | (x >= 2)]), "dc.minimum"),
]


@pytest.mark.parametrize(("slip", "message"), SLIPS)
def test_slip(slip, message):
    with pytest.raises(dc.Error, match=message) as caught:
        slip()
    assert isinstance(caught.value, TypeError | ValueError)


def test_a_bad_index_is_an_index_error_too():
    with pytest.raises(IndexError):
        x[-4]


@pytest.mark.parametrize("slip", [lambda f: f.values, lambda f: f(), range, lambda f: divmod(f, 1)])
def test_pythons_own_messages_name_no_private_class(slip):
    for term in (x + 1, dc.sort(x), dc.sum([])):
        with pytest.raises((AttributeError, TypeError), match="'Expression'"):
            slip(term)


def test_habits_from_pandas_and_cvxpy_work_or_name_their_rewrite():
    pd = pytest.importorskip("pandas")
    level, series = dc.Variable(value=2), pd.Series([1.0, 2, 4])
    assert (series - level).clip(upper=1).abs().value.tolist() == [1, 0, 1]
    with pytest.raises(dc.Error, match=r"^pandas .*to_numpy"):
        series @ x
    with pytest.raises(dc.Error, match="timedelta64"):
        pd.Series(pd.date_range("2024-01-01", periods=3)) - level
    with pytest.raises(dc.Error, match="np.block"):
        np.array([[level, 1], [1, level]]) >> 0
    with pytest.raises(AttributeError, match="Try np.diag"):
        dc.diag
