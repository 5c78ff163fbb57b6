"""Bounds, linear constraints and the exact penalty, against CVXPY and known optima."""

import json
import os
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import sympy
from support import assert_certified, assert_failed, assert_solved, both_methods, minimise

import dcmodel as dc

DATA = Path(os.environ.get("DCMODEL_DATA", Path(__file__).parents[3] / "shared" / "problems"))


def random_convex(m, seed):
    """The same problem in either library. It is strictly feasible, with unique multipliers."""
    random, x = np.random.default_rng(seed), m.Variable(5)
    A, C, E = (random.normal(size=(rows, 5)) for rows in (4, 3, 2))
    b, target, inside = random.normal(size=4), 3 * random.normal(size=5), random.normal(size=5) / 9
    kinks = [m.norm(A @ x - b, 1), m.max(A @ x - b), m.norm(A @ x - b), m.sum_largest(A @ x, 2)]
    f = kinks[seed % 4] + m.sum_squares(x - target)
    constraints = [
        C @ x <= C @ inside + 0.5,
        [
            E[0] @ x == E[0] @ inside,
            float(E[0] @ inside) == E[0] @ x,
            x[0] - inside[0] == x[1] - inside[1],
            x[1] - inside[1] == x[0] - inside[0],
        ][seed // 2 % 4],
        [m.sum_squares(x) <= 2, 1.5 >= m.norm(x), m.norm(x, 1) <= 2][seed % 3],
        m.exp(x[:2]) + m.abs(x[3:]) <= 2,
    ]
    return m.Problem(m.Maximize(-f) if seed % 5 == 4 else m.Minimize(f), constraints), x


@pytest.mark.parametrize(
    ("method", "seed"),
    [("structured", seed) for seed in range(16)] + [("classic", seed) for seed in (0, 4, 7)],
)
def test_values_and_duals_match_cvxpy(method, seed):
    (ours, _), (theirs, y) = random_convex(dc, seed), random_convex(cp, seed)
    theirs.solve(solver="CLARABEL")
    result = ours.solve(method=method, max_evaluations=1500)
    assert_solved(result, method, theirs.value, y.value)
    assert result.violation <= 1e-6
    for mine, reference in zip(ours.constraints, theirs.constraints, strict=True):
        assert np.shape(mine.dual_value) == reference.shape
        expected = np.reshape(reference.dual_value, reference.shape)
        tolerance = 1e-3 if method == "structured" else 5e-2
        np.testing.assert_allclose(mine.dual_value, expected, rtol=tolerance, atol=tolerance)


def test_duals_of_a_matrix_constraint_keep_their_places():
    X, target = dc.Variable((2, 3)), np.arange(6.0).reshape(2, 3)
    for constraint, slope in [(X <= 1.5, 1), (X**3 <= 1.5**3, 3 * 1.5**2)]:
        assert_certified(minimise(dc.sum_squares(X - target), 1, [constraint]))
        expected = 2 * np.maximum(target - 1.5, 0) / slope
        np.testing.assert_allclose(constraint.dual_value, expected, atol=1e-5)


def rosen_suzuki(scale):
    x = dc.Variable(4)
    f = x**2 @ [1, 1, 2, 1] + x @ [-5, -5, -21, 7]
    sides = [
        x @ x + x @ [1, -1, 1, -1] - 8,
        x**2 @ [1, 2, 1, 2] - x[0] - x[3] - 10,
        x**2 @ [1, 1, 1, 0] + x @ [2, -1, 0, -1] - 5,
    ]
    return f, np.zeros(4), [s * side <= 0 for s, side in zip(scale, sides, strict=True)], -44


def colville_1(scale):
    if not (DATA / "tables.json").exists():
        pytest.skip("Colville 1 needs tables.json in the folder $DCMODEL_DATA")
    tables = json.loads((DATA / "tables.json").read_text())["colville"]
    (A, b, C, d, e), x = (np.array(tables[key]) for key in "AbCde"), dc.Variable(5)
    constraints = [np.resize(scale, 10) * (A @ x - b) >= 0]
    return d @ x**3 + x @ C @ x + e @ x, [0, 0, 0, 0, 1], constraints, -32.348678965723


def hs78(scale):
    x = dc.Variable(5)
    sides = [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]
    constraints = [s * side == 0 for s, side in zip(scale, sides, strict=True)]
    return dc.prod(x), [-2, 1.5, 2, -1, -1], constraints, -2.9197004089636


@pytest.mark.parametrize(
    ("method", "scale"),
    [("structured", scale) for scale in ([1] * 3, [1e-4] * 3, [1e4] * 3, [1e4, 1, 1e-4])]
    + [("classic", [1e4, 1, 1e-4])],
    ids=str,
)
@pytest.mark.parametrize("build", [rosen_suzuki, colville_1, hs78])
def test_standard_problems_with_their_constraints(build, scale, method):
    *problem, optimum = build(scale)
    # The classic method crawls along curved equalities.
    result = minimise(
        *problem, method=method, max_evaluations=5000 if method == "classic" else 1500
    )
    if method == "classic" and result.status == "stalled":  # In such units, its δ is out of reach.
        assert max(scale) > 1 and result.value == pytest.approx(optimum, rel=1e-6)
    else:
        assert_solved(result, method, optimum)
    assert result.violation <= 1e-6 * max(scale)
    if build is rosen_suzuki and method == "structured":
        duals = [s * c.dual_value for s, c in zip(scale, problem[2], strict=True)]
        assert duals == pytest.approx([1, 0, 2], abs=1e-4)


# The objective, the constraints, the start, the optimum and its point.
CURVED = {
    "circle": lambda x: (x[0] + x[1], [x @ x == 2], [1, 0.5], -2, [-1, -1]),
    "circle from its centre": lambda x: (x[0] + x[1], [x @ x == 2], [0, 0], -2, [-1, -1]),
    "parabola": lambda x: ((1 - x[0]) ** 2, [10 * (x[1] - x[0] ** 2) == 0], [-1.2, 1], 0, [1, 1]),
    "linearisations contradict": lambda x: (
        (x[0] - 0.5) ** 2 + x[1] ** 2,
        [x[0] ** 2 >= 1, x[0] <= 2],
        [0.1, 1],
        0.25,
        [1, 0],
    ),
    "two pieces, right": lambda x: (x @ x, [x[0] * x[1] >= 1], [3, 0.1], 2, [1, 1]),
    "two pieces, left": lambda x: (x @ x, [x[0] * x[1] >= 1], [-3, -2], 2, [-1, -1]),
    "outside a diamond": lambda x: (x @ x, [dc.norm(x, 1) >= 2], [3, 0.5], 2, None),
    "complementarity": lambda x: (
        dc.sum_squares(x - [2, 1]),
        [dc.minimum(x[0], x[1]) == 0],
        [2, 1],
        1,
        [2, 0],
    ),
    "penalty runs away": lambda x: (x[1] ** 2 - x[0] ** 3, [x[0] ** 2 <= 1], [9, 1], -1, [1, 0]),
    "penalty falls steeply": lambda x: (
        abs(x[1]) - dc.exp(x[0]),
        [abs(x[0]) <= 1],
        [3, 1],
        -np.e,
        [1, 0],
    ),
    "no objective": lambda x: (0, [x @ x == 2, x[0] ** 3 == x[1]], [2, 3], 0, [1, 1]),
    "external": lambda x: (
        x[0] + x[1],
        [dc.external(lambda v: (v @ v, 2 * v), x) <= 2],
        [3, 0],
        -2,
        [-1, -1],
    ),
    "linear and curved entries in one": lambda x: (
        -x[0] - 2 * x[1],
        [dc.hstack([x[0], x[1] ** 2]) <= [3, 4]],
        [0, 0],
        -7,
        [3, 2],
    ),
    "repeated equalities": lambda x: (
        x @ x,
        [x[0] + x[1] == 2, 2 * x[0] + 2 * x[1] == 4, x[0] + x[1] >= 2],
        [5, 0],
        2,
        [1, 1],
    ),
}


ALSO_CLASSIC = [
    "circle",
    "two pieces, right",
    "complementarity",
    "penalty falls steeply",
    "external",
]


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, "structured") for name in CURVED] + [(name, "classic") for name in ALSO_CLASSIC],
)
def test_known_optima(name, method):
    f, constraints, start, value, point = CURVED[name](dc.Variable(2))
    result = minimise(f, start, constraints, method=method)
    assert_solved(result, method, value, point)
    assert result.violation <= 1e-6


def test_sympy_relations():
    a, b = sympy.symbols("a b")
    c = sympy.Symbol("c", nonnegative=True)
    result = minimise(a + b + c, {a: 1, b: 0, c: 2}, [sympy.Eq(a**2 + b**2, 25), a >= -3])
    assert_solved(result, "structured", -7)
    assert [result[a], result[b], result[c]] == pytest.approx([-3, -4, 0], abs=1e-6)


@both_methods
@pytest.mark.parametrize(
    ("build", "least"),
    [
        (lambda x: [x[0] >= 2, x[0] <= 1], 0.5),
        (lambda x: [x[0] + x[1] == 1, x[0] + x[1] == 3], 1),
        (lambda x: [x @ x <= -1], 1),
        (lambda x: [x @ x <= 1, x[0] >= 2], 3),
        (lambda x: [dc.norm(x - [2, 0]) <= 1, dc.norm(x + np.array([2, 0])) <= 1], 1),
        (lambda x: [dc.sin(x[0]) == 2], 1),
    ],
    ids=["linear", "equalities", "negative square", "mixed", "discs", "sine"],
)
def test_contradictions_are_named(build, least, method):
    x = dc.Variable(2, name="x")
    constraints, innocent = build(x), x[1] <= 77
    result = minimise(dc.norm(x - 1, 1), [0.3, 0.4], [*constraints, innocent], method=method)
    assert_failed(result, "infeasible")
    assert 0 < result.violation <= least + 1e-3
    assert all(str(c) in result.message for c in constraints) and "77" not in result.message
    assert all(c.dual_value is None for c in constraints)


@both_methods
def test_constraint_against_the_bounds(method):
    x = dc.Variable(2, bounds=(0, 1))
    for constraint in (dc.sum(x) >= 3, x @ x >= 3):
        result = minimise(x[0], 0.5, [constraint], method=method)
        assert_failed(result, "infeasible")
        assert result.violation == pytest.approx(1, abs=1e-6) and result.x.max() <= 1


@both_methods
@pytest.mark.parametrize("curved", [False, True])
def test_unbounded_within_the_constraints(method, curved):
    x = dc.Variable(2)
    constraint = x[1] ** 2 <= 1 if curved else x[0] == 2 * x[1]
    result = minimise(-x[0] - x[1], [0, 0], [constraint], method=method)
    assert_failed(result, "unbounded")
    assert result.value < -1e10 and result.violation <= (1e-6 if curved else -1e-8 * result.value)


def test_budget_reports_the_best_feasible_point():
    x = dc.Variable(2)
    for budget in range(1, 9):
        result = minimise(x[0] + x[1], [0.5, 0], [x @ x <= 2], max_evaluations=budget)
        assert result.value == pytest.approx(result.x.sum()) and result.violation <= 1e-6
        assert result.violation == pytest.approx(max(result.x @ result.x - 2, 0), abs=1e-14)
        assert result.value <= min(r.value for r in result.history if r.violation == 0)


@both_methods
@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_no_evaluation_leaves_the_bounds_or_the_linear_constraints(seed, opaque, method):
    random = np.random.default_rng(seed)
    lower, upper = np.array([0.1, -np.inf, -0.3, 0.7]), np.array([0.9, 0.2, np.inf, 0.7])
    x, A, points = dc.Variable(4, bounds=(lower, upper)), random.normal(size=(5, 4)), []
    f = dc.norm(A @ x - 3 * random.normal(size=5), 1) - x[0] ** 2 + (x[0] - 0.1) ** 1.5
    if opaque:
        f += dc.external(lambda v: (points.append(v.copy()) or v @ v, 2 * v), x)
    constraints = [x[0] + x[1] + x[2] == 0.5, x[2] - x[1] <= 1]
    start = 5 * random.normal(size=4)
    result = minimise(f, start, constraints, method=method, callback=lambda r: points.append(r.x))
    assert_certified(result)
    points = np.array(points)
    assert (lower <= points).all() and (points <= upper).all()
    assert abs(points[:, :3].sum(axis=1) - 0.5).max() <= 2e-8
    assert (points[:, 2] - points[:, 1]).max() <= 1 + 2e-8


@pytest.mark.parametrize(
    "spelling",
    [
        lambda x: dc.sum(x) == 2,
        lambda x: dc.mean(x) >= 1,
        lambda x: 2 - x[0] <= x[1],
        lambda x: sp.csr_array([[1.0, 1.0]]) @ x >= 2,
        lambda x: sum(x) / 2 >= 1,
        lambda x: dc.diff(dc.hstack([-x[0], x[1]])) >= 2,
        lambda x: dc.sum(x**1) >= 2,
        lambda x: dc.exp(dc.Parameter(2, value=[0, 0])) @ x >= 2,
        lambda x: dc.sum(x) / dc.Parameter(value=2) >= 1,
    ],
)
def test_start_is_projected_however_the_affine_constraint_is_written(spelling):
    x = dc.Variable(2)
    result = minimise(x @ x, [1, -3], [spelling(x)], max_evaluations=1)
    assert result.x == pytest.approx([3, -1], abs=1e-6)


@both_methods
def test_default_start_moves_inside_the_bounds(method):
    x = dc.Variable(3, bounds=(0, None))
    result = minimise(dc.sum(x - dc.log(x)), method=method)
    assert_solved(result, method, 3, np.ones(3))
    p = dc.Variable(3, bounds=(0, 1))
    result = minimise(p @ dc.log(p), None, [dc.sum(p) == 1], method=method)
    assert_solved(result, method, -np.log(3))
