"""Operations that only move entries: indexing, reshaping and joining."""

import math
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np

from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions.convert import as_expression, stacked
from dcmodel.expressions.expression import Expression, Operation
from dcmodel.expressions.operand import Operand, Shape
from dcmodel.expressions.operations import Rearrange
from dcmodel.expressions.printing import describe
from dcmodel.inputs import axes_of, integer, integers, one_axis

# Arrays of this type take no memory, so NumPy can work out the shape of any selection.
_NOTHING = np.dtype([])


class InvalidIndex(InvalidValue, IndexError):
    """An index that does not fit the expression."""


def index(x: Expression, key: Any) -> Expression:
    shape = x._shape
    if type(key) is int and shape and -shape[0] <= key < shape[0]:
        return Operation(Rearrange("index", key), (x,), shape[1:])
    parts = tuple(map(_frozen_index, key if isinstance(key, tuple) else (key,)))
    key = parts if isinstance(key, tuple) else parts[0]
    try:
        shape = _selected_shape(shape, parts)
    except (IndexError, ValueError) as error:
        raise InvalidIndex(
            f"Cannot index {describe(x)}, of shape {x.shape}: {str(error).strip()}. "
            "Index it as you would a NumPy array of that shape, counting from 0."
        ) from error
    column = x._column or any(part is None for part in parts)
    return Operation(Rearrange("index", key), (x,), shape, column and shape[1:] == (1,))


def _selected_shape(shape: Shape, parts: tuple[Any, ...]) -> Shape:
    nothing = np.empty(shape, _NOTHING)
    arrays = [part for part in parts if isinstance(part, np.ndarray) and part.dtype != bool]
    if len(arrays) < 2:
        return nothing[parts].shape
    # NumPy would walk the whole broadcast of the index arrays. So check them one at a time, and
    # get the shape from an array with an extra, empty axis.
    for array in arrays:
        nothing[tuple(0 if p is not array and any(p is a for a in arrays) else p for p in parts)]
    return np.empty((*shape, 0), _NOTHING)[(*parts, slice(None))].shape[:-1]


def _frozen_index(part: Any) -> Any:
    """One part of a key, which later changes to the user's list or array cannot reach."""
    if part is None or part is Ellipsis or type(part) is int:
        return part
    if isinstance(part, slice):
        ends = (part.start, part.stop, part.step)
        return slice(*(end if end is None else integer(end, "A slice's limit") for end in ends))
    if isinstance(part, Operand):
        raise InvalidType(
            "An index cannot depend on variables or parameters. "
            "Use dc.where(condition, a, b) to choose between entries."
        )
    if hasattr(part, "__index__") and not isinstance(part, np.ndarray | bool | np.bool_):
        return operator.index(part)
    try:
        array = np.array(part)
    except ValueError as error:
        raise InvalidIndex("An index has rows of different lengths. Give an array.") from error
    if array.size == 0 and array.dtype.kind == "f":
        array = array.astype(int)
    if array.dtype.kind not in "biu":
        raise InvalidIndex(f"{part!r:.60} is not an index. Use integers, slices or a boolean mask.")
    array.setflags(write=False)
    return array


def reshape(x: Any, shape: Any, order: str = "C") -> Expression:
    """The entries of ``x`` in a new shape, in which one length may be -1.

    They are taken row by row, as in NumPy, or column by column with ``order="F"``.

    >>> import dcmodel as dc
    >>> dc.reshape(dc.Variable(6), (-1, 2)).shape
    (3, 2)
    """
    x = as_expression(x)
    wanted = lengths = integers(shape, "Each length in a shape")
    known = -math.prod(wanted)
    if wanted.count(-1) == 1 and known > 0:
        lengths = tuple(x.size // known if length == -1 else length for length in wanted)
    if math.prod(lengths) != x.size or any(length < 0 for length in lengths):
        raise InvalidValue(
            f"Cannot reshape {describe(x)} from {x.shape} to {wanted}. "
            f"Give a shape with {x.size} entries, with -1 for at most one length."
        )
    if order not in ("C", "F"):
        raise InvalidValue(f'order={order!r} is unknown. Use "C" for rows or "F" for columns.')
    if lengths == x.shape:
        return x
    if order == "F":
        return transpose(reshape(transpose(x), lengths[::-1]))
    return Operation(Rearrange("reshape", lengths), (x,), lengths)


def diag(vector: Expression, offset: int = 0) -> Expression:
    """A matrix with these entries on a diagonal. Nothing is allocated for its zeros."""
    written = (f"diag({{}}, {offset})" if offset else "diag({})", ((1,),))
    shape = (vector.size + abs(offset),) * 2
    return Operation(Rearrange("diag", offset, written), (as_expression(0.0), vector), shape)


def diagonal_of(matrix: Expression) -> Expression | None:
    """The vector of which `diag` has made this diagonal matrix, if it has."""
    op = matrix._op
    return (
        matrix._args[1]
        if isinstance(op, Rearrange) and (op.name, op.setting) == ("diag", 0)
        else None
    )


def transpose(x: Any, axes: Any = None) -> Expression:
    x = as_expression(x)
    if axes is None and diagonal_of(x) is not None:
        return x
    order = tuple(reversed(range(x.ndim))) if axes is None else axes_of(axes, x.ndim)
    if len(order) != x.ndim:
        raise InvalidValue(f"axes={axes} does not fit shape {x.shape}. Name every axis once.")
    if order == tuple(range(x.ndim)):
        return x
    return Operation(Rearrange("transpose", order), (x,), tuple(x.shape[axis] for axis in order))


def squeeze(x: Any, axis: Any = None) -> Expression:
    x = as_expression(x)
    ones = [k for k in range(x.ndim) if x.shape[k] == 1]
    dropped = ones if axis is None else axes_of(axis, x.ndim)
    if not set(dropped) <= set(ones):
        raise InvalidValue(f"Cannot squeeze axis {axis} of shape {x.shape}. Name one of length 1.")
    return reshape(x, [length for k, length in enumerate(x.shape) if k not in dropped])


def broadcast_to(x: Any, shape: Any) -> Expression:
    x = as_expression(x)
    shape = integers(shape, "Each length in a shape")
    fits = all(have in (1, want) for have, want in zip(x.shape[::-1], shape[::-1], strict=False))
    if not fits or x.ndim > len(shape) or any(length < 0 for length in shape):
        raise InvalidValue(
            f"Cannot broadcast {describe(x)} from {x.shape} to {shape}. "
            "Counted from the last axis, each length must match or be 1."
        )
    return x if shape == x.shape else Operation(Rearrange("broadcast", shape), (x,), shape)


def at_least(x: Any, ndim: int) -> Expression:
    """``x`` with leading axes of length 1 added until it has ``ndim`` axes."""
    x = as_expression(x)
    return x if x.ndim >= ndim else reshape(x, (1,) * (ndim - x.ndim) + x.shape)


def along(x: Expression, axis: int, key: Any) -> Expression:
    """``x`` indexed by ``key`` along one non-negative axis."""
    return index(x, (*[slice(None)] * axis, key) if axis else key)


def parts_of(items: Any, name: str) -> list[Expression]:
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise InvalidType(f"{name} takes a list of expressions. Write {name}([a, b]).")
    parts = [as_expression(item) for item in items]
    if not parts:
        raise InvalidValue(f"{name} got an empty list. Give it at least one expression.")
    return parts


def concatenate(items: Any, axis: Any = 0) -> Expression:
    parts = parts_of(items, "concatenate")
    if axis is None:
        parts, axis = [reshape(part, -1) for part in parts], 0
    if any(part.ndim == 0 for part in parts):
        raise InvalidValue("Scalars have no axis to be joined along. Use dc.hstack.")
    first = parts[0].shape
    axis = one_axis(axis, len(first))
    before, after = first[:axis], first[axis + 1 :]
    for part in parts:
        if part.ndim != len(first) or (part.shape[:axis], part.shape[axis + 1 :]) != (
            before,
            after,
        ):
            raise InvalidValue(
                f"Shapes {first} and {part.shape} cannot be joined along axis {axis}. "
                "Make them agree on every other axis."
            )
    shape = (*before, sum(part.shape[axis] for part in parts), *after)
    return Operation(Rearrange("concatenate", axis), tuple(parts), shape)


def stack(items: Any, axis: int = 0) -> Expression:
    """Expressions of one shape, joined along a new axis.

    >>> import dcmodel as dc
    >>> x = dc.Variable(3)
    >>> dc.stack([x, -x], axis=1).shape
    (3, 2)
    """
    parts = parts_of(items, "stack")
    return stacked(parts, one_axis(axis, parts[0].ndim + 1))


def hstack(items: Any) -> Expression:
    """Scalars and vectors joined end to end, or matrices side by side.

    >>> import dcmodel as dc
    >>> dc.hstack([dc.Variable(3), 1]).shape
    (4,)
    """
    parts = parts_of(items, "hstack")
    if all(part.ndim == 0 for part in parts):
        return stacked(parts)
    return concatenate([at_least(part, 1) for part in parts], 1 if parts[0].ndim > 1 else 0)


def vstack(items: Any) -> Expression:
    """Vectors or matrices joined one below the other.

    >>> import dcmodel as dc
    >>> dc.vstack([dc.Variable((2, 3)), [1, 2, 3]]).shape
    (3, 3)
    """
    return concatenate([at_least(part, 2) for part in parts_of(items, "vstack")])
