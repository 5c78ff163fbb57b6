"""A search, by reference values alone, for a feasible path along which f falls at first order.

Directions come from gradient sampling (Burke, Lewis and Overton) with difference quotients, and
from the axes. Only the values along a path count as evidence. The search can miss a direction, so
finding none proves nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from .reference import AXES, EPS, MARGIN, rounding, rows_of, spans, variation

HIDDEN_KINKS = {"spectral_abscissa", "spectral_radius"}
FIRST_STEP = 1e-6
"""Where a path starts, in units of the spans. dcmodel's radius is 1e-8."""
LAST_STEP = 1e6
CLEAR_GAIN = 1e-5
"""A clear fall, as a share of the scale of f. dcmodel's tolerance is 1e-7."""
LEAST_GAIN = 1e-9
"""The same outright, for a plateau, where f has no scale."""
LARGEST_CHANGE = 1e3
"""A cost has terms of the order 1, so a larger change comes from a far wall and is no scale."""
LOOSER = 100
"""With hidden kinks, the first step and the clear gain are so many times larger."""
DOUBLING = 2.5
"""Over twice the step, a fall of first order doubles, and one of second order quadruples."""
DIFFERENCE = 1e-8
"""The step of a difference quotient, unless rounding needs a longer one."""
SAMPLING = 1e3
"""Gradients are sampled so many of those steps away, so that a quotient seldom spans a kink."""
CORRECTIONS = 8
"""The most chord steps back onto the equalities."""
CLASSIC_EPSILON = 1e-2
CLASSIC_DELTA = 1e-4


class Fall(NamedTuple):
    gain: float
    rate: float
    """The slope at the start, for a step in units of the spans."""
    step: float

    def __str__(self):
        return (
            f"the cost falls by {self.gain:.1e} over {self.step:.1e}, from the rate {self.rate:.1e}"
        )


class Neighborhood:
    """A model around x, in the coordinates u of the point x + spans · u."""

    def __init__(self, model, x):
        self.model = model
        self.x = x
        self.spans = spans(model, x)
        self.origin = np.zeros(x.size)
        self.value = model.cost(x)
        # The objective that dcmodel sees is rounded with its offset.
        own_noise = rounding(model, model.cost, x)
        self.noise = MARGIN * (own_noise + EPS * abs(model.offset / model.factor))
        self.difference = np.clip(1e3 * own_noise, DIFFERENCE, 1e-4)
        # A path may keep the point's own slight violations, and may not add to them.
        self.ceilings = np.maximum(self.inequalities(self.origin), 0)
        self.levels = self.equalities(self.origin)
        self.normals = self.jacobian(self.equalities, self.origin)

    def point(self, u):
        return self.model.clip(self.x + self.spans * u)

    def cost(self, u):
        return self.model.cost(self.point(u))

    def inequalities(self, u):
        return rows_of(self.model, self.point(u), equality=False)

    def equalities(self, u):
        return rows_of(self.model, self.point(u), equality=True)

    def jacobian(self, function, u):
        """By one-sided differences, away from any upper bound."""
        u = (self.point(u) - self.x) / self.spans
        value = np.atleast_1d(function(u))
        if not value.size:
            return np.zeros((0, u.size))
        room = (self.model.upper - self.point(u)) / self.spans
        steps = np.where(room > self.difference, self.difference, -self.difference)
        changes = [function(u + move) - value for move in np.diag(steps)]
        return np.nan_to_num(np.array(changes).T / steps, posinf=0, neginf=0)

    def restored(self, u):
        """A point near u that meets the equalities, or None."""
        if not self.levels.size:
            return u
        tolerance = 1e3 * EPS * abs(self.normals).sum(axis=1)
        for _ in range(CORRECTIONS):
            residual = self.equalities(u) - self.levels
            if np.all(abs(residual) <= tolerance):
                return u
            point = self.point(u)
            free = (point > self.model.lower) & (point < self.model.upper)
            u = u - np.linalg.pinv(self.normals * free) @ residual
        return None

    def gain(self, u):
        """How far the cost falls at the feasible point for u, or NaN if there is none."""
        u = self.restored(u)
        if u is None or np.any(self.inequalities(u) > self.ceilings):
            return np.nan
        return self.value - self.cost(u)

    def follow(self, direction, step):
        """The first-order part of the fall along a path that never rises, or None."""
        gain = self.gain(step * direction)
        while abs(gain) <= self.noise and step < 1:
            step *= 4
            gain = self.gain(step * direction)
            if gain > DOUBLING**2 * self.noise:  # The shorter step would have shown it: a plateau.
                return None
        if not gain > self.noise:
            return None
        further = self.gain(2 * step * direction)
        if not gain < further <= DOUBLING * gain:
            return None
        rate = gain / step
        while further > gain and step < LAST_STEP:
            step *= 2
            gain = further
            further = self.gain(2 * step * direction)
        return Fall(min(gain, rate * step), rate, step)

    def sampled_directions(self, first, rounds):
        """Steepest descent for the gradients seen so far, sampling next along each direction.

        The gradients of violated inequalities join the hull, as in Zoutendijk's method of
        feasible directions, so that a direction leads strictly inside them.
        """
        radius = SAMPLING * self.difference
        tangents = linalg.null_space(self.normals) if self.levels.size else None
        walls = self.walls(radius)
        hull = np.zeros((0, self.x.size))
        direction = first
        for _ in range(rounds):
            u = radius * direction
            hull = np.vstack([hull, self.jacobian(self.cost, u)])
            violated = self.inequalities(u) > self.ceilings
            if violated.any():
                normals = self.jacobian(self.inequalities, u)[violated]
                hull = np.vstack([hull, np.linalg.norm(hull[0]) * unit(normals)])
            direction = -least_norm(hull, walls, tangents)
            if not direction.any():
                return
            yield (direction := unit(direction))

    def walls(self, radius):
        """The outward normals of the bounds within the radius."""
        axes = np.eye(self.x.size)
        at_lower = self.x - self.model.lower <= radius * self.spans
        at_upper = self.model.upper - self.x <= radius * self.spans
        return np.vstack([-axes[at_lower], axes[at_upper]])

    def directions(self):
        n = self.x.size
        known = [unit(d * self.model.scales / self.spans) for d in self.model.directions]
        for direction in [*known, *np.eye(min(n, 2 * AXES), n)]:
            yield direction
            yield -direction
        if n == 1:
            return
        rng = np.random.default_rng(0)
        small = n <= 2 * AXES
        for _ in range(2 if small else 1):
            yield from self.sampled_directions(unit(rng.normal(size=n)), n + 4 if small else 2)

    def falls_throughout_the_ball(self, direction):
        """Whether no average of slopes within the classic ε can be as short as the classic δ."""
        moves = unit(np.random.default_rng(0).normal(size=(200, self.x.size)))
        moves[::2] *= np.linspace(0, 1, 100)[:, None]
        step = FIRST_STEP * direction
        least = CLASSIC_DELTA * np.linalg.norm(step * self.spans)
        points = CLASSIC_EPSILON * moves / self.spans
        return all(self.cost(u) - self.cost(u + step) > 2 * least for u in points)


def unit(vectors):
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def least_norm(hull, cone, tangents):
    """The shortest sum of a point of the convex hull and one of the cone, along the tangents."""
    size = abs(hull).max() or 1.0
    columns = np.vstack([hull / size, cone]).T
    if tangents is not None:
        columns = tangents @ (tangents.T @ columns)
    # Asking the hull's weights to sum to 1 in least squares only rescales the answer.
    totals = np.arange(columns.shape[1]) < len(hull)
    target = np.append(np.zeros(len(columns)), 1)
    weights = optimize.lsq_linear(np.vstack([columns, totals]), target, (0, np.inf), "bvls").x
    shortest = columns @ weights
    return shortest * (np.linalg.norm(shortest) > 1e-12)


def clear_gain(model, x):
    """The scale of f is |f|, between a hundredth and the whole of what an unknown changes it by."""
    change = min(variation(model, model.cost, x), LARGEST_CHANGE)
    size = abs(model.objective(x) / model.factor)
    return CLEAR_GAIN * np.clip(size, change / 100, change) + LEAST_GAIN


def find_fall(model, x):
    """A `Fall` from x that is clearly beyond the tolerances of the model's method, or None."""
    looseness = LOOSER if HIDDEN_KINKS.intersection(model.atoms) else 1
    around = Neighborhood(model, x)
    clear = looseness * clear_gain(model, x) + around.noise
    for direction in around.directions():
        fall = around.follow(direction, looseness * FIRST_STEP)
        if fall is None or fall.gain <= clear:
            continue
        if model.method != "classic":
            return fall
        if fall.step > 3 * CLASSIC_EPSILON and around.falls_throughout_the_ball(direction):
            return fall
    return None
