"""The exact model along a line: its kinks, and its two parts without what cancels between them."""

from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Array
from dcmodel.display.words import number
from dcmodel.plots.line import NEGLIGIBLE, TURN, along
from dcmodel.results.expansion import Expansion

DWARFS = 5.0
"""A concave part that falls this many times as far as f varies would leave f illegible."""


class LineParts(NamedTuple):
    """Changes from the centre. The convex part is ``whole - concave``."""

    whole: Array
    concave: Array
    removed: str
    """What was taken out of both parts, in words. It is empty if nothing was."""
    kinks: Array
    """Where they lie on the line. Those between two neighbouring points count as one."""
    jumps: Array
    """The change in the slope of the whole at each."""


def line_parts(expansion: Expansion, unit: Array, t: Array, spread: float) -> LineParts:
    """At the increasing distances ``t``, over which f varies by ``spread``."""
    section = along(expansion.branches, unit)
    whole, concave, slopes = np.zeros((3, len(t)))
    turned, previous = np.zeros(len(t), dtype=bool), None
    for i, step in enumerate(t[:, None]):
        nodes, weights, _ = section.changes(step)
        whole[i] = section.root_slope @ step + section.root_links @ nodes
        concave[i], slopes[i] = expansion.concave_links @ nodes, section.gradient(weights)[0]
        turned[i] = previous is not None and (np.abs(weights - previous) >= TURN).any()
        previous = weights
    spread = max(spread, float(np.ptp(whole)))
    concave, removed = _reduced(t, whole, concave, spread)

    jumps, widths = np.diff(slopes), np.diff(t)
    cells = np.flatnonzero(turned[1:] & (np.abs(jumps) * np.ptp(t) > NEGLIGIBLE * spread))
    # A kink lies where the tangents at the two ends of its cell meet.
    inside = (slopes[1:] * widths - np.diff(whole))[cells] / jumps[cells]
    kinks = t[cells] + np.clip(inside, 0.0, widths[cells])
    return LineParts(whole, concave, removed, kinks, jumps[cells])


def _reduced(t: Array, whole: Array, concave: Array, spread: float) -> tuple[Array, str]:
    """The concave part, level at the centre. If that dwarfs f, only the downward bends of the sum.

    The second is the Jordan decomposition of the slope, the least of all splits along the line.
    """
    level, tilt = _levelled(t, concave)
    if spread > 0 and not np.ptp(level) <= DWARFS * spread:
        bends = np.minimum(np.diff(np.diff(whole) / np.diff(t)), 0.0)
        least = np.append(0.0, np.cumsum(np.append(0.0, np.cumsum(bends)) * np.diff(t)))
        return _levelled(t, least)[0], "the slope and the bends that cancel"
    if abs(tilt) * np.ptp(t) <= NEGLIGIBLE * spread:
        return concave, ""
    return level, f"a slope of ±{number(abs(tilt), 3)} that cancels" if tilt else ""


def _levelled(t: Array, concave: Array) -> tuple[Array, float]:
    """Less its flattest tangent at the point nearest to the centre, and that tangent's slope."""
    at, secants = int(np.argmin(np.abs(t))), np.diff(concave) / np.diff(t)
    beside = secants[max(at - 1, 0) : at + 1]
    tilt = float(np.clip(0.0, beside.min(), beside.max()))
    return concave - concave[at] - tilt * (t - t[at]), tilt
