"""The convex program of one subproblem, as arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Indices, Matrix, dense, join


@dataclass(frozen=True, eq=False)
class QuadraticProgram:
    """Minimise x'Px/2 + q'x subject to b - Ax being zero in the first ``equalities`` rows,
    in cones of the given sizes in the last rows, and non-negative between."""

    P: Matrix
    """A matrix, or the vector of a diagonal."""
    q: Array
    A: Matrix
    b: Array
    equalities: int = 0
    cones: Array = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    factor: Matrix | None = None
    """Adds factor' factor to P, on the first variables. `explicit` writes that out."""
    semidefinite: int = 0
    """So many of the last cones are semidefinite, packed as in `svec`. The others are
    second-order cones."""

    @property
    def linear_rows(self) -> int:
        return len(self.b) - int(self.cones.sum()) if len(self.cones) else len(self.b)

    def cone_rows(self) -> Iterator[tuple[Indices, bool]]:
        """For each size and kind of cone, a table of their rows, and whether it is semidefinite."""
        if not len(self.cones):
            return
        heads = self.linear_rows + np.cumsum(self.cones) - self.cones
        matrices = np.arange(len(heads)) >= len(heads) - self.semidefinite
        for kind in (False, True):
            for size in np.unique(self.cones[matrices == kind]):
                yield heads[(self.cones == size) & (matrices == kind), None] + np.arange(size), kind

    def times_P(self, x: Array) -> Array:
        product = np.asarray(self.P * x if self.P.ndim == 1 else self.P @ x)
        if self.factor is not None:
            size = self.factor.shape[1]
            product[:size] += (self.factor @ x[:size]) @ self.factor
        return product

    def explicit(self) -> "QuadraticProgram":
        """The program without a factor: multiplied out if that is no larger, or else with the
        factor's images as its last variables and its first rows."""
        if self.factor is None:
            return self
        rank, size = self.factor.shape
        width = len(self.q)
        if size * size <= 2 * self.factor.size:
            P = np.diag(self.P) if self.P.ndim == 1 else dense(self.P).copy()
            full = dense(self.factor)
            P[:size, :size] += full.T @ full
            return replace(self, P=P, factor=None)
        images = [
            sp.csr_array(self.factor),
            sp.csr_array((rank, width - size)),
            -sp.eye_array(rank),
        ]
        rows = [join(images, 1), join([self.A, sp.csr_array((len(self.b), rank))], 1)]
        if self.P.ndim == 1:
            P = np.append(self.P, np.ones(rank))
        else:
            P = sp.csr_array(sp.block_diag([sp.csr_array(self.P), sp.eye_array(rank)], "csr"))
        q = np.append(self.q, np.zeros(rank))
        b = np.append(np.zeros(rank), self.b)
        equalities = self.equalities + rank
        return replace(self, P=P, q=q, A=join(rows, 0), b=b, equalities=equalities, factor=None)
