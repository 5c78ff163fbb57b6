"""The distinct values that the starts of a multistart reached."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from dcmodel.arrays import row_lengths

if TYPE_CHECKING:
    from dcmodel.result import Result

SAME_DIGITS = 1e-6
"""Values that agree to this share of their size are one value."""
SAME_PROGRESS = 1e-5
"""Near 0 digits say nothing, so values may differ by up to this share of what a run gained."""


def levels(runs: Sequence[Result]) -> list[list[Result]]:
    """The runs that ended at a feasible point, grouped by value. They come best first."""
    groups: list[list[Result]] = []
    for run in runs:
        if not (run._feasible and math.isfinite(run.value)):
            continue
        if groups and _same(groups[-1][0], run):
            groups[-1].append(run)
        else:
            groups.append([run])
    return groups


def _same(leader: Result, run: Result) -> bool:
    if leader.status == run.status == "unbounded":
        return True
    doubt = max(_doubt(leader), _doubt(run))
    return math.isclose(leader.value, run.value, rel_tol=SAME_DIGITS, abs_tol=doubt)


def _doubt(run: Result) -> float:
    """By how much f can change within the certificate's radius, in the units of f."""
    if run.certificate is None or run.bundle is None:
        return 0.0
    gained = abs(run.history[0].value - run.value)
    reach = run.certificate.radius * float(row_lengths(run.bundle.subgradients).max())
    return min(reach, SAME_PROGRESS * gained)
