"""Finding the terms that make f something other than Lipschitz near a point, and naming them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dcmodel import clock
from dcmodel.arrays import ROUNDING, Array, Indices, Mask, length, row_lengths
from dcmodel.atoms.stability import Leading
from dcmodel.expressions.atom import Atom, Formula
from dcmodel.expressions.expression import op_of
from dcmodel.expressions.operations import atom_of
from dcmodel.expressions.printing import describe
from dcmodel.tape.kink_steps import Compare, Logic, Select
from dcmodel.tape.matrix_steps import FactorStep, OfDiagonal, SolveStep
from dcmodel.tape.rounding import magnitudes
from dcmodel.tape.smooth_steps import BlackBox, Elementwise, Slopes, TapeStep
from dcmodel.tape.tape import Sweep, Tape
from dcmodel.tolerances import SIDES_AGREE

LEAST_POWER = 0.01
"""A term at most this power of its argument, near 0, vanishes with it."""
_NO_CERTIFICATE = "The point may well be a minimum, but no certificate applies there. To get one,"
RESTATE = f"{_NO_CERTIFICATE} change the term so that f is continuous with a finite slope."
ASK_FOR_A_MARGIN = (
    f"{_NO_CERTIFICATE} ask for a margin of stability as a constraint, and minimise the gain."
)
KEEP_REGULAR = (
    "Steps jam there, and f may be all rounding error. Add bounds or constraints that keep the "
    "matrix regular, such as a small positive lower bound in place of 0."
)


@dataclass(frozen=True, eq=False)
class Singularity:
    """A term that jumps or has an unbounded slope near a point. f itself may still be sound."""

    sentence: str
    variables: Mask
    """Those on which it depends."""
    advice: str
    """How to get a certificate all the same."""

    @property
    def message(self) -> str:
        return f"{self.sentence} {self.advice}"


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


def entry_tangents(tape: Tape, sweep: Sweep, directions: Array) -> Array:
    """How fast every entry changes, with one row for each direction."""
    if (linearisation := tape.linearised(sweep)) and linearisation.exact:
        return np.asarray(directions.T @ linearisation.gradients.T)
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
    if not any(map(_may_be_singular, tape.steps)):
        return Singularities()
    scan = _Scan(tape, sweep, radius, directions)
    for step, slopes in zip(tape.steps, sweep.slopes, strict=True):
        scan.visit(step, slopes)
    return scan.found


class _Scan:
    """One pass over the tape. Only terms that x moves, and on which f depends, count."""

    def __init__(self, tape: Tape, sweep: Sweep, radius: float, directions: Array) -> None:
        self._tape = tape
        self._sweep = sweep
        self._radius = radius
        self._tangents = entry_tangents(tape, sweep, directions)
        self._slopes = row_lengths(self._tangents.T)
        self._reads = [_reads(*pair) for pair in zip(tape.steps, sweep.slopes, strict=True)]
        self._used = self._beneath(tape.outputs[0])
        self._moved = 1.0 * (np.arange(len(sweep.work)) < tape.size)
        tape.push(self._reads, self._moved)
        self._truth = sweep.work.copy()
        """That of each condition, or 0.5 if it changes within the radius."""
        self._steepest = 0.0
        self.found = Singularities()

    def _beneath(self, entries: Indices) -> Mask:
        """The entries on which these depend, through the chosen branches."""
        seeds = np.bincount(entries, minlength=len(self._sweep.work)) * 1.0
        return magnitudes(self._tape, self._reads, seeds) != 0

    def visit(self, step: TapeStep, own: Slopes) -> None:
        work, slopes, radius = self._sweep.work, self._slopes, self._radius
        used = self._used[step.out]
        if pole := _pole(step):
            source = step.sources[pole[0]]
            near = pole[1](*step.read(work)) <= radius * source.read(slopes)
            found = near & (source.read(self._moved) != 0) & used
            if found.any():
                self._note_cusps(step, pole[0], own, found)
            self._suspect(step, found, "has an unbounded slope")
        elif (leading := _leading(step)) and used.any():
            matrix = step.groups(work).reshape(-1, math.isqrt(step.width))
            found = np.array([leading.coalesces(matrix, radius * length(step.groups(slopes)))])
            fault = "has an unbounded slope, since its leading eigenvalues coalesce"
            self._suspect(step, found, fault, ASK_FOR_A_MARGIN)
        elif isinstance(step, SolveStep) and step.curved:
            found = (radius * step.determinant_rates(own, self._tangents) >= 1) & used
            fault = "has an unbounded slope, since its matrix is all but singular"
            self._suspect(step, found, fault, KEEP_REGULAR)
        elif isinstance(step, Compare):
            left, right = step.read(work)
            near = np.abs(left - right) <= radius * sum(step.read(slopes))
            near = near & np.logical_or(*step.read(self._moved))
            self._truth[step.out] = np.where(near, 0.5, work[step.out])
        elif isinstance(step, Logic):
            self._truth[step.out] = step.op.evaluate(*step.read(self._truth))
        elif isinstance(step, Select):
            flips = (step.sources[0].read(self._truth) == 0.5) & used
            _, first, second = step.read(work)
            rates = sum(step.read(slopes)[1:])
            allowed = SIDES_AGREE * radius * rates + 8 * ROUNDING * np.abs(work[step.out])
            self.found = replace(self.found, flip=self.found.flip or bool(flips.any()))
            self._suspect(step, flips & ~(np.abs(first - second) <= allowed), "jumps")

    def _note_cusps(self, step: TapeStep, argument: int, own: Slopes, at_pole: Mask) -> None:
        """Where a term vanishes with its argument, f is least there if it rises with that term."""
        work, source, found = self._sweep.work, step.sources[argument], self.found
        vanishes = at_pole & (np.abs(work[step.out]) <= np.abs(source.read(work)) ** LEAST_POWER)
        adjoint = self._tape.reverse(self._sweep)[step.out]
        falls = np.where(vanishes & (adjoint < 0), -adjoint, 0.0)
        if falls.max() > self._steepest:
            self._steepest = falls.max()
            beneath = self._beneath(step.out.start + np.array([falls.argmax()]))
            found = replace(found, peak=beneath[: self._tape.size])
        rises = vanishes & (adjoint >= 0) & (own[argument] >= 0)
        cusps = np.append(found.cusps, step.out.start + np.flatnonzero(rises))
        arguments = np.append(found.arguments, source.positions[rises])
        self.found = replace(found, cusps=cusps, arguments=arguments)

    def _suspect(self, step: TapeStep, outputs: Mask, fault: str, advice: str = RESTATE) -> None:
        if not outputs.any():
            return
        entries = step.out.start + np.flatnonzero(outputs)
        term = describe(self._tape.term_at(entries[0]))
        # The chosen side of a where may be a constant, while its condition reads anything.
        variables = self._beneath(entries)[: self._tape.size] | isinstance(step, Select)
        suspect = Singularity(
            f"f is not Lipschitz here: the term {term} {fault}.", variables, advice
        )
        self.found = replace(self.found, suspects=[*self.found.suspects, suspect])


def _may_be_singular(step: TapeStep) -> bool:
    return bool(isinstance(step, Select | SolveStep) or _pole(step) or _leading(step))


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
        step = tape.steps[index]
        slopes = sweep.slopes[index]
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
