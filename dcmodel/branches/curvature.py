"""The Hessian J'SJ, where S holds the second derivatives of single atoms."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Indices, Mask, Matrix, Triplets, assemble


@dataclass(frozen=True, eq=False)
class Curvature:
    jacobian: Matrix
    terms: Triplets
    """The entries of S. Repeated ones add up."""
    entries: Indices
    """The entries of the work vector whose gradients J holds."""
    squared: Mask
    """Those among them that are squared."""
    spans: Callable[[], Array]
    """The move of each over which its curvature changes."""
    shared: tuple[Matrix, Matrix] | None = None
    """U and V, if J is ``jacobian + U V``. That is what shared entries add in a large model."""

    @cached_property
    def inner(self) -> sp.csr_array:
        """S as a matrix."""
        return assemble(self.terms, (len(self.entries),) * 2, sparse=True)

    @cached_property
    def diagonal(self) -> Array:
        """That of S."""
        rows, columns, values = self.terms
        return np.bincount(rows, values * (rows == columns), len(self.entries))

    @cached_property
    def sizes(self) -> Array:
        """The diagonal of a matrix that exceeds H and its negative, however the terms cancel."""
        rows, _, values = self.terms
        return np.asarray(np.bincount(rows, np.abs(values), len(self.entries)) @ self.jacobian**2)

    def largest_term(self) -> float:
        """The largest diagonal entry of H if nothing cancelled."""
        rows, columns, values = self.terms
        if not np.count_nonzero(rows != columns):
            return float(self.sizes.max())
        sizes = abs(self.jacobian)
        if len(rows) * sizes.shape[1] > 20_000 or sp.issparse(sizes):
            return float(((abs(self.inner) @ sizes) * sizes).sum(axis=0).max())
        return float((np.abs(values) @ (sizes[rows] * sizes[columns])).max())

    def moves(self, step: Array) -> Array:
        """J d."""
        moves = self.jacobian @ step
        if self.shared is not None:
            moves = moves + self.shared[0] @ (self.shared[1] @ step)
        return np.asarray(moves)

    def bend(self, step: Array) -> float:
        """d'Hd."""
        rows, columns, values = self.terms
        moves = self.moves(step)
        return float(moves[rows] @ (values * moves[columns]))

    def times(self, step: Array) -> Array:
        """H d."""
        rows, columns, values = self.terms
        forces = np.bincount(rows, values * self.moves(step)[columns], len(self.entries))
        product = forces @ self.jacobian
        if self.shared is not None:
            product = product + (forces @ self.shared[0]) @ self.shared[1]
        return np.asarray(product)
