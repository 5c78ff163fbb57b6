"""Judging a point that came from elsewhere."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dcmodel.arrays import ROUNDING, Array, frozen
from dcmodel.display.text import as_text
from dcmodel.display.words import Summary, entries, number
from dcmodel.driver.attempt import Attempt
from dcmodel.driver.formulation import Instance
from dcmodel.driver.options import Options
from dcmodel.driver.penalty import Penalty
from dcmodel.driver.starts import Start
from dcmodel.model.frame import PLAIN
from dcmodel.model.region import FEASIBLE, Region, variation
from dcmodel.oracle.function import BLUR, Sample
from dcmodel.verdict.certificate import Certificate, audited
from dcmodel.verdict.coordinates import fitting_frame
from dcmodel.verdict.derivatives import roughness
from dcmodel.verdict.judge import Finding, Judge, Objection, hides_a_slope
from dcmodel.verdict.scene import Scene, scene_at
from dcmodel.verdict.standard import OPAQUE

HEAVY = 1e6
"""Weights this many times the natural ones are taken to exceed every multiplier."""
LIGHT = 2.0
"""The point is judged under this many times its multipliers. More would magnify its violations."""
FRAMES = 4
"""In how many frames a point may be judged."""
LOOK = 30
"""The evaluations spent on finding a better point, and on each of up to ten unknowns."""


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What `Problem.check` finds at a point."""

    value: float
    """The objective there."""
    violation: float
    """The largest violation of a constraint or a bound."""
    feasible: bool
    """Whether the point meets the constraints and the bounds."""
    stationary: bool
    """Whether the point is feasible and stationary, with a certificate."""
    certificate: Certificate | None
    """That `Certificate`, or None."""
    better: Array | None
    """If the point is feasible and not stationary, a flat feasible point with a better value, if a
    short solve found one. Otherwise None."""
    message: str
    """The finding in words."""

    def __repr__(self) -> str:
        word = (
            "stationary"
            if self.stationary
            else "not stationary"
            if self.feasible
            else "not feasible"
        )
        fields = [("value", [number(self.value, 10)]), ("violation", [number(self.violation, 2)])]
        fields.append(("certificate", [str(self.certificate or "none")]))
        if self.better is not None:
            fields.append(("better", [entries(self.better)]))
        return as_text(Summary(f"Verdict: {word}", fields, note=self.message))


def check(instance: Instance, point: Array, options: Options) -> Verdict:
    region, penalty, sign = instance.region, Penalty(instance), instance.formulation.sign
    penalty.size = 1.0
    outside = np.maximum(np.maximum(region.lower - point, point - region.upper), 0.0)
    # Other solvers meet bounds only to a tolerance, and f may be undefined beyond them.
    strays = outside > FEASIBLE * variation(
        np.ones(len(point)), np.abs(point), penalty.size
    ) + BLUR * ROUNDING * np.abs(point)
    function, point = (
        penalty.function(),
        point if strays.any() else np.clip(point, region.lower, region.upper),
    )
    sample = function.sample(point)
    if penalty.rescale(function, sample):
        sample = (function := penalty.function()).sample(point)
    value, violation, _ = penalty.standing(function, sample, None)
    verdict = partial(Verdict, sign * value + 0.0, float(np.maximum(violation, outside.max())))
    broken = instance.linear[region.broken(point)]
    if sample.outputs:
        broken = np.append(
            broken, instance.formulation.penalised[penalty.violated(function, sample)]
        )
    if strays.any() or len(broken):
        names = "; ".join(filter(None, [instance.names(broken), "the bounds" * bool(strays.any())]))
        return verdict(False, False, None, None, f"The point breaks these constraints: {names}.")
    if not sample.finite:
        return verdict(
            True,
            False,
            None,
            None,
            f"The point is outside the domain: {function.outside_domain(sample)}.",
        )
    if fault := roughness(function, sample):
        return verdict(True, False, None, None, fault)
    scene = _scene(penalty, region, sample)
    finding = _examine(scene, options)
    lower = finding.point if isinstance(finding, Sample) else None
    if isinstance(finding, Certificate):
        if (refutation := audited(finding, scene.centre)) is None:
            message = "The point is stationary, with a certificate."
            return verdict(True, True, finding, None, message)
        if (lower := refutation.lower) is None:
            return verdict(refutation.feasible, False, None, None, refutation.message)
    budget = Options(max_evaluations=LOOK * (1 + min(len(point), 10)))
    outcome = Attempt(instance, budget, None).solve(
        Start(point if lower is None else lower, np.ones(len(point), dtype=bool))
    )
    if outcome.error is not None:
        raise outcome.error
    if outcome.feasible and sign * outcome.value < value - BLUR * sample.noise:
        gain = number(value - sign * outcome.value, 2)
        message = f"It is not stationary: a feasible point is better by {gain}."
        return verdict(True, False, None, frozen(outcome.point), message)
    message = (
        "No evidence of stationarity was found, and no better point. Loosen epsilon and delta."
    )
    return verdict(True, False, None, None, getattr(finding, "message", "") or message)


def _scene(penalty: Penalty, region: Region, sample: Sample) -> Scene:
    """The point in a frame that fits it, under weights a little above its multipliers."""
    scene = scene_at(penalty.function(), region, sample, PLAIN)
    if not scene.function.external:
        scene.bundle.reframe(fitting_frame(scene))
    if not sample.outputs:
        return scene
    natural = penalty.natural_weights(scene.function, sample)

    def weighted(weights: Array) -> Scene:
        penalty.weights = weights
        function = penalty.function()
        return scene_at(function, region, function.sample(sample.point), scene.frame)

    heavy = weighted(HEAVY * natural)
    ties = Judge(heavy, heavy.local()).ties(OPAQUE.radius * heavy.size_of_x)
    local = ties.best(ties.local.branches.active, ties.local, heavy.backend).local
    multipliers = heavy.function.sensitivities(heavy.centre, local.branches, local.weights)[1]
    return weighted(LIGHT * np.maximum(natural, np.abs(multipliers)))


def _examine(scene: Scene, options: Options) -> Finding:
    for _ in range(FRAMES):
        judge = Judge(
            scene, scene.local(0.0, scene.horizon(options.epsilon)), options.epsilon, options.delta
        )
        finding = judge.examine(max(judge.standard.gain, BLUR * scene.centre.noise))
        sound = isinstance(finding, Certificate) and (
            options.delta or not hides_a_slope(scene, finding)
        )
        # Only its probes show the units of a black box.
        if (
            sound
            or isinstance(finding, Sample)
            or (frame := fitting_frame(scene, eager=True)) is scene.frame
        ):
            return finding
        scene.bundle.reframe(frame)
    return Objection()
