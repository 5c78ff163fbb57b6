"""Which entries are never negative, or never positive, by the usual rules of convex analysis.

The absolute value of such an entry needs only one of its sides. The other would make the kinks
inside it concave as well as convex, and a convex model would then look nonconvex.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dcmodel.arrays import Array, Indices, Mask
from dcmodel.atoms.arithmetic import DIVIDE, MULTIPLY, POWER
from dcmodel.tape.kink_steps import Abs, LargestStep, NormStep, Pair
from dcmodel.tape.selection_steps import ExactValue, Winsorise
from dcmodel.tape.smooth_steps import Combine, Elementwise, Product, Sum, TapeStep


class Range(NamedTuple):
    """What is known of some entries, whatever the variables and the parameters are."""

    low: Any
    high: Any

    @property
    def negative(self) -> Any:
        """Whether each can be negative."""
        return self.low < 0

    @property
    def positive(self) -> Any:
        return self.high > 0

    def times(self, other: Range) -> tuple[Any, Any]:
        """Whether the product can be negative, and whether it can be positive."""
        return (
            self.negative & other.positive | self.positive & other.negative,
            self.negative & other.negative | self.positive & other.positive,
        )


class Signs:
    """The range of each position so far. A constant's is exact, and the others' only a sign."""

    def __init__(self) -> None:
        self._ranges = np.zeros((2, 0))

    def of(self, positions: Indices) -> Range:
        if (needed := int(positions.max(initial=-1)) + 1) > self._ranges.shape[1]:
            self._ranges = np.hstack([self._ranges, np.tile([[-np.inf], [np.inf]], needed)])
        return Range(*self._ranges[:, positions])

    def constant(self, positions: Indices, data: Array) -> None:
        self.of(positions)
        self._ranges[:, positions] = data

    def operation(
        self,
        positions: Indices,
        kind: type[TapeStep],
        inputs: Sequence[Indices],
        settings: tuple[Any, ...],
        factors: Sequence[Any],
    ) -> None:
        self.of(positions)
        negative, positive = _signs(kind, [self.of(p) for p in inputs], settings, factors)
        self._ranges[0, positions] = np.where(negative, -np.inf, 0.0)
        self._ranges[1, positions] = np.where(positive, np.inf, 0.0)


def _signs(
    kind: type[TapeStep], inputs: list[Range], settings: tuple[Any, ...], factors: Sequence[Any]
) -> tuple[Any, Any]:
    """Whether each output can be negative, and whether it can be positive."""
    first = inputs[0]
    if kind in (Abs, NormStep):
        return False, True
    if kind in (ExactValue, Winsorise):
        return first.negative, first.positive
    if kind is Elementwise and settings[0] in (MULTIPLY, DIVIDE):
        return first.times(inputs[1])
    if kind is Elementwise and settings[0] is POWER:
        p = inputs[1]
        return first.negative & ((p.low < p.high) | (p.low % 2 == 1)), True
    if kind is Elementwise:
        return not settings[0].never_negative, True
    if kind is Combine:
        terms = [u.times(Range(c, c)) for u, c in zip(inputs, factors, strict=True)]
        return tuple(np.any(terms, axis=0))
    if kind is Sum:
        return tuple(np.any(first.times(Range(factors[0], factors[0])), axis=-1))
    if kind is Product:
        up, down = 1.0 * (settings[0] > 0), 1.0 * (settings[0] < 0)
        low, high = first.negative, first.positive
        return up @ low + down @ high > 0, up @ high + down @ low > 0
    if kind is Pair:
        return _extreme(settings[0], Range(*np.stack(inputs, axis=-1)), 1)
    if kind is LargestStep:
        return _extreme(settings[0], first, settings[1])
    return True, True


def _extreme(sign: float, groups: Range, count: int) -> tuple[Mask, Mask]:
    """Of the sum of the ``count`` largest entries, or with ``sign`` -1 the smallest."""
    behind, ahead = (groups.negative, groups.positive)[:: int(sign)]
    return ((~behind).sum(axis=-1) < count, ahead.any(axis=-1))[:: int(sign)]
