"""Turning each node of a graph into tape operations."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel import clock, memory
from dcmodel.arrays import Array, Indices, dense
from dcmodel.atoms.arithmetic import MULTIPLY, POWER
from dcmodel.atoms.elementwise import EXP, LOG, SQRT, SQUARE
from dcmodel.atoms.reductions import SUM, SUM_SQUARES
from dcmodel.compiler.builder import GATHERED, Builder, Slot, fingerprint, joined, spread, stacked
from dcmodel.compiler.distances import squared_distances
from dcmodel.compiler.fusion import (
    Choice,
    Magnitude,
    OpenMaximum,
    OpenSum,
    Squares,
    Test,
    is_difference,
)
from dcmodel.compiler.matrix_lowering import MatrixLowering
from dcmodel.compiler.spellings import respelled
from dcmodel.compiler.squares import norm_argument
from dcmodel.compiler.switches import as_kinks
from dcmodel.expressions.atom import Atom, Formula, Smooth
from dcmodel.expressions.black_box import External
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.graph import topological
from dcmodel.expressions.leaves import Constant, Parameter, Variable, key_of, limits_of
from dcmodel.expressions.operations import Exact, Rearrange, Reduce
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
BETWEEN_CHECKS = 2000
"""So many nodes are lowered between two looks at the clock."""
_EXTENSIBLE = frozenset({OpenSum, OpenMaximum, Magnitude, Squares, Choice})
_UNFOLDED = _EXTENSIBLE | {Slot, Test}


def compiled(roots: Sequence[Expression], variables: Sequence[Variable]) -> Tape:
    """The tape that computes these roots from a flat point of these variables."""
    with memory.without_collection():
        lowering = Lowering(roots, variables)
        plan, final = lowering.builder.finish(roots[0])
        lowering.provenance.final = final
        tape = Tape(
            plan,
            sum(variable.size for variable in variables),
            [final[slot.positions.ravel()] for slot in lowering.outputs],
            {parameter: final[slot.positions.ravel()] for parameter, slot in lowering.parameters},
            lowering.provenance,
        )
        vars(lowering).clear()  # Or the collector would go through it all.
    return tape


def _is_constant(value: Any) -> bool:
    return type(value) not in _UNFOLDED


def _is_unit(factor: Any) -> bool:
    return isinstance(factor, float) and abs(factor) == 1.0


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
        self._unknowns = variables
        self._respelled = False
        self._variables = {}
        for variable in variables:
            self.builder.term = variable
            blank = np.broadcast_to(0.0, variable.shape)
            self._variables[key_of(variable)] = self.builder.leaf(blank, live=True)
        self._values: dict[int, Any] = {}
        order = topological(roots)
        memory.require_operations(len(order))
        self._uses = Counter(map(id, chain(roots, *map(args_of, order))))
        # Refuse the first oversized node before allocating even the smaller ones before it.
        for node in order:
            if node._shape and op_of(node) is not None:
                self.builder.term = node
                self.builder.require(node.size)
        with np.errstate(all="ignore"):
            for start in range(0, len(order), BETWEEN_CHECKS):
                clock.check()
                self._visit(order[start : start + BETWEEN_CHECKS])
        self.outputs = [self.slot(self._values[id(root)]) for root in roots]
        if self._respelled and self.provenance.selections:  # A sign may have become a constant.
            self.builder.drop_unread((Select, Compare), self.outputs)

    def _visit(self, nodes: list[Expression]) -> None:
        values, uses, builder = self._values, self._uses, self.builder
        value_of = values.__getitem__
        for node in nodes:
            if type(node) is Constant:
                values[id(node)] = node.data
                continue
            builder.term = node
            value = self._lower(node, list(map(value_of, map(id, args_of(node)))))
            if type(value) in _EXTENSIBLE and uses[id(node)] > 1:
                value = self.slot(value)
            values[id(node)] = value

    def _lower(self, node: Expression, args: list[Any]) -> Any:
        op = op_of(node)
        if op is None:
            return self._leaf(node)
        if _UNFOLDED.isdisjoint(map(type, args)):
            return dense(op.evaluate(*args)).astype(float)
        if op is SQUARE and is_difference(args[0]):
            return Squares(args[0])
        if isinstance(op, Atom):
            return op.lower(self, *args)
        if isinstance(op, Rearrange):
            if len(args) == 1:
                slot = self.slot(args[0])
                return slot.at(op.evaluate(slot.positions))
            slots = [self.slot(arg) for arg in args]
            return joined(slots, op.evaluate(*[slot.positions for slot in slots]))
        if isinstance(op, Reduce):
            return self._reduce(node, op, *args)
        if isinstance(op, External):
            return self.black_box(op, self.slot(args[0]))
        if isinstance(op, Exact):
            return self.exact(op.function, *args)
        slot = self.slot(args[0])
        groups = slot.at(np.moveaxis(slot.positions, op.axis, -1))
        groups = self._winsorised(groups, op.low, op.high)
        return groups.at(np.moveaxis(groups.positions, -1, op.axis))

    def _leaf(self, node: Expression) -> Any:
        if isinstance(node, Variable):
            return self._variables[key_of(node)]
        assert isinstance(node, Parameter)
        self.parameters.append((node, self.builder.leaf(np.zeros(node.shape))))
        return self.parameters[-1][1]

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
        return self.builder.term._shape

    def add(self, left: Any, right: Any, sign: float) -> OpenSum:
        return self._add(left, right, sign, self.builder.term._shape)

    def negate(self, value: Any) -> OpenSum:
        return OpenSum(self.shape, [self._term(value, self.shape, -1.0)])

    def abs(self, value: Any) -> Magnitude:
        return Magnitude(self.slot(value), self.builder.term)

    def is_divisor(self, slot: Slot) -> bool:
        """Whether no point makes it 0: it is fixed, or variables whose bounds leave 0 out."""
        if not slot.live:
            return True
        return slot.level == 0 and bool(np.isin(slot.positions, self._away_from_zero).all())

    @cached_property
    def _away_from_zero(self) -> Indices:
        found = []
        for variable in self._unknowns:
            lower, upper = limits_of(variable)
            away = np.broadcast_to((lower > 0) | (upper < 0), variable.shape)
            found.append(np.asarray(self._variables[key_of(variable)].positions)[away])
        return np.concatenate(found)

    def black_box(self, term: External, slot: Slot) -> Slot:
        shape, width = slot.positions.shape, slot.positions.size
        alone = id(term.function), shape
        return self.builder.emit(
            BlackBox, [slot], (), settings=(term, shape), width=width, alone=alone
        )

    def select(self, condition: Any, first: Any, second: Any) -> Choice:
        sides = [side if type(side) is Choice else self.slot(side) for side in (first, second)]
        test = condition if type(condition) is Test else self.slot(condition)
        return Choice(self.builder.term, test, *sides)

    def test(self, *args: Any) -> Test:
        """A comparison, or a logical operation on tests."""
        return Test(self.builder.term, [a if type(a) is Test else self.slot(a) for a in args])

    def slot(self, value: Any) -> Slot:
        """Give a value its place in the work vector."""
        kind = type(value)
        if kind is Slot:
            return value
        if kind is OpenSum:
            return self._closed_sum(value)
        if kind is OpenMaximum:
            return self._closed_maximum(value)
        if kind is Squares:
            return self.apply(SQUARE, value.terms)
        if kind is Magnitude:
            if (slot := self._abs(value.argument)) is not value.argument:
                self.provenance.signs(value.term, slot.positions)
            return slot
        if kind is Choice or kind is Test:
            reader, self.builder.term = self.builder.term, value.term
            slot = self._closed_choice(value) if kind is Choice else self._closed_test(value)
            self.builder.term = reader
            return slot
        return self.builder.constant(value if kind is np.ndarray else dense(value))

    def _closed_choice(self, choice: Choice) -> Slot:
        if kinks := as_kinks(self, choice):
            return kinks
        if kinks := respelled(self, choice):
            self._respelled = True
            return kinks
        condition = self.slot(choice.test)
        if condition.live:
            self.provenance.selections.add(id(choice.term))
        return self.map(Select, [condition, choice.first, choice.second])

    def _closed_test(self, test: Test) -> Slot:
        return self.map(Compare if test.compares else Logic, test.args, op_of(test.term))

    def _closed_maximum(self, value: OpenMaximum) -> Slot:
        items = value.items
        if len(items) == 2:
            slot = self.builder.emit(Pair, items, value.shape, settings=(value.sign,))
        else:
            slot = self._group(LargestStep, stacked(items), value.sign, 1)
        for term, spans in value.terms:
            self.provenance.sides(term, slot.positions, spans)
        if value.sign > 0 and True in [item.unsigned for item in items]:
            return Slot(*slot[:4], True)
        return slot

    def _closed_sum(self, value: OpenSum) -> Slot:
        factors, slots = zip(*value.items)  # noqa: B905
        if len(slots) <= FEW_TERMS or slots[0].positions.size >= GATHERED:
            return self.builder.emit(Combine, slots, value.shape, factors=factors)
        weights = np.empty((*value.shape, len(slots)))
        for i, factor in enumerate(factors):
            weights[..., i] = factor
        return self.sum(stacked(slots), weights)

    def map(self, kind: type[TapeStep], args: Sequence[Any], *settings: Any) -> Slot:
        """An entrywise step."""
        slots = list(map(self.slot, args))
        shape = slots[0].positions.shape
        for slot in slots:
            if slot.positions.shape != shape:
                shape = np.broadcast_shapes(*(slot.positions.shape for slot in slots))
                slots = [spread(slot, shape) for slot in slots]
                break
        return self.builder.emit(kind, slots, shape, settings=settings)

    def _abs(self, slot: Slot) -> Slot:
        """A needless abs would make the kinks inside it concave as well as convex."""
        if slot.unsigned:
            return slot
        sides = self._possible_sides(slot)
        magnitude = self.map(Pair, sides, 1.0) if sides else self.map(Abs, [slot])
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
        return self.map(Elementwise, args, atom)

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
        if type(value) is OpenSum and len(value.items) == 1 and value.shape == shape:
            inner, slot = value.items[0]
            if _is_unit(factor) or _is_unit(inner):
                return inner * factor, slot
        slot = value if type(value) is Slot else self.slot(value)
        return factor, spread(slot, shape) if shape else slot

    def _add(self, left: Any, right: Any, sign: float, shape: tuple[int, ...]) -> OpenSum:
        first = len(left.items) if type(left) is OpenSum and left.shape == shape else 0
        second = len(right.items) if type(right) is OpenSum and right.shape == shape else 0
        if sign > 0 and second > first:
            left, right, first = right, left, second
        total: OpenSum = left if first else OpenSum(shape, [self._term(left, shape, 1.0)])
        total.items.append(self._term(right, shape, sign))
        return total

    def extremum(self, sign: float, *args: Any) -> OpenMaximum:
        """The maximum of the arguments, or with ``sign`` -1 their minimum."""
        shape = self.shape
        extensible = [type(a) is OpenMaximum and a.shape == shape and a.sign == sign for a in args]
        first = args[extensible.index(True)] if True in extensible else None
        rivals: OpenMaximum = first or OpenMaximum(shape, sign, [], [])
        spans, kept = [], len(rivals.items)
        for arg, extends in zip(args, extensible, strict=True):
            at = len(rivals.items)
            if arg is not first and extends:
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
        return self.exact(exact, OpenSum(shape, terms), groups)

    def _winsorised(self, groups: Slot, low: int, high: int) -> Slot:
        settings = groups.width, low, high
        slot = self.builder.emit(Winsorise, [groups], groups.positions.shape, settings=settings)
        return slot._replace(unsigned=groups.unsigned)

    def exact(self, function: Formula, formula: Any, *inputs: Any) -> Slot:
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
