"""Multiplier evidence: weights on the tied branches whose weighted gradient nearly vanishes."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dcmodel.arrays import Array, Mask, Matrix, join, length, row_lengths, scaled
from dcmodel.backends.cvxpy_clarabel import Backend
from dcmodel.backends.qp import Unsolved
from dcmodel.branches.branch_model import BranchModel
from dcmodel.model.choices import row_gradients, tied_choices
from dcmodel.model.delta import branches_alone
from dcmodel.model.local_model import LocalModel
from dcmodel.model.metric import DENSE, Metric
from dcmodel.model.minimiser import Minimiser
from dcmodel.optimality.accuracy import Tolerances
from dcmodel.optimality.scaled_residual import Ellipsoid, ScaledResidual, Surrogate, without
from dcmodel.tolerances import EXPANSION_RANGE, SLOPE_ROUNDING, WEIGHT_SHIFT

POLISHES = 3
"""How often the weights take the shifts that would help them."""
DAMPING = 1e-4
"""The root of the share of its diagonal that is added to H to keep that step from drifting."""
SHORT = 1e-6
"""The shortest gradient that the search for weights expects, relative to what cancels in it."""


@dataclass(frozen=True, eq=False)
class MultiplierEstimate:
    """Weights for one choice of concave branches, and what they leave."""

    local: LocalModel
    """With those weights, and the multipliers of the limits."""
    residual: Array
    scaled_residual: ScaledResidual
    terms: Array
    """The terms that cancel in the residual, in the user's variables."""
    gap: float
    """What f could gain on the way to the weighted kinks and limits."""
    polished: tuple[Array, Array]
    """The weights and the multipliers after the scaled residual's shifts."""

    def by_exact_curvature(self, gain: float) -> ScaledResidual:
        """The scaled residual with the Hessian itself, where a large model had a surrogate for
        it."""
        curvature, surrogate = self.local.curvature, self.scaled_residual.surrogate
        if curvature is None or surrogate is None:
            return self.scaled_residual

        def invented(step: Array) -> Array:
            return np.asarray(2 * gain * (surrogate.metric.times(step) - curvature.times(step)))

        return without(invented, self.residual, self.scaled_residual, surrogate.measure)

    @property
    def normal(self) -> Array:
        limits = self.local.limits
        return 0 * self.residual if limits is None else self.local.normal @ limits.rows


class ActiveSet:
    """The branches and the limits that are tied at a centre, within a radius."""

    def __init__(
        self, local: LocalModel, tolerances: Tolerances, radius: float, roundoff: Array
    ) -> None:
        self.tolerances = tolerances
        self.radius = radius
        self._roundoff = roundoff
        branches, limits = local.branches, local.limits
        own = roundoff[local.function.program.kink_graph.row_positions(branches.ids)]
        rival = branches.per_node(np.abs(branches.active) * own) / branches.count
        branches = seen = branches.refilled(reach=radius, roundoff=own + rival[branches.owner])
        if tolerances.ball is not local.scaling:
            seen = replace(branches, slopes=local.scaling.unscale_gradient(branches.slopes))
            limits = limits and limits.unscaled(local.scaling)
            branches = seen.altered(slopes=branches.slopes)
        self.local = replace(local, branches=branches)
        if branches.all_polyhedral:  # Otherwise the radius decides what counts as curvature.
            vars(self.local).update(
                {k: v for k, v in vars(local).items() if k in ("curvature", "hessian")}
            )
        self.rows = branches.tied(radius)
        self.near = np.arange(0) if limits is None else limits.near(radius)

    @cached_property
    def choices(self) -> list[Array] | None:
        return tied_choices(self.local.branches, self.rows)

    def holds(self, estimate: MultiplierEstimate) -> bool:
        return estimate.scaled_residual.ratio <= 1 and self.close(estimate)

    def close(self, estimate: MultiplierEstimate) -> bool:
        return self.tolerances.epsilon is not None or estimate.gap <= self.tolerances.gain

    def weigh(
        self, choice: Array, weights: Array, multipliers: Array, quick: bool = False
    ) -> MultiplierEstimate:
        """What some weights prove, once those on branches that are not tied are taken away.

        If ``quick``, only rounding excuses a slope.
        """
        local = self.local
        branches = local.branches
        free = self.rows & ~branches.in_concave
        weights = branches.admissible(weights, free, choice)
        adjoints = branches.node_adjoints(weights)
        # r = Σ λᵢ∇fᵢ + ν, and the terms that cancel in it.
        gradient = local.function.weighted_gradient(local.centre, branches, weights)
        residual = local.scaling.scale_gradient(gradient)
        terms = local.function.abs_gradient(local.centre, branches, weights)
        gap = self._gap(weights, adjoints)
        # Each row of the changes is what one small shift of the weights would do to r.
        room, entries = branches.room(weights, free)
        rows = np.flatnonzero(room * adjoints[branches.owner])
        room = np.minimum(room[rows], WEIGHT_SHIFT)
        moves = branches.combinations(entries, rows)
        sizes = room * adjoints[branches.owner[rows]]
        changes = scaled(row_gradients(branches, weights, moves), sizes)
        limits, near = local.limits, self.near
        normal = np.zeros(0 if limits is None else len(limits.slack))
        play = np.zeros(0)
        if limits is not None and len(near):
            normal[near] = limits.signed(multipliers)[near] if len(multipliers) else 0.0
            pushes = limits.rows[near]
            used = np.abs(normal[near])
            residual = residual + normal[near] @ pushes
            terms = terms + used @ abs(local.scaling.unscale_gradient(pushes))
            gap += float(used @ np.maximum(limits.slack - limits.roundoff, 0.0)[near])
            small = WEIGHT_SHIFT * length(local.scaling.slope_bound(terms))
            usual = small / row_lengths(pushes).clip(1e-300)
            play = np.where(near < limits.equalities, usual, np.minimum(used, usual))
            changes = join([changes, scaled(pushes, play)], axis=0)
        local = local.weighted(weights, normal)
        bound = local.scaling.slope_bound(terms)
        noise = SLOPE_ROUNDING * np.sqrt(len(terms)) * bound
        # A change far beyond what could be needed would only drown the rest in its rounding.
        needed = max(WEIGHT_SHIFT * length(bound), length(residual) / WEIGHT_SHIFT)
        factors = np.minimum(1.0, needed / row_lengths(changes).clip(1e-300))
        scaled_residual = self._measure(local, residual, noise, scaled(changes, factors), quick)
        shares = factors * scaled_residual.shifts
        shifted = weights + (room * shares[: len(rows)]) @ moves
        pushed = normal.copy()
        pushed[near] += play * shares[len(rows) :]
        return MultiplierEstimate(local, residual, scaled_residual, terms, gap, (shifted, pushed))

    def _gap(self, weights: Array, adjoints: Array) -> float:
        """Σ λᵢ(f - fᵢ), beyond rounding."""
        branches = self.local.branches
        moved = branches.active - weights
        gaps = np.abs(branches.per_node(moved * branches.offsets))
        roundoff = branches.per_node(np.abs(moved) * branches.roundoff)
        return float(np.maximum(gaps - roundoff, 0.0) @ adjoints)

    def _measure(
        self, local: LocalModel, residual: Array, noise: Array, changes: Matrix, quick: bool
    ) -> ScaledResidual:
        if (delta := self.tolerances.delta) is not None:
            plain = float(length(local.scaling.unscale_gradient(residual)) / delta)
        else:
            plain = float(np.max(np.abs(residual) / noise.clip(1e-300)))
        if plain <= 1 or quick:
            return ScaledResidual(plain, -residual, np.zeros(changes.shape[0]), 0.0)
        bent = local.convexified(mirror=True)
        curvature = bent and self._curvature(local, bent)
        ellipsoid = Ellipsoid(noise, changes, curvature)
        scaled_residual = ellipsoid.measure(residual)
        if bent and local.function.size > DENSE:
            scaled_residual = scaled_residual._replace(surrogate=Surrogate(bent, ellipsoid.measure))
        if delta is not None:
            return scaled_residual._replace(ratio=plain)
        if (
            curvature
            and scaled_residual.ratio <= 1
            and self._relative_step(local, scaled_residual) > 1
        ):
            # The step may only be long in a direction where both slope and curvature are rounding.
            noise = np.hypot(noise, DAMPING * np.sqrt(np.abs(curvature.matrix.diagonal())))
            damped = Ellipsoid(noise, changes, curvature).measure(residual)
            relative_step = self._relative_step(local, damped)
            return scaled_residual._replace(ratio=max(scaled_residual.ratio, relative_step))
        return scaled_residual

    def _relative_step(self, local: LocalModel, scaled_residual: ScaledResidual) -> float:
        """How far Newton's step moves the atoms' arguments, over how far their expansions hold."""
        assert local.curvature is not None
        curvature = local.curvature
        step = 2 * self.tolerances.gain * scaled_residual.direction
        moves = np.abs(curvature.moves(step)) + self._roundoff[curvature.entries]
        return float(np.max(moves / (EXPANSION_RANGE * curvature.spans())))

    def _curvature(self, local: LocalModel, bent: Metric) -> Metric:
        """The slopes that Newton's step ends within the gain, and those that rounding x causes.

        Negative curvature counts too: it puts a saddle nearby, which is then for probes to refute.
        """
        gain = 2 * self.tolerances.gain
        size = local.function.size
        factors = [] if bent.factor is None else [np.sqrt(gain) * bent.factor]
        if local.hessian is not None:
            turned = local.scaling.unscale_gradient(local.hessian).T
            factors.append(scaled(turned, self._roundoff[:size]))
        return Metric(gain * bent.matrix, join(factors, 0) if factors else None)

    def polish(self, choice: Array, weights: Array, multipliers: Array) -> MultiplierEstimate:
        best = self.weigh(choice, weights, multipliers)
        for _ in range(POLISHES):
            if best.scaled_residual.ratio <= WEIGHT_SHIFT or not (
                best.scaled_residual.shifts.any() and self.close(best)
            ):
                break
            other = self.weigh(choice, *best.polished)
            if not other.scaled_residual.ratio < best.scaled_residual.ratio / 2:
                break
            best = other
        return best

    def best(self, choice: Array, guess: LocalModel, backend: Backend) -> MultiplierEstimate:
        """The guess if it holds, or else the weights that leave the shortest gradient."""
        branches, near = self.local.branches, self.near
        if (self.rows.sum() > len(branches.root_slope)) and not len(near):
            # Where the ties are symmetric, as at the 0 of a norm, equal weights cancel exactly.
            even = self.weigh(
                choice, np.where(branches.polyhedral, 0.5, 0.0), np.zeros(0), quick=True
            )
            if self.holds(even):
                return even
        # In a large model, a guess that knows nothing of the limits is not worth its curvature.
        blind = len(near) and not len(guess.normal) and len(branches.root_slope) > DENSE
        first = (partial(self.weigh, quick=True) if blind else self.polish)(
            choice, guess.weights, guess.normal
        )
        if self.holds(first) or not (len(near) or (self.rows & ~branches.in_concave).any()):
            return first
        found = self.shortest(branches, choice, first, backend)
        return first if found is None else self.polish(choice, *found)

    def shortest(
        self,
        branches: BranchModel,
        choice: Array,
        guess: MultiplierEstimate,
        backend: Backend,
        avoided: Mask | None = None,
    ) -> tuple[Array, Array] | None:
        """The weights and the multipliers that leave the shortest gradient in a model like ours.

        With ``avoided``, those rows are moved a little off their ties.
        """
        limits, near = self.local.limits, self.near
        terms = self.local.branches.abs_gradient(guess.local.weights)
        expected = length(np.maximum(np.sqrt(SHORT) * np.abs(guess.residual), SHORT * terms))
        offsets = np.where(self.rows, 0.0, branches.offsets)
        favoured = self.rows & branches.favoured(guess.local.weights)
        if avoided is not None:
            offsets = offsets - avoided * expected * row_lengths(branches.tangents)
            favoured = self.rows
        cone = limits.cone(near) if limits is not None and len(near) else None
        level = branches.altered(offsets=offsets)
        model = branches_alone(level, branches.gradient(choice), 1.0, choice=choice, limits=cone)
        try:
            step = Minimiser(backend, expected, favoured, only=self.rows).solve(model)
        except Unsolved:
            return None
        multipliers = np.zeros(len(guess.local.normal))
        multipliers[near] = step.normal
        assert step.branch_weights is not None
        return step.branch_weights, multipliers
