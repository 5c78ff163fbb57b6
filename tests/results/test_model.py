"""The DC model: built by hand, and as a solve leaves it."""

import cvxpy as cp
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from support import both_methods, crescent, minimise

import dcmodel as dc


def complete(model, d):
    """The paper's γΔp(d) + ‖d‖²/2, in the model's metric."""
    curvature = 0 if model.metric is None else d @ (model.metric @ d)
    return model.gamma * (model(d) + curvature / 2) + d @ d / 2


def brute_force(plus, minus, p, gamma):
    """The least value of every P(k), each written afresh in CVXPY."""
    d, slope = cp.Variable(plus[0].shape[1]), cp.Parameter(plus[0].shape[1])
    convex = p * cp.max(plus[0] @ d - plus[1])
    problem = cp.Problem(cp.Minimize(gamma * (convex + slope @ d) + cp.sum_squares(d) / 2))
    values = []
    for g, alpha in zip(*minus, strict=True):
        slope.value = (1 - p) * g
        values.append(problem.solve(solver="CLARABEL", warm_start=False) - gamma * (1 - p) * alpha)
    return values


def random_pieces(seed, size):
    random = np.random.default_rng(seed)
    centre = random.normal(size=(1, size))
    return [
        (
            np.vstack([centre, random.normal(size=(count, size))]),
            sign * np.append(0, random.exponential(0.3, count) * (random.random(count) < 0.7)),
        )
        for sign, count in zip((1, -1), random.integers(1, 7, 2), strict=True)
    ]


@pytest.mark.parametrize("scale", [1e-4, 1, 1e5])
@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 10**6),
    size=st.integers(1, 9),
    p=st.sampled_from([0.1, 0.5, 0.9, 0.999]),
    gamma=st.sampled_from([0.01, 1.0, 30.0]),
)
def test_minimize_matches_brute_force(scale, seed, size, p, gamma):
    pieces = random_pieces(seed, size)
    # Slopes times s and errors times s² make the step s times as long.
    scaled = [(scale * G, scale**2 * alpha) for G, alpha in pieces]
    d = dc.DCModel(*scaled, p=p, gamma=gamma).minimize() / scale
    (G, alpha), (H, beta) = pieces
    value = gamma * (p * max(G @ d - alpha) + (1 - p) * min(H @ d - beta)) + d @ d / 2
    assert value == pytest.approx(min(brute_force(*pieces, p, gamma)), rel=1e-6, abs=1e-7)


def test_members_of_a_model_built_by_hand():
    (G, alpha), (H, beta) = pieces = random_pieces(1, 3)
    model, d = dc.DCModel(*pieces, p=0.3, gamma=2.0), np.array([0.5, -1.0, 2.0])
    assert (model.p, model.gamma, model.metric) == (0.3, 2.0, None)
    assert model.delta_plus(d) == pytest.approx(max(G @ d - alpha))
    assert model.delta_minus(d) == pytest.approx(min(H @ d - beta))
    assert model(d) == pytest.approx(0.3 * max(G @ d - alpha) + 0.7 * min(H @ d - beta))
    assert symbolic(model, 3)(*d) == pytest.approx(model(d))
    values = [model.subproblem(k).solve(solver="CLARABEL") for k in range(len(H))]
    assert values == pytest.approx(brute_force(*pieces, 0.3, 2.0), abs=1e-6)


def symbolic(model, size):
    formula = model.to_sympy()
    symbols = sympy.symbols(f"d_:{size}", real=True)
    assert formula.free_symbols <= set(symbols)
    return lambda *d: dc.compile(formula, variables=symbols)(d)[0]


ONE = ([[1.0]], [0.0])


@pytest.mark.parametrize(
    "slip",
    [
        lambda: dc.DCModel(ONE, ([[1.0, 2.0]], [0.0])),
        lambda: dc.DCModel(ONE, ([[1.0]], [0.0, 0.0])),
        lambda: dc.DCModel(ONE, ([[np.nan]], [0.0])),
        lambda: dc.DCModel(ONE, np.ones((1, 1))),
        lambda: dc.DCModel(ONE, ONE, p=0),
        lambda: dc.DCModel(ONE, ONE, p=1.5),
        lambda: dc.DCModel(ONE, ONE, gamma=0),
        lambda: dc.DCModel(ONE, ONE).subproblem(1),
        lambda: dc.DCModel(ONE, ONE).delta_plus([1, 2]),
        lambda: dc.DCModel(ONE, ONE)("1"),
    ],
)
def test_bad_models_are_refused(slip):
    with pytest.raises(dc.Error):
        slip()


ROWS = np.random.default_rng(0).normal(size=(6, 2))
SHAPES = {
    "crescent": lambda x: (crescent(x), []),
    "nested": lambda x: (abs(abs(x[0]) - x[1] ** 2) - abs(x[0] - 1) / 2 + x @ x, []),
    "norm": lambda x: (dc.norm(x - [1, 2]) + dc.norm(ROWS @ x) / 9 + dc.cos(x[0]) / 5, []),
    "subtracted norm": lambda x: (dc.norm(x - 1, 1) - dc.norm(x) / 2, []),
    "sum_largest": lambda x: (dc.sum_largest(abs(ROWS @ x - 1), 3), []),
    "subtracted sum_largest": lambda x: (x @ x - dc.sum_largest(ROWS @ x, 2), []),
    "linear constraints": lambda x: (crescent(x), [x[0] + x[1] >= 0.5, x[0] <= -0.1]),
    "equality": lambda x: (crescent(x), [x[0] + 2 * x[1] == 1]),
    "penalty": lambda x: (abs(x[0] - 2) + x[1], [x @ x == 1]),
    "external": lambda x: (dc.external(lambda v: (abs(v).sum(), np.sign(v)), x) + x[0] ** 2, []),
}


@both_methods
@pytest.mark.parametrize("budget", [3, 25])
@pytest.mark.parametrize("name", SHAPES)
def test_views_of_the_last_model_agree(name, budget, method):
    f, constraints = SHAPES[name](dc.Variable(2))
    model = minimise(f, [-1.5, 2], constraints, method=method, max_evaluations=budget).model
    assert model.delta_plus([0, 0]) == pytest.approx(0, abs=1e-12) == model.delta_minus([0, 0])
    formula = symbolic(model, 2)
    for d in np.random.default_rng(1).normal(size=(3, 2)) * [[1e-3], [0.1], [3]]:
        assert model.delta_plus(d) >= model.delta_minus(d) - 1e-12  # (2.4)
        assert formula(*d) == pytest.approx(model(d), rel=1e-9, abs=1e-12)

    # Values are compared in the units of f, since γ may be anything.
    found = []
    for k, (g, alpha) in enumerate(zip(*model.minus, strict=True)):
        problem = model.subproblem(k)
        problem.solve(solver="CLARABEL")
        d = problem.var_dict["d"].value
        own = complete(model, d) / model.gamma
        own += (1 - model.p) * (g @ d - alpha - model.delta_minus(d))
        assert problem.value / model.gamma == pytest.approx(own, rel=1e-5, abs=1e-5)
        found.append(own)
    least = complete(model, model.minimize()) / model.gamma
    assert least == pytest.approx(min(found), rel=1e-5, abs=1e-5)


@both_methods
def test_steps_of_the_model_respect_bounds_and_linear_constraints(method):
    x = dc.Variable(2, bounds=(0, 3))
    constraints = [x[0] + x[1] == 2]
    result = minimise(9 * x[0] - x[1], [1, 1], constraints, method=method, max_evaluations=1)
    problem = result.model.subproblem(0)
    problem.solve(solver="CLARABEL")
    for d in (result.model.minimize(), problem.var_dict["d"].value):
        assert d[0] < 0 and d.sum() == pytest.approx(0, abs=1e-7) and d[0] >= -1 - 1e-7


@pytest.mark.parametrize(
    "build",
    [
        lambda x: dc.norm(ROWS @ x - 1, 1),
        lambda x: dc.norm(ROWS @ x - 1, np.inf) + dc.pos(x[0]),
        lambda x: dc.sum_largest(abs(ROWS @ x - 1), 3),
        lambda x: dc.norm(ROWS @ x - 1),
        lambda x: dc.max(abs(x - 1) + dc.norm(x)),
    ],
)
def test_delta_plus_is_exact_for_convex_kinks_of_affine_terms(build):
    problem = dc.Problem(dc.Minimize(build(dc.Variable(2))))
    result = problem.solve([-1.5, 2], max_evaluations=1)
    for d in np.random.default_rng(2).normal(size=(10, 2)) * 3:
        change = problem.oracle(result.bundle.center + d)[0] - result.value
        assert result.model.delta_plus(d) == pytest.approx(change, abs=1e-10)


def test_delta_plus_is_convex_and_above_concave_kinks():
    x = dc.Variable(2)
    f = dc.sum(dc.minimum(abs(ROWS @ x - 1), 2)) + abs(1 - abs(x[0])) - dc.sum_largest(ROWS @ x, 2)
    problem = dc.Problem(dc.Minimize(f))
    result = problem.solve([-1.5, 2], max_evaluations=1)
    plus = result.model.delta_plus
    for d, e in np.random.default_rng(3).normal(size=(30, 2, 2)) * 2:
        assert plus(d) >= problem.oracle(result.x + d)[0] - result.value - 1e-10
        assert plus((d + e) / 2) <= (plus(d) + plus(e)) / 2 + 1e-10
        assert plus(1e-6 * d) == pytest.approx(problem.oracle(result.x)[1] @ d * 1e-6, abs=1e-12)


@both_methods
def test_minimize_at_a_centre_that_is_nearly_zero(method):
    f = dc.norm(ROWS @ dc.Variable(2) - 1, 1)
    at_zero, beside = (
        minimise(f, [start, 0], method=method, max_evaluations=1).model.minimize()
        for start in (0, 1e-17)
    )
    assert beside == pytest.approx(at_zero, abs=1e-6)
