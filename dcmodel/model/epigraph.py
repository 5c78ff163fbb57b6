"""The branch model as linear and conic constraints, on a working set of its rows."""

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Mask, Matrix, assemble, gathered, join, row_lengths, where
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
        self.working = working = _completed(model, choice, working)

        # Every node with working rows gets a variable t, and its kind says how t bounds them.
        has_t = np.bincount(owner[working], minlength=nodes) > 0
        free = where(has_t)
        column = has_t.cumsum() - 1
        pinned = choice * ~working
        multiple = np.ones(nodes)
        carriers = [free]
        costs = []
        cones = [free[:0]]
        selections: list[Part] = []
        additions: list[Part] = []
        self._blocks: list[tuple[Mask, slice, Statement]] = []
        self.semidefinite = height = 0
        width = len(free)
        for kind, own in model.kinds:
            block = kind.state(model, own & working, choice)
            pinned = np.where(block.kept, choice, pinned)
            multiple = np.where(own[model.starts], block.multiple, multiple)
            selections += [(height + at, row, value) for at, row, value in block.select]
            additions.append((height + block.t[0], column[block.t[1]], block.t[2]))
            additions += [(height + at, width + s, value) for at, s, value in block.s]
            self._blocks.append((own, slice(height, height + block.height), block))
            carriers.append(block.s_owners)
            costs.append(block.s_costs + np.zeros(len(block.s_owners)))
            cones.append(block.cones)
            width += len(block.s_owners)
            height += block.height
            self.semidefinite += block.semidefinite * len(block.cones)
        self.cones = np.concatenate(cones)
        carrier = np.concatenate(carriers)
        sparse = sp.issparse(model.links)

        # The nodes' values are affine in (d, t, s): `values @ x + shifts`.
        held = where(pinned)
        pins = _matrix((nodes, total), [(owner[held], held, pinned[held])], sparse)
        carried = [(carrier, np.arange(width), np.concatenate([multiple[free], *costs]))]
        shifts = model.per_node((pinned - active) * offsets)
        adjoints = model.root_links
        select = _matrix((height, total), selections, sparse)
        self.rows = join([select @ model.slopes, _matrix((height, width), additions, sparse)], 1)
        self.limits = -(select @ offsets)
        if model.depth > 1:
            values = join([pins @ model.slopes, _matrix((nodes, width), carried, sparse)], axis=1)
            for inner in doublings(pins @ model.links, model.depth):  # Pinned nodes read others.
                values = values + inner @ values
                shifts = shifts + inner @ shifts
            linked = select @ model.links
            self.rows, self.limits = self.rows + linked @ values, self.limits - linked @ shifts
            self.cost = adjoints @ values
        else:
            direct = (adjoints[owner] * pinned) @ model.slopes
            self.cost = np.concatenate([direct, adjoints[carrier] * carried[0][2]])
        self.cost[:size] += model.root_slope
        self.constant = float(adjoints @ shifts)
        slopes = _node_slopes(model, working | (choice != 0))
        self.units = np.concatenate([np.ones(size), slopes[carrier]])

    def weights(self, duals: Array) -> Array:
        """The weights on the branches, from the multipliers of the rows."""
        model = self._model
        (_, rows, block), *others = self._blocks
        shares, totals = block.shares(duals[rows])
        for own, rows, block in others:
            shares, totals = np.where(own, block.shares(duals[rows]), (shares, totals))
        known = self.working & (totals > 0)
        return model.admissible(shares / np.where(known, totals, 1.0), known, self._choice)


def _completed(model: BranchModel, choice: Array, working: Mask) -> Mask:
    """The working rows with their rivals and the cones, less those on which B does not depend."""
    convex = ~model.in_concave
    if model.depth == 1 and model.all_polyhedral and np.count_nonzero(working) == len(working):
        return convex | model.shared[model.owner]
    working = model.with_rivals(working & model.polyhedral) & convex
    working |= model.shared[model.owner] | (model.conic & convex)
    return working & model.reached(working | (choice != 0))[model.owner]


def _matrix(shape: tuple[int, int], parts: list[Part], sparse: bool) -> Matrix:
    """No two of the parts' entries have the same place."""
    if sparse:
        filled = [(rows, columns, value + np.zeros(len(rows))) for rows, columns, value in parts]
        return assemble(gathered(filled), shape, sparse)
    matrix = np.zeros(shape)
    for rows, columns, value in parts:
        matrix[rows, columns] = value
    return matrix


def _node_slopes(model: BranchModel, rows: Mask) -> Array:
    """How fast each node can change through these rows: the unit of its variable."""
    own = row_lengths(model.tangents)

    def passed_up(slopes: Array) -> Array:
        if np.count_nonzero(slopes) == len(slopes):
            return slopes
        # A row that is flat on the active branches inside it still moves with the others.
        rates = np.where(own > 0, own, np.abs(model.links @ slopes)) if model.depth > 1 else own
        return np.asarray(np.fmax.reduceat(rates * rows, model.starts))

    slopes = substituted(passed_up, np.zeros(len(model.count)), model.depth)
    known = slopes[slopes > 0]
    if len(known) == len(slopes):
        return slopes
    return np.where(slopes > 0, slopes, known.min() if len(known) else 1.0)
