"""Where subproblems are solved: each is built and compiled by CVXPY, and solved by Clarabel."""

import math
import signal
import threading
import time
from typing import Any

import clarabel
import numpy as np

from dcmodel import clock, tally
from dcmodel.arrays import Array
from dcmodel.backends import templates
from dcmodel.backends.program import QuadraticProgram
from dcmodel.backends.statement import StatedProgram
from dcmodel.memory import spare

HASTY_FAILURES = 3
"""Programs get the quick settings first, until those have failed so often."""

LONG = 3000
"""With more variables and constraints, a problem may take seconds, and Ctrl-C must end it."""
ENTRIES_IN_A_ROW = 10
"""So many coefficients take as long as one more constraint."""
ROW_BYTES, ENTRY_BYTES = 600, 100
"""What CVXPY and Clarabel take for each variable or constraint, and for each coefficient."""

_SETTINGS = {
    "verbose": False,
    "max_threads": 1,
    "input_sparse_dropzeros": True,
    "chordal_decomposition_enable": False,
    "tol_gap_abs": 1e-9,
    "tol_gap_rel": 1e-9,
    "tol_feas": 1e-9,
}
_QUICK = _SETTINGS | {"equilibrate_enable": False, "iterative_refinement_enable": False}
"""These halve Clarabel's time, and a normalised program seldom needs them. One with a
semidefinite cone does."""
_CAUTIOUS = _SETTINGS | {"equilibrate_enable": False, "max_step_fraction": 0.9, "max_iter": 400}
_USABLE = ("Solved", "AlmostSolved", "InsufficientProgress")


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
        if self._hasty and not (cautious or qp.semidefinite):
            if (answer := self._solve(qp, _QUICK)) is not None and answer[0]:
                return answer[1:]
            self._hasty -= 1
        answer = self._solve(qp, _CAUTIOUS if cautious else _SETTINGS)
        return answer and answer[1:]

    def _solve(
        self, qp: QuadraticProgram, settings: dict[str, Any]
    ) -> tuple[bool, Array, Array] | None:
        """Whether the answer is accurate, and its primal and dual parts."""
        order = len(qp.q) + len(qp.b)
        entries = qp.A.size + qp.P.size
        if qp.semidefinite:
            entries += int((qp.cones[-qp.semidefinite :] ** 2).sum()) // 2
        # An allocation that fails inside Clarabel would end the process.
        if order > LONG and ROW_BYTES * order + ENTRY_BYTES * entries > spare():
            raise MemoryError
        placement = templates.placement(qp)
        settings = settings | {"time_limit": self._remaining()}
        self.calls += 1
        try:
            if placement is None:
                tally.count("subproblem compiled anew")
                answer = StatedProgram(qp).solve(settings)
            else:
                long = order > LONG or entries > ENTRIES_IN_A_ROW * LONG
                answer = _refilled(qp, placement, settings, long)
        except BaseException as error:
            # Clarabel panics if an iterate of a semidefinite cone is NaN. The class has no module.
            if type(error).__name__ != "PanicException":
                raise
            answer = None
        self._remaining()
        return answer

    def _remaining(self) -> float:
        remaining = self.deadline - time.perf_counter()
        if remaining <= 0:
            raise clock.OutOfTime
        return remaining


def _refilled(
    qp: QuadraticProgram, placement: templates.Placement, settings: dict[str, Any], long: bool
) -> tuple[bool, Array, Array] | None:
    options = clarabel.DefaultSettings()
    for name, value in settings.items():
        setattr(options, name, value)
    solver = clarabel.DefaultSolver(*placement.data(qp), options)
    answer = _interruptibly(solver) if long else solver.solve()
    status = str(answer.status)
    if status not in _USABLE:
        return None
    return status == _USABLE[0], np.array(answer.x[: len(qp.q)]), placement.duals(answer.z)


def _interruptibly(solver: Any) -> Any:
    """Clarabel's answer. It stops at the next iteration after Ctrl-C."""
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
