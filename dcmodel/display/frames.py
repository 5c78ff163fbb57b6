"""Pandas tables, with the user's variable names."""

from typing import Any

from dcmodel.arrays import Array
from dcmodel.display import extras


def frame(index: str, columns: dict[str, Any], names: list[str], block: Array) -> Any:
    """The fixed columns, then the block. A variable named like one of them gets an underscore."""
    pandas, taken = extras.pandas(), set(columns)
    for i in range(len(names)):
        while names[i] in taken:
            names[i] += "_"
        taken.add(names[i])
    parts = [pandas.DataFrame(columns), pandas.DataFrame(block, columns=names)]
    return pandas.concat(parts, axis=1).rename_axis(index)
