"""The smooth steps of a tape. Each reads entries of one flat work vector and writes a slice."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Indices, Triplets, product
from dcmodel.atoms.elementwise import SQUARE
from dcmodel.expressions.atom import Smooth
from dcmodel.expressions.black_box import External

Slopes = Sequence[Any]
"""A step's partial derivatives: for each source an array, a number, or None if it is frozen."""

NUDGE = 1e-12
"""How far from a pole a slope is taken when the solver needs it finite."""


class Source:
    """The entries of the work vector that one argument of a step reads."""

    def __init__(self, positions: Indices, live: bool) -> None:
        self.positions = positions
        self.live = live
        """Whether any of them depends on a variable."""
        self.index: Any = positions
        count = len(positions)
        stride = int(positions[1] - positions[0]) if count > 1 else 1
        regular = count < 3 or not np.count_nonzero(positions[1:] - positions[:-1] != stride)
        if count and stride >= 0 and regular:
            self.index = slice(int(positions[0]), int(positions[-1]) + 1, stride or 1)
        self._repeated = stride == 0 and isinstance(self.index, slice)

    @cached_property
    def _window(self) -> tuple[slice, Indices]:
        """The part of the work vector that it reads from, and the positions within that."""
        low = int(self.positions.min())
        return slice(low, int(self.positions.max()) + 1), self.positions - low

    def read(self, work: Array) -> Array:
        entries: Array = work[self.index]
        return entries.repeat(len(self.positions)) if self._repeated else entries

    def copy_on_read(self) -> None:
        self.index = self.positions
        self._repeated = False

    def add(self, adjoint: Array, amounts: Array) -> None:
        if self._repeated:
            adjoint[self.index] += amounts.sum()
        elif isinstance(self.index, slice):
            adjoint[self.index] += amounts
        elif len(amounts) > 1000 and len(own := adjoint[self._window[0]]) < len(amounts):
            own += np.bincount(self._window[1], amounts)
        else:
            np.add.at(adjoint, self.index, amounts)

    def raise_to(self, levels: Array, amounts: Array) -> None:
        """Along the last axis."""
        if self._repeated:
            amounts = amounts.max(axis=-1, keepdims=True)
        if isinstance(self.index, slice):
            np.maximum(levels[..., self.index], amounts, out=levels[..., self.index])
        elif levels.ndim == 1:
            np.maximum.at(levels, self.index, amounts)
        else:
            for level, amount in zip(levels, amounts, strict=True):
                np.maximum.at(level, self.index, amount)


class TapeStep:
    """One vectorised operation. Every output reads ``width`` adjacent entries of each source."""

    out: slice
    sources: list[Source]
    width = 1

    @property
    def curved(self) -> bool:
        """Whether `curvature` yields anything."""
        return False

    @property
    def reads(self) -> int:
        """The size of its `pattern`."""
        return sum(len(source.positions) for source in self.sources if source.live)

    def tally(self, counts: Array) -> Array:
        """For each output, the sum of the counts of what it reads."""
        shape = (self.out.stop - self.out.start, self.width)
        parts = (s.read(counts).reshape(shape).sum(axis=1) for s in self.sources if s.live)
        return np.asarray(sum(parts))

    def mark(self, marks: Array) -> None:
        """Raise the mark of what each output reads to its own."""
        for source in self.sources:
            if source.live:
                source.raise_to(marks, np.repeat(marks[self.out], self.width))

    def readers(self, source: Source) -> Array:
        """How many outputs read each entry of a source."""
        return np.ones(len(source.positions))

    def read(self, work: Array) -> list[Array]:
        return [source.read(work) for source in self.sources]

    def groups(self, work: Array) -> Array:
        """The only source, with one row for each output."""
        return self.sources[0].read(work).reshape(-1, self.width)

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        """Write the outputs. Return the slopes, and whether a tie left them undecided."""
        raise NotImplementedError

    def follow(self, work: Array, tangent: Array, slopes: Slopes) -> Slopes:
        """The slopes of the branches that are active just along ``tangent``."""
        return slopes

    def push(self, slopes: Slopes, tangent: Array) -> None:
        total: Any = None
        for source, slope in zip(self.sources, slopes, strict=True):
            if source.live:
                term = product(slope, source.read(tangent))
                total = term if total is None else total + term
        if total is not None and self.width != 1:
            total = total.reshape(self.out.stop - self.out.start, self.width).sum(axis=1)
        tangent[self.out] = 0.0 if total is None else total

    def pull(self, slopes: Slopes, adjoint: Array, guarded: bool) -> None:
        """Pass the adjoint back. If ``guarded``, a zero factor also cancels NaN and infinity."""
        seed = adjoint[self.out]
        if self.width != 1:
            seed = seed.repeat(self.width)
        for source, slope in zip(self.sources, slopes, strict=True):
            if source.live:
                if isinstance(slope, float) and slope == 1.0:
                    source.add(adjoint, seed)
                else:
                    source.add(adjoint, product(slope, seed) if guarded else slope * seed)

    def pattern(self) -> Iterator[tuple[Indices, Indices]]:
        """The rows and columns of the step's entries in the local Jacobian."""
        rows = np.repeat(np.arange(self.out.start, self.out.stop), self.width)
        return ((rows, source.positions) for source in self.sources if source.live)

    def entries(self, slopes: Slopes) -> Iterator[Any]:
        """The values for each block of ``pattern``."""
        return (slope for source, slope in zip(self.sources, slopes, strict=True) if source.live)

    def curvature(self, work: Array, adjoint: Array) -> Iterator[Triplets]:
        """The step's second derivatives, weighted by the adjoint of its outputs."""
        return iter(())

    def spans(self, work: Array) -> Iterator[tuple[Indices, Array]]:
        """The entries that `curvature` names, with the moves over which it changes. Those of a
        square are left out, since it never does."""
        return iter(())


class Combine(TapeStep):
    """A sum of a few scaled sources, added in the user's order so that kinks stay in place."""

    def __init__(self, *factors: Any) -> None:
        self.factors = factors

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        out = work[self.out]
        first, *rest = self.read(work)
        np.multiply(self.factors[0], first, out=out)
        for factor, term in zip(self.factors[1:], rest, strict=True):
            if isinstance(factor, float) and abs(factor) == 1.0:
                (np.add if factor > 0 else np.subtract)(out, term, out=out)
            else:
                out += factor * term
        return self.factors, False


class Sum(TapeStep):
    """Weighted sums of groups."""

    def __init__(self, weights: Any) -> None:
        self.weights = weights

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        terms = self.sources[0].read(work)
        if not (isinstance(self.weights, float) and self.weights == 1.0):
            terms = terms * self.weights
        np.add.reduce(terms.reshape(-1, self.width), 1, out=work[self.out])
        return (self.weights,), False


class Product(TapeStep):
    """A constant matrix, dense or sparse, times a vector or a matrix of so many ``columns``."""

    def __init__(self, matrix: Any, columns: int = 1) -> None:
        self.matrix = matrix
        self.columns = columns
        self._transposed = matrix.T

    def times(self, matrix: Any, entries: Array) -> Array:
        if self.columns == 1:
            return np.asarray(matrix @ entries)
        return np.asarray(matrix @ entries.reshape(-1, self.columns)).ravel()

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        work[self.out] = self.times(self.matrix, self.sources[0].read(work))
        return (self.matrix,), False

    def push(self, slopes: Slopes, tangent: Array) -> None:
        tangent[self.out] = self.times(slopes[0], self.sources[0].read(tangent))

    def pull(self, slopes: Slopes, adjoint: Array, guarded: bool) -> None:
        if self.sources[0].live:
            transposed = self._transposed if slopes[0] is self.matrix else slopes[0].T
            self.sources[0].add(adjoint, self.times(transposed, adjoint[self.out]))

    @property
    def reads(self) -> int:
        return int(self.sources[0].live * self.matrix.size * self.columns)

    def tally(self, counts: Array) -> Array:
        read = self.sources[0].read(counts)
        if sp.issparse(self.matrix):
            return self.times(1.0 * (self.matrix != 0), read)
        return np.tile(read.reshape(-1, self.columns).sum(axis=0), len(self.matrix))

    def mark(self, marks: Array) -> None:
        self.sources[0].raise_to(marks, self.strongest(marks[self.out], pattern=True))

    def readers(self, source: Source) -> Array:
        rows, size = self.matrix.shape
        sparse = sp.issparse(self.matrix)
        counts = np.bincount(self.matrix.indices, minlength=size) if sparse else np.full(size, rows)
        return np.repeat(1.0 * counts, self.columns)

    def strongest(self, sizes: Array, pattern: bool = False) -> Array:
        """For each entry that is read: the largest of the outputs' sizes times its coefficient."""
        sizes = sizes.reshape(-1, self.columns)
        matrix = self._magnitudes
        matrix = 1.0 * (matrix != 0) if pattern else matrix
        if not sp.issparse(matrix):
            return np.column_stack([(matrix * size).max(axis=1) for size in sizes.T]).ravel()
        found = np.zeros((matrix.shape[0], self.columns))
        filled = np.flatnonzero(np.diff(matrix.indptr))
        terms = matrix.data[:, None] * sizes[matrix.indices]
        found[filled] = np.maximum.reduceat(terms, matrix.indptr[filled])
        return found.ravel()

    @cached_property
    def _magnitudes(self) -> Any:
        sizes = abs(self._transposed)
        return sp.csr_array(sizes) if sp.issparse(sizes) else np.ascontiguousarray(sizes)

    @cached_property
    def _stored(self) -> Triplets:
        matrix = sp.coo_array(self.matrix)
        outputs = np.arange(self.out.start, self.out.stop).reshape(-1, self.columns)
        positions = self.sources[0].positions.reshape(-1, self.columns)
        values = np.repeat(matrix.data, self.columns)
        return outputs[matrix.row].ravel(), positions[matrix.col].ravel(), values

    def pattern(self) -> Iterator[tuple[Indices, Indices]]:
        if self.sources[0].live:
            yield self._stored[:2]

    def entries(self, slopes: Slopes) -> Iterator[Any]:
        if self.sources[0].live:
            yield self._stored[2]


class Elementwise(TapeStep):
    """A smooth atom."""

    def __init__(self, atom: Smooth) -> None:
        self.atom = atom

    @cached_property
    def curved(self) -> bool:
        return any(self.sources[i].live and self.sources[j].live for i, j in self.atom.curvatures)

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        arguments = self.read(work)
        work[self.out] = self.atom.evaluate(*arguments)
        return self._slopes(work[self.out], arguments), False

    def _slopes(self, value: Array, arguments: list[Array]) -> Slopes:
        return [
            slope(value, *arguments) if source.live else None
            for source, slope in zip(self.sources, self.atom.slopes, strict=True)
        ]

    def finite_slopes(self, work: Array, slopes: Slopes) -> Slopes:
        """The slopes, with those at a pole replaced by the steep ones just beside it."""
        if self.atom.pole is None:
            return slopes
        which = self.atom.pole[0]
        for nudge in (NUDGE, -NUDGE):
            arguments = self.read(work)
            arguments[which] = arguments[which] + nudge
            beside = self._slopes(self.atom.evaluate(*arguments), arguments)
            slopes = [
                None if slope is None else np.where(np.isfinite(slope), slope, other)
                for slope, other in zip(slopes, beside, strict=True)
            ]
        return slopes

    def curvature(self, work: Array, adjoint: Array) -> Iterator[Triplets]:
        arguments = self.read(work)
        for (i, j), formula in self.atom.curvatures.items():
            first = self.sources[i]
            second = self.sources[j]
            if first.live and second.live:
                values = adjoint[self.out] * formula(work[self.out], *arguments)
                yield first.positions, second.positions, values
                if i != j:
                    yield second.positions, first.positions, values

    def spans(self, work: Array) -> Iterator[tuple[Indices, Array]]:
        if self.atom is SQUARE or not self.curved:
            return
        arguments = self.read(work)
        for i, (source, argument) in enumerate(zip(self.sources, arguments, strict=True)):
            moves = np.abs(argument).clip(1)
            if self.atom.pole and self.atom.pole[0] == i:
                moves = np.fmin(moves, self.atom.pole[1](*arguments))
            yield source.positions, moves


class Shift(TapeStep):
    """The largest entry of each group, held constant. It keeps logsumexp from overflowing."""

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        picked = self.groups(work).max(axis=1)
        work[self.out] = np.where(np.isfinite(picked), picked, 0.0)
        return (0.0,), False


class BlackBox(TapeStep):
    """One external term."""

    def __init__(self, term: External, shape: tuple[int, ...]) -> None:
        self.term = term
        self.shape = shape

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        argument = self.sources[0].read(work)
        if np.isfinite(argument).all():
            work[self.out], slope = self.term.call(argument.reshape(self.shape))
        else:
            work[self.out], slope = np.nan, np.full(self.width, np.nan)
        return (slope,), False
