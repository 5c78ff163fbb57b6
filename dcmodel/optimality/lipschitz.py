"""Whether f itself has a pole or a jump, where one of its terms has."""

import numpy as np

from dcmodel.arrays import Array, generic_direction, length
from dcmodel.optimality.iterate import Iterate
from dcmodel.tape.singularities import Singularities, Singularity
from dcmodel.tolerances import STEEPENING

NEAR, FURTHER = 10.0, 1e3
"""In radii, the two distances over which f's rate of change is compared."""


def confirmed_singularity(
    iterate: Iterate, singularities: Singularities, radius: float
) -> Singularity | None:
    """A term which makes f itself other than Lipschitz, if one does.

    A factor that vanishes may hide a jump, and a root may have a double zero beneath it.
    """
    key = (iterate.centre.point.tobytes(), radius, iterate.scaling)
    if singularities.suspects and key not in iterate.confirmed:
        iterate.confirmed[key] = _singularity(iterate, singularities, radius)
    return iterate.confirmed.get(key)


def _singularity(
    iterate: Iterate, singularities: Singularities, radius: float
) -> Singularity | None:
    for suspect in singularities.suspects:
        move = suspect.variables * iterate.scaling.unscale_step(
            generic_direction(iterate.function.size)
        )
        direction = iterate.scaling.scale_step(move)
        direction = direction / (length(direction) or 1.0)
        near, far = (_rate(iterate, share * radius * direction) for share in (NEAR, FURTHER))
        if not near <= STEEPENING * far < np.inf or not far:
            return suspect
    return None


def _rate(iterate: Iterate, step: Array) -> float:
    """The largest change in f over a step to either side, per unit length."""
    rates = [0.0]
    for side in (step, -step):
        probe, _ = iterate.evaluate(side, "probe")
        if not probe.finite:
            return np.inf
        if moved := length(iterate.offset(probe)):
            rates.append(abs(probe.value - iterate.centre.value) / moved)
    return max(rates)
