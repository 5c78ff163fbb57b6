"""Choices of branches at the concave nodes of a branch model."""

import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Indices, Mask, Matrix, assemble, dense, generic_direction
from dcmodel.branches.branch_model import BranchModel
from dcmodel.branches.nesting import doublings
from dcmodel.kinks.nodes import paired
from dcmodel.model.delta import Model

MOST_CHOICES, LEAST_CHOICES = 256, 16
"""The most choices that are enumerated: in a small model, and in the largest."""
MOST_FLIPS = 400
"""How many of the nearest concave branches the search looks at."""


def affordable(branches: BranchModel, most: int, least: int) -> int:
    """How many extra QPs to spend on a model of this size."""
    entries = branches.slopes.size + len(branches.root_slope) * 10
    if branches.screened is not None:
        entries = entries * branches.screened.total // max(len(branches.owner), 1)
    return int(np.clip(most * 10_000 // max(entries, 1), least, most))


def tied_choices(branches: BranchModel, tied: Mask) -> list[Array] | None:
    """Every choice among the tied concave branches, the active one first. None if too many."""
    rows = np.flatnonzero(tied & branches.in_concave)
    if not branches.polyhedral[rows].all():
        return None
    groups = np.split(rows, np.flatnonzero(np.diff(branches.owner[rows])) + 1) if len(rows) else []
    picks = [round(branches.active[group].sum()) for group in groups]
    most = affordable(branches, MOST_CHOICES, LEAST_CHOICES)
    if len(groups) > 64 or math.prod(map(math.comb, map(len, groups), picks)) > most:
        return None
    options = [
        itertools.combinations(sorted(group, key=lambda row: -branches.active[row]), count)
        for group, count in zip(groups, picks, strict=True)
    ]
    choices = []
    for combination in itertools.product(*options):
        choice = branches.active.copy()
        choice[rows] = 0.0
        choice[list(itertools.chain(*combination))] = 1.0
        choices.append(choice)
    return choices


def choice_along(branches: BranchModel, step: Array) -> tuple[float, Array]:
    """The kink graph's value at a step, and the concave branches that attain it."""
    value, weights, _ = branches.evaluate(step)
    return value, np.where(branches.in_concave, weights, branches.active)


def sampled_directions(branches: BranchModel, radius: float, count: int) -> list[Array]:
    """The best of many short steps, each with another choice. Trying one costs no evaluation."""
    size = len(branches.root_slope)
    found: dict[int, tuple[Any, ...]] = {}
    steps = [generic_direction(size, seed) for seed in range(1, 8 * count)]
    steps += [np.eye(1, size, i)[0] for i in range(min(size, 4 * count))]
    for step in [-branches.root_slope / (np.linalg.norm(branches.root_slope) or 1.0), *steps]:
        for sign in (radius, -radius):
            value, choice = choice_along(branches, sign * step)
            key = hash(choice.tobytes())
            found[key] = min(found.get(key, (np.inf,)), (value, sign, step), key=lambda f: f[0])
    best = sorted(found.values(), key=lambda f: f[0])[:count]
    return [sign * step for _, sign, step in best if step.any()]


def rival_gradients(branches: BranchModel, weights: Array, rows: Indices) -> Matrix:
    """The gradients of ``rows`` less those of their rivals."""
    seeds = branches.combinations(paired(rows, branches.rivals[rows]), rows)
    return row_gradients(branches, weights, seeds)


def row_gradients(branches: BranchModel, weights: Array, seeds: Matrix) -> Matrix:
    """The gradients of some combinations of the rows, with inner kinks weighted."""
    sparse = sp.issparse(branches.links)
    if branches.depth > 1 and seeds.shape[0]:
        held = np.flatnonzero(weights)
        pins = assemble(
            (branches.owner[held], held, weights[held]), branches.links.shape[::-1], sparse
        )
        nodes = seeds @ branches.links
        for inner in doublings(pins @ branches.links, branches.depth - 1):
            nodes = nodes + nodes @ inner
        seeds = seeds + nodes @ pins
    return seeds @ branches.slopes


def flip_costs(branches: BranchModel, weights: Array) -> Array:
    """By how much f would rise if each idle concave branch replaced its rival. Otherwise ∞."""
    node_adjoints = branches.node_adjoints(weights)[branches.owner]
    usable = (
        branches.in_concave & branches.polyhedral & (branches.active == 0) & (node_adjoints > 0)
    )
    rows = np.flatnonzero(usable & np.isfinite(branches.distances))
    costs = np.full(len(usable), np.inf)
    gaps = branches.offsets[rows] - branches.offsets[branches.rivals[rows]]
    costs[rows] = node_adjoints[rows] * gaps
    return costs


def flipped_choices(model: Model, weights: Array, count: int, among: Mask) -> list[Array]:
    """Promising changes of concave branches at a stationary point: several at once, then single.

    With the convex kinks' weights held fixed, a set of changes costs the sum of their gaps, and
    gains g'(H + I/γ)⁻¹g / 2 for the change g that it makes in the gradient. That quadratic in
    0/1 variables is a lower bound on the QP, and is cheap to search. The new branches are
    ``among`` those of finite cost.
    """
    branches = model.branches
    assert branches is not None
    node_adjoints = branches.node_adjoints(weights)[branches.owner]
    rows = np.flatnonzero(among)
    most = int(np.clip(2_000_000 // model.size, 1, MOST_FLIPS))
    rows = rows[np.argsort(branches.distances[rows], kind="stable")[:most]]
    if not len(rows):
        return []
    rivals = branches.rivals[rows]
    costs = flip_costs(branches, weights)[rows]
    changes = dense(rival_gradients(branches, weights, rows))
    changes = model.whitened(node_adjoints[rows, None] * changes)
    gram = changes @ changes.T
    singles = np.flatnonzero(costs < np.diag(gram) / 2)
    # A plateau has two ends, and the first flip decides which one a pass reaches.
    passes = (_exchange(costs, gram, branches.owner[rows], rank) for rank in range(2)[: len(rows)])
    several = next(filter(len, passes), rows[:0])
    # A run of the nearest changes escapes where many kinks each hold the point a little.
    runs = [singles[:size] for size in (4, 16) if len(singles) > 2 * size]
    sets = [several] * (len(several) > 1) + [*singles[: max(count - len(runs), 1), None], *runs]
    choices = []
    for flips in sets[:count]:
        flips = flips[np.unique(branches.owner[rows[flips]], return_index=True)[1]]
        choice = branches.active.copy()
        choice[rivals[flips]], choice[rows[flips]] = 0.0, 1.0
        choices.append(choice)
    return choices


def _exchange(costs: Array, gram: Array, nodes: Indices, rank: int) -> Indices:
    """One pass of Kernighan and Lin: flip the best node in turn, even uphill, then keep the best
    prefix. It crosses the plateaus on which single changes gain nothing. The first flip has this
    ``rank``."""
    changes = costs - np.diag(gram) / 2
    locked = np.zeros(len(costs), dtype=bool)
    order: list[int] = []
    totals = [0.0]
    tolerance = 1e-3 * np.diag(gram)
    recent = np.zeros(len(costs))
    while not locked.all():
        # Among near equals, follow on from the last flip, so that one plateau is crossed whole.
        scores = np.where(locked, np.inf, changes - tolerance * recent)
        flip = int(np.argmin(scores) if order else np.argsort(scores, kind="stable")[rank])
        order.append(flip)
        totals.append(totals[-1] + changes[flip])
        changes = changes - gram[flip]
        recent = gram[flip] > 0
        locked |= nodes == nodes[flip]
    return np.array(order[: int(np.argmin(totals))], dtype=np.intp)
