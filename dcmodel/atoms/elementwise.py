"""Smooth functions of each entry. Those without a function here come through NumPy or SymPy."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from dcmodel.atoms import irregular, ties
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions.atom import (
    CLOSED,
    RAISED,
    Branching,
    Formula,
    Margins,
    Notation,
    Smooth,
    positive_arguments,
)
from dcmodel.expressions.broadcasting import broadcast, unary
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.graph import variables_of
from dcmodel.expressions.printing import describe
from dcmodel.expressions.profile import (
    CONCAVE,
    CONVEX,
    DOWN_THEN_UP,
    FALLING,
    RISING,
    UP_THEN_DOWN,
    Flips,
    Profile,
    power_profile,
)

GROWING, BOWL = Profile(RISING, CONVEX), Profile(DOWN_THEN_UP, CONVEX)
SIGMOID = Profile(RISING, UP_THEN_DOWN)


def smooth(
    value: Any,
    slope: Formula,
    curvature: Formula,
    domain: str = "",
    pole: Formula | None = None,
    **record: Any,
) -> Smooth:
    """An atom of one argument u and the value y. A ``value`` from NumPy or SciPy also names it."""
    name = record.pop("name", value.__name__)
    record.setdefault("numpy", (value,) if name == value.__name__ else ())
    atom = Smooth(
        name, value, (slope,), {(0, 0): curvature}, domain=domain, pole=pole and (0, pole), **record
    )
    atom.builds(partial(unary, atom))
    return atom


SQUARE = smooth(
    np.square,
    lambda y, u: 2 * u,
    lambda y, u: 2.0,
    sympy=lambda s, u: s.Pow(u, 2),
    notation=Notation("{}**2", RAISED, (CLOSED,)),
    profile=power_profile(2),
)
SQRT = smooth(
    np.sqrt,
    lambda y, u: 0.5 / y,
    lambda y, u: -0.25 / (y * u),
    "a square root needs a non-negative argument",
    np.abs,
    sympy=lambda s, u: s.root(u),
    # The root of a sum of squares is a 2-norm.
    lower=lambda tape, u: tape.power(u, np.array(0.5)),
    branching=Branching(ties.zero_groups, "zeros", only_at_zero=True),
    margins=positive_arguments,
    profile=power_profile(0.5),
)
EXP = smooth(np.exp, lambda y, u: y, lambda y, u: y, sympy="exp", cvxpy="exp", profile=GROWING)
LOG = smooth(
    np.log,
    lambda y, u: 1 / u,
    lambda y, u: -1 / u**2,
    "a logarithm needs a positive argument",
    np.abs,
    sympy="log",
    cvxpy="log",
    profile=Profile(RISING, CONCAVE, (0.0, np.inf)),
    margins=positive_arguments,
)
LOG1P = smooth(
    np.log1p,
    lambda y, u: 1 / (1 + u),
    lambda y, u: -1 / (1 + u) ** 2,
    "the logarithm log1p needs an argument above -1",
    lambda u: np.abs(1 + u),
    sympy=lambda s, u: s.log(s.Add(1, u)),
    cvxpy="log1p",
    profile=Profile(RISING, CONCAVE, (-1.0, np.inf)),
    margins=lambda u: Margins([1 + u]),
)
SIN = smooth(
    np.sin,
    lambda y, u: np.cos(u),
    lambda y, u: -y,
    sympy="sin",
    cvxpy="sin",
    profile=Profile(Flips(1, (np.pi / 2,), np.pi), Flips(1, (0.0,), np.pi)),
)
COS = smooth(
    np.cos,
    lambda y, u: -np.sin(u),
    lambda y, u: -y,
    sympy="cos",
    cvxpy="cos",
    profile=Profile(Flips(1, (0.0,), np.pi), Flips(-1, (np.pi / 2,), np.pi)),
)
TAN = smooth(
    np.tan,
    lambda y, u: 1 + y**2,
    lambda y, u: 2 * y * (1 + y**2),
    pole=lambda u: np.abs(np.cos(u)),
    sympy="tan",
    cvxpy="tan",
    profile=Profile(RISING, Flips(-1, (0.0,), np.pi / 2), poles=Flips(1, (np.pi / 2,), np.pi)),
)
ARCTAN = smooth(
    np.arctan,
    lambda y, u: 1 / (1 + u**2),
    lambda y, u: -2 * u / (1 + u**2) ** 2,
    sympy="atan",
    profile=SIGMOID,
)
TANH = smooth(
    np.tanh,
    lambda y, u: 1 - y**2,
    lambda y, u: -2 * y * (1 - y**2),
    sympy="tanh",
    cvxpy="tanh",
    profile=SIGMOID,
)


def square(x: Any) -> Expression:
    """The square of each entry.

    >>> import dcmodel as dc
    >>> dc.square(dc.Variable(2, value=[-3, 2])).value
    array([9., 4.])
    """
    return unary(SQUARE, x)


def sqrt(x: Any) -> Expression:
    """The square root of each entry, defined for x >= 0.

    >>> import dcmodel as dc
    >>> dc.sqrt(dc.Variable(2, value=[0, 9])).value
    array([0., 3.])
    """
    return unary(SQRT, x)


def exp(x: Any) -> Expression:
    """The exponential of each entry.

    >>> import dcmodel as dc
    >>> dc.exp(dc.Variable(2, value=[0, 1])).value.round(4)
    array([1.    , 2.7183])
    """
    return unary(EXP, x)


def log(x: Any) -> Expression:
    """The natural logarithm of each entry, defined for x > 0.

    >>> import dcmodel as dc
    >>> dc.log(dc.Variable(2, value=[1, 10])).value.round(4)
    array([0.    , 2.3026])
    """
    return unary(LOG, x)


def log1p(x: Any) -> Expression:
    """log(1 + x) for each entry, accurate near 0 and defined for x > -1.

    >>> import dcmodel as dc
    >>> dc.log1p(dc.Variable(value=1e-20)).value
    1e-20
    """
    return unary(LOG1P, x)


def sin(x: Any) -> Expression:
    """The sine of each entry, in radians.

    >>> import dcmodel as dc
    >>> dc.sin(dc.Variable(2, value=[0, 1])).value.round(4)
    array([0.    , 0.8415])
    """
    return unary(SIN, x)


def cos(x: Any) -> Expression:
    """The cosine of each entry, in radians.

    >>> import dcmodel as dc
    >>> dc.cos(dc.Variable(2, value=[0, 1])).value.round(4)
    array([1.    , 0.5403])
    """
    return unary(COS, x)


def tan(x: Any) -> Expression:
    """The tangent of each entry, in radians.

    >>> import dcmodel as dc
    >>> dc.tan(dc.Variable(2, value=[0, 1])).value.round(4)
    array([0.    , 1.5574])
    """
    return unary(TAN, x)


def arctan(x: Any) -> Expression:
    """The inverse tangent of each entry, in radians.

    >>> import dcmodel as dc
    >>> dc.arctan(dc.Variable(2, value=[0, 1])).value.round(4)
    array([0.    , 0.7854])
    """
    return unary(ARCTAN, x)


def tanh(x: Any) -> Expression:
    """The hyperbolic tangent of each entry.

    >>> import dcmodel as dc
    >>> dc.tanh(dc.Variable(2, value=[0, 1])).value.round(4)
    array([0.    , 0.7616])
    """
    return unary(TANH, x)


HUBER = Smooth(
    "huber",
    lambda u, m: np.where(np.abs(u) <= m, u**2, 2 * m * np.abs(u) - m**2),
    (lambda y, u, m: 2 * np.clip(u, -m, m), lambda y, u, m: 2 * np.maximum(np.abs(u) - m, 0)),
    {(0, 0): lambda y, u, m: 2.0 * (np.abs(u) <= m)},
    sympy=lambda s, u, m: s.where(
        s.Le(s.Abs(u), m), s.Pow(u, 2), s.Add(s.Mul(2 * m, s.Abs(u)), -(m**2))
    ),
    profile=BOWL,
)


@HUBER.builds
def huber(x: Any, M: Any = 1) -> Expression:
    """x**2 for each entry with abs(x) <= M, and 2 M abs(x) - M**2 for the others.

    ``M`` is a non-negative constant or parameter.

    >>> import dcmodel as dc
    >>> dc.huber(dc.Variable(2, value=[0.5, 3])).value
    array([0.25, 5.  ])
    """
    M = as_expression(M)
    if variables_of(M):
        raise InvalidType(f"The M of huber is {describe(M)}. Give a constant or a Parameter.")
    if M.value is not None and np.any(M.value < 0):
        raise InvalidValue(f"The M of huber is {describe(M)}, which is negative. Give M >= 0.")
    return broadcast(HUBER, as_expression(x), M)


def _from_one(u: Any) -> Any:
    return np.abs(1 - np.abs(u))


def _within_one(u: Expression) -> Margins:
    return Margins([1 + u, 1 - u])


def _bell(y: Any, u: Any) -> Any:
    return 2 / np.sqrt(np.pi) * np.exp(-(u**2))


def _bessel(order: int, u: Any) -> Any:
    """The spherical Bessel functions, which give the derivatives of sin(u) / u at 0 too."""
    return special.spherical_jn(order, np.abs(u)) * np.sign(u) ** (order % 2)


def _cbrt(s: Any, u: Any) -> Any:
    root = s.Pow(s.Abs(u), s.third)
    return s.where(s.Lt(u, 0), s.minus(root), root)


smooth(
    np.expm1,
    lambda y, u: np.exp(u),
    lambda y, u: np.exp(u),
    sympy=lambda s, u: s.Add(s.exp(u), -1),
    profile=GROWING,
)
smooth(
    np.sinh,
    lambda y, u: np.cosh(u),
    lambda y, u: y,
    sympy="sinh",
    cvxpy="sinh",
    profile=Profile(RISING, DOWN_THEN_UP),
)
smooth(np.cosh, lambda y, u: np.sinh(u), lambda y, u: y, sympy="cosh", profile=BOWL)
smooth(
    np.cbrt,
    lambda y, u: 1 / (3 * y**2),
    lambda y, u: -2 / (9 * y**5),
    "",
    np.abs,
    sympy=_cbrt,
    profile=Profile(RISING, UP_THEN_DOWN, degree=1 / 3),
)
smooth(
    np.arcsin,
    lambda y, u: (1 - u**2) ** -0.5,
    lambda y, u: u * (1 - u**2) ** -1.5,
    "arcsin needs an argument from -1 to 1",
    _from_one,
    sympy="asin",
    profile=Profile(RISING, DOWN_THEN_UP, (-1.0, 1.0)),
    margins=_within_one,
)
smooth(
    np.arccos,
    lambda y, u: -((1 - u**2) ** -0.5),
    lambda y, u: -u * (1 - u**2) ** -1.5,
    "arccos needs an argument from -1 to 1",
    _from_one,
    sympy="acos",
    profile=Profile(FALLING, UP_THEN_DOWN, (-1.0, 1.0)),
    margins=_within_one,
)
smooth(
    np.arcsinh,
    lambda y, u: (1 + u**2) ** -0.5,
    lambda y, u: -u * (1 + u**2) ** -1.5,
    sympy="asinh",
    profile=SIGMOID,
    cvxpy="asinh",
)
smooth(
    np.arccosh,
    lambda y, u: (u**2 - 1) ** -0.5,
    lambda y, u: -u * (u**2 - 1) ** -1.5,
    "arccosh needs an argument of at least 1",
    _from_one,
    sympy="acosh",
    profile=Profile(RISING, CONCAVE, (1.0, np.inf)),
    margins=lambda u: Margins([u - 1]),
)
smooth(
    np.arctanh,
    lambda y, u: 1 / (1 - u**2),
    lambda y, u: 2 * u / (1 - u**2) ** 2,
    "arctanh needs an argument strictly between -1 and 1",
    _from_one,
    sympy="atanh",
    profile=Profile(RISING, DOWN_THEN_UP, (-1.0, 1.0)),
    cvxpy="atanh",
    margins=_within_one,
)
smooth(
    np.sinc,
    lambda y, u: -np.pi * _bessel(1, np.pi * u),
    lambda y, u: np.pi**2 * (2 * _bessel(2, np.pi * u) - y) / 3,
    sympy=lambda s, u: s.sinc(s.Mul(s.pi, u)),
    profile=irregular.SINC,
)
smooth(special.erf, _bell, lambda y, u: -2 * u * _bell(y, u), sympy="erf", profile=SIGMOID)
smooth(
    special.erfc,
    lambda y, u: -_bell(y, u),
    lambda y, u: 2 * u * _bell(y, u),
    sympy="erfc",
    profile=Profile(FALLING, DOWN_THEN_UP),
)
smooth(
    special.expit,
    lambda y, u: y * special.expit(-u),
    lambda y, u: y * special.expit(-u) * (1 - 2 * y),
    sympy=lambda s, u: s.divide(1, s.Add(1, s.exp(s.minus(u)))),
    profile=SIGMOID,
)
