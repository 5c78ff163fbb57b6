"""A result as plain numbers, lists and strings."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dcmodel.errors import InvalidValue
from dcmodel.expressions.leaves import Variable


def plain(value: Any) -> Any:
    """What strict JSON accepts: None where it is not finite, and two parts if it is complex."""
    if np.iscomplexobj(value):
        return {"real": plain(np.real(value)), "imag": plain(np.imag(value))}
    if np.ndim(value):
        return np.where(np.isfinite(value), np.asarray(value, dtype=object), None).tolist()  # type: ignore[call-overload]
    return float(value) if math.isfinite(value) else None


def require_distinct_names(variables: Sequence[Variable]) -> None:
    for name, count in Counter(variable.name for variable in variables).items():
        if count > 1:
            raise InvalidValue(
                f"{count} variables are named {name!r:.60}, so names cannot tell them apart. "
                "Give each its own name=."
            )
