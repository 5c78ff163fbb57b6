"""A point under examination: the function, the polyhedron, and what has been seen around it."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from dcmodel.arrays import Array, length, lower_quantile, rough_sketch, row_lengths
from dcmodel.backends.cvxpy_clarabel import Backend
from dcmodel.branches.screening import ScreeningRule
from dcmodel.model.bundle_store import BundleStore, default_capacity
from dcmodel.model.local_model import LocalModel, scaled_branches
from dcmodel.model.polyhedron import Polyhedron, StepConstraints, rounding_of
from dcmodel.model.scaling import Scaling
from dcmodel.oracle.function import Function, Sample
from dcmodel.tape.singularities import Singularities, Singularity
from dcmodel.tolerances import ABOUT_ZERO, ROUNDOFF_MARGIN, SHIFTED, WITH_HIDDEN_KINKS

REMEMBERED, REMEMBERED_ENTRIES = 500, 2_000_000
"""The most samples, and numbers in them, from which the slopes of f are gauged."""


def first_length(point: Array) -> float:
    """How far the first step may go: as far as the start is from 0, unless it is about 0."""
    size = length(point)
    return size if size > ABOUT_ZERO else 1.0


@dataclass(eq=False)
class Iterate:
    """Steps, slopes and lengths are in the bundle's scaling. The methods' `State` extends this."""

    function: Function
    polyhedron: Polyhedron
    bundle: BundleStore
    backend: Backend
    start: Sample
    _: KW_ONLY
    extent: Array | float = 0.0
    """The largest size of each variable at any centre so far."""
    outside: str = ""
    """Why the latest trial point from this centre was outside the domain, if it was."""
    confirmed: dict[tuple[bytes, float, Scaling], Singularity | None] = field(default_factory=dict)
    """What probes have found out about the poles and jumps near a point."""
    memory: deque[Sample] = field(init=False)

    def __post_init__(self) -> None:
        self.memory = deque(maxlen=min(REMEMBERED, 2 + REMEMBERED_ENTRIES // self.function.size))

    @property
    def centre(self) -> Sample:
        return self.bundle.centre

    @property
    def scaling(self) -> Scaling:
        return self.bundle.scaling

    @property
    def first_size(self) -> float:
        """The size of x at the start, for the constraints' allowances: here the default start's."""
        return 1.0

    @property
    def size_of_x(self) -> float:
        """The largest coordinate of x. Near 0 it is that of the earlier centres, up to 1."""
        scaling = self.scaling
        one = scaling.usual_length
        now = float(np.abs(scaling.scale_step(self.centre.point)).max())
        if now >= one:
            return now
        extent = self.extent + np.zeros(self.function.size)
        earlier = np.abs(scaling.scale_step(extent)).max()
        moved = max(earlier / one, extent.max()) > ABOUT_ZERO
        return float(max(now, min(one, earlier) if moved else one))

    def span(self, local: LocalModel) -> float:
        """The length on which the problem takes place: the size of x, unless its kinks and limits
        lie far closer together, as those of a schedule in Unix seconds do."""
        size = self.size_of_x
        if size <= SHIFTED:
            return size
        screening = local.branches.screened
        distances = (
            np.full(screening.total, screening.spacing) if screening else local.branches.distances
        )
        if local.limits is not None:
            distances = np.append(distances, local.limits.slack / row_lengths(local.limits.rows))
        distances = distances[np.isfinite(distances)]
        if not len(distances):
            return size
        return min(
            size,
            SHIFTED * max(lower_quantile(distances, 0.75), self.scaling.usual_length),
        )

    def slope(self, sample: Sample) -> Array:
        return np.asarray(self.scaling.scale_gradient(sample.gradient))

    def offset(self, sample: Sample) -> Array:
        return self.scaling.scale_step(sample.point - self.centre.point)

    def limits(self) -> StepConstraints | None:
        return (
            None
            if self.polyhedron.unrestricted
            else self.polyhedron.at(self.centre.point).in_scaling(self.scaling)
        )

    def rule(self, epsilon: float | None = None) -> ScreeningRule:
        """It has every kink that the stationarity test may count as tied."""
        radius = max(
            WITH_HIDDEN_KINKS.radius * self.size_of_x, (epsilon or 0.0) * self.scaling.usual_length
        )
        return ScreeningRule(
            self.scaling.unscale_step(rough_sketch(self.function.size).T).T, radius
        )

    def local(self, reach: float = 0.0, rule: ScreeningRule | None = None) -> LocalModel:
        rule = rule or self.rule()
        branches = scaled_branches(self.function, self.centre, self.scaling, reach, rule)
        return LocalModel(
            self.function, self.centre, self.scaling, branches, branches.active, self.limits()
        )

    def singularities(self, radius: float) -> Singularities:
        return self.function.singularities(
            self.centre, radius, self.scaling.directions(self.function.size)
        )

    def slopes_seen(self, scale: float) -> Array:
        """The subgradients so far, in x. Those from beyond a change in f of ``scale`` are shrunk
        in proportion, since f may be far steeper out there."""
        samples = [self.start, self.centre, *self.memory]
        points, gradients = (
            np.array(part) for part in zip(*((s.point, s.gradient) for s in samples), strict=True)
        )
        rises = np.einsum("ij,ij->i", gradients, points - self.centre.point)
        errors = np.abs(self.centre.value - np.array([s.value for s in samples]) + rises)
        return np.asarray(np.nan_to_num(scale / np.maximum(errors, scale))[:, None] * gradients)

    def remember(self, samples: Iterable[Sample]) -> None:
        """Take in evaluations that were made elsewhere. Those that lie below f become cuts."""
        for sample in samples:
            self.memory.append(sample)
            if (error := self.bundle.error_of(sample)) > -ROUNDOFF_MARGIN * sample.value_roundoff:
                self.bundle.insert(sample, max(error, np.finfo(float).tiny))

    def evaluate(
        self, step: Array, label: str, change: float = -math.inf, generic: bool = False
    ) -> tuple[Sample, bool]:
        """The sample a step from the centre, and whether f changed by at most ``change``.

        A negative change that rounding would swallow still demands a lower value.
        """
        move = self.scaling.unscale_step(step)
        point = self.polyhedron.move(self.centre.point, move, self.backend, self.scaling)
        if label == "serious" and len(own := self.function.program.kink_graph.kinked_variables):
            # A step onto the kink of |x| leaves its own rounding, where a lasso needs 0.
            own = own[np.abs(point[own]) <= rounding_of(move, self.scaling)[own]]
            point[own] = np.clip(0.0, self.polyhedron.floor[own], self.polyhedron.ceiling[own])
        threshold = self.centre.value + change
        if change < 0:
            threshold = min(threshold, np.nextafter(self.centre.value, -np.inf))
        sample = self._sample(point, label, threshold, generic)
        if sample.finite:
            self.memory.append(sample.light())
        else:
            self.outside = self.function.outside_domain(sample)
        return sample, bool(sample.finite and sample.value <= threshold)

    def _sample(self, point: Array, label: str, threshold: float, generic: bool) -> Sample:
        return self.function.sample(point, generic)

    def resolves(self, step: Array) -> bool:
        """Whether a step is long enough to change the point."""
        moved = self.centre.point + self.scaling.unscale_step(step)
        return bool(np.isfinite(length(step)) and (moved != self.centre.point).any())


def iterate_at(
    function: Function, polyhedron: Polyhedron, centre: Sample, scaling: Scaling
) -> Iterate:
    """An iterate whose evaluations belong to no solve."""
    bundle = BundleStore(centre, default_capacity(function.size), scaling)
    return Iterate(function, polyhedron, bundle, Backend(), centre)
