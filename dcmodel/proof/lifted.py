"""A problem as a mixed-integer linear program, with a column for each entry of each atom.

Kinks are exact. A smooth term has tangents on its convex side. On any other side its argument's
range is cut into pieces, with lines on each, so the program is a relaxation that `refine` tightens.
Around a `Centre`, such a side is linearised instead, which gives the local DC model.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcmodel import clock
from dcmodel.arrays import Array, Mask, finite
from dcmodel.atoms.elementwise import SQUARE
from dcmodel.expressions.profile import power_profile, secant
from dcmodel.proof import lifted_kinks as kinks
from dcmodel.proof.approximation import Approximation
from dcmodel.proof.lifted_kinks import Pieces, Term, pieces_of, share_of
from dcmodel.proof.sheet import Sheet
from dcmodel.proof.structure import Structure, structure_of, switches
from dcmodel.relaxation.entrywise import Comparison, Curve, Hinge, Restated, Switch, Times
from dcmodel.relaxation.forms import Form
from dcmodel.relaxation.groups import Length, Rank, Smallest
from dcmodel.relaxation.relaxed import Relaxation
from dcmodel.relaxation.relaxed_steps import Interval, Linear, Plane
from dcmodel.relaxation.spectral import Unknown

FIRST_TANGENTS = 5
WRONG = 1e-7
"""A column is refined if it is off by this share of its own size and of its step's."""


@dataclass
class Centre:
    values: list[Array]
    """Of every step."""
    cuts: dict[int, list[Plane]] = field(default_factory=dict)
    """Those of each external term so far."""


class Lifted:
    def __init__(
        self,
        relaxation: Relaxation,
        ranges: list[Interval],
        approximation: Approximation,
        centre: Centre | None = None,
    ) -> None:
        self.sheet = Sheet()
        self.lacking: dict[int, Mask] = {}
        """For some steps, the entries whose rows are left out, for want of a bound."""
        self.nonconvex = 0
        """How many smooth entries are needed on a side that is not convex."""
        self._relaxation = relaxation = relaxation.within(ranges[0][0][:, 0], ranges[0][1][:, 0])
        self._approximation = approximation
        self._centre = centre
        self._switched = switches(relaxation)
        self._shared: dict[Any, Pieces] = {}
        self._inexact: list[tuple[Term, int, Mask, Callable[..., int], bool]] = []
        """Each with its side, its entries, what refines them, and whether it is convex."""
        self.forms = [self.sheet.columns(*ranges[0], relaxation.whole[:, None])]
        needs = relaxation.sides(ranges)
        for number, step in enumerate(relaxation.steps[1:], 1):
            clock.check()
            if isinstance(step, Linear):
                parts = [self.forms[s].mapped(matrix) for s, matrix in step.matrices.items()]
                self.forms.append(sum(parts, Form.constant(step.shift[:, 0])).merged())
                continue
            own = ranges[number]
            t = self.sheet.columns(*own) if centre is None else self.sheet.free(step.size)
            self.forms.append(t)
            needed = {1: needs[number][0], -1: needs[number][1]}
            term = Term(
                step, t, own, [self.forms[s] for s in step.sources], step.arguments(ranges), needed
            )
            if centre is not None:  # The column of an entry that cannot move has no rows.
                self.sheet.at_most_zero(
                    -t + own[0], (own[0] == own[1]) | (type(step) is Comparison)
                )
                self.sheet.at_most_zero(t - own[1], (own[0] == own[1]) | (type(step) is Comparison))
            if np.any(lacking := self._state(number, term)):
                self.lacking[number] = lacking
        self.objective = self.forms[relaxation.objective]
        for rows in self.forms[-2:]:
            self.sheet.at_most_zero(rows)

    @property
    def exact(self) -> bool:
        return not (self._inexact or self.lacking)

    def _structure(self, source: int) -> Structure:
        return structure_of(self._relaxation, source, self._switched)

    def _state(self, number: int, term: Term) -> Any:
        kind, sheet = type(term.step), self.sheet
        if kind is Hinge:
            return kinks.hinge(sheet, term, self._shared)
        if kind is Comparison:
            return kinks.comparison(sheet, term, self._structure(term.step.sources[0]))
        if kind in (Smallest, Rank, Switch):
            return {Smallest: kinks.smallest, Rank: kinks.rank, Switch: kinks.switch}[kind](
                sheet, term
            )
        if kind is Restated:
            return sheet.zero(term.t - term.arguments[0])
        lacking = [self._smooth(number, term, side) for side in (1, -1) if term.needed[side].any()]
        return np.any([np.broadcast_to(one, term.own[0].shape) for one in lacking], axis=0)

    def _smooth(self, number: int, term: Term, side: int) -> Any:
        step, needed, key = term.step, term.needed[side], (number, side)
        convex = needed & ~np.asarray(step.bends(*term.ranges)[side > 0])
        if type(step) is Times:
            return self._product(number, term, side)
        if type(step) is Length and side > 0:
            return self._cone(key, term)
        if convex.any():
            self._tangents(
                key, term, side, convex, None if step.width else self._structure(step.sources[0])
            )
        if not (other := needed & ~convex).any():
            return False
        self.nonconvex += int(other.sum())
        if self._centre is not None:
            return self._linearised(number, term, side, other)
        if type(step) is Curve:
            return self._piecewise(number, term, side, other)
        if type(step) is Length:
            return self._outside_a_ball(number, term)
        self._tangents(key, term, side, other, None)
        return other & np.isinf(term.own[side < 0])

    def _plane(
        self, term: Term, side: int, plane: Plane, wanted: Mask, lift: Form | None = None
    ) -> None:
        """The rows for planes whose arrays have a column for each."""
        shape = wanted.shape
        entries, columns = np.nonzero(wanted)
        rows = Form.constant(np.broadcast_to(plane.offset, shape)[wanted]) - term.t.take(entries)
        width = max(term.step.width, 1)
        members = np.arange(width) * term.t.size + entries[:, None]
        for u, slopes in zip(term.arguments, plane.slopes, strict=True):
            table = np.broadcast_to(slopes, (width, *shape))
            rows = rows + (u.take(members) * table[:, entries, columns].T).total()
        self.sheet.at_most_zero((rows if lift is None else rows + lift) * side)

    def _tangents(
        self, key: Hashable, term: Term, side: int, entries: Mask, structure: Structure | None
    ) -> None:
        step, (low, high) = term.step, term.ranges[0]
        if len(term.ranges) > 1:
            near = [((a + b) / 2,) * 2 for a, b in term.ranges]
            return self._plane(term, side, step.plane(side, term.own, term.ranges, near), entries)
        first = low + (high - low) * (
            np.array([0.5]) if step.width else np.linspace(0, 1, FIRST_TANGENTS)
        )
        first = np.where(
            np.isfinite(first), first, np.clip(np.linspace(-1, 1, first.shape[-1]), low, high)
        )
        at = self._approximation.touches(key, first)
        wanted = entries & ~np.isnan(step.total(at))
        at = np.clip(finite(at), low, high)
        wide = (np.broadcast_to(low, at.shape), np.broadcast_to(high, at.shape))
        plane, lift = step.plane(side, term.own, [wide], [(at, at)]), None
        if structure is not None:
            plane, lift = self._strengthened(term, side, plane, at, wanted, structure)
        self._plane(term, side, plane, wanted, lift)
        self._inexact.append(
            (
                term,
                side,
                entries,
                lambda u, wrong: self._approximation.touch(key, u[0], wrong),
                True,
            )
        )

    def _strengthened(
        self, term: Term, side: int, plane: Plane, at: Array, wanted: Mask, structure: Structure
    ) -> tuple[Plane, Form]:
        """On a grid, a convex f lies above the chord between any two neighbours. And where a binary
        z holds u at its origin, a line is lifted to f there by a multiple of 1 - z, which makes it
        a perspective cut (Frangioni and Gentile, 2006)."""
        f, (origin, spacing, switch), (low, high) = term.step.value, structure, term.ranges[0]
        left = np.minimum(
            origin + spacing * np.floor((at - origin) / spacing + 1e-6), high - spacing
        )
        offset, slope = secant(left, f(left), left + spacing, f(left + spacing))
        chord = np.isfinite(offset) & (spacing > 0) & (left >= low - 1e-9 * spacing)
        offset, slope = (
            np.where(chord, offset, plane.offset),
            np.where(chord, slope, plane.slopes[0]),
        )
        gain = finite(f(origin) - offset - slope * origin) * (switch[:, None] >= 0)
        z = self.forms[0].take(switch[np.nonzero(wanted)[0]].clip(0))
        return Plane(offset, [slope]), (-z + np.ones(z.size)) * gain[wanted]

    def _cone(self, key: Hashable, term: Term) -> None:
        """t >= ‖u‖ is Σ s <= t with s >= u² / t, whose tangents are s >= 2 a u - a² t. These serve
        far better than tangents of the norm itself (Vielma and others, 2017)."""
        u, t, width = term.arguments[0], term.each(term.t), term.step.width
        s = self.sheet.columns(np.zeros(u.size), np.inf)
        self.sheet.at_most_zero(term.summed(s) - term.t)
        first = np.tile([-1, -(width**-0.5), width**-0.5, 1], (width, term.t.size, 1))
        table = term.step.flat(self._approximation.touches(key, first))
        members, columns = np.nonzero(~np.isnan(table))
        a = table[members, columns]
        self.sheet.at_most_zero(
            u.take(members) * (2 * a) - t.take(members) * a**2 - s.take(members)
        )

        def refine(arguments: list[Array], wrong: Mask) -> int:
            return self._approximation.touch(
                key, finite(arguments[0] / term.step.value(arguments[0])), wrong
            )

        self._inexact.append((term, 1, term.needed[1], refine, True))

    def _piecewise(self, key: Hashable, term: Term, side: int, entries: Mask) -> Mask:
        step, t, argument = term.step, term.t, term.ranges[0]
        bounded = np.isfinite(argument[1] - argument[0])
        knots = self._approximation.knots(key, argument)
        needed = (term.needed[1] | term.needed[-1]) & bounded
        pieces = self._shared[key] = self._shared.get(key) or pieces_of(
            self.sheet, term.arguments[0], knots, needed
        )
        ends = knots[:, :-1], knots[:, 1:]
        own, parts = step.interval(ends), self.sheet.free(len(pieces.at[0]))
        concave = not np.any(step.bends(argument)[side < 0] & entries)
        for at in ends[: 1 if concave else 2]:
            plane = step.plane(side, own, [ends], [(at, at)])
            offset, slope = (pieces.of(a, at.shape) for a in (plane.offset, plane.slopes[0]))
            usable = np.isfinite(offset + slope)
            offset, slope = (
                np.where(usable, offset, own[side < 0][pieces.at]),
                np.where(usable, slope, 0.0),
            )
            self.sheet.at_most_zero(
                (pieces.argument * slope + pieces.chosen * offset - parts) * side
            )
        self.sheet.at_most_zero((pieces.summed(parts, t.size) - t) * side, entries & bounded)

        def refine(arguments: list[Array], wrong: Mask) -> int:
            return self._approximation.split(
                key, argument, arguments[0], wrong, halving=not concave
            )

        self._inexact.append((term, side, entries & bounded, refine, False))
        return np.asarray(entries & ~bounded)

    def _outside_a_ball(self, number: int, term: Term) -> Mask:
        """t² <= Σ u²."""

        def square(u: Form, argument: Interval, side: int, entries: Mask) -> Term:
            step = Curve(SQUARE, power_profile(2))
            own = step.interval(argument)
            return Term(
                step,
                self.sheet.columns(*own),
                own,
                [u],
                [argument],
                {side: entries, -side: entries & False},
            )

        flat, needed = term.step.flat, term.needed[-1]
        members = flat(term.members(needed))
        inner = square(
            term.arguments[0], (flat(term.ranges[0][0]), flat(term.ranges[0][1])), -1, members
        )
        outer = square(term.t, term.own, 1, needed)
        self._tangents((number, "outer"), outer, 1, needed, None)
        self.sheet.at_most_zero(outer.t - term.summed(inner.t), needed)
        return np.asarray(
            term.step.table(self._piecewise((number, "inner"), inner, -1, members)).any(axis=0)
        )

    def _product(self, number: int, term: Term, side: int) -> Mask:
        """McCormick's planes on each piece of one factor. They are exact if that is a binary."""
        spacings = [self._structure(source).spacing for source in term.step.sources]
        widths = [high - low for low, high in term.ranges]
        two_valued = [w <= 1.001 * s for w, s in zip(widths, spacings, strict=True)]
        exact, needed = two_valued[0] | two_valued[1], term.needed[side]
        bounded = np.isfinite(widths[0] + widths[1])
        self.nonconvex += int((needed & ~exact).sum())
        if self._centre is not None:
            self._linearised(number, term, side, needed & ~(exact & bounded))
            needed = needed & exact & bounded
        cut = int(np.count_nonzero(spacings[1]) > np.count_nonzero(spacings[0]))
        u, v, (low, high) = term.arguments[cut], term.arguments[1 - cut], term.ranges[1 - cut]
        knots = self._approximation.knots(number, term.ranges[cut])
        if number not in self._shared:
            pieces = pieces_of(self.sheet, u, knots, (term.needed[1] | term.needed[-1]) & bounded)
            owners = pieces.at[0]
            other = share_of(self.sheet, v, owners, pieces.chosen, low[owners, 0], high[owners, 0])
            self._shared[number], self._shared[number, "other"] = (
                pieces,
                pieces._replace(argument=other),
            )
        pieces, other = self._shared[number], self._shared[number, "other"].argument
        for end, corner in enumerate((low, high)[::side]):
            a, b = knots[pieces.at[0], pieces.at[1] + end], corner[pieces.at[0], 0]
            plane = pieces.summed(other * a + pieces.argument * b - pieces.chosen * (a * b), u.size)
            self.sheet.at_most_zero((plane - term.t) * side, needed & bounded)
            a = term.ranges[cut][end]
            self.sheet.at_most_zero(
                (v * a + u * corner - a * corner - term.t) * side, needed & ~bounded
            )

        def refine(arguments: list[Array], wrong: Mask) -> int:
            return self._approximation.split(number, term.ranges[cut], arguments[cut], wrong, False)

        if self._centre is None and (needed & bounded & ~exact).any():
            self._inexact.append((term, side, needed & bounded & ~exact, refine, False))
        return np.asarray(needed & ~bounded)

    def _linearised(self, number: int, term: Term, side: int, entries: Mask) -> None:
        """An external term keeps those of its earlier cuts that lie on this side at the centre."""
        assert self._centre is not None
        step = term.step
        at = [step.table(self._centre.values[source]) for source in step.sources]
        if not isinstance(step, Unknown):
            return self._plane(term, side, step.tangent_at(at, term.ranges), entries)
        cuts, value = self._centre.cuts[number], self._centre.values[number]
        for cut in cuts:
            height = cut.offset + step.total(cut.slopes[0] * at[0])
            self._plane(
                term, side, cut, entries & (side * (height - value) <= 1e-9 * np.abs(value))
            )

    def refine(self, solution: Array, convex_only: bool = False) -> int:
        """Make the program tighter where a solution's columns are off. Returns in how many."""
        count = 0
        for term, side, entries, refine, convex in self._inexact:
            if convex or not convex_only:
                arguments = [term.step.table(u.at(solution)[:, None]) for u in term.arguments]
                arguments = [
                    np.clip(u, *ends) for u, ends in zip(arguments, term.ranges, strict=True)
                ]
                value, t = term.step.value(*arguments), term.t.at(solution)[:, None]
                size = finite(np.abs(value))
                count += refine(
                    arguments, entries & ~(side * (value - t) <= WRONG * (size + size.mean()))
                )
        return count

    def refine_at(self, point: Array) -> int:
        """Add tangents at a point of the problem itself."""
        values, count = self._relaxation.values(point[:, None]), 0
        for term, _, entries, refine, convex in self._inexact:
            if convex and hasattr(term.step, "sources"):
                count += refine([term.step.table(values[s]) for s in term.step.sources], entries)
        return count
