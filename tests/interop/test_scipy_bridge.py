"""dc.minimize, alone and as a method of scipy.optimize.minimize."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import dcmodel as dc

TARGET = np.array([1.0, -2.0])


def through_scipy(fun, x0, args=(), **keywords):
    named = ("jac", "hess", "hessp", "bounds", "constraints", "tol", "callback")
    direct = {name: keywords.pop(name) for name in named if name in keywords}
    return optimize.minimize(fun, x0, args, method=dc.minimize, options=keywords, **direct)


@pytest.fixture(params=[dc.minimize, through_scipy], ids=["direct", "scipy"])
def minimize(request):
    return request.param


def distance(x, target=TARGET):
    return np.sum(np.abs(x - target))


def distance_slope(x, target=TARGET):
    return np.sign(x - target)


def valley(x):
    return 8 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2


def test_a_numpy_function_gives_scipys_result(minimize):
    result = minimize(distance, [0, 0], hess=lambda x: 1 / 0, hessp=lambda x, p: 1 / 0)
    assert isinstance(result, optimize.OptimizeResult)
    assert result.success and result.status == 0 and result.maxcv == 0
    np.testing.assert_allclose(result.x, TARGET, atol=1e-6)
    assert result.fun == distance(result.x)
    assert 1 <= result.nit < result.nfev and np.abs(result.jac).max() <= 1
    assert result.certificate.verify() and isinstance(result.model, dc.DCModel)
    np.testing.assert_array_equal(result.bundle.center, result.x)
    assert "success: True" in repr(result)


@pytest.mark.parametrize("args", [(np.array([3.0, 4.0]),), np.array([3.0, 4.0])])
@pytest.mark.parametrize("jac", [None, "2-point", distance_slope, True])
def test_args_and_every_form_of_jac(minimize, args, jac):
    def both(x, target):
        return distance(x, target), distance_slope(x, target)

    result = minimize(both if jac is True else distance, [0, 0], args, jac=jac)
    assert result.success
    np.testing.assert_allclose(result.x, [3, 4], atol=1e-4)


def test_a_black_box_sees_numbers_of_its_own_within_the_budget(minimize):
    seen = []

    def fun(x):
        seen.append(x.copy())
        value = distance(x)
        x[:] = np.nan
        return value

    result = minimize(fun, [5, 5], jac=distance_slope, maxfev=3)
    assert result.nfev == len(seen) == 3 and result.status == 1
    assert result.fun == min(map(distance, seen))
    np.testing.assert_array_equal(result.jac, distance_slope(result.x))


def test_a_scalar_start_and_a_value_of_one_entry(minimize):
    result = minimize(lambda x: abs(x - 3), 0)
    assert result.x.shape == (1,) and result.x[0] == pytest.approx(3, abs=1e-6)


def test_code_that_needs_a_real_array(minimize):
    A = np.array([[2.0, 1.0], [1.0, 3.0]])
    result = minimize(lambda x: np.abs(A.dot(np.asarray(x)) - TARGET).sum(), [0, 0])
    np.testing.assert_allclose(result.x, np.linalg.solve(A, TARGET), atol=1e-6)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(None, 0.5), (-1, None)], [0.5, -1]),
        ([(0, 0.5), (0, 0.5)], [0.5, 0]),
        (np.array([[2, 2], [-np.inf, np.inf]]), [2, -2]),
        ([(np.array([0]), np.array([0.5])), (0, 1)], [0.5, 0]),
        ([(0, 0.5)], [0.5, 0]),
        (Bounds(0, 0.5), [0.5, 0]),
        (Bounds([-np.inf, -1], [0.5, np.inf]), [0.5, -1]),
    ],
)
def test_every_form_of_bounds(minimize, bounds, expected):
    np.testing.assert_allclose(minimize(distance, [9, 9], bounds=bounds).x, expected, atol=1e-6)


def disc(x, radius=1):
    return radius**2 - x[0] ** 2 - x[1] ** 2


def two_rows(x):
    return [x @ x, x[0] - x[1] ** 2]


def two_rows_jacobian(x):
    return np.array([2 * x, [1, -2 * x[1]]])


CONSTRAINTS = {
    "dict": {"type": "ineq", "fun": disc},
    "dict with args": [{"type": "EQ", "fun": disc, "args": [3]}],
    "dict with jac": ({"type": "ineq", "fun": disc, "jac": lambda x, r: -2 * x, "args": (0.5,)},),
    "linear": LinearConstraint([[1, 1], [1, -1], [1, 0]], [0, -1, -np.inf], [0, 1, np.inf]),
    "sparse linear": LinearConstraint(sp.csr_matrix([[1.0, 2.0]]), 0),
    "nonlinear": NonlinearConstraint(two_rows, [0.5, 0], [1, 0]),
    "nonlinear with jac": NonlinearConstraint(two_rows, [0.5, 0], [1, np.inf], two_rows_jacobian),
    "sparse jac": NonlinearConstraint(two_rows, 0, 1, lambda x: sp.coo_array(two_rows_jacobian(x))),
    "mixed": [LinearConstraint([1, 0], ub=0.2), {"type": "ineq", "fun": disc}],
}


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_every_form_of_constraint_matches_slsqp(name):
    def fun(x):
        return np.sum((x - TARGET) ** 2)

    common = {"x0": [0.5, -0.5], "constraints": CONSTRAINTS[name]}
    reference = optimize.minimize(fun, method="SLSQP", tol=1e-10, **common)
    result = through_scipy(fun, **common)
    assert result.success and result.maxcv <= 1e-5
    assert result.fun == pytest.approx(reference.fun, abs=1e-4)
    np.testing.assert_allclose(result.x, reference.x, atol=5e-3)


def test_a_vector_constraint_is_called_once_a_point():
    points = []

    def rows(x):
        points.append(tuple(x))
        return two_rows(x)

    constraint = NonlinearConstraint(rows, 0, 1, two_rows_jacobian)
    result = dc.minimize(distance, [0.5, 0.1], constraints=constraint, maxfev=5)
    assert len(points) <= result.nfev + 1


def test_a_constant_objective_finds_a_feasible_point():
    result = dc.minimize(lambda x: 0, [3, 1], constraints={"type": "eq", "fun": disc})
    assert result.success and np.linalg.norm(result.x) == pytest.approx(1, abs=1e-5)


def test_each_form_of_callback_sees_every_accepted_step(minimize):
    points, states, pairs = [], [], []
    result = minimize(valley, [-1.2, 1], callback=points.append)
    minimize(
        valley, [-1.2, 1], callback=lambda intermediate_result: states.append(intermediate_result)
    )
    minimize(valley, [-1.2, 1], callback=lambda xk, state: pairs.append((xk, state.nit)))
    assert len(points) == result.nit > 3
    np.testing.assert_array_equal(points, [state.x for state in states])
    np.testing.assert_allclose([state.fun for state in states], list(map(valley, points)), 0, 1e-12)
    assert [count for _, count in pairs] == list(range(1, result.nit + 1))


def test_callbacks_stop_as_scipys_do(minimize):
    def halt(xk):
        raise StopIteration

    for callback in (halt, lambda xk, state: True):
        result = minimize(valley, [-1.2, 1], callback=callback)
        assert (result.success, result.status, result.nit) == (False, 99, 1)
    assert minimize(valley, [-1.2, 1], callback=lambda xk: True).success


@pytest.mark.parametrize("limit", [0, 2, 2.0])
def test_maxiter_counts_accepted_steps(minimize, limit):
    result = minimize(valley, [-1.2, 1], maxiter=limit)
    assert (result.success, result.status, result.nit) == (False, 1, limit)
    assert "maxiter" in result.message and result.fun == pytest.approx(valley(result.x))


def test_tol_is_delta_and_disp_is_verbose(minimize, capsys):
    def bowl(x):
        return np.sum(x**4)

    loose = minimize(bowl, [1, 2], tol=0.1, method="classic")
    assert capsys.readouterr() == ("", "")
    tight = minimize(bowl, [1, 2], tol=1e-4, method="classic", disp=1)
    assert capsys.readouterr() != ("", "")
    assert tight.certificate.norm <= 1e-4 < loose.certificate.norm <= 0.1


def test_options_as_a_dict_and_those_of_other_methods():
    with pytest.warns(optimize.OptimizeWarning, match="ignores ftol"):
        result = dc.minimize(valley, [-1.2, 1], options={"maxiter": 1, "ftol": 1e-9})
    assert result.nit == 1


def test_multistart_calls_back_once_a_start():
    points = []
    result = dc.minimize(
        lambda x: np.minimum(abs(x - 1) + 1, abs(x + 4)),
        [1.5],
        bounds=[(-5, 5)],
        starts=6,
        seed=0,
        callback=points.append,
    )
    assert result.x[0] == pytest.approx(-4, abs=1e-6) and len(points) == 6


def test_unbounded_and_infeasible_have_their_own_codes():
    assert dc.minimize(lambda x: -abs(x[0]), [1]).status == 3
    contradiction = [LinearConstraint([1], lb=1), LinearConstraint([1], ub=0)]
    assert dc.minimize(lambda x: x[0], [1], constraints=contradiction).status == 4


def test_the_users_own_exception_passes_through(minimize):
    def broken(x):
        raise KeyError("mine")

    for keywords in ({"fun": broken}, {"fun": broken, "jac": True}, {"callback": broken}):
        with pytest.raises(KeyError, match="mine"):
            minimize(**{"fun": distance, "x0": [0, 0], **keywords})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"fun": "x**2"}, "Pass a function"),
        ({"fun": lambda x: x}, "scalar"),
        ({"fun": lambda x: None}, "What fun returned"),
        ({"fun": lambda x: (x @ x, 2 * x)}, "jac=True"),
        ({"fun": lambda x: x[0] + dc.Variable()}, "other than its argument"),
        ({"jac": True}, "must return"),
        ({"jac": "exact"}, "The jac of fun"),
        ({"jac": lambda x: [1, 2, 3]}, "subgradient of shape"),
        ({"x0": [[0, 0]]}, "x0 has shape"),
        ({"x0": [0, np.nan]}, "NaN"),
        ({"bounds": (0, 1)}, "sequence of pairs"),
        ({"bounds": [(0, 1)] * 3}, "3 entries"),
        ({"bounds": [(1, 0)] * 2}, "crossed"),
        ({"constraints": disc}, "cannot be constraint 0"),
        ({"constraints": {"fun": disc}}, '"type" of constraint 0'),
        ({"constraints": {"type": "eq"}}, "fun of constraint 0"),
        ({"constraints": LinearConstraint([1, 1, 1], 0)}, "3 columns"),
        ({"constraints": NonlinearConstraint(disc, 1, 0)}, "lb <= ub"),
        ({"constraints": NonlinearConstraint(two_rows, [0] * 3, 1)}, "3 entries"),
        ({"constraints": NonlinearConstraint(two_rows, 0, 1, lambda x: x)}, "a row for each"),
        ({"callback": 3}, "callback"),
        ({"maxiter": -1}, "maxiter"),
        ({"maxiter": 5, "starts": 3}, "max_evaluations"),
        ({"maxitre": 5}, "maxitre"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(dc.Error, match=message):
        dc.minimize(**{"fun": distance, "x0": [0, 0], **keywords})


def untraceable_levels(n, jump_in=None):
    """A linear program whose n rows are known only by their values, and the list of their calls."""
    calls = []

    def levels(x):
        calls.append(None)
        rows = 1 + np.cumsum([0.9 * v if v > 0 else v / 0.9 for v in x]) / 12
        return (
            rows
            if jump_in is None
            else rows + 1e-3 * np.floor(1e7 * x[0]) / 1e4 * np.eye(n)[jump_in]
        )

    limits = {"type": "ineq", "fun": levels}
    options = {"max_evaluations": 25}
    result = dc.minimize(
        np.sum, np.zeros(n), bounds=[(-0.5, 1)] * n, constraints=limits, options=options
    )
    return result, calls


def test_jumps_are_sought_in_all_rows_at_once():
    result, calls = untraceable_levels(20)
    assert len(calls) <= 4 * 41 * result.nfev + 400
    assert "jumps" not in result.message


@pytest.mark.parametrize("row", [0, 7])
def test_a_jump_in_one_row_is_found(row):
    assert "jumps" in untraceable_levels(8, row)[0].message


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_the_habits_of_trust_constr():
    def vee(x):
        return np.abs(x - [1, 2]).sum() + (x @ x) ** 2

    settings = {"method": "trust-constr", "options": {"initial_tr_radius": 2, "maxfev": np.inf}}
    assert dc.minimize(vee, [3, 3], **settings).success
    for callback in (lambda intermediate_result: True, lambda *args: args[1].niter > 0):
        assert dc.minimize(vee, [3, 3], callback=callback, **settings).nit == 1
    assert dc.minimize(vee, [3, 3], callback=lambda intermediate_result: True).success
