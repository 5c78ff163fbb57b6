"""Step 5 of the structured method: search for descent, then certify or admit a stall."""

from dataclasses import dataclass, replace

import numpy as np

from dcmodel.arrays import Array, length
from dcmodel.model import choices
from dcmodel.model.minimiser import Step
from dcmodel.oracle.function import Sample
from dcmodel.solver import goldstein
from dcmodel.solver.state import State
from dcmodel.structured import tolerances
from dcmodel.structured.escapes import Search
from dcmodel.structured.local import Local
from dcmodel.structured.multipliers import Ties
from dcmodel.structured.tolerances import Tolerances
from dcmodel.verdict.certificate import Certificate


@dataclass(eq=False)
class Examiner:
    """Decides whether a centre is stationary."""

    state: State
    defaults: Tolerances
    delta: float | None
    descent: float
    flips_left: int | None = None
    """The QPs that the solve may still spend on concave branches that are not tied."""
    found_by: Step | None = None
    """The step that led to the lower point that was last returned, if a QP gave it."""
    _searched: Sample | None = None

    def examine(
        self, local: Local, step: Step | None, radius: float, gain: float, sound: bool
    ) -> Certificate | Sample | None:
        """A certificate, a point lower by ``gain``, or None if the centre is not there yet.

        ``sound`` says whether the branch model shows every kink within the radius.
        """
        self.found_by = None
        ties = Ties(self.state, local, radius, self.delta)
        if step is not None and step.branch_weights is not None:
            local = replace(local, weights=step.branch_weights, normal=step.normal)
        active = local.branches.active
        balances = [ties.weigh(active, local.weights, local.normal)]
        if sound:
            balances = [ties.best(active, balances[0])]
            if not balances[0].holds:
                return None
            local = replace(local, weights=balances[0].weights, normal=balances[0].multipliers)

        search = Search(self.state, local, gain, self.descent)
        first_visit, self._searched = self._searched is not self.state.centre, self.state.centre
        for choice in (ties.choices or [])[1:]:
            if sound:
                balances.append(ties.best(choice, balances[-1]))
                if balances[-1].holds:
                    continue
            if first_visit and (found := search.under(choice, persist=True)) is not None:
                self.found_by = search.step
                return found
        if first_visit and (found := self._look_around(search, local, ties, radius)) is not None:
            return found
        if sound and ties.choices is not None:
            if not all(balance.holds for balance in balances):
                return None
            return self._doubt(search, local, balances[0].residual) or ties.certificate(balances)
        return self.by_probing(radius, gain)

    def _look_around(
        self, search: Search, local: Local, ties: Ties, radius: float
    ) -> Sample | None:
        branches, found = local.branches, None
        if ties.choices is None:
            found = search.sampled(radius)
        if found is None and branches.concave.any():
            if self.flips_left is None:
                self.flips_left = choices.affordable(branches, 300, 4)
            tied = int(np.count_nonzero(ties.rows & branches.in_concave & (branches.active == 0)))
            count = min(choices.affordable(branches, 16, 2), max(self.flips_left, 0))
            extra = min(tied, choices.affordable(branches, 64, 4)) if ties.choices is None else tied
            found, spent = search.nearby(count + extra)
            self.flips_left -= spent
        if found is not None:
            self.found_by = search.step
            return found
        return search.off_saddle() or search.off_plateau()

    def _doubt(self, search: Search, local: Local, residual: Array) -> Sample | None:
        """Check with a probe a slope that only curvature excuses: beside a pole it is fleeting."""
        gross = length(local.branches.gross_slope(local.weights) * self.state.units)
        plain = 1e-4 * max(gross, tolerances.typical_slope(self.state))
        return (
            search.downhill(residual)
            if self.delta is None and length(residual * self.state.units) > plain
            else None
        )

    def off_pole(self, local: Local, gain: float) -> Sample | None:
        """A point just beside a pole at which f is lower, if the pole is not where f is least."""
        self.found_by = None
        gradient = local.branches.gradient(local.weights)
        return Search(self.state, local, gain, self.descent).downhill(gradient)

    def by_probing(self, radius: float, gain: float) -> Certificate | Sample | None:
        self.found_by = None
        floor = tolerances.OPAQUE.floor * tolerances.typical_slope(self.state)
        shares = self.state.sizes / self.state.size_of_x

        def tolerance(hull: goldstein.Hull) -> float:
            # What cancels in a small variable does not excuse a slope along a huge one.
            left = length(shares * hull.vector) / hull.norm if hull.norm else 1.0
            gross = min(hull.gross(), hull.gross(shares) / left)
            return self.delta or max(self.defaults.cancellation * gross, floor)

        return goldstein.collect(self.state, radius, tolerance, gain)

    def satisfied_early(self, local: Local, step: Step, radius: float) -> bool:
        """Whether the user's own δ is met already, however much decrease is still predicted."""
        if self.delta is None or step.branch_weights is None:
            return False
        if self.state.function.opaque:
            gradient = step.d * step.model.damping
            gradient += 0.0 if step.model.metric is None else step.model.metric.times(step.d)
            return length(gradient) <= self.delta and -step.predicted <= self.delta * radius
        ties = Ties(self.state, local, radius, self.delta)
        return ties.weigh(local.branches.active, step.branch_weights, step.normal).holds
