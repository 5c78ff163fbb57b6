"""A graph compiled into array steps on one work vector, and the sweeps over them."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dcmodel.arrays import Array, Indices, Mask, generic_direction
from dcmodel.errors import InvalidValue
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Parameter, key_of
from dcmodel.tape.linearisation import Linearisation, Pattern
from dcmodel.tape.matrix_steps import EighStep, FactorStep
from dcmodel.tape.provenance import Provenance
from dcmodel.tape.recursion import Recursion
from dcmodel.tape.selection_steps import ExactValue
from dcmodel.tape.smooth_steps import Elementwise, Slopes, TapeStep

TABLE, TABLE_WORK = 400_000, 2_000_000
"""A tape is linearised whole if its entries times its variables are at most the first, and the
entries that its steps read times its variables at most the second."""


@dataclass(eq=False)
class Sweep:
    """One evaluation: every intermediate value, and every step's slopes."""

    work: Array
    slopes: list[Slopes]
    tied: bool
    held: Indices | None = None
    """Entries at a pole that are treated as constants."""
    sensitivities: tuple[int, Any] | None = field(default=None, init=False)
    """The latest that were worked out here, after the number of their root."""
    errors: Array | None = field(default=None, init=False)
    """The entries' rounding errors, once they have been worked out."""
    adjoint: Array | None = field(default=None, init=False)
    terms: tuple[Array, Array, Array] | None = field(default=None, init=False)
    """The latest rows and weights of a branch model, and the terms that cancel in its gradient."""
    nodes: Any = field(default=None, init=False)
    """Those of its kinks."""
    linearisation: Linearisation | None = field(default=None, init=False)
    cut: tuple[Any, Linearisation] | None = field(default=None, init=False)
    """The latest linearisation with some kinks cut out, after what chose those."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"linearisation": None, "cut": None}


class Plan(NamedTuple):
    """The steps as the compiler has laid them out."""

    steps: list[TapeStep]
    recursions: list[Recursion]
    template: Array
    """The work vector before a sweep: zero, apart from the constants."""
    starts: Indices
    terms: list[Expression]
    """The expression that owns the positions from each of ``starts`` on."""
    root: Expression
    """The one that owns those before."""


class Tape:
    """The steps that compute some roots. The first ``size`` entries of the work vector are x."""

    def __init__(
        self,
        plan: Plan,
        size: int,
        outputs: list[Indices],
        parameters: Mapping[Parameter, Indices],
        provenance: Provenance,
    ) -> None:
        self.size = size
        self.steps = plan.steps
        self.recursions = plan.recursions
        inner = {i: run for run in self.recursions for i in run.span}
        self.stages = list(dict.fromkeys(inner.get(i, i) for i in range(len(self.steps))))
        """The numbers of the steps in order, with each recursion in place of its own."""
        self.template = plan.template
        self.outputs = outputs
        self.parameters = parameters
        self.provenance = provenance
        self._plan = plan

    @cached_property
    def _direction(self) -> Array:
        return generic_direction(self.size)

    @cached_property
    def pattern(self) -> Pattern | None:
        """None if the tape is too large to be linearised whole. Then only the rows that are wanted
        are followed back through it."""
        total = len(self.template)
        size = max(self.size, 16)
        if total * size > TABLE or sum(step.reads for step in self.steps) * size > TABLE_WORK:
            return None
        if any(isinstance(step, FactorStep) and step.reads for step in self.steps):
            return None
        return Pattern(self.steps, self.recursions, self.size, total)

    def linearised(self, sweep: Sweep) -> Linearisation | None:
        if sweep.linearisation is None and self.pattern is not None:
            sweep.linearisation = Linearisation(self.pattern, sweep.slopes)
        return sweep.linearisation

    @cached_property
    def _rotations(self) -> list[EighStep]:
        return [step for step in self.steps if isinstance(step, EighStep)]

    @cached_property
    def selections(self) -> list[ExactValue]:
        return [step for step in self.steps if isinstance(step, ExactValue)]

    @cached_property
    def _for_slopes_only(self) -> Indices:
        """The entries of the selections' formulas, on whose values no root's value depends."""
        if not self.selections:
            return np.arange(0)
        entries = np.zeros(len(self.template), dtype=bool)
        entries[np.concatenate(self.outputs)] = True
        for step in self.selections:
            entries[np.concatenate([source.positions for source in step.sources[1:]])] = True
        return np.flatnonzero(~self.beneath(entries, stop_at=self.selections))

    def sizes(self, work: Array) -> Array:
        """What rounding each entry is relative to: itself, or for an eigenvalue the largest."""
        if not (self._rotations or self.selections):
            return work
        sizes = work.copy()
        sizes[self._for_slopes_only] = 0.0
        for step in self._rotations:
            step.outputs(sizes)[:] = np.abs(step.outputs(work)).max(axis=(1, 2), keepdims=True)
        return sizes

    def step_at(self, position: int) -> int:
        """The number of the step that writes an entry of the work vector, or -1."""
        return bisect_right(self.steps, position, key=lambda step: step.out.start) - 1

    def term_at(self, position: int) -> Expression:
        """The user's term that computes an entry of the work vector."""
        index = int(np.searchsorted(self._plan.starts, position, side="right")) - 1
        return self._plan.terms[index] if index >= 0 else self._plan.root

    def blank(self, values: Mapping[Parameter, Any] | None = None) -> Array:
        """A work vector with the constants, and the given or else the present parameter values."""
        work = self.template.copy()
        values = values or {}
        copied = {key_of(parameter): value for parameter, value in values.items()}
        for parameter, positions in self.parameters.items():
            value = values.get(parameter, copied.get(key_of(parameter), parameter.value))
            if value is None:
                raise InvalidValue(
                    f"The parameter {parameter.name} has no value. "
                    f"Set {parameter.name}.value first."
                )
            work[positions] = np.ravel(value)
        return work

    def forward(self, work: Array, point: Array) -> Sweep:
        """Fill a blank work vector. The caller silences NumPy's warnings."""
        work[: self.size] = point
        slopes = []
        tied = False
        runs = {run.span.start: run for run in self.recursions}
        for i, step in enumerate(self.steps):
            if i in runs:
                runs[i].fill(work)
            slope, tie = step.forward(work)
            slopes.append(slope)
            tied = tied or tie
        if tied:
            self._break_ties(work, slopes)
        return Sweep(work, slopes, tied)

    def shot(
        self, work: Array, point: Array, states: Indices, values: Array
    ) -> tuple[Sweep, Array]:
        """A sweep in which some ``states`` of the recursions are given, as in multiple shooting.
        Also returns by how much each entry's definition exceeds it."""
        work[: self.size], work[states] = point, values
        given = np.bincount(states, minlength=len(work)) > 0
        gaps = np.zeros(len(work))
        slopes = []
        for stage in self.stages:
            if not isinstance(stage, Recursion):
                slopes.append(self.steps[stage].forward(work)[0])
                continue
            stage.fill(work, given)
            for step in self.steps[stage.span.start : stage.span.stop]:
                before = work[step.out].copy()
                slopes.append(step.forward(work)[0])
                gaps[step.out] = np.where(given[step.out], work[step.out] - before, 0.0)
                work[step.out] = before
        return Sweep(work, slopes, False), gaps

    def redone(self, sweep: Sweep, blank: Array) -> Sweep:
        """The sweep at the same point with other parameters. Only the steps that read a changed
        entry run again, so that no function of the user's is called in vain."""
        work = sweep.work.copy()
        slopes = list(sweep.slopes)
        changed = np.zeros(len(work), dtype=bool)
        for positions in self.parameters.values():
            changed[positions] = work[positions] != blank[positions]
            work[positions] = blank[positions]
        tied = sweep.tied
        for stage in self.stages:
            steps = [(i, self.steps[i]) for i in steps_of(stage)]
            if any(np.count_nonzero(changed[s.index]) for _, step in steps for s in step.sources):
                if isinstance(stage, Recursion):
                    stage.fill(work)
                for i, step in steps:
                    slopes[i], tie = step.forward(work)
                    changed[step.out] = True
                    tied = tied or tie
        if tied:
            self._break_ties(work, slopes)
        return Sweep(work, slopes, tied)

    def _break_ties(self, work: Array, slopes: list[Slopes]) -> None:
        tangent = np.zeros(len(work))
        tangent[: self.size] = self._direction
        for stage in self.stages:
            if isinstance(stage, Recursion):
                stage.follow(work, tangent, slopes)
            else:
                slopes[stage] = self.steps[stage].follow(work, tangent, slopes[stage])
                self.steps[stage].push(slopes[stage], tangent)

    def push(self, slopes: Sequence[Slopes], tangent: Array, added: Array | None = None) -> Array:
        """Carry the variables' tangent to every entry, in place. Each also gains its ``added``."""
        for stage in self.stages:
            if isinstance(stage, Recursion):
                tangent[stage.out] = 0.0 if added is None else added[stage.out]
                stage.carry(stage.edges(slopes), tangent, back=False)
                continue
            step = self.steps[stage]
            step.push(slopes[stage], tangent)
            if added is not None:
                out = tangent[step.out]
                out[~np.isfinite(out)] = 0.0
                out += added[step.out]
        return tangent

    def pull(self, slopes: Sequence[Slopes], adjoint: Array, guarded: bool = True) -> Array:
        """Carry an adjoint back, in place. If ``guarded``, a zero cancels NaN and infinity."""
        for stage in self.stages[::-1]:
            if isinstance(stage, Recursion):
                stage.carry(stage.edges(slopes), adjoint, back=True)
            else:
                self.steps[stage].pull(slopes[stage], adjoint, guarded)
        return adjoint

    def reverse(self, sweep: Sweep) -> Array:
        """The derivative of the first root with respect to every entry of the work vector."""
        if sweep.adjoint is None:
            for guarded in (False, True):
                sweep.adjoint = adjoint = np.zeros(len(sweep.work))
                adjoint[self.outputs[0]] = 1.0
                if np.isfinite(self.pull(sweep.slopes, adjoint, guarded)[: self.size]).all():
                    break
        return np.asarray(sweep.adjoint)

    def totals(self, counts: Array, passed: Mask, most: float) -> Array:
        """Give each ``passed`` entry the sum of the counts of what it reads, up to ``most``."""
        for stage in self.stages:
            if isinstance(stage, Recursion):
                stage.carry(1.0 * passed[stage.rows], counts, back=False)
                counts[stage.out] = np.minimum(counts[stage.out], most)
            elif passed[out := self.steps[stage].out].any():
                total = np.minimum(self.steps[stage].tally(counts), most)
                counts[out] = np.where(passed[out], total, counts[out])
        return counts

    def beneath(self, entries: Mask, stop_at: Sequence[TapeStep] = ()) -> Mask:
        """These entries, and all that they read through any branch."""
        marks = 1.0 * entries
        stops = set(stop_at)
        for stage in self.stages[::-1]:
            if isinstance(stage, Recursion):
                stage.carry(np.ones(len(stage.rows)), marks, back=True, strongest=True)
            elif marks[(step := self.steps[stage]).out].any() and step not in stops:
                step.mark(marks)
        return marks > 0

    def soften(self, sweep: Sweep) -> None:
        """Replace the infinite slopes at poles by the steep ones beside them."""
        sweep.adjoint = None
        for i, step in enumerate(self.steps):
            if isinstance(step, Elementwise):
                sweep.slopes[i] = step.finite_slopes(sweep.work, sweep.slopes[i])


def steps_of(stage: int | Recursion) -> Sequence[int]:
    return stage.span if isinstance(stage, Recursion) else (stage,)
