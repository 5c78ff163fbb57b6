"""Evidence of stationarity, and its check from fresh evaluations with no solver involved."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any

import numpy as np

from dcmodel.arrays import Array, Indices, frozen, length, row_lengths
from dcmodel.audit import Account, Claim, Refutation, audit
from dcmodel.model.local_model import LocalModel
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.optimality.accuracy import Tolerances
from dcmodel.optimality.coverage import ConcaveTies, Coverage, Weights
from dcmodel.optimality.derivatives import roughness
from dcmodel.optimality.feasibility import feasible
from dcmodel.optimality.goldstein import Hull, downhill, normal_vector, slope_ratio
from dcmodel.optimality.iterate import Iterate, iterate_at
from dcmodel.optimality.lipschitz import confirmed_singularity
from dcmodel.optimality.multipliers import ActiveSet
from dcmodel.optimality.net_weights import NetBalance, NetWeights, net_balance
from dcmodel.oracle.function import Function, Sample
from dcmodel.tape.singularities import Singularities
from dcmodel.tolerances import LEEWAY, ROUNDOFF_MARGIN, SAME_NORM, SAME_SLOPES


@dataclass(frozen=True, eq=False)
class CertificateData:
    """What a certificate is about, and the multipliers that it does not show."""

    function: Function
    polyhedron: Polyhedron
    centre: Array
    tolerances: Tolerances
    normal: Array
    """The multipliers of the bounds and linear constraints."""
    output_adjoints: list[Array]
    """The multipliers of the penalised constraints."""
    start: Array
    downhill: Array
    """A move against the slope that is left."""
    leftover: Array
    """That slope."""
    branch_weights: Array | None = None
    """Those for the active choice of concave branches."""
    allowed: Array | None = None
    """The slopes that a Goldstein average may keep, unless δ was given."""
    rows: Indices | None = None
    """The branches that the weights are for, if the others were screened."""
    cases: Mapping[bytes, Weights] = field(default_factory=dict)
    """The weights for the other choices."""
    net: NetWeights | None = None
    """In a long recursion, these take the place of both."""

    def local(self, iterate: Iterate, radius: float) -> LocalModel:
        """The branch model of the weights. It is larger if they have left out a tied branch."""
        rule = iterate.rule()._replace(radius=np.inf)
        if self.rows is not None:
            rule = rule._replace(radius=radius, rows=self.rows, budget=0.0)
        return iterate.local(0.0, rule)


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """Why a point is called stationary: subgradients within ``radius`` nearly cancel.

    The ``"goldstein"`` kind averages real subgradients at real points: ``weights @ subgradients
    + normal`` has the length ``norm``. The ``"multipliers"`` kind averages the gradients of the
    branches that are tied at the point, with weights for every choice among the tied concave
    branches, and ``norm`` is the largest result. Neither proves that the point is a minimum.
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
    """The residual slope over what is allowed, in the direction where that is largest. It has no
    unit, and is at most 1."""
    gap: float
    """How much the local model says that f could still gain."""
    _data: CertificateData = field(repr=False)
    points: Array | None = None
    """For the Goldstein kind, one point in each row. Otherwise None, as are the next two."""
    subgradients: Array | None = None
    """One at each of the points."""
    weights: Array | None = None
    """Their shares in the average."""

    @property
    def derivatives(self) -> str:
        """``"symbolic"``; ``"given"`` by an external term; or ``"differences"`` for one."""
        return self._data.function.program.derivatives

    def verify(self) -> bool:
        """Check from fresh evaluations that the point is feasible and the evidence holds."""
        data, tolerances = self._data, self._data.tolerances
        function, polyhedron = data.function, data.polyhedron
        with np.errstate(all="ignore"):
            centre = function.sample(data.centre)
            if not (centre.finite and feasible(function, polyhedron, centre, tolerances.size)):
                return False
            if not (self.ratio <= 1 and self.radius <= (tolerances.epsilon or np.inf)):
                return False
            iterate = iterate_at(function, polyhedron, centre, tolerances.scaling)
            singularities = iterate.singularities(self.radius)
            if confirmed_singularity(iterate, singularities, self.radius) or roughness(
                function, centre
            ):
                return False
            if self.kind == "goldstein":
                holds = self._verify_points(iterate)
            else:
                verify = self._verify_branches if data.net is None else self._verify_net
                holds = shows_every_kink(function, singularities) and verify(iterate)
            return holds and audited(self, centre) is None

    def _claims(self, norm: float, terms: float, ratio: float, gap: float) -> bool:
        """Whether recomputed figures bear out the norm, and meet the tolerances."""
        tolerances = self._data.tolerances
        close = tolerances.epsilon is not None or gap <= LEEWAY * tolerances.gain
        return bool(norm <= self.norm + SAME_NORM * terms and ratio <= LEEWAY and close)

    def _verify_points(self, iterate: Iterate) -> bool:
        assert (
            self.points is not None and self.subgradients is not None and self.weights is not None
        )
        data, weights, ball = self._data, self.weights, self._data.tolerances.ball
        samples = [iterate.function.sample(point) for point in self.points]
        gradients = np.array([sample.gradient for sample in samples])
        multipliers, normal = normal_vector(iterate, data.normal, self.radius, ball)
        hull = Hull(samples, weights, multipliers, normal, weights @ gradients + normal)
        ratio = slope_ratio(hull.vector, data.tolerances, data.allowed)
        terms = float(weights @ row_lengths(gradients))
        return bool(
            all(sample.finite and not sample.softened for sample in samples)
            and np.allclose(
                gradients, self.subgradients, SAME_SLOPES, SAME_SLOPES * np.abs(gradients).max()
            )
            and (weights >= 0).all()
            and abs(weights.sum() - 1) <= SAME_NORM
            and max(iterate.bundle.distance(s, ball) for s in samples)
            <= self.radius * (1 + SAME_NORM)
            and self.norm <= hull.norm + SAME_NORM * terms
            and self._claims(hull.norm, terms, ratio, hull.gap(iterate))
        )

    def _verify_branches(self, iterate: Iterate) -> bool:
        data = self._data
        roundoff = iterate.function.roundoff(iterate.centre)
        active_set = ActiveSet(
            data.local(iterate, self.radius), data.tolerances, self.radius, roundoff
        )
        active = active_set.local.branches.active
        if data.branch_weights is None or len(data.branch_weights) != len(active):
            return False
        first = active_set.weigh(active, data.branch_weights, data.normal)
        estimates, _, _, complete = ConcaveTies(active_set).replay(first, data.cases)
        if not complete:
            return False
        norm = max(length(iterate.scaling.unscale_gradient(one.residual)) for one in estimates)
        terms = max(length(one.terms) for one in estimates)
        return self.norm <= norm + SAME_NORM * terms and all(
            self._claims(norm, terms, estimate.scaled_residual.ratio, estimate.gap)
            for estimate in estimates
        )

    def _verify_net(self, iterate: Iterate) -> bool:
        data = self._data
        assert data.net is not None
        iterate.extent = np.abs(data.start)
        found = net_balance(iterate, data.net, self.radius, data.tolerances.gain)
        norm, terms = length(found.residual), length(found.terms)
        return self.norm <= norm + SAME_NORM * terms and self._claims(
            norm, terms, found.ratio, found.gap
        )

    def __repr__(self) -> str:
        evidence = "tied branches" if self.points is None else f"{len(self.points)} points"
        evidence = "1 point" if evidence == "1 points" else evidence
        figures = f"norm {self.norm:.2g} from {evidence} within radius {self.radius:.2g}"
        return f"{self.kind}: {figures}" + ", by differences" * (self.derivatives == "differences")


def shows_every_kink(function: Function, singularities: Singularities) -> bool:
    """Whether the branch model is all there is to f within the singularities' radius."""
    return not (function.external or singularities.flip or singularities.suspects)


def from_multipliers(iterate: Iterate, active_set: ActiveSet, coverage: Coverage) -> Certificate:
    estimates = coverage.estimates
    first = estimates[0].local
    tolerances = active_set.tolerances
    back = iterate.scaling.unscale_gradient
    duals = (
        iterate.function.output_adjoints(iterate.centre, first.branches, first.weights)
        if iterate.centre.penalised
        else []
    )
    rows = (
        None if first.branches.screening is None else np.flatnonzero(first.branches.screening.near)
    )
    worst = max(estimates, key=lambda estimate: length(back(estimate.residual)))
    return Certificate(
        "multipliers",
        length(back(worst.residual)),
        active_set.radius,
        frozen(back(worst.normal)),
        max(estimate.scaled_residual.ratio for estimate in estimates),
        max(
            estimate.gap + tolerances.gain * estimate.scaled_residual.curved
            for estimate in estimates
        ),
        CertificateData(
            iterate.function,
            iterate.polyhedron,
            iterate.centre.point,
            tolerances,
            first.normal,
            duals,
            iterate.start.point,
            iterate.scaling.unscale_step(worst.scaled_residual.direction),
            back(worst.residual),
            first.weights,
            None,
            rows,
            coverage.cases,
        ),
    )


def from_net_weights(
    iterate: Iterate, evidence: NetWeights, found: NetBalance, radius: float, tolerances: Tolerances
) -> Certificate:
    outputs = iterate.function.program.tape.outputs[1:]
    data = CertificateData(
        iterate.function,
        iterate.polyhedron,
        iterate.centre.point,
        tolerances,
        evidence.normal,
        [found.adjoint[positions] for positions in outputs],
        iterate.start.point,
        -iterate.scaling.unscale_step(iterate.scaling.scale_gradient(found.residual)),
        found.residual,
        net=evidence._replace(weights=found.weights),
    )
    norm = length(found.residual)
    return Certificate(
        "multipliers", norm, radius, frozen(found.normal), found.ratio, found.gap, data
    )


def from_hull(
    iterate: Iterate,
    hull: Hull,
    radius: float,
    tolerances: Tolerances,
    allowed: Array | None = None,
) -> Certificate:
    samples = hull.support()
    weights = hull.weights[hull.weights > 0]
    parts = zip(*(sample.output_adjoints for sample in samples), strict=True)
    duals = [weights @ np.array(part) for part in parts]
    return Certificate(
        "goldstein",
        hull.norm,
        radius,
        frozen(hull.normal),
        slope_ratio(hull.vector, tolerances, allowed),
        hull.gap(iterate) + hull.norm * radius,
        CertificateData(
            iterate.function,
            iterate.polyhedron,
            iterate.centre.point,
            tolerances,
            hull.multipliers,
            duals,
            iterate.start.point,
            iterate.scaling.unscale_step(downhill(iterate.scaling, hull, allowed)),
            hull.vector,
            allowed=allowed,
        ),
        frozen([sample.point for sample in samples]),
        frozen([sample.gradient for sample in samples]),
        frozen(weights),
    )


data_of: Callable[[Certificate], CertificateData] = attrgetter("_data")


def tolerance_of(certificate: Certificate, centre: Sample) -> float:
    """By how much a value must be lower than the centre's for the certificate not to cover it."""
    return (
        max(certificate._data.tolerances.gain, certificate.gap)
        + ROUNDOFF_MARGIN * centre.value_roundoff
    )


def audited(
    certificate: Certificate, centre: Sample, account: Account | None = None
) -> Refutation | None:
    """What the audit holds against a certificate, given the sample at its point."""
    data = certificate._data
    tolerances, polyhedron, point = data.tolerances, data.polyhedron, data.centre
    assert data.function.user is not None, "only the user's own problem has successes"
    linear_prices = data.normal[polyhedron.constraint_rows]
    claim = Claim(
        point=point,
        value=centre.objective,
        rows=np.append(polyhedron.matrix @ point - polyhedron.right, centre.residuals),
        gain=tolerances.gain or (tolerances.delta or 0.0) * certificate.radius,
        radius=certificate.radius,
        units=tolerances.ball.axis_lengths(len(point)),
        wide=tolerances.epsilon is not None,
        slope=tolerances.delta or 0.0,
        size=tolerances.size,
        start=data.start,
        downhill=data.downhill,
        leftover=data.leftover,
        prices=np.concatenate([linear_prices, *data.output_adjoints[1:2]]),
        box=(polyhedron.floor, polyhedron.ceiling),
        admits=lambda other: not polyhedron.broken(other).any(),
    )
    return audit(data.function.user, claim, account)


def about(certificate: Certificate, function: Any) -> Certificate:
    """The same evidence, with another process's copy of the function or with none."""
    return replace(certificate, _data=replace(certificate._data, function=function))
