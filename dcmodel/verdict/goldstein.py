"""Goldstein evidence, the paper's (4.6): real subgradients near the centre that nearly cancel."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from dcmodel.arrays import Array, dense, generic_direction, length, row_lengths
from dcmodel.model.delta import Cuts, Model
from dcmodel.model.frame import PLAIN, Frame
from dcmodel.model.minimiser import Minimiser
from dcmodel.model.store import EVIDENCE_ENTRIES
from dcmodel.oracle.function import BLUR, Sample
from dcmodel.verdict.scene import Scene
from dcmodel.verdict.standard import SLOPE_ROUNDING, Standard, accuracy_of

CANCELLATION = 1e-5
"""In each direction, the average may keep this share of the slopes that f has shown there."""
HIDDEN_ROUNDING = 10.0
"""The margin on the rounding of a slope, for what cancels inside an external term."""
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

    def gap(self, scene: Scene) -> float:
        """What f could gain on the way to the kinks and limits that the samples straddle."""
        # A cut above f at the centre shows just as well that its sample is not a near one.
        errors = [
            abs(scene.bundle.error_of(s)) - BLUR * (s.noise + scene.centre.noise)
            for s in self.samples
        ]
        limits = scene.region.at(scene.centre.point)
        slack = np.maximum(limits.slack - limits.blur, 0.0)
        return float(self.weights @ np.maximum(errors, 0.0) + np.abs(self.multipliers) @ slack)


def allowed_slopes(scene: Scene, standard: Standard) -> Array:
    """For each coordinate of the frame. A slope that never changes is thus never allowed."""
    seen = scene.slopes_seen(standard.gain / accuracy_of(scene.function).gain)
    noise = HIDDEN_ROUNDING * SLOPE_ROUNDING * standard.frame.slope_bound(np.abs(seen).max(axis=0))
    allowed = CANCELLATION * np.abs(standard.frame.slopes(seen)).max(axis=0) + noise
    if allowed.all() or not len(scene.region.right):
        return np.asarray(allowed)
    return _passed_on(allowed, sp.coo_array(standard.frame.slopes(scene.region.matrix)))


def _passed_on(allowed: Array, rows: sp.coo_array) -> Array:
    """A variable that f ignores gets its slope from the linear constraints that tie it to others,
    and with it their least allowance."""
    kept = rows.data != 0
    row, column, sizes = rows.row[kept], rows.col[kept], np.abs(rows.data[kept])
    while True:
        least, found = np.full(rows.shape[0], np.inf), np.full(len(allowed), np.inf)
        np.minimum.at(least, row, np.where(allowed > 0, allowed, np.inf)[column] / sizes)
        np.minimum.at(found, column, least[row] * sizes)
        if not (new := (allowed == 0) & (found > 0) & np.isfinite(found)).any():
            return allowed
        allowed = np.where(new, found, allowed)


def slope_ratio(vector: Array, standard: Standard, allowed: Array | None) -> float:
    if allowed is None:
        assert standard.delta is not None
        return length(vector) / standard.delta
    return float(np.max(np.abs(standard.frame.slopes(vector)) / allowed.clip(1e-300)))


def normal_vector(
    scene: Scene, multipliers: Array, radius: float, ball: Frame
) -> tuple[Array, Array]:
    """The multipliers that count within the radius, and their element of the normal cone."""
    limits, counted = scene.region.at(scene.centre.point), np.zeros(len(multipliers))
    near = limits.within(ball).near(radius)
    counted[near] = limits.signed(multipliers)[near]
    return counted, np.asarray(counted[near] @ limits.rows[near])


def shortest(
    scene: Scene, samples: list[Sample], radius: float, ball: Frame = PLAIN, gauge: Frame = PLAIN
) -> Hull:
    """g* of step 5, shortest in ``gauge``. It is minus the step of a model with α = 0 and γ = 1."""
    gradients = np.array([sample.gradient for sample in samples])
    limits, slopes = scene.region.at(scene.centre.point), gauge.slopes(gradients)
    near, multipliers = limits.within(ball).near(radius), np.zeros(len(limits.slack))
    lengths = row_lengths(slopes)
    weights = np.eye(1, len(samples), int(np.argmin(lengths)))[0]
    if (len(samples) > 1 or len(near)) and lengths.min() > 0:
        cuts = Cuts(slopes, np.zeros(len(samples)))
        cone = limits.cone(near).within(gauge) if len(near) else None
        step = Minimiser(scene.backend, OFFSET * lengths.min()).solve(
            Model(cuts, cuts, 1.0, 1.0, limits=cone)
        )
        if step.cut_weights.any():
            weights, multipliers[near] = step.cut_weights / step.cut_weights.sum(), step.normal
    multipliers, normal = normal_vector(scene, multipliers, radius, ball)
    return Hull(samples, weights, multipliers, normal, weights @ gradients + normal)


def _guide(scene: Scene, samples: list[Sample], radius: float, ball: Frame, gauge: Frame) -> Hull:
    """Like `shortest`, by least squares. It only aims the probes, and picks the samples to keep."""
    gradients = np.array([sample.gradient for sample in samples])
    limits, slopes = scene.region.at(scene.centre.point), gauge.slopes(gradients)
    near, multipliers = limits.within(ball).near(radius), np.zeros(len(limits.slack))
    if len(near) ** 2 * scene.function.size > DENSE_WORK:
        return shortest(scene, samples, radius, ball, gauge)
    pushes = dense(gauge.slopes(limits.rows[near]))
    rows = np.vstack([slopes, pushes, -pushes[: limits.equalities]])
    unit = np.median(row_lengths(slopes)) or 1.0
    system = np.vstack([rows.T / unit, np.arange(len(rows)) < len(samples)])
    target = np.eye(1, len(system), len(system) - 1)[0]
    try:
        amounts = nnls(system, target, maxiter=30 * len(rows))[0]
    except (RuntimeError, ValueError):
        return shortest(scene, samples, radius, ball, gauge)
    amounts = amounts / amounts[: len(samples)].sum()
    weights, multipliers[near], opposite = np.split(amounts, np.cumsum([len(samples), len(near)]))
    multipliers[: limits.equalities] -= opposite
    multipliers, normal = normal_vector(scene, multipliers, radius, ball)
    return Hull(samples, weights, multipliers, normal, weights @ gradients + normal)


def _gauge(frame: Frame, allowed: Array | None) -> Frame:
    """The frame in which every coordinate is allowed the same slope."""
    if allowed is None or not allowed.any():
        return frame
    factors = allowed[allowed > 0].min() / np.where(allowed > 0, allowed, allowed.max())
    if frame.stretches is not None:
        return replace(frame, stretches=frame.stretches * factors)
    return Frame(frame.outward(factors))


def collect(
    scene: Scene, radius: float, standard: Standard, gain: float
) -> tuple[Hull, Array | None] | Sample | None:
    """Probe against the shortest vector until it is within what is allowed, and return both.

    Each probe either has a subgradient that shortens the vector, or lies downhill. One that is
    lower by ``gain`` is returned as the next centre. None means that the evidence ran out.
    """
    size, ball = scene.function.size, standard.ball
    samples = [s for s in scene.bundle.evidence(radius, ball) if s.trusted]
    misses, distance, taken, previous = 0, INSIDE * radius, np.zeros(size), None
    for count in range(min(10 * size + 40, EVIDENCE_ENTRIES // size)):
        allowed = allowed_slopes(scene, standard) if standard.delta is None else None
        gauge = _gauge(scene.frame, allowed)
        find = _guide if len(samples) > GUIDED else shortest
        hull = find(scene, samples, radius, ball, gauge) if samples else None
        if hull is not None and slope_ratio(hull.vector, standard, allowed) <= 1:
            found = (
                hull if find is shortest else shortest(scene, hull.support(), radius, ball, gauge)
            )
            if slope_ratio(found.vector, standard, allowed) <= 1:
                return found, allowed
        sizes = [length(gauge.slopes(h.vector)) if h else np.inf for h in (hull, previous)]
        if count not in (0, 2) and not sizes[0] < (1 - PROGRESS) * sizes[1]:
            # f turned up and down again along the way, or is flat to rounding. Look nearer.
            misses, distance = misses + 1, distance / 3
            if misses > MISSES + count // 10:
                break
        else:
            distance = INSIDE * radius
        direction = OFFSET * generic_direction(size, len(scene.memory) + count)
        if hull is not None:
            downhill = -scene.frame.inward(gauge.outward(gauge.slopes(hull.vector)))
            direction = direction + downhill / length(downhill)
        # Where the kinks are all symmetric, as at the 0 of norms, two opposite points suffice.
        taken, previous = -taken if count == 1 else direction, hull
        probe, lower = scene.evaluate(distance * taken, "probe", -gain, generic=True)
        if lower:
            return probe
        if probe.finite and probe.trusted and scene.bundle.distance(probe, ball) <= radius:
            # The recent samples stay even if unused, since they often come back into use.
            kept = {id(s): s for s in [*samples[-size - 5 :], *(hull.support() if hull else [])]}
            samples = [*kept.values(), probe.light()]
            scene.bundle.insert(probe, max(scene.bundle.error_of(probe), 0.0))
    return None
