"""Arithmetic and entrywise functions of complex expressions, in terms of their parts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dcmodel.atoms import arithmetic, elementwise, kinks, special
from dcmodel.atoms.reductions import reduced
from dcmodel.expressions import shapes
from dcmodel.expressions.broadcasting import common_shape
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.pairs import Joined, called, constant_data, is_complex, is_zero, pair_of

Part = Expression | None
"""None is a part that is zero, which costs nothing."""


def _parts(x: Expression) -> tuple[Part, Part]:
    real, imag = pair_of(x)
    return (real, None) if is_zero(imag) else (None if is_zero(real) else real, imag)


def joined(real: Any, imag: Any) -> Expression:
    """real + 1j * imag, broadcast."""
    real, imag = (as_expression(0 if part is None else part) for part in (real, imag))
    shape = common_shape(real.shape, imag.shape) or ()
    real, imag = (
        as_expression(np.zeros(shape)) if is_zero(part) else shapes.broadcast_to(part, shape)
        for part in (real, imag)
    )
    return Joined(real, imag)


def _total(first: Part, second: Part, sign: int = 1) -> Part:
    if second is None:
        return first
    if first is None:
        return second if sign > 0 else -second
    return (arithmetic.add if sign > 0 else arithmetic.subtract)(first, second)


def add(u: Expression, v: Expression, sign: int = 1) -> Expression:
    (a, b), (c, d) = _parts(u), _parts(v)
    return joined(_total(a, c, sign), _total(b, d, sign))


def bilinear(product: Callable[..., Expression], u: Expression, v: Expression) -> Expression:
    """(a + ib)(c + id) = ac - bd + i(ad + bc)."""
    (a, b), (c, d) = _parts(u), _parts(v)

    def times(left: Part, right: Part) -> Part:
        return None if left is None or right is None else product(left, right)

    return joined(_total(times(a, c), times(b, d), -1), _total(times(a, d), times(b, c)))


def squared_modulus(z: Expression) -> Expression:
    real, imag = pair_of(z)
    return real**2 + imag**2


def modulus(z: Expression) -> Expression:
    """One kink: the 2-norm of the two parts."""
    if is_zero(pair_of(z)[1]):
        return abs(pair_of(z)[0])
    return reduced(kinks.NORM_2, shapes.stack(pair_of(z), -1), -1, False)


def divide(u: Expression, v: Expression) -> Expression:
    if (data := constant_data(v)) is not None and data.all() and is_complex(v):
        return arithmetic.multiply(u, 1 / data)
    if is_complex(v):
        u, v = arithmetic.multiply(u, conj(v)), squared_modulus(v)
    return joined(*(None if part is None else part / v for part in _parts(u)))


def exp(z: Expression) -> Expression:
    real, imag = _parts(z)
    if imag is None:
        return joined(elementwise.exp(real), None)
    turn = joined(elementwise.cos(imag), elementwise.sin(imag))
    return turn if real is None else elementwise.exp(real) * turn


def log(z: Expression) -> Expression:
    """The principal value, which jumps across the negative real axis."""
    return joined(np.log(modulus(z)), angle(z))


def square(z: Expression) -> Expression:
    real, imag = pair_of(z)
    return joined(real**2 - imag**2, 2 * real * imag)


def _whole_power(z: Expression, n: int) -> Expression:
    if n < 2:
        return 1 / _whole_power(z, -n) if n < 0 else z if n else as_expression(np.ones(z.shape))
    half = _whole_power(z, n // 2) ** 2
    return half * z if n % 2 else half


def power(z: Expression, exponent: Expression) -> Expression:
    """Whole powers are products, and so have no cut. Any other is exp(p log z)."""
    powers = constant_data(exponent)
    if powers is None or powers.imag.any() or (powers.real % 1).any():
        base = constant_data(z)
        known = base is not None and base.all()
        return elementwise.exp(exponent * (np.log(base + 0j) if known else log(z)))
    distinct, which = np.unique(powers.real, return_inverse=True)
    table = shapes.stack([_whole_power(z, int(n)).ravel() for n in distinct] or [z.ravel()])
    places = np.arange(z.size).reshape(z.shape)
    return table[tuple(np.broadcast_arrays(which.reshape(powers.shape), places))]


def real(x: Any) -> Expression:
    """The real part of each entry.

    >>> import dcmodel as dc
    >>> dc.real(dc.Variable(complex=True, value=3 + 4j) ** 2).value
    -7.0
    """
    x = as_expression(x)
    return called(pair_of(x)[0], "real", x) if is_complex(x) else x


def imag(x: Any) -> Expression:
    """The imaginary part of each entry.

    >>> import dcmodel as dc
    >>> dc.imag(dc.Variable(complex=True, value=3 + 4j) ** 2).value
    24.0
    """
    x = as_expression(x)
    return called(pair_of(x)[1], "imag", x) if is_complex(x) else 0 * x


def conj(x: Any) -> Expression:
    """The complex conjugate of each entry.

    >>> import dcmodel as dc
    >>> dc.conj(dc.Variable(complex=True, value=3 + 4j)).value
    (3-4j)
    """
    x = as_expression(x)
    if not is_complex(x):
        return x
    if (data := constant_data(x)) is not None:
        return as_expression(data.conj())
    return called(joined(pair_of(x)[0], -pair_of(x)[1]), "conj", x)


def angle(z: Any, deg: bool = False) -> Expression:
    z = as_expression(z)
    radians = called(special.arctan2(*pair_of(z)[::-1]), "angle", z)
    return radians * (180 / np.pi) if deg else radians
