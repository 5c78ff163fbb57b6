"""The local model at the centre, and all that decides what goes into it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcmodel import tally
from dcmodel.arrays import Array, Indices, Mask, where
from dcmodel.branches.clusters import carried
from dcmodel.model import metric
from dcmodel.model.bundle_store import default_capacity
from dcmodel.model.local_model import LocalModel
from dcmodel.model.minimiser import FEW_ROWS, Step
from dcmodel.model.polyhedron import pinned
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.method import Settings
from dcmodel.solver.state import State
from dcmodel.tape.singularities import Singularities

CONE_REACH, MOST_CONE_REACH, FURTHER_CONES = 30.0, 1e4, 3.0
"""A 2-norm or an eigenvalue stays in a cone if its kink is within this many steps: at first, and
at most. Each null step raises that by the factor, since their curvature changes quickly."""
CROSSED, SPREAD = 2.0, 100
"""A step in n unknowns seldom crosses a kink beyond CROSSED / √n of its length. It is taken to be
spread over no more than SPREAD of them."""
SCREENED_SHARE = 0.5
"""Screened kinks join the model if they would cost a step this share of its gain."""
CRAWLING_GAIN = 1e-4
"""Gauss and Newton's matrix is dropped after a step that gained under this share of f, since it
hides the way down from a saddle."""
SURPRISES, UNFORESEEN = 4, 1e-4
"""After so many failed steps in which f rose straight, and H foresaw under this share of that, a
smooth term counts as a kink, as logsumexp does from afar. Cuts model it until H matters again."""
IDLE = 3
"""After so many trials without a say in f, as under a slack constraint, external terms need no
cuts."""
CURVED = 0.1
"""H matters again once it accounts for this share of a step's predicted decrease."""


class _Pins(NamedTuple):
    """Entries of the tape that are held at their cusps, and their arguments."""

    entries: Indices = np.arange(0)
    arguments: Indices = np.arange(0)


class _Built(NamedTuple):
    local: LocalModel
    span: float


class LocalModelBuilder:
    """It builds the model once for each centre, and again when something in it has changed."""

    def __init__(self, state: State, settings: Settings) -> None:
        self._state = state
        self._settings = settings
        self._built: _Built | None = None
        self._last_step: Step | None = None
        """The one that led to the centre. Its multipliers weight the Hessian."""
        self._wanted: Indices | None = None
        """Branches that the model must have, however far they seem."""
        self._pins = _Pins()
        self._cone_reach = CONE_REACH
        self._secants = metric.Secants()
        self._surprises = 0
        self._idle = 0
        """The latest trials in a row at which f has not depended on an external term."""
        self._whole = False
        """Whether the present centre has the model that the test needs, and not just a step's."""
        self._misled = False
        """Whether holding variables has ever ended the steps too early."""

    def current(self) -> LocalModel:
        """The branch model and the metric at the centre."""
        local, span = self._fresh()
        if local.estimate is not self._secants.estimate:
            local = replace(local, estimate=self._secants.estimate)
            self._built = _Built(local, span)
        return local

    def span(self) -> float:
        """The length on which the problem takes place there."""
        return self._fresh().span

    def _fresh(self) -> _Built:
        if self._built is None or self._built.local.centre is not self._state.centre:
            local = self._build(thin=not self._whole)
            self._built = _Built(local, self._state.span(local))
        return self._built

    def for_inspection(self) -> LocalModel:
        """The whole model. Asking for it changes no step."""
        local = self.current()
        return replace(self._build(thin=False), estimate=local.estimate) if local.thin else local

    def _held(self) -> Mask | None:
        """One subgradient shows which variables stay put, unless constraints or cuts couple
        them."""
        state = self._state
        polyhedron, point = state.polyhedron, state.centre.point
        coupled = len(polyhedron.right) or state.centre.penalised or state.function.hidden_kinks
        if len(point) <= metric.DENSE or coupled or self._misled or self.pinned or self.needs_cuts:
            return None
        sides = np.array([point <= polyhedron.floor, point >= polyhedron.ceiling])
        return state.function.held_variables(state.centre, sides)

    def _build(self, thin: bool) -> LocalModel:
        state, last = self._state, self._last_step
        epsilon, expected = self._settings.epsilon, state.proximity.expected
        crossed = float(CROSSED * expected / np.sqrt(min(state.function.size, SPREAD)))
        rule = state.rule(epsilon)._replace(reach=crossed, rows=self._wanted)
        held = self._held() if thin else None
        rule = rule._replace(for_step=thin, held=held)
        local = state.local(max(self._cone_reach * expected, epsilon or 0.0), rule)
        local.free = None if held is None else where(~held)
        if self.pinned:
            rows = state.function.gradients(state.centre, self._pins.arguments)
            local.limits = pinned(local.limits, state.scaling.scale_gradient(rows))
        if last is not None and last.model.branches and last.branch_weights is not None:
            local.weights = carried(last.model.branches, last.branch_weights, local.branches)
            local.normal = last.normal
        local.squares = last is None or -last.objective > CRAWLING_GAIN * abs(state.centre.value)
        return local

    # From one centre to the next

    def next_centre(self, centre: Sample, step: Step | None) -> Sample:
        """A point as the centre that it is to be: with the pinned entries held constant."""
        self._last_step = step or self._last_step
        return self._state.function.holding(centre, self._pins.entries) if self.pinned else centre

    def begin(self) -> None:
        """Keep the branches that the last step rested on."""
        last = self._last_step
        self._whole = False
        if last and last.model.branches and last.favoured is not None:
            ids = last.model.branches.ids[last.favoured]
            self._wanted = self._state.function.program.kink_graph.rows(ids)

    def forget_step(self) -> None:
        self._last_step = None

    def forget_secants(self) -> None:
        self._secants.forget()

    def multipliers(self, step: Step | None) -> Array:
        """Those of the penalised constraints in the last step."""
        local, last = self._built and self._built.local, step or self._last_step
        if (
            local
            and last
            and last.branch_weights is not None
            and last.model.branches is local.branches
        ):
            weights = last.branch_weights
        else:
            local = self.current()
            weights = local.weights
        return local.function.output_adjoints(local.centre, local.branches, weights)[1]

    def after_reweighing(self, before: Function) -> None:
        state, last = self._state, self._last_step
        if last and last.model.branches and last.branch_weights is not None:
            factors = before.penalties / state.function.penalties
            weights = before.repriced(last.model.branches, last.branch_weights, factors)
            self._last_step = replace(last, branch_weights=weights)
        if self.pinned:
            state.bundle.move_to(self.next_centre(state.centre, None), state.phi)

    def after_rescaling(self) -> None:
        self._built = None
        self._secants.forget()

    # Kinks that the branch model does not show

    @property
    def needs_cuts(self) -> bool:
        """Whether f may have such kinks."""
        function = self._state.function
        rough = function.external and self._secants.estimate is None and self._idle < IDLE
        return rough or function.program.switches or self._surprises >= SURPRISES

    def learn(self, trial: Sample) -> None:
        """Update the BFGS estimate of the external terms."""
        state = self._state
        local = self.current()
        if state.function.external:
            read = state.function.reads_external(trial, state.centre, local.branches, local.weights)
            self._idle = 0 if read else self._idle + 1
        if state.function.external and state.function.size <= metric.DENSE:
            change, skew = state.function.secant(trial, state.centre, local.branches, local.weights)
            self._secants.update(state.offset(trial), state.scaling.scale_gradient(change), skew)

    def after_serious(self, step: Step, trial: Sample) -> None:
        self.learn(trial)
        self._misled = self._misled or self._whole
        curved = step.model.curvature(step.d) > -CURVED * step.predicted
        if curved or any(element.error < 0 for element in self._state.bundle.elements):
            self._surprises = 0

    def after_null(self, step: Step, trial: Sample) -> None:
        state = self._state
        missed = trial.value - state.centre.value - step.predicted
        straight = 0 < state.bundle.error_of(trial) < 2 * missed
        unforeseen = step.model.curvature(step.d) < UNFORESEEN * missed
        if straight and unforeseen and not state.function.hidden_kinks:
            self._surprises += 1
            if self._surprises == SURPRISES:
                tally.count("remedy: cuts for a smooth term")
                capacity = self._settings.bundle_size or default_capacity(state.function.size)
                state.bundle.capacity = capacity
        branches = self.current().branches
        if (branches.linearised & ~branches.in_concave).any():
            self._cone_reach = min(FURTHER_CONES * self._cone_reach, MOST_CONE_REACH)

    # Changes at one centre. Each returns whether it has made one.

    def admit_crossed(self, step: Step) -> bool:
        """Take in the screened convex kinks that a step would cross, if they would spoil it."""
        state = self._state
        local = self.current()
        if local.branches.screened is None:
            return False
        near = local.branches.screened.near
        move = state.scaling.unscale_step(step.d)
        crossed, cost = state.function.crossed(local.centre, near, move)
        if not cost > -SCREENED_SHARE * step.objective:
            return False
        self._wanted = np.union1d(np.flatnonzero(near), crossed[: max(near.sum(), FEW_ROWS)])
        self._built = None
        return True

    def complete(self) -> bool:
        """Put back what the test needs, and a step did not."""
        if not self.current().thin:
            return False
        self._whole = True
        self._built = None
        return True

    def flatten_cones(self) -> bool:
        """A cone whose kink is far, on the scale of the last steps, loses them in cancellation."""
        local = self.current()
        epsilon = self._state.epsilon
        if not (local.branches.conic & (local.branches.distances > epsilon)).any():
            return False
        flattened = replace(local, branches=replace(local.branches, reach=epsilon))
        self._built = _Built(flattened, self.span())
        return True

    @property
    def pinned(self) -> bool:
        return bool(len(self._pins.entries))

    def has_pinned(self, singularities: Singularities) -> bool:
        return bool(np.isin(singularities.cusps, self._pins.entries).all())

    def pin(self, singularities: Singularities) -> None:
        """Hold some entries at their cusps, so that the other variables can go on alone."""
        state = self._state
        new = ~np.isin(singularities.cusps, self._pins.entries)
        self._pins = _Pins(
            np.append(self._pins.entries, singularities.cusps[new]),
            np.append(self._pins.arguments, singularities.arguments[new]),
        )
        self._last_step = None
        state.bundle.drop_beyond(0.0)
        state.bundle.move_to(self.next_centre(state.centre, None), state.phi)

    def release(self, centre: Sample) -> None:
        """Let go of the pinned entries that a new centre has moved off their cusps."""
        before, after = self._state.centre.sweep, centre.sweep
        assert before is not None and after is not None
        entries, arguments = self._pins
        kept = after.work[arguments] == before.work[arguments]
        if not kept.all():
            self._pins = _Pins(entries[kept], arguments[kept])
            self._last_step = None
