"""A pytest plugin that, while CVXPY's own tests run, gives each of their problems to us too.

It appends a line of JSON for each to the file that $DCMODEL_RECORD names.
"""

import contextlib
import json
import os
import warnings

import cvxpy as cp
import numpy as np

import dcmodel as dc

LARGEST, SECONDS, TOLERANCE = 2000, 10, 1e-4
UNATTAINED = 1e-3
"""Toward an infimum at infinity Clarabel stops this near, and calls it optimal. We say stalled."""
NO_REFERENCE = ("test_assume_psd", "test_psd_dualcone")
"""Clarabel's answer to these means nothing. The first declares a negative definite matrix to be
positive. The second is unbounded, by an eigenvalue below 1e-9 that Clarabel takes for 0."""
_solve, _seen, _busy = cp.Problem.solve, set(), []


def has_integers(problem):
    return problem.is_mixed_integer() or any(
        isinstance(c, cp.FiniteSet) for c in problem.constraints
    )


def reference_solver(problem):
    if not has_integers(problem):
        return "CLARABEL"
    return "SCIP" if "SCIP" in cp.installed_solvers() else "HIGHS"


def compare(problem):
    """The grade and a remark, or None if the reference has no clear answer to compare with."""
    reference = cp.Problem(problem.objective, problem.constraints)
    try:
        _solve(reference, solver=reference_solver(problem))
    except Exception:
        return None
    if reference.status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        return None
    wanted, status = reference.solution.opt_val, reference.status
    ours = cp.Problem(problem.objective, problem.constraints)
    try:
        _solve(ours, method="dcmodel", warm_start=False, time_limit=SECONDS)
    except dc.Error as error:
        return "refused", str(error)
    except Exception as error:
        return "wrong", repr(error)
    found = ours.solution.opt_val
    remark = f"{ours.status} at {found}, against {status} at {wanted}"
    if "infinity" in ours.solver_stats.extra_stats.message and abs(found - wanted) < UNATTAINED:
        return "unattained", remark
    if ours.status in (cp.OPTIMAL_INACCURATE, cp.USER_LIMIT):
        return "unfinished", remark
    close = status != cp.OPTIMAL or np.isclose(found, wanted, TOLERANCE, TOLERANCE)
    return "agrees" if ours.status == status and close else "wrong", remark


def record(problem):
    variables = problem.variables()
    if not problem.is_dcp():
        return
    if any(name in current_test() for name in NO_REFERENCE):
        return
    if not 0 < sum(variable.size for variable in variables) <= LARGEST:
        return
    # A problem that a test solves again, with other solvers or options, counts once.
    key = (str(problem), *(repr(parameter.value) for parameter in problem.parameters()))
    if key in _seen:
        return
    _seen.add(key)
    leaves = [*variables, *(dual for c in problem.constraints for dual in c.dual_variables)]
    before = [leaf._value for leaf in leaves]
    try:
        graded = compare(problem)
    finally:
        for leaf, value in zip(leaves, before, strict=True):
            leaf._value = value
    if graded:
        write([current_test(), *graded, has_integers(problem)])


def current_test():
    return os.environ["PYTEST_CURRENT_TEST"].removesuffix(" (call)")


def solve(problem, *args, **options):
    """What CVXPY or we solve on the way, such as the steps of a bisection, is not a test's own."""
    if _busy:
        return _solve(problem, *args, **options)
    _busy.append(True)
    try:
        with warnings.catch_warnings(), contextlib.suppress(Exception):  # A malformed problem.
            warnings.simplefilter("ignore")
            record(problem)
        if options.get("nlp") and os.environ.get("DCMODEL_NLP"):
            _solve(problem, method="dcmodel")
            write(["nlp", "value", f"{problem.status} at {problem.value:.2f}", 0])
        return _solve(problem, *args, **options)
    finally:
        _busy.clear()


def write(row):
    with open(os.environ["DCMODEL_RECORD"], "a") as file:
        print(json.dumps(row), file=file)


def pytest_configure():
    cp.Problem.solve = solve


def pytest_collection_modifyitems(items):
    """The nonlinear tests are skipped for want of Ipopt, which we do not need."""
    for item in items if os.environ.get("DCMODEL_NLP") else ():
        for node in item.listchain():
            node.own_markers.clear()
