"""The operations at inner nodes that are not plain atoms, and the matrix product.

Each has a ``name`` and an ``evaluate`` that gives its meaning on NumPy arrays.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dcmodel.expressions.atom import FACTORS, SIGNED, Atom, Notation, Reduction

MATMUL = Atom(
    "matmul",
    lambda left, right: left @ right,
    sympy=lambda s, row, column: s.dot(row, column),
    lower=lambda tape, left, right: tape.matmul(left, right),
    numpy=(np.matmul,),
    notation=Notation("{} @ {}", FACTORS, (FACTORS, SIGNED)),
)
"""It is here, and its function in `atoms/arithmetic.py`, since sparse constants are made of it."""


@dataclass(frozen=True, eq=False)
class Rearrange:
    """An operation that only moves entries: indexing, reshaping, transposing or joining.

    ``evaluate`` keeps the dtype, so the compiler can run it on arrays of positions.
    """

    name: str
    setting: Any
    """The key of ``index``, the shape of ``reshape`` and ``broadcast``, the axes of
    ``transpose``, the offset of ``diag``, or the axis of ``stack`` and ``concatenate``."""
    written: tuple[str, tuple[tuple[int, ...], ...]] | None = None
    """The call that it stands for in print, and the way down the graph to each of its arguments."""

    def evaluate(self, *arrays: Any) -> Any:
        return _REARRANGEMENTS[self.name](arrays, self.setting)


def _on_diagonal(zero: Any, entries: Any, offset: int) -> Any:
    matrix = np.full((len(entries) + abs(offset),) * 2, zero, np.asarray(entries).dtype)
    along = np.arange(len(entries))
    matrix[along + max(-offset, 0), along + max(offset, 0)] = entries
    return matrix


_REARRANGEMENTS: dict[str, Callable[[Any, Any], Any]] = {
    "index": lambda arrays, key: arrays[0][key],
    "reshape": lambda arrays, shape: np.reshape(arrays[0], shape),
    "broadcast": lambda arrays, shape: np.broadcast_to(arrays[0], shape),
    "transpose": lambda arrays, axes: np.transpose(arrays[0], axes),
    "diag": lambda arrays, offset: _on_diagonal(arrays[0], arrays[1], offset),
    "stack": np.stack,
    "concatenate": np.concatenate,
}


@dataclass(frozen=True, eq=False)
class Reduce:
    """A reduction that removes ``axes``, which are sorted and non-negative."""

    atom: Reduction
    axes: tuple[int, ...]
    settings: tuple[Any, ...] = ()
    """Further arguments of the atom, such as the k of ``sum_largest``."""

    @property
    def name(self) -> str:
        return self.atom.name

    def grouped(self, array: Any) -> Any:
        """``array`` with the reduced axes merged into one last axis."""
        kept = [axis for axis in range(array.ndim) if axis not in self.axes]
        width = int(np.prod([array.shape[axis] for axis in self.axes]))
        return array.transpose(*kept, *self.axes).reshape(*(array.shape[a] for a in kept), width)

    def evaluate(self, array: Any) -> Any:
        return self.atom.evaluate(self.grouped(np.asarray(array)), *self.settings)


@dataclass(frozen=True, eq=False)
class Exact:
    """A function that selects, such as ``sort``, beside a formula that is equal to it on paper.

    The formula is the first argument, and gives the slopes and the kinks. The value is that of
    ``function`` on the other arguments, of which the first may have extra leading axes.
    """

    name: str
    function: Callable[..., Any]
    call: str
    """Its printed form, with a place for each of the other arguments."""

    def evaluate(self, formula: Any, *arrays: Any) -> Any:
        return self.function(*arrays)


@dataclass(frozen=True, eq=False)
class Trimmed:
    """Its argument, for a reader of only the ranks ``low`` to ``high`` along an axis."""

    axis: int
    low: int
    high: int
    name: ClassVar[str] = "trimmed"

    def evaluate(self, array: Any) -> Any:
        return array


def atom_of(op: Any) -> Atom | None:
    """The record behind an operation. Moves of entries and external terms have none."""
    return op.atom if isinstance(op, Reduce) else op if isinstance(op, Atom) else None
