"""Counting how often a rare mechanism acts. The benchmarks read the counts; users never do."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_counts: ContextVar[Counter[str] | None] = ContextVar("counts", default=None)


@contextmanager
def recording() -> Iterator[Counter[str]]:
    """The counts of what happens inside, in this thread."""
    counts: Counter[str] = Counter()
    token = _counts.set(counts)
    try:
        yield counts
    finally:
        _counts.reset(token)


def count(event: str, times: int = 1) -> None:
    if (counts := _counts.get()) is not None:
        counts[event] += times
