"""A CVXPY variable in our language. One with a structure has an unknown for each free entry."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import dense
from dcmodel.errors import InvalidValue
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Variable
from dcmodel.expressions.pairs import printed_as
from dcmodel.expressions.printing import written_as
from dcmodel.expressions.shapes import hstack
from dcmodel.inputs import real_array, real_parts
from dcmodel.syntax.complex_arithmetic import joined
from dcmodel.syntax.numpy_linear import positions

DEFINITE = {"PSD": ">>", "NSD": "<<"}
_STRUCTURES = ("symmetric", "diag", "sparsity", *DEFINITE)
_SIGNS = {"nonneg": (0, np.inf), "pos": (0, np.inf), "nonpos": (-np.inf, 0), "neg": (-np.inf, 0)}
_WHOLE = ("integer", "boolean")
_COMPLEX = ("complex", "imag", "hermitian")


class Unknowns:
    """``free`` is our variable, and ``entries`` all that CVXPY's has, in its shape."""

    def __init__(self, theirs: cp.Variable) -> None:
        self._theirs, (lower, upper) = theirs, bounds_of(theirs)
        self._numbers = numbers = _numbers(theirs)
        whole = _entries_with(theirs, "integer") | _entries_with(theirs, "boolean")
        if theirs.is_complex():
            self._make_complex(
                bounded=np.isfinite(lower).any() or np.isfinite(upper).any(), whole=whole
            )
            return
        if numbers is None:
            self.free = Variable(
                theirs.shape, name=theirs.name(), bounds=(lower, upper), integer=whole
            )
            self.entries: Expression = self.free
            return
        sides = np.tile([[-np.inf], [np.inf]], numbers.max(initial=0) + 1)
        np.maximum.at(sides[0], numbers, np.broadcast_to(lower, theirs.shape))
        np.minimum.at(sides[1], numbers, np.broadcast_to(upper, theirs.shape))
        whole = np.bincount(numbers.ravel(), whole.ravel(), sides.shape[1])[1:] > 0
        self.free = Variable(len(whole), name=theirs.name(), bounds=sides[:, 1:], integer=whole)
        self.entries = written_as(hstack([0, self.free])[numbers], "{}", self.free)

    def _make_complex(self, bounded: Any, whole: Any) -> None:
        """The entries are a linear map of real unknowns, one for each part that is free."""
        theirs, size = self._theirs, self._theirs.size
        if bounded or whole.any():
            raise InvalidValue(
                f"The variable {theirs.name()} is complex, so it cannot have bounds, a sign or "
                "whole values. Write constraints on its real and imaginary parts."
            )
        places = positions(theirs.shape, "of CVXPY") + 1
        real = imag = places if self._numbers is None else self._numbers
        signs = np.ones(theirs.shape)
        if any(theirs.attributes[name] for name in ("hermitian", *DEFINITE)):
            signs = np.sign(places - places.swapaxes(-1, -2))
            real = np.minimum(places, places.swapaxes(-1, -2))
            imag = real * (signs != 0)
        both = np.stack([real * (not theirs.attributes["imag"]), (imag + size) * (imag > 0)])
        self._numbers = np.unique(np.append(both, 0), return_inverse=True)[1][:-1].reshape(
            both.shape
        )
        self._signs = np.stack([np.ones(theirs.shape), signs])
        self.free = Variable(int(self._numbers.max(initial=0)), name=theirs.name())
        parts = hstack([0, self.free])[self._numbers]
        self.entries = printed_as(joined(parts[0], signs * parts[1]), self.free)

    def start_at(self, value: Any) -> None:
        if value is not None and self._theirs.is_complex():
            parts = real_parts(value, f"The start of {self._theirs.name()}")
            self._check_shape(parts[0])
            both = self._signs * [np.broadcast_to(part, self._theirs.shape) for part in parts]
            value = self._means(both)
        elif value is not None and self._numbers is not None:
            whole = real_array(value, f"The start of {self._theirs.name()}")
            self._check_shape(whole)
            value = self._means(np.broadcast_to(whole, self._numbers.shape))
        self.free.value = value

    def _check_shape(self, start: Any) -> None:
        if start.shape not in ((), self._theirs.shape):
            raise InvalidValue(
                f"The start of {self._theirs.name()} has shape {start.shape}. "
                f"Give it shape {self._theirs.shape}."
            )

    def _means(self, entries: Any) -> Any:
        """For each unknown, of the entries that it stands for."""
        numbers = self._numbers.ravel()
        return np.bincount(numbers, entries.ravel())[1:] / np.bincount(numbers)[1:]

    def start_at_its_value(self) -> None:
        theirs = self._theirs
        value = theirs.value if theirs.sparse_idx is None else theirs.value_sparse
        self.start_at(None if value is None else dense(value))

    def stored(self, result: Any) -> Any:
        """The solution in the form in which CVXPY saves it."""
        entries = np.array(result[self.entries]) if self.free.size else np.zeros(self.entries.shape)
        if self._theirs.attributes["diag"] and entries.ndim == 2:
            return sp.diags_array(np.diag(entries))
        return entries


def _numbers(variable: cp.Variable) -> Any:
    """For each entry the number of its unknown, from 1, or 0 for a zero. None if all are free."""
    attributes, shape = variable.attributes, variable.shape
    if any(attributes[name] for name in ("symmetric", *DEFINITE)):
        own = np.minimum(places := positions(shape, "of CVXPY"), np.swapaxes(places, -1, -2))
        return np.unique(own, return_inverse=True)[1].reshape(shape) + 1
    if not attributes["diag"] and variable.sparse_idx is None:
        return None
    free = np.zeros(shape, dtype=bool)
    if attributes["diag"]:
        free |= np.eye(shape[-1], dtype=bool)
    else:
        free[variable.sparse_idx] = True
    return np.cumsum(free).reshape(shape) * free


def _entries_with(variable: cp.Variable, attribute: str) -> Any:
    """The mask of an attribute that CVXPY takes as a flag, or as indices."""
    setting = variable.attributes[attribute]
    if not isinstance(setting, list | tuple) and not np.ndim(setting):
        return np.full(variable.shape, bool(setting))
    if not variable.ndim:  # The index of a scalar's only entry is the empty tuple.
        return np.array(len(setting) > 0)
    mask = np.zeros(variable.shape, dtype=bool)
    if np.size(setting):  # One sequence for each axis, as its own solvers read them.
        if np.size(setting) % variable.ndim:
            raise InvalidValue(
                f"{attribute}={setting!r:.40} does not index {variable.name()}. Give one sequence "
                "of indices for each axis, or True."
            )
        mask[tuple(np.reshape(setting, (variable.ndim, -1)))] = True
    return mask


def bounds_of(variable: cp.Variable) -> tuple[Any, Any]:
    """The lower and the upper bounds, with the sign among them."""
    lower, upper = (
        default if side is None else dense(side.value if isinstance(side, cp.Expression) else side)
        for side, default in zip(variable.bounds or (None, None), (-np.inf, np.inf), strict=True)
    )
    if (binary := _entries_with(variable, "boolean")).any():
        lower = np.where(binary, np.maximum(lower, 0.0), lower)
        upper = np.where(binary, np.minimum(upper, 1.0), upper)
    for attribute, setting in variable.attributes.items():
        if attribute in ("bounds", *_WHOLE, *_COMPLEX, *_STRUCTURES) or not setting:
            continue
        if attribute not in _SIGNS:
            raise InvalidValue(
                f"The variable {variable.name()} has the attribute {attribute}, which is not "
                "supported. Use a plain variable."
            )
        floor, ceiling = _SIGNS[attribute]
        lower, upper = np.maximum(lower, floor), np.minimum(upper, ceiling)
    return lower, upper
