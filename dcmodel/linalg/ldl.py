"""Sparse LDL' factorisations without pivoting, which suit quasi-definite matrices."""

from collections.abc import Callable

import qdldl
import scipy.sparse as sp

from dcmodel.arrays import Array, Matrix


def solver(upper: Matrix) -> Callable[[Array], Array]:
    """For the symmetric matrix with this upper triangle. A zero pivot raises a RuntimeError."""
    return qdldl.Solver(sp.csc_matrix(upper), upper=True).solve


def is_definite(upper: Matrix) -> bool:
    try:
        return bool((qdldl.Solver(sp.csc_matrix(upper), upper=True).factors()[1] > 0).all())
    except (ValueError, RuntimeError):
        return False
