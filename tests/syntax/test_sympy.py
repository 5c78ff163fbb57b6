"""SymPy in and out."""

import operator
import pickle

import numpy as np
import pytest
import sympy as sp

import dcmodel as dc
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.graph import symbols_of, variables_of
from dcmodel.syntax.constraints import as_constraints

a, b = sp.symbols("a b")
k = sp.Symbol("k", integer=True)
POINT = {a: 0.375, b: -1.25}


def value_at(formula, point=POINT):
    expression = as_expression(formula)
    for variable in variables_of([expression]):
        if variable._symbol is not None:
            variable.value = point[variable._symbol]
    return expression.value


FORMULAS = [
    sp.Max(a, b, 0) - sp.Min(a * b, -1) + sp.Abs(b - 2),
    -a / b + a ** sp.Rational(1, 3) - 1 / sp.sqrt(a) + 2**b + sp.pi * sp.sqrt(2) / a / b,
    sp.Piecewise((a**2, (a < 1) & ~(b > 0)), (b, (a > 2) | (b > 3)), (1, True)),
    sp.Piecewise((-a, a < 0), (a, (a >= 0) & (a <= 1)), (a**2, a > 1)),
    sp.Piecewise((a, sp.Piecewise((a, b < 0), (b, True)) > 0), (0, True)),
    sp.re(a) + sp.conjugate(b) + sp.im(a * b) + sp.Abs(sp.exp(a)),
    sp.erf(a) + sp.asin(a) + sp.sinc(b) + sp.log(a, 3) + sp.cot(a) + sp.sech(b),
    sp.gamma(a) + sp.LambertW(a) + sp.besselj(0.1, a) + sp.atan2(b, a) + sp.Si(b),
    sp.elliptic_k(a) + sp.polylog(2, a),
    sp.Sum(sp.Abs(a - k), (k, 0, 3)) + sp.Derivative(sp.sin(a * b), a) + sp.floor(sp.pi) * a,
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_values_match_sympy(formula):
    expected = float(formula.doit().subs(POINT))
    assert value_at(formula) == pytest.approx(expected, rel=1e-12)
    expression = pickle.loads(pickle.dumps(as_expression(formula)))
    assert value_at(expression) == pytest.approx(expected, rel=1e-12)
    assert float(expression.to_sympy().subs(POINT)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("formula", [sp.gamma(a), sp.LambertW(a), sp.atan2(a, b), sp.elliptic_k(a)])
def test_derived_functions_have_two_derivatives(formula):
    op, step = as_expression(formula)._op, 1e-6
    point = np.array([0.375, -1.25][: len(op.slopes)])

    def slope(i, at):
        return op.slopes[i](op.evaluate(*at), *at)

    for j, move in enumerate(step * np.eye(len(point))):
        change = op.evaluate(*(point + move)) - op.evaluate(*(point - move))
        assert slope(j, point) == pytest.approx(change / (2 * step), rel=1e-6)
        for i in range(j + 1):
            change = slope(i, point + move) - slope(i, point - move)
            curvature = op.curvatures[i, j](op.evaluate(*point), *point)
            assert curvature == pytest.approx(change / (2 * step), rel=1e-6)


def test_domains_and_poles():
    assert np.isnan(value_at(sp.LambertW(b)))
    assert np.isnan(value_at(sp.asin(b)))
    assert as_expression(sp.asin(a))._op.pole[1](-1.0) == 0
    assert as_expression(sp.gamma(a))._op.pole[1](-2.0) == 0


def test_constants_keep_every_digit():
    number = 0.1 + 0.2
    assert value_at(sp.Abs(a - number), {a: number}) == 0
    assert float(-(dc.Variable() - number).to_sympy().args[0]) == number


def test_matrices():
    assert as_expression(sp.Matrix([a, b])).shape == (2,)
    np.testing.assert_array_equal(value_at(sp.Matrix([[a, 1], [2, b]])), [[0.375, 1], [2, -1.25]])
    np.testing.assert_array_equal(dc.Variable(2, value=sp.Matrix([1, 2])).value, [1, 2])
    z = sp.MatrixSymbol("z", 2, 1)
    assert value_at((z.T * z)[0, 0], {z[0, 0]: 3, z[1, 0]: 4}) == 25
    y = sp.IndexedBase("y")
    assert value_at(sp.Sum(y[k] ** 2, (k, 0, 1)), {y[0]: 3, y[1]: 4}) == 25


@pytest.mark.parametrize("combine", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_sympy_on_either_side_of_an_operator(combine):
    x = dc.Variable(2, value=[1, 2])
    for formula, number in ((a, 0.375), (a * b, -0.46875), (sp.Integer(3), 3), (sp.pi, np.pi)):
        np.testing.assert_allclose(value_at(combine(formula, x)), combine(number, x.value))
        np.testing.assert_allclose(value_at(combine(x, formula)), combine(x.value, number))


@pytest.mark.parametrize("kind", [sp.Matrix, sp.ImmutableMatrix])
def test_sympy_matrices_give_way(kind):
    x = dc.Variable(2, value=[1, 2])
    np.testing.assert_array_equal((kind([[1, 2], [3, 4]]) @ x).value, [5, 11])
    np.testing.assert_array_equal(value_at(kind([a, b]) - x), [-0.625, -3.25])
    assert all(isinstance(c, dc.Constraint) for c in (a <= x, a == x, kind([a, b]) >= x))


def test_symbols_are_ordered_naturally_after_variables_and_hold_no_value():
    x10, x2 = sp.symbols("x10 x2")
    z = dc.Variable(name="z")
    found = variables_of([as_expression(x10 + x2), dc.abs(x2) + z])
    assert [variable.name for variable in found] == ["z", "x2", "x10"]
    found[1].value = 1
    assert as_expression(x2).value is None


def test_sign_assumptions_become_bounds():
    assert as_expression(sp.Symbol("p", positive=True)).bounds == (0, None)
    assert as_expression(sp.Symbol("n", nonpositive=True)).bounds == (None, 0)
    assert as_expression(a).bounds is None


def test_relations_are_constraints_and_conditions():
    implied = sp.Symbol("p", positive=True) >= 0
    found = as_constraints([sp.And(a <= 1, b >= a), sp.Eq(2, a * b), implied])
    assert sorted(map(str, found)) == ["a * b == 2", "a <= 1", "b >= a"]
    assert value_at(dc.where(a > 0, b, 0)) == -1.25
    assert value_at(dc.where((dc.abs(a) < 1) & (b > 0), b, 7)) == 7


REFUSED = [
    (lambda: as_expression(sp.sign(a)), "sign is discontinuous"),
    (lambda: as_expression(sp.floor(a)), "floor"),
    (lambda: as_expression(sp.Heaviside(a)), "Heaviside"),
    (lambda: as_expression(sp.Mod(a, 2)), "Mod"),
    (lambda: as_expression(sp.Function("mystery")(a)), "mystery"),
    (lambda: as_expression(sp.besselj(a, 2)), "besselj"),
    (lambda: as_expression(sp.Integral(sp.Function("f")(b), (b, 0, a))), "Integral"),
    (lambda: as_expression(sp.Piecewise((1, sp.Eq(a, 0)), ((sp.exp(a) - 1) / a, True))), "a == 0"),
    (lambda: as_expression(sp.Piecewise((a, a > 0))), "True"),
    (lambda: as_expression(sp.Symbol("k", even=True)), "even"),
    (lambda: as_expression(sp.Symbol("z", imaginary=True)), "not real"),
    (lambda: as_expression(sp.Max(a, 0) + sp.I) >= 0, "complex"),
    (lambda: as_expression(a + sp.oo), "infinite"),
    (lambda: as_expression(sp.nan), "NaN"),
    (lambda: as_expression(a > 0), "dc.where"),
    (lambda: as_expression(sp.Lambda(a, a)), "not an expression"),
    (lambda: variables_of([as_expression(a + sp.Symbol("a", real=True))]), "named a"),
    (lambda: as_constraints([a < 1]), "strict"),
    (lambda: as_constraints([sp.Ne(a, 1)]), "only <=, >=, =="),
    (lambda: as_constraints([a == 1]), "sympy.Eq"),
    (lambda: as_constraints([(a <= 0) | (b <= 0)]), "Or"),
    (lambda: as_constraints([a]), "not a constraint"),
    (lambda: sp.sin(dc.Variable()), "dc.sin"),
    (lambda: sp.eye(2) * dc.Variable(2), "A @ x"),
    (lambda: (dc.Variable(name="x") + dc.Variable(name="x")).to_sympy(), "different names"),
]


@pytest.mark.parametrize(("slip", "message"), REFUSED)
def test_refusal(slip, message):
    with pytest.raises(dc.Error, match=message):
        slip()


def test_names_are_never_run(capsys):
    sly = sp.Symbol("print('ran')")
    assert value_at(sp.gamma(sly), {sly: 4}) == 6
    assert capsys.readouterr().out == ""


def test_export_of_small_formulas():
    x = dc.Variable(3, name="x")
    u, v, w = symbols_of(x)
    assert [symbol.name for symbol in (u, v, w)] == ["x_0", "x_1", "x_2"]
    assert (dc.max(x) - 2 * abs(x[0] - 1)).to_sympy() == sp.Max(u, v, w) - 2 * sp.Abs(u - 1)
    assert (2 * x).to_sympy() == sp.Matrix([2 * u, 2 * v, 2 * w])
    assert dc.external(sum, x).to_sympy() == sp.Function("sum")(u, v, w)


@pytest.mark.parametrize("n", [4, 12])
@pytest.mark.parametrize("atom", [lambda x: dc.sum_largest(x, 3), lambda x: dc.sum(dc.huber(x))])
def test_export_of_atoms_that_sympy_lacks(atom, n):
    x = dc.Variable(n, value=np.random.default_rng(n).normal(size=n))
    point = dict(zip(symbols_of(x), x.value, strict=True))
    assert value_at(atom(x).to_sympy(), point) == pytest.approx(atom(x).value)


def test_large_exports_are_usable_in_sympy():
    x = dc.Variable(name="x", value=0.3)
    (symbol,) = symbols_of(x)
    expression = x
    for _ in range(8):
        expression = dc.where(x > 0, dc.maximum(dc.sin(expression) ** 2 + x, 0.1), x)
    formula = expression.to_sympy()
    assert float(formula.subs(symbol, 0.3)) == pytest.approx(expression.value)
    assert sp.lambdify(symbol, formula, "math")(0.3) == pytest.approx(expression.value)
    assert str(formula).count("Piecewise") == 8


def test_long_and_deep_graphs_go_out_and_in():
    x = dc.Variable(name="x", value=2000)
    point = {symbols_of(x)[0]: 2000}
    long = sum(abs(x - i) for i in range(4001)).to_sympy()
    assert len(long.args) == 4001
    assert value_at(long, point) == 4_002_000
    deep = x
    for _ in range(2000):
        deep = dc.maximum(deep + 1, dc.sin(deep))
    assert value_at(deep.to_sympy(), point) == 4000


@pytest.mark.parametrize(
    ("array", "last", "from_the_end"),
    [
        (sp.IndexedBase("z", shape=(3,)), 2, -1),
        (sp.IndexedBase("z", shape=3, positive=True), 0, -3),
        (sp.IndexedBase("z", shape=(3,), offset=1), 2, -1),
        (sp.IndexedBase("z", shape=(sp.Symbol("n", integer=True), 3)), (4, 2), (4, -1)),
        (sp.MatrixSymbol("z", 2, 3), (1, 2), (-1, -1)),
    ],
)
def test_a_negative_index_counts_from_the_end(array, last, from_the_end):
    problem = dc.Problem(dc.Minimize((array[last] - 3) ** 2), [array[from_the_end] <= 1])
    result = problem.solve(x0={array[from_the_end]: 0.5})
    assert result.value == pytest.approx(4)
    assert result.x == pytest.approx([result[array[from_the_end]]])


@pytest.mark.parametrize("index", [k, sp.Idx("i", 3)])
def test_a_shifted_index_in_a_sum_wraps_around(index):
    z = sp.IndexedBase("z", shape=(3,))
    cycle = sp.Sum(z[index] * z[index - 1], (index, 0, 2))
    assert value_at(cycle, {z[0]: 1, z[1]: 2, z[2]: 3}) == 11


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (sp.IndexedBase("z")[-1], "no fixed length"),
        (sp.IndexedBase("z", shape=(k,))[-1], "no fixed length"),
        (sp.MatrixSymbol("z", k, 2)[-1, 0], "no fixed length"),
        (sp.IndexedBase("z", shape=(3,))[3], "from 0 to 2"),
        (sp.IndexedBase("z", shape=(2, 3))[0, -4], "from 0 to 2"),
        (sp.Sum(sp.IndexedBase("z", shape=(3,))[k + 1], (k, 0, 2)), "from 0 to 2"),
        (sp.Sum(sp.MatrixSymbol("z", 3, 1)[k + 1, 0], (k, 0, 2)), "outside"),
        (sp.IndexedBase("z")[sp.Idx("i", 3)], "Index it with integers"),
        (sp.IndexedBase("z")[0] + sp.IndexedBase("z", shape=(3,))[0], "Two different"),
    ],
)
def test_an_index_without_an_entry_is_refused(formula, message):
    with pytest.raises(dc.Error, match=message):
        dc.Problem(dc.Minimize(formula)).solve()
