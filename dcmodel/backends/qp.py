"""Solving a quadratic program reliably in any units: normalise, solve, check, refine, recover.

Clarabel's tolerances are absolute for small costs. With subgradients near 1e-4 it would accept a
step that is a quarter off, and near 1e6 it would call a bounded problem unbounded.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from dcmodel.arrays import ROUNDING, Array, Indices, Matrix, dense, length, row_lengths, scaled
from dcmodel.backends.cvxpy_clarabel import Backend
from dcmodel.backends.holding import WORTHWHILE, FixedVariables
from dcmodel.backends.polish import polish
from dcmodel.backends.program import QuadraticProgram
from dcmodel.linalg.svec import triangle_of

SMALL = 10_000
"""A program with at most this many entries, zeros included, is handled as dense arrays."""
FEW_UNKNOWNS = 30
"""With no more, restating a program in fewer would save nothing."""
ATTEMPTS = 5
"""One for each scaling that is tried."""
ACCEPTABLE = 1e-5
"""The largest residual, in the normalised problem, of an answer that is used unrefined."""
REFINEMENT = 1e-6
"""The share of the largest multiplier that each row keeps when a program is solved again."""
TIGHT = 1e-12
"""A row is tight if its slack is at most this share of what the step could change it by."""
LEAST_CURVATURE = 1e-12
"""Of each step variable, in the normalised problem."""
WELL_SCALED = (3e-3, 1e3)
"""The lengths, relative to the expected one, at which an unrefined step is accurate."""


class Unsolved(Exception):
    """Clarabel gave no usable answer, whatever the scaling."""


@dataclass(frozen=True, eq=False)
class _Scaled:
    """A normalised program, with x = columns * (basis @ x') and duals = cost * rows * duals'."""

    qp: QuadraticProgram
    columns: Array
    rows: Array
    cost: float
    basis: Array | None = None

    def restore(self, x: Array, duals: Array) -> tuple[Array, Array]:
        if self.basis is not None:
            width = self.basis.shape[1]
            x = np.concatenate([self.basis @ x[:width], x[width:]])
        return self.columns * x, self.cost * self.rows * duals


def solve(
    qp: QuadraticProgram,
    size: int,
    units: Array,
    expected: float,
    backend: Backend,
    negligible: float = 0.0,
    slack: float = 0.0,
) -> tuple[Array, Array]:
    """The primal and the dual solution.

    The first ``size`` variables are a step of about the length ``expected``, and ``units`` is
    how much each variable changes for a step of length 1. An error of ``negligible`` in the
    objective is not worth solving again. With ``slack``, a good step is enough.
    """

    def on_columns(part: QuadraticProgram, free: Indices) -> tuple[Array, Array]:
        steps = int(np.count_nonzero(free < size))
        whole = part.explicit()
        moves = units[free]
        if added := len(whole.q) - len(free):
            moves = np.append(moves, row_lengths(scaled(part.factor, columns=moves[:steps])))
        x, duals = _refined(whole, steps, moves, expected, backend, negligible)
        return x[: len(free)], duals[added:]

    if size > WORTHWHILE and (holds := FixedVariables(qp, size, units * expected)).worthwhile:
        with suppress(Unsolved):
            return holds.solve(on_columns, slack)
    return on_columns(qp, np.arange(len(qp.q)))


def solve_lifted(
    qp: QuadraticProgram,
    size: int,
    units: Array,
    expected: float,
    backend: Backend,
    negligible: float,
    exact: Matrix | None,
    span: float,
) -> tuple[Array, Array]:
    """The same with no variable held. An ``exact`` P, which need not be convex, replaces the
    program's own if the same constraints, or nearly so, give a solution with it. ``span`` is
    the size of x."""
    x, duals = _solve(qp, size, units, expected, backend, negligible)
    if exact is None or not (moved := length(x[:size])):
        return x, duals
    # The cost of the states does not vanish at a solution. In units of a short step it would dwarf
    # the curvature, which the factorisation then could not tell from its own regularisation.
    stiffest = np.abs(exact.diagonal() * units**2).max()
    natural = np.abs(qp.q * units).max() / stiffest
    normalised = _normalise(qp, size, units * max(moved, min(natural, span)))
    columns, rows, cost = normalised.columns, normalised.rows, normalised.cost
    if normalised.basis is not None:
        return x, duals
    newton = replace(normalised.qp, P=scaled(exact, columns / cost, columns))
    refined = polish(newton, x / columns, duals / (cost * rows))
    if refined is None or not newton.q @ refined[0] < 0 < refined[0] @ newton.times_P(refined[0]):
        return x, duals
    return normalised.restore(*refined)


def _refined(
    qp: QuadraticProgram,
    size: int,
    units: Array,
    expected: float,
    backend: Backend,
    negligible: float,
) -> tuple[Array, Array]:
    x, duals = _solve(qp, size, units, expected, backend, negligible)
    if not backend.refining or not qp.linear_rows:
        return x, duals
    # A row that stays tight may give most of its multiplier back to the cost, which changes no
    # solution. What then remains of the cost is resolved that much better.
    lengths = row_lengths(scaled(qp.A, columns=units))
    pushes = (duals * lengths)[: qp.linear_rows]
    kept = np.clip(pushes, 0.0, REFINEMENT * np.abs(pushes).max()) * (
        np.arange(len(pushes)) >= qp.equalities
    )
    given = np.zeros(len(duals))
    given[: len(pushes)] = (pushes - kept) / lengths[: len(pushes)].clip(1e-300)
    given[qp.equalities :] = np.maximum(given[qp.equalities :], 0.0)
    with suppress(Unsolved):
        y, rest = _solve(replace(qp, q=qp.q + given @ qp.A), size, units, expected, backend, 0.0)
        if (np.abs(qp.b - qp.A @ y) <= TIGHT * lengths * length(y / units))[given != 0].all():
            return y, rest + given
    return x, duals


def _solve(
    qp: QuadraticProgram,
    size: int,
    units: Array,
    expected: float,
    backend: Backend,
    negligible: float,
) -> tuple[Array, Array]:
    if len(qp.q) * max(len(qp.q), len(qp.b)) <= SMALL and (sp.issparse(qp.A) or sp.issparse(qp.P)):
        qp = replace(qp, A=dense(qp.A), P=dense(qp.P))
    fallback = None
    cautious = False
    rescaled = 0
    for attempt in range(ATTEMPTS):
        normalised = _normalise(qp, size, units * expected)
        answer = backend.solve(normalised.qp, cautious)
        if answer is not None and (refined := polish(normalised.qp, *answer)) is not None:
            return normalised.restore(*refined)
        if answer is None or not _acceptable(normalised.qp, *answer):
            if fallback is not None:
                break
            # A step far longer than expected looks unbounded. After that, try short and careful.
            expected = expected * (1e4, 1e6, 1e-10, 1e-5, 1.0)[attempt]
            cautious = attempt >= 2
            continue
        fallback = normalised.restore(*answer)
        ratio = length(fallback[0][:size] / units[:size]) / expected
        settled = ratio == 0 or (ratio < 1 and 1e-8 * normalised.cost <= negligible)
        if WELL_SCALED[0] <= ratio <= WELL_SCALED[1] or settled or rescaled:
            break
        expected = expected * max(ratio, 1e-6)
        rescaled = rescaled + 1
    if fallback is None:
        raise Unsolved
    return fallback


def _acceptable(qp: QuadraticProgram, x: Array, duals: Array) -> bool:
    excess = (qp.A @ x - qp.b)[: qp.linear_rows]
    excess[: qp.equalities] = np.abs(excess[: qp.equalities])
    curved = qp.times_P(x)
    primal = excess.max(initial=0.0) / max(1.0, np.abs(x).max())
    dual = np.abs(curved + qp.q + duals @ qp.A).max() / max(1.0, np.abs(curved).max())
    gap = abs(duals @ (qp.b - qp.A @ x)) / max(1.0, abs(qp.q @ x))
    return bool(primal <= ACCEPTABLE and dual <= ACCEPTABLE and gap <= 10 * ACCEPTABLE)


def _normalise(qp: QuadraticProgram, size: int, columns: Array) -> _Scaled:
    # A variable that curvature holds far tighter than the others gets a unit to match.
    stiffness = (qp.P if qp.P.ndim == 1 else qp.P.diagonal()) * (columns * columns)
    stiff = 1e3 * np.abs(qp.q * columns).max() or np.inf
    columns = columns / np.sqrt(np.maximum(1.0, stiffness / stiff))
    q = qp.q * columns
    A = scaled(qp.A, columns=columns)
    # A far constraint is scaled by its bound, so that it does not loosen the tolerances.
    rows = np.maximum(row_lengths(A), np.abs(qp.b))
    for table, semidefinite in qp.cone_rows():
        if semidefinite:  # It stays one under D M D, so each far eigenvalue has its own scale.
            first, second, _, diagonal = triangle_of(table)
            usual = row_lengths(A[table.ravel()]).reshape(table.shape).max(axis=1, keepdims=True)
            roots = np.sqrt(np.maximum(rows[table[:, diagonal]], usual))
            rows[table] = roots[:, first] * roots[:, second]
        else:
            rows[table] = rows[table].max(axis=1, keepdims=True)
    rows = 1 / np.where(rows > 0, rows, 1.0)
    cost = max(np.abs(q).max(), 1e-6 * min(stiffness.max(), stiff)) or 1.0
    P = (
        qp.P * (columns * columns / cost)
        if qp.P.ndim == 1
        else scaled(qp.P, columns / cost, columns)
    )
    A = scaled(A, rows)
    b = qp.b * rows
    if not math.isfinite(P.sum() + A.sum() + b.sum() + cost):
        raise Unsolved
    result = QuadraticProgram(P, q / cost, A, b, qp.equalities, qp.cones, None, qp.semidefinite)
    basis = None
    entries = A.nnz if sp.issparse(A) else A.size
    full = 4 * entries >= size * len(b) > 0 or P.ndim == 2
    if full and 2 * (len(b) + 1) <= size > FEW_UNKNOWNS and not sp.issparse(P):
        result, basis = _in_span_of_rows(result, size)
        size = basis.shape[1]
    # Without a trace of curvature, rounding errors drive the step away along flat directions.
    if result.P.ndim == 1:
        result.P[:size] = np.maximum(result.P[:size], LEAST_CURVATURE)
    elif not sp.issparse(P):
        every = np.arange(size)
        P[every, every] += np.maximum(ROUNDING * P.diagonal()[:size], LEAST_CURVATURE)
    return _Scaled(result, columns, rows, cost, basis)


def _in_span_of_rows(qp: QuadraticProgram, size: int) -> tuple[QuadraticProgram, Array]:
    """The program in an orthonormal basis of the few directions that the step can take.

    With far fewer constraints than variables, the step lies in a space as small as that of the
    dual. Staying primal within it avoids the dual's cancellation near a solution.
    """
    A = dense(qp.A)
    diagonal = qp.P if qp.P.ndim == 1 else np.diag(qp.P)
    block = diagonal[:size] if qp.P.ndim == 1 else qp.P[:size, :size]
    span = np.linalg.qr(_divided(block, np.vstack([A[:, :size], qp.q[:size]]).T))[0]
    image = block[:, None] * span if block.ndim == 1 else block @ span
    values, rotation = np.linalg.eigh(span.T @ image)
    basis = span @ rotation
    if block.ndim == 2:
        values = np.maximum(values, ROUNDING / 2 * abs(values[-1]))
    return replace(
        qp,
        P=np.concatenate([np.maximum(values, 0.0), diagonal[size:]]),
        q=np.concatenate([qp.q[:size] @ basis, qp.q[size:]]),
        A=np.hstack([A[:, :size] @ basis, A[:, size:]]),
    ), basis


def _divided(P: Array, columns: Array) -> Array:
    """A multiple of P⁻¹ times the columns, for a semidefinite P or the vector of its diagonal."""
    if P.ndim == 2:
        with suppress(np.linalg.LinAlgError):
            return np.asarray(cho_solve(cho_factor(P / P.max(), check_finite=False), columns))
        values, basis = np.linalg.eigh(P)
        values = np.maximum(values, ROUNDING / 2 * abs(values[-1]))
        return np.asarray(basis @ _divided(values, basis.T @ columns))
    return np.asarray(columns * (P.min() / P)[:, None])
