"""A certificate says what it claims to, and `verify` notices when it does not."""

from dataclasses import replace

import numpy as np
import pytest
from support import (
    assert_certified,
    assert_solved,
    black_box,
    both_methods,
    crescent,
    funnel,
    minimise,
)

import dcmodel as dc


@pytest.fixture(scope="module")
def classic():
    return minimise(funnel(dc.Variable(2)), [-1.5, 2], method="classic")


@both_methods
def test_goldstein_evidence_holds_apart_from_verify(method):
    oracle = black_box(funnel, 2)
    result = minimise(dc.external(oracle, dc.Variable(2)), [-1.5, 2], method=method)
    assert_solved(result, method, 0, [0, 0])
    certificate = result.certificate
    gradients = np.array([oracle(point)[1] for point in certificate.points])
    assert certificate.kind == "goldstein" and (gradients == certificate.subgradients).all()
    assert np.linalg.norm(certificate.points - result.x, axis=1).max() <= certificate.radius
    assert (certificate.weights >= 0).all() and certificate.weights.sum() == pytest.approx(1)
    assert np.linalg.norm(certificate.weights @ gradients) == pytest.approx(certificate.norm)
    assert certificate.norm <= 1e-4


@both_methods
@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize(("epsilon", "delta"), [(0.1, 0.1), (1e-5, 1e-6)])
def test_given_tolerances_are_absolute(method, opaque, epsilon, delta):
    x = dc.Variable(2)
    f = dc.external(black_box(funnel, 2), x) if opaque else funnel(x)
    result = minimise(10 * f, [-1.5, 2], method=method, epsilon=epsilon, delta=delta)
    assert_certified(result)
    assert result.certificate.radius <= epsilon and result.certificate.norm <= delta


def test_classic_meets_tight_tolerances_on_a_curved_kink():
    f = 10 * crescent(dc.Variable(2))
    assert_solved(minimise(f, [-1.5, 2], method="classic", epsilon=1e-5, delta=1e-6), "classic", 0)


TAMPERING = {
    "weights on one point": lambda c: {"weights": np.eye(len(c.weights))[0]},
    "weights of zero": lambda c: {"weights": 0 * c.weights},
    "negative weights": lambda c: {"weights": -c.weights},
    "points moved": lambda c: {"points": c.points + 1},
    "points of nan": lambda c: {"points": c.points * np.nan},
    "smaller radius": lambda c: {"radius": 0.0},
    "smaller norm": lambda c: {"norm": c.norm / 2 - 1e-10},
    "other subgradients": lambda c: {"subgradients": c.subgradients + 1},
}


@pytest.mark.parametrize("change", TAMPERING)
def test_tampered_evidence_fails(classic, change):
    assert classic.certificate.verify() is True
    assert replace(classic.certificate, **TAMPERING[change](classic.certificate)).verify() is False


def test_multipliers_fail_at_another_point():
    x = dc.Variable(2)
    certificate = minimise(crescent(x), [-1.5, 2]).certificate
    assert certificate.kind == "multipliers" and certificate.verify() is True
    for move in ([1e-3, 0], [0, 1e-3]):
        data = replace(certificate._data, centre=certificate._data.centre + move)
        assert replace(certificate, _data=data).verify() is False


def test_multiplier_of_a_bound_fails_away_from_it():
    certificate = minimise(dc.Variable(bounds=(1, 5)), 3).certificate
    data = replace(certificate._data, centre=np.array([2.0]))
    assert certificate.verify() and not replace(certificate, _data=data).verify()


@both_methods
def test_verify_calls_an_external_term_afresh(method):
    tilt = [0.0]
    f = dc.external(lambda v: (abs(v) + tilt[0] * v, np.sign(v) + tilt[0]), dc.Variable())
    result = minimise(f, 0.7, method=method)
    assert_certified(result)
    tilt[0] = 2.0
    assert not result.certificate.verify()


@pytest.mark.parametrize(
    ("in_f", "in_x", "shift"), [(1e-6, 1, 0), (1e6, 1, 0), (1, 1e3, 0), (1, 1e-3, 0), (1, 1, 1e4)]
)
@pytest.mark.parametrize("opaque", [False, True])
def test_default_tolerances_follow_the_scale(opaque, in_f, in_x, shift):
    def build(x):
        return in_f * crescent(x / in_x) + shift

    x = dc.Variable(2)
    f = dc.external(black_box(build, 2), x) if opaque else build(x)
    result = minimise(f, in_x * np.array([-1.5, 2]))
    assert_certified(result)
    assert crescent(result.x / in_x) < 1e-5


def test_steep_variable_does_not_hide_a_flat_one():
    x = dc.Variable(2)
    result = minimise(1e5 * abs(x[0]) + 1e-3 * abs(x[1] - 5), [1, 0])
    assert_solved(result, "structured", 0, [0, 5])


@pytest.fixture(scope="module")
def balanced():
    x = dc.Variable(2)
    f = dc.max(x[0], -2 * x[0]) + (x[1] - 1) ** 2
    return minimise(f, [3, 3], [x @ x <= 100]).certificate


def test_ratio_and_gap_are_within_their_tolerances(balanced, classic):
    assert balanced.verify() and balanced.ratio <= 1 and 0 <= balanced.gap < 1e-8
    assert classic.certificate.ratio <= 1 and classic.certificate.gap >= 0


def test_a_wrong_weight_on_a_branch_fails(balanced):
    weights = balanced._data.branch_weights
    tied = (weights > 0) & (weights < 1)
    assert sorted(weights[tied]) == pytest.approx([1 / 3, 2 / 3])
    data = replace(balanced._data, branch_weights=np.where(tied, 0.5, weights))
    assert replace(balanced, _data=data).verify() is False


def test_a_large_norm_fails_even_if_it_is_stated_truly(balanced):
    data = replace(balanced._data, centre=np.array([0.0, 1.5]))
    assert replace(balanced, norm=1.0, _data=data).verify() is False


def test_an_infeasible_point_fails_even_if_its_slopes_balance():
    x = dc.Variable(2)
    certificate = minimise(abs(x[0]), [1, 1], [x[1] <= 2]).certificate
    for height, holds in [(1.5, True), (2.5, False)]:
        data = replace(certificate._data, centre=np.array([0.0, height]))
        assert replace(certificate, _data=data).verify() is holds
