"""Why a solve ended."""

from dataclasses import dataclass
from enum import StrEnum

from dcmodel.arrays import Array
from dcmodel.optimality.certificate import Certificate


class Status(StrEnum):
    """How a solve ended. The successes are `stationary`, with a certificate, and `optimal`.

    It equals its name, as in ``result.status == "stationary"``. Each has an upper-case alias.
    """

    stationary = "stationary"
    """Feasible and stationary, with a certificate."""
    optimal = "optimal"
    """A global search has closed its gap."""
    stalled = "stalled"
    """No further progress, and no evidence for another status. An infimum at infinity ends so, and
    so does a hop that was given up."""
    unbounded = "unbounded"
    """The objective keeps improving at feasible points, and does not level off."""
    infeasible = "infeasible"
    """Linear constraints provably contradict each other, or the violation of the others has a
    certified local minimum above 0, or a global search has proved it. The message names them."""
    evaluation_limit = "evaluation_limit"
    """The evaluations are used up."""
    time_limit = "time_limit"
    """The time is used up."""
    interrupted = "interrupted"
    """By Ctrl-C, the callback, or the death of a worker process."""

    STATIONARY = stationary
    OPTIMAL = optimal
    STALLED = stalled
    UNBOUNDED = unbounded
    INFEASIBLE = infeasible
    EVALUATION_LIMIT = evaluation_limit
    TIME_LIMIT = time_limit
    INTERRUPTED = interrupted


BETTER_POINTS = "If f is not convex, there may be better points: "


def better_points(option: str) -> str:
    advice = f"{BETTER_POINTS}pass {option} to look for them."
    return f"The point is stationary, with a certificate. {advice}"


_ADVICE = {
    Status.stationary: better_points("starts="),
    Status.stalled: "No further progress was possible, and stationarity could not be certified. "
    "Solve again from this point or another, rescale the model, or loosen epsilon and delta.",
    Status.unbounded: "The objective keeps improving without limit. "
    "Check its signs, or add bounds or constraints.",
    Status.evaluation_limit: "The evaluations are used up. Solve again to go on from the best "
    "point, or raise max_evaluations.",
    Status.time_limit: "The time is used up. Solve again to go on from the best point, or raise "
    "time_limit.",
    Status.interrupted: "The solve was interrupted. Solve again to go on from the best point.",
}


@dataclass(frozen=True)
class Stop:
    status: Status
    cause: str = ""
    """A message in place of the usual one for the status."""
    certificate: Certificate | None = None
    final: bool = False
    """Whether the cause would end any further descent too."""
    farkas: Array | None = None
    """For contradictory linear constraints, a multiplier for each row of the polyhedron."""

    @property
    def message(self) -> str:
        return self.cause or _ADVICE[self.status]
