"""Multiplier evidence: weights on the tied branches whose weighted gradient nearly vanishes."""

from dataclasses import dataclass, replace

import numpy as np

from dcmodel.arrays import Array, frozen, length
from dcmodel.model.choices import tied_choices
from dcmodel.model.delta import branches_alone
from dcmodel.model.minimiser import Minimiser
from dcmodel.solver.state import State
from dcmodel.structured import tolerances
from dcmodel.structured.local import Local
from dcmodel.verdict.certificate import Certificate, Grounds, normal_vector, tied_weights


@dataclass(frozen=True, eq=False)
class Balance:
    """Weights for one choice of concave branches, and the gradient that they leave."""

    weights: Array
    multipliers: Array
    normal: Array
    residual: Array
    holds: bool


class Ties:
    """The branches that are tied at the centre, within a radius."""

    def __init__(self, state: State, local: Local, radius: float, delta: float | None) -> None:
        self._state, self._local, self._radius, self._delta = state, local, radius, delta
        self._limits = state.region.at(state.centre.point)
        self.rows = local.branches.tied(radius)
        self.choices = tied_choices(local.branches, self.rows)

    def weigh(self, choice: Array, weights: Array, multipliers: Array) -> Balance:
        """What some weights prove, once those on branches that are not tied are taken away."""
        branches = self._local.branches
        weights = tied_weights(branches, self.rows, choice, weights)
        multipliers = multipliers if len(multipliers) else np.zeros(len(self._limits.slack))
        normal = normal_vector(self._limits, multipliers, self._radius)
        residual = branches.gradient(weights) + normal
        if self._delta is not None:
            holds = length(residual) <= self._delta
        else:
            gross = branches.gross_slope(weights) + np.abs(normal)
            allowed = tolerances.allowed_slopes(self._state, gross, self._local.metric)
            holds = bool((np.abs(residual) <= allowed).all())
        return Balance(weights, multipliers, normal, residual, holds)

    def best(self, choice: Array, guess: Balance) -> Balance:
        """The guess if it holds, or else the weights that leave the shortest gradient."""
        branches, near = self._local.branches, self._limits.near(self._radius)
        guess = self.weigh(choice, guess.weights, guess.multipliers)
        if guess.holds or not (len(near) or (self.rows & ~branches.in_concave).any()):
            return guess
        level = replace(branches, reach=self._radius).shifted(
            np.where(self.rows, 0.0, branches.offsets)
        )
        state, limits = self._state, self._limits.cone(near) if len(near) else None
        model = branches_alone(
            level, state.centre.gradient, 1.0, choice=choice, limits=limits, units=state.units
        )
        gross = branches.gross_slope(guess.weights)
        expected = length(np.maximum(1e-2 * np.abs(guess.residual), 1e-6 * gross) * state.units)
        favoured = self.rows & branches.favoured(guess.weights)
        step = Minimiser(state.run.backend, expected, favoured, only=self.rows).solve(model)
        multipliers = np.zeros(len(self._limits.slack))
        multipliers[near] = step.normal
        assert step.branch_weights is not None
        return self.weigh(choice, step.branch_weights, multipliers)

    def _gap(self, balance: Balance) -> float:
        branches, weights = self._local.branches, balance.weights
        gaps = branches.per_node((branches.active - weights) * branches.offsets)
        near = self._limits.near(self._radius)
        unused = np.abs(balance.multipliers[near]) @ self._limits.slack[near]
        return float(np.abs(gaps) @ branches.flows(weights) + unused)

    def certificate(self, balances: list[Balance]) -> Certificate:
        """From one balance for each of ``choices``."""
        state, branches = self._state, self._local.branches
        grounds = Grounds(
            state.function,
            state.region,
            state.centre.point,
            tuple(balance.multipliers for balance in balances),
            state.function.sensitivities(state.centre, branches, balances[0].weights)
            if state.centre.outputs
            else [],
            max(self._gap(balance) for balance in balances),
            branches.ids,
            tuple(balance.weights for balance in balances),
        )
        worst = max(balances, key=lambda balance: length(balance.residual))
        return Certificate(
            "multipliers", length(worst.residual), self._radius, frozen(worst.normal), grounds
        )
