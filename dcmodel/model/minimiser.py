"""Minimising the DC model: the appendix's global minimiser, and the working set of branches."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcmodel.arrays import ROUNDING, Array, Indices, Mask, length, row_lengths
from dcmodel.backends import qp
from dcmodel.backends.cvxpy_clarabel import Backend
from dcmodel.branches.branch_model import BranchModel
from dcmodel.model.delta import Model
from dcmodel.model.subproblem import Subproblem

SLACK = 0.1
"""The share of its decrease that a structured step may give up to keep the QP small."""
KAPPA = 0.9
"""A step of Δp must achieve this share of the decrease that Δ⁺ alone could."""
FEW_ROWS = 120
"""A branch model of this size goes into the QP whole."""
DENSE_ROWS = 3
"""For each unknown, the most dense rows with which a working set starts."""
DENSE_ENTRIES = 60_000
"""About the most entries of dense rows with which a working set starts."""


@dataclass(frozen=True, eq=False)
class Step:
    """The solution of one convex subproblem. Every value is recomputed from ``d``."""

    model: Model
    k: int | None
    """The row of I₋, or None for QP(γ)."""
    d: Array
    predicted: float
    """Δ⁺(d)."""
    objective: float
    """The subproblem's objective at d, divided by γ."""
    bound: float
    """The same on the working set, which is a lower bound on the minimum."""
    normal: Array
    """The multipliers of the bounds and the linear constraints."""
    cut_weights: Array
    branch_weights: Array | None

    @cached_property
    def length(self) -> float:
        return np.float64(length(self.d))

    @cached_property
    def favoured(self) -> Mask | None:
        branches, weights = self.model.branches, self.branch_weights
        return None if branches is None or weights is None else branches.favoured(weights)

    @property
    def binding_gamma(self) -> float:
        """About the γ at which the proximity term, not H or a kink, would set this length."""
        return float(self.length**2 / -np.float64(self.predicted))


@dataclass(frozen=True, eq=False)
class Minimiser:
    """Solves the subproblems of a model."""

    backend: Backend
    expected: float
    """The likely length of the step."""
    favoured: Mask | None = None
    """Branches that mattered to the previous step."""
    slack: float = 0.0
    """The share of the decrease that may be given up to keep the working set small."""
    negligible: float = 0.0
    """A decrease that is not worth a larger working set."""
    only: Mask | None = None
    """The branches that may enter the QP, if not all."""

    def best(self, model: Model) -> Step:
        """The global minimiser of γΔp(d) + ‖d‖²/2: the best of the P(k).

        P(j) differs from a solved P(k) by an affine function, and P(k) is strongly convex. That
        bounds every P(j) from below, and those that cannot win are skipped.
        """
        slopes, errors = model.minus
        bounds = np.full(len(errors), -np.inf)
        whitened = model.whitened(slopes) if len(errors) > 1 else slopes
        k = int(np.argmax(errors))
        best = None
        while True:
            step = self.solve(model, k)
            best = step if best is None or step.objective < best.objective else best
            bounds[k] = np.inf
            values = model.minus.at(step.d)
            share = 1 - model.p
            spread = (share * row_lengths(whitened - whitened[k])) ** 2 / 2
            bounds = np.maximum(bounds, step.bound + share * (values - values[k]) - spread)
            k = int(np.argmin(bounds))
            if not bounds[k] < best.objective - max(self.slack, 1e-9) * abs(best.objective):
                return best

    def nearby(self, model: Model) -> Step:
        """A local minimiser, as the DC algorithm finds it: the step of Δ⁺, or that of the piece of
        Δ⁻ that is least there, if it lies clearly below the centre's own."""
        step = self.solve(model)
        heights = (1 - model.p) * model.minus.at(step.d)
        k = int(np.argmin(heights))
        if heights[k] >= heights[0] - self.slack * abs(step.objective):
            return step
        other = replace(self, favoured=step.favoured).solve(model, k)
        return (
            other if other.predicted + model.proximity(other.d) <= KAPPA * step.objective else step
        )

    def solve(self, model: Model, k: int | None = None) -> Step:
        """P(k), or QP(γ) for None. Rows that the step violates join the QP until none is left."""
        if model.free is not None:
            return self._on_free(model, k)
        working = None if model.branches is None else self._nearest(model.branches)
        exchanges = 0
        while True:
            subproblem = Subproblem(model, k, working)
            step, missing = self._relaxed(model, k, subproblem)
            if not len(missing) or subproblem.epigraph is None or self._suffices(step):
                return step
            working = subproblem.epigraph.working.copy()
            favoured = step.favoured
            if (
                _dense_rows(model.branches)
                and 2 * np.count_nonzero(working) < model.size
                and exchanges < 10
                and favoured is not None
            ):
                # Few long rows decide the step, and each costs much, so let the idle ones go.
                working = favoured.copy()
                exchanges = exchanges + 1
            working[missing] = True

    def _on_free(self, model: Model, k: int | None) -> Step:
        smaller, rows = model.on_free()
        step = self.solve(smaller, k)
        d = np.zeros(model.size)
        d[model.free] = step.d
        normal = np.zeros(0 if model.limits is None else len(model.limits.slack))
        normal[rows] = step.normal
        return replace(step, model=model, d=d, normal=normal)

    def _suffices(self, step: Step) -> bool:
        """Whether more rows could not gain enough."""
        noise = 10 * ROUNDING * length(step.d) * length(step.model.minus.slopes[0])
        close = step.objective - step.bound <= max(self.slack, 1e-9) * abs(step.bound) + noise
        return bool(close or -step.bound < self.negligible > 0)

    def _relaxed(self, model: Model, k: int | None, subproblem: Subproblem) -> tuple[Step, Indices]:
        """The step on one working set, and the branches that it violates."""
        program, epigraph, branches = subproblem.program, subproblem.epigraph, model.branches
        x, duals = qp.solve(
            program,
            model.size,
            subproblem.units,
            self.expected,
            self.backend,
            self.negligible,
            self.slack,
        )
        d = x[: model.size]
        p = 1.0 if k is None else model.p
        normal, cut_weights, weights = subproblem.multipliers(duals)
        predicted = relaxed = float(model.plus.at(d).max(initial=-np.inf))
        missing = np.zeros(0, dtype=np.intp)
        if branches is not None:
            value, _, rows = branches.evaluate(d, model.chosen)
            predicted = max(predicted, value)
            if epigraph is not None:
                missing = self._violated(branches, epigraph.working, rows, model.chosen)
                if len(missing):
                    value = min(value, epigraph.cost @ x[: len(epigraph.cost)] + epigraph.constant)
            relaxed = max(relaxed, value)
        if weights is not None and p < 1:  # The share of Δ⁻ belongs to the centre's own branches.
            weights = weights + (1 - p) * (model.chosen - weights)
        rest = model.proximity(d) + (0.0 if k is None else (1 - p) * model.minus.at(d)[k])
        objective = p * predicted + rest
        bound = p * relaxed + rest
        return Step(model, k, d, predicted, objective, bound, normal, cut_weights, weights), missing

    def _nearest(self, branches: BranchModel) -> Mask:
        """The first working set: the nearest branches, by gap over slope."""
        rows, size = branches.slopes.shape
        if rows <= FEW_ROWS:
            return np.ones(rows, dtype=bool) if self.only is None else self.only
        most = max(6 * size, FEW_ROWS)
        if _dense_rows(branches):
            most = max(DENSE_ROWS * size, FEW_ROWS)
            most = min(most, max(FEW_ROWS // 2, DENSE_ENTRIES * rows // branches.slopes.size))
        distances = np.where(branches.in_concave | ~branches.polyhedral, np.inf, branches.distances)
        distances = distances if self.only is None else np.where(self.only, distances, np.inf)
        working = np.isfinite(distances)
        if np.count_nonzero(working) > most:
            working[np.argpartition(distances, most)[most:]] = False
        return working if self.favoured is None else working | self.favoured

    def _violated(
        self, branches: BranchModel, working: Mask, values: Array, choice: Array
    ) -> Indices:
        """Rows to add: at most as many as the working set has, so that it doubles at worst."""
        outside = ~(working | branches.in_concave | ~branches.polyhedral)
        outside = outside if self.only is None else outside & self.only
        if not np.count_nonzero(outside):
            return np.zeros(0, dtype=np.intp)
        chosen = choice > 0
        level = values[branches.best_rows(np.where(working | chosen, values, -np.inf))][
            branches.owner
        ]
        level = np.where(branches.count[branches.owner] > 1, values[branches.rivals], level)
        excess = np.where(chosen, level - values, values - level)
        single = chosen & (branches.count[branches.owner] == 1)
        rows = outside & ~single & (excess > 0)
        rows &= branches.reached(rows | working | (choice != 0))[branches.owner]
        found = np.flatnonzero(rows)
        most = max(int(working.sum()) // 2, FEW_ROWS // 2)
        if len(found) <= most:
            return found
        # Half are the first that the step crosses. Neighbouring rows are often alike, so the other
        # half are spread over the rest.
        gaps = np.abs(branches.offsets[found] - branches.offsets[branches.rivals[found]])
        found = found[np.argsort(gaps / (gaps + excess[found]), kind="stable")]
        spread = np.linspace(most // 2, len(found) - 1, most // 2).astype(np.intp)
        return np.union1d(found[: most // 2], found[spread])


def _dense_rows(branches: BranchModel | None) -> bool:
    return branches is not None and branches.slopes.size > 20 * len(branches.owner)
