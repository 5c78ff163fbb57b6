"""Turning each node of a graph into an affine form of the unknowns and of nonlinear operations."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import accumulate, chain
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel import clock
from dcmodel.arrays import ROUNDING, Array, dense
from dcmodel.atoms.arithmetic import POWER
from dcmodel.atoms.conditions import AND, LESS_EQUAL, NOT, OR
from dcmodel.atoms.elementwise import EXP, LOG, SQRT, SQUARE
from dcmodel.atoms.special import ENTR
from dcmodel.expressions.atom import Atom, Formula, Smooth
from dcmodel.expressions.black_box import External
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.graph import topological
from dcmodel.expressions.leaves import Constant, Parameter, Variable, key_of
from dcmodel.expressions.operations import Rearrange, Reduce
from dcmodel.expressions.profile import power_profile
from dcmodel.expressions.vocabulary import Vocabulary
from dcmodel.relaxation import rewriting, spectral
from dcmodel.relaxation.entrywise import Angle, Comparison, Curve, Hinge, Restated, Switch, Times
from dcmodel.relaxation.forms import Form, joined, ratio, side_by_side
from dcmodel.relaxation.groups import Length, LogSumExp, Rank, Smallest
from dcmodel.relaxation.ledger import Ledger
from dcmodel.relaxation.relaxed_steps import RelaxedStep


class Unboundable(Exception):
    """A term for which no bound can be stated. The arguments are the term and the remedy."""


def _form(value: Any) -> Form:
    return value if isinstance(value, Form) else Form.constant(dense(value))


def _together(*values: Any) -> list[Form]:
    forms = list(map(_form, values))
    if all(form.shape == forms[0].shape for form in forms):
        return forms
    shape = np.broadcast_shapes(*(form.shape for form in forms))
    return [form.spread(shape) for form in forms]


def _by_parts(labels: Array, part: Callable[[Any, Any], Form]) -> Form:
    """``part(label, places)`` gives the entries that have one label."""
    flat = labels.ravel()
    places = [(flat == label).nonzero()[0] for label in np.unique(flat)]
    whole = joined([part(flat[at[0]], at) for at in places])
    if len(places) > 1:
        whole = whole.take(np.concatenate(places).argsort())
    return whole.reshaped(labels.shape)


class Relaxing:
    """The `Vocabulary` of the atoms, on forms. A constant stays an array."""

    def __init__(
        self,
        variables: Sequence[Variable],
        parameters: Mapping[Hashable, Any],
        ledger: Ledger,
        least: Callable[[Form], float],
    ) -> None:
        """``least`` gives a lower bound on the entries of a form."""
        self.ledger = ledger
        self.matrices = _Matrices(self)
        self.term: Expression = variables[0]
        starts = accumulate((variable.size for variable in variables), initial=0)
        pairs = zip(variables, starts, strict=False)
        self._leaves = {key_of(v): Form.of_columns(start, v.shape) for v, start in pairs}
        self._parameters = parameters
        self._least = least
        self._restricted = False
        """Whether any step so far has a domain."""
        self.jumps: set[int] = set()
        """The ids of the uses of `where` whose sides are seen not to meet."""

    def forms(self, roots: Sequence[Expression]) -> list[Form]:
        order = topological(roots)
        readers = Counter(map(id, chain(roots, *map(args_of, order))))
        values: dict[int, Any] = {}
        for node in order:
            clock.check()
            self.term = node
            self.ledger.require(node.size if op_of(node) else 0)
            value = self._lower(node, [values[id(arg)] for arg in args_of(node)])
            if isinstance(value, Form):
                value = value.merged() if readers[id(node)] > 1 else value
                self.ledger.require(len(value.rows))
                value = (
                    value.shift.reshape(node.shape)
                    if value.is_constant
                    else value.reshaped(node.shape)
                )
            values[id(node)] = value
            for arg in args_of(node):
                readers[id(arg)] -= 1
                if not readers[id(arg)]:
                    del values[id(arg)]
        return [_form(values[id(root)]).flat() for root in roots]

    def _lower(self, node: Expression, args: list[Any]) -> Any:
        op = op_of(node)
        if isinstance(node, Constant):
            return node.data
        if isinstance(node, Parameter):
            return np.asarray(self._parameters[key_of(node)])
        if isinstance(node, Variable):
            return self._leaves[key_of(node)]
        if not any(isinstance(arg, Form) for arg in args):
            return dense(op.evaluate(*args)).astype(float)
        words: Vocabulary = self
        if isinstance(op, Atom):
            return op.lower(words, *args)
        if isinstance(op, Rearrange):
            forms = list(map(_form, args))
            starts = accumulate((form.size for form in forms), initial=0)
            places = (form.places + start for form, start in zip(forms, starts, strict=False))
            return joined(forms).take(op.evaluate(*places))
        if isinstance(op, Reduce):
            return op.atom.lower(words, args[0].take(op.grouped(args[0].places)), *op.settings)
        if isinstance(op, External):
            return self.emit(spectral.Unknown, (op, args[0].shape), args[0].flat(), grouped=True)
        return args[0]  # The formula of an exact function, or the entries that a sort reads.

    def emit(
        self, kind: type[RelaxedStep], settings: tuple[Any, ...], *arguments: Form, **how: Any
    ) -> Form:
        self._restricted |= kind is spectral.LogDet or (kind is Curve and settings[1].restricted)
        plain = [rewriting.with_quadratics_gathered(self, form) for form in arguments]
        return self.ledger.emit(self.term, kind, settings, plain, **how)

    @property
    def op(self) -> Any:
        return op_of(self.term)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.term.shape

    def add(self, left: Any, right: Any, sign: float) -> Form:
        u, v = _together(left, right)
        return u + v if sign > 0 else u - v

    def negate(self, value: Any) -> Form:
        return -_form(value)

    def sum(self, groups: Any) -> Form:
        return _form(groups).total()

    def multiply(self, left: Any, right: Any) -> Form:
        u, v = _together(left, right)
        if u.is_constant or v.is_constant:
            return v * u.shift if u.is_constant else u * v.shift
        if entropy := rewriting.as_entropy(self, u, v) or rewriting.as_entropy(self, v, u):
            return entropy
        a, b = ratio(v, u)

        def part(kind: int, at: Any) -> Form:
            first, second = u.take(at), v.take(at)
            if kind == 0:
                return self.emit(Times, (), *sorted((first, second), key=Form.key))  # type: ignore[arg-type]
            if kind == 1:
                return second * first.shift
            return (self.square(first) * a[at] + first * b[at]) if kind == 2 else first * b[at]

        kinds = np.select([u.counts == 0, a == 0, np.isfinite(a)], [1, 3, 2], 0)
        return _by_parts(kinds.reshape(u.shape), part)

    def square(self, u: Form) -> Form:
        return self.apply(SQUARE, u)

    def divide(self, left: Any, right: Any) -> Form:
        if isinstance(right, Form):
            return self.multiply(left, self.power(right, np.array(-1.0)))
        return self.multiply(left, 1 / right)

    def matmul(self, left: Any, right: Any) -> Form:
        if not isinstance(left, Form) and left.ndim <= 2 and len(right.shape) == 1:
            return right.mapped(left if left.ndim == 2 else left[None])
        if not isinstance(right, Form) and right.ndim <= 2 and len(left.shape) == 1:
            return left.mapped(right.T if right.ndim == 2 else right[None])
        if sp.issparse(left):
            return right.flat().mapped(sp.kron(left, sp.eye_array(right.width)))
        if sp.issparse(right):
            return left.flat().mapped(sp.kron(sp.eye_array(left.shape[0]), right.T))
        u, v = _form(left), _form(right)
        rows = np.atleast_2d(u.places)[..., None, :]
        columns = (v.places[:, None] if len(v.shape) == 1 else v.places).swapaxes(-1, -2)
        self.ledger.require(math.prod(self.shape) * u.width)
        rows, columns = np.broadcast_arrays(rows, columns[..., None, :, :])
        return self.multiply(u.take(rows), v.take(columns)).total()

    def prod(self, groups: Form) -> Form:
        while (half := groups.width // 2) > 0:
            first, second, odd = np.split(groups.places, [half, 2 * half], -1)
            products = self.multiply(groups.take(first), groups.take(second))
            places = np.concatenate([products.places, products.size + odd], -1)
            groups = joined([products, groups]).take(places)
        return groups.total()

    def apply(self, atom: Smooth, *args: Any) -> Form:
        if atom.relax is not None:
            return _form(atom.relax(self, *args))
        if not isinstance(args[0], Form) and len(args) == 1:
            return Form.constant(atom.evaluate(args[0]))
        u, *rest = _together(*args)
        if atom is SQRT and (entries := rewriting.norm_entries(self, u)):
            return self.norm(entries)
        return self.emit(
            Curve, (atom, atom.profile), u, data=[c.shift.reshape(u.shape) for c in rest]
        )

    def power(self, base: Any, exponent: Any) -> Form:
        u, p = _together(base, exponent)
        if not p.is_constant:
            # A negative base has values at whole exponents, which exp(p log u) would leave out.
            if self._least(u) < 0 or (u.is_constant and not u.shift.all()):
                raise Unboundable(self.term, "give its base bounds that keep it above 0")
            logarithm = np.log(base) if u.is_constant else self.apply(LOG, u)
            return self.apply(EXP, self.multiply(p, logarithm))

        def part(p: float, at: Any) -> Form:
            some = u.take(at)
            if p in (0, 1):
                return some if p else Form.constant(np.ones(len(at)))
            if p in (2, 0.5):
                return self.apply(SQUARE if p == 2 else SQRT, some)
            return self.emit(Curve, (POWER, power_profile(float(p))), some, data=[p])

        return _by_parts(p.shift.reshape(p.shape), part)

    def relative_entropy(self, left: Any, right: Any) -> Form:
        u, v = _together(left, right)
        entropy, logarithm = (self.apply(atom, w) for atom, w in ((ENTR, left), (LOG, right)))
        formula = -self.add(entropy, self.multiply(u, logarithm), 1.0)
        return formula if u.is_constant or v.is_constant else self.emit(Restated, (), formula, u, v)

    def angle(self, left: Any, right: Any) -> Form:
        return self.emit(Angle, (), *_together(left, right))

    def hinge(self, sign: int, u: Form, level: Any = 0.0) -> Form:
        return self.emit(Hinge, (sign,), u, data=[level])

    def abs(self, value: Any) -> Form:
        return self.hinge(0, value)

    def extremum(self, sign: float, *args: Any) -> Form:
        forms = _together(*args)
        moving = [form for form in forms if not form.is_constant]
        best = moving[0]
        if len(moving) == 2 and rewriting.differ_affinely(self.ledger, *moving):
            best = moving[1] + self.hinge(int(sign), moving[0] - moving[1])
        elif len(moving) > 1:
            best = self.largest(sign, side_by_side(moving))
        if levels := [sign * form.shift for form in forms if form.is_constant]:
            return self.hinge(int(sign), best, sign * np.max(levels, axis=0).reshape(best.shape))
        return best

    def largest(self, sign: float, groups: Form, count: int = 1) -> Form:
        if count >= groups.width:
            return groups.total()
        return self.emit(Smallest, (count,), groups * -sign, grouped=True) * -sign

    def largest_magnitude(self, groups: Form) -> Form:
        return self.largest(1.0, self.abs(groups))

    def ranked(self, groups: Form, ranks: Sequence[tuple[int, float]], exact: Formula) -> Form:
        def entry(rank: int) -> Form:
            if rank in (0, groups.width - 1):
                return self.largest(1.0 if rank else -1.0, groups)
            return self.emit(Rank, (rank + 1,), groups, grouped=True)

        first, *others = (entry(rank) * weight for rank, weight in ranks)
        return sum(others, first)

    def norm(self, groups: Form) -> Form:
        if groups.width == 1:
            return self.abs(groups).total()
        return self.emit(Length, (), groups, grouped=True)

    def logsumexp(self, groups: Form) -> Form:
        return self.emit(LogSumExp, (), groups, grouped=True)

    def test(self, *args: Any) -> Form:
        """1 where it holds, and 0 elsewhere."""
        if self.op is NOT:
            return -_form(args[0]) + np.ones(self.term.size)
        if self.op in (AND, OR):
            return self.extremum(1.0 if self.op is OR else -1.0, *args)
        smaller, larger = _together(*args)
        self._require_defined(smaller, larger)
        margin = (larger - smaller).merged()
        # Small multiples of 1 / 1024 add up exactly, so whole numbers compare as they do in NumPy.
        rounded = np.bincount(margin.rows, margin.factors * 1024 % 1, margin.size)
        doubt = 8 * ROUNDING * np.abs(margin.shift) * (rounded + margin.shift * 1024 % 1 > 0)
        data = [np.nan_to_num(doubt, posinf=0.0).reshape(margin.shape)]
        return self.emit(Comparison, (self.op is LESS_EQUAL,), margin, data=data)

    def _require_defined(self, *sides: Form) -> None:
        """A comparison with NaN is false, whereas a relaxation leaves such points out."""
        if not self._restricted:
            return
        for entry in self.ledger.needed_by(sides):
            safe = entry.kind is not spectral.LogDet
            if entry.kind is Curve and entry.settings[1].restricted:
                (low, high), u = entry.settings[1].domain, entry.arguments[0]
                safe = self._least(u) >= low and (high == np.inf or self._least(-u) >= -high)
            if not safe:
                raise Unboundable(
                    self.term, "keep its sides within their domains, by bounds or clip"
                )

    def select(self, condition: Any, first: Any, second: Any) -> Form:
        truth, a, b = _together(condition, first, second)
        if truth.is_constant:
            return joined([b, a]).take(a.places + a.size * (truth.shift != 0).reshape(a.shape))
        return rewriting.as_hinges(self, truth, a, b) or self.emit(Switch, (), truth, a, b)


class _Matrices:
    def __init__(self, words: Relaxing) -> None:
        self._words = words

    def _emit(self, kind: type[RelaxedStep], groups: Form, *settings: Any) -> Form:
        return self._words.emit(kind, settings, groups, grouped=True)

    def eigenvalues(self, groups: Form, rows: int, sign: float, count: int) -> Form:
        if count == rows:
            return groups.take(groups.places[..., :: rows + 1]).total()
        return self._emit(spectral.TopEigenvalues, groups * sign, rows, count) * sign

    def singular_values(self, groups: Form, rows: int, count: int) -> Form:
        if rows in (1, groups.width):
            return self._words.norm(groups)
        return self._emit(spectral.TopSingularValues, groups, rows, count)

    def log_det(self, groups: Form, rows: int) -> Form:
        return self._emit(spectral.LogDet, groups, rows)

    def det(self, groups: Form, rows: int) -> Form:
        if rows != 2:
            return self._emit(spectral.Det, groups, rows)
        a, b, c, d = (groups.take(groups.places[..., i]) for i in range(4))
        return self._words.multiply(a, d) - self._words.multiply(b, c)

    def solve(self, left: Any, right: Any) -> Form:
        """Each entry is the first of a system whose columns are in another order."""
        A, B = _form(left), _form(right)
        n, shape = A.width, B.shape
        self._words.ledger.require(B.size * n * (n + 1))
        turns = (np.arange(n)[:, None] + np.arange(n)) % n
        turned = np.moveaxis(A.places[..., turns], -2, -3)[..., :, None, :, :]
        sides = A.size + B.places.swapaxes(-1, -2)[..., None, :, :, None]
        parts = [np.broadcast_to(turned, (*shape, n, n)), np.broadcast_to(sides, (*shape, n, 1))]
        systems = joined([A, B]).take(np.concatenate(parts, -1).reshape(*shape, -1))
        return self._emit(spectral.Solution, systems, n)

    def by_cuts(self, groups: Form, rows: int, function: Any) -> Form:
        return self._emit(spectral.LeadingEigenvalue, groups, rows, function)
