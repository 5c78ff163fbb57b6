"""The record of every evaluation of a solve."""

import math
from collections import Counter
from typing import Any

import numpy as np

from dcmodel.display.frames import frame
from dcmodel.display.text import as_text
from dcmodel.display.words import (
    GAP,
    ROWS,
    Layout,
    Summary,
    Table,
    counted,
    ends,
    entry_names,
    number,
)
from dcmodel.formulation.formulation import Instance
from dcmodel.solver.evaluation_log import Record

_COLUMNS = ("value", "step", "gamma", "p", "seconds", "violation", "accepted")


class History(tuple[Record, ...]):
    """One `Record` for each evaluation, in order."""

    _layout: Layout = ()

    def to_dataframe(self) -> Any:
        """The records as a pandas table."""
        columns = {name: [getattr(record, name) for record in self] for name in _COLUMNS}
        kept = {i: record.x for i, record in enumerate(self) if record.x is not None}
        names = entry_names(self._layout) if kept else []
        points = np.full((len(self), len(names)), np.nan)
        for i, point in kept.items():
            points[i] = point
        return frame("evaluation", columns, names, points)

    def __repr__(self) -> str:
        return as_text(_summary(self))


def history_of(instance: Instance, records: Any) -> History:
    history = History(records)
    history._layout = instance.formulation.layout
    return history


def _summary(history: History) -> Summary:
    counts = Counter(record.step for record in history)
    title = f"History: {counted(len(history), 'evaluation')}"
    if not history:
        return Summary(title)
    header = ["", "step", "value", "gamma", "p", "seconds", "violation"]
    width = len(header) - (not any(record.violation for record in history))
    rows = [
        [GAP] * width if i is None else [str(i), *record_cells(history[i])][:width]
        for i in ends(len(history), ROWS)
    ]
    title += f" ({', '.join(f'{count:,} {step}' for step, count in counts.items())})"
    return Summary(title, table=Table(header[:width], rows))


def record_cells(record: Record) -> list[str]:
    """The step, the value, γ, p, the seconds and the violation."""
    gamma, p = ("-" if math.isnan(v) else number(v, 3) for v in (record.gamma, record.p))
    seconds, violation = f"{record.seconds:.3f}", number(record.violation, 2)
    return [record.step, number(record.value, 10), gamma, p, seconds, violation]
