"""The atoms behind the arithmetic operators."""

from typing import Any

import numpy as np
from scipy.sparse import spmatrix

from dcmodel.arrays import Mask
from dcmodel.atoms.elementwise import SQRT, SQUARE
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions import shapes, sparse
from dcmodel.expressions.atom import (
    CLOSED,
    FACTORS,
    RAISED,
    SIGNED,
    TERMS,
    Atom,
    Margins,
    Notation,
    Smooth,
)
from dcmodel.expressions.broadcasting import broadcast, broadcast_shape, common_shape, unary
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression, Node, Operation, args_of, op_of
from dcmodel.expressions.graph import parameters_of, variables_of
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.operand import Shape
from dcmodel.expressions.operations import MATMUL
from dcmodel.expressions.pairs import is_complex
from dcmodel.expressions.printing import describe
from dcmodel.inputs import holds_complex, integer, locate, one_axis


def _times(factor: Any, rest: Any) -> Any:
    """A product in which a zero factor wins over an infinite rest, as in the slope of x**0."""
    return np.where(factor == 0, 0.0, factor * rest)


def _base_margins(base: Expression, exponent: Expression) -> Margins:
    """An exponent that is no constant is taken to be fractional."""
    shape = broadcast_shape(base, exponent)
    base = shapes.broadcast_to(base, shape).ravel()
    powers = np.broadcast_to(
        exponent.data if isinstance(exponent, Constant) else 0.5, shape
    ).ravel()
    whole = powers % 1 == 0
    return Margins([base[~whole]], [base[whole & (powers < 0)]])


NEGATE = Atom(
    "negative",
    np.negative,
    sympy=lambda s, u: s.minus(u),
    lower=lambda tape, u: tape.negate(u),
    numpy=(np.negative,),
    cvxpy="NegExpression",
    notation=Notation("-{}", SIGNED, (RAISED,)),
)
ADD = Atom(
    "add",
    np.add,
    sympy="Add",
    lower=lambda tape, u, v: tape.add(u, v, 1.0),
    numpy=(np.add,),
    notation=Notation("{} + {}", TERMS, (TERMS, FACTORS)),
)
SUBTRACT = Atom(
    "subtract",
    np.subtract,
    sympy=lambda s, u, v: s.Add(u, s.minus(v)),
    lower=lambda tape, u, v: tape.add(u, v, -1.0),
    numpy=(np.subtract,),
    notation=Notation("{} - {}", TERMS, (TERMS, FACTORS)),
)
MULTIPLY = Smooth(
    "multiply",
    np.multiply,
    (lambda y, u, v: v, lambda y, u, v: u),
    {(0, 1): lambda y, u, v: 1.0},
    sympy="Mul",
    lower=lambda tape, u, v: tape.multiply(u, v),
    numpy=(np.multiply,),
    relax=lambda tape, u, v: tape.multiply(u, v),
    cvxpy="multiply",
    notation=Notation("{} * {}", FACTORS, (FACTORS, SIGNED)),
)
DIVIDE = Smooth(
    "divide",
    np.divide,
    (lambda y, u, v: 1 / v, lambda y, u, v: -y / v),
    {(0, 1): lambda y, u, v: -1 / v**2, (1, 1): lambda y, u, v: 2 * y / v**2},
    domain="a division needs a non-zero denominator",
    margins=lambda u, v: Margins(nonzero=[v]),
    pole=(1, lambda u, v: np.abs(v)),
    sympy=lambda s, u, v: s.divide(u, v),
    numpy=(np.divide,),
    cvxpy="DivExpression",
    relax=lambda tape, u, v: tape.divide(u, v),
    notation=Notation("{} / {}", FACTORS, (FACTORS, SIGNED)),
)
POWER = Smooth(
    "power",
    np.power,
    (lambda y, u, p: _times(p, u ** (p - 1)), lambda y, u, p: _times(y, np.log(u))),
    {
        (0, 0): lambda y, u, p: _times(p * (p - 1), u ** (p - 2)),
        (0, 1): lambda y, u, p: _times(u ** (p - 1), 1 + p * np.log(u)),
        (1, 1): lambda y, u, p: _times(y, np.log(u) ** 2),
    },
    domain="a fractional power needs a non-negative base, and a negative power a non-zero one",
    margins=_base_margins,
    pole=(0, lambda u, p: np.where((p < 1) & (p != 0), np.abs(u), np.inf)),
    sympy="Pow",
    lower=lambda tape, u, p: tape.power(u, p),
    numpy=(np.power, np.float_power),
    relax=lambda tape, u, p: tape.power(u, p),
    notation=Notation("{}**{}", RAISED, (CLOSED, SIGNED)),
)


@NEGATE.builds
def negative(x: Any) -> Expression:
    return unary(NEGATE, x)


@ADD.builds
def add(left: Any, right: Any) -> Expression:
    return broadcast(ADD, as_expression(left), as_expression(right))


@SUBTRACT.builds
def subtract(left: Any, right: Any) -> Expression:
    return broadcast(SUBTRACT, as_expression(left), as_expression(right))


class _ScaledMatrix(Node):
    """A scalar times a matrix of a kind whose own library reads ``*`` as a matrix product."""

    __slots__ = ()


def star(left: Any, right: Any) -> Expression:
    """The operator ``*``, refused where the other library means a matrix product by it."""
    for matrix, other in ((left, right), (right, left)):
        if isinstance(matrix, spmatrix | np.matrix | _ScaledMatrix) or _is_sympy_matrix(matrix):
            if as_expression(other).shape:
                kind = "matrix" if isinstance(matrix, Expression) else type(matrix).__name__
                raise InvalidType(
                    f"* is a matrix product for this {kind} but acts entry by entry in dcmodel. "
                    "Write A @ x for the one, or np.multiply(A, x) for the other."
                )
            product = multiply(left, right)
            return _ScaledMatrix(op_of(product), args_of(product), product.shape)
    return multiply(left, right)


def _is_sympy_matrix(obj: Any) -> bool:
    return getattr(obj, "is_Matrix", False) is True


class Selection(Node):
    """A node whose formula is more accurate if it knows which entries a weight of 0 leaves out."""

    __slots__ = ()

    def _only(self, used: Mask) -> Expression:
        """The same values. The slopes are right where ``used``, which broadcasts to its shape."""
        raise NotImplementedError


def _under(weights: Expression, x: Expression, axis: int | None = None) -> Expression:
    """``x`` as a factor of the weights: entry by entry, or summed along one of its axes."""
    if not (isinstance(x, Selection) and isinstance(weights, Constant)) or _is_sparse(weights):
        return x
    used = weights.data != 0
    if axis is None:
        return x._only(used) if common_shape(x.shape, used.shape) == x.shape else x
    if max(x.ndim, weights.ndim) > 2:
        return x
    used = used.any(axis=axis) if used.ndim == 2 else used
    return x._only(used[:, None] if (axis, x.ndim) == (0, 2) else used)


@MULTIPLY.builds
def multiply(left: Any, right: Any) -> Expression:
    left, right = as_expression(left), as_expression(right)
    left, right = _under(right, left), _under(left, right)
    product = broadcast(MULTIPLY, left, right)
    if len(product.shape) == 2:
        for mask, other in ((left, right), (right, left)):
            if other.shape and mask.shape == product.shape:
                matrix = sparse.embedded(mask)
                if matrix is not None and matrix.nnz:
                    return _masked(matrix.tocoo(), other)
    return product


def _masked(entries: Any, x: Expression) -> Expression:
    """A sparse matrix times ``x``, reading only the entries of ``x`` that it does not zero."""
    positions = (entries.row, entries.col)[-x.ndim :]
    key = tuple(position % length for position, length in zip(positions, x.shape, strict=True))
    return sparse.scatter(shapes.index(x, key), entries, np.arange(entries.nnz))


@DIVIDE.builds
def divide(left: Any, right: Any) -> Expression:
    left, right = as_expression(left), as_expression(right)
    if isinstance(right, Constant) and np.count_nonzero(right.data) < right.data.size:
        raise InvalidValue(
            f"{describe(left)} is divided by a constant that is zero{locate(right.data == 0)}. "
            "Use a non-zero denominator."
        )
    return broadcast(DIVIDE, left, right)


@POWER.builds
def power(base: Any, exponent: Any) -> Expression:
    base, exponent = as_expression(base), as_expression(exponent)
    if isinstance(exponent, Constant) and not exponent.shape:
        number = float(exponent.data)
        if number == 1:
            return base
        if number in (2, 0.5):
            return unary(SQUARE if number == 2 else SQRT, base)
    return broadcast(POWER, base, exponent)


@MATMUL.builds
def matmul(left: Any, right: Any) -> Expression:
    left, right = _factor(left), _factor(right)
    shape = _product_shape(left, right)
    if (scaled := _with_diagonal(left, right)) is not None:
        return scaled
    left, right = _under(right, left, -1), _under(left, right, 0)
    if left.ndim > 2 or right.ndim > 2:
        # SciPy has no stacked product.
        return Operation(MATMUL, (_embed(left), _embed(right)), shape)
    for position, factor in enumerate((left, right)):
        # Python reads t * A @ x as (t * A) @ x, which must not make a sparse A dense.
        if op_of(factor) in (MULTIPLY, DIVIDE, NEGATE):
            args = [_factor(arg) for arg in args_of(factor)]
            matrices = [arg for arg in args if arg.shape]
            linear = op_of(factor) is not DIVIDE or not args[1].shape
            if linear and len(matrices) == 1 and _is_sparse(matrices[0]):
                pair = (left, matrices[0]) if position else (matrices[0], right)
                product = matmul(*pair)
                return broadcast(op_of(factor), *(product if arg.shape else arg for arg in args))
    if _is_sparse(left) and _is_sparse(right):
        return sparse.embed(sparse.checked(MATMUL.evaluate(left.data, right.data)))
    return Operation(MATMUL, (left, right), shape)


def _with_diagonal(left: Expression, right: Expression) -> Expression | None:
    """A product with diag(v) scales rows or columns, and so needs none of its n² entries."""
    rows, columns = _diagonal(left), _diagonal(right)
    if rows is not None and columns is not None:
        return shapes.diag(multiply(rows, columns))
    if columns is not None:
        return broadcast(MULTIPLY, _embed(left), columns.reshape((1,) * (left.ndim - 1) + (-1,)))
    if rows is not None:
        return broadcast(MULTIPLY, rows[:, None] if right.ndim > 1 else rows, _embed(right))
    return None


def _diagonal(matrix: Expression) -> Expression | None:
    """The entries of diag(v), or of a scalar multiple of it."""
    if op_of(matrix) not in (MULTIPLY, DIVIDE, NEGATE):
        return shapes.diagonal_of(matrix)
    args = args_of(matrix)
    parts: list[Any] = [shapes.diagonal_of(arg) if arg.shape else arg for arg in args]
    scalars = sum(not arg.shape for arg in args) == len(args) - 1
    if (
        not scalars
        or any(part is None for part in parts)
        or (op_of(matrix) is DIVIDE and args[1].shape)
    ):
        return None
    return broadcast(op_of(matrix), *parts)


def _factor(obj: Any) -> Any:
    """An argument of a matrix product: the one place for a sparse constant."""
    if sparse.is_sparse_matrix(obj) and not holds_complex(obj):
        return Constant(sparse.checked(obj))
    node = as_expression(obj)
    matrix = sparse.embedded(node)
    return node if matrix is None else Constant(matrix)


def _is_sparse(node: Expression) -> bool:
    return isinstance(node, Constant) and not isinstance(node.data, np.ndarray)


def _embed(node: Any) -> Any:
    return sparse.embed(node.data) if _is_sparse(node) else node


def _product_shape(left: Expression, right: Expression) -> Shape:
    first, second = left.shape, right.shape
    if not first or not second:
        scalar = describe(right if first else left)
        raise InvalidValue(f"@ needs vectors or matrices, but {scalar} is a scalar. Use *.")
    batch = common_shape(first[:-2], second[:-2])
    if batch is None or first[-1] != second[-2:][0]:
        raise InvalidValue(
            f"Cannot form the matrix product of {describe(left)}, of shape {first}, and "
            f"{describe(right)}, of shape {second}. The left needs as many columns as the right "
            "has rows: check for a missing .T."
        )
    return batch + first[-2:-1] + second[1:][-1:]


def dot(a: Any, b: Any) -> Expression:
    a, b = as_expression(a), as_expression(b)
    if not a.shape or not b.shape:
        return multiply(a, b)
    if b.ndim <= 2:
        return matmul(a, b)
    kept = (*range(b.ndim - 2), b.ndim - 1)
    columns = shapes.reshape(shapes.transpose(b, (b.ndim - 2, *kept)), (b.shape[-2], -1))
    return shapes.reshape(matmul(a, columns), (*a.shape[:-1], *(b.shape[k] for k in kept)))


def quad_form(x: Any, P: Any) -> Expression:
    """x'Px for a vector x and any square matrix P.

    With complex entries it is x.H @ P @ x, which is real if P is a Hermitian constant.

    >>> import dcmodel as dc
    >>> dc.quad_form(dc.Variable(2, value=[1, 2]), [[1, 0], [0, -1]]).value
    -3.0
    """
    x = as_expression(x)
    if x.size not in (*x.shape, 1) or _factor(P).shape != (x.size, x.size):
        raise InvalidValue(
            f"quad_form got shapes {x.shape} and {_factor(P).shape}. "
            "Give a vector of n entries and an n by n matrix."
        )
    form = matmul(x.ravel().conj(), matmul(P, x.ravel()))
    if not is_complex(form) or variables_of(P := as_expression(P)) or parameters_of(P):
        return form
    data = P.value
    uneven = np.abs(data - data.conj().T).max(initial=0.0)
    return form.real if uneven <= 1e-12 * np.abs(data).max(initial=0.0) else form


def diff(x: Any, n: int = 1, axis: int = -1) -> Expression:
    """The differences of neighbouring entries along ``axis``, taken ``n`` times.

    >>> import dcmodel as dc
    >>> dc.diff(dc.Variable(3, value=[1, 4, 9])).value
    array([3., 5.])
    """
    result = as_expression(x)
    axis = one_axis(axis, result.ndim)
    if integer(n, "The order n of diff") < 0:
        raise InvalidValue(f"diff got the order n={n}. Give n >= 0.")
    for _ in range(n):
        later, earlier = (shapes.along(result, axis, s) for s in (slice(1, None), slice(-1)))
        result = later - earlier
    return result
