"""The branch model: f around a point, with every smooth step linearised and every kink kept."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcmodel.arrays import ROUNDING, Array, Indices, Mask, Matrix, row_lengths, sketch


@dataclass(frozen=True, eq=False)
class BranchModel:
    """A monotone circuit of convex and concave nodes that models f(y + d) - f(y).

    Each node owns adjacent rows, its branches. With z the change in the nodes' values, the rows
    take the values ``offsets + slopes @ d + links @ z``, and the model is
    ``root_slope @ d + root_links @ z``. A convex node is the largest of its rows, the sum of the
    ``count`` largest, or with ``count`` 0 their 2-norm. A concave node is the mirror image.

    A kink that enters f with both signs is two nodes, so no link is negative. Fixing a *choice*
    of branches at the concave nodes therefore leaves a convex function B(d) that lies above the
    circuit, and the circuit is the least of those functions.

    Choices and multipliers are both *weights*: one number for each row, such that the weighted
    rows of a node make an affine function that supports it.
    """

    slopes: Matrix
    links: Matrix
    root_slope: Array
    root_links: Array
    offsets: Array
    active: Array
    """The weights of the branches that the oracle's subgradient follows."""
    owner: Indices
    count: Indices
    concave: Mask
    shared: Mask
    """Linear nodes that many rows read. A QP keeps them as variables, and so stays sparse."""
    ids: Indices
    """Increasing numbers that name the same branches at every point."""
    depth: int
    units: Array
    """The natural length of a step in each variable."""
    reach: float
    """A 2-norm is kept exact if its kink is within this distance, and is otherwise linearised."""

    @cached_property
    def starts(self) -> Indices:
        return np.searchsorted(self.owner, np.arange(len(self.count)))

    @cached_property
    def in_norm(self) -> Mask:
        return np.asarray(self.count[self.owner] == 0)

    @cached_property
    def in_concave(self) -> Mask:
        return self.concave[self.owner]

    @cached_property
    def linearised(self) -> Mask:
        """The rows of the 2-norms that are too far from their kink to be kept exact."""
        if not self.in_norm.any():
            return self.in_norm
        return self.in_norm & (self.distances > self.reach)

    def per_node(self, rows: Array) -> Array:
        """The sum over each node's rows."""
        return np.add.reduceat(rows, self.starts, axis=0) if len(rows) else rows

    def best_rows(self, scores: Array) -> Indices:
        """The first row with the highest score in each node."""
        if not len(scores):
            return np.zeros(0, dtype=np.intp)
        hits = np.flatnonzero(~(scores < np.maximum.reduceat(scores, self.starts)[self.owner]))
        return hits[np.searchsorted(hits, self.starts)]

    def support(self, values: Array) -> Array:
        """The weights at which each node attains its value, when the rows have these values."""
        signed = np.where(self.in_concave, -values, values)
        weights = np.zeros(len(values))
        weights[self.best_rows(signed)] = 1.0
        if len(rows := np.flatnonzero(self.count[self.owner] > 1)):
            owners = self.owner[rows]
            ranked = rows[np.lexsort((-signed[rows], owners))]
            weights[ranked] = rows - self.starts[owners] < self.count[owners]
        if self.in_norm.any():
            lengths = np.sqrt(self.per_node(np.where(self.in_norm, signed, 0.0) ** 2))[self.owner]
            units = np.divide(signed, lengths, out=self.active.copy(), where=lengths > 0)
            weights = np.where(self.in_norm, units, weights)
        return weights

    def evaluate(self, step: Array, choice: Array | None = None) -> tuple[float, Array, Array]:
        """B(step) for a choice, or the circuit itself for None; the weights; the rows' values."""
        direct = self.slopes @ step
        held = self.linearised | self.in_concave if choice is not None else self.linearised
        nodes, weights, changes = np.zeros(len(self.count)), self.active, direct
        for level in range(self.depth):
            changes = direct + self.links @ nodes if level else direct
            found = self.support(self.offsets + changes)
            weights = np.where(held, self.active if choice is None else choice, found)
            nodes = self.per_node((weights - self.active) * self.offsets + weights * changes)
        value = self.root_slope @ step + self.root_links @ nodes
        return float(value), weights, self.offsets + changes

    def flows(self, weights: Array) -> Array:
        """The derivative of the weighted model with respect to each node."""
        flows = self.root_links
        for _ in range(self.depth - 1):
            flows = self.root_links + (weights * flows[self.owner]) @ self.links
        return flows

    def gradient(self, weights: Array) -> Array:
        """The weighted gradient of the branches."""
        return np.asarray(
            self.root_slope + (weights * self.flows(weights)[self.owner]) @ self.slopes
        )

    def gross_slope(self, weights: Array) -> Array:
        """The weighted gradient if no two branches cancelled."""
        shares = np.abs(weights * self.flows(weights)[self.owner])
        return np.asarray(np.abs(self.root_slope) + shares @ abs(self.slopes))

    def reached(self, rows: Mask) -> Mask:
        """The nodes on which the model depends through these rows alone."""
        return self.flows(rows.astype(float)) > 0

    @cached_property
    def tangents(self) -> Array:
        """Each row's gradient, with inner kinks on their active branches, seen through `sketch`.

        It is taken in ``units``. They are at most 1, so distances err on the long side.
        """
        directions = self.units[:, None] * sketch(len(self.root_slope))
        direct = tangents = np.asarray(self.slopes @ directions)
        for _ in range(self.depth - 1):
            tangents = direct + self.links @ self.per_node(self.active[:, None] * tangents)
        return tangents

    @cached_property
    def rivals(self) -> Indices:
        """For each row of a maximum or a minimum, the row with which it would trade places."""
        signed = np.where(self.in_concave, -self.offsets, self.offsets)
        chosen = self.active > 0
        weakest = self.best_rows(np.where(chosen, -signed, -np.inf))
        strongest = self.best_rows(np.where(chosen, -np.inf, signed))
        return np.where(chosen, strongest[self.owner], weakest[self.owner])

    @cached_property
    def distances(self) -> Array:
        """How far each row is from its kink: the gap over the difference in slope."""
        gaps = np.abs(self.offsets - self.offsets[self.rivals])
        slopes = row_lengths(self.tangents - self.tangents[self.rivals])
        if self.in_norm.any():
            squares = np.where(self.in_norm, [self.offsets, row_lengths(self.tangents)], 0.0) ** 2
            gaps, slopes = np.where(
                self.in_norm, np.sqrt(self.per_node(squares.T))[self.owner].T, [gaps, slopes]
            )
        distances = np.divide(gaps, slopes, out=np.where(gaps > 0, np.inf, 0.0), where=slopes > 0)
        return np.where(self.shared[self.owner], np.inf, distances)

    def favoured(self, weights: Array) -> Mask:
        """The rows on which the weights really differ from the active ones."""
        return np.abs(weights - self.active) > 1e-5

    def with_rivals(self, rows: Mask) -> Mask:
        rows = rows.copy()
        rows[self.rivals[rows & ~self.in_norm]] = True
        return rows

    def tied(self, radius: float) -> Mask:
        """The rows within ``radius`` of a kink on which f depends that near the point."""
        near = self.with_rivals(self.distances <= radius)
        return near & self.reached(near | (self.active != 0))[self.owner]

    def admissible(self, weights: Array, free: Mask, otherwise: Array) -> Array:
        """Valid weights near ``weights`` on the free rows, equal to ``otherwise`` on the rest."""
        plain = free & ~self.in_norm
        shares = np.where(plain, np.clip(weights, 0.0, None), 0.0)
        several = self.count[self.owner] > 1
        shares[several] = np.minimum(shares[several], 1.0)
        have, need = (self.per_node(w * plain)[self.owner] for w in (shares, otherwise))
        room = self.per_node(plain - shares)[self.owner]
        with np.errstate(divide="ignore", invalid="ignore"):
            topped_up = shares + (1 - shares) * (need - have) / room
            shares = np.where(several & (have < need), topped_up, shares * need / have)
        result = np.where(plain & (have > 1e3 * ROUNDING), shares, otherwise)
        if (round_rows := free & self.in_norm).any():
            lengths = np.sqrt(self.per_node((weights * round_rows) ** 2))[self.owner]
            result = np.where(round_rows, weights / np.maximum(lengths, 1.0), result)
        return result

    def carried(self, ids: Indices, weights: Array) -> Array:
        """Weights found at another point, on this model's convex nodes."""
        if not len(ids):
            return self.active
        at = np.minimum(np.searchsorted(ids, self.ids), len(ids) - 1)
        known = (ids[at] == self.ids) & ~self.in_concave & ~self.linearised
        return self.admissible(weights[at], known, self.active)

    def corrected(self, step: Array, changes: Array) -> BranchModel:
        """The model with each row shifted by its linearisation error at ``step``.

        ``changes`` are the true changes of the rows' values there. This is the second-order
        correction, which lets a step follow a curved kink.
        """
        held = self.linearised | self.in_concave
        values = self.offsets + changes
        attained = self.per_node(np.where(held, self.active, self.support(values)) * values)
        offsets = direct = values - self.slopes @ step
        for _ in range(self.depth - 1):
            offsets = direct - self.links @ (attained - self.per_node(self.active * offsets))
        return self.shifted(offsets)

    def shifted(self, offsets: Array) -> BranchModel:
        """The same model with other offsets. It keeps this one's view of which kinks are near."""
        model = replace(self, offsets=offsets)
        model.__dict__.update(
            (name, getattr(self, name)) for name in ("tangents", "rivals", "distances")
        )
        return model
