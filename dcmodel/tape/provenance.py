"""Where the user's kinks went in the tape.

Lowering merges nested maxima and absorbs an abs into its maximum, so a branch of a user's term is
some adjacent branches of one of the tape's kinks.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcmodel.arrays import Array, Indices
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.operations import Reduce

Span = tuple[int, int]


class Trace(NamedTuple):
    """One term in the tape."""

    outputs: Indices
    """The position of the tape's kink behind each entry."""
    parts: Sequence[tuple[Any, Any]]
    """Each is the first column of each branch, and its number of columns. They broadcast to
    one axis for the branches, followed by those of the entries."""

    def gather(self, rows: Array, first_rows: Indices) -> Array:
        """Each branch's sum of the tape's ``rows``, given each entry's first row."""
        total: Any = 0.0
        for column, count in self.parts:
            first, count = np.broadcast_arrays(first_rows + column, count)
            limits = np.stack([first, first + count], axis=-1).ravel()
            order = np.argsort(limits[::2], kind="stable")  # Or the gaps would be summed too.
            sums = np.empty(first.size)
            sums[order] = np.add.reduceat(
                np.append(rows, 0.0), limits.reshape(-1, 2)[order].ravel()
            )[::2]
            total = total + (count > 0) * sums.reshape(first.shape)
        return np.asarray(total)


class Provenance:
    """Lowering notes each term as it goes. The arrays are worked out only on demand."""

    def __init__(self) -> None:
        self._notes: dict[int, tuple[Expression, list[Callable[[], Trace]]]] = {}
        self.selections: set[int] = set()
        """The ids of the terms of `where` that switch with a variable, and show no kink."""
        self.final: Indices = np.zeros(0, dtype=np.intp)
        """The position in the work vector of each position that lowering handed out."""

    @property
    def terms(self) -> list[Expression]:
        return [term for term, _ in self._notes.values()]

    def traces(self, term: Expression) -> list[Trace]:
        """One for each kink that an entry of the term made: none, one, or a quantile's few."""
        found = (trace() for trace in self._notes.get(id(term), (term, []))[1])
        return [trace._replace(outputs=self.final[trace.outputs]) for trace in found]

    def sides(self, term: Expression, outputs: Indices, spans: Sequence[Span]) -> None:
        """A term whose branches are the same columns at each entry."""
        self._notes[id(term)] = term, [partial(_sides, outputs, spans)]

    def signs(self, term: Expression, outputs: Indices) -> None:
        """An abs, or the absolute values in a 1-norm."""
        self.sides(term, outputs, [(0, 1), (1, 2)])
        if isinstance(op_of(term), Reduce):
            self._notes[id(term)] = term, [lambda: _signs(_ungrouped(term, outputs), 0, 1, True)]

    def entries(
        self,
        term: Expression,
        outputs: Indices,
        width: int,
        mirrored: bool = False,
        further: bool = False,
    ) -> None:
        """A reduction. If ``mirrored``, its negated entries follow, and count with their own."""

        def trace() -> Trace:
            columns = np.arange(width).reshape(-1, *[1] * outputs.ndim)
            return Trace(outputs, [(columns, 1)] + [(columns + width, 1)] * mirrored)

        earlier = self._notes.get(id(term), (term, []))[1] if further else []
        self._notes[id(term)] = term, [*earlier, trace]

    def columns(self, term: Expression, outputs: Indices, parts: Sequence[Indices]) -> None:
        """A term each of whose branches is one column from each part."""
        shape = (-1, *[1] * outputs.ndim)
        self._notes[id(term)] = (
            term,
            [lambda: Trace(outputs, [(p.reshape(shape), 1) for p in parts])],
        )

    def absorbed(
        self, term: Expression, reader: Expression, outputs: Indices, width: int, mirrored: bool
    ) -> None:
        """An abs whose entries compete, with both signs, in the maximum that reads it."""

        def trace() -> Trace:
            grouped = np.broadcast_arrays(outputs[..., None], np.arange(width))
            kinks, columns = (_ungrouped(reader, part) for part in grouped)
            return _signs(kinks, columns, width * mirrored, mirrored)

        self._notes[id(term)] = term, [trace]
        self.entries(reader, outputs, width, mirrored)


def _sides(outputs: Indices, spans: Sequence[Span]) -> Trace:
    first, stop = np.transpose(spans).reshape(2, -1, *[1] * outputs.ndim)
    return Trace(outputs, [(first, stop - first)])


def _signs(outputs: Indices, columns: Any, offset: int, mirrored: bool) -> Trace:
    side = np.arange(2).reshape(2, *[1] * outputs.ndim)
    return Trace(outputs, [(columns + side * offset, 1 * ((side == 0) | mirrored))])


def _ungrouped(reduction: Expression, grouped: Indices) -> Indices:
    """An array over the groups of a reduction, in the shape of its argument."""
    argument = args_of(reduction)[0]
    flat = np.empty(argument.size, dtype=np.intp)
    flat[op_of(reduction).grouped(np.arange(argument.size).reshape(argument.shape))] = grouped
    return flat.reshape(argument.shape)
