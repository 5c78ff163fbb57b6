"""Expressions print as their formulas, and large ones are abbreviated."""

import numpy as np
import pytest
from scipy import sparse

import dcmodel as dc
from dcmodel.expressions.printing import describe

a, b = dc.Variable(name="a"), dc.Parameter(name="b")
x, X = dc.Variable(3, name="x"), dc.Variable((3, 3), name="X")

FORMULAS = [
    (x[0] ** 2 + (x[1] - 1) ** 2, "x[0]**2 + (x[1] - 1)**2"),
    (a - (b - 0.5) / (a * b), "a - (b - 0.5) / (a * b)"),
    (a - (b + a), "a - (b + a)"),
    ((-a) ** 3 - -(a**3), "(-a)**3 - -a**3"),
    ((a**b) ** a + (-2) ** a, "(a**b)**a + (-2)**a"),
    (dc.max(a, b, 0) + dc.min(X, axis=1), "maximum(a, b, 0) + min(X, axis=1)"),
    (dc.norm(X.T @ x - [1, 2, 3], 1), "norm(X.T @ x - [1, 2, 3], 1)"),
    (dc.sum_largest(X[1:, ::2].reshape(-1), 2), "sum_largest(X[1:, ::2].reshape(4), 2)"),
    (dc.where((a > 0) & ~(a >= b), a, 0), "where((0 < a) & ~(b <= a), a, 0)"),
    (dc.hstack([a, b]), "stack([a, b])"),
    (np.ones((100, 3)) @ x, "<array 100x3> @ x"),
    (sparse.eye_array(3) @ x + sparse.eye_array(3), "<sparse 3x3> @ x + <sparse 3x3>"),
    (dc.external(np.linalg.eigh, X), "external(eigh, X)"),
    (dc.sum(x) >= 1, "sum(x) >= 1"),
]


@pytest.mark.parametrize(("subject", "text"), FORMULAS, ids=[text for _, text in FORMULAS])
def test_formula(subject, text):
    assert str(subject) == text


def test_repr():
    assert repr(x) == "Variable((3,), name='x')"
    assert repr(2 * x) == "Expression(2 * x, shape=(3,))"
    assert repr(a == 1) == "Constraint(a == 1)"


def test_a_long_sum_shows_both_ends():
    total = sum(abs(a - i) for i in range(4001))
    assert describe(total) == "abs(a - 0) + abs(a - 1) + abs(a - 2) + ... + abs(a - 4000)"


@pytest.mark.parametrize(
    "step", [lambda e: e + e, lambda e: dc.max(e, -e), dc.sin, lambda e: 1 - e]
)
def test_deep_and_shared_graphs_stay_short(step):
    expression = a
    for _ in range(3000):
        expression = step(expression)
    assert "..." in str(expression)
    assert len(str(expression)) <= 500
    assert len(describe(expression <= 1, 40)) <= 40
    assert expression._repr_latex_() is None


def test_latex_is_for_small_expressions_with_plain_names():
    assert abs(x[0] - 1)._repr_latex_() == r"$\displaystyle \left|{x_{0} - 1}\right|$"
    assert dc.sum(dc.Variable(1000))._repr_latex_() is None
    assert dc.Variable(name="$<script>")._repr_latex_() is None


def test_moved_entries_print_as_the_call_that_moved_them():
    x, X = dc.Variable(2, name="x"), dc.Variable((2, 2), name="X")
    assert str(np.diag(x) + np.triu(X @ X)) == "diag(x) + triu(X @ X)"
    assert str(np.trace(X)) == "sum(diagonal(X))"
    assert str(np.block([[1, x[0]], [x[0], x[1]]])) == "block([[1, x[0]], [x[0], x[1]]])"
