"""Watching one stage of a penalty, to end it as soon as its weights have proved wrong."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from dcmodel.arrays import Array, length, sketch
from dcmodel.formulation.options import Options
from dcmodel.optimality.iterate import Iterate, first_length
from dcmodel.optimality.status import Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.penalty.penalty import Penalty
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.method import Method
from dcmodel.solver.state import Stage

Descend = Callable[[Function, Sample, Options, Stage | None], tuple[Stop, Method]]
"""Runs the bundle method until it stops or the stage is over."""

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
class Watch:
    """The `Stage` of one run under fixed weights."""

    penalty: Penalty
    function: Function
    log: EvaluationLog
    start: Sample
    may_lower: bool
    may_leap: bool
    misfit: Misfit | None = None

    def __post_init__(self) -> None:
        self.latest, self._count, self._fall = self.start, 0, 0.0
        self._owed = False

    def futile(self, iterate: Iterate) -> bool:
        return bool(self.penalty.violated(self.function, iterate.centre).any())

    def over(self, iterate: Iterate) -> bool:
        self._count += 1
        self.misfit = self._misfit(iterate)
        if self.misfit is not Misfit.leapt:
            self.latest, self._fall = iterate.centre, self.latest.value - iterate.centre.value
        return self.misfit is not None

    def _misfit(self, iterate: Iterate) -> Misfit | None:
        penalty, centre, before = self.penalty, iterate.centre, self.latest
        violations = penalty.violations(centre)
        paid, fall = float(penalty.weights @ violations), before.value - centre.value
        long = length(centre.point - before.point) > first_length(before.point)
        if (
            self.may_leap
            and self._count > 1
            and long
            and paid > WORSE * penalty.weights @ penalty.violations(before)
        ):
            return Misfit.leapt
        if self._astray(centre, violations):
            far = length(centre.point) >= ASTRAY * first_length(self.start.point)
            return Misfit.astray if far else Misfit.light
        if (
            not self.may_leap
            and fall < min(SETTLED * paid, self._fall / 2)
            and self.futile(iterate)
        ):
            return Misfit.light
        # A look that an infeasible centre has spoilt is made up for at the next feasible one.
        if self._count % PATIENCE and (not self._owed or self.futile(iterate)):
            return None
        self._owed = self.may_lower and self.futile(iterate)
        ratios = penalty.weights / penalty.natural_weights(self.function, centre)
        if (ratios < 1 / SWAMPING).any() and (
            ratios[penalty.violated(self.function, centre)] < 1 / SWAMPING
        ).any():
            return Misfit.light
        recent = self.log.history[-2 * PATIENCE :]
        crawling = 3 * sum(not record.accepted for record in recent) >= len(recent)
        if not crawling and abs(centre.value) <= VANISHED * abs(self.log.first.outputs[0].item()):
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
