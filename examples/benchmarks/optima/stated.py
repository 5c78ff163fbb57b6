"""A model whose formula is written once, and read by dcmodel, by NumPy and by SCIP."""

import functools
import inspect
from types import SimpleNamespace

import numpy as np

import dcmodel as dc

MODELS = {}

# The optima for the default arguments.
KNOWN = {
    "capped_l1": 133.8455945,
    "capped_squares": 106.9096022,
    "trimmed_squares": 3.799351547,
    "least_median": 0.2853579495,
    "censored": 96.22414017,
    "broken_stick": 19.55112577,
    "max_affine": 15.89431989,
    "phase_retrieval": 46.64398285,
    "ramp_classifier": 91.74920064,
    "rational_minimax": 0.2097381585,
    "exponential_minimax": 1.097923157,
    "sine_fit": 38.39169667,
    "circle_fit": 35.08649128,
    "k_medians": 147.1116133,
    "value_at_risk": 0.9098585599,
    "maximin_location": 0.3332829268,
    "forbidden_discs": 428.8935666,
    "camel": -1.031628453,
    "pooling": -600.0,
    "spread_points": 0.5,
    "box_quadratic": -14.15095799,
    "capped_penalty": 61.69590415,
    "discount_transport": 56.2850208,
    "convex_fit": 168.2302547,
    "best_subset": 53.63045873,
    "few_assets": 0.22115759,
    "unit_commitment": 1094.593256,
    "lot_sizing": 637.7527117,
    "depots": 41.77183392,
    "whole_coefficients": 147.1677088,
    "gear_train": 1.643428474,
    "pressure_vessel": 6059.714335,
}

NUMPY = SimpleNamespace(
    **{
        k: getattr(np, k) for k in ("sum", "max", "min", "maximum", "minimum", "sort", "exp", "sin")
    },
    pos=lambda v: np.maximum(v, 0),
    norm=lambda v, axis: np.linalg.norm(v, axis=axis),
    sum_smallest=lambda v, k: np.sort(v)[:k].sum(),
)


def real(shape, low, high):
    return shape, low, high, "real"


def integer(shape, low, high):
    return shape, low, high, "integer"


def boolean(shape):
    return shape, 0, 1, "boolean"


class Case:
    """``formula(dc, *variables)`` gives f, or (f, [g, ...], [h, ...]) for g <= 0 and h == 0."""

    name, best = "", None

    def __init__(self, formula, *variables, maximise=False):
        self.formula, self.variables, self.maximise = formula, variables, maximise

        def flat(pick):
            return np.concatenate([np.broadcast_to(pick(v), v[0]).ravel() for v in variables])

        self.lower, self.upper = flat(lambda v: 1.0 * v[1]), flat(lambda v: 1.0 * v[2])
        self.integer = flat(lambda v: v[3] != "real")

    def read(self, words, variables):
        out = self.formula(words, *variables)
        return out if isinstance(out, tuple) else (out, [], [])

    def split(self, x):
        ends = np.cumsum([int(np.prod(v[0])) for v in self.variables])
        return [
            p.reshape(v[0]) for p, v in zip(np.split(x, ends[:-1]), self.variables, strict=True)
        ]

    def problem(self, variable=None):
        """`variable(shape, low, high)` may restate the real unknowns."""

        def unknown(shape, low, high, kind):
            if kind == "real" and variable is not None:
                return variable(shape, low, high)
            return dc.Variable(shape, bounds=(low, high), integer=kind != "real")

        f, below, zero = self.read(dc, [unknown(*v) for v in self.variables])
        objective = dc.Maximize(f) if self.maximise else dc.Minimize(f)
        return dc.Problem(objective, [g <= 0 for g in below] + [h == 0 for h in zero])

    def value(self, x):
        return float(self.read(NUMPY, self.split(np.asarray(x, float)))[0])

    def violation(self, x):
        """The worst breach of a constraint, a bound or integrality."""
        x = np.asarray(x, float)
        _, below, zero = self.read(NUMPY, self.split(x))
        parts = [self.lower - x, x - self.upper, abs(x - x.round()) * self.integer]
        return float(max(0, *(np.max(p) for p in [*parts, *below, *map(abs, zero)])))


def listed(function):
    @functools.wraps(function)
    def make(*args, **kwargs):
        case, signature = function(*args, **kwargs), inspect.signature(function)
        case.name, given = function.__name__, signature.bind(*args, **kwargs).arguments
        if all(v == signature.parameters[k].default for k, v in given.items()):
            case.best = KNOWN.get(case.name)
        return case

    MODELS[function.__name__] = make
    return make
