"""Multiple shooting, for a recursion whose curvature grows along it (Bock and Plitt, 1984).

An unstable system magnifies the second-order error of each step, so steps in x alone stay tiny.
Here its states are iterates too. Each may miss its definition by a gap, under the exact penalty
f + w Σ|gaps|. Nothing is claimed of the result: it is one trial point for the bundle method.
"""

from functools import partial

import numpy as np

from dcmodel import clock, tally
from dcmodel.arrays import Array
from dcmodel.backends.qp import Unsolved
from dcmodel.banded.lifted_model import LiftedModel, LiftedStep
from dcmodel.banded.signatures import Fences, planned, signature_for
from dcmodel.branches.twins import Twins
from dcmodel.oracle.function import Function
from dcmodel.solver.state import State
from dcmodel.structured.resolution import Resolution
from dcmodel.tape.tape import Sweep

SUBPROBLEMS = 100
SHARES = 0.4 ** np.arange(6)
"""Those of a step that are tried in turn."""
DESCENT = 0.01
"""The share of the predicted fall that a step must achieve."""
GROWTH = ((0.99, 100.0), (0.6, 4.0), (-np.inf, 1.0))
"""The factor on γ after a step, by the least share of that fall which earns it. A step that
was cut short also shrinks γ."""
LINEAR = 0.1
"""Once a step would open gaps of this share of the states' moves, the states are kept near."""
TIED = 1e-8
"""A branch is tied within this share of what a step as long as x would move it."""


def curves_in_its_states(function: Function) -> bool:
    """Whether a state of a loop depends on a curved entry. Otherwise the states are exact."""
    tape, states = function.program.tape, function.program.lifting.states
    beneath = tape.beneath(np.bincount(states, minlength=len(tape.template)) > 0)
    return any(beneath[step.out].any() for step in function.program.kink_graph.curved_steps)


class Shooting:
    def __init__(self, state: State, twins: Twins, latest: LiftedStep, gamma: float) -> None:
        assert state.centre.sweep is not None
        self._state = state
        self._twins = twins
        self.latest = latest
        self._program = state.function.program
        self._sweep = state.centre.sweep
        self._gaps = np.zeros(len(self._sweep.work))
        self._weight = 0.0
        self._near_states = False
        self.gamma = gamma

    def minimiser(self, resolution: Resolution) -> Array:
        """The last x, once the model promises too little."""
        tally.count("banded: multiple shooting")
        state, fences = self._state, Fences()
        size, expected = state.function.size, state.size_of_x
        lifted = None
        for _ in range(SUBPROBLEMS):
            clock.check()
            if lifted is None:
                lifted = LiftedModel(
                    state,
                    self._twins,
                    self.latest.prices,
                    self._sweep,
                    self._gaps,
                    self._near_states,
                )
            tied = (
                -lifted.nodes.offsets
                <= TIED * state.size_of_x * lifted.kink_units[lifted.nodes.owner]
            )
            negligible = resolution.sigma_at(self._value(self._sweep))
            signature = signature_for(lifted, tied, self.latest.shares, fences.up)
            solve = partial(
                lifted.solve, gamma=self.gamma, expected=expected, negligible=negligible
            )
            try:
                step = planned(lifted, tied, signature, solve, -np.inf).step
            except Unsolved:  # Fences may leave no way to close the gaps.
                if not fences.up:
                    break
                fences = Fences()
                continue
            self.latest = step
            predicted = step.predicted - self._price_gaps(step)
            if predicted > -negligible:
                self._moved(step, -np.inf)
                break
            d = step.change[:size]
            if not self._near_states and self._outruns_its_model(step):
                self._near_states, lifted = True, None
                continue
            share, ratio = self._moved(step, predicted)
            if share:
                growth = next(growth for least, growth in GROWTH if ratio > least)
                self.gamma *= share**2 * growth
                expected, lifted = float(np.linalg.norm(d)), None
                fences.moved()
            elif not fences.raised_after(step):
                self.gamma = min(self.gamma, float(d @ d) / -predicted) / 4
        return self._sweep.work[:size]

    def _price_gaps(self, step: LiftedStep) -> float:
        """The penalty, under a weight that is heavy enough for the step to descend."""
        missed = float(np.abs(self._gaps).sum())
        if missed:
            lifting = self._program.lifting
            prices = np.abs(step.prices[: len(lifting.defined)])
            self._weight = max(self._weight, 2 * step.predicted / missed, float(prices.mean()))
        return self._weight * missed

    def _value(self, sweep: Sweep) -> float:
        return float(sweep.work[self._program.tape.outputs[0][0]])

    def _merit(self, sweep: Sweep, gaps: Array) -> float:
        return self._value(sweep) + self._weight * float(np.abs(gaps).sum())

    def _after(self, step: LiftedStep, share: float) -> tuple[Sweep, Array]:
        """The sweep and the gaps after this share of a step."""
        state, lifting, work = self._state, self._program.lifting, self._sweep.work
        size, polyhedron = state.function.size, state.polyhedron
        move = state.scaling.unscale_step(step.change[:size])
        point = np.clip(work[:size] + share * move, polyhedron.floor, polyhedron.ceiling)
        values = work[lifting.states] + share * step.change[lifting.place[lifting.states]]
        return self._program.tape.shot(state.function.blank.copy(), point, lifting.states, values)

    def _outruns_its_model(self, step: LiftedStep) -> bool:
        """The merit cannot tell, since states that bind nothing yet have no price."""
        lifting = self._program.lifting
        moved = np.abs(step.change[lifting.place[lifting.states]]).sum()
        opened = np.abs(self._after(step, 1.0)[1]).sum() - np.abs(self._gaps).sum()
        return bool(opened > LINEAR * moved)

    def _moved(self, step: LiftedStep, predicted: float) -> tuple[float, float]:
        """The share of the step that was taken, or 0, and of its predicted fall that came true."""
        before = self._merit(self._sweep, self._gaps)
        for share in SHARES:
            there = self._after(step, share)
            ratio = (self._merit(*there) - before) / predicted
            if ratio > DESCENT * share or (predicted == -np.inf and ratio == 0):
                self._sweep, self._gaps = there
                return share, ratio
        return 0.0, 0.0
