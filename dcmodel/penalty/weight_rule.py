"""The penalty's weights within one descent: they follow the multipliers of its subproblems.

A weight w must exceed its constraint's multiplier λ, and steps crawl if it does so by much. So
w ← MARGIN |λ|, as in Powell's rule (1978), in two cases:

    up:    a subproblem leaves a constraint broken, so that |λ| = w, and f is what holds it back.
           The subproblem is then solved again (Byrd, Nocedal and Waltz, 2008).
    down:  w is far above both |λ| and its natural size.

At first the weights are light, and do not rise, so that f can lead the way to a good basin.
"""

from collections import deque
from enum import Enum, auto

import numpy as np

from dcmodel import tally
from dcmodel.arrays import Array, Mask, length, sketch
from dcmodel.model.minimiser import Step
from dcmodel.optimality.iterate import first_length
from dcmodel.optimality.status import Status, Stop
from dcmodel.penalty.penalty import Penalty
from dcmodel.solver.method import Method
from dcmodel.solver.monitor import Gains, Monitor
from dcmodel.solver.state import State

MARGIN = 5.0
"""A weight is set to this many times the multiplier that it is expected to meet."""
SATURATED = 0.99
"""A multiplier of this share of its weight is taken to have reached it."""
HEADWAY, IN_CHARGE = 0.5, 3.0
"""No weight rises if the step leaves at most this share of the penalty, or if it gains so many
times as much there as it changes f."""
RAISES = 3
"""How often they may rise at one centre."""
OVERWEIGHT, SWAMPING = 10.0, 1e3
"""Weights this many times too large make steps crawl along curved constraints. Those that are off
by the second factor are worth a new descent."""
VANISHED = 1e-12
"""Below this share of its first value, f takes its multipliers to 0 with it, and no weight fits."""
PATIENCE, LOWERINGS = 4, 30
"""The centres between two looks at the natural weights, or twice as many while the weights seem to
fit; and how often they may fall."""
REMEMBERED = 6
"""A weight falls only as far as the multipliers of so many centres allow."""
SETTLED = 1e-2
"""The light weights have done their work once the shrinking gains are under this share of the
penalty."""
ASTRAY = 100.0
"""A centre this many times further out than the anchor must still be nearly feasible."""
WORSE = 10.0
"""The factor by which the violation must have grown for that, or for a leap."""


class Misfit(Enum):
    """Why a descent was cut short."""

    light = auto()
    astray = auto()
    leapt = auto()


class WeightRule(Monitor):
    """It sees all descents of one solve."""

    def __init__(self, penalty: Penalty, light: bool) -> None:
        self._penalty = penalty
        self._light = light
        self._lowerings = 0
        self._lowered = False
        self._floor = 0 * penalty.weights
        """No weight falls back to one that has failed."""
        self._recent: deque[Array] = deque(maxlen=REMEMBERED)
        """The latest multipliers. One step alone may keep clear of a constraint."""
        self.may_leap = False

    def began(self, method: Method) -> None:
        self._method = method
        self.latest = self.anchor = method.state.centre
        """The anchor is where to go back to: the start, or a later centre that is better in both
        the value and the violation."""
        self.misfit: Misfit | None = None
        self._gains = Gains()
        self._gains.note(self.latest.value)
        self._raises = 0
        self._least, self._growth = np.inf, 1.0
        """The violation when it last made headway, and the factor on the weights since."""

    def proposed(self, state: State, step: Step) -> bool:
        branches = step.model.branches
        if self._light or branches is None or self._raises == RAISES or self._growth >= SWAMPING:
            return False
        penalty, centre = self._penalty, state.centre
        planned = penalty.violations_of(state.function.planned_residuals(centre, branches, step.d))
        before, after = penalty.paid(centre), float(penalty.weights @ planned)
        change_in_f = step.predicted - (after - before)
        if after <= HEADWAY * before or before - after >= IN_CHARGE * abs(change_in_f):
            return False
        short = np.abs(self._method.multipliers(step)) >= SATURATED * penalty.weights
        short &= planned > penalty.allowances(state.function, centre)
        if not short.any():
            return False
        tally.count("penalty: weights raised")
        self._raises += 1
        self._growth *= MARGIN
        self.failed(short)
        self._set(np.where(short, MARGIN, 1.0) * penalty.weights)
        return True

    def failed(self, rows: Mask) -> None:
        """The weights of these constraints have proved too light."""
        if self._lowered:
            self._floor = np.where(rows, MARGIN * self._penalty.weights, self._floor)
        self._light = self._lowered = False

    def converged(self, state: State) -> Stop | None:
        """At an infeasible centre another descent follows, so a certificate would be wasted."""
        return Stop(Status.stalled) if self._violated(state).any() else None

    def moved(self, state: State) -> Stop | None:
        self._gains.note(state.centre.value)
        self._raises = 0
        self.misfit = self._strayed(state) or self._follow(state)
        if self.misfit is not Misfit.leapt:
            self.latest = state.centre
        if self.misfit is None:
            return None
        tally.count(f"penalty: descent ended, {self.misfit.name}")
        return Stop(Status.stalled)

    def _violated(self, state: State) -> Mask:
        return self._penalty.violated(state.function, state.centre)

    def _follow(self, state: State) -> Misfit | None:
        penalty, centre = self._penalty, state.centre
        if self._light and self._gains.fading(SETTLED * penalty.paid(centre), share=0.5):
            self._light = not self._violated(state).any()
        if (worst := penalty.violations(centre).max()) <= HEADWAY * self._least:
            self._least, self._growth = worst, 1.0
        self._recent.append(np.abs(self._method.multipliers()))
        moves = len(self._gains) - 1
        needed = MARGIN * np.maximum(penalty.natural, self._recent[-1])
        suspect = (penalty.weights > OVERWEIGHT * needed).any()
        if moves % (PATIENCE if suspect else 2 * PATIENCE):
            return None
        natural = penalty.natural_weights(state.function, centre)
        if (penalty.weights < natural / SWAMPING)[self._violated(state)].any():
            return Misfit.light
        if self._lowerings < LOWERINGS:
            self._lower(state, natural)
        return None

    def _lower(self, state: State, natural: Array) -> None:
        weights = self._penalty.weights
        multipliers = np.max(self._recent, axis=0)
        if ((self._recent[-1] >= SATURATED * weights) & self._violated(state)).any():
            return
        needed = np.maximum(MARGIN * np.maximum(natural, multipliers), self._floor)
        latest = state.log.history[-3 * PATIENCE :]
        failing = 3 * sum(not record.accepted for record in latest) >= len(latest)
        if not failing and abs(state.centre.value) <= VANISHED * abs(state.log.first.objective):
            return
        # Without multipliers to go by, only failing steps show that the weights do harm.
        if (weights > needed * (OVERWEIGHT if failing or multipliers.any() else SWAMPING)).any():
            tally.count("penalty: weights lowered")
            self._lowerings += 1
            self._lowered = True
            self._set(np.minimum(weights, needed))

    def _set(self, weights: Array) -> None:
        penalty = self._penalty
        penalty.weights = weights
        self._method.reweigh(penalty.function())
        centre, anchor = self._method.state.centre, self.anchor
        nearer = penalty.violations(centre).max() <= penalty.violations(anchor).max()
        if nearer and penalty.value(centre) < penalty.value(anchor):
            self.anchor = centre

    def _strayed(self, state: State) -> Misfit | None:
        """Whether f has drawn the centre away from the constraints, with no end in sight."""
        penalty, centre, anchor, before = self._penalty, state.centre, self.anchor, self.latest
        leapt = (
            self.may_leap
            and len(self._gains) > 2
            and penalty.paid(centre) > WORSE * penalty.paid(before)
        )
        if leapt and length(centre.point - before.point) > first_length(before.point):
            return Misfit.leapt
        violations = penalty.violations(centre)
        grown = violations > WORSE * penalty.violations(anchor)
        if not grown.any():
            return None
        far = length(centre.point) >= ASTRAY * first_length(anchor.point)
        sizes = np.abs(centre.point) / ASTRAY if far else np.maximum(np.abs(anchor.point), 1.0)
        directions = sizes[:, None] * sketch(len(sizes))
        terms = state.function.output_slopes(centre if far else anchor, directions)[1]
        grown &= (violations > terms) & (far | (terms > 0))
        if grown.any() and (grown & self._violated(state)).any():
            return Misfit.astray if far else Misfit.light
        return None
