"""Whether linear constraints have a common point: one that is found, or a proof that none is."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from dcmodel.arrays import ROUNDING, Array, join, product, row_lengths, scaled
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.model.scaling import Scaling
from dcmodel.tolerances import DRIFT, FARKAS_CANCELLED, ROUNDOFF_MARGIN

ROUNDS = 5
"""HiGHS works to seven digits, so each round starts from the last and magnifies what is left."""
NEGLIGIBLE = 1e-9
"""A multiplier below this share of the largest is HiGHS's rounding error."""
REMOTE = 1e15
"""A limit this many violations away plays no part in a round."""


class Sought(NamedTuple):
    point: Array
    """Within the bounds, and as nearly feasible as was found."""
    farkas: Array | None = None
    """Checked multipliers of the rows, whose combination no point within the bounds meets."""


def combination(polyhedron: Polyhedron, multipliers: Array) -> Array:
    """The coefficients of the rows' weighted sum, with those that cancel set to 0."""
    combined = multipliers @ polyhedron.matrix
    terms = np.abs(multipliers) @ abs(polyhedron.matrix)
    return np.where(np.abs(combined) > FARKAS_CANCELLED * terms, combined, 0.0)


def proves(polyhedron: Polyhedron, multipliers: Array) -> bool:
    """Whether the rows with these multipliers add up to a contradiction, beyond rounding."""
    if (multipliers[polyhedron.equalities :] < 0).any():
        return False
    combined = combination(polyhedron, multipliers)
    least = product(combined, np.where(combined > 0, polyhedron.lower, polyhedron.upper))
    parts = np.append(least, -multipliers * polyhedron.right)
    return bool(parts.sum() > ROUNDOFF_MARGIN * ROUNDING * np.abs(parts).sum())


def seek(polyhedron: Polyhedron, point: Array, scaling: Scaling) -> Sought:
    """Minimise the largest distance from a constraint. At a vertex of that linear program, the
    multipliers rest on a least set of constraints that contradict each other."""
    point = np.clip(point, polyhedron.lower, polyhedron.upper)
    rows = sp.csr_array(scaling.scale_gradient(polyhedron.matrix))
    lengths = row_lengths(rows)
    lengths = np.where(lengths > 0, lengths, 1.0)
    rows = scaled(rows, 1 / lengths)
    equal = slice(polyhedron.equalities)
    count = len(lengths) + polyhedron.equalities
    # The bounds are rows too, since the scaling may turn them. They hold whatever the distance.
    axes = sp.csr_array(scaling.scale_gradient(sp.eye_array(len(point), format="csr")))
    units = row_lengths(axes)
    axes = scaled(axes, 1 / units)
    distance = -1.0 * (np.arange(count + 2 * len(point)) < count)[:, None]
    system = sp.csr_array(join([join([rows, -rows[equal], axes, -axes], axis=0), distance], axis=1))
    for _ in range(ROUNDS):
        if not polyhedron.broken(point, DRIFT).any():
            break
        worst = (polyhedron.excess(point) / lengths).max()
        slack = (polyhedron.right - polyhedron.matrix @ point) / lengths
        room = (polyhedron.upper - point) / units, (point - polyhedron.lower) / units
        right = np.concatenate([slack, -slack[equal], *room]) / worst
        near = np.flatnonzero((right < REMOTE) | (distance[:, 0] < 0))
        answer = linprog(
            np.eye(1, len(point) + 1, len(point))[0],
            system[near],
            right[near].clip(max=REMOTE),
            bounds=[(None, None)] * len(point) + [(0.0, None)],
            method="highs-ds",
        )
        if answer.x is None:
            break
        point = np.clip(
            point + worst * scaling.unscale_step(answer.x[:-1]), polyhedron.lower, polyhedron.upper
        )
        multipliers, opposite = np.split(-answer.ineqlin.marginals[:count], [len(lengths)])
        multipliers[equal] -= opposite
        multipliers[np.abs(multipliers) <= NEGLIGIBLE * np.abs(multipliers).max()] = 0.0
        if polyhedron.broken(point).any() and proves(polyhedron, multipliers / lengths):
            return Sought(point, multipliers / lengths)
    return Sought(point)
