"""A refilled template is the problem that CVXPY would have compiled and solved itself."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from support import assert_certified, minimise

import dcmodel as dc
from dcmodel import tally
from dcmodel.backends import templates
from dcmodel.backends.cvxpy_clarabel import Backend
from dcmodel.backends.program import QuadraticProgram
from dcmodel.backends.statement import StatedProgram
from dcmodel.linalg.svec import packed


@pytest.fixture
def no_templates():
    def forget():
        for cache in (templates._placed, templates._small_template, templates._large_template):
            cache.cache_clear()

    forget()
    yield
    forget()


def random_program(seed, size, equalities, inequalities, norms, matrices, form):
    """x = 0 is strictly feasible, and the cost pushes against the constraints."""
    rng = np.random.default_rng(seed)
    inside = [np.eye(1, rows)[0] for rows in norms] + [packed(np.eye(k)) for k in matrices]
    b = np.concatenate([np.zeros(equalities), rng.uniform(0.1, 1, inequalities), *inside])
    A = rng.normal(size=(len(b), size)) * (rng.random((len(b), size)) < 0.7)
    root = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.4)
    P = rng.uniform(1, 2, size) if form == "diagonal" else root @ root.T + np.eye(size)
    if form == "sparse":
        A, P = sp.csr_array(A), sp.csr_array(P)
    cones = np.array([len(part) for part in inside], dtype=np.intp)
    return QuadraticProgram(
        P, 9 * rng.normal(size=size), A, b, equalities, cones, None, len(matrices)
    )


@pytest.mark.parametrize("form", ["diagonal", "dense", "sparse"])
@pytest.mark.parametrize(
    "shape",
    [
        (1, 0, 0, [], []),
        (9, 3, 70, [], []),
        (7, 1, 2, [4, 2, 4, 3, 4, 4, 4], []),
        (12, 0, 1, [3], [3, 2, 3, 3, 3, 3]),
    ],
)
def test_the_answer_is_that_of_a_plain_solve(shape, form):
    for seed in range(2):  # The second refills what the first has compiled.
        qp = random_program(seed, *shape, form)
        with tally.recording() as counts:
            x, duals = Backend().solve(qp)
        assert not counts
        stated = StatedProgram(qp)
        stated.problem.solve(**stated.options, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        assert stated.options["solver"] == "CLARABEL"
        assert qp.q @ x + x @ qp.times_P(x) / 2 == pytest.approx(stated.problem.value, rel=1e-7)
        _, plain, plain_duals = stated.solve({})
        assert x == pytest.approx(plain, abs=1e-3)
        assert duals == pytest.approx(plain_duals, abs=1e-2)
        assert qp.times_P(x) + qp.q + duals @ qp.A == pytest.approx(0 * x, abs=1e-6)


def with_every_cone():
    x = dc.Variable(2)
    f = (
        dc.norm(x - 1)
        + abs(x[0] - 1)
        + dc.lambda_max(np.diag(x) + np.eye(2)[::-1] * (x[0] - x[1])) / 9
    )
    result = minimise(f, [3, -2])
    assert_certified(result)
    assert result.x == pytest.approx([1, 1])
    return result


def test_cvxpy_compiles_each_shape_once(no_templates, monkeypatch):
    compiled, real = [], cp.Problem.get_problem_data

    def counted(self, solver, **options):
        compiled.append(solver)
        return real(self, solver, **options)

    monkeypatch.setattr(cp.Problem, "get_problem_data", counted)
    with_every_cone()
    assert set(compiled) == {"CLARABEL"}
    compiled.clear()
    with_every_cone()
    assert not compiled


@pytest.mark.parametrize("change", ["a key has moved", "an entry is added"])
def test_a_form_that_cannot_be_read_takes_the_public_path(change, no_templates, monkeypatch):
    read = templates._read

    def changed(data, probe):
        if change == "a key has moved":
            return read({key: data[key] for key in data if key != "dims"}, probe)
        return read(data | {"c": data["c"] + 1}, probe)

    monkeypatch.setattr(templates, "_read", changed)
    with tally.recording() as counts:
        result = with_every_cone()
    assert counts["subproblem compiled anew"] == result.qp_solves > 0
