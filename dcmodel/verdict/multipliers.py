"""Multiplier evidence: weights on the tied branches whose weighted gradient nearly vanishes."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Matrix, join, length, row_lengths, scaled
from dcmodel.backends.cvxpy_clarabel import Backend
from dcmodel.backends.qp import Unsolved
from dcmodel.model.choices import row_gradients, tied_choices
from dcmodel.model.delta import branches_alone
from dcmodel.model.local import Local
from dcmodel.model.metric import DENSE, Metric
from dcmodel.model.minimiser import Minimiser
from dcmodel.verdict.leftover import Leftover, Surrogate, measure, without
from dcmodel.verdict.standard import SLOPE_ROUNDING, Standard

SHIFT = 1e-3
"""The most that a weight may be off. It must be small for the curvature to stay the same."""
POLISHES = 3
"""How often the weights take the shifts that would help them."""
VALID = 0.03
"""Curvature excuses a slope only if it ends it before any atom's argument has changed by this
share, or by this much. Further on the curvature may be gone, as that of a logsumexp is."""
DAMPING = 1e-4
"""The root of the share of its diagonal that is added to H to keep that step from drifting."""
SHORT = 1e-6
"""The shortest gradient that the search for weights expects, relative to what cancels in it."""


@dataclass(frozen=True, eq=False)
class Balance:
    """Weights for one choice of concave branches, and what they leave."""

    local: Local
    """With those weights, and the multipliers of the limits."""
    residual: Array
    leftover: Leftover
    gross: Array
    """The terms that cancel in the residual, in the user's variables."""
    gap: float
    """What f could gain on the way to the weighted kinks and limits."""
    polished: tuple[Array, Array]
    """The weights and the multipliers after the leftover's shifts."""

    def by_exact_curvature(self, gain: float) -> Leftover:
        """The leftover with the Hessian itself, where a large model had a surrogate for it."""
        curvature, surrogate = self.local.curvature, self.leftover.surrogate
        if curvature is None or surrogate is None:
            return self.leftover

        def invented(step: Array) -> Array:
            return np.asarray(2 * gain * (surrogate.metric.times(step) - curvature.times(step)))

        return without(invented, self.residual, self.leftover, surrogate.measure)

    @property
    def normal(self) -> Array:
        limits = self.local.limits
        return 0 * self.residual if limits is None else self.local.normal @ limits.rows


class Ties:
    """The branches and the limits that are tied at a centre, within a radius."""

    def __init__(self, local: Local, standard: Standard, radius: float, blur: Array) -> None:
        self.standard, self.radius, self._blur = standard, radius, blur
        branches, limits = local.branches, local.limits
        own = blur[local.function.program.circuit.row_positions(branches.ids)]
        rival = branches.per_node(np.abs(branches.active) * own) / branches.count
        branches = seen = replace(branches, reach=radius, blur=own + rival[branches.owner])
        if standard.ball is not local.frame:
            seen = replace(branches, slopes=local.frame.slopes(branches.slopes, back=True))
            limits = limits and limits.within(local.frame, back=True)
            branches = seen.altered(slopes=branches.slopes)
        self.local = replace(local, branches=branches)
        self.rows = branches.tied(radius)
        self.near = np.arange(0) if limits is None else limits.near(radius)
        self.choices = tied_choices(branches, self.rows)

    def holds(self, balance: Balance) -> bool:
        return balance.leftover.ratio <= 1 and self.close(balance)

    def close(self, balance: Balance) -> bool:
        return self.standard.epsilon is not None or balance.gap <= self.standard.gain

    def weigh(
        self, choice: Array, weights: Array, multipliers: Array, quick: bool = False
    ) -> Balance:
        """What some weights prove, once those on branches that are not tied are taken away.

        If ``quick``, only rounding excuses a slope.
        """
        local, branches, limits, near = (
            self.local,
            self.local.branches,
            self.local.limits,
            self.near,
        )
        free = self.rows & ~branches.in_concave
        weights = branches.admissible(weights, free, choice)
        residual = local.frame.slopes(
            local.function.weighted_gradient(local.centre, branches, weights)
        )
        flows = branches.flows(weights)
        gross = local.function.gross_slope(local.centre, branches, weights)
        gaps = np.abs(branches.per_node((branches.active - weights) * branches.offsets))
        blur = branches.per_node(np.abs(branches.active - weights) * branches.blur)
        gap = float(np.maximum(gaps - blur, 0.0) @ flows)
        room, entries = branches.room(weights, free)
        rows = np.flatnonzero(room * flows[branches.owner])
        room, moves = np.minimum(room[rows], SHIFT), branches.combinations(entries, rows)
        changes = scaled(
            row_gradients(branches, weights, moves), room * flows[branches.owner[rows]]
        )
        normal, play = np.zeros(0 if limits is None else len(limits.slack)), np.zeros(0)
        if limits is not None and len(near):
            normal[near] = limits.signed(multipliers)[near] if len(multipliers) else 0.0
            pushes, used = limits.rows[near], np.abs(normal[near])
            residual = residual + normal[near] @ pushes
            gross = gross + used @ abs(local.frame.slopes(pushes, back=True))
            gap += float(used @ np.maximum(limits.slack - limits.blur, 0.0)[near])
            usual = (
                SHIFT * length(local.frame.slope_bound(gross)) / row_lengths(pushes).clip(1e-300)
            )
            play = np.where(near < limits.equalities, usual, np.minimum(used, usual))
            changes = join([changes, scaled(pushes, play)], axis=0)
        local = replace(local, weights=weights, normal=normal)
        noise = SLOPE_ROUNDING * np.sqrt(len(gross)) * local.frame.slope_bound(gross)
        # A change far beyond what could be needed would only drown the rest in its rounding.
        needed = max(SHIFT * length(local.frame.slope_bound(gross)), length(residual) / SHIFT)
        factors = np.minimum(1.0, needed / row_lengths(changes).clip(1e-300))
        changes = scaled(changes, factors)
        leftover = self._measure(local, residual, noise, changes, quick)
        shares = factors * leftover.shifts
        shifted, pushed = weights + (room * shares[: len(rows)]) @ moves, normal.copy()
        pushed[near] += play * shares[len(rows) :]
        return Balance(local, residual, leftover, gross, gap, (shifted, pushed))

    def _measure(
        self, local: Local, residual: Array, noise: Array, changes: Matrix, quick: bool
    ) -> Leftover:
        if (delta := self.standard.delta) is not None:
            plain = float(length(local.frame.slopes(residual, back=True)) / delta)
        else:
            plain = float(np.max(np.abs(residual) / noise.clip(1e-300)))
        if plain <= 1 or quick:
            return Leftover(plain, -residual, np.zeros(changes.shape[0]), 0.0)
        bent = local.convexified(mirror=True)
        curvature = bent and self._curvature(local, bent)
        leftover = measure(residual, noise, changes, curvature)
        if bent and local.function.size > DENSE:
            again = partial(measure, noise=noise, changes=changes, curvature=curvature)
            leftover = leftover._replace(surrogate=Surrogate(bent, again))
        if delta is not None:
            return leftover._replace(ratio=plain)
        if curvature and leftover.ratio <= 1 and self._strain(local, leftover) > 1:
            # The step may only be long in a direction where both slope and curvature are rounding.
            noise = np.hypot(noise, DAMPING * np.sqrt(np.abs(curvature.matrix.diagonal())))
            strain = self._strain(local, measure(residual, noise, changes, curvature))
            return leftover._replace(ratio=max(leftover.ratio, strain))
        return leftover

    def _strain(self, local: Local, leftover: Leftover) -> float:
        """How far Newton's step moves the atoms' arguments, over how far their expansions hold."""
        assert local.curvature is not None
        curvature, step = local.curvature, 2 * self.standard.gain * leftover.direction
        moves = np.abs(curvature.moves(step)) + self._blur[curvature.entries]
        return float(np.max(moves / (VALID * curvature.spans)))

    def _curvature(self, local: Local, bent: Metric) -> Metric:
        """The slopes that Newton's step ends within the gain, and those that rounding x causes.

        Negative curvature counts too: it puts a saddle nearby, which is then for probes to refute.
        """
        gain, size = 2 * self.standard.gain, local.function.size
        factors = [] if bent.factor is None else [np.sqrt(gain) * bent.factor]
        if local.hessian is not None:
            moves = sp.diags_array(self._blur[:size], format="csr")
            moves = moves @ local.frame.slopes(local.hessian, back=True).T
            factors.append(moves if sp.issparse(moves) else np.asarray(moves))
        return Metric(gain * bent.matrix, join(factors, 0) if factors else None)

    def _polish(self, choice: Array, weights: Array, multipliers: Array) -> Balance:
        best = self.weigh(choice, weights, multipliers)
        for _ in range(POLISHES):
            if best.leftover.ratio <= SHIFT or not (
                best.leftover.shifts.any() and self.close(best)
            ):
                break
            other = self.weigh(choice, *best.polished)
            if not other.leftover.ratio < best.leftover.ratio / 2:
                break
            best = other
        return best

    def best(self, choice: Array, guess: Local, backend: Backend) -> Balance:
        """The guess if it holds, or else the weights that leave the shortest gradient."""
        branches, limits, near = self.local.branches, self.local.limits, self.near
        if (self.rows.sum() > len(branches.root_slope)) and not len(near):
            # Where the ties are symmetric, as at the 0 of a norm, equal weights cancel exactly.
            even = self.weigh(
                choice, np.where(branches.polyhedral, 0.5, 0.0), np.zeros(0), quick=True
            )
            if self.holds(even):
                return even
        # In a large model, a guess that knows nothing of the limits is not worth its curvature.
        blind = len(near) and not len(guess.normal) and len(branches.root_slope) > DENSE
        first = (partial(self.weigh, quick=True) if blind else self._polish)(
            choice, guess.weights, guess.normal
        )
        if self.holds(first) or not (len(near) or (self.rows & ~branches.in_concave).any()):
            return first
        level = branches.altered(offsets=np.where(self.rows, 0.0, branches.offsets))
        cone = limits.cone(near) if limits is not None and len(near) else None
        model = branches_alone(level, branches.gradient(choice), 1.0, choice=choice, limits=cone)
        gross = branches.gross_slope(first.local.weights)
        expected = length(np.maximum(np.sqrt(SHORT) * np.abs(first.residual), SHORT * gross))
        favoured = self.rows & branches.favoured(first.local.weights)
        try:
            step = Minimiser(backend, expected, favoured, only=self.rows).solve(model)
        except Unsolved:
            return first
        multipliers = np.zeros(len(first.local.normal))
        multipliers[near] = step.normal
        assert step.branch_weights is not None
        return self._polish(choice, step.branch_weights, multipliers)
