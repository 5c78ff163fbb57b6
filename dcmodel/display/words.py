"""Numbers, counts and tables as short text."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

Layout = Sequence[tuple[str, tuple[int, ...]]]
"""The name and the shape of each variable."""

GAP = "..."
LINES = 6
"""The most constraints, variables or distinct values that a summary lists."""
ROWS = 11


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Summary(NamedTuple):
    """What is said about an object, whether as text or as HTML."""

    title: str
    fields: Sequence[tuple[str, Sequence[str]]] = ()
    """Each label with its lines."""
    table: Table | None = None
    note: str = ""


def number(value: float, digits: int = 6) -> str:
    """A large one, such as a timestamp, is written out where that takes no more room."""
    if isinstance(value, complex):
        return f"{value + 0:.{min(digits, 4)}g}"
    if digits >= 6 and 10**digits <= abs(value) < 1e11:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def shortened(text: str, limit: int) -> str:
    """One printable line. Names come from users, and may hold line breaks or terminal codes."""
    text = text if len(text) <= limit else text[: limit - len(GAP)] + GAP
    return "".join(c if c.isprintable() else " " for c in text)


def ends(count: int, most: int) -> list[int | None]:
    """At most ``most`` of the first and last positions, with None for those left out."""
    if count <= most:
        return list(range(count))
    return [*range(most // 2), None, *range(count - (most - 1) // 2, count)]


def first(lines: Sequence[str], total: int) -> list[str]:
    """The lines, and a count of those among ``total`` that they leave out."""
    return [*lines, f"and {total - len(lines):,} more"] if total > len(lines) else list(lines)


def entries(array: Any, most: int = 6, digits: int = 6) -> str:
    """An array on one line. A large matrix shows its first and last entries, and its shape."""
    array = np.asarray(array)
    if not array.ndim:
        return number(1.0 * array.item(), digits)
    if array.ndim > 1 and array.size <= most:
        return f"[{', '.join(entries(row, most, digits) for row in array)}]"
    shown = (GAP if i is None else number(array.flat[i], digits) for i in ends(array.size, most))
    return f"[{', '.join(shown)}]" + (f", shape {array.shape}" if array.ndim > 1 else "")


def subscript(index: Sequence[int]) -> str:
    return f"[{', '.join(map(str, index))}]" if len(index) else ""


def entry_names(layout: Layout) -> list[str]:
    """A name for each entry of a flat point, such as x[0]. A repeated name gets a number."""
    names, used = [], set()
    for given, shape in layout:
        name, copy = given, 1
        while name in used:
            copy += 1
            name = f"{given}#{copy}"
        used.add(name)
        names += [name + subscript(index) for index in np.ndindex(shape)]
    return names


def assignments(layout: Layout, point: Any, most: int = 4) -> list[str]:
    """``name = value`` for the first few variables. The two parts of a complex one share a line."""
    values: list[tuple[str, Any]] = []
    start = 0
    for name, shape in layout:
        value = point[start : start + math.prod(shape)].reshape(shape)
        start += value.size
        whole = name.removesuffix(".imag")
        if whole != name and values and values[-1][0] == f"{whole}.real":
            name, value = whole, values.pop()[1] + 1j * value
        values.append((name, value))
    lines = [f"{shortened(name, 24)} = {entries(value)}" for name, value in values[:most]]
    return first(lines, len(values))
