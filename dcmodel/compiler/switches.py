"""A `where` that is seen to be continuous, as the kinks that it has.

Its conditions, and those of any `where` that is one of its sides, must compare one quantity t with
constants. These are the knots, and one piece holds between each two. Then there are two ways:

    where(t > 0, a, b) = max(a, b)                              if a - b is 0 at 0, and never falls
                       = a(max(t, 0)) + b(min(t, 0)) - a(0)     if a(0) = b(0), term by term

Any other `where` stays a selection, whose kink only cuts can show.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from dcmodel.arrays import Array
from dcmodel.atoms.arithmetic import DIVIDE, MULTIPLY
from dcmodel.compiler.builder import Builder, Slot, spread
from dcmodel.compiler.fusion import Choice, OpenSum, Test
from dcmodel.compiler.lines import AGREE, Lines, Sampled, Window, extreme
from dcmodel.expressions.atom import Formula
from dcmodel.expressions.expression import Expression, op_of
from dcmodel.tape.kink_steps import Pair
from dcmodel.tape.provenance import Provenance
from dcmodel.tape.smooth_steps import Combine, Elementwise, TapeStep

MOST_PARTS = 100
"""The most choices, conditions and sides that are read together."""
GLANCE, READ = 1, 6
"""How many operations are read for each of those: first a few, which show most maxima, and then
more."""


class Words(Protocol):
    """What is needed of `Lowering`."""

    builder: Builder
    provenance: Provenance

    def slot(self, value: Any) -> Slot: ...
    def scale(self, factor: Array, slot: Slot) -> Slot: ...
    def map(self, kind: type[TapeStep], args: Sequence[Any], *settings: Any) -> Slot: ...
    def is_divisor(self, slot: Slot) -> bool: ...
    def exact(self, function: Formula, formula: Any, *inputs: Any) -> Slot: ...


class _Knot(NamedTuple):
    t: Any
    terms: list[tuple[Expression, bool]]
    """Each `where` that switches only here, and whether its first side is the one above."""


def as_kinks(tape: Words, choice: Choice) -> Slot | None:
    parts = list(_parts(choice))
    tests = [part for part in parts if type(part) is Test and part.compares]
    if len(parts) > MOST_PARTS or not tests or not choice.term.size or not all(map(_plain, parts)):
        return None
    glance = _Piecewise(tape, choice, parts, tests, GLANCE).lowered(clips=False)
    return glance or _Piecewise(tape, choice, parts, tests, READ).lowered(clips=True)


def _parts(choice: Choice) -> Iterator[Any]:
    pending: list[Any] = [choice]
    for _ in range(MOST_PARTS + 1):
        if not pending:
            return
        yield (part := pending.pop())
        pending += part[1:] if type(part) is Choice else part.args if type(part) is Test else ()


def _plain(part: Any) -> bool:
    """Whether it has no fixed mask for a condition."""
    if type(part) is Test:
        return part.compares or all(type(arg) is Test for arg in part.args)
    return type(part) is Slot or type(part.test) is Test


class _Piecewise:
    def __init__(
        self, tape: Words, choice: Choice, parts: list[Any], tests: list[Test], read: int
    ) -> None:
        self._tape = tape
        self._choice = choice
        self._parts = parts
        self._tests = tests
        self._shape = shape = choice.term.shape
        slots = [part for part in parts if type(part) is Slot]
        self._window = Window(tape.builder, [spread(slot, shape) for slot in slots], read)
        self._keys = dict(zip(map(id, slots), self._window.keys, strict=True))
        self._sums = Lines(self._window, {})
        self._margin = self._margin_of(tests[0], self._sums)
        self._flips: dict[int, tuple[int, bool]] = {}
        """For each comparison, the number of its knot and whether it holds above that."""

    def _margin_of(self, test: Test, lines: Lines) -> Sampled:
        smaller, larger = (lines[self._keys[id(side)]] for side in test.args)
        return larger.minus(smaller)

    def lowered(self, clips: bool) -> Slot | None:
        window, margin = self._window, self._margin
        usable = (k for k, c in margin.rest.items() if window.slots[k].live and np.all(c))
        lead = next(usable, None)
        if lead is None or not np.isfinite(margin.terms).all():
            return None
        knots = self._knots(Lines.along(window, margin, lead, 0.0))
        if not knots:
            return None
        # Place 2i lies below knot i, and place 2i + 1 on it.
        held = [self._piece(place) for place in range(2 * len(knots) + 1)]
        if any(held[i] not in (held[i - 1], held[i + 1]) for i in range(1, len(held), 2)):
            return None
        kept = [i for i in range(len(knots)) if held[2 * i] != held[2 * i + 2]]
        pieces = [held[0], *(held[2 * i + 2] for i in kept)]
        knots = [knots[i] for i in kept]
        if not knots:
            return window.slots[pieces[0]]
        points = np.array([np.broadcast_to(knot.t, self._shape) for knot in knots])
        lines = Lines.along(window, margin, lead, points)
        pivots = self._pivots() if clips else ()
        clipped = (self._as_clips(pieces, knots, lines, pivot) for pivot in pivots)
        return self._as_extremes(pieces, knots, lines) or next(filter(None, clipped), None)

    def _pivots(self) -> Iterator[Hashable]:
        """The slots that might stand for t. In where(s > c, k * (s - c), 0) that is a factor."""
        window = self._window
        sides = [self._keys[id(side)] for side in self._tests[0].args]
        alone = len(self._margin.rest) == 1
        yield next(iter(self._margin.rest)) if alone else sides[sides[0] in window.constants]
        for operation, inputs in window.operations.values():
            if operation.kind is Elementwise:
                yield from (key for key in inputs if window.slots[key].live)

    def _knots(self, lines: Lines) -> list[_Knot] | None:
        """In ascending order, which must be the same for all entries."""
        found = []
        for test in self._tests:
            margin = self._margin_of(test, lines)
            rising = bool(np.all(margin.low > 0))
            straight = np.all(margin.low == margin.high) and (rising or np.all(margin.low < 0))
            t = -margin.values / margin.low if straight else np.nan
            if margin.rest or not np.isfinite(t).all():
                return None
            found.append((t, AGREE * margin.terms / abs(margin.low), test, rising))
        knots: list[_Knot] = []
        for t, error, test, rising in sorted(found, key=lambda one: np.ravel(one[0])[0]):
            if not knots or np.all(t > knots[-1].t + error):
                knots.append(_Knot(t, []))
            elif not np.all(abs(t - knots[-1].t) <= error):
                return None
            self._flips[id(test)] = len(knots) - 1, rising
        choices = [part for part in self._parts if type(part) is Choice]
        for part in choices:
            once = sum(other.term is part.term for other in choices) == 1
            if once and part.test.compares and part.term.shape == self._shape:  # type: ignore[union-attr]
                number, rising = self._flips[id(part.test)]
                knots[number].terms.append((part.term, rising))
        return knots

    def _piece(self, place: int) -> Hashable:
        def truth(test: Any) -> Any:
            if not test.compares:
                return op_of(test.term).evaluate(*map(truth, test.args))
            number, rising = self._flips[id(test)]
            return 1 * op_of(test.term).evaluate(0, (place - 2 * number - 1) * (2 * rising - 1))

        part: Any = self._choice
        while type(part) is Choice:
            part = part.first if truth(part.test) else part.second
        return self._keys[id(part)]

    def _show(self, knot: _Knot, kink: Slot, above: int) -> None:
        """The branch with the number ``above`` is the one above the knot."""
        for term, rising in knot.terms:
            spans = [(0, 1), (1, 2)][:: 1 if rising != above else -1]
            self._tape.provenance.sides(term, kink.positions, spans)

    def _as_extremes(self, pieces: list[Hashable], knots: list[_Knot], lines: Lines) -> Slot | None:
        """Each piece in turn is joined to all those below it."""
        signs = []
        below: Sampled | None = lines[pieces[0]]
        for i, piece in enumerate(pieces[1:]):
            assert below is not None
            gap = lines[piece].minus(below)
            meets = abs(gap.values) <= AGREE * gap.terms
            meets = np.broadcast_to(meets & np.isfinite(gap.terms), (len(knots), *self._shape))[i]
            if gap.rest or not np.all(meets & ((gap.low >= 0) | (gap.high <= 0))):
                return None
            up, down = np.all(gap.low >= 0), np.all(gap.high <= 0)
            signs.append(1.0 if up else -1.0 if down else np.where(gap.low >= 0, 1.0, -1.0))
            below = extreme(signs[-1], below, lines[piece])
        tape = self._tape
        total, *others = (self._window.slots[piece] for piece in pieces)
        for sign, above, knot in zip(signs, others, knots, strict=True):
            if isinstance(sign, float):
                kink = tape.map(Pair, [above, total], sign)
                total = kink._replace(unsigned=sign > 0 and (above.unsigned or total.unsigned))
            else:
                kink = tape.map(Pair, [tape.scale(sign, side) for side in (above, total)], 1.0)
                total = tape.scale(sign, kink)
            self._show(knot, kink, above=0)
        return total

    def _as_clips(
        self, pieces: list[Hashable], knots: list[_Knot], lines: Lines, pivot: Hashable
    ) -> Slot | None:
        """Each piece reads t clipped to its own interval."""
        window, tape = self._window, self._tape
        line = lines[pivot]
        rising = bool(np.all(line.low > 0))
        if line.rest or not (rising or np.all(line.high < 0)):
            return None
        line = self._snapped(line)
        levels = []
        for at, pair in zip(line.values, pairwise(pieces), strict=True):
            first, second = (self._level(piece, pivot, at) for piece in pair)
            gap = first.minus(second)
            meets = (abs(gap.values) <= AGREE * gap.terms) & np.isfinite(gap.values)
            if gap.rest or not np.all(meets):
                return None
            levels.append(first)
        moving = [i for i, piece in enumerate(pieces) if piece not in window.constants]
        if not moving or not all(self._smooth(pieces[i], pivot) for i in moving):
            return None
        terms = []
        for i in moving:
            clipped = window.slots[pivot]
            for k in range(max(i - 1, 0), min(i + 1, len(knots))):
                edge = tape.builder.constant(np.array(line.values[k]))
                clipped = tape.map(Pair, [clipped, edge], 1.0 if (k < i) == rising else -1.0)
                self._show(knots[k], clipped, above=0 if k < i else 1)
            terms.append((1.0, window.rebuilt(pieces[i], {pivot: clipped})))
        # Between two pieces that move, f keeps the level at which the first has ended.
        excess = reduce(
            Sampled.plus, (levels[i - 1] for i in moving[1:]), Sampled(0.0, 0.0, 0.0, 0.0, {})
        )
        common = [
            (-1.0, tape.scale(np.asarray(c), window.slots[k])) for k, c in excess.rest.items()
        ]
        if len(terms) == 1:
            return terms[0][1]
        if not np.any([levels[i - 1].values for i in moving[1:]]):
            return tape.slot(OpenSum(self._shape, [*terms, *common]))
        offset = spread(tape.builder.constant(np.array(excess.values, dtype=float)), self._shape)
        # The sum would lose the digits of a piece that is far smaller than those levels.
        own = dict(zip(moving, (slot for _, slot in terms), strict=True))
        values = [own.get(i, window.slots[piece]) for i, piece in enumerate(pieces)]
        pick = partial(_picked, (1 if rising else -1), line.values)
        total = OpenSum(self._shape, [*terms, (-1.0, offset), *common])
        return tape.exact(pick, total, window.slots[pivot], *values)

    def _snapped(self, line: Sampled) -> Sampled:
        """The pivot's values at the knots come from solving for t. Where they are 0, or a constant
        of the conditions, but for that rounding, they are made exactly so."""
        constants = self._window.constants
        sides = (self._keys[id(side)] for test in self._tests for side in test.args)
        values = line.values
        for exact in (0.0, *(constants[key] for key in sides if key in constants)):
            values = np.where(abs(line.values - exact) <= AGREE * line.terms, exact, values)
        return line._replace(values=values)

    def _level(self, key: Hashable, pivot: Hashable, at: Any) -> Sampled:
        """A slot with the pivot ``at``: a number, plus any terms that do not read the pivot."""
        value, size = self._value(key, pivot, at)
        if not np.isnan(value).all():
            return Sampled(value, size, 0.0, 0.0, {})
        operation, inputs = self._window.operations.get(key, (None, []))
        if operation is not None and operation.kind is Combine:
            parts = zip(inputs, operation.factors, strict=True)
            return reduce(Sampled.plus, (self._level(k, pivot, at).times(f) for k, f in parts))
        if self._window.reads(key, pivot):
            return Sampled(value, size, 0.0, 0.0, {})
        return Sampled(0.0, 0.0, 0.0, 0.0, {key: 1.0})

    def _value(self, key: Hashable, pivot: Hashable, at: Any) -> tuple[Any, Any]:
        """That of a slot with the pivot ``at``, or NaN if unknown; and the size of its terms."""
        window = self._window
        if key == pivot or key in window.constants:
            value = at if key == pivot else window.constants[key]
            return value, abs(value)
        operation, inputs = window.operations.get(key, (None, []))
        if operation is None or operation.kind not in (Combine, Elementwise):
            return np.nan, 0.0
        values, sizes = zip(*(self._value(k, pivot, at) for k in inputs), strict=True)
        if operation.kind is Combine:
            total = sum(f * v for f, v in zip(operation.factors, values, strict=True))
            size = sum(abs(f) * s for f, s in zip(operation.factors, sizes, strict=True))
            return np.where(abs(total) <= AGREE * size, 0.0, total), size
        atom = operation.settings[0]
        value = atom.evaluate(*(np.asarray(v, dtype=float) for v in values))
        # A factor of 0 settles a product with a parameter. A variable might have a pole there.
        for i in range((atom is MULTIPLY) + (atom in (MULTIPLY, DIVIDE))):
            other = inputs[1 - i]
            if not window.slots[other].live or (atom is MULTIPLY and self._entire(other)):
                value = np.where(values[i] == 0, 0.0, value)
        return value, np.nan_to_num(abs(value))

    def _entire(self, key: Hashable) -> bool:
        """Whether it is a sum of variables and constants, and so finite everywhere."""
        return all(self._window.slots[k].level == 0 for k in self._sums[key].rest)

    def _smooth(self, key: Hashable, pivot: Hashable) -> bool:
        """Whether no kink lies between a slot and the pivot."""
        if key == pivot or not self._window.reads(key, pivot):
            return True
        operation, inputs = self._window.operations[key]
        smooth = operation.kind in (Combine, Elementwise)
        return smooth and all(self._smooth(k, pivot) for k in inputs)


def _picked(sign: int, edges: Any, u: Any, *pieces: Any) -> Any:
    return np.select([sign * u < sign * edge for edge in edges], pieces[:-1], pieces[-1])
