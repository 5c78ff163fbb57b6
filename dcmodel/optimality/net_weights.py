"""Multiplier evidence for a long recursion, in time that is linear in its length.

Each kink has one set of weights, whatever the signs with which f reads it. If f then grows with
every tied kink, it lies above the weighted function to first order, for any choice of branches.
That is the normal growth of Griewank and Walther (2016). The weighted function's slope r must be
what the Hessian makes of a short step d, so that r + Hd vanishes and d gains next to nothing.

The slopes come from sweeps of the tape, and not from the subproblem that proposed the weights.
"""

from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Array, Mask, finite, gathered, length, rough_sketch, row_lengths, where
from dcmodel.branches.branch_model import distance_to_tie
from dcmodel.branches.screening import separation
from dcmodel.branches.twins import Twins, twins_of
from dcmodel.optimality.accuracy import Tolerances
from dcmodel.optimality.iterate import Iterate
from dcmodel.optimality.scales import typical_change
from dcmodel.tape.rounding import gradient_terms
from dcmodel.tape.smooth_steps import Slopes
from dcmodel.tolerances import (
    EXPANSION_RANGE,
    NET_CANCELLATION,
    NET_ROUNDING,
    SLOPE_ROUNDING,
    SYMBOLIC,
)


class NetWeights(NamedTuple):
    weights: Array
    """One for each row of the kink graph."""
    normal: Array
    """The multipliers of the bounds and the linear constraints."""
    step: Array
    """d, in the user's variables."""


class NetBalance(NamedTuple):
    """What they prove."""

    ratio: float
    """The largest of what is left over what is allowed."""
    gap: float
    residual: Array
    normal: Array
    """What the limits add to it."""
    terms: Array
    adjoint: Array
    weights: Array
    """With those on branches that are not tied taken away."""


def net_tolerances(iterate: Iterate) -> Tolerances:
    gain = SYMBOLIC.gain * typical_change(iterate)
    return Tolerances(iterate.scaling, gain, size=iterate.first_size)


def tied_rows(iterate: Iterate, radius: float) -> Mask:
    """The active branches, and those that could take over within the radius."""
    function, sweep = iterate.function, iterate.centre.sweep
    assert sweep is not None
    kink_graph = function.program.kink_graph
    nodes = kink_graph.nodes(sweep)
    directions = iterate.scaling.unscale_step(rough_sketch(function.size).T).T
    gaps, slopes = separation(kink_graph, sweep, nodes, directions)
    own = function.roundoff(iterate.centre)[kink_graph.positions]
    near = distance_to_tie(gaps, slopes, own + own[nodes.rivals]) <= radius
    return np.asarray((near | (nodes.active > 0)) & ~kink_graph.is_shared[kink_graph.owners])


def net_balance(iterate: Iterate, evidence: NetWeights, radius: float, gain: float) -> NetBalance:
    function, centre = iterate.function, iterate.centre
    assert centre.sweep is not None
    tape, kink_graph = function.program.tape, function.program.kink_graph
    nodes, work, size = kink_graph.nodes(centre.sweep), centre.sweep.work, function.size
    tied = tied_rows(iterate, radius)
    weights = np.maximum(evidence.weights, 0.0) * tied
    totals = nodes.per_node(weights)[nodes.owner]
    weights = np.where(totals > 0, weights / np.maximum(totals, 1e-300), nodes.active)
    several = nodes.per_node(1 * tied) > 1
    # Tied twins count as one kink, so they get its weights, and it gets their growth.
    twins, leaders, ratios = _among(twins_of(function.program.lifting, centre.sweep, True), several)
    for side in (0, 1):
        weights[nodes.starts[twins] + side] = weights[nodes.starts[leaders] + (side ^ (ratios < 0))]
    slopes = kink_graph.weighted(centre.sweep, weights)
    seeds = 1.0 * (np.arange(len(work)) == tape.outputs[0])
    adjoint = tape.pull(slopes, seeds.copy())
    growth = kink_graph.kink_signs * adjoint[kink_graph.outputs]

    limits = iterate.polyhedron.at(centre.point)
    near = limits.in_scaling(iterate.scaling).near(radius)
    pushes = limits.signed(evidence.normal)[near]
    normal = np.asarray(pushes @ limits.rows[near])
    residual = adjoint[:size] + normal
    roundoff = function.roundoff(centre)
    gaps = np.maximum(-nodes.offsets - 2 * roundoff[kink_graph.positions], 0.0)
    gap = float(np.abs(growth) @ nodes.per_node(weights * gaps))
    gap += float(np.abs(pushes) @ np.maximum(limits.slack - limits.roundoff, 0.0)[near])

    shifts = np.zeros(len(work))
    shifts[kink_graph.outputs] = kink_graph.kink_signs * nodes.per_node(weights * nodes.offsets)
    bent, decrement, reach = _curvature(iterate, slopes, adjoint, evidence.step, shifts)
    # What cancels counts through every tied branch, since the weights are only as good as that.
    widest = kink_graph.weighted(centre.sweep, 1.0 * tied, signed=False)
    terms = gradient_terms(tape, widest, seeds, seeds) + np.abs(pushes) @ abs(limits.rows[near])
    left = np.abs(residual + bent)
    noise = NET_ROUNDING * terms
    moves = iterate.size_of_x * iterate.scaling.axis_lengths(size)
    beyond = np.maximum(left - noise, 0.0)
    # A kink that f falls with by a trace would cost that much of the slopes on both its sides.
    rates = finite(
        row_lengths(np.array([tape.push(widest, np.append(moves, np.zeros(len(work) - size)))]).T)
    )
    np.add.at(growth, leaders, np.abs(ratios) * growth[twins])
    growth[twins] = 0.0
    falling = np.maximum(-growth - SLOPE_ROUNDING * np.abs(adjoint).max(), 0.0) * several
    lost = beyond @ moves + falling @ nodes.per_node(rates[kink_graph.positions] * tied)
    # A slope need not cancel if f could not show it, as where only the step's own noise makes it.
    own = np.minimum(beyond, np.abs(residual))
    own[own * moves <= centre.value_roundoff] = 0.0
    uncancelled = np.max(own / np.maximum(NET_CANCELLATION * terms, 1e-300))
    ratio = max(float(lost) / gain, float(uncancelled), np.sqrt(decrement / gain), reach)
    usable = np.isfinite(ratio) and np.isfinite(adjoint).all()
    return NetBalance(
        ratio if usable else np.inf, gap + decrement, residual, normal, terms, adjoint, weights
    )


def _among(twins: Twins, chosen: Mask) -> Twins:
    """Those that are ``chosen``, with the first such one of each family as its leader."""
    family, ratios = np.arange(len(chosen)), np.ones(len(chosen))
    family[twins.kinks], ratios[twins.kinks] = twins.leaders, twins.ratios
    kinks = where(chosen)
    _, first, number = np.unique(family[kinks], return_index=True, return_inverse=True)
    leaders = kinks[first][number]
    kinks, leaders = kinks[kinks != leaders], leaders[kinks != leaders]
    return Twins(kinks, leaders, ratios[kinks] / ratios[leaders])


def _curvature(
    iterate: Iterate, slopes: list[Slopes], adjoint: Array, step: Array, shifts: Array
) -> tuple[Array, float, float]:
    """Hd; the decrease d'Hd / 2; and how far d moves the atoms' arguments, over how far their
    expansions hold. A kink that is only nearly tied differs from its weighted branches by its
    shift, and an unstable system magnifies that as it does d."""
    function, sweep = iterate.function, iterate.centre.sweep
    assert sweep is not None
    tape, steps = function.program.tape, function.program.kink_graph.curved_steps
    if not (steps and length(step)):
        return 0 * step, 0.0, 0.0
    tangent = tape.push(slopes, np.append(step, np.zeros(len(adjoint) - len(step))), shifts)
    rows, columns, values = gathered([p for s in steps for p in s.curvature(sweep.work, adjoint)])
    forces = finite(values) * tangent[columns]
    bent = tape.pull(slopes, np.bincount(rows, forces, len(adjoint)))[: len(step)]
    used = np.bincount(rows, forces != 0, len(adjoint)) > 0
    reach = 0.0
    for positions, spans in (part for one in steps for part in one.spans(sweep.work)):
        moves = np.abs(tangent[positions]) * used[positions]
        reach = max(reach, float(np.max(moves / np.maximum(EXPANSION_RANGE * spans, 1e-300))))
    return bent, float(np.abs(forces) @ np.abs(tangent[rows])) / 2, reach
