"""A smooth function just above the spectral abscissa or radius."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import ztrsyl

from dcmodel.arrays import Array
from dcmodel.atoms.stability import Leading

NEWTON_STEPS, SOLVED = 40, 1e-9
"""The most steps toward the bound, and the relative change in its gap at which they end."""


@dataclass(frozen=True)
class Smoothed:
    """A smooth upper bound on a `Leading` (Vanbiervliet and others, 2009): the shift, or for a
    radius the divisor, at which the energy of the matrix's response is 1 / ``width``."""

    leading: Leading
    width: float

    def __call__(self, matrix: Array) -> tuple[float, Array]:
        form, axes = scipy.linalg.schur(matrix, output="complex", check_finite=False)
        least = self.leading.heights(np.diag(form)).max()
        gap = self.width / 2
        for _ in range(NEWTON_STEPS):  # On logarithms, since the energy is near a power of the gap.
            energy, slopes, fall = self._energy(form, least + gap)
            if not abs(change := np.log(self.width * energy) * energy / (gap * fall)) > SOLVED:
                break
            gap *= np.exp(np.clip(change, -5, 5))
        return least + gap, (axes @ slopes @ axes.conj().T).real / fall

    def _energy(self, form: Array, level: float) -> tuple[float, Array, float]:
        """The energy, its slopes by the triangular matrix, and how fast it falls with the level."""
        unit = np.eye(len(form))
        if not self.leading.modulus:
            reach, sight = _gramians(form - level * unit, unit)
            slopes = 2 * sight @ reach
            return np.trace(reach).real, slopes, np.trace(slopes).real
        # Cayley's transform turns the equations of discrete time into those of continuous time.
        step = form / level
        if not np.diag(step + unit).all():  # The gap is lost in the rounding of the level.
            return np.nan, np.full(form.shape, np.nan), np.nan
        inverse = scipy.linalg.solve_triangular(step + unit, unit, check_finite=False)
        reach, sight = _gramians(unit - 2 * inverse, np.sqrt(2) * inverse)
        energy = np.vdot(step, step @ reach).real / level
        slopes = 2 * sight @ step @ reach / level**2
        return energy, slopes, np.vdot(step, slopes).real + energy / level


def _gramians(stable: Array, factor: Array) -> tuple[Array, Array]:
    """P and Q with TP + PT* + FF* = 0 and T*Q + QT + F*F = 0, for a triangular T."""
    reach, first, _ = ztrsyl(stable, stable, -factor @ factor.conj().T, tranb="C")
    sight, second, _ = ztrsyl(stable, stable, -factor.conj().T @ factor, trana="C")
    return reach / first, sight / second
