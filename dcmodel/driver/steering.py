"""Steering the penalty's weights, stage by stage, until a stationary point is feasible."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from dcmodel.arrays import Array, length, row_lengths
from dcmodel.driver.formulation import Instance
from dcmodel.driver.options import METHODS, Options
from dcmodel.driver.penalty import Penalty
from dcmodel.driver.starts import spread
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.loop import FAR, ran_off
from dcmodel.solver.run import Run
from dcmodel.structured.tolerances import first_length
from dcmodel.verdict.certificate import grounds_of
from dcmodel.verdict.status import Status, Stop

Descend = Callable[
    [Function, Sample, Options, Callable[[Sample], bool] | None], tuple[Stop, Sample]
]
"""Runs the bundle method until it stops or the test says so, and gives its last centre."""

OVERWEIGHT = 10.0
"""Weights this many times the natural ones make the steps crawl along curved constraints."""
UNDERWEIGHT = 1e-3
"""Weights this far below the natural ones were set where the constraints had another scale."""
ADJUSTMENTS = 6
"""How often a stage may be cut short to change its weights, so that the changes cannot cycle."""
STAGES = 40


class Misfit(Enum):
    """Why a stage was cut short."""

    heavy = auto()
    light = auto()


class Steering:
    def __init__(
        self, instance: Instance, penalty: Penalty, run: Run, options: Options, descend: Descend
    ) -> None:
        self._instance, self._penalty, self._run = instance, penalty, run
        self._options, self._descend = options, descend
        self._misfit: Misfit | None = None
        self._adjustments = self._leaps = 0
        self._before_leap: Sample | None = None

    def solve(self, function: Function, first: Sample) -> Stop:
        penalty, run, options = self._penalty, self._run, self._options
        penalty.calibrate(function, first)
        centre, least, setbacks = first, np.inf, 0
        region, far = self._instance.region, FAR * max(1.0, length(first.point))
        for _ in range(STAGES):
            function, self._misfit = penalty.function(), None
            start, _ = run.evaluate(function, centre.point, "search", np.inf)
            if not start.finite:
                break
            stop, centre = self._descend(function, start, options, self._watch(function, start))
            if self._before_leap is not None:
                centre, self._before_leap, self._leaps = self._before_leap, None, self._leaps + 1
                continue
            slopes = penalty.measure(function, centre)
            run.consider(centre)
            # Each stage measures from its own start, so a slow escape is seen only from here.
            if not penalty.violated(centre).any() and ran_off(region, centre.point, far):
                return Stop(Status.unbounded)
            if stop.status is Status.stalled and self._adjustments < ADJUSTMENTS:
                # Heavy weights also swamp the objective in the subproblems.
                heavy = self._heavy(function, centre) and not penalty.violated(centre).any()
                self._misfit = Misfit.heavy if heavy else None
            if self._misfit is not None:
                centre = self._refit(function, centre)
                continue
            violations, violated = penalty.violations(centre), penalty.violated(centre)
            radius = stop.certificate.radius if stop.certificate else 0.0
            if not violated.any():
                wide = radius and METHODS[options.method].wide_radius and options.epsilon is None
                if not (wide and self._heavy(function, centre)):
                    return stop
                # Within a wide ε, a heavy constraint's curvature cancels any slope along it.
                options = replace(options, epsilon=radius / 100)
                continue
            if (violations <= radius * slopes)[violated].all():
                options = replace(options, epsilon=radius / 100)  # ε is what hides the violation.
                continue
            if stop.status is Status.unbounded:
                if self._escapes(function, start, centre):
                    return stop
                centre = start
                penalty.measure(function, start)
            natural = np.minimum(penalty.natural_weights(function, centre), 1e3 * penalty.weights)
            penalty.weights = np.where(
                violated, np.maximum(10 * penalty.weights, natural), penalty.weights
            )
            setbacks = setbacks + 1 if violations.max() > 0.9 * least else 0
            least = min(least, violations.max())
            if setbacks >= 2:
                restored = self._restore([centre.point, first.point, *self._elsewhere(first.point)])
                if isinstance(restored, Stop):
                    return restored
                centre, penalty.weights, setbacks = restored, 10 * penalty.weights, 0
        return Stop(
            Status.stalled,
            "No penalty on the constraints gave a feasible stationary point. Their gradients may "
            "vanish or be parallel there: restate them, or solve again from another start.",
        )

    def _heavy(self, function: Function, centre: Sample) -> bool:
        natural = self._penalty.natural_weights(function, centre)
        return bool((self._penalty.weights > OVERWEIGHT * natural).any())

    def _watch(self, function: Function, start: Sample) -> Callable[[Sample], bool]:
        """A test that ends a stage whose weights have proved far too small or too large."""
        penalty, count, far = self._penalty, 0, 100 * first_length(start.point)
        latest = start

        def astray(centre: Sample) -> bool:
            nonlocal count, latest
            count, before, latest = count + 1, latest, centre
            if count > 1 and self._leapt(before, centre):
                self._before_leap = before
                return True
            if count % 6 == 0 and self._adjustments < ADJUSTMENTS:
                ratios = penalty.weights / penalty.natural_weights(function, centre)
                crawling = sum(not record.accepted for record in self._run.history[-12:]) >= 4
                if (ratios[penalty.violations(centre) > 0] < UNDERWEIGHT).any():
                    self._misfit = Misfit.light
                elif (ratios > (OVERWEIGHT if crawling else 1 / UNDERWEIGHT)).any():
                    self._misfit = Misfit.heavy
            if self._misfit is not None or length(centre.point) < far:
                return self._misfit is not None
            terms = function.output_slopes(centre, np.abs(centre.point))[1]
            allowed = np.maximum(0.01 * terms, 10 * penalty.violations(start))
            return bool((penalty.violated(centre) & (penalty.violations(centre) > allowed)).any())

        return astray

    def _leapt(self, before: Sample, centre: Sample) -> bool:
        """Whether one long step left the constraints far behind, and should be taken back."""
        if not METHODS[self._options.method].leaps or self._leaps >= ADJUSTMENTS:
            return False
        old, new = (self._penalty.weights @ self._penalty.violations(s) for s in (before, centre))
        long = length(centre.point - before.point) > first_length(before.point)
        return bool(long and new > 10 * old)

    def _refit(self, function: Function, centre: Sample) -> Sample:
        """Change the weights of a stage that was cut short. Returns where to go on."""
        penalty = self._penalty
        self._adjustments += 1
        if self._misfit is Misfit.heavy:
            penalty.weights = np.minimum(penalty.weights, penalty.natural_weights(function, centre))
            return centre
        # The constraints' slopes change fast, so measure them where they will matter.
        function = self._instance.violation()
        _, centre = self._least_violation(function, centre.point)
        penalty.weights = penalty.natural_weights(function, centre)
        return centre

    def _escapes(self, function: Function, start: Sample, centre: Sample) -> bool:
        """Whether f also runs away without leaving the constraints.

        Far out, the rounding errors of f hide small violations, so the centre cannot tell. The
        variables that went far are tried alone, with the others as at the best feasible point.
        """
        run, judge = self._run, self._penalty.judge
        best, far = run.best, np.abs(centre.point) > FAR * max(1.0, length(start.point))
        if best is None or not far.any() or not judge(best)[2]:
            return False
        step = far * (centre.point - best.point)
        point = self._instance.region.move(best.point, step, run.backend)
        value, _, feasible = judge(run.evaluate(function, point, "probe")[0])
        return feasible and judge(start)[0] - value > (start.value - centre.value) / 2

    def _least_violation(self, function: Function, origin: Array) -> tuple[Stop, Sample]:
        start, _ = self._run.evaluate(function, origin, "search", np.inf)
        if not start.finite:
            return Stop(Status.stalled), start
        options = replace(self._options, method="structured", epsilon=None, delta=None)
        stop, centre = self._descend(function, start, options, lambda centre: centre.value == 0)
        self._penalty.measure(function, centre)
        self._run.consider(centre)
        return stop, centre

    def _elsewhere(self, point: Array) -> list[Array]:
        """A few other places to look for a feasible point, while that is cheap."""
        region, count = self._instance.region, 4 if len(point) <= 100 else 0
        points = spread(self._instance.formulation.variables, region, point, count, seed=0)
        return [region.move(point, other - point, self._run.backend) for other in points]

    def _restore(self, origins: list[Array]) -> Sample | Stop:
        """Minimise the violation alone. Either that finds a feasible point, or none is near."""
        function, penalty, found = self._instance.violation(), self._penalty, []
        for origin in origins:
            stop, centre = self._least_violation(function, origin)
            if centre.finite:
                if penalty.judge(centre)[2]:
                    return centre
                found.append((stop, centre))
        stop, centre = min(found, key=lambda pair: pair[1].value)
        # The last run is the one that the result's bundle and model describe.
        stop, centre = self._least_violation(function, centre.point)
        if (best := self._run.best) is not None and penalty.judge(best)[2]:
            return self._run.evaluate(function, best.point, "search", np.inf)[0]
        return Stop(
            Status.infeasible,
            f"No point was found that meets these constraints: {self._culprits(stop, centre)}. "
            "They may contradict each other or the bounds. This is a local finding: relax one, "
            "or pass other starts.",
        )

    def _culprits(self, stop: Stop, centre: Sample) -> str:
        """The constraints that are violated, and the linear ones that keep them so."""
        instance = self._instance
        entries: Array = instance.formulation.penalised[self._penalty.violated(centre)]
        if stop.certificate is not None:
            pushes = np.abs(
                grounds_of(stop.certificate).normals[0][instance.region.constraint_rows]
            )
            pushes = pushes * row_lengths(instance.region.matrix)
            entries = np.append(entries, instance.linear[pushes > 1e-6 * length(centre.gradient)])
        return instance.names(entries)
