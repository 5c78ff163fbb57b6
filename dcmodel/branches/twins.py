"""Kinks that are one kink in different spellings, as max(a, 0), max(-a, 0) and |2a| are.

A kink of two branches switches where their difference s vanishes. Two are the same, to first order,
if their differences are proportional in the entries that lifting keeps. In x alone the test would
be wrong: far along an unstable recursion, all slopes are proportional to rounding.
"""

from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Array, Indices, finite, generic_direction, where
from dcmodel.branches.lifting import Lifting
from dcmodel.tape.tape import Sweep

SAME = 1e-11
"""The relative difference within which three random projections count as proportional."""


class Twins(NamedTuple):
    """The difference of each of ``kinks`` is ``ratios`` times that of an earlier one."""

    kinks: Indices
    leaders: Indices
    ratios: Array


def twins_of(lifting: Lifting, sweep: Sweep, level: bool) -> Twins:
    """If ``level``, the differences are taken to be 0, and only their slopes are compared."""
    nodes, branches = lifting.nodes(sweep), lifting.at(sweep).branches
    pairs = where(np.bincount(nodes.owner, minlength=len(nodes.count)) == 2)
    first, width = nodes.starts[pairs], len(lifting.entries)
    differences = branches[first] - branches[first + 1]
    gaps = 0.0 if level else nodes.offsets[first] - nodes.offsets[first + 1]
    projections = [
        differences @ (np.sqrt(width) * generic_direction(width, seed)) + (1 + seed) * gaps
        for seed in range(3)
    ]
    scale, second, third = projections
    usable = where((scale != 0) & np.isfinite(scale + second + third) & (np.abs(scale) < 1e100))
    keys = np.array([second, third])[:, usable] / scale[usable]
    order = np.argsort(keys[0], kind="stable")
    keys, found = keys[:, order], usable[order]
    same = (np.abs(np.diff(keys)) <= SAME * (1 + np.abs(keys[:, 1:])) ** 2).all(axis=0)
    starts = where(np.append(True, ~same)[: len(found)])
    leaders = (
        np.repeat(np.minimum.reduceat(found, starts), np.diff(starts, append=len(found)))
        if len(found)
        else found
    )
    own = found != leaders
    found, leaders = found[own], leaders[own]
    return Twins(pairs[found], pairs[leaders], finite(scale[found] / scale[leaders]))
