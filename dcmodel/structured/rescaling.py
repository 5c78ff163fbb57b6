"""When the structured method looks for a better scaling, and what follows if it finds one."""

from dcmodel import tally
from dcmodel.arrays import length
from dcmodel.optimality.scales import fitting_scaling
from dcmodel.solver.state import State
from dcmodel.structured.model_builder import LocalModelBuilder
from dcmodel.structured.proximal_control import ProximalControl
from dcmodel.structured.resolution import Resolution

PERIOD = 8
"""The scaling is checked at every so many centres, and when the steps end."""
MORE_SAMPLES = 1.5
"""That of a black box is checked whenever the evaluations have grown by this factor."""


class Rescaler:
    def __init__(
        self,
        state: State,
        control: ProximalControl,
        builder: LocalModelBuilder,
        resolution: Resolution,
    ) -> None:
        self._state = state
        self._control = control
        self._builder = builder
        self._resolution = resolution
        self._evaluations = 0
        """How many there were at the latest check."""

    def at_centre(self, number: int) -> None:
        """A formula shows its scaling at a centre. They are numbered from 0."""
        due = number > 0 and number % PERIOD == 0
        if due and not self._state.function.external:
            self.rescale()
        self.fit_parameters()

    def before_step(self) -> None:
        """A black box shows it only in its subgradients, those of null steps too."""
        function = self._state.function
        due = len(self._state.log.history) > MORE_SAMPLES * self._evaluations + function.size + 2
        if due and function.external:
            self.rescale()

    def rescale(self, eager: bool = False) -> bool:
        """Change to a scaling that fits far better. Returns whether there was one."""
        state = self._state
        self._evaluations = len(state.log.history)
        scaling = fitting_scaling(state, eager)
        if scaling is state.scaling:
            return False
        tally.count("rescalings")
        before = length(state.slope(state.centre))
        state.bundle.rescale(scaling)
        after = length(state.slope(state.centre))
        self._control.after_rescaling(before / after if before and after else 1.0)
        self._builder.after_rescaling()
        self.fit_parameters()
        return True

    def fit_parameters(self) -> None:
        """ε, φ and γ_max follow the centre and the scaling."""
        state = self._state
        self._resolution.update(self._builder.span())
        self._control.set_ceiling(state.epsilon, length(state.slope(state.centre)))
