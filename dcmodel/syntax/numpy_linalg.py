"""The functions of `numpy.linalg`, with NumPy's meaning."""

from functools import reduce
from typing import Any

import numpy as np

from dcmodel.atoms import arithmetic, matrices
from dcmodel.atoms.norms import norm
from dcmodel.atoms.spectra import spectrum
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions.atom import Formula
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.pairs import is_complex, pair_of, printed_as
from dcmodel.inputs import integer
from dcmodel.syntax.complex_arithmetic import joined
from dcmodel.syntax.general_eigenvalues import eigvals


def _mirrored(a: Any, name: str, side: str = "L") -> Expression:
    """The Hermitian matrix of which NumPy reads one triangle."""
    a = matrices.as_matrix(a, f"np.linalg.{name}")
    if not isinstance(side, str) or side.upper() not in ("L", "U"):
        raise InvalidValue(f"np.linalg.{name} got UPLO={side!r:.40}. Give 'L' or 'U'.")
    if is_complex(a):
        real, imag = (_mirrored(part, name, side) for part in pair_of(a))
        signs = np.sign(np.subtract(*np.indices(a.shape[-2:]))) * (1 if side.upper() == "L" else -1)
        return printed_as(joined(real, signs * imag), a)
    if getattr(a, "symmetric", False):
        return a
    pair = np.sort(np.indices(a.shape[-2:]), axis=0)
    rows, columns = pair[:: -1 if side.upper() == "L" else 1]
    return a[..., rows, columns] if a.ndim > 2 else a[rows, columns]


def _eigvalsh(a: Any, UPLO: str = "L") -> Expression:
    return spectrum(_mirrored(a, "eigvalsh", UPLO), singular=False)


def _svdvals(x: Any) -> Expression:
    return spectrum(matrices.as_matrix(x, "np.linalg.svd", square=False), singular=True)


def _svd(
    a: Any, full_matrices: bool = True, compute_uv: bool = True, hermitian: bool = False
) -> Any:
    if compute_uv:
        raise InvalidType(
            "Singular vectors are discontinuous, so np.linalg.svd cannot give them for an "
            "expression. For the singular values, pass compute_uv=False."
        )
    return _svdvals(_mirrored(a, "svd") if hermitian else a)


def _without_vectors(name: str) -> Formula:
    def refuse(a: Any, UPLO: Any = None) -> None:
        raise InvalidType(
            f"np.linalg.{name} cannot take an expression, since eigenvectors are discontinuous. "
            "Use np.linalg.eigvalsh for a symmetric matrix, and dc.spectral_abscissa or "
            "dc.spectral_radius for any other."
        )

    return refuse


def _slogdet(a: Any) -> None:
    raise InvalidType(
        "np.linalg.slogdet cannot take an expression, since the sign jumps. Use dc.log_det for a "
        "positive definite matrix, or np.log(abs(np.linalg.det(X)))."
    )


def _matrix_power(a: Any, n: Any) -> Expression:
    a, n = matrices.as_matrix(a, "np.linalg.matrix_power"), integer(n, "The n of matrix_power")
    if n < 2:
        unit = as_expression(np.broadcast_to(np.eye(a.shape[-1]), a.shape))
        return _matrix_power(matrices.inv(a), -n) if n < 0 else a if n else unit
    half = _matrix_power(a, n // 2)
    return half @ half @ a if n % 2 else half @ half


def _cond(x: Any, p: Any = None) -> Expression:
    if p is None or p in (2, -2):
        values = _svdvals(x)
        return values[..., -1] / values[..., 0] if p == -2 else values[..., 0] / values[..., -1]
    return norm(x, p, (-2, -1)) * norm(matrices.inv(x), p, (-2, -1))


FUNCTIONS: dict[Formula, Formula] = {
    np.linalg.norm: lambda x, ord=None, axis=None, keepdims=False: norm(
        x, ord, axis, keepdims=keepdims
    ),
    np.linalg.matrix_norm: lambda x, *, keepdims=False, ord="fro": norm(
        x, ord, (-2, -1), keepdims=keepdims
    ),
    np.linalg.eigvalsh: _eigvalsh,
    np.linalg.svd: _svd,
    np.linalg.svdvals: _svdvals,
    np.linalg.cond: _cond,
    np.linalg.det: matrices.det,
    np.linalg.inv: matrices.inv,
    np.linalg.solve: matrices.solve,
    np.linalg.matrix_power: _matrix_power,
    np.linalg.multi_dot: lambda arrays: reduce(arithmetic.matmul, arrays),
    np.linalg.slogdet: _slogdet,
    **{getattr(np.linalg, name): _without_vectors(name) for name in ("eig", "eigh")},
    np.linalg.eigvals: eigvals,
}
