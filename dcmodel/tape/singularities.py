"""Finding the terms that make f something other than Lipschitz near a point, and naming them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dcmodel import clock
from dcmodel.arrays import ROUNDING, Array, Indices, Mask, length, row_lengths
from dcmodel.atoms.stability import Leading
from dcmodel.expressions.atom import Atom, Formula
from dcmodel.expressions.expression import op_of
from dcmodel.expressions.operations import atom_of
from dcmodel.expressions.printing import describe
from dcmodel.tape.kink_steps import Compare, Logic, Select
from dcmodel.tape.matrix_steps import FactorStep, OfDiagonal
from dcmodel.tape.rounding import magnitudes
from dcmodel.tape.smooth_steps import BlackBox, Elementwise, Slopes, TapeStep
from dcmodel.tape.tape import Sweep, Tape

LEAST_POWER = 0.01
"""A term at most this power of its argument, near 0, vanishes with it."""
RESTATE = "change the term so that f is continuous with a finite slope"
MARGIN = "ask for a margin of stability as a constraint, and minimise the gain"
AGREEMENT = 4.0
"""The sides of a where agree if they differ by at most this many radii times their slopes."""


@dataclass(frozen=True, eq=False)
class Singularity:
    """A term that jumps or has an unbounded slope near a point. f itself may still be sound."""

    sentence: str
    variables: Mask
    """Those on which it depends."""
    remedy: str
    """How to get a certificate all the same."""


@dataclass(frozen=True, eq=False)
class Singularities:
    """What lies within a radius of a point."""

    flip: bool = False
    """Whether a where changes sides."""
    suspects: Sequence[Singularity] = ()
    cusps: Indices = field(default_factory=lambda: np.arange(0))
    """The entries at a pole whose slope makes f rise on every side, as that of sqrt does."""
    arguments: Indices = field(default_factory=lambda: np.arange(0))
    """The entries that put those at their poles."""
    peak: Mask | None = None
    """The variables beneath the pole from which f falls most steeply, if it falls from any."""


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
    if isinstance(step, FactorStep):
        return [np.ones(slopes[0].shape)]
    if isinstance(step, BlackBox) or (isinstance(step, Elementwise | OfDiagonal) and step.curved):
        return [1.0] * len(slopes)
    return [None if slope is None else abs(slope) for slope in slopes]


def singularities(tape: Tape, sweep: Sweep, radius: float, directions: Array) -> Singularities:
    if not any(isinstance(step, Select) or _pole(step) or _leading(step) for step in tape.steps):
        return Singularities()
    work, slopes = sweep.work, entry_slopes(tape, sweep, directions)
    reads = [_reads(*pair) for pair in zip(tape.steps, sweep.slopes, strict=True)]

    def beneath(entries: Indices) -> Mask:
        """The entries on which these depend, through the chosen branches."""
        return magnitudes(tape, reads, np.bincount(entries, minlength=len(work)) * 1.0) != 0

    moved, used = 1.0 * (np.arange(len(work)) < tape.size), beneath(tape.outputs[0])
    tape.push(reads, moved)
    truth, flip, suspects, cusps, arguments = work.copy(), False, [], [np.arange(0)], [np.arange(0)]
    peak, steepest = None, 0.0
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
                adjoint = tape.reverse(sweep)[step.out]
                rising = (adjoint >= 0) & (own[pole[0]] >= 0)
                falls = np.where(found & small & (adjoint < 0), -adjoint, 0.0)
                if falls.max() > steepest:
                    steepest = falls.max()
                    peak = beneath(step.out.start + np.array([falls.argmax()]))[: tape.size]
                cusps.append(step.out.start + np.flatnonzero(found & small & rising))
                arguments.append(source.positions[found & small & rising])
        elif (leading := _leading(step)) and used[step.out].any():
            matrix = step.groups(work).reshape(-1, math.isqrt(step.width))
            found = np.array([leading.coalesces(matrix, radius * length(step.groups(slopes)))])
            fault = "has an unbounded slope, since its leading eigenvalues coalesce"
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
            suspects.append(Singularity(sentence, variables, MARGIN if _leading(step) else RESTATE))
    return Singularities(flip, suspects, np.concatenate(cusps), np.concatenate(arguments), peak)


def _pole(step: TapeStep) -> tuple[int, Formula] | None:
    if isinstance(step, Elementwise) and step.atom.pole and step.sources[step.atom.pole[0]].live:
        return step.atom.pole
    return None


def _leading(step: TapeStep) -> Leading | None:
    function = step.term.function if isinstance(step, BlackBox) and step.sources[0].live else None
    return function if isinstance(function, Leading) else None


def outside_domain(tape: Tape, sweep: Sweep) -> str:
    """A sentence that names the first term on which f depends that is not finite."""
    finite = np.isfinite(sweep.work)
    position = int(tape.outputs[0][0])
    while (index := tape.step_at(position)) >= 0:
        step, slopes = tape.steps[index], sweep.slopes[index]
        read = [columns[rows == position] for rows, columns in step.pattern()]
        if isinstance(step, Select):
            at = position - step.out.start
            read = [step.sources[1 if slopes[1][at] else 2].positions[at : at + 1]]
        elif isinstance(step, FactorStep):
            matrix = (position - step.out.start) // np.prod(step.out_shape)
            read = [step.sources[0].positions.reshape(-1, np.prod(step.shape))[matrix]]
        causes = [int(entry) for entries in read for entry in entries[~finite[entries]]]
        if causes:
            position = causes[0]
            continue
        term = f"the term {describe(tape.term_at(position))} is {sweep.work[position]}"
        atom: Atom | None = step.atom if isinstance(step, Elementwise) else None
        if isinstance(step, FactorStep):
            atom = atom_of(op_of(tape.term_at(position)))
        domain = atom and atom.domain
        return f"{term}, since {domain}" if domain else term
    return f"the term {describe(tape.term_at(position))} is {sweep.work[position]}"
