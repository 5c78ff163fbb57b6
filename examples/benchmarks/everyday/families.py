"""Well-scaled convex models: their data, answers and multipliers are all of order 1.

Each keeps its status when its data are rounded. So feasible sets have an interior, rays descend
strictly, and a linear contradiction lies within a bounded set or along a chain of precedences.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.random import Generator

from . import losses
from .losses import Loss
from .model import Model, Rows, Term

Kind = Literal["fit", "amounts", "free", "times", "places"]


@dataclass(frozen=True)
class Family:
    name: str
    draw: Callable[[Generator, int], Model]
    """Takes the most unknowns that the model may have."""
    kind: Kind
    """What the unknowns are, which decides the units that they can have. A fit has slopes and then
    an intercept; amounts have bounds and free unknowns have none; places are pairs."""
    share: float
    """How many of a hundred problems are of this family."""
    status: str = "stationary"


def _model(
    n: int,
    terms: Sequence[Term] = (),
    *,
    cost: np.ndarray | None = None,
    inequalities: Rows | None = None,
    equalities: Rows | None = None,
    limits: Sequence[Term] = (),
    lower: np.ndarray | float = -np.inf,
    upper: np.ndarray | float = np.inf,
) -> Model:
    nothing = Rows(np.zeros((0, n)), np.zeros(0))
    return Model(
        cost=Rows(np.zeros((1, n)) if cost is None else cost[None, :], np.zeros(1)),
        terms=tuple(terms),
        inequalities=inequalities or nothing,
        equalities=equalities or nothing,
        limits=tuple(limits),
        lower=np.full(n, lower),
        upper=np.full(n, upper),
    )


def _count(rng: Generator, least: int, most: int) -> int:
    """From `least` to `most`, with small counts the likelier, as in users' models."""
    return int(least * ((most + 1) / least) ** rng.random())


def _stacked(first: Rows, second: Rows) -> Rows:
    return Rows(np.vstack([first.matrix, second.matrix]), np.r_[first.offset, second.offset])


def _margin(rng: Generator) -> float:
    """The size of a contradiction. The narrowest is still dozens of times its rows' tolerances."""
    return 10 ** rng.uniform(-3, 0)


# Fits


def _readings(rng: Generator, most: int, most_rows: int = 60) -> Rows:
    """Noisy readings of a plane, on features from 0 to 1. Some have outliers, a few no noise."""
    n = _count(rng, 2, min(most, 10))
    m = _count(rng, 2 * n + 1, most_rows)
    features = np.column_stack([rng.random((m, n - 1)), np.ones(m)])
    if rng.random() < 0.5:
        features[:, 0] = np.linspace(0, 1, m)
    noise = rng.normal(size=m) * rng.choice([0, 0.03, 0.3], p=[0.1, 0.3, 0.6])
    outliers = 3 * rng.normal(size=m) * (rng.random(m) < rng.choice([0, 0.1]))
    return Rows(features, features @ rng.normal(0, 2, n) + noise + outliers)


def _fit(loss: Loss, rng: Generator, most: int) -> Model:
    rows = _readings(rng, most)
    m, n = rows.matrix.shape
    parameters = {
        losses.HUBER: rng.uniform(0.1, 1),
        losses.PINBALL: rng.uniform(0.1, 0.9),
        losses.SUM_LARGEST: _count(rng, 2, m // 2),
    }
    return _model(n, [Term(loss, rows, parameters.get(loss))])


def _soft_maximum_fit(rng: Generator, most: int) -> Model:
    rows = _readings(rng, most, 30)
    both_signs = _stacked(rows, Rows(-rows.matrix, -rows.offset))
    return _model(rows.matrix.shape[1], [Term(losses.LOGSUMEXP, both_signs)])


def _classifier(loss: Loss, rng: Generator, most: int) -> Model:
    features = _readings(rng, most, 50).matrix
    m, n = features.shape
    scores = features @ rng.normal(0, 3, n) + rng.logistic(size=m)
    signed = np.where(scores > np.median(scores), -1, 1)[:, None] * features
    # With n points in both classes no plane separates them, so the minimum is attained.
    matrix = np.vstack([signed, -signed[rng.choice(m, n, replace=False)]])
    return _model(n, [Term(loss, Rows(matrix, np.zeros(m + n)))])


def _slopes(n: int) -> Rows:
    return Rows(np.eye(n - 1, n), np.zeros(n - 1))


def _lasso(rng: Generator, most: int) -> Model:
    fit = _fit(losses.SQUARES, rng, most)
    penalty = Term(losses.L1, _slopes(fit.n), size=rng.uniform(0.1, 2))
    return replace(fit, terms=(*fit.terms, penalty))


def _limited_fit(rng: Generator, most: int) -> Model:
    fit = _fit([losses.L1, losses.SQUARES, losses.HUBER][rng.integers(3)], rng, most)
    norm = [losses.L1, losses.L2, losses.SQUARES, losses.LINF][rng.integers(4)]
    return replace(fit, limits=(Term(norm, _slopes(fit.n), size=rng.uniform(0.5, 2)),))


# Linear programs


def _rows_around(rng: Generator, point: np.ndarray, count: int) -> Rows:
    """Inequalities that hold strictly at the point. Half of the time they are sparse."""
    n = point.size
    present = rng.random((count, n)) < rng.choice([0.4, 1])
    present[np.arange(count), rng.integers(n, size=count)] = True
    matrix = rng.normal(size=(count, n)) * present
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    return Rows(matrix, matrix @ point + rng.uniform(0.05, 0.6, count))


def _linear_program(rng: Generator, most: int, *, equalities: bool = False) -> Model:
    n = _count(rng, 2, most)
    inside = rng.uniform(0.2, 0.8, n)
    rows = _rows_around(rng, inside, _count(rng, 1, 2 * n))
    upper = np.ones(n)
    if rng.random() < 0.6:
        prices = rng.uniform(0.3, 1, (1, n))
        rows = _stacked(rows, Rows(prices, prices @ inside + rng.uniform(0.1, 1)))
        upper[rng.random(n) < 0.7] = np.inf
    balances = rng.normal(size=(_count(rng, 1, n // 2) if equalities else 0, n))
    return _model(
        n,
        cost=rng.normal(size=n),
        inequalities=rows,
        equalities=Rows(balances, balances @ inside),
        lower=0.0,
        upper=upper,
    )


def _contradiction(rng: Generator, most: int) -> Model:
    """A few rows whose sum reads 0 ≤ −margin, shuffled among those of a feasible program."""
    program = _linear_program(rng, most, equalities=rng.random() < 0.3)
    guilty = _rows_around(rng, np.full(program.n, 0.5), _count(rng, 1, min(3, program.n)))
    through = guilty.matrix @ rng.uniform(0.3, 0.7, program.n)
    closing = Rows(-guilty.matrix.sum(axis=0)[None, :], np.array([-through.sum() - _margin(rng)]))
    rows = _stacked(program.inequalities, _stacked(Rows(guilty.matrix, through), closing))
    order = rng.permutation(rows.offset.size)
    return replace(program, inequalities=Rows(rows.matrix[order], rows.offset[order]))


def _open_program(rng: Generator, most: int) -> Model:
    """Along a positive ray, the cost and every row fall."""
    n = _count(rng, 2, most)
    ray = rng.uniform(0.2, 1, n)
    ray /= np.linalg.norm(ray)
    matrix = rng.normal(size=(_count(rng, 2, 2 * n), n))
    matrix -= np.outer(matrix @ ray + rng.uniform(0.02, 0.5, len(matrix)), ray)
    cost, matrix = matrix[0], matrix[1:]
    offset = matrix @ rng.random(n) + rng.uniform(0.05, 0.6, len(matrix))
    return _model(n, cost=cost, inequalities=Rows(matrix, offset), lower=0.0)


def _open_valley(rng: Generator, most: int) -> Model:
    """A norm that rises along one ray at less than half the rate at which the cost falls."""
    n = _count(rng, 2, most)
    ray = rng.normal(size=n)
    ray /= np.linalg.norm(ray)
    matrix = rng.normal(size=(_count(rng, n, 2 * n), n))
    matrix -= 0.99 * np.outer(matrix @ ray, ray)
    norm = [losses.L1, losses.L2, losses.LINF][rng.integers(3)]
    fall = 2 * norm.numpy(matrix @ ray, None)[0] + rng.uniform(0.05, 0.5)
    return _model(n, [Term(norm, Rows(matrix, rng.normal(size=len(matrix))))], cost=-fall * ray)


# Schedules, whose unknowns are the jobs' starting times


def _jobs(rng: Generator, most: int) -> tuple[Model, np.ndarray, np.ndarray]:
    """Releases and precedences, with the jobs' durations and their earliest ends."""
    n = _count(rng, 2, most)
    durations = rng.uniform(0.3, 1.5, n) / np.sqrt(n)
    releases = rng.uniform(0, 0.3, n) * (rng.random(n) < 0.5)
    pairs = sorted({(int(rng.integers(j)), j) for j in range(1, n) for _ in range(2)})
    ends = releases + durations
    for before, after in pairs:
        ends[after] = max(ends[after], ends[before] + durations[after])
    first, second = np.transpose(pairs)
    precedences = Rows(np.eye(n)[first] - np.eye(n)[second], -durations[first])
    return _model(n, inequalities=precedences, lower=releases), durations, ends


def _schedule(loss: Loss, rng: Generator, most: int) -> Model:
    jobs, durations, ends = _jobs(rng, most)
    due = 0 if loss is losses.LATEST else ends * rng.uniform(0.5, 1.4, jobs.n)
    lateness = Term(loss, Rows(np.eye(jobs.n), due - durations), rng.uniform(0.5, 2, jobs.n))
    deadline = ends.max() + rng.choice([rng.uniform(0.05, 1), np.inf])
    return replace(jobs, terms=(lateness,), upper=deadline - durations)


def _missed_deadline(rng: Generator, most: int) -> Model:
    jobs, durations, ends = _jobs(rng, most)
    last = np.eye(jobs.n)[-1:]
    deadline = Rows(last, last @ (ends - durations) - _margin(rng))
    return replace(
        jobs,
        terms=(Term(losses.LATEST, Rows(np.eye(jobs.n), -durations)),),
        inequalities=_stacked(jobs.inequalities, deadline),
    )


# Norm constraints and locations


def _ellipsoids(loss: Loss, rng: Generator, most: int) -> Model:
    """A linear cost over ellipsoids and half-spaces that share an interior point."""
    n = _count(rng, 2, most)
    inside = rng.normal(size=n)
    limits = []
    for _ in range(_count(rng, 1, 3)):
        axes = np.linalg.qr(rng.normal(size=(n, n)))[0] if rng.random() < 0.5 else np.eye(n)
        matrix = rng.uniform(0.5, 2, (n, 1)) * axes
        rows = Rows(matrix, matrix @ inside + rng.normal(size=n) / np.sqrt(n))
        size = loss.numpy(rows.at(inside), None)[0] + rng.uniform(0.2, 1)
        limits.append(Term(loss, rows, size=size))
    sides = _rows_around(rng, inside, int(rng.integers(3)))
    return _model(n, cost=rng.normal(size=n), inequalities=sides, limits=limits)


def _disjoint_balls(rng: Generator, most: int) -> Model:
    n = _count(rng, 2, most)
    center, direction, radii = rng.normal(size=n), rng.normal(size=n), rng.uniform(0.5, 1.5, 2)
    other = center + direction / np.linalg.norm(direction) * (radii.sum() + _margin(rng))
    loss = [losses.L2, losses.SQUARES][rng.integers(2)]
    balls = [
        Term(loss, Rows(np.eye(n), point), size=radius**loss.degree)
        for point, radius in zip((center, other), radii, strict=True)
    ]
    return _model(n, cost=rng.normal(size=n), limits=balls)


def _location(loss: Loss, rng: Generator, most: int) -> Model:
    """Depots in a chain, each serving some sites. The first may have to stay near a port."""
    depots = _count(rng, 1, min(most // 2, 4))
    sites = _count(rng, 3 * depots, 25)
    identity = np.eye(depots)
    links = np.vstack([identity[np.arange(sites) % depots], np.diff(identity, axis=0)])
    targets = np.r_[rng.random(2 * sites), np.zeros(2 * depots - 2)]
    term = Term(loss, Rows(np.kron(links, np.eye(2)), targets), rng.uniform(0.3, 2, len(links)))
    port = Term(losses.L2, Rows(np.eye(2, 2 * depots), rng.random(2)), size=rng.uniform(0.1, 0.4))
    return _model(2 * depots, [term], limits=[port] if rng.random() < 0.3 else [])


FAMILIES = (
    Family("l1-fit", partial(_fit, losses.L1), "fit", 5),
    Family("l2-fit", partial(_fit, losses.L2), "fit", 3),
    Family("squares-fit", partial(_fit, losses.SQUARES), "fit", 4),
    Family("linf-fit", partial(_fit, losses.LINF), "fit", 4),
    Family("huber-fit", partial(_fit, losses.HUBER), "fit", 4),
    Family("pinball-fit", partial(_fit, losses.PINBALL), "fit", 3),
    Family("sum-largest-fit", partial(_fit, losses.SUM_LARGEST), "fit", 3),
    Family("logsumexp-fit", _soft_maximum_fit, "fit", 3),
    Family("hinge-fit", partial(_classifier, losses.HINGE), "fit", 3),
    Family("logistic-fit", partial(_classifier, losses.LOGISTIC), "fit", 3),
    Family("lasso-fit", _lasso, "fit", 3),
    Family("limited-fit", _limited_fit, "fit", 4),
    Family("lp", _linear_program, "amounts", 9),
    Family("equality-lp", partial(_linear_program, equalities=True), "amounts", 8),
    Family("tardiness", partial(_schedule, losses.TARDINESS), "times", 5),
    Family("just-in-time", partial(_schedule, losses.L1), "times", 3),
    Family("makespan", partial(_schedule, losses.LATEST), "times", 3),
    Family("norm-limits", partial(_ellipsoids, losses.L2), "free", 5),
    Family("quadratic-limits", partial(_ellipsoids, losses.SQUARES), "free", 5),
    Family("weber", partial(_location, losses.DISTANCES), "places", 4),
    Family("minimax-location", partial(_location, losses.FARTHEST), "places", 4),
    Family("contradiction", _contradiction, "amounts", 3.5, "infeasible"),
    Family("missed-deadline", _missed_deadline, "times", 1.5, "infeasible"),
    Family("disjoint-balls", _disjoint_balls, "free", 2, "infeasible"),
    Family("open-lp", _open_program, "amounts", 3, "unbounded"),
    Family("open-valley", _open_valley, "free", 2, "unbounded"),
)
