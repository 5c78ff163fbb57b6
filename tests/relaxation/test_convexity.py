"""Which models an ordinary solve calls global."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import special

import dcmodel as dc

S = np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]])
M = np.random.default_rng(0).normal(size=(3, 3, 3))
CONVEX = {
    "lasso": lambda x: dc.sum_squares(S @ x - 1) + dc.norm(x, 1),
    "products": lambda x: x @ x + (x - 1) @ S @ (x - 1) + x[0] * x[0],
    "expanded form": lambda x: x[0] ** 2 - x[0] * x[1] + x[1] ** 2 - 0.1 * dc.sum(x[:2] ** 2),
    "roots": lambda x: dc.sqrt(x @ S @ x) + dc.sqrt(1 + dc.sum(x**2)) - x[0],
    "signs from bounds": lambda x: dc.sum(1 / x + x**3 - dc.sqrt(x) + x * dc.log(x)),
    "composition": lambda x: dc.exp(dc.max(abs(x - 1))) + dc.pos(dc.logsumexp(x)) ** 2,
    "a kink out of reach": lambda x: dc.sum(dc.minimum(abs(x - 1), 9)),
    "where": lambda x: dc.sum(dc.where(x > 1, 2 * x - 1, 2 - x)),
    "ordered weights": lambda x: dc.sort(S @ x - 3) @ [-1, 0, 2] + dc.sum_largest(x, 2),
    "divergence": lambda x: special.rel_entr(x[0], x[1]) + dc.sum(dc.huber(x - 1)),
    "matrices": lambda x: dc.lambda_max(M @ x) + dc.sigma_max(M @ x) - dc.log_det(np.diag(x) + S),
}
NONCONVEX = {
    "no concave kink": lambda x: x[0] * x[1] + abs(x[0] - 1),
    "capped": lambda x: dc.sum(dc.minimum(abs(x - 1), 0.5)),
    "nearly a convex form": lambda x: x @ (S - 0.5858 * np.eye(3)) @ x,
    "square of a convex term": lambda x: (dc.norm(x) - 2) ** 2,
    "median": lambda x: dc.median(S @ x),
    "external": lambda x: dc.external(lambda v: (v @ v, 2 * v), x),
}


def solved(formula, constraints=lambda x: [], sense=dc.Minimize, **options):
    x = dc.Variable(3, bounds=(0.1, 3))
    return dc.Problem(sense(formula(x)), constraints(x)).solve(x0=[2, 1, 0.5], **options)


@pytest.mark.parametrize("name", CONVEX)
def test_convex(name):
    result = solved(CONVEX[name])
    assert result.status == "stationary" and result.proved and "global optimum" in result.message
    assert result.value - 1e-5 < result.bound <= result.value and result.gap <= 1e-4


@pytest.mark.parametrize("name", NONCONVEX)
def test_not_convex(name):
    result = solved(NONCONVEX[name])
    assert result.status == "stationary" and not result.proved
    assert (result.bound, result.gap) == (-np.inf, np.inf)
    assert ("globally=True" in result.message) == (name != "external")


@pytest.mark.parametrize(
    ("constraints", "convex"),
    [
        (lambda x: [dc.norm(x) <= 3, dc.sum(x) == 4, dc.min(x) >= 0.2], True),
        (lambda x: [np.diag(x) >> S / 4], True),
        (lambda x: [dc.norm(x) >= 1], False),
        (lambda x: [dc.sum_squares(x) == 4], False),
        (lambda x: [((x[0] - 1.5) ** 2 - 0.1) ** 1.5 <= 9], False),
    ],
)
def test_constraints_and_domains(constraints, convex):
    result = solved(lambda x: dc.sum(dc.log(x)) - x[0], constraints, dc.Maximize)
    assert result.success and result.proved == convex and result.bound >= result.value


def test_the_sign_of_a_parameter_counts_as_it_was_at_the_solve():
    x, weight = dc.Variable(bounds=(-1, 2)), dc.Parameter(value=1)
    problem = dc.Problem(dc.Minimize(weight * abs(x)))
    first = problem.solve(x0=1)
    weight.value = -1
    assert not problem.solve(x0=-0.5).proved and first.proved


@pytest.mark.parametrize("options", [{"method": "classic"}, {"delta": 0.5}, {"max_evaluations": 1}])
def test_only_a_certificate_with_the_default_tolerances_proves(options):
    result = solved(CONVEX["lasso"], **options)
    assert not result.proved and result.bound == -np.inf


def test_what_cvxpy_calls_convex():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Maximize(cp.geo_mean(x)), [cp.pnorm(x, 3) <= 1])
    problem.solve(method="dcmodel")
    assert problem.solver_stats.extra_stats.proved
    assert problem.solver_stats.extra_stats.bound == pytest.approx(3 ** (-1 / 3), rel=1e-6)
