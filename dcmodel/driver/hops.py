"""Hops: jumping from the best point to another basin, and solving there while that may pay."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcmodel.arrays import Array, Indices
from dcmodel.driver.formulation import Instance
from dcmodel.driver.starts import range_to_draw, split
from dcmodel.expressions.leaves import Variable
from dcmodel.model.frame import PLAIN
from dcmodel.model.region import Region
from dcmodel.oracle.function import Sample
from dcmodel.solver.run import Halt, Run
from dcmodel.solver.state import Stage
from dcmodel.structured.kicks import kicked
from dcmodel.verdict.coordinates import fitting_frame
from dcmodel.verdict.scene import Scene, scene_at
from dcmodel.verdict.status import Status

ROUNDS, LEAST_ROUND = 12, 2
"""Many hops go in about so many rounds. The number of processes must not change the result."""
REDRAWS = 3
"""Where kicks are possible, every so many hops redraw a block of variables instead."""
BEYOND = 0.6
"""A row is redrawn this share of the rows' range from its middle, and so a little outside it."""
NO_RANGE = 1e-6
"""A range below this share of the variable's size says nothing, and that size takes its place."""
RETRIES = 6
"""How often a jump that leaves the domain is halved."""
HOPELESS, PATIENCE = 1e-3, 2
"""A hop is given up after so many shrinking gains, each below this share of its deficit."""

GIVEN_UP = (
    "This hop was given up, since it was not going to beat the best point. Solve again from here "
    "to finish it."
)


@dataclass(frozen=True, eq=False)
class Hop:
    seed: int
    number: int
    rival: float
    """What a value must fall below to beat the best feasible one so far, as it is minimised."""
    weights: Array
    """Those of the penalty there."""
    origin: Array
    """The user's own start."""


def rounds(hops: int) -> Iterator[range]:
    size = max(LEAST_ROUND, math.ceil(hops / ROUNDS))
    return (range(first, min(first + size, hops)) for first in range(0, hops, size))


@dataclass(eq=False)
class Race:
    """The `Stage` of a hop, around that of any penalty. Only a hop that leads is certified."""

    rival: float
    run: Run
    value: float
    inner: Stage | None

    def __post_init__(self) -> None:
        self._gain, self._slow = 0.0, 0

    def _deficit(self, scene: Scene) -> float:
        """A penalty can only grow, so it counts against the hop."""
        standing, value = self.run.standing, scene.centre.value
        value = min(value, standing.value) if standing and standing.feasible else value
        return value - self.rival if self.rival < math.inf else -1.0

    def over(self, scene: Scene) -> bool:
        gain, self.value = self.value - scene.centre.value, scene.centre.value
        slow = gain <= min(self._gain, HOPELESS * self._deficit(scene))
        self._gain, self._slow = gain, self._slow + 1 if slow else 0
        if self._slow >= PATIENCE:
            raise Halt(Status.stalled, GIVEN_UP)
        return self.inner is not None and self.inner.over(scene)

    def futile(self, scene: Scene) -> bool:
        if self._deficit(scene) >= 0:
            raise Halt(Status.stalled, GIVEN_UP)
        return self.inner is not None and self.inner.futile(scene)


def jump(hop: Hop, instance: Instance, run: Run, point: Array) -> Array:
    """Where a hop from this point starts: in the region, and in the domain."""
    function, region = instance.function(hop.weights), instance.region
    rng = np.random.default_rng([hop.seed, hop.number])

    def evaluate(point: Array) -> Sample:
        return run.evaluate(function, point, "hop")[0]

    if not (centre := evaluate(point)).finite:
        return point
    scene = scene_at(function, region, centre, PLAIN)
    scene.backend = run.backend
    if not function.external:
        scene.bundle.reframe(fitting_frame(scene))
    if (hop.number + 1) % REDRAWS and (landing := kicked(scene, evaluate, rng)) is not centre:
        return landing.point
    step = _redrawn(instance.formulation.variables, region, point, hop.origin, rng) - point
    for _ in range(RETRIES):
        moved = region.move(point, step, run.backend, scene.frame)
        if evaluate(moved).finite:
            return moved
        step = step / 2
    return point


def _redrawn(
    variables: Sequence[Variable],
    region: Region,
    point: Array,
    origin: Array,
    rng: np.random.Generator,
) -> Array:
    """The point with a row of a matrix variable, or some entries, drawn anew."""
    places = [p.astype(np.intp) for p in split(variables, np.arange(len(point), dtype=float))]
    sizes = np.array([part.size for part in places])
    own = places[rng.choice(len(places), p=sizes / sizes.sum())]
    block: Indices
    if own.ndim > 1 and len(own) > 1:
        # Rows tend to be alike, as centres are, so the others show where this one might lie.
        block, rows = own[rng.integers(len(own))].ravel(), point[own].reshape(len(own), -1)
        middle, reach = rows.min(axis=0) / 2 + rows.max(axis=0) / 2, np.ptp(rows, axis=0) * BEYOND
    else:
        count = min(int(np.exp(rng.uniform(np.log(2), np.log(len(point) + 2)))), len(point))
        block = rng.choice(len(point), count, replace=False)
        middle = point[block]
        reach = 2 * np.abs(middle - origin[block] * rng.integers(2))
    usual = np.abs(point[own]).max() or 1.0
    reach = np.where(reach > NO_RANGE * usual, reach, usual)
    low, high = range_to_draw(region.floor[block], region.ceiling[block], middle, reach)
    point, shares = point.copy(), rng.random(len(block))
    point[block] = (1 - shares) * low + shares * high
    return point
