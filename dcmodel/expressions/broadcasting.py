"""Making the node of an atom, with NumPy's rules for the shapes of its arguments."""

from typing import Any

from dcmodel.errors import InvalidValue
from dcmodel.expressions.comparison import SEMIDEFINITE
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression, Operation
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.operand import Shape
from dcmodel.expressions.operations import Rearrange
from dcmodel.expressions.pairs import constant_data, require_real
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
        wider = common_shape(shape, arg._shape)
        if wider is None:
            other = next(one for one in args if common_shape(one._shape, arg._shape) is None)
            raise InvalidValue(
                f"{describe(other)}, of shape {other.shape}, and {describe(arg)}, of shape "
                f"{arg.shape}, do not broadcast. Counted from the last axis, the lengths must "
                "match or be 1. For a matrix product, use @."
            )
        shape = wider
    return shape


def common_shape(first: Shape, second: Shape) -> Shape | None:
    padded = (1,) * (len(second) - len(first)) + first, (1,) * (len(first) - len(second)) + second
    pairs = list(zip(*padded, strict=True))
    if any(a != b and 1 not in (a, b) for a, b in pairs):
        return None
    return tuple(b if a == 1 else a for a, b in pairs)


def broadcast(op: Any, *args: Expression) -> Expression:
    shape = broadcast_shape(*args)
    column = len(shape) == 2 and shape[1] == 1 and any(arg._column for arg in args)
    return Operation(op, args, shape, column)


def unary(op: Any, x: Any) -> Expression:
    x = as_expression(x)
    return Operation(op, (x,), x._shape, x._column)


def checked_sides(left: Any, relation: str, right: Any) -> tuple[Expression, Expression, Shape]:
    """The two sides of a comparison, and its shape."""
    if relation in SEMIDEFINITE:
        return _matrix_sides(as_expression(left), relation, as_expression(right))
    inequality = relation not in ("==", "!=")
    left, right = as_expression(left, inequality), as_expression(right, inequality)
    if inequality and (left._parts or right._parts):
        left, right = (require_real(side, f"Each side of {relation}") for side in (left, right))
    if relation == "==" and constant_data(left) is not None:
        # Python turns 1 == x around but NumPy does not; the dual's sign must not tell.
        left, right = right, left
    return left, right, broadcast_shape(left, right)


def _matrix_sides(
    left: Expression, relation: str, right: Expression
) -> tuple[Expression, Expression, Shape]:
    shape, opening = (
        max(left.shape, right.shape, key=len),
        f"The sides of {relation} must be square matrices or 0, but",
    )
    if not shape:
        raise InvalidValue(
            f"{opening} these are scalars. An np.array of expressions is compared entry by entry, "
            f"so build the matrix with np.block, or use {relation[0]}=."
        )
    if len(shape) < 2 or not shape[-1] == shape[-2] > 0:
        raise InvalidValue(
            f"{opening} one has shape {shape}. To compare entries, use {relation[0]}=."
        )
    for side in (left, right):
        if side.shape and side.shape[-2:] != shape[-2:]:
            raise InvalidValue(
                f"{opening} their shapes are {left.shape} and {right.shape}. Make them the same."
            )
        if not side.shape and shape[-1] > 1 and not (isinstance(side, Constant) and side.data == 0):
            raise InvalidValue(
                f"{opening} {describe(side, 30)} is a number. Multiply it by np.eye({shape[-1]})."
            )
    return left, right, broadcast_shape(left, right)


def keeping_axes(reduced: Expression, whole: Shape, axes: tuple[int, ...]) -> Expression:
    """A reduction with its axes put back, and so a column on purpose."""
    shape = tuple(1 if k in axes else length for k, length in enumerate(whole))
    return Operation(Rearrange("reshape", shape), (reduced,), shape, shape[1:] == (1,))
