"""Descents under a penalty, until one ends at a feasible point.

One usually does, since the weights follow the multipliers within it. If it ends infeasible, the
weights grow tenfold and another begins. If that keeps failing, feasibility is sought alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Array, Mask, sketch
from dcmodel.descent import Descender, Descent
from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.options import Options
from dcmodel.heuristics.assignments import concavity
from dcmodel.optimality.iterate import first_length
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.penalty.balance import balancing_weights
from dcmodel.penalty.penalty import Penalty
from dcmodel.penalty.restoration import Restoration
from dcmodel.penalty.weight_rule import HEADWAY, MARGIN, OVERWEIGHT, SWAMPING, Misfit, WeightRule
from dcmodel.solver.monitor import Monitor

DESCENTS = 60
"""The most of them. Weights that grow tenfold after each have by then passed any use."""
GROWTH = 10.0
"""The least factor on the weight of a constraint that a descent has left violated."""
GRADUAL = 0.03
"""The factor on the first weights if a broken constraint has concave kinks, as a limit on the
number of nonzeros has. A heavy weight would fix their branches before f has had its say."""
LEAPS = 6
"""How often a leap may be taken back, so that the descents cannot cycle."""
SETBACKS = 3
"""After so many descents in a row without headway, feasibility is sought alone."""
NARROWING = 100.0
"""The factor by which a radius shrinks if it hides a violation, or a heavy weight's curvature."""
ACTIVE = 1e3
"""A start is on a constraint if it is within so many of its allowances."""


class _Policy(NamedTuple):
    """How the weights are steered for a method."""

    first_weight: float
    """The first weights, over the natural ones. Light ones let f lead to better minima."""
    graduates: bool
    """Whether raising them costs little."""
    leaps: bool
    """Whether one long step may leave the constraints far behind."""
    wide_radius: bool
    """Whether the default ε is so wide that a heavy penalty's curvature cancels slopes in it."""


_POLICIES = {
    "structured": _Policy(0.5, graduates=True, leaps=False, wide_radius=False),
    "classic": _Policy(5.0, graduates=False, leaps=True, wide_radius=True),
}


class Steering:
    def __init__(
        self,
        instance: Instance,
        penalty: Penalty,
        descender: Descender,
        options: Options,
        monitors: Sequence[Monitor] = (),
    ) -> None:
        """The ``monitors`` are asked after the rule for the weights."""
        self._penalty = penalty
        self._descender = descender
        self._options = options
        self._monitors = monitors
        self._restoration = Restoration(instance, penalty, descender, options, monitors)
        self._policy = _POLICIES[options.method]
        self._leaps = self._setbacks = self._restorations = 0
        self._least, self._useful = np.inf, penalty.weights
        """The least violation that a descent has left, and the weights that followed it."""

    def solve(self, first: Sample, resumed: bool) -> Stop:
        """If ``resumed``, the weights have served before, and are kept."""
        penalty = self._penalty
        rule = WeightRule(penalty, light=not resumed and self._choose_first_weights(first))
        outcome: Sample | Stop = first
        for _ in range(DESCENTS):
            if isinstance(outcome, Stop):
                return outcome
            function = penalty.function()
            if not (start := function.reweighed(outcome)).finite:
                break
            rule.may_leap = self._policy.leaps and self._leaps < LEAPS
            descent = self._descender.descend(function, start, self._options, rule, *self._monitors)
            outcome = self._after(rule, descent, first)
        return Stop(
            Status.stalled,
            "No penalty on the constraints gave a feasible stationary point. Their gradients may "
            "vanish or be parallel there: restate them, or solve again from another start.",
        )

    def _choose_first_weights(self, first: Sample) -> bool:
        """Returns whether they are light. They are not if they would draw a solution away."""
        penalty, function = self._penalty, self._penalty.function()
        penalty.size = first_length(first.point)
        natural = penalty.natural_weights(function, first)
        near = np.abs(first.residuals) <= ACTIVE * penalty.allowances(function, first)
        if near.any() and not penalty.violated(function, first).any():
            weights, balanced = balancing_weights(penalty, self._descender.polyhedron, first)
            if balanced:
                penalty.weights = weights
                return False
        penalty.weights = self._policy.first_weight * natural
        if self._policy.graduates and concavity(function, first, part=2).any():
            penalty.weights = GRADUAL * penalty.weights
        return True

    def _after(self, rule: WeightRule, descent: Descent, first: Sample) -> Sample | Stop:
        """Where the next descent starts, with its weights set, or the end of the solve."""
        penalty, function = self._penalty, self._penalty.function()
        stop, centre = descent.stop, descent.centre
        violated = penalty.violated(function, centre)
        radius = stop.certificate and stop.certificate.radius
        if stop.final or stop.status is Status.unbounded:
            return stop
        if rule.misfit is Misfit.leapt:
            self._leaps += 1
            return rule.latest
        if violated.any():
            slopes = function.output_slopes(centre, sketch(function.size))[1]
            if not (radius and (penalty.violations(centre) <= radius * slopes)[violated].all()):
                return self._raise(rule, descent, violated, first)
        elif not (radius and self._policy.wide_radius and not self._options.epsilon):
            return stop
        else:
            needed = np.maximum(
                penalty.natural_weights(function, centre), abs(descent.multipliers())
            )
            if (penalty.weights <= OVERWEIGHT * MARGIN * needed).all():
                return stop
        assert radius
        self._options = replace(self._options, epsilon=radius / NARROWING)
        return centre

    def _raise(
        self, rule: WeightRule, descent: Descent, violated: Mask, first: Sample
    ) -> Sample | Stop:
        penalty, function, centre = self._penalty, self._penalty.function(), descent.centre
        rule.failed(violated)
        worst = penalty.violations(centre).max()
        if rule.misfit is Misfit.astray:
            centre = rule.anchor
        headway = worst <= HEADWAY * self._least
        # Without headway the violation has only moved to other constraints, so all weights grow.
        rising = violated | (not headway)
        kept = np.maximum(penalty.weights, MARGIN * np.abs(descent.multipliers()))
        least = np.where(rising, GROWTH * penalty.weights, kept)

        def weights_at(sample: Sample) -> Array:
            natural = self._policy.first_weight * penalty.natural_weights(function, sample)
            return np.maximum(least, rising * natural)

        penalty.weights = weights_at(centre)
        # Weights that were too light may have led somewhere worse than the anchor.
        if penalty.value(rule.anchor) < penalty.value(centre):
            centre = rule.anchor
            penalty.weights = weights_at(centre)
        if headway or not penalty.violated(function, centre).any():
            self._least = min(worst, self._least)
            self._useful = penalty.weights
            self._setbacks = 0
            return centre
        self._setbacks += 1
        return centre if self._setbacks < SETBACKS else self._restore(function, centre, first)

    def _restore(self, function: Function, centre: Sample, first: Sample) -> Sample | Stop:
        penalty = self._penalty
        self._useful = penalty.weights = GROWTH * self._useful
        self._setbacks = 0
        restored = self._restoration.restore(function, centre, first)
        if isinstance(restored, Stop):
            return restored
        # Weights that grew far away, where the constraints were flat, mean nothing here.
        self._restorations += 1
        here, _ = self._descender.log.evaluate(function, restored.point, "search", np.inf)
        if here.finite:
            most = SWAMPING * GROWTH**self._restorations * penalty.natural_weights(function, here)
            self._useful = penalty.weights = np.minimum(penalty.weights, most)
        return here
