"""The kinks at a point as a table, with one row for each entry."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dcmodel.arrays import Array
from dcmodel.atoms.conditions import WHERE
from dcmodel.display import extras
from dcmodel.expressions.expression import args_of, op_of
from dcmodel.expressions.graph import branching_of
from dcmodel.expressions.printing import describe
from dcmodel.results.active_records import Kink

ROLES = np.array(["none", "convex", "concave", "both"])
COLUMNS = ("term", "entry", "role", "branch", "tied", "distance", "weight", "branch_weights")


def kink_table(kinks: Sequence[Kink], distances: Sequence[Array], live: set[int]) -> Any:
    """``live`` has the ids of the nodes that depend on a variable."""
    pandas = extras.pandas()
    parts = [_columns(*pair, live) for pair in zip(kinks, distances, strict=True)]
    columns = {name: [v for part in parts for v in part[i]] for i, name in enumerate(COLUMNS)}
    return pandas.DataFrame(columns)


def _columns(kink: Kink, distances: Array, live: set[int]) -> list[Sequence[Any]]:
    shape, size = kink.tied.shape, kink.tied.size
    active, weights = kink.branches.reshape(-1, size), kink.weights.reshape(-1, size)
    roles = ROLES[kink.convex + 2 * kink.concave].ravel()
    hidden = not (kink.convex | kink.concave).any()
    several = np.flatnonzero(active.sum(axis=0) > 1)
    shares: list[Any] = [None] * size
    for i in several:
        shares[i] = {int(j): float(weights[j, i]) for j in np.flatnonzero(active[:, i])}
    return [
        [describe(kink.term, 60)] * size,
        list(np.ndindex(shape)) if len(shape) > 1 else range(size),
        ["unknown"] * size if op_of(kink.term) is WHERE and hidden else roles.tolist(),
        np.argmax(active * (1 + np.nan_to_num(np.abs(weights))), axis=0).tolist(),
        kink.tied.ravel().tolist(),
        distances.ravel().tolist(),
        (_pulls(kink, len(weights), live) @ weights + 0.0).tolist(),
        shares,
    ]


def _pulls(kink: Kink, count: int, live: set[int]) -> Array:
    """How each branch counts in an entry's weight. One that is constant decides nothing."""
    branching = branching_of(kink.term)
    if branching.wording == "zeros":
        return np.array([1.0, -1.0][:count])
    if branching.labels:
        return np.array([1.0, 0.0])
    if branching.wording == "sides" and op_of(kink.term) is not WHERE:
        return np.array([1.0 * (id(arg) in live) for arg in args_of(kink.term)])
    return np.ones(count)
