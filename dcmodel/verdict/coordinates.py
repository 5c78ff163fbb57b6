"""The scale of f, and the frame, that fit what is known around a point."""

import numpy as np

from dcmodel.model.frame import Frame
from dcmodel.model.framing import formula_frame, sampled_frame
from dcmodel.model.region import FEASIBLE
from dcmodel.oracle.influence import Influence
from dcmodel.verdict.scene import Scene
from dcmodel.verdict.standard import size_of_f


def typical_change(scene: Scene, influence: Influence | None = None) -> float:
    """The size of f, but no more than a typical variable changes it.

    The median ignores a few huge terms, such as that of a variable at a bound of 1e9.
    """
    centre, function, region = scene.centre, scene.function, scene.region
    fallen = min(max(scene.start.value - centre.value, 0.0), 1.0)
    # What the variables that rest on their bounds add to f is a constant to the others.
    resting = np.isclose(centre.point, [region.floor, region.ceiling], FEASIBLE, 0.0).any(axis=0)
    value = min(
        abs(centre.value), abs(centre.value - centre.gradient[resting] @ centre.point[resting])
    )
    scale = abs(centre.value) + fallen
    moves = np.minimum(np.maximum(np.abs(centre.point), 1.0), region.ceiling - region.floor)
    if function.external:
        changes = np.abs(scene.slopes_seen(scale)).max(axis=0) * moves
    else:
        influence = influence or function.influences(centre)[0]
        changes = np.maximum(influence.slope * moves, (influence.bend * moves) ** 2)
    changes = changes[(changes > 0) & np.isfinite(changes)]
    typical = float(np.quantile(changes, 0.5, method="lower")) if len(changes) else 0.0
    return size_of_f(value, max(typical, fallen, min(scale, 1.0))) or 1.0


def fitting_frame(scene: Scene, eager: bool = False) -> Frame:
    """The scene's own frame, unless another is far better."""
    if scene.function.external:
        scale = typical_change(scene)
        return sampled_frame(
            scene.frame, scene.region, scene.centre.point, scene.slopes_seen(scale) / scale, eager
        )
    both = scene.function.influences(scene.centre)
    scale = typical_change(scene, both[0])
    rates, weights = (influence.rates(scale) for influence in both)
    return formula_frame(scene.frame, scene.function, scene.region, scene.centre, rates, weights)
