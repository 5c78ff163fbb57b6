"""A long run of narrow steps, such as a simulation, which is swept entry by entry.

A call of NumPy costs as much as thirty operations on plain numbers. So the values of such a run
come from a loop over numbers, and its like operations then form one step, whatever their level.
Those steps read each other's outputs in a circle, and only this class knows their order.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, compress, islice, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular

from dcmodel import clock
from dcmodel.arrays import Array, Indices, Mask
from dcmodel.tape.kink_steps import Abs, KinkStep, LargestStep, NormStep, Pair
from dcmodel.tape.scalar_formulas import Formula, factors_of, formulas
from dcmodel.tape.smooth_steps import Combine, Elementwise, Slopes, Sum, TapeStep

SCALAR_KINDS = (Combine, Sum, Elementwise, Abs, Pair, LargestStep, NormStep)
NARROW, LONG = 24, 40
"""A run has at least LONG steps, each of which reads at most NARROW entries."""
MANY_EDGES = 2000
"""With more, a sparse triangular solve is quicker than a loop."""


class Recursion:
    """The steps with the numbers ``span``. ``order`` lists their outputs, each after its inputs."""

    def __init__(self, steps: Sequence[TapeStep], span: range, order: Indices) -> None:
        self.span = span
        self.order = order
        self._steps = [steps[i] for i in span]
        self.out = slice(self._steps[0].out.start, self._steps[-1].out.stop)
        sources = [source for step in self._steps for source in step.sources]
        self._entries = np.unique(np.concatenate([order, *(s.positions for s in sources)]))
        own: list[Formula] = []
        for step in self._steps:
            clock.check()
            for source in step.sources:
                source.copy_on_read()  # A view could be overwritten while it is read.
            shape = step.sources[0].positions.shape
            factors = _columns(step, [np.broadcast_to(f, shape) for f in factors_of(step)])
            own += formulas(step, self._reads(step).tolist(), factors.tolist())
        self._formulas = own
        """In the order of the work vector."""
        ordered = map(own.__getitem__, (order - self.out.start).tolist())
        self._program = list(zip(self._local(order).tolist(), ordered, strict=True))
        blocks = [(order[:0], order[:0]), *(b for step in self._steps for b in step.pattern())]
        rows, columns = (np.concatenate(part) for part in zip(*blocks, strict=True))
        self._blocks = [slice(*ends) for ends in pairwise(accumulate(len(b[0]) for b in blocks))]
        self.rows = rows
        """The output of each edge, in the order of `edges`."""
        self._ranks = np.argsort(order)
        self._sorting = np.argsort(self._ranks[rows - self.out.start], kind="stable")
        self._ends = self._local(np.array([rows, columns]))[:, self._sorting]

    def _local(self, positions: Indices) -> Indices:
        return np.searchsorted(self._entries, positions)

    def _reads(self, step: TapeStep) -> Indices:
        return _columns(step, [self._local(source.positions) for source in step.sources])

    def fill(self, work: Array, given: Mask | None = None) -> None:
        """The entries of the work vector that are ``given`` keep their values."""
        values = work[self._entries].tolist()
        wanted = None if given is None else (~given[self.order]).tolist()
        for i, formula in self._program if wanted is None else compress(self._program, wanted):
            values[i] = formula(values)
        work[self._entries] = values

    def follow(self, work: Array, tangent: Array, slopes: list[Slopes]) -> None:
        """Write the directional derivatives, and the slopes of the branches that attain them.

        Each entry is linear in its inputs, unless it is a tied kink. So one pass serves.
        """
        rules: dict[int, Formula] = {}
        for step in self._steps:
            if isinstance(step, KinkStep):
                rules |= self._tie_rules(step, work)
        outputs = np.array(list(rules), dtype=np.intp)
        outputs = outputs[np.argsort(self._ranks[outputs - self.out.start])]
        edges = self.edges(slopes)[self._sorting]
        used = np.flatnonzero(edges)
        ranks = self._ranks[self.rows[self._sorting[used]] - self.out.start]
        stops = ranks.searchsorted(self._ranks[outputs - self.out.start], side="right")
        paths = zip(*self._ends[:, used].tolist(), edges[used].tolist(), strict=True)
        tangent[self.out] = 0.0
        values = tangent[self._entries].tolist()
        counts = np.diff(stops, prepend=0).tolist()
        for count, output, i in zip(counts, outputs.tolist(), self._local(outputs).tolist()):  # noqa: B905
            _add_along(islice(paths, count), values)
            values[i] = rules[output](values)
        _add_along(paths, values)
        tangent[self._entries] = values
        for i, step in zip(self.span, self._steps, strict=True):
            slopes[i] = step.follow(work, tangent, slopes[i])

    def _tie_rules(self, step: KinkStep, work: Array) -> dict[int, Formula]:
        """The directional derivative of each tied output. Where all its branches tie, that is its
        own formula, since it is positively homogeneous."""
        reads = self._reads(step)
        branches = work[self._entries[reads]]
        if not isinstance(step, LargestStep):
            tied = (branches == (branches[0] if isinstance(step, Pair) else 0)).all(axis=0)
            outputs = (step.out.start + np.flatnonzero(tied)).tolist()
            return {k: self._formulas[k - self.out.start] for k in outputs}
        sign, count, levels = step.sign, step.count, step.sign * branches

        def rule(k: int) -> Formula:
            pairs = list(zip(levels[:, k].tolist(), reads[:, k].tolist(), strict=True))
            return lambda t: (
                sign
                * sum(
                    rate for _, rate in sorted((level, sign * t[i]) for level, i in pairs)[-count:]
                )
            )

        tied = (levels >= np.sort(levels, axis=0)[-count]).sum(axis=0) > count
        return {step.out.start + k: rule(k) for k in np.flatnonzero(tied).tolist()}

    def edges(self, slopes: Sequence[Slopes] | Mapping[int, Slopes]) -> Array:
        """The local Jacobian, from the slopes of the steps by their numbers."""
        own = zip(self._steps, self.span, strict=True)
        edges = np.empty(len(self.rows))
        blocks = (block for step, i in own for block in step.entries(slopes[i]))
        for at, block in zip(self._blocks, blocks, strict=True):
            edges[at] = block
        return edges

    def carry(self, edges: Array, vector: Array, back: bool, strongest: bool = False) -> None:
        """Add along each edge in turn, or keep the ``strongest``. A zero cancels any factor."""
        if not strongest and len(edges) > MANY_EDGES and self._solved(edges, vector, back):
            return
        edges = edges[self._sorting]
        used = np.flatnonzero(edges)[:: -1 if back else 1]
        targets, origins = self._ends[:: -1 if back else 1, used].tolist()
        values = vector[self._entries].tolist()
        paths = zip(targets, origins, edges[used].tolist(), strict=True)
        if strongest:
            for target, origin, factor in paths:
                if values[target] < (value := factor * values[origin]) < math.inf:
                    values[target] = value
        else:
            _add_along(paths, values)
        vector[self._entries] = values

    @cached_property
    def _triangle(self) -> tuple[Indices, Indices, sp.csc_array]:
        """The entries in order, the place of each edge among the numbers of I - L, and that."""
        inner = self._local(self.order)
        order = np.append(np.setdiff1d(np.arange(len(self._entries)), inner), inner)
        count = len(order)
        rows, columns = np.argsort(order)[self._ends[:, np.argsort(self._sorting)]]
        slots = np.append(columns * count + rows, np.arange(count) * (count + 1))
        keys, slots = np.unique(slots, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(count + 1) * count)
        parts = np.ones(len(keys)), (keys % count).astype(np.intc), starts.astype(np.intc)
        return self._entries[order], slots[: len(rows)], sp.csc_array(parts, (count, count))

    def _solved(self, edges: Array, vector: Array, back: bool) -> bool:
        """The same sums by a triangular solve, if they are all finite."""
        entries, slots, pattern = self._triangle
        matrix = pattern.copy()
        matrix.data = np.bincount(slots, -edges, pattern.nnz)
        found = spsolve_triangular(
            matrix.T if back else matrix, vector[entries], not back, True, True, unit_diagonal=True
        )
        if finite := math.isfinite(found.sum()):
            vector[entries] = found
        return finite


def _add_along(paths: Iterable[tuple[int, int, float]], values: list[float]) -> None:
    for target, origin, factor in paths:
        if value := values[origin]:
            values[target] += factor * value


def _columns(step: TapeStep, parts: list[Any]) -> Any:
    """From a flat array for each source, one with a column for each output."""
    return np.vstack([np.reshape(part, (-1, step.width)).T for part in parts])
