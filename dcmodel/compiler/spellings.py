"""Two more spellings of a continuous `where`, which `switches.py` cannot read as they stand.

A condition on |u| is two conditions on u. And where two unknowns s and c are compared,

    where(s < c, a, b) = a(min(s, c)) + b(max(s, c)) - a(c)    if a(c) = b(c) for all unknowns
"""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from dcmodel.atoms.arithmetic import DIVIDE, MULTIPLY
from dcmodel.atoms.elementwise import SQUARE
from dcmodel.compiler.builder import Pending, Slot, fingerprint, spread
from dcmodel.compiler.fusion import Choice, OpenSum, Test
from dcmodel.compiler.lines import AGREE, Window
from dcmodel.compiler.switches import READ, Words, as_kinks
from dcmodel.expressions.expression import op_of
from dcmodel.tape.kink_steps import Abs, Compare, Pair, Select
from dcmodel.tape.smooth_steps import Combine

TRIALS = 3
"""At so many random points two rational functions must agree to count as the same."""


def respelled(tape: Words, choice: Choice) -> Slot | None:
    test, sides = choice.test, [choice.first, choice.second]
    if type(test) is not Test or not test.compares or not choice.term.size:
        return None
    slots = [spread(s, choice.term.shape) for s in (*test.args, *sides) if type(s) is Slot]
    if len(slots) < 4:
        return None
    if slots[0].live and slots[1].live:
        return _at_a_moving_knot(tape, choice, test, Window(tape.builder, slots, READ))
    return _on_both_sides(tape, choice, test, slots)


def _on_both_sides(tape: Words, choice: Choice, test: Test, slots: list[Slot]) -> Slot | None:
    """where(|u| < c, a, b) with a constant c > 0, as three pieces in u."""
    builder, inside = tape.builder, slots[0].live
    magnitude, edge = slots[:2] if inside else slots[1::-1]
    inner, outer = slots[2:] if inside else slots[:1:-1]
    absolute, limit = builder.origin(magnitude), builder.origin(edge)
    if not isinstance(absolute, Pending) or absolute.kind is not Abs:
        return None
    if limit is None or isinstance(limit, Pending) or not np.all(limit > 0):
        return None
    u, opposite = spread(absolute.inputs[0], edge.shape), builder.constant(np.array(-limit))
    window = Window(builder, [outer, magnitude], READ)
    above, below = (
        window.rebuilt(window.keys[0], _of_known_sign(tape, window, u, sign)) for sign in (1, -1)
    )
    term = choice.term
    if inside:
        rest = Choice(term, Test(test.term, [opposite, u]), inner, below)
        return as_kinks(tape, Choice(term, Test(test.term, [u, edge]), rest, above))
    rest = Choice(term, Test(test.term, [u, opposite]), below, inner)
    return as_kinks(tape, Choice(term, Test(test.term, [edge, u]), above, rest))


def _of_known_sign(tape: Words, window: Window, u: Slot, sign: int) -> dict[Hashable, Slot]:
    """What |u| is then, and each selection by the sign of u."""
    builder, own = tape.builder, fingerprint(u.positions)

    def stand_in(slot: Slot) -> int | None:
        if fingerprint(spread(slot, u.shape).positions) == own:
            return sign
        origin = builder.origin(slot)
        return None if origin is None or isinstance(origin, Pending) or origin.any() else 0

    known = {window.keys[1]: u if sign > 0 else tape.scale(np.array(-1.0), u)}
    for key, slot in window.slots.items():
        selection = builder.origin(slot)
        if not isinstance(selection, Pending) or selection.kind is not Select:
            continue
        comparison = builder.origin(selection.inputs[0])
        if isinstance(comparison, Pending) and comparison.kind is Compare:
            sides = list(map(stand_in, comparison.inputs))
            if None not in sides:
                holds = op_of(comparison.term).evaluate(*sides)
                known[key] = spread(selection.inputs[1 if holds else 2], u.shape)
    return known


def _at_a_moving_knot(tape: Words, choice: Choice, test: Test, window: Window) -> Slot | None:
    """Either side of the comparison may be the s that the pieces are functions of."""
    smaller, larger, *pieces = window.keys
    for s, c, signs in ((smaller, larger, (-1.0, 1.0)), (larger, smaller, (1.0, -1.0))):
        moving = [window.reads(piece, s, beneath=c) for piece in pieces]
        if not any(moving) or not _meet(tape, window, pieces, s, c):
            continue
        knot, terms = window.slots[c], []
        for piece, sign, moves in zip(pieces, signs, moving, strict=True):
            if moves:
                clipped = tape.map(Pair, [window.slots[s], knot], sign)
                spans = [(0, 1), (1, 2)][:: 1 if sign == signs[0] else -1]
                tape.provenance.sides(choice.term, clipped.positions, spans)
                terms.append(window.rebuilt(piece, {s: clipped, c: knot}))
        if len(terms) == 1:
            return terms[0]
        level = window.rebuilt(pieces[0], {s: knot, c: knot})
        total = OpenSum(knot.shape, [(1.0, terms[0]), (1.0, terms[1]), (-1.0, level)])
        # The sum would lose the digits of a piece that is far smaller than that level.
        pick = partial(_picked, op_of(test.term).evaluate)
        return tape.exact(pick, total, window.slots[smaller], window.slots[larger], *terms)
    return None


def _picked(holds: Any, smaller: Any, larger: Any, first: Any, second: Any) -> Any:
    return np.where(holds(smaller, larger), first, second)


def _meet(tape: Words, window: Window, pieces: list[Hashable], s: Hashable, c: Hashable) -> bool:
    """Whether both are the same rational function at s = c, and have no poles. Two that differ do
    so at almost every point (Schwartz, 1980)."""
    random, shape = np.random.default_rng(0), (TRIALS,) + (1,) * len(window.slots[s].shape)
    found: dict[Hashable, tuple[Any, Any]] = {}

    def value(key: Hashable, finite: bool) -> tuple[Any, Any]:
        """NaN if it may not be finite; and the size of its terms."""
        if key not in found:
            found[key] = computed(key, finite)
        return found[key]

    def computed(key: Hashable, finite: bool) -> tuple[Any, Any]:
        if key in window.constants:
            return window.constants[key], abs(window.constants[key])
        slot, (operation, inputs) = window.slots[key], window.operations.get(key, (None, []))
        if operation is not None and operation.kind is Combine:
            parts = zip(operation.factors, (value(k, finite) for k in inputs), strict=True)
            values, sizes = zip(*((f * v, abs(f) * size) for f, (v, size) in parts), strict=True)
            return sum(values), sum(sizes)
        atom = operation.settings[0] if operation is not None and operation.settings else None
        if atom is MULTIPLY or atom is SQUARE:
            (first, size), (second, other) = value(inputs[0], finite), value(inputs[-1], finite)
            return first * second, size * other
        if atom is DIVIDE and tape.is_divisor(window.slots[inputs[1]]):
            (first, size), (second, _) = value(inputs[0], finite), value(inputs[1], finite)
            return first / second, size / abs(second)
        known = finite or not slot.live or slot.level == 0
        unknown = random.uniform(1, 2, shape) if known else np.nan
        return unknown, unknown

    knot = value(c, True)
    if s in found:  # The knot moves with s.
        return False
    found[s] = knot
    (first, size), (second, other) = (value(piece, False) for piece in pieces)
    return bool(np.all((abs(first - second) <= AGREE * (size + other)) & np.isfinite(size + other)))
