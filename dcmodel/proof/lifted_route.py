"""The search by lifted models (outer approximation; Duran and Grossmann, 1986).

1. Solve the mixed-integer relaxation, among the points below the cutoff. That gives a bound.
2. Evaluate the formula at its points. If it disagrees, hold the whole unknowns and solve locally.
3. Add tangents and knots where it was off, and go on with 1.
4. If nothing was off but a binary leaked past its big M, branch on that binary.
"""

import numpy as np

from dcmodel.arrays import ROUNDING, Array
from dcmodel.backends.highs import Highs, Reply
from dcmodel.proof.approximation import Approximation
from dcmodel.proof.incumbent import Incumbent
from dcmodel.proof.lifted import Lifted
from dcmodel.proof.narrowing import by_programs
from dcmodel.proof.whitening import loosely_bounded
from dcmodel.relaxation.propagation import propagated
from dcmodel.relaxation.relaxed import Relaxation
from dcmodel.relaxation.relaxed_steps import Interval, Linear

WIDE_M, TRUSTED_M = 1e3, 1e7
"""With a larger M than the first, bounds are derived by LPs. Beyond the second, HiGHS's bound is
not believed."""
LINEAR_ROUNDS = 30
"""The most LPs that gather tangents before the first mixed-integer program."""
PATIENCE, PROGRESS = 6, 0.7
"""The rounds end when so many have not shrunk the gap to this share."""
TOLERANCES = 1e-6, 1e-9
"""HiGHS's on feasibility: the usual one, and that for a big M or a tight gap."""


class LiftedSearch:
    def __init__(self, relaxation: Relaxation, incumbent: Incumbent, proves: bool = True) -> None:
        """Unless it ``proves``, the box is only a part of the problem, and the search is short."""
        self._relaxation = relaxation
        self._incumbent = incumbent
        self._proves = proves
        self._approximation = Approximation()
        self._waiting = [(-np.inf, relaxation)]
        """Parts of the problem, each with a bound."""
        self._closed = np.inf
        self._held: set[bytes] = set()
        self.unbounded = False
        """Whether an exact program has no lower bound."""
        self.big_m = False
        """Whether an M was too large for a proof."""

    @property
    def going(self) -> bool:
        return bool(self._waiting) and not self._incumbent.closed

    def run(self) -> None:
        while self.going:
            self._solve_last()
            self._report()

    def _report(self, bound: float = -np.inf) -> None:
        """With a new bound for the part in hand."""
        if self._waiting:
            known, part = self._waiting[-1]
            self._waiting[-1] = max(known, bound), part
        least = min(self._closed, *(bound for bound, _ in self._waiting), np.inf)
        self._incumbent.report(least if self._proves else -np.inf)

    def _solve_last(self) -> None:
        halves = self._rounds(self._waiting[-1][1])
        bound = self._waiting[-1][0]
        if not halves:
            self._closed = min(self._closed, bound)
        self._waiting[-1:] = [(bound, half) for half in halves]

    def _rounds(self, part: Relaxation) -> list[Relaxation]:
        """Returns the halves of the part, if it must be divided."""
        incumbent, narrowed_at = self._incumbent, np.nan
        gaps: list[float] = []
        tolerance = float(np.clip(incumbent.gap.share / 100, *TOLERANCES[::-1]))
        while True:
            cutoff = incumbent.cutoff
            ranges = propagated(part, cutoff)
            self._report(
                cutoff if ranges is None else min(ranges[part.objective][0].item(), cutoff)
            )
            if ranges is None or self._settled:
                return []
            lifted = Lifted(part, ranges, self._approximation)
            if not (gaps or lifted.exact):
                lifted = self._with_tangents(part, ranges, lifted)
            program = Highs(lifted.sheet.program(lifted.objective))
            wide = bool(lifted.lacking) or program.big_m > WIDE_M or self._loose(part, ranges)
            # Narrowing pays again when the cutoff has come halfway down to f's constant.
            if wide and not narrowed_at <= cutoff + 0.5 * abs(cutoff - incumbent.gap.constant):
                self._closed = min(self._closed, cutoff)
                narrowed_at = cutoff
                part = by_programs(part, cutoff, self._approximation)
                continue
            tolerance = TOLERANCES[1] if wide else tolerance
            scouting = wide and not gaps
            reply = self._solved(lifted, program, tolerance, scouting)
            changes = self._learnt(lifted, reply)
            self._report(self._trusted_bound(lifted, program, reply, scouting))
            if self._settled:
                return []
            self.unbounded = reply.unbounded and lifted.exact
            gaps.append(min(incumbent.value, 1e100) - max(self._waiting[-1][0], -1e100))
            if not (changes or scouting or incumbent.cutoff < cutoff):
                if tolerance == TOLERANCES[1]:
                    return _halves_at_a_leak(part, reply)
                tolerance = TOLERANCES[1]
            patience = PATIENCE * (1 if lifted.nonconvex else 5) if self._proves else 1
            if len(gaps) > patience and gaps[-1] > PROGRESS * gaps[-1 - patience]:
                return []

    @property
    def _settled(self) -> bool:
        return self._waiting[-1][0] >= self._incumbent.cutoff or self._incumbent.closed

    def _loose(self, part: Relaxation, ranges: list[Interval]) -> bool:
        lower, upper = (side[:, 0] for side in ranges[0])
        point = np.zeros(part.size) if self._incumbent.point is None else self._incumbent.point
        loose = loosely_bounded(part.within(lower, upper), np.clip(point, lower, upper))
        return bool((loose & np.isfinite(upper - lower)).any())

    def _with_tangents(self, part: Relaxation, ranges: list[Interval], lifted: Lifted) -> Lifted:
        before = -np.inf
        for _ in range(LINEAR_ROUNDS):
            program = Highs(lifted.sheet.program(lifted.objective))
            reply = program.solve(np.inf, 0.0, TOLERANCES[0], lambda _: None, relaxed=True)
            if not reply.points or not lifted.refine(reply.points[-1], convex_only=True):
                break
            lifted = Lifted(part, ranges, self._approximation)
            if reply.bound - before < 1e-3 * abs(reply.bound):
                break
            before = reply.bound
        return lifted

    def _solved(self, lifted: Lifted, program: Highs, tolerance: float, scouting: bool) -> Reply:
        """A ``scouting`` solve of a wide model only seeks a point, by which it can be narrowed."""
        incumbent, shift = self._incumbent, lifted.objective.shift.item()
        seen = 0

        def watch(reply: Reply) -> None:
            nonlocal seen
            if len(reply.points) > seen:
                seen = len(reply.points)
                self._offer(reply.points[-1:])
            self._report(self._trusted_bound(lifted, program, reply, scouting))

        gap = 0.4 * incumbent.gap.share
        if incumbent.point is not None and incumbent.value != shift:
            allowed = incumbent.gap.allowed(incumbent.value)
            gap = min(gap, 0.4 * allowed / abs(incumbent.value - shift))
        nodes = 1 if scouting else None if self._proves else 1000
        # A little above the cutoff, so that adding the shift again does not round below it.
        cutoff = incumbent.cutoff - shift + 4 * ROUNDING * (abs(incumbent.cutoff) + abs(shift))
        reply = program.solve(cutoff, gap, tolerance, watch, nodes=nodes)
        self._offer(reply.points)
        return reply

    def _trusted_bound(self, lifted: Lifted, program: Highs, reply: Reply, scouting: bool) -> float:
        """HiGHS's own, unless its tolerances might hide as much as the gap."""
        incumbent, costs = self._incumbent, lifted.objective
        size = np.inf
        if incumbent.point is not None:
            fees = np.abs(costs.factors[np.isin(costs.columns, np.flatnonzero(incumbent.whole))])
            least = fees[fees > 0].min() if fees.any() else 0.0
            size = max(abs(incumbent.value - costs.shift.item()), least) or np.inf
        self.big_m = program.big_m > TRUSTED_M or program.cost_scale > TRUSTED_M * size
        self.big_m |= program.loses_terms
        return -np.inf if self.big_m or scouting else reply.bound + costs.shift.item()

    def _offer(self, points: list[Array]) -> None:
        if points:
            self._incumbent.offer(self._relaxation, np.array(points).T[: self._relaxation.size])

    def _learnt(self, lifted: Lifted, reply: Reply) -> int:
        """Returns the number of new tangents and knots."""
        incumbent = self._incumbent
        if not reply.points or incumbent.closed:
            return 0
        changes = lifted.refine(reply.points[-1])
        changes += sum(lifted.refine(point, convex_only=True) for point in reply.points[-4:-1])
        point = reply.points[-1][: self._relaxation.size]
        key = incumbent.whole_point(point)[
            incumbent.whole | bool(lifted.nonconvex or lifted.sheet.binaries)
        ].tobytes()
        if key not in self._held and not incumbent.whole.all():
            self._held.add(key)
            outcome = incumbent.descend(point)
            if outcome is not None and np.isfinite(outcome.value):
                changes += lifted.refine_at(outcome.point)
        return changes


def _halves_at_a_leak(part: Relaxation, reply: Reply) -> list[Relaxation]:
    """Those for the whole unknown whose rounding would move a row most."""
    if not reply.points:
        return []
    point = np.clip(reply.points[-1][: part.size], part.lower, part.upper)
    matrices = (s.matrices[0] for s in part.steps if isinstance(s, Linear) and 0 in s.matrices)
    sizes = np.max([abs(matrix).sum(axis=0) for matrix in matrices], axis=0)
    leaks = np.abs(point - point.round()) * part.whole * sizes
    if not leaks.any():
        return []
    j, lower, upper = leaks.argmax(), part.lower.copy(), part.upper.copy()
    lower[j], upper[j] = np.ceil(point[j]), np.floor(point[j])
    return [part.within(part.lower, upper), part.within(lower, part.upper)]
