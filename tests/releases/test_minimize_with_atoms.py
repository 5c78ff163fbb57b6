"""`dc.minimize` on functions that are written with dcmodel's own atoms, as 7a943d7 allowed."""

import numpy as np
import pytest

import dcmodel as dc

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
LEVEL = dc.Parameter(value=2.0)


def distance(v):
    return np.abs(v - [1, 2]).sum(), np.sign(v - [1, 2])


OBJECTIVES = {
    "atom": lambda x: dc.norm(x - [1, 2], 1),
    "list": lambda x: dc.max([abs(x[0] - 1), abs(x[1] - 2)]),
    "parameter": lambda x: abs(x[0] - 1) + abs(x[1] - LEVEL),
    "external": lambda x: dc.external(distance, x),
    "one entry": lambda x: dc.hstack([dc.sum_squares(x - [1, 2])]),
    "log of 0 unchosen": lambda x: dc.norm(x - [1, 2]) + dc.sum(dc.where(x > 3, np.log(x / 3), 0)),
    "member of an expression": lambda x: dc.norm(x - [1, 2], 1) + 0 * x.value.size,
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", OBJECTIVES)
def test_objective(name):
    result = dc.minimize(OBJECTIVES[name], [0, 0])
    assert result.success and result.derivatives == "symbolic"
    assert isinstance(result.fun, float) and result.fun == pytest.approx(0, abs=1e-5)
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-4)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 1 - dc.norm(x),
        lambda x: [1 - dc.norm(x), LEVEL - x[0]],
        lambda x: (1 - dc.norm(x), 5 - x[0]),
        lambda x: np.array([LEVEL / 2 - x @ x, 5 - x[0]]),
    ],
)
def test_constraint(fun):
    result = dc.minimize(lambda x: -x.sum(), [0, 0], constraints={"type": "ineq", "fun": fun})
    assert result.success and result.fun == pytest.approx(-np.sqrt(2))


def test_atoms_beside_a_given_derivative():
    result = dc.minimize(lambda x: dc.sum_squares(x - LEVEL), [0.0], jac=lambda x: 2 * (x - LEVEL))
    assert result.success and result.x == pytest.approx([2], abs=1e-4)


@pytest.mark.parametrize("value", [None, 1.0])
def test_another_variable_is_refused(value):
    other = dc.Variable(value=value)
    with pytest.raises(dc.Error, match="variable other than its argument"):
        dc.minimize(lambda x: abs(x[0] - other), [0])


def test_parameter_without_a_value_is_named():
    with pytest.raises(dc.Error, match="level has no value"):
        dc.minimize(lambda x: abs(x[0] - dc.Parameter(name="level")), [0])
