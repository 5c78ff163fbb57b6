"""The branch model as linear and conic constraints, on a working set of its rows."""

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Mask, Matrix, assemble, join, row_lengths
from dcmodel.branches.branch_model import BranchModel
from dcmodel.branches.nesting import doublings, substituted
from dcmodel.kinks.nodes import Part, Statement


class Epigraph:
    """B(d) as the least ``cost @ x + constant`` with ``rows @ x <= limits``, for x = (d, extras).

    The last rows form cones of the sizes ``cones``, of which the last few are ``semidefinite``. A
    node with no working row is pinned to the weights of ``choice`` and substituted away, which
    gives a lower bound on B.
    """

    def __init__(self, model: BranchModel, choice: Array, working: Mask) -> None:
        self._model = model
        self._choice = choice
        owner, active, offsets = model.owner, model.active, model.offsets
        size = len(model.root_slope)
        nodes = len(model.count)
        total = len(owner)
        working = model.with_rivals(working & model.polyhedral) & ~model.in_concave
        working |= model.shared[owner] | (model.conic & ~model.in_concave)
        self.working = working = working & model.reached(working | (choice != 0))[owner]

        # Every node with working rows gets a variable t, and its kind says how t bounds them.
        has_t = np.bincount(owner[working], minlength=nodes) > 0
        free = np.flatnonzero(has_t)
        column = np.cumsum(has_t) - 1
        pinned = np.where(working, 0.0, choice)
        multiple = np.ones(nodes)
        carriers = free
        selections: list[Part] = []
        additions: list[Part] = []
        self._blocks: list[tuple[Mask, slice, Statement]] = []
        self.cones = free[:0]
        self.semidefinite = 0
        costs = np.zeros(0)
        height = 0
        for kind, own in model.kinds:
            block = kind.state(model, own & working, choice)
            pinned = np.where(block.kept, choice, pinned)
            multiple = np.where(own[model.starts], block.multiple, multiple)
            selections += [(height + at, row, value) for at, row, value in block.select]
            additions.append((height + block.t[0], column[block.t[1]], block.t[2]))
            additions += [(height + at, len(carriers) + s, value) for at, s, value in block.s]
            self._blocks.append((own, slice(height, height + block.height), block))
            carriers = np.append(carriers, block.s_owners)
            height = height + block.height
            self.cones = np.append(self.cones, block.cones)
            self.semidefinite += block.semidefinite * len(block.cones)
            costs = np.append(costs, np.broadcast_to(block.s_costs, len(block.s_owners)))
        sparse = sp.issparse(model.slopes)

        def matrix(shape: tuple[int, int], *parts: Part) -> Matrix:
            parts = parts or ((free[:0], free[:0], 0.0),)
            rows, columns = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
            values = np.concatenate([np.full(len(part[0]), part[2]) for part in parts])
            return assemble((rows, columns, values), shape, sparse)

        held = np.flatnonzero(pinned)
        width = len(carriers)
        pins = matrix((nodes, total), (owner[held], held, pinned[held]))
        factors = np.append(multiple[free], costs)
        carried = matrix((nodes, width), (carriers, np.arange(width), factors))
        values = join([pins @ model.slopes, carried], axis=1)
        shifts = model.per_node((pinned - active) * offsets)
        if model.depth > 1:  # Pinned nodes read one another.
            for inner in doublings(pins @ model.links, model.depth):
                values = values + inner @ values
                shifts = shifts + inner @ shifts
        self.cost = model.root_links @ values
        self.cost[:size] += model.root_slope
        self.constant = float(model.root_links @ shifts)

        select = matrix((height, total), *selections)
        extras = matrix((height, width), *additions)
        self.rows = join([select @ model.slopes, extras], axis=1)
        self.limits = -(select @ offsets)
        if model.depth > 1:
            linked = select @ model.links
            self.rows, self.limits = self.rows + linked @ values, self.limits - linked @ shifts

        slopes = _node_slopes(model, working | (choice != 0))
        self.units = np.concatenate([np.ones(size), slopes[carriers]])

    def weights(self, duals: Array) -> Array:
        """The weights on the branches, from the multipliers of the rows."""
        model = self._model
        shares, totals = np.zeros((2, len(self._choice)))
        for own, rows, block in self._blocks:
            shares, totals = np.where(own, block.shares(duals[rows]), (shares, totals))
        known = self.working & (totals > 0)
        return model.admissible(shares / np.where(known, totals, 1.0), known, self._choice)


def _node_slopes(model: BranchModel, rows: Mask) -> Array:
    """How fast each node can change through these rows: the unit of its variable."""
    own = row_lengths(model.tangents)

    def passed_up(slopes: Array) -> Array:
        if slopes.all():
            return slopes
        # A row that is flat on the active branches inside it still moves with the others.
        rates = np.where(own > 0, own, np.abs(model.links @ slopes)) * rows
        return np.asarray(rates[model.best_rows(rates)])

    slopes = substituted(passed_up, np.zeros(len(model.count)), model.depth)
    return np.where(slopes > 0, slopes, slopes[slopes > 0].min() if slopes.any() else 1.0)
