"""When the structured method's steps end: ε, φ and σ. The stationarity test has its own scales."""

from dcmodel.arrays import length
from dcmodel.model.minimiser import Step
from dcmodel.optimality.accuracy import accuracy_of, size_of_f
from dcmodel.optimality.iterate import first_length
from dcmodel.oracle.function import Sample
from dcmodel.solver.method import Settings
from dcmodel.solver.state import State
from dcmodel.tolerances import NEAR_ZERO, ROUNDOFF_MARGIN

UNRESOLVED = 1e-28
"""Where f vanishes together with its rounding error, this share of its size stands in for that."""
TIGHTENING = 1e-2
"""The factor on σ when it has ended the steps too early."""
REAL_PROGRESS = 1e4
"""A fall of this many σ is real progress, after which the endgame starts afresh."""
SHORT_STEP, LANDING = 10.0, 0.2
"""A step within so many radii ends the descent to f = 0, unless it is Newton's and would leave
under this share of its own decrease."""


def fall(state: State) -> float:
    """How much f has fallen, or before the first step how much it might."""
    start = state.start
    fallen = start.value - state.centre.value
    if fallen > 0:
        return fallen
    return length(state.slope(start)) * first_length(state.scaling.scale_step(start.point))


class Resolution:
    """The least decrease and the least step that the method still cares for."""

    def __init__(self, state: State, settings: Settings) -> None:
        self._state = state
        self._settings = settings
        self._accuracy = accuracy_of(state.function)
        self._tightening = 1.0

    def update(self, span: float) -> None:
        """Set ε and φ, at a new centre or in a new scaling."""
        state = self._state
        state.epsilon = self._settings.epsilon or self._accuracy.radius * span
        roundoff = ROUNDOFF_MARGIN * state.centre.value_roundoff
        state.phi = float(max(roundoff, UNRESOLVED * size_of_f(0.0, fall(state)), 1e-300))

    @property
    def sigma(self) -> float:
        """The predicted decrease at which the steps end: a share of |f| or of its fall."""
        wanted = self._accuracy.decrease * min(abs(self._state.centre.value), fall(self._state))
        return max(self._tightening * wanted, self._state.phi)

    def sigma_at(self, value: float) -> float:
        """σ for a search that has brought f to this value, which may be of quite another size."""
        size = min(abs(value), self._state.start.value - value)
        return max(self._tightening * self._accuracy.decrease * size, self.sigma)

    @property
    def small_decrease(self) -> float:
        """σ before any tightening, and with a floor for where f is about 0."""
        size = size_of_f(self._state.centre.value, fall(self._state))
        return max(self._accuracy.decrease * size, self._state.phi)

    @property
    def gain(self) -> float:
        """By how much a point that a search or a probe finds must be lower."""
        return max(self._tightening * self.small_decrease, 2 * self._state.phi)

    def tighten(self, factor: float = TIGHTENING) -> None:
        self._tightening *= factor

    def relax(self) -> None:
        self._tightening = 1.0

    def is_progress(self, centre: Sample) -> bool:
        return self._state.centre.value - centre.value > REAL_PROGRESS * self.small_decrease

    def vanishing(self, step: Step, span: float, smooth: bool) -> bool:
        """Whether f is all but 0 and on its way there, which no relative test would ever see."""
        value = self._state.centre.value
        small = self._tightening * self.small_decrease
        if step.length <= SHORT_STEP * self._accuracy.radius * span:
            # Without kinks, Newton's steps double the digits, so they go on while they do.
            landing = smooth and abs(value + step.objective) < LANDING * -step.objective
            return not landing and NEAR_ZERO * abs(value) <= -step.predicted <= small
        # A long step for so little, with no curvature to blame, runs along a flat valley.
        return step.model.metric is None and max(abs(value), -step.bound) <= REAL_PROGRESS * small

    def within_delta(self, step: Step) -> bool:
        """Whether the user's own δ seems met already, however much decrease is still predicted."""
        state, delta = self._state, self._settings.delta
        if delta is None:
            return False
        # The subproblem's aggregate subgradient is -(H + I/γ)d, and the gap its error.
        aggregate = step.d * step.model.damping
        if step.model.metric is not None:
            aggregate += step.model.metric.times(step.d)
        gap = -step.predicted - aggregate @ step.d
        short = length(state.scaling.unscale_gradient(aggregate)) <= delta
        return short and gap <= state.epsilon * length(state.slope(state.centre))
