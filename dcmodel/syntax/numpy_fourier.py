"""The one-dimensional transforms of `numpy.fft`, as products with their matrices."""

from typing import Any

import numpy as np

from dcmodel.errors import InvalidType
from dcmodel.expressions.atom import Formula
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.pairs import called, is_complex, pair_of, require_real
from dcmodel.inputs import integer, one_axis
from dcmodel.memory import require_entries
from dcmodel.syntax.numpy_linear import tried


def _transform(function: Formula, of_reals: bool) -> Formula:
    """Each is linear over the reals, so NumPy's answers for I and iI hold every coefficient."""
    name = function.__name__

    def build(a: Expression, n: Any = None, axis: Any = -1, norm: Any = None) -> Expression:
        if not a.ndim:
            raise InvalidType(f"np.fft.{name} got a scalar. Give it a vector.")
        if of_reals:
            a = require_real(a, f"The argument of np.fft.{name}")
        axis = one_axis(axis, a.ndim)
        length = a.shape[axis]
        require_entries(name, 2 * length * max(length, 0 if n is None else integer(n, "n")))
        last = a if axis == a.ndim - 1 else np.moveaxis(a, axis, -1)  # type: ignore[type-var]
        real, imag = pair_of(last)
        found = real @ tried(function, np.eye(length), n, norm=norm)
        if is_complex(a):
            found = found + imag @ function(1j * np.eye(length), n, norm=norm)
        return called(found if last is a else np.moveaxis(found, -1, axis), name, a)

    return build


FUNCTIONS: dict[Formula, Formula] = {
    function: _transform(function, function in (np.fft.rfft, np.fft.ihfft))
    for function in (np.fft.fft, np.fft.ifft, np.fft.rfft, np.fft.irfft, np.fft.hfft, np.fft.ihfft)
}
