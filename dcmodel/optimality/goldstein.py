"""Goldstein evidence, the paper's (4.6): real subgradients near the centre that nearly cancel."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from dcmodel.arrays import Array, dense, generic_direction, length, row_lengths
from dcmodel.model.bundle_store import EVIDENCE_ENTRIES
from dcmodel.model.delta import Cuts, Model
from dcmodel.model.minimiser import Minimiser
from dcmodel.model.scaling import UNSCALED, Scaling
from dcmodel.optimality.accuracy import Tolerances, accuracy_of
from dcmodel.optimality.iterate import Iterate
from dcmodel.oracle.function import Sample
from dcmodel.tolerances import CANCELLATION, HIDDEN_ROUNDING, ROUNDOFF_MARGIN, SLOPE_ROUNDING

OFFSET = 1e-3
"""The share of the radius by which a probe is moved in a generic direction."""
INSIDE = 0.9
"""The share of the radius at which probes lie."""
PROGRESS = 1e-4
"""A probe that shortens the average by less than this share is a miss."""
GUIDED = 10
"""With more samples, a subproblem for each probe would cost far more than the probe."""
DENSE_WORK = 3e7
"""Least squares treats the limits as dense, so beyond this many products a subproblem is faster."""
MISSES = 3
"""Probing ends after this many misses, and one more for every ten probes."""


@dataclass(frozen=True, eq=False)
class Hull:
    """The shortest vector in the convex hull of some subgradients, plus the normal cone.

    Vectors are in the user's variables.
    """

    samples: list[Sample]
    weights: Array
    multipliers: Array
    normal: Array
    vector: Array

    @property
    def norm(self) -> float:
        return length(self.vector)

    def support(self) -> list[Sample]:
        return [s for s, weight in zip(self.samples, self.weights, strict=True) if weight > 0]

    def gap(self, iterate: Iterate) -> float:
        """What f could gain on the way to the kinks and limits that the samples straddle."""
        # A cut above f at the centre shows just as well that its sample is not a near one.
        errors = [
            abs(iterate.bundle.error_of(s))
            - ROUNDOFF_MARGIN * (s.value_roundoff + iterate.centre.value_roundoff)
            for s in self.samples
        ]
        limits = iterate.polyhedron.at(iterate.centre.point)
        slack = np.maximum(limits.slack - limits.roundoff, 0.0)
        return float(self.weights @ np.maximum(errors, 0.0) + np.abs(self.multipliers) @ slack)


def allowed_slopes(iterate: Iterate, tolerances: Tolerances) -> Array:
    """For each coordinate of the scaling. A slope that never changes is thus never allowed."""
    seen = iterate.slopes_seen(tolerances.gain / accuracy_of(iterate.function).gain)
    noise = (
        HIDDEN_ROUNDING * SLOPE_ROUNDING * tolerances.scaling.slope_bound(np.abs(seen).max(axis=0))
    )
    allowed = CANCELLATION * np.abs(tolerances.scaling.scale_gradient(seen)).max(axis=0) + noise
    if allowed.all() or not len(iterate.polyhedron.right):
        return np.asarray(allowed)
    return _passed_on(
        allowed, sp.coo_array(tolerances.scaling.scale_gradient(iterate.polyhedron.matrix))
    )


def _passed_on(allowed: Array, rows: sp.coo_array) -> Array:
    """A variable that f ignores gets its slope from the linear constraints that tie it to others,
    and with it their least allowance."""
    kept = rows.data != 0
    row = rows.row[kept]
    column = rows.col[kept]
    sizes = np.abs(rows.data[kept])
    while True:
        least = np.full(rows.shape[0], np.inf)
        found = np.full(len(allowed), np.inf)
        np.minimum.at(least, row, np.where(allowed > 0, allowed, np.inf)[column] / sizes)
        np.minimum.at(found, column, least[row] * sizes)
        if not (new := (allowed == 0) & (found > 0) & np.isfinite(found)).any():
            return allowed
        allowed = np.where(new, found, allowed)


def slope_ratio(vector: Array, tolerances: Tolerances, allowed: Array | None) -> float:
    if allowed is None:
        assert tolerances.delta is not None
        return length(vector) / tolerances.delta
    return float(np.max(np.abs(tolerances.scaling.scale_gradient(vector)) / allowed.clip(1e-300)))


def normal_vector(
    iterate: Iterate, multipliers: Array, radius: float, ball: Scaling
) -> tuple[Array, Array]:
    """The multipliers that count within the radius, and their element of the normal cone."""
    limits = iterate.polyhedron.at(iterate.centre.point)
    counted = np.zeros(len(multipliers))
    near = limits.in_scaling(ball).near(radius)
    counted[near] = limits.signed(multipliers)[near]
    return counted, np.asarray(counted[near] @ limits.rows[near])


def shortest(
    iterate: Iterate,
    samples: list[Sample],
    radius: float,
    ball: Scaling = UNSCALED,
    gauge: Scaling = UNSCALED,
) -> Hull:
    """g* of step 5, shortest in ``gauge``. It is minus the step of a model with α = 0 and γ = 1."""
    gradients = np.array([sample.gradient for sample in samples])
    limits = iterate.polyhedron.at(iterate.centre.point)
    slopes = gauge.scale_gradient(gradients)
    near = limits.in_scaling(ball).near(radius)
    multipliers = np.zeros(len(limits.slack))
    lengths = row_lengths(slopes)
    weights = np.eye(1, len(samples), int(np.argmin(lengths)))[0]
    if (len(samples) > 1 or len(near)) and lengths.min() > 0:
        cuts = Cuts(slopes, np.zeros(len(samples)))
        cone = limits.cone(near).in_scaling(gauge) if len(near) else None
        step = Minimiser(iterate.backend, OFFSET * lengths.min()).solve(
            Model(cuts, cuts, 1.0, 1.0, limits=cone)
        )
        if step.cut_weights.any():
            weights = step.cut_weights / step.cut_weights.sum()
            multipliers[near] = step.normal
    multipliers, normal = normal_vector(iterate, multipliers, radius, ball)
    return Hull(samples, weights, multipliers, normal, weights @ gradients + normal)


def _guide(
    iterate: Iterate, samples: list[Sample], radius: float, ball: Scaling, gauge: Scaling
) -> Hull:
    """Like `shortest`, by least squares. It only aims the probes, and picks the samples to keep."""
    gradients = np.array([sample.gradient for sample in samples])
    limits = iterate.polyhedron.at(iterate.centre.point)
    slopes = gauge.scale_gradient(gradients)
    near = limits.in_scaling(ball).near(radius)
    multipliers = np.zeros(len(limits.slack))
    if len(near) ** 2 * iterate.function.size > DENSE_WORK:
        return shortest(iterate, samples, radius, ball, gauge)
    pushes = dense(gauge.scale_gradient(limits.rows[near]))
    rows = np.vstack([slopes, pushes, -pushes[: limits.equalities]])
    unit = np.median(row_lengths(slopes)) or 1.0
    system = np.vstack([rows.T / unit, np.arange(len(rows)) < len(samples)])
    target = np.eye(1, len(system), len(system) - 1)[0]
    try:
        amounts = nnls(system, target, maxiter=30 * len(rows))[0]
    except (RuntimeError, ValueError):
        return shortest(iterate, samples, radius, ball, gauge)
    amounts = amounts / amounts[: len(samples)].sum()
    weights, multipliers[near], opposite = np.split(amounts, np.cumsum([len(samples), len(near)]))
    multipliers[: limits.equalities] -= opposite
    multipliers, normal = normal_vector(iterate, multipliers, radius, ball)
    return Hull(samples, weights, multipliers, normal, weights @ gradients + normal)


def _gauge(scaling: Scaling, allowed: Array | None) -> Scaling:
    """The scaling in which every coordinate is allowed the same slope."""
    if allowed is None or not allowed.any():
        return scaling
    factors = allowed[allowed > 0].min() / np.where(allowed > 0, allowed, allowed.max())
    if scaling.stretches is not None:
        return replace(scaling, stretches=scaling.stretches * factors)
    return Scaling(scaling.unscale_step(factors))


def downhill(scaling: Scaling, hull: Hull, allowed: Array | None) -> Array:
    """The step along which every subgradient of the hull falls, since its vector is shortest."""
    gauge = _gauge(scaling, allowed)
    return -scaling.scale_step(gauge.unscale_step(gauge.scale_gradient(hull.vector)))


def collect(
    iterate: Iterate, radius: float, tolerances: Tolerances, gain: float
) -> tuple[Hull, Array | None] | Sample | None:
    """Probe against the shortest vector until it is within what is allowed, and return both.

    Each probe either has a subgradient that shortens the vector, or lies downhill. One that is
    lower by ``gain`` is returned as the next centre. None means that the evidence ran out.
    """
    size, ball = iterate.function.size, tolerances.ball
    samples = [s for s in iterate.bundle.evidence(radius, ball) if s.trusted]
    misses = 0
    distance = INSIDE * radius
    taken = np.zeros(size)
    previous = None
    for count in range(min(10 * size + 40, EVIDENCE_ENTRIES // size)):
        allowed = allowed_slopes(iterate, tolerances) if tolerances.delta is None else None
        gauge = _gauge(iterate.scaling, allowed)
        find = _guide if len(samples) > GUIDED else shortest
        hull = find(iterate, samples, radius, ball, gauge) if samples else None
        if hull is not None and slope_ratio(hull.vector, tolerances, allowed) <= 1:
            found = (
                hull if find is shortest else shortest(iterate, hull.support(), radius, ball, gauge)
            )
            if slope_ratio(found.vector, tolerances, allowed) <= 1:
                return found, allowed
        sizes = [length(gauge.scale_gradient(h.vector)) if h else np.inf for h in (hull, previous)]
        if count not in (0, 2) and not sizes[0] < (1 - PROGRESS) * sizes[1]:
            # f turned up and down again along the way, or is flat to rounding. Look nearer.
            misses = misses + 1
            distance = distance / 3
            if misses > MISSES + count // 10:
                break
        else:
            distance = INSIDE * radius
        direction = OFFSET * generic_direction(size, len(iterate.memory) + count)
        if hull is not None:
            down = downhill(iterate.scaling, hull, allowed)
            direction = direction + down / length(down)
        # Where the kinks are all symmetric, as at the 0 of norms, two opposite points suffice.
        taken = -taken if count == 1 else direction
        previous = hull
        probe, lower = iterate.evaluate(distance * taken, "probe", -gain, generic=True)
        if lower:
            return probe
        if probe.finite and probe.trusted and iterate.bundle.distance(probe, ball) <= radius:
            # The recent samples stay even if unused, since they often come back into use.
            kept = {id(s): s for s in [*samples[-size - 5 :], *(hull.support() if hull else [])]}
            samples = [*kept.values(), probe.light()]
            iterate.bundle.insert(probe, max(iterate.bundle.error_of(probe), 0.0))
    return None
