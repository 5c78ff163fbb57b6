"""Sensitivities and Jacobians, against closed forms and differences of solves."""

import numpy as np
import pytest

import dcmodel as dc

RNG = np.random.default_rng(3)
A, b = RNG.normal(size=(12, 4)), RNG.normal(size=12)


def solved(f, constraints=(), x0=None):
    return dc.Problem(dc.Minimize(f), constraints).solve(x0)


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_lasso_by_its_weight_and_by_all_its_data(unit):
    units = np.array([1, unit, 1 / unit, 1])
    u, weight, y = dc.Variable(4), dc.Parameter(value=2.0), dc.Parameter(12, value=b)
    x = u * units
    objective = dc.Minimize(dc.sum_squares(A @ x - y) / 2 + weight * dc.norm(x, 1))
    result = dc.Problem(objective).solve()
    on = abs(result[x]) > 1e-7
    assert 0 < on.sum() < 4
    inverse = np.zeros((4, 4))
    inverse[np.ix_(on, on)] = np.linalg.inv(A[:, on].T @ A[:, on])
    assert result.sensitivity(x, weight) == pytest.approx(-inverse @ np.sign(result[x]), abs=1e-8)
    assert result.sensitivity(x, y) == pytest.approx(inverse @ A.T, abs=1e-8)
    assert result.sensitivity(objective, weight) == pytest.approx(abs(result[x]).sum())


MODELS = {
    "least deviations": lambda x, r, p: (dc.norm(r, 1), []),
    "minimax": lambda x, r, p: (dc.norm(r, np.inf), []),
    "largest squares": lambda x, r, p: (dc.sum_largest(r**2, 3), []),
    "hinges": lambda x, r, p: (dc.pos(r).sum() + p * dc.sum_squares(x), []),
    "maxima": lambda x, r, p: (dc.maximum(r, -2 * r, r**2).sum(), []),
    "groups": lambda x, r, p: (r @ r + 5 * p * dc.norm(x.reshape(2, 2), axis=1).sum(), []),
    "capped": lambda x, r, p: (dc.minimum(abs(r), p).sum(), []),
    "median": lambda x, r, p: (dc.median(abs(r)) + x @ x, []),
    "where": lambda x, r, p: (dc.where(r > 0, r + r**2, -r).sum(), []),
    "ball": lambda x, r, p: (dc.max(r), [dc.norm(x) <= p / 10, x[0] + x[1] == p / 20]),
    "kinked row": lambda x, r, p: (r @ r, [dc.norm(x, 1) <= p / 4, x >= -0.1 * p]),
    "eigenvalue": lambda x, r, p: (dc.lambda_max(r[:9].reshape(3, 3)) + 20 * x @ x, []),
    "modulus": lambda x, r, p: (abs(r[:6] + 1j * r[6:]).sum(), []),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_against_differences_of_solves(model):
    x, p = dc.Variable(4, bounds=(-3, 0.3)), dc.Parameter(value=1.0)
    f, constraints = model(x, A @ x - b * p - np.sin(p + np.arange(12)) / 3, p)
    problem = dc.Problem(dc.Minimize(f), constraints)
    result, ends = problem.solve(), []
    for p.value in (1.001, 0.999):
        ends.append(problem.solve(result))
    assert result.sensitivity(x, p) == pytest.approx((ends[0].x - ends[1].x) / 0.002, abs=5e-3)
    assert result.sensitivity(f, p) == pytest.approx(
        (ends[0].value - ends[1].value) / 0.002, abs=1e-4
    )


def test_where_there_is_no_derivative():
    x, p = dc.Variable(2, name="x"), dc.Parameter(name="p", value=1.0)
    for result, words in [
        (solved(dc.sum_squares(x - p) + 2 * abs(x[0])), r"abs\(x\[0\]\) is on the point"),
        (solved(dc.sum_squares(x - p), [(x[0] <= 1).named("cap")]), "cap is on the point"),
        (solved(-x.sum(), [x <= 1, x.sum() <= 2 * p]), "on the point"),
        (solved(abs(x.sum() - p)), "not isolated"),
        (solved(dc.lambda_max(np.diag(x)) + x @ x, [x.sum() == p]), "tied eigenvalues"),
        (solved(dc.external(lambda v: (v @ v, 2 * v), x - p)), "external terms"),
        (dc.Problem(dc.Minimize(dc.exp(x - p).sum())).solve(max_evaluations=1), "certified"),
    ]:
        with pytest.raises(dc.Error, match=words):
            result.sensitivity(x, p)
    result = solved(dc.sum_squares(x - p))
    with pytest.raises(dc.Error, match="not a parameter of this problem"):
        result.sensitivity(x, dc.Parameter(value=1))
    with pytest.raises(dc.Error, match=r"result\.jacobian"):
        result.sensitivity(x, x)


def test_whole_variables_are_held():
    x, n, p = dc.Variable(), dc.Variable(integer=True, bounds=(0, 9)), dc.Parameter(value=2.2)
    result = solved((x - n - p) ** 2 + (n - p) ** 2)
    assert result.sensitivity([x, n], p) == pytest.approx([1, 0])


def test_a_plain_jacobian():
    X, y = dc.Variable((2, 2)), dc.Variable()
    result = solved(dc.sum_squares(X - [[1, 2], [3, 4]]) + abs(y))
    assert result.jacobian(X[0] ** 2 + abs(y), X) == pytest.approx(
        np.array([[[2, 0], [0, 0]], [[0, 4], [0, 0]]])
    )
    assert result.jacobian(np.exp(1j * y), y) == pytest.approx(1j)
    with pytest.raises(dc.Error, match="sits on a kink"):
        result.jacobian(X[0] ** 2 + abs(y), y)


@pytest.mark.parametrize("shape", [(20, 30), (50, 10), (60, 200)])
def test_the_zeros_of_a_lasso_are_exact(shape):
    X, y, w = RNG.normal(size=shape), RNG.normal(size=shape[0]), dc.Variable(shape[1])
    result = solved(dc.sum_squares(X @ w - y) + 8 * dc.norm(w, 1))
    slack = abs(2 * X.T @ (X @ result.x - y)) < 8 - 1e-4
    assert slack.any() and not result.x[slack].any() and result.certificate.verify()
