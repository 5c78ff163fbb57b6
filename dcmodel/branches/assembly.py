"""Building the branch model of a tape at a point.

Its nodes and rows depend only on which kinks read which, and with what signs. That *layout* is
worked out once, and from then on only numbers are refilled.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from dcmodel import clock
from dcmodel.arrays import (
    Array,
    Indices,
    Mask,
    Triplets,
    assemble,
    compressed,
    dense,
    scaled,
    where,
)
from dcmodel.branches.branch_model import BranchModel
from dcmodel.branches.clusters import bases_of, split_links
from dcmodel.branches.kink_graph import KinkGraph
from dcmodel.branches.screening import ScreeningRule, screen
from dcmodel.tape.tape import Sweep

SMALL = 20_000
"""A branch model with at most this many entries, zeros included, is stored dense."""
LAYOUTS = 6
"""How many are kept."""

T = TypeVar("T")


def branch_model(
    kink_graph: KinkGraph, sweep: Sweep, reach: float, rule: ScreeningRule | None = None
) -> BranchModel:
    """With a ``rule``, the far kinks of a large model are screened."""
    every = kink_graph.nodes(sweep)
    screening = screen(kink_graph, sweep, every, reach, rule)
    if screening:
        near = _near_rows(kink_graph, where(screening.near))
    else:
        near = _kept(kink_graph, b"", lambda: _near_rows(kink_graph, np.arange(len(every.owner))))
    slopes, links = kink_graph.branch_slopes(sweep, near.entries, screening, near.widths > 0)
    factors = links[2] * kink_graph.kink_signs[links[1]]

    def laid_out() -> _Layout:
        return _layout(kink_graph, near, _Graph(kink_graph, near, (*links[:2], factors)))

    if screening or kink_graph.has_spectra:
        layout = laid_out()
    else:
        key = b"".join([b"links", links[0].tobytes(), links[1].tobytes(), (factors < 0).tobytes()])
        layout = _kept(kink_graph, key, laid_out)
    rows, blank = layout.rows, layout.blank
    sizes = np.abs(factors) if layout.sizes is None else layout.sizes
    sparse = len(rows) * (kink_graph.tape.size + len(blank.count)) > SMALL
    full = not sp.issparse(slopes) and 4 * np.count_nonzero(slopes[:-1]) >= slopes[:-1].size
    slopes = compressed(slopes) if sparse and not full else dense(slopes)
    counts = blank.count
    if screening:  # Of the k largest, those that are far ahead have been screened.
        chosen = np.bincount(blank.owner, every.active[rows], len(counts)).round().astype(np.intp)
        counts = np.where(counts > 1, chosen, counts)
    _, root_nodes, root_places = layout.root_links
    return blank.refilled(
        slopes=scaled(slopes[layout.entries], layout.signs),
        links=assemble(
            (*layout.links[:2], sizes[layout.links[2]]), (len(rows), len(counts)), sparse
        ),
        root_slope=dense(slopes[-1:])[0],
        root_links=1.0 * np.bincount(root_nodes, sizes[root_places], len(counts)),
        offsets=np.where(blank.in_concave, -every.offsets[rows], every.offsets[rows]),
        active=every.active[rows],
        count=counts,
        reach=reach,
        screening=screening,
        bases=bases_of(kink_graph, sweep, rows, blank.owner) if kink_graph.has_spectra else {},
    )


def _kept(kink_graph: KinkGraph, key: bytes, make: Callable[[], T]) -> T:
    kept = kink_graph.layouts
    found: T = kept.pop(key, None) or make()
    kept[key] = found
    for old in list(kept)[:-LAYOUTS]:
        kept.pop(old, None)
    return found


class _NearRows(NamedTuple):
    rows: Indices
    widths: Indices
    """How many of them each kink has."""
    entries: Indices
    """What they read. The two branches of abs read one entry."""
    entry_of: Indices


def _near_rows(kink_graph: KinkGraph, rows: Indices) -> _NearRows:
    widths = np.bincount(kink_graph.owners[rows], minlength=len(kink_graph.outputs))
    return _NearRows(rows, widths, *np.unique(kink_graph.defining[rows], return_inverse=True))


class _Layout(NamedTuple):
    blank: BranchModel
    """The model without its numbers."""
    rows: Indices
    """The kink graph's row behind each of the model's, and below its entry and its sign."""
    entries: Indices
    signs: Array
    links: Triplets
    """Rows, nodes, and places in the list of factors."""
    root_links: Triplets
    sizes: Array | None
    """That list, if it is not the one that the tape gave."""


def _layout(kink_graph: KinkGraph, near: _NearRows, graph: "_Graph") -> _Layout:
    nodes, depth = graph.reached()
    copies = graph.rows_of(nodes)
    kept = nodes % max(len(graph.kinks), 1)
    rows = near.rows[copies % graph.height]
    kinks = graph.kinks[kept]
    none = np.zeros(0)
    blank = BranchModel(
        *(none, none),
        owner=np.repeat(np.arange(len(nodes)), graph.widths[kept]),
        count=kink_graph.counts[kinks],
        concave=nodes >= len(graph.kinks),
        slopes=none,
        links=none,
        root_slope=none,
        root_links=none,
        kind=kink_graph.kinds[kinks],
        shared=kink_graph.is_shared[kinks],
        ids=rows + kink_graph.height * (copies >= graph.height),
        depth=depth,
        reach=0.0,
    )
    links, root_links = (
        (own, np.searchsorted(nodes, targets), places)
        for own, targets, places in (graph.links_of(copies), graph.root_links)
    )
    entries = near.entry_of[copies % graph.height]
    return _Layout(blank, rows, entries, graph.signs[copies], links, root_links, graph.sizes)


class _Graph:
    """Which kinks the near rows read, given a list of factors for each entry and then for f.

    Kept kink k is node k where f grows with it, and node ``len(kinks) + k`` where f falls. The
    two copies of each row are numbered likewise.
    """

    def __init__(self, kink_graph: KinkGraph, near: _NearRows, lists: Triplets) -> None:
        self.kinks = where(near.widths)
        self.height = max(len(near.rows), 1)
        self.widths = near.widths[self.kinks]
        self._first_rows = np.cumsum(self.widths) - self.widths
        self.signs = np.outer([1, -1], kink_graph.signs[near.rows]).ravel()
        entries, targets, self._factors = lists
        self._targets = np.searchsorted(self.kinks, targets)
        self._pointers = np.searchsorted(entries, np.arange(len(near.entries) + 2))
        self._lists = near.entry_of
        self.sizes: Array | None = None
        self.root_links = self._links(np.array([len(near.entries)]), np.ones(1))
        if len(targets) and (spectral := kink_graph.spectral[near.rows]).any():
            self._split(kink_graph.owners[near.rows], spectral)

    def _split(self, owner: Indices, spectral: Mask) -> None:
        """Give each spectral row a list of its own. Its factors then only tell a link's side."""
        own = np.flatnonzero(spectral)
        rows, nodes, places = self.links_of(own)
        if not len(rows):
            return
        self.sizes = np.abs(self._factors)
        sizes = self.sizes[places]
        down, targets = np.divmod(nodes, len(self.kinks))
        links = own[rows], targets, np.where(down, -sizes, sizes)
        (rows, targets, scales), down = split_links(links, owner, spectral)
        order = np.argsort(rows, kind="stable")
        first = len(self._pointers) - 1
        self._factors = np.append(self._factors, ((1 - 2 * down) / self.signs[rows])[order])
        self._targets = np.append(self._targets, targets[order])
        self.sizes = np.append(self.sizes, scales[order])
        ends = self._pointers[-1] + np.cumsum(np.bincount(rows, minlength=len(owner)))
        self._pointers = np.append(self._pointers, ends)
        self._lists = np.where(spectral, first + np.arange(len(owner)), self._lists)

    def _links(self, entries: Indices, signs: Array) -> Triplets:
        """Rows, the nodes that they read, and places in the list of factors."""
        sizes = self._pointers[entries + 1] - self._pointers[entries]
        at = _ranges(self._pointers[entries], sizes)
        rows = np.repeat(np.arange(len(sizes)), sizes)
        return rows, self._targets[at] + len(self.kinks) * (signs[rows] * self._factors[at] < 0), at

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


def _ranges(starts: Indices, sizes: Indices) -> Indices:
    """The concatenation of ``arange(start, start + size)``."""
    return np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
