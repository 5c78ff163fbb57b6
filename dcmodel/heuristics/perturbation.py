"""Perturbations: minimising a few losing branches of concave kinks alone, to see where they would
win."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Array, Indices, Mask, dense, length
from dcmodel.heuristics.assignments import Assignments, Target
from dcmodel.heuristics.warmup import FULL_MATRIX
from dcmodel.linalg.quasi_newton import bfgs
from dcmodel.model.scaling import Scaling
from dcmodel.optimality.iterate import Iterate
from dcmodel.oracle.function import Sample

TRIALS, TRIALS_PER_BRANCH, MOST_TRIALS = 4, 3, 200
"""The evaluations of a perturbation. It only has to land in another basin."""
OVERSHOOT = 2.0
"""A perturbation ends once the branches have fallen by this many times their margin."""
LEVEL = 1e-3
"""Or once their slope has fallen to this share."""
DAMPING = 20.0
"""The factor on a step of Polyak's that overshoots."""
CANDIDATES, BRANCHES_EACH = 12, 4
"""A hop tries at most so many perturbations, and one for every so many losing branches to an
unknown."""
FITS = 4
"""How many samples of branches are fitted for each of those, at an evaluation or two each."""
UNFITTED = 0.1
"""A fit that leaves more than this share is also tried at twice the length, as squares need."""
CORNERED = 1e-6
"""A trial that moves by only this share of its way is held in a corner of the polyhedron."""
NOISIER, CLEAR = 1e3, 1e-3
"""A landing may have this many times the start's rounding error, and this share of its value."""

Evaluate = Callable[[Array], Sample]
"""At a point of the polyhedron."""


class Perturbed(NamedTuple):
    landing: Sample
    """Where the branches are least."""
    lowest: Sample
    """Where f is."""


def _sound(sample: Sample, start: Sample) -> bool:
    """Far out, the terms of f may cancel to a low value that is all rounding error."""
    return sample.finite and sample.value_roundoff <= NOISIER * start.value_roundoff + CLEAR * abs(
        start.value
    )


def perturb(
    iterate: Iterate, evaluate: Evaluate, start: Sample, target: Target, free: Mask
) -> Perturbed:
    """Only the ``free`` variables move, unless linear constraints make others follow."""
    branches = _LosingBranches(iterate, evaluate, start, target, free)
    if 0 < branches.reach < np.inf:
        bfgs(branches, len(branches.block), None, smooth=True)
    return Perturbed(branches.landing, branches.lowest)


class _LosingBranches:
    """The objective of BFGS: the target's branches over their margin, in a block of variables."""

    def __init__(
        self, iterate: Iterate, evaluate: Evaluate, start: Sample, target: Target, free: Mask
    ) -> None:
        self._iterate = iterate
        self._evaluate = evaluate
        self._target = target
        self._start = self.landing = self.lowest = start
        self._first, gradient = iterate.function.part(start, *target[:2])
        self._least = self._first
        self._scaling = iterate.scaling
        self.block = np.arange(len(free))
        if not free.all() or len(free) > FULL_MATRIX:
            self._scaling = Scaling(iterate.scaling.units)
            steepest = np.argsort(-np.abs(self._scaling.scale_gradient(gradient)), kind="stable")
            self.block = steepest[free[steepest]][:FULL_MATRIX]
        self._slope = length(self._scaling.scale_gradient(gradient)[self.block])
        self._points: list[Array] = []

    @property
    def reach(self) -> float:
        """The step that would close the margin if the branches were linear."""
        return self._target.margin / np.float64(self._slope)

    def __call__(self, scaled: Array) -> tuple[float, Array] | None:
        sample = self._sample(scaled) if scaled.any() else self._start
        if sample is None:
            return None
        target = self._target
        value, gradient = self._iterate.function.part(sample, *target[:2])
        gradient = self._scaling.scale_gradient(gradient)[self.block] / self._slope
        usable = _sound(sample, self._start) and np.isfinite(value + gradient.sum())
        if usable and value < self._least:
            self.landing = sample
            self._least = value
        if usable and sample.value < self.lowest.value:
            self.lowest = sample
        trials = TRIALS + TRIALS_PER_BRANCH * min(target.branches, len(self.block))
        spent = len(self._points) == min(trials, MOST_TRIALS)
        level = sample is self.landing and length(gradient) < LEVEL
        if spent or level or self._least <= self._first - OVERSHOOT * target.margin:
            return None
        return (value / target.margin, gradient) if usable else (np.inf, 0 * scaled)

    def _sample(self, scaled: Array) -> Sample | None:
        iterate, scaling, origin = self._iterate, self._scaling, self._start.point
        step = scaling.unscale_step(np.bincount(self.block, self.reach * scaled, len(origin)))
        point = iterate.polyhedron.move(origin, step, iterate.backend, scaling)
        if self._points:
            moved = length(scaling.scale_step(point - self._points[-1]))
            if moved < CORNERED * length(scaling.scale_step(point - origin)):
                return None
        self._points.append(point)
        return self._evaluate(point)


def perturb_beside_winner(
    iterate: Iterate,
    evaluate: Evaluate,
    start: Sample,
    assignments: Assignments,
    row: int,
    free: Mask,
) -> Perturbed | None:
    """If the branch and the winner have like blocks of variables, start from the winner's.

    That bridges any distance in any units, and a slope that has faded on the way.
    """
    ours, theirs = (assignments.variables(np.array([r])) for r in (row, assignments.rivals[row]))
    ours, theirs = ours & ~theirs & free, theirs & ~ours
    if not ours.any() or np.count_nonzero(ours) != np.count_nonzero(theirs):
        return None
    step = np.zeros(len(ours))
    step[ours] = start.point[theirs] - start.point[ours]
    copy = evaluate(iterate.polyhedron.move(start.point, step, iterate.backend, iterate.scaling))
    terms = assignments.alone(np.array([row]))[:2]
    if not _sound(copy, start) or iterate.function.part(copy, *terms)[0] > assignments.values[row]:
        return None
    return _toward(iterate, evaluate, copy, terms, assignments.costs[row], ours)


def _toward(
    iterate: Iterate,
    evaluate: Evaluate,
    start: Sample,
    terms: tuple[Indices, Array],
    fall: float,
    free: Mask,
) -> Perturbed:
    """Polyak's steps, for a branch that can fall by about so much. They need no line search, which
    would be stuck on the kinks where a copied winner tends to sit."""
    scaling = Scaling(iterate.scaling.units)
    damping = 1.0
    here = landing = lowest = start
    value, gradient = iterate.function.part(start, *terms)
    least = value
    floor = value - fall
    slope = free * scaling.scale_gradient(gradient)
    for _ in range(TRIALS + TRIALS_PER_BRANCH):
        if not (value - floor > LEVEL * fall and 0 < length(slope) < np.inf):
            break
        step = scaling.unscale_step(
            -damping * (value - floor) / length(slope) * slope / length(slope)
        )
        trial = evaluate(iterate.polyhedron.move(here.point, step, iterate.backend, scaling))
        there, gradient = iterate.function.part(trial, *terms)
        faded = (
            there >= value and length(free * scaling.scale_gradient(gradient)) < length(slope) / 2
        )
        if faded or not (_sound(trial, start) and there - floor < 2 * fall):
            damping /= DAMPING
            continue
        here = trial
        value = there
        slope = free * scaling.scale_gradient(gradient)
        landing, least = (trial, value) if value < least else (landing, least)
        lowest = min(lowest, trial, key=lambda sample: sample.value)
        damping = min(DAMPING * damping, 1.0)
    return Perturbed(landing, lowest)


def fitted(
    iterate: Iterate, evaluate: Evaluate, start: Sample, assignments: Assignments, rows: Indices
) -> Sample:
    """Newton's step to where these branches all vanish, as residuals do in an exact fit."""
    scaling = iterate.scaling
    terms = (assignments.positions[rows], assignments.factors[rows])
    slopes = np.nan_to_num(
        dense(scaling.scale_gradient(iterate.function.gradients(start, terms[0])))
    )
    step = scaling.unscale_step(np.linalg.lstsq(slopes, -assignments.values[rows] / terms[1])[0])
    for factor in (1.0, 2.0):
        landing = evaluate(
            iterate.polyhedron.move(start.point, factor * step, iterate.backend, scaling)
        )
        if not _sound(landing, start):
            return start
        if iterate.function.part(landing, *terms)[0] <= UNFITTED * assignments.values[rows].sum():
            break
    return landing


def perturbed(iterate: Iterate, evaluate: Evaluate, rng: np.random.Generator) -> Sample:
    """The lowest of some landings. Once one is lower than the centre, the next leave from there."""
    start = iterate.centre
    assignments = Assignments(iterate.function, iterate.centre)
    crowding = np.count_nonzero(assignments.losers) / iterate.function.size
    best = None
    count = min(math.ceil(crowding / BRANCHES_EACH), CANDIDATES)
    for _ in range(count):
        for landing in _landings(iterate, evaluate, start, assignments, rng):
            if landing is not start and (best is None or landing.value < best.value):
                best = landing
        if best is not None and best.value < start.value:
            start = best
            assignments = Assignments(iterate.function, best)
            if not assignments.losers.any():
                break
    return best or start


def _landings(
    iterate: Iterate,
    evaluate: Evaluate,
    start: Sample,
    assignments: Assignments,
    rng: np.random.Generator,
) -> Iterator[Sample]:
    """Pick a kink in proportion to what it costs, and let a block that is worth little win one."""
    blocks = assignments.blocks
    costs = assignments.costs
    losers = np.flatnonzero(assignments.losers)
    row = drawn(rng, losers, costs[losers])[0]
    contenders = blocks[assignments.rows & (assignments.owners == assignments.owners[row])]
    contenders = np.intersect1d(contenders, blocks[losers])
    if len(contenders) > 1:
        by_worth = contenders[np.argsort(assignments.worth[contenders], kind="stable")]
        losers = losers[blocks[losers] == by_worth[(rng.geometric(0.5) - 1) % len(by_worth)]]
        rows = drawn(rng, losers, costs[losers])
    else:  # No other variables win this kink, as under a cap. It may take many such to move far.
        count = int(np.exp(rng.uniform(0, np.log(len(losers) + 1))))
        rows = drawn(rng, losers, costs[losers], count)
    free = assignments.variables(rows)
    size = int(np.count_nonzero(free))
    beside = len(contenders) > 1 and perturb_beside_winner(
        iterate, evaluate, start, assignments, rows[0], free
    )
    yield (beside or perturb(iterate, evaluate, start, assignments.alone(rows), free)).landing
    if len(losers) >= 2 * size and len(free) <= FULL_MATRIX:
        for _ in range(FITS if len(contenders) == 1 else 1):
            yield fitted(
                iterate, evaluate, start, assignments, drawn(rng, losers, costs[losers], size)
            )


def drawn(rng: np.random.Generator, rows: Indices, weights: Array, count: int = 1) -> Indices:
    """So many of the rows, with chances in proportion to their weights."""
    keys = rng.exponential(size=len(rows)) / (weights + 1e-9 * (weights.max() or 1.0))
    return rows[np.argsort(keys, kind="stable")[:count]]
