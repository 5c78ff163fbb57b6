"""Small models on which the status was wrong. Each test asserts the right answer."""

import numpy as np

import dcmodel as dc

NOW = 1.7e9  # Unix seconds


def solve(f, constraints=(), **options):
    return dc.Problem(dc.Minimize(f), constraints).solve(**options)


def expect(result, right, tolerance=1e-4):
    close = abs(result.value - right) <= tolerance * max(1, abs(right))
    assert close and result.success, (
        f"{result.status}, f={result.value:.8g}, right={right:.8g}, "
        f"violation={result.violation:.2g} [{result.certificate}]"
    )


def expect_infeasible(result):
    assert result.status == "infeasible", f"{result.status}, violation={result.violation:.2g}"


def test_feasible_lp_with_one_row():
    x, y = dc.Variable(bounds=(0, 1e-3)), dc.Variable(bounds=(0, 3e3))
    expect(solve(x + y, [1e3 * x + y / 1e3 >= 2]), 1000.001)


def test_schedule_in_milliseconds():
    t = dc.Variable(2, bounds=(1.7e12, None))
    expect(solve(t[1] - 1.7e12, [t[1] - t[0] >= 300]), 300)


def test_contradiction_beside_a_large_variable():
    x, z = dc.Variable(2), dc.Variable(bounds=(1e9, None))
    expect_infeasible(solve(z, [dc.sum(x) <= 1, dc.sum(x) >= 1.0001]))


def test_inverse_square_constraint():
    x = dc.Variable(bounds=(1, None))
    expect(solve(x, [1 / x**2 <= 1e-12]), 1e6)


def test_line_through_three_timestamps():
    a, b, t = dc.Variable(), dc.Variable(), NOW + np.arange(3.0)
    expect(solve(dc.norm(a * t + b - [0, 1, 2], 1)), 0)


def test_unbounded_valley():
    x = dc.Variable(2)
    result = solve(abs(x[0] - x[1]) - 1e-7 * x[0])
    assert result.status == "unbounded", f"{result.status} [{result.certificate}]"


def test_heavy_exact_penalty():
    x = dc.Variable(2, bounds=(0, 10))
    expect(solve(1e12 * abs(x[0] - x[1]) + (x[0] - 3) ** 2), 0)


def test_gentle_slope_over_a_long_way():
    x, z = dc.Variable(), dc.Variable(bounds=(0, 1e9))
    expect(solve(abs(x - 1) - z / 1e9), -1)


def test_external_in_mixed_units():
    def f(v):
        slope = np.sign(v - [1e6, 1e-3]) * [1e-6, 1e3]
        return slope @ (v - [1e6, 1e-3]), slope

    expect(solve(dc.external(f, dc.Variable(2))), 0)


def test_wrong_subgradient_earns_no_certificate():
    result = solve(dc.external(lambda v: (((v - 3) ** 2).sum(), np.zeros(2)), dc.Variable(2)))
    assert not result.success or result.value < 1e-6, f"{result.status}, f={result.value:.4g}"


def test_strict_saddle_with_400_unknowns():
    u, v = dc.Variable(200), dc.Variable(200)
    expect(solve(dc.sum_squares(u * v - 1) + 0.1 * (u @ u + v @ v)), 38)


def test_deep_minimum_inside_a_box():
    expect(solve(-dc.exp(dc.Variable(bounds=(0, 300)))), -np.exp(300))


def test_tied_residuals_are_zero():
    a, b, t = dc.Variable(), dc.Variable(), NOW + 60 * np.arange(3.0)
    residual = a * t + b - [0, 5, 2]
    term = dc.norm(residual, 1)
    result = solve(term)
    tied, values = result.active[term].tied, result[residual]
    assert (abs(values[tied]) < 1e-3).all(), f"tied={tied} for residuals {values.round(3)}"


def test_constraint_that_is_flat_far_away():
    x = dc.Variable(2)
    expect(solve(x[0], [dc.sum(dc.exp(x - 100)) >= 1, x[1] <= 50]), 100)


def test_product_constraint_that_is_flat_at_the_start():
    x = dc.Variable(3, bounds=(0, 20))
    expect(solve(-x[2], [x[0] * x[1] == 0, x[2] - x[0] == 3], x0=[1e-14, 1e-14, 3]), -20)


def test_tiny_amplitude_of_a_huge_exponential():
    z = dc.Variable(2)
    result = solve(dc.sum_squares(z[0] * dc.exp(z[1] * np.array([1, 1.1])) - [2, 1]), x0=[1, 30])
    assert not result.success or result.value < 1e-6, f"{result.status}, f={result.value:.4g}"


def test_a_far_pole_is_no_hazard():
    z, T = dc.Variable(2), np.array([100.0, 500, 900])
    result = solve(dc.sum_squares(z[0] / (1 + z[1] * T**3) - [1000, 900, 600]), x0=[1000, 1e-9])
    assert result.success, result.message


def test_unbounded_along_a_curved_valley():
    x, y = dc.Variable(), dc.Variable()
    assert solve(dc.exp(x - y) + dc.exp(y - x) + x, max_evaluations=400).status == "unbounded"


def test_an_infimum_at_infinity_is_not_unbounded():
    result = solve(1 / dc.Variable(bounds=(1, None)))
    assert result.status != "unbounded" and result.value < 1e-3, result.status


def test_hyperbola_beside_a_large_bound():
    x, y = dc.Variable(bounds=(0, None)), dc.Variable(bounds=(0, 1e7))
    result = solve(x, [x * y >= 1], x0=[1, 1])
    assert result.success and abs(result.value / 1e-7 - 1) < 1e-4, (result.status, result.value)


def test_quartic_penalty_beside_a_large_bound():
    x, y = dc.Variable(), dc.Variable(bounds=(None, 1e12))
    expect(solve(x + 10 * dc.pos(x**4 - y)), -1000)


def test_a_steep_variable_does_not_hide_the_slope_of_another():
    result = dc.minimize(lambda x: (x[0] - 3) ** 2 + np.cos(np.exp(x[1])), [0, 40])
    assert not result.success or abs(result.x[0] - 3) < 1e-3, f"success at {result.x}"


def test_a_constraint_jacobian_twice_too_large_ends_soon():
    """SLSQP reaches (1, 0) in 33 evaluations. A prompt `stalled` would do too."""
    circle = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 4 * x}
    result = dc.minimize(
        lambda x: 2 * (x @ x - 1) - x[0],
        [0.5, 0.75**0.5],
        jac=lambda x: 4 * x - [1, 0],
        constraints=circle,
        max_evaluations=300,
    )
    assert result.status != 1, f"out of evaluations at {result.x}"


def test_pinball_loss_with_a_chosen_weight():
    y = np.array([1.0, 2.0, 4.0, 7.0, 11.0])
    result = dc.minimize(lambda q: np.sum(np.abs(y - q) * np.where(y < q, 0.3, 0.7)), [0.0])
    assert abs(result.x[0] - 7) < 1e-5
    assert result.success, result.message


def test_root_of_weighted_squares_at_a_site():
    lat, lon = np.radians([[40.0, 41.0, 40.0], [10.0, 10.0, 12.0]])

    def travel(p):
        h = (
            np.sin((lat - p[0]) / 2) ** 2
            + np.cos(p[0]) * np.cos(lat) * np.sin((lon - p[1]) / 2) ** 2
        )
        return np.arcsin(np.sqrt(h)) @ [5, 1, 1]

    result = dc.minimize(travel, [lat.mean(), lon.mean()])
    assert np.allclose(result.x, [lat[0], lon[0]], atol=1e-6)
    assert result.success, result.message


def test_product_of_roots_from_the_default_start():
    x = dc.Variable(2, bounds=(0, None))
    result = dc.Problem(dc.Maximize(x[0] ** 0.3 * x[1] ** 0.3), [x.sum() <= 2]).solve()
    assert abs(result.value - 1) < 1e-5, (result.status, result.value, result.message)


def test_the_other_entries_go_on_after_one_reaches_an_infinite_slope():
    """The objective is strictly concave, so a local minimum has at most 10 nonzeros."""
    rng = np.random.default_rng(11)
    for _ in range(4):
        A, x = rng.normal(size=(10, 20)), dc.Variable(20, bounds=(0, None))
        b = A[:, :6] @ rng.uniform(1, 20, 6)
        result = solve(dc.sum(dc.sqrt(x)), [A @ x == b], x0=np.ones(20))
        assert np.count_nonzero(result.x > 1e-6) <= 10, result.status
