"""The points at which the smooth terms of a lifted model are exact. Each round adds some."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from dcmodel.arrays import Array, Mask
from dcmodel.relaxation.relaxed_steps import Interval

CLOSE = 1e-3
"""A knot within this share of a piece from its end would make little progress."""


class Approximation:
    """A table has a row for each entry, and NaN where a column does not concern that entry."""

    def __init__(self) -> None:
        self._touches: defaultdict[Hashable, list[Array]] = defaultdict(list)
        self._knots: defaultdict[Hashable, list[Array]] = defaultdict(list)

    def touches(self, key: Hashable, first: Array) -> Array:
        """The arguments at which tangents touch, after the ``first``."""
        return np.concatenate([first, *self._touches[key]], axis=-1)

    def touch(self, key: Hashable, argument: Array, entries: Mask) -> int:
        """Returns how many tangents are new."""
        for old in self._touches[key]:
            same = np.isclose(old, argument, rtol=1e-10, atol=0)
            entries = entries & ~(same.all(axis=0) if same.ndim > 2 else same)
        if entries.any():
            self._touches[key].append(np.where(entries, argument, np.nan))
        return int(entries.sum())

    def knots(self, key: Hashable, argument: Interval) -> Array:
        """In ascending order, from end to end of each range, and then NaN."""
        low, high = argument
        inner = [np.where((low < k) & (k < high), k, np.nan) for k in self._knots[key]]
        table = np.sort(np.hstack([low, *inner, high]), axis=1)
        return table[:, ~np.isnan(table).all(axis=0)]

    def split(
        self, key: Hashable, argument: Interval, at: Array, entries: Mask, halving: bool
    ) -> int:
        """Add a knot at each entry's point. With ``halving``, a piece that ends there is halved."""
        table, count = self.knots(key, argument), 0
        ends = table[:, :-1], table[:, 1:]
        shares = (at - ends[0]) / (ends[1] - ends[0])
        wide = entries & (ends[1] - ends[0] > 1e-9 * np.abs(at))
        least = CLOSE if halving else 1e-7
        inside = wide & (least < shares) & (shares < 1 - least)
        chosen = [(inside, at)]
        for end in (0, 1) if halving else ():
            chosen.append((wide & (np.abs(shares - end) <= least), (ends[0] + ends[1]) / 2))
        for pieces, knots in chosen:
            if pieces.any():
                self._knots[key].append(
                    np.fmax.reduce(np.where(pieces, knots, np.nan), axis=1, keepdims=True)
                )
                count += int(pieces.any(axis=1).sum())
        return count
