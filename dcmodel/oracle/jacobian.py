"""Sparse Jacobians of a tape's entries, by products of its local Jacobian."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Indices, Mask
from dcmodel.oracle.smooth_steps import Slopes, TapeStep


class LocalJacobian:
    """The slope of each entry of the work vector with respect to the entries that it reads.

    The chain rule stops at *terminal* entries. The definition of a terminal entry that is listed
    in ``aliased`` stays available, in a row of its own after those of the work vector.
    """

    def __init__(
        self, steps: Sequence[TapeStep], used: Sequence[int], terminal: Mask, aliased: Indices
    ) -> None:
        self._steps, self._used = steps, used
        self._size = len(terminal) + len(aliased)
        self._terminal = np.concatenate([terminal, np.zeros(len(aliased), dtype=bool)])
        blocks = [block for i in used for block in steps[i].pattern()]
        self._bounds = np.cumsum([0, *(len(rows) for rows, _ in blocks)])
        row_of = np.where(terminal, -1, np.arange(len(terminal)))
        row_of[aliased] = np.arange(len(terminal), self._size)
        loops = np.flatnonzero(terminal)
        rows = np.concatenate([*(row_of[rows] for rows, _ in blocks), loops])
        self._total = len(rows)
        self._order = np.argsort(rows, kind="stable")[np.count_nonzero(rows < 0) :]
        columns = np.concatenate([*(columns for _, columns in blocks), loops])[self._order]
        index = np.int32 if max(self._total, self._size) < 2**31 else np.int64
        self._columns = columns.astype(index)
        self._pointers = np.searchsorted(rows[self._order], np.arange(self._size + 1)).astype(index)

    def rows(self, slopes: Sequence[Slopes], positions: Indices) -> sp.csr_array:
        """The Jacobian of the entries at ``positions`` with respect to the terminal entries."""
        data = np.ones(self._total)
        blocks = (block for i in self._used for block in self._steps[i].entries(slopes[i]))
        for start, stop, block in zip(self._bounds[:-1], self._bounds[1:], blocks, strict=True):
            data[start:stop] = block
        data = data[self._order]
        # Only branches that were not chosen hold such slopes, and they must not leak.
        data[~np.isfinite(data)] = 0.0
        local = sp.csr_array((data, self._columns, self._pointers), (self._size, self._size))
        result = local[positions]
        while not self._terminal[result.indices].all():
            result = result @ local
        return result


def entry_counts(steps: Sequence[TapeStep], terminal: Mask) -> Array:
    """A bound on the number of terminal entries on which each entry depends."""
    counts = terminal.astype(float)
    most = counts.sum()
    for step in steps:
        if terminal[step.out].all():
            continue
        for rows, columns in step.pattern():
            size = step.out.stop - step.out.start
            counts[step.out] += np.bincount(rows - step.out.start, counts[columns], size)
        counts[step.out] = np.where(terminal[step.out], 1.0, np.minimum(counts[step.out], most))
    return counts


def reader_counts(steps: Sequence[TapeStep], size: int) -> Array:
    """How many entries read each entry directly."""
    columns = [columns for step in steps for _, columns in step.pattern()]
    return np.bincount(np.concatenate([np.zeros(0, dtype=np.intp), *columns]), minlength=size)
