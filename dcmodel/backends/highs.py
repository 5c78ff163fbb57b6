"""Mixed-integer linear programs: scaled, compiled by CVXPY, and solved by HiGHS.

CVXPY's own call of HiGHS cannot be watched or interrupted, so its compiled data are passed on here.
"""

import threading
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dcmodel import clock
from dcmodel.arrays import ROUNDING, Array, Indices, scaled
from dcmodel.backends.linear_program import LinearProgram, units_of

WATCH = 0.1
"""The seconds between two looks at a running solve."""
SMALLEST = 1e-12
"""HiGHS drops smaller coefficients."""
WIDEST_COSTS, COARSEST = 1e9, 100.0
"""No cost is more than the first number of units. A bound is not believed if the unit exceeds both
it and the least cost by more than the second, since it may then be lost in the tolerances."""


class Reply(NamedTuple):
    bound: float
    """It is infinite if no point is feasible."""
    points: list[Array]
    """Feasible ones, with the best last."""
    unbounded: bool = False


class Highs:
    """One program, in units of its own, from the point of its bounds that is nearest to 0."""

    def __init__(self, program: LinearProgram) -> None:
        origin = np.clip(0.0, program.lower, program.upper)
        self._origin = origin = np.where(program.whole, origin.round(), origin)
        self._constant = float(program.cost @ origin)
        right = program.right - program.matrix @ origin
        right *= np.abs(right) > ROUNDING * (abs(program.matrix) @ np.abs(origin))
        self._program = program = program._replace(
            cost=program.cost * (program.lower < program.upper),
            right=right,
            lower=program.lower - origin,
            upper=program.upper - origin,
        )
        self._row_units, self._units = units_of(program)
        self._matrix = scaled(program.matrix, 1 / self._row_units, self._units)
        self._right = program.right / self._row_units

    @cached_property
    def big_m(self) -> float:
        """The most that a whole column's coefficient exceeds those of the real ones in its row."""
        sizes, whole = abs(self._matrix), self._program.whole
        real = sizes @ (1.0 * ~whole)
        largest = (
            scaled(sizes, None, 1.0 * whole).max(axis=1).toarray().ravel() if len(real) else real
        )
        return float((largest[real > 0] / real[real > 0]).max(initial=0.0))

    @cached_property
    def loses_terms(self) -> bool:
        """Whether the units make a plain coefficient too small for HiGHS, though it matters."""
        given = self._program.matrix.tocoo()
        if not given.nnz:
            return False
        largest = abs(self._program.matrix).max(axis=1).toarray().ravel()
        sizes = np.abs(given.data) * self._units[given.col] / self._row_units[given.row]
        widths = ((self._program.upper - self._program.lower) / self._units)[given.col]
        plain = np.abs(given.data) > 1e-6 * largest[given.row]
        return bool((plain & (sizes < 10 * SMALLEST) & (sizes * widths > 1e-7)).any())

    @cached_property
    def cost_scale(self) -> float:
        """What one unit of the dearest column costs."""
        return float(np.abs(self._program.cost * self._units).max())

    def _solver(self, cost: Array, whole: bool) -> Any:
        import highspy

        program, k = self._program, self._program.equalities
        v = cp.Variable(
            len(cost), bounds=[program.lower / self._units, program.upper / self._units]
        )
        parts = [(self._matrix[:k], self._right[:k]), (self._matrix[k:], self._right[k:])]
        constraints = [A @ v <= b if i else A @ v == b for i, (A, b) in enumerate(parts) if len(b)]
        data = cp.Problem(cp.Minimize(cost @ v), constraints or [0 * v[0] <= 1]).get_problem_data(
            cp.HIGHS
        )[0]
        A, right = sp.csc_array(data["A"]), data["b"]
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = A.shape
        lp.col_cost_, lp.row_upper_ = data["c"], right
        lp.row_lower_ = np.where(np.arange(len(right)) < data["dims"].zero, right, -np.inf)
        lp.col_lower_, lp.col_upper_ = (
            side / self._units for side in (program.lower, program.upper)
        )
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
        if whole:
            kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
            lp.integrality_ = [kinds[int(flag)] for flag in program.whole]
        solver = highspy.Highs()
        for name, value in (
            ("output_flag", False),
            ("threads", 1),
            ("small_matrix_value", SMALLEST),
        ):
            solver.setOptionValue(name, value)
        solver.passModel(lp)
        return solver

    def solve(
        self,
        cutoff: float,
        gap: float,
        tolerance: float,
        watch: Callable[[Reply], object],
        relaxed: bool = False,
        nodes: int | None = None,
    ) -> Reply:
        """To a relative ``gap``, among the points below the ``cutoff``.

        ``watch`` sees the state now and then, and last of all if an exception ends the solve.
        """
        cost = self._program.cost * self._units
        sizes = np.abs(cost[cost != 0]) if cost.any() else np.ones(1)
        # The differences that matter must be above its tolerances.
        unit = min(
            sizes.mean(), max(abs(cutoff - self._constant), sizes.min(), sizes.max() / WIDEST_COSTS)
        )

        def in_full(scaled_bound: float) -> float:
            bound = min(unit * scaled_bound, cutoff if whole else np.inf)
            size = max(abs(bound - self._constant), sizes.min())
            return bound if unit <= COARSEST * size else -np.inf

        whole = bool(self._program.whole.any()) and not relaxed
        solver = self._solver(cost / unit, whole)
        solver.changeObjectiveOffset(self._constant / unit)
        options: dict[str, Any] = {
            "mip_rel_gap": gap,
            "mip_abs_gap": 0.0,
            "mip_feasibility_tolerance": tolerance,
            "primal_feasibility_tolerance": min(tolerance, 1e-7),
            "mip_max_nodes": nodes or 2**31 - 1,
        }
        options |= {"objective_bound": cutoff / unit} if whole else {}
        for name, value in options.items():
            solver.setOptionValue(name, value)
        state = _Watched(solver, in_full, self._point)
        state.run(watch)
        status = solver.getModelStatus().name
        if status == "kUnboundedOrInfeasible":
            solver.setOptionValue("presolve", "off")
            state.run(watch)
            status = solver.getModelStatus().name
        info, points = solver.getInfo(), state.reply.points
        if status == "kInfeasible":
            return Reply(in_full(np.inf), points)
        if info.primal_solution_status == 2:
            points = [*points[:-1], self._point(solver.getSolution().col_value)]
        if status not in ("kOptimal", "kSolutionLimit", "kObjectiveBound"):
            return Reply(-np.inf, points, "Unbounded" in status)
        return Reply(
            in_full(info.mip_dual_bound if whole else info.objective_function_value), points
        )

    def _point(self, columns: Any) -> Array:
        return np.asarray(self._origin + np.array(columns) * self._units)

    def extremes(self, columns: Indices) -> Iterator[tuple[float, float]]:
        """The least and the largest value of each of these columns, with no column held whole."""
        solver = self._solver(np.zeros(len(self._units)), False)
        for j in columns:
            ends = []
            for sign in (1, -1):
                solver.changeColCost(j, sign)
                solver.setOptionValue("time_limit", solver.getRunTime() + clock.remaining())
                _in_own_thread(solver.run).join()
                clock.check()
                solved = solver.getModelStatus().name == "kOptimal"
                value = solver.getInfo().objective_function_value if solved else -np.inf
                ends.append(self._origin[j] + sign * (value - 1e-4) * self._units[j])
            solver.changeColCost(j, 0.0)
            yield ends[0], ends[1]


def _in_own_thread(run: Callable[[], object]) -> threading.Thread:
    """HiGHS fixes its number of workers for each thread, and the user's own calls may differ."""
    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    return thread


class _Watched:
    def __init__(
        self, solver: Any, in_full: Callable[[float], float], point: Callable[[Any], Array]
    ) -> None:
        self._solver = solver
        self.reply = Reply(-np.inf, [])
        self._stop = False

        def heard(event: Any) -> None:
            self.reply = self.reply._replace(bound=in_full(event.data_out.mip_dual_bound))
            event.interrupt(self._stop)

        solver.cbMipInterrupt += heard
        solver.cbMipImprovingSolution += lambda event: self.reply.points.append(
            point(event.data_out.mip_solution)
        )

    def run(self, watch: Callable[[Reply], object]) -> None:
        self._solver.setOptionValue("time_limit", clock.remaining() + WATCH)
        done = threading.Event()

        def work() -> None:
            try:
                self._solver.run()
            finally:
                done.set()

        _in_own_thread(work)
        try:
            while not done.wait(WATCH):
                watch(self.reply)
                clock.check()
        except BaseException:
            self._stop = True
            done.wait(5 * WATCH)
            with clock.until(np.inf):
                watch(self.reply)
            raise
        clock.check()
