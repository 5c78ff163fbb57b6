"""The counterparts of CVXPY's functions of a matrix, and what those imply about their arguments."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dcmodel.arrays import generic_direction
from dcmodel.atoms.matrices import (
    asymmetry,
    inv,
    lambda_max,
    lambda_min,
    lambda_sum_largest,
    log_det,
    sigma_max,
    solve,
    where_definite,
)
from dcmodel.atoms.norms import norm
from dcmodel.atoms.stability import spectral_radius
from dcmodel.expressions.atom import Formula
from dcmodel.expressions.comparison import Constraint
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.graph import variables_of
from dcmodel.expressions.pairs import is_complex
from dcmodel.interop.cvxpy_kinds import kind_of
from dcmodel.oracle.function import Program
from dcmodel.syntax.complex_matrices import real_form

MIRRORED = 1e-12
"""Entries that differ by less than this share of the largest are taken to be the same formula."""

_DEFINITE = ("log_det", "MatrixFrac", "tr_inv", "condition_number")
_SYMMETRIC = ("lambda_max", "lambda_sum_largest", "MatrixFrac", "condition_number")


def _as_matrix(u: Expression) -> Expression:
    return u if u.ndim > 1 else u.reshape(-1, 1)


def interpolated(total: Callable[[int], Expression], k: float, most: int) -> Expression:
    """A sum of the k largest, where a fractional k lies between its two neighbours."""
    whole, share = divmod(min(float(k), most), 1)
    parts = [(1 - share, int(whole)), (share, int(whole) + 1)]
    first, *rest = (weight * total(count) for weight, count in parts if weight and count)
    return sum(rest, first)


def _matrix_fraction(node: Any, u: Expression, matrix: Expression) -> Expression:
    u = _as_matrix(u)
    return where_definite((u.conj() * solve(matrix, u)).sum().real, matrix)


def _resolvent(node: Any, u: Expression) -> Expression:
    """NaN unless the spectral radius is below 1, which keeps steps from crossing the pole."""
    return inv(np.eye(len(u)) - u) + 0.0 * np.log(1 - spectral_radius(u))


MATRIX_RULES: dict[str, Formula] = {
    "lambda_max": lambda node, u: lambda_max(u),
    "lambda_sum_largest": lambda node, u: interpolated(
        partial(lambda_sum_largest, u), node.k, u.shape[-1]
    ),
    "sigma_max": lambda node, u: sigma_max(_as_matrix(u)),
    "normNuc": lambda node, u: norm(_as_matrix(u), "nuc"),
    "log_det": lambda node, u: log_det(u),
    "MatrixFrac": _matrix_fraction,
    "tr_inv": lambda node, u: where_definite(np.trace(inv(0.5 * u + 0.5 * u.H)), u),
    "condition_number": lambda node, u: where_definite(lambda_max(u) / lambda_min(u), u),
    "pf_eigenvalue": lambda node, u: spectral_radius(u),
    "eye_minus_inv": _resolvent,
}


def least_eigenvalues(node: Any, args: list[Any]) -> list[Expression]:
    """Those that must be positive for the atom to have a value."""
    definite = kind_of(node) in _DEFINITE and isinstance(args[-1], Expression)
    return [lambda_min(args[-1])] if definite else []


def implied_symmetry(node: Any, args: list[Any]) -> list[Constraint]:
    """CVXPY holds the argument of some atoms symmetric, where we would take its symmetric part.

    Its own test does not see that A'P + PA is so already. A few generic points do.
    """
    if kind_of(node) not in _SYMMETRIC or not isinstance(matrix := args[-1], Expression):
        return []
    if node.args[-1].is_hermitian() or not (variables := variables_of(matrix)):
        return []
    matrix = real_form(matrix) if is_complex(matrix) else matrix
    tape, (rows, columns) = Program([matrix], variables).tape, np.triu_indices(matrix.shape[-1], 1)
    mixed = math.sqrt(tape.size) * generic_direction(tape.size)
    with np.errstate(all="ignore"):
        sweeps = [tape.forward(tape.blank(), x) for x in (mixed, -mixed, abs(mixed), -abs(mixed))]
        values = np.reshape([sweep.work[tape.outputs[0]] for sweep in sweeps], (4, *matrix.shape))
        gaps = np.abs(values[..., rows, columns] - values[..., columns, rows])
        gaps /= np.abs(values).max(axis=(-2, -1))[..., None].clip(1e-300)
    uneven = ~(np.fmax.reduce(gaps) <= MIRRORED)
    return [asymmetry(matrix)[uneven] == 0] if uneven.any() else []
