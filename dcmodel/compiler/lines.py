"""Some entries of a tape as functions of one number t, the margin of a condition.

Only the few operations nearest to them are read. Whatever lies beneath those is an unknown.
"""

import heapq
from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from dcmodel.arrays import ROUNDING
from dcmodel.atoms.arithmetic import DIVIDE
from dcmodel.compiler.builder import Builder, Pending, Slot, fingerprint, spread
from dcmodel.tape.kink_steps import Abs, Pair
from dcmodel.tape.smooth_steps import Combine, Elementwise

AGREE = 16 * ROUNDING
"""Two numbers are the same if they differ by at most this share of their terms."""


class Sampled(NamedTuple):
    """g(t) + Σ cⱼ vⱼ for some unknowns v. Each number may be an array over the entries."""

    values: Any
    """Those of g at some points."""
    terms: Any
    """The size of what was added up in them."""
    low: Any
    high: Any
    """These two bound the slope of g."""
    rest: dict[Hashable, Any]

    def times(self, factor: Any) -> "Sampled":
        if isinstance(factor, float) and factor == 1.0:
            return self
        ends = _ordered(factor * self.low, factor * self.high)
        rest = {key: factor * c for key, c in self.rest.items()}
        sizes = abs(factor) * self.terms
        return Sampled(factor * self.values, sizes, *ends, rest)

    def plus(self, other: "Sampled") -> "Sampled":
        rest = dict(self.rest)
        for key, c in other.rest.items():
            rest[key] = total = _sum(rest[key], c) if key in rest else c
            if not (total if isinstance(total, float) else np.count_nonzero(total)):
                del rest[key]
        slopes = _sum(self.low, other.low), _sum(self.high, other.high)
        return Sampled(self.values + other.values, self.terms + other.terms, *slopes, rest)

    def minus(self, other: "Sampled") -> "Sampled":
        return self.plus(other.times(-1.0))


def _ordered(first: Any, second: Any) -> tuple[Any, Any]:
    """A loop on numbers reads many lines for each `where`, so those stay clear of NumPy."""
    if isinstance(first, float) and isinstance(second, float):
        if first <= second:
            return first, second
        if second < first:
            return second, first
    return np.minimum(first, second), np.maximum(first, second)


def _sum(first: Any, second: Any) -> Any:
    """Exactly 0 where the two cancel to rounding."""
    total = first + second
    if isinstance(total, float) and abs(total) > AGREE * abs(first):
        return total
    return total * (abs(total) > AGREE * abs(first))


def _unknown(key: Hashable) -> Sampled:
    return Sampled(0.0, 0.0, 0.0, 0.0, {key: 1.0})


class Window:
    """The operations nearest to some slots of one shape, latest first, and ``read`` for each."""

    def __init__(self, builder: Builder, roots: Sequence[Slot], read: int) -> None:
        self.slots: dict[Hashable, Slot] = {}
        self.constants: dict[Hashable, Any] = {}
        self.operations: dict[Hashable, tuple[Pending, list[Hashable]]] = {}
        """Each with the keys of its inputs."""
        self._builder = builder
        self._shape = roots[0].shape
        self._pending: list[tuple[int, int, Hashable, Pending]] = []
        self.keys = list(map(self._note, roots))
        while self._pending and len(self.operations) < read * len(roots):
            *_, key, operation = heapq.heappop(self._pending)
            self.operations[key] = operation, list(map(self._note, operation.inputs))

    def _note(self, slot: Slot) -> Hashable:
        slot = spread(slot, self._shape)
        key = fingerprint(slot.positions)
        if key not in self.slots:
            self.slots[key] = slot
            origin = self._builder.origin(slot)
            if not isinstance(origin, Pending):
                if origin is not None:
                    self.constants[key] = origin if origin.ndim else float(origin)
            elif origin.kind in (Combine, Elementwise, Pair, Abs):
                heapq.heappush(self._pending, (-slot.level, len(self.slots), key, origin))
        return key

    def reads(self, key: Hashable, pivot: Hashable, beneath: Hashable = None) -> bool:
        """Other than through the slot ``beneath``."""
        inputs = [] if key == beneath else self.operations.get(key, (None, []))[1]
        return key == pivot or any(self.reads(k, pivot, beneath) for k in inputs)

    def rebuilt(self, key: Hashable, replaced: dict[Hashable, Slot]) -> Slot:
        """A slot's formula, with other slots in place of some."""
        if key not in replaced and key in self.operations:
            operation, inputs = self.operations[key]
            slots = [self.rebuilt(k, replaced) for k in inputs]
            if [fingerprint(slot.positions) for slot in slots] != inputs:
                builder, shape = self._builder, self._shape
                factors = [
                    f if isinstance(f, float) else np.broadcast_to(f, shape)
                    for f in operation.factors
                ]
                reader, builder.term = builder.term, operation.term
                replaced[key] = builder.emit(
                    operation.kind, slots, shape, settings=operation.settings, factors=factors
                )
                builder.term = reader
        return replaced.setdefault(key, self.slots[key])


class Lines:
    """The slots of a window as lines, given those of some. Without any, only sums are read."""

    def __init__(self, window: Window, given: dict[Hashable, Sampled]) -> None:
        self._window = window
        self._known = dict(given)
        self._kinks = bool(given)

    @classmethod
    def along(cls, window: Window, margin: Sampled, lead: Hashable, points: Any) -> "Lines":
        """With t = ``margin``, which is solved for its unknown ``lead``."""
        others = {key: c for key, c in margin.rest.items() if key != lead}
        t = Sampled(points, abs(points), 1.0, 1.0, {})
        solved = t.minus(margin._replace(rest=others)).times(1 / margin.rest[lead])
        return cls(window, {key: _unknown(key) for key in others} | {lead: solved})

    def __getitem__(self, key: Hashable) -> Sampled:
        if key not in self._known:
            self._known[key] = self._read(key) or _unknown(key)
        return self._known[key]

    def _read(self, key: Hashable) -> Sampled | None:
        constants = self._window.constants
        if key in constants:
            return Sampled(constants[key], abs(constants[key]), 0.0, 0.0, {})
        if key not in self._window.operations:
            return None
        operation, inputs = self._window.operations[key]
        if operation.kind is Combine:
            terms = (self[k].times(f) for k, f in zip(inputs, operation.factors, strict=True))
            return reduce(Sampled.plus, terms)
        if operation.settings == (DIVIDE,) and inputs[1] in constants:
            return self[inputs[0]].times(1 / constants[inputs[1]])
        if operation.kind is Elementwise or not self._kinks:
            return None
        first = self[inputs[0]]
        if operation.kind is Abs:
            return extreme(1.0, first, first.times(-1.0))
        return extreme(operation.settings[0], first, self[inputs[1]])


def extreme(sign: Any, first: Sampled, second: Sampled) -> Sampled | None:
    """The larger, or where ``sign`` is -1 the smaller. None unless they differ by a g(t)."""
    if first.minus(second).rest:
        return None
    values = sign * np.maximum(sign * first.values, sign * second.values)
    slopes = np.minimum(first.low, second.low), np.maximum(first.high, second.high)
    return Sampled(values, np.maximum(first.terms, second.terms), *slopes, first.rest)
