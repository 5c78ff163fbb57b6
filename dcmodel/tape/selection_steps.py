"""The steps that keep a selection, such as a quantile, as accurate as the entries it selects.

The kinks of a selection come from a formula that subtracts, as S(k) - S(k - 1) does for the sums
S(k) of the k largest entries. In floating point that formula is another function.
"""

from collections.abc import Sequence

import numpy as np

from dcmodel.arrays import Array
from dcmodel.expressions.atom import Formula
from dcmodel.tape.smooth_steps import Slopes, TapeStep

WILD = 1e3
"""An entry this many times further from the selected ones than is usual is held constant. So a
subtraction loses at most three digits of the slopes."""
USUAL = 0.25
"""The quantile of the distances that counts as usual. Over half of the entries may be wild."""


class ExactValue(TapeStep):
    """The slopes of its first source, with the value that a function gives on the others."""

    def __init__(self, function: Formula, shapes: Sequence[tuple[int, ...]]) -> None:
        self._function = function
        self._shapes = shapes

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        inputs = map(np.reshape, self.read(work)[1:], self._shapes)
        work[self.out] = np.ravel(self._function(*inputs))
        return (1.0, *[None] * len(self._shapes)), False


class Winsorise(TapeStep):
    """Groups of ``count`` entries, with the wild ones outside the ranks ``low`` to ``high`` drawn
    in and held constant. Near the point, that changes none of the entries of those ranks."""

    def __init__(self, count: int, low: int, high: int) -> None:
        self._count = count
        self._ranks = [low, high]

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        groups = self.sources[0].read(work).reshape(-1, self._count)
        ends = np.partition(groups, self._ranks)[:, self._ranks]
        size = np.abs(ends).max(axis=1, keepdims=True)
        if not (np.abs(groups) > WILD * size).any():
            work[self.out] = groups.ravel()
            return (1.0,), False
        limit = WILD * np.fmax(size, _usual_distance(groups, ends.mean(axis=1, keepdims=True)))
        wild = np.abs(groups) > limit
        work[self.out] = np.where(wild, np.copysign(limit, groups), groups).ravel()
        return (1.0 * ~wild.ravel(),), False


def _usual_distance(groups: Array, middle: Array) -> Array:
    """For each group, among the entries that are not level with its middle."""
    distances = np.sort(np.abs(groups - middle))
    level = np.count_nonzero(distances == 0, axis=1, keepdims=True)
    last = groups.shape[1] - 1
    rank = np.minimum(level + (USUAL * (last - level)).astype(np.intp), last)
    return np.take_along_axis(distances, rank, axis=1)
