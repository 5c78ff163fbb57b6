"""From a seed to a model: its family, and then constraints, a start, units and options."""

from dataclasses import replace

import numpy as np

from .families import FAMILIES, decades, one_of
from .model import Constraint
from .terms import Source, atom_names, draw_loss, pick

# The shares of the models that can have each feature, and do.
CONSTRAINED = 0.35
GIVEN_START = 0.5
CLASSIC = 0.05
UNITS = 0.35
FACTOR = 0.3
OFFSET = 0.2
MAXIMIZE = 0.2
CHECKED = 0.08
CHECKED_WITH_LANDMARKS = 0.5


def random_point(model, rng):
    """A point of the model's own size, within its bounds."""
    lower = np.maximum(model.lower, -2 * model.scales)
    upper = np.minimum(model.upper, 2 * model.scales)
    return rng.uniform(lower, upper)


def with_constraints(model, rng):
    """One or two inequalities that hold strictly at a random point, and an equality through it."""
    anchor = random_point(model, rng)
    source = Source(rng, model.n, bounded=bool(np.isfinite(model.upper).all()))
    names = list(model.atoms)

    def inequality():
        u = source.affine(int(rng.integers(1, 4)))
        if rng.random() < 0.25:
            names.append(pick(rng, atom_names()))
            rows = draw_loss(names[-1], source)
        else:
            linear = [u, u]
            convex = [lambda z: np.sum(u(z) ** 2), lambda z: np.linalg.norm(u(z), 1)]
            convex += [lambda z: np.linalg.norm(u(z)), lambda z: abs(u(z))]
            rows = one_of(rng, [*linear, *convex, lambda z: -np.sum(u(z) ** 2)])
        level = rows(anchor) + rng.uniform(0.05, 0.5)
        return Constraint(lambda z: rows(z) - level)

    constraints = [inequality() for _ in range(rng.integers(1, 3))]
    if model.n > 1 and rng.random() < 0.3:
        normal = rng.normal(size=model.n)
        row = one_of(rng, [lambda z: normal @ z, lambda z: np.sum((z - normal) ** 2)])
        level = row(anchor)
        constraints.append(Constraint(lambda z: row(z) - level, equality=True))
    return replace(model, constraints=tuple(constraints), atoms=tuple(names))


def in_units(model, units):
    """The same model in the unknowns x = units · z."""

    def of_x(function):
        return lambda x: function(x / units)

    return replace(
        model,
        cost=of_x(model.cost),
        scales=units * model.scales,
        constraints=tuple(replace(c, rows=of_x(c.rows)) for c in model.constraints),
        lower=units * model.lower,
        upper=units * model.upper,
        start=None if model.start is None else units * model.start,
        landmarks=tuple(units * point for point in model.landmarks),
    )


def with_factors(model, rng):
    constraints = tuple(replace(c, factor=decades(rng, -5, 5)) for c in model.constraints)
    return replace(model, factor=decades(rng, -5, 5), constraints=constraints)


def draw(seed):
    """The model of a seed."""
    # Separate streams keep the restatement of a model as it is when its family changes.
    choice, data, rng = np.random.default_rng(seed).spawn(3)
    shares = np.array([family.share for family in FAMILIES.values()])
    name = str(choice.choice(list(FAMILIES), p=shares / shares.sum()))
    family = FAMILIES[name]
    model = family.draw(data)
    checked = rng.random() < (CHECKED_WITH_LANDMARKS if model.landmarks else CHECKED)
    model = replace(model, family=name, seed=seed, checked=checked)

    if model.start is None and rng.random() < GIVEN_START:
        model = replace(model, start=random_point(model, data))
    if family.takes_constraints and rng.random() < CLASSIC:
        # Its tolerances are absolute, so it gets the model as it is, well scaled.
        return replace(model, method="classic", checked=False)
    if family.takes_constraints and rng.random() < CONSTRAINED:
        model = with_constraints(model, data)
    if family.takes_units and rng.random() < UNITS:
        count = one_of(rng, [1, model.n])
        model = in_units(model, decades(rng, -5, 5, count))
    if rng.random() < FACTOR:
        model = with_factors(model, rng)
    if rng.random() < OFFSET:
        model = replace(model, offset=one_of(rng, [-1, 1]) * model.factor * decades(rng, 0, 7))
    if rng.random() < MAXIMIZE:
        model = replace(model, factor=-model.factor)
    return model
