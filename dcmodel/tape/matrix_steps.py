"""The steps of a tape that factorise matrices.

Each first restates its matrix M as L M R, with factors L and R that are taken at the point and
then held. That is linear, and leaves a diagonal matrix, whose functions have simple derivatives.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from dcmodel.arrays import ROUNDING, Array, Indices, Mask, Triplets, row_lengths
from dcmodel.tape.smooth_steps import Slopes, TapeStep

LEVEL = 8
"""Eigenvalues count as equal within so many rounding errors of the largest, plus one a row."""


def level_pairs(values: Array) -> Mask:
    """Which neighbours among sorted eigenvalues differ by rounding alone."""
    noise = (LEVEL + values.shape[1]) * ROUNDING * np.abs(values).max(axis=1, keepdims=True)
    return np.asarray(np.diff(values) <= noise)


def _turned(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _diagonal(values: Array) -> Array:
    return np.where(np.eye(values.shape[1], dtype=bool), values[:, None], 0.0)


class FactorStep(TapeStep):
    """L M R for each matrix M that it reads. Its slope is L and R, flat and side by side."""

    def __init__(self, order: int, width: int, columns: int) -> None:
        self.shape = (order, width)
        self.out_shape = (order, columns)

    def factorise(self, matrices: Array) -> tuple[Array, Array, Array]:
        """L, R and the outputs. It may raise NumPy's `LinAlgError`."""
        raise NotImplementedError

    def matrices(self, work: Array) -> Array:
        return self.sources[0].read(work).reshape(-1, *self.shape)

    def outputs(self, work: Array) -> Array:
        return work[self.out].reshape(-1, *self.out_shape)

    def factors(self, slopes: Slopes) -> tuple[Array, Array]:
        order, width = self.shape
        columns = self.out_shape[1]
        left, right = np.split(slopes[0], [order * order], axis=1)
        return left.reshape(-1, order, order), right.reshape(-1, width, columns)

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        matrices = self.matrices(work)
        outputs = self.outputs(work)
        slopes = (
            np.full(
                (len(matrices), self.shape[0] ** 2 + self.shape[1] * self.out_shape[1]), np.nan
            ),
        )
        outputs[:] = np.nan
        left, right = self.factors(slopes)
        pending = [np.flatnonzero(np.isfinite(matrices).all(axis=(1, 2)))]
        while pending:
            own = pending.pop()
            with suppress(np.linalg.LinAlgError):
                left[own], right[own], outputs[own] = self.factorise(matrices[own])
                continue
            pending += np.array_split(own, 2) if len(own) > 1 else []
        return slopes, False

    def push(self, slopes: Slopes, tangent: Array) -> None:
        left, right = self.factors(slopes)
        self.outputs(tangent)[:] = left @ self.matrices(tangent) @ right if self.reads else 0.0

    def pull(self, slopes: Slopes, adjoint: Array, guarded: bool) -> None:
        if self.reads and (seeds := self.outputs(adjoint)).any():
            amounts = self.pulled(slopes, seeds)
            if guarded:
                amounts[~seeds.any(axis=(1, 2))] = 0.0
            self.sources[0].add(adjoint, amounts.ravel())

    def pulled(self, slopes: Slopes, seeds: Array) -> Array:
        left, right = self.factors(slopes)
        return np.asarray(_turned(left) @ seeds.reshape(-1, *self.out_shape) @ _turned(right))

    def tally(self, counts: Array) -> Array:
        totals = self.matrices(counts).sum(axis=(1, 2)) * self.sources[0].live
        return np.repeat(totals, np.prod(self.out_shape))

    def mark(self, marks: Array) -> None:
        if self.reads:
            largest = self.outputs(marks).max(axis=(1, 2))
            self.sources[0].raise_to(marks, np.repeat(largest, np.prod(self.shape)))

    def pattern(self) -> Iterator[tuple[Indices, Indices]]:
        """Nothing, since it is dense. `Jacobians` goes through the factors instead."""
        return iter(())

    def entries(self, slopes: Slopes) -> Iterator[Any]:
        return iter(())


class EighStep(FactorStep):
    """A symmetric matrix in its own eigenvectors, with the eigenvalues ascending."""

    def factorise(self, matrices: Array) -> tuple[Array, Array, Array]:
        values, axes = np.linalg.eigh(matrices)
        return _turned(axes), axes, _diagonal(values)

    def follow(self, work: Array, tangent: Array, slopes: Slopes) -> Slopes:
        # Along the tangent a multiple eigenvalue splits, into those of the tangent's own block.
        level = level_pairs(np.diagonal(self.outputs(work), axis1=1, axis2=2))
        left, right = self.factors(slopes)
        moves = self.matrices(tangent)
        group, edges = np.nonzero(np.diff(level, prepend=False, append=False))
        group, firsts, lasts = group[::2], edges[::2], edges[1::2]
        for first, last in set(zip(firsts.tolist(), lasts.tolist(), strict=True)):
            alike = group[(firsts == first) & (lasts == last)]
            axes = right[alike, :, first : last + 1]
            blocks = _turned(axes) @ moves[alike] @ axes
            usable = np.isfinite(blocks).all(axis=(1, 2))
            turned = axes[usable] @ np.linalg.eigh(blocks[usable])[1]
            right[alike[usable], :, first : last + 1] = turned
        left[group] = _turned(right[group])
        return slopes


class CholeskyStep(FactorStep):
    """A positive definite matrix as the D of its LDL', which is accurate in any units."""

    def factorise(self, matrices: Array) -> tuple[Array, Array, Array]:
        lower = np.linalg.cholesky(matrices)
        roots = np.diagonal(lower, axis1=1, axis2=2)
        left = roots[..., None] * np.linalg.inv(lower)
        return left, _turned(left), _diagonal(roots**2)


class SvdStep(FactorStep):
    """Any square matrix as a diagonal one with the same determinant."""

    def factorise(self, matrices: Array) -> tuple[Array, Array, Array]:
        rows = _evening(np.abs(matrices).max(axis=2))[..., None]
        columns = _evening(np.abs(rows * matrices).max(axis=1))[:, None]
        left, values, right = np.linalg.svd(rows * matrices * columns)
        signs = np.sign(np.linalg.det(left @ right))
        left[..., 0], values[:, 0] = left[..., 0] * signs[:, None], values[:, 0] * signs
        return _turned(rows * left), _turned(right * columns), _diagonal(values)


def _evening(sizes: Array) -> Array:
    """Factors that make the sizes equal, and whose product is 1."""
    logs = np.log(np.where(sizes > 0, sizes, 1.0))
    return np.asarray(np.exp(logs.mean(axis=1, keepdims=True) - logs))


class SolveStep(FactorStep):
    """The X with AX = B, from M = [A, B]. It changes by A⁻¹ (dB - dA X)."""

    @property
    def curved(self) -> bool:
        return self.sources[0].live

    def factorise(self, matrices: Array) -> tuple[Array, Array, Array]:
        order, columns = self.out_shape
        square, sides = np.split(matrices, [order], axis=2)
        solved = np.linalg.solve(square, sides)
        unit = np.broadcast_to(np.eye(columns), (len(solved), columns, columns))
        return np.linalg.inv(square), np.concatenate([-solved, unit], axis=1), solved

    def determinant_rates(self, slopes: Slopes, tangents: Array) -> Array:
        """For each output, the slope tr(A⁻¹ dA) of log |det A|. Its inverse is about the distance
        to a singular A."""
        inverses, _ = self.factors(slopes)
        changes = np.array([self.matrices(tangent)[..., : self.shape[0]] for tangent in tangents])
        rates = row_lengths(np.einsum("kij,dkji->kd", inverses, changes))
        return np.repeat(rates, np.prod(self.out_shape))

    def curvature(self, work: Array, adjoint: Array) -> Iterator[Triplets]:
        # Its second derivative is -2 A⁻¹ dA dX.
        order = self.shape[0]
        usable = np.isfinite(self.outputs(work)).all(axis=(1, 2))
        square = self.matrices(work)[usable, :, :order]
        weights = np.linalg.solve(_turned(square), self.outputs(adjoint)[usable])
        read = self.sources[0].positions.reshape(-1, *self.shape)[usable, :, :order, None]
        written = np.arange(self.out.start, self.out.stop).reshape(-1, *self.out_shape)[usable]
        parts = np.broadcast_arrays(read, written[:, None], -weights[:, :, None])
        first, second, values = (part.ravel() for part in parts)
        yield first, second, values
        yield second, first, values


class OfDiagonal(TapeStep):
    """A smooth function of each matrix, at a point where the matrix is diagonal."""

    def __init__(self, order: int) -> None:
        self.order = order

    @property
    def curved(self) -> bool:
        return self.sources[0].live

    def diagonals(self, work: Array) -> Array:
        return self.groups(work)[:, :: self.order + 1]

    def spans(self, work: Array) -> Iterator[tuple[Indices, Array]]:
        roots = np.sqrt(np.abs(self.diagonals(work)))
        yield self.sources[0].positions, (roots[:, None] * roots[..., None]).ravel()


class LogDeterminant(OfDiagonal):
    def forward(self, work: Array) -> tuple[Slopes, bool]:
        values = self.diagonals(work)
        work[self.out] = np.log(values).sum(axis=1)
        return (_diagonal(1 / values).ravel(),), False

    def curvature(self, work: Array, adjoint: Array) -> Iterator[Triplets]:
        rows, columns = np.tril_indices(self.order)
        values = self.diagonals(work)
        places = rows * self.order + columns
        positions = self.sources[0].positions.reshape(-1, self.width)[:, places].ravel()
        bends = (2 - (rows == columns)) / values[:, rows] / values[:, columns]
        yield positions, positions, (-adjoint[self.out, None] * bends).ravel()


class Determinant(OfDiagonal):
    def forward(self, work: Array) -> tuple[Slopes, bool]:
        values = self.diagonals(work)
        work[self.out] = values.prod(axis=1)
        return (_diagonal(_without_each(values)).ravel(),), False

    def curvature(self, work: Array, adjoint: Array) -> Iterator[Triplets]:
        unit = np.eye(self.order, dtype=bool)
        others = _without_each(np.where(unit, 1.0, self.diagonals(work)[:, None]))
        values = (adjoint[self.out, None, None] * others * ~unit).ravel()
        positions = self.sources[0].positions.reshape(-1, self.order, self.order)
        own = np.broadcast_to(np.diagonal(positions, axis1=1, axis2=2)[:, None], positions.shape)
        yield own.ravel(), _turned(own).ravel(), values
        yield positions.ravel(), _turned(positions).ravel(), -values

    def spans(self, work: Array) -> Iterator[tuple[Indices, Array]]:
        largest = np.abs(self.diagonals(work)).max(axis=1)
        yield self.sources[0].positions, np.repeat(np.maximum(largest, 1.0), self.width)


def _without_each(values: Array) -> Array:
    """The products of all the others along the last axis, with no division."""
    ones = np.ones((*values.shape[:-1], 1))
    before = np.cumprod(np.concatenate([ones, values[..., :-1]], axis=-1), axis=-1)
    after = np.cumprod(np.concatenate([ones, values[..., :0:-1]], axis=-1), axis=-1)
    return np.asarray(before * after[..., ::-1])
