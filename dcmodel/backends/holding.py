"""Leaving out of a quadratic program what is already decided, and pricing it afterwards.

A variable that rests on a bound, or on a kink of its own as in |x|, is held there. The rest is
solved for. The multipliers that holding took then show which variables to release.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Indices, Mask, dense, row_lengths, scaled
from dcmodel.backends.program import QuadraticProgram

WORTHWHILE = 100
"""Holding fewer variables saves less than the further rounds may cost."""
RESTING = 1e-9
"""A row is tight if its slack is at most this share of what the expected step changes it by."""
RELEASED, SPARE = 30, 3
"""A round releases at most so many, or as many as are free. Within that, those that pull away take
as many others with them, and a few spare ones, since those often follow."""
PRICE = 1e-10
"""A pull below this share of the largest cost is rounding error."""
CROWDED = 300
"""With a dense block of more variables, a bound joins the program only once a step crosses it."""

Solve = Callable[[QuadraticProgram, Indices], tuple[Array, Array]]
"""Solves a program on some of the columns."""


class FixedVariables:
    """The variables that a tight row pins, each perhaps with the variable t of its kink."""

    def __init__(self, qp: QuadraticProgram, size: int, moves: Array) -> None:
        self._qp = qp
        self._size = size
        self._moves = moves
        self._A = A = sp.csr_array(qp.A)
        A.sum_duplicates()
        counts = np.diff(A.indptr)
        rows = np.arange(len(qp.b))
        room = RESTING * row_lengths(scaled(A, columns=moves))
        linear = rows < qp.linear_rows
        self._tight = tight = linear & (np.abs(qp.b) <= room)
        self._bounds = linear & (rows >= qp.equalities) & (counts == 1)
        self._pin = np.full(len(qp.q), -1)
        self._factor = np.ones(len(qp.q))
        singles = np.flatnonzero(tight & (counts == 1))[::-1]  # So that an equality comes last.
        singles = singles[A.data[A.indptr[singles]] != 0]
        self._pin[A.indices[A.indptr[singles]]] = singles
        self._factor[A.indices[A.indptr[singles]]] = A.data[A.indptr[singles]]

        pairs = np.flatnonzero(tight & (counts == 2) & (rows >= qp.equalities))
        at = A.indptr[pairs]
        own = A.indices[at]
        t = A.indices[at + 1]
        usable = (own < size) & (t >= size) & (self._pin[t] >= 0) & (A.data[at] != 0)
        own, first = np.unique(own[usable], return_index=True)
        pairs = pairs[usable][first]
        at = at[usable][first]
        self._own = own
        self._t = A.indices[at + 1]
        self._ratio = A.data[at + 1] / A.data[at]
        self._by_kink = self._pin[own] < 0
        self._pin[own[self._by_kink]] = pairs[self._by_kink]
        self._factor[own[self._by_kink]] = A.data[at[self._by_kink]]

        self._held = self._pin >= 0
        self._held[size:] = False
        self._held[self._t] = True
        # A row that is broken at 0 needs its variables to mend it.
        broken = linear & ~tight & ((qp.b < 0) | (rows < qp.equalities))
        self._release(A[np.flatnonzero(broken)].indices)
        self._crowded = size > CROWDED and qp.P.ndim == 2 and 4 * qp.P.size > size * size

    @property
    def worthwhile(self) -> bool:
        held = np.count_nonzero(self._held[: self._size])
        return bool(
            held >= max(WORTHWHILE, self._size / 10) or (self._bounds & self._crowded).any()
        )

    def _release(self, variables: Indices) -> None:
        held = self._held
        held[variables] = False
        held[self._t[~held[self._own]]] = False
        held[self._own[~held[self._t]]] = False

    def solve(self, solve: Solve, slack: float) -> tuple[Array, Array]:
        """With ``slack``, it stops once the held variables promise less than has been gained."""
        qp, size = self._qp, self._size
        stiffness = (qp.P if qp.P.ndim == 1 else qp.P.diagonal())[:size]
        if qp.factor is not None:
            stiffness = stiffness + row_lengths(qp.factor.T) ** 2
        waiting = self._bounds & ~self._tight & (qp.b > 0) & self._crowded
        noise = PRICE * np.abs(qp.q * self._moves).max() / self._moves[:size]
        x = np.zeros(len(qp.q))
        duals = np.zeros(len(qp.b))
        solved = False
        while True:
            pulls = self._price(x, duals)
            wanting = pulls > noise
            used = self._A @ x
            crossed = (waiting & (used > qp.b)).any()
            if solved and not crossed:
                promised = (pulls[wanting] ** 2 / stiffness[wanting]).sum() / 2
                gained = -(qp.q @ x + x @ qp.times_P(x) / 2)
                if not wanting.any() or (slack and promised <= gained):
                    return x, duals
            waiting &= 2 * used <= qp.b
            free = size - np.count_nonzero(self._held[:size])
            count = min(2 * np.count_nonzero(wanting) + SPARE, max(free, RELEASED))
            order = np.argsort(-pulls / np.sqrt(stiffness), kind="stable")[:count]
            self._release(order[np.isfinite(pulls[order])])
            x, duals = self._solve_free(solve, waiting)
            solved = True

    def _solve_free(self, solve: Solve, waiting: Mask) -> tuple[Array, Array]:
        qp = self._qp
        held = self._held
        x = np.zeros(len(self._held))
        x[held] = qp.b[self._pin[held]] / self._factor[held]
        kinks = self._by_kink & held[self._own]
        x[self._own[kinks]] -= self._ratio[kinks] * x[self._t[kinks]]
        free = np.flatnonzero(~held)
        duals = np.zeros(len(qp.b))
        A = self._A[:, free]
        needed = (np.diff(A.indptr) > 0) & ~waiting
        needed[qp.linear_rows :] = True
        rows = np.flatnonzero(needed)
        P = qp.P[free] if qp.P.ndim == 1 else qp.P[free][:, free]
        full = P.ndim == 2 and 4 * P.size > len(free) ** 2
        rest = replace(
            qp,
            P=dense(P) if full else P,
            factor=None if qp.factor is None else qp.factor[:, free[free < self._size]],
            q=(qp.q + qp.times_P(x))[free],
            A=A[rows],
            b=(qp.b - self._A @ x)[rows],
            equalities=int(np.count_nonzero(rows < qp.equalities)),
        )
        if len(free):
            x[free], duals[rows] = solve(rest, free)
        return x, duals

    def _price(self, x: Array, duals: Array) -> Array:
        """Fill in the pins' multipliers. Returns the slope with which each variable would leave."""
        qp, held, own, t = self._qp, self._held, self._own, self._t
        slopes = qp.times_P(x) + qp.q + duals @ self._A
        kinks = self._by_kink & held[own]
        np.subtract.at(slopes, t[kinks], self._ratio[kinks] * slopes[own[kinks]])
        duals[self._pin[held]] = -slopes[held] / self._factor[held]
        pulls = np.where(
            held & (self._pin >= qp.equalities), slopes * np.sign(self._factor), -np.inf
        )
        pulls[own] = np.maximum(pulls[own], pulls[t] / np.abs(self._ratio))
        return pulls[: self._size]
