"""A problem as a list of steps, whose ranges and bounds are worked out for many boxes at once."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel import clock
from dcmodel.arrays import ROUNDING, Array, Indices, Mask
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Variable
from dcmodel.relaxation import rewriting
from dcmodel.relaxation.entrywise import Curve, Switch, Times
from dcmodel.relaxation.forms import Form, joined
from dcmodel.relaxation.ledger import Ledger, Occurrence
from dcmodel.relaxation.relaxed_steps import Interval, Linear
from dcmodel.relaxation.second_lowering import Relaxing

NEARLY = 1e-10
"""A candidate may break a constraint by this share of its terms, or of 1."""


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Minimise the last step but two, with the last but one at most 0. The last holds the linear
    constraints. An equality is two rows, and each atom's domain is among the constraints.

    Step 0 stands for the unknowns. Arrays have a column for each point or box.
    """

    steps: list[Any]
    lower: Array
    upper: Array
    whole: Mask
    owners: Indices
    """The entry of a constraint behind each row, the linear ones last, or -1 for a domain."""

    @property
    def objective(self) -> int:
        return len(self.steps) - 3

    @property
    def curved(self) -> int:
        return len(self.steps) - 2

    @property
    def straight(self) -> int:
        return len(self.steps) - 1

    @property
    def size(self) -> int:
        return len(self.lower)

    @cached_property
    def entries(self) -> int:
        """How many numbers one point takes."""
        return int(sum(step.size for step in self.steps[1:]))

    @cached_property
    def nonlinear(self) -> list[tuple[int, Any]]:
        return [(i, s) for i, s in enumerate(self.steps) if i and not isinstance(s, Linear)]

    def within(self, lower: Array, upper: Array) -> Relaxation:
        return replace(self, lower=lower, upper=upper)

    def values(self, points: Array) -> list[Array]:
        values = [points]
        for step in self.steps[1:]:
            if isinstance(step, Linear):
                values.append(step.value(values))
            else:
                values.append(step.value(*(step.table(values[s]) for s in step.sources)))
        return values

    def candidates(self, points: Array) -> tuple[Array, Array]:
        """The nearest points that are whole and within the bounds, and f there. It is infinite
        where a constraint fails."""
        points = np.where(self.whole[:, None], points.round(), points)
        points = np.clip(points, self.lower[:, None], self.upper[:, None]) + 0.0
        values = self.values(points)
        f = values[self.objective][0]
        usable = np.isfinite(f)
        for step, rows in zip(self.steps[-2:], values[-2:], strict=True):
            if (rows > 0).any():
                terms = step.terms({s: (values[s],) for s in (0, *step.sources)})
                rows = rows - NEARLY * np.minimum(terms, 1.0) - 8 * ROUNDING * terms
            usable &= (rows <= 0).all(axis=0)
        return points, np.where(usable, f, np.inf)

    def ranges(self, lower: Array, upper: Array) -> list[Interval]:
        ranges = [(lower, upper)]
        for number in range(1, len(self.steps)):
            ranges.append(self.range_of(number, ranges))
        return ranges

    def range_of(self, number: int, ranges: Sequence[Interval]) -> Interval:
        step = self.steps[number]
        if not number % 64:
            clock.check()
        if isinstance(step, Linear):
            low, high = step.interval(ranges)
        else:
            low, high = step.interval(*step.arguments(ranges))
        return known(low, high)

    @cached_property
    def root(self) -> list[Interval]:
        """The ranges within the bounds."""
        return self.ranges(self.lower[:, None], self.upper[:, None])

    def sides(self, ranges: Sequence[Interval]) -> list[Array]:
        """For each entry, whether the problem needs an estimate from below, and one from above."""
        needs = [np.zeros((2, *low.shape), dtype=bool) for low, _ in ranges]
        for root in needs[self.objective :]:
            root[0] = True
        for number in range(len(self.steps) - 1, 0, -1):
            step, need = self.steps[number], needs[number]
            if isinstance(step, Linear):
                for source, sign, block in step.halves:
                    needs[source] |= [sign * (block.T @ (1.0 * n)) > 0 for n in need[::sign]]
                continue
            trends = step.trends(*step.arguments(ranges))
            for source, (rises, falls) in zip(step.sources, trends, strict=True):
                for side in (0, 1):
                    table = step.table(needs[source][side])
                    table |= need[side] & rises | need[1 - side] & falls
        return needs


def known(low: Array, high: Array) -> Interval:
    """With infinity in place of NaN."""
    if np.isfinite(np.vdot(low, high)):
        return low, high
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


@dataclass(frozen=True, eq=False)
class LoweredProblem:
    relaxation: Relaxation
    members: dict[int, list[Occurrence]]
    jumps: list[Expression]
    """The terms that are seen to jump, and that no other `where` or factor might make up for."""

    def term(self, number: int, entries: Mask | None = None) -> Expression:
        """The user's term behind the first of these entries of a nonlinear step."""
        family = self.members[number]
        ends = np.cumsum([entry.size for entry in family])
        return family[ends.searchsorted(0 if entries is None else entries.argmax(), "right")].term


def relaxed(
    objective: Expression,
    residuals: Sequence[Expression],
    equal: Mask,
    variables: Sequence[Variable],
    parameters: Mapping[Hashable, Any],
    box: Interval,
    whole: Mask,
    most_terms: int,
) -> LoweredProblem:
    """The ``residuals`` must be at most 0, or 0 where ``equal``."""
    ledger = Ledger(len(whole), most_terms)

    def assembled(*roots: Form, owners: Any = None) -> LoweredProblem:
        steps, members = ledger.steps(roots)
        jumps = []
        if words.jumps:
            plain = ledger.needed_by(roots, screens=(Switch, Times))
            jumps = [one.term for one in plain if id(one.term) in words.jumps]
        return LoweredProblem(Relaxation(steps, *box, whole, owners), members, jumps)

    def least(form: Form) -> float:
        return float(assembled(form).relaxation.root[-1][0].min())

    words = Relaxing(variables, parameters, ledger, least)
    f, *others = words.forms([objective, *residuals])
    f = rewriting.with_quadratics_gathered(words, f, minimised=True)
    rows = rewriting.with_signs_of_products(words, joined(others))
    rows = rewriting.with_quadratics_gathered(words, rows, minimised=not equal.any())
    owners = np.append(np.flatnonzero(rows.shift != -np.inf), np.flatnonzero(equal))
    rows = rows.take(owners) * np.where(np.arange(len(owners)) < len(owners) - equal.sum(), 1, -1)

    def problem(rows: Form, owners: Indices) -> LoweredProblem:
        rows = rows.merged()
        curved = np.bincount(rows.rows, rows.columns >= len(whole), rows.size) > 0
        first, second = np.flatnonzero(curved), np.flatnonzero(~curved)
        order = np.append(first, second)
        return assembled(f, rows.take(first), rows.take(second), owners=owners[order])

    lowered = problem(rows, owners)
    if (domains := _domains(lowered)).size:
        lowered = problem(joined([rows, domains]), np.append(owners, np.full(domains.size, -1)))
    _mark_optional(lowered.relaxation)
    return lowered


def _restricted(relaxation: Relaxation) -> list[tuple[int, Any, Mask]]:
    """Each step with a domain, and the entries that are read wherever the problem is evaluated."""
    found = [(i, s) for i, s in relaxation.nonlinear if type(s) is Curve and s.profile.restricted]
    steps = relaxation.steps
    read = [np.zeros((step.size if step else relaxation.size, 1), dtype=bool) for step in steps]
    for number in range(len(steps) - 1, 0, -1) if found else ():
        step, own = steps[number], read[number] | (number >= relaxation.objective)
        if isinstance(step, Linear):
            for source, sign, block in step.halves:
                read[source] |= sign * (block.T @ (1.0 * own)) > 0
        else:
            for source in step.sources[: 1 if type(step) is Switch else None]:
                table = step.table(read[source])
                table |= own
    return [(number, step, read[number]) for number, step in found]


def _domains(lowered: LoweredProblem) -> Form:
    """What must be at most 0 for every term to be defined, unless the bounds see to that."""
    rows = []
    for number, step, read in _restricted(lowered.relaxation):
        argument = joined([entry.arguments[0] for entry in lowered.members[number]])
        ends = lowered.relaxation.root[step.sources[0]]
        for sign, end, edge in zip((-1, 1), ends, step.profile.domain, strict=True):
            if (beyond := read & (sign * end > sign * edge)).any():
                rows.append((argument.take(np.flatnonzero(beyond)) - edge) * sign)
    return joined(rows)


def _mark_optional(relaxation: Relaxation) -> None:
    for _, step, read in _restricted(relaxation):
        step.optional = None if read.all() else ~read


def substituted(relaxation: Relaxation, T: Array, origin: Array, box: Interval) -> Relaxation:
    """The problem in the unknowns z with x = origin + T z. The bounds on x become rows."""
    old, n = relaxation, relaxation.size
    mixed = np.count_nonzero(T, axis=1) > 1
    sides = [
        (sign, np.flatnonzero(mixed & np.isfinite(end)), end)
        for sign, end in ((-1, old.lower), (1, old.upper))
    ]
    last = old.steps[-1]
    blocks = [last.matrices.get(0, sp.csr_array((last.size, n)))]
    blocks += [sign * sp.eye_array(n, format="csr")[at] for sign, at, _ in sides]
    shift = np.concatenate([last.shift[:, 0], *(-sign * end[at] for sign, at, end in sides)])
    steps = [*old.steps[:-1], Linear({0: sp.vstack(blocks, "csr")}, shift)]
    for number, step in enumerate(steps):
        if isinstance(step, Linear) and 0 in step.matrices:
            matrix = step.matrices[0]
            matrices = copy(step.matrices) | {0: sp.csr_array(matrix @ T)}
            steps[number] = Linear(matrices, step.shift[:, 0] + matrix @ origin)
            if step.affine and number < old.objective and _feels_its_bounds(old, number):
                steps[number].limits = old.root[number]
    owners = np.append(old.owners, np.full(len(shift) - last.size, -1))
    return Relaxation(steps, *box, old.whole, owners)


def _feels_its_bounds(relaxation: Relaxation, number: int) -> bool:
    """Whether an affine step keeps one sign in some entry, as poles and domains may need."""
    low, high = relaxation.root[number]
    return bool(((low >= 0) | (high <= 0)).any())
