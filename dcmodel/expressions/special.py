"""Smooth functions that have no name of their own here, but arrive through NumPy or SymPy."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from dcmodel.expressions.smooth import Formula, Smooth


class _Special(Smooth):
    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self.name,)


FUNCTIONS: dict[str, Smooth] = {}
"""By their names in NumPy and SciPy."""


def _named(name: str) -> Smooth:
    return FUNCTIONS[name]


def _define(
    value: Any, slope: Formula, curvature: Formula, needs: str = "", pole: Formula | None = None
) -> None:
    name = value.__name__
    domain = needs and f"{name} needs an argument {needs}"
    FUNCTIONS[name] = _Special(
        name, value, (slope,), {(0, 0): curvature}, domain, (0, pole) if pole else None
    )


def _from_one(u: Any) -> Any:
    return np.abs(1 - np.abs(u))


def _bell(y: Any, u: Any) -> Any:
    return 2 / np.sqrt(np.pi) * np.exp(-(u**2))


def _bessel(order: int, u: Any) -> Any:
    """The spherical Bessel functions, which give the derivatives of sin(u) / u at 0 too."""
    return special.spherical_jn(order, np.abs(u)) * np.sign(u) ** (order % 2)


_define(np.expm1, lambda y, u: np.exp(u), lambda y, u: np.exp(u))
_define(np.sinh, lambda y, u: np.cosh(u), lambda y, u: y)
_define(np.cosh, lambda y, u: np.sinh(u), lambda y, u: y)
_define(np.cbrt, lambda y, u: 1 / (3 * y**2), lambda y, u: -2 / (9 * y**5), pole=np.abs)
_define(
    np.arcsin,
    lambda y, u: (1 - u**2) ** -0.5,
    lambda y, u: u * (1 - u**2) ** -1.5,
    "from -1 to 1",
    _from_one,
)
_define(
    np.arccos,
    lambda y, u: -((1 - u**2) ** -0.5),
    lambda y, u: -u * (1 - u**2) ** -1.5,
    "from -1 to 1",
    _from_one,
)
_define(np.arcsinh, lambda y, u: (1 + u**2) ** -0.5, lambda y, u: -u * (1 + u**2) ** -1.5)
_define(
    np.arccosh,
    lambda y, u: (u**2 - 1) ** -0.5,
    lambda y, u: -u * (u**2 - 1) ** -1.5,
    "of at least 1",
    _from_one,
)
_define(
    np.arctanh,
    lambda y, u: 1 / (1 - u**2),
    lambda y, u: 2 * u / (1 - u**2) ** 2,
    "strictly between -1 and 1",
    _from_one,
)
_define(
    np.sinc,
    lambda y, u: -np.pi * _bessel(1, np.pi * u),
    lambda y, u: np.pi**2 * (2 * _bessel(2, np.pi * u) - y) / 3,
)
_define(special.erf, _bell, lambda y, u: -2 * u * _bell(y, u))
_define(special.erfc, lambda y, u: -_bell(y, u), lambda y, u: 2 * u * _bell(y, u))
_define(
    special.expit,
    lambda y, u: y * special.expit(-u),
    lambda y, u: y * special.expit(-u) * (1 - 2 * y),
)
