"""The exact penalty for constraints that are not affine, and the steering of its weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcmodel.arrays import Array, length, row_lengths
from dcmodel.formulation import Instance
from dcmodel.options import Options
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.loop import FAR
from dcmodel.solver.run import Run
from dcmodel.solver.scales import first_length
from dcmodel.solver.status import Status, Stop

Descend = Callable[
    [Function, Sample, Options, Callable[[Sample], bool] | None], tuple[Stop, Sample]
]

FEASIBLE = 1e-8
"""A constraint holds if a move of this share of x's size, or of 1 if less, would satisfy it."""
RESOLVED = 1e-11
"""It also holds if a change of this share in each entry of x would."""
MARGIN = 5.0
"""The first weights are this many times what one constraint alone would need as a multiplier."""
OVERWEIGHT = 10.0
"""Weights this many times too large make the steps crawl along curved constraints."""
LIGHTENINGS = 5
STAGES = 40


class Penalty:
    """Minimises f + Σ ρ·violation for growing ρ, until a stationary point is feasible."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._entries = instance.formulation.penalised
        self._equal = instance.formulation.equal[self._entries]
        self.weights = np.ones(len(self._entries))
        self.contradictory = False
        """Whether the linear constraints have no common point."""
        self._tolerances = self._floors = np.zeros(len(self._entries))

    def function(self) -> Function:
        return self._instance.function(self.weights)

    def violations(self, sample: Sample) -> Array:
        residuals = sample.outputs[1]
        return np.where(self._equal, np.abs(residuals), np.maximum(residuals, 0.0))

    def judge(self, sample: Sample) -> tuple[float, float, bool]:
        region = self._instance.region
        linear = float(region.excess(sample.point).max()) if len(region.right) else 0.0
        if not sample.outputs:
            return sample.value, linear, not self.contradictory
        violations = self.violations(sample)
        feasible = bool((violations <= self._tolerances).all()) and not self.contradictory
        return sample.outputs[0].item(), float(np.max(violations, initial=linear)), feasible

    def _measure(self, function: Function, sample: Sample) -> Array:
        """Set the tolerances from the constraints' own scales at a point. Returns their slopes."""
        slopes = function.output_slopes(sample)[1]
        size = min(1.0, max(self._size, float(np.abs(sample.point).max())))
        self._tolerances = FEASIBLE * size * np.maximum(slopes, self._floors)
        self._tolerances += RESOLVED * function.output_slopes(sample, np.abs(sample.point))[1]
        return slopes

    def _natural_weights(self, function: Function, sample: Sample) -> Array:
        """The objective's slope over each constraint's, so that units do not matter."""
        (objective,), slopes = function.output_slopes(sample)
        reach = first_length(sample.point)
        slopes = np.maximum(
            slopes, np.nan_to_num(np.abs(sample.outputs[1]), posinf=0.0) / reach / 1e3
        )
        objective = objective or abs(sample.outputs[0].item()) / reach or 1.0
        return np.asarray(MARGIN * objective / np.where(slopes > 0, slopes, slopes.max() or 1.0))

    def steer(self, run: Run, first: Sample, options: Options, descend: Descend) -> Stop:
        function = self.function()
        self._size = first_length(first.point)
        # Where a constraint's slope vanishes at the solution, its slope at the start stands in.
        self._floors = 1e-3 * np.minimum(self._measure(function, first), 1.0)
        self.weights = self._natural_weights(function, first)
        centre, previous, setbacks, self._lightenings = first, np.inf, 0, 0
        for _ in range(STAGES):
            function = self.function()
            start, _ = run.evaluate(function, centre.point, "search", np.inf)
            if not start.finite:
                break
            self._lighter: Array | None = None
            stop, centre = descend(function, start, options, self._watch(run, function, start))
            slopes = self._measure(function, centre)
            run.consider(centre)
            if self._lighter is not None:
                self.weights = self._lighter
                continue
            violations = self.violations(centre)
            if not (violated := violations > self._tolerances).any():
                return stop
            radius = stop.certificate.radius if stop.certificate else 0.0
            if (violations <= radius * slopes)[violated].all():
                options = replace(options, epsilon=radius / 100)  # ε is what hides the violation.
                continue
            if stop.status is Status.unbounded and self._escapes(run, function, start, centre):
                return stop
            self.weights = np.where(violated, 10.0, 1.0) * self.weights
            if stop.status is Status.unbounded:
                centre = start
                self._measure(function, start)
            setbacks = setbacks + 1 if violations.max() > 0.9 * previous else 0
            previous = min(previous, violations.max())
            if setbacks >= 2:
                restored = self._restore(run, [centre, first], options, descend)
                if isinstance(restored, Stop):
                    return restored
                centre, self.weights, setbacks = restored, 10 * self.weights, 0
        return Stop(
            Status.stalled,
            "No penalty on the constraints gave a feasible stationary point. Their gradients may "
            "vanish or be parallel there: restate them, or solve again from another start.",
        )

    def _escapes(self, run: Run, function: Function, start: Sample, centre: Sample) -> bool:
        """Whether f also runs away without leaving the constraints.

        Far out, the rounding errors of f hide small violations, so the centre cannot tell. The
        variables that went far are tried alone, with the others as at the best feasible point.
        """
        best, far = run.best, np.abs(centre.point) > FAR * max(1.0, length(start.point))
        if best is None or not far.any() or not self.judge(best)[2]:
            return False
        region = self._instance.region
        point = region.move(best.point, far * (centre.point - best.point), run.backend)
        trial, _ = run.evaluate(function, point, "probe")
        gained = self.judge(start)[0] - self.judge(trial)[0]
        return self.judge(trial)[2] and gained > (start.value - centre.value) / 2

    def _watch(self, run: Run, function: Function, start: Sample) -> Callable[[Sample], bool]:
        """A test that ends a stage whose weights have proved far too small or too large."""
        count, far = 0, 100 * max(first_length(start.point), self._size)

        def astray(centre: Sample) -> bool:
            nonlocal count
            count += 1
            if count % 6 == 0 and self._lightenings < LIGHTENINGS:
                crawling = sum(not record.accepted for record in run.history[-12:]) >= 4
                natural = self._natural_weights(function, centre)
                if crawling and (self.weights > OVERWEIGHT * natural).any():
                    self._lighter = np.clip(natural, self.weights / 1e4, self.weights)
                    self._lightenings += 1
                    return True
            if length(centre.point) < far:
                return False
            terms = function.output_slopes(centre, np.abs(centre.point))[1]
            return bool(
                (
                    self.violations(centre)
                    > np.maximum(0.01 * terms, 10 * self.violations(start) + self._tolerances)
                ).any()
            )

        return astray

    def _restore(
        self, run: Run, origins: list[Sample], options: Options, descend: Descend
    ) -> Sample | Stop:
        """Minimise the violation alone. Either that finds a feasible point, or none is near."""
        function, found = self._instance.violation(), []
        for origin in origins:
            start, _ = run.evaluate(function, origin.point, "search", np.inf)
            stop, centre = descend(
                function,
                start,
                replace(options, epsilon=None, delta=None, method="structured"),
                None,
            )
            self._measure(function, centre)
            run.consider(centre)
            if self.judge(centre)[2]:
                return centre
            found.append((centre.value, stop, centre))
        assert run.best is not None
        if self.judge(run.best)[2]:
            return run.best
        _, stop, centre = min(found, key=lambda item: item[0])
        names = self._instance.names(self._culprits(centre, stop))
        return Stop(
            Status.infeasible,
            f"No point was found that meets these constraints: {names}. They may contradict each "
            "other or the bounds. This is a local finding: relax one, or pass other starts.",
        )

    def _culprits(self, centre: Sample, stop: Stop) -> Array:
        """The entries that are violated, and the linear ones that keep them so."""
        entries, region = (
            self._entries[self.violations(centre) > self._tolerances],
            self._instance.region,
        )
        if stop.certificate is None:
            return entries
        pushes = np.abs(stop.certificate._grounds.normals[0][region.constraint_rows])
        pushes = pushes * row_lengths(region.matrix)
        return np.append(entries, self._instance.linear[pushes > 1e-6 * length(centre.gradient)])
