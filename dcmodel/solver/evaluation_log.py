"""The account of one solve: every evaluation, the budgets, and the best point so far."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dcmodel.arrays import Array, frozen
from dcmodel.backends.cvxpy_clarabel import Backend
from dcmodel.optimality.status import Status
from dcmodel.oracle.function import Function, Sample

KEPT_POINTS = 1000
"""The history keeps the accepted points of problems with at most this many unknowns."""


@dataclass(frozen=True)
class Record:
    """One evaluation of the objective."""

    value: float
    """The objective at the point."""
    step: str
    """Why it was evaluated: start, hop, warmup, smoothing, serious, null, search, correction or
    probe. A global search reports its progress as bound, with its best point and value."""
    gamma: float
    """The model's proximity parameter at the time."""
    p: float
    """Its balance between Δ⁺ and Δ⁻."""
    seconds: float
    """The time since the solve began."""
    violation: float = 0.0
    """The largest constraint violation at the point."""
    accepted: bool = False
    """Whether the centre moved to the point."""
    x: Array | None = field(default=None, repr=False, compare=False)
    """The flat point. A callback always gets it. The history keeps it where ``accepted``, for up
    to 1,000 unknowns."""
    bound: float = field(default=math.nan, compare=False)
    """In the progress of a global search, the value that no feasible point betters."""
    gap: float = field(default=math.nan, compare=False)
    """And the gap between that and the best value."""


class Halt(Exception):
    """A budget or the callback ended the solve, in the middle of whatever step."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Merit(NamedTuple):
    """A point as the user's problem sees it."""

    value: float
    """The objective without penalties, as it is minimised."""
    violation: float
    feasible: bool

    @property
    def rank(self) -> tuple[bool, float, float]:
        """Lower is better: feasible points by value, then the others by violation."""
        if not (math.isfinite(self.value) and math.isfinite(self.violation)):
            return True, math.inf, math.inf
        return not self.feasible, 0.0 if self.feasible else self.violation, self.value


class EvaluationLog:
    """Every evaluation of a solve goes through here."""

    def __init__(
        self,
        merit: Callable[[Function, Sample, Merit | None], Merit],
        sign: float,
        max_evaluations: int,
        time_limit: float,
        observer: Callable[[Record], object] | None,
    ) -> None:
        self._merit_of = merit
        self.sign = sign
        self.history: list[Record] = []
        self.best: Sample | None = None
        self.merit: Merit | None = None
        """That of ``best``."""
        self.first: Sample
        """The start, or the point to which it was moved."""
        self.milestones: list[tuple[float, float]] = []
        """Distances from the origin, and the objective there, on the way out to the centre."""
        self.extent: Array | None = None
        """The largest size of each variable at any centre. None until a method has begun."""
        self._places: dict[int, int] = {}
        self._began = time.perf_counter()
        self.backend = Backend(self._began + time_limit)
        self._max_evaluations = max_evaluations
        self._observer = observer

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def evaluations_left(self) -> int:
        return self._max_evaluations - len(self.history)

    def place(self, sample: Sample) -> int:
        """The index in the history of the latest evaluation at the sample's point that counted."""
        return self._places.get(hash(sample.point.tobytes()), len(self.history) - 1)

    def disown(self, sample: Sample) -> None:
        """Report a point that has turned out to be infeasible as such."""
        if self.best is not None and self.merit is not None and self.best.point is sample.point:
            self.merit = self.merit._replace(feasible=False)

    def check_budgets(self) -> None:
        if len(self.history) >= self._max_evaluations:
            raise Halt(Status.evaluation_limit)
        if self.history and time.perf_counter() >= self.backend.deadline:
            raise Halt(Status.time_limit)

    def evaluate(
        self,
        function: Function,
        point: Array,
        label: str,
        threshold: float = -math.inf,
        parameters: tuple[float, float] = (math.nan, math.nan),
        generic: bool = False,
    ) -> tuple[Sample, bool]:
        """The sample at a point, and whether its value is low enough for it to be accepted.

        A ``serious`` trial that is not accepted is recorded as ``null``.
        """
        self.check_budgets()
        sample = function.sample(point, generic)
        accepted = sample.finite and sample.value <= threshold
        merit = self._merit_of(function, sample, self.merit)
        value, violation, _ = merit
        record = Record(
            self.sign * value + 0.0,
            "null" if label == "serious" and not accepted else label,
            float(parameters[0]),
            float(parameters[1]),
            self.seconds,
            violation,
            bool(accepted),
            frozen(point) if accepted and len(point) <= KEPT_POINTS else None,
        )
        if best := self.merit is None or merit.rank < self.merit.rank:
            self.best = sample.light()
            self.merit = merit
        if best or accepted:
            self._places[hash(point.tobytes())] = len(self.history)
        if label == "start":
            self.first = sample.light()
        self.history.append(record)
        # A start outside the domain is bad input, which is reported before any callback runs.
        if sample.finite or label != "start":
            self._notify(record, point)
        return sample, bool(accepted)

    def account(self, point: Array, compute: Callable[[], tuple[float, float]]) -> None:
        """Make a call of the user's own code for the audit, which gives f and the violation."""
        self.check_budgets()
        value, violation = map(float, compute())
        gamma, p = self.history[-1].gamma, self.history[-1].p
        record = Record(self.sign * value + 0.0, "probe", gamma, p, self.seconds, violation)
        self.history.append(record)
        self._notify(record, point)

    def _notify(self, record: Record, point: Array) -> None:
        if self._observer and self._observer(replace(record, x=frozen(point))):
            raise Halt(Status.interrupted)
