"""Turning each node of a graph into tape operations."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, dense
from dcmodel.expressions import (
    Constant,
    Expression,
    Parameter,
    Variable,
    ops,
    smooth,
    topological,
)
from dcmodel.oracle import kinks, steps
from dcmodel.oracle.builder import GATHERED, Builder, Slot, fingerprint
from dcmodel.oracle.squares import norm_argument

FEW_TERMS = 8


@dataclass
class _Terms:
    """A sum of scaled slots that is still being extended."""

    shape: tuple[int, ...]
    items: list[tuple[Any, Slot]]


@dataclass
class _Rivals:
    """The arguments of a maximum or a minimum that is still being extended."""

    shape: tuple[int, ...]
    sign: float
    items: list[Slot]


@dataclass
class _Magnitude:
    """An absolute value that its reader may absorb."""

    argument: Slot


def _is_constant(value: Any) -> bool:
    return isinstance(value, np.ndarray) or sp.issparse(value)


def _spread(slot: Slot, shape: tuple[int, ...]) -> Slot:
    return (
        slot if slot.positions.shape == shape else slot.at(np.broadcast_to(slot.positions, shape))
    )


def _joined(slots: Sequence[Slot], positions: Any) -> Slot:
    return Slot(
        np.asarray(positions),
        max(slot.level for slot in slots),
        any(slot.live for slot in slots),
        any(slot.kinked for slot in slots),
        all(slot.unsigned for slot in slots),
    )


def _stacked(slots: Sequence[Slot]) -> Slot:
    return _joined(slots, np.moveaxis(np.array([slot.positions for slot in slots]), 0, -1))


class Lowering:
    """Lowers graphs. A node becomes a folded constant, a `Slot`, or an open sum or maximum.

    The variables take the first positions, in the order given.
    """

    def __init__(self, roots: Sequence[Expression], variables: Sequence[Variable]) -> None:
        self.builder = Builder(roots[0])
        self.parameters: list[tuple[Parameter, Slot]] = []
        self._variables = {}
        for variable in variables:
            self.builder.term = variable
            blank = np.broadcast_to(0.0, variable.shape)
            self._variables[variable._key] = self.builder.leaf(blank, live=True)
        self._values: dict[int, Any] = {}
        order = topological(roots)
        self._uses = Counter(id(arg) for node in order for arg in node._args)
        self._uses.update(id(root) for root in roots)
        # Refuse the first oversized node before allocating even the smaller ones before it.
        for node in order:
            if node._op is not None:
                self.builder.term = node
                self.builder.require(node.size)
        with np.errstate(all="ignore"):
            for node in order:
                self._visit(node)
        self.outputs = [self._slot(self._values[id(root)]) for root in roots]

    def _visit(self, node: Expression) -> None:
        self.builder.term = node
        value = self._lower(node, [self._values[id(arg)] for arg in node._args])
        if self._uses[id(node)] > 1 and isinstance(value, _Terms | _Rivals | _Magnitude):
            value = self._slot(value)
        self._values[id(node)] = value

    def _lower(self, node: Expression, args: list[Any]) -> Any:
        op = node._op
        if isinstance(node, Constant):
            return node._data
        if isinstance(node, Variable):
            return self._variables[node._key]
        if isinstance(node, Parameter):
            self.parameters.append((node, self.builder.leaf(np.zeros(node.shape))))
            return self.parameters[-1][1]
        assert op is not None
        if all(map(_is_constant, args)):
            return dense(op.evaluate(*args)).astype(float)
        if isinstance(op, smooth.Smooth):
            return self._smooth(node, op, args)
        if isinstance(op, ops.Rearrange):
            slots = [self._slot(arg) for arg in args]
            return _joined(slots, op.evaluate(*(slot.positions for slot in slots)))
        if isinstance(op, ops.Reduce):
            if op.name == "max" and isinstance(args[0], _Magnitude):
                op, args = ops.Reduce("norminf", op.axes), [args[0].argument]
            slot = self._slot(args[0])
            return self._reduce(op, slot.at(op.grouped(slot.positions)))
        if isinstance(op, ops.External):
            slot = self._slot(args[0])
            shape, alone = slot.positions.shape, (id(op.function), slot.positions.shape)
            return self.builder.emit(
                steps.BlackBox,
                [slot],
                (),
                settings=(op, shape),
                width=slot.positions.size,
                alone=alone,
            )
        return self._plain(op, args, node.shape)

    def _plain(self, op: ops.Plain, args: list[Any], shape: tuple[int, ...]) -> Any:
        if op is ops.ADD or op is ops.SUBTRACT:
            return self._add(args[0], args[1], 1.0 if op is ops.ADD else -1.0, shape)
        if op is ops.NEGATE:
            return _Terms(shape, [self._term(args[0], shape, -1.0)])
        if op is ops.MATMUL:
            return self._matmul(args[0], args[1], shape)
        if op is ops.POS:
            return self._rivals([*args, np.zeros(())], 1.0, shape)
        if op is ops.MAXIMUM or op is ops.MINIMUM:
            return self._rivals(args, 1.0 if op is ops.MAXIMUM else -1.0, shape)
        if op is ops.ABS:
            return _Magnitude(self._slot(args[0]))
        if op is ops.WHERE:
            return self._map(kinks.Select, args)
        compares = op is ops.LESS or op is ops.LESS_EQUAL
        return self._map(kinks.Compare if compares else kinks.Logic, args, op)

    def _slot(self, value: Any) -> Slot:
        """Give a value its place in the work vector."""
        if isinstance(value, Slot):
            return value
        if isinstance(value, _Magnitude):
            return self._abs(value.argument)
        if isinstance(value, _Rivals):
            if len(value.items) == 2:
                slot = self._map(kinks.Pair, value.items, value.sign)
            else:
                slot = self._group(kinks.Largest, _stacked(value.items), value.sign, 1)
            return slot._replace(unsigned=value.sign > 0 and any(s.unsigned for s in value.items))
        if not isinstance(value, _Terms):
            return self.builder.constant(dense(value))
        factors, slots = zip(*value.items, strict=True)
        if len(slots) <= FEW_TERMS or slots[0].positions.size >= GATHERED:
            return self.builder.emit(steps.Combine, slots, value.shape, factors=factors)
        weights = np.empty((*value.shape, len(slots)))
        for i, factor in enumerate(factors):
            weights[..., i] = factor
        return self._sum(_stacked(slots), weights)

    def _map(self, kind: type[steps.Step], args: Sequence[Any], *settings: Any) -> Slot:
        slots = [self._slot(arg) for arg in args]
        shape = slots[0].positions.shape
        if any(slot.positions.shape != shape for slot in slots):
            shape = np.broadcast_shapes(*(slot.positions.shape for slot in slots))
        return self.builder.emit(kind, [_spread(s, shape) for s in slots], shape, settings=settings)

    def _abs(self, slot: Slot) -> Slot:
        """A needless abs would make the kinks inside it concave as well as convex."""
        return slot if slot.unsigned else self._map(kinks.Abs, [slot])._replace(unsigned=True)

    def _apply(self, atom: smooth.Smooth, *args: Any) -> Slot:
        return self._map(steps.Elementwise, args, atom)

    def _group(self, kind: type[steps.Step], groups: Slot, *settings: Any) -> Slot:
        *shape, width = groups.positions.shape
        return self.builder.emit(kind, [groups], tuple(shape), settings=settings, width=width)

    def _sum(self, groups: Slot, weights: Any = 1.0) -> Slot:
        *shape, width = groups.positions.shape
        if width == 0:
            return self.builder.constant(np.zeros(shape))
        return self.builder.emit(steps.Sum, [groups], tuple(shape), factors=[weights], width=width)

    def _term(self, value: Any, shape: tuple[int, ...], factor: Any) -> tuple[Any, Slot]:
        """``factor * value`` as one term. Factors merge only where that cannot round."""
        if isinstance(value, _Terms) and len(value.items) == 1 and value.shape == shape:
            inner, slot = value.items[0]
            if any(isinstance(f, float) and abs(f) == 1.0 for f in (inner, factor)):
                return inner * factor, slot
        return factor, _spread(self._slot(value), shape)

    def _add(self, left: Any, right: Any, sign: float, shape: tuple[int, ...]) -> _Terms:
        def count(value: Any) -> int:
            return len(value.items) if isinstance(value, _Terms) and value.shape == shape else 0

        if sign > 0 and count(right) > count(left):
            left, right = right, left
        total: _Terms = left if count(left) else _Terms(shape, [self._term(left, shape, 1.0)])
        total.items.append(self._term(right, shape, sign))
        return total

    def _rivals(self, args: list[Any], sign: float, shape: tuple[int, ...]) -> _Rivals:
        def extends(value: Any) -> bool:
            return isinstance(value, _Rivals) and (value.shape, value.sign) == (shape, sign)

        first = next((arg for arg in args if extends(arg)), None)
        rivals: _Rivals = first or _Rivals(shape, sign, [])
        for arg in args:
            if arg is not first:
                rivals.items += arg.items if extends(arg) else [_spread(self._slot(arg), shape)]
        return rivals

    def _smooth(self, node: Expression, atom: smooth.Smooth, args: list[Any]) -> Any:
        if atom is smooth.MULTIPLY:
            for factor, other in (args, args[::-1]):
                if _is_constant(factor):
                    factor = (
                        factor.item() if factor.size == 1 else np.broadcast_to(factor, node.shape)
                    )
                    return _Terms(node.shape, [self._term(other, node.shape, factor)])
        exponent = None
        if atom is smooth.POWER and _is_constant(args[1]) and args[1].ndim == 0:
            exponent = args[1].item()
        if exponent == 1:
            return args[0]
        if exponent == 2:
            return self._apply(smooth.SQUARE, args[0])
        if atom is smooth.SQRT or exponent == 0.5:
            entries = norm_argument(node._args[0], self)
            if entries is not None:
                return self._norm(entries)
            return self._apply(smooth.SQRT, args[0])
        return self._apply(atom, *args)

    def slot_of(self, node: Expression) -> Slot:
        return self._slot(self._values[id(node)])

    def constant_of(self, node: Expression) -> Array | None:
        value = self._values[id(node)]
        return value if _is_constant(value) else None

    def scale(self, factor: Array, slot: Slot) -> Slot:
        shape = np.broadcast_shapes(factor.shape, slot.positions.shape)
        return self._slot(_Terms(shape, [(np.broadcast_to(factor, shape), _spread(slot, shape))]))

    def concatenate(self, slots: Sequence[Slot]) -> Slot:
        return _joined(slots, np.concatenate([slot.positions for slot in slots], axis=-1))

    def _norm(self, groups: Slot) -> Slot:
        if groups.positions.shape[-1] == 0:
            return self._sum(groups)
        if groups.positions.shape[-1] == 1:
            return self._abs(groups.at(groups.positions[..., 0]))
        # The branch model needs a norm to grow with every kink inside it, which abs ensures.
        return self._group(kinks.Norm, self._abs(groups) if groups.kinked else groups)

    def _reduce(self, op: ops.Reduce, groups: Slot) -> Slot:
        def largest(slot: Slot, sign: float = 1.0) -> Slot:
            if op.count >= width:
                return self._sum(slot)
            return self._group(kinks.Largest, slot, sign, op.count)

        width = groups.positions.shape[-1]
        rules: dict[str, Callable[[], Slot]] = {
            "sum": lambda: self._sum(groups),
            "mean": lambda: self._apply(smooth.DIVIDE, self._sum(groups), np.array(float(width))),
            "sum_squares": lambda: self._sum(self._apply(smooth.SQUARE, groups)),
            "prod": lambda: self._prod(groups),
            "logsumexp": lambda: self._logsumexp(groups),
            "max": lambda: largest(groups),
            "min": lambda: largest(groups, -1.0),
            "sum_largest": lambda: largest(groups),
            "norm1": lambda: self._sum(self._abs(groups)),
            "norm2": lambda: self._norm(groups),
            "norminf": lambda: self._largest_magnitude(groups),
        }
        return rules[op.name]()

    def _largest_magnitude(self, groups: Slot) -> Slot:
        """One maximum over both signs, which makes far smaller QPs than abs inside max."""
        if groups.unsigned:
            return self._group(kinks.Largest, groups, 1.0, 1)
        negated = self.scale(np.array(-1.0), groups)
        return self._group(kinks.Largest, self.concatenate([groups, negated]), 1.0, 1)

    def _prod(self, groups: Slot) -> Slot:
        """A tree of products, which has the right derivatives at zeros too."""
        if groups.positions.shape[-1] == 0:
            return self.builder.constant(np.ones(groups.positions.shape[:-1]))
        while (half := groups.positions.shape[-1] // 2) > 0:
            first, second, odd = map(groups.at, np.split(groups.positions, [half, 2 * half], -1))
            groups = self.concatenate([self._apply(smooth.MULTIPLY, first, second), odd])
        return groups.at(groups.positions[..., 0])

    def _logsumexp(self, groups: Slot) -> Slot:
        shift = self._group(steps.Shift, groups)
        column = shift.at(shift.positions[..., None])
        centred = self._add(groups, column, -1.0, groups.positions.shape)
        total = self._apply(smooth.LOG, self._sum(self._apply(smooth.EXP, centred)))
        return self._slot(self._add(total, shift, 1.0, shift.positions.shape))

    def _matmul(self, left: Any, right: Any, shape: tuple[int, ...]) -> Slot:
        for matrix, other, flip in ((left, right, False), (right, left, True)):
            if _is_constant(matrix) and matrix.ndim == 2:
                slot = self._slot(other)
                if slot.positions.ndim <= 2 and (sp.issparse(matrix) or matrix.size >= GATHERED):
                    if not flip:
                        return self.product(matrix, slot)
                    result = self.product(matrix.T, slot.at(slot.positions.T))
                    return result.at(result.positions.T)
                left, right = (slot, matrix) if flip else (matrix, slot)
        sides = [dense(s) if _is_constant(s) else self._slot(s) for s in (left, right)]
        rows, columns = (s.positions if isinstance(s, Slot) else s for s in sides)
        columns = columns[:, None] if columns.ndim == 1 else columns
        rows, columns = np.atleast_2d(rows)[..., None, :], columns.swapaxes(-1, -2)[..., None, :, :]
        grouped = (*shape, rows.shape[-1])
        self.builder.require(int(np.prod(grouped, dtype=object)))
        rows, columns = (side.reshape(grouped) for side in np.broadcast_arrays(rows, columns))
        first, second = sides
        if not isinstance(first, Slot):
            assert isinstance(second, Slot)
            return self._sum(second.at(columns), rows)
        if not isinstance(second, Slot):
            return self._sum(first.at(rows), columns)
        return self._sum(self._apply(smooth.MULTIPLY, first.at(rows), second.at(columns)))

    def product(self, matrix: Any, slot: Slot) -> Slot:
        """A constant matrix times a vector or a matrix."""
        shape = (matrix.shape[0], *slot.positions.shape[1:])
        if sp.issparse(matrix) or np.count_nonzero(matrix) < matrix.size / 4:
            matrix = sp.csr_array(matrix)
        if slot.positions.ndim == 2:
            self.builder.require(matrix.size * shape[1])
            matrix = sp.csr_array(sp.kron(matrix, sp.eye_array(shape[1]), format="csr"))
        parts = (matrix.data, matrix.indices, matrix.indptr) if sp.issparse(matrix) else (matrix,)
        alone = (matrix.shape, *map(fingerprint, parts))
        return self.builder.emit(steps.Product, [slot], shape, settings=(matrix,), alone=alone)
