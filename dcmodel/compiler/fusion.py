"""Values that have no place on the tape yet, because their reader may extend or absorb them."""

import math
from dataclasses import dataclass, field
from typing import Any

from dcmodel.compiler.builder import Slot
from dcmodel.compiler.distances import LARGE
from dcmodel.expressions.expression import Expression
from dcmodel.tape.provenance import Span


@dataclass
class OpenSum:
    """A sum of scaled slots that is still being extended."""

    shape: tuple[int, ...]
    items: list[tuple[Any, Slot]]


@dataclass
class OpenMaximum:
    """The arguments of a maximum or a minimum that is still being extended."""

    shape: tuple[int, ...]
    sign: float
    items: list[Slot] = field(default_factory=list)
    terms: list[tuple[Expression, list[Span]]] = field(default_factory=list)
    """The user's terms in it, with the items that make up each of their arguments."""


@dataclass
class Magnitude:
    """An absolute value that its reader may absorb."""

    argument: Slot
    term: Expression


@dataclass
class Squares:
    """The squares of a large difference, which a sum may absorb."""

    terms: OpenSum


def is_difference(value: Any) -> bool:
    """Whether it is one large array minus another."""
    factors = [factor for factor, _ in value.items] if isinstance(value, OpenSum) else []
    plain = all(isinstance(factor, float) for factor in factors)
    return plain and sorted(factors) == [-1, 1] and math.prod(value.shape) >= LARGE
