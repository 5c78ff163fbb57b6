"""Affine functions below the objective and the constraints on each box (McCormick, 1976).

A pass forward takes a plane of each step, on the sides that are needed, and evaluates it on its
arguments' estimates. A pass back gives the slopes of their composition.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dcmodel.arrays import Array
from dcmodel.relaxation.relaxed import Relaxation
from dcmodel.relaxation.relaxed_steps import Interval, Linear, Plane

HUGE = 1e150
"""It stands in for an infinite estimate, so that a slope of 0 cancels it."""

Key = tuple[int, int]
"""The number of a step, and a side."""


def needed_sides(relaxation: Relaxation) -> list[tuple[int, ...]]:
    """For each step. An affine one is exact, and has only the side 1."""
    needs = relaxation.sides(relaxation.root)
    sides = [tuple(s for s, n in zip((1, -1), need, strict=True) if n.any()) for need in needs]
    pairs = zip(relaxation.steps, sides, strict=True)
    return [(1,) if step is None or getattr(step, "affine", False) else own for step, own in pairs]


class Estimates:
    """At one point of each box. An estimate that was not planned for is its range's end."""

    def __init__(
        self,
        relaxation: Relaxation,
        sides: Sequence[tuple[int, ...]],
        ranges: Sequence[Interval],
        points: Array,
    ) -> None:
        self._steps = relaxation.steps
        self._ranges = ranges
        self._values: dict[Key, Array] = {(0, 1): points}
        self._links: dict[Key, list[tuple[Key, Any]]] = {}
        for number, step in enumerate(self._steps[1 : relaxation.straight], 1):
            for side in sides[number]:
                self._links[number, side] = []
                estimate = self._linear if isinstance(step, Linear) else self._nonlinear
                self._values[number, side] = estimate(number, side)

    def below(self, number: int) -> Array:
        return self._values[number, 1]

    def _exact(self, number: int) -> bool:
        return not number or getattr(self._steps[number], "affine", False)

    def _read(self, reader: Key, source: int, side: int, factor: Any) -> Array:
        key = source, 1 if self._exact(source) else side
        if key not in self._values:
            return np.clip(self._ranges[source][side < 0], -HUGE, HUGE)
        self._links[reader].append((key, factor))
        return self._values[key]

    def _linear(self, number: int, side: int) -> Array:
        step = self._steps[number]
        parts = [(s, 1, block) for s, block in step.blocks] if step.affine else step.halves
        terms = [
            block @ self._read((number, side), s, side * sign, block) for s, sign, block in parts
        ]
        return np.asarray(step.total(terms, self._values[0, 1].shape[1]))

    def _near(self, step: Any, source: int) -> Interval:
        found = [self._values[key] for key in ((source, 1), (source, -1)) if key in self._values]
        if self._exact(source):
            return (step.table(found[0]),) * 2
        low, high = self._ranges[source]
        tables = [step.table(np.minimum(np.maximum(one, low), high)) for one in found or [low]]
        return tables[0], tables[-1]

    def _nonlinear(self, number: int, side: int) -> Array:
        step, own, key = self._steps[number], self._ranges[number], (number, side)
        near = [self._near(step, source) for source in step.sources]
        total, all_slopes = usable(
            step.plane(side, own, step.arguments(self._ranges), near), own, side
        )
        for source, slopes in zip(step.sources, all_slopes, strict=True):
            if self._exact(source) or slopes.min() >= 0:
                parts = [(side, slopes)]
            else:
                parts = [(side, np.maximum(slopes, 0.0)), (-side, np.minimum(slopes, 0.0))]
            for which, part in parts:
                total = total + step.total(part * step.table(self._read(key, source, which, part)))
        return np.asarray(total)

    def slopes(self, root: int, weights: Array) -> Array:
        """Those of a non-negative combination of the estimates below a step's entries."""
        adjoints = {(root, 1): weights}
        for key in reversed(self._links):
            if (adjoint := adjoints.pop(key, None)) is None:
                continue
            step = self._steps[key[0]]
            for source, factor in self._links[key]:
                part = (
                    factor.T @ adjoint if isinstance(step, Linear) else step.flat(factor * adjoint)
                )
                adjoints[source] = adjoints[source] + part if source in adjoints else part
        return adjoints.get((0, 1), np.zeros_like(self._values[0, 1]))


def usable(plane: Plane, own: Interval, side: int) -> Plane:
    """The plane, and a level one wherever it is not finite."""
    if all(np.isfinite(np.vdot(part, part)) for part in (plane.offset, *plane.slopes)):
        return plane
    fine = np.abs(plane.offset) < HUGE
    for slopes in plane.slopes:
        finite = np.abs(slopes) < HUGE
        fine = fine & (finite.all(axis=0) if slopes.ndim > own[0].ndim else finite)
    level = np.clip(own[side < 0], -HUGE, HUGE)
    return Plane(
        np.where(fine, plane.offset, level), [np.where(fine, s, 0.0) for s in plane.slopes]
    )
