"""Our graph, written out entry by entry as SymPy expressions."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import sympy
from sympy.core.operations import LatticeOp
from sympy.functions.elementary.piecewise import ExprCondPair

from dcmodel.errors import Error, InvalidValue, TooLarge
from dcmodel.expressions import ops, smooth, special
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.graph import symbols_of, topological
from dcmodel.expressions.leaves import Constant, Named
from dcmodel.expressions.printing import describe
from dcmodel.expressions.sympy_functions import OPERATIONS, Derived

_MOST_ENTRIES = 1_000_000
# SymPy's constructors recurse through their arguments and revisit shared ones, so they get
# only trees up to this depth and this many nodes.
_TIDY_DEPTH, _TIDY_NODES = 20, 300
_LATEX_NODES, _LATEX_ENTRIES = 60, 12
_MOST_SUBSETS = 100
_SUMS = (ops.ADD, ops.SUBTRACT)

Make = Callable[..., Any]


def _tidy(cls: Any, *args: Any) -> Any:
    """A node with its arithmetic collected. Evaluating a kink could take SymPy seconds."""
    if cls in (sympy.Add, sympy.Mul, sympy.Pow, sympy.And, sympy.Or, sympy.Not, ExprCondPair):
        return cls(*args)
    return cls(*args, evaluate=False)


def _verbatim(cls: Any, *args: Any) -> Any:
    """A node made without looking into its arguments, which even evaluate=False would do."""
    if len(args) == 1 and cls in (sympy.Add, sympy.Mul, sympy.Max, sympy.Min):
        return args[0]
    if not args:
        return cls()
    node = sympy.Basic.__new__(cls, *args)
    if cls in (sympy.Add, sympy.Mul, sympy.Pow):
        node.is_commutative = True
    elif issubclass(cls, LatticeOp):
        node._argset = frozenset(args)
    hash(node)  # Cached now, or else the first use would compute it by recursion.
    return node


def _minus(make: Make, u: Any) -> Any:
    return make(sympy.Mul, sympy.S.NegativeOne, u)


def _square(make: Make, u: Any) -> Any:
    return make(sympy.Pow, u, sympy.Integer(2))


def _root(make: Make, u: Any) -> Any:
    return make(sympy.Pow, u, sympy.S.Half)


def _divide(make: Make, u: Any, v: Any) -> Any:
    return make(sympy.Mul, u, make(sympy.Pow, v, sympy.S.NegativeOne))


def _truth(condition: Any) -> Any:
    """A fixed mask is stored as zeros and ones."""
    return sympy.S(condition != 0) if condition.is_Number else condition


def _where(make: Make, condition: Any, a: Any, b: Any) -> Any:
    condition = _truth(condition)
    if condition is sympy.true or condition is sympy.false:
        return a if condition else b
    return make(
        sympy.Piecewise, make(ExprCondPair, a, condition), make(ExprCondPair, b, sympy.true)
    )


def _huber(make: Make, u: Any, m: Any) -> Any:
    size = make(sympy.Abs, u)
    outside = make(sympy.Add, make(sympy.Mul, 2 * m, size), -(m**2))
    return _where(make, make(sympy.Le, size, m), _square(make, u), outside)


def _expit(make: Make, u: Any) -> Any:
    return _divide(make, _ONE, make(sympy.Add, _ONE, make(sympy.exp, _minus(make, u))))


def _cbrt(make: Make, u: Any) -> Any:
    root = make(sympy.Pow, make(sympy.Abs, u), sympy.Rational(1, 3))
    return _where(make, make(sympy.Lt, u, sympy.S.Zero), _minus(make, root), root)


def _sum_largest(make: Make, entries: list[Any], k: int) -> Any:
    if math.comb(len(entries), k) <= _MOST_SUBSETS:
        return make(sympy.Max, *(make(sympy.Add, *s) for s in itertools.combinations(entries, k)))

    def bound(t: Any) -> Any:
        gaps = (make(sympy.Add, u, _minus(make, t)) for u in entries)
        excess = (make(sympy.Max, gap, sympy.S.Zero) for gap in gaps)
        return make(sympy.Add, make(sympy.Mul, sympy.Integer(k), t), *excess)

    # k t + sum(max(u - t, 0)) is least when t is the k-th largest entry.
    return make(sympy.Min, *map(bound, entries))


_ONE = sympy.S.One
_CLASSES: dict[Any, Any] = {
    **{op: function for function, op in OPERATIONS.items()},
    ops.ABS: sympy.Abs,
    ops.MAXIMUM: sympy.Max,
    ops.MINIMUM: sympy.Min,
    ops.LESS: sympy.Lt,
    ops.LESS_EQUAL: sympy.Le,
    smooth.MULTIPLY: sympy.Mul,
    smooth.POWER: sympy.Pow,
}
_ELEMENTWISE: dict[Any, Make] = {
    ops.NEGATE: _minus,
    ops.POS: lambda make, u: make(sympy.Max, u, sympy.S.Zero),
    ops.WHERE: _where,
    ops.AND: lambda make, *args: make(sympy.And, *map(_truth, args)),
    ops.OR: lambda make, *args: make(sympy.Or, *map(_truth, args)),
    ops.NOT: lambda make, u: make(sympy.Not, _truth(u)),
    smooth.SQUARE: _square,
    smooth.SQRT: _root,
    smooth.DIVIDE: _divide,
    smooth.HUBER: _huber,
    smooth.LOG1P: lambda make, u: make(sympy.log, make(sympy.Add, _ONE, u)),
    special.FUNCTIONS["expm1"]: lambda make, u: make(sympy.Add, make(sympy.exp, u), -_ONE),
    special.FUNCTIONS["sinc"]: lambda make, u: make(sympy.sinc, make(sympy.Mul, sympy.pi, u)),
    special.FUNCTIONS["expit"]: _expit,
    special.FUNCTIONS["cbrt"]: _cbrt,
}


def _sum_squares(make: Make, entries: list[Any]) -> Any:
    return make(sympy.Add, *(_square(make, u) for u in entries))


_REDUCTIONS: dict[str, Make] = {
    "sum": lambda make, us: make(sympy.Add, *us),
    "mean": lambda make, us: _divide(make, make(sympy.Add, *us), sympy.Integer(len(us))),
    "prod": lambda make, us: make(sympy.Mul, *us),
    "sum_squares": _sum_squares,
    "logsumexp": lambda make, us: make(
        sympy.log, make(sympy.Add, *(make(sympy.exp, u) for u in us))
    ),
    "max": lambda make, us: make(sympy.Max, *us),
    "min": lambda make, us: make(sympy.Min, *us),
    "norm1": lambda make, us: make(sympy.Add, *(make(sympy.Abs, u) for u in us)),
    "norm2": lambda make, us: _root(make, _sum_squares(make, us)),
    "norminf": lambda make, us: make(sympy.Max, *(make(sympy.Abs, u) for u in us)),
}


def to_sympy(root: Expression) -> Any:
    order = topological(root)
    for node in order:
        if node.size > _MOST_ENTRIES:
            raise TooLarge(
                f"{describe(node)}, of shape {node.shape}, is too large to write out entry by "
                "entry in SymPy. Export a smaller instance of the model."
            )
    uses = Counter(id(arg) for node in order for arg in node._args)
    # A sum that only continues into a longer one becomes part of a single Add.
    partial_sums = {
        id(node._args[0])
        for node in order
        if node._op in _SUMS and node._args[0]._op in _SUMS and uses[id(node._args[0])] == 1
    }
    arrays: dict[int, Any] = {}
    extents: dict[int, tuple[int, int]] = {}
    owners: dict[Any, Any] = {}
    for node in order:
        if node._op is None:
            arrays[id(node)], extents[id(node)] = _leaf(node, owners), (0, 1)
        elif id(node) not in partial_sums:
            args, signs = _terms(node, partial_sums) if node._op in _SUMS else (node._args, [])
            depth, nodes = extents[id(node)] = _extent(node, args, extents)
            make = _tidy if depth <= _TIDY_DEPTH and nodes <= _TIDY_NODES else _verbatim
            arrays[id(node)] = _operation(node, [arrays[id(arg)] for arg in args], signs, make)
    entries = arrays[id(root)].ravel().tolist()
    if root.ndim > 2:
        return sympy.ImmutableDenseNDimArray(entries, root.shape)
    return sympy.Matrix(*(*root.shape, 1)[:2], entries) if root.shape else entries[0]


def _terms(node: Expression, partial_sums: set[int]) -> tuple[tuple[Expression, ...], list[bool]]:
    """The terms of a chain of + and -, and whether each is subtracted."""
    terms: list[Expression] = []
    signs = []
    while not terms or id(node) in partial_sums:
        terms.append(node._args[1])
        signs.append(node._op is ops.SUBTRACT)
        node = node._args[0]
    return (node, *terms[::-1]), [False, *signs[::-1]]


def _extent(node: Expression, args: Any, extents: dict[int, tuple[int, int]]) -> tuple[int, int]:
    """Roughly the depth and the node count of one entry's tree."""
    depths, counts = zip(*(extents[id(arg)] for arg in args), strict=True)
    if isinstance(node._op, ops.Rearrange):
        return max(depths), max(counts)
    repeats = 1
    if node._op is ops.MATMUL:
        repeats = args[0].shape[-1]
    elif isinstance(node._op, ops.Reduce):
        repeats = math.prod(args[0].shape[axis] for axis in node._op.axes)
    return max(depths) + 1, min(1 + repeats * sum(counts), _TIDY_NODES + 1)


def _objects(entries: Any, shape: tuple[int, ...]) -> Any:
    return np.fromiter(entries, dtype=object, count=math.prod(shape)).reshape(shape)


def _leaf(node: Any, owners: dict[Any, Any]) -> Any:
    if isinstance(node, Constant):
        data = node._data if isinstance(node._data, np.ndarray) else node._data.toarray()
        return _objects(map(_number, data.ravel().tolist()), node.shape)
    symbols = symbols_of(node)
    owner = getattr(node, "_key", id(node))
    for symbol in symbols:
        if owners.setdefault(symbol, owner) != owner:
            raise InvalidValue(
                f"Two different variables or parameters would both be the symbol {symbol}. "
                "Give them different names."
            )
    return _objects(symbols, node.shape)


def _number(value: float) -> Any:
    exact = value.is_integer() and abs(value) < 2**53
    return sympy.Integer(int(value)) if exact else sympy.Float(value)


def _operation(node: Expression, arrays: list[Any], signs: list[bool], make: Make) -> Any:
    op = node._op
    if isinstance(op, ops.Rearrange):
        moved = op.evaluate(*arrays)
        return moved if isinstance(moved, np.ndarray) else _objects([moved], ())
    if isinstance(op, ops.External):
        name = getattr(op.function, "__name__", "")
        function = sympy.Function(name if name.isidentifier() else "external")
        return _objects([make(function, *arrays[0].flat)], ())
    if op is ops.MATMUL:
        return _objects(_products(make, *arrays), node.shape)
    if isinstance(op, ops.Reduce):
        rule = _REDUCTIONS.get(op.name) or partial(_sum_largest, k=op.count)
        groups = op.grouped(arrays[0])
        return _objects((rule(make, list(groups[i])) for i in np.ndindex(node.shape)), node.shape)
    rows = zip(*(np.broadcast_to(array, node.shape).flat for array in arrays), strict=True)
    return _objects((_entry(op, row, signs, make) for row in rows), node.shape)


def _entry(op: Any, args: Any, signs: list[bool], make: Make) -> Any:
    if op in _SUMS:
        terms = (_minus(make, u) if minus else u for u, minus in zip(args, signs, strict=True))
        return make(sympy.Add, *terms)
    if isinstance(op, Derived):
        return make(op.function, *op.arguments(args))
    return make(_CLASSES[op], *args) if op in _CLASSES else _ELEMENTWISE[op](make, *args)


def _products(make: Make, left: Any, right: Any) -> Any:
    """The entries of a matrix product, in C order."""
    rows = np.atleast_2d(left)[..., :, None, :]
    columns = (right[None] if right.ndim == 1 else np.swapaxes(right, -1, -2))[..., None, :, :]
    rows, columns = np.broadcast_arrays(rows, columns)
    zero = sympy.S.Zero
    for index in np.ndindex(rows.shape[:-1]):
        pairs = zip(rows[index], columns[index], strict=True)
        terms = (make(sympy.Mul, u, v) for u, v in pairs if u is not zero and v is not zero)
        yield make(sympy.Add, *terms)


def latex(root: Expression) -> str | None:
    """The formula for a notebook, or None if plain text serves better."""
    order = topological(root)
    if len(order) > _LATEX_NODES or any(node.size > _LATEX_ENTRIES for node in order):
        return None
    extents: dict[int, tuple[int, int]] = {}
    for node in order:
        # SymPy passes names into LaTeX as they are.
        if isinstance(node, Named) and not re.fullmatch(r"\w+", node.name):
            return None
        extents[id(node)] = _extent(node, node._args, extents) if node._args else (0, 1)
    if extents[id(root)][1] > _TIDY_NODES:
        return None
    try:
        return f"$\\displaystyle {sympy.latex(to_sympy(root))}$"
    except Error:
        return None
