"""Which kinks a lifted subproblem relaxes, and on which branch it holds the others.

The last subproblem's multipliers decide. A kink is relaxed if f grew with it there. If a relaxed
kink then leaves its branches, it is held, and the subproblem is solved again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcmodel import tally
from dcmodel.arrays import Array, Mask
from dcmodel.banded.lifted_model import LiftedModel, LiftedStep, Signature
from dcmodel.branches.kink_graph import UNREACHABLE

NEGLIGIBLE = 1e-7
"""A multiplier below this share of the largest is what an interior-point method leaves of 0."""
ROUNDINGS = 4
"""How often a subproblem is solved again, with the kinks held that it left loose."""


class Proposal(NamedTuple):
    relaxation: LiftedStep
    step: LiftedStep
    """The same, unless the relaxation left a kink loose."""


class Fences:
    """Held kinks count as smooth, so that one step may cross many. After such a step has failed
    they are fenced, each time for twice as many centres."""

    def __init__(self) -> None:
        self._centres = self._failures = 0

    @property
    def up(self) -> bool:
        return self._centres > 0

    def moved(self) -> None:
        self._centres = max(self._centres - 1, 0)

    def raised_after(self, failed: LiftedStep) -> bool:
        if not failed.crosses:
            return False
        self._centres = 2**self._failures
        self._failures += 1
        return True


def signature_for(lifted: LiftedModel, tied: Mask, shares: Array | None, fenced: bool) -> Signature:
    """``shares`` are the branches' last multipliers. Before the first, the adjoints decide."""
    nodes = lifted.nodes
    if shares is None:
        relaxed = lifted.growth > NEGLIGIBLE * np.abs(lifted.growth).max(initial=0.0)
        return Signature(relaxed, nodes.best_rows(nodes.active), fenced)
    least = NEGLIGIBLE * np.abs(shares).max(initial=0.0)
    negative = shares < -least
    relaxed = (nodes.per_node(shares) > least) & (nodes.per_node(1 * negative) == 0)
    # A tied kink leaves the branch whose multiplier is negative.
    ranks = np.where(tied, np.where(negative, 0.0, 1.0 + nodes.active), -1.0)
    return Signature(relaxed, nodes.best_rows(ranks), fenced)


def planned(
    lifted: LiftedModel,
    tied: Mask,
    signature: Signature,
    solve: Callable[[Signature], LiftedStep],
    negligible: float,
) -> Proposal:
    found = relaxation = solve(signature)
    if not signature.tethered and lifted.runs_away(found):
        tethered = solve(signature._replace(tethered=True))
        if lifted.loose(tethered).any():  # Otherwise it tells nothing about which kinks to hold.
            tally.count("banded: tethered")
            found = relaxation = tethered
            signature = tethered.signature
    for _ in range(ROUNDINGS):
        if found.predicted > -negligible or not (loose := lifted.loose(found)).any():
            break
        tally.count("banded: loose kinks held")
        # A loose kink wants to rise, which it cannot on a constant branch.
        ranks = np.where(lifted.moving, -found.slacks, -UNREACHABLE)
        nearest = lifted.nodes.best_rows(np.where(tied, ranks, -np.inf))
        held = np.where(loose, nearest, signature.held)
        signature = signature._replace(relaxed=signature.relaxed & ~loose, held=held)
        found = solve(signature)
    return Proposal(relaxation, found)
