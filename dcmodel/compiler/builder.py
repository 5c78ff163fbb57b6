"""Collecting operations into a tape: shared ones once, and small like ones as one array step."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np

from dcmodel import memory
from dcmodel.arrays import Array, Indices
from dcmodel.compiler.signs import Signs
from dcmodel.expressions.atom import Range
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.printing import describe
from dcmodel.tape.kink_steps import KinkStep, Select
from dcmodel.tape.recursion import LONG, NARROW, SCALAR_KINDS, Recursion
from dcmodel.tape.smooth_steps import Source, TapeStep
from dcmodel.tape.tape import Plan

GATHERED = 256
"""Operations with fewer entries than this are merged with their like. Larger ones stay apart,
where they read plain slices."""


class Slot(NamedTuple):
    """Where the entries of an expression lie in the work vector."""

    positions: Indices
    level: int = 0
    live: bool = False
    kinked: bool = False
    unsigned: bool = False
    """Whether the entries are constants or kinks that are never negative."""

    @property
    def width(self) -> int:
        """The size of each group along the last axis."""
        return self.positions.shape[-1]

    def at(self, positions: Any) -> Slot:
        return Slot(np.asarray(positions), *self[1:])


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


@dataclass
class _Pending:
    kind: type[TapeStep]
    settings: tuple[Any, ...]
    factors: Sequence[Any]
    inputs: Sequence[Slot]
    width: int
    slot: Slot
    term: Expression


def fingerprint(array: Any) -> Hashable:
    if isinstance(array, float):
        return array
    if array.size <= GATHERED:
        return bytes(array.tobytes())
    return hashlib.sha1(np.ascontiguousarray(array).data, usedforsecurity=False).digest()


class Builder:
    """Hands out positions, and records the operations that fill them."""

    def __init__(self, term: Expression) -> None:
        self.term = term
        """The expression being lowered, for messages."""
        self._size = 0
        self._capacity = memory.capacity()
        self._leaves: list[tuple[int, Array]] = []
        self._batches: dict[Hashable, list[_Pending]] = {}
        self._known: dict[Hashable, Slot] = {}
        self._signs = Signs()
        self._waiting: list[_Pending | tuple[Indices, Array]] = []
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

    def _allocate(self, shape: tuple[int, ...], size: int) -> Indices:
        self.require(size)
        self._size += size
        return np.arange(self._size - size, self._size).reshape(shape)

    def leaf(self, data: Array, live: bool = False) -> Slot:
        self._leaves.append((self._size, data))
        return Slot(self._allocate(data.shape, data.size), 0, live)

    def constant(self, data: Array) -> Slot:
        key = (data.shape, fingerprint(data))
        if key not in self._known:
            self._known[key] = self.leaf(data)._replace(unsigned=bool((data >= 0).all()))
            self._waiting.append((self._known[key].positions, data))
        return self._known[key]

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
        key: Any = (
            family,
            shape,
            *(fingerprint(slot.positions) for slot in inputs),
            *(fingerprint(factor) for factor in factors),
        )
        if key in self._known:
            return self._known[key]
        size = 1
        for extent in shape:
            size *= extent
        lives = tuple(slot.live for slot in inputs)
        level = 1 + max(slot.level for slot in inputs)
        kinked = any(lives) and (
            issubclass(kind, KinkStep | Select) or any(s.kinked for s in inputs)
        )
        self._known[key] = slot = Slot(self._allocate(shape, size), level, any(lives), kinked)
        if size:
            batch: Any = (level, family, lives, None if alone is None and size < GATHERED else key)
            operation = _Pending(kind, settings, factors, inputs, width, slot, self.term)
            self._batches.setdefault(batch, []).append(operation)
            self._waiting.append(operation)
        return slot

    def finish(self, root: Expression) -> tuple[Plan, Indices]:
        """Order the batches by level, and give each one a contiguous slice.

        Also returns the position in the work vector of each position that a `Slot` names.
        """
        final = np.empty(self._size, dtype=np.intp)
        template = np.zeros(self._size)
        at = 0
        for start, data in self._leaves:
            final[start : start + data.size] = np.arange(at, at + data.size)
            template[at : at + data.size] = data.ravel()
            at += data.size
        steps: list[TapeStep] = []
        starts, terms = [], []
        recursions = []
        ordered = sorted(self._batches.items(), key=lambda item: item[1][0].slot.level)
        for narrow, items in groupby(ordered, lambda item: _narrow(item[1])):
            keys, batches = zip(*items, strict=True)
            if recursive := narrow and len(batches) >= LONG:
                order, batches = _outputs(chain(*batches)), _by_family(keys, batches)
            slices = []
            for batch in batches:
                outputs = _outputs(batch)
                slices.append(slice(at, at + len(outputs)))
                final[outputs] = np.arange(at, at + len(outputs))
                for operation in batch:
                    starts.append(at)
                    terms.append(operation.term)
                    at += operation.slot.positions.size
            steps += [_merge(batch, final, out) for batch, out in zip(batches, slices, strict=True)]
            if recursive:
                span = range(len(steps) - len(batches), len(steps))
                recursions.append(Recursion(steps, span, final[order]))
        plan = Plan(steps, recursions, template, np.array(starts, dtype=np.intp), terms, root)
        return plan, final


def _narrow(batch: list[_Pending]) -> bool:
    reads = sum(len(o.inputs) * o.inputs[0].positions.size for o in batch[: NARROW + 1])
    return batch[0].kind in SCALAR_KINDS and reads <= NARROW


def _outputs(operations: Iterable[_Pending]) -> Indices:
    return np.concatenate([operation.slot.positions.ravel() for operation in operations])


def _by_family(
    keys: Sequence[Any], batches: Sequence[list[_Pending]]
) -> tuple[list[_Pending], ...]:
    """The batches, joined across their levels."""
    families: dict[Hashable, list[_Pending]] = {}
    for (_, *family), batch in zip(keys, batches, strict=True):
        families.setdefault(tuple(family), []).extend(batch)
    return tuple(families.values())


def _merge(batch: list[_Pending], final: Indices, out: slice) -> TapeStep:
    first = batch[0]
    factors: list[Any] = []
    for i, factor in enumerate(first.factors):
        if all(isinstance(o.factors[i], float) and o.factors[i] == factor for o in batch):
            factors.append(factor)
        else:
            parts = [
                np.full(o.inputs[i].positions.size, o.factors[i])
                if isinstance(o.factors[i], float)
                else o.factors[i].ravel()
                for o in batch
            ]
            factors.append(np.concatenate(parts))
    step = first.kind(*first.settings, *factors)
    step.width, step.out = first.width, out
    step.sources = [
        Source(final[np.concatenate([o.inputs[i].positions.ravel() for o in batch])], slot.live)
        for i, slot in enumerate(first.inputs)
    ]
    return step
