"""Reseeding variables on which f does not depend here, such as a centre with no points."""

import numpy as np

from dcmodel import tally
from dcmodel.arrays import Array, Indices, Mask
from dcmodel.heuristics.assignments import Assignments, concavity
from dcmodel.heuristics.perturbation import drawn, perturb, perturb_beside_winner
from dcmodel.model.local_model import LocalModel
from dcmodel.oracle.function import Sample
from dcmodel.solver.state import State
from dcmodel.tolerances import ROUNDOFF_MARGIN

TRIES, FAILURES = 3, 3
"""How many branches an idle block tries, and for how many blocks that may fail at one centre."""


def reseeded(state: State, local: LocalModel, gain: float) -> Sample | None:
    """A lower point, at which idle variables have won some branches."""
    function = state.function
    if state.centre.penalised and not concavity(function, state.centre, part=1).any():
        return None  # The constraints' kinks hold no contest that a variable could win.
    rng = np.random.default_rng(0)
    best = state.centre
    failed: list[int] = []
    flat = _cancelled(local)

    def evaluate(point: Array, threshold: float = -np.inf) -> Sample:
        parameters = (state.proximity.gamma, state.p)
        return state.log.evaluate(function, point, "search", threshold, parameters)[0]

    def lowest(assignments: Assignments, row: int, free: Mask) -> Sample:
        beside = perturb_beside_winner(state, evaluate, best, assignments, row, free)
        if beside and _at_most(beside.lowest) < best.value - gain:
            return beside.lowest
        return perturb(state, evaluate, best, assignments.forced(row), free).lowest

    while len(failed) < FAILURES:
        assignments = Assignments(function, best)
        idle = (assignments.idle() | flat) & (state.polyhedron.floor < state.polyhedron.ceiling)
        if not len(rows := _candidates(assignments, idle, best, failed)):
            break
        dearest = rows[np.argmax(assignments.costs[rows])]
        blocks = assignments.blocks
        rows = rows[(blocks[rows] == blocks[dearest]) & (rows != dearest)]
        others = drawn(rng, rows, assignments.costs[rows], TRIES - 1) if len(rows) else rows
        free = idle & assignments.variables(np.array([dearest, assignments.rivals[dearest]]))
        found = min((lowest(assignments, row, free) for row in (dearest, *others)), key=_at_most)
        if _at_most(found) < best.value - gain:
            best = found
            flat = flat & ~free
        else:
            failed.append(blocks[dearest])
    if best is state.centre:
        return None
    tally.count("heuristic: idle block reseeded")
    return evaluate(best.point, np.inf)


def _at_most(sample: Sample) -> float:
    return sample.value + ROUNDOFF_MARGIN * sample.value_roundoff


def _cancelled(local: LocalModel) -> Mask:
    """The variables whose curved terms cancel exactly, as a's may in a + b - max(a, b)."""
    flat: Mask = local.centre.gradient == 0
    if not flat.any() or local.hessian is None or local.scaling.axes is not None:
        return np.zeros_like(flat)
    return np.asarray(flat & (local.hessian.diagonal() == 0))


def _candidates(assignments: Assignments, idle: Mask, sample: Sample, failed: list[int]) -> Indices:
    """The losing branches whose margins the idle variables can change."""
    if not idle.any():
        return np.arange(0)
    blocks = assignments.blocks
    reading = assignments.reading(idle)
    rows = assignments.losers & (reading | reading[assignments.rivals]) & ~np.isin(blocks, failed)
    # One capped term is left to the search, unless f does not depend on its variables at all.
    if (alone := rows & (np.bincount(blocks, rows)[blocks] < 2)).any():
        rows &= ~(alone & assignments.reading(sample.gradient != 0))
    return np.flatnonzero(rows)
