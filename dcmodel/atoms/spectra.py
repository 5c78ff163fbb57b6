"""All the eigenvalues or singular values of a matrix, as differences of sums of the largest.

The array remembers its matrix, so that one entry, a sum or a maximum needs only its own kinks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dcmodel.arrays import Indices
from dcmodel.atoms import arithmetic, kinks, matrices
from dcmodel.atoms.order import key_along
from dcmodel.atoms.reductions import MEAN, SUM, SUM_SQUARES, reduced
from dcmodel.expressions import shapes
from dcmodel.expressions.expression import Expression, Node, args_of, op_of


class _Source(NamedTuple):
    matrix: Expression
    singular: bool

    @property
    def size(self) -> int:
        return min(self.matrix.shape[-2:])

    def largest(self, k: int) -> Expression:
        if self.singular:
            return matrices.sigma_sum(self.matrix, k)
        return (
            matrices.lambda_sum_largest(self.matrix, k)
            if k > 1
            else matrices.lambda_max(self.matrix)
        )

    def smallest(self, k: int) -> Expression:
        return (
            -matrices.lambda_sum_largest(-self.matrix, k)
            if k > 1
            else matrices.lambda_min(self.matrix)
        )

    def total(self, first: int, stop: int) -> Expression:
        """The sum of the values with these ranks, counted from the largest."""
        part: Callable[[int], Expression] = self.largest
        if not self.singular and first > self.size - stop:
            part, first, stop = self.smallest, self.size - stop, self.size - first
        return part(stop) - part(first) if first else part(stop)


def spectrum(matrix: Expression, singular: bool) -> Expression:
    """The singular values in descending order, or a symmetric matrix's eigenvalues ascending."""
    source = _Source(matrix, singular)
    sums = [source.largest(k + 1) for k in range(source.size)]
    whole = arithmetic.diff(shapes.stack([np.zeros(sums[0].shape), *sums], -1), axis=-1)
    return _Ranks(whole, source, np.arange(source.size))[..., :: 1 if singular else -1]


class _Ranks(Node):
    """Some ranks of a spectrum, along the last axis."""

    __slots__ = ("_ranks", "_source")

    def __init__(self, node: Expression, source: _Source, ranks: Indices) -> None:
        super().__init__(op_of(node), args_of(node), node.shape)
        self._source, self._ranks = source, ranks

    def __getitem__(self, key: Any) -> Expression:
        plain = shapes.index(self, key)
        if (own := key_along(key, self.ndim - 1, self.ndim)) is None:
            return plain
        if (ranks := self._ranks[own]).ndim == 0:
            return self._source.total(int(ranks), int(ranks) + 1)
        return _Ranks(plain, self._source, ranks) if ranks.ndim == 1 and len(ranks) else plain

    def _shortcut(self, atom: Any, axes: tuple[int, ...]) -> Expression | None:
        if atom is kinks.ABS:
            return self if self._source.singular else _Magnitudes(self)
        if self.ndim - 1 not in axes or (found := self._along_ranks(atom)) is None:
            return None
        return (
            reduced(SUM if atom is SUM_SQUARES else atom, found, axes[:-1], False)
            if axes[:-1]
            else found
        )

    def _along_ranks(self, atom: Any) -> Expression | None:
        source, ranks = self._source, np.sort(self._ranks)
        first, last = int(ranks[0]), int(ranks[-1])
        if source.singular:
            atom = {kinks.NORM_1: SUM, kinks.NORM_INF: kinks.MAX}.get(atom, atom)
        top, bottom = source.total(first, first + 1), source.total(last, last + 1)
        if atom in (kinks.MAX, kinks.MIN, kinks.NORM_INF):
            return {kinks.MAX: top, kinks.MIN: bottom}.get(atom, kinks.maximum(top, -bottom))
        if (np.diff(ranks) != 1).any():
            return None
        if atom in (SUM, MEAN):
            return (
                source.total(first, last + 1) / len(ranks)
                if atom is MEAN
                else source.total(first, last + 1)
            )
        if len(ranks) == source.size and atom in (kinks.NORM_2, SUM_SQUARES):
            return reduced(atom, source.matrix, (-2, -1), False)
        if len(ranks) == source.size and atom is kinks.NORM_1:
            return matrices.sigma_sum(source.matrix, source.size)
        return None


class _Magnitudes(Node):
    """The absolute values of some eigenvalues, whose sum and maximum are norms."""

    __slots__ = ()

    def __init__(self, values: _Ranks) -> None:
        super().__init__(kinks.ABS, (values,), values.shape)

    def _shortcut(self, atom: Any, axes: tuple[int, ...]) -> Expression | None:
        norm = {SUM: kinks.NORM_1, kinks.MAX: kinks.NORM_INF}.get(atom)
        return None if norm is None else reduced(norm, args_of(self)[0], axes, False)
