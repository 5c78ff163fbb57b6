"""A long run of narrow steps, such as a simulation, which is swept entry by entry.

A call of NumPy costs as much as thirty operations on plain numbers. So the values of such a run
come from a loop over numbers, and its like operations then form one step, whatever their level.
Those steps read each other's outputs in a circle, and only this class knows their order.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from dcmodel.arrays import Array, Indices
from dcmodel.tape.kink_steps import Abs, LargestStep, NormStep, Pair
from dcmodel.tape.smooth_steps import Combine, Elementwise, Slopes, Sum, TapeStep

SCALAR_KINDS = (Combine, Sum, Elementwise, Abs, Pair, LargestStep, NormStep)
NARROW, LONG = 24, 40
"""A run has at least LONG steps, each of which reads at most NARROW entries."""

Formula = Callable[[list[float]], float]


def _formula(step: TapeStep, reads: list[int], factors: list[float]) -> Formula:
    """One output, from the list of all values. NaN passes through as it does in NumPy."""
    a = reads[0]
    b = reads[-1]
    if isinstance(step, Combine | Sum):
        if len(reads) == 2:
            p, q = factors
            return lambda w: p * w[a] + q * w[b]
        (first, _), *rest = zip(factors, reads, strict=True)

        def total(w: list[float]) -> float:
            value = first * w[a]
            for factor, i in rest:
                value += factor * w[i]
            return value

        return total
    if isinstance(step, Elementwise):
        evaluate = step.atom.evaluate
        if len(reads) == 1:
            return lambda w: float(evaluate(w[a]))
        return lambda w: float(evaluate(*(np.float64(w[i]) for i in reads)))
    if isinstance(step, Abs):
        return lambda w: abs(w[a])
    if isinstance(step, NormStep):
        return lambda w: math.hypot(*(w[i] for i in reads))
    assert isinstance(step, Pair | LargestStep)
    sign, count = step.sign, step.count
    if isinstance(step, Pair):
        return lambda w: w[a] if sign * w[a] >= sign * w[b] or w[a] != w[a] else w[b]
    return lambda w: sign * float(np.sort([sign * w[i] for i in reads])[-count:].sum())


def _factors(step: TapeStep) -> Sequence[Any]:
    if isinstance(step, Combine):
        return step.factors
    return [step.weights if isinstance(step, Sum) else 1.0] * len(step.sources)


class Recursion:
    """The steps with the numbers ``span``. ``order`` lists their outputs, each after its inputs."""

    def __init__(self, steps: Sequence[TapeStep], span: range, order: Indices) -> None:
        self.span = span
        self.order = order
        self._steps = [steps[i] for i in span]
        self.out = slice(self._steps[0].out.start, self._steps[-1].out.stop)
        sources = [source for step in self._steps for source in step.sources]
        self._entries = np.unique(np.concatenate([order, *(s.positions for s in sources)]))
        formulas = {}
        for step in self._steps:
            for source in step.sources:
                source.copy_on_read()  # A view could be overwritten while it is read.
            tables = [
                np.hstack([np.reshape(part, (-1, step.width)) for part in parts]).tolist()
                for parts in (
                    [self._local(source.positions) for source in step.sources],
                    [np.broadcast_to(f, step.sources[0].positions.shape) for f in _factors(step)],
                )
            ]
            for position, row in enumerate(zip(*tables, strict=True), step.out.start):
                formulas[position] = _formula(step, *row)
        ordered = (formulas[position] for position in order.tolist())
        self._program = list(zip(self._local(order).tolist(), ordered, strict=True))
        blocks = [(order[:0], order[:0]), *(b for step in self._steps for b in step.pattern())]
        rows, columns = (np.concatenate(part) for part in zip(*blocks, strict=True))
        self._blocks = [slice(*ends) for ends in pairwise(accumulate(len(b[0]) for b in blocks))]
        self.rows = rows
        """The output of each edge, in the order of `edges`."""
        self._sorting = np.argsort(np.argsort(order)[rows - self.out.start], kind="stable")
        self._ends = self._local(np.array([rows, columns]))[:, self._sorting]

    def _local(self, positions: Indices) -> Indices:
        return np.searchsorted(self._entries, positions)

    def fill(self, work: Array) -> None:
        values = work[self._entries].tolist()
        for i, formula in self._program:
            values[i] = formula(values)
        work[self._entries] = values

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
            for target, origin, factor in paths:
                if value := values[origin]:
                    values[target] += factor * value
        vector[self._entries] = values
