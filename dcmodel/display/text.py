"""Summaries as plain text. Our own words are ASCII, which every console can print."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

from dcmodel.display import branches, summaries
from dcmodel.display.words import Summary, shortened

if TYPE_CHECKING:
    from dcmodel.activity import Activity, Binding, Kink
    from dcmodel.inspection import Bundle, DCModel
    from dcmodel.problem import Problem
    from dcmodel.result import History, Result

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


def result_text(result: Result) -> str:
    return as_text(summaries.of_result(result))


def problem_text(problem: Problem) -> str:
    return as_text(summaries.of_problem(problem))


def history_text(history: History) -> str:
    return as_text(summaries.of_history(history))


def bundle_text(bundle: Bundle) -> str:
    return as_text(summaries.of_bundle(bundle))


def model_text(model: DCModel) -> str:
    return as_text(summaries.of_model(model))


def activity_text(activity: Activity) -> str:
    return as_text(summaries.of_activity(activity))


def kink_text(kink: Kink) -> str:
    return shortened(branches.kink_line(kink), 10 * WIDTH)


def binding_text(binding: Binding) -> str:
    return shortened(branches.binding_line(binding), 10 * WIDTH)
