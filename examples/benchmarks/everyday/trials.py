"""From a seed to a problem for dcmodel."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import dcmodel as dc

from . import restatements
from .families import FAMILIES, Family
from .model import Model, Term
from .reference import Truth, find_truth

MOST_UNKNOWNS = 15
MOST_EXTERNAL_UNKNOWNS = 6
# The data are drawn again when the reference has no clear answer. That is rare.
MOST_DRAWS = 20


@dataclass(frozen=True)
class Plan:
    """What a seed asks for. It costs nothing to make, so use it to choose among seeds."""

    seed: int
    family: Family
    restatements: tuple[str, ...]
    """The changes of units, and then `external` and `maximize` where they apply."""

    @property
    def name(self) -> str:
        return f"{self.seed}:{self.family.name}/{'+'.join(self.restatements)}"


@dataclass(frozen=True, eq=False)
class Trial:
    """A problem in raw units, with the truth about it."""

    plan: Plan
    model: Model
    spans: np.ndarray
    """The unit of each variable."""
    x0: np.ndarray | None
    bounds_as_constraints: bool
    truth: Truth

    @property
    def name(self) -> str:
        return self.plan.name

    def problem(self) -> dc.Problem:
        """A fresh problem in one vector of unknowns."""
        model = self.model
        bounds = None if self.bounds_as_constraints else (model.lower, model.upper)
        x = dc.Variable(model.n, name="x", bounds=bounds)
        constraints = [_raw_loss(term, x) <= term.size * term.unit for term in model.limits]
        if (rows := model.inequalities).offset.size:
            constraints.append(rows.matrix @ x <= rows.offset)
        if (rows := model.equalities).offset.size:
            constraints.append(rows.matrix @ x == rows.offset)
        if self.bounds_as_constraints:
            if (held := np.flatnonzero(np.isfinite(model.lower))).size:
                constraints.append(x[held] >= model.lower[held])
            if (held := np.flatnonzero(np.isfinite(model.upper))).size:
                constraints.append(x[held] <= model.upper[held])
        hidden = "external" in self.plan.restatements
        f = _black_box(model, x) if hidden else _formula(model, x)
        maximize = "maximize" in self.plan.restatements
        return dc.Problem(dc.Maximize(-f) if maximize else dc.Minimize(f), constraints)

    def solve(self, **options: Any) -> dc.Result | Exception:
        """The result of a fresh solve from the trial's start, or the exception that ended it."""
        try:
            return self.problem().solve(x0=self.x0, **options)
        except Exception as error:
            return error


def _raw_loss(term: Term, x: dc.Expression) -> dc.Expression:
    return term.loss.dcmodel(term.rows.matrix @ x - term.rows.offset, term.raw_parameter)


def _raw_weight(model: Model, term: Term) -> float:
    return term.size * model.cost.unit / term.unit


def _formula(model: Model, x: dc.Expression) -> dc.Expression:
    """The objective. As a user would, it leaves out the constant that centres the linear cost."""
    parts = [model.cost.matrix[0] @ x] if model.cost.matrix.any() else []
    for term in model.terms:
        weight, loss = _raw_weight(model, term), _raw_loss(term, x)
        parts.append(loss if weight == 1 else weight * loss)
    return sum(parts[1:], parts[0])


def _black_box(model: Model, x: dc.Expression) -> dc.Expression:
    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        subgradient = model.cost.matrix[0].copy()
        value = subgradient @ point
        for term in model.terms:
            weight, rows = _raw_weight(model, term), term.rows
            loss, slope = term.loss.numpy(rows.matrix @ point - rows.offset, term.raw_parameter)
            value += weight * loss
            subgradient += weight * (slope @ rows.matrix)
        return value, subgradient

    return dc.external(objective, x)


def plan(seed: int) -> Plan:
    rng = np.random.default_rng([seed, 0])
    shares = np.array([family.share for family in FAMILIES])
    family = FAMILIES[rng.choice(len(FAMILIES), p=shares / shares.sum())]
    names = restatements.choose(rng, family)
    if rng.random() < 0.1:
        names += ("external",)
    if rng.random() < 0.15:
        names += ("maximize",)
    return Plan(seed, family, names)


def trial(seed: int) -> Trial:
    """The problem of this seed."""
    chosen = plan(seed)
    family, names = chosen.family, chosen.restatements
    most = MOST_EXTERNAL_UNKNOWNS if "external" in names else MOST_UNKNOWNS
    most -= "active-bound" in names
    for draw in range(1, MOST_DRAWS + 1):
        rng = np.random.default_rng([seed, draw])
        raw, units = restatements.restate(rng, family.draw(rng, most), family.kind, names)
        truth = find_truth(raw, units)
        if truth is not None and truth.status == family.status:
            x0 = restatements.start(rng, raw, units, names)
            return Trial(chosen, raw, units.spans, x0, rng.random() < 0.3, truth)
    raise RuntimeError(f"The reference found no clear answer to {chosen.name}.")
