"""The objective against the evaluations, and a global search against time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dcmodel.arrays import Array
from dcmodel.display import canvas
from dcmodel.display.words import counted, number

DECADES = 1e3
"""Values of one sign that span more than this ratio get a logarithmic axis."""


def _centres(records: Sequence[Any], field: str) -> tuple[Array, Array]:
    """The evaluations at which the centre moved, counted from 1, and a field of their records."""
    moves = [(i, getattr(r, field)) for i, r in enumerate(records, 1) if r.accepted]
    counts, values = np.reshape(moves, (len(moves), 2)).T
    return counts, values


def _stairs(ax: Any, records: Sequence[Any], field: str, **style: Any) -> Array:
    """Draw a field of the centre up to the last evaluation. Returns its values."""
    counts, values = _centres(records, field)
    if len(counts):
        counts, values = np.append(counts, len(records)), np.append(values, values[-1])
        ax.step(counts, values, where="post", markevery=slice(-1), **style)
    return values


def plot_convergence(
    histories: Sequence[Sequence[Any]], status: str, value: float, violations: bool, ax: Any
) -> Any:
    """Draw the records of each start, the best one first."""
    ax = canvas.axes(ax)
    chosen = canvas.chosen_limits(ax)[1]
    best, *others = histories
    shown = [np.array([value])]
    for i, run in enumerate(others):
        label = None if i else "other starts"
        shown.append(_stairs(ax, run, "value", color=canvas.GREY, lw=0.8, label=label))
    marker = "o" if len(best) <= 200 else None
    label = "centre of the best start" if others else "centre"
    style = {"color": canvas.BLUE, "lw": 2, "marker": marker, "ms": 4, "zorder": 4}
    shown.append(_stairs(ax, best, "value", label=label, **style))
    # The centres set the scale: one wild trial would otherwise flatten the whole curve.
    _scale(ax, np.concatenate(shown))
    if chosen is not None:
        ax.set_ylim(*chosen)
    if not others:
        _trials(ax, best)
    broken = violations and (_centres(best, "violation")[1] > 0).any()
    twins = [_violation(ax, best)] if broken else []
    ax.locator_params(axis="x", integer=True)
    if ax.get_autoscalex_on():
        ax.set_xlim(0, 1.03 * max(len(run) for run in (best, *others)) + 1)
    starts = f", the best of {counted(len(histories), 'start')}" if others else ""
    title = f"{status}: f = {number(value, 8)}{starts}"
    ax.set(xlabel="evaluation", ylabel="f", title=title)
    ax.grid(alpha=0.25)
    canvas.legend(ax, *twins)
    return ax


def plot_search(trace: Sequence[Any], status: str, ax: Any) -> Any:
    """Draw the best value and the bound of each record."""
    ax = canvas.axes(ax)
    chosen, last = canvas.chosen_limits(ax)[1], trace[-1]
    seconds, values, bounds = np.array([(r.seconds, r.value, r.bound) for r in trace]).T
    bounds = np.where(np.isfinite(bounds), bounds, np.nan)
    style = {"where": "post", "lw": 2, "marker": "o", "ms": 5, "markevery": [len(trace) - 1]}
    ax.step(seconds, values, color=canvas.BLUE, label="best value", **style)
    ax.step(seconds, bounds, color=canvas.ORANGE, ls="--", label="bound", **style)
    ax.fill_between(seconds, values, bounds, step="post", color=canvas.GREY, alpha=0.15, lw=0)
    # The first figures may be wild, so those from a fifth of the time on set the scale.
    late = max(seconds.searchsorted(seconds[-1] / 5) - 1, 0)
    ax.set_ylim(*(canvas.padded([values[late:], bounds[late:]], 0.2) if chosen is None else chosen))
    if ax.get_autoscalex_on():
        ax.set_xlim(0, 1.03 * seconds[-1] + 1e-6)
    figures = f": f = {number(last.value, 8)}, gap {number(last.gap, 2)}" * bool(
        np.isfinite(last.value)
    )
    ax.set(xlabel="seconds", ylabel="f", title=f"{status}{figures}")
    ax.grid(alpha=0.25)
    canvas.legend(ax)
    return ax


def _scale(ax: Any, values: Array) -> None:
    values = values[np.isfinite(values)]
    sizes = np.abs(values[values != 0])
    wide = len(sizes) and sizes.max() > DECADES * sizes.min()
    if wide and values.min() > 0:
        ax.set_yscale("log")
    elif wide and (values.min() >= 0 or values.max() <= 0 or sizes.max() > 1e9):
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())))
        ax.locator_params(axis="y", numticks=8)
    scale = ax.yaxis.get_transform()
    limits = canvas.padded(scale.transform(values))
    if ax.get_yscale() == "symlog" and values.min() >= 0:
        limits = 0.0, limits[1]
    ax.set_ylim(*scale.inverted().transform(np.array(limits)))


def _trials(ax: Any, records: Sequence[Any]) -> None:
    rejected = [(i, r.value) for i, r in enumerate(records, 1) if not r.accepted]
    counts, values = np.reshape(rejected, (len(rejected), 2)).T
    low, high = ax.get_ylim()
    inside = (low <= values) & (values <= high)
    if inside.any():
        ax.plot(
            counts[inside], values[inside], "x", color=canvas.GREY, ms=4, label="rejected trial"
        )
    if not inside.all():
        edge, label = np.where(values[~inside] < low, low, high), "trial off the scale"
        ax.plot(counts[~inside], edge, "|", color=canvas.GREY, ms=10, label=label)


def _violation(ax: Any, records: Sequence[Any]) -> Any:
    twin = ax.twinx()
    values = _stairs(twin, records, "violation", color=canvas.ORANGE, ls="--", label="violation")
    _scale(twin, np.append(values, 0.0))
    twin.set_ylabel("violation")
    ax.figure.sca(ax)
    return twin
