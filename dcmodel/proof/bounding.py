"""A lower bound on f in each of a batch of boxes: by intervals, and then by rounds of cuts."""

from typing import NamedTuple

import numpy as np

from dcmodel import clock
from dcmodel.arrays import Array, Mask, finite
from dcmodel.expressions.profile import TINY
from dcmodel.proof.box_programs import BoxPrograms
from dcmodel.relaxation.mccormick import Estimates, needed_sides
from dcmodel.relaxation.propagation import SLACK, rounded_inward
from dcmodel.relaxation.relaxed import Relaxation
from dcmodel.relaxation.relaxed_steps import Interval, Linear

ROUNDS = 6
"""Each adds a cut of f, and some of the constraints."""
CURVED_CUTS, STRAIGHT_CUTS = 6, 40
"""With more rows than these, a round takes only the most violated."""
MOST_VIOLATED = 3
UNKNOWN = -1e100
"""A bound below this stems from an infinite estimate."""


class Bounded(NamedTuple):
    bounds: Array
    lower: Array
    upper: Array
    """The boxes, less the parts in which f is above the cutoff."""
    points: Array
    """Where the relaxation is low."""
    shares: Array
    """Each unknown's share in what keeps the bound from f."""


class Bounder:
    def __init__(self, relaxation: Relaxation) -> None:
        self.relaxation = relaxation
        self._sides = needed_sides(relaxation)
        straight = relaxation.steps[-1]
        self._A = (
            straight.matrices[0].toarray()
            if straight.matrices
            else np.zeros((straight.size, relaxation.size))
        )
        self._b = -straight.shift

    def tightened(self, lower: Array, upper: Array) -> Interval:
        """By whole numbers, and by each linear constraint if they are few."""
        lower, upper = lower.copy(), upper.copy()
        for a, limit in zip(self._A, self._b, strict=True) if len(self._b) <= STRAIGHT_CUTS else ():
            j = a.nonzero()[0]
            factors = a[j, None]
            least = np.minimum(factors * lower[j], factors * upper[j])
            room = limit - least.sum(axis=0) + SLACK * (abs(limit) + np.abs(least).sum(axis=0))
            reach = (room + least) / factors
            upper[j] = np.where(factors > 0, np.minimum(upper[j], reach), upper[j])
            lower[j] = np.where(factors < 0, np.maximum(lower[j], reach), lower[j])
        return rounded_inward(lower, upper, self.relaxation.whole)

    def bound(self, lower: Array, upper: Array, near: Array, cutoff: float) -> Bounded:
        relaxation = self.relaxation
        ranges = relaxation.ranges(lower, upper)
        bounds = ranges[relaxation.objective][0][0].copy()
        slacks = [SLACK * step.terms(ranges) for step in relaxation.steps[-2:]]
        for (low, _), slack in zip(ranges[-2:], slacks, strict=True):
            bounds[(low > slack).any(axis=0)] = np.inf
        found = Bounded(bounds, lower.copy(), upper.copy(), near.copy(), np.zeros_like(near))
        cuts = _Rounds(self, ranges, slacks, found, cutoff)
        cuts.keep(bounds < cutoff)
        if len(cuts.boxes):
            found.shares[:, cuts.boxes] = self._shares(cuts.ranges)
        for number in range(ROUNDS):
            if len(cuts.boxes):
                clock.check()
                cuts.run(number)
        bounds[bounds < UNKNOWN] = -np.inf
        return found

    def _shares(self, ranges: list[Interval]) -> Array:
        """The widths of f and of the undecided constraints, traced back to the unknowns. What
        they read directly is exact in the LP."""
        relaxation = self.relaxation
        undecided = ranges[relaxation.curved][1] > 0
        shares = {
            relaxation.objective: np.ones_like(ranges[relaxation.objective][0]),
            relaxation.curved: undecided / np.maximum(undecided.sum(axis=0), 1),
        }
        for number in range(relaxation.curved, 0, -1):
            if (share := shares.pop(number, None)) is None:
                continue
            step = relaxation.steps[number]
            if isinstance(step, Linear):
                halves = [h for h in step.halves if h[0] or number < relaxation.objective]
                widths = {s: np.fmin(ranges[s][1] - ranges[s][0], 1e100) for s, _, _ in halves}
                whole = sum(sign * (block @ widths[s]) for s, sign, block in halves) + 1e-150
                share = share / whole
                parts = [(s, (block.T @ share) * widths[s] * sign) for s, sign, block in halves]
            else:
                blames = step.blame(ranges[number], *step.arguments(ranges))
                parts = [
                    (s, step.flat(b * share)) for s, b in zip(step.sources, blames, strict=True)
                ]
            for source, part in parts:
                shares[source] = shares[source] + part if source in shares else part
        return finite(shares.get(0, np.zeros_like(ranges[0][0])))


class _Rounds:
    """The boxes that cuts may close. In the LP, x = centre + radius u and f = base + unit t."""

    def __init__(
        self,
        bounder: Bounder,
        ranges: list[Interval],
        slacks: list[Array],
        found: Bounded,
        cutoff: float,
    ) -> None:
        self._bounder = bounder
        self._found = found
        self._cutoff = cutoff
        self.ranges = ranges
        self._slacks = slacks
        self.boxes = np.arange(len(found.bounds))
        self._x = found.points.copy()
        self._programs: BoxPrograms | None = None
        self._base, self._unit = np.zeros((2, len(self.boxes)))
        self._record = np.full(len(self.boxes), np.inf)
        """The least estimate of f at a point that the estimates of the constraints allow."""

    def keep(self, mask: Mask) -> None:
        if mask.all():
            return
        self.boxes, self._x = self.boxes[mask], self._x[:, mask]
        if len(self.boxes):
            self.ranges = [(a.compress(mask, 1), b.compress(mask, 1)) for a, b in self.ranges]
            self._slacks = [slack[:, mask] for slack in self._slacks]
            self._base, self._unit, self._record = (
                self._base[mask],
                self._unit[mask],
                self._record[mask],
            )
            if self._programs is not None:
                self._programs.keep(mask)

    def run(self, number: int) -> None:
        relaxation, found, on, x = self._bounder.relaxation, self._found, self.boxes, self._x
        lower, upper = self.ranges[0]
        centre, radius = lower / 2 + upper / 2, upper / 2 - lower / 2
        estimates = Estimates(relaxation, self._bounder._sides, self.ranges, x)
        height = estimates.below(relaxation.objective)[0]
        g = estimates.slopes(relaxation.objective, np.ones((1, len(on))))
        slopes, middle = _in_unit_box(height, g, centre - x, radius)
        if self._programs is None:
            self._base = middle
            self._unit = np.abs(slopes).sum(axis=0) + 1e-9 * np.abs(middle) + 1e-150
            rows = ROUNDS * (1 + CURVED_CUTS + MOST_VIOLATED) if len(relaxation.owners) else ROUNDS
            self._programs = BoxPrograms(
                len(on), len(x), rows + min(len(self._bounder._b), STRAIGHT_CUTS)
            )
        programs, base, unit = self._programs, self._base, self._unit
        programs.add((slopes / unit).T[:, None], -1.0, ((base - middle) / unit)[:, None])
        allowed = self._add_constraints(programs, estimates, centre, radius, number)

        answers = programs.solve()
        slopes = answers.slopes.T * unit
        rise = np.abs(slopes).sum(axis=0)
        size = (
            np.abs(base)
            + unit
            + rise
            + finite(np.abs(self.ranges[relaxation.objective])).max(axis=0)[0]
        )
        least = base + answers.constants * unit - rise - SLACK * size
        found.bounds[on] = np.where(answers.empty, np.inf, np.fmax(found.bounds[on], least))
        if self._cutoff < np.inf:
            reach = radius * np.maximum(self._cutoff - least, 0.0) / (np.abs(slopes) + TINY)
            found.upper[:, on] = np.fmin(
                found.upper[:, on], np.where(slopes > 0, lower + reach, np.inf)
            )
            found.lower[:, on] = np.fmax(
                found.lower[:, on], np.where(slopes < 0, upper - reach, -np.inf)
            )

        # The next cut is taken halfway to the best point so far, which steadies Kelley's method.
        better = allowed & (height < self._record)
        self._record = np.where(better, height, self._record)
        vertex = centre + radius * answers.points.T
        unsettled = np.isinf(self._record)
        found.points[:, on] = np.where(unsettled, vertex, np.where(better, x, found.points[:, on]))
        self._x = vertex if number % 3 == 2 else (vertex + found.points[:, on]) / 2
        hopeless = allowed & (height < self._cutoff) & (number > 0)
        self.keep((found.bounds[on] < self._cutoff) & ~hopeless)

    def _add_constraints(
        self, programs: BoxPrograms, estimates: Estimates, centre: Array, radius: Array, number: int
    ) -> Mask:
        """Returns where their estimates hold at the points."""
        relaxation, A, b, x = self._bounder.relaxation, self._bounder._A, self._bounder._b, self._x
        allowed, each = np.ones(len(self.boxes), dtype=bool), np.arange(len(self.boxes))
        if len(b):
            excess = (A @ x - b - self._slacks[1]) / (np.abs(A) @ radius + TINY)
            allowed &= excess.max(axis=0) <= 1e-9
            right = b - A @ centre + self._slacks[1]
            if len(b) > STRAIGHT_CUTS:
                rows = _worst(excess)
                programs.add(A[rows.T] * radius.T[:, None], 0.0, right[rows, each].T)
            elif not number:
                programs.add(A * radius.T[:, None], 0.0, right.T)
        if count := relaxation.steps[relaxation.curved].size:
            levels = estimates.below(relaxation.curved) - self._slacks[0]
            low, high = self.ranges[relaxation.curved]
            excess = np.nan_to_num(levels / (np.minimum(high - low, 1e100) + TINY))
            allowed &= excess.max(axis=0) <= 1e-6
            for row in _worst(excess) if count > CURVED_CUTS else np.arange(count)[:, None]:
                if not (high[row, each] > 0).any():
                    continue
                g = estimates.slopes(
                    relaxation.curved, 1.0 * (np.arange(count)[:, None] == row + 0 * each)
                )
                slopes, middle = _in_unit_box(levels[row, each], g, centre - x, radius)
                programs.add(slopes.T[:, None], 0.0, -middle[:, None])
        return allowed


def _worst(excess: Array) -> Array:
    return np.argpartition(-excess, MOST_VIOLATED - 1, axis=0)[:MOST_VIOLATED]


def _in_unit_box(height: Array, g: Array, to_centre: Array, radius: Array) -> tuple[Array, Array]:
    """A cut's slopes in u, and its value at the centre."""
    slopes, middle = g * radius, height + (g * to_centre).sum(axis=0)
    size = np.abs(height) + np.abs(slopes).sum(axis=0)
    fine = size + np.abs(middle) < -UNKNOWN
    return np.where(fine, slopes, 0.0), np.where(fine, middle - SLACK / 8 * size, 2 * UNKNOWN)
