"""Branch and bound in the unknowns themselves, on batches of boxes.

1. Take the boxes with the lowest bounds from the pool.
2. Bound each, and offer the points at which its relaxation is low.
3. Drop those whose bound reaches the cutoff, and halve the others along the unknown that is most
   to blame for the gap.
"""

import time
from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from dcmodel import clock, memory
from dcmodel.arrays import ROUNDING, Array, Mask
from dcmodel.proof.bounding import Bounder
from dcmodel.relaxation.propagation import rounded_inward
from dcmodel.relaxation.relaxed import Relaxation

BATCH_NUMBERS, BATCH_BOXES = 50_000, (8, 1024)
"""A batch's largest array has about so many numbers, within these limits on its boxes."""
BATCHES = 16
"""The most that are taken from the pool at once."""
POOL_BYTES = 200e6
"""In a larger pool the newest boxes go first. That is depth-first search, and stops its growth."""

Offer = Callable[[Array], float]
"""It hears of some points, and returns the cutoff."""


class Boxes(NamedTuple):
    """Views of the rows of a pool, which has a column for each box."""

    bounds: Array
    lower: Array
    upper: Array
    points: Array


def boxes_of(pool: Array) -> Boxes:
    return Boxes(pool[0], *np.split(pool[1:], 3))


class Tree:
    """An interruption at any moment leaves `bound` valid."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._bounder = Bounder(relaxation)
        lower, upper = relaxation.lower, relaxation.upper
        self.pool = np.concatenate([[-np.inf], lower, upper, lower / 2 + upper / 2])[:, None]
        self.closed = np.inf
        """A lower bound on all that has left the pool."""
        self.count = 0
        """How many boxes were bounded."""
        self.corners: list[Array] = []
        """Boxes below the cutoff that are too small to be halved. The caller must settle them."""
        self._span = np.where(upper > lower, upper - lower, 1.0)[:, None]
        largest = max(step.size for step in relaxation.steps[1:])
        largest = max(largest, relaxation.size**2 // 2, relaxation.entries // 20)
        self.batch = int(np.clip(BATCH_NUMBERS // largest, *BATCH_BOXES))
        self._room = min(POOL_BYTES, memory.limit() / 20) // self.pool.nbytes

    @property
    def bound(self) -> float:
        waiting = [self.pool[0].min(initial=np.inf), *(c[0].min() for c in self.corners)]
        return float(min(self.closed, *waiting))

    @property
    def open(self) -> int:
        return int(self.pool.shape[1])

    def promising(self) -> Array:
        """The point of the box with the lowest bound."""
        return boxes_of(self.pool).points[:, self.pool[0].argmin()]

    def advance(self, cutoff: float, offer: Offer) -> None:
        pool = self.pool
        take = min(self.batch * int(np.clip(self.open // (16 * self.batch), 1, BATCHES)), self.open)
        chosen = np.zeros(self.open, dtype=bool)
        chosen[
            np.argpartition(pool[0], take - 1)[:take]
            if self.open < self._room
            else slice(-take, None)
        ] = True
        parts, pending = [pool[:, ~chosen]], pool[:, chosen]
        for start in range(0, take, self.batch):
            children, cutoff = self._explored(pending[:, start : start + self.batch], cutoff, offer)
            parts.append(children)
        self.count += take
        self.keep(np.hstack(parts), cutoff)

    def keep(self, pool: Array, cutoff: float) -> None:
        done = pool[0] >= cutoff
        self.closed = min(self.closed, pool[0, done].min(initial=np.inf))
        self.pool = pool[:, ~done] if done.any() else pool

    def clip(self, lower: Array, upper: Array) -> None:
        """Drop what lies outside a box."""
        pool = self.pool.copy()
        boxes = boxes_of(pool)
        np.maximum(boxes.lower, lower[:, None], out=boxes.lower)
        np.minimum(boxes.upper, upper[:, None], out=boxes.upper)
        self.pool = pool[:, (boxes.lower <= boxes.upper).all(axis=0)]

    def _explored(self, part: Array, cutoff: float, offer: Offer) -> tuple[Array, float]:
        boxes, whole = boxes_of(part), self._bounder.relaxation.whole
        lower, upper = self._bounder.tightened(boxes.lower, boxes.upper)
        real = (lower <= upper).all(axis=0)
        if not real.any():
            return part[:, :0], cutoff
        lower, upper = lower[:, real], upper[:, real]
        found = self._bounder.bound(
            lower, upper, np.clip(boxes.points[:, real], lower, upper), cutoff
        )
        bounds = np.fmax(found.bounds, boxes.bounds[real])
        if ((found.lower > lower) | (found.upper < upper))[:, bounds < cutoff].any():
            self.closed = min(self.closed, cutoff)
        if (bounds < cutoff).any():
            cutoff = offer(found.points[:, bounds < cutoff])
        self.closed = min(self.closed, bounds[bounds >= cutoff].min(initial=np.inf))
        before, divisible = upper - lower, self._divisible(lower, upper).any(axis=0)
        lower, upper = rounded_inward(found.lower, found.upper, whole)
        scores = (
            found.shares * np.nan_to_num((upper - lower) / before)
            + 1e-9 * (upper - lower) / self._span
        )
        fractional = whole[:, None] & (np.abs(found.points - found.points.round()) > 1e-6)
        scores = np.where(fractional, 4 * scores + (found.shares == 0), scores)
        on = (bounds < cutoff) & (lower <= upper).all(axis=0)
        pool = np.vstack([bounds, lower, upper, found.points])
        if (on & ~divisible).any():
            self.corners.append(pool[:, on & ~divisible])
        return self._halved(pool[:, on & divisible], scores[:, on & divisible]), cutoff

    def _divisible(self, lower: Array, upper: Array) -> Mask:
        least = 4 * ROUNDING * np.abs(upper) + 1e-200
        return np.asarray(upper - lower > least)

    def _halved(self, pool: Array, scores: Array) -> Array:
        """While the boxes do not fill a batch, they are halved again, since that costs no more."""
        boxes, whole = boxes_of(pool), self._bounder.relaxation.whole
        scores = (scores + 1e-300) * self._divisible(boxes.lower, boxes.upper)
        split = scores.any(axis=0)
        others, pool, scores = pool[:, ~split], pool[:, split], scores[:, split]
        halves = pool.copy(), pool.copy()
        left, right = map(boxes_of, halves)
        at = scores.argmax(axis=0), np.arange(pool.shape[1])
        middle = left.lower[at] / 2 + left.upper[at] / 2
        left.upper[at] = np.where(whole[at[0]], np.floor(middle), middle)
        right.lower[at] = np.where(whole[at[0]], np.floor(middle) + 1, middle)
        children = np.hstack(halves)
        if not children.size or max(self.open, 4 * children.shape[1]) > self.batch:
            return np.hstack([others, children])
        scores[at] /= 2
        return np.hstack([others, self._halved(children, np.hstack([scores, scores]))])

    def shared_among(self, count: int) -> list["Tree"]:
        """Trees that are dealt the boxes in the order of their bounds. `rejoin` takes them back."""
        order = self.pool[0].argsort()
        trees = [copy(self) for _ in range(count)]
        for k, tree in enumerate(trees):
            tree.pool, tree.count, tree.corners = self.pool[:, order[k::count]], 0, []
            tree._room = self._room // count
        return trees

    def rejoin(self, trees: list["Tree"], cutoff: float) -> None:
        self.closed = min(tree.closed for tree in trees)
        self.count += sum(tree.count for tree in trees)
        self.corners += [corner for tree in trees for corner in tree.corners]
        self.keep(np.hstack([tree.pool for tree in trees]), cutoff)


def grown(tree: Tree, cutoff: float, seconds: float) -> tuple[Tree, Array]:
    """For another process: the tree after so long, and the best point of each batch."""
    relaxation, found = tree._bounder.relaxation, []
    deadline = time.perf_counter() + seconds

    def offer(points: Array) -> float:
        points, values = relaxation.candidates(points)
        if values.min() < cutoff:
            found.append(points[:, values.argmin()])
        return cutoff

    with np.errstate(all="ignore"), clock.until(np.inf):
        while tree.open and time.perf_counter() < deadline:
            tree.advance(cutoff, offer)
    return tree, np.reshape(found, (-1, relaxation.size)).T
