"""The state of the bundle method."""

from dataclasses import dataclass

from dcmodel.arrays import Array
from dcmodel.optimality.iterate import Iterate, first_length
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Sample
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.proximity import Proximity


@dataclass(eq=False)
class State(Iterate):
    """An iterate whose evaluations go into a solve's log, with the paper's local parameters."""

    log: EvaluationLog
    proximity: Proximity
    p: float
    """The weight of Δ⁺ in the blend."""
    epsilon: float = 0.0
    phi: float = 0.0
    """The least linearisation error, or change in f, that means anything."""

    @property
    def first_size(self) -> float:
        return first_length(self.log.first.point)

    def _sample(self, point: Array, label: str, threshold: float, generic: bool) -> Sample:
        parameters = (self.proximity.gamma, self.p)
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
