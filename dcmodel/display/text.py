"""Summaries as plain text. Our own words are ASCII, which every console can print."""

import textwrap

from dcmodel.display.words import Summary, shortened

WIDTH = 100


def _wrapped(text: str, opening: str = "") -> list[str]:
    rest = " " * (len(opening) + 2) if opening else ""
    return textwrap.wrap(
        shortened(text, 10 * WIDTH),
        WIDTH,
        initial_indent=opening,
        subsequent_indent=rest,
        break_on_hyphens=False,
    )


def as_text(summary: Summary) -> str:
    lines = _wrapped(summary.title)
    indent = max((len(label) for label, _ in summary.fields), default=0)
    for label, entries in summary.fields:
        for i, entry in enumerate(entries):
            lines += _wrapped(entry, f"  {'' if i else label:<{indent}}  ")
    if summary.table is not None:
        rows = [summary.table.header, *summary.table.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]
    return "\n".join(lines + _wrapped(summary.note))
