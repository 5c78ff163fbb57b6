"""A continuous `where` is compiled into its kinks, and any other stays a selection."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import dcmodel as dc

SIDES = np.array([2.0, 0.5, 3.0])
KINKS = {
    "two slopes": lambda u: np.where(u > 0, 0.9 * u, u / 0.9),
    "slopes in either order": lambda u: np.where(u >= 0, SIDES * u, u),
    "two unknowns": lambda u: np.where(u < u[::-1] * 2 + 1, u, 2 * u[::-1] + 1),
    "clip": lambda u: np.where(u > 1, 1, np.where(u < -0.5, -0.5, u)),
    "clip around a maximum": lambda u: np.where(u > 1, 1, np.maximum(u, 0)),
    "dead band": lambda u: np.where(u > 1, u - 1, np.where(u < -1, u + 1, 0)),
    "tiers": lambda u: np.select(
        [u < 0.1, (u >= 0.1) & (u < 0.3), u >= 0.3], [u, 3 * u - 0.2, 7 * u - 1.4]
    ),
    "zigzag": lambda u: np.where(u < 0, 2 * u, np.where(u < 1, 3 * u, u + 2)),
    "curved": lambda u: np.where(u > 0, np.tanh(u), u / 2),
    "a level between curves": lambda u: np.where(u > 0, 1 + 2 * u, np.exp(40 * u)),
    "one side undefined": lambda u: np.where(2 * u > 2, np.log(u), 0),
    "a variable factor": lambda u: np.where(u > 0, u * u[::-1], 0),
    "a variable knot": lambda u: np.where(u > u[0] / 2, u[1] * (u - u[0] / 2), 0),
    "a common term": lambda u: np.where(u > 0, np.sin(u[::-1]) + u**2, np.sin(u[::-1])),
    "a variable level": lambda u: np.where(u > 1, 2 * u[0] + np.log(u), 2 * u[0] + 1 - u),
    "negated": lambda u: np.where(~((u > -1) & (u < 1)), 1, u**2),
    "Huber": lambda u: np.where(abs(u) < 1, u * u / 2, abs(u) - 0.5),
    "Huber of a residual": lambda u: np.where(
        abs(2 * u - SIDES) >= 0.5, 0.5 * (abs(2 * u - SIDES) - 0.25), (2 * u - SIDES) ** 2 / 2
    ),
    "shrinkage": lambda u: np.where(abs(u) > SIDES / 3, u - SIDES / 3 * np.sign(u), 0),
    "saturation": lambda u: np.where(abs(u) <= 1, u, np.sign(u)),
    "a variable slope and knot": lambda u: np.where(
        u > u[0] / 2, u[0] / 2 + u[1] * (u - u[0] / 2), u
    ),
}
SELECTIONS = {
    "a hard threshold": lambda u: np.where(abs(u) > 1, u, 0),
    "a jump on one side": lambda u: np.where(abs(u) > 1, u - 1, 0),
    "a jump at a variable knot": lambda u: np.where(u > u[0] / 2, u[1] * u, u),
    "a divisor that may be 0": lambda u: np.where(u < u[0] / 2, u / (u[0] / 2), 1),
    "a jump": lambda u: np.where(u > 0, u + 1e-9, 0),
    "a jump in one entry": lambda u: np.where(u > 0, u + np.eye(3)[1], 0),
    "a gap at one point": lambda u: np.select([u < 1, u > 1], [u, 2 * u - 1], 5),
    "a jump by a variable": lambda u: np.where(u > 0, u**2 + u[0] * u[1], 2 * u[0] * u[1]),
    "a pole": lambda u: np.where(u > 0, u / u, 0),
    "another quantity": lambda u: np.where(u > 0, u[::-1], 0),
    "crossed limits": lambda u: np.where(u > -1, -1, np.maximum(u, 0)),
}


def hides_kinks(f):
    return dc.Problem(dc.Minimize(f))._formulation.user.switches


@pytest.mark.parametrize("name", [*KINKS, *SELECTIONS])
def test_values_and_slopes_are_numpys(name):
    function, x = (KINKS | SELECTIONS)[name], dc.Variable(3)
    assert hides_kinks(dc.sum(function(x))) == (name in SELECTIONS)
    oracles = [dc.compile(entry, [x]) for entry in function(x)]
    with np.errstate(all="ignore"):
        for point in np.random.default_rng(0).uniform(-2, 2, (30, 3)):
            values, slopes = zip(*(oracle(point) for oracle in oracles), strict=True)
            assert values == pytest.approx(function(point), rel=1e-12, abs=0)
            moves = [function(point + h) - function(point - h) for h in 1e-7 * np.eye(3)]
            assert np.array(slopes) == pytest.approx(np.transpose(moves) / 2e-7, abs=1e-5)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(-3, 3), st.sampled_from([0, 0, 0, 1])), min_size=2, max_size=5),
    st.booleans(),
)
def test_any_broken_line(pieces, from_above):
    """Each piece has a slope, and may begin with a jump."""
    slopes, jumps = np.transpose(pieces) * [[0.7], [1]]
    knots = 0.3 * np.arange(len(slopes))
    levels = np.cumsum(np.append(0, 0.3 * slopes[:-1]) + jumps)

    def line(u):
        sides = [c + s * (u - k) for c, s, k in zip(levels, slopes, knots, strict=True)]
        if from_above:
            return np.select([u > k for k in knots[:0:-1]], sides[:0:-1], sides[0])
        return np.select([u < k for k in knots[1:]], sides[:-1], sides[-1])

    x = dc.Variable()
    assert hides_kinks(line(x)) == jumps[1:].any()
    oracle = dc.compile(line(x))
    for point in np.linspace(-0.51, 1.7, 23):
        assert oracle([point])[0] == pytest.approx(line(np.array(point)), abs=1e-13)


def test_a_parameter_may_change_the_sign_of_the_kink():
    x, price = dc.Variable(bounds=(-1, 1)), dc.Parameter(value=3.0)
    f = np.where(x > 0, price * x, -x)
    problem = dc.Problem(dc.Minimize(f))
    assert not hides_kinks(f)
    assert problem.solve(0.5).x == pytest.approx([0], abs=1e-9)
    price.value = -2.0
    assert problem.solve(-0.5).value == pytest.approx(-2)


def test_it_is_reported_as_the_maximum_is():
    def solved(kink):
        x = dc.Variable(2)
        term = kink(x)
        result = dc.Problem(dc.Minimize(dc.sum(term) + dc.sum_squares(x - [0.5, 3]))).solve()
        return result, result.active[term]

    ours, kink = solved(lambda x: np.where(x > 0, 2 * x, -x))
    theirs, other = solved(lambda x: np.maximum(2 * x, -x))
    assert (ours.certificate.kind, ours.evaluations) == ("multipliers", theirs.evaluations)
    assert kink.weights == pytest.approx(other.weights) and kink.weights[0, 0] == pytest.approx(
        2 / 3
    )
    assert kink.convex.all() and not kink.concave.any()
    assert ours.model.piecewise([-1, -4]) == pytest.approx(theirs.model.piecewise([-1, -4]))
    assert ours.active.to_dataframe().role.tolist() == ["convex"] * 2


def test_a_concave_flip_is_no_minimum():
    t = sympy.Symbol("t", real=True)
    f = t**2 + sympy.Piecewise((-sympy.tanh(t), t > 0), (t / 2, True))
    assert not dc.Problem(dc.Minimize(f)).check([0.0]).stationary


@pytest.mark.parametrize(
    "charge",
    [
        lambda cost, stock: cost + np.where(stock > 0, stock**2, 0),
        lambda cost, stock: cost + np.where(stock > 1, np.log(stock), 0),
        lambda cost, stock: np.where(stock > 0, cost + stock**2, cost),
    ],
)
def test_rounding_in_the_state_of_a_loop_hides_no_kink(charge):
    inflow, point = np.random.default_rng(0).gamma(2, 2, (2, 30))

    def total(outflow):
        stock = cost = 0.0
        for t in range(30):
            stock = stock + inflow[t] - outflow[t]
            cost = charge(cost, stock)
        return cost

    f = total(dc.Variable(30))
    value, slope = dc.compile(f)(point)
    with np.errstate(all="ignore"):
        assert not hides_kinks(f) and value == pytest.approx(total(point), rel=1e-12)
        moves = [total(point + h) - total(point - h) for h in 1e-6 * np.eye(30)]
    assert slope == pytest.approx(np.array(moves) / 2e-6, abs=1e-5)


def test_a_variable_capacity_that_cannot_be_zero():
    stored, capacity = (
        np.array([1.0, 2.0, 4.0]) * dc.Variable(bounds=(1, 1)),
        dc.Variable(bounds=(0.5, 9)),
    )
    flow = np.where(stored < capacity, 2 * stored / capacity, 2)
    assert not hides_kinks(dc.sum(flow))
    result = dc.Problem(dc.Minimize(dc.sum_squares(flow - [2 / 3, 4 / 3, 2]))).solve()
    assert result.success and capacity.value == pytest.approx(3)


def test_huber_by_its_definition_is_solved_and_reported():
    x, data = dc.Variable(), np.array([0.0, 0.2, 0.7, 9.0])
    loss = np.where(abs(x - data) < 1, (x - data) ** 2 / 2, abs(x - data) - 0.5)
    result = dc.Problem(dc.Minimize(dc.sum(loss))).solve()
    assert result.certificate.kind == "multipliers" and x.value == pytest.approx(1.9 / 3)
    assert str(result.active) and len(result.active.to_dataframe())
