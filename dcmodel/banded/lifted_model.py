"""The subproblem at one centre, in the lifted variables.

Each kink is one variable z. If f grows with it, it is *relaxed* to z ≥ its branches, which is exact
as long as the answer keeps z on one of them. Otherwise it is *held* on one branch. A held kink is
*fenced* if the step may not cross it, and else counts as smooth.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import (
    Array,
    Indices,
    Mask,
    compressed,
    entries_of,
    finite,
    join,
    lower_quantile,
    scaled,
    where,
)
from dcmodel.backends import qp
from dcmodel.backends.program import QuadraticProgram
from dcmodel.branches.twins import Twins
from dcmodel.solver.state import State
from dcmodel.tape.tape import Sweep

LOOSE = 1e-6
"""A relaxed kink has left its branches if it exceeds all by this share of its usual move."""
LEVELS = 12
"""Over how many levels the unit of x is passed on to the other variables."""
TRACE = 1e-10
"""The share of the proximity term that the other variables get, so that none drifts."""
TETHER = 0.3
"""Their share in a tethered subproblem."""
SHOT_STATES = 10.0
"""That of states that are kept near. The gaps of multiple shooting grow with the squares of their
moves, which a short move in x does not keep short."""


class Signature(NamedTuple):
    """How each kink enters a subproblem."""

    relaxed: Mask
    held: Indices
    """The row on which it is held otherwise."""
    fenced: bool
    tethered: bool = False
    """Whether all variables are in the proximity term. A loose kink may otherwise rise without
    bound, and take so many others along that the answer cannot show which to hold."""


class LiftedStep(NamedTuple):
    change: Array
    """That of each kept entry, with x in its scaling."""
    predicted: float
    """The change in f, to second order."""
    proximity: float
    prices: Array
    """The multipliers of the definitions, and then those of the branches."""
    shares: Array
    """Those of the branches, with each twin's in its leader's, and times its kink's unit. So they
    are all changes in f, and can be compared."""
    normal: Array
    slacks: Array
    """By how much each kink then exceeds each of its branches."""
    crosses: bool
    """Whether a held kink then lies below one of them."""
    signature: Signature


class LiftedModel:
    def __init__(
        self,
        state: State,
        twins: Twins,
        prices: Array | None,
        sweep: Sweep,
        gaps: Array | None = None,
        near_states: bool = False,
    ) -> None:
        """``prices`` are those of the last step. The ``sweep`` may be one of multiple shooting, in
        which each entry misses its definition by its gap."""
        function = state.function
        self.sweep = sweep
        self._state = state
        self._lifting = lifting = function.program.lifting
        kink_graph, tape = function.program.kink_graph, function.program.tape
        kinks = ~kink_graph.is_shared
        self.nodes = lifting.nodes(sweep)
        self._usable = self.nodes.offsets > -1e100
        self._plain = plain = lifting.at(sweep)
        adjoint = tape.reverse(sweep) if prices is None else lifting.adjoint(plain, prices)
        self.growth = (kink_graph.kink_signs * tape.reverse(sweep)[kink_graph.outputs])[kinks]
        """How f grows with a unit of each kink and its twins, on the active branches."""
        self.twins = twins
        np.add.at(self.growth, twins.leaders, np.abs(twins.ratios) * self.growth[twins.kinks])
        self.leading = np.bincount(twins.kinks, minlength=len(self.growth)) == 0
        size, width = function.size, len(lifting.entries)
        columns = np.append(state.scaling.unscale_step(np.ones(size)), np.ones(width - size))
        self.definitions, self.branches = (scaled(part, columns=columns) for part in plain[:2])
        self.moving = np.diff(self.branches.indptr) > 1
        """The branches that are not constant. Each row also holds its kink."""
        # A twin exceeds its first branch by a multiple of what its leader exceeds the like one by.
        self._own = self.nodes.starts[twins.kinks]
        self._like = self.nodes.starts[twins.leaders] + (twins.ratios < 0)
        self._ties = self.branches[self._own] - scaled(
            self.branches[self._like], np.abs(twins.ratios)
        )
        self._cost = plain.cost * columns
        self._hessian = scaled(lifting.hessian(sweep, adjoint), columns, columns)
        self._bends = np.maximum(self._hessian.diagonal(), 0.0)
        self.limits = state.limits()
        self._gaps = np.zeros(len(lifting.defined))
        self._closeness = np.full(width, TRACE)
        if near_states:
            self._closeness[lifting.place[lifting.states]] = SHOT_STATES
        if gaps is not None:
            self._gaps = gaps[lifting.entries[lifting.defined]]
            if self.limits is not None:
                self.limits = state.polyhedron.at(sweep.work[:size]).in_scaling(state.scaling)
        self._units = self._typical_changes()
        self.kink_units = self._units[lifting.kinks]
        self.growth *= self.kink_units

    def _typical_changes(self) -> Array:
        """How much each kept entry changes in a step of length 1: as much as what it reads."""
        size = self._state.function.size
        rows, columns, values = entries_of(join([self.definitions, self.branches], axis=0))
        own = np.append(self._lifting.defined, self._lifting.kinks[self.nodes.owner])
        read = columns != own[rows]
        targets, columns, values = own[rows[read]], columns[read], np.abs(values[read])
        units = 1.0 * (np.arange(len(self._cost)) < size)
        for _ in range(LEVELS):
            reached = np.zeros(len(units))
            np.maximum.at(reached, targets, values * units[columns])
            units = np.where(units > 0, units, reached)
            if units.all():
                return units
        return np.where(units > 0, units, lower_quantile(units[units > 0], 0.5))

    def solve(
        self, signature: Signature, gamma: float, expected: float, negligible: float
    ) -> LiftedStep:
        nodes, size = self.nodes, self._state.function.size
        equal = np.zeros(len(nodes.owner), dtype=bool)
        equal[signature.held[self.leading & ~signature.relaxed]] = True
        bounded = self.leading & (signature.relaxed | signature.fenced)
        below = where(~equal & self._usable & bounded[nodes.owner])
        equal = where(equal)
        limits, width = self.limits, len(self._cost)
        defined, twins = self.definitions.shape[0], len(self._own)
        blocks = [self.definitions, self._ties, self.branches[equal]]
        bounds = [-self._gaps, np.zeros(twins), -nodes.offsets[equal]]
        equalities = first = sum(map(len, bounds))
        if limits is not None:
            rows = compressed(limits.rows)
            blocks.append(
                sp.csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], width))
            )
            bounds.append(limits.slack)
            equalities += limits.equalities
        last = sum(map(len, bounds))
        A = join([*blocks, self.branches[below]], axis=0)
        b = np.concatenate([*bounds, -nodes.offsets[below]])
        closeness = np.maximum(self._closeness, TETHER * signature.tethered)
        damping = np.where(np.arange(width) < size, 1.0, closeness / self._units**2) / gamma
        program = QuadraticProgram(self._bends + damping, self._cost, A, b, equalities)
        # Clarabel needs a convex program. On its active set the exact Hessian gives Newton's step.
        exact = None
        if (self._hessian.data != 0).sum() > np.count_nonzero(self._bends):
            exact = compressed(self._hessian + sp.diags_array(damping))
        state = self._state
        change, duals = qp.solve_lifted(
            program, size, self._units, expected, state.backend, negligible, exact, state.size_of_x
        )
        shares = np.zeros(len(nodes.owner))
        shares[equal], shares[below] = duals[first - len(equal) : first], duals[last:]
        prices = shares.copy()
        prices[self._own] += duals[defined : defined + twins]
        np.subtract.at(
            prices, self._like, np.abs(self.twins.ratios) * duals[defined : defined + twins]
        )
        linear = float(self._cost @ change)
        predicted = min(
            linear + change @ (self._hessian @ change) / 2, linear + self._bends @ change**2 / 2
        )
        slacks = finite(-nodes.offsets - self.branches @ change)
        unfenced = (self.leading & ~bounded)[nodes.owner]
        return LiftedStep(
            change,
            max(float(predicted), 2 * linear) if linear < 0 else float(predicted),
            float(damping @ change**2) / 2,
            np.append(duals[:defined], prices),
            shares * self.kink_units[nodes.owner],
            duals[first:last],
            slacks,
            bool((slacks < -self._slight(change)[nodes.owner])[unfenced].any()),
            signature,
        )

    def loose(self, step: LiftedStep) -> Mask:
        """The relaxed kinks that have left their branches."""
        least = (
            np.minimum.reduceat(step.slacks, self.nodes.starts) if len(step.slacks) else step.slacks
        )
        left = least > self._slight(step.change)
        return np.asarray(self.leading & step.signature.relaxed & left)

    def runs_away(self, step: LiftedStep) -> bool:
        """Whether a kink is loose, and only the trace of proximity has stopped it."""
        size, moves = self._state.function.size, (step.change / self._units) ** 2
        return bool(TRACE * moves[size:].sum() > moves[:size].sum() and self.loose(step).any())

    def _slight(self, change: Array) -> Array:
        """For each kink, the slack that counts as none after this step."""
        moved = np.abs(change[: self._state.function.size]).max()
        return np.asarray(LOOSE * moved * self.kink_units)

    def adjoint(self, prices: Array) -> Array:
        return self._lifting.adjoint(self._plain, prices)
