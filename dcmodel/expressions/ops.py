"""The operations at the inner nodes of a graph, apart from the smooth elementwise ones.

Each has a ``name`` and an ``evaluate`` that gives its meaning on NumPy arrays.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import logsumexp

from dcmodel.errors import InvalidType, InvalidValue


@dataclass(frozen=True, eq=False)
class Plain:
    """An operation with no settings. All but ``matmul`` broadcast their arguments."""

    name: str
    evaluate: Callable[..., Any]

    def __reduce__(self) -> str:
        # By its global name, so that it is the same object after pickling.
        return next(name for name, op in globals().items() if op is self)


ADD = Plain("add", np.add)
SUBTRACT = Plain("subtract", np.subtract)
NEGATE = Plain("negative", np.negative)
MATMUL = Plain("matmul", lambda left, right: left @ right)

ABS = Plain("abs", np.abs)
MAXIMUM = Plain("maximum", lambda *arrays: reduce(np.maximum, arrays))
MINIMUM = Plain("minimum", lambda *arrays: reduce(np.minimum, arrays))
POS = Plain("pos", lambda array: np.maximum(array, 0.0))

WHERE = Plain("where", np.where)
LESS = Plain("less", np.less)
LESS_EQUAL = Plain("less_equal", np.less_equal)
AND = Plain("and", np.logical_and)
OR = Plain("or", np.logical_or)
NOT = Plain("not", np.logical_not)


@dataclass(frozen=True, eq=False)
class Rearrange:
    """An operation that only moves entries: indexing, reshaping, transposing or joining.

    ``evaluate`` keeps the dtype, so the compiler can run it on arrays of positions.
    """

    name: str
    setting: Any
    """The key of ``index``, the shape of ``reshape`` and ``broadcast``, the axes of
    ``transpose``, or the axis of ``stack`` and ``concatenate``."""

    def evaluate(self, *arrays: Any) -> Any:
        return _REARRANGEMENTS[self.name](arrays, self.setting)


_REARRANGEMENTS: dict[str, Callable[[Any, Any], Any]] = {
    "index": lambda arrays, key: arrays[0][key],
    "reshape": lambda arrays, shape: np.reshape(arrays[0], shape),
    "broadcast": lambda arrays, shape: np.broadcast_to(arrays[0], shape),
    "transpose": lambda arrays, axes: np.transpose(arrays[0], axes),
    "stack": np.stack,
    "concatenate": np.concatenate,
}


@dataclass(frozen=True, eq=False)
class Reduce:
    """A reduction that removes ``axes``, which are sorted and non-negative."""

    name: str
    axes: tuple[int, ...]
    count: int = 1
    """The k of ``sum_largest``."""

    def grouped(self, array: Any) -> Any:
        """``array`` with the reduced axes merged into one last axis."""
        kept = [axis for axis in range(array.ndim) if axis not in self.axes]
        width = int(np.prod([array.shape[axis] for axis in self.axes]))
        return array.transpose(*kept, *self.axes).reshape(*(array.shape[a] for a in kept), width)

    def evaluate(self, array: Any) -> Any:
        groups = self.grouped(np.asarray(array))
        if self.name == "sum_largest":
            return np.sort(groups)[..., groups.shape[-1] - self.count :].sum(axis=-1)
        return _REDUCTIONS[self.name](groups, axis=-1)


_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": np.sum,
    "mean": np.mean,
    "prod": np.prod,
    "sum_squares": lambda groups, axis: np.sum(groups**2, axis),
    "logsumexp": logsumexp,
    "max": np.max,
    "min": np.min,
    "norm1": lambda groups, axis: np.abs(groups).sum(axis),
    "norm2": np.linalg.norm,
    "norminf": lambda groups, axis: np.abs(groups).max(axis),
}


@dataclass(frozen=True, eq=False)
class External:
    """A scalar known only through ``function(array) -> (value, subgradient)``."""

    function: Callable[[Any], Any]
    name: str = "external"

    def evaluate(self, array: Any) -> float:
        return self.call(np.asarray(array))[0]

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle cannot carry a lambda or a closure.
        import cloudpickle

        return _load_external, (cloudpickle.dumps(self.function),)

    def __deepcopy__(self, memo: Any) -> External:
        return self

    def call(self, array: Any) -> tuple[float, Any]:
        """The value and the flat subgradient, checked. The function gets its own copy."""
        answer = self.function(np.array(array, dtype=float))
        label = f"The external function {getattr(self.function, '__name__', '')}".rstrip()
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise InvalidType(
                f"{label} returned {type(answer).__name__}. "
                "Make it return the pair (value, subgradient)."
            )
        value, slope = (_real(part, label) for part in answer)
        if value.size != 1:
            raise InvalidValue(
                f"{label} returned a value of shape {value.shape}. Make it return one number."
            )
        shapes = (array.shape, (array.size,))
        if slope.shape not in shapes and not slope.size == array.size == 1:
            raise InvalidValue(
                f"{label} returned a subgradient of shape {slope.shape}. "
                f"Make it return one in the shape of its argument, {array.shape}."
            )
        return value.item(), slope.ravel()


def _load_external(function: bytes) -> External:
    return External(pickle.loads(function))


def _real(part: Any, label: str) -> Any:
    message = f"{label} returned a {type(part).__name__} that is not real. Return real numbers."
    try:
        array = np.asarray(part)
    except ValueError as error:
        raise InvalidType(message) from error
    if array.dtype.kind not in "biuf":
        raise InvalidType(message)
    return array.astype(float)
