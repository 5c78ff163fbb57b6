"""A model for SCIP: one variable for each nonlinear term, stated only on the side that matters,
with a binary only where a kink bends the wrong way, and each big M from intervals."""

import functools
import time
from types import SimpleNamespace

import numpy as np


def by_scip(case, seconds=20):
    """NumPy's value at SCIP's point, whether it finished, and its processor seconds.

    The seconds leave out the building of the model.
    """
    lift = _Lift()
    xs = [
        lift.model.addVar(lb=low, ub=high, vtype="I" if whole else "C")
        for low, high, whole in zip(case.lower, case.upper, case.integer, strict=False)
    ]
    leaves = [
        _leaf("var", [], a, b, v) for a, b, v in zip(case.lower, case.upper, xs, strict=False)
    ]
    f, below, zero = case.read(_TRACED, case.split(np.array(leaves, dtype=object)))
    model = lift.model
    for rows, sides in ((below, (1,)), (zero, (1, -1))):
        for row in (row for block in rows for row in np.ravel(block)):
            left = lift.linear(row, *sides)
            model.addCons(left <= 0 if len(sides) == 1 else left == 0)
    side, word = (-1, "maximize") if case.maximise else (1, "minimize")
    model.setObjective(lift.linear(f, side), word)
    model.setParams({"limits/time": seconds, "limits/gap": 1e-4, "timing/clocktype": 1})
    began = time.process_time()
    model.optimize()
    spent = time.process_time() - began
    x = np.array([model.getVal(v) for v in xs]) if model.getNSols() else None
    value = np.nan if x is None else case.value(x)
    return value, model.getStatus() != "timelimit", spent


class _Sum:
    """A constant plus a weighted sum of leaves."""

    def __init__(self, terms, constant=0.0):
        self.terms, self.constant = terms, constant

    @functools.cached_property
    def range(self):
        ends = [sorted((c * leaf.low, c * leaf.high)) for leaf, c in self.terms.items()]
        return tuple(self.constant + sum(e[i] for e in ends) for i in (0, 1))

    def __add__(self, other):
        if isinstance(other, np.ndarray):
            return NotImplemented
        other, terms = _summed(other), dict(self.terms)
        for leaf, c in other.terms.items():
            terms[leaf] = terms.get(leaf, 0.0) + c
        return _Sum(terms, self.constant + other.constant)

    def __mul__(self, other):
        if isinstance(other, np.ndarray):
            return NotImplemented
        if not isinstance(other, _Sum):
            terms = {leaf: c * float(other) for leaf, c in self.terms.items() if other}
            return _Sum(terms, self.constant * float(other))
        corners = np.outer(self.range, other.range)
        return _leaf("times", [self, other], corners.min(), corners.max())

    def __truediv__(self, other):
        if not isinstance(other, _Sum):
            return self * (1 / other)
        corners = np.divide.outer(self.range, other.range)  # Denominators here are positive.
        return _leaf("over", [self, other], corners.min(), corners.max())

    def __pow__(self, p):
        values = [v**p for v in (*self.range, np.clip(0, *self.range))]
        return _leaf(p, [self], min(values), max(values))

    def __abs__(self):
        low, high = self.range
        return _leaf("max", [self, -self], max(low, -high, 0), max(high, -low))

    def __neg__(self):
        return self * -1.0

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    __radd__, __rmul__ = __add__, __mul__


class _Leaf:
    def __init__(self, *fields):
        self.kind, self.args, self.low, self.high, self.var = fields
        self.stated = set()


def _summed(v):
    return v if isinstance(v, _Sum) else _Sum({}, float(v))


def _leaf(kind, args, low, high, var=None):
    return _Sum({_Leaf(kind, args, float(low), float(high), var): 1.0})


def _grouped(kind, measure, v):
    v = [_summed(u) for u in v]
    return _leaf(kind, v, *(measure(np.array([u.range[i] for u in v])) for i in (0, 1)))


def _length(v):
    ends = np.array([abs(u).range for u in v])
    return _leaf("norm", list(v), *np.linalg.norm(ends, axis=0))


def _along(function):
    def reduce(v, axis=None):
        if axis is None:
            return function(np.ravel(v))
        v = np.moveaxis(v, axis, -1)
        rows = [function(row) for row in v.reshape(-1, v.shape[-1])]
        return np.array(rows, dtype=object).reshape(v.shape[:-1])

    return reduce


class _Sorted:
    def __init__(self, v):
        self.v = v

    def __getitem__(self, k):
        return _grouped(("rank", k + 1), lambda ends: np.sort(ends)[k], self.v)


_largest = functools.partial(_grouped, "max", np.max)
_TRACED = SimpleNamespace(
    sum=np.sum,
    sort=_Sorted,
    norm=_along(_length),
    max=_along(_largest),
    min=_along(lambda v: -_largest(-v)),
    maximum=np.frompyfunc(lambda a, b: _largest([a, b]), 2, 1),
    minimum=np.frompyfunc(lambda a, b: -_largest([-a, -b]), 2, 1),
    pos=np.frompyfunc(lambda a: _largest([a, 0]), 1, 1),
    exp=np.frompyfunc(lambda a: _leaf("exp", [a], *np.exp(a.range)), 1, 1),
    sin=np.frompyfunc(lambda a: _leaf("sin", [a], -1, 1), 1, 1),
    sum_smallest=lambda v, k: _grouped(("smallest", k), lambda e: np.sort(e)[:k].sum(), v),
)


class _Lift:
    def __init__(self):
        import pyscipopt

        self.scip, self.model = pyscipopt, pyscipopt.Model()
        self.model.hideOutput()

    def linear(self, v, *sides):
        """An expression that is at least v (side 1), at most v (side -1), or with both, equal."""
        for leaf, c in v.terms.items():
            if leaf.var is None:
                leaf.var = self.model.addVar(lb=leaf.low, ub=leaf.high)
            for side in (s if c > 0 else -s for s in sides if c and leaf.kind != "var"):
                if side not in leaf.stated:
                    leaf.stated.add(side)
                    self.state(leaf, side)
        return self.scip.quicksum(c * leaf.var for leaf, c in v.terms.items()) + v.constant

    def single(self, v):
        """One variable that equals v, so that SCIP sees a square or a cone unexpanded."""
        if "alias" not in vars(v):
            v.alias = self.model.addVar(lb=v.range[0], ub=v.range[1])
            self.model.addCons(v.alias == self.linear(v, 1, -1))
        return v.alias

    def state(self, leaf, side):
        scip, add, t, kind, args = self.scip, self.model.addCons, leaf.var, leaf.kind, leaf.args
        if kind == "max" and side > 0:
            for v in args:
                add(t >= self.linear(v, 1))
        elif kind == "max":
            z = [self.model.addVar(vtype="B") for _ in args]
            add(scip.quicksum(z) == 1)
            for v, on in zip(args, z, strict=False):
                add(t <= self.linear(v, -1) + (leaf.high - v.range[0]) * (1 - on))
        elif isinstance(kind, tuple):
            assert side > 0, "ranks and trimmed sums are only minimised here"
            z = [self.model.addVar(vtype="B") for _ in args]
            add(scip.quicksum(z) == kind[1])
            floor = leaf.low if kind[0] == "rank" else 0.0  # Trimmed terms are never negative.
            tops = [t if kind[0] == "rank" else self.model.addVar() for _ in args]
            for v, on, top in zip(args, z, tops, strict=False):
                add(top >= self.linear(v, 1) - max(v.range[1] - floor, 0) * (1 - on))
            if kind[0] == "smallest":
                add(t >= scip.quicksum(tops))
        else:
            u = [self.single(v) for v in args]
            if kind == "norm":
                term = scip.sqrt(scip.quicksum(w * w for w in u))
            elif kind in ("times", "over"):
                term = u[0] * u[1] if kind == "times" else u[0] / u[1]
            else:
                term = getattr(scip, kind)(u[0]) if isinstance(kind, str) else u[0] ** kind
            add(term - t <= 0 if side > 0 else term - t >= 0)
