"""The branch model as a convex plus a concave function, by the usual DC calculus.

Each node has a convex *debt* h, such that its value plus h is convex. A convex node owes what its
rows owe. A concave node z owes -z, and what its rows would owe with their signs changed. With its
sign changed, a convex node owes its own value as well. The concave part is minus the debt of f.

Debts are thus fixed combinations of the nodes' values. They grow quickly with the depth of nesting,
so the split serves inspection, and not the subproblems.
"""

import numpy as np

from dcmodel.arrays import Array, Mask, scaled
from dcmodel.branches.branch_model import BranchModel
from dcmodel.branches.nesting import substituted
from dcmodel.linalg.svec import blocks, triangle_of


def concave_links(model: BranchModel) -> Array:
    """The factor of each node in the concave part."""
    convex = ~(model.concave | model.shared)
    concave = model.concave & ~model.shared
    # How often f owes each node's debt, and how often that of its negative.
    first = np.array([model.root_links, np.zeros(len(model.count))])
    links = scaled(model.links, 1.0 * _owing_rows(model))

    def passed_down(debts: Array) -> Array:
        own, negated = debts
        passed = (own + negated * convex) * ~concave, (negated + own * concave) * ~convex
        return np.asarray(first + np.array([part[model.owner] @ links for part in passed]))

    own, negated = substituted(passed_down, first, model.depth - 1)
    return np.asarray(np.where(concave, own, 0.0) - np.where(convex, negated, 0.0))


def _owing_rows(model: BranchModel) -> Mask:
    """A kink that enters a spectral node through A ⪰ 0 moves it by at most tr A times as much.
    So of that node's rows only the diagonal ones count."""
    rows = ~model.spectral
    for table in blocks(model.owner, model.spectral):
        rows[table[:, triangle_of(table).diagonal]] = True
    return rows
