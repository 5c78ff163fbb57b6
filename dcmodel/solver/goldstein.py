"""Goldstein evidence, the paper's (4.6): real subgradients near the centre that nearly cancel."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcmodel.arrays import Array, frozen, generic_direction, length, row_lengths
from dcmodel.model.delta import Cuts, Model
from dcmodel.model.minimiser import Minimiser
from dcmodel.model.store import EVIDENCE_ENTRIES
from dcmodel.oracle.function import Sample
from dcmodel.solver.state import State
from dcmodel.verdict.certificate import Certificate, Grounds, normal_vector

OFFSET = 1e-3
"""The share of the radius by which a probe is moved in a generic direction."""


@dataclass(frozen=True, eq=False)
class Hull:
    """The shortest vector in the convex hull of some subgradients, plus the normal cone."""

    samples: list[Sample]
    weights: Array
    multipliers: Array
    normal: Array
    vector: Array

    @property
    def norm(self) -> float:
        return length(self.vector)

    def gross(self, factors: Array | float = 1.0) -> float:
        """The norm if nothing cancelled, with each variable's slopes multiplied by a factor."""
        return float(self.weights @ [length(factors * s.gradient) for s in self.samples])

    def support(self) -> list[Sample]:
        return [s for s, weight in zip(self.samples, self.weights, strict=True) if weight > 0]


def shortest(state: State, samples: list[Sample], radius: float) -> Hull:
    """g* of step 5. It is minus the step of a model in which every α is 0 and γ is 1."""
    gradients = np.array([sample.gradient for sample in samples])
    limits = state.region.at(state.centre.point)
    near, multipliers = limits.near(radius), np.zeros(len(limits.slack))
    lengths = row_lengths(gradients)
    weights = np.eye(1, len(samples), int(np.argmin(lengths)))[0]
    if (len(samples) > 1 or len(near)) and lengths.min() > 0:
        cuts = Cuts(gradients, np.zeros(len(samples)))
        model = Model(cuts, cuts, 1.0, 1.0, limits=limits.cone(near) if len(near) else None)
        step = Minimiser(state.run.backend, 1e-3 * lengths.min()).solve(model)
        if step.cut_weights.any():
            weights, multipliers[near] = step.cut_weights / step.cut_weights.sum(), step.normal
    normal = normal_vector(limits, multipliers, radius)
    return Hull(samples, weights, multipliers, normal, weights @ gradients + normal)


def certificate(state: State, hull: Hull, radius: float) -> Certificate:
    samples, weights = hull.support(), hull.weights[hull.weights > 0]
    parts = zip(*(sample.sensitivities for sample in samples), strict=True)
    sensitivities = [weights @ np.array(part) for part in parts]
    gap = weights @ [max(state.bundle.error_of(sample), 0.0) for sample in samples]
    gap += np.abs(hull.multipliers) @ state.region.at(state.centre.point).slack
    point, normals = state.centre.point, (hull.multipliers,)
    grounds = Grounds(state.function, state.region, point, normals, sensitivities, float(gap))
    return Certificate(
        "goldstein",
        hull.norm,
        radius,
        frozen(hull.normal),
        grounds,
        frozen([sample.point for sample in samples]),
        frozen([sample.gradient for sample in samples]),
        frozen(weights),
    )


def collect(
    state: State, radius: float, tolerance: Callable[[Hull], float], gain: float
) -> Certificate | Sample | None:
    """Probe against the shortest vector until it is within the tolerance.

    Each probe either has a subgradient that shortens the vector, or lies downhill. One that is
    lower by ``gain`` is returned as the next centre. None means that the evidence ran out.
    """
    size, centre = state.function.size, state.centre
    samples = [sample for sample in state.bundle.evidence(radius) if sample.trusted]
    hull = shortest(state, samples, radius) if samples else None
    misses, distance, taken = 0, 0.9 * radius, np.zeros(size)
    for count in range(min(5 * size + 40, EVIDENCE_ENTRIES // size)):
        if hull is not None and hull.norm <= tolerance(hull):
            return certificate(state, hull, radius)
        direction = OFFSET * generic_direction(size, len(state.run.history))
        if hull is not None:
            direction = direction - hull.vector / hull.norm
        if count == 1:
            # Where the kinks are all symmetric, as at the 0 of norms, two opposite points suffice.
            direction = -taken
        taken = direction
        probe, lower = state.evaluate(distance * direction, "probe", -gain, generic=True)
        if lower:
            return probe
        previous = np.inf if hull is None else hull.norm
        if probe.finite and probe.trusted and length(probe.point - centre.point) <= radius:
            # The recent samples stay even if unused, since they often come back into use.
            kept = {id(s): s for s in [*samples[-size - 5 :], *(hull.support() if hull else [])]}
            samples = [*kept.values(), probe.light()]
            state.bundle.insert(probe, max(state.bundle.error_of(probe), 0.0))
            hull = shortest(state, samples, radius)
        if count != 1 and (hull is None or hull.norm >= (1 - 1e-4) * previous):
            # f turned up and down again along the way, or is flat to rounding. Look nearer.
            misses, distance = misses + 1, distance / 3
            if misses > 3 + count // 10:
                break
        else:
            distance = 0.9 * radius
    return None
