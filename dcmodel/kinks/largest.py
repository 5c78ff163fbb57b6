"""The kind of node behind abs, max and min."""

from typing import Any

import numpy as np

from dcmodel.arrays import ROUNDING, Array, Mask, Triplets, row_lengths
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
        if len(rows := np.flatnonzero(nodes.count[nodes.owner] > 1)):
            owners = nodes.owner[rows]
            ranked = rows[np.lexsort((-values[rows], owners))]
            weights[ranked] = rows - nodes.starts[owners] < nodes.count[owners]
        return weights

    def separation(self, nodes: Nodes, own: Mask, tangents: Array) -> tuple[Array, Array]:
        gaps = np.abs(nodes.offsets - nodes.offsets[nodes.rivals])
        return gaps, row_lengths(tangents - tangents[nodes.rivals])

    def admissible(self, nodes: Nodes, free: Mask, weights: Array, otherwise: Array) -> Array:
        shares = np.where(free, np.clip(weights, 0.0, None), 0.0)
        several = nodes.count[nodes.owner] > 1
        shares[several] = np.minimum(shares[several], 1.0)
        have, need = (nodes.per_node(w * free)[nodes.owner] for w in (shares, otherwise))
        room = nodes.per_node(free - shares)[nodes.owner]
        with np.errstate(divide="ignore", invalid="ignore"):
            topped_up = shares + (1 - shares) * (need - have) / room
            shares = np.where(several & (have < need), topped_up, shares * need / have)
        return np.where(have > 1e3 * ROUNDING, shares, otherwise)

    def held(self, nodes: Nodes, own: Mask, weights: Array) -> Triplets:
        shared = own & (weights > FRACTION) & (weights < 1 - FRACTION)
        partners = nodes.best_rows(shared * 1.0)[nodes.owner]
        rows = np.flatnonzero(shared & (partners != np.arange(len(own))))
        return paired(rows, partners[rows])

    def room(self, nodes: Nodes, own: Mask, weights: Array) -> tuple[Array, Triplets]:
        room = own * np.where(
            nodes.count[nodes.owner] > 1, np.minimum(weights, 1 - weights), weights
        )
        partners = nodes.best_rows(room)[nodes.owner]
        room = room * (partners != np.arange(len(own)))
        return room, paired(rows := np.flatnonzero(room), partners[rows])

    def state(self, nodes: Nodes, working: Mask, choice: Array) -> Statement:
        # A maximum of two rows is its active row plus t >= 0, which halves the dense rows. The
        # sum of the k largest rows is the least k t + sum(s) with s >= 0 and s >= row - t.
        owner = nodes.owner
        rows = np.flatnonzero(working)
        anchored = ((nodes.per_node(working * 1) == 2) & (nodes.count == 1))[owner] & working
        stated = np.flatnonzero(~(anchored & (nodes.active > 0))[rows])
        relative = stated[anchored[rows[stated]]]
        summed = np.flatnonzero(nodes.count[owner[rows]] > 1)
        spare = np.arange(len(summed))

        def shares(duals: Array) -> tuple[Array, Array]:
            found = np.zeros(len(owner))
            found[rows] = np.maximum(duals[: len(rows)], 0.0)
            return found, (nodes.per_node(found) / nodes.per_node(choice * working).clip(1))[owner]

        return Statement(
            len(rows) + len(summed),
            [(stated, rows[stated], 1.0), (relative, nodes.rivals[rows[relative]], -1.0)],
            (np.arange(len(rows)), owner[rows], -1.0),
            shares,
            multiple=np.where(nodes.count > 1, nodes.per_node(nodes.active * working), 1.0),
            kept=anchored,
            s_owners=owner[rows[summed]],
            s=[(summed, spare, -1.0), (len(rows) + spare, spare, -1.0)],
        )

    def formula(self, s: Any, rows: list[Any], count: int) -> Any:
        return s.write(SUM_LARGEST, rows, count)
