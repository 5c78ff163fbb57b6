"""Refining Clarabel's answer to full precision on the constraints that it found active.

An interior-point answer stops just short of every kink. The refined one lands on them, which is
what lets a certificate use a tiny radius.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from dcmodel import clock
from dcmodel.arrays import Array, Indices, Matrix, dense, entries_of, gathered, upper_entries, where
from dcmodel.backends.program import QuadraticProgram
from dcmodel.linalg import ldl

ROUNDS = 4
"""How often the guess of the active constraints may change."""
SMALL = 400
"""A system of this order with a dense block is factorised as a dense one."""
TOLERANCE = 1e-11
"""The residual, in the normalised problem, at which a refined answer is accepted."""

Linear = Callable[[Array], Array]


def polish(qp: QuadraticProgram, x: Array, duals: Array) -> tuple[Array, Array] | None:
    """A solution of the optimality conditions near (x, duals), if one can be confirmed."""
    if len(qp.cones):
        return None
    active = duals > qp.b - qp.A @ x
    active[: qp.equalities] = True
    for _ in range(ROUNDS):
        clock.check()
        rows = where(active)
        refined = _refine(qp, rows, np.concatenate([x, duals[rows]]))
        if refined is None:
            return None
        point = refined[: len(x)]
        multipliers = np.zeros(len(qp.b))
        multipliers[rows] = refined[len(x) :]
        excess = qp.A @ point - qp.b
        allowed = TOLERANCE * max(np.abs(point).max(), 1e-3)
        violated = excess > allowed
        negative = multipliers < -TOLERANCE
        negative[: qp.equalities] = False
        if not np.count_nonzero(violated | negative):
            residual = np.abs(qp.times_P(point) + qp.q + multipliers @ qp.A).max()
            exact = residual <= TOLERANCE and not np.count_nonzero(excess[rows] < -allowed)
            return (point, multipliers) if exact else None
        if not np.count_nonzero((violated & ~active) | negative):
            return None
        active = (active | violated) & ~negative
    return None


def _refine(qp: QuadraticProgram, rows: Indices, guess: Array) -> Array | None:
    """x and the multipliers with these rows tight. It is iterative refinement with a regularised
    matrix, so that degenerate parts stay put."""
    system = _system(qp.P, qp.A[rows])
    if system is None:
        return None
    times, solve = system
    side = np.concatenate([-qp.q, qp.b[rows]])
    previous = np.inf
    for _ in range(10):
        residual = side - times(guess)
        size = np.abs(residual).max()
        if not 0 < size < previous / 2:
            break
        guess = guess + solve(residual)
        previous = size
    return guess if math.isfinite(size) else None


def _system(P: Matrix, A: Matrix) -> tuple[Linear, Linear] | None:
    """The product with [[P, A'], [A, 0]], and about its inverse."""
    rows, size = A.shape
    signs = np.ones(size + rows)
    signs[size:] = -1.0
    full = P.ndim == 2 and not sp.issparse(P) and (2 * rows <= size or rows + size <= SMALL)
    if full or not (sp.issparse(A) or sp.issparse(P)):
        A = dense(A)
        system = np.zeros((size + rows, size + rows))
        system[:size, :size] = np.diag(P) if P.ndim == 1 else dense(P)
        system[size:, :size] = A
        system[:size, size:] = A.T
        factors, pivots, failed = lapack.dgetrf(system + np.diag(1e-11 * signs))
        return None if failed else (system.dot, lambda v: lapack.dgetrs(factors, pivots, v)[0])
    every = np.arange(size + rows)
    upper = upper_entries(P)
    lines, columns, values = entries_of(A)
    shifts = 1e-8 * signs  # Without pivoting, the factorisation needs the larger regularisation.
    parts = gathered([upper, (columns, size + lines, values), (every, every, shifts)])
    transposed = A.T

    def times(both: Array) -> Array:
        x = both[:size]
        return np.concatenate([(P * x if P.ndim == 1 else P @ x) + transposed @ both[size:], A @ x])

    try:
        return times, ldl.solver(sp.csc_matrix((parts[2], parts[:2]), (len(every),) * 2))
    except (ValueError, RuntimeError):
        return None
