"""Recognising the square root of a sum of squares as a 2-norm, however it is spelled.

The chain rule gives 0/0 at the kink of such a root, and the norm has a proper subgradient there.
"""

from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, dense
from dcmodel.atoms.arithmetic import ADD, DIVIDE, MULTIPLY, POWER
from dcmodel.atoms.elementwise import SQUARE
from dcmodel.atoms.reductions import MEAN, SUM, SUM_SQUARES
from dcmodel.compiler.builder import Builder, Slot
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.operations import MATMUL, Rearrange, Reduce
from dcmodel.linalg.roots import root_of

NESTING = 50
"""How deep the search follows operations other than addition."""
LARGEST_FORM = 2000
"""The most rows of a Q that is factorised to see whether x'Qx is a sum of squares."""
LARGEST_GROUPS = 1_000_000
"""The most entries into which G @ x**2 is unfolded."""


class Lowered(Protocol):
    """The arguments of the root, which are already lowered."""

    builder: Builder

    def slot_of(self, node: Expression) -> Slot: ...
    def constant_of(self, node: Expression) -> Array | None: ...
    def scale(self, factor: Array, slot: Slot) -> Slot: ...
    def concatenate(self, slots: list[Slot]) -> Slot: ...
    def product(self, matrix: Any, slot: Slot) -> Slot: ...


def norm_argument(node: Expression, lowered: Lowered, depth: int = 0) -> Slot | None:
    """Entries whose squares sum to ``node`` along one added last axis, if there are any."""
    if depth > NESTING:
        return None
    parts, pending, seen = [], [node], set()
    while pending:
        term = pending.pop()
        if op_of(term) is ADD and lowered.constant_of(term) is None:
            if id(term) in seen:  # Unfolding shared sums could take exponential time.
                return None
            seen.add(id(term))
            pending += args_of(term)
            continue
        part = _squares(term, lowered, depth + 1)
        if part is None:
            return None
        shape = (*node.shape, part.positions.shape[-1])
        parts.append(part.at(np.broadcast_to(part.positions, shape)))
    lowered.builder.require(sum(part.positions.size for part in parts))
    return lowered.concatenate(parts)


def _column(slot: Slot) -> Slot:
    return slot.at(slot.positions[..., None])


def _same(first: Slot, second: Slot) -> bool:
    return np.array_equal(first.positions, second.positions)


def _squares(node: Expression, lowered: Lowered, depth: int) -> Slot | None:
    op, args = op_of(node), args_of(node)
    constants = [lowered.constant_of(arg) for arg in args]

    def weighted(weights: Array, term: Expression) -> Slot | None:
        inner = norm_argument(term, lowered, depth) if (weights >= 0).all() else None
        return inner and lowered.scale(np.sqrt(weights)[..., None], inner)

    if (value := lowered.constant_of(node)) is not None:
        return _column(lowered.builder.constant(np.sqrt(value))) if (value >= 0).all() else None
    if op is SQUARE or (op is POWER and constants[1] is not None and (constants[1] == 2).all()):
        return _column(lowered.slot_of(args[0]))
    if op is DIVIDE and constants[1] is not None:
        return weighted(np.asarray(1 / constants[1]), args[0])
    if op is MULTIPLY:
        for constant, other in zip(constants, args[::-1], strict=True):
            if constant is not None:
                return weighted(constant, other)
        return _self_product(args[0], args[1], lowered)
    if isinstance(op, Reduce) and op.atom in (SUM, MEAN, SUM_SQUARES):
        if op.atom is SUM_SQUARES:
            inner: Slot | None = _column(lowered.slot_of(args[0]))
        elif op.atom is MEAN:
            inner = weighted(np.array(node.size / max(args[0].size, 1)), args[0])
        else:
            inner = norm_argument(args[0], lowered, depth)
        merged = Reduce(SUM, (*op.axes, args[0].ndim))
        return inner and inner.at(merged.grouped(inner.positions))
    if isinstance(op, Rearrange) and len(args) == 1:
        inner = norm_argument(args[0], lowered, depth)
        moved = op.evaluate(np.arange(args[0].size).reshape(args[0].shape))
        return inner and inner.at(inner.positions.reshape(args[0].size, -1)[moved])
    if op is MATMUL and node.shape == ():
        for constant, other in zip(constants, args[::-1], strict=True):
            if constant is not None:
                inner = weighted(dense(constant), other)
                return inner and inner.at(inner.positions.ravel())
        return _quadratic_form(args[0], args[1], lowered)
    if op is MATMUL and node.ndim == 1:
        left, right = constants
        if left is not None and left.ndim == 2:
            return _grouped(left, args[1], lowered, depth)
        if right is not None and right.ndim == 2:
            return _grouped(right.T, args[0], lowered, depth)
    return None


def _grouped(weights: Any, squares: Expression, lowered: Lowered, depth: int) -> Slot | None:
    """G @ v with G >= 0 and squares in v, which is how the norms of groups are often written."""
    inner = norm_argument(squares, lowered, depth)
    if inner is None:
        return None
    matrix = sp.csr_array(weights)
    counts = np.diff(matrix.indptr)
    width = int(counts.max(initial=0))
    if not width or (matrix.data < 0).any() or width * len(counts) > LARGEST_GROUPS:
        return None
    # A short row is filled up with its last entry, at a weight of 0.
    at = np.minimum(matrix.indptr[:-1, None] + np.arange(width), matrix.indptr[1:, None] - 1)
    factors = np.sqrt(matrix.data[at]) * (np.arange(width) < counts[:, None])
    entries = lowered.scale(factors[..., None], inner.at(inner.positions[matrix.indices[at]]))
    return entries.at(entries.positions.reshape(len(counts), -1))


def _self_product(left: Expression, right: Expression, lowered: Lowered) -> Slot | None:
    """u * u, or (c * u) * u with c >= 0."""
    if _same(lowered.slot_of(left), lowered.slot_of(right)):
        return _column(lowered.slot_of(left))
    for constant, slot in _constant_factors(left, right, MULTIPLY, lowered):
        if (constant >= 0).all():
            return _column(lowered.scale(np.sqrt(constant), slot))
    return None


def _quadratic_form(left: Expression, right: Expression, lowered: Lowered) -> Slot | None:
    """u @ u, or u @ Q @ u with Q positive semidefinite."""
    if _same(lowered.slot_of(left), lowered.slot_of(right)):
        return lowered.slot_of(left)
    for constant, slot in _constant_factors(left, right, MATMUL, lowered):
        if constant.ndim == 2 and constant.shape[0] <= LARGEST_FORM:
            root = root_of(dense(constant + constant.T) / 2)
            if root is not None:
                return lowered.product(root, slot)
    return None


def _constant_factors(
    left: Expression, right: Expression, op: object, lowered: Lowered
) -> list[tuple[Array, Slot]]:
    """Each way in which one side is ``op`` of a constant and the other side."""
    found = []
    for outer, other in ((left, right), (right, left)):
        if op_of(outer) is op:
            for factor, inner in (args_of(outer), args_of(outer)[::-1]):
                constant, slot = lowered.constant_of(factor), lowered.slot_of(other)
                if constant is not None and _same(lowered.slot_of(inner), slot):
                    found.append((constant, slot))
    return found
