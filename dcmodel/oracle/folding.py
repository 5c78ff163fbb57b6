"""Which branches of a large model are near enough to be worth a place in the branch model.

The other kinks are *folded*: they keep their active branches, and count as smooth steps. The model
is then f's own as far as the nearest of them, and costs only what the near kinks do.
"""

from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Array, Indices, Mask
from dcmodel.oracle.branches import KINDS, SPECTRUM, Folding, distance_to_tie
from dcmodel.oracle.circuit import WINDOW, Circuit
from dcmodel.oracle.hazards import entry_tangents
from dcmodel.oracle.nodes import Nodes
from dcmodel.oracle.tape import Sweep
from dcmodel.oracle.windows import window_rows

FEW_ROWS, FEW_NESTED_ROWS = 6000, 200
"""No model with fewer branches is folded: if its kinks are shallow, and if they are deep."""
PER_UNKNOWN, PER_UNKNOWN_NESTED, LEAST = 12, 2, 1000
"""How many convex branches are kept: enough to pin every unknown, with some to spare."""
CONCAVE, CONCAVE_NESTED = 800, 40
"""How many concave ones, which only the search reads."""


class Horizon(NamedTuple):
    """What a branch model must show. Distances are in a frame."""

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


def fold(
    circuit: Circuit, sweep: Sweep, nodes: Nodes, reach: float, horizon: Horizon | None
) -> Folding | None:
    """None if every branch stays. A convex norm stays if its kink is within ``reach``, and so do
    the nearest such eigenvalues. With no horizon, only the furthest eigenvalues are folded."""
    size, spectral = circuit.tape.size, circuit.spectral
    few = FEW_NESTED_ROWS if circuit.deep else max(FEW_ROWS, PER_UNKNOWN * size)
    whole = horizon is None or len(spectral) - np.count_nonzero(spectral) <= few
    if whole and not spectral.any():
        return None
    near, spacing = ~spectral, np.inf
    if horizon is None:
        near |= window_rows(circuit, nodes, near, spectral, 2 * WINDOW)
    else:
        gaps, slopes = _separation(circuit, sweep, nodes, horizon.directions)
        flat = (gaps == 0) & (slopes == 0) & ~spectral
        distances = np.where(flat, np.inf, distance_to_tie(gaps, slopes, 0.0))
        windows = spectral
        if spectral.any():
            distances = SPECTRUM.together(nodes, spectral, distances)
            windows = window_rows(circuit, nodes, _needed(distances, horizon), distances <= reach)
            distances[spectral] = np.inf
        if not whole:
            near = _near_kinks(circuit, sweep, nodes, distances, flat, reach, horizon)
            finite = distances[np.isfinite(distances)]
            spacing = float(np.quantile(finite, 0.75, method="lower")) if len(finite) else np.inf
        near = np.where(spectral, windows, near)
    return None if near.all() else Folding(near, spacing, int((near | ~spectral).sum()))


def _needed(distances: Array, horizon: Horizon) -> Mask:
    needed = distances <= horizon.radius
    if horizon.rows is not None:
        needed[horizon.rows] = True
    return needed


def _near_kinks(
    circuit: Circuit,
    sweep: Sweep,
    nodes: Nodes,
    distances: Array,
    flat: Mask,
    reach: float,
    horizon: Horizon,
) -> Mask:
    curved, concave = circuit.curved, _flows(circuit, sweep) < 0
    near = _nearest(distances, concave, curved, circuit.tape.size, circuit.deep, horizon)
    near |= (curved & ~concave & (distances <= reach)) | circuit.spectral
    if flat.any():
        near |= flat & _stirred(circuit, sweep, nodes, near, flat)
    for _ in range(2):  # A row's rival has a rival of its own.
        near[nodes.rivals[near & ~curved]] = True
    return near | (circuit.is_shared | (nodes.per_node(1 * (near & curved)) > 0))[nodes.owner]


def crossed(circuit: Circuit, sweep: Sweep, near: Mask, move: Array) -> tuple[Indices, float]:
    """The folded convex branches that overtake along a move, the soonest first, and by about how
    much they raise f."""
    nodes, flows = circuit.nodes(sweep), _flows(circuit, sweep)
    rates = entry_tangents(circuit.tape, sweep, move[:, None])[0]
    values = nodes.offsets + circuit.signs * rates[circuit.positions]
    excess = (values - values[nodes.rivals]) * (1 - 2 * nodes.active)
    rows = np.flatnonzero((excess > 0) & (flows > 0) & ~circuit.curved & ~near)
    gaps = np.abs(nodes.offsets[rows] - nodes.offsets[nodes.rivals[rows]])
    costs = np.zeros(len(nodes.count))
    np.maximum.at(costs, nodes.owner[rows], flows[rows] * excess[rows])
    return rows[np.argsort(gaps / (gaps + excess[rows]), kind="stable")], float(costs.sum())


def _flows(circuit: Circuit, sweep: Sweep) -> Array:
    """For each row, how f grows with its kink as a convex node, on the active branches."""
    flows = circuit.kink_signs * circuit.tape.reverse(sweep)[circuit.outputs]
    return np.asarray(flows[circuit.owners])


def _separation(circuit: Circuit, sweep: Sweep, nodes: Nodes, directions: Array) -> Array:
    """Each row's gap from its kink, and in a second row how fast that can close."""
    tangents = entry_tangents(circuit.tape, sweep, directions)[:, circuit.positions] * circuit.signs
    tangents[~np.isfinite(tangents)] = 0.0
    separation, kinds = np.zeros((2, len(nodes.owner))), circuit.kinds[nodes.owner]
    for i, kind in enumerate(KINDS):
        if (own := kinds == i).any():
            np.copyto(separation, kind.separation(nodes, own, tangents.T), where=own)
    return separation


def _stirred(circuit: Circuit, sweep: Sweep, nodes: Nodes, near: Mask, flat: Mask) -> Mask:
    """The rows of the kinks that read a near one. Only those can leave a tie that is flat."""
    slopes = [[None if s is None else abs(s) for s in own] for own in sweep.slopes]
    for (i, kink), rows in zip(
        circuit.kink_steps, circuit.by_step(flat | (nodes.active != 0)), strict=True
    ):
        slopes[i] = list(kink.only([1.0] * len(kink.sources), rows))
    added = np.zeros(len(sweep.work))
    added[circuit.outputs[nodes.owner[near]]] = 1.0
    return np.asarray(circuit.tape.push(slopes, 0 * added, added)[circuit.outputs] != 0)[
        nodes.owner
    ]


def _nearest(
    distances: Array, concave: Mask, curved: Mask, size: int, deep: bool, horizon: Horizon
) -> Mask:
    """``curved`` marks the rows of kinks that are smooth unless they are within reach."""
    near = _needed(distances, horizon)
    in_reach = ~concave & (distances <= horizon.reach)
    convex = in_reach if deep else in_reach | ~(concave | curved)
    counts = (
        max(PER_UNKNOWN_NESTED * size, FEW_NESTED_ROWS) if deep else max(PER_UNKNOWN * size, LEAST),
        CONCAVE_NESTED if deep else CONCAVE,
    )
    for group, count in zip((convex, concave & ~curved), counts, strict=True):
        rows, count = np.flatnonzero(group & np.isfinite(distances)), int(horizon.budget * count)
        if len(rows) > count:
            rows = rows[np.argpartition(distances[rows], count)[:count]]
        near[rows] = True
    return near if deep else near | in_reach
