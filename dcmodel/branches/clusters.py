"""The *cluster* of a spectral kink: those of its eigenvalues that a branch model has.

The others are screened, and enter through their curvature. The rows of a cluster are stated in the
eigenvectors of one point, so what is known at another point must first be turned into them.
"""

from collections.abc import Iterator

import numpy as np

from dcmodel import memory
from dcmodel.arrays import ROUNDING, Array, Indices, Mask, Triplets, gathered
from dcmodel.branches.branch_model import BranchModel
from dcmodel.branches.kink_graph import CLUSTER, KinkGraph
from dcmodel.expressions.printing import describe
from dcmodel.kinks.nodes import Basis, Nodes
from dcmodel.kinks.spectrum import sides
from dcmodel.linalg.svec import blocks, composed, decomposed, packed, triangle_of
from dcmodel.tape.tape import Sweep

GROWTH = 1.5
"""A cluster may have this many times the eigenvalues that the last step needed."""
CONE_BYTES = 50
"""What Clarabel takes for each pair of entries of a semidefinite cone."""
ONE_SIDED = 1e3 * ROUNDING
"""A matrix is semidefinite if its eigenvalues of the other sign are below this share."""


def cluster_rows(
    kink_graph: KinkGraph, nodes: Nodes, needed: Mask, wanted: Mask, most: int = CLUSTER
) -> Mask:
    """All the ``needed`` eigenvalues, and on each side up to ``most`` of the ``wanted`` ones."""
    near = np.zeros(len(needed), dtype=bool)
    for table in blocks(nodes.owner, kink_graph.spectral):
        diagonal, places = sides(nodes, table)
        rows, columns, *_ = triangle_of(table)
        kept = np.zeros(diagonal.shape, dtype=bool)
        for ranks in (places, -places):
            least = (ranks * needed[diagonal]).max(axis=1, keepdims=True).clip(1)
            room = np.maximum(most, GROWTH * least)
            kept |= (ranks > 0) & ((ranks <= least) | (wanted[diagonal] & (ranks <= room)))
        near[table] = kept[:, rows] & kept[:, columns]
        order = kept.sum(axis=1).max()
        kink = nodes.owner[table[kept.sum(axis=1).argmax(), 0]]
        if order > 2 * most:
            term = describe(kink_graph.tape.term_at(int(kink_graph.outputs[kink])))
            memory.require(
                CONE_BYTES * (order * (order + 1) / 2) ** 2,
                f"{term} has about {order:,} equal eigenvalues here. Their semidefinite cone",
                "Start where fewer are equal, split the matrix into blocks, write it as a product "
                "of thin factors",
            )
    return near


def split_links(links: Triplets, owner: Indices, spectral: Mask) -> tuple[Triplets, Mask]:
    """How kinks inside a matrix act on its cluster, as differences of semidefinite matrices.

    Eigenvalues grow with a semidefinite matrix as a maximum does with a positive factor, so the
    kink graph stays monotone. Also returns which of the new links are the subtracted ones.
    """
    rows, targets, factors = links
    parts = []
    width = links[1].max() + 1
    for table in blocks(owner, spectral):
        place = np.full(len(owner), -1)
        place[table.ravel()] = np.arange(table.size)
        own = place[rows] >= 0
        block, entry = np.divmod(place[rows[own]], table.shape[1])
        pairs, pair = np.unique(block * width + targets[own], return_inverse=True)
        matrices = np.zeros((len(pairs), table.shape[1]))
        matrices[pair, entry] = factors[own]
        values, axes = decomposed(matrices)
        noise = ONE_SIDED * np.abs(values).max(axis=1, keepdims=True)
        for side, signed in enumerate((values, -values)):
            part = composed(signed * (signed > noise), axes)
            pair, entry = np.nonzero(part)
            block, target = np.divmod(pairs[pair], width)
            parts.append((table[block, entry], 2 * target + side, part[pair, entry]))
    rows, keys, factors = gathered(parts)
    return (rows, keys // 2, factors), keys % 2 == 1


def bases_of(
    kink_graph: KinkGraph, sweep: Sweep, rows: Indices, owner: Indices
) -> dict[int, Basis]:
    """For each spectral node, given the kink graph's row and the node of each row of a model."""
    found = {}
    for table in blocks(owner, kink_graph.spectral[rows]):
        for first in table[:, 0].tolist():
            kink = int(kink_graph.owners[rows[first]])
            found[int(owner[first])] = kink_graph.basis(sweep, kink, rows[first])
    return found


def _cones(model: BranchModel) -> Iterator[tuple[Basis, Indices, Indices]]:
    """For each spectral node that is exact: its basis, those rows, and their eigenvalues."""
    for node, basis in model.bases.items():
        rows = model.rows_of(node)
        if len(exact := np.flatnonzero(model.conic[rows][triangle_of(rows).diagonal])):
            yield basis, rows[model.conic[rows]], basis.first + exact


def aligned(kink_graph: KinkGraph, sweep: Sweep, model: BranchModel, values: Array) -> Array:
    """The rows' values in another sweep, with its eigenvectors turned onto the model's."""
    values = values.copy()
    for basis, rows, own in _cones(model):
        overlap = kink_graph.basis(sweep, basis.kink).axes[:, own].T @ basis.axes[:, own]
        if np.isfinite(overlap).all():
            left, _, right = np.linalg.svd(overlap)
            diagonal = values[rows[triangle_of(rows).diagonal]]
            values[rows] = composed(diagonal, (left @ right).T)
    return values


def carried(before: BranchModel, weights: Array, model: BranchModel) -> Array:
    """Weights that were found at another point, on the convex nodes of ``model``."""
    if not len(before.ids):
        return model.active
    if before.ids is model.ids and model.all_polyhedral:
        return np.where(model.in_concave, model.active, weights)
    at = np.minimum(np.searchsorted(before.ids, model.ids), len(before.ids) - 1)
    moved = weights[at]
    known = (before.ids[at] == model.ids) & ~model.spectral
    nodes = {basis.kink: node for node, basis in before.bases.items() if not before.concave[node]}
    for basis, rows, own in _cones(model):
        if (node := nodes.get(basis.kink)) is not None:
            old = before.bases[node]
            theirs = before.rows_of(node)
            values, axes = decomposed((weights - before.active)[theirs])
            overlap = old.axes.T @ basis.axes[:, own]
            turned = overlap[old.first : old.first + len(values)].T @ axes
            moved[rows] = composed(values, turned) + packed(
                overlap[old.chosen].T @ overlap[old.chosen]
            )
            known[rows] = True
    return model.admissible(moved, known & ~model.in_concave & ~model.linearised, model.active)
