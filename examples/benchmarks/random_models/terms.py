"""Random functions of the unknowns: one for each record in `ATOMS`, and for composite spellings.

A record needs an entry here only if it takes settings. Otherwise its class says how to apply it,
and its domain is found by probing.
"""

import hashlib
import itertools
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

import dcmodel as dc
from dcmodel.atoms.reductions import reduced
from dcmodel.expressions.atom import ATOMS, Reduction, Smooth

BOX = 2.0
"""The bounds of a bounded model lie within ±BOX."""
INTERVALS = ((-2.0, 2.0), (-0.9, 0.9), (0.2, 3.0), (0.1, 0.9), (1.2, 3.0), (-3.0, -0.2))
"""The candidates for the range of an argument."""
STEEPENING = 1.5
"""On a grid four times as fine, slopes grow by more than this only near a pole or a jump."""


class Term(NamedTuple):
    function: Callable
    lipschitz: bool = True
    """Whether it grows at most linearly, so that it may be subtracted from a quadratic."""


class Source(NamedTuple):
    """Draws the arguments of atoms, as functions of n unknowns z of the order 1."""

    rng: np.random.Generator
    n: int
    bounded: bool

    def length(self):
        return int(self.rng.integers(4, 9))

    def affine(self, *shape):
        size = int(np.prod(shape))
        A = self.rng.normal(size=(size, self.n)) / np.sqrt(self.n)
        b = self.rng.normal(size=size) / 2
        if len(shape) == 1:
            return lambda z: A @ z + b
        return lambda z: (A @ z + b).reshape(shape)

    def within(self, interval, *shape):
        """An argument that stays in the interval, by the model's bounds or else by tanh."""
        centre = np.mean(interval)
        radius = interval[1] - centre
        if not self.bounded:
            u = self.affine(*shape)
            return lambda z: centre + radius * np.tanh(u(z))
        A = self.rng.normal(size=(int(np.prod(shape)), self.n))
        A *= radius / (BOX * abs(A).sum(axis=1, keepdims=True))
        return lambda z: (centre + A @ z).reshape(shape)

    def definite(self, order):
        """A matrix with a positive, strictly dominant diagonal."""
        u = self.within((-0.8, 0.8), order, order)
        return lambda z: order * np.eye(order) + u(z)


def either(on_expressions, on_numbers):
    """One function for both kinds of argument, where NumPy has no name that dcmodel takes."""

    def function(*arguments):
        symbolic = any(isinstance(argument, dc.Expression) for argument in arguments)
        return (on_expressions if symbolic else on_numbers)(*arguments)

    return function


def composed(function, *arguments):
    return lambda z: function(*(argument(z) for argument in arguments))


huber = either(dc.huber, lambda u, m: np.where(abs(u) <= m, u**2, 2 * m * abs(u) - m**2))
cummax = either(dc.cummax, np.maximum.accumulate)
cummin = either(dc.cummin, np.minimum.accumulate)
sum_largest = either(dc.sum_largest, lambda u, k: np.sort(u)[-k:].sum())
sum_smallest = either(dc.sum_smallest, lambda u, k: np.sort(u)[:k].sum())
lambda_sum_largest = either(
    dc.lambda_sum_largest, lambda M, k: np.linalg.eigvalsh((M + M.T) / 2)[-k:].sum()
)


# Terms from a record alone.


def is_lipschitz(function, intervals):
    """Whether the function is finite on the box, with slopes that a finer grid does not raise."""
    slopes = []
    for count in (33, 129):
        grid = np.meshgrid(*(np.linspace(*interval, count) for interval in intervals))
        with np.errstate(all="ignore"):
            values = function(*grid)
        if not np.isfinite(values).all():
            return False
        changes = (abs(np.diff(values, axis=axis)).max() for axis in range(values.ndim))
        slopes.append((count - 1) * max(changes))
    return slopes[1] <= STEEPENING * slopes[0]


def arity(atom):
    if isinstance(atom, Smooth):
        return len(atom.slopes)
    if atom.notation:
        return len(atom.notation.needs)
    return getattr(atom.evaluate, "nin", 1)


@cache
def domains(atom):
    """The boxes of `INTERVALS` on which the atom is Lipschitz, with a side for each argument."""
    if isinstance(atom, Reduction):

        def of_pairs(*pair):
            return atom.evaluate(np.stack(pair, axis=-1))

        return [(side,) for side in INTERVALS if is_lipschitz(of_pairs, (side, side))]
    boxes = itertools.product(INTERVALS, repeat=arity(atom))
    return [box for box in boxes if is_lipschitz(atom.evaluate, box)]


def on_its_domain(atom, function, source, shape):
    boxes = domains(atom)
    box = boxes[source.rng.integers(len(boxes))]
    unrestricted = not atom.domain and not getattr(atom, "pole", None)
    if unrestricted and (atom.branching or source.rng.random() < 0.5):
        arguments = [source.affine(*shape) for _ in box]
        return Term(composed(function, *arguments), lipschitz=atom.branching is not None)
    return Term(composed(function, *(source.within(side, *shape) for side in box)))


def elementwise(atom, source):
    function = either(atom.build, atom.evaluate)
    return on_its_domain(atom, function, source, (source.rng.integers(1, 6),))


def reduction(atom, source):
    def build(u):
        return atom.build(u, axis=-1) if atom.build else reduced(atom, u, -1, False)

    shape = (source.length(),) if source.rng.random() < 0.6 else (2, 3)
    return on_its_domain(atom, either(build, atom.evaluate), source, shape)


def of_a_matrix(atom, source):
    order = int(source.rng.integers(2, 4))

    def build(M):
        return atom.build(M) if atom.build else reduced(atom, M, (-2, -1), False, order)

    def evaluate(M):
        return atom.evaluate(M.ravel(), order) if isinstance(atom, Reduction) else atom.evaluate(M)

    function = either(build, evaluate)
    if atom.domain:
        return Term(composed(function, source.definite(order)))
    return Term(composed(function, source.affine(order, order)), atom.branching is not None)


# Terms with settings.


def of_a_vector(formula):
    """The term ``formula(u, k)`` for an affine vector u and a count 2 <= k <= len(u) - 2."""

    def draw(source):
        length = source.length()
        u = source.affine(length)
        k = int(source.rng.integers(2, length - 1))
        return Term(lambda z: formula(u(z), k))

    return draw


def of_a_pair(formula):
    return lambda source: Term(composed(formula, source.affine(3), source.affine(3)))


def of_a_shape(formula, *shape):
    return lambda source: Term(composed(formula, source.affine(*shape)))


def of_complex(formula, *shape, lipschitz=True):
    def draw(source):
        real, imag = source.affine(*shape), source.affine(*shape)
        return Term(lambda z: formula(real(z) + 1j * imag(z)), lipschitz)

    return draw


def product(source):
    return Term(composed(np.matmul, source.affine(2, 3), source.affine(3)), lipschitz=False)


def linear_system(source):
    return Term(composed(np.linalg.solve, source.definite(3), source.affine(3)), lipschitz=False)


def quantile(source):
    u = source.affine(source.length())
    level = source.rng.uniform(0.05, 0.95)
    return Term(lambda z: np.quantile(u(z), level))


def table(source):
    u = source.affine(2)
    knots = np.cumsum(source.rng.uniform(0.2, 1, size=6)) - 2
    values = source.rng.normal(size=6)
    return Term(lambda z: np.interp(u(z), knots, values))


def weighted_sort(source):
    length = source.length()
    u = source.affine(length)
    weights = source.rng.uniform(0, 1, size=length)
    return Term(lambda z: np.sort(u(z)) @ weights)


def power(source):
    """A variable exponent, or one of the usual constant ones."""
    if source.rng.random() < 0.4:
        return elementwise(ATOMS["power"], source)
    exponent = source.rng.choice([-2, -0.5, 0.3, 1.5, 3])
    base = source.within((0.4, 2.5), 3)
    return Term(lambda z: base(z) ** exponent)


WITH_SETTINGS = {
    "matmul": product,
    "power": power,
    "huber": of_a_vector(lambda u, k: huber(u, k / 4)),
    "maximum": of_a_pair(np.maximum),
    "minimum": of_a_pair(np.minimum),
    "where": of_a_pair(lambda u, v: np.where(u > 0, np.tanh(u), u * np.sin(v) / 2)),
    "less": of_a_pair(lambda u, v: np.where(u < v, u, 2 * u - v)),
    "less_equal": of_a_pair(lambda u, v: np.where(u <= v, v, u)),
    "and": of_a_vector(lambda u, k: np.where((u > 0) & (u < k), u * (k - u), 0)),
    "or": of_a_vector(lambda u, k: np.where((u < -1) | (u > 1), abs(u), u**2)),
    "not": of_a_vector(lambda u, k: np.where(~((u > -1) & (u < 1)), 1, u**2)),
    "sum_largest": of_a_vector(sum_largest),
    "sum_smallest": of_a_vector(sum_smallest),
    "quantile": quantile,
    "lambda_sum_smallest": of_complex(lambda M: np.linalg.eigvalsh(M + M.conj().T)[0], 2, 2),
    "sort": of_a_vector(lambda u, k: np.sort(u)),
    "ranked_sum": of_a_vector(lambda u, k: np.sort(u)[1 : k + 1].sum()),
    "interp": table,
    "lambda_sum_largest": of_a_shape(lambda M: lambda_sum_largest(M, 2), 3, 3),
    "sigma_sum": of_a_shape(lambda M: np.linalg.svdvals(M)[:2].sum(), 3, 3),
    "nuclear": of_a_shape(lambda M: np.linalg.norm(M, "nuc"), 2, 3),
    "solve": linear_system,
}
SPELLINGS = {
    "sort-slice": of_a_vector(lambda u, k: np.sort(u)[k - 1 : k + 1]),
    "weighted-sort": weighted_sort,
    "trimmed-mean": of_a_vector(lambda u, k: np.sort(u)[1:-1].mean()),
    "median": of_a_vector(lambda u, k: np.median(abs(u))),
    "drawdown": of_a_vector(lambda u, k: cummax(u) - u),
    "cummin": of_a_vector(lambda u, k: cummin(u)),
    "clip": of_a_vector(lambda u, k: np.clip(u, -0.5, k / 4)),
    "range": of_a_vector(lambda u, k: np.ptp(u)),
    "deviation": of_a_vector(lambda u, k: np.std(u)),
    "variation": of_a_vector(lambda u, k: abs(np.diff(u))),
    "root-of-squares": of_a_vector(lambda u, k: np.sqrt(np.sum(u[:k] ** 2))),
    "eigenvalues": of_a_shape(lambda M: np.linalg.eigvalsh(M + M.T), 3, 3),
    "modulus": of_complex(np.abs, 4),
    "complex-norms": of_complex(lambda w: np.linalg.norm(w, np.inf) - np.linalg.norm(w[:2]) / 2, 4),
    "spectrum": of_a_vector(lambda u, k: abs(np.fft.rfft(u, 2 * k))),
    "phases": of_a_vector(lambda u, k: abs(np.exp(1j * u).sum() - k / 2)),
    "complex-ratio": of_complex(lambda w: np.angle(2 + w / (1 + w * w.conj())), 3),
    "complex-powers": of_complex(
        lambda w: abs(np.polyval([0.2, 1j, 0, -1], w)), 2, lipschitz=False
    ),
    "hermitian": of_complex(lambda M: np.linalg.eigvalsh(M + M.conj().T)[[0, -1]], 3, 3),
    "complex-gain": of_complex(lambda M: np.linalg.norm(M, 2), 2, 3),
}


def atom_names():
    return sorted({*ATOMS, *WITH_SETTINGS})


def pick(rng, names):
    """One of the names, by rendezvous hashing: a new name changes only the draws that it wins."""
    key = rng.bytes(8)
    return max(names, key=lambda name: hashlib.blake2b(key + name.encode()).digest())


def draw_term(name, source):
    if listed := WITH_SETTINGS.get(name) or SPELLINGS.get(name):
        return listed(source)
    atom = ATOMS[name]
    if atom.of_matrices:
        return of_a_matrix(atom, source)
    return (reduction if isinstance(atom, Reduction) else elementwise)(atom, source)


def draw_loss(name, source):
    """A scalar function of the term, which is bounded below once a quadratic is added."""
    rng = source.rng
    term = draw_term(name, source)
    usual = term.function(rng.uniform(-1, 1, size=source.n))
    target = usual + 0.3 * rng.normal(size=np.shape(usual))
    weights = rng.normal(size=np.shape(usual))
    losses = [
        lambda v: np.sum(abs(v - target)),
        lambda v: np.sum((v - target) ** 2),
        lambda v: np.max(abs(v - target)),
    ]
    if term.lipschitz or source.bounded:
        losses += [np.sum, lambda v: np.sum(weights * v)]
    return composed(losses[rng.integers(len(losses))], term.function)
