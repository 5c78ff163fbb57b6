"""Whether f itself has a pole or a jump, where one of its terms has."""

import numpy as np

from dcmodel.arrays import Array, generic_direction, length
from dcmodel.oracle.hazards import Hazard, Hazards
from dcmodel.verdict.scene import Scene

NEAR, FURTHER = 10.0, 1e3
"""In radii, the two distances over which f's rate of change is compared."""
STEEPENING = 1.1
"""A rate that grows by this factor between them has no bound. That of x log x grows by 1.3."""


def singularity(scene: Scene, hazards: Hazards, radius: float) -> Hazard | None:
    """A term which makes f itself other than Lipschitz, if one does.

    A factor that vanishes may hide a jump, and a root may have a double zero beneath it.
    """
    key = (scene.centre.point.tobytes(), radius)
    if hazards.suspects and key not in scene.singularities:
        scene.singularities[key] = _singularity(scene, hazards, radius)
    return scene.singularities.get(key)


def _singularity(scene: Scene, hazards: Hazards, radius: float) -> Hazard | None:
    for suspect in hazards.suspects:
        move = suspect.variables * scene.frame.outward(generic_direction(scene.function.size))
        direction = scene.frame.inward(move)
        direction = direction / (length(direction) or 1.0)
        near, far = (_rate(scene, share * radius * direction) for share in (NEAR, FURTHER))
        if not near <= STEEPENING * far < np.inf or not far:
            return suspect
    return None


def _rate(scene: Scene, step: Array) -> float:
    """The largest change in f over a step to either side, per unit length."""
    rates = [0.0]
    for side in (step, -step):
        probe, _ = scene.evaluate(side, "probe")
        if not probe.finite:
            return np.inf
        if moved := length(scene.offset(probe)):
            rates.append(abs(probe.value - scene.centre.value) / moved)
    return max(rates)
