"""Checking the numbers that users pass at run time: points, starts and displacements."""

from __future__ import annotations

from typing import Any

import numpy as np

from dcmodel.arrays import Array
from dcmodel.errors import InvalidType, InvalidValue


def real_array(data: Any, role: str, finite: bool = True) -> Array:
    """``data`` as a float array, or an error that starts with ``role``."""
    try:
        array = np.asarray(data)
        if array.dtype.kind == "O" and not any(isinstance(x, str | None) for x in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise InvalidType(f"{role} is not an array of numbers. Pass real numbers.") from error
    if array.dtype.kind not in "biuf":
        kind = {"c": "complex numbers", "U": "text", "S": "text"}.get(array.dtype.kind, "objects")
        raise InvalidType(f"{role} holds {kind}. Pass real numbers.")
    if finite and not np.isfinite(array).all():
        raise InvalidValue(f"{role} holds NaN or infinity. Pass finite numbers.")
    return array.astype(float, copy=False)
