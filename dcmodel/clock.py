"""The deadline of the solve in hand, for the loops that lie between two evaluations."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """The deadline has passed."""


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """``deadline`` is on the scale of `time.perf_counter`."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


@contextmanager
def for_at_most(seconds: float) -> Iterator[None]:
    """Leaves the block quietly after so long. The present deadline still raises."""
    with suppress(OutOfTime), until(min(time.perf_counter() + seconds, _deadline.get())):
        yield
    check()


def check() -> None:
    if time.perf_counter() >= _deadline.get():
        raise OutOfTime


def remaining() -> float:
    return max(_deadline.get() - time.perf_counter(), 0.0)
