"""The distinct values that the starts of a multistart reached."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from dcmodel.display.words import LINES, counted, number, shortened
from dcmodel.optimality.status import Status
from dcmodel.search.hops import GIVEN_UP

SAME_DIGITS = 1e-6
"""Values that agree to this share of their size are one value."""
SAME_PROGRESS = 1e-5
"""Near 0 digits say nothing, so values may differ by up to this share of what a run gained."""


class Ending(NamedTuple):
    """How one start ended."""

    status: Status
    value: float
    feasible: bool
    doubt: float
    """By how much f can change within the certificate's radius."""
    message: str


def _levels(runs: Sequence[Ending]) -> list[list[Ending]]:
    """The runs that ended at a feasible point, grouped by value. They come best first."""
    groups: list[list[Ending]] = []
    for run in runs:
        if not (run.feasible and math.isfinite(run.value)):
            continue
        if groups and _same(groups[-1][0], run):
            groups[-1].append(run)
        else:
            groups.append([run])
    return groups


def _same(leader: Ending, run: Ending) -> bool:
    if leader.status == run.status == "unbounded":
        return True
    doubt = max(leader.doubt, run.doubt)
    return math.isclose(leader.value, run.value, rel_tol=SAME_DIGITS, abs_tol=doubt)


def reached(runs: Sequence[Ending]) -> list[str]:
    groups = _levels(runs)
    lines = [
        f"{len(group):,} reached {number(group[0].value, 8)}{_statuses(group)}"
        for group in groups[:LINES]
    ]
    if rest := groups[LINES:]:
        lines.append(f"{sum(map(len, rest)):,} reached {counted(len(rest), 'worse value')}")
    lost = [run for run in runs if not (run.feasible and math.isfinite(run.value))]
    if infeasible := [run for run in lost if math.isfinite(run.value)]:
        lines.append(f"{len(infeasible):,} found no feasible point{_statuses(infeasible)}")
    if failed := [run for run in lost if not math.isfinite(run.value)]:
        lines.append(f"{len(failed):,} failed: {shortened(failed[0].message, 200)}")
    return lines


def hopped_to(runs: Sequence[Ending]) -> list[str]:
    """A hop that was given up has reached no level."""
    finished = [run for run in runs if run.message != GIVEN_UP]
    lost = len(runs) - len(finished)
    return reached(finished) + [f"{lost:,} found nothing better"] * bool(lost)


def _statuses(runs: Sequence[Ending]) -> str:
    """The runs that are not stationary, as a remark."""
    counts = Counter(run.status for run in runs if run.status is not Status.stationary)
    return f" ({', '.join(f'{n:,} {status}' for status, n in counts.items())})" if counts else ""
