"""What NumPy alone says of a model near a point: rounding, variation and feasibility."""

import numpy as np

EPS = np.finfo(float).eps
ULPS = 4
"""Rounding is measured by moving x by up to so many units in the last place."""
MARGIN = 30
"""A difference counts if it is this many times the measured rounding."""
FEASIBILITY = 1e-6
"""A clear violation, as a share of the row's variation. dcmodel promises 1e-8."""
AXES = 6
"""The most axes along which a variation is measured."""


def spans(model, x):
    """The size of each unknown."""
    return np.maximum(model.scales, abs(x))


def rounding(model, function, x):
    """What a few ulps of x change each entry of the function by, plus an ulp of the entry."""
    moves = np.random.default_rng(0).uniform(-ULPS, ULPS, size=(4, x.size))
    value = function(x)
    moved = [function(model.clip(x + EPS * move * spans(model, x))) for move in moves]
    return abs(np.array(moved) - value).max(axis=0) + EPS * abs(value)


def variation(model, function, x):
    """What a typical unknown changes each entry by, when it moves by its own size."""
    value = function(x)
    changes = []
    for move in np.eye(min(x.size, AXES), x.size) * spans(model, x):
        sides = [abs(function(model.clip(x + sign * move)) - value) for sign in (-1, 1)]
        changes.append(np.fmax(*sides))
    return np.mean(changes, axis=0)


def rows_of(model, x, equality):
    """The entries of all the equalities, or of all the inequalities."""
    rows = [np.ravel(c.rows(x)) for c in model.constraints if c.equality == equality]
    return np.concatenate(rows) if rows else np.zeros(0)


def violations(model, x):
    """Positive for each entry of a constraint that fails."""
    return np.concatenate([rows_of(model, x, False), abs(rows_of(model, x, True))])


def infeasibility(model, x):
    """How x clearly fails a bound or a constraint, or None."""
    outside = abs(x - model.clip(x))
    if np.any(outside > FEASIBILITY * spans(model, x)):
        return f"a bound fails by {outside.max():.1e}"
    excess = violations(model, x)
    if np.all(excess <= 0):
        return None

    def rows(point):
        return violations(model, point)

    allowed = FEASIBILITY * variation(model, rows, x) + MARGIN * rounding(model, rows, x)
    return None if np.all(excess <= allowed) else f"a constraint fails by {excess.max():.1e}"
