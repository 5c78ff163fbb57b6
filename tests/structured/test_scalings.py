"""The method changes its coordinates, and users never see them."""

import numpy as np
import pytest
from support import assert_certified, minimise

import dcmodel as dc


def test_the_bundle_and_the_model_are_in_the_users_units():
    x = dc.Variable(2)
    problem = dc.Problem(dc.Minimize(abs(1e5 * x[0] - 2) + abs(1e-3 * x[1] - 5)))
    result = problem.solve()
    assert_certified(result)
    np.testing.assert_allclose(result.x, [2e-5, 5e3])
    assert result.model.delta_plus([1e-5, -2e3]) == pytest.approx(1 + 2)
    assert result.model.delta_plus(result.model.minimize()) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("weight", [1e4, 1e6])
def test_a_heavy_curved_kink_is_followed_from_where_one_variable_is_flat(weight):
    x = dc.Variable(2)
    result = minimise(x.sum() + weight * abs(x @ x - 2), [1, 0], max_evaluations=300)
    assert_certified(result)
    assert result.value == pytest.approx(-2)


def test_a_factorisation_leaves_its_saddle_at_zero():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(12, 2)) @ rng.normal(size=(2, 9))
    result = minimise(dc.sum_squares(dc.Variable((12, 1)) @ dc.Variable((1, 9)) - A))
    assert_certified(result)
    assert result.value == pytest.approx(np.linalg.svd(A)[1][1] ** 2)


def test_a_weight_that_proved_too_light_is_not_tried_again():
    x = dc.Variable(3, bounds=(0, None))
    result = minimise(x.sum(), None, [dc.prod(x) >= 1], max_evaluations=300)
    assert_certified(result)
    assert result.value == pytest.approx(3)
