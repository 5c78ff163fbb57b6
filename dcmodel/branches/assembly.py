"""Building the branch model of a tape at a point."""

import numpy as np
import scipy.sparse as sp

from dcmodel import clock
from dcmodel.arrays import Array, Indices, Mask, Matrix, Triplets, assemble, scaled
from dcmodel.branches.branch_model import BranchModel, Screening
from dcmodel.branches.clusters import bases_of, split_links
from dcmodel.branches.kink_graph import KinkGraph
from dcmodel.branches.screening import ScreeningRule, screen
from dcmodel.tape.tape import Sweep

SMALL = 20_000
"""A branch model with at most this many entries, zeros included, is stored dense."""


def branch_model(
    kink_graph: KinkGraph, sweep: Sweep, reach: float, rule: ScreeningRule | None = None
) -> BranchModel:
    """With a ``rule``, the far kinks of a large model are screened."""
    every = kink_graph.nodes(sweep)
    size = kink_graph.tape.size
    screening = screen(kink_graph, sweep, every, reach, rule)
    near = np.flatnonzero(screening.near) if screening else np.arange(len(every.owner))
    graph = _Graph(kink_graph, sweep, near, screening)
    nodes, depth = graph.reached()
    copies = graph.rows_of(nodes)
    kept = nodes % max(len(graph.kinks), 1)
    rows = near[copies % graph.height]
    mirrored = copies >= graph.height
    owner = np.repeat(np.arange(len(nodes)), graph.widths[kept])
    kinks = graph.kinks[kept]
    sparse = len(rows) * (size + len(nodes)) > SMALL
    slopes = graph.slopes(sparse)
    root_slope = slopes[graph.entry_of[-1:]]
    _, root_nodes, root_factors = graph.root_links
    link_rows, link_nodes, link_factors = graph.links_of(copies)
    links = (link_rows, np.searchsorted(nodes, link_nodes), link_factors)
    counts = kink_graph.counts[kinks]
    if screening:  # Of the k largest, those that are far ahead have been screened.
        chosen = np.bincount(owner, every.active[rows], len(nodes)).round().astype(np.intp)
        counts = np.where(counts > 1, chosen, counts)
    return BranchModel(
        slopes=scaled(slopes[graph.entry_of[copies % graph.height]], graph.signs[copies]),
        links=assemble(links, (len(rows), len(nodes)), sparse),
        root_slope=(root_slope.toarray() if sparse else root_slope)[0],
        root_links=1.0 * np.bincount(np.searchsorted(nodes, root_nodes), root_factors, len(nodes)),
        offsets=np.where(mirrored, -every.offsets[rows], every.offsets[rows]),
        active=every.active[rows],
        owner=owner,
        count=counts,
        kind=kink_graph.kinds[kinks],
        concave=nodes >= len(graph.kinks),
        shared=kink_graph.is_shared[kinks],
        ids=rows + kink_graph.height * mirrored,
        depth=depth,
        reach=reach,
        screening=screening,
        bases=bases_of(kink_graph, sweep, rows, owner),
    )


class _Graph:
    """Which kinks the near rows read, and with what factors.

    Kept kink k is node k where f grows with it, and node ``len(kinks) + k`` where f falls. The
    two copies of each row are numbered likewise.
    """

    def __init__(
        self, kink_graph: KinkGraph, sweep: Sweep, near: Indices, screening: Screening | None
    ) -> None:
        widths = np.bincount(kink_graph.owners[near], minlength=len(kink_graph.outputs))
        self.kinks = np.flatnonzero(widths)
        self.height = max(len(near), 1)
        self.widths = widths[self.kinks]
        self._size = kink_graph.tape.size
        self._first_rows = np.cumsum(self.widths) - self.widths
        self.signs = np.outer([1, -1], kink_graph.signs[near]).ravel()
        # The two branches of abs read one entry, whose Jacobian is then computed once.
        defining = np.append(kink_graph.defining[near], kink_graph.tape.outputs[0])
        entries, self.entry_of = np.unique(defining, return_inverse=True)
        jacobian = kink_graph.jacobians.rows(
            kink_graph.passing(sweep, screening), entries, widths > 0
        )
        self._jacobian = jacobian
        self._entry = np.repeat(np.arange(len(entries)), np.diff(jacobian.indptr))
        linked = (jacobian.indices >= self._size) & (jacobian.data != 0)
        targets = jacobian.indices[linked] - self._size
        self._factors = jacobian.data[linked] * kink_graph.kink_signs[targets]
        self._targets = np.searchsorted(self.kinks, targets)
        self._pointers = np.searchsorted(self._entry[linked], np.arange(len(entries) + 1))
        self._scales, self._lists = np.ones(len(targets)), self.entry_of[:-1]
        self.root_links = self._links(self.entry_of[-1:], np.ones(1))
        if len(targets) and (spectral := kink_graph.spectral[near]).any():
            self._split(kink_graph.owners[near], spectral)

    def _split(self, owner: Indices, spectral: Mask) -> None:
        """Give each spectral row a list of its own. Its factors then only tell a link's side."""
        own = np.flatnonzero(spectral)
        rows, nodes, sizes = self.links_of(own)
        if not len(rows):
            return
        down, targets = np.divmod(nodes, len(self.kinks))
        links = own[rows], targets, np.where(down, -sizes, sizes)
        (rows, targets, scales), down = split_links(links, owner, spectral)
        order = np.argsort(rows, kind="stable")
        first = len(self._pointers) - 1
        self._factors = np.append(self._factors, ((1 - 2 * down) / self.signs[rows])[order])
        self._targets = np.append(self._targets, targets[order])
        self._scales = np.append(self._scales, scales[order])
        ends = self._pointers[-1] + np.cumsum(np.bincount(rows, minlength=len(owner)))
        self._pointers = np.append(self._pointers, ends)
        self._lists = np.where(spectral, first + np.arange(len(owner)), self._lists)

    def _links(self, entries: Indices, signs: Array) -> Triplets:
        sizes = self._pointers[entries + 1] - self._pointers[entries]
        at = _ranges(self._pointers[entries], sizes)
        rows = np.repeat(np.arange(len(sizes)), sizes)
        values = signs[rows] * self._factors[at]
        nodes = self._targets[at] + len(self.kinks) * (values < 0)
        return rows, nodes, np.abs(values) * self._scales[at]

    def links_of(self, copies: Indices) -> Triplets:
        return self._links(self._lists[copies % self.height], self.signs[copies])

    def rows_of(self, nodes: Indices) -> Indices:
        mirrored, kept = np.divmod(nodes, max(len(self.kinks), 1))
        return _ranges(self._first_rows[kept] + self.height * mirrored, self.widths[kept])

    def reached(self) -> tuple[Indices, int]:
        """The nodes on which f depends, and the length of the longest path to one."""
        reached = np.zeros(2 * len(self.kinks), dtype=bool)
        depth = 0
        frontier = np.unique(self.root_links[1])
        while len(frontier):
            clock.check()
            reached[frontier], depth = True, depth + 1
            frontier = np.flatnonzero(np.bincount(self.links_of(self.rows_of(frontier))[1]))
        return np.flatnonzero(reached), depth

    def slopes(self, sparse: bool) -> Matrix:
        """Those of the entries with respect to the variables."""
        jacobian = self._jacobian
        shape = (self._jacobian.shape[0], self._size)
        direct = jacobian.indices < self._size
        rows = self._entry[direct]
        columns = jacobian.indices[direct]
        values = jacobian.data[direct]
        if not sparse:
            return assemble((rows, columns, values), shape, sparse)
        return sp.csr_array(
            (values, columns, np.searchsorted(rows, np.arange(shape[0] + 1))), shape
        )


def _ranges(starts: Indices, sizes: Indices) -> Indices:
    """The concatenation of ``arange(start, start + size)``."""
    return np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
