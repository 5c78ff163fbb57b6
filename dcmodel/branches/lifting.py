"""The linearisation of a tape with its states and kinks kept as variables.

In x alone, step t of a recursion depends on all the steps before it, so its Jacobian is dense. Here
an entry is *kept* as a variable if it is a kink, if it has several readers, or if an atom curves in
it. Each other entry has one reader, and so belongs to the tree of one kept entry, of one branch, or
of f. The rows are then as short as the user's own statements, and a loop over time is banded.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Indices, Mask, assemble, finite, gathered, where
from dcmodel.branches.kink_graph import KinkGraph
from dcmodel.kinks.nodes import Nodes
from dcmodel.tape.kink_steps import Abs, KinkStep, LargestStep, Pair
from dcmodel.tape.linearisation import Pattern
from dcmodel.tape.selection_steps import ExactValue
from dcmodel.tape.smooth_steps import Combine, Elementwise, Product, Shift, Sum
from dcmodel.tape.tape import Sweep, Tape


def liftable(tape: Tape) -> bool:
    """Whether each of its kinks picks one branch, and everything else is smooth and sparse."""
    kinds = (Combine, Sum, Product, Elementwise, Shift, ExactValue, Abs, Pair, LargestStep)
    live = [step for step in tape.steps if step.reads]
    return all(isinstance(s, kinds) and (not isinstance(s, KinkStep) or s.count == 1) for s in live)


class LiftedRows(NamedTuple):
    """In the changes δ of the kept entries."""

    definitions: sp.csr_array
    """These rows of δ are 0, by the definitions of the smooth entries."""
    branches: sp.csr_array
    """The change in each branch less that in its kink. They are the rows of the kink graph."""
    cost: Array
    paths: Array
    """The derivative of each entry's row by that entry."""


class Lifting:
    """The pattern is fixed when compiling."""

    def __init__(self, kink_graph: KinkGraph) -> None:
        self._tape = tape = kink_graph.tape
        self._kink_graph = kink_graph
        self._curved = kink_graph.curved_steps
        total = len(tape.template)
        self._pattern = tape.pattern or Pattern(tape.steps, tape.recursions, tape.size, total)
        readers, read = self._pattern.ends
        kinks = kink_graph.outputs[~kink_graph.is_shared]
        self.rows = rows = where(~kink_graph.is_shared[kink_graph.owners])
        positions, root = kink_graph.positions[rows], tape.outputs[0]
        moving = np.arange(total) < tape.size
        moving[readers] = True
        is_kink = _marked(kinks, total)
        smooth = ~is_kink[readers] & moving[read]
        counts = np.bincount(np.concatenate([read[smooth], positions, root]), minlength=total)
        kept = moving & ((counts > 1) | self._bent()) | is_kink
        kept[: tape.size] = True
        self.entries = where(kept)
        """The kept ones, of which the variables come first."""
        self.place = np.cumsum(kept) - 1
        defined = where(kept & ~is_kink)[tape.size :]
        looped = np.zeros(total, dtype=bool)
        for run in tape.recursions:
            looped[run.out] = True
        self.states = defined[looped[defined] & (counts[defined] > 1)]
        """The smooth entries of a loop that have several readers."""
        self._heights = len(defined), len(rows)
        self.defined, self.kinks = self.place[defined], self.place[kinks]
        """The places of the smooth ones and of the kinks among them."""

        # The heads of the trees: the definitions, the branches and f, numbered in this order.
        heads = np.concatenate([defined, positions, root])
        factors = np.concatenate([np.ones(len(defined)), kink_graph.signs[rows], [1.0]])
        numbers = np.arange(len(heads))
        direct = kept[heads] & (numbers >= len(defined))
        rooted = moving[heads] & ~direct
        self._seeds = np.zeros(total)
        self._seeds[heads[rooted]] = factors[rooted]
        self._inner = np.append(np.ones(total, dtype=bool), smooth & ~kept[read])
        labels = np.zeros(total)
        labels[heads[rooted]] = 1 + numbers[rooted]
        unit = np.where(np.arange(len(self._inner)) < total, -1.0, self._inner)
        self._owner = np.rint(self._down(unit, labels)).astype(np.intp) - 1

        leaves = where(smooth & kept[read] & (self._owner[readers] >= 0))
        self._leaves = readers[leaves], total + leaves
        owners = kink_graph.owners[rows]
        own = numbers[len(defined) : -1]
        fixed = gathered(
            [
                (numbers[direct], self.place[heads[direct]], factors[direct]),
                (numbers[: len(defined)], self.place[defined], -np.ones(len(defined))),
                (own, self.place[kink_graph.outputs[owners]], -kink_graph.kink_signs[owners]),
            ]
        )
        self._fixed = fixed[2]
        width = len(self.entries)
        lines = np.append(self._owner[readers[leaves]], fixed[0])
        columns = np.append(self.place[read[leaves]], fixed[1])
        keys, self._slots = np.unique(lines * width + columns, return_inverse=True)
        self._columns = keys % width
        self._starts = np.searchsorted(keys, np.arange(len(heads) + 1) * width)

    def _bent(self) -> Mask:
        blank = np.ones(len(self._tape.template))
        terms = [part for step in self._curved for part in step.curvature(blank, blank)]
        return _marked(gathered(terms)[0], len(blank))

    def _down(self, edges: Array, seeds: Array) -> Array:
        pattern = self._pattern
        return np.asarray(pattern.solver(edges)(seeds[pattern.order], True)[pattern.rank])

    def nodes(self, sweep: Sweep) -> Nodes:
        """The kinks, without the shared entries that follow them in the kink graph."""
        every, rows, kinks = self._kink_graph.nodes(sweep), self.rows, slice(len(self.kinks))
        by_row = every.offsets[rows], every.active[rows], every.owner[rows]
        return Nodes(*by_row, every.count[kinks], every.concave[kinks])

    def at(self, sweep: Sweep) -> LiftedRows:
        edges = finite(self._pattern.edges(sweep.slopes))
        paths = self._down(edges * self._inner, self._seeds)
        readers, leaves = self._leaves
        data = np.bincount(self._slots, np.append(paths[readers] * edges[leaves], self._fixed))
        first, second = self._heights
        width = len(self.entries)

        def block(start: int, stop: int) -> sp.csr_array:
            starts = self._starts[start : stop + 1]
            own = slice(starts[0], starts[-1])
            parts = data[own], self._columns[own], starts - starts[0]
            return sp.csr_array(parts, (stop - start, width))

        last = slice(self._starts[-2], None)
        cost = np.bincount(self._columns[last], data[last], width).astype(float)
        return LiftedRows(block(0, first), block(first, first + second), cost, paths)

    def adjoint(self, rows: LiftedRows, multipliers: Array) -> Array:
        """That of the Lagrangian, given the multipliers of the definitions and the branches."""
        return np.asarray(rows.paths * np.append(multipliers, [1.0, 0.0])[self._owner])

    def hessian(self, sweep: Sweep, adjoint: Array) -> sp.csr_array:
        """In the kept entries it is just the second derivatives of the single atoms."""
        terms = [part for step in self._curved for part in step.curvature(sweep.work, adjoint)]
        first, second, values = gathered(terms)
        kept = self.entries[self.place[first]] == first
        kept &= self.entries[self.place[second]] == second
        parts = self.place[first[kept]], self.place[second[kept]], finite(values[kept])
        return assemble(parts, (len(self.entries),) * 2, sparse=True)


def _marked(entries: Indices, total: int) -> Mask:
    return np.bincount(entries, minlength=total) > 0
