"""Judging a point that came from elsewhere."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dcmodel.arrays import ROUNDING, Array, frozen
from dcmodel.display.text import as_text
from dcmodel.display.words import Summary, entries, number
from dcmodel.driver.local_solve import LocalSolve
from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.options import Options
from dcmodel.formulation.starts import Start
from dcmodel.model.polyhedron import FEASIBLE, Polyhedron, variation
from dcmodel.model.scaling import UNSCALED
from dcmodel.optimality.accuracy import WITH_HIDDEN_KINKS
from dcmodel.optimality.certificate import Certificate, audited
from dcmodel.optimality.derivatives import roughness
from dcmodel.optimality.iterate import Iterate, iterate_at
from dcmodel.optimality.scales import fitting_scaling
from dcmodel.optimality.stationarity import Finding, Objection, StationarityTest, hides_a_slope
from dcmodel.oracle.function import ROUNDOFF_MARGIN, Sample
from dcmodel.penalty.penalty import Penalty

HEAVY = 1e6
"""Weights this many times the natural ones are taken to exceed every multiplier."""
LIGHT = 2.0
"""The point is judged under this many times its multipliers. More would magnify its violations."""
FRAMES = 4
"""In how many scalings a point may be judged."""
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
    polyhedron, penalty, sign = instance.polyhedron, Penalty(instance), instance.formulation.sign
    penalty.size = 1.0
    outside = np.maximum(np.maximum(polyhedron.lower - point, point - polyhedron.upper), 0.0)
    # Other solvers meet bounds only to a tolerance, and f may be undefined beyond them.
    strays = outside > FEASIBLE * variation(
        np.ones(len(point)), np.abs(point), penalty.size
    ) + ROUNDOFF_MARGIN * ROUNDING * np.abs(point)
    function, point = (
        penalty.function(),
        point if strays.any() else np.clip(point, polyhedron.lower, polyhedron.upper),
    )
    sample = function.sample(point)
    if penalty.rescale(function, sample):
        sample = (function := penalty.function()).sample(point)
    value, violation, _ = penalty.merit(function, sample, None)
    verdict = partial(Verdict, sign * value + 0.0, float(np.maximum(violation, outside.max())))
    broken = instance.linear[polyhedron.broken(point)]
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
    iterate = _iterate(penalty, polyhedron, sample)
    finding = _examine(iterate, options)
    lower = finding.point if isinstance(finding, Sample) else None
    if isinstance(finding, Certificate):
        if (refutation := audited(finding, iterate.centre)) is None:
            message = "The point is stationary, with a certificate."
            return verdict(True, True, finding, None, message)
        if (lower := refutation.lower) is None:
            return verdict(refutation.feasible, False, None, None, refutation.message)
    budget = Options(max_evaluations=LOOK * (1 + min(len(point), 10)))
    outcome = LocalSolve(instance, budget, None).solve(
        Start(point if lower is None else lower, np.ones(len(point), dtype=bool))
    )
    if outcome.error is not None:
        raise outcome.error
    if outcome.feasible and sign * outcome.value < value - ROUNDOFF_MARGIN * sample.value_roundoff:
        gain = number(value - sign * outcome.value, 2)
        message = f"It is not stationary: a feasible point is better by {gain}."
        return verdict(True, False, None, frozen(outcome.point), message)
    message = (
        "No evidence of stationarity was found, and no better point. Loosen epsilon and delta."
    )
    return verdict(True, False, None, None, getattr(finding, "message", "") or message)


def _iterate(penalty: Penalty, polyhedron: Polyhedron, sample: Sample) -> Iterate:
    """The point in a scaling that fits it, under weights a little above its multipliers."""
    iterate = iterate_at(penalty.function(), polyhedron, sample, UNSCALED)
    if not iterate.function.external:
        iterate.bundle.rescale(fitting_scaling(iterate))
    if not sample.outputs:
        return iterate
    natural = penalty.natural_weights(iterate.function, sample)

    def weighted(weights: Array) -> Iterate:
        penalty.weights = weights
        function = penalty.function()
        return iterate_at(function, polyhedron, function.sample(sample.point), iterate.scaling)

    heavy = weighted(HEAVY * natural)
    active_set = StationarityTest(heavy, heavy.local()).active_set(
        WITH_HIDDEN_KINKS.radius * heavy.size_of_x
    )
    local = active_set.best(active_set.local.branches.active, active_set.local, heavy.backend).local
    multipliers = heavy.function.output_adjoints(heavy.centre, local.branches, local.weights)[1]
    return weighted(LIGHT * np.maximum(natural, np.abs(multipliers)))


def _examine(iterate: Iterate, options: Options) -> Finding:
    for _ in range(FRAMES):
        test = StationarityTest(
            iterate,
            iterate.local(0.0, iterate.rule(options.epsilon)),
            options.epsilon,
            options.delta,
        )
        finding = test.examine(
            max(test.tolerances.gain, ROUNDOFF_MARGIN * iterate.centre.value_roundoff)
        )
        sound = isinstance(finding, Certificate) and (
            options.delta or not hides_a_slope(iterate, finding)
        )
        # Only its probes show the units of a black box.
        if (
            sound
            or isinstance(finding, Sample)
            or (scaling := fitting_scaling(iterate, eager=True)) is iterate.scaling
        ):
            return finding
        iterate.bundle.rescale(scaling)
    return Objection()
