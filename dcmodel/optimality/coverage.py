"""Multipliers for every choice among the tied concave branches, without listing the choices.

A tied concave node with the adjoint α puts the share α on its chosen branch. One set of weights
serves all its choices if α = 0. It also does if f reads the same kink as a convex node, its *twin*,
with a share of at least α on that branch: the twin can then move α to wherever the choice goes,
and nothing else changes. For complementarity constraints that is strong stationarity (Scheel and
Scholtes, 2000). Only the ties that fail this are split into their choices, one at a time.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dcmodel import clock, tally
from dcmodel.arrays import Array, Indices, Mask, Matrix, assemble, where
from dcmodel.backends.cvxpy_clarabel import Backend
from dcmodel.branches.nesting import substituted
from dcmodel.model.choices import LEAST_CHOICES, MOST_CHOICES, affordable
from dcmodel.optimality.multipliers import ActiveSet, MultiplierEstimate
from dcmodel.tolerances import COVERED

Weights = tuple[Array, Array]
"""Those of the branches, and the multipliers of the limits."""


class Case(NamedTuple):
    """Some of the choices: the ``open`` nodes may take any branch, and the others these."""

    choice: Array
    open: Mask

    @property
    def key(self) -> bytes:
        return np.packbits(np.append(self.choice > 0, self.open)).tobytes()


class Coverage(NamedTuple):
    estimates: list[MultiplierEstimate]
    """One for each case that was looked into."""
    cases: dict[bytes, Weights]
    """Their weights, by the cases' keys."""
    failed: list[tuple[Array, MultiplierEstimate]]
    """The choices whose slopes do not balance."""
    complete: bool
    """Whether the cases hold every choice."""


class ConcaveTies:
    """The tied concave nodes of an active set."""

    def __init__(self, active_set: ActiveSet) -> None:
        self._active_set = active_set
        self._branches = branches = active_set.local.branches
        self._rows = rows = where(active_set.rows & branches.in_concave)
        self._nodes = np.bincount(branches.owner[rows], minlength=len(branches.count)) > 0
        underlying = active_set.local.function.program.kink_graph.rows(branches.ids[rows])
        at = branches.ids.searchsorted(underlying)
        found = (branches.ids[at] == underlying) & active_set.rows[at]
        self._paired = rows[found], at[found]
        """Those of their rows that have a tied twin, and the twins."""

    def search(self, first: MultiplierEstimate, backend: Backend) -> Coverage:
        """``first`` is for the active choice, and holds."""
        active_set = self._active_set

        def weights_for(case: Case, parent: MultiplierEstimate) -> MultiplierEstimate:
            estimate = parent
            if (case.choice != parent.local.weights)[self._rows].any():
                estimate = active_set.best(case.choice, parent.local, backend)
            if active_set.holds(estimate) and self._uncovered(case, estimate).any():
                other = self._covering(case, estimate, backend)
                if other and active_set.holds(other) and not self._uncovered(case, other).any():
                    return other
            return estimate

        return self._explore(first, weights_for)

    def replay(self, first: MultiplierEstimate, cases: Mapping[bytes, Weights]) -> Coverage:
        """What the weights of an earlier search prove."""

        def weights_for(case: Case, _: MultiplierEstimate) -> MultiplierEstimate | None:
            known = cases.get(case.key)
            return known and self._active_set.weigh(case.choice, *known)

        return self._explore(first, weights_for, replaying=True)

    def _explore(
        self,
        first: MultiplierEstimate,
        weights_for: Callable[[Case, MultiplierEstimate], MultiplierEstimate | None],
        replaying: bool = False,
    ) -> Coverage:
        found = Coverage([first], {}, [], True)
        if not len(self._rows):
            return found
        most = 2 * affordable(self._branches, MOST_CHOICES, LEAST_CHOICES)
        if not self._branches.polyhedral[self._rows].all() or self._least_cases() > most / 2:
            return found._replace(complete=False)
        pending = [(Case(self._branches.active, self._nodes), first)]
        while pending:
            clock.check()
            case, parent = pending.pop()
            estimate = weights_for(case, parent)
            if estimate is None:
                return found._replace(complete=False)
            found.estimates.append(estimate)
            found.cases[case.key] = estimate.local.weights, estimate.local.normal
            if not (replaying or self._active_set.holds(estimate)):
                found.failed.append((case.choice, estimate))
            elif (uncovered := self._uncovered(case, estimate)).any():
                tally.count("test: tie split")
                room = most - len(found.cases) - len(pending)
                parts = list(itertools.islice(self._split(case, uncovered), max(room, 0) + 1))
                if len(parts) > room and not replaying:
                    return found._replace(complete=False)
                pending += [(part, estimate) for part in reversed(parts)]
        return found

    def _least_cases(self) -> int:
        """A tie that f reads directly, and that has no twin, must be split whatever the weights."""
        branches = self._branches
        forced = self._nodes & (branches.root_links > 0)
        forced[branches.owner[self._paired[0]]] = False
        rows = self._rows[forced[branches.owner[self._rows]]]
        widths = np.bincount(branches.owner[rows], minlength=len(forced))[forced]
        picks = np.bincount(branches.owner[rows], branches.active[rows], len(forced))[forced]
        return math.prod(
            map(math.comb, widths[:64].tolist(), picks[:64].round().astype(int).tolist())
        )

    def _uncovered(self, case: Case, estimate: MultiplierEstimate) -> Array:
        """For each open node, the share that it lacks; 0 if the weights serve all its choices.

        A shift of the weights may be what excuses the slope, so the shifted ones must serve too.
        """
        plain, shifted = estimate.local.weights, estimate.polished[0]
        return np.maximum(self._lacking(case, plain), self._lacking(case, shifted))

    def _lacking(self, case: Case, weights: Array) -> Array:
        branches = self._branches
        adjoints = branches.node_adjoints(weights)
        shares = weights * adjoints[branches.owner]
        lacking = np.zeros(len(shares))
        lacking[self._rows] = shares[self._rows]
        rows, twins = self._paired
        lacking[rows] -= shares[twins]
        # Nor may the twin of a sum of several rows get more than its adjoint on any one of them.
        spare = adjoints[branches.owner[twins]] - adjoints[branches.owner[rows]]
        excess = (-lacking[rows] - spare) * (branches.count[branches.owner[rows]] > 1)
        lacking[rows] = np.maximum(lacking[rows], excess)
        lacking = branches.per_node(np.maximum(lacking, 0.0))
        usual = branches.root_links + adjoints[branches.owner] @ abs(branches.links)
        lacking[lacking <= COVERED * usual] = 0.0
        # A twin cannot move its share if a kink beneath it has none to give up.
        stuck = 1.0 * ((lacking > 0) & ~case.open)

        def passed_up(marks: Array) -> Array:
            return np.asarray(
                stuck + branches.per_node(weights * (abs(branches.links) @ marks) != 0)
            )

        above = substituted(passed_up, stuck, branches.depth - 1) > 0
        return np.where(above & (adjoints > COVERED * usual), adjoints, lacking) * case.open

    def _split(self, case: Case, uncovered: Array) -> Iterator[Case]:
        """One case for each choice at the node that lacks most, its present choice first."""
        node = np.argmax(uncovered >= uncovered.max() / 2)
        rows = self._rows[self._branches.owner[self._rows] == node]
        rest = case.open.copy()
        rest[node] = False
        ordered = sorted(rows, key=lambda row: -case.choice[row])
        for picked in itertools.combinations(ordered, round(case.choice[rows].sum())):
            choice = case.choice.copy()
            choice[rows] = 0.0
            choice[list(picked)] = 1.0
            yield Case(choice, rest)

    def _covering(
        self, case: Case, estimate: MultiplierEstimate, backend: Backend
    ) -> MultiplierEstimate | None:
        """The weights of a relaxation, in which each open node is minus its twin. The rows that
        read one without a twin get weight only as a last resort."""
        branches, active_set = self._branches, self._active_set
        used = case.open[branches.owner[self._paired[0]]]
        rows, twins = (part[used] for part in self._paired)
        alone = case.open.copy()
        alone[branches.owner[rows]] = False
        if (alone & (branches.root_links > 0)).any():
            return None
        moves = _merging(branches.owner[rows], branches.owner[twins], len(alone))
        links = branches.links @ moves
        relaxed = branches.altered(links=links, root_links=branches.root_links @ moves)
        avoided = abs(links) @ (1.0 * alone) > 0
        found = active_set.shortest(relaxed, case.choice, estimate, backend, avoided)
        if found is None:
            return None
        net, multipliers = found

        def with_cancelling_shares(weights: Array) -> Array:
            adjoints = branches.node_adjoints(weights)[branches.owner]
            part = np.minimum(adjoints[rows] / np.maximum(adjoints[twins], 1e-300), 1.0)
            weights = net.copy()
            weights[twins] += part * (case.choice[rows] - net[twins])
            return weights

        weights = substituted(with_cancelling_shares, net, branches.depth)
        return active_set.polish(case.choice, weights, multipliers)


def _merging(nodes: Indices, twins: Indices, count: int) -> Matrix:
    """The matrix that gives the values of all nodes, with each of these as minus its twin."""
    columns = np.arange(count)
    signs = np.ones(count)
    columns[nodes] = twins
    signs[nodes] = -1.0
    return assemble((np.arange(count), columns, signs), (count, count), sparse=True)
