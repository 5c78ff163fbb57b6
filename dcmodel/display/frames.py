"""The bundle and the history as pandas tables, with the user's variable names."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dcmodel.arrays import Array
from dcmodel.display import extras
from dcmodel.display.words import entry_names

if TYPE_CHECKING:
    from dcmodel.inspection import Bundle
    from dcmodel.result import History

_RECORD = ("value", "step", "gamma", "p", "seconds", "violation", "accepted")


def bundle_frame(bundle: Bundle) -> Any:
    names = entry_names(bundle._layout)
    columns = {
        "value": bundle.values,
        "error": bundle.errors,
        "distance": bundle.distances,
        "plus": bundle.plus,
        "minus": bundle.minus,
        "aggregate": bundle.aggregate,
    }
    names += [f"df/d{name}" for name in names]
    return _frame("element", columns, names, np.hstack([bundle.points, bundle.subgradients]))


def history_frame(history: History) -> Any:
    columns = {name: [getattr(record, name) for record in history] for name in _RECORD}
    kept = {i: record.x for i, record in enumerate(history) if record.x is not None}
    names = entry_names(history._layout) if kept else []
    points = np.full((len(history), len(names)), np.nan)
    for i, point in kept.items():
        points[i] = point
    return _frame("evaluation", columns, names, points)


def _frame(index: str, columns: dict[str, Any], names: list[str], block: Array) -> Any:
    """The fixed columns, then the block. A variable named like one of them gets an underscore."""
    pandas, taken = extras.pandas(), set(columns)
    for i in range(len(names)):
        while names[i] in taken:
            names[i] += "_"
        taken.add(names[i])
    parts = [pandas.DataFrame(columns), pandas.DataFrame(block, columns=names)]
    return pandas.concat(parts, axis=1).rename_axis(index)
