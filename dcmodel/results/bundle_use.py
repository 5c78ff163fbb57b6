"""How a solve came by its bundle, in words."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from dcmodel.display.words import counted, number
from dcmodel.results.expansion import Expansion
from dcmodel.solver.evaluation_log import Record

_CLASSIC = (
    "The classic method models f by these cuts alone, and drops far ones when its step gets short."
)
_HIDDEN = (
    "The formula does not show all of f's kinks, so these cuts model the hidden ones. Far cuts "
    "are dropped near a solution, so few may be left at the end."
)
_EXACT = (
    "The formula shows every kink, so the model holds them exactly and needs few cuts. Those that "
    "would hold a step back are deleted. Print the model to see the kinks."
)
_OTHER_STEPS = {
    "search": ("search point",),
    "correction": ("correction",),
    "probe": ("probe",),
    "smoothing": ("point of smoothing", "points of smoothing"),
}


class BundleUse(NamedTuple):
    """It is put into words only when printed, since a solve may have thousands of snapshots."""

    history: Sequence[Record]
    """Of the whole run."""
    centre: int | None
    """The place of the centre in it, or None at the end."""
    weighted: int
    """How many of the elements had a multiplier in the latest step."""
    expansion: Expansion | None

    def lines(self) -> list[tuple[str, list[str]]]:
        records = self._so_far()
        counts = Counter(record.step for record in records)
        steps = [f"{counts['serious']:,} serious (moved)", f"{counts['null']:,} null (stayed)"]
        steps += [counted(counts[s], *nouns) for s, nouns in _OTHER_STEPS.items() if counts[s]]
        weighted = f"{self.weighted or 'none'} of the cuts below had weight in the last step"
        return [
            ("warm-up", [_warm_up(records)]),
            ("steps", [", ".join(steps)]),
            ("in use", [weighted]),
        ]

    def reason(self) -> str:
        """Why the bundle is as small or as large as it is."""
        if self.expansion is None:
            return _CLASSIC
        return _HIDDEN if self.expansion.mixed else _EXACT

    def _so_far(self) -> Sequence[Record]:
        """The records until the method left the centre."""
        if self.centre is None:
            return self.history
        later = range(self.centre + 1, len(self.history))
        return self.history[: next((i for i in later if self.history[i].accepted), None)]


def _warm_up(records: Sequence[Record]) -> str:
    places = [i for i, record in enumerate(records) if record.step == "warmup"]
    if not places:
        return "none"
    work = counted(len(places), "quasi-Newton evaluation")
    centres = [record.value for record in records[: places[-1] + 1] if record.accepted]
    before = [record.value for record in records[: places[0]] if record.accepted]
    if len(centres) == len(before) or not before or not math.isfinite(before[-1]):
        return f"{work}, which left no cuts"
    return f"{work} took f from {number(before[-1])} to {number(centres[-1])}, and left no cuts"
