"""The kinks of a lifted model. A convex side is an epigraph, and a concave one has binaries.

In each function, t stands for the step. Where it is ``needed`` from below, t may not be less than
the step, and where from above, not more. Every M comes from the ranges.
"""

from typing import Any, NamedTuple

import numpy as np

from dcmodel.arrays import Array, Indices, Mask
from dcmodel.proof.sheet import Sheet
from dcmodel.proof.structure import Structure
from dcmodel.relaxation.entrywise import Comparison, Hinge, Switch
from dcmodel.relaxation.forms import Form
from dcmodel.relaxation.groups import Rank, Smallest
from dcmodel.relaxation.relaxed_steps import Interval


class Term(NamedTuple):
    """A step in a lifted model. Arrays are columns, or tables with one."""

    step: Any
    t: Form
    own: Interval
    arguments: list[Form]
    ranges: list[Interval]
    needed: dict[int, Mask]
    """For each side."""

    def each(self, form: Form) -> Form:
        """A form of the step's size, once for each member of its groups."""
        return form.take(np.tile(np.arange(form.size), max(self.step.width, 1)))

    def summed(self, form: Form) -> Form:
        return form.added_into(np.arange(form.size) % self.t.size, self.t.shape)

    def members(self, mask: Mask) -> Mask:
        return np.broadcast_to(mask, self.ranges[0][0].shape)


class Pieces(NamedTuple):
    """The choice of one interval for each of some entries (Jeroslow and Lowe, 1984)."""

    at: tuple[Indices, Indices]
    """The entry of each piece, and its number."""
    chosen: Form
    argument: Form
    """The argument in the chosen piece, and 0 in the others."""

    def of(self, table: Any, shape: tuple[int, ...]) -> Array:
        return np.broadcast_to(table, shape)[self.at]

    def summed(self, form: Form, size: int) -> Form:
        return form.added_into(self.at[0], (size,))


def share_of(sheet: Sheet, u: Form, owners: Indices, chosen: Form, low: Array, high: Array) -> Form:
    """For each piece, its owner's u if it is chosen, and else 0."""
    several = np.bincount(owners, minlength=u.size)[owners] > 1
    at = np.flatnonzero(several)
    parts = sheet.columns(np.minimum(low[at], 0.0), np.maximum(high[at], 0.0))
    sheet.at_most_zero(parts - chosen.take(at) * high[at], high[at] != 0)
    sheet.at_most_zero(chosen.take(at) * low[at] - parts, low[at] != 0)
    sheet.zero((parts.added_into(owners[at], u.shape) - u.flat()).take(np.unique(owners[at])))
    return parts.added_into(at, owners.shape) + u.take(owners) * ~several


def pieces_of(sheet: Sheet, u: Form, knots: Array, entries: Mask) -> Pieces:
    owners, numbers = np.nonzero(entries & np.isfinite(knots[:, 1:] - knots[:, :-1]))
    at, counts = (owners, numbers), np.bincount(owners, minlength=u.size)
    # The first piece is chosen if no other is.
    later = np.flatnonzero(numbers > 0)
    binaries = sheet.choices(np.ones(len(later), dtype=bool))
    any_later = binaries.added_into(owners[later], u.shape)
    sheet.at_most_zero(any_later - np.ones(u.size), counts > 2)
    chosen = binaries.added_into(later, owners.shape) + (-any_later + np.ones(u.size)).take(
        owners
    ) * (numbers == 0)
    return Pieces(
        at, chosen, share_of(sheet, u, owners, chosen, knots[at], knots[owners, numbers + 1])
    )


def hinge(sheet: Sheet, term: Term, shared: dict[Any, Pieces]) -> Mask:
    """Returns the entries that lack a bound, as all these functions do."""
    step: Hinge = term.step
    t, u, (low, high) = term.t, term.arguments[0], term.ranges[0]
    level = np.broadcast_to(step.level, low.shape)
    bent, bounded = (low < level) & (level < high), np.isfinite(high - low)
    concave = term.needed[-step.bend] & bent
    for side in (-1, 1):
        slope = step.slope(np.full(low.shape, side * np.inf))
        excess = (u * slope + np.where(slope, 0.0, level) - t) * step.bend
        only = ~bent & ((low >= level) == (side > 0))
        sheet.at_most_zero(excess, only | (bent & ~(concave & bounded)))
        sheet.at_most_zero(-excess, only)
    if (exact := concave & bounded).any():
        knots = np.hstack([low, level, high])
        key = step.sources, knots.tobytes(), exact.tobytes()  # As abs(u) and pos(u) have.
        pieces = shared[key] = shared.get(key) or pieces_of(sheet, u, knots, exact)
        slopes = step.slope(np.tile([-np.inf, np.inf], (len(low), 1)))
        lines = (
            pieces.argument * slopes[pieces.at]
            + pieces.chosen * np.where(slopes, 0.0, level)[pieces.at]
        )
        sheet.zero((pieces.summed(lines, t.size) - t).take(np.flatnonzero(exact)))
    return np.asarray(concave & ~bounded)


def _at_least_some(sheet: Sheet, term: Term, side: int, count: int) -> Mask:
    """side·t is at least ``count`` of the side·u."""
    low, high = (side * end for end in term.ranges[0][::side])
    least, most = (side * end for end in term.own[::side])
    needed = term.members(term.needed[side])
    z = sheet.choices(needed & (low <= most))
    sheet.at_most_zero(-term.summed(z) + np.full(term.t.size, count), term.needed[side])
    M = high - least
    excess = (term.arguments[0] - term.each(term.t)) * side + (z - np.ones(z.size)) * M
    sheet.at_most_zero(excess, needed & (M > 0) & (low <= most))
    return np.asarray((needed & (low <= most) & ~np.isfinite(M)).any(axis=0))


def rank(sheet: Sheet, term: Term) -> Mask:
    step: Rank = term.step
    counts = {1: step.k, -1: step.width + 1 - step.k}
    lacking = [
        _at_least_some(sheet, term, side, k)
        for side, k in counts.items()
        if term.needed[side].any()
    ]
    return np.asarray(np.any(lacking, axis=0))


def smallest(sheet: Sheet, term: Term) -> Mask:
    step: Smallest = term.step
    t, u, (low, high) = term.t, term.arguments[0], term.ranges[0]
    if step.k == 1:
        sheet.at_most_zero(term.each(t) - u, term.members(term.needed[-1]))
    elif term.needed[-1].any():  # It is the largest k τ - Σ pos(τ - u) over τ.
        threshold, shortfalls = sheet.free(t.size), sheet.columns(np.zeros(u.size), np.inf)
        sheet.at_most_zero(term.each(threshold) - u - shortfalls)
        sheet.at_most_zero(t - threshold * step.k + term.summed(shortfalls))
    if not term.needed[1].any():
        return term.needed[1]
    if step.k == 1:
        return _at_least_some(sheet, term, 1, 1)
    needed = term.members(term.needed[1])
    z, taken = sheet.choices(needed), sheet.free(u.size)
    sheet.zero((term.summed(z) - np.full(t.size, step.k)).take(np.flatnonzero(term.needed[1])))
    sheet.at_most_zero(z * low - taken, needed)
    sheet.at_most_zero(u + (z - np.ones(z.size)) * high - taken, needed)
    sheet.at_most_zero(term.summed(taken) - t, term.needed[1])
    return np.asarray((needed & ~np.isfinite(high - low)).any(axis=0))


def comparison(sheet: Sheet, term: Term, structure: Structure) -> Mask:
    """At a margin of 0 either truth is allowed, unless the margin moves in whole steps."""
    step: Comparison = term.step
    margin, (low, high) = term.arguments[0], term.ranges[0]
    steps = -structure.origin / structure.spacing
    first = structure.origin + structure.spacing * (
        np.ceil(steps) if step.closed else np.floor(steps) + 1
    )
    grid = (structure.spacing > 0) & (step.doubt == 0)
    least_true, most_false = (
        np.where(grid, first, 0.0),
        np.where(grid, first - structure.spacing, 0.0),
    )
    undecided = term.own[0] < term.own[1]
    z = sheet.choices(undecided)
    sheet.zero((term.t - z).take(np.flatnonzero(undecided)))
    sheet.at_most_zero(z * (least_true - low) + low - margin, undecided)
    sheet.at_most_zero(margin - z * (high - most_false) - most_false, undecided)
    return np.asarray(undecided & ~np.isfinite(high - low))


def switch(sheet: Sheet, term: Term) -> Mask:
    step: Switch = term.step
    truth, lacking = term.arguments[0], np.zeros_like(term.needed[1])
    trends = step.trends(*term.ranges)
    for i, skipped in ((1, -truth + np.ones(truth.size)), (2, truth)):
        for side, needed in term.needed.items():
            M = np.where(trends[0][0], side * (term.ranges[i][side > 0] - term.own[side < 0]), 0.0)
            sheet.at_most_zero(
                (term.arguments[i] - term.t) * side - skipped * M, needed & trends[i][0]
            )
            lacking |= needed & ~np.isfinite(M)
    return lacking
