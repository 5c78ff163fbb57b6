"""The scale of f, and the scaling, that fit what is known around a point."""

import numpy as np

from dcmodel.arrays import lower_quantile
from dcmodel.model.equilibration import formula_scaling, sampled_scaling, units_from
from dcmodel.model.scaling import Scaling
from dcmodel.optimality.accuracy import size_of_f
from dcmodel.optimality.iterate import Iterate
from dcmodel.tolerances import FEASIBLE


def typical_change(iterate: Iterate) -> float:
    """The size of f, but no more than a typical variable changes it.

    The median ignores a few huge terms, such as that of a variable at a bound of 1e9.
    """
    centre, function, polyhedron = iterate.centre, iterate.function, iterate.polyhedron
    fallen = min(max(iterate.start.value - centre.value, 0.0), 1.0)
    # What the variables that rest on their bounds add to f is a constant to the others.
    point = centre.point
    margins = np.minimum(point - polyhedron.floor, polyhedron.ceiling - point)
    resting = margins <= FEASIBLE * np.abs(point)
    value = min(
        abs(centre.value), abs(centre.value - centre.gradient[resting] @ centre.point[resting])
    )
    scale = abs(centre.value) + fallen
    moves = np.minimum(np.maximum(np.abs(centre.point), 1.0), polyhedron.ceiling - polyhedron.floor)
    if function.external:
        changes = np.abs(iterate.slopes_seen(scale)).max(axis=0) * moves
    else:
        sensitivity = function.sensitivities(centre).of_variables
        changes = np.maximum(sensitivity.slope * moves, (sensitivity.bend * moves) ** 2)
    changes = changes[(changes > 0) & np.isfinite(changes)]
    typical = lower_quantile(changes, 0.5) if len(changes) else 0.0
    return size_of_f(value, max(typical, fallen, min(scale, 1.0))) or 1.0


def unit_scaling(iterate: Iterate) -> Scaling:
    """Units alone, which keep every matrix as sparse as it is."""
    rates = iterate.function.sensitivities(iterate.centre).of_variables.rates(
        typical_change(iterate)
    )
    return units_from(iterate.polyhedron, iterate.centre.point, rates)


def fitting_scaling(iterate: Iterate, eager: bool = False) -> Scaling:
    """The iterate's own scaling, unless another is far better."""
    if iterate.function.external:
        scale = typical_change(iterate)
        return sampled_scaling(
            iterate.scaling,
            iterate.polyhedron,
            iterate.centre.point,
            iterate.slopes_seen(scale) / scale,
            eager,
        )
    found = iterate.function.sensitivities(iterate.centre)
    scale = typical_change(iterate)
    return formula_scaling(
        iterate.scaling, iterate.function, iterate.polyhedron, iterate.centre, found, scale
    )
