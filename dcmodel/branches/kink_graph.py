"""The kinks of a tape and their branches, numbered once for every point."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel import clock, memory
from dcmodel.arrays import (
    ROUNDING,
    Array,
    Indices,
    Mask,
    Matrix,
    Triplets,
    assemble,
    compact,
    finite,
    gathered,
    where,
)
from dcmodel.atoms.elementwise import SQUARE
from dcmodel.branches.branch_model import BranchModel, Screening
from dcmodel.expressions.printing import describe
from dcmodel.kinks.kinds import KINDS, SPECTRUM
from dcmodel.kinks.nodes import Basis, Nodes
from dcmodel.tape.eigenvalues import Eigenvalues
from dcmodel.tape.jacobian import Jacobians, entry_counts, reader_counts
from dcmodel.tape.kink_steps import KinkStep
from dcmodel.tape.linearisation import Linearisation
from dcmodel.tape.matrix_steps import FactorStep
from dcmodel.tape.smooth_steps import Elementwise, Slopes
from dcmodel.tape.tape import TABLE, Sweep, Tape

DEEP = 12
"""With more levels of kinks, each one that a model keeps adds to the cost of all the others."""
WIDE = 300
"""An entry that depends on this many others, and that as many read, is shared. One example is
the mean in x - mean(x), which would otherwise make the Jacobian dense."""
CLUSTER = 12
"""The most eigenvalues on each side of a spectral kink that a model has, until more are needed."""
UNREACHABLE = 1e150
"""The gap of a branch whose value is infinite."""


def _concatenate(parts: list[Array], dtype: type = np.intp) -> Array:
    return np.concatenate([np.zeros(0, dtype=dtype), *parts]).astype(dtype, copy=False)


class Extent(NamedTuple):
    """Bounds on the size of a branch model."""

    rows: int
    entries: float
    """Of those rows' Jacobian."""
    curvature: float
    """The entries of the Hessian."""


class KinkGraph:
    """The kinks are followed by the shared entries, as kinks with one branch.

    ``outputs``, ``counts``, ``kinds`` and ``kink_signs`` have one number for each kink, and
    ``positions``, ``defining``, ``signs`` and ``owners`` one for each branch, or *row*. The id of
    a row in a branch model is its number, plus ``height`` in a concave node.
    """

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        steps = tape.steps
        total = len(tape.template)
        live = [i for i, step in enumerate(steps) if any(s.live for s in step.sources)]
        self.live = live
        self.kink_steps = [(i, step) for i in live if isinstance(step := steps[i], KinkStep)]
        kinks = [step for _, step in self.kink_steps]
        outputs = _concatenate([np.arange(k.out.start, k.out.stop) for k in kinks])
        terminal = np.arange(total) < tape.size
        terminal[outputs] = True
        self._shared = self._find_shared(terminal)
        terminal[self._shared] = True
        self._terminal = terminal

        branches = [kink.branches() for kink in kinks]
        sizes = [len(positions) for positions, _ in branches] + [len(self._shared)]
        self.outputs = _concatenate([outputs, self._shared])
        self._sizes = [positions.shape for positions, _ in branches]
        self._widths = np.repeat([len(signs) for _, signs in branches] + [1], sizes)
        self.counts = np.repeat([kink.count for kink in kinks] + [1], sizes)
        self.kinds = np.repeat([KINDS.index(kink.kind) for kink in kinks] + [0], sizes)
        self.kink_signs = np.repeat([kink.sign for kink in kinks] + [1.0], sizes)
        self._first_rows = np.cumsum(self._widths) - self._widths
        self.is_shared = np.arange(len(self.outputs)) >= len(outputs)
        positions = _concatenate([positions.ravel() for positions, _ in branches])
        self.positions = _concatenate([positions, self._shared])
        signs = [np.tile(signs, len(positions)) for positions, signs in branches]
        self.signs = _concatenate([*signs, np.ones(len(self._shared))], float)
        self.owners = np.repeat(np.arange(len(self.outputs)), self._widths)
        self.defining = _concatenate([positions, total + np.arange(len(self._shared))])
        looped = (i in run.span for i, _ in self.kink_steps for run in tape.recursions)
        self.deep = len(kinks) > DEEP or any(looped)
        self._column_of = np.arange(total)
        self._column_of[self.outputs] = tape.size + np.arange(len(self.outputs))
        self.has_spectra = any(isinstance(kink, Eigenvalues) for kink in kinks)
        self.curved_steps = [steps[i] for i in live if steps[i].curved]
        self.layouts: dict[bytes, Any] = {}
        """Those of the latest branch models, by what decides them."""

    def _find_shared(self, terminal: Mask) -> Indices:
        if len(terminal) < 2 * WIDE:
            return np.zeros(0, dtype=np.intp)
        steps = self.tape.steps
        counts = entry_counts(self.tape, terminal)
        readers = reader_counts(steps, len(terminal))
        for step in steps:
            if isinstance(step, FactorStep):
                readers[step.out] = 0
        return np.flatnonzero((counts >= WIDE) & (readers >= WIDE))

    @cached_property
    def jacobians(self) -> Jacobians:
        self.require_room()
        return Jacobians(self.tape, self.live, self.outputs, self._shared)

    def require_room(self) -> None:
        """For the Jacobian of a branch model. Lifted subproblems need none."""
        terminal = self._terminal
        rows = self._usual & ~self.is_shared[self.owners]
        positions = self.positions[rows]
        if len(positions) * len(terminal) > memory.capacity():
            counts = entry_counts(self.tape, terminal)[positions]
            if counts.sum() > memory.capacity():
                by_kink = np.bincount(self.owners[rows], counts)
                term = self.tape.term_at(int(self.outputs[np.argmax(by_kink)]))
                raise memory.too_large(describe(term), term.shape, counts.sum(), "Jacobian")

    @cached_property
    def _usual(self) -> Mask:
        """The rows, apart from those of far eigenvalues."""
        usual = np.ones(len(self.positions), dtype=bool)
        for (_, kink), rows in zip(self.kink_steps, self.by_step(usual), strict=True):
            if isinstance(kink, Eigenvalues):
                rows[:] = kink.usual_rows(CLUSTER)
        return usual

    @cached_property
    def spectral(self) -> Mask:
        """The rows of the kinks of eigenvalues."""
        return np.asarray(self.kinds[self.owners] == KINDS.index(SPECTRUM))

    def basis(self, sweep: Sweep, kink: int, row: int | None = None) -> Basis:
        """That of a spectral kink, for a cluster that starts at this row."""
        tape = self.tape
        start = self._first_rows[kink]
        step = tape.steps[tape.step_at(self.outputs[kink])]
        position = self.positions[start]
        rotation = tape.steps[index := tape.step_at(position)]
        assert isinstance(step, Eigenvalues) and isinstance(rotation, FactorStep)
        matrix = (position - rotation.out.start) // len(step.chosen) ** 2
        first = 0 if row is None else math.isqrt(2 * (row - start + 1)) - 1
        return Basis(kink, rotation.factors(sweep.slopes[index])[1][matrix], step.chosen, first)

    @cached_property
    def _levelled(self) -> Mask:
        """The rows from which a kink's level may be taken away."""
        return ~self.curved | (self.spectral & (np.abs(self.signs) == 1))

    @cached_property
    def extent(self) -> Extent:
        tape = self.tape
        rows = self.positions[self._usual]
        variables = entry_counts(tape, np.arange(len(tape.template)) < tape.size)
        curved = (s for i in self.live if tape.steps[i].curved for s in tape.steps[i].sources)
        pairs = sum(float((source.read(variables) ** 2).sum()) for source in curved)
        return Extent(len(rows), float(variables[rows].sum()), min(pairs, tape.size**2))

    def row_values(self, sweep: Sweep, ids: Indices) -> Array:
        """The values of the branch model's rows."""
        return np.asarray(self.row_signs(ids) * sweep.work[self.row_positions(ids)])

    def row_positions(self, ids: Indices) -> Indices:
        return self.positions[ids % self.height]

    def rows(self, ids: Indices) -> Indices:
        """The tape's branches behind some rows of a branch model."""
        return ids % self.height

    def kinks_at(self, positions: Indices) -> tuple[Indices, Indices] | None:
        """The number and the first row of the kinks with these outputs, unless they are fixed."""
        if not self._terminal[positions].all():
            return None
        kinks = self._column_of[positions] - self.tape.size
        return kinks, self._first_rows[kinks]

    def roles(self, model: BranchModel) -> Mask:
        """Whether each kink bends f up, and in a second row whether it bends f down."""
        roles = np.zeros((2, len(self.outputs)), dtype=bool)
        roles[1 * model.concave, self.owners[model.ids[model.starts] % self.height]] = True
        return roles

    @property
    def height(self) -> int:
        return max(len(self.positions), 1)

    def row_signs(self, ids: Indices) -> Array:
        return np.where(ids >= self.height, -1.0, 1.0) * self.signs[ids % self.height]

    @cached_property
    def curved(self) -> Mask:
        """The rows of the kinks that are not polyhedral."""
        return ~np.array([kind.polyhedral for kind in KINDS])[self.kinds[self.owners]]

    @cached_property
    def blocks(self) -> Indices:
        """A number that the rows share if they read the same variables equally often, and 0 for
        constants. Each variable has a random label, and each row the sum of those that it reads."""
        tape = self.tape
        labels = np.zeros(len(tape.template))
        labels[: tape.size] = np.random.default_rng(0).integers(1, 2**30, tape.size)
        sums = tape.totals(labels, np.arange(len(labels)) >= tape.size, 1e300)[self.positions]
        return np.unique(np.append(0.0, sums), return_inverse=True)[1][1:]

    def by_step(self, rows: Array) -> Iterator[Array]:
        """A number for each row, in the layout of each kink step's branches."""
        start = 0
        for count, width in self._sizes:
            yield rows[start : (start := start + count * width)].reshape(count, width)

    def passing(self, sweep: Sweep, screening: Screening | None) -> list[Slopes]:
        """The slopes, with only the screened branches left in those of the kinks."""
        slopes = list(sweep.slopes)
        screened = self.by_step(~screening.near) if screening else None
        for i, kink in self.kink_steps:
            slopes[i] = (
                kink.only(slopes[i], next(screened)) if screened else [0.0] * len(kink.sources)
            )
        return slopes

    def weighted(self, sweep: Sweep, weights: Array, signed: bool = True) -> list[Slopes]:
        """The slopes, with those of the kinks made of these weights on their rows."""
        slopes = list(sweep.slopes)
        for (i, kink), own in zip(self.kink_steps, self.by_step(weights), strict=True):
            slopes[i] = kink.weighted(own, signed)
        return slopes

    def cut(self, sweep: Sweep, screening: Screening | None) -> Linearisation | None:
        """The linearisation with the `passing` slopes, unless the tape is too large for one."""
        pattern = self.tape.pattern
        if pattern is None or len(self._shared):
            return None
        if not self.kink_steps:
            return self.tape.linearised(sweep)
        if sweep.cut is None or sweep.cut[0] is not screening:
            sweep.cut = screening, Linearisation(pattern, self.passing(sweep, screening))
        return sweep.cut[1]

    @cached_property
    def own_variables(self) -> Indices:
        """For each polyhedral kink that reads one variable alone, as |x| does, that one; else
        -1."""
        tape = self.tape
        inner = np.arange(len(tape.template)) >= tape.size
        counts = tape.totals(1.0 * ~inner, inner, 2.0)[self.positions]
        labels = tape.totals(np.arange(len(inner)) * 1.0 * ~inner, inner, tape.size)[self.positions]
        labels = np.where((counts > 1) | self.curved, np.nan, labels)
        first, last = (
            extreme.reduceat(np.where(counts == 0, none, labels), self._first_rows)
            for extreme, none in ((np.minimum, np.inf), (np.maximum, -np.inf))
        )
        return np.where((first == last) & ~self.is_shared, first, -1).astype(np.intp)

    @cached_property
    def kinked_variables(self) -> Indices:
        """Those that have a kink of their own."""
        own = self.own_variables if len(self.owners) else np.arange(0)
        return np.unique(own[own >= 0])

    @cached_property
    def _in_branches(self) -> Mask:
        """The entries that a branch reads."""
        branches = np.zeros(len(self.tape.template), dtype=bool)
        branches[self.positions] = True
        return self.tape.beneath(branches)

    @cached_property
    def nested(self) -> Mask:
        """The kinks that a branch of another kink reads."""
        return np.asarray(self._in_branches[self.outputs])

    @cached_property
    def bends_in_kinks(self) -> bool:
        """Whether any curvature depends on the weights of the branches."""
        return any(
            isinstance(s, KinkStep) or self._in_branches[s.out].any() for s in self.curved_steps
        )

    def branch_slopes(
        self, sweep: Sweep, entries: Indices, screening: Screening | None, kept: Mask
    ) -> tuple[Matrix, Triplets]:
        """The derivatives of some entries, and then of f, while the ``kept`` kinks count as inputs:
        by the variables, and as a list by those kinks."""
        tape, size = self.tape, self.tape.size
        root = tape.outputs[0]
        inner = where(self.nested & kept) if tape.pattern else entries[:0]
        cut = self.cut(sweep, screening) if len(inner) * len(sweep.work) <= TABLE else None
        pushed = None
        if cut is None and len(entries) and not len(self._shared):
            pushed = None if self._above_kinks[entries].any() else self._pushed(sweep, entries)
        if cut is None and len(entries) and pushed is None:
            return self.jacobians.rows(
                self.passing(sweep, screening), np.append(entries, root), kept
            )
        seeds = np.zeros(len(sweep.work))
        seeds[root] = 1.0
        adjoint = finite(
            cut.adjoint(seeds) if cut else tape.pull(self.passing(sweep, screening), seeds)
        )
        by_kinks = adjoint[self.outputs] * kept
        read = where(by_kinks)
        lists = [(np.full(len(read), len(entries)), read, by_kinks[read])]
        if pushed is not None:
            return np.concatenate([pushed, adjoint[None, :size]]), lists[0]
        if cut is None or not len(entries):
            return adjoint[None, :size], lists[0]
        if len(inner):
            table = cut.derivatives(self.outputs[inner])[entries]
            owner, column = table.nonzero()
            lists.insert(0, (owner, inner[column], table[owner, column]))
        return np.concatenate([cut.gradients[entries], adjoint[None, :size]]), gathered(lists)

    def nodes(self, sweep: Sweep) -> Nodes:
        """Every kink as a convex node. Offsets are measured from the last chosen branch."""
        if sweep.nodes is None:
            sweep.nodes = self._nodes(sweep)
        nodes: Nodes = sweep.nodes
        return nodes

    def _nodes(self, sweep: Sweep) -> Nodes:
        weights = [kink.weights(sweep.slopes[i]).ravel() for i, kink in self.kink_steps]
        if not weights and not len(self._shared):
            return Nodes(np.zeros(0), np.zeros(0), self.owners, self.counts, self.is_shared)
        active = _concatenate([*weights, np.ones(len(self._shared))], float)
        values = self.signs * sweep.work[self.positions]
        if len(values):
            level = np.minimum.reduceat(np.where(active > 0, values, np.inf), self._first_rows)
            level = np.where(self._levelled, level[self.owners], 0.0)
            values = np.fmin(np.fmax(values - level, -UNREACHABLE), UNREACHABLE)
            values[np.abs(values) <= 2 * ROUNDING * np.abs(level)] = 0.0
        active[np.isnan(active)] = 0.0
        return Nodes(values, active, self.owners, self.counts, np.zeros(len(self.counts), bool))

    @cached_property
    def squared(self) -> Mask:
        """The entries that a step squares."""
        squared = np.zeros(len(self.tape.template), dtype=bool)
        for step in self.curved_steps:
            if isinstance(step, Elementwise) and step.atom is SQUARE:
                squared[step.sources[0].positions] = True
        return squared

    @property
    def narrow(self) -> bool:
        """Whether there are so few variables that a Jacobian may as well be dense."""
        return self.tape.size <= WIDE

    def linearised(self, sweep: Sweep, positions: Indices) -> Linearisation | None:
        """One that is right for these entries. The branch model's own is, unless they read
        kinks."""
        if self.tape.pattern is None or np.count_nonzero(self._above_kinks[positions]):
            return self.tape.linearised(sweep)
        return self.cut(sweep, sweep.cut[0] if sweep.cut else None)

    @cached_property
    def _above_kinks(self) -> Mask:
        kinks = np.zeros(len(self.tape.template), dtype=bool)
        kinks[self.outputs] = True
        return np.asarray(self.tape.totals(1.0 * kinks, ~kinks, 1.0) > 0)

    def jacobian(self, sweep: Sweep, positions: Indices) -> Matrix:
        """The gradients of some entries. Unless it is `narrow`, `through_shared` has the rest."""
        if self.narrow and (linearisation := self.linearised(sweep, positions)):
            return linearisation.gradients[positions]
        if (pushed := self._pushed(sweep, positions)) is not None:
            return pushed
        rows, _ = self.jacobians.rows(sweep.slopes, positions, np.zeros(len(self.outputs), bool))
        if self.narrow and (shared := self.through_shared(sweep, positions)) is not None:
            rows = rows + shared[0] @ shared[1]
        return compact(rows)

    def _pushed(self, sweep: Sweep, positions: Indices) -> Array | None:
        """The gradients of some entries by one forward sweep for each variable, unless following
        each entry back is less work. Along a filter, each would be followed through all before."""
        tape = self.tape
        if not self.narrow or any(isinstance(step, FactorStep) for step in tape.steps):
            return None
        if tape.size * sum(step.reads for step in tape.steps) > self._ancestors[positions].sum():
            return None
        none = np.zeros(len(sweep.work))
        columns = []
        for unit in np.eye(tape.size):
            clock.check()
            tangent = np.append(unit, none[tape.size :])
            columns.append(tape.push(sweep.slopes, tangent, none)[positions])
        return finite(np.column_stack(columns))

    @cached_property
    def _ancestors(self) -> Array:
        """A bound on the number of entries on which each entry depends."""
        inner = np.arange(len(self.tape.template)) >= self.tape.size
        return self.tape.totals(1.0 * ~inner, inner, float(len(inner)))

    def through_shared(self, sweep: Sweep, positions: Indices) -> tuple[Matrix, Matrix] | None:
        """The derivatives of some entries by the shared ones, and the gradients of those."""
        if not (count := len(self._shared)):
            return None
        definitions = len(self.tape.template) + np.arange(count)
        wanted = np.append(positions, definitions)
        direct, (rows, taps, values) = self.jacobians.rows(sweep.slopes, wanted, self.is_shared)
        if not (rows < len(positions)).any():
            return None
        by_shared = assemble(
            (rows, taps - (len(self.outputs) - count), values), (len(wanted), count), True
        )
        readers = by_shared[: len(positions)]
        # One shared entry may read another: V = V₀ + N V, where some power of N is 0.
        gradients = term = sp.csr_array(direct[len(positions) :])
        while (term := by_shared[len(positions) :] @ term).count_nonzero():
            gradients = gradients + term
        return sp.csr_array(readers), sp.csr_array(gradients)
