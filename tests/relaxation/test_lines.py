"""Every atom's ranges, planes and convexity, against its own values at random points."""

import numpy as np
import pytest
from random_models.terms import SPELLINGS, Source, atom_names, draw_term
from scipy import special

import dcmodel as dc
from dcmodel.expressions.atom import ATOMS, Smooth
from dcmodel.expressions.batch import Batch
from dcmodel.problem import formulation_of
from dcmodel.proof.recognition import lowered
from dcmodel.relaxation.convexity import is_convex
from dcmodel.relaxation.mccormick import Estimates, needed_sides

BOXES, SAMPLES = 60, 25
UNARY = [name for name, a in ATOMS.items() if isinstance(a, Smooth) and len(a.slopes) == 1]
FORMULAS = {
    **{f"x**{p}": lambda x, p=p: x[0] ** p for p in (-3, -2, -1, -0.5, 0, 0.3, 1.5, 3, 4, 5)},
    "mixed powers": lambda x: dc.sum(x ** np.array([3, -2])),
    "quotient": lambda x: x[0] / x[1],
    "variable exponent": lambda x: abs(x[0]) ** x[1] + 2 ** x[0],
    "angle": lambda x: np.arctan2(x[0], x[1]),
    "xlogy": lambda x: special.xlogy(x[0], x[1]),
    "rel_entr": lambda x: special.rel_entr(x[0], x[1]),
    "u log u": lambda x: x[0] * np.log(x[0]),
    "huber": lambda x: dc.sum(dc.huber(x, [0.5, 2])),
    "jump": lambda x: dc.where(x[0] > x[1], x[0] ** 2 + 1, dc.sin(x[1])),
    "guarded root": lambda x: dc.where(x[0] > 0, dc.sqrt(x[0]), x[1]) + x[0],
    "guarded pole": lambda x: dc.where(abs(x[0]) > 0.5, 1 / x[0], 4 * x[0]),
    "broken line": lambda x: np.select([x[0] < -1, x[0] < 2], [-x[0], 2 * x[0] + 3], 9 - x[0]),
    "open clip": lambda x: dc.sum(dc.clip(x, [-np.inf, 0], [1, np.inf])),
    "forms": lambda x: (x - 1) @ np.array([[2, 3], [-1, -1]]) @ (x + 2) + abs(x @ x - x[0] * x[1]),
    "root of a form": lambda x: dc.sqrt(x @ np.array([[2, 1], [1, 2]]) @ x + 1),
}


def relaxation_of(f):
    with np.errstate(all="ignore"):
        return lowered(formulation_of(dc.Problem(dc.Minimize(f))).instance()).relaxation


def assert_enclosed(f, x, lower, upper, rng):
    """On each box, neither the interval of f nor a cut is above f, wherever that is defined."""
    relaxation = relaxation_of(f)
    shares = rng.random((SAMPLES, *lower.shape))
    shares[:6] = shares[:6].round()
    points, near = lower + shares * (upper - lower), rng.uniform(lower, upper)
    with np.errstate(all="ignore"):
        flat = points.transpose(0, 2, 1).reshape(-1, x.size)
        values = Batch(f, [x], {})(flat).reshape(SAMPLES, -1)
        ranges = relaxation.ranges(lower, upper)
        estimates = Estimates(relaxation, needed_sides(relaxation), ranges, near)
        slopes = estimates.slopes(relaxation.objective, np.ones((1, lower.shape[1])))
        changes = slopes * (points - near)
        height = estimates.below(relaxation.objective)
        slack = 1e-9 * (1 + abs(values) + abs(changes).sum(axis=1) + np.fmin(abs(height), 1e50))
        defined = np.isfinite(values)
        assert defined.any()
        assert (ranges[relaxation.objective][0] <= values + 1e-9 * (1 + abs(values)))[defined].all()
        assert (height + changes.sum(axis=1) <= values + slack)[defined].all()
    return values.min(axis=0) - (height + (-abs(slopes) * (upper - lower)).sum(axis=0))[0]


def random_boxes(rng, n, reach):
    """Of all widths. Some end at whole numbers, where kinks, poles and edges of domains lie."""
    ends = rng.uniform(-reach, reach, (n, BOXES))
    others = ends + rng.normal(size=ends.shape) * reach * 10 ** rng.uniform(-3, 0.3, BOXES)
    ends[:, ::3] = (ends[:, ::3] / 3).round()
    return np.sort(np.clip([ends, others], -reach, reach), axis=0)


@pytest.mark.parametrize("name", [*UNARY, *FORMULAS])
def test_across_poles_and_domains(name):
    rng, x = np.random.default_rng(0), dc.Variable(2)
    f = FORMULAS[name](x) if name in FORMULAS else ATOMS[name].build(x[0])
    for sign in (1, -1):
        for reach in (1.5, 9):
            assert_enclosed(sign * f, x, *random_boxes(rng, 2, reach), rng)


@pytest.mark.parametrize("name", [*atom_names(), *SPELLINGS])
def test_every_atom(name):
    """On affine arguments and on curved ones. The bounds close in on f as the boxes shrink."""
    rng, x = np.random.default_rng(1), dc.Variable(3, bounds=(-2, 2))
    term = draw_term(name, Source(rng, 3, True)).function
    for argument in (x, 2 * dc.sin(x) * dc.cos(x[::-1])):
        value = term(argument)
        f = dc.sum(rng.normal(size=value.shape) * value)
        for sign in (1, -1):
            assert_enclosed(sign * f, x, *random_boxes(rng, 3, 2), rng)
    lower = rng.uniform(-1.9, 1.9, (3, BOXES))
    assert np.median(assert_enclosed(f, x, lower, lower + 1e-6, rng)) < 1e-3


@pytest.mark.parametrize("name", [*atom_names(), *SPELLINGS])
def test_what_is_called_convex_lies_below_its_chords(name):
    rng, x = np.random.default_rng(2), dc.Variable(3, bounds=(-2, 2))
    for _ in range(2):
        term = draw_term(name, Source(rng, 3, True)).function
        for f in (s * dc.sum(term(u)) for s in (1, -1) for u in (x, abs(x) - 1)):
            with np.errstate(all="ignore"):
                if is_convex(relaxation_of(f)):
                    a, b = rng.uniform(-2, 2, (2, 300, 3))
                    value = Batch(f, [x], {})
                    assert (2 * value((a + b) / 2) <= value(a) + value(b) + 1e-9).all()


def test_a_smooth_atom_says_how_it_is_bounded():
    assert all(a.profile or a.relax for a in ATOMS.values() if isinstance(a, Smooth))


def test_a_loop_over_rows_takes_as_few_steps_as_an_array():
    x, rows = dc.Variable(2), np.random.default_rng(0).normal(size=(50, 2))
    looped = sum(dc.minimum(abs(a * x[0] + x[1] - b), 1) for a, b in rows)
    at_once = dc.sum(dc.minimum(abs(rows[:, 0] * x[0] + x[1] - rows[:, 1]), 1))
    assert len(relaxation_of(looped).steps) == len(relaxation_of(at_once).steps)
