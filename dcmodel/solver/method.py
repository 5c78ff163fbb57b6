"""The parts that a method hands to the loop."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dcmodel.arrays import Array
from dcmodel.model.delta import Model
from dcmodel.model.minimiser import Step
from dcmodel.optimality.status import Stop
from dcmodel.oracle.function import Sample
from dcmodel.solver.state import State


@dataclass(frozen=True)
class Settings:
    """The paper's parameters. None leaves the choice to the method."""

    epsilon: float | None = None
    delta: float | None = None
    descent: float | None = None
    reduction: float | None = None
    increase: float | None = None
    balance: float | None = None
    bundle_size: int | None = None


Conclusion = Sample | Stop | None
"""A new centre, the end of the solve, or None to go back to step 1."""


class Method(ABC):
    """The parts of Algorithm 3.1 in which the two methods differ."""

    state: State
    descent: float
    """The paper's m."""
    epsilon: float = 0.0
    phi: float
    expected: float
    """The likely length of the next step, by which the subproblems are scaled."""
    line_search_trials: int
    first_weight = 0.5
    """A penalty's first weights, over the natural ones. Light ones let f lead to better minima."""
    graduates = True
    """Whether further stages of a penalty cost little."""
    warmed = False
    """Whether a warm-up has gone as far as the steps would."""
    leaps = False
    """Whether one long step may leave penalised constraints far behind."""
    wide_radius = False
    """Whether the default ε is so wide that a heavy penalty's curvature cancels slopes in it."""

    @abstractmethod
    def begin(self) -> None:
        """Set the local parameters of a main iteration."""

    @abstractmethod
    def flat(self) -> bool:
        """Step 0: whether the centre's own subgradient is negligible."""

    @abstractmethod
    def model(self) -> Model:
        """The model as it stands."""

    def final_model(self) -> Model:
        """The model to report, even if the solve ended because one could not be built."""
        return self.model()

    @abstractmethod
    def propose(self) -> Step:
        """Step 1: the global minimiser of the model."""

    @abstractmethod
    def rebalance(self, step: Step) -> bool:
        """Step 2: raise p if Δ⁻ has led the step astray, and say so."""

    @abstractmethod
    def promising(self, step: Step) -> bool:
        """Step 2: whether Δ⁺ predicts a decrease of at least σ."""

    @abstractmethod
    def after_serious(self, step: Step, trial: Sample) -> Sample:
        """Choose the next γ, and return the new centre."""

    def distrusts(self, trial: Sample) -> Stop | None:
        """The end of the solve, if a trial shows that f's derivatives are not true."""
        return None

    def second_chance(self, step: Step, trial: Sample) -> Sample | None:
        """A new centre near a trial point that failed the descent test."""
        return None

    @abstractmethod
    def after_null(self, step: Step, trial: Sample, inserted: bool) -> None:
        """Choose γ after a trial that failed, and did or did not give a cut."""

    @abstractmethod
    def shorten(self, step: Step) -> None:
        """Make the next step much shorter, since this one told nothing."""

    @abstractmethod
    def conclude(self, step: Step | None) -> Conclusion:
        """Step 5: the test of stationarity."""

    def after_outside(self, step: Step) -> None:
        """The trial point was outside the domain."""
        self.shorten(step)

    def multipliers(self) -> Array:
        """The latest estimate of the penalised constraints' multipliers."""
        return np.zeros(len(self.state.centre.outputs[1]))

    def at_longest_step(self) -> bool:
        """Whether γ_max is what holds the steps back."""
        return False
