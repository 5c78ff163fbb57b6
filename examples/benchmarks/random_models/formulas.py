"""Random models in two or three unknowns, whose global minimum NumPy can look for."""

from dataclasses import replace

import numpy as np

from .drawing import in_units, with_constraints, with_factors
from .families import decades, one_of
from .model import Model
from .terms import BOX, Source, atom_names, draw_loss, huber, pick

UNARY = [
    *(np.abs, np.abs, np.square, np.sin, np.cos, np.tanh, np.arctan, np.cbrt),
    lambda u: np.maximum(u, 0.3),
    lambda u: np.minimum(u, 0.5),
    lambda u: np.clip(u, -1, 1),
    lambda u: u**3 / 4,
    lambda u: np.exp(-(u**2)),
    lambda u: np.exp(np.minimum(u, 3)),
    lambda u: np.log(1 + u**2),
    lambda u: np.log1p(abs(u)),
    lambda u: np.sqrt(abs(u) + 0.1),
    lambda u: abs(u) ** 1.5,
    lambda u: 1 / (0.3 + u**2),
    lambda u: u * (u - 1),
    lambda u: huber(u, 0.5),
    lambda u: np.where(u > 0, u**2, -u / 2),
    lambda u: np.where(u < -1, 2 * u + 1, np.where(u < 0.5, u, 1 - u)),
]
BINARY = [
    *(np.add, np.subtract, np.multiply, np.multiply, np.maximum, np.minimum, np.logaddexp),
    lambda u, v: u / (1 + abs(v)),
    lambda u, v: np.sqrt(u**2 + v**2),
    lambda u, v: np.where(u < v, u, 2 * v - u),
    lambda u, v: u**2 - u * v + 0.7 * v**2,
    lambda u, v: (1.5 + np.sin(u)) ** np.tanh(v),
]
REDUCTIONS = [
    *(np.mean, np.mean, np.sum, np.max, np.min, np.median, np.linalg.norm),
    lambda u: np.sort(u)[: len(u) // 2 + 1].mean(),
    lambda u: np.quantile(u, 0.7),
]


def nested(source, depth, rows):
    """A tree of entrywise functions, with affine ones of the unknowns for leaves."""
    rng = source.rng
    if not depth or rng.random() < 0.1:
        j = rng.integers(source.n)
        return source.affine(rows) if rng.random() < 0.6 else lambda z: z[j] + np.zeros(rows)
    u, factor = nested(source, depth - 1, rows), rng.choice([-1, 1]) * rng.uniform(0.5, 1.5)
    if rng.random() < 0.55:
        unary = one_of(rng, UNARY)
        return lambda z: factor * unary(u(z))
    v, binary = nested(source, depth - 1, rows), one_of(rng, BINARY)
    return lambda z: factor * binary(u(z), v(z))


def term(source):
    rng = source.rng
    if rng.random() < 0.4:
        return draw_loss(pick(rng, atom_names()), source)
    u = nested(source, int(rng.integers(2, 5)), int(rng.choice([1, 1, 3, 8])))
    reduction = one_of(rng, REDUCTIONS)
    return lambda z: reduction(u(z))


def draw_formula(seed):
    """A fifth have no bounds, and a quartic term that keeps their minimum near."""
    rng = np.random.default_rng([seed, 1])
    n, bounded = int(rng.integers(2, 4)), bool(rng.random() < 0.8)
    source = Source(rng, n, bounded)
    terms = [term(source) for _ in range(rng.integers(1, 4))]
    tilt = source.affine(1)

    def cost(z):
        total = sum(one(z) for one in terms) + 0.1 * tilt(z)[0]
        return total if bounded else np.maximum(total, -20) + np.sum(z**4) / 8

    reach = np.full(n, BOX if bounded else np.inf)
    model = Model(cost, np.ones(n), lower=-reach, upper=reach, family="formula", seed=seed)
    if rng.random() < 0.3:
        model = with_constraints(model, rng)
    if rng.random() < 0.25:
        model = in_units(model, decades(rng, -4, 4, n))
    if rng.random() < 0.25:
        model = with_factors(model, rng)
    if rng.random() < 0.15:
        model = replace(model, offset=model.factor * decades(rng, 0, 6))
    return replace(model, factor=-model.factor) if rng.random() < 0.2 else model
