"""Building the branch model and the curvature of a tape at a point."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel import clock
from dcmodel.arrays import ROUNDING, Array, Indices, Mask, Matrix, assemble, scaled
from dcmodel.atoms.elementwise import SQUARE
from dcmodel.oracle import memory
from dcmodel.oracle.branches import KINDS, BranchModel, Folding, distance_to_tie
from dcmodel.oracle.folding import DEEP, Horizon, nearest, worth_folding
from dcmodel.oracle.hazards import entry_tangents
from dcmodel.oracle.influence import magnitudes
from dcmodel.oracle.jacobian import Jacobians, entry_counts, reader_counts
from dcmodel.oracle.kink_steps import KinkStep
from dcmodel.oracle.nodes import Nodes
from dcmodel.oracle.smooth_steps import BlackBox, Elementwise, Slopes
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


class Extent(NamedTuple):
    """Bounds on the size of a branch model."""

    rows: int
    entries: float
    """Of those rows' Jacobian."""
    curvature: float
    """The entries of the Hessian."""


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

        branches = [kink.branches() for kink in kinks]
        sizes = [len(positions) for positions, _ in branches] + [len(self._shared)]
        self.outputs = _concatenate([outputs, self._shared])
        self._jacobians = Jacobians(tape, live, self.outputs, self._shared)
        self._sizes = [positions.shape for positions, _ in branches]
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
        self._defining = _concatenate([positions, total + np.arange(len(self._shared))])
        looped = (i in run.span for i, _ in self._kinks for run in tape.recursions)
        self.deep = len(kinks) > DEEP or any(looped)
        self._column_of = np.arange(total)
        self._column_of[self.outputs] = tape.size + np.arange(len(self.outputs))
        self._check_size(terminal, positions)

    def _find_shared(self, terminal: Mask) -> Indices:
        if len(terminal) < 2 * WIDE:
            return np.zeros(0, dtype=np.intp)
        steps = self.tape.steps
        counts, readers = entry_counts(self.tape, terminal), reader_counts(steps, len(terminal))
        return np.flatnonzero((counts >= WIDE) & (readers >= WIDE))

    def _check_size(self, terminal: Mask, positions: Indices) -> None:
        if len(positions) * len(terminal) > memory.capacity():
            counts = entry_counts(self.tape, terminal)[positions]
            if counts.sum() > memory.capacity():
                by_kink = np.bincount(self._owners[: len(counts)], counts)
                term = self.tape.term_at(int(self.outputs[np.argmax(by_kink)]))
                raise memory.too_large(term, counts.sum(), "Jacobian")

    @cached_property
    def extent(self) -> Extent:
        tape, rows = self.tape, self._positions
        variables = entry_counts(tape, np.arange(len(tape.template)) < tape.size)
        curved = (s for i in self._live if tape.steps[i].curved for s in tape.steps[i].sources)
        pairs = sum(float((source.read(variables) ** 2).sum()) for source in curved)
        return Extent(len(rows), float(variables[rows].sum()), min(pairs, tape.size**2))

    def row_values(self, sweep: Sweep, ids: Indices) -> Array:
        """The values of the branch model's rows."""
        return np.asarray(self._row_signs(ids) * sweep.work[self.row_positions(ids)])

    def row_positions(self, ids: Indices) -> Indices:
        return self._positions[ids % self._rows]

    def rows(self, ids: Indices) -> Indices:
        """The tape's branches behind some rows of a branch model."""
        return ids % self._rows

    def crossed(self, sweep: Sweep, model: BranchModel, move: Array) -> tuple[Indices, float]:
        """The folded convex branches that overtake along a move, the soonest first, and by about
        how much they raise f."""
        assert model.folding is not None
        every, rates = self._nodes(sweep), entry_tangents(self.tape, sweep, move[:, None])[0]
        values = every.offsets + self._signs * rates[self._positions]
        excess = (values - values[every.rivals]) * (1 - 2 * every.active)
        flows = (self._kink_signs * self.tape.reverse(sweep)[self.outputs])[every.owner]
        polyhedral = np.array([kind.polyhedral for kind in KINDS])[self._kinds[every.owner]]
        rows = np.flatnonzero((excess > 0) & (flows > 0) & polyhedral & ~model.folding.near)
        gaps, costs = (
            np.abs(every.offsets[rows] - every.offsets[every.rivals[rows]]),
            np.zeros(len(self.outputs)),
        )
        np.maximum.at(costs, every.owner[rows], flows[rows] * excess[rows])
        return rows[np.argsort(gaps / (gaps + excess[rows]), kind="stable")], float(costs.sum())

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

    def shares(self, sweep: Sweep, model: BranchModel, weights: Array) -> Array:
        """The derivative of the weighted f with respect to each branch of each kink.

        The entries of a 2-norm have its derivative between them, less what cancels at its zero.
        """

        def parts(nodes: Nodes, kinds: Indices, weights: Array) -> Array:
            lengths = np.sqrt(nodes.per_node(weights**2))[nodes.owner].clip(1e-300)
            polyhedral = np.array([kind.polyhedral for kind in KINDS])[kinds[nodes.owner]]
            return np.where(polyhedral, weights, weights**2 / lengths)

        rows = model.ids % self._rows
        signs = np.where(model.in_concave, -1.0, 1.0) * self._kink_signs[self._owners[rows]]
        shares = signs * parts(model, model.kind, weights) * model.flows(weights)[model.owner]
        if model.folding is None:
            return np.bincount(rows, shares, self._rows)
        every, flows = self._nodes(sweep), self.adjoint(sweep, model, weights)[self.outputs]
        folded = parts(every, self._kinds, every.active) * flows[self._owners] * ~model.folding.near
        return np.asarray(np.bincount(rows, shares, self._rows) + folded)

    @property
    def _rows(self) -> int:
        return max(len(self._positions), 1)

    def _row_signs(self, ids: Indices) -> Array:
        return np.where(ids >= self._rows, -1.0, 1.0) * self._signs[ids % self._rows]

    def _folding(
        self, sweep: Sweep, nodes: Nodes, reach: float, horizon: Horizon
    ) -> Folding | None:
        if not worth_folding(len(nodes.owner), self.tape.size, self.deep):
            return None
        tangents = entry_tangents(self.tape, sweep, horizon.directions)[:, self._positions]
        tangents, kinds = (
            np.nan_to_num(tangents * self._signs, False, 0, 0, 0).T,
            self._kinds[nodes.owner],
        )
        distances, curved = np.zeros(len(kinds)), np.zeros(len(kinds), dtype=bool)
        for i, kind in enumerate(KINDS):
            if (own := kinds == i).any():
                found = distance_to_tie(*kind.separation(nodes, own, tangents), 0.0)
                distances, curved = (
                    np.where(own, found, distances),
                    curved | own * (not kind.polyhedral),
                )
        concave = (self._kink_signs * self.tape.reverse(sweep)[self.outputs] < 0)[nodes.owner]
        near = nearest(distances, concave, curved, self.tape.size, self.deep, horizon)
        near |= curved & ~concave & (distances <= reach)
        near[nodes.rivals[near & ~curved]] = True
        near[nodes.rivals[near & ~curved]] = True
        near |= self._is_shared[nodes.owner] | (
            curved & (nodes.per_node(near * 1) > 0)[nodes.owner]
        )
        finite = distances[np.isfinite(distances)]
        spacing = float(np.quantile(finite, 0.75, method="lower")) if len(finite) else np.inf
        clearance = float(distances[~(near | concave | curved)].min(initial=np.inf))
        return None if near.all() else Folding(near, spacing, clearance)

    def _passing(self, sweep: Sweep, folding: Folding | None) -> list[Slopes]:
        """The slopes, with only the folded branches left in those of the kinks."""
        slopes, start = list(sweep.slopes), 0
        for (i, kink), (count, width) in zip(self._kinks, self._sizes, strict=True):
            if folding is None:
                slopes[i] = [0.0] * len(kink.sources)
            else:
                near, start = folding.near[start : start + count * width], start + count * width
                slopes[i] = kink.only(slopes[i], ~near.reshape(count, width))
        return slopes

    def branch_model(
        self, sweep: Sweep, reach: float, horizon: Horizon | None = None
    ) -> BranchModel:
        """With a ``horizon``, the far kinks of a large model are folded."""
        n, every = self.tape.size, self._nodes(sweep)
        folding = horizon and self._folding(sweep, every, reach, horizon)
        near = np.flatnonzero(folding.near) if folding else np.arange(len(every.owner))
        widths = np.bincount(self._owners[near], minlength=len(self.outputs))
        kept, passing = np.flatnonzero(widths), self._passing(sweep, folding or None)
        # The two branches of abs read one entry, whose Jacobian is then computed once.
        defining = np.append(self._defining[near], self.tape.outputs[0])
        entries, entry_of = np.unique(defining, return_inverse=True)
        jacobian = self._jacobians.rows(passing, entries, widths > 0)
        entry = np.repeat(np.arange(len(entries)), np.diff(jacobian.indptr))
        direct = jacobian.indices < n
        linked = ~direct & (jacobian.data != 0)

        # Number a kept kink k as node k where f grows with it, and as node kinks + k where f
        # falls. The near rows are numbered likewise.
        targets = jacobian.indices[linked] - n
        factors = jacobian.data[linked] * self._kink_signs[targets]
        targets, kinks, count = np.searchsorted(kept, targets), len(kept), max(len(near), 1)
        pointers = np.searchsorted(entry[linked], np.arange(len(entries) + 1))
        widths = widths[kept]
        first_rows, row_signs = (
            np.cumsum(widths) - widths,
            np.outer([1, -1], self._signs[near]).ravel(),
        )

        def links_of(entries: Indices, signs: Array) -> tuple[Indices, Indices, Array]:
            sizes = pointers[entries + 1] - pointers[entries]
            at, rows = _ranges(pointers[entries], sizes), np.repeat(np.arange(len(sizes)), sizes)
            values = signs[rows] * factors[at]
            return rows, targets[at] + kinks * (values < 0), np.abs(values)

        def rows_of(nodes: Indices) -> Indices:
            kink = nodes % max(kinks, 1)
            return _ranges(first_rows[kink] + count * (nodes >= kinks), widths[kink])

        _, root_targets, root_factors = links_of(entry_of[-1:], np.ones(1))
        reached, frontier, depth = np.zeros(2 * kinks, dtype=bool), np.unique(root_targets), 0
        while len(frontier):
            clock.check()
            reached[frontier], depth, own = True, depth + 1, rows_of(frontier)
            frontier = np.flatnonzero(
                np.bincount(links_of(entry_of[own % count], row_signs[own])[1])
            )

        nodes = np.flatnonzero(reached)
        number, kink, own = np.cumsum(reached) - 1, nodes % max(kinks, 1), rows_of(nodes)
        rows, signs, mirrored = near[own % count], row_signs[own], own >= count
        sparse = len(own) * (n + len(nodes)) > SMALL
        slopes = _rows_with(
            direct, entry, jacobian.indices, jacobian.data, (len(entries), n), sparse
        )
        root_slope = slopes[entry_of[-1:]]
        slopes = scaled(slopes[entry_of[own % count]], signs)
        link_rows, link_targets, link_factors = links_of(entry_of[own % count], signs)
        owner, kink = np.repeat(np.arange(len(nodes)), widths[kink]), kept[kink]
        counts = self._counts[kink]
        if folding:
            chosen = np.bincount(owner, every.active[rows], len(nodes)).round().astype(np.intp)
            counts = np.where(counts > 1, chosen, counts)
        return BranchModel(
            slopes=slopes,
            links=assemble(
                (link_rows, number[link_targets], link_factors), (len(own), len(nodes)), sparse
            ),
            root_slope=(root_slope.toarray() if sparse else root_slope)[0],
            root_links=np.bincount(number[root_targets], root_factors, len(nodes)).astype(float),
            offsets=np.where(mirrored, -every.offsets[rows], every.offsets[rows]),
            active=every.active[rows],
            owner=owner,
            count=counts,
            kind=self._kinds[kink],
            concave=nodes >= kinks,
            shared=self._is_shared[kink],
            ids=rows + self._rows * mirrored,
            depth=depth,
            reach=reach,
            folding=folding or None,
        )

    def _nodes(self, sweep: Sweep) -> Nodes:
        """Every kink as a convex node. Offsets are measured from the last chosen branch."""
        weights = [kink.weights(sweep.slopes[i]).ravel() for i, kink in self._kinks]
        active = _concatenate([*weights, np.ones(len(self._shared))], float)
        values = self._signs * sweep.work[self._positions]
        if len(values):
            level = np.minimum.reduceat(np.where(active > 0, values, np.inf), self._first_rows)
            polyhedral = np.array([kind.polyhedral for kind in KINDS])[self._kinds]
            level = np.where(polyhedral, level, 0.0)[self._owners]
            values = np.fmin(np.fmax(values - level, -UNREACHABLE), UNREACHABLE)
            values[np.abs(values) <= 2 * ROUNDING * np.abs(level)] = 0.0
        active[np.isnan(active)] = 0.0
        return Nodes(values, active, self._owners, self._counts, np.zeros(len(self._counts), bool))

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
        gross = magnitudes(self.tape, self._passing(sweep, model.folding), seeds)[: self.tape.size]
        return np.nan_to_num(gross, posinf=0.0)

    def adjoint(self, sweep: Sweep, model: BranchModel, weights: Array) -> Array:
        """The derivative of the weighted branches with respect to the whole work vector."""
        return self.tape.pull(self._passing(sweep, model.folding), self._seeds(model, weights))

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
        rows = self._jacobians.rows(sweep.slopes, positions, np.zeros(len(self.outputs), bool))
        rows.eliminate_zeros()
        return sp.csr_array(
            (rows.data, rows.indices, rows.indptr), (len(positions), self.tape.size)
        )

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
            if isinstance(step, BlackBox) and (share := shares[step.out].item()):
                source, new, old = step.sources[0], sweep.slopes[i][0], before.slopes[i][0]
                source.add(change, share * (new - old))
                move = source.read(sweep.work) - source.read(before.work)
                rise = (sweep.work[step.out] - before.work[step.out]).item()
                uneven += abs(share * ((new + old) @ move - 2 * rise))
                total += abs(share * ((new - old) @ move))
        self.tape.pull(before.slopes, change)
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
