"""The pictures, checked by the data that they draw."""

import numpy as np
import pytest

import dcmodel as dc

pytest.importorskip("matplotlib").use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def line(ax, label):
    (found,) = (one for one in ax.lines if one.get_label().startswith(label))
    return found


def curve(ax, label):
    return line(ax, label).get_xydata().T


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def hatched(ax, point):
    """Whether a point, in the units of the axes, is shaded as infeasible."""
    pixel = ax.transData.transform(point)
    return any(
        path.contains_point(pixel, area.get_transform())
        for area in ax.collections
        if area.get_hatch()
        for path in area.get_paths()
    )


def valleys(**options):
    x = dc.Variable(2, name="x")
    problem = dc.Problem(dc.Minimize(abs(x[0] ** 2 - 1) + abs(x[1] - x[0])))
    problem.solve(x0=[0.1, 2], **options)
    return problem


def test_the_cuts_along_a_line():
    problem = valleys(method="classic", epsilon=2, max_evaluations=5)
    ax, bundle, model = problem.plot_model([3, 4]), problem.bundle, problem.model
    t, values = curve(ax, "f")
    steps = np.outer(t, [0.6, 0.8])
    a, b = (bundle.center + steps).T
    assert values == pytest.approx(abs(a**2 - 1) + abs(b - a))
    for name, part in (("^+", model.delta_plus), ("^-", model.delta_minus), ("_p", model)):
        drawn = curve(ax, rf"$\Delta{name}")[1]
        assert drawn == pytest.approx([bundle.values[0] + part(d) for d in steps])
    pieces = np.array([one.get_ydata() for one in ax.lines if one.get_linestyle() == ":"])
    assert pieces.min(axis=0) == pytest.approx(curve(ax, r"$\Delta^-")[1][[0, -1]])
    assert line(ax, "pieces of $I_+").get_linestyle() != ":"


def depot(scale=1.0, **options):
    shops, x = np.array([[0, 0], [1, 3], [2, 1], [9, 8], [10, 6]]), dc.Variable(2, name="x")
    cost = dc.minimum(dc.norm(x - scale * shops, 1, axis=1), 6 * scale)
    problem = dc.Problem(dc.Minimize(dc.sum(cost)))
    problem.solve(x0=3 * scale, **options)
    return problem


@pytest.mark.parametrize("snapshot", [None, 0, -2])
def test_the_parts_along_a_line(snapshot):
    problem = depot(keep_models=True)
    shown = problem.result if snapshot is None else problem.result.snapshots[snapshot]
    ax, model = problem.plot_model([3, 4], snapshot=snapshot), shown.model
    t, values = curve(ax, "f")
    steps = np.outer(t, [0.6, 0.8])
    assert values == pytest.approx([problem.oracle(shown.bundle.center + d)[0] for d in steps])
    base, tilts = shown.bundle.values[0], {}
    for name in ("convex", "concave", "piecewise"):
        removed = base + np.array([getattr(model, name)(d) for d in steps]) - curve(ax, name)[1]
        tilts[name] = removed[-1] / t[-1]
        assert removed == pytest.approx(tilts[name] * t, abs=1e-9)
    assert (tilts["piecewise"], tilts["convex"]) == pytest.approx((0, -tilts["concave"]), abs=1e-9)
    assert curve(ax, "concave")[1].max() == pytest.approx(base)
    assert not any("Delta" in label for label in legend(ax))


@pytest.mark.parametrize("scale", [1e-4, 1, 1e5])
@pytest.mark.parametrize("direction", [None, [1, 0]])
def test_the_range_reaches_a_concave_kink(scale, direction):
    t, values = curve(depot(scale).plot_model(direction), "f")
    slopes = np.diff(values)[np.diff(t) > 1e-6 * scale] / np.diff(t)[np.diff(t) > 1e-6 * scale]
    assert np.diff(slopes).min() < -0.2


def kinks(ax, label):
    found = [one.get_offsets()[:, 0] for one in ax.collections if one.get_label() == label]
    return np.unique(np.round(np.concatenate([[], *found]), 6)).tolist()


def on_a_line(build, x0, limits):
    problem = dc.Problem(dc.Minimize(build(dc.Variable(name="x"))))
    problem.solve(x0=x0)
    ax = plt.subplots()[1]
    ax.set_xlim(*limits)
    return problem.plot_model(ax=ax)


def test_the_kinks_are_marked_where_they_lie():
    ax = on_a_line(lambda x: dc.minimum(abs(x - 1), 2.123) + dc.pos(x - 2.01), 0.5, (-3, 4))
    assert kinks(ax, "upward kinks") == [1, 2.01] and kinks(ax, "downward kinks") == [-1.123, 3.123]
    assert not ax.get_legend().get_title().get_text()


def test_bends_that_cancel_are_taken_out():
    ax = on_a_line(lambda x: abs(x) + 900 * abs(x - 1) - 450.1 * abs(2 * x - 2), -0.5, (-2, 2))
    t, concave = curve(ax, "concave")
    assert concave == pytest.approx(-0.2 - 0.4 * np.maximum(t - 1, 0), abs=1e-6)
    assert curve(ax, "convex")[1] + concave + 0.2 == pytest.approx(curve(ax, "f")[1])
    assert "bends that cancel" in ax.get_legend().get_title().get_text()


def test_the_parts_of_a_broken_line_fit_are_legible():
    years = np.linspace(1958, 2002, 400)
    data = 315 + 0.02 * (years - 1958) ** 2 + np.random.default_rng(0).normal(size=400)
    c, knot = dc.Variable(3), dc.Variable()
    trend = c[0] + c[1] * (years - 1958) + c[2] * dc.pos(years - knot)
    problem = dc.Problem(dc.Minimize(dc.norm(trend - data, 1)))
    problem.solve(x0={c: [315, 0.5, 1], knot: 1975})
    ax = problem.plot_model()
    low, high = ax.get_ylim()
    for name in ("convex", "concave"):
        heights = curve(ax, name)[1]
        assert np.mean((low < heights) & (heights < high)) > 0.3
    assert kinks(ax, "downward kinks") and "cancel" in ax.get_legend().get_title().get_text()


def test_the_range_stops_soon_after_a_bound():
    problem = dc.Problem(dc.Minimize(abs(dc.Variable(bounds=(1, None)))))
    problem.solve(x0=5)
    low, high = problem.plot_model().get_xlim()
    assert 0 < 1 - low < 0.2 * (high - 1)


def test_pictures_of_timestamps_show_the_seconds():
    t = dc.Variable()
    errors = abs(t - (1.7e9 + np.array([0, 10, 20, 300])))
    problem = dc.Problem(dc.Minimize(dc.sum(dc.minimum(errors, 60))))
    problem.solve(x0=1.7e9 + 35)
    for ax in (problem.plot(), problem.plot_model()):
        assert 20 < np.ptp(ax.get_xlim()) < 1000 and ax.get_ylim()[0] < 80


def test_a_mixed_objective_shows_the_cuts_as_well():
    x = dc.Variable(name="x")
    f = dc.external(lambda v: (abs(v), np.sign(v)), x) + dc.minimum(abs(x - 2), 1) / 2
    problem = dc.Problem(dc.Minimize(f))
    problem.solve(x0=0.5)
    labels = legend(problem.plot_model())
    assert "concave part" in labels and sum("Delta" in label for label in labels) == 3


def test_the_landscape_at_a_snapshot():
    problem = valleys(keep_models=True)
    first, ax = problem.plot(snapshot=0), problem.plot(snapshot=1)
    assert ax.axis() == first.axis()
    centres = [snapshot.bundle.center for snapshot in problem.result.snapshots[:2]]
    np.testing.assert_array_equal(curve(ax, "path").T, centres)
    np.testing.assert_array_equal(curve(ax, "centre").ravel(), centres[1])


@pytest.mark.parametrize(("size", "method"), [(1, "classic"), (2, "structured"), (3, "classic")])
def test_an_animation_has_a_frame_for_each_snapshot(size, method, tmp_path):
    problem = dc.Problem(dc.Minimize(dc.sum(dc.minimum(abs(dc.Variable(size) - 1), 2))))
    result = problem.solve(x0=2.5, method=method, keep_models=True, max_evaluations=4)
    problem.animate().save(tmp_path / "models.gif", writer="pillow", dpi=30)
    frames = pytest.importorskip("PIL.Image").open(tmp_path / "models.gif").n_frames
    assert frames == len(result.snapshots) > 1


def test_before_the_end_the_line_follows_the_step():
    problem = valleys(method="classic", max_evaluations=3)
    step = problem.model.minimize()
    (t,), (height,) = curve(problem.plot_model(), "model's step")
    assert t == pytest.approx(np.linalg.norm(step))
    assert height == pytest.approx(problem.bundle.values[0] + problem.model(step))


def test_maximised_with_a_penalty_and_a_parameter_that_changed_since():
    x, gain = dc.Variable(name="x"), dc.Parameter(value=3)
    problem = dc.Problem(dc.Maximize(gain * x), [x**2 <= 4])
    problem.solve(x0=0.5)
    gain.value = -1
    ax = plt.subplots()[1]
    ax.set_xlim(1, 3)
    t, values = curve(problem.plot_model(ax=ax), "−f + penalty")
    assert (t[0], t[-1]) == pytest.approx((1, 3))
    assert values[t <= 2] == pytest.approx(-3 * t[t <= 2]) and (values[t > 2.01] > -6).all()
    assert hatched(ax, (2.5, -6)) and not hatched(ax, (1.5, -6))
    ax = problem.plot()
    t, values = curve(ax, "f")
    assert values == pytest.approx(3 * t) and curve(ax, "solution").ravel() == pytest.approx([2, 6])
    assert hatched(ax, (2.2, 5)) and not hatched(ax, (1.8, 5))


def test_an_infeasible_end_shows_the_function_that_the_model_describes():
    x = dc.Variable(name="x")
    problem = dc.Problem(dc.Minimize(x), [x**2 <= -1])
    assert problem.solve(x0=1).status == "infeasible"
    ax = problem.plot_model()
    t, values = curve(ax, ax.get_ylabel())
    centre, height = curve(ax, "centre").ravel()
    assert np.interp(centre, t, values) == pytest.approx(height)


def test_contours_path_bundle_and_infeasible_regions():
    x = dc.Variable(2, name="x", bounds=([-0.5, -9], None))
    problem = dc.Problem(dc.Minimize(x[0] + 2 * x[1]), [dc.norm(x) <= 1])
    result = problem.solve(x0=[0.5, 0.5])
    ax = plt.subplots()[1]
    ax.set(xlim=(-2, 2), ylim=(-2, 2))
    assert problem.plot(ax) is ax and ax.get_xlim() == (-2, 2)
    contours = next(c for c in ax.collections if getattr(c, "filled", None) is False)
    for level, path in list(zip(contours.levels, contours.get_paths(), strict=True))[1:-1]:
        assert path.vertices @ [1, 2] == pytest.approx(level)
    np.testing.assert_array_equal(curve(ax, "path").T, [r.x for r in result.history if r.accepted])
    bundle, plus, minus = result.bundle, line(ax, "points of $I_+"), line(ax, "points of $I_-")
    np.testing.assert_array_equal(plus.get_xydata(), bundle.points[bundle.plus])
    assert plus.get_marker() != minus.get_marker()
    assert hatched(ax, (1.5, 1.5)) and hatched(ax, (-0.8, 0.1)) and not hatched(ax, (0.8, 0.1))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[0]", "x[1]") and "infeasible" in legend(ax)


@pytest.mark.parametrize("size", [1, 2])
def test_f_is_never_evaluated_outside_the_bounds(size):
    seen = []

    def f(v):
        seen.append(v)
        return v.sum(), np.ones(size)

    problem = dc.Problem(dc.Minimize(dc.external(f, dc.Variable(size, bounds=(0.1, 0.7)))))
    problem.plot()
    problem.solve(x0=0.5)
    seen.clear()
    problem.plot(), problem.plot_model(), problem.plot_model(np.arange(1, size + 1))
    assert len(seen) > 500 and np.min(seen) == 0.1 and np.max(seen) == 0.7


def test_linear_equalities_are_drawn_and_the_default_line_keeps_to_them():
    x = dc.Variable(2, name="x")
    problem = dc.Problem(dc.Minimize(dc.norm(x - [1, 2], 1) + x[0] ** 2), [x[0] + 3 * x[1] == 1])
    problem.solve(x0=[4, -1])
    assert "equality" in legend(problem.plot())
    assert "infeasible" not in legend(problem.plot_model())
    assert "infeasible" in legend(problem.plot_model([1, 0]))


def test_convergence_shows_every_evaluation():
    result = valleys(method="classic", max_evaluations=30).result
    ax = result.plot()
    counts, values = curve(ax, "centre")[:, :-1]
    assert values.tolist() == [result.history[int(i) - 1].value for i in counts]
    trials = [i for one in ax.lines if "trial" in one.get_label() for i in one.get_xdata()]
    assert sorted([*counts, *trials]) == list(range(1, result.evaluations + 1))
    assert ax.get_ylim()[0] <= values.min() and values.max() <= ax.get_ylim()[1]


def test_a_multistart_draws_each_run():
    problem = valleys(starts=4)
    ends = sorted(one.get_ydata()[-1] for one in problem.result.plot().lines)
    assert ends == pytest.approx([run.value for run in problem.result.runs], abs=1e-9)
    assert "other starts" in legend(problem.plot())


def test_a_thousand_variables():
    x = dc.Variable(1000, name="x")
    problem = dc.Problem(dc.Minimize(dc.sum(abs(x - 1) + x**2 / 4)))
    problem.solve()
    t, values = curve(problem.plot_model(np.eye(1000)[7]), "f")
    assert values == pytest.approx(999 / 4 + abs(t) + (1 + t) ** 2 / 4)
    assert np.nanmin(curve(problem.plot_model(), "f")[1]) == pytest.approx(250)
    with pytest.raises(dc.Error, match="1,000 .*plot_model"):
        problem.plot()


@pytest.mark.parametrize(
    "model",
    [
        lambda x: (dc.norm(x), []),
        lambda x: (0 * x[0], []),
        lambda x: (x[0] - abs(x[1]), []),
        lambda x: (dc.sum(x - dc.log(x + 0.1)), []),
        lambda x: (x[0], [x[0] >= 1, x[0] + x[1] <= 0, x[1] >= 0]),
        lambda x: (x[0], [dc.sum_squares(x - 1) == 1]),
        lambda x: (abs(x[0] - 1), [x[1] == 2]),
    ],
    ids=["solved at once", "flat", "unbounded", "domain", "contradiction", "circle", "fixed"],
)
def test_awkward_problems_render_with_odd_names(model):
    f, constraints = model(dc.Variable(2, name=r"$\nonsense{$"))
    problem = dc.Problem(dc.Minimize(f), constraints)
    result = problem.solve()
    figure, axes = plt.subplots(1, 3)
    result.plot(axes[0]), problem.plot(axes[1]), problem.plot_model(ax=axes[2])
    figure.canvas.draw()
    for ax in axes:
        assert np.isfinite(ax.axis()).all() and ax.lines and ax.get_title()


def test_bad_input_is_refused_before_a_figure_is_made():
    with pytest.raises(dc.Error, match=r"problem.solve\(\) first"):
        dc.Problem(dc.Minimize(abs(dc.Variable()))).plot_model()
    problem = valleys()
    for direction, message in (
        ([1, 2, 3], "3 entries"),
        ([0, 0], "zero"),
        ([1, np.nan], "NaN"),
        ("x", "text"),
    ):
        with pytest.raises(dc.Error, match=message):
            problem.plot_model(direction)
    with pytest.raises(dc.Error, match="one Matplotlib Axes"):
        problem.plot(ax=[1, 2])
    for call in (problem.animate, lambda: problem.plot(snapshot=0)):
        with pytest.raises(dc.Error, match="keep_models=True"):
            call()
    for snapshot in (99, -99, 0.5, "0"):
        with pytest.raises(dc.Error, match="whole number from 0"):
            depot(keep_models=True).plot_model(snapshot=snapshot)
    assert not plt.get_fignums()
