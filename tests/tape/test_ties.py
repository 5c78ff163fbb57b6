"""At a tie the oracle gives a Clarke subgradient, and the solver does not stop at a non-minimum."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import assert_certified, assert_solved, both_methods, distance_to_hull, minimise

import dcmodel as dc

small = st.integers(-2, 2)
trees = st.recursive(
    st.tuples(st.just("linear"), small, small),
    lambda tree: st.one_of(
        st.tuples(st.sampled_from(["abs", "pos", "leaky"]), tree),
        st.tuples(st.sampled_from(["+", "-", "max", "min", "where", "inf"]), tree, tree),
        st.tuples(st.sampled_from(["top two", "least", "clip"]), tree, tree, tree),
    ),
    max_leaves=8,
)


def expression(tree, x):
    kind, *parts = tree
    if kind == "linear":
        return parts[0] * x[0] + parts[1] * x[1]
    return {
        "abs": abs,
        "pos": dc.pos,
        "leaky": lambda a: dc.where(a >= 0, a, 2 * a),
        "+": lambda a, b: a + b,
        "-": lambda a, b: a - b,
        "max": dc.maximum,
        "min": dc.minimum,
        "where": lambda a, b: dc.where(a < b, b, a),
        "inf": lambda *v: dc.norm(dc.hstack(v), np.inf),
        "top two": lambda *v: dc.sum_largest(dc.hstack(v), 2),
        "least": lambda *v: dc.min(dc.hstack(v)),
        "clip": lambda a, b, c: dc.clip(a, -abs(b), abs(c)),
    }[kind](*(expression(part, x) for part in parts))


def values(tree, points):
    """The same function in NumPy, at each column of the points."""
    kind, *parts = tree
    if kind == "linear":
        return np.array(parts) @ points
    v = np.array([values(part, points) for part in parts])
    return {
        "abs": lambda: abs(v[0]),
        "pos": lambda: np.maximum(v[0], 0),
        "leaky": lambda: np.minimum(v[0], 2 * v[0]),
        "+": lambda: v[0] + v[1],
        "-": lambda: v[0] - v[1],
        "max": lambda: v.max(axis=0),
        "min": lambda: v.min(axis=0),
        "where": lambda: v.max(axis=0),
        "inf": lambda: abs(v).max(axis=0),
        "top two": lambda: v.sum(axis=0) - v.min(axis=0),
        "least": lambda: v.min(axis=0),
        "clip": lambda: np.clip(v[0], -abs(v[1]), abs(v[2])),
    }[kind]()


ANGLES = 0.001 + np.linspace(0, 2 * np.pi, 1500, endpoint=False)
CIRCLE = np.array([np.cos(ANGLES), np.sin(ANGLES)])


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(trees, st.sampled_from([(0, 0), (0, 0), (1, 0), (0, -1), (1, 1), (2, -1)]))
def test_subgradient_is_in_the_hull_of_nearby_gradients(tree, point):
    value, subgradient = dc.compile(expression(tree, dc.Variable(2)))(point)
    centre = np.array(point, dtype=float)[:, None]
    near = centre + 1e-3 * CIRCLE
    slopes = [
        (values(tree, near + 1e-9 * e[:, None]) - values(tree, near)) / 1e-9 for e in np.eye(2)
    ]
    assert value == values(tree, centre)
    assert distance_to_hull(subgradient, np.unique(np.round(slopes).T, axis=0)) < 1e-9


# Shrinking would solve thousands of problems.
@settings(max_examples=40, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(trees)
def test_solve_from_a_tie_leaves_no_descent_direction(tree):
    x = dc.Variable(2)
    result = minimise(expression(tree, x) + dc.sum_squares(x))
    assert_certified(result)
    near = result.x[:, None] + 1e-3 * CIRCLE
    assert (values(tree, near) + (near**2).sum(axis=0)).min() >= result.value - 1e-7


@pytest.mark.parametrize(
    "identity",
    [
        lambda x: dc.pos(x) - dc.pos(-x),
        lambda x: dc.maximum(x, 0) + dc.minimum(x, 0),
        lambda x: dc.where(x > 0, x, 0) + dc.where(x < 0, x, 0),
        lambda x: dc.where(x >= 0, x, 0) + dc.where(x <= 0, x, 0),
        lambda x: dc.norm(dc.hstack([3 * x, 4 * x])) - 5 * abs(x) + x,
        lambda x: dc.sqrt(x**2) - abs(x) + x,
        lambda x: dc.sum_largest(dc.hstack([x, -x, 0]), 2) - abs(x) + x,
        lambda x: dc.clip(x, 0, 1) + dc.clip(x, -1, 0),
    ],
)
def test_spellings_of_the_identity(identity):
    x = dc.Variable()
    assert dc.compile(identity(x))([0.0])[1] == pytest.approx([1])
    assert_solved(minimise(identity(x) + x**2), "structured", -0.25, -0.5)


@both_methods
def test_two_hundred_branches_tied_at_the_solution(method):
    x, rows = dc.Variable(3), np.random.default_rng(0).normal(size=(200, 3))
    assert_solved(minimise(dc.max(rows @ (x - 1)), method=method), method, 0, np.ones(3))


@both_methods
def test_minimum_at_the_kink_of_a_norm(method):
    x = dc.Variable(3)
    result = minimise(2 * dc.norm(x - [1, 2, 3]) + x[0] + dc.sin(x[1]), method=method)
    assert_solved(result, method, 1 + np.sin(2), [1, 2, 3])


@both_methods
def test_start_at_the_kink_of_a_subtracted_norm(method):
    x = dc.Variable(3)
    assert_solved(minimise(dc.sum_squares(x) - dc.norm(x), method=method), method, -0.25)


def test_minimum_at_the_kink_of_a_subtracted_norm():
    x = dc.Variable(3)
    result = minimise(2 * dc.norm(x, 1) - dc.norm(x), [1, -2, 3])
    assert_solved(result, "structured", 0, np.zeros(3))


@both_methods
def test_minimum_on_the_flip_of_a_where(method):
    x = dc.Variable(2)
    f = dc.where(x[0] > 1, (x[0] ** 2 - 1) * np.cosh(x[1]), 1 - x[0]) + (x[1] - x[0]) ** 2
    result = minimise(f, [3, -1], method=method)
    assert_solved(result, method, 0, [1, 1])
    assert result.certificate.kind == "goldstein"


@pytest.mark.parametrize("gap", [0, 1e-9, -1e-9])
def test_concave_kink_beside_a_tie(gap):
    x = dc.Variable()
    assert_solved(minimise(x**2 + dc.minimum(0, gap - x)), "structured", -0.25, 0.5)
    assert_solved(minimise(x**2 + dc.minimum(0, gap + x), 0), "structured", -0.25, -0.5)


def test_descent_that_needs_two_branches_changed_at_once():
    x = dc.Variable(2)
    f = dc.sum_squares(x) - dc.minimum(dc.pos(-x[0]), dc.pos(-x[1]))
    assert_solved(minimise(f), "structured", -0.125, [-0.25, -0.25])


def test_too_many_concave_ties_to_enumerate():
    x = dc.Variable(20)
    assert_solved(minimise(dc.sum_squares(x) - dc.norm(x, 1)), "structured", -5)


def test_start_at_a_saddle():
    x = dc.Variable(2)
    assert_solved(minimise(x[0] * x[1] + dc.sum(x**4) / 4), "structured", -0.5)


@both_methods
def test_external_kink_on_a_symbolic_one(method):
    x = dc.Variable()
    f = dc.external(lambda v: (max(v, 0), float(v > 0)), x) - dc.pos(-x) + x**2
    for sign in (1, -1):
        g = (
            f
            if sign > 0
            else dc.external(lambda v: (max(-v, 0), -float(v < 0)), x) - dc.pos(x) + x**2
        )
        assert_solved(minimise(g, 0, method=method), method, -0.25, -0.5 * sign)
