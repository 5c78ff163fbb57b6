"""Steps 0 to 5 on a long recursion. The subproblems are those of `lifted_model.py`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dcmodel import tally
from dcmodel.arrays import Array, Indices, Mask, generic_direction, length
from dcmodel.banded.lifted_model import LiftedModel, LiftedStep
from dcmodel.banded.shooting import Shooting, curves_in_its_states
from dcmodel.banded.signatures import NEGLIGIBLE, Fences, planned, signature_for
from dcmodel.branches import plateaus
from dcmodel.branches.twins import Twins, twins_of
from dcmodel.model.bundle_store import BundleStore
from dcmodel.model.delta import Model
from dcmodel.model.minimiser import Step
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.optimality.certificate import Certificate, from_net_weights, shows_every_kink
from dcmodel.optimality.net_weights import NetWeights, net_balance, net_tolerances, tied_rows
from dcmodel.optimality.scales import unit_scaling
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.method import Conclusion, Method, Move, Retry, Settings, WarmStart
from dcmodel.solver.state import State
from dcmodel.structured.proximal_control import ProximalControl, shortening
from dcmodel.structured.resolution import Resolution

DESCENT = 0.25
"""The share of the predicted fall that a step must achieve. One that gains less has crossed many
held kinks, and leaves variables on plateaus from which they return only one by one."""
FIRST_STEP = 30.0
"""The factor on the usual first γ. Each of many unknowns should be free to move by its size."""
RETRIES, EDGE_MOVES = 5, 20
"""How often the steps go on after the test has objected at one centre, and after moves to edges."""
COARSE = 1e3
"""The factor on σ. The test allows for one more Newton step, so that need not be taken."""
ELEMENTS = 10
"""The size of the bundle. Its cuts are kept to be looked at, and no subproblem needs them."""
SHOTS = 3
"""How often multiple shooting is tried."""

UNCERTIFIED = Stop(Status.stalled)
"""The steps have ended without a certificate. The general test may still find one."""


def _twins_beside(state: State) -> Twins:
    """At a generic point near the centre, where no kinks agree by chance."""
    function, centre = state.function, state.centre
    move = state.scaling.unscale_step(1e-3 * state.size_of_x * generic_direction(function.size))
    beside = function.sample(centre.point + move)
    sweep = (beside if beside.finite else centre).sweep
    assert sweep is not None
    return twins_of(function.program.lifting, sweep, level=False)


def _padded(marks: Mask, like: Indices) -> Mask:
    """For the kink graph, in which the shared entries follow the kinks."""
    return np.pad(marks, (0, len(like) - len(marks)))


class Banded(Method):
    """Its model is the branch model of the structured method, with other variables."""

    def __init__(
        self,
        function: Function,
        polyhedron: Polyhedron,
        log: EvaluationLog,
        warm_start: WarmStart,
        settings: Settings,
    ) -> None:
        self._settings = settings
        self.descent = settings.descent or DESCENT
        self.line_search_trials = 0
        centre = warm_start.centre
        self._control = control = ProximalControl(settings.increase or 1e30)
        bundle = BundleStore(centre, settings.bundle_size or ELEMENTS)
        self.state = state = State(
            function, polyhedron, bundle, log.backend, centre, log, control, 1.0
        )
        bundle.rescale(warm_start.scaling or unit_scaling(state))
        self._resolution = Resolution(state, settings)
        self._resolution.tighten(COARSE)
        self._twins = _twins_beside(state)
        self._edge_value = np.inf
        self._lifted: LiftedModel | None = None
        self._latest: LiftedStep | None = None
        self._tethered = False
        """Subproblems stay so for as long as their relaxations leave kinks loose."""
        self._fences = Fences()
        self._edge_moves = self._shots = 0
        span = max(
            length(state.scaling.scale_step(centre.point)),
            np.sqrt(function.size) * state.scaling.usual_length,
        )
        control.set_out(span, length(state.slope(centre)))
        control.gamma *= FIRST_STEP
        self.resume(warm_start)

    def begin(self) -> None:
        self._control.begin()
        self._resolution.update(self.state.size_of_x)
        self._testing = self._failed = False
        self._retries = 0

    def flat(self) -> bool:
        return False

    def model(self) -> Model:
        state = self.state
        return Model(*state.bundle.cuts(), state.p, self._control.gamma, limits=state.limits())

    def _current(self) -> LiftedModel:
        state = self.state
        sweep = state.centre.sweep
        assert sweep is not None
        if self._lifted is None or self._lifted.sweep is not sweep:
            self._lifted = LiftedModel(
                state, self._twins, self._latest and self._latest.prices, sweep
            )
            self._tied = tied_rows(state, state.epsilon)[state.function.program.lifting.rows]
        return self._lifted

    def propose(self) -> Step:
        lifted, control, tied = self._current(), self._control, self._tied
        control.choose()
        sigma = self._resolution.sigma
        shares = None if self._latest is None else self._latest.shares
        signature = signature_for(lifted, tied, shares, self._fences.up or self._testing)
        signature = signature._replace(tethered=self._tethered)
        if self._testing:
            signature = signature._replace(relaxed=signature.relaxed | self._several())
        solve = partial(
            lifted.solve, gamma=control.gamma, expected=control.expected, negligible=sigma
        )
        self._relaxation, found = planned(lifted, tied, signature, solve, sigma)
        self._latest = found
        self._tethered = found.signature.tethered and found is not self._relaxation
        objective = found.predicted + found.proximity
        d = found.change[: self.state.function.size]
        return Step(
            self.model(),
            None,
            d,
            found.predicted,
            objective,
            objective,
            found.normal,
            np.zeros(0),
            None,
        )

    def rebalance(self, step: Step) -> bool:
        return False

    def promising(self, step: Step) -> bool:
        if not step.predicted <= -self._resolution.sigma or not self.state.resolves(step.d):
            return False
        self._control.expect(step.length)
        return True

    def after_serious(self, step: Step, trial: Sample) -> Sample:
        self._control.after_serious(
            step, trial.value - self.state.centre.value, self._failed, False
        )
        self._fences.moved()
        if self._resolution.is_progress(trial):
            self._resolution.relax()
            self._resolution.tighten(COARSE)
        return trial

    def second_chance(self, step: Step, trial: Sample) -> Sample | None:
        """A step that has crossed no kink can only have failed by curvature."""
        state, latest = self.state, self._latest
        assert latest is not None
        if latest.crosses or self._shots == SHOTS or not curves_in_its_states(state.function):
            return None
        self._shots += 1
        shooting = Shooting(state, self._twins, latest, self._control.gamma)
        target = shooting.minimiser(self._resolution)
        move = state.scaling.scale_step(target - state.centre.point)
        found, lower = state.evaluate(move, "search", -self._resolution.gain)
        if not lower:
            return None
        self._latest = shooting.latest
        self._control.gamma = shooting.gamma
        return found

    def after_null(self, step: Step, trial: Sample, inserted: bool) -> None:
        assert self._latest is not None
        self._failed = True
        if not self._fences.raised_after(self._latest):
            self._control.shorten(step, shortening(step, trial.value - self.state.centre.value))

    def shorten(self, step: Step) -> None:
        self._control.shorten(step)

    def conclude(self, step: Step | None, unwanted: Callable[[], Stop | None]) -> Conclusion:
        """First every tied kink is relaxed. If that promises nothing, its weights are tested."""
        assert step is not None
        if not self._testing:
            self._testing = True
            if not self._relaxation.signature.relaxed[
                self._several() & self._current().leading
            ].all():
                return Retry()
        if move := self._to_the_edges():
            return move
        if stop := unwanted():
            return stop
        state = self.state
        singularities = state.singularities(state.epsilon)
        if singularities.suspects or not shows_every_kink(state.function, singularities):
            return UNCERTIFIED
        if certificate := self._certificate():
            return Stop(Status.stationary, certificate=certificate)
        self._retries += 1
        if self._retries > RETRIES or self._relaxation is not self._latest:
            return UNCERTIFIED
        self._resolution.tighten()
        self._control.widen(step, again=False)
        return Retry()

    def _several(self) -> Mask:
        """The kinks with several tied branches."""
        return np.asarray(self._current().nodes.per_node(1 * self._tied) > 1)

    def _evidence(self) -> NetWeights:
        state, found, starts = self.state, self._relaxation, self._current().nodes.starts
        program = state.function.program
        twins, leaders, ratios = self._twins
        shares = found.shares.copy()
        for side in (0, 1):
            shares[starts[twins] + side] = shares[starts[leaders] + (side ^ (ratios < 0))]
        weights = np.zeros(len(program.kink_graph.owners))
        weights[program.lifting.rows] = shares
        step = state.scaling.unscale_step(found.change[: state.function.size])
        return NetWeights(weights, found.normal, step)

    def _certificate(self) -> Certificate | None:
        state = self.state
        tolerances = net_tolerances(state)
        evidence = self._evidence()
        balance = net_balance(state, evidence, state.epsilon, tolerances.gain)
        if balance.ratio <= 1 and balance.gap <= tolerances.gain:
            return from_net_weights(state, evidence, balance, state.epsilon, tolerances)
        return None

    def _to_the_edges(self) -> Move | None:
        """f stays level on the way. The next subproblem then holds those kinks on the far side."""
        state, lifted, latest = self.state, self._current(), self._latest
        idle = self._edge_value - state.centre.value <= self._resolution.gain
        if self._edge_moves == EDGE_MOVES or idle or latest is None:
            return None
        kink_graph, nodes = state.function.program.kink_graph, lifted.nodes
        growth = nodes.per_node(latest.shares)
        falling = growth < -NEGLIGIBLE * np.abs(growth).max(initial=0.0)
        if not falling.any():
            return None
        tied = 1.0 * _padded(self._tied, kink_graph.owners)
        flat = plateaus.unread(kink_graph.tape, kink_graph.weighted(lifted.sweep, tied, False))
        flat[state.polyhedron.couplings[1]] = False
        move = plateaus.to_the_edges(
            kink_graph, lifted.sweep, flat, _padded(falling, kink_graph.outputs)
        )
        target = state.centre.point + move
        move[(target < state.polyhedron.floor) | (target > state.polyhedron.ceiling)] = 0.0
        if not state.resolves(step := state.scaling.scale_step(move)):
            return None
        self._edge_moves += 1
        self._edge_value = state.centre.value
        trial, level = state.evaluate(step, "search", state.phi)
        if not level:
            self._edge_moves = EDGE_MOVES
            return None
        tally.count("banded: moved to the edges of plateaus")
        leaving = -nodes.active * np.abs(growth).max()
        self._latest = latest._replace(
            shares=np.where(falling[nodes.owner], leaving, latest.shares)
        )
        return Move(trial)

    def multipliers(self, step: Step | None = None) -> Array:
        program = self.state.function.program
        if self._latest is None or self._lifted is None:
            return super().multipliers(step)
        return self._lifted.adjoint(self._latest.prices)[program.residual_entries]
