"""A saturated clip makes f flat in a variable, and hides that f falls beyond the plateau's edge."""

from collections.abc import Sequence

import numpy as np

from dcmodel.arrays import Array, Mask, finite, where
from dcmodel.branches.kink_graph import KinkGraph
from dcmodel.tape.rounding import magnitudes
from dcmodel.tape.smooth_steps import Slopes
from dcmodel.tape.tape import Sweep, Tape


def unread(tape: Tape, slopes: Sequence[Slopes]) -> Mask:
    """The variables that f does not read along any of these slopes."""
    read = magnitudes(tape, slopes, 1.0 * (np.arange(len(tape.template)) == tape.outputs[0]))
    return np.asarray(read[: tape.size] == 0)


def to_the_edges(kink_graph: KinkGraph, sweep: Sweep, flat: Mask, falling: Mask) -> Array:
    """The move that takes each ``flat`` variable to the nearest of the ``falling`` kinks, among
    those with an idle branch that reads no other flat one."""
    nodes = kink_graph.nodes(sweep)

    def rates_along(move: Array) -> Array:
        tangent = np.append(move, np.zeros(len(sweep.work) - len(move)))
        pushed = kink_graph.tape.push(sweep.slopes, tangent)
        return np.asarray(kink_graph.signs * pushed[kink_graph.positions])

    idle = (nodes.active == 0) & (nodes.offsets > -1e100) & ~kink_graph.curved
    rates = rates_along(1.0 * flat)
    rows = where(idle & falling[nodes.owner] & (rates != 0))
    # A branch's slope in each flat variable times its number, over that in all, names the one.
    numbers = rates_along(flat * (1.0 + np.arange(len(flat))))[rows] / rates[rows] - 1
    variables = np.clip(np.rint(finite(numbers)), 0, len(flat) - 1).astype(np.intp)
    alone = (np.abs(numbers - variables) < 1e-6) & flat[variables]
    moves = (-nodes.offsets[rows] / rates[rows])[alone]
    order = np.argsort(-np.abs(moves))
    move = np.zeros(len(flat))
    move[variables[alone][order]] = moves[order]
    return move
