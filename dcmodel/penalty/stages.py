"""Watching one stage of a penalty, to end it as soon as its weights have proved wrong."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from dcmodel import tally
from dcmodel.arrays import Array, length, sketch
from dcmodel.optimality.iterate import Iterate, first_length
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.penalty.penalty import Penalty
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.monitor import Gains, Monitor
from dcmodel.solver.state import State

MARGIN = 5.0
"""A weight is set to this many times the multiplier that it is expected to meet."""
OVERWEIGHT = 10.0
"""Weights this many times too large make the steps crawl along curved constraints."""
SWAMPING = 1e3
"""Weights this many times too large, or too small, are wrong even if no step fails."""
VANISHED = 1e-12
"""Below this share of its first value, f takes its multipliers to 0 with it, and no weight fits."""
PATIENCE = 6
"""The centres between two looks at the weights."""
SETTLED = 1e-2
"""An infeasible stage has settled once its shrinking gains are under this share of the penalty."""
ASTRAY = 100.0
"""A centre this many times further out than the stage's start must still be nearly feasible."""
WORSE = 10.0
"""The factor by which the violation must have grown for that, or for a leap."""


class Misfit(Enum):
    """Why a stage was cut short."""

    heavy = auto()
    light = auto()
    astray = auto()
    leapt = auto()


@dataclass(eq=False)
class WeightMonitor(Monitor):
    """Watches one descent under fixed weights."""

    penalty: Penalty
    function: Function
    log: EvaluationLog
    start: Sample
    may_lower: bool
    may_leap: bool
    misfit: Misfit | None = None

    def __post_init__(self) -> None:
        self.latest = self.start
        self._gains = Gains()
        self._gains.note(self.start.value)
        self._owed = False

    def converged(self, state: State) -> Stop | None:
        """At an infeasible centre more stages follow, so a certificate would be wasted."""
        return Stop(Status.stalled) if self._infeasible(state) else None

    def moved(self, state: State) -> Stop | None:
        self._gains.note(state.centre.value)
        self.misfit = self._misfit(state)
        if self.misfit is not Misfit.leapt:
            self.latest = state.centre
        if self.misfit is None:
            return None
        tally.count(f"penalty: stage ended, {self.misfit.name}")
        return Stop(Status.stalled)

    def _infeasible(self, iterate: Iterate) -> bool:
        return bool(self.penalty.violated(self.function, iterate.centre).any())

    def _misfit(self, iterate: Iterate) -> Misfit | None:
        penalty, centre, before = self.penalty, iterate.centre, self.latest
        violations = penalty.violations(centre)
        paid = float(penalty.weights @ violations)
        moves = len(self._gains) - 1
        long = length(centre.point - before.point) > first_length(before.point)
        if (
            self.may_leap
            and moves > 1
            and long
            and paid > WORSE * penalty.weights @ penalty.violations(before)
        ):
            return Misfit.leapt
        if self._astray(centre, violations):
            far = length(centre.point) >= ASTRAY * first_length(self.start.point)
            return Misfit.astray if far else Misfit.light
        settled = self._gains.fading(SETTLED * paid, share=0.5)
        if not self.may_leap and settled and self._infeasible(iterate):
            return Misfit.light
        # A look that an infeasible centre has spoilt is made up for at the next feasible one.
        if moves % PATIENCE and (not self._owed or self._infeasible(iterate)):
            return None
        self._owed = self.may_lower and self._infeasible(iterate)
        ratios = penalty.weights / penalty.natural_weights(self.function, centre)
        if (ratios < 1 / SWAMPING).any() and (
            ratios[penalty.violated(self.function, centre)] < 1 / SWAMPING
        ).any():
            return Misfit.light
        recent = self.log.history[-2 * PATIENCE :]
        crawling = 3 * sum(not record.accepted for record in recent) >= len(recent)
        if not crawling and abs(centre.value) <= VANISHED * abs(self.log.first.objective):
            return None
        heavy = (ratios > MARGIN * (OVERWEIGHT if crawling else SWAMPING)).any()
        return Misfit.heavy if heavy and self.may_lower and not self._owed else None

    def _astray(self, centre: Sample, violations: Array) -> bool:
        """Whether f has drawn the centre away from the constraints, with no end in sight."""
        penalty, start = self.penalty, self.start
        grown = violations > WORSE * penalty.violations(start)
        if not grown.any():
            return False
        far = length(centre.point) >= ASTRAY * first_length(start.point)
        sizes = np.abs(centre.point) / ASTRAY if far else np.maximum(np.abs(start.point), 1.0)
        terms = self.function.output_slopes(
            centre if far else start, sizes[:, None] * sketch(len(sizes))
        )[1]
        grown &= (violations > terms) & (far | (terms > 0))
        return bool(grown.any() and (grown & penalty.violated(self.function, centre)).any())
