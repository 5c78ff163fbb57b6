"""Finding the terms that make f something other than Lipschitz near a point, and naming them."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dcmodel import clock
from dcmodel.arrays import ROUNDING, Array, Indices, Mask, row_lengths
from dcmodel.expressions.atom import Formula
from dcmodel.expressions.printing import describe
from dcmodel.oracle.influence import magnitudes
from dcmodel.oracle.kink_steps import Compare, Logic, Select
from dcmodel.oracle.smooth_steps import BlackBox, Elementwise, Slopes, TapeStep
from dcmodel.oracle.tape import Sweep, Tape

LEAST_POWER = 0.01
"""A term at most this power of its argument, near 0, vanishes with it."""
AGREEMENT = 4.0
"""The sides of a where agree if they differ by at most this many radii times their slopes."""


@dataclass(frozen=True, eq=False)
class Hazard:
    """A term that jumps or has an unbounded slope near a point. f itself may still be sound."""

    sentence: str
    variables: Mask
    """Those on which it depends."""


@dataclass(frozen=True, eq=False)
class Hazards:
    """What lies within a radius of a point."""

    flip: bool = False
    """Whether a where changes sides."""
    suspects: Sequence[Hazard] = ()
    cusps: Indices = field(default_factory=lambda: np.arange(0))
    """The entries at a pole whose slope makes f rise on every side, as that of sqrt does."""
    arguments: Indices = field(default_factory=lambda: np.arange(0))
    """The entries that put those at their poles."""


def entry_slopes(tape: Tape, sweep: Sweep, directions: Array) -> Array:
    """The length of every entry's gradient, seen along the columns of ``directions``."""
    return row_lengths(entry_tangents(tape, sweep, directions).T)


def entry_tangents(tape: Tape, sweep: Sweep, directions: Array) -> Array:
    """How fast every entry changes, with one row for each direction."""
    tangents = np.zeros((directions.shape[1], len(sweep.work)))
    tangents[:, : tape.size] = directions.T
    for tangent in tangents:
        clock.check()
        tape.push(sweep.slopes, tangent)
    return tangents


def _reads(step: TapeStep, slopes: Slopes) -> Slopes:
    """Slopes that are positive where an output depends on a source near the point."""
    if isinstance(step, BlackBox) or (isinstance(step, Elementwise) and step.curved):
        return [1.0] * len(slopes)
    return [None if slope is None else abs(slope) for slope in slopes]


def hazards(tape: Tape, sweep: Sweep, radius: float, directions: Array) -> Hazards:
    if not any(isinstance(step, Select) or _pole(step) for step in tape.steps):
        return Hazards()
    work, slopes = sweep.work, entry_slopes(tape, sweep, directions)
    reads = [_reads(*pair) for pair in zip(tape.steps, sweep.slopes, strict=True)]

    def beneath(entries: Indices) -> Mask:
        """The entries on which these depend, through the chosen branches."""
        return magnitudes(tape, reads, np.bincount(entries, minlength=len(work)) * 1.0) != 0

    moved, used = 1.0 * (np.arange(len(work)) < tape.size), beneath(tape.outputs[0])
    tape.push(reads, moved)
    truth, flip, suspects, cusps, arguments = work.copy(), False, [], [np.arange(0)], [np.arange(0)]
    for step, own in zip(tape.steps, sweep.slopes, strict=True):
        found, fault = np.zeros(0, dtype=bool), ""
        if pole := _pole(step):
            source = step.sources[pole[0]]
            near = pole[1](*step.read(work)) <= radius * source.read(slopes)
            found = near & (source.read(moved) != 0) & used[step.out]
            fault = "has an unbounded slope"
            if found.any():
                # Where the term vanishes with its argument, f is least there if it rises with it.
                small = np.abs(work[step.out]) <= np.abs(source.read(work)) ** LEAST_POWER
                rising = (tape.reverse(sweep)[step.out] >= 0) & (own[pole[0]] >= 0)
                cusps.append(step.out.start + np.flatnonzero(found & small & rising))
                arguments.append(source.positions[found & small & rising])
        elif isinstance(step, Compare):
            (left, right), rates = step.read(work), sum(step.read(slopes))
            near = (np.abs(left - right) <= radius * rates) & np.logical_or(*step.read(moved))
            truth[step.out] = np.where(near, 0.5, work[step.out])
        elif isinstance(step, Logic):
            truth[step.out] = step.op.evaluate(*step.read(truth))
        elif isinstance(step, Select):
            flips = (step.sources[0].read(truth) == 0.5) & used[step.out]
            (_, first, second), rates = step.read(work), sum(step.read(slopes)[1:])
            allowed = AGREEMENT * radius * rates + 8 * ROUNDING * np.abs(work[step.out])
            found, fault = flips & ~(np.abs(first - second) <= allowed), "jumps"
            flip = flip or bool(flips.any())
        if found.any():
            entries = step.out.start + np.flatnonzero(found)
            sentence = (
                f"f is not Lipschitz here: the term {describe(tape.term_at(entries[0]))} {fault}."
            )
            # The chosen side of a where may be a constant, while its condition reads anything.
            variables = beneath(entries)[: tape.size] | isinstance(step, Select)
            suspects.append(Hazard(sentence, variables))
    return Hazards(flip, suspects, np.concatenate(cusps), np.concatenate(arguments))


def _pole(step: TapeStep) -> tuple[int, Formula] | None:
    if isinstance(step, Elementwise) and step.atom.pole and step.sources[step.atom.pole[0]].live:
        return step.atom.pole
    return None


def outside_domain(tape: Tape, sweep: Sweep) -> str:
    """A sentence that names the first term on which f depends that is not finite."""
    finite = np.isfinite(sweep.work)
    position = int(tape.outputs[0][0])
    starts = [step.out.start for step in tape.steps]
    while (index := bisect_right(starts, position) - 1) >= 0:
        step, slopes = tape.steps[index], sweep.slopes[index]
        read = [columns[rows == position] for rows, columns in step.pattern()]
        if isinstance(step, Select):
            at = position - step.out.start
            read = [step.sources[1 if slopes[1][at] else 2].positions[at : at + 1]]
        causes = [int(entry) for entries in read for entry in entries[~finite[entries]]]
        if causes:
            position = causes[0]
            continue
        term = f"the term {describe(tape.term_at(position))} is {sweep.work[position]}"
        if isinstance(step, Elementwise) and step.atom.domain:
            return f"{term}, since {step.atom.domain}"
        return term
    return f"the term {describe(tape.term_at(position))} is {sweep.work[position]}"
