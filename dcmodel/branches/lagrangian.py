"""The derivatives of f with the branches of its kinks weighted, as the Lagrangian has them."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import chain

import numpy as np

from dcmodel.arrays import Array, Indices, Matrix, Triplets, distinct, finite, gathered, where
from dcmodel.branches.branch_model import BranchModel
from dcmodel.branches.curvature import Curvature
from dcmodel.branches.kink_graph import KinkGraph
from dcmodel.kinks.kinds import KINDS, NORM
from dcmodel.kinks.nodes import Nodes
from dcmodel.tape.eigenvalues import Eigenvalues
from dcmodel.tape.rounding import gradient_terms
from dcmodel.tape.smooth_steps import BlackBox, TapeStep
from dcmodel.tape.tape import Sweep


def _row_seeds(kink_graph: KinkGraph, model: BranchModel, weights: Array) -> Array:
    shares = weights * model.node_adjoints(weights)[model.owner] * ~model.shared[model.owner]
    return np.asarray(shares * kink_graph.row_signs(model.ids))


def _seeds(kink_graph: KinkGraph, model: BranchModel, weights: Array) -> Array:
    seeds = np.zeros(len(kink_graph.tape.template))
    if len(weights):
        np.add.at(
            seeds, kink_graph.row_positions(model.ids), _row_seeds(kink_graph, model, weights)
        )
    seeds[kink_graph.tape.outputs[0]] += 1.0
    return seeds


def adjoint_of(kink_graph: KinkGraph, sweep: Sweep, model: BranchModel, weights: Array) -> Array:
    """The derivative of the weighted branches with respect to the whole work vector."""
    seeds = _seeds(kink_graph, model, weights)
    if (cut := kink_graph.cut(sweep, model.screening)) and cut.exact:
        return cut.adjoint(seeds)
    return kink_graph.tape.pull(kink_graph.passing(sweep, model.screening), seeds)


def abs_gradient(kink_graph: KinkGraph, sweep: Sweep, model: BranchModel, weights: Array) -> Array:
    """The weighted gradient if nothing cancelled, which sets its rounding error.

    The two sides of one abs cancel exactly, however heavy it is. Different kinks do not.
    """
    tape = kink_graph.tape
    total = len(kink_graph.tape.template)
    pairs, pair = np.unique(
        model.owner * total + kink_graph.row_positions(model.ids), return_inverse=True
    )
    within_nodes = np.bincount(pair, _row_seeds(kink_graph, model, weights), len(pairs))
    sizes = np.zeros(total)
    np.add.at(sizes, pairs % total, np.abs(within_nodes))
    sizes[tape.outputs[0]] += 1.0
    slopes = kink_graph.passing(sweep, model.screening)
    return gradient_terms(tape, slopes, _seeds(kink_graph, model, weights), sizes)


def curvature(
    kink_graph: KinkGraph,
    sweep: Sweep,
    model: BranchModel,
    weights: Array,
    gradients: Callable[[Indices], Matrix],
) -> Curvature | None:
    """The Hessian of the weighted branches, or None if it is 0."""
    if not kink_graph.curved_steps:
        return None
    adjoint = adjoint_of(kink_graph, sweep, model, weights)
    parts = list(_turning(kink_graph, sweep, model, weights, adjoint)) if model.bases else []
    if not model.all_polyhedral:
        exact = model.ids[model.conic] % kink_graph.height
        adjoint[kink_graph.outputs[kink_graph.owners[exact]]] = 0.0
    if sweep.held is not None:
        adjoint[sweep.held] = 0.0
    bends = [list(step.curvature(sweep.work, adjoint)) for step in kink_graph.curved_steps]
    rows, columns, values = gathered([*parts, *chain.from_iterable(bends)])
    kept = where(finite(values))
    if not len(kept):
        return None
    entries, index = distinct(np.concatenate([rows[kept], columns[kept]]), len(adjoint))
    squared = kink_graph.squared[entries]

    def spans() -> Array:
        # The curvature of eigenvalues is in the parts, since it depends on their weights.
        steps = kink_graph.curved_steps
        own = [
            parts if isinstance(s, Eigenvalues) else b for s, b in zip(steps, bends, strict=True)
        ]
        least = _spans(steps, own, sweep.work)[entries]
        usual = np.where(squared, np.inf, np.maximum(np.abs(sweep.work[entries]), 1.0))
        return np.where(least < np.inf, least, usual)

    terms = index[: len(kept)], index[len(kept) :], values[kept]
    shared = None if kink_graph.narrow else kink_graph.through_shared(sweep, entries)
    return Curvature(gradients(entries), terms, entries, squared, cache(spans), shared)


def _spans(steps: list[TapeStep], bends: list[list[Triplets]], work: Array) -> Array:
    """The least span of each entry, among the steps that add curvature in it."""
    spans = np.full(len(work), np.inf)
    for step, own in zip(steps, bends, strict=True):
        parts = list(step.spans(work))
        if not parts:
            continue
        rows, _, values = gathered(own)
        bent = np.zeros(len(work), dtype=bool)
        bent[rows[finite(values) != 0]] = True
        for positions, moves in parts:
            counts = bent[positions] & (moves > 0)
            np.fmin.at(spans, positions, np.where(counts, moves, np.inf))
    return spans


def _turning(
    kink_graph: KinkGraph, sweep: Sweep, model: BranchModel, weights: Array, adjoint: Array
) -> Iterator[Triplets]:
    """The curvature of the eigenvalues. Kinks may read the same ones, each in its cluster."""
    rows = kink_graph.rows(model.ids)
    passing = kink_graph.passing(sweep, model.screening)
    seeds = np.bincount(rows, _row_seeds(kink_graph, model, weights), kink_graph.height)
    exact = np.bincount(rows, model.conic, kink_graph.height) > 0
    tables = zip(
        kink_graph.kink_steps, kink_graph.by_step(seeds), kink_graph.by_step(exact), strict=True
    )
    for (i, kink), own, inside in tables:
        if isinstance(kink, Eigenvalues):
            screened = np.broadcast_to(passing[i][0], own.size).reshape(own.shape)
            yield from kink.bending(sweep.work, own + adjoint[kink.out, None] * screened, inside)


def secant(
    kink_graph: KinkGraph, sweep: Sweep, before: Sweep, model: BranchModel, weights: Array
) -> tuple[Array, float]:
    """The change in the weighted gradient that the external terms caused, and their skew.

    A quadratic has the same linearisation error at both ends of a step, and so a skew of 0.
    Across a kink the skew is anywhere up to 1.
    """
    shares = adjoint_of(kink_graph, before, model, weights)
    change = np.zeros(len(sweep.work))
    uneven = total = 0.0
    for i in kink_graph.live[::-1]:
        step = kink_graph.tape.steps[i]
        if isinstance(step, BlackBox) and (share := shares[step.out].item()):
            source = step.sources[0]
            new = sweep.slopes[i][0]
            old = before.slopes[i][0]
            source.add(change, share * (new - old))
            move = source.read(sweep.work) - source.read(before.work)
            rise = (sweep.work[step.out] - before.work[step.out]).item()
            uneven += abs(share * ((new + old) @ move - 2 * rise))
            total += abs(share * ((new - old) @ move))
    kink_graph.tape.pull(before.slopes, change)
    return change[: kink_graph.tape.size].copy(), uneven / total if total else 0.0


def branch_shares(kink_graph: KinkGraph, sweep: Sweep, model: BranchModel, weights: Array) -> Array:
    """The derivative of the weighted f with respect to each branch of each kink.

    The entries of a 2-norm have its derivative between them, less what cancels at its zero.
    """

    def parts(nodes: Nodes, kinds: Indices, weights: Array) -> Array:
        lengths = np.sqrt(nodes.per_node(weights**2))[nodes.owner].clip(1e-300)
        return np.where(kinds[nodes.owner] == KINDS.index(NORM), weights**2 / lengths, weights)

    rows = model.ids % kink_graph.height
    signs = np.where(model.in_concave, -1.0, 1.0) * kink_graph.kink_signs[kink_graph.owners[rows]]
    shares = signs * parts(model, model.kind, weights) * model.node_adjoints(weights)[model.owner]
    if model.screening is None:
        return np.bincount(rows, shares, kink_graph.height)
    every = kink_graph.nodes(sweep)
    node_adjoints = adjoint_of(kink_graph, sweep, model, weights)[kink_graph.outputs]
    screened = (
        parts(every, kink_graph.kinds, every.active)
        * node_adjoints[kink_graph.owners]
        * ~model.screening.near
    )
    return np.asarray(np.bincount(rows, shares, kink_graph.height) + screened)
