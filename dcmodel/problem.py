"""Objectives and problems."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, Never

import numpy as np

from dcmodel import clock, memory
from dcmodel.arrays import frozen
from dcmodel.display.notebook import as_html
from dcmodel.display.text import as_text
from dcmodel.display.words import LINES, Summary, counted, entries, first, number, shortened
from dcmodel.driver.checking import Verdict, check
from dcmodel.driver.local_solve import solve_local
from dcmodel.driver.outcome import Outcome, unstarted
from dcmodel.driver.repeats import Solved
from dcmodel.errors import InvalidType
from dcmodel.expressions.comparison import Constraint, sides_of
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.graph import topological
from dcmodel.expressions.leaves import (
    Parameter,
    Variable,
    declared,
    key_of,
    real_leaves,
    symmetry_of,
)
from dcmodel.expressions.pairs import is_complex
from dcmodel.expressions.printing import describe
from dcmodel.formulation.formulation import Formulation, Instance
from dcmodel.formulation.objectives import Maximize, Minimize, Objective, sign_of
from dcmodel.formulation.options import Budget, Options, read_options
from dcmodel.formulation.starts import (
    Start,
    carried_over,
    many_starts,
    read_start,
    require_room,
    split,
)
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.oracle import Oracle
from dcmodel.plots.animation import animate
from dcmodel.plots.landscape import plot_problem
from dcmodel.plots.section import plot_model
from dcmodel.plots.view import view_of
from dcmodel.proof.global_search import search_globally
from dcmodel.results.bundle import Bundle
from dcmodel.results.dc_model import DCModel
from dcmodel.results.progress import Progress, reporting
from dcmodel.results.result import Result, combined, dual_values, result_of, values_of
from dcmodel.search import multistart
from dcmodel.solver.evaluation_log import Record
from dcmodel.syntax.constraints import as_constraints

COMPILING_GRACE = 0.5
"""The seconds by which compiling may overrun a time limit, so that a short solve has a value."""


class Problem:
    """An objective, with constraints written by ``<=``, ``>=``, ``==``, ``>>`` or ``<<``.

    A *flat* point lists the variables in order of creation, each in C order, and then any SymPy
    symbols by name (``x2`` before ``x10``). A complex variable has its real parts, then its
    imaginary parts.

    >>> import dcmodel as dc
    >>> x = dc.Variable(name="x")
    >>> problem = dc.Problem(dc.Minimize(x**2 - abs(x)), [x >= -0.25])
    >>> result = problem.solve(x0=1)
    >>> print(result.status, round(x.value, 6), round(problem.value, 6))
    stationary 0.5 -0.25
    """

    def __init__(self, objective: Minimize | Maximize, constraints: Any = ()) -> None:
        if not isinstance(objective, Objective):
            shown = (
                describe(objective)
                if isinstance(objective, Expression)
                else type(objective).__name__
            )
            raise InvalidType(
                f"The objective ({shown}) does not say which way to go. "
                "Write dc.Problem(dc.Minimize(f)) or dc.Problem(dc.Maximize(f))."
            )
        self._objective = objective
        self._formulation = Formulation(
            objective.expression, sign_of(objective), as_constraints(constraints)
        )
        self._result: Result | None = None
        self._solved: Solved | None = None

    @property
    def objective(self) -> Minimize | Maximize:
        """The `Minimize` or `Maximize` that was given."""
        return self._objective

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The constraints as a flat tuple, with any of SymPy's translated."""
        return self._formulation.constraints

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The variables, in the order in which they make up a flat point."""
        return declared(self._formulation.variables)

    @cached_property
    def oracle(self) -> Oracle:
        """The user's f, compiled, over all the variables of the problem."""
        return Oracle(self._formulation.user)

    @property
    def result(self) -> Result | None:
        """The latest `Result`. Before a solve it is None, as are its four fields here."""
        return self._result

    @property
    def value(self) -> float | None:
        """That of the latest result."""
        return self._result.value if self._result else None

    @property
    def status(self) -> Status | None:
        """That of the latest result."""
        return self._result.status if self._result else None

    @property
    def model(self) -> DCModel | None:
        """That of the latest result."""
        return self._result.model if self._result else None

    @property
    def bundle(self) -> Bundle | None:
        """That of the latest result."""
        return self._result.bundle if self._result else None

    def solve(
        self,
        x0: Any = None,
        *,
        method: str | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        descent: float | None = None,
        reduction: float | None = None,
        increase: float | None = None,
        balance: float | None = None,
        bundle_size: int | None = None,
        max_evaluations: int | None = None,
        time_limit: float | None = None,
        verbose: bool | None = None,
        callback: Callable[[Record], object] | None = None,
        warm_up: bool | None = None,
        keep_models: bool | None = False,
        starts: Any = None,
        hops: int | None = 0,
        n_jobs: int | None = None,
        seed: int | None = None,
        globally: bool | None = None,
        gap: float | None = None,
        **misspelt: Never,
    ) -> Result:
        """Minimise or maximise from a start, set each variable's ``value``, and return a `Result`.

        None stands for an option's default.

        >>> import dcmodel as dc
        >>> x = dc.Variable(name="x")
        >>> problem = dc.Problem(dc.Minimize(abs(x**2 - 4) + abs(x - 2) / 4))
        >>> result = problem.solve(x0=-2.5)
        >>> print(result.status, round(x.value, 6), round(result.value, 6))
        stationary -2.0 1.0
        >>> round(problem.solve(starts=8)[x], 6)
        2.0

        Args:
            x0: A number, a flat array, an array in the shape of the only variable, a dict from
                variable or name to value, or an earlier `Result`. A variable without a start takes
                its ``value``, or else the point of its bounds nearest to 0. If f or its slope is
                not finite there, it is moved inside the bounds and the domain of every term.
            method: ``"structured"``, the default, sees the formula. ``"classic"`` is the published
                method, which sees only values and subgradients.
            epsilon: ε, the radius of the stationarity test. By default it follows the scale of x,
                or is 0.01 for the classic method. A given one is absolute.
            delta: δ, the length to which subgradients must cancel. By default it follows the scale
                of f, or is 0.0001 for the classic method. A given one is absolute.
            descent: m in (0, 1), the share of the predicted decrease that a step must reach.
                Default 0.01; classic 0.2.
            reduction: r in (0, 1), the share by which p moves toward 1, and the classic γ toward
                its least value. Default 0.999; classic 0.5.
            increase: R > 1, the ratio of the largest γ to the least. Default 1e30; classic 1e6.
            balance: p₀ in (0, 1), the first weight of Δ⁺ in the blend. Default 0.9; classic 0.5.
            bundle_size: The most elements kept, at least 3. Default 10, or about 2n + 20 for the
                classic method and where cuts model hidden kinks.
            max_evaluations: For each start and each hop. Default 20000. If it is given to a global
                search, it limits all the evaluations and boxes together.
            time_limit: Seconds, for the whole call. Default inf, and 60 for a global search.
            verbose: Whether to show progress, live or in plain lines. Default False.
            callback: It gets a `Record` after each evaluation, and stops the solve by returning
                True. With ``starts`` or ``hops`` it gets one after each of those, in this process.
                A global search gives it the best point, the bound and the gap as it goes on.
            warm_up: Whether a quasi-Newton phase runs before the bundle loop. By default it does
                where the size of the model makes it pay.
            keep_models: Whether to keep a `Snapshot` at each centre. Default False.
            starts: A count of points to spread around the start or within the bounds, or an array
                with one start in each row.
            hops: How many times to jump from the best point to another basin and solve again,
                after any ``starts``. Default 0.
            n_jobs: Processes for ``starts``, ``hops`` and a global search's tree, or -1 for every
                core. By default it is joblib's setting, which is normally 1.
            seed: It decides the points of a count of ``starts``, and the hops. Default 0.
            globally: Whether to search the whole feasible set, for the global optimum and its
                proof. By default only a model with integers is.
            gap: A global search ends when the value and the bound differ by at most this share of
                the value, or of the value less f's constant term if that is smaller. Default
                0.0001.
        """
        given = locals()
        settings = read_options({f.name: given[f.name] for f in fields(Options)} | misspelt)
        began = time.perf_counter()
        try:
            start = self._start(x0, "x0")
            try:
                with clock.until(began + settings.time_limit + COMPILING_GRACE):
                    instance = self._formulation.instance()
            except clock.OutOfTime:
                return self._uncompiled(start, time.perf_counter() - began)
            spent = time.perf_counter() - began  # Compiling counts against the limit too.
            settings = replace(settings, time_limit=settings.time_limit - spent)
            if settings.globally or self._formulation.whole.any():
                seconds = None if time_limit is None else settings.time_limit
                budget = Budget(
                    seconds, math.inf if max_evaluations is None else settings.max_evaluations
                )
                return self._solve_globally(instance, settings, budget, start)
            if settings.starts is None and not settings.hops:
                return self._solve_once(instance, settings, start)
            require_room("hops", settings.hops, len(start.point))
            starts = 1 if settings.starts is None else settings.starts
            many = many_starts(
                self._formulation.variables, instance.polyhedron, start, starts, settings.seed
            )
            return self._solve_many(instance, settings, many)
        except MemoryError as error:
            raise memory.exhausted(self._formulation.size) from error

    def check(
        self, x: Any = None, *, epsilon: float | None = None, delta: float | None = None
    ) -> Verdict:
        """Judge any point, such as another solver's answer, as a solve judges its own.

        ``x`` takes the forms of ``x0``. Neither the variables nor ``result`` change.

        >>> import dcmodel as dc
        >>> x = dc.Variable()
        >>> problem = dc.Problem(dc.Minimize(abs(x - 1) + x / 2))
        >>> problem.check(1).stationary, problem.check(3).better
        (True, array([1.]))
        """
        options = read_options({"epsilon": epsilon, "delta": delta})
        start, instance = self._start(x, "x"), self._formulation.instance()
        polyhedron = instance.polyhedron
        point = np.where(
            start.chosen, start.point, np.clip(start.point, polyhedron.lower, polyhedron.upper)
        )
        with np.errstate(all="ignore"):
            return check(instance, point, options)

    def _start(self, given: Any, role: str) -> Start:
        if isinstance(given, Result):
            given = carried_over(self.variables, values_of(given))
        return read_start(self._formulation.variables, given, role)

    def _uncompiled(self, start: Start, seconds: float) -> Result:
        instance = self._formulation.within_bounds()
        point = np.clip(start.point, instance.polyhedron.lower, instance.polyhedron.upper)
        return result_of(instance, unstarted(point, seconds))

    def _solve_once(self, instance: Instance, options: Options, start: Start) -> Result:
        with reporting(options.verbose, instance.formulation.sign) as progress:

            def observe(record: Record) -> bool:
                progress.evaluated(record)
                return _asks_to_stop(options, record)

            observer = observe if options.verbose or options.callback else None
            before, self._solved = self._solved, None
            outcome = before.repeated(instance, start.point, options, observer) if before else None
            if outcome is None:
                scaling = before.scaling_for(instance, start.point) if before else None
                outcome = solve_local(
                    instance, replace(start, scaling=scaling), options, observer=observer
                )
            if outcome.stop.certificate is not None:
                self._solved = Solved(
                    instance, replace(options, callback=None), start.point, outcome
                )
            return self._conclude(result_of(instance, outcome), outcome.error, progress)

    def _solve_globally(
        self, instance: Instance, options: Options, budget: Budget, start: Start
    ) -> Result:
        with reporting(options.verbose, instance.formulation.sign, gap=options.gap) as progress:

            def observe(record: Record) -> bool:
                progress.bounded(record)
                return _asks_to_stop(options, record)

            outcome, proof = search_globally(instance, start, options, budget, observe)
            return self._conclude(result_of(instance, outcome, proof), outcome.error, progress)

    def _conclude(self, result: Result, error: BaseException | None, progress: Progress) -> Result:
        """The best point is kept before any error that ended the solve is raised again."""
        if error is None or not math.isnan(result.value):
            self._adopt(result)
        if error is not None:
            raise error
        progress.ended(result)
        return result

    def _solve_many(self, instance: Instance, options: Options, starts: list[Start]) -> Result:
        began, sign = time.perf_counter(), instance.formulation.sign
        cut_short: Stop | None = Stop(Status.interrupted)
        with reporting(options.verbose, sign, len(starts) + options.hops) as progress:

            def observe(outcome: Outcome) -> bool:
                progress.start_finished(result_of(instance, outcome))
                model, seconds = outcome.final and outcome.final.model, time.perf_counter() - began
                gamma, p = (model.gamma, model.p) if model else (math.nan, math.nan)
                point = frozen(outcome.point)
                step = "hop" if outcome.hopped else "start"
                record = Record(outcome.value, step, gamma, p, seconds, outcome.violation, x=point)
                return _asks_to_stop(options, record)

            search = multistart.Multistart(instance, options, starts, observe)
            result, finished = None, search.finished
            try:
                cut_short = search.run()
            finally:
                if any(not math.isnan(outcome.value) for outcome in finished.values()):
                    result = combined(instance, finished, cut_short, time.perf_counter() - began)
                    self._adopt(result)
            errors = [finished[i].error for i in sorted(finished)]
            if errors[0] is not None and all(errors):
                raise errors[0]
            if result is None:  # Contradictory constraints, at points where f is not defined.
                result = combined(instance, finished, cut_short, time.perf_counter() - began)
                self._adopt(result)
            progress.ended(result)
        return result

    @cached_property
    def _leaves(self) -> list[Variable]:
        """Every variable node. One SymPy symbol may have several."""
        sides = [side for c in self.constraints for side in sides_of(c)]
        nodes = topological([self._objective.expression, *sides])
        return list(real_leaves(node for node in nodes if isinstance(node, Variable)))

    def _adopt(self, result: Result) -> None:
        self._result = result
        parts = split(self._formulation.variables, self._formulation.symmetrised(result.x))
        values = dict(zip(map(key_of, self._formulation.variables), parts, strict=True))
        for leaf in self._leaves:
            leaf.value = values[key_of(leaf)]
        seen: set[int] = set()
        for constraint, dual in zip(self.constraints, dual_values(result), strict=True):
            # The copies of a constraint that is listed twice share its multiplier.
            repeated = id(constraint) in seen and dual is not None
            constraint.dual_value = constraint.dual_value + dual if repeated else dual
            seen.add(id(constraint))

    def plot(self, ax: Any = None, *, snapshot: int | None = None) -> Any:
        """Draw f with the path and the bundle, for one or two unknowns. Returns the axes.

        ``snapshot`` is an index of ``result.snapshots``, for the picture at that centre.
        """
        if self._result is None and snapshot is None:
            return plot_problem(self._formulation.instance(), None, ax)
        view = view_of(self._result, snapshot)
        return plot_problem(view.instance, view, ax)

    def plot_model(
        self, direction: Any = None, ax: Any = None, *, snapshot: int | None = None
    ) -> Any:
        """Draw f, the two parts of its model and their sum along a line. Returns the axes.

        The line runs through the centre, as far as the nearest concave kinks. Where cuts do the
        work, it draws Δ⁺, Δ⁻ and Δp. The parts are drawn without what cancels between them, and
        triangles mark the kinks.
        """
        return plot_model(view_of(self._result, snapshot), direction, ax)

    def animate(self) -> Any:
        """A Matplotlib animation of `plot` and `plot_model` at each of ``result.snapshots``.

        With more than two unknowns, the convergence takes the place of the first.
        """
        return animate(self._result)

    def __repr__(self) -> str:
        return as_text(_summary(self))

    def _repr_html_(self) -> str:
        return as_html(_summary(self))


formulation_of: Callable[[Problem], Formulation] = attrgetter("_formulation")


def _asks_to_stop(options: Options, record: Record) -> bool:
    """Only True stops, since callbacks such as ``file.write`` return other things by the way."""
    answer = options.callback and options.callback(record)
    return answer is True or answer is np.True_


def _summary(problem: Problem) -> Summary:
    formulation, constraints = problem._formulation, problem.constraints
    facts = [(type(problem.objective).__name__.lower(), [describe(formulation.objective, 240)])]
    if constraints:
        listed = [describe(constraint) for constraint in constraints[:LINES]]
        facts.append(("subject to", first(listed, len(constraints))))
    leaves: dict[str, Sequence[Variable | Parameter]] = {
        "variables": problem.variables,
        "parameters": declared(formulation.parameters),
    }
    for label, some in leaves.items():
        if some:
            facts.append((label, first([_leaf(leaf) for leaf in some[:LINES]], len(some))))
    result = problem.result
    state = "not solved" if result is None else f"{result.status}, value {number(result.value, 10)}"
    facts.append(("status", [state]))
    sizes = [counted(formulation.size, "unknown")]
    sizes += [counted(len(constraints), "constraint")] if constraints else []
    return Summary(f"Problem: {', '.join(sizes)}", facts)


def _leaf(leaf: Variable | Parameter) -> str:
    name = shortened(leaf.name, 24)
    if isinstance(leaf, Parameter):
        return f"{name}, with no value" if leaf.value is None else f"{name} = {entries(leaf.value)}"
    parts = [name, f"shape {leaf.shape}"] if leaf.shape else [name]
    parts += ["symmetric"] * leaf.symmetric
    if is_complex(leaf):
        parts.append("Hermitian" if symmetry_of(leaf.imag) < 0 else "complex")  # type: ignore[arg-type]
    if leaf.boolean and np.all(leaf.bounds[0] == 0) and np.all(leaf.bounds[1] == 1):  # type: ignore[index]
        return ", ".join([*parts, "boolean"])
    parts += ["integer" if leaf.integer is True else "partly integer"] * bool(np.any(leaf.integer))
    for word, side in zip(("at least", "at most"), leaf.bounds or (None, None), strict=True):
        if side is not None:
            parts.append(f"{word} {entries(side, 4)}")
    return ", ".join(parts)
