"""What a method is given, and the parts of Algorithm 3.1 that it hands to the loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Array
from dcmodel.model.bundle_store import BundleStore
from dcmodel.model.delta import Model
from dcmodel.model.minimiser import Step
from dcmodel.model.scaling import Scaling
from dcmodel.optimality.status import Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.state import State


@dataclass(frozen=True)
class Settings:
    """The paper's parameters, and which method runs. None leaves the choice to the method."""

    epsilon: float | None = None
    delta: float | None = None
    descent: float | None = None
    reduction: float | None = None
    increase: float | None = None
    balance: float | None = None
    bundle_size: int | None = None
    method: str = "structured"
    warm_up: bool | None = None


class WarmStart(NamedTuple):
    """The first centre, and what is known of the way there."""

    centre: Sample
    origin: Sample | None = None
    """Where the descent began, if that was before the centre. Scales of f count from there."""
    step_length: float = 0.0
    """A guess at that of the first step, or 0."""
    cuts: Sequence[Sample] = ()
    """Earlier evaluations that may serve as cuts."""
    finished: bool = False
    """Whether the centre may well be stationary, so that it is tested before any step."""
    scaling: Scaling | None = None
    """One that has been found to fit."""


class Retry(NamedTuple):
    """Something was changed. Go back to step 1."""


class Move(NamedTuple):
    """Go on from a new centre."""

    centre: Sample
    step: Step | None = None
    """The subproblem's step that led there, if one did."""


Conclusion = Retry | Move | Stop
"""The result of step 5."""


class Method(ABC):
    """The parts of Algorithm 3.1 in which the two methods differ."""

    state: State
    descent: float
    """The paper's m."""
    line_search_trials: int

    def resume(self, warm_start: WarmStart) -> None:
        """Take in what is known of the way to the first centre."""
        state = self.state
        state.start = warm_start.origin or warm_start.centre
        state.extent = np.abs(state.start.point) if state.log.extent is None else state.log.extent
        state.log.extent = state.extent
        state.proximity.expect(warm_start.step_length)
        state.remember(warm_start.cuts)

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

    def after_outside(self, step: Step) -> None:
        """The trial point was outside the domain."""
        self.shorten(step)

    @abstractmethod
    def conclude(self, step: Step | None, unwanted: Callable[[], Stop | None]) -> Conclusion:
        """Step 5: the test of stationarity. ``unwanted`` gives a `Stop` if no verdict is wanted."""

    def multipliers(self, step: Step | None = None) -> Array:
        """Those of the penalised constraints in a step, or in the latest. Cuts alone give 0."""
        return np.zeros(len(self.state.centre.residuals))

    def reweigh(self, function: Function) -> None:
        """Go on from the same centre under other weights. The cuts belong to the old ones."""
        state = self.state
        state.function = function
        centre = function.reweighed(state.centre)
        state.start = replace(
            state.start, value=state.start.value + centre.value - state.centre.value
        )
        state.bundle = BundleStore(centre, state.bundle.capacity, state.scaling)
        state.memory.clear()
