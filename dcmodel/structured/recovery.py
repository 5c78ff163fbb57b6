"""Step 5 of the structured method: what it does when the model promises no more decrease."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dcmodel.arrays import Array, length
from dcmodel.heuristics.reseeding import revived
from dcmodel.model.local_model import LocalModel
from dcmodel.model.minimiser import Step
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.optimality.accuracy import WITH_HIDDEN_KINKS
from dcmodel.optimality.certificate import Certificate, data_of
from dcmodel.optimality.lipschitz import confirmed_singularity
from dcmodel.optimality.multipliers import ActiveSet
from dcmodel.optimality.stationarity import (
    Finding,
    Objection,
    StationarityTest,
    hides_a_slope,
    no_certificate_at,
)
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.method import Conclusion, Settings
from dcmodel.structured.branch_search import Allowance, Search
from dcmodel.structured.step import Advance

RETREAT = 1e-3
"""The factor on the length of a step that Clarabel got wrong."""
WIDENING = 1e3
"""The factor on a γ that may hide a decrease."""
TIGHTENING = 1e-2
"""The factor on σ when it has ended the steps too early."""
CONVERGING, BLIND_STEPS = 0.9, 30
"""Each blind step must promise at most this share of what the one before did. Down an exponential
they all do, so their number is limited too."""
PROBED_STEPS = 8
"""How many steps may be found by probing alone, with no real progress between, before a stall."""
NEGLIGIBLE = 0.1
"""After the warm-up of a black box, a probe must gain this share of the tolerance to count."""
DIGITS = 4
"""How many units in the last place the steps may leave between a point and its kink."""
AFTER_PROBE = 10.0
"""After a probe, γ allows a step this many times as long. If the probe was within the radius, σ
falls by as much."""
MISLEADING = 100.0
"""Cuts from beyond this many radii are then dropped, if some show that f is not convex."""


class Structured(Advance):
    """The default method."""

    def __init__(
        self,
        function: Function,
        polyhedron: Polyhedron,
        log: EvaluationLog,
        start: Sample,
        settings: Settings,
    ) -> None:
        super().__init__(function, polyhedron, log, start, settings)
        self._allowance = Allowance()

    def conclude(self, step: Step | None) -> Conclusion:
        """Four questions, in order. None means that something was changed, and the steps go on."""
        state = self.state
        # Did the subproblem end the steps, and not f?
        if step and self._remedied(step, _BEFORE):
            return None
        if found := self._revive():
            return found
        # Is a verdict wanted here at all?
        if state.stage and state.stage.futile(state):
            return Stop(Status.stalled)
        # Is there evidence, or a lower point within reach?
        finding, found_by = self._examine(step)
        # Can we look harder?
        if isinstance(finding, Objection) and not finding.message:
            if step is None or self._remedied(step, _AFTER):
                return None
            # A step beyond the span may jump a dip that probes would find.
            probed = self._last_probes(finding) if step.length > self._span else None
            if not isinstance(probed, Sample) and (centre := self._step_blindly(step)):
                return centre
            finding = probed or self._last_probes(finding)
        if isinstance(finding, Sample):
            return self.distrusts(finding) or self._go_on_from(finding, found_by)
        if isinstance(finding, Objection):
            return Stop(Status.stalled, finding.message) if finding.message else self._stalled()
        if len(self._held[0]):
            # The pins that hold the cusps are no part of the problem, so they prove nothing.
            return self._stalled()
        if self._valley_unexplored(finding):
            return None
        if step and (neighbour := self._last_digit(step, finding)):
            return neighbour
        if self._needs_cuts:
            state.bundle.drop_beyond(finding.radius)
        return Stop(Status.stationary, certificate=finding)

    def _remedied(self, step: Step, remedies: Sequence[tuple["Remedy", int]]) -> bool:
        """Apply the first remedy that fits, among those with some budget left at this centre."""
        for remedy, budget in remedies:
            if self._tried[remedy.__name__] < budget and remedy(self, step):
                self._tried[remedy.__name__] += 1
                return True
        return False

    def _revive(self) -> Sample | None:
        """No step moves a variable that only losing branches read, so it is sent to win one."""
        self._tried["revive"] += 1
        if self._tried["revive"] > 1 or len(self._held[0]) or not self.local.branches.concave.any():
            return None
        if (found := revived(self.state, self.local, self._gain)) is not None:
            self._set_out(found, length(self.state.offset(found)))
            self._last = None
        return found and self._move(found, None)

    def rescale(self, step: Step) -> bool:
        """The units, or a valley, may have changed since the scaling was chosen."""
        return self._rescale()

    def soften(self, step: Step) -> bool:
        """H may have been stiffened against a barrier that is now far."""
        stiffness, self._pace.stiffness = self._pace.stiffness, 1.0
        return stiffness > 1

    def hold_cusps(self, step: Step) -> bool:
        """An infinite slope at its own minimum blocks every step, so the rest go on alone."""
        singularities = self.state.singularities(self.epsilon)
        new = ~np.isin(singularities.cusps, self._held[0])
        if not new.any() or not confirmed_singularity(self.state, singularities, self.epsilon):
            return False
        self._held = (
            np.append(self._held[0], singularities.cusps[new]),
            np.append(self._held[1], singularities.arguments[new]),
        )
        self._local = self._last = None
        self.state.bundle.drop_beyond(0.0)
        self.state.bundle.move_to(self.local.centre, self.phi)
        self._set_limits()
        self._set_out(self.state.centre, self._span)
        return True

    def _release_cusps(self, centre: Sample) -> None:
        """Let go of the held entries that a new centre has moved off their poles."""
        assert centre.sweep is not None and self.state.centre.sweep is not None
        cusps, arguments = self._held
        kept = centre.sweep.work[arguments] == self.state.centre.sweep.work[arguments]
        if not kept.all():
            self._held, self._last = (cusps[kept], arguments[kept]), None

    def flatten_cones(self, step: Step) -> bool:
        """A cone whose kink is far, on the scale of the last steps, loses them in cancellation."""
        branches = self.local.branches
        if not (branches.conic & (branches.distances > self.epsilon)).any():
            return False
        self._local = replace(self.local, branches=replace(branches, reach=self.epsilon))
        return True

    def refine(self, step: Step) -> bool:
        """An answer worse than d = 0 shows that heavy kinks swamp the slope along them."""
        backend = self.state.backend
        if backend.refining or not step.objective > self._small_decrease():
            return False
        backend.refining = True
        return True

    def retreat(self, step: Step) -> bool:
        """If it is still worse, that is Clarabel's error, which grows with the step's length."""
        if not (step.objective > self._small_decrease() and step.length > 0):
            return False
        self.expected = RETREAT * step.length
        self.state.gamma = min(
            self.state.gamma, self.expected * self.expected / max(step.objective, abs(step.bound))
        )
        self._tried["shorten"] += 1
        return True

    def widen(self, step: Step) -> bool:
        """γ may hide a decrease along a flat direction, unless f has made it so small."""
        binds = (
            not self._tried["widen"]
            or step.length**2 / self.state.gamma > abs(step.bound) / WIDENING
        )
        if self._tried["shorten"] or not binds:
            return False
        self.state.gamma *= WIDENING
        return True

    def tighten(self, step: Step) -> bool:
        """σ is a guess at the stationarity test's tolerance."""
        if self._sigma <= self.phi:
            return False
        self._endgame.tightening *= TIGHTENING
        return True

    @property
    def _gain(self) -> float:
        """By how much a point that a search or a probe finds must be lower."""
        return max(self._endgame.tightening * self._small_decrease(), 2 * self.phi)

    def _test(self, step: Step | None) -> StationarityTest:
        local = self.local
        if step is not None and step.branch_weights is not None:
            local = replace(local, weights=step.branch_weights, normal=step.normal)
        return StationarityTest(self.state, local, self._settings.epsilon, self._settings.delta)

    def _examine(self, step: Step | None) -> tuple[Finding, Step | None]:
        """The stationarity test's finding, and the step behind it if the search found a lower
        point."""
        steps: list[Step | None] = [None]

        def escape(
            active_set: ActiveSet, local: LocalModel, doubtful: Sequence[Array]
        ) -> Sample | None:
            self._tried["search"] += 1
            search = Search(self.state, local, self._gain, self.descent)
            if found := search.run(active_set, doubtful, self._allowance):
                steps.append(search.step)
            return found

        self._tried["judge"] += 1
        test, gain = self._test(step), self._gain
        if self.warmed and self.state.function.external:
            gain = max(gain, NEGLIGIBLE * test.tolerances.gain)
        finding = test.examine(gain, escape, probe=not self._tried["search"])
        return finding, steps[-1]

    def _step_blindly(self, step: Step) -> Sample | None:
        """Gradients stay accurate after the values of f no longer differ, so trust the model."""
        endgame, promised = self._endgame, -step.objective
        converging = abs(promised) < CONVERGING * endgame.blind_decrease
        if endgame.blind_steps == BLIND_STEPS or not (converging and self.state.resolves(step.d)):
            return None
        endgame.blind_decrease, endgame.blind_steps = abs(promised), endgame.blind_steps + 1
        trial, level = self.state.evaluate(step.d, "serious", self.phi)
        return self._move(trial, step) if level else None

    def _last_probes(self, objection: Objection) -> Finding:
        test = self._test(None)
        followed = objection.estimate and test.follow(objection.estimate, self._gain)
        return followed or test.hidden_kink(self._gain) or objection

    def _valley_unexplored(self, certificate: Certificate) -> bool:
        """Whether a black box's subgradients cancel only because they are all but parallel."""
        state = self.state
        if self._settings.delta or not hides_a_slope(state, certificate):
            return False
        return self._rescale(eager=True)

    def _last_digit(self, step: Step, certificate: Certificate) -> Sample | None:
        """Under a heavy kink, the last digit of one variable may be worth more than the tolerance.

        The stationarity test puts that down to rounding, and a step that is shared out changes no
        digit.
        """
        state, gain = self.state, data_of(certificate).tolerances.gain
        point, slope = state.centre.point, state.centre.gradient
        digits = -np.sign(slope) * np.spacing(np.abs(point))
        digits[
            (point + digits < state.polyhedron.floor) | (point + digits > state.polyhedron.ceiling)
        ] = 0
        best = np.arange(len(point)) == np.argmin(slope * digits)
        if self._endgame.digits == DIGITS or max(step.predicted, slope @ (best * digits)) > -gain:
            return None
        self._endgame.digits += 1
        trial, lower = state.evaluate(state.scaling.scale_step(best * digits), "probe", -gain)
        return self._move(trial, step) if lower else None

    def _stalled(self) -> Stop:
        radius = max(WITH_HIDDEN_KINKS.radius * self._span, self.epsilon)
        singularity = confirmed_singularity(self.state, self.state.singularities(radius), radius)
        return (
            Stop(Status.stalled, no_certificate_at(singularity))
            if singularity
            else self.state.stalled()
        )

    def _go_on_from(self, found: Sample, step: Step | None) -> Sample | Stop:
        """Make a point that a search or a probe found the next centre."""
        state = self.state
        self._release_cusps(found)
        self.expected = moved = length(state.offset(found)) or self.expected
        usable = 0.0 if self._tried["shorten"] else state.gamma
        state.gamma = max(AFTER_PROBE * moved * moved / (state.centre.value - found.value), usable)
        if moved > max(WITH_HIDDEN_KINKS.radius * self._span, self.epsilon):
            return self._move(found, step)
        # A probe found what the model could not see, so its far cuts or H are misleading.
        self._endgame.tightening /= AFTER_PROBE
        self._endgame.probed_steps += 1
        self._secants.forget()
        if len(state.bundle.minus) > 1:
            state.bundle.drop_beyond(MISLEADING * self.epsilon)
        return (
            self._stalled()
            if self._endgame.probed_steps > PROBED_STEPS
            else self._move(found, step)
        )


Remedy = Callable[[Structured, Step], bool]

_BEFORE: Sequence[tuple[Remedy, int]] = (
    (Structured.hold_cusps, 2),
    (Structured.soften, 1),
    (Structured.rescale, 2),
    (Structured.flatten_cones, 3),
)
"""The remedies that come before the stationarity test, each with its budget at one centre."""
_AFTER: Sequence[tuple[Remedy, int]] = (
    (Structured.refine, 1),
    (Structured.retreat, 3),
    (Structured.tighten, 10),
    (Structured.widen, 4),
)
"""Those that follow its objection."""
