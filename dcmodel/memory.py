"""Refusing a model that cannot fit, before anything is allocated for it."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from dcmodel.errors import TooLarge

BYTES_PER_ENTRY = 100
"""An entry of an array or of a Jacobian, with its indices, adjoint and temporary copies."""
BYTES_PER_NODE = 1500
"""A node of a graph, with what the compiler and the audit keep for it."""


def capacity() -> int:
    """How many entries fit."""
    return limit() // BYTES_PER_ENTRY


def limit() -> int:
    """The bytes that this process may use."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(cap)[0] for cap in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((one for one in (*limits, _container()) if one > 0), default=2**34)


@cache
def _container() -> int:
    with suppress(ValueError, OSError):
        return int(Path("/sys/fs/cgroup/memory.max").read_text())
    return 0


def spare() -> int:
    """The bytes that it may still take, as far as the system tells."""
    with suppress(ImportError, OSError):
        import resource

        mapped, resident = map(int, Path("/proc/self/statm").read_text().split()[:2])
        capped = resource.getrlimit(resource.RLIMIT_AS)[0] == limit()
        return limit() - (mapped if capped else resident) * resource.getpagesize()
    return limit()


def require(needed: float, what: str, remedy: str) -> None:
    if needed > limit():
        raise TooLarge(
            f"{what} would need at least {needed / 1e9:,.1f} GB, and this process may use "
            f"{limit() / 1e9:,.1f} GB. {remedy}, or allow more memory."
        )


def require_entries(function: str, entries: float) -> None:
    """For a function that must number its entries as the model is written."""
    if entries > 1e6:
        what = f"The function {function} would make {entries:,.0f} entries here. They"
        require(entries * BYTES_PER_ENTRY, what, "Check the shapes, use a sparse matrix")


def require_operations(count: int) -> None:
    if count > 1e4:
        require(
            count * BYTES_PER_NODE,
            f"A formula of {count:,} terms",
            "Write its loop with fewer steps, or with arrays, cumsum or dc.lfilter",
        )


@contextmanager
def without_collection() -> Iterator[None]:
    """For work that makes a great many objects and no cycles. Python's collector would go through
    all of them again and again, which doubles the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def exhausted(size: int) -> TooLarge:
    return TooLarge(
        f"Solving this model of {size:,} unknowns needs more than the {limit() / 1e9:,.1f} GB that "
        "this process may use. Make the model smaller or sparser, or allow more memory. The best "
        "point so far, if there was one, is in problem.result."
    )


def too_large(term: str, shape: tuple[int, ...], entries: float, what: str) -> TooLarge:
    return TooLarge(
        f"The term {term}, of shape {shape}, takes the model's {what} to "
        f"{entries:,.0f} entries, or about {entries * BYTES_PER_ENTRY / 1e9:,.0f} GB, and there "
        f"is room for {capacity():,}. Check it for an accidental broadcast, use a sparse matrix, "
        "or make the model smaller."
    )
