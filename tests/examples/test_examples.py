"""Each example runs as a script, draws its picture, and prints what an independent answer says."""

import re
import runpy
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

matplotlib = pytest.importorskip("matplotlib")
pytest.importorskip("sklearn")
pytest.importorskip("pandas")
matplotlib.use("Agg")

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs an example in an empty folder. Returns its variables, with its output as "printed"."""
    import matplotlib.pyplot as plt

    def script(name, status="stationary"):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [f"{name}.py"])
        monkeypatch.setattr(plt, "show", lambda: pytest.fail("An example must not open a window."))
        names = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert [path.name for path in tmp_path.iterdir()] == [f"{name}.png"]
        assert plt.imread(tmp_path / f"{name}.png")[..., :3].std() > 0.05
        assert names["result"].status == status
        assert names["result"].certificate.verify()
        return names | {"printed": capsys.readouterr().out}

    yield script
    plt.close("all")


def test_every_example_has_a_test():
    assert {
        path.stem for path in EXAMPLES.glob("*.py") if f"test_{path.stem}" not in globals()
    } == set()


def test_quickstart(run):
    s = run("quickstart")
    result, printed = s["result"], s["printed"]
    errors = abs(s["A"] @ result[s["w"]] + result[s["c"]] - s["y"])
    assert result.value == pytest.approx(np.minimum(errors, 1).sum())
    assert result.value < np.minimum(abs(s["A"] @ s["least_squares"] - s["y"]), 1).sum() - 1
    assert (errors < 1e-7).sum() >= 11
    assert (
        f"{(errors < 1e-7).sum()} are fitted exactly and {(errors > 1).sum()} are capped" in printed
    )
    assert all(part in printed for part in ("Result: stationary", "Bundle: ", "DCModel: "))


def test_robust_fit(run):
    s = run("robust_fit")
    slopes, levels = np.meshgrid(np.linspace(0, 3, 151), np.linspace(1, 6, 251))
    lines = levels[..., None] + slopes[..., None] * (s["sepal"] - s["sepal"].mean())
    assert s["result"].value <= np.minimum(abs(lines - s["petal"]), 0.5).sum(axis=-1).min() + 0.05
    assert "Capped among setosa: 50 of 50" in s["printed"]


def test_clustering(run):
    s = run("clustering")
    assert s["means"].value <= s["lloyd"].inertia_ * (1 + 1e-4)
    distances = np.linalg.norm(s["result"][s["centres"]][:, None] - s["flowers"], axis=2)
    assert np.array_equal(s["members"], distances == distances.min(axis=0))
    assert s["agree"] >= 130


def test_sparse_recovery(run):
    s = run("sparse_recovery")
    assert s["result"].x == pytest.approx(s["signal"], abs=1e-6)
    assert np.linalg.norm(s["convex"].value - s["signal"]) > 0.1


def test_rational_minimax(run):
    s = run("rational_minimax")
    p, q, t = s["result"][s["p"]], s["result"][s["q"]], s["t"]
    error = np.polyval(p[::-1], t) / np.polyval([*q[::-1], 1], t) - np.exp(t)
    # By Chebyshev's theorem, six alternating peaks prove that no better approximation exists.
    peaks = error[s["peaks"]]
    assert np.count_nonzero(np.diff(np.sign(peaks))) == 5
    assert abs(peaks) == pytest.approx(abs(error).max(), rel=1e-4)


def test_circle_packing(run):
    s = run("circle_packing")
    centres, radius = s["centres"].value, s["radius"].value
    assert radius == pytest.approx((6 * np.sqrt(13) - 13) / 46, abs=1e-7)
    assert np.linalg.norm(centres[s["i"]] - centres[s["j"]], axis=1).min() >= 2 * radius - 1e-7
    assert abs(centres - 0.5).max() <= 0.5 - radius + 1e-7
    assert re.search(r"20 starts +\d+ reached 0.18768", s["printed"])


def test_sympy_model(run):
    s = run("sympy_model")
    golden = (np.sqrt(5) - 1) / 2
    assert s["result"].x == pytest.approx([np.sqrt(golden), golden], abs=1e-7)


def test_output_feedback(run):
    s = run("output_feedback")
    gains = np.reshape(np.meshgrid(*[np.linspace(-2, 2, 101)] * 2), (2, -1)).T[..., None]
    grid = np.linalg.eigvals(s["A"] + s["B"] @ gains @ s["C"]).real.max(axis=1)
    assert s["result"].value <= grid.min() + 1e-6 < 0


def test_battery(run):
    """With the flows as unknowns it is a convex problem."""
    s = run("battery")
    flow = cp.Variable(len(s["load"]), bounds=[-3, 3])
    grid, charge = s["load"] + cp.maximum(flow / 0.95, 0.95 * flow), 5 + cp.cumsum(flow)
    bill = cp.sum(cp.maximum(cp.multiply(s["price"], grid), 0.05 * grid))
    best = cp.Problem(cp.Minimize(bill), [charge >= 0, charge <= 10]).solve("CLARABEL")
    assert s["bill"] == pytest.approx(best, rel=1e-6)


def test_antenna_array(run):
    """It lies between equal weights and the convex design with no floor on the moduli."""
    s = run("antenna_array")
    w, free, toward = s["result"][s["w"]], cp.Variable(16, complex=True), s["steering"](20)
    assert toward @ w == pytest.approx(1) and abs(w).min() >= 0.49999 * abs(w).max()
    best = cp.Problem(cp.Minimize(cp.max(cp.abs(s["aside"] @ free))), [toward @ free == 1])
    peak = abs(s["aside"] @ w).max()
    assert best.solve("CLARABEL") <= peak <= 0.5 * abs(s["aside"] @ s["uniform"]).max()


def test_proved_fit(run):
    s = run("proved_fit", "optimal")
    years, y = s["years"], s["y"]
    i, j = np.triu_indices(len(y), 1)  # The best line passes through two of the points.
    slopes = (y[i] - y[j]) / (years[i] - years[j])
    near = abs(slopes - 0.5) < 0.02
    errors = slopes[near, None] * (years - years[i[near], None]) + y[i[near], None] - y
    assert s["result"].value == pytest.approx(
        np.minimum(abs(errors), 1).sum(axis=1).min(), rel=1e-4
    )
    assert s["local"].value > 1.2 * s["result"].value


def test_unit_commitment(run):
    """With the plants held as they are, it is a convex problem."""
    s = run("unit_commitment", "optimal")
    on, capacity = s["result"][s["on"]], s["capacity"]
    power = cp.Variable(on.shape, bounds=[0.4 * capacity * on, capacity * on])
    rows = [power.sum(axis=0) == s["load"], cp.abs(cp.diff(power, axis=1)) <= 0.6 * capacity]
    fuel = cp.Problem(cp.Minimize(cp.sum(s["rate"].T @ power) + 0.02 * cp.sum_squares(power)), rows)
    starts = np.sum(s["start_up"] * (np.diff(on) > 0))
    assert s["result"].value == pytest.approx(fuel.solve("CLARABEL") + starts, rel=1e-6)


def test_matrix_completion(run):
    s = run("matrix_completion")
    assert s["result"][s["X"]] == pytest.approx(s["truth"], abs=1e-5)
    assert np.linalg.norm(s["convex"][s["X"]] - s["truth"]) > 0.1 * np.linalg.norm(s["truth"])


def test_value_at_risk(run):
    s = run("value_at_risk")
    result, convex = s["result"], s["convex"]
    assert result.value == pytest.approx(np.quantile(-s["returns"] @ result.x, 0.95))
    drawn = np.random.default_rng(0).dirichlet(np.ones(8), 5000)
    assert result.value < np.quantile(-s["returns"] @ drawn.T, 0.95, axis=0).min()
    assert result.value < 0.95 * convex[s["at_risk"]]


def test_plant_sizing(run):
    """The cost is concave in the shipments, so at a minimum each town has one supplier."""
    s = run("plant_sizing")
    served = s["flows"] > s["demand"] / 2
    assert s["capacity"].value == pytest.approx(served @ s["demand"], abs=1e-2)
    cost = 250 * (np.sqrt(1 + served @ s["demand"]) - 1) + served * s["freight"] @ s["demand"]
    assert s["result"].value == pytest.approx(cost.sum(), rel=1e-5)


def test_walkthrough(run):
    s = run("walkthrough")
    assert s["result"].x == pytest.approx([2, 1]) and s["model"].concave(s["d"]) < 0
    assert s["model"].piecewise(s["d"]) == pytest.approx(s["actual"])
    assert s["caps"].weight.tolist() == [1, 1, 1, 1, 0, 1, 1, 0]


def test_branch_model(run):
    """The formulas of the manual."""
    model = run("branch_model")["model"]
    for d in (-3, 0.5, 2, 4):
        assert model.convex([d]) == pytest.approx(abs(d - 0.75) - 0.75)
        assert model.concave([d]) == pytest.approx(min(0, 2 - abs(d - 0.75)))
