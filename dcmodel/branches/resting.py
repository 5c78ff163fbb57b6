"""Which variables a step may leave where they are, from one sweep and before any Jacobian."""

import numpy as np

from dcmodel.arrays import Array, Mask, where
from dcmodel.branches.kink_graph import KinkGraph
from dcmodel.branches.screening import kink_adjoints
from dcmodel.tape.singularities import entry_tangents
from dcmodel.tape.tape import Sweep

RELEASED, SPARE = 20, 3
"""A step frees at most so many resting variables, or half as many as are free. Within that, those
that pull away take as many others with them, and a few spare ones."""


def held_variables(kink_graph: KinkGraph, sweep: Sweep, slope: Array, sides: Array) -> Mask | None:
    """The variables that rest on a bound or on a kink of their own, and do not pull away.

    ``slope`` is the sweep's subgradient, and ``sides`` marks the variables on their lower bounds,
    and in a second row those on their upper ones. None if too few are held.
    """
    size = len(slope)
    # Each variable's one-sided slopes, going down and going up. It rests if they enclose 0.
    down = np.where(sides[0], -np.inf, slope)
    up = np.where(sides[1], np.inf, slope)
    own = kink_graph.own_variables[kink_graph.owners] if len(kink_graph.owners) else np.arange(0)
    if (own >= 0).any():
        nodes = kink_graph.nodes(sweep)
        rows = where((own >= 0) & (nodes.offsets == 0) & (nodes.active == 0))
        rates = (
            kink_graph.signs
            * entry_tangents(kink_graph.tape, sweep, np.ones((size, 1)))[0, kink_graph.positions]
        )
        jumps = rates[rows] - rates[nodes.rivals[rows]]
        adjoints = np.maximum(kink_adjoints(kink_graph, sweep)[nodes.owner[rows]], 0.0)
        down += np.bincount(own[rows], adjoints * np.minimum(jumps, 0.0), size)
        up += np.bincount(own[rows], adjoints * np.maximum(jumps, 0.0), size)
    held = down < up
    pulls = np.where(held, np.maximum(down, -up), -np.inf)
    free = size - int(np.count_nonzero(held))
    released = min(2 * int(np.count_nonzero(pulls > 0)) + SPARE, max(free // 2, RELEASED))
    if 2 * (free + released) > size:
        return None
    held[np.argpartition(-pulls, released)[:released]] = False
    return np.asarray(held)
