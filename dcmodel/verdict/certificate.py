"""Evidence of stationarity, and its check from fresh evaluations with no solver involved."""

from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter

import numpy as np

from dcmodel.arrays import ROUNDING, Array, Indices, Mask, length, row_lengths
from dcmodel.model.choices import tied_choices
from dcmodel.model.region import Limits, Region
from dcmodel.oracle.branches import BranchModel
from dcmodel.oracle.function import Function, Sample

AGREEMENT = 1e-12
"""By how much a recomputed norm may exceed the claimed one, relative to the terms that cancel."""


@dataclass(frozen=True, eq=False)
class Grounds:
    """What a certificate is about, and the multipliers that it does not show."""

    function: Function
    region: Region
    centre: Array
    normals: tuple[Array, ...]
    """Multipliers of the bounds and linear constraints, for each set of weights."""
    sensitivities: list[Array]
    """The multipliers of the penalised constraints."""
    gap: float
    """The weighted linearisation error: how much f could still gain on the way to the kinks."""
    ids: Indices | None = None
    branch_weights: tuple[Array, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """Why a point is called stationary: subgradients within ``radius`` nearly cancel.

    The ``"goldstein"`` kind averages real subgradients at real points: ``weights @ subgradients
    + normal`` has the length ``norm``. The ``"multipliers"`` kind averages the gradients of the
    branches that are tied at the point, once for every choice among the tied concave branches,
    and ``norm`` is the largest result. Neither proves that the point is a minimum.
    """

    kind: str
    norm: float
    radius: float
    normal: Array
    """What the active bounds and linear constraints add to the average. Zero without them."""
    _grounds: Grounds = field(repr=False)
    points: Array | None = None
    subgradients: Array | None = None
    weights: Array | None = None

    def verify(self) -> bool:
        """Recompute the evidence from fresh evaluations, and say whether it holds."""
        grounds = self._grounds
        with np.errstate(all="ignore"):
            centre = grounds.function.sample(grounds.centre)
            hazards = grounds.function.hazards(centre, self.radius)
            if not centre.finite or hazards.singular:
                return False
            limits = grounds.region.at(grounds.centre)
            normals = [normal_vector(limits, m, self.radius) for m in grounds.normals]
            if self.kind == "goldstein":
                return self._verify_points(normals[0])
            sound = not (grounds.function.external or hazards.flip)
            return sound and self._verify_branches(centre, normals)

    def _verify_points(self, normal: Array) -> bool:
        assert (
            self.points is not None and self.subgradients is not None and self.weights is not None
        )
        samples = [self._grounds.function.sample(point) for point in self.points]
        gradients = np.array([sample.gradient for sample in samples])
        allowed = self.norm + AGREEMENT * (self.weights @ row_lengths(gradients))
        return bool(
            all(sample.finite and not sample.softened for sample in samples)
            and np.allclose(gradients, self.subgradients, 1e-9, 1e-9 * np.abs(gradients).max())
            and (self.weights >= 0).all()
            and abs(self.weights.sum() - 1) <= AGREEMENT
            and row_lengths(self.points - self._grounds.centre).max()
            <= self.radius * (1 + 4 * ROUNDING)
            and length(self.weights @ gradients + normal) <= allowed
        )

    def _verify_branches(self, centre: Sample, normals: list[Array]) -> bool:
        grounds = self._grounds
        branches = grounds.function.branch_model(centre, self.radius)
        tied = branches.tied(self.radius)
        choices = tied_choices(branches, tied)
        if choices is None or grounds.ids is None or not np.array_equal(branches.ids, grounds.ids):
            return False
        if len(choices) != len(normals):
            return False
        for choice, weights, normal in zip(choices, grounds.branch_weights, normals, strict=True):
            valid = tied_weights(branches, tied, choice, weights)
            allowed = self.norm + AGREEMENT * length(branches.gross_slope(valid))
            if not length(branches.gradient(valid) + normal) <= allowed:
                return False
        return True

    def __repr__(self) -> str:
        evidence = "tied branches" if self.points is None else f"{len(self.points)} points"
        evidence = "1 point" if evidence == "1 points" else evidence
        return f"{self.kind}: norm {self.norm:.2g} from {evidence} within radius {self.radius:.2g}"


def tied_weights(branches: BranchModel, tied: Mask, choice: Array, weights: Array) -> Array:
    """Valid weights that differ from the choice on tied convex branches alone."""
    return branches.admissible(weights, tied & ~branches.in_concave, choice)


def normal_vector(limits: Limits, multipliers: Array, radius: float) -> Array:
    """The element of the normal cone that the constraints within the radius make up."""
    near = limits.near(radius)
    return np.asarray(limits.signed(multipliers)[near] @ limits.rows[near])


grounds_of: Callable[[Certificate], Grounds] = attrgetter("_grounds")
