"""``problem.solve(method="dcmodel")`` for CVXPY problems, which need not follow the DCP rules."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions.comparison import Constraint, sides_of
from dcmodel.expressions.graph import variables_of
from dcmodel.formulation.objectives import Maximize, Minimize
from dcmodel.formulation.starts import split
from dcmodel.inputs import real_parts
from dcmodel.interop.cvxpy_kinds import kind_of
from dcmodel.interop.cvxpy_translation import CONES, Translation
from dcmodel.problem import Problem, formulation_of

_STATUSES = {
    "stationary": cp.OPTIMAL,
    "optimal": cp.OPTIMAL,
    "stalled": cp.OPTIMAL_INACCURATE,
    "unbounded": cp.UNBOUNDED,
    "infeasible": cp.INFEASIBLE,
    "evaluation_limit": cp.USER_LIMIT,
    "time_limit": cp.USER_LIMIT,
    "interrupted": cp.USER_LIMIT,
}


def register() -> None:
    """Make ``method="dcmodel"`` known to CVXPY."""
    cp.Problem.register_solve("dcmodel", _solve)


def _solve(
    problem: cp.Problem,
    solver: Any = None,
    warm_start: bool = True,
    verbose: bool = False,
    *,
    x0: Any = None,
    dc_method: str | None = None,
    **options: Any,
) -> Any:
    """Solve from ``x0`` or the variables' values, with the options of `Problem.solve`."""
    if solver is not None:
        raise InvalidValue(
            f'solver={solver!r:.40} cannot be combined with method="dcmodel". Leave one out. '
            'To choose among the methods of dcmodel, pass dc_method="classic".'
        )
    if not any(variable.size for variable in problem.variables()):
        return problem.solve()
    if dc_method is not None:
        options["method"] = dc_method
    if x0 is not None and not isinstance(x0, Mapping):
        x0 = _by_variable(x0, problem)
    translation, result = Translation(problem), None
    ours, constraints = _prepared(problem, translation, warm_start, x0 or {})
    try:
        result = ours.solve(verbose=verbose, **options)
    except InvalidValue:
        if not translation.curved_cones:
            raise
    if result is None or (translation.curved_cones and result.status in ("stalled", "infeasible")):
        # The answer or the start may lie at a cone's edge, where only its gauge has slopes.
        if result is not None and options.get("time_limit") is not None:
            options["time_limit"] = max(options["time_limit"] - result.seconds, 1e-3)
        reached = {v: translation.variables[v.id].entries.value for v in problem.variables()}
        translation = Translation(problem, gauges=True)
        ours, constraints = _prepared(problem, translation, False, reached)
        result = ours.solve(verbose=verbose, **options)
    _write_back(problem, result, translation, constraints)
    return problem.value


def _prepared(
    problem: cp.Problem, translation: Translation, warm_start: bool, starts: Mapping[Any, Any]
) -> tuple[Problem, list[Constraint]]:
    """Our problem with its start in the variables, and the counterparts of the constraints."""
    objective = translation.expression(problem.objective.expr)
    constraints = [translation.constraint(constraint) for constraint in problem.constraints]
    for unknowns in translation.variables.values() if warm_start else ():
        unknowns.start_at_its_value()
    _set_starts(starts, translation)
    # A variable of which no atom reads any entry must stay in the problem.
    used = set(map(id, variables_of([objective, *(s for c in constraints for s in sides_of(c))])))
    for unknowns in translation.variables.values():
        objective = objective if id(unknowns.free) in used else objective + 0 * unknowns.free.sum()
    sense = Maximize if isinstance(problem.objective, cp.Maximize) else Minimize
    implied = translation.implied_constraints()
    ours = Problem(sense(objective), constraints + implied)
    formulation_of(ours).known_convex = translation.convex
    if any(variable.value is None for variable in variables_of(translation.positive)):
        # CVXPY's users give no start, and ours, 0, is no value for a variable that is ``pos``.
        formulation_of(ours).positive = translation.positive
    return ours, constraints


def _by_variable(x0: Any, problem: cp.Problem) -> dict[Any, Any]:
    """A flat start lists the variables in order of creation, each in C order."""
    real, imag = real_parts(x0, "x0")
    start = real + 1j * imag if imag.any() else real
    variables = sorted(problem.variables(), key=lambda v: v.id)
    sizes = [variable.size for variable in variables]
    if start.shape not in [(), (sum(sizes),), *(v.shape for v in variables if len(sizes) == 1)]:
        raise InvalidValue(
            f"x0 has shape {start.shape}, but the problem has {sum(sizes)} unknowns. Pass a flat "
            "array of that many entries, or a dict from variable to value."
        )
    parts = split(variables, np.broadcast_to(start.ravel(), sum(sizes)))
    return dict(zip(variables, parts, strict=True))


def _set_starts(starts: Mapping[Any, Any], translation: Translation) -> None:
    for key, value in starts.items():
        if not isinstance(key, cp.Variable) or key.id not in translation.variables:
            raise InvalidType(
                f"x0 has the key {key!s:.60}. Use whole CVXPY variables of this problem as keys."
            )
        translation.variables[key.id].start_at(value)


def _write_back(
    problem: cp.Problem, result: Any, translation: Translation, constraints: list[Constraint]
) -> None:
    status = _STATUSES[result.status]
    value, points, duals = result.value, {}, {}
    if status in (cp.INFEASIBLE, cp.UNBOUNDED):
        rising = (status == cp.INFEASIBLE) == isinstance(problem.objective, cp.Minimize)
        value = np.inf if rising else -np.inf
    else:
        points = {key: ours.stored(result) for key, ours in translation.variables.items()}
        for theirs, ours in zip(problem.constraints, constraints, strict=True):
            for dual in theirs.dual_variables:
                dual.save_value(None)
            # A cone's dual has a vector part, which our one multiplier does not determine.
            if ours.dual_value is not None and kind_of(theirs) not in (*CONES, "FiniteSet"):
                dual = np.reshape(ours.dual_value, theirs.shape)
                duals[theirs.id] = dual if dual.ndim else dual.item()
    _unpack(problem, Solution(status, value, points, duals, {}))
    # CVXPY sets this only at the end of its own chain of reductions, and offers no setter.
    problem._solver_stats = SolverStats(
        "DCMODEL", solve_time=result.seconds, num_iters=result.evaluations, extra_stats=result
    )


def _unpack(problem: cp.Problem, solution: Solution) -> None:
    """Store the solution, with our value wherever CVXPY works out another.

    It makes NaN of 0 log(0). For a matrix with a skew part, its tr_inv is infinite and its log_det
    raises, although its own solvers take the symmetric part as we do.
    """
    try:
        with np.errstate(all="ignore"):
            problem.unpack(solution)
        agrees = np.isclose(problem.value, solution.opt_val, rtol=1e-9, atol=0)
    except ValueError:
        # It has stored the points and the dual values before it turns to the objective.
        problem._status = solution.status
        problem._solution = solution
        agrees = np.False_
    if not agrees:
        problem._value = solution.opt_val
