"""What one local solve came to."""

import math
from dataclasses import dataclass

import numpy as np

from dcmodel.arrays import Array
from dcmodel.driver.snapshot_buffer import SnapshotData
from dcmodel.model.scaling import Scaling
from dcmodel.optimality.status import Status, Stop
from dcmodel.solver.evaluation_log import Record


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one start came to. ``error`` is an exception that the caller must still raise."""

    stop: Stop
    point: Array
    value: float
    violation: float
    feasible: bool
    history: tuple[Record, ...]
    qp_solves: int
    seconds: float
    final: SnapshotData | None
    """None only if no point had a finite value."""
    snapshots: tuple[SnapshotData, ...]
    centres: int
    """How many snapshots there would be if memory allowed."""
    radius: float | None
    """The method's ε in its scaling, if it follows the scales of the problem."""
    weights: Array
    """The penalty's weights."""
    error: BaseException | None = None
    hopped: bool = False
    tolerance: float = 0.0
    """By how much another value must be lower to count as better."""
    scaling: Scaling | None = None
    """The one that all descents had from first to last, if there was one."""
    exact: bool = False
    """Whether the tolerances were the default ones."""


def unstarted(point: Array, seconds: float) -> Outcome:
    """That of a solve whose time was up before its model was compiled."""
    stop = Stop(
        Status.time_limit,
        "The time was up before the model was compiled, so this is the start, with no value. "
        "Raise time_limit.",
    )
    nan = math.nan
    return Outcome(stop, point, nan, nan, False, (), 0, seconds, None, (), 0, None, np.zeros(0))
