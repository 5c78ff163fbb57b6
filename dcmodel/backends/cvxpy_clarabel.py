"""Where the solver talks to CVXPY: every subproblem is a `cvxpy.Problem` solved by Clarabel."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL, dims_to_solver_cones

from dcmodel import clock
from dcmodel.arrays import Array, Indices, Matrix, dense, join
from dcmodel.linalg.svec import packed, triangle_of
from dcmodel.memory import spare

TEMPLATE_ENTRIES = 4096
"""Dense problems up to this size refill a parametrised problem, at a third of the cost of a new
one. Larger templates take too long to compile."""

QUICK_FROM, HASTY_FAILURES = 1000, 3
"""Programs with more entries get the quick settings first, until those have failed so often."""

LONG = 3000
"""With more variables and constraints, a problem may take seconds, and Ctrl-C must end it."""
ENTRIES_IN_A_ROW = 10
"""So many coefficients take as long as one more constraint."""
ROW_BYTES, ENTRY_BYTES = 600, 100
"""What CVXPY and Clarabel take for each variable or constraint, and for each coefficient."""

_SETTINGS = {
    "solver": "CLARABEL",
    # A warm start would keep the scaling of the previous problem, which has other data.
    "warm_start": False,
    "max_threads": 1,
    "input_sparse_dropzeros": True,
    "accept_unknown": True,
    "chordal_decomposition_enable": False,
    "tol_gap_abs": 1e-9,
    "tol_gap_rel": 1e-9,
    "tol_feas": 1e-9,
}
_QUICK = {"equilibrate_enable": False, "iterative_refinement_enable": False}
"""These halve Clarabel's time, and a normalised program seldom needs them. One with a
semidefinite cone does."""
_CAUTIOUS = {"equilibrate_enable": False, "max_step_fraction": 0.9, "max_iter": 400}
_local = threading.local()


@dataclass(frozen=True, eq=False)
class QuadraticProgram:
    """Minimise x'Px/2 + q'x subject to b - Ax being zero in the first ``equalities`` rows,
    in cones of the given sizes in the last rows, and non-negative between."""

    P: Matrix
    """A matrix, or the vector of a diagonal."""
    q: Array
    A: Matrix
    b: Array
    equalities: int = 0
    cones: Array = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    factor: Matrix | None = None
    """Adds factor' factor to P, on the first variables. `explicit` writes that out."""
    semidefinite: int = 0
    """So many of the last cones are semidefinite, packed as in `svec`. The others are
    second-order cones."""

    @property
    def linear_rows(self) -> int:
        return len(self.b) - int(self.cones.sum())

    def cone_rows(self) -> Iterator[tuple[Indices, bool]]:
        """For each size and kind of cone, a table of their rows, and whether it is semidefinite."""
        heads = self.linear_rows + np.cumsum(self.cones) - self.cones
        matrices = np.arange(len(heads)) >= len(heads) - self.semidefinite
        for kind in (False, True):
            for size in np.unique(self.cones[matrices == kind]):
                yield heads[(self.cones == size) & (matrices == kind), None] + np.arange(size), kind

    def times_P(self, x: Array) -> Array:
        product = np.asarray(self.P * x if self.P.ndim == 1 else self.P @ x)
        if self.factor is not None:
            size = self.factor.shape[1]
            product[:size] += (self.factor @ x[:size]) @ self.factor
        return product

    def explicit(self) -> "QuadraticProgram":
        """The program without a factor: multiplied out if that is no larger, or else with the
        factor's images as its last variables and its first rows."""
        if self.factor is None:
            return self
        rank, size = self.factor.shape
        width = len(self.q)
        if size * size <= 2 * self.factor.size:
            P = np.diag(self.P) if self.P.ndim == 1 else dense(self.P).copy()
            full = dense(self.factor)
            P[:size, :size] += full.T @ full
            return replace(self, P=P, factor=None)
        images = [
            sp.csr_array(self.factor),
            sp.csr_array((rank, width - size)),
            -sp.eye_array(rank),
        ]
        rows = [join(images, 1), join([self.A, sp.csr_array((len(self.b), rank))], 1)]
        if self.P.ndim == 1:
            P = np.append(self.P, np.ones(rank))
        else:
            P = sp.csr_array(sp.block_diag([sp.csr_array(self.P), sp.eye_array(rank)], "csr"))
        q = np.append(self.q, np.zeros(rank))
        b = np.append(np.zeros(rank), self.b)
        equalities = self.equalities + rank
        return replace(self, P=P, q=q, A=join(rows, 0), b=b, equalities=equalities, factor=None)


class Backend:
    """Solves quadratic programs, and counts the calls of Clarabel."""

    def __init__(self, deadline: float = math.inf) -> None:
        self.calls = 0
        self.deadline = deadline
        self._hasty = HASTY_FAILURES
        self.refining = False
        """Whether `qp.solve` spends a second call on costs that heavy rows have swamped."""

    def solve(self, qp: QuadraticProgram, cautious: bool = False) -> tuple[Array, Array] | None:
        """The primal and the dual solution, unchecked, or None if Clarabel found none."""
        hasty = self._hasty and not (cautious or qp.semidefinite)
        if hasty and qp.A.size + qp.P.size > QUICK_FROM:
            if (answer := self._solve(qp, _QUICK, (cp.OPTIMAL,))) is not None:
                return answer
            self._hasty -= 1
        return self._solve(qp, _CAUTIOUS if cautious else {}, (cp.OPTIMAL, cp.OPTIMAL_INACCURATE))

    def _solve(
        self, qp: QuadraticProgram, changes: dict[str, Any], accepted: tuple[str, ...]
    ) -> tuple[Array, Array] | None:
        order = len(qp.q) + len(qp.b)
        matrices = qp.cones[len(qp.cones) - qp.semidefinite :]
        entries = qp.A.size + qp.P.size + int(matrices @ matrices) // 2
        # An allocation that fails inside Clarabel would end the process.
        if order > LONG and ROW_BYTES * order + ENTRY_BYTES * entries > spare():
            raise MemoryError
        small = _padded(len(qp.q)) * _padded(len(qp.b)) <= TEMPLATE_ENTRIES
        small = small and qp.P.ndim == 1 and not sp.issparse(qp.A)
        form = _template(qp) if small and not len(qp.cones) else _Fresh(qp)
        remaining = self.deadline - time.perf_counter()
        if remaining <= 0:
            raise clock.OutOfTime
        self.calls += 1
        settings: dict[str, Any] = _SETTINGS | changes
        if order > LONG or entries > ENTRIES_IN_A_ROW * LONG:
            settings["solver"] = _Interruptible(self.deadline)
        if qp.semidefinite > 1:  # The default has no stacks of matrices, and would warn.
            settings["canon_backend"] = cp.SCIPY_CANON_BACKEND
        try:
            form.problem.solve(**settings, time_limit=remaining)
            solved = form.problem.status in accepted
        except cp.SolverError:
            solved = False
        except BaseException as error:
            # Clarabel panics if an iterate of a semidefinite cone is NaN. The class has no module.
            if type(error).__name__ != "PanicException":
                raise
            solved = False
        if time.perf_counter() >= self.deadline:
            raise clock.OutOfTime
        return form.solution(qp) if solved else None


class _Quiet(cp.Problem):
    """It does not warn of an inaccurate answer, since every answer is checked afterwards."""

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        if (solution := chain.invert(solution, inverse_data)).status in cp.settings.ERROR:
            raise cp.SolverError(solution.status)
        self.unpack(solution)


class _Interruptible(CLARABEL):
    """CVXPY's interface to Clarabel, which also stops at the next iteration after Ctrl-C."""

    def __init__(self, deadline: float) -> None:
        super().__init__()
        self._deadline = deadline

    def name(self) -> str:
        return "CLARABEL_INTERRUPTIBLE"

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        # Clarabel's own limit would not count the time that CVXPY has taken since it was set.
        solver_opts = solver_opts | {"time_limit": max(self._deadline - time.perf_counter(), 0.0)}
        solver = clarabel.DefaultSolver(
            sp.triu(data["P"]).tocsc(),
            data["c"],
            data["A"],
            data["b"],
            dims_to_solver_cones(data["dims"]),
            self.parse_solver_opts(verbose, solver_opts),
        )
        on_main = threading.current_thread() is threading.main_thread()
        clock.check()
        if not on_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            return solver.solve()
        # Python runs signal handlers only between its own instructions, as in this callback.
        pressed: list[bool] = []
        solver.set_termination_callback(lambda _: bool(pressed))
        signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
        try:
            answer = solver.solve()
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt
        return answer


def _padded(count: int) -> int:
    """The next of a few sizes, so that a handful of templates serve every small problem."""
    size = 8
    while size < count:
        size *= 2
    return size


class _Template:
    """A parametrised problem that CVXPY compiles once."""

    def __init__(self, variables: int, equalities: int, inequalities: int) -> None:
        self.x = cp.Variable(variables)
        self.equalities = equalities
        # One parameter holds all the data, since CVXPY checks each one on every assignment.
        self.data = cp.Parameter((1 + equalities + inequalities, variables + 1))
        self.diagonal = cp.Parameter(variables, nonneg=True)
        slack = self.data[1:, -1] - self.data[1:, :-1] @ self.x
        self.constraints = [slack[equalities:] >= 0]
        if equalities:
            self.constraints.append(-slack[:equalities] == 0)
        cost = self.diagonal @ cp.square(self.x) + self.data[0, :-1] @ self.x
        self.problem = _Quiet(cp.Minimize(cost), self.constraints)

    def _rows(self, qp: QuadraticProgram) -> Array:
        rows = np.arange(len(qp.b))
        return np.where(rows < qp.equalities, rows, rows + self.equalities - qp.equalities)

    def fill(self, qp: QuadraticProgram) -> None:
        size = len(qp.q)
        rows = 1 + self._rows(qp)
        data = np.zeros(self.data.shape)
        diagonal = np.ones(self.x.size)
        data[1 + self.equalities :, -1] = 1.0
        data[0, :size], data[rows, :size], data[rows, -1] = qp.q, qp.A, qp.b
        diagonal[:size] = qp.P / 2
        self.data.value = data
        self.diagonal.value = diagonal

    def solution(self, qp: QuadraticProgram) -> tuple[Array, Array]:
        duals = np.concatenate([constraint.dual_value for constraint in self.constraints[::-1]])
        return np.array(self.x.value)[: len(qp.q)], duals[self._rows(qp)]


def _template(qp: QuadraticProgram) -> _Template:
    templates = _local.__dict__.setdefault("templates", {})
    equalities = qp.equalities and _padded(qp.equalities)
    shape = (_padded(len(qp.q)), equalities, _padded(len(qp.b) - qp.equalities))
    if shape not in templates:
        templates[shape] = _Template(*shape)
    template: _Template = templates[shape]
    template.fill(qp)
    return template


class _Fresh:
    """A problem built for one use."""

    def __init__(self, qp: QuadraticProgram, x: Any = None, constant: float = 0.0) -> None:
        self.x = cp.Variable(len(qp.q)) if x is None else x
        A = sp.csr_array(qp.A)
        b = qp.b
        linear = qp.linear_rows
        self.blocks: list[tuple[Any, Any]] = []
        if qp.equalities:
            rows = slice(qp.equalities)
            self.blocks.append((rows, A[rows] @ self.x == b[rows]))
        if linear > qp.equalities:
            rows = slice(qp.equalities, linear)
            self.blocks.append((rows, A[rows] @ self.x <= b[rows]))
        for table, semidefinite in qp.cone_rows():
            if semidefinite:
                self.blocks.append((table, _semidefinite(A, b, self.x, table)))
                continue
            head = table[:, 0]
            tail = table[:, 1:].ravel()
            entries = cp.reshape(b[tail] - A[tail] @ self.x, (-1, len(head)), order="F")
            self.blocks.append(((head, tail), cp.SOC(b[head] - A[head] @ self.x, entries)))
        P = sp.diags_array(qp.P, format="csc") if qp.P.ndim == 1 else sp.csc_array(qp.P)
        cost = cp.quad_form(self.x, P / 2, assume_PSD=True) + qp.q @ self.x
        objective = cp.Minimize(cost + constant if constant else cost)
        self.problem = _Quiet(objective, [constraint for _, constraint in self.blocks])

    def solution(self, qp: QuadraticProgram) -> tuple[Array, Array]:
        duals = np.zeros(len(qp.b))
        for rows, constraint in self.blocks:
            if isinstance(rows, tuple):
                for part, values in zip(rows, constraint.dual_value, strict=True):
                    duals[part] = np.ravel(values, order="F")
            elif isinstance(rows, slice):
                duals[rows] = constraint.dual_value
            else:
                duals[rows] = packed(constraint.dual_value)
        return np.array(self.x.value), duals


def _semidefinite(A: sp.csr_array, b: Array, x: Any, table: Indices) -> Any:
    """CVXPY takes the symmetric part, so each entry is written once, at twice its size."""
    rows, columns, scales, diagonal = triangle_of(table)
    shape = (len(table), len(diagonal), len(diagonal))
    places = np.ravel_multi_index((np.arange(len(table))[:, None], rows, columns), shape)
    entries = np.tile(scales, len(table)), (places.ravel(), table.ravel())
    spread = sp.csr_array(entries, (math.prod(shape), len(b)))
    return cp.reshape(spread @ b - (spread @ A) @ x, shape[len(table) == 1 :], order="C") >> 0


def as_problem(qp: QuadraticProgram, size: int, constant: float, factor: float) -> Any:
    """``qp`` for users to print and solve, with ``constant`` added to its objective and the sum
    multiplied by ``factor``. Its first ``size`` variables are the step "d"."""
    qp = qp.explicit()
    qp = replace(qp, P=factor * qp.P, q=factor * qp.q)
    constant = factor * constant
    parts = [cp.Variable(size, name="d")]
    if len(qp.q) > size:
        parts.append(cp.Variable(len(qp.q) - size, name="v"))
    problem = _Fresh(qp, cp.hstack(parts), constant).problem
    return cp.Problem(problem.objective, problem.constraints)
