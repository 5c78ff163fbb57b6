"""The root of a positive semidefinite form."""

import numpy as np

from dcmodel.arrays import Array

INDEFINITE = 1e-14
"""A negative eigenvalue beyond this share of the largest is no rounding error."""


def root_of(form: Array) -> Array | None:
    """R with R'R = Q, if Q is positive semidefinite.

    Eigenvalues are resolved only relative to the largest, so Q = D C D is split into its units
    and a matrix with a unit diagonal first.
    """
    diagonal = form.diagonal()
    if (diagonal < 0).any() or form[diagonal == 0].any():
        return None
    units = np.sqrt(diagonal)
    divisors = np.where(units > 0, units, 1.0)
    values, vectors = np.linalg.eigh(form / divisors / divisors[:, None])
    if values[0] < -INDEFINITE * values[-1]:
        return None
    return np.asarray(np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * units)
