"""Building the branch model and the curvature of a tape at a point."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import ROUNDING, Array, Indices, Mask, Matrix, assemble
from dcmodel.atoms.elementwise import SQUARE
from dcmodel.oracle import memory
from dcmodel.oracle.branches import KINDS, BranchModel
from dcmodel.oracle.influence import magnitudes
from dcmodel.oracle.jacobian import LocalJacobian, entry_counts, reader_counts
from dcmodel.oracle.kink_steps import KinkStep
from dcmodel.oracle.smooth_steps import BlackBox, Elementwise
from dcmodel.oracle.tape import Sweep, Tape

SMALL = 20_000
"""A branch model with at most this many entries, zeros included, is stored dense."""
WIDE = 300
"""An entry that depends on this many others, and that as many read, is shared. One example is
the mean in x - mean(x), which would otherwise make the Jacobian dense."""
UNREACHABLE = 1e150
"""The gap of a branch whose value is infinite."""


def _concatenate(parts: list[Array], dtype: type = np.intp) -> Array:
    return np.concatenate([np.zeros(0, dtype=dtype), *parts]).astype(dtype, copy=False)


def _ranges(starts: Indices, sizes: Indices) -> Indices:
    """The concatenation of ``arange(start, start + size)``."""
    return np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


class Curvature(NamedTuple):
    """The Hessian J'SJ, where S holds the second derivatives of single atoms."""

    jacobian: sp.csr_array
    inner: sp.csr_array
    entries: Indices
    """The entries of the work vector whose gradients J holds."""
    squared: Mask
    """Those among them that are squared, and so keep their curvature however far they move."""


class Circuit:
    """The kinks of a tape and their branches. This part is the same at every point."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        steps, total = tape.steps, len(tape.template)
        live = [i for i, step in enumerate(steps) if any(s.live for s in step.sources)]
        self._live = live
        self._kinks = [(i, step) for i in live if isinstance(step := steps[i], KinkStep)]
        kinks = [step for _, step in self._kinks]
        outputs = _concatenate([np.arange(k.out.start, k.out.stop) for k in kinks])
        terminal = np.arange(total) < tape.size
        terminal[outputs] = True
        self._shared = self._find_shared(terminal)
        terminal[self._shared] = True
        self._terminal = terminal
        smooth = [i for i in live if not isinstance(steps[i], KinkStep)]
        self._to_kinks = LocalJacobian(steps, smooth, terminal, self._shared)

        branches = [kink.branches() for kink in kinks]
        sizes = [len(positions) for positions, _ in branches] + [len(self._shared)]
        self.outputs = _concatenate([outputs, self._shared])
        self._widths = np.repeat([len(signs) for _, signs in branches] + [1], sizes)
        self._counts = np.repeat([kink.count for kink in kinks] + [1], sizes)
        self._kinds = np.repeat([KINDS.index(kink.kind) for kink in kinks] + [0], sizes)
        self._kink_signs = np.repeat([kink.sign for kink in kinks] + [1.0], sizes)
        self._first_rows = np.cumsum(self._widths) - self._widths
        self._is_shared = np.arange(len(self.outputs)) >= len(outputs)
        positions = _concatenate([positions.ravel() for positions, _ in branches])
        self._positions = _concatenate([positions, self._shared])
        signs = [np.tile(signs, len(positions)) for positions, signs in branches]
        self._signs = _concatenate([*signs, np.ones(len(self._shared))], float)
        self._owners = np.repeat(np.arange(len(self.outputs)), self._widths)
        # The two branches of abs read one entry, whose Jacobian is then computed once.
        defining = _concatenate([positions, total + np.arange(len(self._shared)), tape.outputs[0]])
        self._entries, self._entry_of = np.unique(defining, return_inverse=True)
        self._column_of = np.arange(total)
        self._column_of[self.outputs] = tape.size + np.arange(len(self.outputs))
        self._check_size(terminal, positions)

    def _find_shared(self, terminal: Mask) -> Indices:
        if len(terminal) < 2 * WIDE:
            return np.zeros(0, dtype=np.intp)
        steps = self.tape.steps
        counts, readers = entry_counts(steps, terminal), reader_counts(steps, len(terminal))
        return np.flatnonzero((counts >= WIDE) & (readers >= WIDE))

    def _check_size(self, terminal: Mask, positions: Indices) -> None:
        if len(positions) * len(terminal) > memory.capacity():
            counts = entry_counts(self.tape.steps, terminal)[positions]
            if counts.sum() > memory.capacity():
                by_kink = np.bincount(self._owners[: len(counts)], counts)
                term = self.tape.term_at(int(self.outputs[np.argmax(by_kink)]))
                raise memory.too_large(term, counts.sum(), "Jacobian")

    @property
    def size(self) -> tuple[int, float]:
        """The number of kinks, and about how many entries their branches' Jacobian has."""
        counts = entry_counts(self.tape.steps, self._terminal)
        return len(self.outputs), float(counts[self._positions].sum())

    def row_values(self, sweep: Sweep, ids: Indices) -> Array:
        """The values of the branch model's rows."""
        return np.asarray(self._row_signs(ids) * sweep.work[self.row_positions(ids)])

    def row_positions(self, ids: Indices) -> Indices:
        return self._positions[ids % self._rows]

    def kinks_at(self, positions: Indices) -> tuple[Indices, Indices] | None:
        """The number and the first row of the kinks with these outputs, unless they are fixed."""
        if not self._terminal[positions].all():
            return None
        kinks = self._column_of[positions] - self.tape.size
        return kinks, self._first_rows[kinks]

    def roles(self, model: BranchModel) -> Mask:
        """Whether each kink bends f up, and in a second row whether it bends f down."""
        roles = np.zeros((2, len(self.outputs)), dtype=bool)
        roles[1 * model.concave, self._owners[model.ids[model.starts] % self._rows]] = True
        return roles

    def shares(self, model: BranchModel, weights: Array) -> Array:
        """The derivative of the weighted f with respect to each branch of each kink.

        The entries of a 2-norm have its derivative between them, less what cancels at its zero.
        """
        lengths = np.sqrt(model.per_node(weights**2))[model.owner]
        weights_of = np.where(model.polyhedral, weights, weights**2 / lengths.clip(1e-300))
        rows = model.ids % self._rows
        signs = np.where(model.in_concave, -1.0, 1.0) * self._kink_signs[self._owners[rows]]
        shares = signs * weights_of * model.flows(weights)[model.owner]
        return np.bincount(rows, shares, self._rows)

    @property
    def _rows(self) -> int:
        return max(len(self._positions), 1)

    def _row_signs(self, ids: Indices) -> Array:
        return np.where(ids >= self._rows, -1.0, 1.0) * self._signs[ids % self._rows]

    def branch_model(self, sweep: Sweep, reach: float) -> BranchModel:
        n, kinks = self.tape.size, len(self.outputs)
        jacobian = self._to_kinks.rows(sweep.slopes, self._entries)
        columns = self._column_of[jacobian.indices]
        entry = np.repeat(np.arange(len(self._entries)), np.diff(jacobian.indptr))
        direct = columns < n
        linked = ~direct & (jacobian.data != 0)

        # Number a kink k as node k where f grows with it, and as node kinks + k where f falls.
        targets = columns[linked] - n
        factors = jacobian.data[linked] * self._kink_signs[targets]
        pointers = np.searchsorted(entry[linked], np.arange(len(self._entries) + 1))

        def links_of(entries: Indices, signs: Array) -> tuple[Indices, Indices, Array]:
            sizes = pointers[entries + 1] - pointers[entries]
            at, rows = _ranges(pointers[entries], sizes), np.repeat(np.arange(len(sizes)), sizes)
            values = signs[rows] * factors[at]
            return rows, targets[at] + kinks * (values < 0), np.abs(values)

        def rows_of(nodes: Indices) -> Indices:
            kink = nodes % max(kinks, 1)
            first = self._first_rows[kink] + self._rows * (nodes >= kinks)
            return _ranges(first, self._widths[kink])

        _, root_targets, root_factors = links_of(self._entry_of[-1:], np.ones(1))
        reached, frontier, depth = np.zeros(2 * kinks, dtype=bool), np.unique(root_targets), 0
        while len(frontier):
            reached[frontier], depth = True, depth + 1
            ids = rows_of(frontier)
            frontier = np.unique(
                links_of(self._entry_of[ids % self._rows], self._row_signs(ids))[1]
            )

        nodes = np.flatnonzero(reached)
        number, kink, ids = np.cumsum(reached) - 1, nodes % max(kinks, 1), rows_of(nodes)
        entries, signs = self._entry_of[ids % self._rows], self._row_signs(ids)
        sparse = len(ids) * (n + len(nodes)) > SMALL
        slopes = _rows_with(direct, entry, columns, jacobian.data, (len(self._entries), n), sparse)
        root_slope = slopes[self._entry_of[-1:]]
        slopes = slopes[entries]
        if sparse:
            slopes.data *= np.repeat(signs, np.diff(slopes.indptr))
        else:
            slopes *= signs[:, None]
        rows, link_targets, link_factors = links_of(entries, signs)
        owner = np.repeat(np.arange(len(nodes)), self._widths[kink])
        return BranchModel(
            slopes=slopes,
            links=assemble(
                (rows, number[link_targets], link_factors), (len(ids), len(nodes)), sparse
            ),
            root_slope=(root_slope.toarray() if sparse else root_slope)[0],
            root_links=np.bincount(number[root_targets], root_factors, len(nodes)).astype(float),
            **self._gaps(sweep, ids),
            owner=owner,
            count=self._counts[kink],
            kind=self._kinds[kink],
            concave=nodes >= kinks,
            shared=self._is_shared[kink],
            ids=ids,
            depth=depth,
            reach=reach,
        )

    def _gaps(self, sweep: Sweep, ids: Indices) -> dict[str, Array]:
        """The offsets and the active weights. Offsets are measured from the last chosen branch."""
        weights = [kink.weights(sweep.slopes[i]).ravel() for i, kink in self._kinks]
        active = _concatenate([*weights, np.ones(len(self._shared))], float)
        values = self._signs * sweep.work[self._positions]
        if len(values):
            level = np.minimum.reduceat(np.where(active > 0, values, np.inf), self._first_rows)
            level = np.where(np.array([k.polyhedral for k in KINDS])[self._kinds], level, 0.0)[
                self._owners
            ]
            values = np.nan_to_num(values - level, nan=-UNREACHABLE).clip(-UNREACHABLE, UNREACHABLE)
            values[np.abs(values) <= 2 * ROUNDING * np.abs(level)] = 0.0
        rows = ids % self._rows
        offsets = np.where(ids >= self._rows, -values[rows], values[rows])
        return {"offsets": offsets, "active": np.nan_to_num(active[rows])}

    def _seeds(self, model: BranchModel, weights: Array) -> Array:
        shares = weights * model.flows(weights)[model.owner] * ~model.shared[model.owner]
        seeds = np.zeros(len(self.tape.template))
        np.add.at(seeds, self.row_positions(model.ids), shares * self._row_signs(model.ids))
        seeds[self.tape.outputs[0]] += 1.0
        return seeds

    def gross_slope(self, sweep: Sweep, model: BranchModel, weights: Array) -> Array:
        """The weighted gradient if nothing cancelled, which sets its rounding error.

        The two sides of one abs cancel exactly, however heavy it is.
        """
        seeds = np.abs(self._seeds(model, weights))
        gross = magnitudes(self.tape, sweep.slopes, seeds, kinks=False)[: self.tape.size]
        return np.nan_to_num(gross, posinf=0.0)

    def adjoint(self, sweep: Sweep, model: BranchModel, weights: Array) -> Array:
        """The derivative of the weighted branches with respect to the whole work vector."""
        adjoint = self._seeds(model, weights)
        for i in self._live[::-1]:
            if not isinstance(self.tape.steps[i], KinkStep):
                self.tape.steps[i].pull(sweep.slopes[i], adjoint, guarded=True)
        return adjoint

    @cached_property
    def _to_variables(self) -> LocalJacobian:
        terminal = np.arange(len(self.tape.template)) < self.tape.size
        terminal[self._shared] = True
        return LocalJacobian(self.tape.steps, self._live, terminal, np.zeros(0, dtype=np.intp))

    @cached_property
    def _squared(self) -> Indices:
        squares = [s for s in self.tape.steps if isinstance(s, Elementwise) and s.atom is SQUARE]
        return _concatenate([step.sources[0].positions for step in squares])

    def curvature(self, sweep: Sweep, model: BranchModel, weights: Array) -> Curvature | None:
        """The Hessian of the weighted branches, or None if it is 0. Shared entries stay put."""
        if not any(self.tape.steps[i].curved for i in self._live):
            return None
        adjoint = self.adjoint(sweep, model, weights)
        exact = model.ids[model.conic] % self._rows
        adjoint[self.outputs[self._owners[exact]]] = 0.0
        if sweep.held is not None:
            adjoint[sweep.held] = 0.0
        parts = [p for i in self._live for p in self.tape.steps[i].curvature(sweep.work, adjoint)]
        rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        kept = np.isfinite(values) & (values != 0)
        if not kept.any():
            return None
        entries, index = np.unique(np.concatenate([rows[kept], columns[kept]]), return_inverse=True)
        rows, columns = np.split(index, 2)
        inner = assemble((rows, columns, values[kept]), (len(entries), len(entries)), sparse=True)
        return Curvature(
            self.jacobian(sweep, entries), inner, entries, np.isin(entries, self._squared)
        )

    def jacobian(self, sweep: Sweep, positions: Indices) -> sp.csr_array:
        """The gradients of some entries, apart from what they owe to shared entries."""
        rows, n = self._to_variables.rows(sweep.slopes, positions), self.tape.size
        if len(self._shared):
            return rows[:, :n]
        return sp.csr_array((rows.data, rows.indices, rows.indptr), shape=(len(positions), n))

    def secant(
        self, sweep: Sweep, before: Sweep, model: BranchModel, weights: Array
    ) -> tuple[Array, float]:
        """The change in the weighted gradient that the external terms caused, and their skew.

        A quadratic has the same linearisation error at both ends of a step, and so a skew of 0.
        Across a kink the skew is anywhere up to 1.
        """
        shares, change = self.adjoint(before, model, weights), np.zeros(len(sweep.work))
        uneven = total = 0.0
        for i in self._live[::-1]:
            step = self.tape.steps[i]
            step.pull(before.slopes[i], change, guarded=True)
            if isinstance(step, BlackBox) and (share := shares[step.out].item()):
                source, new, old = step.sources[0], sweep.slopes[i][0], before.slopes[i][0]
                source.add(change, share * (new - old))
                move = source.read(sweep.work) - source.read(before.work)
                rise = (sweep.work[step.out] - before.work[step.out]).item()
                uneven += abs(share * ((new + old) @ move - 2 * rise))
                total += abs(share * ((new - old) @ move))
        return change[: self.tape.size].copy(), uneven / total if total else 0.0


def _rows_with(
    kept: Mask, rows: Indices, columns: Indices, values: Array, shape: tuple[int, int], sparse: bool
) -> Matrix:
    """The matrix of the kept entries, which are already in the order of their rows."""
    rows, columns, values = rows[kept], columns[kept], values[kept]
    if not sparse:
        return np.asarray(assemble((rows, columns, values), shape, sparse))
    pointers = np.searchsorted(rows, np.arange(shape[0] + 1))
    return sp.csr_array((values, columns, pointers), shape=shape)
