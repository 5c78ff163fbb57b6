"""The linearisation of a tape at one point, as one triangular system.

With L the local Jacobian of the steps, tangents solve (I - L) v = e and adjoints (I - L)' w = s.
The pattern of I - L is fixed when compiling. At each centre its numbers are refilled and it is
factorised, and then a solve gives the gradients of all entries at once.

Slopes that are not finite count as 0. Only branches that were not chosen hold them, and they must
not leak.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from dcmodel.arrays import Array, Indices, finite
from dcmodel.tape.recursion import Recursion
from dcmodel.tape.smooth_steps import Slopes, TapeStep

TINY = 130
"""With no more entries, I - L is a dense matrix, which needs no factorisation."""


class Pattern:
    """That of I - L. ``size`` entries of the work vector are variables, of ``total``."""

    def __init__(
        self, steps: Sequence[TapeStep], recursions: Sequence[Recursion], size: int, total: int
    ) -> None:
        self.size = size
        self._steps = [(i, step) for i, step in enumerate(steps) if step.reads]
        every = np.arange(total)
        blocks = [(every, every), *(block for _, step in self._steps for block in step.pattern())]
        ends = np.cumsum([len(rows) for rows, _ in blocks]).tolist()
        self._blocks = [slice(*pair) for pair in pairwise(ends)]
        self.order: Indices | slice = slice(None)
        """The entries, each after those that it reads."""
        self.rank = every
        if recursions:
            self.order = every.copy()
            for recursion in recursions:
                self.order[recursion.out] = recursion.order
            self.rank = np.argsort(self.order)
        rows, columns = (np.concatenate(part) for part in zip(*blocks, strict=True))
        self.ends = rows[total:], columns[total:]
        """The reader, and the entry that it reads, for each number of L."""
        rows, columns = self.rank[rows], self.rank[columns]
        self._slots = columns * total + rows
        self._matrix = None
        if total > TINY:
            keys, self._slots = np.unique(self._slots, return_inverse=True)
            starts = np.searchsorted(keys, np.arange(total + 1) * total)
            parts = np.ones(len(keys)), (keys % total).astype(np.intc), starts.astype(np.intc)
            self._matrix = sp.csc_array(parts, (total, total))
            self._matrix.has_canonical_format = True

    def edges(self, slopes: Sequence[Slopes]) -> Array:
        """The numbers of L - I."""
        edges = np.full(len(self._slots), -1.0)
        blocks = [block for i, step in self._steps for block in step.entries(slopes[i])]
        for at, block in zip(self._blocks, blocks, strict=True):
            edges[at] = block
        return edges

    def solver(self, edges: Array) -> Callable[[Array, bool], Array]:
        """It solves with I - L, or with its transpose."""
        total = len(self.rank)
        if self._matrix is None:
            table = np.bincount(self._slots, -edges, total * total).reshape(total, total).T
            return lambda sides, back: lapack.dtrtrs(table, sides, 1, int(back), 1)[0]
        matrix = copy(self._matrix)
        matrix.data = np.bincount(self._slots, -edges)
        solve = splu(matrix, "NATURAL", 0.0, relax=1, panel_size=1).solve
        return lambda sides, back: solve(sides, "T" if back else "N")


class Linearisation:
    def __init__(self, pattern: Pattern, slopes: Sequence[Slopes], squared: bool = False) -> None:
        """If ``squared``, each slope is, so that tangents are the variances of independent
        errors."""
        self._pattern = pattern
        edges = pattern.edges(slopes)
        if squared:
            edges[len(pattern.rank) :] **= 2
        self.exact = math.isfinite(edges.sum())
        """Whether all slopes were finite."""
        self._solve = pattern.solver(edges if self.exact else finite(edges))

    def _ranked(self, solution: Array) -> Array:
        pattern = self._pattern
        return solution if isinstance(pattern.order, slice) else solution[pattern.rank]

    def derivatives(self, entries: Indices) -> Array:
        """Those of every entry by some others, which are the columns."""
        rank = self._pattern.rank
        units = np.zeros((len(rank), len(entries)), order="F")
        units[rank[entries], np.arange(len(entries))] = 1.0
        return finite(self._ranked(self._solve(units, False)))

    @cached_property
    def gradients(self) -> Array:
        """Of every entry, as rows."""
        return self.derivatives(np.arange(self._pattern.size))

    def tangent(self, added: Array) -> Array:
        """The change in every entry, when each gains this much of its own."""
        return self._ranked(self._solve(added[self._pattern.order], False))

    def adjoint(self, seeds: Array) -> Array:
        """The derivative of a weighted sum of the entries by each of them."""
        return self._ranked(self._solve(seeds[self._pattern.order], True))
