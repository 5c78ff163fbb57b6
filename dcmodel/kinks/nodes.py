"""The nodes of a branch model, and what a kind of node must know about itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dcmodel.arrays import Array, Indices, Mask, Triplets, where

RUN = 300
"""The least typical length of a run of like nodes that is worth treating as a table."""
FAVOURED = 1e-5
"""A weight that differs from the active one by less is what an interior-point method leaves."""

Part = tuple[Indices, Indices, Any]
"""Rows, columns, and one value or one for each."""


def paired(rows: Indices, partners: Indices) -> Triplets:
    """Each of these rows less its partner, or alone if that is itself, under the row's number."""
    two = rows != partners
    signs = np.append(np.ones(len(rows)), -np.ones(np.count_nonzero(two)))
    return np.append(rows, rows[two]), np.append(rows, partners[two]), signs


class Basis(NamedTuple):
    """The eigenvectors in which the rows of a spectral node are stated."""

    kink: int
    axes: Array
    """All of them, as columns."""
    chosen: Mask
    """Those whose eigenvalues are added."""
    first: int
    """The first that the node has."""


@dataclass(frozen=True, eq=False)
class Nodes:
    """Each node owns adjacent rows, its branches. *Weights* are one number for each row, such that
    the weighted rows of a node make an affine function that supports it."""

    offsets: Array
    active: Array
    """The weights of the branches that the oracle's subgradient follows."""
    owner: Indices
    count: Indices
    """A whole number that the node's kind interprets, such as the k of the k largest."""
    concave: Mask

    @cached_property
    def starts(self) -> Indices:
        widths = np.bincount(self.owner, minlength=len(self.count))
        return widths.cumsum() - widths

    def rows_of(self, node: int) -> Indices:
        return np.arange(*np.searchsorted(self.owner, [node, node + 1]))

    @cached_property
    def in_concave(self) -> Mask:
        return self.concave[self.owner]

    @cached_property
    def in_sums(self) -> Indices:
        """The rows of the nodes whose count exceeds 1."""
        return where(self.count[self.owner] > 1)

    @cached_property
    def _runs(self) -> list[tuple[slice, int]] | None:
        """The rows and the width of each long run of like nodes, if there is nothing else.

        As tables they are reduced several times faster than by `reduceat`.
        """
        if len(self.count) < RUN:
            return None
        widths = np.diff(self.starts, append=len(self.owner))
        first = np.flatnonzero(np.diff(widths, prepend=0))
        if len(first) * RUN > len(self.count) + 4 * RUN:
            return None
        ends = pairwise([*self.starts[first].tolist(), len(self.owner)])
        return [(slice(*rows), int(w)) for rows, w in zip(ends, widths[first], strict=True)]

    def per_node(self, rows: Array) -> Array:
        """The sum over each node's rows."""
        if self._runs is None:
            return np.add.reduceat(rows, self.starts, axis=0) if len(rows) else rows
        tables = (rows[own].reshape(-1, width, *rows.shape[1:]) for own, width in self._runs)
        return np.concatenate([t[:, 0] + t[:, 1] if t.shape[1] == 2 else t.sum(1) for t in tables])

    def best_rows(self, scores: Array) -> Indices:
        """The first row with the highest score in each node."""
        if not len(scores):
            return np.zeros(0, dtype=np.intp)
        if self._runs is not None:
            tables = (scores[own].reshape(-1, width) for own, width in self._runs)
            best = [t[:, 1] > t[:, 0] if t.shape[1] == 2 else t.argmax(axis=1) for t in tables]
            return self.starts + np.concatenate(best)
        hits = where(~(scores < np.maximum.reduceat(scores, self.starts)[self.owner]))
        return hits[hits.searchsorted(self.starts)]

    @cached_property
    def rivals(self) -> Indices:
        """For each row of a maximum or a minimum, the row with which it would trade places."""
        signed = np.where(self.in_concave, -self.offsets, self.offsets)
        chosen = self.active > 0
        weakest = self.best_rows(np.where(chosen, -signed, -np.inf))
        strongest = self.best_rows(np.where(chosen, -np.inf, signed))
        return np.where(chosen, strongest[self.owner], weakest[self.owner])


class Statement(NamedTuple):
    """The constraints ``select @ rows + extras @ (t, s) <= 0`` by which nodes enter a subproblem.

    Each node has a variable t, numbered like the node, and the kind may add variables s.
    """

    height: int
    select: list[Part]
    t: Part
    shares: Callable[[Array], tuple[Array, Array]]
    """From the constraints' multipliers: each row's, and what they add up to at weights of 1."""
    multiple: Any = 1.0
    """A node's value is this multiple of its t, plus the cost of its s and its ``kept`` rows."""
    kept: Any = False
    s_owners: Indices = np.zeros(0, dtype=np.intp)
    s: Sequence[Part] = ()
    s_costs: Any = 1.0
    cones: Indices = np.zeros(0, dtype=np.intp)
    """The sizes of the cones that the constraints form, if they are not linear."""
    semidefinite: bool = False
    """Whether those are semidefinite cones, and not second-order ones."""


class Kind(ABC):
    """A convex function of a node's rows. A concave node is its mirror image.

    The methods work on all rows at once. ``own`` marks those whose answers are used.
    """

    polyhedral: bool
    """Whether the node picks among its rows. Then its choices can be listed, and a subproblem may
    leave rows out. Otherwise it is smooth away from its kink, and enters whole or linearised."""

    @abstractmethod
    def support(self, nodes: Nodes, own: Mask, values: Array) -> Array:
        """The weights at which each node attains its value, when the rows have these values."""

    @abstractmethod
    def separation(self, nodes: Nodes, own: Mask, tangents: Array) -> tuple[Array, Array]:
        """Each row's gap from its kink, and how fast that can close, given the rows' gradients."""

    def together(self, nodes: Nodes, own: Mask, distances: Array) -> Array:
        """The distances, made equal for rows that can only be tied together."""
        return distances

    def favoured(self, nodes: Nodes, own: Mask, weights: Array) -> Mask:
        """The rows on which the weights really differ from the active ones."""
        return np.abs(weights - nodes.active) > FAVOURED

    @abstractmethod
    def admissible(self, nodes: Nodes, free: Mask, weights: Array, otherwise: Array) -> Array:
        """Valid weights near ``weights`` on the free rows, beside ``otherwise`` on the rest."""

    @abstractmethod
    def held(self, nodes: Nodes, own: Mask, weights: Array) -> Triplets:
        """The combinations of rows that these multipliers hold at 0, each under a row's number."""

    @abstractmethod
    def room(self, nodes: Nodes, own: Mask, weights: Array) -> tuple[Array, Triplets]:
        """How far the weights may move either way along some combinations, numbered likewise."""

    @abstractmethod
    def state(self, nodes: Nodes, working: Mask, choice: Array) -> Statement:
        """The working rows as constraints of a subproblem."""

    @abstractmethod
    def formula(self, s: Any, rows: list[Any], count: int) -> Any:
        """One node in SymPy, in the words of an atom's formula."""
