"""Collecting operations into a tape: shared ones once, and small like ones as one array step."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain, groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from dcmodel import clock, memory
from dcmodel.arrays import Array, Indices
from dcmodel.compiler.signs import Range, Signs
from dcmodel.expressions.broadcasting import common_shape
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.printing import describe
from dcmodel.tape.kink_steps import KinkStep, Select
from dcmodel.tape.recursion import LONG, NARROW, SCALAR_KINDS, Recursion
from dcmodel.tape.smooth_steps import Source, TapeStep
from dcmodel.tape.tape import Plan

GATHERED = 256
"""Operations with fewer entries than this are merged with their like. Larger ones stay apart,
where they read plain slices."""
_NDIM = attrgetter("ndim")


class Slot(NamedTuple):
    """Where the entries of an expression lie in the work vector."""

    positions: Indices
    """For a single number this may be a NumPy scalar, which is far cheaper to make."""
    level: int = 0
    live: bool = False
    kinked: bool = False
    unsigned: bool = False
    """Whether the entries are constants or kinks that are never negative."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.positions.shape

    @property
    def width(self) -> int:
        """The size of each group along the last axis."""
        return self.positions.shape[-1]

    def at(self, positions: Any) -> Slot:
        own = positions if type(positions) is np.intp else np.asarray(positions)
        return tuple.__new__(Slot, (own, *self[1:]))


def spread(slot: Slot, shape: tuple[int, ...]) -> Slot:
    if slot.positions.shape == shape:
        return slot
    return slot.at(np.broadcast_to(slot.positions, shape))


def joined(slots: Sequence[Slot], positions: Any) -> Slot:
    """Some of the entries of several slots."""
    if len(slots) == 1:
        return slots[0].at(positions)
    return Slot(
        np.asarray(positions),
        max(slot.level for slot in slots),
        any(slot.live for slot in slots),
        any(slot.kinked for slot in slots),
        all(slot.unsigned for slot in slots),
    )


def stacked(slots: Sequence[Slot]) -> Slot:
    return joined(slots, np.moveaxis(np.array([slot.positions for slot in slots]), 0, -1))


@dataclass(slots=True)
class Pending:
    """An operation, before it is merged with its like."""

    kind: type[TapeStep]
    settings: tuple[Any, ...]
    factors: Sequence[Any]
    inputs: Sequence[Slot]
    width: int
    slot: Slot
    term: Expression


def fingerprint(array: Any) -> Hashable:
    if type(array) is np.intp:
        return int(array)
    if isinstance(array, float):
        return array
    if array.size <= GATHERED:
        return int(array) if not array.ndim and array.dtype == np.intp else bytes(array.tobytes())
    return hashlib.sha1(np.ascontiguousarray(array).data, usedforsecurity=False).digest()


@cache
def _makes_kinks(kind: type) -> bool:
    return issubclass(kind, KinkStep | Select)


class Builder:
    """Hands out positions, and records the operations that fill them."""

    def __init__(self, term: Expression) -> None:
        self.term = term
        """The expression being lowered, for messages."""
        self._size = 0
        self._capacity = memory.capacity()
        self._leaves: list[tuple[int, Array]] = []
        self._levels: list[dict[Hashable, list[Pending]]] = []
        """The batches of like operations at each level."""
        self._known: dict[Hashable, Slot] = {}
        self._sources: dict[int, Pending | tuple[Indices, Array]] = {}
        """The operations and the constants, by their first positions."""
        self._signs = Signs()
        self._waiting: list[Pending | tuple[Indices, Array]] = []
        """The operations and constants whose signs have not been needed yet."""

    def range_of(self, slot: Slot) -> Range:
        for item in self._waiting:
            if isinstance(item, tuple):
                self._signs.constant(*item)
            else:
                inputs = [source.positions for source in item.inputs]
                self._signs.operation(
                    item.slot.positions, item.kind, inputs, item.settings, item.factors
                )
        self._waiting.clear()
        return self._signs.of(slot.positions)

    def require(self, entries: int) -> None:
        if self._size + entries > self._capacity:
            raise memory.too_large(
                describe(self.term), self.term.shape, self._size + entries, "arrays"
            )

    def origin(self, slot: Slot) -> Pending | Array | None:
        """The operation or the constant of which a slot is the whole, or a broadcast."""
        found = self._sources.get(int(slot.positions.flat[0])) if slot.positions.size else None
        if found is None:
            return None
        own, origin = found if isinstance(found, tuple) else (found.slot.positions, found)
        if own.shape != slot.positions.shape and common_shape(own.shape, slot.shape) != slot.shape:
            return None
        return (
            origin if (not own.ndim and not slot.shape) or (own == slot.positions).all() else None
        )

    def _allocate(self, shape: tuple[int, ...], size: int) -> Any:
        start = self._size
        if start + size > self._capacity:
            self.require(size)
        self._size = start + size
        return np.arange(start, start + size).reshape(shape) if shape else np.intp(start)

    def leaf(self, data: Array, live: bool = False) -> Slot:
        self._leaves.append((self._size, data))
        return Slot(self._allocate(data.shape, data.size), 0, live)

    def constant(self, data: Array) -> Slot:
        key = (data.shape, fingerprint(data)) if data.ndim else data.tobytes()
        slot = self._known.get(key)
        if slot is None:
            start = self._size
            unsigned = bool((data >= 0).all()) if data.ndim else float(data) >= 0
            self._leaves.append((start, data))
            positions = self._allocate(data.shape, data.size)
            self._known[key] = slot = Slot(positions, 0, False, False, unsigned)
            self._sources[start] = positions, data
            self._waiting.append((positions, data))
        return slot

    def emit(
        self,
        kind: type[TapeStep],
        inputs: Sequence[Slot],
        shape: tuple[int, ...],
        *,
        settings: tuple[Any, ...] = (),
        factors: Sequence[Any] = (),
        width: int = 1,
        alone: Hashable = None,
    ) -> Slot:
        """Record ``kind(*settings, *factors)``, whose inputs hold ``width`` entries per output.

        Merged operations share their ``settings`` and have their ``factors`` concatenated. One
        that cannot be merged passes ``alone``, which then identifies its settings.
        """
        family: Any = (kind, settings if alone is None else alone, width, len(inputs))
        parts: list[Hashable] = [family, shape]
        lives = level = 0  # The first has a bit for each input.
        kinked = False
        for positions, depth, live, bent, _ in inputs:
            parts.append(int(positions) if type(positions) is np.intp else fingerprint(positions))
            lives = 2 * lives + live
            kinked = kinked or bent
            if depth > level:
                level = depth
        for factor in factors:
            parts.append(factor if type(factor) is float else fingerprint(factor))
        key = tuple(parts)
        slot = self._known.get(key)
        if slot is not None:
            return slot
        size, start = math.prod(shape), self._size
        kinked = lives > 0 and (kinked or _makes_kinks(family[0]))
        fields = self._allocate(shape, size), level + 1, lives > 0, kinked, False
        self._known[key] = slot = tuple.__new__(Slot, fields)  # Twice as fast as Slot(...).
        if size:
            batch = (family, lives, None if alone is None and size < GATHERED else key)
            operation = Pending(kind, settings, factors, inputs, width, slot, self.term)
            while level >= len(self._levels):
                self._levels.append({})
            self._levels[level].setdefault(batch, []).append(operation)
            self._sources[start] = operation
            self._waiting.append(operation)
        return slot

    def drop_unread(self, kinds: tuple[type[TapeStep], ...], outputs: Sequence[Slot]) -> None:
        """Operations of these kinds become zeros, if no output depends on them."""
        read = np.zeros(self._size, dtype=bool)
        for output in outputs:
            read[output.positions] = True
        for level in reversed(self._levels):
            clock.check()
            for key, batch in list(level.items()):
                level[key] = kept = []
                for operation in batch:
                    own = operation.slot.positions
                    if read[own].any():
                        for slot in operation.inputs:
                            read[slot.positions] = True
                    elif operation.kind in kinds:
                        self._leaves.append((int(own.flat[0]), np.zeros(own.shape)))
                        continue
                    kept.append(operation)
                if not kept:
                    del level[key]

    def finish(self, root: Expression) -> tuple[Plan, Indices]:
        """Order the batches by level, and give each one a contiguous slice.

        Also returns the position in the work vector of each position that a `Slot` names.
        """
        final = np.empty(self._size, dtype=np.intp)
        template = np.zeros(self._size)
        at = 0
        for start, data in self._leaves:
            if data.ndim:
                final[start : start + data.size] = np.arange(at, at + data.size)
                template[at : at + data.size] = data.ravel()
            else:
                final[start] = at
                template[at] = data
            at += data.size
        steps: list[TapeStep] = []
        sizes, terms = [at], []
        recursions = []
        ordered = (item for level in self._levels for item in level.items())
        for narrow, items in groupby(ordered, lambda item: _narrow(item[1])):
            clock.check()
            keys, batches = zip(*items, strict=True)
            if recursive := narrow and len(batches) >= LONG:
                order, batches = _outputs(chain(*batches)), _by_family(keys, batches)
            slices = []
            for batch in batches:
                outputs = _outputs(batch)
                slices.append(slice(at, at + len(outputs)))
                final[outputs] = np.arange(at, at + len(outputs))
                sizes += [operation.slot.positions.size for operation in batch]
                terms += [operation.term for operation in batch]
                at += len(outputs)
            steps += [_merge(batch, final, out) for batch, out in zip(batches, slices, strict=True)]
            if recursive:
                span = range(len(steps) - len(batches), len(steps))
                recursions.append(Recursion(steps, span, final[order]))
        plan = Plan(steps, recursions, template, np.cumsum(sizes[:-1], dtype=np.intp), terms, root)
        return plan, final


def _narrow(batch: list[Pending]) -> bool:
    if batch[0].kind not in SCALAR_KINDS or len(batch) > NARROW:
        return False
    reads = 0
    for operation in batch:
        reads += operation.inputs[0].positions.size
    return reads * len(batch[0].inputs) <= NARROW


def _flat(parts: list[Indices]) -> Indices:
    if not any(map(_NDIM, parts)):
        return np.array(parts, dtype=np.intp)
    return np.concatenate([part.ravel() for part in parts])


def _outputs(operations: Iterable[Pending]) -> Indices:
    return _flat([operation.slot.positions for operation in operations])


def _by_family(keys: Sequence[Any], batches: Sequence[list[Pending]]) -> tuple[list[Pending], ...]:
    """The batches, joined across their levels."""
    families: dict[Hashable, list[Pending]] = {}
    for family, batch in zip(keys, batches, strict=True):
        families.setdefault(family, []).extend(batch)
    return tuple(families.values())


def _merge(batch: list[Pending], final: Indices, out: slice) -> TapeStep:
    clock.check()
    first = batch[0]
    factors: list[Any] = []
    for i in range(len(first.factors)):
        own = [operation.factors[i] for operation in batch]
        plain = set(map(type, own)) <= {float, np.float64}
        if plain and len(set(own)) == 1:
            factors.append(own[0])
            continue
        sizes = [operation.inputs[i].positions.size for operation in batch]
        if plain:
            factors.append(np.repeat(own, sizes))
        else:
            pairs = zip(own, sizes, strict=True)
            parts = [np.full(n, f) if isinstance(f, float) else f.ravel() for f, n in pairs]
            factors.append(np.concatenate(parts))
    step = first.kind(*first.settings, *factors)
    step.width, step.out = first.width, out
    step.sources = [
        Source(final[_flat([o.inputs[i].positions for o in batch])], slot.live)
        for i, slot in enumerate(first.inputs)
    ]
    return step
