"""What a solve leaves for the next one of the same problem.

The same data have the same certificate. A scaling is taken over only if it fitted throughout the
last solve, and neither the start nor a parameter has changed by much.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcmodel.arrays import Array, length
from dcmodel.driver.outcome import Outcome
from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.options import Options
from dcmodel.model.scaling import Scaling
from dcmodel.optimality.certificate import data_of
from dcmodel.solver.evaluation_log import EvaluationLog, Halt, Merit, Record

SIMILAR = 0.5
"""Two arrays are similar if they differ by at most this share of the shorter one's length."""


@dataclass(frozen=True, eq=False)
class Solved:
    instance: Instance
    options: Options
    start: Array
    outcome: Outcome

    def scaling_for(self, instance: Instance, start: Array) -> Scaling | None:
        scaling = self.outcome.scaling
        if scaling is None or not all(
            _similar(v, self.instance.values[p]) for p, v in instance.values.items()
        ):
            return None
        new, *known = map(scaling.scale_step, (start, self.start, self.outcome.point))
        return scaling if any(_similar(new, point) for point in known) else None

    def repeated(
        self,
        instance: Instance,
        start: Array,
        options: Options,
        observer: Callable[[Record], object] | None,
    ) -> Outcome | None:
        """The same outcome after one evaluation, if the solve starts at its certified point and
        nothing has changed. A function of the user's may have changed unseen."""
        outcome = self.outcome
        certificate = outcome.stop.certificate
        if certificate is None or certificate.derivatives != "symbolic" or outcome.final is None:
            return None
        there = (outcome.point, instance.formulation.symmetrised(outcome.point))
        if not (
            any(np.array_equal(start, point) for point in there) and self._same(instance, options)
        ):
            return None
        sign = instance.formulation.sign
        merit = Merit(sign * outcome.value, outcome.violation, outcome.feasible)
        log = EvaluationLog(lambda *_: merit, sign, 1, np.inf, observer)
        with np.errstate(all="ignore"), suppress(Halt):
            log.evaluate(data_of(certificate).function, outcome.point, "start", np.inf)
        final = replace(outcome.final, evaluation=0)
        history = tuple(log.history)
        return replace(outcome, history=history, qp_solves=0, seconds=log.seconds, final=final)

    def _same(self, instance: Instance, options: Options) -> bool:
        before = self.instance
        limits: dict[str, Any] = {
            "max_evaluations": 1,
            "time_limit": 0.0,
            "verbose": False,
            "callback": None,
        }
        return (
            instance.polyhedron is before.polyhedron
            and all(np.array_equal(value, before.values[p]) for p, value in instance.values.items())
            and replace(options, **limits) == replace(self.options, **limits)
            and not options.keep_models
        )


def _similar(first: Array, second: Array) -> bool:
    first, second = np.ravel(first), np.ravel(second)
    return length(first - second) <= SIMILAR * min(length(first), length(second))
