"""A program as a `cvxpy.Problem`, in CVXPY's public terms alone."""

import math
import warnings
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Indices
from dcmodel.backends.program import QuadraticProgram
from dcmodel.linalg.svec import packed, triangle_of


class StatedProgram:
    def __init__(self, qp: QuadraticProgram, x: Any = None, constant: float = 0.0) -> None:
        self._x = x = cp.Variable(len(qp.q)) if x is None else x
        self._height = len(qp.b)
        A = sp.csr_array(qp.A)
        b = qp.b
        self._blocks: list[tuple[Any, Any]] = []
        if qp.equalities:
            rows = slice(qp.equalities)
            self._blocks.append((rows, A[rows] @ x == b[rows]))
        if qp.linear_rows > qp.equalities:
            rows = slice(qp.equalities, qp.linear_rows)
            self._blocks.append((rows, A[rows] @ x <= b[rows]))
        for table, semidefinite in qp.cone_rows():
            if semidefinite:
                self._blocks.append((table, _semidefinite(A, b, x, table)))
                continue
            head = table[:, 0]
            tail = table[:, 1:].ravel()
            entries = cp.reshape(b[tail] - A[tail] @ x, (-1, len(head)), order="F")
            self._blocks.append(((head, tail), cp.SOC(b[head] - A[head] @ x, entries)))
        P = sp.diags_array(qp.P, format="csc") if qp.P.ndim == 1 else sp.csc_array(qp.P)
        cost = cp.quad_form(x, P / 2, assume_PSD=True) + qp.q @ x
        objective = cp.Minimize(cost + constant if constant else cost)
        self.problem = cp.Problem(objective, [constraint for _, constraint in self._blocks])
        self.options: dict[str, Any] = {"solver": cp.CLARABEL}
        """Those with which CVXPY is to compile it."""
        if qp.semidefinite > 1:  # The default has no stacks of matrices, and would warn.
            self.options["canon_backend"] = cp.SCIPY_CANON_BACKEND

    def solve(self, settings: dict[str, Any]) -> tuple[bool, Array, Array] | None:
        """Whether the answer is accurate, and its primal and dual parts. None if there is none."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Every answer is checked afterwards.
            try:
                self.problem.solve(**self.options, **settings, accept_unknown=True)
            except cp.SolverError:
                return None
        if self.problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return None
        duals = np.zeros(self._height)
        for rows, constraint in self._blocks:
            if isinstance(rows, tuple):
                for part, values in zip(rows, constraint.dual_value, strict=True):
                    duals[part] = np.ravel(values, order="F")
            elif isinstance(rows, slice):
                duals[rows] = constraint.dual_value
            else:
                duals[rows] = packed(constraint.dual_value)
        return self.problem.status == cp.OPTIMAL, np.array(self._x.value), duals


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
    parts = [cp.Variable(size, name="d")]
    if len(qp.q) > size:
        parts.append(cp.Variable(len(qp.q) - size, name="v"))
    return StatedProgram(qp, cp.hstack(parts), factor * constant).problem
