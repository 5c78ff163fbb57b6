"""The one judge of stationarity, which solves and `Problem.check` both call.

It asks three things of a feasible point. Is f Lipschitz here? Do the slopes balance? Does a probe
refute that? `Certificate.verify` repeats the first two on the evidence that was found.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcmodel.arrays import Array, length, row_lengths
from dcmodel.model.local import Local
from dcmodel.oracle.function import BLUR, Sample
from dcmodel.oracle.hazards import Hazard
from dcmodel.oracle.windows import carried
from dcmodel.verdict import goldstein
from dcmodel.verdict.certificate import (
    Certificate,
    from_balances,
    from_hull,
    grounds_of,
    shows_every_kink,
)
from dcmodel.verdict.coordinates import fitting_frame, typical_change
from dcmodel.verdict.descent import descents
from dcmodel.verdict.lipschitz import singularity
from dcmodel.verdict.multipliers import Balance, Ties
from dcmodel.verdict.refutation import Probes
from dcmodel.verdict.scene import Scene
from dcmodel.verdict.standard import OPAQUE, SLOPE_ROUNDING, Standard, accuracy_of, size_of_f

NARROWER = 1e-3
"""The factor on a radius that holds a pole, or kinks too far away to count."""
NARROWEST = 1e-14
"""The least radius, relative to the span of x. Below it, rounding decides the ties."""
LOOSE = 1e3
"""Branches that differ by so many times the tolerance on f are tied only in name."""
AT_THE_POINT = 1e-10
"""A pole or a jump this near, relative to the span of x, counts as being at the point."""
FLEETING = 1e3
"""Curvature may end within a step, as beside a pole. So a slope is probed, whatever excuses it,
if it would gain this many times the tolerance over the span of x."""
CONFIRMING = 1e-4
"""The share of the tolerance by which f must fall along a known direction of descent."""
LONG_STEP = 1e-3
"""It is also probed if Newton's step is this share of the span."""

AT_INFINITY = (
    "f levels off as the point runs off to infinity, so its infimum is approached there and never "
    "reached. Add bounds, or a term that keeps the variables finite."
)

Escape = Callable[[Ties, Local, Sequence[Array]], Sample | None]
"""A method's own search for a lower point, given the choices of branches that do not balance."""


@dataclass(frozen=True, eq=False)
class Objection:
    """Why there is no certificate."""

    message: str = ""
    """Set if no further step can remove it."""
    balance: Balance | None = None


Finding = Certificate | Sample | Objection
"""Evidence, a lower point, or neither."""


class Judge:
    def __init__(
        self, scene: Scene, local: Local, epsilon: float | None = None, delta: float | None = None
    ) -> None:
        self._scene, self._local, self.span = scene, local, scene.span(local)
        accuracy = accuracy_of(scene.function)
        gain = accuracy.gain * min(
            size_of_f(scene.centre.value, self._variation()), typical_change(scene)
        )
        self.standard = Standard(scene.frame, gain, epsilon, delta, scene.first_size)
        self.radius = epsilon or accuracy.radius * self.span

    def _variation(self) -> float:
        """How much f would vary over the span of x, if nothing cancelled."""
        scene, local, branches = self._scene, self._local, self._local.branches
        flows = branches.flows(
            np.ones(len(branches.owner)) if branches.depth == 1 else local.weights
        )
        rows = (flows[branches.owner] * row_lengths(branches.tangents)).max(initial=0.0)
        slope = max(length(branches.gross_slope(local.weights)), rows)
        if scene.function.opaque:
            seen = scene.slopes_seen(abs(scene.centre.value) + 1.0)
            slope = max(slope, row_lengths(scene.frame.slopes(seen)).max())
        if local.curvature is not None:
            jacobian, inner, *_ = local.curvature
            slope += self.span * float(
                (abs(inner) @ abs(jacobian)).multiply(abs(jacobian)).sum(axis=0).max()
            )
        # A frame may shrink every slope, but what unit moves in x would do still counts.
        gross = scene.function.gross_slope(scene.centre, branches, local.weights)
        return max(
            slope * self.span, float(np.max(gross * np.minimum(np.abs(scene.centre.point), 1.0)))
        )

    @cached_property
    def _blur(self) -> Array:
        return self._scene.function.blur(self._scene.centre)

    def ties(self, radius: float) -> Ties:
        return Ties(self._local, self.standard, radius, self._blur)

    def examine(self, gain: float, escape: Escape | None = None, probe: bool = True) -> Finding:
        """A point counts as lower if it is so by ``gain``. Without ``probe``, the caller has
        already seen the probes of this centre fail."""
        scene = self._scene
        while hazard := singularity(scene, hazards := scene.hazards(self.radius), self.radius):
            # Subgradients from both sides of a pole prove nothing, so leave it outside the radius.
            if not self._narrow(AT_THE_POINT):
                probes = Probes(scene, self._local, self.span, gain)
                return probes.off_peak(hazards) or Objection(no_certificate_at(hazard))
        ties, balances = self.ties(self.radius), []
        if ties.choices is None and self._local.branches.folded is not None:
            ties = self._tied_alone()
        local = self._local
        if shows_every_kink(scene.function, hazards):
            ties, first = self._first_balance(ties)
            if not ties.holds(first):
                return Objection(balance=first)
            balances, local = [first], first.local
            for choice in (ties.choices or [])[1:]:
                balances.append(ties.best(choice, balances[-1].local, scene.backend))
        if probe and (lower := self._look_around(ties, local, balances, gain, escape)):
            return lower
        if not balances or ties.choices is None:
            return self._by_samples(gain)
        if failed := [balance for balance in balances if not ties.holds(balance)]:
            return Objection(balance=failed[0])
        return self._doubt(balances[0], gain) or from_balances(scene, ties, balances)

    def _tied_alone(self) -> Ties:
        """The ties with every other kink folded. One that f reads with both signs, through kinks
        that are merely near, then has one net sign, and may no longer be a choice."""
        scene, before = self._scene, self._local
        horizon = scene.horizon(self.standard.epsilon)._replace(budget=0.0)
        self._local = local = scene.local(0.0, horizon)
        local.weights = carried(before.branches, before.weights, local.branches)
        local.normal = before.normal
        return self.ties(self.radius)

    def _narrow(self, least: float) -> bool:
        if self.radius <= least * self.span:
            return False
        self.radius *= NARROWER
        return True

    def _first_balance(self, ties: Ties) -> tuple[Ties, Balance]:
        """The balance of the active choice, at the usual radius or at one that makes it hold."""
        scene, active = self._scene, self._local.branches.active
        first = ties.best(active, self._local, scene.backend)
        if self.standard.epsilon is not None:
            return ties, first
        if ties.holds(first):
            return self._tightened(ties, first)
        # Kinks a little further off may complete the balance, and those too far may spoil the gap.
        wide, latest = OPAQUE.radius * self.span, ties
        radii = [wide] if ties.close(first) else [ties.radius * NARROWER**k for k in (1, 2)]
        for other in map(self.ties, radii):
            same = np.array_equal(other.rows, latest.rows) and len(other.near) == len(latest.near)
            if not same and shows_every_kink(scene.function, scene.hazards(other.radius)):
                latest, balance = other, other.best(active, self._local, scene.backend)
                if other.holds(balance):
                    self.radius = other.radius
                    return other, balance
        return ties, first

    def _tightened(self, ties: Ties, first: Balance) -> tuple[Ties, Balance]:
        """One unknown far from 0, such as a timestamp, can make a radius that ties everything."""
        branches = first.local.branches
        gaps = np.abs(branches.offsets - branches.offsets[branches.rivals])
        costs = gaps * branches.flows(first.local.weights)[branches.owner]
        widest = costs[ties.rows & branches.polyhedral].max(initial=0.0)
        if widest > LOOSE * self.standard.gain > 0:
            other = self.ties(ties.radius * self.standard.gain / widest)
            balance = other.best(branches.active, first.local, self._scene.backend)
            if other.holds(balance):
                self.radius = other.radius
                return other, balance
        return ties, first

    def _look_around(
        self, ties: Ties, local: Local, balances: list[Balance], gain: float, escape: Escape | None
    ) -> Sample | None:
        settled = [ties.holds(balance) for balance in balances] or [True]
        doubtful = [
            c for i, c in enumerate(ties.choices or []) if i >= len(settled) or not settled[i]
        ]
        probes = Probes(self._scene, local, self.span, gain)
        return (
            (escape and escape(ties, local, doubtful))
            or (self._off_concave_ties(ties, local, gain, escape) if ties.choices is None else None)
            or probes.off_saddle()
            or probes.off_plateau()
        )

    def _off_concave_ties(
        self, ties: Ties, local: Local, gain: float, escape: Escape | None
    ) -> Sample | None:
        """The model itself shows these descents, so a probe need only confirm one by a little."""
        scene = self._scene
        gain = min(gain, max(CONFIRMING * self.standard.gain, BLUR * scene.centre.noise))
        probes = Probes(scene, local, self.span, gain)
        for direction, choice, slope in descents(ties, scene.backend):
            lower = (escape and escape(ties, local, [choice])) or probes.follow(direction, slope)
            if lower:
                return lower
        return None

    def _doubt(self, balance: Balance, gain: float) -> Sample | Objection | None:
        """Probe a slope that only curvature excuses, if that curvature may not last."""
        scene, leftover, tolerance = self._scene, balance.leftover, self.standard.gain
        if self.standard.delta is not None:
            return None
        if not balance.gross.all():
            outward = scene.function.saturated(scene.centre) * (
                scene.centre.point - scene.start.point
            )
            if outward.any() and not scene.region.blocks(outward):
                return Objection(AT_INFINITY)
        if (exact := balance.by_exact_curvature(tolerance)).ratio > 1:
            probes = Probes(scene, balance.local, self.span, max(gain, tolerance))
            return probes.follow(exact.direction, balance.residual)
        if leftover.curved <= leftover.ratio**2 / 2:
            return None
        if (newton := 2 * tolerance * length(leftover.direction)) > LONG_STEP * self.span:
            return self.follow(balance, gain, 10 * newton)
        if length(balance.residual) * self.span > FLEETING * tolerance:
            probes = Probes(scene, balance.local, self.span, max(gain, tolerance))
            return probes.follow(-balance.residual, balance.residual)
        return None

    def follow(
        self, balance: Balance, gain: float, first: float = 0.0
    ) -> Sample | Objection | None:
        """Go down a balance's leftover slope."""
        scene, direction = self._scene, balance.by_exact_curvature(self.standard.gain).direction
        probes = Probes(scene, balance.local, self.span, gain)
        lower = probes.follow(direction, balance.residual, first)
        noise = SLOPE_ROUNDING * balance.gross @ np.abs(scene.frame.outward(direction))
        real = abs(balance.residual @ direction) > FLEETING * noise
        return lower or (Objection(AT_INFINITY) if probes.receded and real else None)

    def _by_samples(self, gain: float) -> Finding:
        scene, standard = self._scene, self.standard
        while isinstance(found := goldstein.collect(scene, self.radius, standard, gain), tuple):
            hull, allowed = found
            if standard.epsilon is not None or hull.gap(scene) <= standard.gain:
                return from_hull(scene, hull, self.radius, standard, allowed)
            if not self._narrow(NARROWEST):
                return Objection()
        return found or Objection()

    def hidden_kink(self, gain: float) -> Finding | None:
        """Goldstein evidence, if a term that looks smooth has a harmless pole a little way off."""
        scene, radius = self._scene, self.standard.epsilon or OPAQUE.radius * self.span
        if not (hazards := scene.hazards(radius)).suspects or singularity(scene, hazards, radius):
            return None
        self.radius = radius
        return self._by_samples(gain)


def no_certificate_at(hazard: Hazard) -> str:
    return (
        f"{hazard.sentence} The point may well be a minimum, but no certificate applies there. "
        f"To get one, {hazard.remedy}."
    )


def hides_a_slope(scene: Scene, certificate: Certificate) -> bool:
    """Whether a black box's evidence fails in the frame that its own probes now suggest."""
    if not scene.function.external or (frame := fitting_frame(scene, eager=True)) is scene.frame:
        return False
    assert certificate.weights is not None
    standard = replace(grounds_of(certificate).standard, frame=frame)
    vector = certificate.weights @ certificate.subgradients + certificate.normal
    return goldstein.slope_ratio(vector, standard, goldstein.allowed_slopes(scene, standard)) > 1
