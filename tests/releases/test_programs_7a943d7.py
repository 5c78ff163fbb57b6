"""Programs in the style of the manual of release 7a943d7. If one fails, mend the package."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp
import sympy

import dcmodel as dc

SHOPS = np.array([[0, 0], [1, 3], [2, 1], [9, 8], [10, 6]])


def near(value, tolerance=1e-4):
    return pytest.approx(value, abs=tolerance)


def valley(x):
    return 8 * np.abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2


def depot_problem():
    depot = dc.Variable(2, name="depot")
    cost = dc.minimum(dc.norm(depot - SHOPS, 1, axis=1), 6)
    return depot, cost, dc.Problem(dc.Minimize(dc.sum(cost)))


def test_capped_fit():
    t = np.arange(8.0)
    y = np.array([1, 3, 5, 7, 40, 11, 13, -20])
    a, b = dc.Variable(name="a"), dc.Variable(name="b")
    loss = dc.sum(dc.minimum(abs(a * t + b - y), 5))
    result = dc.Problem(dc.Minimize(loss), [a >= 0]).solve(x0={a: 1, b: 0})
    assert result.status == "stationary" and result.status is dc.Status.STATIONARY
    assert result.x == near([2, 1]) and result.certificate.verify()


def test_tutorial():
    depot, cost, problem = depot_problem()
    result = problem.solve(x0=[3, 3])
    assert depot.value == near([1, 1]) and result[cost] == near([2, 2, 1, 6, 6])
    assert result.active[cost].branches[1].tolist() == [False, False, False, True, True]
    best = problem.solve(x0=[9, 7], starts=[[9, 7], [3, 3]])
    assert [run.value for run in best.runs] == near([17, 21])
    quiet = dc.norm(depot - [1, 0.5]) >= 2
    result = dc.Problem(problem.objective, [quiet]).solve(x0=[1.2, 3])
    assert result.value == near(18.5) and quiet.dual_value == near(1)
    assert result.active[quiet].active


def test_bundle_model_and_pictures():
    _, _, problem = depot_problem()
    problem.solve(x0=[3, 3], method="classic", max_evaluations=4)
    bundle, model = problem.bundle, problem.model
    assert bundle.values[0] == near(problem.oracle(bundle.center)[0])
    assert len(bundle.to_dataframe()) == len(bundle.points)
    d = model.minimize()
    assert model(d) == near(model.p * model.delta_plus(d) + (1 - model.p) * model.delta_minus(d))
    assert model.subproblem(0).var_dict["d"].size == 2
    for draw in (problem.plot, problem.plot_model, problem.result.plot):
        ax = plt.figure().add_subplot()
        assert draw(ax=ax) is ax and ax.has_data()
        plt.close(ax.figure)


def test_model_by_hand():
    model = dc.DCModel(plus=([[1.0], [-1.0]], [0, 0]), minus=([[1.0]], [0]), p=0.25, gamma=2.0)
    assert model([-2]) == near(-1) and model.minimize() == near([-1])
    formula = model.to_sympy()
    assert float(formula.subs(dict.fromkeys(formula.free_symbols, -2))) == near(-1)


def test_dual_values():
    x = dc.Variable(2, name="x", bounds=(0, None))
    budget = x[0] + 2 * x[1] <= 4
    curve = x[0] * x[1] >= 1.5
    dc.Problem(dc.Maximize(x[0] - abs(x[1])), [budget, curve]).solve(x0=[2, 1])
    assert x.value == near([3, 0.5])
    assert [budget.dual_value, curve.dual_value] == near([1.75, 1.5], 1e-3)


def test_parameter():
    x = dc.Variable(name="x")
    weight = dc.Parameter(name="weight")
    problem = dc.Problem(dc.Minimize((x - 3) ** 2 + weight * abs(x)))
    for weight.value in (1, 2, 4):
        assert problem.solve()[x] == near(3 - weight.value / 2, 1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "structured", "epsilon": 1e-4, "delta": 1e-6, "bundle_size": 5},
        {"method": "classic", "descent": 0.1, "reduction": 0.6, "increase": 1e5, "balance": 0.6},
        {"max_evaluations": 500, "time_limit": 600, "verbose": True, "callback": None},
        {"starts": 3, "n_jobs": 1, "seed": 7},
    ],
)
def test_options(options):
    x = dc.Variable(2, bounds=(-5, 5))
    result = dc.Problem(dc.Minimize(dc.norm(x - [1, 2], np.inf))).solve([3, -1], **options)
    assert result.success and result.x == near([1, 2], 2e-2)


def test_sparse_matrices_and_pandas():
    frame = pd.DataFrame({"hours": [1, 2, 3, 4], "crew": [1, 1, 2, 5]})
    bill = pd.Series([5, 8, 13, 22])
    for matrix in (frame.to_numpy(), sp.csr_array(frame.to_numpy())):
        x = dc.Variable(2, name="x")
        assert dc.Problem(dc.Minimize(dc.norm(matrix @ x - bill, 1))).solve().x == near([3, 2])


def test_piecewise_function():
    use = dc.Variable(name="use")
    tariff = np.where(use < 2, use**2, 3 + use / 2)
    assert dc.Problem(dc.Minimize(tariff + (use - 5) ** 2)).solve()[use] == near(4.75, 1e-2)


def test_black_box():
    def largest_eigenvalue(d):
        values, vectors = np.linalg.eigh(np.array([[0, 1], [1, 2]]) + np.diag(d))
        return values[-1], vectors[:, -1] ** 2

    d = dc.Variable(2, name="d")
    result = dc.Problem(dc.Minimize(dc.external(largest_eigenvalue, d)), [dc.sum(d) == 0]).solve()
    assert result.value == near(2)


def test_callback_and_oracle():
    f = valley(dc.Variable(2, name="x"))
    problem = dc.Problem(dc.Minimize(f))
    result = problem.solve(x0=[-1, 2], callback=lambda record: record.value < 1)
    assert result.status == "interrupted" and result.value < 1
    assert problem.solve().value == near(0)
    assert len(problem.result.history.to_dataframe()) == len(problem.result.history)
    value, subgradient = dc.compile(f)([2, 1])
    assert value == 25 and subgradient == near([34, -8])


def test_failures():
    x = dc.Variable()
    assert dc.Problem(dc.Minimize(x)).solve().status == "unbounded"
    assert dc.Problem(dc.Minimize(x), [x >= 1, x <= 0]).solve().status == "infeasible"
    with pytest.raises(dc.Error) as caught:
        dc.Problem(dc.Minimize(x)).solve(descent=2)
    assert isinstance(caught.value, ValueError)


def test_cvxpy():
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.norm(x - 1)), [x[0] + 2 * x[1] <= 4])
    value = problem.solve(method="dcmodel", dc_method="structured", x0={x: [2, 0.5]})
    assert problem.status == "optimal" and value == near(np.sqrt(10)) and x.value == near([4, 0])
    assert problem.solver_stats.extra_stats.certificate.verify()


def test_scipy():
    bounds = [(None, 0.5), (None, None)]
    result = scipy.optimize.minimize(valley, [-1, 2], method=dc.minimize, bounds=bounds)
    assert result.status == 0 and result.x == near([0.5, 0.25]) and result.certificate.verify()
    options = {"tol": 1e-6, "maxfev": 500, "maxiter": 500, "disp": False}
    result = dc.minimize(
        lambda x, a: (abs(x[0] - a), np.sign(x - a)), [0], (2,), jac=True, **options
    )
    assert result.x == near([2], 1e-3)


def test_sympy():
    u, v = sympy.symbols("u v")
    f = sympy.Max(u**2, sympy.Abs(v - 2))
    result = dc.Problem(dc.Minimize(f), [sympy.Eq(u, v)]).solve(x0={u: 3, v: 3})
    assert [result[u], result[f]] == near([1, 1])
    exported = dc.pos(dc.Variable(name="w") - 1).to_sympy()
    assert exported == sympy.Max(0, sympy.Symbol("w", real=True) - 1)
