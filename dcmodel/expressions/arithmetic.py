"""Broadcasting and the arithmetic operators."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import spmatrix

from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions import ops, shapes, smooth, sparse
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.data import locate
from dcmodel.expressions.expression import Expression, Operation, Shape
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.printing import describe


def broadcast_shape(*args: Expression) -> Shape:
    """NumPy's broadcast shape, except that an accidental column against a vector is refused."""
    shape: Shape = ()
    for arg in args:
        if arg._shape and arg._shape != shape:
            if shape:
                return _mixed_shape(args)
            shape = arg._shape
    return shape


def _mixed_shape(args: tuple[Expression, ...]) -> Shape:
    vectors = {arg._shape: arg for arg in args if arg.ndim == 1 and arg.size > 1}
    shape: Shape = ()
    for arg in args:
        if arg._shape[1:] == (1,) and not arg._column and arg._shape[:1] in vectors:
            n = arg._shape[0]
            raise InvalidValue(
                f"The column {describe(arg)}, of shape ({n}, 1), against the vector "
                f"{describe(vectors[(n,)])}, of shape ({n},), would broadcast to ({n}, {n}). "
                "To pair their entries, flatten the column with .ravel() or [:, 0]. "
                "For all pairs, write the vector as a row, with [None, :]."
            )
        wider = _broadcast(shape, arg._shape)
        if wider is None:
            other = next(one for one in args if _broadcast(one._shape, arg._shape) is None)
            raise InvalidValue(
                f"{describe(other)}, of shape {other.shape}, and {describe(arg)}, of shape "
                f"{arg.shape}, do not broadcast. Counted from the last axis, the lengths must "
                "match or be 1. For a matrix product, use @."
            )
        shape = wider
    return shape


def _broadcast(first: Shape, second: Shape) -> Shape | None:
    padded = (1,) * (len(second) - len(first)) + first, (1,) * (len(first) - len(second)) + second
    pairs = list(zip(*padded, strict=True))
    if any(a != b and 1 not in (a, b) for a, b in pairs):
        return None
    return tuple(b if a == 1 else a for a, b in pairs)


def elementwise(op: Any, *args: Expression) -> Expression:
    shape = broadcast_shape(*args)
    column = len(shape) == 2 and shape[1] == 1 and any(arg._column for arg in args)
    return Operation(op, args, shape, column)


def unary(op: Any, x: Any) -> Expression:
    x = as_expression(x)
    return Operation(op, (x,), x._shape, x._column)


def negative(x: Any) -> Expression:
    return unary(ops.NEGATE, x)


def add(left: Any, right: Any) -> Expression:
    return elementwise(ops.ADD, as_expression(left), as_expression(right))


def subtract(left: Any, right: Any) -> Expression:
    return elementwise(ops.SUBTRACT, as_expression(left), as_expression(right))


def star(left: Any, right: Any) -> Expression:
    """The operator ``*``, refused where the other library means a matrix product by it."""
    other, ours = (right, left) if isinstance(left, Expression) else (left, right)
    if ours._shape and (isinstance(other, spmatrix | np.matrix) or _is_sympy_matrix(other)):
        raise InvalidType(
            f"* is a matrix product for a {type(other).__name__} but acts entry by entry in "
            "dcmodel. Write A @ x for the one, or np.multiply(A, x) for the other."
        )
    return multiply(left, right)


def _is_sympy_matrix(obj: Any) -> bool:
    return getattr(obj, "is_Matrix", False) is True


def multiply(left: Any, right: Any) -> Expression:
    left, right = as_expression(left), as_expression(right)
    product = elementwise(smooth.MULTIPLY, left, right)
    if len(product._shape) == 2:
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


def divide(left: Any, right: Any) -> Expression:
    left, right = as_expression(left), as_expression(right)
    if isinstance(right, Constant) and np.count_nonzero(right._data) < right._data.size:
        raise InvalidValue(
            f"{describe(left)} is divided by a constant that is zero{locate(right._data == 0)}. "
            "Use a non-zero denominator."
        )
    return elementwise(smooth.DIVIDE, left, right)


def power(base: Any, exponent: Any) -> Expression:
    base, exponent = as_expression(base), as_expression(exponent)
    if isinstance(exponent, Constant) and not exponent._shape:
        number = float(exponent._data)
        if number == 1:
            return base
        if number in (2, 0.5):
            return unary(smooth.SQUARE if number == 2 else smooth.SQRT, base)
    return elementwise(smooth.POWER, base, exponent)


def matmul(left: Any, right: Any) -> Expression:
    left, right = _factor(left), _factor(right)
    shape = _product_shape(left, right)
    if left.ndim > 2 or right.ndim > 2:
        # SciPy has no stacked product.
        return Operation(ops.MATMUL, (_embed(left), _embed(right)), shape)
    for position, factor in enumerate((left, right)):
        # Python reads t * A @ x as (t * A) @ x, which must not make a sparse A dense.
        if factor._op in (smooth.MULTIPLY, smooth.DIVIDE, ops.NEGATE):
            args = [_factor(arg) for arg in factor._args]
            matrices = [arg for arg in args if arg.shape]
            linear = factor._op is not smooth.DIVIDE or not args[1].shape
            if linear and len(matrices) == 1 and _is_sparse(matrices[0]):
                pair = (left, matrices[0]) if position else (matrices[0], right)
                product = matmul(*pair)
                return elementwise(factor._op, *(product if arg.shape else arg for arg in args))
    if _is_sparse(left) and _is_sparse(right):
        return sparse.embed(sparse.checked(ops.MATMUL.evaluate(left._data, right._data)))
    return Operation(ops.MATMUL, (left, right), shape)


def _factor(obj: Any) -> Any:
    """An argument of a matrix product: the one place for a sparse constant."""
    if sparse.is_sparse_matrix(obj):
        return Constant(sparse.checked(obj))
    node = as_expression(obj)
    matrix = sparse.embedded(node)
    return node if matrix is None else Constant(matrix)


def _is_sparse(node: Expression) -> bool:
    return isinstance(node, Constant) and not isinstance(node._data, np.ndarray)


def _embed(node: Any) -> Any:
    return sparse.embed(node._data) if _is_sparse(node) else node


def _product_shape(left: Expression, right: Expression) -> Shape:
    first, second = left._shape, right._shape
    if not first or not second:
        scalar = describe(right if first else left)
        raise InvalidValue(f"@ needs vectors or matrices, but {scalar} is a scalar. Use *.")
    batch = _broadcast(first[:-2], second[:-2])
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
