"""``np.linalg.eigvals`` of an expression, of which only the extremes are continuous functions."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NoReturn

import numpy as np

from dcmodel.atoms.matrices import as_matrix
from dcmodel.atoms.stability import spectral_abscissa, spectral_radius
from dcmodel.errors import InvalidType
from dcmodel.expressions.expression import Expression
from dcmodel.inputs import axes_of


@dataclass(frozen=True, eq=False)
class Unordered:
    """The eigenvalues of a matrix, or their real parts or moduli, waiting for a maximum."""

    matrix: Expression
    part: Literal["", "real", "abs"] = ""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InvalidType(
            "np.linalg.eigvals gives the eigenvalues in no fixed order, so an expression takes "
            "only eigvals(A).real.max(), which is dc.spectral_abscissa(A), and "
            "abs(eigvals(A)).max(), which is dc.spectral_radius(A). For a symmetric matrix, use "
            "np.linalg.eigvalsh."
        )

    __array__ = __iter__ = __getitem__ = __float__ = __neg__ = __pow__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = sum = mean = prod = _refuse
    imag = property(_refuse)

    @property
    def real(self) -> "Unordered":
        return self if self.part else replace(self, part="real")

    def __abs__(self) -> "Unordered":
        return self._refuse() if self.part == "real" else replace(self, part="abs")

    def max(self, axis: Any = None) -> Expression:
        *others, last = sorted(axes_of(axis, self.matrix.ndim - 1)) or [-1]
        if not self.part or last != self.matrix.ndim - 2:
            self._refuse()
        leading = spectral_abscissa if self.part == "real" else spectral_radius
        return leading(self.matrix).max(tuple(others))

    def min(self, axis: Any = None) -> Expression:
        return -Unordered(-self.matrix, "real").max(axis) if self.part == "real" else self._refuse()

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return abs(self) if ufunc is np.abs and not options else self._refuse()

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.real:
            return self.real
        extremes = {np.max: self.max, np.amax: self.max, np.min: self.min, np.amin: self.min}
        if function not in extremes or len(args) > 2 or set(options) - {"axis"}:
            self._refuse()
        return extremes[function](*args[1:], **options)


def eigvals(a: Any) -> Unordered:
    return Unordered(as_matrix(a, "np.linalg.eigvals"))
