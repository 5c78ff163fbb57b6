"""Reviving variables on which f does not depend here, such as a centre with no points."""

import numpy as np

from dcmodel.arrays import Array, Indices, Mask
from dcmodel.model.local import Local
from dcmodel.oracle.contests import Contests
from dcmodel.oracle.function import BLUR, Sample
from dcmodel.solver.state import State
from dcmodel.structured.kicks import drawn, kick, kick_beside_winner

TRIES, FAILURES = 3, 3
"""How many branches an idle team tries, and for how many teams that may fail at one centre."""


def revived(state: State, local: Local, gain: float) -> Sample | None:
    """A lower point, at which idle variables have won some branches."""
    function, rng, best = state.function, np.random.default_rng(0), state.centre
    failed: list[int] = []
    flat = _cancelled(local)

    def evaluate(point: Array, threshold: float = -np.inf) -> Sample:
        return state.run.evaluate(function, point, "search", threshold, (state.gamma, state.p))[0]

    def lowest(contests: Contests, row: int, free: Mask) -> Sample:
        beside = kick_beside_winner(state, evaluate, best, contests, row, free)
        if beside and _at_most(beside.lowest) < best.value - gain:
            return beside.lowest
        return kick(state, evaluate, best, contests.forced(row), free).lowest

    while len(failed) < FAILURES:
        contests = Contests(function, best)
        idle = (contests.idle() | flat) & (state.region.floor < state.region.ceiling)
        if not len(rows := _candidates(contests, idle, best, failed)):
            break
        dearest, teams = rows[np.argmax(contests.stakes[rows])], contests.teams
        rows = rows[(teams[rows] == teams[dearest]) & (rows != dearest)]
        others = drawn(rng, rows, contests.stakes[rows], TRIES - 1) if len(rows) else rows
        free = idle & contests.variables(np.array([dearest, contests.rivals[dearest]]))
        found = min((lowest(contests, row, free) for row in (dearest, *others)), key=_at_most)
        if _at_most(found) < best.value - gain:
            best, flat = found, flat & ~free
        else:
            failed.append(teams[dearest])
    return None if best is state.centre else evaluate(best.point, np.inf)


def _at_most(sample: Sample) -> float:
    return sample.value + BLUR * sample.noise


def _cancelled(local: Local) -> Mask:
    """The variables whose curved terms cancel exactly, as a's may in a + b - max(a, b)."""
    flat: Mask = local.centre.gradient == 0
    if not flat.any() or local.hessian is None or local.frame.axes is not None:
        return np.zeros_like(flat)
    return np.asarray(flat & (local.hessian.diagonal() == 0))


def _candidates(contests: Contests, idle: Mask, sample: Sample, failed: list[int]) -> Indices:
    """The losing branches whose margins the idle variables can change."""
    if not idle.any():
        return np.arange(0)
    teams, reading = contests.teams, contests.reading(idle)
    rows = contests.losers & (reading | reading[contests.rivals]) & ~np.isin(teams, failed)
    # One capped term is left to the search, unless f does not depend on its variables at all.
    if (alone := rows & (np.bincount(teams, rows)[teams] < 2)).any():
        rows &= ~(alone & contests.reading(sample.gradient != 0))
    return np.flatnonzero(rows)
