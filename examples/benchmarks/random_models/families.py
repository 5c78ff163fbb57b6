"""Families of well-posed models. Each is a function from a random generator to a `Model`."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .model import Constraint, Model
from .terms import BOX, SPELLINGS, Source, atom_names, draw_loss, huber, pick, sum_smallest


def decades(rng, low, high, size=None):
    return 10.0 ** rng.uniform(low, high, size)


def one_of(rng, choices):
    return choices[rng.integers(len(choices))]


def ridge(rng, n):
    centre = rng.normal(size=n)
    weight = decades(rng, -1.3, 0.3)
    return lambda z: weight * np.sum((z - centre) ** 2)


def sum_of_terms(rng, names):
    """A loss on each named term, with bounds or a ridge to keep the minimum finite."""
    n = int(rng.integers(1, 6))
    source = Source(rng, n, bounded=rng.random() < 0.4)
    parts = [draw_loss(name, source) for name in names]
    if not source.bounded or rng.random() < 0.5:
        parts.append(ridge(rng, n))
    model = Model(lambda z: sum(part(z) for part in parts), np.ones(n), atoms=tuple(names))
    if not source.bounded:
        return model
    lower = -rng.uniform(0.3, BOX, size=n) * (rng.random(n) < 0.8)
    return replace(model, lower=lower, upper=rng.uniform(0.3, BOX, size=n))


def atoms(rng):
    return sum_of_terms(rng, [pick(rng, atom_names()) for _ in range(rng.integers(1, 3))])


def spellings(rng):
    others = [pick(rng, atom_names())] if rng.random() < 0.3 else []
    return sum_of_terms(rng, [pick(rng, SPELLINGS), *others])


def root_of_form(rng):
    """The least standard deviation of a portfolio whose assets have mixed units."""
    n = int(rng.integers(2, 7))
    units = decades(rng, -5, 5, n)
    loadings = rng.normal(size=(n, n))
    Q = (loadings @ loadings.T / n + 0.3 * np.eye(n)) * np.outer(units, units)
    returns = rng.uniform(0, 0.2, size=n) * units / np.sqrt(n)
    return Model(
        lambda x: np.sqrt(x @ Q @ x) - returns @ x,
        1 / units,
        (Constraint(lambda x: units @ x - 1, equality=True),),
        lower=one_of(rng, [0.0, -np.inf]),
    )


def subtracted_norm(rng):
    """A start at the kink of a subtracted norm, from which f may fall only in a narrow cone."""
    n = int(one_of(rng, [2, 3, 4, 6, 12]))
    axis = rng.normal(size=n)
    axis /= np.linalg.norm(axis)
    # ‖A z‖ is 3 ‖z‖ across the axis, and more or less than ‖z‖ along it.
    A = 3 * np.eye(n) - (3 - rng.uniform(0.5, 1.15)) * np.outer(axis, axis)
    centre = rng.normal(size=n)
    weight = decades(rng, 0, 1.3)

    def narrow_cone(z):
        return np.linalg.norm(A @ z) - np.linalg.norm(z) + z @ z

    def sparse_fit(z):
        return np.sum((z - centre) ** 2) + weight * (np.linalg.norm(z, 1) - np.linalg.norm(z))

    def singular_value(z):
        return np.linalg.norm(A @ z) - np.linalg.norm(z.reshape(2, -1), 2) + z @ z

    costs = [narrow_cone, sparse_fit] + [singular_value] * (n >= 4)
    origin = np.zeros(n)
    return Model(
        one_of(rng, costs), np.ones(n), start=origin, landmarks=(origin,), directions=(axis,)
    )


def cusp(rng):
    """y √|x| is a valley for y > 0, but every minimum has y < 0, where the cusp is a ridge."""
    lean = decades(rng, -0.5, 0.5)
    depth = rng.uniform(0.5, 2)

    def cost(z):
        return lean * z[1] * np.sqrt(abs(z[0])) + (z[1] + depth) ** 2 + z[0] ** 2

    start = np.array([one_of(rng, [-1, 1]) * decades(rng, -3, 0), rng.uniform(-1, 2)])
    return Model(cost, np.ones(2), start=start)


def long_mean(rng):
    """A quadratic in hundreds of unknowns that is flat, or nearly so, along their mean."""
    n = int(rng.integers(290, 401))
    centre = rng.normal(size=n)
    centre -= centre.mean()
    distance = decades(rng, 0, 4)
    weight = one_of(rng, [0, 1, 1, 1]) * decades(rng, -2, 0) / distance**2

    def cost(z):
        mean = np.mean(z)
        return np.sum((z - mean - centre) ** 2) + 1 + weight * (mean - distance) ** 2

    return Model(cost, np.ones(n), landmarks=(centre,), directions=(np.ones(n),))


def long_reduction(rng):
    """A reduction over hundreds of unknowns, beside a ridge."""
    n = int(rng.integers(100, 401))
    centre = rng.normal(size=n)
    weight = decades(rng, -0.5, 0.5)
    reduce = one_of(
        rng,
        [
            lambda z: np.max(abs(z)),
            lambda z: np.linalg.norm(z),
            lambda z: np.linalg.norm(z, 1),
            lambda z: n * abs(np.mean(z) - 1),
            lambda z: n * np.var(z),
            lambda z: np.log(np.sum(np.exp(z))),
        ],
    )
    return Model(lambda z: np.sum((z - centre) ** 2) + weight * reduce(z), np.ones(n))


def recursion(rng):
    """The last state of a contraction, in the objective or in a constraint."""
    n = int(rng.integers(1, 4))
    steps = int(rng.integers(100, 401))
    gain = rng.uniform(0.05, 0.95)
    mix = rng.uniform(0.5, 1.5, size=n)
    target = rng.uniform(0.3, 1.2)
    step = one_of(
        rng,
        [
            lambda state, level: state + gain * (level - state),
            lambda state, level: (1 - gain) * state + gain * level,
            lambda state, level: state + gain * np.clip(level - state, -1, 1),
            lambda state, level: np.maximum(state + gain * (level - state), -0.5),
            lambda state, level: state + gain * np.tanh(level - state),
        ],
    )

    def last_state(z):
        level = mix @ z
        state = 0.0
        for _ in range(steps):
            state = step(state, level)
        return state

    if rng.random() < 0.5:
        centre = rng.uniform(1, 3, size=n)
        limit = Constraint(lambda z: abs(last_state(z)) - target)
        return Model(lambda z: np.sum((z - centre) ** 2), np.ones(n), (limit,))
    loss = one_of(rng, [abs, np.square])
    penalty = ridge(rng, n)
    return Model(lambda z: loss(last_state(z) - target) + penalty(z), np.ones(n))


def wild_row(rng):
    """A robust fit, or a limit on a robust loss, where one observation is 1e6 to 1e12."""
    n = int(rng.integers(1, 4))
    count = int(rng.integers(12, 25))
    kept = 3 * count // 4
    A = np.column_stack([np.ones(count), rng.uniform(-1, 1, size=(count, n - 1))])
    truth = rng.normal(size=n)
    y = A @ truth + 0.1 * rng.normal(size=count)
    y[rng.integers(count)] = one_of(rng, [-1, 1]) * decades(rng, 6, 12)
    weights = np.linspace(1, 0.5, kept)
    rejecting = [
        lambda r: np.median(r**2),
        lambda r: np.quantile(abs(r), 0.75),
        lambda r: np.quantile(r**2, 0.75),
        lambda r: sum_smallest(r**2, kept),
        lambda r: np.sort(r**2)[:kept] @ weights,
        lambda r: np.sort(abs(r))[2:kept].mean(),
    ]
    if rng.random() < 0.25:
        loss = one_of(rng, rejecting)
        level = loss(A @ truth - y) + rng.uniform(0.1, 1)
        limit = Constraint(lambda z: loss(A @ z - y) - level)
        return Model(ridge(rng, n), np.ones(n), (limit,))
    damping = [
        lambda r: np.sum(np.minimum(r**2, 4)),
        lambda r: np.sum(np.log1p(r**2)),
        lambda r: np.sum(abs(r)),
        lambda r: np.sum(huber(r, 0.5)),
    ]
    loss = one_of(rng, rejecting + damping)
    return Model(lambda z: loss(A @ z - y), np.ones(n))


def decade_table(rng):
    """A tabulated power law over three to eight decades, against a linear price."""
    span = rng.uniform(3, 8)
    knots = decades(rng, -3, 1) * np.logspace(0, span, rng.integers(7, 20))
    best = knots[0] * decades(rng, 0.3 * span, 0.95 * span)
    values = (knots / best) ** -rng.uniform(0.5, 2.5)
    return Model(
        lambda x: np.interp(x[0], knots, values) + x[0] / best,
        np.array([best]),
        lower=knots[0],
        upper=knots[-1],
    )


class Family(NamedTuple):
    draw: Callable
    share: float
    """In per cent. The slow families have small shares."""
    takes_constraints: bool = False
    """Whether it stays well posed under random constraints."""
    takes_units: bool = True
    """False if it has units of its own."""


FAMILIES = {
    "atoms": Family(atoms, 62, takes_constraints=True),
    "spellings": Family(spellings, 15, takes_constraints=True),
    "root-of-form": Family(root_of_form, 3, takes_units=False),
    "subtracted-norm": Family(subtracted_norm, 3),
    "cusp": Family(cusp, 2),
    "long-mean": Family(long_mean, 1.5),
    "long-reduction": Family(long_reduction, 1.5),
    "recursion": Family(recursion, 2),
    "wild-row": Family(wild_row, 6),
    "decade-table": Family(decade_table, 4, takes_units=False),
}
