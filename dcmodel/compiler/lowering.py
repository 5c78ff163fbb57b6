"""Turning each node of a graph into tape operations."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, dense
from dcmodel.atoms.arithmetic import MULTIPLY, POWER
from dcmodel.atoms.elementwise import EXP, LOG, SQRT, SQUARE
from dcmodel.atoms.reductions import SUM, SUM_SQUARES
from dcmodel.compiler.builder import GATHERED, Builder, Slot, fingerprint, joined, spread, stacked
from dcmodel.compiler.distances import squared_distances
from dcmodel.compiler.fusion import Magnitude, OpenMaximum, OpenSum, Squares, is_difference
from dcmodel.compiler.matrix_lowering import MatrixLowering
from dcmodel.compiler.squares import norm_argument
from dcmodel.expressions.atom import Formula, Smooth
from dcmodel.expressions.black_box import External
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.graph import topological
from dcmodel.expressions.leaves import Constant, Parameter, Variable, key_of
from dcmodel.expressions.operations import Exact, Rearrange, Reduce, Trimmed
from dcmodel.tape.kink_steps import Abs, Compare, LargestStep, Logic, NormStep, Pair, Select
from dcmodel.tape.provenance import Provenance
from dcmodel.tape.selection_steps import ExactValue, Winsorise
from dcmodel.tape.smooth_steps import (
    BlackBox,
    Combine,
    Elementwise,
    Product,
    Shift,
    Sum,
    TapeStep,
)
from dcmodel.tape.tape import Tape

FEW_TERMS = 8
"""A sum of more terms than this, if they are small, is gathered into one product."""
_CONSTANTS = (np.ndarray, sp.sparray, sp.spmatrix)


def compiled(roots: Sequence[Expression], variables: Sequence[Variable]) -> Tape:
    """The tape that computes these roots from a flat point of these variables."""
    lowering = Lowering(roots, variables)
    plan, final = lowering.builder.finish(roots[0])
    lowering.provenance.final = final
    return Tape(
        plan,
        sum(variable.size for variable in variables),
        [final[slot.positions.ravel()] for slot in lowering.outputs],
        {parameter: final[slot.positions.ravel()] for parameter, slot in lowering.parameters},
        lowering.provenance,
    )


def _is_constant(value: Any) -> bool:
    return isinstance(value, _CONSTANTS)


class Lowering:
    """Lowers graphs. A node becomes a folded constant, a `Slot`, or an open sum or maximum.

    The public methods are the words of an atom's ``lower``. Those for reductions take the groups
    along the last axis. The variables take the first positions, in the order given.
    """

    def __init__(self, roots: Sequence[Expression], variables: Sequence[Variable]) -> None:
        self.builder = Builder(roots[0])
        self.provenance = Provenance()
        self.matrices = MatrixLowering(self)
        self.parameters: list[tuple[Parameter, Slot]] = []
        self._variables = {}
        for variable in variables:
            self.builder.term = variable
            blank = np.broadcast_to(0.0, variable.shape)
            self._variables[key_of(variable)] = self.builder.leaf(blank, live=True)
        self._values: dict[int, Any] = {}
        order = topological(roots)
        self._uses = Counter(id(arg) for node in order for arg in args_of(node))
        self._uses.update(id(root) for root in roots)
        # Refuse the first oversized node before allocating even the smaller ones before it.
        for node in order:
            if op_of(node) is not None:
                self.builder.term = node
                self.builder.require(node.size)
        with np.errstate(all="ignore"):
            for node in order:
                self._visit(node)
        self.outputs = [self.slot(self._values[id(root)]) for root in roots]

    def _visit(self, node: Expression) -> None:
        self.builder.term = node
        value = self._lower(node, [self._values[id(arg)] for arg in args_of(node)])
        if self._uses[id(node)] > 1 and isinstance(
            value, OpenSum | OpenMaximum | Magnitude | Squares
        ):
            value = self.slot(value)
        self._values[id(node)] = value

    def _lower(self, node: Expression, args: list[Any]) -> Any:
        op = op_of(node)
        if isinstance(node, Constant):
            return node.data
        if isinstance(node, Variable):
            return self._variables[key_of(node)]
        if isinstance(node, Parameter):
            self.parameters.append((node, self.builder.leaf(np.zeros(node.shape))))
            return self.parameters[-1][1]
        assert op is not None
        if all(map(_is_constant, args)):
            return dense(op.evaluate(*args)).astype(float)
        if isinstance(op, Rearrange):
            slots = [self.slot(arg) for arg in args]
            return joined(slots, op.evaluate(*(slot.positions for slot in slots)))
        if isinstance(op, Reduce):
            return self._reduce(node, op, *args)
        if isinstance(op, External):
            return self.black_box(op, self.slot(args[0]))
        if isinstance(op, Exact):
            return self._exact(op.function, *args)
        if isinstance(op, Trimmed):
            slot = self.slot(args[0])
            groups = slot.at(np.moveaxis(slot.positions, op.axis, -1))
            groups = self._winsorised(groups, op.low, op.high)
            return groups.at(np.moveaxis(groups.positions, -1, op.axis))
        if op is SQUARE and is_difference(args[0]):
            return Squares(args[0])
        return op.lower(self, *args)

    def _reduce(self, node: Expression, op: Reduce, argument: Any) -> Any:
        atom = op.atom
        if atom.of_magnitudes and isinstance(argument, Magnitude):
            groups = argument.argument.at(op.grouped(argument.argument.positions))
            slot = atom.of_magnitudes.lower(self, groups)
            self.provenance.absorbed(
                argument.term, node, slot.positions, groups.width, not groups.unsigned
            )
            return slot
        squared: Any = argument if atom is SUM_SQUARES else None
        if atom is SUM and isinstance(argument, Squares):
            squared = argument.terms
        if is_difference(squared):
            sides = (slot.at(op.grouped(slot.positions)) for _, slot in squared.items)
            if table := squared_distances(self, *sides):
                return table
        slot = self.slot(argument)
        return atom.lower(self, slot.at(op.grouped(slot.positions)), *op.settings)

    @property
    def op(self) -> Any:
        """The operation being lowered."""
        return op_of(self.builder.term)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.builder.term.shape

    def add(self, left: Any, right: Any, sign: float) -> OpenSum:
        return self._add(left, right, sign, self.shape)

    def negate(self, value: Any) -> OpenSum:
        return OpenSum(self.shape, [self._term(value, self.shape, -1.0)])

    def abs(self, value: Any) -> Magnitude:
        return Magnitude(self.slot(value), self.builder.term)

    def black_box(self, term: External, slot: Slot) -> Slot:
        shape, width = slot.positions.shape, slot.positions.size
        alone = id(term.function), shape
        return self.builder.emit(
            BlackBox, [slot], (), settings=(term, shape), width=width, alone=alone
        )

    def select(self, *args: Any) -> Slot:
        return self._map(Select, args)

    def compare(self, *args: Any) -> Slot:
        return self._map(Compare, args, self.op)

    def logic(self, *args: Any) -> Slot:
        return self._map(Logic, args, self.op)

    def slot(self, value: Any) -> Slot:
        """Give a value its place in the work vector."""
        if isinstance(value, Slot):
            return value
        if isinstance(value, Squares):
            return self.apply(SQUARE, value.terms)
        if isinstance(value, Magnitude):
            if (slot := self._abs(value.argument)) is not value.argument:
                self.provenance.signs(value.term, slot.positions)
            return slot
        if isinstance(value, OpenMaximum):
            if len(value.items) == 2:
                slot = self._map(Pair, value.items, value.sign)
            else:
                slot = self._group(LargestStep, stacked(value.items), value.sign, 1)
            for term, spans in value.terms:
                self.provenance.sides(term, slot.positions, spans)
            return slot._replace(unsigned=value.sign > 0 and any(s.unsigned for s in value.items))
        if not isinstance(value, OpenSum):
            return self.builder.constant(dense(value))
        factors, slots = zip(*value.items, strict=True)
        if len(slots) <= FEW_TERMS or slots[0].positions.size >= GATHERED:
            return self.builder.emit(Combine, slots, value.shape, factors=factors)
        weights = np.empty((*value.shape, len(slots)))
        for i, factor in enumerate(factors):
            weights[..., i] = factor
        return self.sum(stacked(slots), weights)

    def _map(self, kind: type[TapeStep], args: Sequence[Any], *settings: Any) -> Slot:
        slots = [self.slot(arg) for arg in args]
        shape = slots[0].positions.shape
        if any(slot.positions.shape != shape for slot in slots):
            shape = np.broadcast_shapes(*(slot.positions.shape for slot in slots))
        return self.builder.emit(kind, [spread(s, shape) for s in slots], shape, settings=settings)

    def _abs(self, slot: Slot) -> Slot:
        """A needless abs would make the kinks inside it concave as well as convex."""
        if slot.unsigned:
            return slot
        sides = self._possible_sides(slot)
        magnitude = self._map(Pair, sides, 1.0) if sides else self._map(Abs, [slot])
        return magnitude._replace(unsigned=True)

    def _possible_sides(self, slot: Slot) -> list[Slot]:
        """u and -u, each 0 where it cannot be positive. Nothing if that spares no kink inside."""
        if not slot.kinked:
            return []
        known = self.builder.range_of(slot)
        if (known.positive & known.negative).all():
            return []
        zero, negated = self.builder.constant(np.zeros(())), self.scale(np.array(-1.0), slot)
        return [
            joined([side, zero], np.where(possible, side.positions, zero.positions))
            for side, possible in ((slot, known.positive), (negated, known.negative))
        ]

    def apply(self, atom: Smooth, *args: Any) -> Slot:
        return self._map(Elementwise, args, atom)

    def _group(self, kind: type[TapeStep], groups: Slot, *settings: Any) -> Slot:
        *shape, width = groups.positions.shape
        return self.builder.emit(kind, [groups], tuple(shape), settings=settings, width=width)

    def sum(self, groups: Any, weights: Any = 1.0) -> Slot:
        groups = self.slot(groups)
        *shape, width = groups.positions.shape
        if width == 0:
            return self.builder.constant(np.zeros(shape))
        return self.builder.emit(Sum, [groups], tuple(shape), factors=[weights], width=width)

    def _term(self, value: Any, shape: tuple[int, ...], factor: Any) -> tuple[Any, Slot]:
        """``factor * value`` as one term. Factors merge only where that cannot round."""
        if isinstance(value, OpenSum) and len(value.items) == 1 and value.shape == shape:
            inner, slot = value.items[0]
            if any(isinstance(f, float) and abs(f) == 1.0 for f in (inner, factor)):
                return inner * factor, slot
        return factor, spread(self.slot(value), shape)

    def _add(self, left: Any, right: Any, sign: float, shape: tuple[int, ...]) -> OpenSum:
        def count(value: Any) -> int:
            return len(value.items) if isinstance(value, OpenSum) and value.shape == shape else 0

        if sign > 0 and count(right) > count(left):
            left, right = right, left
        total: OpenSum = left if count(left) else OpenSum(shape, [self._term(left, shape, 1.0)])
        total.items.append(self._term(right, shape, sign))
        return total

    def extremum(self, sign: float, *args: Any) -> OpenMaximum:
        """The maximum of the arguments, or with ``sign`` -1 their minimum."""
        shape = self.shape

        def extends(value: Any) -> bool:
            return isinstance(value, OpenMaximum) and (value.shape, value.sign) == (shape, sign)

        first = next((arg for arg in args if extends(arg)), None)
        rivals: OpenMaximum = first or OpenMaximum(shape, sign)
        spans, kept = [], len(rivals.items)
        for arg in args:
            at = len(rivals.items)
            if arg is not first and extends(arg):
                rivals.items += arg.items
                rivals.terms += [(t, [(a + at, b + at) for a, b in s]) for t, s in arg.terms]
            elif arg is not first:
                rivals.items.append(spread(self.slot(arg), shape))
            spans.append((0, kept) if arg is first else (at, len(rivals.items)))
        rivals.terms.append((self.builder.term, spans))
        return rivals

    def multiply(self, left: Any, right: Any) -> Any:
        shape = self.shape
        for factor, other in ((left, right), (right, left)):
            if _is_constant(factor):
                factor = factor.item() if factor.size == 1 else np.broadcast_to(factor, shape)
                return OpenSum(shape, [self._term(other, shape, factor)])
        return self.apply(MULTIPLY, left, right)

    def power(self, base: Any, exponent: Any) -> Any:
        number = exponent.item() if _is_constant(exponent) and exponent.ndim == 0 else None
        if number in (1, 2):
            return base if number == 1 else self.apply(SQUARE, base)
        if number != 0.5:
            return self.apply(POWER, base, exponent)
        entries = norm_argument(args_of(self.builder.term)[0], self)
        return self.apply(SQRT, base) if entries is None else self.norm(entries)

    def slot_of(self, node: Expression) -> Slot:
        return self.slot(self._values[id(node)])

    def constant_of(self, node: Expression) -> Array | None:
        value = self._values[id(node)]
        return value if _is_constant(value) else None

    def scale(self, factor: Array, slot: Slot) -> Slot:
        shape = np.broadcast_shapes(factor.shape, slot.positions.shape)
        return self.slot(OpenSum(shape, [(np.broadcast_to(factor, shape), spread(slot, shape))]))

    def concatenate(self, slots: Sequence[Slot]) -> Slot:
        return joined(slots, np.concatenate([slot.positions for slot in slots], axis=-1))

    def norm(self, groups: Slot) -> Slot:
        if groups.width == 0:
            return self.sum(groups)
        if groups.width == 1:
            slot = self._abs(groups.at(groups.positions[..., 0]))
        else:
            # The branch model needs a norm to grow with every kink inside it, which abs ensures.
            slot = self._group(NormStep, self._abs(groups) if groups.kinked else groups)
        if groups.width > 1 or not groups.unsigned:
            self.provenance.sides(self.builder.term, slot.positions, [(0, max(groups.width, 2))])
        return slot

    def largest(self, sign: float, groups: Slot, count: int = 1, further: bool = False) -> Slot:
        """The sum of the ``count`` largest entries of each group, or with ``sign`` -1 smallest."""
        if count >= groups.width:
            return self.sum(groups)
        slot = self._group(LargestStep, groups, sign, count)
        self.provenance.entries(self.builder.term, slot.positions, groups.width, further=further)
        return slot

    def ranked(self, groups: Slot, ranks: Sequence[tuple[int, float]], exact: Formula) -> Slot:
        """A weighted sum of entries by their ranks from the least, whose value is ``exact``.

        Its kinks are those of the sums from the nearer end, whose difference would lose digits.
        """
        top, shape = ranks[0][0] > groups.width / 2, groups.positions.shape[:-1]
        weights: defaultdict[int, float] = defaultdict(float)
        for rank, weight in ranks:
            count = groups.width - rank if top else rank + 1
            weights[count] += weight
            weights[count - 1] -= weight
        tame = self._winsorised(groups, ranks[0][0], ranks[-1][0])
        terms = [
            (weight, self.largest(1.0 if top else -1.0, tame, count, further=True))
            for count, weight in weights.items()
            if count and weight
        ]
        return self._exact(exact, OpenSum(shape, terms), groups)

    def _winsorised(self, groups: Slot, low: int, high: int) -> Slot:
        settings = groups.width, low, high
        slot = self.builder.emit(Winsorise, [groups], groups.positions.shape, settings=settings)
        return slot._replace(unsigned=groups.unsigned)

    def _exact(self, function: Formula, formula: Any, *inputs: Any) -> Slot:
        """The slopes and the kinks of a formula, with the value of a function of the inputs."""
        first = self.slot(formula)
        others = [self.slot(value)._replace(live=False) for value in inputs]
        settings = function, [slot.positions.shape for slot in others]
        return self.builder.emit(
            ExactValue,
            [first, *others],
            first.positions.shape,
            settings=settings,
            alone=id(function),
        )

    def largest_magnitude(self, groups: Slot) -> Slot:
        """One maximum over both signs, which makes far smaller QPs than abs inside max."""
        sides = [groups]
        if not groups.unsigned:
            sides = self._possible_sides(groups) or [groups, self.scale(np.array(-1.0), groups)]
        slot = self._group(LargestStep, self.concatenate(sides), 1.0, 1)
        self.provenance.entries(self.builder.term, slot.positions, groups.width, len(sides) > 1)
        return slot

    def prod(self, groups: Slot) -> Slot:
        """A tree of products, which has the right derivatives at zeros too."""
        if groups.width == 0:
            return self.builder.constant(np.ones(groups.positions.shape[:-1]))
        while (half := groups.width // 2) > 0:
            first, second, odd = map(groups.at, np.split(groups.positions, [half, 2 * half], -1))
            groups = self.concatenate([self.apply(MULTIPLY, first, second), odd])
        return groups.at(groups.positions[..., 0])

    def logsumexp(self, groups: Slot) -> Slot:
        shift = self._group(Shift, groups)
        column = shift.at(shift.positions[..., None])
        centred = self._add(groups, column, -1.0, groups.positions.shape)
        total = self.apply(LOG, self.sum(self.apply(EXP, centred)))
        return self.slot(self._add(total, shift, 1.0, shift.positions.shape))

    def matmul(self, left: Any, right: Any) -> Slot:
        shape = self.shape
        for matrix, other, flip in ((left, right, False), (right, left, True)):
            if _is_constant(matrix) and matrix.ndim == 2:
                slot = self.slot(other)
                if slot.positions.ndim <= 2 and (sp.issparse(matrix) or matrix.size >= GATHERED):
                    if not flip:
                        return self.product(matrix, slot)
                    result = self.product(matrix.T, slot.at(slot.positions.T))
                    return result.at(result.positions.T)
                left, right = (slot, matrix) if flip else (matrix, slot)
        sides = [dense(s) if _is_constant(s) else self.slot(s) for s in (left, right)]
        rows, columns = (s.positions if isinstance(s, Slot) else s for s in sides)
        columns = columns[:, None] if columns.ndim == 1 else columns
        rows, columns = np.atleast_2d(rows)[..., None, :], columns.swapaxes(-1, -2)[..., None, :, :]
        grouped = (*shape, rows.shape[-1])
        self.builder.require(int(np.prod(grouped, dtype=object)))
        rows, columns = (side.reshape(grouped) for side in np.broadcast_arrays(rows, columns))
        first, second = sides
        if not isinstance(first, Slot):
            assert isinstance(second, Slot)
            return self.sum(second.at(columns), rows)
        if not isinstance(second, Slot):
            return self.sum(first.at(rows), columns)
        return self.sum(self.apply(MULTIPLY, first.at(rows), second.at(columns)))

    def product(self, matrix: Any, slot: Slot) -> Slot:
        """A constant matrix times a vector or a matrix."""
        shape = (matrix.shape[0], *slot.positions.shape[1:])
        if sp.issparse(matrix) or np.count_nonzero(matrix) < matrix.size / 4:
            matrix = sp.csr_array(matrix)
        columns = shape[1] if len(shape) == 2 else 1
        self.builder.require(matrix.size * columns if columns > 1 else 0)
        parts = (matrix.data, matrix.indices, matrix.indptr) if sp.issparse(matrix) else (matrix,)
        alone = (matrix.shape, *map(fingerprint, parts))
        return self.builder.emit(Product, [slot], shape, settings=(matrix, columns), alone=alone)
