"""`norm`, with NumPy's meaning for vectors and for matrices."""

import numbers
from typing import Any

import numpy as np

from dcmodel.atoms import kinks, matrices
from dcmodel.atoms.reductions import reduced
from dcmodel.atoms.spectra import spectrum
from dcmodel.errors import InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.atom import Reduction
from dcmodel.expressions.broadcasting import keeping_axes
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.inputs import axes_of

_OF_VECTORS: dict[Any, Reduction] = {
    None: kinks.NORM_2,
    2: kinks.NORM_2,
    "fro": kinks.NORM_2,
    1: kinks.NORM_1,
    np.inf: kinks.NORM_INF,
}
_OF_MATRICES = (1, -1, 2, -2, np.inf, -np.inf, "nuc")


def norm(x: Any, ord: Any = None, axis: Any = None, *, keepdims: bool = False) -> Expression:
    """The norm of a vector or a matrix, or of each one along ``axis``, as NumPy defines it.

    A vector takes ``ord`` 1, 2 or inf. For a matrix those are the operator norms, ``"nuc"`` is
    the sum of the singular values, and -1, -2 and -inf take the smallest in place of the largest.
    Without ``ord``, or with ``"fro"``, it is the 2-norm of all the entries.

    >>> import dcmodel as dc
    >>> x = dc.Variable(2, value=[3, -4])
    >>> dc.norm(x).value, dc.norm(x, 1).value, dc.norm(x, float("inf")).value
    (5.0, 7.0, 4.0)
    >>> X = dc.Variable((2, 2), value=[[3, 0], [0, -4]])
    >>> dc.norm(X).value, dc.norm(X, 2).value, dc.norm(X, "nuc").value
    (5.0, 4.0, 7.0)
    """
    x = as_expression(x)
    known, axes = ord is None or isinstance(ord, str | numbers.Real), axes_of(axis, x.ndim)
    ord = np.inf if known and ord == "inf" else ord
    if known and ord in _OF_VECTORS and (len(axes) < 2 or ord in (None, "fro")):
        return reduced(_OF_VECTORS[ord], x, axis, keepdims)
    if not (known and ord in _OF_MATRICES and len(axes) > 1):
        raise InvalidValue(
            f"norm takes ord=1, 2 or inf, not {ord!r:.40}. A matrix also takes 'fro', 'nuc', -1, "
            "-2 and -inf. Write another p-norm as dc.sum(abs(x) ** p) ** (1 / p)."
        )
    if len(axes) > 2:
        raise InvalidValue(
            f"With ord={ord!r}, norm takes a vector or a matrix, and not shape {x.shape}. "
            "Give one axis or two, or x.ravel() for all entries."
        )
    order = (*(k for k in range(x.ndim) if k not in axes), *axes)
    found = _of_matrices(x if order == tuple(range(x.ndim)) else shapes.transpose(x, order), ord)
    return keeping_axes(found, x.shape, axes) if keepdims else found


def _of_matrices(x: Expression, ord: Any) -> Expression:
    x = matrices.as_matrix(x, "norm", square=False)
    if ord == -2:
        return spectrum(x, singular=True)[..., -1]
    if ord in (2, "nuc"):
        return matrices.sigma_sum(x, 1 if ord == 2 else min(x.shape[-2:]))
    sums = reduced(kinks.NORM_1, x, -2 if abs(ord) == 1 else -1, False)
    return reduced(kinks.MAX if ord > 0 else kinks.MIN, sums, -1, False)
