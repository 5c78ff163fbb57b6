"""Looking for any feasible point, and the evidence for `infeasible` if there is none nearby."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcmodel.arrays import ROUNDING, Array, length, row_lengths
from dcmodel.driver.formulation import Instance
from dcmodel.driver.options import Options
from dcmodel.driver.penalty import Penalty
from dcmodel.driver.stages import ASTRAY, MARGIN, Descend
from dcmodel.driver.starts import spread
from dcmodel.model.framing import UNEVEN, region_frame
from dcmodel.oracle.function import Function, Sample
from dcmodel.oracle.largest import FRACTION
from dcmodel.solver.run import Run
from dcmodel.verdict.certificate import grounds_of
from dcmodel.verdict.scene import Scene, first_length
from dcmodel.verdict.status import Status, Stop

OTHER_STARTS, FEW_VARIABLES = 4, 100
"""A feasible point is also sought from so many other places, in problems up to this size."""
NEAR_ENOUGH = 1e-2
"""The relative accuracy to which an overshoot is taken back."""


@dataclass
class _UntilFeasible:
    penalty: Penalty

    def futile(self, scene: Scene) -> bool:
        return not self.penalty.violated(scene.function, scene.centre).any()

    over = futile


@dataclass(eq=False)
class Restoration:
    """Minimises the largest violation alone."""

    instance: Instance
    penalty: Penalty
    run: Run
    options: Options
    descend: Descend

    def restore(self, function: Function, centre: Sample, first: Sample) -> Sample | Stop:
        """A feasible point, sought from the best one, the centre, the first and a few more."""
        # Constraints in very different units are brought to one.
        natural = self.penalty.natural_weights(function, centre)
        self.penalty.units = UNEVEN ** np.floor(np.log(natural / natural.min()) / np.log(UNEVEN))
        function, run, found = self.penalty.largest_violation(), self.run, []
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
        if run.best is not None and run.standing is not None and run.standing.feasible:
            return run.best
        names = self._culprits(function, stop, centre)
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
        best = self.run.best
        yield from {
            point.tobytes(): point for point in (best.point if best else first, centre, first)
        }.values()
        region, count = self.instance.region, OTHER_STARTS * (len(first) <= FEW_VARIABLES)
        for other in spread(self.instance.formulation.variables, region, first, count, seed=0):
            yield region.move(first, other - first, self.run.backend, region_frame(region, first))

    def _least_violation(self, function: Function, origin: Array) -> tuple[Stop, Sample]:
        start, _ = self.run.evaluate(function, origin, "search", np.inf)
        if not start.finite or start.value == 0:
            return Stop(Status.stalled), start
        options = replace(self.options, method="structured", epsilon=None, delta=None)
        stop, method = self.descend(function, start, options, _UntilFeasible(self.penalty))
        return stop, self._drawn_back(function, start, method.state.centre)

    def _drawn_back(self, function: Function, start: Sample, end: Sample) -> Sample:
        """A feasible point near where the way from ``start`` first meets the constraints.

        From where they are flat, the first step that helps at all may overshoot hugely.
        """
        way, low, high = end.point - start.point, 0.0, 1.0
        if end.value > 0 or length(way) < ASTRAY * first_length(start.point):
            return end
        while high - low > NEAR_ENOUGH * high and high > ROUNDING:
            share = (low + high) / 2 if low else high / 10
            trial, _ = self.run.evaluate(function, start.point + share * way, "search", 0.0)
            end, low, high = (trial, low, share) if trial.value == 0 else (end, share, high)
        return end

    def _culprits(self, function: Function, stop: Stop, centre: Sample) -> str:
        """The constraints that are violated, and the linear ones that keep them so."""
        instance = self.instance
        entries: Array = instance.formulation.penalised[self.penalty.violated(function, centre)]
        if stop.certificate is not None:
            pushes = np.abs(
                grounds_of(stop.certificate).normals[0][instance.region.constraint_rows]
            )
            pushes = pushes * row_lengths(instance.region.matrix)
            entries = np.append(
                entries, instance.linear[pushes > FRACTION * length(centre.gradient)]
            )
        return instance.names(entries)
