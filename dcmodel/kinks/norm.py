"""The kind of node behind the 2-norm."""

from typing import Any

import numpy as np

from dcmodel.arrays import Array, Mask, Triplets, row_lengths
from dcmodel.atoms.kinks import NORM_2
from dcmodel.kinks.nodes import Kind, Nodes, Statement, paired

INSIDE = 1 - 1e-4
"""Weights of a squared length below this show that the step is held at the norm's zero."""


def _lengths(nodes: Nodes, own: Mask, values: Array) -> Array:
    return np.asarray(np.sqrt(nodes.per_node(np.where(own, values, 0.0) ** 2))[nodes.owner])


class Norm(Kind):
    """The 2-norm of the rows."""

    polyhedral = False

    def support(self, nodes: Nodes, own: Mask, values: Array) -> Array:
        lengths = _lengths(nodes, own, values)
        return np.divide(values, lengths, out=nodes.active.copy(), where=lengths > 0)

    def separation(self, nodes: Nodes, own: Mask, tangents: Array) -> tuple[Array, Array]:
        return _lengths(nodes, own, nodes.offsets), _lengths(nodes, own, row_lengths(tangents))

    def admissible(self, nodes: Nodes, free: Mask, weights: Array, otherwise: Array) -> Array:
        return weights / np.maximum(_lengths(nodes, free, weights), 1.0)

    def held(self, nodes: Nodes, own: Mask, weights: Array) -> Triplets:
        rows = np.flatnonzero(own & (nodes.per_node(weights**2) < INSIDE)[nodes.owner])
        return paired(rows, rows)

    def room(self, nodes: Nodes, own: Mask, weights: Array) -> tuple[Array, Triplets]:
        room = own * np.maximum(1 - _lengths(nodes, own, weights), 0.0)
        return room, paired(np.flatnonzero(room), np.flatnonzero(room))

    def state(self, nodes: Nodes, working: Mask, choice: Array) -> Statement:
        # One cone for each node: its t at the head, and then its rows.
        rows = np.flatnonzero(working)
        norms, first, sizes = np.unique(nodes.owner[rows], return_index=True, return_counts=True)
        heads = first + np.arange(len(norms))
        entries = np.arange(len(rows)) + np.repeat(np.arange(len(norms)), sizes) + 1

        def shares(duals: Array) -> tuple[Array, Array]:
            found, totals = np.zeros((2, len(working)))
            found[rows], totals[rows] = -duals[entries], np.repeat(duals[heads], sizes)
            return found, totals

        select = [(entries, rows, -1.0)]
        return Statement(
            len(rows) + len(norms), select, (heads, norms, -1.0), shares, cones=sizes + 1
        )

    def formula(self, s: Any, rows: list[Any], count: int) -> Any:
        return s.write(NORM_2, rows)
