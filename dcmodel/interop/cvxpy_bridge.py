"""``problem.solve(method="dcmodel")`` for CVXPY problems, which need not follow the DCP rules."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from dcmodel.atoms import kinks
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.comparison import Constraint
from dcmodel.expressions.graph import variables_of
from dcmodel.interop.cvxpy_translation import Translation
from dcmodel.problem import Maximize, Minimize, Problem

_STATUSES = {
    "stationary": cp.OPTIMAL,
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
    """Solve locally, from ``x0`` or the variables' values, with the options of `Problem.solve`."""
    if solver is not None:
        raise InvalidValue(
            f'solver={solver!r:.40} cannot be combined with method="dcmodel". Leave one out. '
            'To choose among the methods of dcmodel, pass dc_method="classic".'
        )
    if not problem.variables():
        return problem.solve()
    translation = Translation(problem)
    objective = translation.expression(problem.objective.expr)
    constraints = [translation.constraint(constraint) for constraint in problem.constraints]
    if warm_start:
        for variable in problem.variables():
            translation.variables[variable.id].value = variable.value
    if isinstance(x0, Mapping):
        _set_starts(x0, translation)
        x0 = None
    if x0 is None:
        pairs = zip(problem.constraints, constraints, strict=True)
        linear = [ours for theirs, ours in pairs if _is_linear(theirs)]
        _start_inside_domain(translation, linear)

    sense = Maximize if isinstance(problem.objective, cp.Maximize) else Minimize
    if dc_method is not None:
        options["method"] = dc_method
    ours = Problem(sense(objective), constraints + translation.domain)
    result = ours.solve(x0, verbose=verbose, **options)
    _write_back(problem, result, translation, constraints)
    return problem.value


def _set_starts(starts: Mapping[Any, Any], translation: Translation) -> None:
    for key, value in starts.items():
        if not isinstance(key, cp.Variable) or key.id not in translation.variables:
            raise InvalidType(
                f"x0 has the key {key!s:.60}. Use whole CVXPY variables of this problem as keys."
            )
        translation.variables[key.id].value = value


def _is_linear(constraint: Any) -> bool:
    return not isinstance(constraint, cp.SOC) and all(arg.is_affine() for arg in constraint.args)


def _start_inside_domain(translation: Translation, linear: list[Constraint]) -> None:
    """CVXPY's users give no start, and ours, 0, lies outside the domain of log(x).

    So make the least argument of such atoms positive first, by a piecewise linear problem
    that leaves its solution in the variables.
    """
    if all(variable.value is not None for variable in variables_of(translation.positive)):
        return
    margin = kinks.min(shapes.hstack([1, *(u.ravel() for u in translation.positive)]))
    Problem(Maximize(margin), linear).solve()


def _write_back(
    problem: cp.Problem, result: Any, translation: Translation, constraints: list[Constraint]
) -> None:
    status = _STATUSES[result.status]
    value, points, duals = result.value, {}, {}
    if status in (cp.INFEASIBLE, cp.UNBOUNDED):
        rising = (status == cp.INFEASIBLE) == isinstance(problem.objective, cp.Minimize)
        value = np.inf if rising else -np.inf
    else:
        points = {key: np.array(result[ours]) for key, ours in translation.variables.items()}
        for theirs, ours in zip(problem.constraints, constraints, strict=True):
            for dual in theirs.dual_variables:
                dual.save_value(None)
            # A cone's dual has a vector part, which our one multiplier does not determine.
            if ours.dual_value is not None and not isinstance(theirs, cp.SOC):
                dual = np.reshape(ours.dual_value, theirs.shape)
                duals[theirs.id] = dual if dual.ndim else float(dual)
    problem.unpack(Solution(status, value, points, duals, {}))
    # CVXPY sets this only at the end of its own chain of reductions, and offers no setter.
    problem._solver_stats = SolverStats(
        "DCMODEL", solve_time=result.seconds, num_iters=result.evaluations, extra_stats=result
    )
