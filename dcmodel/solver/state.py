"""The state of the bundle method."""

from dataclasses import dataclass
from typing import Protocol

from dcmodel.arrays import Array
from dcmodel.optimality.iterate import Iterate, first_length
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Sample
from dcmodel.solver.evaluation_log import EvaluationLog


class Stage(Protocol):
    """One of several runs of a method, as under a penalty. It may end early."""

    def over(self, iterate: Iterate) -> bool:
        """Whether to end at this new centre."""

    def futile(self, iterate: Iterate) -> bool:
        """Whether a search and a certificate would be wasted here, since more stages follow."""


@dataclass(eq=False)
class State(Iterate):
    """An iterate whose evaluations go on a solve's account, with the method's γ and p."""

    log: EvaluationLog
    gamma: float
    p: float
    stage: Stage | None = None

    @property
    def first_size(self) -> float:
        return first_length(self.log.first.point)

    def _sample(self, point: Array, label: str, threshold: float, generic: bool) -> Sample:
        parameters = (self.gamma, self.p)
        return self.log.evaluate(self.function, point, label, threshold, parameters, generic)[0]

    def stalled(self) -> Stop:
        """An honest stop, with its likely cause."""
        if self.outside:
            return Stop(
                Status.stalled,
                f"The steps keep leaving the domain: {self.outside}. Add bounds or linear "
                "constraints that keep the point inside it.",
            )
        if self.function.program.derivatives == "given":
            return Stop(
                Status.stalled,
                "No further progress was possible, and stationarity could not be certified. Check "
                "the external subgradient against finite differences, and that the function is "
                "continuous and free of noise. If so, solve again, or loosen epsilon and delta.",
            )
        return Stop(Status.stalled)
