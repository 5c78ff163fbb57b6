"""The second-order correction, which lets a step follow a curved kink (Fletcher, 1982).

A step d is planned on linearised branches, and at the trial point each branch is off by an error
e = O(‖d‖²). The correction moves the trial so as to undo e. It has two forms:

    by projection:   d ← d - J⁺e, where J has the gradients of the active manifold
    by a subproblem: solve again, with each branch shifted by its e

The first needs no QP. The second can also change which branches are active.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcmodel import tally
from dcmodel.arrays import Array, length
from dcmodel.backends.qp import Unsolved
from dcmodel.model.local_model import LocalModel
from dcmodel.model.minimiser import SLACK, Minimiser, Step
from dcmodel.optimality.iterate import Iterate
from dcmodel.oracle.function import Sample

STRAIGHT = 1e-12
"""A correction below this share of a probe's step is rounding error."""

Corrector = Callable[[Sample, Array], Array | None]
"""From a trial and the true changes of the branches there: the corrected step, if it may help."""


class _Budget(NamedTuple):
    name: str
    most: int
    contraction: float
    """It goes on while each correction leaves at most this share of the excess in f."""


_PROJECTION = _Budget("projection", 8, 0.6)
_SUBPROBLEM = _Budget("subproblem", 3, 0.25)
_PROBE = _Budget("projection of a probe", 3, 0.1)


def _repeated(
    iterate: Iterate,
    local: LocalModel,
    trial: Sample,
    change: float,
    corrector: Corrector,
    budget: _Budget,
    goal: float,
    enough: float | None = None,
) -> tuple[Sample, bool]:
    """The best trial at which f changed by at most ``change``, or else the last; and which it is.

    The excess is the change in f beyond the ``goal``. The corrections end at the first such trial,
    or if ``enough`` is given once the excess is down to that.
    """
    best = None
    excess = trial.value - iterate.centre.value - goal
    for _ in range(budget.most):
        changes = local.row_changes(trial)
        step = None if changes is None else corrector(trial, changes)
        if step is None:
            break
        trial, lower = iterate.evaluate(step, "correction", change)
        before = excess
        excess = trial.value - iterate.centre.value - goal
        if lower:
            best = trial
            change = trial.value - iterate.centre.value
        settled = lower if enough is None else excess <= enough
        if settled or not excess < budget.contraction * before:
            break
    if best is not None:
        tally.count(f"correction: {budget.name}")
    return best or trial, best is not None


def _projection(
    iterate: Iterate, local: LocalModel, planned: Array | float, lengths: tuple[float, float]
) -> Corrector:
    """Back to the ``planned`` changes of the branches, by a move whose length lies in a range."""

    def corrector(trial: Sample, changes: Array) -> Array | None:
        if not local.manifold.held.shape[0]:
            return None
        back = local.manifold.back_onto(changes - planned)
        return iterate.offset(trial) + back if lengths[0] < length(back) < lengths[1] else None

    return corrector


def _subproblem(iterate: Iterate, local: LocalModel, step: Step, change: float) -> Corrector:
    """It declines unless the errors of the branches are what spoilt the step."""
    branches = local.branches
    latest = step.d

    def corrector(trial: Sample, changes: Array) -> Array | None:
        nonlocal latest
        corrected = branches.corrected(latest, changes)
        # Without kinks, the errors in the arguments of squares bend the slope instead.
        bent = local.bent_slope(trial, latest) if not len(branches.owner) else 0 * latest
        if branches.in_concave.all() and not bent.any():
            return None
        corrected = corrected.altered(root_slope=corrected.root_slope + bent)
        shifted = replace(step.model, branches=corrected, plus=step.model.plus.first(0))
        try:
            second = Minimiser(iterate.backend, step.length, step.favoured, SLACK).solve(shifted)
        except Unsolved:
            return None
        needed = trial.value - iterate.centre.value - change
        hoped = shifted.delta_plus(latest) - second.predicted
        if bent.any():
            needed /= 2
            hoped += shifted.proximity(latest) - shifted.proximity(second.d)
        if hoped < needed or length(second.d - step.d) > step.length:
            return None
        latest = second.d
        return latest

    return corrector


def corrected_step(
    iterate: Iterate, local: LocalModel, step: Step, trial: Sample, change: float, project: bool
) -> Sample | None:
    """A point near a failed trial at which f has changed by at most ``change``, if one is found.

    With ``project``, the cheap form goes first, and is repeated until the kinks cost little.
    """
    if project and step.branch_weights is not None:
        weighted = local.weighted(step.branch_weights, step.normal)
        planned = local.branches.evaluate(step.d, step.model.chosen)[2] - local.branches.offsets
        corrector = _projection(iterate, weighted, planned, (0.0, step.length))
        goal = step.predicted
        enough = -SLACK * step.predicted
        found, lower = _repeated(
            iterate, local, trial, change, corrector, _PROJECTION, goal, enough
        )
        if lower:
            return found
    corrector = _subproblem(iterate, local, step, change)
    found, lower = _repeated(iterate, local, trial, change, corrector, _SUBPROBLEM, goal=change)
    return found if lower else None


def probe_along_manifold(
    iterate: Iterate, local: LocalModel, step: Array, change: float
) -> tuple[Sample, bool]:
    """A probe, brought back onto the active kinks if they have curved away from it."""
    trial, lower = iterate.evaluate(step, "probe", change)
    if lower:
        return trial, lower
    corrector = _projection(iterate, local, 0.0, (STRAIGHT * length(step), np.inf))
    return _repeated(iterate, local, trial, change, corrector, _PROBE, goal=0.0)
