"""The audit: a second opinion on every success, from the values of the user's formula alone.

It shares nothing with the compiler, the tape or the model, and it can only take a success away.

    1. The same function?  f and each constraint, computed again, agree with what is reported.
    2. Feasible?           No constraint fails by more than its measured allowance.
    3. Decidable?          The measured rounding error of f is small beside f and its changes.
    4. No fall nearby?     Along a few feasible rays, f does not fall at first order.

The solver's figures say where to look, and which tolerances the user has asked for. Its estimates
of rounding and curvature play no part.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from dcmodel import tally
from dcmodel.arrays import ROUNDING, Array, Mask, finite, row_lengths
from dcmodel.expressions.batch import Batch

SAMPLES, COSTLY_SAMPLES, MARGIN = 3, 2, 16.0
"""Rounding is measured by so many disturbed evaluations, and allowed so many times over."""
FEASIBLE = 1e-7
"""Beyond rounding, a constraint may fail by this share of what a move of x by its size, up to 1,
would change it by. The ceiling is this share of its terms, or of 1."""
DECIDABLE = 1e-2
"""The ceiling on rounding: a larger share of a function and of its changes excuses nothing."""
GAINS, MOST_GAIN = 10.0, 1e-4
"""A fall must exceed so many times the solver's tolerance. The ceiling is this share of |f|, or of
0.01 where f is about 0."""
DECADES, AXES = 18, 3
"""A ray is followed over so many orders of magnitude from the radius on, and so many are axes."""
SHORTEST = 1e-15
"""The axis with the steepest slope left is also followed from this share of x on."""
COSTLY = 200_000
"""With more numbers to a point, there is one axis, and no point is evaluated ahead of need."""
EXTERNAL_REACH = 10.0
"""The user's own function is called no further away than so many times the size of x."""
CORRECTIONS, MOST_ACTIVE, MOST_WORK = 4, 200, 2e7
"""How often a probe is moved back onto the constraints, unless more than so many are active, or
their differences would take more numbers than this."""


@dataclass(frozen=True, eq=False)
class UserProblem:
    """Minimise an objective with each of some rows at most 0, or 0 where ``equal``."""

    batches: Callable[[], tuple[Batch, Batch]]
    """The objective and the rows."""
    equal: Mask
    spectral: Mask
    """The rows of semidefinite constraints, which the solver has in another scale."""


class Claim(NamedTuple):
    """What the solver says of a point."""

    point: Array
    value: float
    rows: Array
    """The values of the constraints, or of the first few."""
    gain: float
    """What f may still gain."""
    radius: float
    units: Array
    """How far each variable may move within a radius of 1."""
    wide: bool
    """Whether the radius is the user's or the paper's, so that any change within it is allowed."""
    slope: float
    """A slope that the user, or the paper, allows."""
    size: float
    """The size of x at the start."""
    start: Array
    downhill: Array
    """Against the slope that is left."""
    leftover: Array
    """That slope itself, in the user's variables."""
    prices: Array
    """The multipliers of those constraints."""
    box: tuple[Array, Array]
    """Nothing is evaluated outside it."""
    admits: Callable[[Array], bool]
    """Whether the user's own functions may be called at a point."""


Account = Callable[[Array, Callable[[], tuple[float, float]]], object]
"""Given a point, it makes the call for f and the violation there, and counts it."""


class Refutation(NamedTuple):
    message: str
    lower: Array | None = None
    """A feasible point at which f is clearly lower."""
    feasible: bool = True


def audit(problem: UserProblem, claim: Claim, account: Account | None = None) -> Refutation | None:
    """None if the claim stands."""
    tally.count("audits")
    with np.errstate(all="ignore"):
        f, rows = (_Measured(at, claim) for at in _evaluators(problem, claim, account))
        violations = _violations(rows.values, problem.equal)
        if not rows.excuses(violations).all():
            tally.count("audit: infeasible")
            worst = np.max(violations)
            return Refutation(f"Computed again, a constraint fails by {worst:.2g}.", feasible=False)
        gain = min(GAINS * claim.gain, MOST_GAIN * max(abs(f.values[0]), 0.01))
        reported = np.append(claim.rows, rows.values[len(claim.rows) :])
        compared = ~problem.spectral & (reported != rows.values)
        differences = np.where(compared, np.abs(rows.values - reported), 0.0)
        same = abs(f.values[0] - claim.value) <= gain + 4 * f.rounding[0]
        if not (same and rows.excuses(differences / 4).all()):
            tally.count("audit: another function")
            return Refutation(_ANOTHER_FUNCTION)
        if f.noise[0] > gain and not f.decidable(np.minimum(np.abs(claim.point), 1.0))[0]:
            tally.count("audit: undecidable")
            return Refutation(_UNDECIDABLE.format(f.noise[0]))
        lower = _Rays(f, rows, problem.equal, claim).lowest(gain)
        if lower is not None:
            tally.count("audit: lower point")
            return Refutation(STILL_FALLING, lower)
    return None


_ANOTHER_FUNCTION = (
    "The compiled model and NumPy give different values at this point, so nothing is claimed. "
    "Restate any terms that cancel or overflow there."
)
_UNDECIDABLE = (
    "Rounding changes f by about {:.2g} at this point, which is too much to tell whether it is "
    "stationary. If the point has run far away, f may be unbounded: add bounds. Otherwise shift or "
    "rescale the variables, so that no large terms cancel."
)
STILL_FALLING = (
    "The slopes seem to cancel, yet f still falls from this point. Solve again to go on, or bring "
    "the variables and the terms of the model to similar sizes."
)


def _violations(rows: Array, equal: Mask) -> Array:
    return np.where(equal, np.abs(rows), np.maximum(rows, 0.0))


@lru_cache(maxsize=4)
def _random(count: int, size: int) -> Array:
    return np.random.default_rng(size).standard_normal((count, size))


class _Counted:
    """Some columns of f and the constraints, where computing them calls the user's own code."""

    external = True
    entries = free_points = 0

    def __init__(self, call: Callable[[Array], Array], columns: slice, width: int) -> None:
        self._call = call
        self._columns = columns
        self._width = width

    def __call__(self, points: Array, disturbed: int = 0) -> Array:
        values = [self._call(point)[self._columns] for point in points]
        return np.reshape(values, (len(points), self._width))


def _evaluators(
    problem: UserProblem, claim: Claim, account: Account | None
) -> tuple[Batch | _Counted, Batch | _Counted]:
    """Those of f and of the constraints. A function of the user's is called once at each point."""
    f, rows = problem.batches()
    if not (f.external or rows.external):
        return f, rows
    count = len(problem.equal)
    known = {}

    def call(point: Array) -> Array:
        key = point.tobytes()

        def compute() -> tuple[float, float]:
            known[key] = both = np.append(f(point[None]), rows(point[None]))
            return both[0], _violations(both[1:], problem.equal).max(initial=0.0)

        if key not in known and claim.admits(point):
            account(point, compute) if account else compute()
        return np.asarray(known.get(key, np.full(1 + count, np.nan)))

    counted_rows = _Counted(call, slice(1, None), count)
    return _Counted(call, slice(1), 1), counted_rows if rows.external else rows


class _Measured:
    """Some functions at the claimed point, with what rounding and small moves do to each."""

    def __init__(self, at: Batch | _Counted, claim: Claim) -> None:
        self.at = at
        self._claim = claim
        point = claim.point
        count = COSTLY_SAMPLES if at.external or at.entries > COSTLY else SAMPLES
        shaken = point * (1 + 2 * ROUNDING * _random(count, len(point)))
        samples = at(np.vstack([np.clip(shaken, *claim.box), point]), disturbed=count)
        self.values: Array = samples[-1]
        samples = samples[:-1]
        # At the edge of a domain, as under a root of 0, rounding decides whether there is a value.
        self.values = np.where(np.isnan(self.values), np.fmin.reduce(samples), self.values)
        self.noise: Array = self._change(samples)
        self.rounding: Array = MARGIN * (self.noise + ROUNDING * np.abs(self.values))

    def _change(self, samples: Array) -> Array:
        """The largest finite change among some other values."""
        return np.asarray(finite(np.abs(samples - self.values)).max(axis=0))

    def change_over(self, moves: Array | float) -> Array:
        """By how much they change when each variable moves by about so much, either way."""
        steps = moves * _random(SAMPLES, len(self._claim.point))
        points = self._claim.point + np.vstack([steps, -steps])
        return self._change(self.at(np.clip(points, *self._claim.box)))

    def decidable(self, moves: Array) -> Mask:
        """Whether the noise is small beside the values, or beside how they change from here."""
        claim = self._claim
        scale = np.abs(self.values)
        if not (self.noise <= DECIDABLE * scale).all():
            others = [claim.start] + [np.clip(0.0, *claim.box)] * (not self.at.external)
            scale = np.maximum(scale, self._change(self.at(np.array(others))))
            scale = np.maximum(scale, self.change_over(moves))
        return np.asarray(self.noise <= DECIDABLE * scale)

    def excuses(self, errors: Array) -> Mask:
        """Whether each error lies within its function's allowance."""
        terms = self.noise / ROUNDING
        if (errors <= FEASIBLE * np.minimum(terms, 1e-3)).all():
            return np.ones(len(errors), dtype=bool)
        size = min(max(self._claim.size, np.abs(self._claim.point).max()), 1.0)
        variation = self.change_over(1e-9 * size) / 1e-9
        allowed = FEASIBLE * np.minimum(variation, terms + 1)
        if (errors <= allowed).all():
            return np.ones(len(errors), dtype=bool)
        decidable = self.decidable(np.abs(self._claim.point))
        return np.asarray((errors <= allowed + self.rounding * decidable) & (errors < np.inf))


class _Rays:
    """The search for a fall, along rays that are kept on the active constraints."""

    def __init__(self, f: _Measured, rows: _Measured, equal: Mask, claim: Claim) -> None:
        self._f = f
        self._rows = rows
        self._equal = equal
        self._claim = claim
        self._external = f.at.external or rows.at.external
        self._costly = self._external or f.at.entries > COSTLY
        self._tolerated = _violations(rows.values, equal) + np.nan_to_num(rows.rounding, posinf=0.0)

    def lowest(self, gain: float) -> Array | None:
        claim, f = self._claim, self._f
        rounding = f.rounding[0]
        # A probe may break each constraint by as much as is tolerated, and profit from that.
        profit = float(np.abs(claim.prices) @ self._tolerated[: len(claim.prices)])
        allowed = gain + rounding + min(profit, DECIDABLE * max(abs(f.values[0]), 0.01))
        rays = self._first_steps()
        # For each ray, the largest fall per first step that its shorter steps leave possible.
        rates = np.full(len(rays), np.inf)
        latest = np.zeros(len(rays))
        best = 0.0
        lowest = None
        first = 0
        while len(rays) and first < DECADES:
            count = 1 if self._costly else max(3 + first, f.at.free_points // len(rays))
            decades = np.arange(first, min(first + count, DECADES))
            points = self._feasible(claim.point + 10.0 ** decades[:, None, None] * rays)
            usable = ~np.isnan(points).any(axis=-1)
            falls = np.full(usable.shape, -np.inf)
            falls[usable] = f.values[0] - f.at(points[usable])[:, 0]
            if claim.wide and not first:  # Any one direction shows about 1/√n of the slope.
                changes = np.nan_to_num(np.abs(falls[0]), posinf=0.0)
                allowed += 2 * np.sqrt(len(claim.point)) * changes.max()
            alive = np.ones(len(rays), dtype=bool)
            for decade, fall, ends in zip(decades, falls, points, strict=True):
                # A ray ends where f rises. It also ends where f falls more than twice as steeply
                # as before, for that is second order, or another basin.
                alive &= (latest - rounding <= fall) & (fall <= 2 * rates * 10.0**decade)
                alive &= np.isfinite(fall)
                if not alive.any():
                    break
                beyond = fall - allowed - 2 * claim.slope * row_lengths(ends - claim.point)
                beyond = np.where(alive & (decade > 0), beyond, 0.0)
                for ray in np.flatnonzero(beyond > best):
                    # Far out, rounding alone may make f look lower.
                    there = _Measured(f.at, claim._replace(point=ends[ray]))
                    clear = beyond[ray] - max(there.rounding[0] - rounding, 0.0)
                    if clear > best:
                        best = clear
                        lowest = ends[ray]
                rates = np.minimum(rates, (fall + rounding) / 10.0**decade)
                latest = np.maximum(latest, fall)
            rays = rays[alive]
            rates = rates[alive]
            latest = latest[alive]
            first = decades[-1] + 1
        return lowest

    def _first_steps(self) -> Array:
        """Down the leftover slope, on along the solve's way, and both ways along x and axes."""
        claim = self._claim
        size = len(self._claim.point)
        directions = [claim.downhill, claim.point - claim.start]
        if not self._external:
            count = 0 if self._costly else AXES - 1
            others = np.random.default_rng(size).permutation(size)[:count]
            axes = np.union1d(np.argmax(np.abs(claim.downhill) / claim.units), others)
            both_ways = [claim.point, *(np.eye(1, size, axis)[0] for axis in axes)]
            directions += [sign * direction for direction in both_ways for sign in (1, -1)]
        lengths = row_lengths(np.array(directions) / claim.units)
        usable = (0 < lengths) & (lengths < np.inf)
        rays = claim.radius * np.array(directions)[usable] / lengths[usable, None]
        # Beside a pole the solver's unit may be so small that no ray would ever get anywhere.
        steepest = np.argmax(np.abs(claim.leftover))
        least = SHORTEST * min(np.abs(claim.point).max(), 1.0)
        if claim.radius * claim.units[steepest] < least and claim.leftover[steepest]:
            rays = np.vstack(
                [rays, np.eye(1, size, int(steepest)) * -np.sign(claim.leftover[steepest]) * least]
            )
        return np.asarray(rays)

    def _feasible(self, targets: Array) -> Array:
        """Feasible points near the targets, and NaN where none was found."""
        claim = self._claim
        points = np.clip(targets, *claim.box).reshape(-1, len(claim.point))
        lost = (points == claim.point).all(axis=1) & (targets != claim.point).any(axis=-1).ravel()
        if self._external:
            reach = EXTERNAL_REACH * max(np.abs(claim.point).max(), 1.0)
            lost |= np.abs(points - claim.point).max(axis=1) > reach
        pending = np.flatnonzero(~lost)
        for correction in range(CORRECTIONS + 1):
            rows = self._rows.at(points[pending])
            broken = ~(_violations(rows, self._equal) <= self._tolerated).all(axis=1)
            pending = pending[broken]
            rows = rows[broken]
            if not len(pending) or correction == CORRECTIONS or self._inverse is None:
                break
            active, inverse = self._inverse
            excess = np.where(self._equal, rows, np.maximum(rows, 0.0))[:, active]
            points[pending] = np.clip(points[pending] - excess @ inverse, *claim.box)
        points[pending] = points[lost] = np.nan
        return points.reshape(targets.shape)

    @cached_property
    def _inverse(self) -> tuple[Mask, Array] | None:
        """The active constraints, and for each a move that raises it alone by 1, by differences."""
        claim, rows = self._claim, self._rows
        if not isinstance(rows.at, Batch):
            return None
        steps = np.maximum(1e-7 * claim.units, 1e-8 * np.abs(claim.point))
        active = self._equal | (rows.values >= -rows.change_over(steps) - rows.rounding)
        active &= np.isfinite(rows.values)
        free = (claim.box[0] + 4 * steps < claim.point) & (claim.point < claim.box[1] - 4 * steps)
        count = min(int(active.sum()) + 8, int(free.sum()))
        work = count * (rows.at.entries + len(free))
        if not (active.any() and count and count <= MOST_ACTIVE + 8 and work <= MOST_WORK):
            return None
        moves = np.zeros((count, len(free)))
        moves[:, free] = np.linalg.qr(_random(count, int(free.sum())).T)[0].T * steps[free]
        changes = np.nan_to_num(
            (rows.at(claim.point + moves) - rows.values)[:, active], posinf=0.0, neginf=0.0
        )
        scales = 1 / row_lengths(changes.T).clip(1e-300)
        return active, scales[:, None] * np.linalg.pinv(changes * scales, 1e-6) @ moves
