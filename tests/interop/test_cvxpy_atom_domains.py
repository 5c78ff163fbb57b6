"""Every CVXPY atom that the bridge accepts keeps its domain and its value, at sampled points."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.conj import conj
from cvxpy.atoms.affine.imag import imag
from cvxpy.atoms.affine.real import real

import dcmodel as dc
from dcmodel.interop.cvxpy_atoms import RULES, plainly_nonnegative
from dcmodel.interop.cvxpy_translation import Translation

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:.*conv.* deprecated")
NEAR, FAR = np.array([0.0, 1.0]), np.array([1.0, -1.0])
SHAPE = (2, 2)


def of_matrix(*functions, **settings):
    return {f.__name__: lambda U, f=f: f(U, **settings) for f in functions}


# Each takes a 2 x 2 matrix, and has the atom of its name at the top.
ATOMS = {
    **of_matrix(cp.exp, cp.log, cp.log1p, cp.entr, cp.logistic, cp.xexp, cp.abs, cp.huber),
    **of_matrix(cp.nlp.sin, cp.nlp.cos, cp.nlp.tan, cp.nlp.normcdf, cp.one_minus_pos),
    **of_matrix(cp.nlp.sinh, cp.nlp.tanh, cp.nlp.asinh, cp.nlp.atanh, conj, real, imag),
    **of_matrix(cp.max, cp.min, cp.norm1, cp.norm_inf, cp.log_sum_exp, cp.upper_tri),
    **of_matrix(cp.cumsum, cp.cumprod, cp.cummax, cp.transpose, cp.sigma_max, cp.normNuc),
    **of_matrix(cp.lambda_max, cp.log_det, cp.tr_inv, cp.condition_number),
    **of_matrix(cp.pf_eigenvalue, cp.eye_minus_inv),
    **of_matrix(cp.sum_largest, cp.lambda_sum_largest, k=1.5),
    **of_matrix(wraps.nonneg_wrap, wraps.nonpos_wrap, wraps.psd_wrap, wraps.nsd_wrap),
    **of_matrix(wraps.symmetric_wrap, wraps.hermitian_wrap, wraps.skew_symmetric_wrap),
    "AddExpression": lambda U: U + U.T,
    "NegExpression": lambda U: -U,
    "MulExpression": lambda U: U @ U,
    "DivExpression": lambda U: U[0] / U[1],
    "multiply": lambda U: cp.multiply(U[0], U[1]),
    "maximum": lambda U: cp.maximum(U[0], U[1]),
    "minimum": lambda U: cp.minimum(U[0], U[1]),
    "rel_entr": lambda U: cp.rel_entr(U[0], U[1]),
    "kl_div": lambda U: cp.kl_div(U[0], U[1]),
    "Sum": cp.sum,
    "Prod": cp.prod,
    "Trace": cp.trace,
    "index": lambda U: U[-1],
    "special_index": lambda U: U[[-1, 0], [0, -1]],
    "reshape": lambda U: cp.vec(U, order="F"),
    "broadcast_to": lambda U: cp.broadcast_to(U, (3, 2, 2)),
    "Promote": lambda U: cp.promote(U[0, 0], (3,)),
    "Concatenate": lambda U: cp.concatenate([U, U]),
    "Hstack": lambda U: cp.hstack([U, U]),
    "Vstack": lambda U: cp.vstack([U, U]),
    "diag_mat": cp.diag,
    "diag_vec": lambda U: cp.diag(U[0]),
    "kron": lambda U: cp.kron(np.eye(2), U),
    "conv": lambda U: cp.conv(FAR, U[0]),
    "convolve": lambda U: cp.convolve(FAR, U[0]),
    "dotsort": lambda U: cp.dotsort(U, FAR),
    "QuadForm": lambda U: cp.quad_form(U[0], np.eye(2)),
    "quad_over_lin": lambda U: cp.quad_over_lin(U[0], U[1, 1]),
    "MatrixFrac": lambda U: cp.matrix_frac(U[0], U),
    "dist_ratio": lambda U: cp.dist_ratio(U[0], NEAR, FAR),
    "GeoMean": lambda U: cp.geo_mean(U, approx=False),
    "GeoMeanApprox": lambda U: cp.geo_mean(U, [1, 0, 2, 1]),
    "GeoMeanApprox of one": lambda U: cp.geo_mean(U[0], [0, 1]),
    **{f"Pnorm {p}": lambda U, p=p: cp.pnorm(U, p, approx=False) for p in (-1, 0.5, 3)},
    **{f"PnormApprox {p}": lambda U, p=p: cp.pnorm(U, p) for p in (-2, 0.5, 2)},
    **{f"Power {p}": lambda U, p=p: cp.power(U, p, approx=False) for p in (-2, 0.3, 2, 2.5)},
    **{f"PowerApprox {p}": lambda U, p=p: U**p for p in (-1, -0.5, 0, 0.5, 1, 1.5, 4)},
}

# What CVXPY's manual or its reductions demand of the matrix, although `domain` leaves it out.
UNLISTED = {
    "one_minus_pos": lambda U: np.all((U > 0) & (U < 1)),
    "eye_minus_inv": lambda U: np.abs(np.linalg.eigvals(U)).max() < 1,
    "dist_ratio": lambda U: np.linalg.norm(U[0] - NEAR) <= np.linalg.norm(U[0] - FAR),
    "MatrixFrac": lambda U: np.allclose(U, U.T),
}

ARGUMENTS = {"affine": lambda X: X, "curved": cp.nlp.sinh}

# Each may hide an entry that has no value.
HIDING = {
    "index": lambda u: u[0],
    "mask": lambda u: cp.multiply(np.arange(u.size) == 0, u),
    "zero weights": lambda u: np.eye(1, u.size) @ u,
    "sparse weights": lambda u: sp.eye_array(1, u.size) @ u,
    "zeroth power": lambda u: u**0,
    "floor": lambda u: cp.maximum(u, -1),
    "cap": lambda u: cp.minimum(u, 1),
    "largest": lambda u: cp.sum_largest(u, 1),
    "smallest": lambda u: cp.sum_smallest(u, 1),
    "saturation": cp.nlp.tanh,
}


def samples():
    rng = np.random.default_rng(0)
    for low, high in ((-2, 2), (0.05, 0.45), (-0.3, 0.9), (-2, -0.1)):
        for _ in range(3):
            point = rng.uniform(low, high, SHAPE)
            yield point
            yield (point + point.T) / 2 + 0.3 * np.eye(2)


def judged(formula, X):
    """For each sample: whether CVXPY's domain holds it, whether ours does, and our value."""
    translation = Translation(cp.Problem(cp.Minimize(cp.sum(formula))))
    ours = translation.expression(formula)
    implied = translation.implied_constraints()
    domain = formula.domain
    for point in samples():
        X.value = translation.variables[X.id].free.value = point
        value = ours.value
        feasible = all(np.all(constraint.violation() <= 1e-9) for constraint in implied)
        inside = all(np.all(constraint.violation() <= 1e-9) for constraint in domain)
        yield inside, feasible and np.isfinite(value).all(), value


def test_the_table_has_every_atom_that_the_bridge_accepts():
    for name, build in ATOMS.items():
        assert type(build(cp.Variable(SHAPE))).__name__ == name.split()[0]
    assert {name.split()[0] for name in ATOMS} == set(RULES) - set(LOGIC)


LOGIC = ("Not", "And", "Or", "Xor")


@pytest.mark.parametrize("name", LOGIC)
def test_the_truth_table(name):
    table = np.indices((2, 2, 2)).reshape(3, -1)[: 1 if name == "Not" else 3]
    inputs = [cp.Variable(8, boolean=True) for _ in table]
    formula = getattr(cp.logic, name)(*inputs)
    translation = Translation(cp.Problem(cp.Minimize(cp.sum(formula))))
    for variable, row in zip(inputs, table, strict=True):
        variable.value = translation.variables[variable.id].free.value = row
    assert np.array_equal(translation.expression(formula).value, formula.value)


@pytest.mark.parametrize("argument", ARGUMENTS)
@pytest.mark.parametrize("name", ATOMS)
def test_domain_and_value(name, argument):
    X = cp.Variable(SHAPE)
    U = ARGUMENTS[argument](X)
    formula = ATOMS[name](U)
    compared = 0
    for listed, inside, value in judged(formula, X):
        assert inside == (listed and UNLISTED.get(name, lambda U: True)(U.value)), U.value
        # CVXPY's solvers take the symmetric part in these two, and its `value` fails.
        if inside and (name not in ("tr_inv", "log_det") or np.allclose(U.value, U.value.T)):
            np.testing.assert_allclose(value, np.reshape(formula.value, formula.shape), atol=1e-12)
            compared += 1
    assert compared


@pytest.mark.parametrize("hiding", HIDING)
@pytest.mark.parametrize("name", ["log", "entr", "kl_div", "rel_entr", "log_det", "Power -2"])
def test_a_curved_domain_holds_for_entries_that_do_not_count(name, hiding):
    X = cp.Variable(SHAPE)
    formula = HIDING[hiding](cp.hstack([X[0, 0], cp.vec(ATOMS[name](cp.nlp.sinh(X)), "C")]))
    for listed, inside, _ in judged(formula, X):
        assert inside == listed


@pytest.mark.parametrize("sign", [{}, {"nonneg": True}, {"nonpos": True}])
def test_the_signs_that_we_take_from_cvxpy_hold(sign):
    X = cp.Variable(SHAPE, **sign)
    wrong = set()
    for name, build in ATOMS.items():
        if name.endswith("_wrap"):  # These are the user's own claims.
            continue
        for formula in filter(plainly_nonnegative, (build(X), -build(X))):
            translation = Translation(cp.Problem(cp.Minimize(cp.sum(formula))))
            ours = translation.expression(formula)
            for point in samples():
                translation.variables[X.id].free.value = X.project(point)
                if np.any(np.isfinite(ours.value) & (ours.value < -1e-9)):
                    wrong.add(name)
    assert not wrong


@pytest.mark.parametrize("start", [0.2, 2, None])
def test_one_minus_pos(start):
    x = cp.Variable(pos=True)
    problem = cp.Problem(cp.Maximize(x), [cp.one_minus_pos(x) ** 2 >= 0.25, x <= 3])
    assert problem.solve(method="dcmodel", x0=start) == pytest.approx(0.5, abs=1e-5)


EDGES = {
    "diff_pos": (lambda x: cp.square(cp.diff_pos(2, x + 1)) <= 25, 1),
    "tan": (lambda x: cp.nlp.tan(x) <= 1, np.pi / 4),
    "resolvent": (lambda x: cp.eye_minus_inv(x * np.ones(SHAPE)) <= 1.5, 0.25),
    "dist_ratio": (lambda x: cp.dist_ratio(x * np.ones(2), np.zeros(2), np.ones(2)) <= 9, 0.5),
    "xexp": (lambda x: cp.xexp(1 - x) >= -1, 1),
    "root of a cube": (lambda x: ((1 - x) ** 3 + x**2 * 0) ** 1.5 >= -1, 1),
    "unread entry": (lambda x: cp.log(np.array([20, 4]) - x**2)[0] >= 0, 2),
}


@pytest.mark.parametrize("start", [0.1, None])
@pytest.mark.parametrize("name", EDGES)
def test_a_solve_stops_within_the_domain(name, start):
    x = cp.Variable(bounds=[0, 4])
    constraint, largest = EDGES[name]
    problem = cp.Problem(cp.Maximize(x), [constraint(x)])
    assert problem.solve(method="dcmodel", x0=start) == pytest.approx(largest, abs=1e-2)


def test_bounds_scale_in_a_perspective():
    x, s = cp.Variable(bounds=[-1, 1]), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.square(x), s) - 9 * x), [s == 0.5])
    assert problem.solve(method="dcmodel") == pytest.approx(-4)


def test_a_constant_outside_the_domain_is_refused():
    problem = cp.Problem(cp.Minimize(cp.quad_over_lin(cp.Variable(), cp.Parameter(value=-1))))
    with pytest.raises(dc.Error, match="negative constant"):
        problem.solve(method="dcmodel")


@pytest.mark.parametrize(
    ("term", "least"),
    [(cp.tr_inv, 4), (lambda X: cp.minimum(cp.tr_inv(X), 50), 4), (lambda X: -cp.log_det(X), 2)],
)
def test_the_value_is_that_of_the_symmetric_part(term, least):
    X = cp.Variable(SHAPE)
    skew = X[0, 1] - X[1, 0] == 1
    problem = cp.Problem(cp.Minimize(term(X) + cp.trace(X)), [skew])
    assert problem.solve(method="dcmodel") == pytest.approx(least, abs=1e-5)
    assert problem.status == cp.OPTIMAL and problem.solution.opt_val == problem.value
    assert skew.dual_value == pytest.approx(0, abs=1e-3)
    np.testing.assert_allclose(X.value, [[1, 0.5], [-0.5, 1]], atol=1e-3)


TARGET = np.array([[1.5, -2.0], [3.0, -0.5]])


def distance_to_target(**attributes):
    X = cp.Variable(SHAPE, **attributes)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - TARGET))).solve(method="dcmodel")


@pytest.mark.parametrize("attribute", sorted(set(cp.Variable().attributes) - {"bounds"}))
def test_a_false_attribute_changes_nothing(attribute):
    for setting in (np.False_, 0, None, [], (), np.array(False)):
        assert distance_to_target(**{attribute: setting}) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("attribute", ["nonneg", "neg", "symmetric", "diag", "PSD", "NSD"])
def test_a_true_attribute_counts(attribute):
    wanted = distance_to_target(**{attribute: True})
    assert wanted > 1
    for setting in (np.True_, 1):
        assert distance_to_target(**{attribute: setting}) == pytest.approx(wanted)


@pytest.mark.parametrize("attribute", ["integer", "boolean"])
def test_lists_of_whole_entries(attribute):
    assert distance_to_target(**{attribute: np.nonzero(TARGET > 9)}) == pytest.approx(0, abs=1e-8)
    for setting in (np.True_, 1, ([0], [1])):
        X = cp.Variable(SHAPE, **{attribute: setting})
        problem = cp.Problem(cp.Minimize(cp.norm1(X - 0.3)))
        assert problem.solve(method="dcmodel") == pytest.approx(
            0.3 if isinstance(setting, tuple) else 1.2
        )


def test_a_whole_scalar_by_its_index():
    problem = cp.Problem(cp.Minimize(cp.abs(cp.Variable(integer=[()]) - 0.3)))
    assert problem.solve(method="dcmodel") == pytest.approx(0.3)


def test_a_stack_of_diagonal_matrices():
    X = cp.Variable((3, 2, 2), diag=True)
    assert cp.Problem(cp.Minimize(cp.sum_squares(X - 1))).solve(method="dcmodel") == pytest.approx(
        6
    )
    np.testing.assert_allclose(X.value, [np.eye(2)] * 3, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_parameters_with_a_structure():
    diagonal = cp.Parameter(SHAPE, diag=True, value=np.diag([1.0, 2.0]))
    corner = cp.Parameter(SHAPE, sparsity=([0], [1]))
    corner.value_sparse = sp.coo_array(([3.0], ([0], [1])), shape=SHAPE)
    x = cp.Variable(2)
    cp.Problem(cp.Minimize(cp.norm1((diagonal + corner) @ x - [4, 2]))).solve(method="dcmodel")
    assert x.value == pytest.approx([1, 1], abs=1e-6)


def test_a_parameter_in_a_bound():
    floor = cp.Parameter(name="floor")
    problem = cp.Problem(cp.Minimize(cp.Variable(bounds=[2 * floor, None])))
    with pytest.raises(dc.Error, match="floor has no value"):
        problem.solve(method="dcmodel")
    floor.value = 3
    assert problem.solve(method="dcmodel") == pytest.approx(6)
