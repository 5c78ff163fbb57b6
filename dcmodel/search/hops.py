"""Hops: jumping from the best point to another basin, and solving there while that may pay."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcmodel.arrays import Array, Indices
from dcmodel.expressions.leaves import Variable
from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.starts import range_to_draw, split
from dcmodel.heuristics.perturbation import perturbed
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.model.scaling import UNSCALED
from dcmodel.optimality.iterate import iterate_at
from dcmodel.optimality.scales import fitting_scaling
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Sample
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.method import Method
from dcmodel.solver.monitor import Gains, Monitor
from dcmodel.solver.state import State

ROUNDS, LEAST_ROUND = 12, 2
"""Many hops go in about so many rounds. The number of processes must not change the result."""
REDRAWS = 3
"""Where perturbations are possible, every so many hops redraw a block of variables instead."""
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


class IncumbentCutoff(Monitor):
    """Gives a hop up unless it may beat the incumbent. Only a hop that leads is certified."""

    def __init__(self, rival: float) -> None:
        self._rival = rival
        self._gains = Gains()

    def began(self, method: Method) -> None:
        self._gains = Gains()
        self._gains.note(method.state.centre.value)

    def moved(self, state: State) -> Stop | None:
        self._gains.note(state.centre.value)
        deficit = self._deficit(state)
        hopeless = deficit >= 0 and self._gains.fading(HOPELESS * deficit, PATIENCE)
        return Stop(Status.stalled, GIVEN_UP, final=True) if hopeless else None

    def converged(self, state: State) -> Stop | None:
        return Stop(Status.stalled, GIVEN_UP, final=True) if self._deficit(state) >= 0 else None

    def _deficit(self, state: State) -> float:
        """A penalty can only grow, so it counts against the hop."""
        if self._rival == math.inf or state.function.user is None:  # Only feasibility is sought.
            return -1.0
        merit, value = state.log.merit, state.centre.value
        if merit and merit.feasible:
            value = min(value, merit.value)
        return value - self._rival


def jump(hop: Hop, instance: Instance, log: EvaluationLog, point: Array) -> Array:
    """Where a hop from this point starts: in the polyhedron, and in the domain."""
    point = _landing(hop, instance, log, point)
    if log.best and log.merit and log.merit.rank < (False, 0.0, hop.rival):
        point = log.best.point  # The jump itself has passed a better point.
    log.best = log.merit = None  # A hop reports what it finds, not where it came from.
    return point


def _landing(hop: Hop, instance: Instance, log: EvaluationLog, point: Array) -> Array:
    function = instance.function(hop.weights)
    polyhedron = instance.polyhedron
    rng = np.random.default_rng([hop.seed, hop.number])

    def evaluate(point: Array) -> Sample:
        return log.evaluate(function, point, "hop")[0]

    if not (centre := evaluate(point)).finite:
        return point
    iterate = iterate_at(function, polyhedron, centre, UNSCALED)
    iterate.backend = log.backend
    if not function.external:
        iterate.bundle.rescale(fitting_scaling(iterate))
    if (hop.number + 1) % REDRAWS and (landing := perturbed(iterate, evaluate, rng)) is not centre:
        return landing.point
    step = _redrawn(instance.formulation.variables, polyhedron, point, hop.origin, rng) - point
    for _ in range(RETRIES):
        moved = polyhedron.move(point, step, log.backend, iterate.scaling)
        if evaluate(moved).finite:
            return moved
        step = step / 2
    return point


def _redrawn(
    variables: Sequence[Variable],
    polyhedron: Polyhedron,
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
        block = own[rng.integers(len(own))].ravel()
        rows = point[own].reshape(len(own), -1)
        middle = rows.min(axis=0) / 2 + rows.max(axis=0) / 2
        reach = np.ptp(rows, axis=0) * BEYOND
    else:
        count = min(int(np.exp(rng.uniform(np.log(2), np.log(len(point) + 2)))), len(point))
        block = rng.choice(len(point), count, replace=False)
        middle = point[block]
        reach = 2 * np.abs(middle - origin[block] * rng.integers(2))
    usual = np.abs(point[own]).max() or 1.0
    reach = np.where(reach > NO_RANGE * usual, reach, usual)
    low, high = range_to_draw(polyhedron.floor[block], polyhedron.ceiling[block], middle, reach)
    point = point.copy()
    shares = rng.random(len(block))
    point[block] = (1 - shares) * low + shares * high
    return point
