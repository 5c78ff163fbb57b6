"""The spectral abscissa and radius of any square matrix.

They have kinks where different eigenvalues take the lead, and are not even Lipschitz where the
leading ones coalesce. No cone describes that, so cuts model them, as they do an external term.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from dcmodel.arrays import Array, generic_direction
from dcmodel.atoms.matrices import as_matrix, matrix_atom, of_each_matrix
from dcmodel.expressions.atom import Reduction
from dcmodel.expressions.expression import Expression

DEFECTIVE = 1e-12
"""An eigenvalue whose left and right unit vectors overlap by less has no slope worth the name."""
NUDGE = 1e-9
"""Its slope is then taken this far away, relative to the matrix."""
CLOSING = 10.0
"""m eigenvalues that coalesce meet within 1/m of the distance that their slopes predict."""


def _decomposed(matrix: Array) -> tuple[Array, Array, Array, Array]:
    """The eigenvalues, the left and the right unit eigenvectors, and their overlaps."""
    values, left, right = scipy.linalg.eig(matrix, left=True, check_finite=False)
    return values, left.conj(), right, np.einsum("ij,ij->j", left.conj(), right)


@dataclass(frozen=True)
class Leading:
    """The largest real part or ``modulus`` among the eigenvalues, in the form of a black box."""

    modulus: bool

    def heights(self, values: Array) -> Array:
        return np.abs(values) if self.modulus else values.real

    def __call__(self, matrix: Array) -> tuple[float, Array]:
        values, left, right, overlaps = _decomposed(matrix)
        value = self.heights(values)[first := self.heights(values).argmax()]
        if abs(overlaps[first]) < DEFECTIVE:
            nudge = NUDGE * np.abs(matrix).max() * generic_direction(matrix.size)
            values, left, right, overlaps = _decomposed(matrix + nudge.reshape(matrix.shape))
            first = self.heights(values).argmax()
        turn = np.exp(-1j * np.angle(values[first])) if self.modulus else 1.0
        return value, (np.outer(left[:, first], right[:, first]) * turn / overlaps[first]).real

    def coalesces(self, matrix: Array, change: float) -> bool:
        """Whether a change of this size could make a leading eigenvalue meet another."""
        values, *_, overlaps = _decomposed(matrix)
        moves, heights = CLOSING * change / np.abs(overlaps).clip(1e-300), self.heights(values)
        meeting = np.abs(values[:, None] - values) <= np.minimum(moves[:, None], moves)
        return bool(((meeting.sum(axis=1) > 1) & (heights + moves >= heights.max())).any())


def _leading(name: str, leading: Leading) -> Reduction:
    return matrix_atom(
        name,
        lambda matrices: leading.heights(np.linalg.eigvals(matrices)).max(axis=-1),
        lower=lambda tape, us, rows: tape.matrices.by_cuts(us, rows, leading),
    )


SPECTRAL_ABSCISSA = _leading("spectral_abscissa", Leading(modulus=False))
SPECTRAL_RADIUS = _leading("spectral_radius", Leading(modulus=True))


@SPECTRAL_ABSCISSA.builds
def spectral_abscissa(X: Any) -> Expression:
    """The largest real part of an eigenvalue of ``X``. Below 0, x' = Xx is stable.

    It is not Lipschitz where the leading eigenvalues coalesce, as they often do at a minimum.
    A solve that ends there is ``stalled``, and says why.

    >>> import dcmodel as dc
    >>> round(dc.spectral_abscissa(dc.Variable((2, 2), value=[[0, 1], [-5, -2]])).value, 9)
    -1.0
    """
    return of_each_matrix(SPECTRAL_ABSCISSA, as_matrix(X, "spectral_abscissa"))


@SPECTRAL_RADIUS.builds
def spectral_radius(X: Any) -> Expression:
    """The largest modulus of an eigenvalue of ``X``. Below 1, its powers die away.

    Like `spectral_abscissa`, it is not Lipschitz where the leading eigenvalues coalesce.

    >>> import dcmodel as dc
    >>> round(dc.spectral_radius(dc.Variable((2, 2), value=[[0, 1], [-4, 0]])).value, 9)
    2.0
    """
    return of_each_matrix(SPECTRAL_RADIUS, as_matrix(X, "spectral_radius"))
