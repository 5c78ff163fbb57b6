"""Sparse Jacobians of a large tape's entries, at a cost that follows the rows that are wanted.

The columns are the variables, and then the *taps*: entries that count as inputs of their own,
such as the outputs of kinks. Slopes that are not finite count as 0. Only branches that were not
chosen hold them, and they must not leak.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dcmodel import clock
from dcmodel.arrays import (
    Array,
    Indices,
    Mask,
    Matrix,
    Triplets,
    assemble,
    distinct,
    entries_of,
    where,
)
from dcmodel.tape.factor_jacobian import through
from dcmodel.tape.matrix_steps import FactorStep
from dcmodel.tape.smooth_steps import Product, Slopes, TapeStep
from dcmodel.tape.tape import Tape

WIDE_STEPS = 200
"""Steps that read this many entries on average are followed back one by one. Narrower ones are
put into one matrix, since a call of NumPy for each would cost more than its work."""
SHALLOW = 12
"""Rows that this many products with that matrix do not finish are found by a triangular solve."""
BLOCK = 4_000_000
"""The most numbers in one such solve."""

_Block = tuple[Indices, slice, Array]
"""Rows, columns, and the numbers there."""


class Jacobians:
    """For the steps ``used``. The chain rule ends at the ``shared`` entries, which are the last
    taps. The position ``total + i`` stands for the definition of shared entry i."""

    def __init__(self, tape: Tape, used: Sequence[int], taps: Indices, shared: Indices) -> None:
        # The outputs of matrix steps are taps as well, which `rows` then eliminates.
        self._dense = [(i, step) for i in used if isinstance(step := tape.steps[i], FactorStep)]
        used = [i for i in used if not isinstance(tape.steps[i], FactorStep)]
        outputs = [np.arange(step.out.start, step.out.stop) for _, step in self._dense]
        self._steps = tape.steps
        self._used = used
        self._recursions = tape.recursions
        self._size = tape.size
        self._total = len(tape.template)
        self._taps = np.concatenate([*outputs, taps])
        self._shared = shared
        reads = sum(tape.steps[i].reads for i in used)
        self._wide = reads > WIDE_STEPS * (len(used) + 100) and not tape.recursions

    def rows(
        self, slopes: Sequence[Slopes], positions: Indices, tapped: Mask
    ) -> tuple[Matrix, Triplets]:
        """The derivatives by the variables, and as a list those by the taps that are ``tapped``.
        The slopes say what passes through the taps."""
        blocks: list[_Block] = []
        if self._dense:
            found = self._through_factors(slopes, positions, tapped)
        elif self._wide:
            found = self._stepwise(slopes, positions, tapped, blocks)
        else:
            found = self._by_products(slopes, positions, tapped)
        rows, columns, values = entries_of(found)
        direct = (columns < self._size) & (values != 0)
        linked = where((columns >= self._size) & (values != 0))
        taps = rows[linked], columns[linked] - self._size, values[linked]
        if np.count_nonzero(direct) < len(direct):
            rows, columns, values = rows[direct], columns[direct], values[direct]
        shape = len(positions), self._size
        if not blocks:
            return sp.csr_array(
                (values, columns, rows.searchsorted(np.arange(shape[0] + 1))), shape
            ), taps
        table = assemble((rows, columns, values), shape, sparse=False)
        for own, variables, block in blocks:
            table[slice(None) if len(own) == len(table) else own, variables] += block
        return table, taps

    def _through_factors(
        self, slopes: Sequence[Slopes], positions: Indices, tapped: Mask
    ) -> sp.csr_array:
        find = self._stepwise if self._wide else self._by_products
        inner = len(self._taps) - len(tapped)
        tapped = np.append(np.ones(inner, dtype=bool), tapped)
        stop = self._size + inner
        found = find(slopes, positions, tapped)
        for i, step in self._dense[::-1]:
            start = stop - (step.out.stop - step.out.start)
            factors = found[:, start:stop]
            stop = start
            if len(outputs := np.unique(factors.indices[factors.data != 0])):
                read = find(slopes, step.sources[0].positions, tapped)
                found = found + factors[:, outputs] @ through(step, slopes[i], outputs, read)
        kept = np.delete(np.arange(found.shape[1]), slice(self._size, self._size + inner))
        return sp.csr_array(found[:, kept])

    @cached_property
    def _layout(self) -> tuple[Indices, Indices, Indices, Indices]:
        """The local Jacobian. The work vector is followed by the definitions and the taps."""
        blocks = [block for i in self._used for block in self._steps[i].pattern()]
        bounds = np.cumsum([0, *(len(rows) for rows, _ in blocks)])
        first_tap = self._total + len(self._shared)
        order = first_tap + len(self._taps)
        row_of = np.arange(self._total)
        row_of[self._shared] = np.arange(self._total, first_tap)
        ends = np.append(np.arange(self._size), np.arange(first_tap, order))
        rows = np.concatenate([*(row_of[rows] for rows, _ in blocks), self._taps, ends])
        columns = np.concatenate([*(columns for _, columns in blocks), ends[self._size :], ends])
        sorting = np.argsort(rows, kind="stable")
        index = np.int32 if max(len(rows), order) < 2**31 else np.int64
        pointers = np.searchsorted(rows[sorting], np.arange(order + 1))
        return bounds, sorting, columns[sorting].astype(index), pointers.astype(index)

    def _by_products(
        self, slopes: Sequence[Slopes], positions: Indices, tapped: Mask
    ) -> sp.csr_array:
        bounds, sorting, columns, pointers = self._layout
        data = np.ones(len(sorting))
        order = len(pointers) - 1
        blocks = (block for i in self._used for block in self._steps[i].entries(slopes[i]))
        for start, stop, block in zip(
            bounds[:-1].tolist(), bounds[1:].tolist(), blocks, strict=True
        ):
            data[start:stop] = block
        data[bounds[-1] : bounds[-1] + len(tapped)] = tapped
        data[~np.isfinite(data)] = 0.0
        local = sp.csr_array((data[sorting], columns, pointers), (order, order))
        first_tap = order - len(self._taps)
        ends = (np.arange(order) < self._size) | (np.arange(order) >= first_tap)
        result = local[positions]
        for _ in range(1 if self._recursions else SHALLOW):
            if ends[result.indices].all():
                break
            result = result @ local
        else:
            ranking = np.arange(order)
            for recursion in self._recursions:
                ranking[recursion.out] = recursion.order
            ranking = np.roll(ranking, len(self._taps))  # Now each entry reads only earlier ones.
            found = _solved(local[ranking][:, ranking], result[:, ranking], ends[ranking])
            result = sp.csr_array((found.data, ranking[found.indices], found.indptr), found.shape)
        indices = np.where(result.indices < self._size, 0, self._size - first_tap) + result.indices
        shape = (len(positions), self._size + len(self._taps))
        return sp.csr_array((result.data, indices, result.indptr), shape)

    @cached_property
    def _lookup(self) -> tuple[Array, Array]:
        """For each entry: the step that writes it, if that is used, and its number as a tap."""
        writers, taps = np.full((2, self._total), -1, dtype=np.int32)
        for i in self._used:
            writers[self._steps[i].out] = i
        taps[self._taps] = np.arange(len(self._taps))
        return writers, taps

    def _stepwise(
        self,
        slopes: Sequence[Slopes],
        positions: Indices,
        tapped: Mask,
        blocks: list[_Block] | None = None,
    ) -> sp.csr_array:
        """What a dense matrix of data adds to most rows and variables goes into ``blocks``."""
        writers, taps = self._lookup
        first_shared = len(self._taps) - len(self._shared)
        waiting: dict[int, list[Triplets]] = defaultdict(list)
        done: list[Triplets] = [(positions[:0], positions[:0], np.zeros(0))]

        def send(rows: Indices, entries: Indices, values: Array, read: bool = True) -> None:
            """Hand each term to the step that writes its entry."""
            if not (kept := np.isfinite(values) & (values != 0)).all():
                rows = rows[kept]
                entries = entries[kept]
                values = values[kept]
            if entries.max(initial=0) < self._size:
                done.append((rows, entries, values))
                return
            steps = writers[entries]
            tap = taps[entries]
            at = np.flatnonzero(entries < self._size)
            done.append((rows[at], entries[at], values[at]))
            if read and len(at := np.flatnonzero(tap >= 0)):
                steps[at[tap[at] >= first_shared]] = -1
                at = at[tapped[tap[at]]]
                done.append((rows[at], self._size + tap[at], values[at]))
            for i in np.flatnonzero(np.bincount(steps + 1)[1:]).tolist():
                own = steps == i
                waiting[i].append((rows[own], entries[own], values[own]))

        defined = positions >= self._total
        for rows, read in ((np.flatnonzero(~defined), True), (np.flatnonzero(defined), False)):
            entries = positions[rows] if read else self._shared[positions[rows] - self._total]
            send(rows, entries, np.ones(len(rows)), read)
        for i in self._used[::-1]:
            if parts := waiting.pop(i, None):
                clock.check()
                step = self._steps[i]
                rows, entries, values = map(np.concatenate, zip(*parts, strict=True))
                outputs = entries - step.out.start
                count = step.out.stop - step.out.start
                # Paths that meet must be added up, or their number would grow exponentially.
                if len(parts) > 1 or len(rows) > len(positions) * count:
                    keys, index = np.unique(rows * count + outputs, return_inverse=True)
                    rows, outputs = np.divmod(keys, count)
                    values = np.bincount(index, values)
                block = (
                    _block(step, (rows, outputs, values), len(positions), self._size)
                    if blocks is not None
                    else None
                )
                if blocks is not None and block:
                    blocks.append(block)
                    continue
                for part in _expanded(step, slopes[i], (rows, outputs, values)):
                    send(*part)
        rows, columns, values = map(np.concatenate, zip(*done, strict=True))
        shape = (len(positions), self._size + len(self._taps))
        return sp.csr_array((values, (rows, columns)), shape=shape)


def _block(step: TapeStep, terms: Triplets, height: int, size: int) -> _Block | None:
    """Terms in the outputs of a dense product with a run of variables, as a block of rows."""
    if not isinstance(step, Product) or step.columns > 1 or sp.issparse(step.matrix):
        return None
    variables = step.sources[0].index
    if (
        not isinstance(variables, slice)
        or variables.stop > size
        or variables.stop - variables.start < step.matrix.shape[1]
    ):
        return None
    rows, outputs, values = terms
    own, index = distinct(rows, height)
    if 4 * len(own) * step.matrix.shape[1] < height * size:
        return None
    return (
        own,
        variables,
        sp.csr_array((values, (index, outputs)), (len(own), len(step.matrix))) @ step.matrix,
    )


def _expanded(step: TapeStep, slopes: Slopes, terms: Triplets) -> Iterator[Triplets]:
    """Terms in a step's outputs as terms in the entries that it reads."""
    rows, outputs, values = terms
    if isinstance(step, Product):
        outputs, columns = np.divmod(outputs, step.columns)
        width = step.columns
        pairs, index = np.unique(rows * width + columns, return_inverse=True)
        image = sp.csr_array((values, (index, outputs)), (len(pairs), step.matrix.shape[0]))
        image = image @ step.matrix
        rows, columns = np.divmod(pairs, width)
        read = step.sources[0].positions.reshape(-1, width)
        if sp.issparse(image):
            image = image.tocoo()
            yield rows[image.row], read[image.col, columns[image.row]], image.data
        else:
            yield np.repeat(rows, len(read)), read.T[columns].ravel(), image.ravel()
        return
    if step.width > 1:
        outputs = (outputs[:, None] * step.width + np.arange(step.width)).ravel()
        rows = np.repeat(rows, step.width)
        values = np.repeat(values, step.width)
    for source, slope in zip(step.sources, slopes, strict=True):
        if source.live:
            factors = slope[outputs] if np.ndim(slope) else slope
            yield rows, source.positions[outputs], values * factors


def _solved(local: sp.csr_array, result: sp.csr_array, ends: Mask) -> sp.csr_array:
    """Finish ``result`` by substitution, whose cost does not grow with the depth."""
    inner = sp.csr_array(sp.diags_array(1.0 * ~ends) @ local)
    system = sp.csc_array(sp.eye_array(len(ends)) - inner)
    solve = splu(system, permc_spec="NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1).solve
    unfinished = (abs(result) @ ~ends) != 0
    rows = np.flatnonzero(unfinished)
    step = max(BLOCK // len(ends), 1)
    read = np.zeros(len(ends), dtype=bool)
    read[inner.indices] = read[result.indices] = True
    columns = np.flatnonzero(ends & read)
    rest = result[rows]
    parts = []
    for start in range(0, min(len(rows), len(columns)), step):
        clock.check()
        if len(rows) <= len(columns):
            found = solve(rest[start : start + step].toarray().T, "T")[columns].T
        else:
            units = np.zeros((len(ends), len(own := columns[start : start + step])), order="F")
            units[own, np.arange(len(own))] = 1.0
            found = rest @ solve(units)
        parts.append(sp.coo_array(np.nan_to_num(found, posinf=0.0, neginf=0.0)))
    found = (sp.vstack if len(rows) <= len(columns) else sp.hstack)(parts or [sp.coo_array((0, 0))])
    finished = sp.diags_array(1.0 * ~unfinished) @ result
    return sp.csr_array(
        finished + sp.csr_array((found.data, (rows[found.row], columns[found.col])), result.shape)
    )


def entry_counts(tape: Tape, terminal: Mask) -> Array:
    """A bound on the number of terminal entries on which each entry depends. It counts paths, so
    the variables are capped apart: a few of them may be reached by very many."""
    variables = terminal & (np.arange(len(terminal)) < tape.size)
    counts = np.zeros(len(terminal))
    for kind in (variables, terminal & ~variables):
        if kind.any():
            counts += tape.totals(1.0 * kind, ~terminal, float(kind.sum()))
    return counts


def reader_counts(steps: Sequence[TapeStep], size: int) -> Array:
    """How many entries read each entry directly."""
    counts = np.zeros(size)
    for step in steps:
        for source in step.sources:
            if source.live:
                source.add(counts, step.readers(source))
    return counts
