"""Looking for any feasible point, and the evidence for `infeasible` if there is none nearby."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcmodel import tally
from dcmodel.arrays import ROUNDING, Array, length, row_lengths
from dcmodel.descent import Descender
from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.options import Options
from dcmodel.formulation.starts import spread
from dcmodel.kinks.largest import FRACTION
from dcmodel.model.equilibration import UNEVEN, polyhedron_scaling
from dcmodel.optimality.certificate import data_of
from dcmodel.optimality.iterate import first_length
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.penalty.penalty import Penalty
from dcmodel.penalty.weight_rule import ASTRAY, MARGIN
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.monitor import Monitor
from dcmodel.solver.state import State

OTHER_STARTS, FEW_VARIABLES = 4, 100
"""A feasible point is also sought from so many other places, in problems up to this size."""
NEAR_ENOUGH = 1e-2
"""The relative accuracy to which an overshoot is taken back."""


@dataclass
class _UntilFeasible(Monitor):
    penalty: Penalty

    def moved(self, state: State) -> Stop | None:
        violated = self.penalty.violated(state.function, state.centre)
        return None if violated.any() else Stop(Status.stalled)

    converged = moved


@dataclass(eq=False)
class Restoration:
    """Minimises the largest violation alone."""

    instance: Instance
    penalty: Penalty
    descender: Descender
    options: Options
    monitors: Sequence[Monitor]

    @property
    def log(self) -> EvaluationLog:
        return self.descender.log

    def restore(self, function: Function, centre: Sample, first: Sample) -> Sample | Stop:
        """A feasible point, sought from the best one, the centre, the first and a few more."""
        tally.count("penalty: feasibility sought alone")
        # Constraints in very different units are brought to one.
        natural = self.penalty.natural_weights(function, centre)
        self.penalty.units = UNEVEN ** np.floor(np.log(natural / natural.min()) / np.log(UNEVEN))
        function = self.penalty.largest_violation()
        log = self.log
        found = []
        for origin in self._origins(centre.point, first.point):
            stop, centre = self._least_violation(function, origin)
            if stop.final:
                return stop
            if centre.finite:
                if not self.penalty.violated(function, centre).any():
                    return centre
                found.append(centre)
        # The last run is the one that the result's bundle and model describe.
        stop, centre = self._least_violation(function, min(found, key=lambda c: c.value).point)
        if stop.final:
            return stop
        names = self._culprits(function, stop, centre)
        if (self.penalty.units != 1).any() and log.best is not None:
            # The point that is reported has the least violation in the user's own units.
            self.penalty.units = np.ones(len(natural))
            polished, _ = self._least_violation(self.penalty.largest_violation(), log.best.point)
            if polished.final:
                return polished
        if log.best is not None and log.merit is not None and log.merit.feasible:
            return log.best
        opening = f"No point was found that meets these constraints: {names}."
        flat = function.saturated(centre).any()
        if flat or stop.certificate is None or centre.value <= MARGIN * stop.certificate.gap:
            advice = (
                "Nothing shows that they contradict each other: restate them, or pass other starts."
            )
            return Stop(Status.stalled, f"{opening} {advice}")
        return Stop(
            Status.infeasible,
            f"{opening} They may contradict each other or the bounds. This is a local finding: "
            "relax one, or pass other starts.",
        )

    def _origins(self, centre: Array, first: Array) -> Iterator[Array]:
        best = self.log.best
        yield from {
            point.tobytes(): point for point in (best.point if best else first, centre, first)
        }.values()
        polyhedron = self.instance.polyhedron
        count = OTHER_STARTS * (len(first) <= FEW_VARIABLES)
        for other in spread(self.instance.formulation.variables, polyhedron, first, count, seed=0):
            yield polyhedron.move(
                first, other - first, self.log.backend, polyhedron_scaling(polyhedron, first)
            )

    def _least_violation(self, function: Function, origin: Array) -> tuple[Stop, Sample]:
        start, _ = self.log.evaluate(function, origin, "search", np.inf)
        if not start.finite or start.value == 0:
            return Stop(Status.stalled), start
        options = replace(self.options, method="structured", epsilon=None, delta=None)
        monitors = (_UntilFeasible(self.penalty), *self.monitors)
        stop, end, *_ = self.descender.descend(function, start, options, *monitors)
        return stop, end if stop.final else self._drawn_back(function, start, end)

    def _drawn_back(self, function: Function, start: Sample, end: Sample) -> Sample:
        """A feasible point near where the way from ``start`` first meets the constraints.

        From where they are flat, the first step that helps at all may overshoot hugely.
        """
        way = end.point - start.point
        low = 0.0
        high = 1.0
        if end.value > 0 or length(way) < ASTRAY * first_length(start.point):
            return end
        while high - low > NEAR_ENOUGH * high and high > ROUNDING:
            share = (low + high) / 2 if low else high / 10
            trial, _ = self.log.evaluate(function, start.point + share * way, "search", 0.0)
            end, low, high = (trial, low, share) if trial.value == 0 else (end, share, high)
        return end

    def _culprits(self, function: Function, stop: Stop, centre: Sample) -> str:
        """The constraints that are violated, and the linear ones that keep them so."""
        instance = self.instance
        entries: Array = instance.formulation.penalised[self.penalty.violated(function, centre)]
        if stop.certificate is not None:
            pushes = np.abs(data_of(stop.certificate).normal[instance.polyhedron.constraint_rows])
            pushes = pushes * row_lengths(instance.polyhedron.matrix)
            entries = np.append(
                entries, instance.linear[pushes > FRACTION * length(centre.gradient)]
            )
        return instance.names(entries)
