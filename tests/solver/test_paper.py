"""The classic method against Algorithms 3.1 and 3.2, one rule at a time."""

import numpy as np
import pytest
from support import assert_certified, black_box, both_methods, crescent, funnel, minimise

import dcmodel as dc
from dcmodel.model.bundle_store import BundleStore
from dcmodel.oracle.function import Sample
from dcmodel.solver import loop


def sample(point, value, gradient):
    point, gradient = (np.array(v, dtype=float, ndmin=1) for v in (point, gradient))
    return Sample(point, float(value), gradient, 0.0, True, False, [], [], None)


def first_steps(f, trials, **options):
    """A classic solve of a black box in one unknown from 0, cut off after some trial points.

    With f'(0) = -1 the first trial point is 1, where Δ⁺ = -1 and the test (3.3) asks for -m.
    """
    points = []

    def recorded(x):
        points.append(float(x))
        return f(float(x))

    term = dc.external(recorded, dc.Variable())
    result = minimise(term, 0, method="classic", max_evaluations=1 + trials, **options)
    assert points[1] == pytest.approx(1)
    return result, points


def stepped(value, slope):
    """Falls with slope 1 up to 0.9, and has the given value and slope at 1."""
    return lambda x: (-x, -1.0) if x < 0.9 else (value + slope * (x - 1), slope)


def row_at(bundle, point):
    (row,) = np.flatnonzero(np.isclose(bundle.points[:, 0], point))
    return bundle.errors[row], bundle.distances[row], bundle.plus[row], bundle.minus[row]


def test_step_0_stops_at_a_small_subgradient():
    result = minimise(0.4e-4 * dc.Variable(), method="classic")
    assert_certified(result)
    assert (result.evaluations, result.qp_solves) == (1, 0)


@pytest.mark.parametrize(
    ("value", "descent", "step"),
    [(-0.21, 0.2, "serious"), (-0.19, 0.2, "null"), (-0.4, 0.5, "null")],
)
def test_step_3_descent_test(value, descent, step):
    result, _ = first_steps(stepped(value, 2.0), 1, descent=descent)
    assert result.history[1].step == step
    assert result.bundle.center == pytest.approx([float(step == "serious")])


def test_step_4_convex_behaviour_enters_plus_alone():
    result, _ = first_steps(stepped(1.0, 3.0), 1)
    assert row_at(result.bundle, 1) == pytest.approx((2, 1, True, False))


def test_step_4_error_below_phi_enters_both_sets_as_zero():
    # φ = γ_min δ² / 2 with γ_min = r ε / 2, which makes 1.25e-5.
    for alpha, expected in [(1e-5, (0, 1, True, True)), (2e-5, (2e-5, 1, True, False))]:
        result, _ = first_steps(stepped(-0.1, -0.1 + alpha), 1, delta=0.1)
        assert row_at(result.bundle, 1) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("reduction", [0.5, 0.8])
def test_step_4_far_concave_behaviour_only_reduces_gamma(reduction):
    result, points = first_steps(stepped(1.0, -1.0), 2, reduction=reduction)
    gamma_min = reduction * 1e-2 / 2
    assert points[2] == pytest.approx(1 - reduction * (1 - gamma_min))
    assert result.history[2].gamma == pytest.approx(points[2])
    assert not np.isclose(result.bundle.points, 1).any()


def test_step_4_near_concave_behaviour_starts_the_line_search():
    def hill(x):
        return float(
            np.interp(x, [0, 0.1, 0.2, 1], [0, -0.1, 0.8, 0])
        ), 9.0 if 0.1 < x < 0.2 else -1.0

    for trials in range(1, 12):
        result, points = first_steps(hill, trials, epsilon=2.0)
        if len(result.bundle) > 1:
            break
    assert [r.step for r in result.history] == ["start", "null"] + ["search"] * (trials - 1)
    assert 0.1 < points[-1] < 0.2  # Only there does (3.4) hold.
    assert row_at(result.bundle, points[-1]) == pytest.approx((0, points[-1], True, True))


def test_step_5_keeps_only_near_elements_and_stops_on_their_hull():
    result = minimise(funnel(dc.Variable(2)), [-1.5, 2], method="classic", epsilon=1e-3)
    assert_certified(result)
    assert result.bundle.distances.max() <= 1e-3 == result.certificate.radius
    assert result.certificate.norm <= 1e-4


def test_every_trial_step_minimises_the_model_and_p_follows_step_2(monkeypatch):
    steps, null_step = [], loop.null_step

    def watched(method, step, trial):
        steps.append(step)
        null_step(method, step, trial)

    monkeypatch.setattr(loop, "null_step", watched)
    x = dc.Variable(2)
    f = crescent(x)
    result = minimise(
        f, [-1.5, 2], method="classic", balance=0.3, reduction=0.4, max_evaluations=50
    )
    assert any(len(step.model.minus.errors) > 1 for step in steps)
    for step in steps[::2]:
        model = dc.DCModel(step.model.plus, step.model.minus, step.model.p, step.model.gamma)
        assert step.predicted == pytest.approx(model.delta_plus(step.d)) and step.predicted < 0
        reach = 2 * model.gamma * np.linalg.norm(model.minus[0], axis=1).max()
        assert np.linalg.norm(step.d) <= reach  # Lemma 2.1
        others = step.d + np.random.default_rng(0).normal(size=(60, 2)) * np.linalg.norm(step.d)
        own, *rest = (model.gamma * model(d) + d @ d / 2 for d in [step.d, *others])
        assert own <= min(rest)
    raises = np.log([(1 - r.p) / 0.7 for r in result.history[1:]]) / np.log(0.6)
    assert raises.max() >= 1 and raises == pytest.approx(raises.round(), abs=1e-4)


def test_update_sorts_the_elements_for_the_new_centre():
    store = BundleStore(sample(0, 10, -2), capacity=20)
    # Seen from the new centre, where f(1) = 5, an element at 2 has α = 5 - f + g.
    for value, slope in [(6, 4), (7, -1), (8, 3.05), (9, 3.95), (11, -1), (12, 7), (13, 9)]:
        store.insert(sample(2, value, slope), 1.0)
    store.move_to(sample(1, 5, 1), phi=0.1)
    plus, minus = ({e.sample.value: e.error for e in part} for part in (store.plus, store.minus))
    assert minus == {5: 0, 7: -3, 8: 0, 9: 0, 10: -3}  # (3.6) removes 11 and 12, above f(x₀).
    assert plus.keys() - {12} == {5, 6, 8, 9, 13} and (plus[6], plus[13]) == (3, 1)
    assert [e.distance for e in store.elements] == [0] + [1] * (len(store.elements) - 1)


def test_aggregate_is_the_weighted_average_and_follows_the_centre():
    def f(x):
        return sample(x, np.dot(x, x), 2 * np.array(x))

    store, first, second = BundleStore(f([1, 1]), capacity=3), f([2, 0]), f([0, 3])
    for element in (first, second):
        store.insert(element, store.error_of(element))
    store.note_use(np.array([0.2, 0.6, 0.2]), 0)
    store.insert(f([1, 2]), 1.0)
    assert len(store.elements) == 3
    for centre in ([1, 1], [0.5, 0.2]):
        if centre != [1, 1]:
            store.capacity = 4
            store.move_to(f(centre), phi=1e-12)
        (aggregate,) = [e for e in store.elements if e.sample is None]
        gaps = np.linalg.norm(np.array([first.point, second.point]) - centre, axis=1)
        assert aggregate.gradient == pytest.approx(0.75 * first.gradient + 0.25 * second.gradient)
        assert aggregate.error == pytest.approx(gaps**2 @ [0.75, 0.25])
        assert aggregate.distance >= gaps.max() - 1e-12


def test_idle_elements_go_before_any_is_aggregated():
    store = BundleStore(sample(0, 0, 1), capacity=3)
    store.insert(sample(1, 1, 2), 1.0)
    store.insert(sample(2, 2, 3), 4.0)
    store.note_use(np.array([0.5, 0.0, 0.5]), 0)
    store.insert(sample(3, 3, 4), 9.0)
    assert [e.sample.value for e in store.elements] == [0, 2, 3]


@both_methods
@pytest.mark.parametrize("budget", [2, 5, 12, 40])
def test_bundle_rows_follow_their_definitions(method, budget):
    problem = dc.Problem(dc.Minimize(crescent(dc.Variable(2))))
    bundle = problem.solve([-1.5, 2], method=method, max_evaluations=budget).bundle
    assert bundle.values == pytest.approx([crescent(point) for point in bundle.points])
    moves = bundle.points - bundle.center
    alpha = crescent(bundle.center) - bundle.values + (bundle.subgradients * moves).sum(axis=1)
    both = bundle.plus & bundle.minus
    assert bundle.errors[~both] == pytest.approx(alpha[~both], rel=1e-9, abs=1e-12)
    assert bundle.distances == pytest.approx(np.linalg.norm(moves, axis=1))
    assert (bundle.plus == (bundle.errors >= 0)).all() and both[bundle.distances == 0].all()
    assert (bundle.minus == (bundle.errors <= 0)).all() and (bundle.distances == 0).any()
    assert (bundle.values[~bundle.plus] <= crescent([-1.5, 2])).all()


@both_methods
def test_small_bundle_still_ends_with_real_evidence(method):
    size, rows = 4, np.vstack([np.eye(4), -np.ones(4)])
    f = dc.external(black_box(lambda x: dc.max(rows @ x) + x @ x / 2, 4), dc.Variable(4))
    result = minimise(f, [1, -2, 3, 0.5], method=method, bundle_size=size, delta=1e-3, epsilon=1e-3)
    assert_certified(result)
    assert result.value < 2e-3 and len(result.bundle) <= size
    assert len(result.certificate.points) >= 5 and np.isfinite(result.certificate.points).all()


@both_methods
def test_aggregates_are_valid_cuts_of_a_convex_function(method):
    oracle, seen = black_box(lambda x: dc.norm(x, 1) + dc.max(x) + x @ x, 6), 0
    for budget in (10, 20, 30, 40):
        f = dc.external(oracle, dc.Variable(6))
        options = {"method": method, "bundle_size": 3, "max_evaluations": budget}
        bundle = minimise(f, np.linspace(1, 2, 6), **options).bundle
        seen += bundle.aggregate.sum()
        assert (np.isnan(bundle.values) == bundle.aggregate).all() and len(bundle) <= 3
        assert (np.isnan(bundle.points).all(axis=1) == bundle.aggregate).all()
        for y in np.random.default_rng(0).normal(size=(20, 6)) * bundle.distances.max():
            cuts = oracle(bundle.center)[0] + bundle.subgradients @ (y - bundle.center)
            assert (cuts - bundle.errors <= oracle(y)[0] + 1e-10).all()
    assert seen
