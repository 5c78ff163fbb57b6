"""Which branches of a large model are near enough to be worth a place in the branch model.

The other kinks are *screened*: they keep their active branches, and count as smooth steps. The
model is then f's own as far as the nearest of them, and costs only what the near kinks do.
"""

from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Array, Indices, Mask
from dcmodel.branches.branch_model import Screening, distance_to_tie
from dcmodel.branches.clusters import cluster_rows
from dcmodel.branches.kink_graph import CLUSTER, KinkGraph
from dcmodel.kinks.kinds import KINDS, SPECTRUM
from dcmodel.kinks.nodes import Nodes
from dcmodel.tape.singularities import entry_tangents
from dcmodel.tape.tape import Sweep

FEW_ROWS, FEW_NESTED_ROWS = 6000, 200
"""No model with fewer branches is screened: if its kinks are shallow, and if they are deep."""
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


def screen(
    kink_graph: KinkGraph, sweep: Sweep, nodes: Nodes, reach: float, rule: ScreeningRule | None
) -> Screening | None:
    """None if every branch stays. A convex norm stays if its kink is within ``reach``, and so do
    the nearest such eigenvalues. With no rule, only the furthest eigenvalues are screened."""
    size, spectral = kink_graph.tape.size, kink_graph.spectral
    few = FEW_NESTED_ROWS if kink_graph.deep else max(FEW_ROWS, PER_UNKNOWN * size)
    whole = rule is None or len(spectral) - np.count_nonzero(spectral) <= few
    if whole and not spectral.any():
        return None
    near = ~spectral
    spacing = np.inf
    if rule is None:
        near |= cluster_rows(kink_graph, nodes, near, spectral, 2 * CLUSTER)
    else:
        gaps, slopes = _separation(kink_graph, sweep, nodes, rule.directions)
        flat = (gaps == 0) & (slopes == 0) & ~spectral
        distances = np.where(flat, np.inf, distance_to_tie(gaps, slopes, 0.0))
        clusters = spectral
        if spectral.any():
            distances = SPECTRUM.together(nodes, spectral, distances)
            clusters = cluster_rows(kink_graph, nodes, _needed(distances, rule), distances <= reach)
            distances[spectral] = np.inf
        if not whole:
            near = _near_kinks(kink_graph, sweep, nodes, distances, flat, reach, rule)
            finite = distances[np.isfinite(distances)]
            spacing = float(np.quantile(finite, 0.75, method="lower")) if len(finite) else np.inf
        near = np.where(spectral, clusters, near)
    return None if near.all() else Screening(near, spacing, int((near | ~spectral).sum()))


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
    concave = _node_adjoints(kink_graph, sweep) < 0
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
    nodes = kink_graph.nodes(sweep)
    node_adjoints = _node_adjoints(kink_graph, sweep)
    rates = entry_tangents(kink_graph.tape, sweep, move[:, None])[0]
    values = nodes.offsets + kink_graph.signs * rates[kink_graph.positions]
    excess = (values - values[nodes.rivals]) * (1 - 2 * nodes.active)
    rows = np.flatnonzero((excess > 0) & (node_adjoints > 0) & ~kink_graph.curved & ~near)
    gaps = np.abs(nodes.offsets[rows] - nodes.offsets[nodes.rivals[rows]])
    costs = np.zeros(len(nodes.count))
    np.maximum.at(costs, nodes.owner[rows], node_adjoints[rows] * excess[rows])
    return rows[np.argsort(gaps / (gaps + excess[rows]), kind="stable")], float(costs.sum())


def _node_adjoints(kink_graph: KinkGraph, sweep: Sweep) -> Array:
    """For each row, how f grows with its kink as a convex node, on the active branches."""
    node_adjoints = kink_graph.kink_signs * kink_graph.tape.reverse(sweep)[kink_graph.outputs]
    return np.asarray(node_adjoints[kink_graph.owners])


def _separation(kink_graph: KinkGraph, sweep: Sweep, nodes: Nodes, directions: Array) -> Array:
    """Each row's gap from its kink, and in a second row how fast that can close."""
    tangents = (
        entry_tangents(kink_graph.tape, sweep, directions)[:, kink_graph.positions]
        * kink_graph.signs
    )
    tangents[~np.isfinite(tangents)] = 0.0
    separation = np.zeros((2, len(nodes.owner)))
    kinds = kink_graph.kinds[nodes.owner]
    for i, kind in enumerate(KINDS):
        if (own := kinds == i).any():
            np.copyto(separation, kind.separation(nodes, own, tangents.T), where=own)
    return separation


def _stirred(kink_graph: KinkGraph, sweep: Sweep, nodes: Nodes, near: Mask, flat: Mask) -> Mask:
    """The rows of the kinks that read a near one. Only those can leave a tie that is flat."""
    slopes = [[None if s is None else abs(s) for s in own] for own in sweep.slopes]
    for (i, kink), rows in zip(
        kink_graph.kink_steps, kink_graph.by_step(flat | (nodes.active != 0)), strict=True
    ):
        slopes[i] = list(kink.only([1.0] * len(kink.sources), rows))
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
