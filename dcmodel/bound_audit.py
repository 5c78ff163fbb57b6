"""The audit of a global search: its points and its bound, by the user's formula alone.

Like that of a local solve, it shares nothing with what it checks, and can only take a proof away.
"""

from typing import NamedTuple

import numpy as np

from dcmodel import tally
from dcmodel.arrays import Array, Mask
from dcmodel.audit import COSTLY, Claim, UserProblem, _Measured, _violations

SAMPLES, COSTLY_SAMPLES = 120, 12
LAST_DIGITS, MOST_ROUNDING = 1e-10, 1e4
"""A solve leaves x in doubt by the first share. The change in f counts as rounding, up to so many
times the rounding itself."""
MOST_FLOOR = 1e-6
"""Whatever the rounding, it excuses at most this share of the size of f, here and at the origin."""


class Measurement(NamedTuple):
    value: float
    rounding: float
    floor: float
    """The part of that which may stand in for a gap."""


def measured(
    problem: UserProblem, point: Array, whole: Mask, box: tuple[Array, Array]
) -> Measurement | None:
    """f at a point, or None unless that is whole where it should be, feasible and in the domain.

    Whole unknowns are exact, so neither their rounding nor their slopes excuse anything.
    """
    if (point[whole] % 1).any() or (point < box[0]).any() or (point > box[1]).any():
        return None
    held = np.where(whole, point, box[0]), np.where(whole, point, box[1])
    none = np.zeros(0)
    claim = Claim(
        point, 0.0, none, 0.0, 0.0, none, False, 0.0, 0.0, point, none, none, none, held, bool
    )
    with np.errstate(all="ignore"):
        f, rows = (_Measured(at, claim) for at in problem.batches())
        if not (
            np.isfinite(f.values[0]) and rows.excuses(_violations(rows.values, problem.equal)).all()
        ):
            return None
        change = f.change_over(LAST_DIGITS * np.minimum(np.abs(point), 1.0))[0]
        elsewhere = abs(f.at(np.clip(0.0, *box)[None]).item())
        if not 0 < elsewhere < np.inf:
            elsewhere = f.change_over(np.minimum(np.abs(point), 1.0))[0]
    # Beside a jump or a pole, the last digits change f by more than any gap may excuse.
    value, rounding = f.values[0], min(f.rounding[0] + change, MOST_ROUNDING * f.rounding[0])
    floor = min(rounding, MOST_FLOOR * (abs(value) + elsewhere))
    return Measurement(float(value), float(rounding), float(floor))


def below_bound(
    problem: UserProblem, point: Array, bound: float, whole: Mask, box: tuple[Array, Array]
) -> bool:
    """Whether f is clearly below the bound at any of some random feasible points.

    They lie at all distances from the point, and throughout the bounds.
    """
    f, rows = problem.batches()
    rng = np.random.default_rng(len(point))
    shape = COSTLY_SAMPLES if f.entries + rows.entries > COSTLY / 10 else SAMPLES, len(point)
    with np.errstate(all="ignore"):
        reach = 10 * np.maximum(np.abs(point), 1.0)
        low, high = (
            np.where(np.isfinite(side), side, point + sign * reach)
            for sign, side in zip((-1, 1), box, strict=True)
        )
        targets = low + (high - low) * rng.random(shape)
        shares = np.minimum(10 ** rng.uniform(-5, 2, (shape[0], 1)), 1.0)
        points = point + shares * (targets - point) * (
            rng.random(shape) < rng.random((shape[0], 1)) + 0.3
        )
        points = np.where(whole, points.round(), points)
        feasible = (_violations(rows(points), problem.equal) == 0).all(axis=1)
        values = np.where(feasible, np.nan_to_num(f(points)[:, 0], nan=np.inf), np.inf)
    there = measured(problem, points[values.argmin()], whole, box) if values.min() < bound else None
    refuted = there is not None and there.value + there.rounding < bound
    if refuted:
        tally.count("audit: below the bound")
    return refuted
