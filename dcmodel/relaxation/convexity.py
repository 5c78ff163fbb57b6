"""Whether a problem is convex, by the rules of composition, entry by entry."""

import numpy as np

from dcmodel.arrays import Array
from dcmodel.relaxation.entrywise import Hinge, Restated
from dcmodel.relaxation.groups import Rank, Smallest
from dcmodel.relaxation.relaxed import Relaxation
from dcmodel.relaxation.relaxed_steps import Linear


def is_convex(relaxation: Relaxation) -> bool:
    """Within the bounds, with the whole unknowns taken as real.

    g(u) may bend down where g does, where g rises and u bends down, or g falls and u bends up.
    """
    ranges = relaxation.root
    bends: list[Array] = [np.zeros((relaxation.size, 2))]  # May it bend up? May it bend down?
    for step in relaxation.steps[1:]:
        if isinstance(step, Linear):
            halves = [] if step.affine else step.halves
            parts = [sign * (block @ bends[s][:, ::sign]) for s, sign, block in halves]
            bends.append(np.sign(step.total(parts, 2, shifted=False)))
            continue
        arguments = step.arguments(ranges)
        found = np.zeros((step.size, 2))
        found[:, :1], found[:, 1:] = step.bends(*arguments)
        for source, (rises, falls) in zip(step.sources, step.trends(*arguments), strict=True):
            inner = step.table(bends[source])
            found += step.total(rises * inner + falls * inner[..., ::-1])
        if type(step) is Restated:
            found[:, 1] *= sum(bends[source].sum(axis=1) for source in step.sources[1:])
        bends.append(np.sign(found))
    return not any(root[:, 1].any() for root in bends[relaxation.objective :])


def concave_sides(relaxation: Relaxation) -> tuple[int, int]:
    """How many branches of kinks, and how many smooth entries, bend the wrong way for their use."""
    counts, needs = [0, 0], relaxation.sides(relaxation.root)
    for number, step in relaxation.nonlinear:
        up, down = step.bends(*step.arguments(relaxation.root))
        wrong = np.count_nonzero(needs[number][0] & down | needs[number][1] & up)
        counts[type(step) not in (Hinge, Smallest, Rank)] += int(wrong) * max(step.width, 1)
    return counts[0], counts[1]
