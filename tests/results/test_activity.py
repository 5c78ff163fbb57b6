"""Which branches and constraints a result calls active."""

import pickle

import numpy as np
import pytest
import sympy

import dcmodel as dc


def at(f, point, constraints=()):
    """A result at exactly this point."""
    return dc.Problem(dc.Minimize(f), constraints).solve(x0=point, max_evaluations=1)


def marked(mask):
    return np.flatnonzero(mask).tolist()


@pytest.mark.parametrize("method", ["structured", "classic"])
@pytest.mark.parametrize("scale", [1e-2, 1, 1e3])
def test_residuals_that_are_fitted_exactly_or_capped(method, scale):
    a, b = dc.Variable(name="a"), dc.Variable(name="b")
    error = abs(scale * (a + b * np.arange(5) - [1, 3, 5, 7, 30]))
    loss = dc.minimum(error, 4 * scale)
    result = dc.Problem(dc.Minimize(dc.sum(loss) / scale)).solve(x0=[1.2, 2.3], method=method)
    assert result.success
    assert [kink.term is term for kink, term in zip(result.active, (error, loss), strict=True)] == [
        True
    ] * 2
    assert marked(result.active[error].tied) == [0, 1, 2, 3]
    assert marked(result.active[error].branches[1]) == [0, 1, 2, 3, 4]
    assert marked(result.active[loss].branches[1]) == [4]
    assert "zero at 4 of 5 entries [0, 1, 2, 3]" in " ".join(str(result).split())


@pytest.mark.parametrize("f_unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("x_unit", [1e-6, 1, 1e6])
def test_ties_do_not_depend_on_units(f_unit, x_unit):
    x = dc.Variable(name="x")
    term = abs(f_unit * (x / x_unit - [1 + 1e-11, 1 + 1e-5, 2]))
    assert marked(at(dc.sum(term), x_unit).active[term].tied) == [0]


def test_steep_parallel_branches_are_not_tied():
    x = dc.Variable(name="x")
    term = dc.maximum(1e9 * x, 1e9 * x + 1)
    assert at(term, 1).active[term].branches.tolist() == [False, True]


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 0, 2], [2, 1, 0]])
def test_a_branch_that_never_overtakes_its_twin_is_not_tied(order):
    x = dc.Variable(name="x")
    term = dc.max(dc.hstack([x - 1, 1 - x, x - 1 - 1e-9])[order])
    assert at(term, 1).active[term].branches.tolist() == [j < 2 for j in order]


def test_an_entry_may_join_the_largest_without_passing_them_all():
    x = dc.Variable(name="x")
    term = dc.sum_largest([5 * x + 2e-3, 5 * x + 1e-3, 0 * x, 0 * x - 1e-4], 2)
    assert dc.Problem(dc.Minimize(abs(x))).solve(epsilon=1e-3).active[term].branches.all()


@pytest.mark.parametrize("seed", range(4))
def test_masks_match_numpy_at_integer_points(seed):
    value = np.random.default_rng(seed).integers(-2, 3, (3, 4)).astype(float)
    x = dc.Variable((3, 4), name="x")
    signs, top = [value >= 0, value <= 0], value == value.max()
    lowest, widest = value == value.min(0), abs(value) == abs(value).max(1, keepdims=True)
    best, between = value >= np.sort(value, None)[-5], (value >= -1) & (value <= 1)
    expected = {
        abs(x): (signs, value == 0),
        dc.pos(x): (signs, value == 0),
        dc.norm(x, 1, axis=0): (signs, value == 0),
        dc.maximum(x, x[0]): ([value >= value[0], value <= value[0]], value == value[0]),
        dc.minimum(1, x): ([value >= 1, value <= 1], value == 1),
        dc.max(x): (top, top.sum() > 1),
        dc.min(x, axis=0): (lowest, lowest.sum(0) > 1),
        dc.norm(x, np.inf, axis=1): (widest.T, widest.sum(1) > 1),
        dc.sum_largest(x, 5): (best, best.sum() > 5),
        dc.norm(x - value[0], axis=1): ([[True] * 3], (value == value[0]).all(1)),
        dc.where((x > -1) & ~(x >= 1), x**2, 1): ([between, abs(value) >= 1], abs(value) == 1),
    }
    result = at(sum(dc.sum(term) for term in expected), value)
    assert len(result.active.kinks) == len(expected)
    for term, (branches, tied) in expected.items():
        assert np.array_equal(result.active[term].branches, branches), term
        assert np.array_equal(result.active[term].tied, tied), term
        assert str(result.active[term]) in " ".join(str(result.active).split())


def test_the_worst_scenarios_and_the_constraints_in_words():
    x = dc.Variable(2, name="x", bounds=([-5, 1], None))
    worst, slack, cap = dc.max([x[0], 2 - x[0], x[0] - 9]), x <= 7, x[0] ** 2 <= 4
    result = dc.Problem(dc.Minimize(worst + x[1]), [slack, cap, x[0] + x[1] == 2]).solve()
    assert [str(record) for record in result.active] == [
        "max(stack([x[0], 2 - x[0], x[0] - 9])): attained by 2 of 3 entries [0, 1], tied",
        "x <= 7: active at none of 2 entries",
        "x[0]**2 <= 4: not active",
        "x[0] + x[1] == 2: active",
        "x >= [-5, 1]: active at 1 of 2 entries [1]",
    ]
    assert result.active[cap] is result.active.constraints[1]
    assert "x <= 7" not in str(result) and "x[0] + x[1] == 2: active" in str(result)


def test_violated_constraints():
    x = dc.Variable(3, name="x")
    ball = x**2 <= [1, 4, 9]
    binding = at(dc.sum(x), 2, [ball]).active[ball]
    assert (marked(binding.violated), marked(binding.active)) == ([0], [1])


def test_a_root_of_squares_is_a_kink_only_at_zero():
    x = dc.Variable(2, name="x")
    f = dc.sqrt(x[0] ** 2 + x[1] ** 2) + dc.sqrt(1 + x[0] ** 2)
    assert [str(kink) for kink in at(f, 0).active] == ["sqrt(x[0]**2 + x[1]**2): zero"]


def test_terms_without_a_choice_are_left_out():
    x, p = dc.Variable(2, name="x"), dc.Parameter(value=-1)
    active = at(dc.sum(dc.where([True, False], x, x**2)) + abs(p), 0).active
    assert len(active) == 0 and "no kinks" in str(active)


def test_later_changes_do_not_reach_an_earlier_result():
    x, data = dc.Variable(name="x"), dc.Parameter(3, value=[1, 2, 7])
    errors = abs(x - data)
    problem = dc.Problem(dc.Minimize(dc.sum(errors)))
    before = problem.solve()
    data.value = [5, 9, 0]
    after = problem.solve()
    assert marked(before.active[errors].tied) == [1]
    assert marked(after.active[errors].tied) == [0]
    with pytest.raises(ValueError, match="read-only"):
        before.active[errors].tied[0] = True
    with pytest.raises(AttributeError):
        before.active = None
    assert str(pickle.loads(pickle.dumps(before)).active) == str(before.active)


def test_terms_may_be_written_again_or_in_sympy():
    a = sympy.Symbol("a")
    result = dc.Problem(dc.Minimize(sympy.Abs(a - 2) + a / 2), [a <= 3]).solve()
    assert result.active[sympy.Abs(a - 2)].tied
    assert not result.active[a <= 3].active
    with pytest.raises(dc.Error, match="not itself a kink"):
        result.active[a + 1]
    with pytest.raises(dc.Error, match="z is not a variable of this problem"):
        result.active[abs(dc.Variable(name="z"))]
    with pytest.raises(dc.Error, match="term or the constraint itself"):
        result.active["abs"]


def test_printing_never_calls_an_external_function():
    calls = []

    def square(v):
        calls.append(v)
        return v**2, 2 * v

    x = dc.Variable(name="x")
    hidden = dc.maximum(dc.external(square, x), 2 - x)
    problem = dc.Problem(dc.Minimize(hidden + abs(x - 1)), [dc.external(square, x) <= 9])
    result = problem.solve(x0=1)
    calls.clear()
    for shown in (problem, result, result.bundle):
        assert repr(shown) and shown._repr_html_()
    assert "abs(x - 1): zero" in str(result) and "see result.active" in str(result)
    assert not calls
    assert result.active[hidden].tied and not result.active.constraints[0].active
    calls.clear()
    assert "both branches tied" in str(result.active) and not calls


def test_the_terms_and_constraints_of_a_loop_share_a_line():
    x = dc.Variable(name="x")
    f = sum(abs(x - i) for i in range(4001)) + sum(dc.minimum(x, 100 * i) for i in range(50))
    result = at(f, 2000, [x <= 2000 + i for i in range(30)])
    assert marked([kink.tied for kink in result.active.kinks[:4001]]) == [2000]
    text = " ".join(str(result.active).split())
    assert "4,001 terms like abs(x - 4000): zero at 1 of 4,001 terms: abs(x - 2000)" in text
    assert "branch 0 at 30, branch 1 at 21 of 50 terms; tied at 1 of 50 terms" in text
    assert "30 constraints like x <= 2029: 1 active: x <= 2000" in text
    assert len(str(result)) < 800


def test_many_rows_give_a_short_summary():
    A = np.random.default_rng(0).standard_normal((100_000, 20))
    x, outlying = dc.Variable(20, name="x"), np.arange(100_000) % 10 == 0
    errors = abs(A @ x - (A.sum(axis=1) + outlying))
    result = at(dc.sum(errors), 1)
    assert np.array_equal(result.active[errors].tied, ~outlying)
    assert "zero at 90,000 of 100,000 entries" in str(result) and len(str(result)) < 700


def test_a_timestamp_does_not_tie_every_residual():
    t, noise = 1.7e9 + 600.0 * np.arange(120), np.random.default_rng(0).laplace(0, 300, 120)
    pressure = 4.5e5 - 0.8 * np.maximum(t - t[70] - 100, 0) + noise
    level, rate, onset = dc.Variable(), dc.Variable(), dc.Variable(bounds=(t[0], t[-1]))
    errors = abs(level - rate * dc.pos(t - onset) - pressure)
    result = dc.Problem(dc.Minimize(errors.sum())).solve([pressure[0], 1, t.mean()])
    assert result.certificate.verify()
    assert np.array_equal(result.active[errors].tied, result[errors] < 1e-2)
