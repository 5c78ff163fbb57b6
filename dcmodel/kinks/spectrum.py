"""The kind of node behind eigenvalues and singular values.

Its rows are a block of a symmetric matrix in the eigenvectors at the point, packed as in
`svec`. So its offsets are diagonal and sorted, and its weights are a matrix U with
0 ⪯ U ⪯ I, whose trace is the number of eigenvalues that it adds (Overton and Womersley, 1993).
"""

from typing import Any

import numpy as np

from dcmodel.arrays import ROUNDING, Array, Indices, Mask, Triplets, gathered, row_lengths
from dcmodel.atoms.matrices import LAMBDA_MAX, LAMBDA_SUM_LARGEST
from dcmodel.kinks.nodes import FAVOURED, Kind, Nodes, Part, Statement
from dcmodel.linalg.svec import blocks, composed, decomposed, triangle, triangle_of

SHARED = 1e-4
"""Eigenvalues of U this far from both 0 and 1 show that the step is held on a multiple one."""
INVALID = 50 * ROUNDING
"""Turning U towards its null space makes it indefinite at second order. This much is rounding."""


def sides(nodes: Nodes, table: Indices) -> tuple[Indices, Array]:
    """The diagonal rows of some blocks, and for each its place from the boundary between the
    eigenvalues that are added and the others: ..., -2, -1, 1, 2, ..."""
    diagonal = table[:, triangle_of(table).diagonal]
    chosen = nodes.active[diagonal] > 0
    before = (chosen == chosen[:, :1]).sum(axis=1, keepdims=True)
    places = np.arange(diagonal.shape[1]) - before
    return diagonal, places + (places >= 0)


def _counts(weights: Array) -> Array:
    """The traces of some blocks of valid weights, as a column."""
    return np.asarray(weights[:, triangle_of(weights).diagonal].sum(axis=1, keepdims=True).round())


def _capped(values: Array, counts: Array) -> Array:
    """The nearest numbers from 0 to 1 that add up to the counts."""
    shifts = np.sort(np.hstack([values - 1, values]))
    sums = np.clip(values[:, None] - shifts[..., None], 0.0, 1.0).sum(axis=2)
    after = np.argmax(sums <= counts, axis=1)[:, None].clip(1)
    (low, high), (above, below) = (
        [np.take_along_axis(part, after - back, 1) for back in (1, 0)] for part in (shifts, sums)
    )
    shift = low + (high - low) * (above - counts) / (above - below).clip(1e-300)
    return np.asarray(np.clip(values - shift, 0.0, 1.0))


def _moves(table: Indices, axes: Array, leaders: Indices, wanted: Mask) -> Triplets:
    """For each wanted entry of a block: that entry in the basis ``axes``, less the leader's if it
    is on the diagonal."""
    rows, columns, scales, _ = triangle_of(table)
    block, entry = np.nonzero(wanted)
    first, second, leader = (
        axes[block, :, at] for at in (rows[entry], columns[entry], leaders[block])
    )
    moves = (first[:, rows] * second[:, columns] + second[:, rows] * first[:, columns]) / 2
    moves -= (rows == columns)[entry, None] * leader[:, rows] * leader[:, columns]
    moves *= scales[entry, None] * scales
    return np.repeat(table[block, entry], len(rows)), table[block].ravel(), moves.ravel()


class Spectrum(Kind):
    """The sum of the ``count`` largest eigenvalues."""

    polyhedral = False

    def support(self, nodes: Nodes, own: Mask, values: Array) -> Array:
        weights = nodes.active.copy()
        for table in blocks(nodes.owner, own):
            axes = decomposed(values[table])[1]
            top = np.arange(axes.shape[1])[::-1] < _counts(nodes.active[table])
            weights[table] = composed(1.0 * top, axes)
        return weights

    def separation(self, nodes: Nodes, own: Mask, tangents: Array) -> tuple[Array, Array]:
        # Of each eigenvalue and the nearest on the other side, as if they were alone.
        gaps = np.full(len(own), np.inf)
        slopes = np.zeros(len(own))
        for table in blocks(nodes.owner, own):
            diagonal, places = sides(nodes, table)
            at = np.arange(diagonal.shape[1])
            other = at - places
            low = np.minimum(at, other)
            high = np.maximum(at, other)
            rivals = np.take_along_axis(diagonal, other, 1)
            between = np.take_along_axis(table, high * (high + 1) // 2 + low, 1)
            rates = [tangents[diagonal] - tangents[rivals], np.sqrt(2) * tangents[between]]
            gaps[diagonal] = np.abs(nodes.offsets[diagonal] - nodes.offsets[rivals])
            slopes[diagonal.ravel()] = row_lengths(np.dstack(rates).reshape(diagonal.size, -1))
        return gaps, slopes

    def together(self, nodes: Nodes, own: Mask, distances: Array) -> Array:
        # The rows within any distance then make a block of adjacent eigenvalues, on both sides.
        distances = distances.copy()
        for table in blocks(nodes.owner, own):
            diagonal, places = sides(nodes, table)
            rows, columns, *_ = triangle_of(table)
            found = distances[diagonal]
            below = np.minimum.accumulate(found, axis=1)
            above = np.minimum.accumulate(found[:, ::-1], axis=1)[:, ::-1]
            found = np.where(abs(places) == 1, below[:, -1:], np.where(places < 0, below, above))
            distances[table] = np.maximum(found[:, rows], found[:, columns])
        return distances

    def favoured(self, nodes: Nodes, own: Mask, weights: Array) -> Mask:
        # As many eigenvalues on each side as the weights share out.
        favoured = np.zeros(len(own), dtype=bool)
        for table in blocks(nodes.owner, own):
            diagonal, places = sides(nodes, table)
            values = decomposed(weights[table])[0]
            counts = _counts(nodes.active[table])
            joined = (values > FAVOURED).sum(axis=1, keepdims=True) - counts
            left = counts - (values > 1 - FAVOURED).sum(axis=1, keepdims=True)
            favoured[diagonal] = abs(places) <= np.where(nodes.active[diagonal] > 0, left, joined)
        return favoured

    def admissible(self, nodes: Nodes, free: Mask, weights: Array, otherwise: Array) -> Array:
        valid = otherwise.copy()
        for table in blocks(nodes.owner, free):
            values, axes = decomposed(weights[table])
            valid[table] = composed(_capped(values, _counts(otherwise[table])), axes)
        return valid

    def held(self, nodes: Nodes, own: Mask, weights: Array) -> Triplets:
        parts = []
        for table in blocks(nodes.owner, own):
            values, axes = decomposed(weights[table])
            rows, columns, *_ = triangle_of(table)
            shared = (values > SHARED) & (values < 1 - SHARED)
            leaders = shared.argmax(axis=1)
            wanted = shared[:, rows] & shared[:, columns] & (rows != leaders[:, None])
            parts.append(_moves(table, axes, leaders, wanted))
        return gathered(parts)

    def room(self, nodes: Nodes, own: Mask, weights: Array) -> tuple[Array, Triplets]:
        room = np.zeros(len(own))
        parts = []
        for table in blocks(nodes.owner, own):
            values, axes = decomposed(weights[table])
            rows, columns, *_ = triangle_of(table)
            limits = np.maximum([values, 1 - values], INVALID)
            found = np.sqrt(limits[..., rows] * limits[..., columns]).min(axis=0)
            leaders = limits.min(axis=0).argmax(axis=1)
            found[(found <= INVALID) | ((rows == columns) & (rows == leaders[:, None]))] = 0.0
            room[table] = found
            parts.append(_moves(table, axes, leaders, found > 0))
        return room, gathered(parts)

    def state(self, nodes: Nodes, working: Mask, choice: Array) -> Statement:
        # The largest eigenvalue of M is the least t with tI - M ⪰ 0. With P the projector on the
        # k active ones, and E = P(M - tI)P, the sum of the k largest is tr PM plus the least tr S
        # with S + E ⪰ 0 and S + E + tI - M ⪰ 0. So no large constant has to cancel.
        select: list[Part] = []
        t: list[Triplets] = []
        s: list[Part] = []
        owners = []
        costs = []
        cones = []
        duals_of = []
        height = 0
        added = 0
        anchored = np.zeros(len(working), dtype=bool)
        for whole in blocks(nodes.owner, working):
            rows, columns, _, diagonal = triangle_of(whole)
            single = _counts(nodes.active[whole])[:, 0] == 1
            for table, copies in ((whole[single], 1), (whole[~single], 2)):
                at = height + np.arange(copies * table.size).reshape(copies, *table.shape)
                chosen = (nodes.active[table[:, diagonal]] > 0) & (copies == 2)
                inside = chosen[:, rows] & chosen[:, columns]
                owner = nodes.owner[table]
                for cone, marked, sign in zip(at, (~inside, inside), (1.0, -1.0), strict=False):
                    select.append((cone[marked], table[marked], sign))
                    level = marked & (rows == columns)
                    t.append((cone[level], owner[level], np.full(level.sum(), -sign)))
                if copies == 2:
                    s += [(cone.ravel(), added + np.arange(table.size), -1.0) for cone in at]
                    owners.append(owner.ravel())
                    costs.append(np.tile(1.0 * (rows == columns), len(table)))
                    anchored[table], added = True, added + table.size
                cones += [len(rows)] * (copies * len(table))
                duals_of.append((table, at))
                height += at.size

        def shares(duals: Array) -> tuple[Array, Array]:
            found, totals = np.zeros((2, len(working)))
            for table, at in duals_of:
                diagonal = triangle_of(table).diagonal
                traces = duals[at[..., diagonal]].sum(axis=(0, 2))[:, None]
                found[table] = duals[at[0]]
                totals[table] = traces / (1 if len(at) == 1 else len(diagonal))
            return found, totals

        return Statement(
            height,
            select,
            gathered(t),
            shares,
            multiple=1.0 * (nodes.per_node(1 * anchored) == 0),
            kept=anchored,
            s_owners=np.concatenate([nodes.owner[:0], *owners]),
            s=s,
            s_costs=np.concatenate([np.zeros(0), *costs]),
            cones=np.array(cones, dtype=np.intp),
            semidefinite=True,
        )

    def formula(self, s: Any, rows: list[Any], count: int) -> Any:
        order = len(triangle_of(np.empty(len(rows))).diagonal)
        matrix = [[0] * order for _ in range(order)]
        for entry, i, j, scale in zip(rows, *triangle(order)[:3], strict=True):
            matrix[i][j] = matrix[j][i] = entry if i == j else entry / float(scale)
        atom, settings = (LAMBDA_SUM_LARGEST, [count]) if count > 1 else (LAMBDA_MAX, [])
        return s.write(atom, [entry for line in matrix for entry in line], order, *settings)
