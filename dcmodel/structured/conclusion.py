"""How the structured method ends: step 5, and what it tries when the steps dry up too early."""

from dataclasses import replace

import numpy as np

from dcmodel.arrays import length
from dcmodel.model.minimiser import Step
from dcmodel.oracle.function import Sample
from dcmodel.solver.method import Conclusion
from dcmodel.solver.state import SMALLEST_RADIUS
from dcmodel.structured import tolerances
from dcmodel.structured.advance import Advance
from dcmodel.verdict.certificate import Certificate, grounds_of
from dcmodel.verdict.status import Status, Stop

LOOSEST_GAP = 1e5
"""By default a certificate's kinks must be so near that reaching them gains at most this many σ."""
PROBED_STEPS = 8
"""How many steps may be found by probing alone, with no real progress between, before a stall."""


class Structured(Advance):
    """The default method."""

    def conclude(self, step: Step | None) -> Conclusion:
        state = self.state
        if step and not self._vanishing(step) and (self._sharpen(step) or self._boost(step)):
            return None
        self._attempts.examined = True
        hazards = state.function.hazards(state.centre, self.epsilon)
        if hazards.singular:
            # Subgradients from both sides of a pole prove nothing, so leave it outside ε.
            if self._look_closer(SMALLEST_RADIUS):
                return None
            return self._resolve(self._examiner.off_pole(self.local, self.phi) or state.stalled())
        sound = not (state.function.external or hazards.flip)
        gain = max(self._endgame.tightening * self._small_decrease(), 2 * self.phi)
        found = self._examiner.examine(self.local, step, self.epsilon, gain, sound)
        if found is not None:
            return self._resolve(found)
        return None if step is None else self._persevere(step)

    def _look_closer(self, smallest: float) -> bool:
        """Shrink ε, unless it is already this share of the size of x."""
        if self.epsilon <= smallest * self.state.size_of_x:
            return False
        self._closeness /= 100
        self.epsilon = self._radius()
        return True

    def _sharpen(self, step: Step) -> bool:
        """Pose the QP again in a more accurate form, if its accuracy is what ended the steps."""
        state, attempts, branches = self.state, self._attempts, self.local.branches
        if (branches.conic & (branches.distances > self.epsilon)).any():
            # A cone whose kink is far, on the scale of the last steps, loses them in cancellation.
            self._local = replace(self.local, branches=replace(branches, reach=self.epsilon))
            return True
        if step.objective > self._small_decrease() and attempts.retreats < 3 and step.length > 0:
            # An answer worse than d = 0: Clarabel's error grows with the length of the step.
            attempts.retreats, attempts.shortened = attempts.retreats + 1, True
            self.expected = 1e-3 * step.length
            scale = max(step.objective, abs(step.bound))
            state.gamma = min(state.gamma, self.expected**2 / scale)
            return True
        return False

    def _boost(self, step: Step) -> bool:
        """Raise γ if it may be hiding a decrease along a flat direction."""
        state, attempts = self.state, self._attempts
        hidden = step.length / state.gamma * state.size_of_x
        binds = attempts.boosts == 0 or step.length**2 / state.gamma > 1e-3 * abs(step.bound)
        if (
            hidden > 1e4 * self._small_decrease()
            and binds
            and not attempts.shortened
            and attempts.boosts < 3
        ):
            attempts.boosts += 1
            state.gamma *= 1e3
            return True
        return False

    def _resolve(self, found: Certificate | Sample | Stop) -> Conclusion:
        """Stop with a certificate, or go on from a point that a search or a probe found."""
        state = self.state
        if isinstance(found, Certificate):
            loose = grounds_of(found).gap > LOOSEST_GAP * self._small_decrease()
            if loose and self._settings.epsilon is None:
                return None if self._look_closer(1e-12) else state.stalled()
            if self._needs_cuts:
                state.bundle.drop_beyond(self.epsilon)
            return Stop(Status.stationary, certificate=found)
        if isinstance(found, Stop):
            return found
        self.expected = moved = (
            length((found.point - state.centre.point) / state.units) or self.expected
        )
        usable = 0.0 if self._attempts.shortened else state.gamma
        state.gamma = max(10 * moved**2 / (state.centre.value - found.value), usable)
        if moved <= self._radius(tolerances.OPAQUE):
            # A probe found what the model could not see, so its far cuts or H are misleading.
            self._endgame.tightening /= 10
            self._endgame.probed_steps += 1
            self._secants.forget()
            if len(state.bundle.minus) > 1:
                state.bundle.drop_beyond(100 * self.epsilon)
            return state.stalled() if self._endgame.probed_steps > PROBED_STEPS else found
        return self._move(found, self._examiner.found_by)

    def _persevere(self, step: Step) -> Conclusion:
        """The centre is not stationary, yet the model sees little decrease. Try ever harder."""
        state, attempts, endgame = self.state, self._attempts, self._endgame
        if self._sigma > self.phi:
            endgame.tightening /= 100
            return None
        if self._needs_cuts and attempts.prunings < 3 and state.bundle.drop_beyond(self.epsilon):
            attempts.prunings += 1
            state.gamma /= 10  # As (3.5) does, bring the next steps within ε.
            return None
        converging = 0 < -step.predicted < 0.9 * endgame.blind_decrease
        if converging and not attempts.shortened and state.resolves(step.d):
            # Gradients stay accurate after the values of f no longer differ, so trust the model.
            endgame.blind_decrease = -step.predicted
            trial, level = state.evaluate(step.d, "serious", self.phi)
            if level:
                return self._move(trial, step)
        if self._secants.estimate is not None:
            self._secants.forget()
            return None
        gain = 2 * self.phi if endgame.probed_steps < PROBED_STEPS else np.inf
        # The values of f may be too coarse to bring the centre within ε, but not within this.
        radius = self._radius(tolerances.OPAQUE)
        radius = self.epsilon if state.function.hazards(state.centre, radius).singular else radius
        return self._resolve(self._examiner.by_probing(radius, gain) or state.stalled())
