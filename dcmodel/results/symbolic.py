"""A DC model, or one of its parts, as a SymPy expression.

Each number is read as the shortest decimal that names it, and the arithmetic on those is exact.
So 1 - 0.9 comes out as 0.1. A constant loses only digits that the rounding of the centre itself
has left there, so no kink moves by more than that.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse as sp
import sympy

from dcmodel.arrays import ROUNDING, Array
from dcmodel.branches.branch_model import BranchModel
from dcmodel.errors import TooLarge
from dcmodel.kinks.kinds import KINDS
from dcmodel.model.delta import Cuts, Model
from dcmodel.results.expansion import Expansion
from dcmodel.results.truncation import nearest_cuts, nearest_kinks
from dcmodel.syntax.sympy_export import TIDY
from dcmodel.tolerances import ROUNDOFF_MARGIN

MOST_ENTRIES, DEEPEST = 200_000, 100
QUICK_ENTRIES = 4_000
"""SymPy builds and prints a formula with so many coefficients in about a second."""
SAVED_DIGITS = 3
"""A constant is shortened only if that saves so many digits more than its rounding error."""

Linear = dict[Any, Fraction]
"""The factor on each symbol or kink. The constant is that on SymPy's 1."""


def _decimal(value: Any) -> Fraction:
    return value if isinstance(value, Fraction) else Fraction(repr(float(value)))


def _number(value: Fraction) -> Any:
    nearest = float(value)
    whole = nearest.is_integer() and abs(nearest) < 1e15
    return sympy.Integer(int(nearest)) if whole else sympy.Float(repr(nearest))


def _combined(terms: Iterable[tuple[Any, Linear]]) -> Linear:
    total: Linear = {}
    for factor, form in terms:
        factor = _decimal(factor)
        for key, value in form.items() if factor else ():
            total[key] = total.get(key, 0) + factor * value
    return {key: value for key, value in total.items() if value}


def _alone(term: Any) -> Linear:
    return {term: Fraction(1)}


_ONE = _alone(sympy.S.One)


class _Pen:
    """Writes linear forms. It knows how large the numbers behind each symbol and kink are."""

    def __init__(self, centre: Array) -> None:
        symbols = sympy.symbols(f"d_:{len(centre)}", real=True)
        self.step = [_alone(symbol) for symbol in symbols]
        self._sizes = dict(zip(symbols, np.abs(centre).tolist(), strict=True))

    def _size(self, form: Linear) -> float:
        return sum(abs(float(factor)) * self._sizes.get(key, 0.0) for key, factor in form.items())

    def written(self, form: Linear, size: float = 0.0) -> Any:
        """``size`` is that of any further terms that went into the constant."""
        constant, roundoff = (
            form.get(sympy.S.One, Fraction(0)),
            ROUNDOFF_MARGIN * ROUNDING * (self._size(form) + size),
        )
        if constant and roundoff:
            short: Fraction = round(constant, -math.ceil(math.log10(roundoff)) - SAVED_DIGITS)
            form = form | {sympy.S.One: short if abs(short - constant) <= roundoff else constant}
        return sympy.Add(*(_number(value) * key for key, value in form.items()))

    def kink(self, build: Callable[..., Any], rows: Sequence[Linear], size: float = 0.0) -> Linear:
        term = build(*(self.written(row, size) for row in rows))
        self._sizes[term] = max(self._size(r) + abs(float(r.get(sympy.S.One, 0))) for r in rows)
        return _alone(term)

    def extreme(self, kind: Any, rows: Sequence[Linear], size: float = 0.0) -> Linear:
        """Max or Min, unevaluated: SymPy would take minutes to compare the pieces."""
        if all(row == rows[0] for row in rows):
            return rows[0]
        return self.kink(lambda *pieces: kind(*pieces, evaluate=False), rows, size)

    def pieces(self, cuts: Cuts) -> list[Linear]:
        return [
            _combined([*zip(slope, self.step, strict=True), (-error, _ONE)])
            for slope, error in zip(*cuts, strict=True)
        ]


def _entries(model: BranchModel) -> Array:
    """How many coefficients it has, and how many SymPy prints.

    A node counts again wherever it is read.
    """
    links = sp.csr_array(model.links) != 0
    # The formula for a sum of the largest compares every row with every other.
    repeats = np.where(model.polyhedral & (model.count[model.owner] > 1), 1.0, 0.0)
    counts = []
    for times in (1.0, np.maximum(model.per_node(repeats), 1.0)):
        sizes = own = times * model.per_node(1.0 + np.diff(sp.csr_array(model.slopes).indptr))
        for _ in range(min(model.depth, DEEPEST) - 1):
            sizes = own + times * model.per_node(links @ sizes)
        counts.append(sizes @ (model.root_links != 0) + len(model.root_slope))
    return np.array(counts)


def _check_size(counts: Array | int, depth: int, nearest: int | None) -> None:
    """Before any work is done, refuse what SymPy cannot hold, and warn of what it is slow with."""
    entries, printed = np.broadcast_to(counts, 2)
    less = "nearest=10" if nearest is None else "a smaller nearest="
    advice = f"Pass {less} to keep only the kinks and cuts nearest to the centre."
    if not entries <= MOST_ENTRIES or depth > DEEPEST:
        raise TooLarge(
            f"This model, with {entries:,.0f} coefficients, is too large or too deeply nested for "
            f"SymPy. {advice} Or call the model, or use subproblem(k)."
        )
    if printed > QUICK_ENTRIES and nearest != 0:
        warnings.warn(
            f"This formula has {printed:,.0f} coefficients, and SymPy may take many seconds to "
            f"build and print it. {advice}",
            stacklevel=4,
        )


class _Formulas:
    """The nodes of a branch model. With ``held``, B's: the concave ones keep their branches."""

    def __init__(self, model: BranchModel, pen: _Pen, held: bool) -> None:
        self._model, self._pen, self._step = model, pen, pen.step
        self._held = (model.in_concave | model.linearised) & held
        self._slopes, self._links = sp.csr_array(model.slopes), sp.csr_array(model.links)
        self._ends = np.append(model.starts[1:], len(model.owner))
        self._nodes: dict[int, Linear] = {}

    def root(self) -> Linear:
        slope, links = self._model.root_slope, self._model.root_links
        nodes = [(links[k], self._node(k)) for k in np.flatnonzero(links).tolist()]
        return _combined([*zip(slope, self._step, strict=True), *nodes])

    def _row(self, i: int) -> Linear:
        terms = [(self._model.offsets[i], _ONE)]
        for matrix, read in ((self._slopes, self._step.__getitem__), (self._links, self._node)):
            at = slice(*matrix.indptr[i : i + 2])
            terms += zip(matrix.data[at], map(read, matrix.indices[at].tolist()), strict=True)
        return _combined(terms)

    def _node(self, k: int) -> Linear:
        if k not in self._nodes:
            model, own = self._model, range(self._model.starts[k], self._ends[k])
            active, base = model.active[own], model.active[own] @ model.offsets[own]
            if self._held[own[0]] or model.shared[k]:
                value = _combined((w, self._row(i)) for w, i in zip(active, own, strict=True) if w)
            else:
                value = self._kink(k, [self._row(i) for i in own])
            self._nodes[k] = _combined([(1, value), (-base, _ONE)])
        return self._nodes[k]

    def _kink(self, k: int, rows: list[Linear]) -> Linear:
        model = self._model
        kind, count, sign = KINDS[model.kind[k]], int(model.count[k]), 1 - 2 * model.concave[k]
        if not kind.polyhedral or count > 1:
            signed = [_combined([(sign, row)]) for row in rows]
            term = self._pen.kink(lambda *us: kind.formula(TIDY, list(us), count), signed)
            return _combined([(sign, term)])
        middle = _combined((Fraction(1, 2), row) for row in rows)
        if len(rows) == 2 and set(middle) <= set(_ONE):
            half = _combined([(1, rows[0]), (-1, middle)])
            if set(half) - set(_ONE):
                return _combined([(sign, self._pen.kink(TIDY.Abs, [half])), (1, middle)])
        return self._pen.extreme(sympy.Max if sign > 0 else sympy.Min, rows)


def blend_to_sympy(
    model: Model, centre: Array, value: float, convex: bool, concave: bool, nearest: int | None
) -> Any:
    """Δp, or one of its two terms."""
    upper, lower, branches = model.plus, model.minus, model.branches if convex else None
    if nearest is not None:
        upper, lower = nearest_cuts(upper, nearest), nearest_cuts(lower, nearest)
        if branches is not None:
            branches = nearest_kinks(branches, nearest, branches.in_concave | branches.linearised)
    entries = convex * upper.slopes.size + concave * lower.slopes.size
    if branches is None:
        _check_size(entries, 0, nearest)
    else:
        _check_size(entries + _entries(branches), branches.depth, nearest)
    p, pen, terms = _decimal(model.p), _Pen(centre), []
    if convex:
        above = pen.pieces(upper)
        if branches is not None:
            above.append(_Formulas(branches, pen, held=True).root())
        terms.append((p, pen.extreme(sympy.Max, above, abs(value))))
    if concave:
        terms.append((1 - p, pen.extreme(sympy.Min, pen.pieces(lower), abs(value))))
    return pen.written(_combined(terms))


def parts_to_sympy(
    expansion: Expansion, centre: Array, convex: bool, concave: bool, nearest: int | None
) -> Any:
    model, pen = expansion.branches, _Pen(centre)
    links = convex * model.root_links + (concave - convex) * expansion.concave_links
    part = replace(model, root_slope=convex * model.root_slope, root_links=links)
    if nearest is not None:
        part = nearest_kinks(part, nearest)
    _check_size(_entries(part), part.depth if part.root_links.any() else 0, nearest)
    return pen.written(_Formulas(part, pen, held=False).root())
