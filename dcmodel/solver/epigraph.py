"""The branch model as linear and conic constraints, on a working set of its rows."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Indices, Mask, Matrix, assemble, join, row_lengths
from dcmodel.oracle.branches import BranchModel


class Epigraph:
    """B(d) as the least ``cost @ x + constant`` with ``rows @ x <= limits``, for x = (d, extras).

    The last rows form second-order cones of the sizes ``cones``. A node with no working row is
    pinned to the weights of ``choice`` and substituted away, which gives a lower bound on B.
    """

    def __init__(self, model: BranchModel, choice: Array, working: Mask) -> None:
        self._model, self._choice = model, choice
        owner, active, offsets = model.owner, model.active, model.offsets
        size, nodes, total = len(model.root_slope), len(model.count), len(owner)
        working = model.with_rivals(working & ~model.in_norm) & ~model.in_concave
        working |= model.shared[owner] | (model.in_norm & ~model.linearised & ~model.in_concave)
        self.working = working = working & model.reached(working | (choice != 0))[owner]

        # Every node with working rows gets a variable t. A maximum of two rows is written as its
        # active row plus t >= 0, which halves the dense rows. The sum of the k largest rows is
        # the least k t + sum(s) with s >= 0 and s >= row - t.
        sizes = np.bincount(owner[working], minlength=nodes)
        free = np.flatnonzero(sizes)
        column = size + np.cumsum(sizes > 0) - 1
        anchored = ((sizes == 2) & (model.count == 1))[owner] & working
        self._linear = linear = np.flatnonzero(working & ~model.in_norm)
        self._round = round_rows = np.flatnonzero(working & model.in_norm)
        summed = np.flatnonzero(model.count[owner[linear]] > 1)
        spare = size + len(free) + np.arange(len(summed))
        width = size + len(free) + len(summed)
        sparse = sp.issparse(model.slopes)

        def matrix(
            shape: tuple[int, int], *parts: tuple[Indices, Indices, Array | float]
        ) -> Matrix:
            rows, columns = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
            values = np.concatenate([np.full(len(part[0]), part[2]) for part in parts])
            return assemble((rows, columns, values), shape, sparse)

        pinned = np.where(working & ~anchored, 0.0, choice)
        held = np.flatnonzero(pinned)
        pins = matrix((nodes, total), (owner[held], held, pinned[held]))
        multiple = np.where(model.count > 1, model.per_node(active * working), 1.0)
        own = matrix(
            (nodes, width - size),
            (free, column[free] - size, multiple[free]),
            (owner[linear[summed]], spare - size, 1.0),
        )
        values = direct = join([pins @ model.slopes, own], axis=1)
        shifts = direct_shifts = model.per_node((pinned - active) * offsets)
        inner = pins @ model.links if model.depth > 1 else None
        for _ in range(model.depth - 1):
            values, shifts = direct + inner @ values, direct_shifts + inner @ shifts
        self.cost = model.root_links @ values
        self.cost[:size] += model.root_slope
        self.constant = float(model.root_links @ shifts)

        # The constraints: linear rows, the signs of s, then each cone's head and entries.
        norms, first, counts = np.unique(owner[round_rows], return_index=True, return_counts=True)
        self.cones = counts + 1
        start = len(linear) + len(summed)
        self._heads = start + first + np.arange(len(norms))
        self._entries = (
            start + np.arange(len(round_rows)) + np.repeat(np.arange(len(norms)), counts) + 1
        )
        height, at = start + int(self.cones.sum()), np.arange(len(linear))
        stated = ~(anchored & (active > 0))[linear]
        relative = np.flatnonzero(anchored[linear] & stated)
        select = matrix(
            (height, total),
            (at[stated], linear[stated], 1.0),
            (relative, model.rivals[linear[relative]], -1.0),
            (self._entries, round_rows, -1.0),
        )
        extras = matrix(
            (height, width - size),
            (at, column[owner[linear]] - size, -1.0),
            (summed, spare - size, -1.0),
            (len(linear) + np.arange(len(summed)), spare - size, -1.0),
            (self._heads, column[norms] - size, -1.0),
        )
        self.rows = join([select @ model.slopes, extras], axis=1)
        self.limits = -(select @ offsets)
        if model.depth > 1:
            linked = select @ model.links
            self.rows, self.limits = self.rows + linked @ values, self.limits - linked @ shifts

        slopes = _node_slopes(model, working | (choice != 0))
        self.units = np.concatenate([model.units, slopes[free], slopes[owner[linear[summed]]]])

    def weights(self, duals: Array) -> Array:
        """The weights on the branches, from the multipliers of the rows."""
        model, shares = self._model, np.zeros(len(self._choice))
        shares[self._linear] = np.maximum(duals[: len(self._linear)], 0.0)
        totals = model.per_node(shares) / np.maximum(model.per_node(self._choice * self.working), 1)
        totals = totals[model.owner]
        shares[self._round] = -duals[self._entries]
        totals[self._round] = np.repeat(duals[self._heads], self.cones - 1)
        known = self.working & (totals > 0)
        return model.admissible(shares / np.where(known, totals, 1.0), known, self._choice)


def _node_slopes(model: BranchModel, rows: Mask) -> Array:
    """How fast each node can change through these rows: the unit of its variable."""
    own, slopes = row_lengths(model.tangents), np.zeros(len(model.count))
    for _ in range(model.depth):
        previous = slopes
        # A row that is flat on the active branches inside it still moves with the others.
        slopes = np.maximum.reduceat(
            np.where(own > 0, own, model.links @ slopes) * rows, model.starts
        )
        if slopes.all() or np.array_equal(slopes, previous):
            break
    return np.where(slopes > 0, slopes, slopes[slopes > 0].min() if slopes.any() else 1.0)
