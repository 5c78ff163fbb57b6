"""The branch model: f around a point, with every smooth step linearised and every kink kept."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Indices, Mask, Matrix, Triplets, assemble, gathered, sketch
from dcmodel.branches.nesting import substituted
from dcmodel.kinks.kinds import KINDS, SPECTRUM
from dcmodel.kinks.nodes import Basis, Kind, Nodes


def distance_to_tie(gaps: Array, slopes: Array, roundoff: Any) -> Array:
    """How far x must move to close each gap, beyond what rounding may cause. All ties use this."""
    gaps = np.maximum(gaps - roundoff, 0.0)
    return np.divide(gaps, slopes, out=np.where(gaps == 0, 0.0, np.inf), where=slopes > 0)


class Screening(NamedTuple):
    """What a branch model knows of the kinks that it leaves out."""

    near: Mask
    """Which of all the tape's branches it has."""
    spacing: float
    """The distance within which three quarters of them all lie."""
    total: int
    """How many there are, apart from the eigenvalues outside the clusters."""
    thin: bool = False
    """Whether it leaves out kinks that a step does not need, though the test may."""


@dataclass(frozen=True, eq=False)
class BranchModel(Nodes):
    """A monotone kink graph of convex and concave nodes that models f(y + d) - f(y).

    With z the change in the nodes' values, the rows take the values
    ``offsets + slopes @ d + links @ z``, and the model is ``root_slope @ d + root_links @ z``.

    A kink that enters f with both signs is two nodes, so no link is negative; those into a spectral
    node form semidefinite matrices. Fixing a *choice* of branches at the concave nodes therefore
    leaves a convex function B(d) that lies above the kink graph, and the kink graph is the least of
    those functions. Choices and multipliers are weights.
    """

    slopes: Matrix
    links: Matrix
    root_slope: Array
    root_links: Array
    kind: Indices
    """Each node's position in `KINDS`."""
    shared: Mask
    """Linear nodes that many rows read. A QP keeps them as variables, and so stays sparse."""
    ids: Indices
    """Increasing numbers that name the same branches at every point."""
    depth: int
    reach: float
    """A node that is not polyhedral is linearised unless its kink is within this distance."""
    roundoff: Array | float = 0.0
    """The gap of each row that rounding alone may cause."""
    screening: Screening | None = None
    bases: Mapping[int, Basis] = field(default_factory=dict)
    """Those of the spectral nodes."""

    @property
    def screened(self) -> Screening | None:
        """The screening, if it leaves out more than far eigenvalues."""
        screening = self.screening
        return (
            screening if screening and screening.total > np.count_nonzero(screening.near) else None
        )

    @cached_property
    def spectral(self) -> Mask:
        return np.asarray(self.kind[self.owner] == KINDS.index(SPECTRUM))

    @cached_property
    def kinds(self) -> list[tuple[Kind, Mask]]:
        """The kinds that occur, each with its rows."""
        rows = self.kind[self.owner]
        return [(kind, own) for i, kind in enumerate(KINDS) if (own := rows == i).any()]

    @cached_property
    def polyhedral(self) -> Mask:
        return np.array([kind.polyhedral for kind in KINDS])[self.kind[self.owner]]

    @cached_property
    def all_polyhedral(self) -> bool:
        return bool(self.polyhedral.all())

    @cached_property
    def linearised(self) -> Mask:
        """The rows of the nodes that are too far from their kink to be kept exact."""
        curved = ~self.polyhedral
        return curved if self.all_polyhedral else curved & (self.distances > self.reach)

    @property
    def conic(self) -> Mask:
        """The rows of the nodes that are kept exact as cones."""
        return ~(self.polyhedral | self.linearised)

    def _by_kind(self, answer: Callable[[Kind, Mask], Any], otherwise: Any) -> Any:
        """Each row's answer, from its own kind."""
        if len(self.kinds) == 1:
            return answer(*self.kinds[0])
        for kind, own in self.kinds:
            otherwise = np.where(own, answer(kind, own), otherwise)
        return otherwise

    def support(self, values: Array) -> Array:
        """The weights at which each node attains its value, when the rows have these values."""
        signed = np.where(self.in_concave, -values, values)
        return self._by_kind(
            lambda kind, own: kind.support(self, own & ~self.linearised, signed), self.active
        )

    def evaluate(self, step: Array, choice: Array | None = None) -> tuple[float, Array, Array]:
        """B(step) for a choice, or the kink graph itself for None; the weights; the rows'
        values."""
        if not len(self.owner):
            return float(self.root_slope @ step), self.active, self.offsets
        nodes, weights, values = self.changes(step, choice)
        return float(self.root_slope @ step + self.root_links @ nodes), weights, values

    def changes(self, step: Array, choice: Array | None = None) -> tuple[Array, Array, Array]:
        """The change in each node's value; the weights; the rows' values."""
        direct = self.slopes @ step
        held = self.linearised | self.in_concave if choice is not None else self.linearised
        kept = self.active if choice is None else choice
        weights, changes = self.active, direct

        def passed_up(nodes: Array) -> Array:
            nonlocal weights, changes
            changes = direct + self.links @ nodes if self.depth > 1 else direct
            weights = np.where(held, kept, self.support(self.offsets + changes))
            return self.per_node((weights - self.active) * self.offsets + weights * changes)

        nodes = substituted(passed_up, np.zeros(len(self.count)), self.depth)
        return nodes, weights, self.offsets + changes

    def node_adjoints(self, weights: Array) -> Array:
        """The derivative of the weighted model with respect to each node."""
        return self._carried_back(self._back, weights, self.root_links)

    def _carried_back(self, back: Matrix, weights: Array, root: Array) -> Array:
        def passed_down(adjoints: Array) -> Array:
            return np.asarray(root + back @ (weights * adjoints[self.owner]))

        return substituted(passed_down, root, self.depth - 1)

    @cached_property
    def _back(self) -> Matrix:
        return self.links.T

    def gradient(self, weights: Array) -> Array:
        """The weighted gradient of the branches."""
        return np.asarray(
            self.root_slope + (weights * self.node_adjoints(weights)[self.owner]) @ self.slopes
        )

    def abs_gradient(self, weights: Array) -> Array:
        """The weighted gradient if no two branches cancelled."""
        shares = np.abs(weights * self.node_adjoints(weights)[self.owner])
        return np.asarray(np.abs(self.root_slope) + shares @ abs(self.slopes))

    def reached(self, rows: Mask) -> Mask:
        """The nodes on which the model depends through these rows alone."""
        return self._carried_back(abs(self._back), 1.0 * rows, np.abs(self.root_links)) > 0

    @cached_property
    def tangents(self) -> Array:
        """Each row's gradient, with inner kinks on their active branches, seen through `sketch`."""
        direct = np.asarray(self.slopes @ sketch(len(self.root_slope)))

        def passed_up(tangents: Array) -> Array:
            return np.asarray(direct + self.links @ self.per_node(self.active[:, None] * tangents))

        return substituted(passed_up, direct, self.depth - 1)

    @cached_property
    def distances(self) -> Array:
        """How far each row is from its kink: the gap over the difference in slope."""
        blank = np.zeros((2, len(self.owner)))
        gaps, slopes = self._by_kind(lambda k, own: k.separation(self, own, self.tangents), blank)
        distances = distance_to_tie(gaps, slopes, self.roundoff)
        for kind, own in self.kinds:
            distances = kind.together(self, own, distances)
        return np.where(self.shared[self.owner], np.inf, distances)

    def favoured(self, weights: Array) -> Mask:
        """The rows on which the weights really differ from the active ones."""
        return self._by_kind(lambda k, own: k.favoured(self, own, weights), self.owner < 0)

    def with_rivals(self, rows: Mask) -> Mask:
        rows = rows.copy()
        rows[self.rivals[rows & self.polyhedral]] = True
        return rows

    def tied(self, radius: float) -> Mask:
        """The rows within ``radius`` of a kink on which f depends that near the point."""
        near = self.with_rivals(self.distances <= radius)
        return near & self.reached(near | (self.active != 0))[self.owner]

    def admissible(self, weights: Array, free: Mask, otherwise: Array) -> Array:
        """Valid weights near ``weights`` on the free rows, equal to ``otherwise`` on the rest."""
        valid = self._by_kind(
            lambda kind, own: kind.admissible(self, free & own, weights, otherwise), otherwise
        )
        return np.where(free, valid, otherwise)

    def combinations(self, entries: Triplets, numbers: Indices) -> Matrix:
        """The combinations of rows with these numbers, as the lines of a matrix."""
        line = np.full(len(self.owner), -1)
        line[numbers] = np.arange(len(numbers))
        lines, rows, factors = line[entries[0]], *entries[1:]
        kept = lines >= 0
        shape = (len(numbers), len(self.owner))
        return assemble((lines[kept], rows[kept], factors[kept]), shape, sp.issparse(self.links))

    def held(self, weights: Array, most: int) -> Matrix:
        """The first combinations of convex rows that these multipliers hold at 0."""
        carrying = (self.node_adjoints(weights) > 0)[self.owner] & ~self.in_concave
        entries = gathered([kind.held(self, own & carrying, weights) for kind, own in self.kinds])
        return self.combinations(entries, np.flatnonzero(np.bincount(entries[0]))[:most])

    def room(self, weights: Array, free: Mask) -> tuple[Array, Triplets]:
        """How far the weights of the free rows may move, along the combination under each."""
        parts = [kind.room(self, own & free, weights) for kind, own in self.kinds]
        return sum((room for room, _ in parts), 0 * weights), gathered([m for _, m in parts])

    def corrected(self, step: Array, changes: Array) -> BranchModel:
        """The model with each row shifted by its linearisation error at ``step``.

        ``changes`` are the true changes of the rows' values there. This is the second-order
        correction, which lets a step follow a curved kink.
        """
        held = self.linearised | self.in_concave
        values = self.offsets + changes
        attained = self.per_node(np.where(held, self.active, self.support(values)) * values)
        direct = values - self.slopes @ step

        def passed_up(offsets: Array) -> Array:
            nodes = attained - self.per_node(self.active * offsets)
            return np.asarray(direct - self.links @ nodes)

        return self.altered(offsets=substituted(passed_up, direct, self.depth - 1))

    def refilled(self, **numbers: Any) -> BranchModel:
        """The model with other numbers in the same nodes and rows."""
        return self._with(_STRUCTURE, numbers)

    def altered(self, **numbers: Any) -> BranchModel:
        """The same, where it keeps this one's view of which kinks are near."""
        return self._with((*_STRUCTURE, "tangents", "rivals", "distances"), numbers)

    def _with(self, kept: Sequence[str], numbers: Mapping[str, Any]) -> BranchModel:
        model = object.__new__(BranchModel)
        vars(model).update({name: getattr(self, name) for name in (*_FIELDS, *kept)}, **numbers)
        return model


_FIELDS = tuple(one.name for one in fields(BranchModel))
_STRUCTURE = ("starts", "in_concave", "_runs", "kinds", "polyhedral", "all_polyhedral", "spectral")
"""The properties that no number changes."""
