"""Refusing a model that cannot fit, before anything is allocated for it."""

import os
from contextlib import suppress
from pathlib import Path

from dcmodel.errors import TooLarge
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.printing import describe

BYTES_PER_ENTRY = 100
"""An entry of an array or of a Jacobian, with its indices, adjoint and temporary copies."""


def capacity() -> int:
    """How many entries fit in the memory that this process may use."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(cap)[0] for cap in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min((limit for limit in limits if limit > 0), default=2**34) // BYTES_PER_ENTRY


def too_large(term: Expression, entries: float, what: str) -> TooLarge:
    return TooLarge(
        f"The term {describe(term)}, of shape {term.shape}, takes the model's {what} to "
        f"{entries:,.0f} entries, or about {entries * BYTES_PER_ENTRY / 1e9:,.0f} GB, and there "
        f"is room for {capacity():,}. Check it for an accidental broadcast, use a sparse matrix, "
        "or make the model smaller."
    )
