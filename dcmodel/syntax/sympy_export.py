"""Our graph, written out entry by entry as SymPy expressions."""

import math
import re
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import sympy
from sympy.core.operations import LatticeOp
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.printing.latex import modifier_dict

from dcmodel.atoms.arithmetic import ADD, SUBTRACT
from dcmodel.errors import Error, InvalidValue, TooLarge
from dcmodel.expressions.atom import Atom, Formula
from dcmodel.expressions.black_box import External
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.graph import symbols_of, topological
from dcmodel.expressions.leaves import Constant, Named, Variable, key_of
from dcmodel.expressions.operations import MATMUL, Exact, Rearrange, Reduce, Trimmed
from dcmodel.expressions.pairs import has_complex_terms, is_complex, pair_of
from dcmodel.expressions.printing import describe
from dcmodel.syntax import sympy_matrices

_MOST_ENTRIES = 1_000_000
# SymPy's constructors recurse through their arguments and revisit shared ones, so they get
# only trees up to this depth and this many nodes.
_TIDY_DEPTH, _TIDY_NODES = 20, 300
_LATEX_NODES, _LATEX_ENTRIES = 60, 12
_SUMS = (ADD, SUBTRACT)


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


class Writer:
    """The words in which an atom states its formula: SymPy's own names, and the few below."""

    pi, third = sympy.pi, sympy.Rational(1, 3)

    def __init__(self, make: Formula) -> None:
        self._make = make

    def __getattr__(self, name: str) -> Formula:
        return partial(self.call, getattr(sympy, name))

    def call(self, function: Any, *args: Any) -> Any:
        return self._make(function, *(sympy.Integer(a) if type(a) is int else a for a in args))

    def number(self, value: float) -> Any:
        return _number(value)

    def named(self, name: str, *args: Any) -> Any:
        """A function of a matrix that has no closed form."""
        return self.call(getattr(sympy_matrices, name), *args)

    def minus(self, u: Any) -> Any:
        return self.Mul(-1, u)

    def root(self, u: Any) -> Any:
        return self.Pow(u, sympy.S.Half)

    def divide(self, u: Any, v: Any) -> Any:
        return self.Mul(u, self.Pow(v, -1))

    def dot(self, row: Any, column: Any) -> Any:
        pairs, zero = zip(row, column, strict=True), sympy.S.Zero
        return self.Add(*(self.Mul(u, v) for u, v in pairs if u is not zero and v is not zero))

    def truth(self, condition: Any) -> Any:
        """A fixed mask is stored as zeros and ones."""
        return sympy.S(condition != 0) if condition.is_Number else condition

    def where(self, condition: Any, a: Any, b: Any) -> Any:
        condition = self.truth(condition)
        if condition is sympy.true or condition is sympy.false:
            return a if condition else b
        pairs = (a, condition), (b, sympy.true)
        return self.Piecewise(*(self.call(ExprCondPair, *pair) for pair in pairs))

    def write(self, atom: Atom, *args: Any) -> Any:
        formula = atom.sympy
        return getattr(self, formula)(*args) if isinstance(formula, str) else formula(self, *args)


TIDY, _VERBATIM = Writer(_tidy), Writer(_verbatim)


def to_sympy(root: Expression) -> Any:
    if is_complex(root):
        real, imag = map(to_sympy, pair_of(root))
        return real + sympy.I * imag
    order = topological(root)
    for node in order:
        if node.size > _MOST_ENTRIES:
            raise TooLarge(
                f"{describe(node)}, of shape {node.shape}, is too large to write out entry by "
                "entry in SymPy. Export a smaller instance of the model."
            )
    uses = Counter(id(arg) for node in order for arg in args_of(node))
    # A sum that only continues into a longer one becomes part of a single Add.
    partial_sums = {
        id(args_of(node)[0])
        for node in order
        if op_of(node) in _SUMS
        and op_of(args_of(node)[0]) in _SUMS
        and uses[id(args_of(node)[0])] == 1
    }
    arrays: dict[int, Any] = {}
    extents: dict[int, tuple[int, int]] = {}
    owners: dict[Any, Any] = {}
    for node in order:
        if op_of(node) is None:
            arrays[id(node)], extents[id(node)] = _leaf(node, owners), (0, 1)
        elif id(node) not in partial_sums:
            args, signs = (
                _terms(node, partial_sums) if op_of(node) in _SUMS else (args_of(node), [])
            )
            depth, nodes = extents[id(node)] = _extent(node, args, extents)
            s = TIDY if depth <= _TIDY_DEPTH and nodes <= _TIDY_NODES else _VERBATIM
            arrays[id(node)] = _operation(node, [arrays[id(arg)] for arg in args], signs, s)
    entries = arrays[id(root)].ravel().tolist()
    if root.ndim > 2:
        return sympy.ImmutableDenseNDimArray(entries, root.shape)
    return sympy.Matrix(*(*root.shape, 1)[:2], entries) if root.shape else entries[0]


def _terms(node: Expression, partial_sums: set[int]) -> tuple[tuple[Expression, ...], list[bool]]:
    """The terms of a chain of + and -, and whether each is subtracted."""
    terms: list[Expression] = []
    signs = []
    while not terms or id(node) in partial_sums:
        terms.append(args_of(node)[1])
        signs.append(op_of(node) is SUBTRACT)
        node = args_of(node)[0]
    return (node, *terms[::-1]), [False, *signs[::-1]]


def _extent(node: Expression, args: Any, extents: dict[int, tuple[int, int]]) -> tuple[int, int]:
    """Roughly the depth and the node count of one entry's tree."""
    depths, counts = zip(*(extents[id(arg)] for arg in args), strict=True)
    if isinstance(op_of(node), Rearrange | Exact | Trimmed):
        return max(depths), max(counts)
    repeats = 1
    if op_of(node) is MATMUL:
        repeats = args[0].shape[-1]
    elif isinstance(op_of(node), Atom) and op_of(node).of_matrices:
        repeats = 2 * args[0].shape[-1] ** 2
    elif isinstance(op_of(node), Reduce):
        repeats = math.prod(args[0].shape[axis] for axis in op_of(node).axes)
    return max(depths) + 1, min(1 + repeats * sum(counts), _TIDY_NODES + 1)


def _objects(entries: Any, shape: tuple[int, ...]) -> Any:
    return np.fromiter(entries, dtype=object, count=math.prod(shape)).reshape(shape)


def _leaf(node: Any, owners: dict[Any, Any]) -> Any:
    if isinstance(node, Constant):
        data = node.data if isinstance(node.data, np.ndarray) else node.data.toarray()
        return _objects(map(_number, data.ravel().tolist()), node.shape)
    symbols = symbols_of(node)
    owner = key_of(node) if isinstance(node, Variable) else id(node)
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


def _operation(node: Expression, arrays: list[Any], signs: list[bool], s: Writer) -> Any:
    op = op_of(node)
    if isinstance(op, Exact | Trimmed):
        return arrays[0]
    if isinstance(op, Rearrange):
        moved = op.evaluate(*arrays)
        return moved if isinstance(moved, np.ndarray) else _objects([moved], ())
    if isinstance(op, External):
        name = getattr(op.function, "__name__", "")
        function = sympy.Function(name if name.isidentifier() else "external")
        return _objects([s.call(function, *arrays[0].flat)], ())
    if op is MATMUL:
        left, right = arrays
        columns = right[None] if right.ndim == 1 else np.swapaxes(right, -1, -2)
        pair = np.atleast_2d(left)[..., :, None, :], columns[..., None, :, :]
        left, right = np.broadcast_arrays(*pair)
        entries = (s.write(op, left[i], right[i]) for i in np.ndindex(left.shape[:-1]))
    elif isinstance(op, Reduce):
        groups = op.grouped(arrays[0])
        entries = (s.write(op.atom, list(groups[i]), *op.settings) for i in np.ndindex(node.shape))
    elif op.of_matrices:
        stack = np.ndindex(node.shape[:-2])
        entries = (e for i in stack for e in s.write(op, *(array[i] for array in arrays)))
    else:
        rows = zip(*(np.broadcast_to(array, node.shape).flat for array in arrays), strict=True)
        entries = (_signed_sum(s, row, signs) if signs else s.write(op, *row) for row in rows)
    return _objects(entries, node.shape)


def _signed_sum(s: Writer, terms: Any, signs: list[bool]) -> Any:
    return s.Add(*(s.minus(u) if minus else u for u, minus in zip(terms, signs, strict=True)))


def _accented(name: str) -> bool:
    parts = re.split(r"_+|(?<=[a-zA-Z])(?=\d+$)", name.lower())
    return any(part.endswith(end) and part != end for part in parts for end in modifier_dict)


def _upright(name: str) -> str:
    return "\\mathit{" + name.replace("_", "\\_") + "}"


def latex(root: Expression) -> str | None:
    """The formula for a notebook, or None if plain text serves better."""
    order = topological(root)
    if len(order) > _LATEX_NODES or any(node.size > _LATEX_ENTRIES for node in order):
        return None
    if any(map(has_complex_terms, order)):  # SymPy would show their parts.
        return None
    extents: dict[int, tuple[int, int]] = {}
    for node in order:
        # SymPy passes names into LaTeX as they are.
        if isinstance(node, Named) and not re.fullmatch(r"\w+", node.name):
            return None
        extents[id(node)] = _extent(node, args_of(node), extents) if args_of(node) else (0, 1)
    if extents[id(root)][1] > _TIDY_NODES:
        return None
    try:
        formula = to_sympy(root)
        # SymPy would read the end of a name as an accent, and show "local" as a curly "lo".
        names = {s: _upright(s.name) for s in formula.free_symbols if _accented(s.name)}
        return f"$\\displaystyle {sympy.latex(formula, symbol_names=names)}$"
    except Error:
        return None
