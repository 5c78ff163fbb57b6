"""Whether the slope that is left after weighting means anything.

A residual slope r is harmless if it is a sum of three parts, none larger than allowed: rounding
error, a small change in the weights, and a slope that curvature ends before f gains much. These
allowances form an ellipsoid, and the ratio is the length of r in it. No unit of x enters.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from dcmodel.arrays import ROUNDING, Array, Matrix, dense, join, length, row_lengths, scaled
from dcmodel.linalg import ldl
from dcmodel.linalg.small import eigh, solve_upper
from dcmodel.model.metric import DECOMPOSED, DENSE, Metric

REGULARISATION = 1e-11
"""What the sparse factorisation, which does not pivot, needs on its unit diagonal."""
FILLED = 8
"""With one entry in so many, a dense factorisation is the faster."""
REFINEMENTS = 10
"""The most rounds that take the regularisation out again."""
FIRM = 1e-3
"""A row that makes up less of a variable's allowance does not hold it."""
CONJUGATE_STEPS, SAME = 4, 1e-13
"""The most iterations that take out a surrogate's error, unless that is below this share."""

Solve = Callable[[Array], tuple[Array, Array]]


class Surrogate(NamedTuple):
    """A sparse convex matrix that has stood in for the Hessian, and may curve where f does not."""

    metric: Metric
    measure: Callable[[Array], "ScaledResidual"]
    """For another slope in the same ellipsoid."""


class ScaledResidual(NamedTuple):
    ratio: float
    """The slope over what is allowed, in the direction where that is largest."""
    direction: Array
    """That direction, downhill. It follows the kinks, since the weights take care of the rest."""
    shifts: Array
    """How much of each allowed change in the weights would help."""
    curved: float
    """The part of the squared ratio that curvature excuses."""
    surrogate: Surrogate | None = None


class Ellipsoid:
    """diag(noise²) + changes' changes + curvature. A large one keeps its factorisations."""

    def __init__(self, noise: Array, changes: Matrix, curvature: Metric | None) -> None:
        size = len(noise)
        none = sp.csr_array if size > DENSE else np.zeros
        matrix = none((size, size)) if curvature is None else curvature.matrix
        factor = [] if curvature is None or curvature.factor is None else [curvature.factor]
        rows = join([changes, *factor], axis=0)
        diagonal = np.abs(matrix.diagonal())
        # The matrix has its own rounding errors, which pass for curvature where there is none.
        noise = np.hypot(noise, np.sqrt(ROUNDING * diagonal))
        units = row_lengths(np.column_stack([noise, np.sqrt(diagonal), row_lengths(rows.T)]))
        self._units = units = 1 / np.where(units > 0, units, 1.0)
        noise = np.maximum(noise * units, ROUNDING)
        self._parts = noise, scaled(rows, columns=units), scaled(matrix, units, units)
        self._changes = changes.shape[0]
        self._ways: list[Callable[..., tuple[float, Array, Array, float]]] = []
        if size > DENSE:
            for solver in (_held_solver, _solver):
                self._ways.append(partial(_large, cache(partial(solver, *self._parts))))
        full = 4 * (rows.size + matrix.size) >= size * max(size, rows.shape[0])
        if size <= DENSE or (full and size <= DECOMPOSED):
            self._ways.append(_dense)

    def measure(self, slope: Array) -> ScaledResidual:
        parts = slope * self._units, *self._parts
        if not all(np.isfinite(part.sum()) for part in parts):
            return ScaledResidual(np.inf, -slope, np.zeros(self._changes), 0.0)
        for way in self._ways:
            ratio, direction, uses, curved = way(*parts)
            if ratio <= 1:
                break
        shifts, rest = np.split(uses, [self._changes])
        return ScaledResidual(ratio, -self._units * direction, -shifts, curved + float(rest @ rest))


def without(
    part: Callable[[Array], Array],
    slope: Array,
    whole: ScaledResidual,
    measure: Callable[[Array], ScaledResidual],
) -> ScaledResidual:
    """The scaled residual in the ellipsoid E - D, given that in E and the product with D.

    The squared ratio is r'(E - D)⁻¹r. Conjugate gradients, preconditioned by E, approach it from
    below, and take about one iteration for each mean or other wide entry that makes up D.
    """
    residual = slope
    size = whole.ratio**2
    search, image = -whole.direction, slope  # image = E @ search
    square = 0.0
    direction = np.zeros(len(slope))
    for iteration in range(CONJUGATE_STEPS):
        removed = part(search)
        if not iteration and length(removed) <= SAME * length(image):
            return whole
        assumed = abs(float(search @ image))
        share = size / max(abs(float(search @ (image - removed))), ROUNDING * assumed, 1e-300)
        square = square + share * size
        direction = direction - share * search
        if square > max(1.0, 2 * whole.ratio**2) or search @ removed >= assumed:
            break
        residual = residual - share * (image - removed)
        following = measure(residual)
        before = size
        size = following.ratio**2
        if not ROUNDING < size < np.inf:
            break
        search = size / before * search - following.direction
        image = size / before * image + residual
    if not square > whole.ratio**2:
        return whole
    return whole._replace(ratio=float(np.sqrt(square)), direction=direction)


def _dense(
    slope: Array, noise: Array, rows: Matrix, matrix: Matrix
) -> tuple[float, Array, Array, float]:
    """By a QR factorisation, since the ellipsoid's axes differ by more than their squares can."""
    root = np.zeros((0, len(slope)))
    if matrix.diagonal().any():
        values, vectors = eigh(dense(matrix))
        root = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T
    basis, upper = np.linalg.qr(np.vstack([dense(rows), root, np.diag(noise)]))
    image = solve_upper(upper, slope, transposed=True)
    uses, curved, _ = np.split(basis @ image, [rows.shape[0], rows.shape[0] + len(root)])
    return length(image), solve_upper(upper, image), uses, float(curved @ curved)


def _solver(noise: Array, rows: Matrix, matrix: Matrix) -> Solve:
    """From a slope to its direction in the regularised ellipsoid, and to the rows' images."""
    count, size = rows.shape
    diagonal = noise**2 + REGULARISATION
    if FILLED * (rows.size + matrix.size) >= size * size:
        rows = sp.csr_array(rows)
        long = np.diff(rows.indptr) > size / FILLED
        wide = dense(rows[np.flatnonzero(long)])
        narrow = rows[np.flatnonzero(~long)]
        system = wide.T @ wide + dense(matrix) + (narrow.T @ narrow + sp.diags_array(diagonal))
        factors = cho_factor(system, overwrite_a=True, check_finite=False)
        return lambda slope: (move := cho_solve(factors, slope, check_finite=False), rows @ move)
    upper = sp.triu(sp.csr_array(matrix)) + sp.diags_array(diagonal)
    system = sp.block_array([[upper, sp.csr_array(rows).T], [None, -sp.eye_array(count)]])
    solve = ldl.solver(system)
    return lambda slope: ((both := solve(np.append(slope, np.zeros(count))))[:size], both[size:])


def _held_solver(noise: Array, rows: Matrix, matrix: Matrix) -> Solve:
    """The same, where a variable that has a row to itself leaves all its slope to that row."""
    rows = sp.csr_array(rows)
    own = np.flatnonzero(np.diff(rows.indptr) == 1)
    own = own[np.abs(rows.data[rows.indptr[own]]) > FIRM]
    held, first = np.unique(rows.indices[rows.indptr[own]], return_index=True)
    own = own[first]
    free = np.setdiff1d(np.arange(len(noise)), held)
    if len(held) < len(noise) / FILLED or not len(free):
        raise ValueError("too few variables are held, or none is free")
    solve = _solver(noise[free], rows[:, free], matrix[free][:, free])

    def on_free(slope: Array) -> tuple[Array, Array]:
        move = np.zeros(len(slope))
        along, images = solve(slope[free])
        move[free] = along
        images[own] = (slope - matrix @ move - images @ rows)[held] / rows.data[rows.indptr[own]]
        return move, images

    return on_free


def _large(
    solver: Callable[[], Solve],
    slope: Array,
    noise: Array,
    rows: Matrix,
    matrix: Matrix,
) -> tuple[float, Array, Array, float]:
    """Any split of the slope into the three parts bounds the ratio, however it was found."""
    direction = 0 * slope
    uses = np.zeros(rows.shape[0])
    rest = slope
    best = length(slope / noise), slope, uses, 0.0
    try:
        solve = solver()
    except (ValueError, RuntimeError, np.linalg.LinAlgError):
        return best
    for _ in range(REFINEMENTS):
        move, images = solve(rest)
        direction = direction + move
        uses = uses + images
        bent = matrix @ direction
        rest = slope - bent - uses @ rows
        curved = abs(float(direction @ bent))
        ratio = float(np.sqrt(uses @ uses + curved + length(rest / noise) ** 2))
        if not ratio < best[0] and best[1] is not slope:
            break
        best = ratio, direction, uses, curved
    return best
