"""Checks on the numbers and shapes that users hand in."""

import datetime
import numbers
import operator
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
from scipy import sparse

from dcmodel.errors import InvalidType, InvalidValue


def comes_from(obj: Any, package: str) -> bool:
    """Whether the type of ``obj`` derives from one of ``package``, which need not be loaded."""
    return any(str(base.__module__).partition(".")[0] == package for base in type(obj).__mro__)


def is_number(obj: Any) -> bool:
    return isinstance(obj, numbers.Real | Decimal | np.bool_)


def real_array(obj: Any, label: str, infinite: bool = False, nan: bool = False) -> Any:
    """A new float array with the entries of ``obj``, or an error that starts with ``label``.

    The entries must be finite, unless ``infinite`` allows infinity, or ``nan`` anything real.
    """
    if sparse.issparse(obj):
        obj = obj.toarray()
    elif np.ma.is_masked(obj) and not nan:
        raise InvalidValue(f"{label} has masked entries. Drop them or fill them in.")
    try:
        array = np.asarray(obj)
    except ValueError as error:
        raise InvalidValue(
            f"{label} has rows of different lengths. Give a rectangular array."
        ) from error
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    if array.dtype.kind == "O":
        for entry in array.flat:
            _check_entry(entry, label)
    elif array.dtype.kind not in "biuf":
        _check_entry(array.flat[0] if array.size else array.dtype.type(), label)
        raise InvalidType(f"{label} has dtype {array.dtype}. Convert it to real numbers.")
    try:
        array = np.array(array, dtype=float, order="C")
    except OverflowError as error:
        raise InvalidValue(f"{label} is too large for a float. Rescale it.") from error
    if not nan:
        _check_finite(array, label, infinite)
    return array


def holds_complex(obj: Any) -> bool:
    """Whether it is a number or an array of numbers, some of them of a complex type."""
    if not sparse.issparse(obj):
        try:
            obj = np.asarray(obj)
        except (TypeError, ValueError):
            return False
    if obj.dtype != object:
        return bool(obj.dtype.kind == "c")
    return all(isinstance(x, numbers.Number) for x in obj.flat) and not all(
        map(is_number, obj.flat)
    )


def real_parts(obj: Any, label: str) -> tuple[Any, Any]:
    """The real and the imaginary parts of finite numbers, as new float arrays."""
    if not holds_complex(obj):
        array = real_array(obj, label)
        return array, np.zeros(array.shape)
    array = obj.toarray() if sparse.issparse(obj) else np.asanyarray(obj, dtype=complex)
    return real_array(array.real, label), real_array(array.imag, label)


def _check_entry(entry: Any, label: str) -> None:
    if is_number(entry):
        return
    if isinstance(entry, str | bytes):
        text = entry.decode(errors="replace") if isinstance(entry, bytes) else str(entry)
        raise InvalidType(
            f"{label} holds text, {text[:40]!r}, and strings are never evaluated. "
            "Use numbers, and write formulas with dc.Variable or SymPy symbols."
        )
    if isinstance(entry, numbers.Complex):
        raise InvalidType(
            f"{label} is complex, and must be real. Take its modulus with abs(), or its real part. "
            "Declare a complex variable or parameter with complex=True."
        )
    if type(entry).__name__ in ("NAType", "NaTType"):
        raise InvalidValue(f"{label} has a missing value (NaN). Drop it or fill it in.")
    with suppress(TypeError, ValueError):
        if not isinstance(entry, np.generic):  # Dates would pass as counts of their unit.
            float(entry)
            return
    if isinstance(entry, np.datetime64 | np.timedelta64 | datetime.date | datetime.timedelta):
        raise InvalidType(
            f"{label} holds dates or durations. Pass real numbers in a unit of your choice, such "
            'as (t - t.min()) / np.timedelta64(1, "s").'
        )
    kind = "None" if entry is None else f"an object of type {type(entry).__name__}"
    raise InvalidType(f"{label} holds {kind}. Pass real numbers.")


def _check_finite(array: Any, label: str, infinite: bool = False) -> None:
    if np.isfinite(array).all():
        return
    if np.isnan(array).any():
        raise InvalidValue(f"{label} has NaN{locate(np.isnan(array))}. Drop it or fill it in.")
    if not infinite:
        raise InvalidValue(
            f"{label} is infinite{locate(np.isinf(array))}. Use finite numbers: infinity has a "
            "meaning only in bounds, clip, maximum, minimum and inequalities."
        )


def locate(mask: Any) -> str:
    """Where the first true entry is, as a phrase; empty for a scalar."""
    return f" at index {np.argwhere(mask)[0].tolist()}" if np.ndim(mask) else ""


def integer(obj: Any, label: str) -> int:
    if not isinstance(obj, bool) and hasattr(obj, "__index__") and np.ndim(obj) == 0:
        try:
            return operator.index(obj)
        except TypeError:
            pass
    raise InvalidType(f"{label} must be an integer, not {obj!r:.60}.")


def whole_number(obj: Any, label: str) -> int:
    """An integer, or a float that equals one, as 0.05 * 500 does."""
    return integer(int(obj) if isinstance(obj, float) and obj % 1 == 0 else obj, label)


def integers(obj: Any, label: str) -> tuple[int, ...]:
    """One integer or a sequence of them, as a tuple."""
    several = isinstance(obj, tuple | list | range) or (isinstance(obj, np.ndarray) and obj.ndim)
    return tuple(integer(entry, label) for entry in (obj if several else (obj,)))


def axes_of(axis: Any, ndim: int) -> tuple[int, ...]:
    """The non-negative axes that ``axis`` names, in the order given; all of them for None."""
    if axis is None:
        return tuple(range(ndim))
    given = integers(axis, "An axis")
    for entry in given:
        if not -ndim <= entry < ndim:
            remedy = f"Use an axis from 0 to {ndim - 1}." if ndim else "A scalar has no axis."
            raise InvalidValue(f"Axis {entry} is out of range for {ndim} dimension(s). {remedy}")
    axes = tuple(entry % ndim for entry in given)
    if len(set(axes)) < len(axes):
        raise InvalidValue(f"axis={axis} names an axis twice. Name each once.")
    return axes


def one_axis(axis: Any, ndim: int) -> int:
    return axes_of(integer(axis, "The axis"), ndim)[0]
