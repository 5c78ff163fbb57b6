"""Terms that are known only through a function of the user's."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions.differences import Row
from dcmodel.inputs import real_array


@dataclass(frozen=True, eq=False)
class External:
    """A scalar known only through ``function(array) -> (value, subgradient)``."""

    function: Callable[[Any], Any]
    name: ClassVar[str] = "external"
    exact: bool = False
    """Whether the function is our own, so that its slopes are beyond doubt."""

    def evaluate(self, array: Any) -> float:
        if isinstance(self.function, Row):
            return self.function.value(np.asarray(array))
        return self.call(np.asarray(array))[0]

    @property
    def differenced(self) -> Row | None:
        """The function, if its slopes are differences."""
        return self.function if isinstance(self.function, Row) else None

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle cannot carry a lambda or a closure.
        import cloudpickle

        return _load_external, (cloudpickle.dumps(self.function), self.exact)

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
        value, slope = (real_array(part, f"{label}'s answer", nan=True) for part in answer)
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


def _load_external(function: bytes, exact: bool) -> External:
    return External(pickle.loads(function), exact=exact)
