"""Finding the terms that make f something other than Lipschitz near a point, and naming them."""

from dataclasses import dataclass

import numpy as np

from dcmodel.arrays import ROUNDING, Array, Mask, row_lengths, sketch
from dcmodel.expressions.atom import Formula
from dcmodel.expressions.printing import describe
from dcmodel.oracle.kink_steps import Compare, Logic, Select
from dcmodel.oracle.smooth_steps import BlackBox, Elementwise, Product, Slopes, TapeStep
from dcmodel.oracle.tape import Sweep, Tape

AGREEMENT = 4.0
"""The sides of a where agree if they differ by at most this many radii times their slopes."""


@dataclass(frozen=True)
class Hazards:
    """What lies within a radius of a point."""

    flip: bool = False
    """Whether a where changes sides."""
    singular: str = ""
    """A sentence that names a term with a jump or an unbounded slope, if there is one."""


def entry_slopes(tape: Tape, sweep: Sweep, units: Array | float = 1.0) -> Array:
    """The length of every entry's gradient, with x in the given units, as `sketch` measures it."""
    tangents = np.zeros((sketch(tape.size).shape[1], len(sweep.work)))
    tangents[:, : tape.size] = sketch(tape.size).T * units
    for tangent in tangents:
        for step, slopes in zip(tape.steps, sweep.slopes, strict=True):
            step.push(slopes, tangent)
    return row_lengths(tangents.T)


def _reads(step: TapeStep, slopes: Slopes) -> Slopes:
    """Slopes that are positive where an output depends on a source near the point."""
    if isinstance(step, BlackBox) or (isinstance(step, Elementwise) and step.curved):
        return [1.0] * len(slopes)
    return [None if slope is None else abs(slope) for slope in slopes]


def _dependence(tape: Tape, sweep: Sweep) -> tuple[Mask, Mask]:
    """The entries that depend on x, and those on which f depends, through the chosen branches."""
    reads = [_reads(*pair) for pair in zip(tape.steps, sweep.slopes, strict=True)]
    moved, used = np.zeros((2, len(sweep.work)))
    moved[: tape.size] = used[tape.outputs[0]] = 1.0
    for step, slopes in zip(tape.steps, reads, strict=True):
        step.push(slopes, moved)
    for step, slopes in zip(tape.steps[::-1], reads[::-1], strict=True):
        if isinstance(step, Product):
            step.sources[0].add(used, used[step.out] @ slopes[0])
        else:
            step.pull(slopes, used, guarded=True)
    return moved != 0, used != 0


def hazards(tape: Tape, sweep: Sweep, radius: float) -> Hazards:
    if not any(isinstance(step, Select) or _pole(step) for step in tape.steps):
        return Hazards()
    work, slopes = sweep.work, entry_slopes(tape, sweep)
    moved, used = _dependence(tape, sweep)
    truth, flip = work.copy(), False
    for step in tape.steps:
        found, fault = np.zeros(0, dtype=bool), ""
        if pole := _pole(step):
            source = step.sources[pole[0]]
            near = pole[1](*step.read(work)) <= radius * source.read(slopes)
            found = near & (source.read(moved) != 0) & used[step.out]
            fault = "has an unbounded slope"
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
            term = describe(tape.term_at(step.out.start + int(np.argmax(found))))
            return Hazards(flip, f"f is not Lipschitz here: the term {term} {fault}.")
    return Hazards(flip)


def _pole(step: TapeStep) -> tuple[int, Formula] | None:
    if isinstance(step, Elementwise) and step.atom.pole and step.sources[step.atom.pole[0]].live:
        return step.atom.pole
    return None


def outside_domain(tape: Tape, sweep: Sweep) -> str:
    """A sentence that names the first term on which f depends that is not finite."""
    finite = np.isfinite(sweep.work)
    position = int(tape.outputs[0][0])
    for step, slopes in zip(tape.steps[::-1], sweep.slopes[::-1], strict=True):
        if not step.out.start <= position < step.out.stop:
            continue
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
