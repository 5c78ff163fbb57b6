"""`minimize`, which takes SciPy's arguments and returns SciPy's result."""

import inspect
import numbers
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from dcmodel.arrays import Array
from dcmodel.atoms.external import external
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions.leaves import Variable
from dcmodel.formulation.objectives import Minimize
from dcmodel.inputs import real_array
from dcmodel.interop.scipy_functions import (
    BlackBoxObjective,
    convert_constraints,
    has_derivative,
    limits,
)
from dcmodel.interop.tracing import Tracer
from dcmodel.problem import Problem

# As in SciPy, 0 is success, 1 a budget, 2 a loss of precision and 99 a stop by the callback.
_STATUS_CODES = {
    "stationary": 0,
    "optimal": 0,
    "evaluation_limit": 1,
    "time_limit": 1,
    "stalled": 2,
    "unbounded": 3,
    "infeasible": 4,
    "interrupted": 99,
}
# Where two set the same option, the earlier wins, as a specific tolerance does over SciPy's tol.
_SYNONYMS = {
    "gtol": "delta",
    "tol": "delta",
    "disp": "verbose",
    "maxfev": "max_evaluations",
    "maxfun": "max_evaluations",
}
# Settings of SciPy's own methods. A call that switches to ours keeps working, with a warning.
_IGNORED = (
    "SciPy's methods",
    *("ftol", "xtol", "fatol", "xatol", "xrtol", "catol", "barrier_tol", "norm"),
    *("eps", "finite_diff_rel_step", "workers", "iprint", "return_all"),
    *("maxcor", "maxls", "c1", "c2", "hess_inv0", "adaptive", "initial_simplex", "direc", "rhobeg"),
    *("initial_tr_radius", "final_tr_radius", "initial_trust_radius", "max_trust_radius"),
    *("initial_barrier_parameter", "initial_barrier_tolerance", "initial_constr_penalty"),
    *("factorization_method", "sparse_jacobian", "f_target", "feasibility_tol", "accuracy", "eta"),
    *("maxCGit", "mesg_num", "minfev", "offset", "rescale", "scale", "stepmx", "inexact"),
    "subproblem_maxiter",
)
_METHODS = (
    *("nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "cobyla", "cobyqa"),
    *("slsqp", "trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"),
)


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    integrality: Any = None,
    **keywords: Any,
) -> OptimizeResult:
    """Minimise ``fun(x, *args)`` from the vector ``x0``, as `scipy.optimize.minimize` would.

    It also serves as that function's ``method``. Without ``jac``, ``fun`` is called on a
    `Variable`, so the solver sees its kinks. If that fails, or gives another function than
    numbers do, the slopes are differences. With ``jac`` it is an `external` term. The same holds
    for each constraint. Hessians are ignored. ``integrality`` marks the whole entries of x, as in
    SciPy's ``milp`` and ``differential_evolution``.

    ``tol`` is the solver's ``delta``. The options are those of `Problem.solve`, and SciPy's
    ``disp``, ``gtol``, ``maxfev``, ``maxfun`` and ``maxiter``. An iteration is an accepted step.
    After each, ``callback(xk)`` or ``callback(intermediate_result)`` may raise `StopIteration`.

    Beside SciPy's fields, the result has ``bundle``, ``model``, ``certificate``, ``derivatives``,
    ``bound``, ``gap`` and ``proved``. Its ``jac`` is one subgradient at ``x``, which need not be
    short at a kink. Its ``status`` is 0 for stationary or optimal, 1 for a budget, 2 for stalled, 3
    for unbounded, 4 for infeasible and 99 for interrupted.

    >>> import dcmodel as dc, numpy as np
    >>> result = dc.minimize(lambda x: np.abs(x - [1, 2]).sum(), [0, 0])
    >>> result.success, result.x.round(4)
    (True, array([1., 2.]))
    """
    given = {
        "tol": tol,
        "method": method,
        "options": options,
        "integrality": integrality,
        **keywords,
    }
    settings, calls = _solver_options(given)
    tracer = Tracer(_variable(x0, bounds, settings.pop("integrality", None)))
    searching = settings.get("globally") or np.any(tracer.x.integer)
    several = settings.get("starts") is not None or settings.get("hops")
    obeyed = str(method).lower() == "trust-constr"
    limit = settings.pop("maxiter", None)
    iterations = _Iterations(callback, obeyed, limit, bool(several and not searching))
    x, args = tracer.x, args if isinstance(args, tuple) else (args,)
    if not callable(fun):
        raise InvalidType(
            f"fun is {fun!r:.40}. Pass a function of x, or solve an expression with dc.Problem."
        )
    black_box = BlackBoxObjective(fun, jac, args) if has_derivative(jac, "fun") else None
    while True:  # Again only if a trace proves to be another function at the answer.
        objective = external(black_box, x) if black_box else tracer.objective(fun, args)
        problem = Problem(Minimize(objective), convert_constraints(constraints, tracer))
        tracer.warn()
        differences = tracer.differences.get("fun")
        if differences and calls:
            settings["max_evaluations"] = max(calls // (2 * x.size + 1), 1)
        watcher = iterations if iterations.needed else None
        result = problem.solve(tracer.start, callback=watcher, **settings)
        point = np.array(result[x])
        if tracer.holds_at(point):
            break

    evaluations = result.evaluations
    slope = black_box.remembered(point) if black_box else None
    if slope is None:
        slope = problem.oracle(point)[1]
        evaluations += black_box is not None
    value = result.value if black_box else tracer.value(point)
    status, message = _STATUS_CODES[result.status], result.message
    if iterations.exhausted and result.status == "interrupted":
        status, message = 1, "The limit on iterations was reached. Raise maxiter to go on."
    return OptimizeResult(
        x=point,
        fun=value,
        jac=slope,
        success=result.success,
        status=status,
        message=message,
        nit=sum(_is_iteration(record) for record in result.history),
        nfev=max(evaluations, differences.calls if differences else 0),
        njev=evaluations,
        maxcv=result.violation,
        bundle=result.bundle,
        model=result.model,
        certificate=result.certificate,
        bound=result.bound,
        gap=result.gap,
        proved=result.proved,
        derivatives="given" if black_box else "differences" if differences else "symbolic",
    )


def _solver_options(given: dict[str, Any]) -> tuple[dict[str, Any], int | None]:
    """Our options, and any limit on the calls of the objective."""
    nested = given.pop("options", None)
    if nested is not None and not isinstance(nested, Mapping):
        raise InvalidType(f"options is {nested!r:.40}. Pass a dict, or the options as keywords.")
    pairs = (*given.items(), *(nested or {}).items())
    options = {name: value for name, value in pairs if value is not None}
    by_calls = "max_evaluations" not in options
    for name in ("tol", "gtol"):  # By 0, SciPy's users ask for all the accuracy that there is.
        if isinstance(options.get(name), numbers.Real) and options[name] == 0:
            del options[name]
    if str(options.get("method")).lower() in _METHODS:
        options["SciPy's methods"] = options.pop("method")
    for theirs, ours in _SYNONYMS.items():
        if theirs in options:
            options.setdefault(ours, options.pop(theirs))
    # SciPy takes a level of verbosity, and budgets written as 1e4.
    if isinstance(options.get("verbose"), numbers.Integral):
        options["verbose"] = bool(options["verbose"] > 0)
    for name in ("maxiter", "max_evaluations"):
        if isinstance(options.get(name), float) and options[name] >= 1:
            options[name] = int(min(options[name], sys.maxsize))
    if ignored := [name for name in _IGNORED if options.pop(name, None) is not None]:
        message = f"dcmodel ignores {', '.join(ignored)}. Its tolerances are tol and epsilon."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    budget = options.get("max_evaluations")
    return options, int(budget) if by_calls and isinstance(budget, numbers.Integral) else None


def _variable(x0: Any, bounds: Any, integrality: Any) -> Variable:
    start = np.atleast_1d(real_array(x0, "x0"))
    if start.ndim != 1 or not start.size:
        raise InvalidValue(
            f"x0 has shape {start.shape}. Pass a vector with at least one entry, and reshape it "
            "inside fun if you need a matrix."
        )
    lower, upper = _bounds(bounds, start.size)
    kinds = real_array(0 if integrality is None else integrality, "integrality")
    if kinds.shape not in ((), (1,), start.shape) or not np.isin(kinds, (0, 1)).all():
        raise InvalidValue(
            f"integrality is {integrality!r:.40}. Give 1 for each whole entry of x0, and 0 for "
            "each real one. For one that is 0 or at least a floor, add the constraint "
            "x * (x - floor) >= 0."
        )
    whole = np.broadcast_to(kinds, start.shape)
    x = Variable(start.size, name="x", bounds=(lower, upper), integer=whole)
    # The user's functions may be tried at the start, and may be undefined outside the bounds.
    x.value = np.clip(start, lower, upper)
    return x


def _bounds(bounds: Any, size: int) -> tuple[Array, Array]:
    if bounds is None:
        lower, upper = [None], [None]
    elif isinstance(bounds, Bounds):
        lower, upper = bounds.lb.ravel().tolist(), bounds.ub.ravel().tolist()
    else:
        try:
            lower, upper = map(list, zip(*bounds, strict=True))
        except (TypeError, ValueError) as error:
            raise InvalidType(
                "bounds is not a sequence of pairs. Give one (min, max) for each entry of x0, "
                "with None for no bound, or a scipy.optimize.Bounds."
            ) from error

    def side(entries: list[Any], default: float, role: str) -> Array:
        filled = [np.squeeze(default if entry is None else entry) for entry in entries]
        return limits(filled, size, role)

    return side(lower, -np.inf, "The lower bound"), side(upper, np.inf, "The upper bound")


def _is_iteration(record: Any) -> bool:
    return bool(record.accepted) and record.step != "start"


class _Iterations:
    """The solver's callback, which counts accepted steps and shows them to SciPy's callback."""

    def __init__(self, callback: Any, obeyed: bool, limit: Any, several: bool) -> None:
        if callback is not None and not callable(callback):
            raise InvalidType(f"callback is {callback!r:.40}. Pass a function, or None.")
        if limit is not None and not (isinstance(limit, numbers.Real) and float(limit) >= 0):
            raise InvalidValue(f"maxiter is {limit!r:.40}. Give a number that is at least 0.")
        if limit is not None and several:
            raise InvalidValue(
                "maxiter cannot follow the steps of several starts or hops. "
                "Use max_evaluations, which holds for each."
            )
        self.needed = callback is not None or limit is not None
        self.exhausted = False
        self._notify = _in_scipy_style(callback, obeyed)
        self._limit = np.inf if limit is None else limit
        self._multistart = several
        self._count = 0

    def __call__(self, record: Any) -> bool:
        if self._multistart or _is_iteration(record):
            self._count += 1
            state = OptimizeResult(x=np.array(record.x), fun=record.value, nit=self._count)
            state.update(
                niter=self._count, constr_violation=record.violation, execution_time=record.seconds
            )
            if record.step == "bound":
                state.update(bound=record.bound, gap=record.gap)
            try:
                if self._notify(state):
                    return True
            except StopIteration:
                return True
        self.exhausted = bool(self._count >= self._limit)
        return self.exhausted


def _in_scipy_style(callback: Any, obeyed: bool) -> Callable[[OptimizeResult], bool]:
    """A function that calls ``callback`` as its signature asks, and says whether to stop.

    Only trust-constr has ``obeyed`` its answer, and only it passes the state after the point.
    """
    try:
        parameters = dict(inspect.signature(callback).parameters)
    except (TypeError, ValueError):
        parameters = {}
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
    ]
    accepts_two = len(parameters) > 1 or any(
        p.kind is p.VAR_POSITIONAL for p in parameters.values()
    )

    def notify(state: OptimizeResult) -> bool:
        if set(parameters) == {"intermediate_result"}:
            answer = callback(intermediate_result=state)
            return obeyed and bool(answer)
        if len(required) == 2 or (obeyed and accepts_two):
            return bool(callback(state.x.copy(), state))
        if callback is not None:
            callback(state.x)
        return False

    return notify
