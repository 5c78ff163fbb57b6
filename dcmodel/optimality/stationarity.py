"""The one test of stationarity, which solves and `Problem.check` both call.

It asks three things of a feasible point. Is f Lipschitz here? Do the slopes balance? Does a probe
refute that? `Certificate.verify` repeats the first two on the evidence that was found.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcmodel.arrays import Array, length, row_lengths
from dcmodel.branches.clusters import carried
from dcmodel.model.local_model import LocalModel
from dcmodel.optimality import goldstein
from dcmodel.optimality.accuracy import Tolerances, accuracy_of, size_of_f
from dcmodel.optimality.certificate import (
    Certificate,
    data_of,
    from_hull,
    from_multipliers,
    shows_every_kink,
)
from dcmodel.optimality.coverage import ConcaveTies, Coverage
from dcmodel.optimality.inverse_power import descents
from dcmodel.optimality.iterate import Iterate
from dcmodel.optimality.lipschitz import confirmed_singularity
from dcmodel.optimality.multipliers import ActiveSet, MultiplierEstimate
from dcmodel.optimality.probes import Probes
from dcmodel.optimality.scales import fitting_scaling, typical_change
from dcmodel.oracle.function import Sample
from dcmodel.tolerances import (
    AT_THE_POINT,
    CONFIRMING,
    FLEETING,
    LONG_STEP,
    LOOSE,
    NARROWEST,
    ROUNDOFF_MARGIN,
    SLOPE_ROUNDING,
    WITH_HIDDEN_KINKS,
)

NARROWER = 1e-3
"""The factor on a radius that holds a pole, or kinks too far away to count."""

AT_INFINITY = (
    "f levels off as the point runs off to infinity, so its infimum is approached there and never "
    "reached. Add bounds, or a term that keeps the variables finite."
)

Escape = Callable[[ActiveSet, LocalModel, Sequence[Array], bool], Sample | None]
"""A method's own search for a lower point, given the choices of branches that do not balance,
and whether all other choices among the ties are accounted for."""


@dataclass(frozen=True, eq=False)
class Objection:
    """Why there is no certificate."""

    message: str = ""
    """Set if no further step can remove it."""
    estimate: MultiplierEstimate | None = None


Finding = Certificate | Sample | Objection
"""Evidence, a lower point, or neither."""


class StationarityTest:
    def __init__(
        self,
        iterate: Iterate,
        local: LocalModel,
        epsilon: float | None = None,
        delta: float | None = None,
    ) -> None:
        self._iterate = iterate
        self._local = local
        self.span = iterate.span(local)
        accuracy = accuracy_of(iterate.function)
        gain = accuracy.gain * min(
            size_of_f(iterate.centre.value, self._variation()), typical_change(iterate)
        )
        self.tolerances = Tolerances(iterate.scaling, gain, epsilon, delta, iterate.first_size)
        self.radius = epsilon or accuracy.radius * self.span

    def _variation(self) -> float:
        """How much f would vary over the span of x, if nothing cancelled."""
        iterate, local, branches = self._iterate, self._local, self._local.branches
        node_adjoints = branches.node_adjoints(
            np.ones(len(branches.owner)) if branches.depth == 1 else local.weights
        )
        rows = (node_adjoints[branches.owner] * row_lengths(branches.tangents)).max(initial=0.0)
        slope = max(length(branches.abs_gradient(local.weights)), rows)
        if iterate.function.hidden_kinks:
            seen = iterate.slopes_seen(abs(iterate.centre.value) + 1.0)
            slope = max(slope, row_lengths(iterate.scaling.scale_gradient(seen)).max())
        if local.curvature is not None:
            slope += self.span * local.curvature.largest_term()
        # A scaling may shrink every slope, but what unit moves in x would do still counts.
        terms = iterate.function.abs_gradient(iterate.centre, branches, local.weights)
        return max(
            slope * self.span, float(np.max(terms * np.minimum(np.abs(iterate.centre.point), 1.0)))
        )

    @cached_property
    def _roundoff(self) -> Array:
        return self._iterate.function.roundoff(self._iterate.centre)

    def active_set(self, radius: float) -> ActiveSet:
        return ActiveSet(self._local, self.tolerances, radius, self._roundoff)

    def examine(self, gain: float, escape: Escape | None = None, probe: bool = True) -> Finding:
        """A point counts as lower if it is so by ``gain``. Without ``probe``, the caller has
        already seen the probes of this centre fail."""
        iterate = self._iterate
        while singularity := confirmed_singularity(
            iterate, singularities := iterate.singularities(self.radius), self.radius
        ):
            # Subgradients from both sides of a pole prove nothing, so leave it outside the radius.
            if not self._narrow(AT_THE_POINT):
                probes = Probes(iterate, self._local, self.span, gain)
                return probes.off_peak(singularities) or Objection(singularity.message)
        active_set = self.active_set(self.radius)
        if self._local.branches.screened is not None and active_set.choices is None:
            active_set = self._tied_alone()
        local = self._local
        coverage = None
        if shows_every_kink(iterate.function, singularities):
            active_set, first = self._first_estimate(active_set)
            if not active_set.holds(first):
                return Objection(estimate=first)
            local = first.local
            coverage = ConcaveTies(active_set).search(first, iterate.backend)
        if probe and (lower := self._look_around(active_set, local, coverage, gain, escape)):
            return lower
        if coverage is None or not coverage.complete:
            return self._by_samples(gain)
        if coverage.failed:
            return Objection(estimate=coverage.failed[0][1])
        doubt = self._doubt(coverage.estimates[0], gain)
        return doubt or from_multipliers(iterate, active_set, coverage)

    def _tied_alone(self) -> ActiveSet:
        """The ties with every other kink screened. One that f reads with both signs, through kinks
        that are merely near, then has one net sign, and may no longer be a choice."""
        iterate, before = self._iterate, self._local
        rule = iterate.rule(self.tolerances.epsilon)._replace(budget=0.0)
        self._local = local = iterate.local(0.0, rule)
        local.weights = carried(before.branches, before.weights, local.branches)
        local.normal = before.normal
        return self.active_set(self.radius)

    def _narrow(self, least: float) -> bool:
        if self.radius <= least * self.span:
            return False
        self.radius *= NARROWER
        return True

    def _first_estimate(self, active_set: ActiveSet) -> tuple[ActiveSet, MultiplierEstimate]:
        """The multipliers of the active choice, at the usual radius or at one that makes it
        hold."""
        iterate, active = self._iterate, self._local.branches.active
        first = active_set.best(active, self._local, iterate.backend)
        if self.tolerances.epsilon is not None:
            return active_set, first
        if active_set.holds(first):
            return self._tightened(active_set, first)
        # Kinks a little further off may cancel the residual, and those too far may spoil the gap.
        wide = WITH_HIDDEN_KINKS.radius * self.span
        latest = active_set
        radii = (
            [wide] if active_set.close(first) else [active_set.radius * NARROWER**k for k in (1, 2)]
        )
        for other in map(self.active_set, radii):
            same = np.array_equal(other.rows, latest.rows) and len(other.near) == len(latest.near)
            if not same and shows_every_kink(iterate.function, iterate.singularities(other.radius)):
                latest = other
                estimate = other.best(active, self._local, iterate.backend)
                if other.holds(estimate):
                    self.radius = other.radius
                    return other, estimate
        return active_set, first

    def _tightened(
        self, active_set: ActiveSet, first: MultiplierEstimate
    ) -> tuple[ActiveSet, MultiplierEstimate]:
        """One unknown far from 0, such as a timestamp, can make a radius that ties everything."""
        branches = first.local.branches
        gaps = np.abs(branches.offsets - branches.offsets[branches.rivals])
        costs = gaps * branches.node_adjoints(first.local.weights)[branches.owner]
        widest = costs[active_set.rows & branches.polyhedral].max(initial=0.0)
        if widest > LOOSE * self.tolerances.gain > 0:
            other = self.active_set(active_set.radius * self.tolerances.gain / widest)
            estimate = other.best(branches.active, first.local, self._iterate.backend)
            if other.holds(estimate):
                self.radius = other.radius
                return other, estimate
        return active_set, first

    def _look_around(
        self,
        active_set: ActiveSet,
        local: LocalModel,
        coverage: Coverage | None,
        gain: float,
        escape: Escape | None,
    ) -> Sample | None:
        if coverage is None:
            doubtful, complete = (active_set.choices or [])[1:], active_set.choices is not None
        else:
            doubtful, complete = [choice for choice, _ in coverage.failed], coverage.complete
        lower = escape and escape(active_set, local, doubtful, complete)
        if not (lower or complete):
            lower = self._off_concave_ties(active_set, local, gain, escape)
        probes = Probes(self._iterate, local, self.span, gain)
        return lower or probes.off_saddle() or probes.off_plateau()

    def _off_concave_ties(
        self, active_set: ActiveSet, local: LocalModel, gain: float, escape: Escape | None
    ) -> Sample | None:
        """The model itself shows these descents, so a probe need only confirm one by a little."""
        iterate = self._iterate
        gain = min(
            gain,
            max(CONFIRMING * self.tolerances.gain, ROUNDOFF_MARGIN * iterate.centre.value_roundoff),
        )
        probes = Probes(iterate, local, self.span, gain)
        for direction, choice, slope in descents(active_set, iterate.backend):
            lower = (escape and escape(active_set, local, [choice], False)) or probes.follow(
                direction, slope
            )
            if lower:
                return lower
        return None

    def _doubt(self, estimate: MultiplierEstimate, gain: float) -> Sample | Objection | None:
        """Probe a slope that only curvature excuses, if that curvature may not last."""
        iterate = self._iterate
        scaled_residual = estimate.scaled_residual
        tolerance = self.tolerances.gain
        if self.tolerances.delta is not None:
            return None
        if not estimate.terms.all():
            outward = iterate.function.saturated(iterate.centre) * (
                iterate.centre.point - iterate.start.point
            )
            if outward.any() and not iterate.polyhedron.blocks(outward):
                return Objection(AT_INFINITY)
        if (exact := estimate.by_exact_curvature(tolerance)).ratio > 1:
            probes = Probes(iterate, estimate.local, self.span, max(gain, tolerance))
            return probes.follow(exact.direction, estimate.residual)
        if scaled_residual.curved <= scaled_residual.ratio**2 / 2:
            return None
        if (newton := 2 * tolerance * length(scaled_residual.direction)) > LONG_STEP * self.span:
            return self.follow(estimate, max(gain, tolerance), 10 * newton)
        if length(estimate.residual) * self.span > FLEETING * tolerance:
            probes = Probes(iterate, estimate.local, self.span, max(gain, tolerance))
            return probes.follow(-estimate.residual, estimate.residual)
        return None

    def follow(
        self, estimate: MultiplierEstimate, gain: float, first: float = 0.0
    ) -> Sample | Objection | None:
        """Go down an estimate's residual slope."""
        iterate = self._iterate
        direction = estimate.by_exact_curvature(self.tolerances.gain).direction
        probes = Probes(iterate, estimate.local, self.span, gain)
        lower = probes.follow(direction, estimate.residual, first)
        noise = SLOPE_ROUNDING * estimate.terms @ np.abs(iterate.scaling.unscale_step(direction))
        real = abs(estimate.residual @ direction) > FLEETING * noise
        return lower or (Objection(AT_INFINITY) if probes.receded and real else None)

    def _by_samples(self, gain: float) -> Finding:
        iterate, tolerances = self._iterate, self.tolerances
        while isinstance(found := goldstein.collect(iterate, self.radius, tolerances, gain), tuple):
            hull, allowed = found
            if tolerances.epsilon is not None or hull.gap(iterate) <= tolerances.gain:
                doubt = self._doubt_hull(hull, allowed, gain)
                return doubt or from_hull(iterate, hull, self.radius, tolerances, allowed)
            if not self._narrow(NARROWEST):
                return Objection()
        return found or Objection()

    def _doubt_hull(
        self, hull: goldstein.Hull, allowed: Array | None, gain: float
    ) -> Sample | Objection | None:
        iterate, tolerances = self._iterate, self.tolerances
        # The radius may have narrowed since the poles were looked for.
        suspects = iterate.singularities(self.radius)
        if singularity := confirmed_singularity(iterate, suspects, self.radius):
            return Objection(singularity.message)
        # A heavy penalty or a pole inflates the slopes that f has shown, and so what the average
        # may keep. Beyond a ceiling it must therefore stand up to a probe.
        residual = iterate.scaling.scale_gradient(hull.vector)
        steep = length(residual) * self.span > FLEETING * tolerances.gain
        if not steep or tolerances.delta is not None:
            return None
        gain = max(gain, tolerances.gain)
        probes = Probes(iterate, self._local, self.span, gain)
        return probes.follow(
            goldstein.downhill(iterate.scaling, hull, allowed),
            residual,
            2 * gain / length(residual),
        )

    def hidden_kink(self, gain: float) -> Finding | None:
        """Goldstein evidence, if a term that looks smooth has a harmless pole a little way off."""
        iterate = self._iterate
        radius = self.tolerances.epsilon or WITH_HIDDEN_KINKS.radius * self.span
        if not (singularities := iterate.singularities(radius)).suspects or confirmed_singularity(
            iterate, singularities, radius
        ):
            return None
        self.radius = radius
        return self._by_samples(gain)


def hides_a_slope(iterate: Iterate, certificate: Certificate) -> bool:
    """Whether a black box's evidence fails in the scaling that its own probes now suggest."""
    if (
        not iterate.function.external
        or (scaling := fitting_scaling(iterate, eager=True)) is iterate.scaling
    ):
        return False
    assert certificate.weights is not None
    tolerances = replace(data_of(certificate).tolerances, scaling=scaling)
    vector = certificate.weights @ certificate.subgradients + certificate.normal
    return (
        goldstein.slope_ratio(vector, tolerances, goldstein.allowed_slopes(iterate, tolerances)) > 1
    )
