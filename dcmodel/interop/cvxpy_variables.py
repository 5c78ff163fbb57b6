"""A CVXPY variable in our language. One with a structure has an unknown for each free entry."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import dense
from dcmodel.errors import InvalidValue
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Variable
from dcmodel.expressions.printing import written_as
from dcmodel.expressions.shapes import hstack
from dcmodel.inputs import real_array
from dcmodel.syntax.numpy_linear import positions

DEFINITE = {"PSD": ">>", "NSD": "<<"}
_STRUCTURES = ("symmetric", "diag", "sparsity", *DEFINITE)
_SIGNS = {"nonneg": (0, np.inf), "pos": (0, np.inf), "nonpos": (-np.inf, 0), "neg": (-np.inf, 0)}
_WHOLE = ("integer", "boolean")


class Unknowns:
    """``free`` is our variable, and ``entries`` all that CVXPY's has, in its shape."""

    def __init__(self, theirs: cp.Variable) -> None:
        self._theirs, (lower, upper) = theirs, bounds_of(theirs)
        self._numbers = numbers = _numbers(theirs)
        whole = _entries_with(theirs, "integer") | _entries_with(theirs, "boolean")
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

    def start_at(self, value: Any) -> None:
        if value is not None and self._numbers is not None:
            whole = real_array(value, f"The start of {self._theirs.name()}")
            if whole.shape not in ((), self._theirs.shape):
                raise InvalidValue(
                    f"The start of {self._theirs.name()} has shape {whole.shape}. "
                    f"Give it shape {self._theirs.shape}."
                )
            numbers, whole = self._numbers.ravel(), np.broadcast_to(whole, self._numbers.shape)
            value = np.bincount(numbers, whole.ravel())[1:] / np.bincount(numbers)[1:]
        self.free.value = value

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
    if not hasattr(setting, "__len__"):
        return np.full(variable.shape, bool(setting))
    if not variable.ndim:  # The index of a scalar's only entry is the empty tuple.
        return np.array(len(setting) > 0)
    mask = np.zeros(variable.shape, dtype=bool)
    if np.size(setting):  # One sequence for each axis, as its own solvers read them.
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
        if attribute in ("bounds", *_WHOLE, *_STRUCTURES) or not setting:
            continue
        if attribute not in _SIGNS:
            raise InvalidValue(
                f"The variable {variable.name()} has the attribute {attribute}, which is not "
                "supported. Use plain real variables."
            )
        floor, ceiling = _SIGNS[attribute]
        lower, upper = np.maximum(lower, floor), np.minimum(upper, ceiling)
    return lower, upper
