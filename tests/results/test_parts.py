"""The convex and the concave part of a model, against f itself."""

import pickle
import re
import warnings

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from support import black_box, funnel, minimise

import dcmodel as dc

SHOPS = np.array([[0, 0], [1, 3], [2, 1], [9, 8], [10, 6]])
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def nested(x, random, depth, norms=True):
    """Random kinks of every kind, with both signs, some of them read twice."""
    pool = [random.normal(size=x.size) @ x + random.normal() for _ in range(3)]
    for _ in range(depth):
        u = random.normal(size=(3, len(pool))).round(1) @ dc.hstack(pool) + random.normal(size=3)
        a, b = (pool[i] for i in random.integers(len(pool), size=2))
        kinks = [abs(u[0]), dc.maximum(a, -b, u[0]), dc.min(u), dc.sum_largest(u, 2), dc.pos(a)]
        kinks += [dc.norm(u, 1), dc.max(abs(u)), dc.clip(b, -1, 2), *[dc.norm(u)] * norms]
        pool.append(kinks[random.integers(len(kinks))])
    return random.normal(size=len(pool)) @ dc.hstack(pool)


def assert_split(model, change, random, size):
    parts = (model.piecewise, model.convex, model.concave)
    assert [part(np.zeros(size)) for part in parts] == pytest.approx([0, 0, 0], abs=1e-12)
    for reach in (1e-3, 1, 1, 1, 1e3):
        a, b = reach * random.normal(size=(2, size))
        slack = 1e-8 * (1 + abs(model.concave(a)) + abs(model.concave(b)) + abs(change(a)))
        assert model.piecewise(a) == pytest.approx(change(a), abs=slack)
        assert model.convex(a) + model.concave(a) == pytest.approx(change(a), abs=slack)
        for part, sign in ((model.convex, 1), (model.concave, -1)):
            assert sign * (part(a) + part(b) - 2 * part((a + b) / 2)) >= -slack


@seeded
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 5), st.booleans())
def test_the_parts_add_up_to_f_at_any_distance(seed, depth, budget, maximise):
    random, x = np.random.default_rng(seed), dc.Variable(3, bounds=(-5, 5))
    objective = (dc.Maximize if maximise else dc.Minimize)(nested(x, random, depth))
    problem, sign = dc.Problem(objective), 1 - 2 * maximise
    result = problem.solve(random.normal(size=3), max_evaluations=budget, keep_models=True)
    for shown in (result.snapshots[0], result):
        centre, base = shown.bundle.center, shown.bundle.values[0]
        change = lambda d: sign * problem.oracle(centre + d)[0] - base  # noqa: B023, E731
        assert_split(shown.model, change, random, 3)


@settings(seeded, max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from(["structured", "classic"]))
def test_the_parts_in_sympy(seed, method):
    random, x = np.random.default_rng(seed), dc.Variable(2)
    model = minimise(nested(x, random, 3) + x @ x, 1.0, method=method, max_evaluations=4).model
    symbols = sympy.symbols("d_:2", real=True)
    for part in ("piecewise", "convex", "concave"):
        oracle = dc.compile(model.to_sympy(part), variables=symbols)
        for d in 3 * random.normal(size=(3, 2)):
            assert oracle(d)[0] == pytest.approx(getattr(model, part)(d), rel=1e-9, abs=1e-9)


def test_smooth_pieces_err_to_second_order():
    x = dc.Variable(2)
    f = abs(dc.sin(x[0]) - x[1] ** 2) - dc.exp(dc.pos(x[0] * x[1])) + dc.norm(x**3 + x)
    model, oracle = minimise(f, 0.0, max_evaluations=1).model, dc.compile(f)
    for d in np.random.default_rng(0).normal(size=(10, 2)):
        for t in (1e-2, 1e-4):
            assert abs(oracle(t * d)[0] + 1 - model.piecewise(t * d)) <= 3 * t * t * (d @ d)


CONVEX = {
    "sum": lambda x: dc.norm(x - 1, 1) + dc.max(x) - dc.min(x) + dc.sum_largest(abs(x), 2),
    "smooth outside": lambda x: dc.sum_squares(dc.pos(x)) + dc.logsumexp(abs(x)),
    "norm of norms": lambda x: dc.norm(dc.hstack([dc.norm(x[:2]), x[2] - 1])),
    "norm of a sum": lambda x: dc.norm(2 * dc.pos(x) + abs(x - 1) + x**2),
    "norm of a negative": lambda x: dc.norm(dc.minimum(x, 0)) + dc.norm(-dc.pos(x), np.inf),
    "abs of a norm": lambda x: abs(dc.norm(x) + dc.exp(x[0]) + x[1] ** 4),
    "matrix": lambda x: dc.norm(np.ones((90, 3)) @ dc.huber(abs(x)), 1),
    "largest magnitude": lambda x: dc.max(abs(dc.hstack([dc.max(dc.pos(x)) / 3, x[0]]))),
}


@pytest.mark.parametrize("build", CONVEX.values(), ids=CONVEX)
def test_the_usual_rules_leave_nothing_concave(build):
    random, x = np.random.default_rng(0), dc.Variable(3, value=[0.5, -1, 2])
    f, value = build(x), build(x).value
    result = minimise(f, max_evaluations=1)
    assert result.value == pytest.approx(value) and result.model.to_sympy("concave") == 0
    assert not any(kink.concave.any() for kink in result.active.kinks)
    for a, b in 10 * random.normal(size=(20, 2, 3)):
        part = result.model.convex
        assert result.model.concave(a) == 0 and part(a) + part(b) >= 2 * part((a + b) / 2) - 1e-9


def test_a_shared_mean_bends_nothing():
    x = dc.Variable(400)
    f = dc.norm(x - dc.mean(x), 1)
    model = minimise(f, np.arange(400.0), max_evaluations=1).model
    d = np.random.default_rng(0).normal(size=400)
    assert model.concave(d) == 0
    assert model.piecewise(d) == pytest.approx(dc.compile(f)(np.arange(400) + d)[0] - 40_000)


def depot():
    cost = dc.minimum(dc.norm(dc.Variable(2, name="x") - SHOPS, 1, axis=1), 6)
    return minimise(dc.sum(cost), [3, 3]).model


def test_the_tutorial():
    model = depot()
    assert model.piecewise([8, 7]) == pytest.approx(4)
    for text in (str(model), model._repr_html_()):
        assert "10 kinks bend f up and 5 bend it down" in text and "5 in minimum(norm(x" in text
    assert "<array" not in model._repr_html_()
    assert len(model.to_sympy("concave").atoms(sympy.Min)) == 5


def test_a_penalty_is_part_of_the_function():
    x = dc.Variable(name="x")
    result = minimise(abs(x - 0.2), 3, [abs(x) >= 1])
    weight = (result.model.piecewise([-0.5]) + 0.5) / 0.5
    change = lambda d: (abs(0.8 + d) - 0.8 + weight * max(1 - abs(1 + d), 0)).item()  # noqa: E731
    assert weight >= 1 and "1 in the penalty" in str(result.model)
    assert_split(result.model, change, np.random.default_rng(0), 1)


def test_numbers_are_tidy_and_exact():
    x = dc.Variable(name="x")
    model = minimise(0.1 * x + 3 * abs(0.1 * x - 1 / 3), 0.0, max_evaluations=1).model
    assert str(model.to_sympy("convex")).startswith("0.1*d_0 + 3*Abs(0.1*d_0 - 0.3333333333333333)")
    for part in (None, "piecewise", "convex", "concave"):
        assert not re.search(r"\d{3}", str(depot().to_sympy(part)))
    blend = dc.DCModel(([[1], [-1]], [0, 0.1 + 0.2]), ([[1]], [0]), p=0.9).to_sympy()
    assert str(blend) == "0.1*d_0 + 0.9*Max(d_0, -d_0 - 0.30000000000000004)"


@pytest.mark.parametrize("kind", ["classic", "external", "by hand"])
def test_with_only_cuts_the_parts_are_those_of_the_blend(kind):
    x = dc.Variable(2)
    if kind == "by hand":
        model = dc.DCModel(([[1, 0], [0, 1]], [0, 1]), ([[1, 0], [-1, 2]], [0, -1]), p=0.3)
    elif kind == "classic":
        model = minimise(funnel(x), [2, 1], method="classic", max_evaluations=5).model
    else:
        model = minimise(dc.external(black_box(funnel, 2), x), [2, 1], max_evaluations=5).model
    d = [0.7, -3]
    assert model.convex(d) == pytest.approx(model.p * model.delta_plus(d))
    assert model.concave(d) == pytest.approx((1 - model.p) * model.delta_minus(d))
    assert model.piecewise(d) == model(d) and "only cuts" in str(model)


def test_a_mixed_model_says_what_it_knows_and_calls_nothing():
    x, calls = dc.Variable(name="x"), []
    smooth = dc.external(lambda v: (calls.append(v) or v**2, 2 * v), x)
    model, count = minimise(smooth - abs(x), 2.0).model, len(calls)
    for copy in (model, pickle.loads(pickle.dumps(model))):
        assert copy.concave([-2]) == pytest.approx(-1, abs=1e-3)
        assert "1 in abs(x)" in str(copy) and "hidden       external(" in str(copy)
    assert len(calls) == count


def test_bad_input():
    with pytest.raises(dc.Error, match='"piecewise", "convex" or "concave"'):
        depot().to_sympy("plus")
    with pytest.raises(dc.Error, match="2 entries"):
        depot().concave([1, 2, 3])
    x = state = dc.Variable()
    for _ in range(60):
        state = abs(state - 1) - dc.pos(state) / 2
    with pytest.raises(dc.Error, match="too deeply nested"):
        minimise(state + x**2, 0.3, max_evaluations=1).model.to_sympy("piecewise")


@settings(seeded, max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([0, 1, 3, 1000]))
def test_the_nearest_kinks_give_the_model_near_the_centre(seed, nearest):
    random, x = np.random.default_rng(seed), dc.Variable(2)
    f = nested(x, random, 4, norms=False)
    model = minimise(f, random.normal(size=2), max_evaluations=1).model
    symbols, reach = sympy.symbols("d_:2", real=True), 3 if nearest == 1000 else 1e-6
    for part in (None, "piecewise", "convex", "concave"):
        formula = model.to_sympy(part, nearest=nearest)
        assert len(formula.atoms(sympy.Abs, sympy.Max, sympy.Min)) <= nearest + 2 * (part is None)
        oracle, exact = dc.compile(formula, variables=symbols), getattr(model, part or "__call__")
        for d in reach * random.normal(size=(3, 2)):
            assert oracle(d)[0] == pytest.approx(exact(d), rel=1e-6, abs=1e-12)


def test_a_long_formula_says_first_how_to_ask_for_less():
    x, data = dc.Variable(), np.arange(3000.0)
    model = minimise(dc.sum(abs(x - data)), 10.25, max_evaluations=1).model
    with warnings.catch_warnings(action="error"):
        with pytest.raises(UserWarning, match="nearest=10"):
            model.to_sympy("convex")
        formula = model.to_sympy("convex", nearest=3)
    (d,) = formula.free_symbols
    assert {float(sympy.solve(kink.args[0])[0]) for kink in formula.atoms(sympy.Abs)} == {
        -1.25,
        -0.25,
        0.75,
    }
    change = np.abs(11.75 - data).sum() - np.abs(10.25 - data).sum()
    assert float(formula.subs(d, 1.5)) == pytest.approx(change)


def test_a_long_maximum_keeps_its_nearest_branches():
    x, knots = dc.Variable(), np.arange(-50.0, 51)
    model = minimise(dc.max(2 * knots * x - knots**2), 0.1, max_evaluations=1).model
    formula = model.to_sympy("convex", nearest=2)
    ((d,), (kink,)) = formula.free_symbols, formula.atoms(sympy.Max)
    assert len(kink.args) == 3
    assert [float(formula.subs(d, step)) for step in (-1.1, 0.9)] == pytest.approx([1, 1])


@pytest.mark.filterwarnings("error")
def test_a_long_sum_of_the_largest_warns_at_once_or_is_cut_down():
    x, returns = dc.Variable(2), np.random.default_rng(0).normal(size=(500, 2))
    model = minimise(dc.sum_largest(returns @ x, 25), [1, 2], max_evaluations=1).model
    with pytest.raises(UserWarning, match="nearest=10"):
        model.to_sympy("convex")
    formula = model.to_sympy("convex", nearest=4)
    oracle = dc.compile(formula, variables=sympy.symbols("d_:2", real=True))
    for d in ([0.03, -0.02], [-0.03, 0.02]):
        before, after = (np.sort(returns @ p)[-25:].sum() for p in ([1, 2], np.add([1, 2], d)))
        assert oracle(d)[0] == pytest.approx(after - before)


@pytest.mark.parametrize("nearest", [-1, 2.5, True, "3"])
def test_nearest_is_a_count(nearest):
    with pytest.raises(dc.Error, match="whole number from 0"):
        depot().to_sympy("concave", nearest=nearest)
