"""A model cut down to the kinks and cuts that are nearest to its centre."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Indices, Mask
from dcmodel.branches.branch_model import BranchModel
from dcmodel.model.choices import row_gradients
from dcmodel.model.delta import Cuts

SAME_DISTANCE = 1e-9
"""The two nodes of a kink that enters with both signs are equally far, to this relative error."""


def nearest_cuts(cuts: Cuts, count: int) -> Cuts:
    """Those with the least errors. One always stays, as a maximum of nothing has no value."""
    kept = np.sort(np.argsort(np.abs(cuts.errors), kind="stable")[: max(count, 1)])
    return Cuts(cuts.slopes[kept], cuts.errors[kept])


def nearest_kinks(model: BranchModel, count: int, held: Mask | None = None) -> BranchModel:
    """At most ``count`` nodes, none with ``held`` rows. The others stay on their active branches.

    Those are then linear, and go into the slopes and links of what reads them. So the result equals
    the model up to the first kink that it leaves out.
    """
    if not len(model.owner):
        return model
    kept = _nearest_nodes(model, count, held)
    far = _far_rows(model, count) & kept[model.owner]
    rows, size = np.flatnonzero(kept[model.owner] & ~far), len(model.root_slope)
    # With the kept nodes taken as further variables, the chain rule eliminates all the others.
    links = sp.csr_array(model.links)
    opened = replace(
        model,
        slopes=sp.hstack([sp.csr_array(model.slopes), links[:, kept]], format="csr"),
        links=sp.csr_array(links @ sp.diags_array(1.0 * ~kept)),
        root_slope=np.append(model.root_slope, model.root_links[kept]),
        root_links=model.root_links * ~kept,
    )
    # In a sum of the k largest, the far active rows are spread evenly over the k' terms that stay.
    fixed = np.flatnonzero(far & (model.active != 0))
    counts = model.count - np.bincount(model.owner[fixed], minlength=len(model.count))
    spread = sp.csr_array(
        (1 / counts[model.owner[fixed]], (model.owner[fixed], fixed)), shape=model.links.shape[::-1]
    )
    seeds = sp.eye_array(len(model.owner), format="csr")[rows] + spread[model.owner[rows]]
    gradients = sp.csr_array(row_gradients(opened, model.active, seeds))
    root, owner = opened.gradient(model.active), (np.cumsum(kept) - 1)[model.owner[rows]]
    return BranchModel(
        offsets=model.offsets[rows],
        active=model.active[rows],
        owner=owner,
        count=counts[kept],
        concave=model.concave[kept],
        slopes=gradients[:, :size],
        links=gradients[:, size:],
        root_slope=root[:size],
        root_links=root[size:],
        kind=model.kind[kept],
        shared=model.shared[kept],
        ids=model.ids[rows],
        depth=_depth(gradients[:, size:], owner),
        reach=np.inf,
    )


def _nearest_nodes(model: BranchModel, count: int, held: Mask | None) -> Mask:
    free = ~model.shared & model.reached(np.ones(len(model.owner), dtype=bool))
    if held is not None:
        free &= ~held[model.starts]
    distances = np.minimum.reduceat(model.distances, model.starts)
    order = np.flatnonzero(free)[np.argsort(distances[free], kind="stable")]
    chosen = order[:count]
    if count < len(order) and (first_left_out := distances[order[count]]) > 0:
        # Half of a kink that enters with both signs would show a bend that f does not have.
        chosen = chosen[distances[chosen] < (1 - SAME_DISTANCE) * first_left_out]
    return np.isin(np.arange(len(free)), chosen)


def _far_rows(model: BranchModel, count: int) -> Mask:
    """In each polyhedral node, all but the ``count`` nearest idle rows and as many active ones."""
    far = np.zeros(len(model.owner), dtype=bool)
    for side in (model.active == 0, (model.active == 1) & (model.count[model.owner] > 1)):
        order = np.lexsort((model.distances, ~side, model.owner))
        far[order] |= side[order] & (np.arange(len(order)) - model.starts[model.owner] >= count)
    return np.asarray(far & model.polyhedral)


def _depth(links: sp.csr_array, owner: Indices) -> int:
    """The most nodes on a chain in which each reads the next."""
    depth, nodes = 1, np.ones(links.shape[1])
    while (reading := abs(links) @ nodes > 0).any():
        depth, nodes = depth + 1, 1.0 * np.isin(np.arange(len(nodes)), owner[reading])
    return depth
