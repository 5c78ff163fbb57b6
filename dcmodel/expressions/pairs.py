"""Complex expressions. Each keeps its formula as written, and its real and imaginary parts.

Only the parts reach the compiler. `syntax/complex_rules.py` works them out when a node is made.
"""

from typing import Any, NamedTuple

import numpy as np

from dcmodel.errors import InvalidType
from dcmodel.expressions.expression import Expression, Node, Operation
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.operand import SYNTAX
from dcmodel.expressions.operations import Rearrange, atom_of

Parts = tuple[Expression, Expression]


class Call(NamedTuple):
    """An operation that is only printed."""

    name: str


JOIN = Call("complex")


class Joined(Node):
    """real + 1j * imag, for two real expressions of one shape."""

    __slots__ = ()

    def __init__(self, real: Expression, imag: Expression) -> None:
        super().__init__(JOIN, (real, imag), real._shape, real._column or imag._column)
        self._parts = real, imag

    def __reduce__(self) -> tuple[Any, ...]:
        return Joined, self._args


def is_complex(x: Expression) -> bool:
    return x._parts is not None


def has_complex_terms(x: Expression) -> bool:
    """Whether it or one of the arguments with which it was written is complex."""
    return x._parts is not None or x._written is not None


def is_zero(x: Expression) -> bool:
    return isinstance(x, Constant) and isinstance(x.data, np.ndarray) and not x.data.any()


def zeros(shape: tuple[int, ...]) -> Expression:
    return Constant(np.broadcast_to(0.0, shape))


def pair_of(x: Expression) -> Parts:
    """The real and the imaginary part of any expression."""
    return x._parts or (x, zeros(x._shape))


def constant_data(x: Expression) -> Any:
    """The entries of a real or complex constant, or None for anything else."""
    match x._parts:
        case None if isinstance(x, Constant):
            return x.data
        case (Constant() as real, Constant() as imag):
            return real.data + 1j * imag.data
    return None


def _written(op: Any, args: tuple[Expression, ...], shape: tuple[int, ...]) -> Expression:
    """A node that is printed and never computed."""
    node = Operation(op, (), shape)
    node._args = args
    return node


def _unchanged(x: Expression, column: bool = False) -> Node:
    return Operation(Rearrange("reshape", x._shape), (x,), x._shape, column or x._column)


def printed_as(result: Expression, other: Expression) -> Expression:
    if result._op is None or constant_data(result) is not None:
        return result
    node = _unchanged(result)
    node._written = other if other._written is None else other._written
    return node


def called(result: Expression, name: str, *args: Expression) -> Expression:
    """``result``, printed as a call."""
    return printed_as(result, _written(Call(name), args, result._shape))


def become(node: Node, result: Expression) -> None:
    """Gives a new node with complex arguments its meaning. A real one takes over the formula."""
    if result._parts is not None:
        real, imag = (
            _unchanged(part, column=True) if node._column and not is_zero(part) else part
            for part in result._parts
        )
        node._parts = real, imag
        return
    node._written = _written(node._op, node._args, node._shape)
    result = _unchanged(result) if result._op is None else result
    node._op, node._args = result._op, result._args


def has_doubled_spectrum(term: Expression) -> bool:
    """Whether it is a function of a complex matrix, whose real form has each eigenvalue twice."""
    if term._written is None or not getattr(atom_of(term._written._op), "of_matrices", False):
        return False
    return term._args[0].size == 4 * term._written._args[0].size


def require_real(x: Expression, role: str) -> Expression:
    """``x`` without a complex type, if it plainly has no imaginary part."""
    if x._parts is not None and not is_zero(x._parts[1]):
        raise InvalidType(
            f"{role} must be real, but {SYNTAX.describe(x)} is complex. Take its modulus with "
            "abs(), or its real part with dc.real()."
        )
    return x if x._parts is None else x._parts[0]
