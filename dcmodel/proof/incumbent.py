"""The state of a global search: its best point, its bound, its local solves and its budgets."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcmodel import clock
from dcmodel.arrays import Array, frozen
from dcmodel.bound_audit import measured
from dcmodel.driver.local_solve import solve_local
from dcmodel.driver.outcome import Outcome
from dcmodel.errors import InvalidValue
from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.options import Budget, Options
from dcmodel.formulation.starts import Start
from dcmodel.optimality.status import Status
from dcmodel.proof.gaps import Gap, constant_term
from dcmodel.relaxation.relaxed import Relaxation
from dcmodel.solver.evaluation_log import Halt, Merit, Record

AIM = 0.9
"""The cutoff uses this share of the gap, which leaves room for the last solve's tolerances."""
TRIES = 3
"""So many candidates of a batch may fail the audit."""
SHORT_SOLVE = 300
"""The evaluations of a local solve during the search."""
BRIEF = 1.0
"""The least seconds for local solves that only serve a search."""


class Unbounded(Exception):
    """A local solve has found that f has no lower bound."""


class Incumbent:
    """Values are those of the function that is minimised."""

    def __init__(
        self,
        instance: Instance,
        options: Options,
        budget: Budget,
        observer: Callable[[Record], object] | None,
    ) -> None:
        self.instance = instance
        self.options = options
        self.budget = budget
        self.point: Array | None = None
        self.value = math.inf
        self.outcome: Outcome | None = None
        """The local solve that ended at the point, if one did."""
        self.fallback: Outcome | None = None
        """The least violating one, while no point is feasible."""
        self.bound = -math.inf
        self.boxes = 0
        self.history: list[Record] = []
        self._solves: list[tuple[tuple[Record, ...], int]] = []
        self.qp_solves = 0
        self.trace: list[Record] = []
        formulation = instance.formulation
        self.gap = Gap(
            options.gap, formulation.sign * constant_term(formulation.objective, instance.keyed)
        )
        self.whole = formulation.whole
        self.box = instance.polyhedron.lower, instance.polyhedron.upper
        self.external = any(batch.external for batch in instance.user.batches())
        """Then every call of f is a local solve's, and is counted."""
        self._observer = observer
        self._began = time.perf_counter()
        self._reported = math.inf

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def cutoff(self) -> float:
        """What lies above it need not be searched."""
        return (
            self.value - AIM * self.gap.allowed(self.value) if self.point is not None else math.inf
        )

    @property
    def closed(self) -> bool:
        if self.point is None:
            return self.bound == math.inf
        return self.value - self.bound <= self.gap.allowed(self.value)

    def offer(self, relaxation: Relaxation, points: Array) -> bool:
        """Take the best of some columns, if the user's own formula agrees that it is better."""
        points, values = relaxation.candidates(points)
        worthwhile = (
            self.value - 0.01 * (self.value - self.cutoff) if self.point is not None else math.inf
        )
        for i in values.argsort()[:TRIES]:
            if values[i] < worthwhile and self.take(points[:, i].copy()):
                return True
        return False

    def take(self, point: Array) -> bool:
        there = measured(self.instance.user, point, self.whole, self.box)
        if there is None or there.value >= self.value:
            return False
        near = self.value - there.value <= self.gap.resolution
        self.gap = replace(self.gap, rounding=there.floor, resolution=near * self.gap.resolution)
        self.point, self.value, self.outcome = point, there.value, None
        return True

    def _adopt(self, outcome: Outcome) -> bool:
        """A certified point may be a little worse than one that is not."""
        value, certified = (
            self.instance.formulation.sign * outcome.value,
            bool(outcome.stop.certificate),
        )
        slack = 0.0
        if (
            certified
            and self.point is not None
            and not (self.outcome and self.outcome.stop.certificate)
        ):
            slack = min(outcome.tolerance, (self.value - self.cutoff) / 20)
        if not value <= self.value + slack or (self.outcome and not slack and value == self.value):
            return False
        rounding = 0.0
        if not self.external:
            there = measured(self.instance.user, outcome.point, self.whole, self.box)
            if there is None and not certified:
                return False
            rounding = there.floor if there else 0.0
        self.gap = replace(self.gap, rounding=rounding, resolution=certified * outcome.tolerance)
        self.point, self.value, self.outcome = outcome.point, value, outcome
        return True

    def centre(self, start: Start) -> Array:
        """The best point, or else the start."""
        return self.whole_point(start.point) if self.point is None else self.point

    def whole_point(self, point: Array) -> Array:
        lower, upper = (
            np.where(self.whole, f(side), side)
            for f, side in zip((np.ceil, np.floor), self.box, strict=True)
        )
        return np.asarray(np.clip(np.where(self.whole, point.round(), point), lower, upper) + 0.0)

    def solved(self, start: Start, options: Options, held: bool = True) -> Outcome:
        """A local solve, on the search's account."""
        instance = self.instance
        if held and self.whole.any():
            start = replace(
                start, point=self.whole_point(start.point), chosen=start.chosen | self.whole
            )
            instance = instance.held(start.point)
        outcome = solve_local(instance, start, options)
        self.account(outcome)
        return outcome

    def account(self, outcome: Outcome) -> None:
        before = self.seconds - outcome.seconds
        self._solves.append((outcome.history, len(self.history)))
        self.history += [replace(r, seconds=r.seconds + before) for r in outcome.history]
        self.qp_solves += outcome.qp_solves

    def records_of(self, outcome: Outcome) -> slice:
        first = next(place for records, place in self._solves if records is outcome.history)
        return slice(first, first + len(outcome.history))

    def descend(
        self, start: Start | Array, held: bool = True, brief: bool = False, to_the_end: bool = False
    ) -> Outcome | None:
        """A local solve with the default tolerances. None if its start is outside the domain."""
        self.check_budgets()
        if not isinstance(start, Start):
            start = Start(start, np.ones(len(start), dtype=bool))
        budget = Options.max_evaluations if to_the_end else SHORT_SOLVE + 10 * len(start.point)
        budget = int(min(budget, self._evaluations_left))
        options = Options(max_evaluations=budget, time_limit=self.allowance(brief))
        outcome = self.solved(start, options, held)
        if isinstance(outcome.error, InvalidValue) and math.isnan(outcome.value):
            return None
        if held or not self.whole.any():
            self.hear(outcome)
        if outcome.error is not None:
            raise outcome.error
        if (
            outcome.stop.farkas is not None
            and self.point is None
            and not (held and self.whole.any())
        ):
            self.bound, self.fallback = math.inf, outcome
            raise Halt(Status.infeasible)
        if outcome.stop.status is Status.interrupted:
            raise Halt(Status.interrupted)
        clock.check()
        return outcome

    def allowance(self, brief: bool) -> float:
        """The seconds for local solves."""
        return min(clock.remaining(), max(BRIEF, self.seconds / 4) if brief else math.inf)

    def hear(self, outcome: Outcome) -> None:
        if outcome.stop.status is Status.unbounded:
            self.point, self.outcome = outcome.point, outcome
            self.value = self.instance.formulation.sign * outcome.value
            raise Unbounded
        if outcome.feasible and math.isfinite(outcome.value) and self._adopt(outcome):
            return
        if self.fallback is None or _rank(outcome) < _rank(self.fallback):
            self.fallback = outcome

    @property
    def _evaluations_left(self) -> float:
        return self.budget.evaluations - len(self.history) - self.boxes

    def check_budgets(self) -> None:
        clock.check()
        if self._evaluations_left < 1:
            raise Halt(Status.evaluation_limit)

    def record(self) -> Record:
        sign, known = self.instance.formulation.sign, self.point is not None
        bound = min(self.bound, self.value)
        point = self.point if self.point is not None else self.fallback and self.fallback.point
        return Record(
            sign * self.value + 0.0 if known else math.nan,
            "bound",
            math.nan,
            math.nan,
            self.seconds,
            self.outcome.violation if self.outcome else 0.0 if known else math.nan,
            accepted=self.value < self._reported,
            x=frozen(self.whole_point(np.zeros(len(self.whole))) if point is None else point),
            bound=sign * bound + 0.0,
            gap=self.gap.measured(self.value, bound) if known else 0.0 if self.closed else math.inf,
        )

    def report(self, bound: float = -math.inf) -> None:
        """Take note of a valid bound, tell the observer, and stop if a budget is spent."""
        self.bound = max(self.bound, bound)
        record = self.record()
        self._reported = self.value
        self.trace.append(replace(record, x=None))
        if self._observer is not None and self._observer(record):
            self._observer = None
            raise Halt(Status.interrupted)
        if not self.closed:
            self.check_budgets()


def _rank(outcome: Outcome) -> tuple[bool, float, float]:
    return Merit(0.0 * outcome.value, outcome.violation, False).rank
