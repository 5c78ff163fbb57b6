"""Evidence of stationarity, and its check from fresh evaluations with no solver involved."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from dcmodel.arrays import Array, Indices, frozen, length, row_lengths
from dcmodel.audit import Account, Claim, Refutation, audit
from dcmodel.model.local import Local
from dcmodel.model.region import Region
from dcmodel.oracle.function import BLUR, Function, Sample
from dcmodel.oracle.hazards import Hazards
from dcmodel.verdict.derivatives import roughness
from dcmodel.verdict.feasibility import feasible
from dcmodel.verdict.goldstein import Hull, normal_vector, slope_ratio
from dcmodel.verdict.lipschitz import singularity
from dcmodel.verdict.multipliers import Balance, Ties
from dcmodel.verdict.scene import Scene, scene_at
from dcmodel.verdict.standard import Standard

AGREEMENT = 1e-12
"""By how much a recomputed norm may exceed the claimed one, relative to the terms that cancel."""
SAME_SLOPES = 1e-9
"""By how much, relatively, a subgradient may differ when it is evaluated again."""
LEEWAY = 2.0
"""How far beyond its tolerance a recomputed figure may lie, since processors round differently."""


@dataclass(frozen=True, eq=False)
class Grounds:
    """What a certificate is about, and the multipliers that it does not show."""

    function: Function
    region: Region
    centre: Array
    standard: Standard
    normals: tuple[Array, ...]
    """Multipliers of the bounds and linear constraints, for each set of weights."""
    sensitivities: list[Array]
    """The multipliers of the penalised constraints."""
    start: Array
    downhill: Array
    """A move against the slope that is left."""
    branch_weights: tuple[Array, ...] = ()
    allowed: Array | None = None
    """The slopes that a Goldstein average may keep, unless δ was given."""
    rows: Indices | None = None
    """The branches that the weights are for, if the others were folded."""

    def local(self, scene: Scene, radius: float) -> Local:
        """The branch model of the weights. It is larger if they have left out a tied branch."""
        horizon = scene.horizon()._replace(radius=np.inf)
        if self.rows is not None:
            horizon = horizon._replace(radius=radius, rows=self.rows, budget=0.0)
        return scene.local(0.0, horizon)


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """Why a point is called stationary: subgradients within ``radius`` nearly cancel.

    The ``"goldstein"`` kind averages real subgradients at real points: ``weights @ subgradients
    + normal`` has the length ``norm``. The ``"multipliers"`` kind averages the gradients of the
    branches that are tied at the point, once for every choice among the tied concave branches,
    and ``norm`` is the largest result. Neither proves that the point is a minimum.
    """

    kind: str
    """``"multipliers"`` or ``"goldstein"``, as above."""
    norm: float
    """The length of the averaged subgradient."""
    radius: float
    """A distance within which it was gathered."""
    normal: Array
    """What the active bounds and linear constraints add to the average. Zero without them."""
    ratio: float
    """The leftover slope over what is allowed, in the direction where that is largest. It has no
    unit, and is at most 1."""
    gap: float
    """How much the local model says that f could still gain."""
    _grounds: Grounds = field(repr=False)
    points: Array | None = None
    """For the Goldstein kind, one point in each row. Otherwise None, as are the next two."""
    subgradients: Array | None = None
    """One at each of the points."""
    weights: Array | None = None
    """Their shares in the average."""

    @property
    def derivatives(self) -> str:
        """``"symbolic"``; ``"given"`` by an external term; or ``"differences"`` for one."""
        return self._grounds.function.program.derivatives

    def verify(self) -> bool:
        """Check from fresh evaluations that the point is feasible and the evidence holds."""
        grounds, standard = self._grounds, self._grounds.standard
        function, region = grounds.function, grounds.region
        with np.errstate(all="ignore"):
            centre = function.sample(grounds.centre)
            if not (centre.finite and feasible(function, region, centre, standard.size)):
                return False
            if not (self.ratio <= 1 and self.radius <= (standard.epsilon or np.inf)):
                return False
            scene = scene_at(function, region, centre, standard.frame)
            hazards = scene.hazards(self.radius)
            if singularity(scene, hazards, self.radius) or roughness(function, centre):
                return False
            if self.kind == "goldstein":
                holds = self._verify_points(scene)
            else:
                holds = shows_every_kink(function, hazards) and self._verify_branches(scene)
            return holds and audited(self, centre) is None

    def _claims(self, norm: float, gross: float, ratio: float, gap: float) -> bool:
        """Whether recomputed figures bear out the norm, and meet the tolerances."""
        standard = self._grounds.standard
        close = standard.epsilon is not None or gap <= LEEWAY * standard.gain
        return bool(norm <= self.norm + AGREEMENT * gross and ratio <= LEEWAY and close)

    def _verify_points(self, scene: Scene) -> bool:
        assert (
            self.points is not None and self.subgradients is not None and self.weights is not None
        )
        grounds, weights, ball = self._grounds, self.weights, self._grounds.standard.ball
        samples = [scene.function.sample(point) for point in self.points]
        gradients = np.array([sample.gradient for sample in samples])
        multipliers, normal = normal_vector(scene, grounds.normals[0], self.radius, ball)
        hull = Hull(samples, weights, multipliers, normal, weights @ gradients + normal)
        ratio, gross = (
            slope_ratio(hull.vector, grounds.standard, grounds.allowed),
            float(weights @ row_lengths(gradients)),
        )
        return bool(
            all(sample.finite and not sample.softened for sample in samples)
            and np.allclose(
                gradients, self.subgradients, SAME_SLOPES, SAME_SLOPES * np.abs(gradients).max()
            )
            and (weights >= 0).all()
            and abs(weights.sum() - 1) <= AGREEMENT
            and max(scene.bundle.distance(s, ball) for s in samples)
            <= self.radius * (1 + AGREEMENT)
            and self.norm <= hull.norm + AGREEMENT * gross
            and self._claims(hull.norm, gross, ratio, hull.gap(scene))
        )

    def _verify_branches(self, scene: Scene) -> bool:
        grounds, blur = self._grounds, scene.function.blur(scene.centre)
        ties = Ties(grounds.local(scene, self.radius), grounds.standard, self.radius, blur)
        sizes = [len(ties.rows)] * len(ties.choices or ())
        if ties.choices is None or [len(weights) for weights in grounds.branch_weights] != sizes:
            return False
        balances = list(map(ties.weigh, ties.choices, grounds.branch_weights, grounds.normals))
        norm = max(length(scene.frame.slopes(b.residual, back=True)) for b in balances)
        gross = max(length(b.gross) for b in balances)
        return self.norm <= norm + AGREEMENT * gross and all(
            self._claims(norm, gross, balance.leftover.ratio, balance.gap) for balance in balances
        )

    def __repr__(self) -> str:
        evidence = "tied branches" if self.points is None else f"{len(self.points)} points"
        evidence = "1 point" if evidence == "1 points" else evidence
        figures = f"norm {self.norm:.2g} from {evidence} within radius {self.radius:.2g}"
        return f"{self.kind}: {figures}" + ", by differences" * (self.derivatives == "differences")


def shows_every_kink(function: Function, hazards: Hazards) -> bool:
    """Whether the branch model is all there is to f within the hazards' radius."""
    return not (function.external or hazards.flip or hazards.suspects)


def from_balances(scene: Scene, ties: Ties, balances: list[Balance]) -> Certificate:
    """From one balance for each choice among the tied concave branches."""
    first, standard, back = balances[0].local, ties.standard, partial(scene.frame.slopes, back=True)
    duals = (
        scene.function.sensitivities(scene.centre, first.branches, first.weights)
        if scene.centre.outputs
        else []
    )
    normals, weights = zip(*((b.local.normal, b.local.weights) for b in balances), strict=True)
    rows = None if first.branches.folding is None else np.flatnonzero(first.branches.folding.near)
    worst = max(balances, key=lambda balance: length(back(balance.residual)))
    return Certificate(
        "multipliers",
        length(back(worst.residual)),
        ties.radius,
        frozen(back(worst.normal)),
        max(balance.leftover.ratio for balance in balances),
        max(balance.gap + standard.gain * balance.leftover.curved for balance in balances),
        Grounds(
            scene.function,
            scene.region,
            scene.centre.point,
            standard,
            normals,
            duals,
            scene.start.point,
            scene.frame.outward(worst.leftover.direction),
            weights,
            None,
            rows,
        ),
    )


def from_hull(
    scene: Scene, hull: Hull, radius: float, standard: Standard, allowed: Array | None = None
) -> Certificate:
    samples, weights = hull.support(), hull.weights[hull.weights > 0]
    parts = zip(*(sample.sensitivities for sample in samples), strict=True)
    duals, normals = [weights @ np.array(part) for part in parts], (hull.multipliers,)
    return Certificate(
        "goldstein",
        hull.norm,
        radius,
        frozen(hull.normal),
        slope_ratio(hull.vector, standard, allowed),
        hull.gap(scene) + hull.norm * radius,
        Grounds(
            scene.function,
            scene.region,
            scene.centre.point,
            standard,
            normals,
            duals,
            scene.start.point,
            -scene.frame.outward(scene.frame.slopes(hull.vector)),
            allowed=allowed,
        ),
        frozen([sample.point for sample in samples]),
        frozen([sample.gradient for sample in samples]),
        frozen(weights),
    )


grounds_of: Callable[[Certificate], Grounds] = attrgetter("_grounds")


def tolerance_of(certificate: Certificate, centre: Sample) -> float:
    """By how much a value must be lower than the centre's for the certificate not to cover it."""
    return max(certificate._grounds.standard.gain, certificate.gap) + BLUR * centre.noise


def audited(
    certificate: Certificate, centre: Sample, account: Account | None = None
) -> Refutation | None:
    """What the audit holds against a certificate, given the sample at its point."""
    grounds = certificate._grounds
    standard, region, point = grounds.standard, grounds.region, grounds.centre
    assert grounds.function.user is not None, "only the user's own problem has successes"
    value, penalised = centre.outputs[:2] or (np.array(centre.value), np.zeros(0))
    linear_prices = grounds.normals[0][region.constraint_rows]
    claim = Claim(
        point=point,
        value=value.item(),
        rows=np.append(region.matrix @ point - region.right, penalised),
        gain=standard.gain or (standard.delta or 0.0) * certificate.radius,
        radius=certificate.radius,
        units=standard.ball.axis_lengths(len(point)),
        wide=standard.epsilon is not None,
        slope=standard.delta or 0.0,
        size=standard.size,
        start=grounds.start,
        downhill=grounds.downhill,
        prices=np.concatenate([linear_prices, *grounds.sensitivities[1:2]]),
        box=(region.floor, region.ceiling),
        admits=lambda other: not region.broken(other).any(),
    )
    return audit(grounds.function.user, claim, account)


def about(certificate: Certificate, function: Any) -> Certificate:
    """The same evidence, with another process's copy of the function or with none."""
    return replace(certificate, _grounds=replace(certificate._grounds, function=function))
