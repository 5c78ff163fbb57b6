"""Which branches of a large model are near enough to be worth a place in the branch model.

The other kinks are *folded*: they keep their active branches, and count as smooth steps. The model
is then f's own as far as the nearest of them, and costs only what the near kinks do.
"""

from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Array, Indices, Mask

FEW_ROWS, FEW_NESTED_ROWS = 6000, 200
"""No model with fewer branches is folded: if its kinks are shallow, and if they are deep."""
DEEP = 12
"""With more levels of kinks, each one that is kept adds to the cost of all the others."""
PER_UNKNOWN, PER_UNKNOWN_NESTED, LEAST = 12, 2, 1000
"""How many convex branches are kept: enough to pin every unknown, with some to spare."""
CONCAVE, CONCAVE_NESTED = 800, 40
"""How many concave ones, which only the search reads."""


class Horizon(NamedTuple):
    """What a branch model must show. Distances are in a frame."""

    directions: Array
    """Moves in x along which the length of a gradient is measured."""
    radius: float
    """Every kink within this distance is kept."""
    reach: float = 0.0
    """So is every convex one that a step may cross, unless the kinks are deep."""
    rows: Indices | None = None
    """And these branches."""
    budget: float = 1.0
    """The factor on the usual number of the nearest others."""


def worth_folding(rows: int, size: int, deep: bool) -> bool:
    return rows > (FEW_NESTED_ROWS if deep else max(FEW_ROWS, PER_UNKNOWN * size))


def nearest(
    distances: Array, concave: Mask, curved: Mask, size: int, deep: bool, horizon: Horizon
) -> Mask:
    """``curved`` marks the rows of kinks that are smooth unless they are within reach."""
    near = distances <= horizon.radius
    if horizon.rows is not None:
        near[horizon.rows] = True
    crossed = ~concave & (distances <= horizon.reach)
    convex = crossed if deep else crossed | ~(concave | curved)
    counts = (
        max(PER_UNKNOWN_NESTED * size, FEW_NESTED_ROWS) if deep else max(PER_UNKNOWN * size, LEAST),
        CONCAVE_NESTED if deep else CONCAVE,
    )
    for group, count in zip((convex, concave & ~curved), counts, strict=True):
        rows, count = np.flatnonzero(group & np.isfinite(distances)), int(horizon.budget * count)
        if len(rows) > count:
            rows = rows[np.argpartition(distances[rows], count)[:count]]
        near[rows] = True
    return near if deep else near | crossed
