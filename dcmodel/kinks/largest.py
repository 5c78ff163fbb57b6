"""The kind of node behind abs, max and min."""

from typing import Any

import numpy as np

from dcmodel.arrays import ROUNDING, Array, Mask, Triplets, row_lengths, where
from dcmodel.atoms.kinks import SUM_LARGEST
from dcmodel.kinks.nodes import Kind, Nodes, Statement, paired

FRACTION = 1e-7
"""A weight this far from both 0 and 1 shows that the step is held on that kink."""


class Largest(Kind):
    """The sum of the ``count`` largest rows."""

    polyhedral = True

    def support(self, nodes: Nodes, own: Mask, values: Array) -> Array:
        weights = np.zeros(len(values))
        weights[nodes.best_rows(values)] = 1.0
        if len(rows := nodes.in_sums):
            owners = nodes.owner[rows]
            ranked = rows[np.lexsort((-values[rows], owners))]
            weights[ranked] = rows - nodes.starts[owners] < nodes.count[owners]
        return weights

    def separation(self, nodes: Nodes, own: Mask, tangents: Array) -> tuple[Array, Array]:
        gaps = np.abs(nodes.offsets - nodes.offsets[nodes.rivals])
        return gaps, row_lengths(tangents - tangents[nodes.rivals])

    def admissible(self, nodes: Nodes, free: Mask, weights: Array, otherwise: Array) -> Array:
        shares = np.where(free, np.maximum(weights, 0.0), 0.0)
        several = nodes.in_sums
        shares[several] = np.minimum(shares[several], 1.0)
        have = nodes.per_node(shares)[nodes.owner]
        need = nodes.per_node(otherwise * free)[nodes.owner]
        valid = shares * (need / np.maximum(have, 1e-300))
        if len(short := several[have[several] < need[several]]):
            room = nodes.per_node(free - shares)[nodes.owner[short]]
            valid[short] = shares[short] + (1 - shares[short]) * (need - have)[short] / room.clip(
                1e-300
            )
        return np.where(have > 1e3 * ROUNDING, valid, otherwise)

    def held(self, nodes: Nodes, own: Mask, weights: Array) -> Triplets:
        shared = own & (weights > FRACTION) & (weights < 1 - FRACTION)
        partners = nodes.best_rows(shared * 1.0)[nodes.owner]
        rows = where(shared & (partners != np.arange(len(own))))
        return paired(rows, partners[rows])

    def room(self, nodes: Nodes, own: Mask, weights: Array) -> tuple[Array, Triplets]:
        room = own * np.where(
            nodes.count[nodes.owner] > 1, np.minimum(weights, 1 - weights), weights
        )
        partners = nodes.best_rows(room)[nodes.owner]
        room = room * (partners != np.arange(len(own)))
        return room, paired(rows := where(room), partners[rows])

    def state(self, nodes: Nodes, working: Mask, choice: Array) -> Statement:
        # A maximum of two rows is its active row plus t >= 0, which halves the dense rows. The
        # sum of the k largest rows is the least k t + sum(s) with s >= 0 and s >= row - t.
        owner = nodes.owner
        rows = where(working)
        anchored = ((nodes.per_node(working * 1) == 2) & (nodes.count == 1))[owner] & working
        chosen = nodes.active > 0
        stated = where(~(anchored & chosen)[rows])
        relative = stated[anchored[rows[stated]]]
        owners = owner[rows]
        summed = where(nodes.count[owners] > 1)
        spare = np.arange(len(summed))

        def shares(duals: Array) -> tuple[Array, Array]:
            found = np.zeros(len(owner))
            found[rows] = np.maximum(duals[: len(rows)], 0.0)
            return found, (nodes.per_node(found) / np.maximum(nodes.per_node(choice * working), 1))[
                owner
            ]

        return Statement(
            len(rows) + len(summed),
            [(stated, rows[stated], 1.0), (relative, where(anchored & chosen), -1.0)],
            (np.arange(len(rows)), owners, -1.0),
            shares,
            multiple=np.where(nodes.count > 1, nodes.per_node(nodes.active * working), 1.0),
            kept=anchored,
            s_owners=owners[summed],
            s=[(summed, spare, -1.0), (len(rows) + spare, spare, -1.0)] if len(spare) else [],
        )

    def formula(self, s: Any, rows: list[Any], count: int) -> Any:
        return s.write(SUM_LARGEST, rows, count)
