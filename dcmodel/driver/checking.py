"""Judging a point that came from elsewhere."""

from dataclasses import dataclass, replace

import numpy as np

from dcmodel.arrays import ROUNDING, Array, frozen
from dcmodel.display.text import as_text
from dcmodel.display.words import Summary, entries, entry_names, number
from dcmodel.driver.local_solve import solve_local
from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.options import Options
from dcmodel.formulation.starts import Start
from dcmodel.model.polyhedron import Polyhedron, variation
from dcmodel.model.scaling import UNSCALED
from dcmodel.optimality.certificate import Certificate, audited
from dcmodel.optimality.derivatives import roughness
from dcmodel.optimality.iterate import Iterate, iterate_at
from dcmodel.optimality.scales import fitting_scaling
from dcmodel.optimality.stationarity import Finding, Objection, StationarityTest, hides_a_slope
from dcmodel.oracle.function import Sample
from dcmodel.penalty.balance import balancing_weights
from dcmodel.penalty.penalty import Penalty
from dcmodel.tolerances import FEASIBLE, NEARLY_WHOLE, ROUNDOFF_MARGIN

SCALINGS = 4
"""In how many scalings a point may be judged."""
LOOK = 30
"""The evaluations spent on finding a better point, and on each of up to ten unknowns."""

NO_EVIDENCE = (
    "No evidence of stationarity was found, and no better point. Loosen epsilon and delta."
)


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What `Problem.check` finds at a point."""

    value: float
    """The objective there."""
    violation: float
    """The largest violation of a constraint or a bound."""
    feasible: bool
    """Whether the point meets the constraints and the bounds, and is whole where it should be."""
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
    """Whole unknowns are rounded if they nearly are whole, and held."""
    whole, polyhedron = instance.formulation.whole, instance.polyhedron
    if not whole.any():
        return _check_real(instance, point, options)
    rounded = np.where(whole, point.round(), point) + 0.0
    off = np.abs(point - rounded)
    if off.max() > NEARLY_WHOLE:
        verdict = _check_real(instance, point, options, judging=False)
        name = entry_names(instance.formulation.layout)[off.argmax()]
        message = (
            f"{name} is an integer, and {point[off.argmax()]:.10g} is not whole. {verdict.message}"
        )
        return replace(
            verdict,
            feasible=False,
            violation=max(verdict.violation, off.max()),
            message=message.rstrip(),
        )
    if ((rounded < polyhedron.lower) | (rounded > polyhedron.upper))[whole].any():
        return _check_real(instance, rounded, options, judging=False)
    verdict = _check_real(instance.held(rounded), rounded, options)
    held = " The whole variables were held, and other values of them may be better."
    return replace(verdict, message=verdict.message + held * verdict.feasible)


def _check_real(
    instance: Instance, point: Array, options: Options, judging: bool = True
) -> Verdict:
    polyhedron = instance.polyhedron
    penalty = Penalty(instance)
    penalty.size = 1.0
    outside = np.maximum(np.maximum(polyhedron.lower - point, point - polyhedron.upper), 0.0)
    # Other solvers meet bounds only to a tolerance, and f may be undefined beyond them.
    allowed = FEASIBLE * variation(np.ones(len(point)), np.abs(point), penalty.size)
    strays = bool((outside > allowed + ROUNDOFF_MARGIN * ROUNDING * np.abs(point)).any())
    if not strays:
        point = np.clip(point, polyhedron.lower, polyhedron.upper)
    function = penalty.function()
    sample = function.sample(point)
    if penalty.rescale(function, sample):
        function = penalty.function()
        sample = function.sample(point)
    value, violation, _ = penalty.merit(function, sample, None)
    violation = float(np.maximum(violation, outside.max()))
    refused = Verdict(
        instance.formulation.sign * value + 0.0, violation, True, False, None, None, ""
    )
    broken = instance.linear[polyhedron.broken(point)]
    if sample.penalised:
        violated = instance.formulation.penalised[penalty.violated(function, sample)]
        broken = np.append(broken, violated)
    if strays or len(broken):
        names = "; ".join(filter(None, [instance.names(broken), "the bounds" * strays]))
        message = f"The point breaks these constraints: {names}."
        return replace(refused, feasible=False, message=message)
    if not judging:
        return refused
    if not sample.finite:
        message = f"The point is outside the domain: {function.outside_domain(sample)}."
        return replace(refused, message=message)
    if fault := roughness(function, sample):
        return replace(refused, message=fault)
    iterate = _iterate(penalty, polyhedron, sample)
    finding = _examine(iterate, options)
    if isinstance(finding, Objection):
        return _with_better_point(
            instance, replace(refused, message=finding.message), sample, point
        )
    if isinstance(finding, Sample):
        return _with_better_point(instance, refused, sample, finding.point)
    refutation = audited(finding, iterate.centre)
    if refutation is None:
        message = "The point is stationary, with a certificate."
        return replace(refused, stationary=True, certificate=finding, message=message)
    if refutation.lower is None:
        return replace(refused, feasible=refutation.feasible, message=refutation.message)
    return _with_better_point(instance, refused, sample, refutation.lower)


def _with_better_point(
    instance: Instance, refused: Verdict, sample: Sample, start: Array
) -> Verdict:
    """The verdict on a sample, after a short solve has looked for a better point."""
    budget = Options(max_evaluations=LOOK * (1 + min(len(start), 10)))
    outcome = solve_local(instance, Start(start, np.ones(len(start), dtype=bool)), budget)
    if outcome.error is not None:
        raise outcome.error
    gain = instance.formulation.sign * (refused.value - outcome.value)
    if outcome.feasible and gain > ROUNDOFF_MARGIN * sample.value_roundoff:
        message = f"It is not stationary: a feasible point is better by {number(gain, 2)}."
        return replace(refused, better=frozen(outcome.point), message=message)
    return replace(refused, message=refused.message or NO_EVIDENCE)


def _iterate(penalty: Penalty, polyhedron: Polyhedron, sample: Sample) -> Iterate:
    """The point in a scaling that fits it, under weights a little above its multipliers."""
    iterate = iterate_at(penalty.function(), polyhedron, sample, UNSCALED)
    if not iterate.function.external:
        iterate.bundle.rescale(fitting_scaling(iterate))
    if not sample.penalised:
        return iterate
    penalty.weights, _ = balancing_weights(penalty, polyhedron, sample, iterate.scaling)
    function = penalty.function()
    return iterate_at(function, polyhedron, function.reweighed(sample), iterate.scaling)


def _examine(iterate: Iterate, options: Options) -> Finding:
    for _ in range(SCALINGS):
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
