"""Values that have no place on the tape yet, because their reader may extend or absorb them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from dcmodel.atoms.conditions import LESS, LESS_EQUAL
from dcmodel.compiler.builder import Slot
from dcmodel.compiler.distances import LARGE
from dcmodel.expressions.expression import Expression, op_of
from dcmodel.tape.provenance import Span


@dataclass(slots=True)
class OpenSum:
    """A sum of scaled slots that is still being extended."""

    shape: tuple[int, ...]
    items: list[tuple[Any, Slot]]


@dataclass(slots=True)
class OpenMaximum:
    """The arguments of a maximum or a minimum that is still being extended."""

    shape: tuple[int, ...]
    sign: float
    items: list[Slot]
    terms: list[tuple[Expression, list[Span]]]
    """The user's terms in it, with the items that make up each of their arguments."""


@dataclass(slots=True)
class Magnitude:
    """An absolute value that its reader may absorb."""

    argument: Slot
    term: Expression


@dataclass(slots=True)
class Squares:
    """The squares of a large difference, which a sum may absorb."""

    terms: OpenSum


class Test(NamedTuple):
    """A condition, which needs no step if its `where` turns out to be a kink."""

    term: Expression
    args: list[Test | Slot]

    @property
    def compares(self) -> bool:
        return op_of(self.term) in (LESS, LESS_EQUAL)


class Choice(NamedTuple):
    """A `where` that may be a side of another."""

    term: Expression
    test: Test | Slot
    first: Choice | Slot
    second: Choice | Slot


def is_difference(value: Any) -> bool:
    """Whether it is one large array minus another."""
    if type(value) is not OpenSum or math.prod(value.shape) < LARGE:
        return False
    factors = [factor for factor, _ in value.items]
    return all(isinstance(factor, float) for factor in factors) and sorted(factors) == [-1, 1]
