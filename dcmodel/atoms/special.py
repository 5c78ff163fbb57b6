"""Smooth functions from statistics and geometry, under NumPy's and SciPy's names."""

from typing import Any

import numpy as np
from scipy import special

from dcmodel.atoms import irregular
from dcmodel.atoms.conditions import where
from dcmodel.atoms.elementwise import LOG, SIGMOID, smooth
from dcmodel.expressions.atom import Margins, Smooth, positive_arguments
from dcmodel.expressions.broadcasting import broadcast
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.profile import CONCAVE, Flips, Profile


def _density(y: Any, u: Any) -> Any:
    return np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)


def _over(u: Any, v: Any) -> Any:
    """u / v, and 0 wherever u is."""
    return np.where(u == 0, 0.0, u / v)


def _sympy_xlogy(s: Any, u: Any, v: Any) -> Any:
    """0 log 0 is SymPy's limit, and not its value, unless the first factor is the number 0."""
    return u if u.is_zero else s.Mul(u, s.log(v))


def from_non_positive_integers(u: Any) -> Any:
    return np.abs(u - np.minimum(np.round(u), 0))


smooth(
    special.ndtr,
    _density,
    lambda y, u: -u * _density(y, u),
    sympy=lambda s, u: s.divide(s.erfc(s.divide(s.minus(u), s.root(2))), 2),
    cvxpy="normcdf",
    profile=SIGMOID,
)
smooth(
    special.gammaln,
    lambda y, u: special.psi(u),
    lambda y, u: special.polygamma(1, u),
    "gammaln needs an argument that is not 0 or a negative integer",
    from_non_positive_integers,
    sympy=lambda s, u: s.log(s.Abs(s.gamma(u))),
    profile=irregular.GAMMALN,
    margins=positive_arguments,
)
ENTR = smooth(
    special.entr,
    lambda y, u: -np.log(u) - 1,
    lambda y, u: -1 / u,
    "entr needs a non-negative argument",
    lambda u: np.maximum(u, 0),
    sympy=lambda s, u: s.minus(_sympy_xlogy(s, u, u)),
    cvxpy="entr",
    profile=Profile(Flips(1, (1 / np.e,)), CONCAVE, (0.0, np.inf)),
    margins=positive_arguments,
)
XLOGY = Smooth(
    "xlogy",
    special.xlogy,
    (lambda y, u, v: np.log(v), lambda y, u, v: _over(u, v)),
    {(0, 1): lambda y, u, v: 1 / v, (1, 1): lambda y, u, v: -_over(u, v**2)},
    domain="xlogy needs a positive second argument, unless the first is 0",
    pole=(1, lambda u, v: np.abs(v)),
    sympy=_sympy_xlogy,
    numpy=(special.xlogy,),
    relax=lambda tape, u, v: tape.multiply(u, tape.apply(LOG, v)),
    margins=lambda u, v: Margins([v]),
)
REL_ENTR = Smooth(
    "rel_entr",
    special.rel_entr,
    (lambda y, u, v: np.log(u / v) + 1, lambda y, u, v: -_over(u, v)),
    {
        (0, 0): lambda y, u, v: 1 / u,
        (0, 1): lambda y, u, v: -1 / v,
        (1, 1): lambda y, u, v: _over(u, v**2),
    },
    domain="rel_entr needs positive arguments, or a first one of 0",
    pole=(0, lambda u, v: np.abs(u) + 0 * v),
    sympy=lambda s, u, v: _sympy_xlogy(s, u, s.divide(u, v)),
    numpy=(special.rel_entr,),
    cvxpy="rel_entr",
    relax=lambda tape, u, v: tape.relative_entropy(u, v),
    margins=positive_arguments,
)
REL_ENTR.builds(lambda x, y: broadcast(REL_ENTR, as_expression(x), as_expression(y)))
ARCTAN2 = Smooth(
    "arctan2",
    np.arctan2,
    (lambda y, u, v: v / (u**2 + v**2), lambda y, u, v: -u / (u**2 + v**2)),
    {
        (0, 0): lambda y, u, v: -2 * u * v / (u**2 + v**2) ** 2,
        (0, 1): lambda y, u, v: (u**2 - v**2) / (u**2 + v**2) ** 2,
        (1, 1): lambda y, u, v: 2 * u * v / (u**2 + v**2) ** 2,
    },
    domain="arctan2 has no slope at the origin",
    pole=(0, lambda u, v: np.hypot(u, np.maximum(v, 0))),  # It jumps across the negative axis.
    sympy="atan2",
    numpy=(np.arctan2,),
    relax=lambda tape, u, v: tape.angle(u, v),
    margins=lambda u, v: Margins(nonzero=[abs(u) + abs(v) + v]),
)


@XLOGY.builds
def xlogy(x: Any, y: Any) -> Expression:
    """x log(y) for each entry, and 0 where x is 0.

    >>> import dcmodel as dc
    >>> dc.xlogy([0, 2], dc.Variable(2, value=[0, 1])).value
    array([0., 0.])
    """
    x, y = as_expression(x), as_expression(y)
    if isinstance(x, Constant) and not x.data.all():
        y = where(x, y, 1.0)  # Those entries have no pole.
    return broadcast(XLOGY, x, y)


@ARCTAN2.builds
def arctan2(y: Any, x: Any) -> Expression:
    """The angle of the point (x, y), from -π to π. It jumps where y is 0 and x is negative.

    >>> import dcmodel as dc
    >>> round(dc.arctan2(dc.Variable(value=1), -1).value, 4)
    2.3562
    """
    return broadcast(ARCTAN2, as_expression(y), as_expression(x))
