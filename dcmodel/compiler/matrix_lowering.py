"""The words in which a function of matrices is lowered. Its matrices come as groups of entries."""

from typing import Any, Protocol

import numpy as np

from dcmodel.compiler.builder import Builder, Slot, joined
from dcmodel.expressions.black_box import External
from dcmodel.linalg.svec import triangle
from dcmodel.tape.eigenvalues import Eigenvalues
from dcmodel.tape.matrix_steps import (
    CholeskyStep,
    Determinant,
    EighStep,
    FactorStep,
    LogDeterminant,
    OfDiagonal,
    SolveStep,
    SvdStep,
)
from dcmodel.tape.provenance import Provenance
from dcmodel.tape.smooth_steps import Combine


class _Recorder(Protocol):
    builder: Builder
    provenance: Provenance

    def slot(self, value: Any) -> Slot: ...
    def sum(self, groups: Any, weights: Any = 1.0) -> Slot: ...
    def norm(self, groups: Slot) -> Slot: ...
    def concatenate(self, slots: Any) -> Slot: ...
    def black_box(self, term: External, slot: Slot) -> Slot: ...


def _matrices(groups: Slot, rows: int) -> Slot:
    return groups.at(groups.positions.reshape(*groups.positions.shape[:-1], rows, -1))


class MatrixLowering:
    def __init__(self, tape: _Recorder) -> None:
        self._tape, self._emit = tape, tape.builder.emit

    def _symmetric(self, groups: Slot, rows: int) -> Slot:
        """The symmetric parts, with each entry computed once."""
        matrices = _matrices(groups, rows)
        if np.array_equal(matrices.positions, matrices.positions.swapaxes(-1, -2)):
            return matrices
        first, second = triangle(rows)[:2]
        sides = [
            matrices.at(matrices.positions[..., i, j])
            for i, j in ((first, second), (second, first))
        ]
        lower = self._emit(Combine, sides, sides[0].positions.shape, factors=(0.5, 0.5))
        positions = np.empty_like(matrices.positions)
        positions[..., first, second] = positions[..., second, first] = lower.positions
        return lower.at(positions)

    def _restated(self, kind: type[FactorStep], matrices: Slot, columns: int | None = None) -> Slot:
        *stack, rows, width = matrices.positions.shape
        self._tape.builder.require(4 * matrices.positions.size)  # For the factors as well.
        shape = (*stack, rows, columns or rows)
        return self._emit(kind, [matrices], shape, settings=(rows, width, shape[-1]))

    def _sum_of_eigenvalues(self, matrices: Slot, sign: float, count: int) -> Slot:
        *stack, order, _ = matrices.positions.shape
        rotated, (rows, columns, *_) = self._restated(EighStep, matrices), triangle(order)
        read = rotated.at(rotated.positions[..., rows, columns])
        settings = (sign, count, order)
        return self._emit(Eigenvalues, [read], tuple(stack), settings=settings, width=len(rows))

    def eigenvalues(self, groups: Slot, rows: int, sign: float, count: int) -> Slot:
        """The sum of the ``count`` largest of the symmetric part, or with ``sign`` -1 smallest."""
        if count == rows:
            return self._tape.sum(groups.at(groups.positions[..., :: rows + 1]))
        slot = self._sum_of_eigenvalues(self._symmetric(groups, rows), sign, count)
        self._note(slot, triangle(rows).diagonal[:: -int(sign)])
        return slot

    def singular_values(self, groups: Slot, rows: int, count: int) -> Slot:
        """They are the largest eigenvalues of [[0, X], [X', 0]]."""
        matrices, order = _matrices(groups, rows), rows + groups.width // rows
        if rows in (1, groups.width):
            return self._tape.norm(groups)
        self._tape.builder.require(matrices.positions.size // groups.width * order**2)
        zero = self._tape.builder.constant(np.zeros(()))
        positions = np.full((*groups.positions.shape[:-1], order, order), zero.positions)
        positions[..., :rows, rows:] = matrices.positions
        positions[..., rows:, :rows] = matrices.positions.swapaxes(-1, -2)
        slot = self._sum_of_eigenvalues(joined([groups, zero], positions), 1.0, count)
        diagonal, size = triangle(order).diagonal, min(rows, order - rows)
        self._note(slot, diagonal[::-1][:size], diagonal[:size])
        return slot._replace(unsigned=True)

    def _note(self, slot: Slot, *columns: Any) -> None:
        self._tape.provenance.columns(self._tape.builder.term, slot.positions, columns)

    def _of_diagonal(self, kind: type[OfDiagonal], diagonal: Slot) -> Slot:
        *stack, order, _ = diagonal.positions.shape
        return self._emit(kind, [diagonal], tuple(stack), settings=(order,), width=order**2)

    def log_det(self, groups: Slot, rows: int) -> Slot:
        pivots = self._restated(CholeskyStep, self._symmetric(groups, rows))
        return self._of_diagonal(LogDeterminant, pivots)

    def det(self, groups: Slot, rows: int) -> Slot:
        return self._of_diagonal(Determinant, self._restated(SvdStep, _matrices(groups, rows)))

    def solve(self, left: Any, right: Any) -> Slot:
        """Both are stacks of matrices, and not groups."""
        sides = [self._tape.slot(side) for side in (left, right)]
        self._tape.builder.require(sides[0].positions.size * sides[1].width)  # Its curvature.
        return self._restated(SolveStep, self._tape.concatenate(sides), sides[1].width)

    def by_cuts(self, groups: Slot, rows: int, function: Any) -> Slot:
        """A function of each matrix that gives its own slopes, as an external one does."""
        term, each = External(function, exact=True), groups.positions.reshape(-1, rows, rows)
        slots = [self._tape.black_box(term, groups.at(positions)) for positions in each]
        return joined(slots, np.reshape([s.positions for s in slots], groups.positions.shape[:-1]))
