"""One descent: a run of either bundle method on a fixed function, from a point to a `Stop`.

This is the only place where a method is built.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dcmodel import tally
from dcmodel.arrays import Array
from dcmodel.banded.banded_method import UNCERTIFIED, Banded
from dcmodel.banded.routing import affords_branch_model, is_long_recursion
from dcmodel.heuristics import warmup
from dcmodel.heuristics.reseeding import reseeded
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.model.scaling import Scaling
from dcmodel.optimality.status import Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver import loop
from dcmodel.solver.classic import Classic
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.method import Method, Settings, WarmStart
from dcmodel.solver.monitor import Monitor
from dcmodel.structured.step import Structured

METHODS = ("structured", "classic")


class Descent(NamedTuple):
    """Where a run ended, and why."""

    stop: Stop
    centre: Sample
    scaling: Scaling
    multipliers: Callable[[], Array]
    """Those of the penalised constraints. They may need a model, so they are made on demand."""


@dataclass(frozen=True, eq=False)
class Descender:
    """What all descents of one solve share."""

    polyhedron: Polyhedron
    log: EvaluationLog
    monitors: Sequence[Monitor] = ()
    scaling: Scaling | None = None
    """One that is known to fit the first descent."""

    def descend(
        self, function: Function, start: Sample, settings: Settings, *monitors: Monitor
    ) -> Descent:
        """These ``monitors`` are asked after the shared ones."""
        watchers = [*self.monitors, *monitors]
        lifted = is_long_recursion(function, settings)
        if not lifted:
            if settings.method == "structured":
                function.program.kink_graph.require_room()
            method = self.method(function, self._warm_start(function, start, settings), settings)
        else:
            method = Banded(function, self.polyhedron, self.log, WarmStart(start), settings)
        stop = loop.minimise(method, watchers)
        state = method.state
        given_up = stop is UNCERTIFIED or (lifted and stop.cause == loop.UNSOLVED)
        if given_up and affords_branch_model(state.function):
            tally.count("banded: handed over")
            method = self.method(state.function, WarmStart(state.centre, state.start), settings)
            stop = loop.minimise(method, watchers)
        return Descent(stop, method.state.centre, method.state.scaling, method.multipliers)

    def method(self, function: Function, warm_start: WarmStart, settings: Settings) -> Method:
        if settings.method == "classic":
            return Classic(function, self.polyhedron, self.log, warm_start, settings)
        return Structured(function, self.polyhedron, self.log, warm_start, settings, reseeded)

    def _warm_start(self, function: Function, start: Sample, settings: Settings) -> WarmStart:
        wanted = settings.warm_up
        if wanted is None:
            # A penalty's first weights may be too light to keep a warm-up near the constraints.
            wanted = settings.method == "structured" and not start.penalised
            wanted = wanted and warmup.pays(function)
        first_descent = self.log.extent is None
        if wanted and first_descent and warmup.possible(function, self.polyhedron):
            return warmup.warm_up(function, self.polyhedron, self.log, start)
        return WarmStart(start, scaling=self.scaling if first_descent else None)
