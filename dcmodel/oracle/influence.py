"""How rounding errors travel up a tape, and how much each entry matters to f."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dcmodel.arrays import ROUNDING, Array, Indices, Mask
from dcmodel.atoms.elementwise import SQUARE
from dcmodel.oracle.kink_steps import KinkStep, Select
from dcmodel.oracle.smooth_steps import Elementwise, Product, Slopes, TapeStep
from dcmodel.oracle.tape import Sweep, Tape


def rounding_errors(tape: Tape, sweep: Sweep) -> Array:
    """The likely error of every entry, when x and each intermediate value are rounded once.

    Errors add in quadrature. Worst cases would grow exponentially along a recursion.
    """
    own = np.nan_to_num((ROUNDING * sweep.work) ** 2, posinf=0.0)
    variances = np.where(np.arange(len(own)) < tape.size, own, 0.0)
    for step, slopes in zip(tape.steps, sweep.slopes, strict=True):
        step.push([None if slope is None else slope * slope for slope in slopes], variances)
        variances[step.out] = np.nan_to_num(variances[step.out], posinf=0.0) + own[step.out]
    return np.sqrt(variances)


class Influence(NamedTuple):
    """How strongly entries act on f, through any branch. Each field has one number an entry."""

    slope: Array
    bend: Array
    """The root of the curvature."""
    haste: Array
    """1 over the move within which the expansions of the atoms above the entry hold."""

    def rates(self, scale: float) -> Array:
        """1 over the move that changes f by ``scale``, or outruns those expansions."""
        return np.maximum.reduce([self.slope / scale, self.bend / np.sqrt(scale), self.haste])


def influences(tape: Tape, sweep: Sweep, affine: Mask, root: int) -> tuple[Influence, Influence]:
    """That of the variables on a root, and that of the affine entries where they are read by
    others. The strongest path counts, since the number of paths may be exponential."""
    total, direct = np.zeros((2, 3, len(affine)))
    total[0, tape.outputs[root]] = direct[0, tape.outputs[root]] = 1.0

    # The size, in f's units, of the terms in the argument of a kink above each entry.
    stakes, terms = np.zeros(len(affine)), cache(lambda: rounding_errors(tape, sweep) / ROUNDING)

    value = abs(sweep.work[tape.outputs[root]].item())

    def pass_on(field: int, columns: Indices, amounts: Array, curved: Any) -> None:
        amounts = np.where(amounts < np.inf, amounts, 0.0)
        np.maximum.at(total[field], columns, amounts)
        np.maximum.at(direct[field], columns, amounts * curved)

    for step, slopes in zip(tape.steps[::-1], sweep.slopes[::-1], strict=True):
        if sweep.held is not None:
            total[:, sweep.held] = 0.0
        fields = np.flatnonzero(total[:, step.out].any(axis=1)).tolist()
        slope_share, bend_share = _lasting(step, slopes, sweep.work, total[0], value)
        for (rows, columns), slope in zip(step.pattern(), step.entries(slopes), strict=True):
            factors = 1.0 if isinstance(step, KinkStep | Select) else slope_share * np.abs(slope)
            for field in fields:
                pass_on(field, columns, total[field, rows] * factors, ~affine[rows])
            if not affine[columns].all():
                own = total[0, rows] * terms()[columns] if isinstance(step, KinkStep) else 0.0
                np.maximum.at(stakes, columns, np.maximum(stakes[rows], own))
        if isinstance(step, Elementwise):
            for first, second, bend in step.curvature(sweep.work, total[0]):
                root_bend = np.sqrt(bend_share * np.abs(bend)) * (first == second)
                pass_on(1, first, root_bend, True)
                # Along a curved kink, an entry that is flat now soon has the slope of the others.
                pass_on(0, first, root_bend * np.sqrt(stakes[step.out]), True)
                if step.atom is not SQUARE:
                    pass_on(2, first, 1 / np.maximum(np.abs(sweep.work[first]), 1.0), True)
    return Influence(*total[:, : tape.size]), Influence(*(direct * affine))


def _lasting(
    step: TapeStep, slopes: Slopes, work: Array, weights: Array, value: float
) -> tuple[Any, Any]:
    """The shares of a root's slope and curvature that are left where it has grown as large as f.

    Near 0 both are huge, yet gone before they have changed f, so they say nothing about units.
    """
    if not (
        isinstance(step, Elementwise)
        and step.atom.pole
        and step.atom.pole[0] == 0
        and step.sources[0].live
    ):
        return 1.0, 1.0
    argument, out = step.sources[0].read(work), work[step.out]
    power, share = slopes[0] * argument / out, weights[step.out] * np.abs(out) / value
    root = (power > 0) & (power < 1) & (np.abs(argument) < 1) & (share < 1)
    share, power = np.where(root, share, 1.0), np.where(root, power, 1.0)
    return share ** (1 / power - 1), share ** (2 / power - 1)


def magnitudes(tape: Tape, slopes: Sequence[Slopes], seeds: Array, kinks: bool = True) -> Array:
    """Pass ``seeds`` down the tape, in place, with nothing allowed to cancel."""
    for step, own in zip(tape.steps[::-1], slopes[::-1], strict=True):
        sizes = [None if slope is None else abs(slope) for slope in own]
        if isinstance(step, Product):
            if step.sources[0].live:
                step.sources[0].add(seeds, seeds[step.out] @ sizes[0])
        elif kinks or not isinstance(step, KinkStep):
            step.pull(sizes, seeds, guarded=True)
    return seeds


def saturated(tape: Tape, sweep: Sweep) -> Mask:
    """The variables on which f depends through a slope that has underflowed, as far out on exp."""
    slopes = list(sweep.slopes)
    for i, step in enumerate(tape.steps):
        if isinstance(step, Elementwise) and len(step.sources) == 1 and step.sources[0].live:
            vanished = (slopes[i][0] == 0) & (np.abs(step.sources[0].read(sweep.work)) > 1)
            slopes[i] = [np.where(vanished, 1.0, slopes[i][0])]
    seeds = np.zeros((2, len(sweep.work)))
    seeds[:, tape.outputs[0]] = 1.0
    before, after = magnitudes(tape, sweep.slopes, seeds[0]), magnitudes(tape, slopes, seeds[1])
    return np.asarray((before == 0) & (after != 0))[: tape.size]
