"""The weights under which a given feasible point is judged."""

import numpy as np

from dcmodel.arrays import Array, length
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.model.scaling import UNSCALED, Scaling
from dcmodel.optimality.iterate import iterate_at
from dcmodel.optimality.stationarity import StationarityTest
from dcmodel.oracle.function import Sample
from dcmodel.penalty.penalty import Penalty
from dcmodel.tolerances import WITH_HIDDEN_KINKS

HEAVY = 1e6
"""Weights this many times the natural ones are taken to exceed every multiplier."""
MODERATE = (1e2, 1e4)
"""These are preferred, if they will do."""
LIGHT = 2.0
"""The point is judged under this many times its multipliers. More would magnify its violations."""
BALANCED = 1e-4
"""They balance the objective's slope if they leave at most this share of it."""


def balancing_weights(
    penalty: Penalty, polyhedron: Polyhedron, sample: Sample, scaling: Scaling = UNSCALED
) -> tuple[Array, bool]:
    """Weights a little above the best multipliers, and whether those about balance the slopes."""
    natural = penalty.natural_weights(penalty.function(), sample)

    def under(factor: float) -> tuple[Array, bool]:
        function = penalty.function(factor * natural)
        at = iterate_at(function, polyhedron, function.reweighed(sample), scaling)
        radius = WITH_HIDDEN_KINKS.radius * at.size_of_x
        active_set = StationarityTest(at, at.local()).active_set(radius)
        estimate = active_set.best(active_set.local.branches.active, active_set.local, at.backend)
        local = estimate.local
        multipliers = function.output_adjoints(at.centre, local.branches, local.weights)[1]
        _, slope = function.part(at.centre, function.program.tape.outputs[1], np.ones(1))
        small = length(estimate.residual) <= BALANCED * length(scaling.scale_gradient(slope))
        return np.maximum(natural, np.abs(multipliers)), small or active_set.holds(estimate)

    needed, balanced = under(HEAVY)
    # Multipliers that are not unique come out about as large as they may be.
    for factor in MODERATE if balanced else ():
        if (needed > factor * natural).any() and (lighter := under(factor))[1]:
            return LIGHT * lighter[0], True
    return LIGHT * needed, balanced
