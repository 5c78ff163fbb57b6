"""Summaries as HTML. Every piece of text is escaped here, and nowhere else."""

from collections.abc import Sequence
from html import escape

from dcmodel.display.words import Summary

_LEFT = 'style="text-align: left; vertical-align: top"'


def _row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"


def as_html(summary: Summary) -> str:
    # The two classes keep MathJax from reading the text between two dollar signs as LaTeX.
    parts = ['<div class="tex2jax_ignore mathjax_ignore">']
    parts += [f"<p><strong>{escape(summary.title)}</strong></p>", "<table>"]
    for label, lines in summary.fields:
        entry = "<br>".join(map(escape, lines))
        parts.append(f"<tr><th {_LEFT}>{escape(label)}</th><td {_LEFT}>{entry}</td></tr>")
    parts.append("</table>")
    if summary.table is not None:
        parts += ["<table>", f"<thead>{_row('th', summary.table.header)}</thead>", "<tbody>"]
        parts += [*(_row("td", row) for row in summary.table.rows), "</tbody>", "</table>"]
    if summary.note:
        parts.append(f"<p>{escape(summary.note)}</p>")
    return "\n".join([*parts, "</div>"])
