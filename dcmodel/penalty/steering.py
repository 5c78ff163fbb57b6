"""Steering the penalty's weights, stage by stage, until a stationary point is feasible.

A weight must exceed its constraint's multiplier, and should not do so by much. A stage that ends
infeasible shows multipliers at their weights, which then grow. One that crawls at a feasible point
has weights far above the multipliers, which then fall.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Mask, sketch
from dcmodel.descent import Descender, Descent
from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.options import Options
from dcmodel.heuristics.assignments import concavity
from dcmodel.optimality.iterate import first_length
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.penalty.penalty import Penalty
from dcmodel.penalty.restoration import Restoration
from dcmodel.penalty.stages import MARGIN, OVERWEIGHT, SWAMPING, Misfit, WeightMonitor
from dcmodel.solver.monitor import Monitor

STAGES = 60
"""The most runs of the method. Weights that grow tenfold in each have by then passed any use."""
GROWTH = 10.0
"""The least factor on the weight of a constraint that a stage has left violated."""
GRADUAL = 0.03
"""The factor on the first weights if a broken constraint has concave kinks, as a limit on the
number of nonzeros has. A heavy weight would fix their branches before f has had its say."""
LOWERINGS, LEAPS = 6, 6
"""How often weights may fall, and a leap be taken back, so that the stages cannot cycle."""
HEADWAY = 0.5
"""A stage that leaves more than this share of the least violation so far is a setback."""
SETBACKS = 3
"""After so many in a row, feasibility is sought alone."""
NARROWING = 100.0
"""The factor by which a radius shrinks if it hides a violation, or a heavy weight's curvature."""


class _Policy(NamedTuple):
    """How the weights are steered for a method."""

    first_weight: float
    """The first weights, over the natural ones. Light ones let f lead to better minima."""
    graduates: bool
    """Whether further stages cost little."""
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
        """The ``monitors`` are asked after each stage's own."""
        self._penalty = penalty
        self._descender = descender
        self._options = options
        self._monitors = monitors
        self._restoration = Restoration(instance, penalty, descender, options, monitors)
        self._policy = _POLICIES[options.method]
        self._lowerings = self._leaps = self._setbacks = self._restorations = 0
        self._least, self._useful = np.inf, penalty.weights
        """The least violation that a stage has left, and the weights that followed it."""
        self._lowered, self._floor = False, 0 * penalty.weights
        """Whether this stage's weights were lowered, and how far they may be from now on."""

    def _choose_first_weights(self, function: Function, first: Sample) -> None:
        penalty = self._penalty
        penalty.size = first_length(first.point)
        penalty.weights = self._policy.first_weight * penalty.natural_weights(function, first)
        if self._policy.graduates and concavity(function, first, of_penalty=True).any():
            penalty.weights = GRADUAL * penalty.weights

    def solve(self, function: Function, first: Sample, resumed: bool) -> Stop:
        penalty, outcome = self._penalty, first
        if not resumed:
            self._choose_first_weights(function, first)
        for _ in range(STAGES):
            function = penalty.function()
            start, _ = self._descender.log.evaluate(function, outcome.point, "search", np.inf)
            if not start.finite:
                break
            may_leap = self._policy.leaps and self._leaps < LEAPS
            may_lower = self._lowerings < LOWERINGS
            watch = WeightMonitor(
                penalty, function, self._descender.log, start, may_lower, may_leap
            )
            monitors = (watch, *self._monitors)
            descent = self._descender.descend(function, start, self._options, *monitors)
            following = self._after(watch, descent, first)
            if isinstance(following, Stop):
                return following
            outcome = following
        return Stop(
            Status.stalled,
            "No penalty on the constraints gave a feasible stationary point. Their gradients may "
            "vanish or be parallel there: restate them, or solve again from another start.",
        )

    def _after(self, watch: WeightMonitor, descent: Descent, first: Sample) -> Sample | Stop:
        """Where the next stage starts, with its weights set, or the end of the solve."""
        penalty, function, centre = self._penalty, watch.function, descent.centre
        stop = descent.stop
        violated = penalty.violated(function, centre)
        radius = stop.certificate and stop.certificate.radius
        lowered = self._lowered
        self._lowered = False
        if stop.final or stop.status is Status.unbounded:
            return stop
        if watch.misfit is Misfit.leapt:
            self._leaps += 1
            return watch.latest
        if violated.any():
            slopes = function.output_slopes(centre, sketch(function.size))[1]
            if not (radius and (penalty.violations(centre) <= radius * slopes)[violated].all()):
                if lowered:
                    self._floor = np.where(violated, GROWTH * penalty.weights, self._floor)
                return self._raise(watch, descent, violated, first, lowered)
        else:
            needed = np.maximum(
                penalty.natural_weights(function, centre), np.abs(descent.multipliers())
            )
            heavy = (penalty.weights > OVERWEIGHT * MARGIN * needed).any()
            if watch.misfit is Misfit.heavy:
                penalty.weights = np.minimum(
                    penalty.weights, np.maximum(MARGIN * needed, self._floor)
                )
                self._lowered, self._lowerings = True, self._lowerings + 1
                return centre
            if not (heavy and radius and self._policy.wide_radius and not self._options.epsilon):
                return stop
        assert radius
        self._options = replace(self._options, epsilon=radius / NARROWING)
        return centre

    def _raise(
        self, watch: WeightMonitor, descent: Descent, violated: Mask, first: Sample, lowered: bool
    ) -> Sample | Stop:
        penalty, function, centre = self._penalty, watch.function, descent.centre
        worst = penalty.violations(centre).max()
        if watch.misfit is Misfit.astray:
            centre = watch.start
        headway = worst <= HEADWAY * self._least
        # Without headway the violation has only moved to other constraints, so all weights grow.
        grown = np.maximum(
            GROWTH * penalty.weights,
            self._policy.first_weight * penalty.natural_weights(function, centre),
        )
        kept = np.maximum(penalty.weights, MARGIN * np.abs(descent.multipliers()))
        penalty.weights = np.where(violated | (not headway), grown, kept)
        # Weights that were too light may have led somewhere worse than where the stage began.
        if penalty.value(watch.start) < penalty.value(centre):
            centre = watch.start
            if lowered:
                return centre
        if headway or not penalty.violated(function, centre).any():
            self._least = min(worst, self._least)
            self._useful = penalty.weights
            self._setbacks = 0
            return centre
        self._setbacks += 1
        if self._setbacks < SETBACKS:
            return centre
        self._useful = penalty.weights = GROWTH * self._useful
        self._setbacks = 0
        restored = self._restoration.restore(function, centre, first)
        if isinstance(restored, Sample):
            # Weights that grew far away, where the constraints were flat, mean nothing here.
            self._restorations += 1
            here, _ = self._descender.log.evaluate(function, restored.point, "search", np.inf)
            if here.finite:
                natural = penalty.natural_weights(function, here)
                most = SWAMPING * GROWTH**self._restorations * natural
                self._useful = penalty.weights = np.minimum(penalty.weights, most)
        return restored
