"""A good whole point without a proof: mixed-integer steps on the local DC model, in turn with
local solves of the real unknowns.

The model keeps the kinks and the convex terms, and linearises the rest. A step that fails is ruled
out, and halves the number of whole unknowns that may move. Moves by 1, and swaps, come last.
"""

from __future__ import annotations

import numpy as np

from dcmodel import clock
from dcmodel.arrays import Array
from dcmodel.backends.highs import Highs, Reply
from dcmodel.formulation.starts import Start
from dcmodel.proof.approximation import Approximation
from dcmodel.proof.incumbent import Incumbent
from dcmodel.proof.lifted import Centre, Lifted
from dcmodel.relaxation.forms import Form
from dcmodel.relaxation.relaxed import Relaxation
from dcmodel.relaxation.relaxed_steps import Plane
from dcmodel.relaxation.spectral import Unknown

FAILURES = 8
"""So many steps in a row may fail."""
NODES, STEP_GAP, STEP_SECONDS = 200, 1e-3, 0.5
"""A step need not be the model's best."""
REACH = 10.0
"""An unknown without a bound moves by at most so many times its size."""
SCREENED_MOVES, SOLVED_MOVES = 2000, 100
"""The most neighbours of one point that are evaluated, and that get a local solve."""


def first_whole_point(relaxation: Relaxation, incumbent: Incumbent, start: Start) -> _Steps:
    """Solve with every unknown real. Then round, and also take a step from there."""
    steps = _Steps(relaxation, incumbent)
    if incumbent.point is not None:
        steps.tried(incumbent.point)
    relaxed = incumbent.descend(start, held=False)
    steps.tried(start.point if relaxed is None else relaxed.point)
    if relaxed is not None and np.isfinite(relaxed.value):
        steps.step(relaxed.point, np.inf)
    return steps


def alternate(relaxation: Relaxation, incumbent: Incumbent, start: Start) -> None:
    steps = first_whole_point(relaxation, incumbent, start)
    while True:
        radius, failures = np.inf, 0
        while failures < FAILURES:
            before, best = incumbent.cutoff, incumbent.outcome or incumbent.fallback
            if best is None or not np.isfinite(best.value):
                return
            moved = steps.step(best.point, radius)
            incumbent.report()
            if moved is None:
                break
            better = incumbent.value < before
            radius, failures = (2 * radius, 0) if better else (max(moved // 2, 2), failures + 1)
        if not _to_neighbours(relaxation, incumbent, steps):
            return


class _Steps:
    def __init__(self, relaxation: Relaxation, incumbent: Incumbent) -> None:
        self._relaxation = relaxation
        self._incumbent = incumbent
        self._approximation = Approximation()
        self._tried: dict[bytes, Array] = {}
        self._cuts: dict[int, list[Plane]] = {
            i: [] for i, step in relaxation.nonlinear if isinstance(step, Unknown)
        }
        self._values: dict[bytes, list[Array]] = {}
        self.external = bool(self._cuts)

    def visit(self, point: Array) -> list[Array]:
        """The value of every step there. External terms gain a cut."""
        if (key := point.tobytes()) not in self._values:
            self._values[key] = values = self._relaxation.values(point[:, None])
            for number, cuts in self._cuts.items():
                step = self._relaxation.steps[number]
                cuts.append(step.tangent_at([step.table(values[step.sources[0]])], []))
        return self._values[key]

    def tried(self, point: Array) -> bool:
        """Solve with the whole unknowns held, unless that has been done."""
        point = self._incumbent.whole_point(point)
        if (key := point[self._relaxation.whole].tobytes()) in self._tried:
            return False
        self._tried[key] = point
        outcome = self._incumbent.descend(point)
        if outcome is not None and np.isfinite(outcome.value):
            self.visit(outcome.point)
        return True

    def step(self, centre: Array, radius: float) -> float | None:
        """Returns how far the whole unknowns moved, or None if the model has no new point."""
        relaxation, whole = self._relaxation, np.flatnonzero(self._relaxation.whole)
        reach = REACH * np.maximum(np.abs(centre), 1.0)
        lower = np.where(np.isinf(relaxation.lower), np.floor(centre - reach), relaxation.lower)
        upper = np.where(np.isinf(relaxation.upper), np.ceil(centre + reach), relaxation.upper)
        model = relaxation, relaxation.ranges(lower[:, None], upper[:, None]), self._approximation
        around = Centre(self.visit(centre), self._cuts)
        lifted = Lifted(*model, around)
        if lifted.refine_at(centre):
            lifted = Lifted(*model, around)
        sheet, z = lifted.sheet, lifted.forms[0].take(whole)
        if radius < np.inf:
            moves = sheet.free(len(whole))
            for sign in (1, -1):
                sheet.at_most_zero((z - centre[whole]) * sign - moves)
            sheet.at_most_zero(moves.total() - radius)
        for point in self._tried.values():  # A corner of the bounds can be cut off.
            sides = 1.0 * (point == lower)[whole] - (point == upper)[whole]
            if (sides != 0)[(lower < upper)[whole]].all():
                sheet.at_most_zero(Form.constant(1.0) - ((z - point[whole]) * sides).total())
        program, replies = Highs(sheet.program(lifted.objective)), [Reply(-np.inf, [])]
        with clock.for_at_most(STEP_SECONDS if self._incumbent.point is not None else np.inf):
            replies.append(program.solve(np.inf, STEP_GAP, 1e-7, replies.append, nodes=NODES))
        if not (reply := replies[-1]).points:
            return None
        point = reply.points[-1][: relaxation.size]
        moved = float(np.abs(point.round() - centre)[whole].sum())
        refined = lifted.refine(reply.points[-1])
        return moved if self.tried(point) or refined or moved > 2 else None


def _to_neighbours(relaxation: Relaxation, incumbent: Incumbent, steps: _Steps) -> bool:
    """Returns whether one was better.

    Moves and swaps are first screened with the real unknowns as they are. Then each move gets a
    local solve, unless the screening was exact.
    """
    before = incumbent.cutoff
    while incumbent.point is not None and not steps.external:
        moves = _moves(relaxation, incumbent.point, swaps=True)
        if not (moves.size and incumbent.offer(relaxation, incumbent.point[:, None] + moves)):
            break
        incumbent.descend(incumbent.point)
        incumbent.report()
    if incumbent.point is not None and (steps.external or not relaxation.whole.all()):
        for move in _moves(relaxation, incumbent.point, swaps=False).T[:SOLVED_MOVES]:
            steps.tried(incumbent.point + move)
            incumbent.report()
    return incumbent.value < before


def _moves(relaxation: Relaxation, point: Array, swaps: bool) -> Array:
    """Columns that raise one whole unknown by 1, lower one, or do both."""
    none, rng = relaxation.size, np.random.default_rng(0)
    ups, downs = (
        np.append(np.flatnonzero(relaxation.whole & room), none)
        for room in (point < relaxation.upper, point > relaxation.lower)
    )
    pairs = [(j, none) for j in ups[:-1]] + [(none, j) for j in downs[:-1]]
    pairs = [pairs[i] for i in rng.permutation(len(pairs))]
    if swaps:
        picks = rng.permutation(min(len(ups) * len(downs), 10**6))[:SCREENED_MOVES]
        pairs += zip(ups[picks % len(ups)], downs[picks // len(ups)], strict=True)
    pairs = pairs[: min(SCREENED_MOVES, 10**7 // (relaxation.entries + none))]
    moves = np.zeros((none + 1, len(pairs)))
    for k, (up, down) in enumerate(pairs):
        moves[up, k] += 1
        moves[down, k] -= 1
    return moves[:none]
