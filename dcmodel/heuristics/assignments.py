"""The concave kinks of f as contests, in which blocks of variables compete to be the least branch.

Branches that read the same variables in the same way form a *block*, as the distances to one centre
do in a sum of minima. Only the tape's structure tells that.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Array, Indices, Mask
from dcmodel.kinks.kinds import KINDS
from dcmodel.oracle.function import Function, Sample


def concavity(function: Function, sample: Sample, part: int = 0) -> Array:
    """For each kink that picks among its branches and bends f down, how heavily. Else 0.

    Under a penalty, ``part`` may pick the objective (1) or the constraints (2) alone.
    """
    assert sample.sweep is not None
    tape, kink_graph = function.program.tape, function.program.kink_graph
    if not kink_graph.kink_steps:
        return np.zeros(len(kink_graph.outputs))
    if part:
        seeds = np.bincount(
            tape.outputs[part], sample.output_adjoints[part - 1], len(function.blank)
        )
        adjoint = tape.pull(sample.sweep.slopes, seeds)
    else:
        adjoint = tape.reverse(sample.sweep)
    picks = np.array([kind.polyhedral for kind in KINDS])[kink_graph.kinds] & ~kink_graph.is_shared
    weights = np.nan_to_num(-kink_graph.kink_signs * adjoint[kink_graph.outputs], posinf=0.0)
    return np.where(picks, np.maximum(weights, 0.0), 0.0)


def subtracted_sums(function: Function, sample: Sample) -> tuple[Indices, Array]:
    """The places of the sums of several largest entries that bend f down, and f's slope in each."""
    kink_graph = function.program.kink_graph
    if not (several := kink_graph.counts > 1).any():
        return np.arange(0), np.zeros(0)
    slopes = -kink_graph.kink_signs * concavity(function, sample) * several
    return kink_graph.outputs[slopes != 0], slopes[slopes != 0]


class Target(NamedTuple):
    """A weighted sum of entries of the work vector, by which some losing branches could win."""

    positions: Indices
    factors: Array
    margin: float
    """By how much it must fall for that."""
    branches: int


class Assignments:
    """At one point. The arrays have one entry for each branch, or row, of the kink graph."""

    def __init__(self, function: Function, sample: Sample) -> None:
        assert sample.sweep is not None
        self._tape = function.program.tape
        self._kink_graph = function.program.kink_graph
        kink_graph, work = self._kink_graph, sample.sweep.work
        nodes = kink_graph.nodes(sample.sweep)
        node_adjoints = concavity(function, sample)[kink_graph.owners]
        self.rows: Mask = node_adjoints > 0
        """Those of the kinks that bend f down."""
        self.won: Mask = self.rows & (nodes.active > 0)
        self.owners = kink_graph.owners
        self.rivals = nodes.rivals
        self.positions, self.factors = kink_graph.positions, -node_adjoints * kink_graph.signs
        """A branch that won would add its factor times its entry of the work vector to f."""
        self.values: Array = np.where(self.rows, self.factors * work[self.positions], 0.0)
        self.margins: Array = node_adjoints * np.abs(nodes.offsets - nodes.offsets[self.rivals])
        """By how much a branch wins or loses, in the units of f."""

    @property
    def blocks(self) -> Indices:
        """Block 0 is the constants."""
        return self._kink_graph.blocks

    @cached_property
    def losers(self) -> Mask:
        """The branches that a move could help to win."""
        return self.rows & ~self.won & (self.blocks > 0) & np.isfinite(self.values)

    @cached_property
    def costs(self) -> Array:
        """What each branch's kink adds to f now, above 0 or the least that any kink adds."""
        paid = np.where(self.won, self.values, self.values[self.rivals])
        return np.where(self.rows, paid - paid[self.rows].min(initial=0.0), 0.0)

    @cached_property
    def worth(self) -> Array:
        """For each block, how much f would rise without it."""
        return np.bincount(self.blocks, self.won * self.margins)

    def alone(self, rows: Indices) -> Target:
        margin = float(self.margins[rows].sum())
        return Target(self.positions[rows], self.factors[rows], margin, len(rows))

    def forced(self, row: int) -> Target:
        """f with this branch in the place of its kink, or of its rival among several winners."""
        kink_graph = self._kink_graph
        owner = self.owners[row]
        factor = self.factors[row]
        kink = kink_graph.outputs[owner]
        own = factor * kink_graph.signs[row] * kink_graph.kink_signs[owner]
        if kink_graph.counts[owner] > 1:
            kink = self.positions[self.rivals[row]]
            own = self.factors[self.rivals[row]]
        positions = np.array([self._tape.outputs[0][0], self.positions[row], kink])
        return Target(positions, np.array([1.0, factor, -own]), self.margins[row], 1)

    def variables(self, rows: Mask | Indices) -> Mask:
        """Those that these branches read."""
        entries = np.zeros(len(self._tape.template), dtype=bool)
        entries[self.positions[rows]] = True
        return self._tape.beneath(entries)[: self._tape.size]

    def idle(self) -> Mask:
        """The variables that some branch reads, and no winning one."""
        beaten = self.losers & (np.bincount(self.blocks, self.won) == 0)[self.blocks]
        if not beaten.any():
            return np.zeros(self._tape.size, dtype=bool)
        return self.variables(beaten) & ~self.variables(self.won)

    def reading(self, variables: Mask) -> Mask:
        """The branches that read any of these."""
        counts = np.zeros(len(self._tape.template))
        counts[: len(variables)] = variables
        counts = self._tape.totals(counts, np.arange(len(counts)) >= len(variables), 1.0)
        return np.asarray(counts[self.positions] > 0)
