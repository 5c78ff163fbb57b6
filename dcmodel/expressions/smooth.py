"""Smooth elementwise atoms: the value, two derivatives and the domain of each."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Formula = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Smooth:
    """A smooth function of one or more broadcast arguments.

    Derivatives are called as ``formula(y, *arguments)``, where ``y`` is the value.
    """

    name: str
    evaluate: Formula
    slopes: tuple[Formula, ...]
    """One first derivative for each argument."""
    curvatures: Mapping[tuple[int, int], Formula] = field(default_factory=dict)
    """The second derivatives (i, j) with i <= j. A missing one is zero."""
    domain: str = ""
    """What the arguments must satisfy, as a phrase for error messages."""
    pole: tuple[int, Formula] | None = None
    """An argument, and ``formula(*arguments)``: its distance from an unbounded slope."""

    def __reduce__(self) -> str | tuple[Any, ...]:
        # By its global name, so that it is the same object after pickling.
        return next(name for name, op in globals().items() if op is self)


def _unary(
    name: str,
    value: Formula,
    slope: Formula,
    curvature: Formula,
    domain: str = "",
    pole: Formula | None = None,
) -> Smooth:
    return Smooth(name, value, (slope,), {(0, 0): curvature}, domain, (0, pole) if pole else None)


def _times(factor: Any, rest: Any) -> Any:
    """A product in which a zero factor wins over an infinite rest, as in the slope of x**0."""
    return np.where(factor == 0, 0.0, factor * rest)


SQUARE = _unary("square", np.square, lambda y, u: 2 * u, lambda y, u: 2.0)
SQRT = _unary(
    "sqrt",
    np.sqrt,
    lambda y, u: 0.5 / y,
    lambda y, u: -0.25 / (y * u),
    "a square root needs a non-negative argument",
    np.abs,
)
EXP = _unary("exp", np.exp, lambda y, u: y, lambda y, u: y)
LOG = _unary(
    "log",
    np.log,
    lambda y, u: 1 / u,
    lambda y, u: -1 / u**2,
    "a logarithm needs a positive argument",
    np.abs,
)
LOG1P = _unary(
    "log1p",
    np.log1p,
    lambda y, u: 1 / (1 + u),
    lambda y, u: -1 / (1 + u) ** 2,
    "the logarithm log1p needs an argument above -1",
    lambda u: np.abs(1 + u),
)
SIN = _unary("sin", np.sin, lambda y, u: np.cos(u), lambda y, u: -y)
COS = _unary("cos", np.cos, lambda y, u: -np.sin(u), lambda y, u: -y)
TAN = _unary(
    "tan",
    np.tan,
    lambda y, u: 1 + y**2,
    lambda y, u: 2 * y * (1 + y**2),
    pole=lambda u: np.abs(np.cos(u)),
)
ARCTAN = _unary(
    "arctan", np.arctan, lambda y, u: 1 / (1 + u**2), lambda y, u: -2 * u / (1 + u**2) ** 2
)
TANH = _unary("tanh", np.tanh, lambda y, u: 1 - y**2, lambda y, u: -2 * y * (1 - y**2))

MULTIPLY = Smooth(
    "multiply",
    np.multiply,
    (lambda y, u, v: v, lambda y, u, v: u),
    {(0, 1): lambda y, u, v: 1.0},
)
DIVIDE = Smooth(
    "divide",
    np.divide,
    (lambda y, u, v: 1 / v, lambda y, u, v: -y / v),
    {(0, 1): lambda y, u, v: -1 / v**2, (1, 1): lambda y, u, v: 2 * y / v**2},
    "a division needs a non-zero denominator",
    (1, lambda u, v: np.abs(v)),
)
POWER = Smooth(
    "power",
    np.power,
    (lambda y, u, p: _times(p, u ** (p - 1)), lambda y, u, p: _times(y, np.log(u))),
    {
        (0, 0): lambda y, u, p: _times(p * (p - 1), u ** (p - 2)),
        (0, 1): lambda y, u, p: _times(u ** (p - 1), 1 + p * np.log(u)),
        (1, 1): lambda y, u, p: _times(y, np.log(u) ** 2),
    },
    "a fractional power needs a non-negative base, and a negative power a non-zero one",
    (0, lambda u, p: np.where((p < 1) & (p != 0), np.abs(u), np.inf)),
)
HUBER = Smooth(
    "huber",
    lambda u, m: np.where(np.abs(u) <= m, u**2, 2 * m * np.abs(u) - m**2),
    (lambda y, u, m: 2 * np.clip(u, -m, m), lambda y, u, m: 2 * np.maximum(np.abs(u) - m, 0)),
    {(0, 0): lambda y, u, m: 2.0 * (np.abs(u) <= m)},
)
