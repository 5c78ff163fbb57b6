"""How the structured method steps: with the expression's branches in Δ⁺, and their curvature."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from dcmodel import clock
from dcmodel.arrays import Array, Indices, length
from dcmodel.branches.clusters import carried
from dcmodel.errors import TooLarge
from dcmodel.model import metric
from dcmodel.model.bundle_store import BundleStore, default_capacity
from dcmodel.model.choices import choice_along
from dcmodel.model.delta import Model
from dcmodel.model.local_model import LocalModel
from dcmodel.model.minimiser import FEW_ROWS, KAPPA, SLACK, Minimiser, Step
from dcmodel.model.polyhedron import Polyhedron, pinned
from dcmodel.optimality.accuracy import NEAR_ZERO, accuracy_of, size_of_f
from dcmodel.optimality.derivatives import wrong_derivative
from dcmodel.optimality.iterate import first_length
from dcmodel.optimality.lipschitz import confirmed_singularity
from dcmodel.optimality.scales import fitting_scaling
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.solver.method import Method, Settings
from dcmodel.solver.state import State
from dcmodel.structured.branch_search import corrected_trial, extended, projected_trial
from dcmodel.structured.costs import CHEAP_STEP, COSTLY_STEP, costs_of
from dcmodel.structured.proximal_control import TRUSTED, Pace, exact_and_costly, shortening
from dcmodel.structured.resolution import fall, resolution, within_delta

FEW_ELEMENTS = 10
"""The size of the bundle where the branches, and not the cuts, do the work."""
IDLE_BALANCE = 1 - 1e-3
"""Beyond this p the P(k) are skipped, since they would all but repeat QP(γ)."""
RESTING_BALANCE = 1 - 1e-4
"""The largest p. From there Δ⁻ is back at work after four serious steps."""
EXACT_NORMS, MORE_NORMS = (30.0, 1e4), 3.0
"""A 2-norm or an eigenvalue stays in a cone if its kink is within this many steps: at first, and
at most. Each null step raises that by the factor, since their curvature changes quickly."""
CROSSED, SPREAD = 2.0, 100
"""A step in n unknowns seldom crosses a kink beyond CROSSED / √n of its length. It is taken to be
spread over no more than SPREAD of them."""
UNFOLDINGS, FOLDED_SHARE = 4, 0.5
"""How often a step is solved for again because screened kinks would cost this share of its gain."""
MANY_CUTS = 30
"""With more unknowns, solving every P(k) of a black box would cost more than it gains."""
CRAWL = 1e-4
"""Gauss and Newton's matrix is dropped after a step that gained under this share of f, since it
hides the way down from a saddle."""
CUT_OFF, FAR_CUT = 0.9, 3.0
"""In predicted decreases: a new cut must lift the model above the first for the step to change,
and says little about the centre if its error exceeds the second."""
SHORT_STEP, LANDING = 10.0, 0.2
"""A step within so many radii ends the descent to f = 0, unless it is Newton's and would leave
under this share of its own decrease."""
FIRST_STEP = 0.3
"""Its length, relative to the start's distance from 0."""
PROGRESS = 1e4
"""A fall of this many σ is real progress, after which the endgame starts afresh."""
SURPRISES, UNFORESEEN = 4, 1e-4
"""After so many failed steps in which f rose straight, and H foresaw under this share of that, a
smooth term counts as a kink, as logsumexp does from afar. Cuts model it until H matters again."""
CURVED = 0.1
"""H matters again once it accounts for this share of a step's predicted decrease."""
CLOSING_IN = 1e-11
"""Steps this short, relative to the span of x, end beside a pole, which they would never reach."""
REFRAMING = 8
"""The scaling is checked at the centres 1, 2, 4 (or if costly at 4) and then at every so many."""
REGAUGING = 1.5
"""That of a black box is checked whenever the evaluations have grown by this factor."""


@dataclass
class _Endgame:
    """What has been tried since f last fell by much."""

    tightening: float = 1.0
    blind_decrease: float = np.inf
    """What the last step promised that f was too coarse to confirm."""
    blind_steps: int = 0
    probed_steps: int = 0
    digits: int = 0


class Advance(Method):
    """Steps 0 to 4. `Structured` adds step 5."""

    def __init__(
        self,
        function: Function,
        polyhedron: Polyhedron,
        log: EvaluationLog,
        start: Sample,
        settings: Settings,
    ) -> None:
        self._settings, self._accuracy = settings, accuracy_of(function)
        self.descent = settings.descent or 0.01
        self._reduction = settings.reduction or 0.999
        self._increase = settings.increase or 1e30
        self._balance = settings.balance or 0.9
        capacity = default_capacity(function.size) if function.hidden_kinks else FEW_ELEMENTS
        bundle = BundleStore(start, settings.bundle_size or capacity)
        self.state = state = State(
            function, polyhedron, bundle, log.backend, start, log, 1.0, self._balance
        )
        if not function.external:
            bundle.rescale(fitting_scaling(state))
        self._set_out(start, first_length(state.scaling.scale_step(start.point)))
        self._secants = metric.Secants()
        self._local: LocalModel | None = None
        self._last: Step | None = None
        self._held = np.arange(0), np.arange(0)
        """The entries of the tape that are held at their poles, and their arguments."""
        self._tried: Counter[str] = Counter()
        """How often each remedy, or a null step, has been tried at the present centre."""
        self._last_trial = b""
        self._wanted: Indices | None = None
        """Branches that the model must have, however far they seem."""
        self._renew()
        self._centres = self._gauged = self._surprises = 0
        self._cheap = costs_of(function).step <= CHEAP_STEP
        self._first_checks = (1, 2, 4) if costs_of(function).step < COSTLY_STEP else (4,)
        self._pace, self.phi, self._exact_norms = Pace(), 0.0, EXACT_NORMS[0]
        if exact_and_costly(function) and not self.local.branches.concave.any():
            state.gamma *= TRUSTED

    def _set_out(self, centre: Sample, span: float) -> None:
        """Choose γ for a first step from a centre, where no earlier step tells its length."""
        self.expected = FIRST_STEP * span
        self.state.gamma = self.expected / (length(self.state.slope(centre)) or 1.0)

    @property
    def local(self) -> LocalModel:
        """The branch model and the metric at the centre, weighted as in the step that led there."""
        state, last = self.state, self._last
        if self._local is None or self._local.centre is not state.centre:
            cusps, arguments = self._held
            if len(cusps):
                state.bundle.centre = state.function.holding(state.centre, cusps)
            epsilon, crossed = self._settings.epsilon, self._crossed(self.expected)
            rule = state.rule(epsilon)._replace(reach=crossed, rows=self._wanted)
            local = state.local(max(self._exact_norms * self.expected, epsilon or 0.0), rule)
            if len(cusps):
                pins = state.scaling.scale_gradient(
                    state.function.gradients(state.centre, arguments)
                )
                local.limits = pinned(local.limits, pins)
            if last is not None and last.model.branches and last.branch_weights is not None:
                local.weights = carried(last.model.branches, last.branch_weights, local.branches)
                local.normal = last.normal
            local.squares = last is None or -last.objective > CRAWL * abs(state.centre.value)
            self._local, self._span = local, state.span(local)
        if self._local.estimate is not self._secants.estimate:
            self._local = replace(self._local, estimate=self._secants.estimate)
        return self._local

    def _crossed(self, step: float) -> float:
        return float(CROSSED * step / np.sqrt(min(self.state.function.size, SPREAD)))

    def _unfold(self, step: Step) -> bool:
        """Take in the screened convex kinks that a step would cross, if there are any."""
        local, state = self.local, self.state
        if local.branches.screened is None or self._tried["unfold"] >= UNFOLDINGS:
            return False
        if -step.objective <= self._sigma:  # More kinks could only lower the gain.
            return False
        move, near = state.scaling.unscale_step(step.d), local.branches.screened.near
        crossed, cost = state.function.crossed(local.centre, near, move)
        if not cost > -FOLDED_SHARE * step.objective:
            return False
        self._tried["unfold"] += 1
        self._wanted = np.union1d(np.flatnonzero(near), crossed[: max(near.sum(), FEW_ROWS)])
        self._local = None
        return True

    def _rescale(self, eager: bool = False) -> bool:
        """Change to a scaling that fits far better, if there is one. Steps keep their decrease."""
        state, before = self.state, length(self.state.slope(self.state.centre))
        self._gauged = len(state.log.history)
        if (scaling := fitting_scaling(state, eager)) is state.scaling:
            return False
        state.bundle.rescale(scaling)
        after = length(state.slope(state.centre))
        ratio = before / after if before and after else 1.0
        state.gamma, self.expected = state.gamma * ratio * ratio, self.expected * ratio
        self._local = None
        self._pace.turn()
        self._secants.forget()
        self._set_limits()
        return True

    @property
    def _needs_cuts(self) -> bool:
        """Whether f may have kinks that the branch model does not show."""
        function = self.state.function
        hidden = function.external and self._secants.estimate is None
        return hidden or function.program.switches or self._surprises >= SURPRISES

    @property
    def _sigma(self) -> float:
        wanted = self._accuracy.decrease * min(abs(self.state.centre.value), fall(self.state))
        return max(self._endgame.tightening * wanted, self.phi)

    def _small_decrease(self) -> float:
        """σ with a floor, for where f is about 0."""
        size = size_of_f(self.state.centre.value, fall(self.state))
        return max(self._accuracy.decrease * size, self.phi)

    def _vanishing(self, step: Step) -> bool:
        """Whether f is all but 0 and on its way there, which no relative test would ever see."""
        state, small = self.state, self._endgame.tightening * self._small_decrease()
        if step.length <= SHORT_STEP * self._accuracy.radius * self._span:
            # Without kinks, Newton's steps double the digits, so they go on while they do.
            last = (
                not len(self.local.branches.owner)
                and abs(state.centre.value + step.objective) < LANDING * -step.objective
            )
            return not last and NEAR_ZERO * abs(state.centre.value) <= -step.predicted <= small
        # A long step for so little, with no curvature to blame, runs along a flat valley.
        least = max(abs(state.centre.value), -step.bound)
        return step.model.metric is None and least <= PROGRESS * small

    def begin(self) -> None:
        state = self.state
        self._tried.clear()
        self._last_trial, count = b"", self._centres
        last = self._last
        if last and last.model.branches and last.favoured is not None:
            self._wanted = state.function.program.kink_graph.rows(
                last.model.branches.ids[last.favoured]
            )
        self._centres += 1
        if not state.function.external and (
            count in self._first_checks or count % REFRAMING == 0 < count
        ):
            self._rescale()
        self._set_limits()
        # Relax toward p₀, so that Δ⁻ never falls idle for good.
        state.p = max(self._balance, 1 - 2 * (1 - state.p))

    def _set_limits(self) -> None:
        """ε, φ and γ_max."""
        state, _ = self.state, self.local
        self.epsilon = self._settings.epsilon or self._accuracy.radius * self._span
        self.phi = resolution(state)
        gamma_min = self.epsilon / (4 * (length(state.slope(state.centre)) or 1.0))
        self._gamma_max = min(self._increase * gamma_min, 1e300)

    def flat(self) -> bool:
        finished = self.warmed and self._centres == 1
        return finished or length(self.state.centre.gradient) <= (self._settings.delta or 0.0)

    def model(self) -> Model:
        state, local = self.state, self.local
        plus, minus = state.bundle.cuts()
        plus = state.bundle.lowered_cuts() if self._needs_cuts else plus
        stiffened = local.metric and local.metric.stiffened(self._pace.stiffness)
        return Model(
            plus, minus, state.p, state.gamma, stiffened, local.branches, limits=local.limits
        )

    def final_model(self) -> Model:
        try:
            if self.state.function.size > metric.DENSE:
                self.local.settle_for_any_metric()
            return self.model()
        except (TooLarge, MemoryError, clock.OutOfTime):
            return Model(*self.state.bundle.cuts(), self.state.p, self.state.gamma)

    def propose(self) -> Step:
        if (
            self.state.function.external
            and len(self.state.log.history)
            > REGAUGING * self._gauged + self.state.function.size + 2
        ):
            self._rescale()  # Null steps too tell more about a black box.
        state, local = self.state, self.local
        state.gamma = max(min(state.gamma, self._gamma_max), 1e-300)
        favoured = local.branches.favoured(local.weights)
        thrifty = not self._needs_cuts or state.function.size > MANY_CUTS
        minimiser = Minimiser(state.log.backend, self.expected, favoured, SLACK, self._sigma)
        # Where B and H match f to second order, a cut that held the step back would count the
        # curvature twice. Such cuts are deleted, and the step minimises Δp with the others.
        model = self.model()
        model = model if self._needs_cuts else replace(model, plus=model.plus.first(1))
        # With only the centre's own element, Δ⁻ tells nothing that Δ⁺ does not.
        resting = state.p > IDLE_BALANCE or len(model.minus.errors) == 1
        find = minimiser.solve if resting else minimiser.nearby if thrifty else minimiser.best
        step = self._ahead(model, minimiser) or find(model)
        if self._unfold(step):
            return self.propose()
        state.bundle.note_use(step.cut_weights, step.k)
        if not self._needs_cuts:
            state.bundle.drop_above(step.d, step.predicted)
        return step

    def _ahead(self, model: Model, minimiser: Minimiser) -> Step | None:
        """A step with the concave branches of where the last step would lead again, if it pays.

        Steps that keep their direction are held back by the branches of their own centres.
        """
        branches, last = model.branches, self._last
        if not self._pace.straight or self._tried.total() or self._needs_cuts:
            return None
        if last is None or branches is None or not branches.concave.any():
            return None
        choice = choice_along(branches, last.d)[1]
        if np.array_equal(choice, branches.active):
            return None
        self._tried["ahead"] += 1
        step = minimiser.solve(replace(model, plus=model.plus.first(0), choice=choice))
        if step.objective < min(last.objective / 2, -self._sigma):
            return step
        self._pace.turn()
        return None

    def rebalance(self, step: Step) -> bool:
        # Δp lies below Δ⁺, so the least Δp bounds what QP(γ) could achieve without solving it.
        achieved = step.predicted + step.model.proximity(step.d)
        if step.k is None or achieved <= KAPPA * step.objective or -step.objective <= self._sigma:
            return False
        self.state.p = min(self.state.p + self._reduction * (1 - self.state.p), RESTING_BALANCE)
        return True

    def promising(self, step: Step) -> bool:
        state = self.state
        trial = (state.centre.point + state.scaling.unscale_step(step.d)).tobytes()
        if (
            not step.predicted <= -self._sigma
            or not state.resolves(step.d)
            or trial == self._last_trial
        ):
            return False
        if not self._tried["judge"] and (
            self._vanishing(step) or within_delta(state, step, self._settings.delta, self.epsilon)
        ):
            return False
        if step.length < (radius := CLOSING_IN * self._span) and confirmed_singularity(
            state, state.singularities(radius), radius
        ):
            return False
        self._last_trial, self.expected = trial, step.length
        return True

    def after_serious(self, step: Step, trial: Sample) -> Sample:
        state, failed = self.state, bool(self._tried["null"])
        change = trial.value - state.centre.value
        state.gamma = self._pace.grown(
            state.gamma, step, self._last, change, failed, self._needs_cuts
        )
        self._learn(trial)
        if step.model.curvature(step.d) > -CURVED * step.predicted or any(
            e.error < 0 for e in state.bundle.elements
        ):
            self._surprises = 0
        return self._move(
            extended(state, self.local, step, trial) if self._pace.timid else trial, step
        )

    def _renew(self) -> None:
        self._endgame = _Endgame()
        # Without hidden kinks, a shorter step is always a remedy, and costs no evaluation.
        self.line_search_trials = 10 if self.state.function.hidden_kinks else 0

    def _move(self, centre: Sample, step: Step | None) -> Sample:
        if self.state.centre.value - centre.value > PROGRESS * self._small_decrease():
            self._renew()
        self._last = step or self._last
        return centre

    def _learn(self, trial: Sample) -> None:
        state, local = self.state, self.local
        if state.function.external and state.function.size <= metric.DENSE:
            change, skew = state.function.secant(trial, state.centre, local.branches, local.weights)
            self._secants.update(state.offset(trial), state.scaling.scale_gradient(change), skew)

    def distrusts(self, trial: Sample) -> Stop | None:
        fault = self.state.function.external and wrong_derivative(self.state, trial)
        return Stop(Status.stalled, fault, final=True) if fault else None

    def second_chance(self, step: Step, trial: Sample) -> Sample | None:
        change = self.descent * step.predicted
        attempt = self.state, self.local, step, trial, change
        # Where subproblems are small, their corrections are worth the evaluations that they save.
        cheaply = bool(trial.outputs) or not self._cheap
        better = projected_trial(*attempt) if cheaply and not self._needs_cuts else None
        better = better or corrected_trial(*attempt)
        return better and self.after_serious(step, better)

    def after_null(self, step: Step, trial: Sample, inserted: bool) -> None:
        state, missed = self.state, trial.value - self.state.centre.value - step.predicted
        straight = 0 < state.bundle.error_of(trial) < 2 * missed
        if straight and step.model.curvature(step.d) < UNFORESEEN * missed:
            self._surprises += not state.function.hidden_kinks
            if self._surprises == SURPRISES and not self._settings.bundle_size:
                state.bundle.capacity = default_capacity(state.function.size)
        needs_cuts, branches = self._needs_cuts, self.local.branches
        if (branches.linearised & ~branches.in_concave).any():
            self._exact_norms = min(MORE_NORMS * self._exact_norms, EXACT_NORMS[1])
        self._tried["null"] += 1
        error = state.bundle.error_of(trial)
        if needs_cuts and not inserted:
            state.bundle.insert(trial, error)  # It joins I₋, and once lowered also Δ⁺.
        # Lowering may have taken the new cut below the step, which would then come again.
        cut_off = (
            needs_cuts and state.bundle.lowered_cuts().at(step.d).max() > CUT_OFF * step.predicted
        )
        factor = shortening(step, trial.value - state.centre.value)
        if not cut_off:
            self.shorten(step, factor)
        elif error > -FAR_CUT * step.predicted:
            state.gamma *= factor
        self._learn(trial)

    def after_outside(self, step: Step) -> None:
        if self.state.function.program.barrier:
            self._pace.stiffen(step)
        self.shorten(step)

    def shorten(self, step: Step, factor: float = 0.25) -> None:
        self.state.gamma = factor * min(self.state.gamma, step.binding_gamma)
        self.expected *= factor
        self._tried["shorten"] += 1

    def multipliers(self) -> Array:
        local = self.local
        return self.state.function.output_adjoints(local.centre, local.branches, local.weights)[1]

    def at_longest_step(self) -> bool:
        return self.state.gamma >= self._gamma_max
