"""Step 5 of the structured method: what it does when the model promises no more decrease.

1. Did the subproblem end the steps, and not f? Then apply a remedy, and `Retry`.
2. Is a verdict wanted here at all? If not, `Stop`.
3. Ask the stationarity test. It gives a lower point (`Move`), a certificate (`Stop`), or neither.
4. If neither, look harder, with other remedies. When they are used up, `Stop` as stalled.

A new remedy is a method of `Recovery`, and a row of `_BEFORE_THE_TEST` or `_AFTER_AN_OBJECTION`.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dcmodel import tally
from dcmodel.arrays import Array, length
from dcmodel.branches.clusters import carried
from dcmodel.model.local_model import LocalModel
from dcmodel.model.minimiser import Step
from dcmodel.optimality.certificate import Certificate, data_of
from dcmodel.optimality.derivatives import wrong_derivative
from dcmodel.optimality.lipschitz import confirmed_singularity
from dcmodel.optimality.multipliers import ActiveSet
from dcmodel.optimality.stationarity import (
    Finding,
    Objection,
    StationarityTest,
    hides_a_slope,
)
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Sample
from dcmodel.solver.method import Conclusion, Move, Retry, Settings
from dcmodel.solver.state import State
from dcmodel.structured.branch_search import BranchSearch, FlipBudget
from dcmodel.structured.model_builder import LocalModelBuilder
from dcmodel.structured.proximal_control import ProximalControl
from dcmodel.structured.rescaling import Rescaler
from dcmodel.structured.resolution import Resolution
from dcmodel.tolerances import WITH_HIDDEN_KINKS

CONVERGING, BLIND_STEPS = 0.9, 30
"""Each blind step must promise at most this share of what the one before did. Down an exponential
they all do, so their number is limited too."""
SHORT_PROBES = 8
"""How many centres may come from probes within the radius, with no real progress between."""
AFTER_SHORT_PROBE = 0.1
"""The factor on σ after such a probe."""
MISLEADING = 100.0
"""Cuts from beyond this many radii are then dropped, if some show that f is not convex."""
WORTH_A_PROBE = 0.1
"""After the warm-up of a black box, a probe must gain this share of the tolerance to count."""
DIGITS = 4
"""How many units in the last place the steps may leave between a point and its kink."""

Reseed = Callable[[State, LocalModel, float], Sample | None]
"""A heuristic that proposes a point which is lower by at least so much."""


class Parts(NamedTuple):
    """Those of the method on which remedies act."""

    control: ProximalControl
    builder: LocalModelBuilder
    resolution: Resolution
    rescaler: Rescaler


class Remedy(NamedTuple):
    name: str
    apply: Callable[["Recovery", Step], bool]
    """Returns whether it fitted, and so has changed something."""
    budget: int
    """At one centre."""


@dataclass
class _AtCentre:
    """What has been tried at the present centre."""

    remedies: Counter[Remedy] = field(default_factory=Counter)
    reseeded: bool = False
    tested: bool = False
    searched: bool = False


@dataclass
class _Endgame:
    """What has been tried since f last fell by much."""

    blind_decrease: float = np.inf
    """What the last step promised that f was too coarse to confirm."""
    blind_steps: int = 0
    short_probes: int = 0
    digits: int = 0


def distrusted(state: State, trial: Sample) -> Stop | None:
    """The end of the solve, if a trial shows that an external term's derivative is wrong."""
    fault = state.function.external and wrong_derivative(state, trial)
    return Stop(Status.stalled, fault, final=True) if fault else None


class Recovery:
    def __init__(
        self, state: State, parts: Parts, settings: Settings, warmed: bool, reseed: Reseed | None
    ) -> None:
        self._state = state
        self._control, self._builder, self._resolution, self._rescaler = parts
        self._settings = settings
        self._warmed = warmed
        self._reseed = reseed
        self._flips = FlipBudget()
        self._here = _AtCentre()
        self._endgame = _Endgame()

    def begin(self) -> None:
        self._here = _AtCentre()

    def start_afresh(self) -> None:
        self._endgame = _Endgame()

    @property
    def tested(self) -> bool:
        """Whether the stationarity test has objected to the present centre."""
        return self._here.tested

    def conclude(self, step: Step | None, unwanted: Callable[[], Stop | None]) -> Conclusion:
        """``step`` is the one that promised too little, or None in step 0."""
        if step and self._remedied(step, _BEFORE_THE_TEST):
            return Retry()
        if (
            self._builder.complete()
            and step
            and (step.model.free is not None or len(step.model.chosen))
        ):
            return (
                Retry()
            )  # What was held or flat may promise more, and the test wants multipliers.
        if outcome := self._reseeded() or unwanted():
            return outcome
        finding, found_by = self._examine(step)
        if isinstance(finding, Certificate):
            return self._with_certificate(finding, step)
        if isinstance(finding, Objection) and not finding.message:
            return self._look_harder(finding, step)
        return self._without_certificate(finding, found_by)

    def _look_harder(self, objection: Objection, step: Step | None) -> Conclusion:
        if step is None or self._remedied(step, _AFTER_AN_OBJECTION):
            return Retry()
        # A step beyond the span may jump a dip that probes would find, so then they go first.
        finding = self._last_probes(objection) if step.length > self._builder.span() else None
        if not isinstance(finding, Sample) and (move := self._step_blindly(step)):
            return move
        finding = finding or self._last_probes(objection)
        if isinstance(finding, Certificate):
            return self._with_certificate(finding, step)
        return self._without_certificate(finding, None)

    def _with_certificate(self, certificate: Certificate, step: Step | None) -> Conclusion:
        state = self._state
        if self._builder.pinned:  # The pins are no part of the problem, so they prove nothing.
            return self._stalled()
        # A black box's subgradients may cancel only because they are all but parallel.
        unexplored = not self._settings.delta and hides_a_slope(state, certificate)
        if unexplored and self._rescaler.rescale(eager=True):
            tally.count("remedy: valley explored")
            return Retry()
        if step and (move := self._last_digit(step, certificate)):
            return move
        if self._builder.needs_cuts:
            state.bundle.drop_beyond(certificate.radius)
        return Stop(Status.stationary, certificate=certificate)

    def _without_certificate(self, finding: Sample | Objection, step: Step | None) -> Move | Stop:
        if isinstance(finding, Sample):
            return distrusted(self._state, finding) or self._go_on_from(finding, step)
        return Stop(Status.stalled, finding.message) if finding.message else self._stalled()

    # The remedies

    def _remedied(self, step: Step, remedies: Sequence[Remedy]) -> bool:
        """Apply the first that fits, among those with some budget left at this centre."""
        for remedy in remedies:
            if self._here.remedies[remedy] < remedy.budget and remedy.apply(self, step):
                self._here.remedies[remedy] += 1
                tally.count(f"remedy: {remedy.name}")
                return True
        return False

    def _pin_cusps(self, step: Step) -> bool:
        """An infinite slope at its own minimum blocks every step, so the rest go on alone."""
        state = self._state
        singularities = state.singularities(state.epsilon)
        if self._builder.has_pinned(singularities):
            return False
        if not confirmed_singularity(state, singularities, state.epsilon):
            return False
        self._builder.pin(singularities)
        self._rescaler.fit_parameters()
        self._control.set_out(self._builder.span(), length(state.slope(state.centre)))
        return True

    def _soften(self, step: Step) -> bool:
        """H may have been stiffened against a barrier that is now far."""
        return self._control.soften()

    def _rescale(self, step: Step) -> bool:
        """The units, or a valley, may have changed since the scaling was chosen."""
        return self._rescaler.rescale()

    def _flatten_cones(self, step: Step) -> bool:
        return self._builder.flatten_cones()

    def _refine(self, step: Step) -> bool:
        """An answer worse than d = 0 shows that heavy kinks swamp the slope along them."""
        backend = self._state.backend
        if backend.refining or not step.objective > self._resolution.small_decrease:
            return False
        backend.refining = True
        return True

    def _retreat(self, step: Step) -> bool:
        """If it is still worse, that is Clarabel's error."""
        if not (step.objective > self._resolution.small_decrease and step.length > 0):
            return False
        self._control.retreat(step)
        return True

    def _tighten(self, step: Step) -> bool:
        """σ is only a guess at the tolerance of the test."""
        if self._resolution.sigma <= self._state.phi:
            return False
        self._resolution.tighten()
        return True

    def _widen(self, step: Step) -> bool:
        return self._control.widen(step, again=bool(self._here.remedies[_WIDEN]))

    def _step_blindly(self, step: Step) -> Move | None:
        """Gradients stay accurate after the values of f no longer differ, so trust the model."""
        state, endgame = self._state, self._endgame
        promised = abs(step.objective)
        converging = promised < CONVERGING * endgame.blind_decrease
        if endgame.blind_steps == BLIND_STEPS or not (converging and state.resolves(step.d)):
            return None
        endgame.blind_decrease = promised
        endgame.blind_steps += 1
        trial, level = state.evaluate(step.d, "serious", state.phi)
        if not level:
            return None
        tally.count("remedy: blind step")
        return Move(trial, step)

    def _last_digit(self, step: Step, certificate: Certificate) -> Move | None:
        """Under a heavy kink, the last digit of one variable may be worth more than the tolerance.

        The test puts that down to rounding, and a step that is shared out changes no digit.
        """
        state, gain = self._state, data_of(certificate).tolerances.gain
        point, slope = state.centre.point, state.centre.gradient
        digits = -np.sign(slope) * np.spacing(np.abs(point))
        moved = point + digits
        digits[(moved < state.polyhedron.floor) | (moved > state.polyhedron.ceiling)] = 0
        move = digits * (np.arange(len(point)) == np.argmin(slope * digits))
        if self._endgame.digits == DIGITS or max(step.predicted, slope @ move) > -gain:
            return None
        self._endgame.digits += 1
        trial, lower = state.evaluate(state.scaling.scale_step(move), "probe", -gain)
        if not lower:
            return None
        tally.count("remedy: last digit")
        return Move(trial, step)

    def _reseeded(self) -> Move | None:
        """No step moves a variable that only losing branches read, so it is sent to win one."""
        state = self._state
        local = self._builder.current()
        tried = self._here.reseeded
        self._here.reseeded = True
        if self._reseed is None or tried or self._builder.pinned:
            return None
        if not local.branches.concave.any():
            return None
        found = self._reseed(state, local, self._resolution.gain)
        if found is None:
            return None
        self._control.set_out(length(state.offset(found)), length(state.slope(found)))
        self._builder.forget_step()
        return Move(found)

    # The test, and what follows from it

    def _test(self, step: Step | None) -> StationarityTest:
        local = self._builder.current()
        if step is not None and step.branch_weights is not None and step.model.branches:
            weights = step.branch_weights
            if step.model.branches.ids is not local.branches.ids:
                weights = carried(step.model.branches, weights, local.branches)
            local = local.weighted(weights, step.normal)
        return StationarityTest(self._state, local, self._settings.epsilon, self._settings.delta)

    def _examine(self, step: Step | None) -> tuple[Finding, Step | None]:
        """The test's finding, and the step behind it if the search found a lower point."""
        found_by = None

        def search(
            active_set: ActiveSet, local: LocalModel, doubtful: Sequence[Array], complete: bool
        ) -> Sample | None:
            nonlocal found_by
            assert self._settings.descent
            self._here.searched = True
            searcher = BranchSearch(
                self._state, local, self._resolution.gain, self._settings.descent
            )
            found = searcher.run(active_set, doubtful, complete, self._flips)
            if found is not None:
                found_by = searcher.step
            return found

        self._here.tested = True
        test = self._test(step)
        gain = self._resolution.gain
        if self._warmed and self._state.function.external:
            gain = max(gain, WORTH_A_PROBE * test.tolerances.gain)
        finding = test.examine(gain, search, probe=not self._here.searched)
        return finding, found_by

    def _last_probes(self, objection: Objection) -> Finding:
        test = self._test(None)
        gain = self._resolution.gain
        followed = objection.estimate and test.follow(objection.estimate, gain)
        return followed or test.hidden_kink(gain) or objection

    def _wide_radius(self) -> float:
        return max(WITH_HIDDEN_KINKS.radius * self._builder.span(), self._state.epsilon)

    def _stalled(self) -> Stop:
        state = self._state
        radius = self._wide_radius()
        singularity = confirmed_singularity(state, state.singularities(radius), radius)
        if singularity:
            return Stop(Status.stalled, singularity.message)
        return state.stalled()

    def _go_on_from(self, found: Sample, step: Step | None) -> Move | Stop:
        """Make a point that a search or a probe found the next centre."""
        state = self._state
        self._builder.release(found)
        self._control.after_probe(length(state.offset(found)), state.centre.value - found.value)
        if self._control.expected > self._wide_radius():
            return Move(found, step)
        # A probe found what the model could not see, so its far cuts or H are misleading.
        self._resolution.tighten(AFTER_SHORT_PROBE)
        self._endgame.short_probes += 1
        self._builder.forget_secants()
        if len(state.bundle.minus) > 1:
            state.bundle.drop_beyond(MISLEADING * state.epsilon)
        return self._stalled() if self._endgame.short_probes > SHORT_PROBES else Move(found, step)


_WIDEN = Remedy("γ widened", Recovery._widen, 4)
_BEFORE_THE_TEST = (
    Remedy("cusps pinned", Recovery._pin_cusps, 2),
    Remedy("metric softened", Recovery._soften, 1),
    Remedy("rescaled at a stop", Recovery._rescale, 2),
    Remedy("far cones flattened", Recovery._flatten_cones, 3),
)
_AFTER_AN_OBJECTION = (
    Remedy("subproblems refined", Recovery._refine, 1),
    Remedy("retreat", Recovery._retreat, 3),
    Remedy("σ tightened", Recovery._tighten, 10),
    _WIDEN,
)
