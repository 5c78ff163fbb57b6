"""Refining Clarabel's answer to full precision on the constraints that it found active.

An interior-point answer stops just short of every kink. The refined one lands on them, which is
what lets a certificate use a tiny radius.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from dcmodel import clock
from dcmodel.arrays import Array, Matrix, dense
from dcmodel.backends.cvxpy_clarabel import QuadraticProgram
from dcmodel.linalg import ldl

ROUNDS = 4
"""How often the guess of the active constraints may change."""
SMALL = 400
"""A system of this order with a dense block is factorised as a dense one."""
TOLERANCE = 1e-11
"""The residual, in the normalised problem, at which a refined answer is accepted."""


def polish(qp: QuadraticProgram, x: Array, duals: Array) -> tuple[Array, Array] | None:
    """A solution of the optimality conditions near (x, duals), if one can be confirmed."""
    if len(qp.cones):
        return None
    equality = np.arange(len(qp.b)) < qp.equalities
    active = equality | (duals > qp.b - qp.A @ x)
    for _ in range(ROUNDS):
        clock.check()
        refined = _refine(qp, qp.A[np.flatnonzero(active)], qp.b[active], x, duals[active])
        if refined is None:
            return None
        point = refined[0]
        multipliers = np.zeros(len(qp.b))
        multipliers[active] = refined[1]
        excess = qp.A @ point - qp.b
        allowed = TOLERANCE * max(np.abs(point).max(), 1e-3)
        violated = excess > allowed
        negative = ~equality & (multipliers < -TOLERANCE)
        if not (violated.any() or negative.any()):
            residual = np.abs(qp.times_P(point) + qp.q + multipliers @ qp.A).max()
            exact = residual <= TOLERANCE and (np.abs(excess[active]) <= allowed).all()
            return (point, multipliers) if exact else None
        if not (violated & ~active).any() and not negative.any():
            return None
        active = (active | violated) & ~negative
    return None


def _refine(
    qp: QuadraticProgram, A: Matrix, b: Array, x: Array, duals: Array
) -> tuple[Array, Array] | None:
    """Iterative refinement with a regularised matrix, so that degenerate parts stay put."""
    solve = _factor(qp.P, A)
    previous = np.inf
    if solve is None:
        return None
    for _ in range(10):
        residual = np.concatenate([-(qp.times_P(x) + qp.q + duals @ A), b - A @ x])
        size = np.abs(residual).max()
        if not size < previous / 2:
            break
        change = solve(residual)
        previous = size
        x, duals = x + change[: len(x)], duals + change[len(x) :]
    return (x, duals) if np.isfinite(size) else None


def _factor(P: Matrix, A: Matrix) -> Callable[[Array], Array] | None:
    rows, size = A.shape
    signs = np.concatenate([np.ones(size), -np.ones(rows)])
    if not sp.issparse(A) or (
        P.ndim == 2 and not sp.issparse(P) and (2 * rows <= size or rows + size <= SMALL)
    ):
        A = dense(A)
        system = np.diag(1e-11 * signs)
        system[:size, :size] += np.diag(P) if P.ndim == 1 else P
        system[size:, :size], system[:size, size:] = A, A.T
        factors, pivots, failed = lapack.dgetrf(system)
        return None if failed else lambda side: lapack.dgetrs(factors, pivots, side)[0]
    upper = sp.diags_array(P) if P.ndim == 1 else sp.triu(P)
    system = sp.block_array([[upper, A.T], [None, sp.csc_array((rows, rows))]], format="csc")
    try:
        # Without pivoting, the factorisation needs the larger regularisation.
        return ldl.solver(system + sp.diags_array(1e-8 * signs))
    except (ValueError, RuntimeError):
        return None
