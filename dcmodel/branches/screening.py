"""Which branches of a large model are near enough to be worth a place in the branch model.

The other kinks are *screened*: they keep their active branches, and count as smooth steps. The
model is then f's own as far as the nearest of them, and costs only what the near kinks do.
"""

from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Array, Indices, Mask, lower_quantile
from dcmodel.branches.branch_model import Screening, distance_to_tie
from dcmodel.branches.clusters import cluster_rows
from dcmodel.branches.kink_graph import CLUSTER, KinkGraph
from dcmodel.kinks.kinds import KINDS, SPECTRUM
from dcmodel.kinks.nodes import Nodes
from dcmodel.tape.singularities import entry_tangents
from dcmodel.tape.smooth_steps import Slopes
from dcmodel.tape.tape import Sweep

FEW_ROWS, FEW_NESTED_ROWS = 6000, 200
"""No model with fewer branches is screened: if its kinks are shallow, and if they are deep."""
FEW_FOR_A_STEP, FEW_CONES = 1000, 8
"""Nor is a step's model thinned out, unless it has more branches or spectral kinks."""
THIN_CLUSTER = 3
"""It then has at most so many eigenvalues on each side of a kink, until more are needed."""
PER_UNKNOWN, PER_UNKNOWN_NESTED, LEAST = 12, 2, 1000
"""How many convex branches are kept: enough to pin every unknown, with some to spare."""
CONCAVE, CONCAVE_NESTED = 800, 40
"""How many concave ones, which only the search reads."""


class ScreeningRule(NamedTuple):
    """What a branch model must show. Distances are in a scaling."""

    directions: Array
    """Moves in x along which the length of a gradient is measured."""
    radius: float
    """Every kink within this distance is kept."""
    reach: float = 0.0
    """So is every convex one that a step may cross, unless the kinks are deep."""
    rows: Indices | None = None
    """And these branches."""
    budget: float = 1.0
    """The factor on the usual number of the nearest others."""
    for_step: bool = False
    """Whether the model only has to give a step. A large one then has no concave kinks, no cones
    under branches that are not in play, and no kinks of the ``held`` variables' own."""
    held: Mask | None = None


def screen(
    kink_graph: KinkGraph, sweep: Sweep, nodes: Nodes, reach: float, rule: ScreeningRule | None
) -> Screening | None:
    """None if every branch stays. A convex norm stays if its kink is within ``reach``, and so do
    the nearest such eigenvalues. With no rule, only the furthest eigenvalues are screened."""
    spectral = kink_graph.spectral
    few = FEW_NESTED_ROWS if kink_graph.deep else max(FEW_ROWS, PER_UNKNOWN * kink_graph.tape.size)
    whole = rule is None or len(spectral) - np.count_nonzero(spectral) <= few
    thin = rule is not None and rule.for_step and thins(kink_graph)
    if whole and not (kink_graph.has_spectra or thin):
        return None
    near = ~spectral
    spacing = np.inf
    if rule is None:
        near |= cluster_rows(kink_graph, nodes, near, spectral, 2 * CLUSTER)
        return None if near.all() else Screening(near, spacing, int((near | ~spectral).sum()))
    wanted = _for_a_step(kink_graph, sweep, rule) if thin else np.ones(len(near), dtype=bool)
    if kink_graph.has_spectra or (not whole and wanted.any()):
        gaps, slopes = separation(kink_graph, sweep, nodes, rule.directions)
        flat = (gaps == 0) & (slopes == 0) & ~spectral
        distances = np.where(flat, np.inf, distance_to_tie(gaps, slopes, 0.0))
        clusters = spectral
        if kink_graph.has_spectra:
            distances = SPECTRUM.together(nodes, spectral, distances)
            needed = _needed(distances, rule)
            if thin:
                wanted &= ~spectral | _in_play(kink_graph, sweep, nodes, needed)
            most = THIN_CLUSTER if thin else CLUSTER
            within = wanted & (distances <= reach)
            clusters = cluster_rows(kink_graph, nodes, needed & wanted, within, most)
            distances[spectral] = np.inf
        if not whole:
            near = _near_kinks(kink_graph, sweep, nodes, distances, flat, reach, rule)
            finite = distances[np.isfinite(distances)]
            spacing = lower_quantile(finite, 0.75) if len(finite) else np.inf
        near = np.where(spectral, clusters, near)
    total = int(np.count_nonzero(near | ~spectral))
    near = near & wanted
    return None if near.all() else Screening(near, spacing, total, thin and not wanted.all())


def thins(kink_graph: KinkGraph) -> bool:
    """Whether the model is large enough for a step to get a thinner one than the test."""
    cones = np.count_nonzero(kink_graph.kinds == KINDS.index(SPECTRUM))
    return bool(kink_graph.extent.rows > FEW_FOR_A_STEP or cones > FEW_CONES)


def _for_a_step(kink_graph: KinkGraph, sweep: Sweep, rule: ScreeningRule) -> Mask:
    """A step holds each concave kink on its active branch, so that kink needs no rows.

    One beneath another kink may still raise f through a branch that is idle now.
    """
    unwanted = (kink_adjoints(kink_graph, sweep) < 0) & ~(kink_graph.nested | kink_graph.is_shared)
    if rule.held is not None:
        own = kink_graph.own_variables
        unwanted |= (own >= 0) & rule.held[own]
    return ~unwanted[kink_graph.owners]


def _in_play(kink_graph: KinkGraph, sweep: Sweep, nodes: Nodes, needed: Mask) -> Mask:
    """The rows of the kinks that f reads through active or ``needed`` branches alone."""
    slopes = _through(kink_graph, sweep, needed | (nodes.active != 0))
    seeds = np.zeros(len(sweep.work))
    seeds[kink_graph.tape.outputs[0]] = 1.0
    return np.asarray(kink_graph.tape.pull(slopes, seeds)[kink_graph.outputs] != 0)[nodes.owner]


def _through(kink_graph: KinkGraph, sweep: Sweep, open_rows: Mask) -> list[Slopes]:
    """Slopes that cannot cancel, and that pass through these branches of the kinks."""
    slopes: list[Slopes] = [[None if s is None else abs(s) for s in own] for own in sweep.slopes]
    for (i, kink), rows in zip(kink_graph.kink_steps, kink_graph.by_step(open_rows), strict=True):
        slopes[i] = kink.only([1.0] * len(kink.sources), rows)
    return slopes


def _needed(distances: Array, rule: ScreeningRule) -> Mask:
    needed = distances <= rule.radius
    if rule.rows is not None:
        needed[rule.rows] = True
    return needed


def _near_kinks(
    kink_graph: KinkGraph,
    sweep: Sweep,
    nodes: Nodes,
    distances: Array,
    flat: Mask,
    reach: float,
    rule: ScreeningRule,
) -> Mask:
    curved = kink_graph.curved
    concave = kink_adjoints(kink_graph, sweep)[nodes.owner] < 0
    near = _nearest(distances, concave, curved, kink_graph.tape.size, kink_graph.deep, rule)
    near |= (curved & ~concave & (distances <= reach)) | kink_graph.spectral
    if flat.any():
        near |= flat & _stirred(kink_graph, sweep, nodes, near, flat)
    for _ in range(2):  # A row's rival has a rival of its own.
        near[nodes.rivals[near & ~curved]] = True
    return near | (kink_graph.is_shared | (nodes.per_node(1 * (near & curved)) > 0))[nodes.owner]


def crossed(kink_graph: KinkGraph, sweep: Sweep, near: Mask, move: Array) -> tuple[Indices, float]:
    """The screened convex branches that overtake along a move, the soonest first, and by about how
    much they raise f."""
    node_adjoints = kink_adjoints(kink_graph, sweep)[kink_graph.owners]
    if not ((node_adjoints > 0) & ~kink_graph.curved & ~near).any():
        return np.arange(0), 0.0
    nodes = kink_graph.nodes(sweep)
    rates = entry_tangents(kink_graph.tape, sweep, move[:, None])[0]
    values = nodes.offsets + kink_graph.signs * rates[kink_graph.positions]
    excess = (values - values[nodes.rivals]) * (1 - 2 * nodes.active)
    rows = np.flatnonzero((excess > 0) & (node_adjoints > 0) & ~kink_graph.curved & ~near)
    gaps = np.abs(nodes.offsets[rows] - nodes.offsets[nodes.rivals[rows]])
    costs = np.zeros(len(nodes.count))
    np.maximum.at(costs, nodes.owner[rows], node_adjoints[rows] * excess[rows])
    return rows[np.argsort(gaps / (gaps + excess[rows]), kind="stable")], float(costs.sum())


def kink_adjoints(kink_graph: KinkGraph, sweep: Sweep) -> Array:
    """How f grows with each kink as a convex node, on the active branches."""
    return np.asarray(kink_graph.kink_signs * kink_graph.tape.reverse(sweep)[kink_graph.outputs])


def separation(kink_graph: KinkGraph, sweep: Sweep, nodes: Nodes, directions: Array) -> Array:
    """Each row's gap from its kink, and in a second row how fast that can close."""
    tangents = (
        entry_tangents(kink_graph.tape, sweep, directions)[:, kink_graph.positions]
        * kink_graph.signs
    )
    tangents[~np.isfinite(tangents)] = 0.0
    found = np.zeros((2, len(nodes.owner)))
    kinds = kink_graph.kinds[nodes.owner]
    for i, kind in enumerate(KINDS):
        if (own := kinds == i).any():
            np.copyto(found, kind.separation(nodes, own, tangents.T), where=own)
    return found


def _stirred(kink_graph: KinkGraph, sweep: Sweep, nodes: Nodes, near: Mask, flat: Mask) -> Mask:
    """The rows of the kinks that read a near one. Only those can leave a tie that is flat."""
    slopes = _through(kink_graph, sweep, flat | (nodes.active != 0))
    added = np.zeros(len(sweep.work))
    added[kink_graph.outputs[nodes.owner[near]]] = 1.0
    return np.asarray(kink_graph.tape.push(slopes, 0 * added, added)[kink_graph.outputs] != 0)[
        nodes.owner
    ]


def _nearest(
    distances: Array, concave: Mask, curved: Mask, size: int, deep: bool, rule: ScreeningRule
) -> Mask:
    """``curved`` marks the rows of kinks that are smooth unless they are within reach."""
    near = _needed(distances, rule)
    in_reach = ~concave & (distances <= rule.reach)
    convex = in_reach if deep else in_reach | ~(concave | curved)
    counts = (
        max(PER_UNKNOWN_NESTED * size, FEW_NESTED_ROWS) if deep else max(PER_UNKNOWN * size, LEAST),
        CONCAVE_NESTED if deep else CONCAVE,
    )
    for group, count in zip((convex, concave & ~curved), counts, strict=True):
        rows = np.flatnonzero(group & np.isfinite(distances))
        count = int(rule.budget * count)
        if len(rows) > count:
            rows = rows[np.argpartition(distances[rows], count)[:count]]
        near[rows] = True
    return near if deep else near | in_reach
