"""SymPy trees, translated node by node into our graph."""

import math
from functools import partial, reduce
from typing import Any

import numpy as np
import sympy
from sympy.logic.boolalg import Boolean, BooleanAtom
from sympy.matrices.expressions.matexpr import MatrixElement

from dcmodel.atoms import arithmetic
from dcmodel.atoms.arithmetic import NEGATE, POWER
from dcmodel.atoms.conditions import AND, NOT, OR, WHERE, as_condition
from dcmodel.atoms.matrices import of_each_matrix
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.atom import ATOMS, Formula
from dcmodel.expressions.broadcasting import broadcast, unary
from dcmodel.expressions.comparison import CONDITION_AS_NUMBER, Constraint
from dcmodel.expressions.convert import as_expression, stacked
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.leaves import Constant, Variable, symbol_variable
from dcmodel.expressions.pairs import is_complex
from dcmodel.inputs import real_array
from dcmodel.syntax.complex_arithmetic import angle, conj, imag, real
from dcmodel.syntax.sympy_functions import derive
from dcmodel.syntax.sympy_matrices import OfMatrix


class NotANumber(InvalidType, sympy.SympifyError):
    """SymPy tries float() on a foreign operand, and gives way only to its own exception."""

    def __str__(self) -> str:
        return str(self.args[0])


_UNEVALUATED = (
    *(sympy.Sum, sympy.Product, sympy.Derivative, sympy.Integral, sympy.Subs, sympy.Limit),
    *(sympy.Trace, sympy.Determinant, MatrixElement),
)
_ARRAYS = (sympy.MatrixBase, sympy.MatrixExpr, sympy.NDimArray)
_RULES: dict[Any, Formula] = {
    **{getattr(sympy, a.sympy): a.build for a in ATOMS.values() if isinstance(a.sympy, str)},
    sympy.UnevaluatedExpr: lambda x: x,
    sympy.re: real,
    sympy.im: imag,
    sympy.conjugate: conj,
    sympy.factorial: lambda x: unary(derive(sympy.gamma, (None,)), x + 1),
    sympy.log: lambda x, *base: np.log(x) / np.log(*base) if base else np.log(x),
    sympy.sinc: lambda x: np.sinc(x / math.pi),
    sympy.And: lambda *args: reduce(partial(broadcast, AND), args),
    sympy.Or: lambda *args: reduce(partial(broadcast, OR), args),
    sympy.Not: partial(unary, NOT),
}


def import_expression(obj: Any, infinite: bool = False) -> Expression:
    return _Importer().array(obj, infinite)


def import_condition(obj: Any) -> Expression:
    if not _is_condition(obj):
        raise InvalidType("This SymPy object is not a condition. Compare it, as in x > 0.")
    return _Importer().translate(obj)


def import_constraints(obj: Any) -> list[Constraint]:
    if obj is sympy.true:
        # SymPy settles a relation that its assumptions imply, and those become bounds.
        return []
    if obj is sympy.false:
        raise InvalidValue(
            "SymPy reduced a constraint to False, so no point meets it. "
            "Check it against the assumptions of its symbols."
        )
    if isinstance(obj, sympy.And | sympy.Tuple):
        return [constraint for part in obj.args for constraint in import_constraints(part)]
    if isinstance(obj, sympy.Rel):
        importer = _Importer()
        left, right = (importer.array(side, obj.rel_op != "==") for side in obj.args)
        return [Constraint(left, obj.rel_op, right)]
    if _is_condition(obj):
        raise InvalidType(
            f"SymPy's {type(obj).__name__} cannot be a constraint. "
            "For a <= 0 or b <= 0, write Min(a, b) <= 0."
        )
    raise InvalidType(
        "A SymPy expression is not a constraint. Compare it, using <=, >= or sympy.Eq."
    )


def _is_condition(node: Any) -> bool:
    # A symbol is a Boolean too, since it may stand for a truth value.
    return isinstance(node, Boolean) and not isinstance(node, sympy.Expr)


def _is_symbol(node: Any) -> bool:
    if isinstance(node, MatrixElement):
        return isinstance(node.parent, sympy.MatrixSymbol) and node.i.is_Integer & node.j.is_Integer
    if isinstance(node, sympy.Indexed):
        return all(index.is_Integer for index in node.indices)
    return isinstance(node, sympy.Symbol)


def _from_the_front(element: Any) -> Any:
    """X[-1, 0] is the same unknown as the last entry by its own number."""
    array = element.parent if isinstance(element, MatrixElement) else element.base
    lengths: tuple[Any, ...] = array.shape or (None,) * len(element.indices)
    indices = []
    for index, length in zip(element.indices, lengths, strict=True):
        known = isinstance(length, int | sympy.Integer)
        if index < 0 and not known:
            raise InvalidValue(
                f"SymPy's {element} has a negative index, but {array} has no fixed length to count "
                "back from. Give it a shape of whole numbers, or number its entries from 0."
            )
        if known and not -length <= index < length:
            raise InvalidValue(
                f"SymPy's {element} lies outside {array}, which has shape {array.shape}. "
                f"Use an index from 0 to {length - 1}, or give it a larger shape."
            )
        indices.append(index + length if index < 0 else index)
    return element if tuple(indices) == tuple(element.indices) else array[tuple(indices)]


def _variable(symbol: Any) -> Variable:
    name = symbol.name if isinstance(symbol, sympy.Symbol) else str(symbol)
    if symbol.is_integer and (
        symbol.is_even or symbol.is_odd or symbol.is_composite or symbol.is_prime
    ):
        raise InvalidValue(
            f"The SymPy symbol {name} is assumed to be even, odd, prime or composite. Make it with "
            "integer=True alone, and write 2 * k for an even number."
        )
    if symbol.is_complex and symbol.is_real is None:
        return symbol_variable(symbol, name, complex=True)
    if symbol.is_real is False or symbol.is_commutative is False:
        raise InvalidValue(
            f"The SymPy symbol {name} is not real. Make it without assumptions for a real unknown, "
            "or with complex=True alone for a complex one."
        )
    whole = bool(symbol.is_integer)
    lower = 1 * bool(whole and symbol.is_positive) if symbol.is_extended_nonnegative else None
    upper = -1 * bool(whole and symbol.is_negative) if symbol.is_extended_nonpositive else None
    bounds = None if lower is upper is None else (lower, upper)
    return symbol_variable(symbol, name, bounds=bounds, integer=whole)


def _number(node: Any) -> Expression:
    try:
        # float rounds these correctly, and a kink must stay exactly where it was put.
        number = float(node) if node.is_Number else complex(node.evalf(20))
    except (TypeError, ValueError) as error:
        raise InvalidValue(
            f"SymPy cannot evaluate its {type(node).__name__} to a number. Substitute one."
        ) from error
    if number.imag != 0 and np.isfinite(number):
        return as_expression(number)
    return Constant(real_array(number, f"The SymPy constant {str(node)[:40]}", infinite=True))


class _Importer:
    def __init__(self) -> None:
        self.variables: dict[Any, Variable] = {}
        # By id, since comparing SymPy trees recurses. Holding each node keeps its id taken.
        self.done: dict[int, tuple[Any, Expression | None]] = {}
        self.expansions: dict[int, Any] = {}

    def array(self, obj: Any, infinite: bool) -> Expression:
        if not isinstance(obj, _ARRAYS):
            return self.scalar(obj.as_expr() if isinstance(obj, sympy.Poly) else obj, infinite)
        if not all(isinstance(length, int | sympy.Integer) and length for length in obj.shape):
            raise InvalidValue(f"A SymPy matrix has shape {obj.shape}. Give it positive lengths.")
        shape = tuple(map(int, obj.shape))
        matrix = obj if isinstance(obj, sympy.MatrixBase | sympy.NDimArray) else obj.as_explicit()
        entries = [self.scalar(matrix[index], infinite) for index in np.ndindex(shape)]
        column = shape[1:] == (1,) and not isinstance(obj, sympy.NDimArray)
        flat = stacked(entries)
        if isinstance(flat, Constant) and not column:
            return Constant(flat.data.reshape(shape))
        return flat if column else shapes.reshape(flat, shape)

    def scalar(self, obj: Any, infinite: bool) -> Expression:
        if _is_condition(obj):
            raise InvalidType(CONDITION_AS_NUMBER)
        if not isinstance(obj, sympy.Expr) or isinstance(obj, sympy.Lambda):
            raise InvalidType(
                f"SymPy's {type(obj).__name__} is not an expression. Give a formula in symbols."
            )
        self.translate(obj)
        return self._result(obj, infinite)

    def translate(self, root: Any) -> Expression:
        pending = [(root, False)]
        while pending:
            node, ready = pending.pop()
            if id(node) in self.done:
                continue
            children = self._children(node)
            if ready or not children:
                self.done[id(node)] = node, self._build(node, children)
            else:
                pending.append((node, True))
                pending.extend((child, False) for child in children)
        return self._result(root, infinite=True)

    def _result(self, node: Any, infinite: bool = False) -> Expression:
        """The translation of a finished node. Numbers wait until now, to be rounded only once."""
        result = self.done[id(node)][1]
        if result is None:
            result = _number(node)
            if not infinite and isinstance(result, Constant):
                real_array(result.data, "A SymPy constant")
        return result

    def _is_number(self, node: Any) -> bool:
        return self.done[id(node)][1] is None

    def _children(self, node: Any) -> tuple[Any, ...]:
        if _is_symbol(node):
            return ()
        if isinstance(node, sympy.Piecewise):
            return tuple(part for pair in node.args for part in pair.args)
        if isinstance(node, (*_UNEVALUATED, sympy.ITE, sympy.Xor, sympy.Implies)):
            if id(node) not in self.expansions:
                self.expansions[id(node)] = _expanded(node)
            return (self.expansions[id(node)],)
        if isinstance(node, (sympy.Indexed, *_ARRAYS)):
            raise InvalidValue(
                f"SymPy's {node} is not a scalar with a fixed position. Index it with integers."
            )
        return tuple(node.args)

    def _build(self, node: Any, children: tuple[Any, ...]) -> Expression | None:
        """The translation of a node whose children are finished, or None for a number."""
        if _is_symbol(node):
            if isinstance(node, MatrixElement | sympy.Indexed):
                node = _from_the_front(node)
            if node not in self.variables:
                self.variables[node] = _variable(node)
            return self.variables[node]
        if isinstance(node, BooleanAtom):
            return Constant(np.array(float(bool(node))))
        if id(node) in self.expansions:
            return self._result(children[0])
        if isinstance(node, sympy.Rel):
            left, right = (self._result(child, infinite=True) for child in children)
            return as_condition(Constraint(left, node.rel_op, right))
        if not _is_condition(node) and all(map(self._is_number, children)):
            return None
        if isinstance(node, sympy.Piecewise):
            return self._piecewise(node)
        if node.is_Add:
            return reduce(_add_term, map(self._result, children))
        if node.is_Mul:
            return _product([self._result(child) for child in children])
        if node.func is sympy.arg and is_complex(z := self._result(children[0])):
            return angle(z)
        if node.func in _RULES:
            infinite = node.func in (sympy.Max, sympy.Min)
            return _RULES[node.func](*(self._result(child, infinite) for child in children))
        if isinstance(node, OfMatrix):
            rows, *settings = map(int, children[: node.settings])
            entries = stacked([self._result(child) for child in children[node.settings :]])
            return of_each_matrix(node.atom, shapes.reshape(entries, (rows, -1)), *settings)
        if not isinstance(node, sympy.Function):
            raise InvalidValue(
                f"SymPy's {type(node).__name__} has no counterpart in dcmodel. Rewrite it with "
                "smooth functions, Abs, Max, Min and Piecewise, or use dc.external."
            )
        # As exact fractions, because lambdify would cut a Float to 15 digits.
        fixed = tuple(
            (sympy.Rational(c) if c.is_Float else c) if self._is_number(c) else None
            for c in children
        )
        free = (self._result(child) for child in children if not self._is_number(child))
        return broadcast(derive(node.func, fixed), *free)

    def _piecewise(self, node: Any) -> Expression:
        *pieces, last = node.args
        if last.cond is not sympy.true and not _covers([pair.cond for pair in node.args]):
            raise InvalidValue(
                "A SymPy Piecewise may be undefined where none of its conditions holds. "
                "Give its last piece the condition True."
            )
        result = self._result(last.expr)
        for pair in reversed(pieces):
            condition, value = self._result(pair.cond), self._result(pair.expr)
            result = broadcast(WHERE, condition, value, result)
        return result


def _expanded(node: Any) -> Any:
    if _is_condition(node):
        return node.to_nnf(simplify=False)
    if isinstance(node, sympy.Trace | sympy.Determinant):
        return node.func(node.arg.as_explicit()).doit()
    try:
        result = node.doit()
    except IndexError as error:
        raise InvalidValue(
            f"SymPy's {node!s:.80} reaches an index outside its matrix. "
            "Check its limits against the shape, and count from 0."
        ) from error
    if (result.func is node.func and not _is_symbol(result)) or result.has(node):
        if not result.free_symbols and result.evalf(20).is_Number:
            return result.evalf(20)
        raise InvalidValue(
            f"SymPy cannot work out this {type(node).__name__}. "
            "Write it in closed form, or wrap it as dc.external(fun, x)."
        )
    return result


def _covers(conditions: list[Any]) -> bool:
    either = sympy.Or(*conditions)
    if either is sympy.true or len(either.free_symbols) != 1:
        return either.simplify() is sympy.true
    try:
        return bool(sympy.Reals.is_subset(either.as_set()))
    except NotImplementedError:
        return False


def _add_term(total: Expression, term: Expression) -> Expression:
    return total - args_of(term)[0] if op_of(term) is NEGATE else total + term


def _product(factors: list[Expression]) -> Expression:
    """SymPy writes -a / b as the product of -1, a and b**-1."""
    negative = _equals(factors[0], -1)
    above, below = [], []
    for factor in factors[negative:]:
        if op_of(factor) is POWER and _equals(args_of(factor)[1], -1):
            below.append(args_of(factor)[0])
        else:
            above.append(factor)
    result = reduce(arithmetic.multiply, above) if above else Constant(np.ones(()))
    result = reduce(arithmetic.divide, below, result)
    return -result if negative else result


def _equals(node: Expression, number: float) -> bool:
    return isinstance(node, Constant) and bool(node.data == number)
