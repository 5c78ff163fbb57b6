"""The value of a graph at many points at once, by each atom's own NumPy function."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dcmodel import clock
from dcmodel.arrays import ROUNDING, Array, dense
from dcmodel.expressions.black_box import External
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.graph import topological
from dcmodel.expressions.leaves import Constant, Parameter, Variable
from dcmodel.expressions.operations import MATMUL, Exact, Rearrange, Reduce, Trimmed

BATCH_ENTRIES = 1_000_000
"""Points are taken together while the largest array stays within this size."""
DRAWS = 10_007
"""The number of random rounding errors, which are used in turn. It is prime."""
_LOGIC = ("less", "less_equal", "and", "or", "not")


def _inputs(node: Expression) -> tuple[Expression, ...]:
    """The arguments on which a node's value depends."""
    return node._args[1:] if isinstance(node._op, Exact) else node._args


class Batch:
    """One expression as a function of flat points. Callers silence NumPy's warnings.

    The array of a node that depends on a variable has a leading axis for the points.
    """

    def __init__(
        self, root: Expression, variables: Sequence[Variable], values: Mapping[Hashable, Any]
    ) -> None:
        """``values`` has those of the parameters, by their keys."""
        ends = np.cumsum([variable.size for variable in variables])
        self._columns = {
            variable._key: slice(end - variable.size, end)
            for variable, end in zip(variables, ends, strict=True)
        }
        self._root = root
        self._fixed: dict[int, Any] = {}
        self._moving: list[Expression] = []
        for node in topological(root, arguments=_inputs):
            if isinstance(node, Constant):
                self._fixed[id(node)] = node.data
            elif isinstance(node, Parameter):
                self._fixed[id(node)] = np.asarray(values[node._key])
            elif node._args and all(id(arg) in self._fixed for arg in _inputs(node)):
                arrays = (self._fixed.get(id(arg)) for arg in node._args)
                self._fixed[id(node)] = dense(node._op.evaluate(*arrays))
            else:
                self._moving.append(node)
        self._last_reader = {id(arg): node for node in self._moving for arg in _inputs(node)}
        self._sources: dict[int, Array] = {}
        self._numbers = np.arange(0)
        self.entries = sum(node.size for node in self._moving)
        """How many numbers one point takes."""
        self.external = any(isinstance(node._op, External) for node in self._moving)
        """Whether it calls a function of the user's."""

    def __call__(self, points: Array, disturbed: bool = False) -> Array:
        """A row of flat values for each point.

        If ``disturbed``, each intermediate value is moved at random by a few units in its last
        place. The spread of the results then measures their rounding error.
        """
        largest = max((node.size for node in self._moving), default=1)
        count = max(BATCH_ENTRIES // max(largest, 1), 1)
        errors = _Errors() if disturbed else None
        parts = [
            self._sweep(points[at : at + count], errors) for at in range(0, len(points), count)
        ]
        return np.concatenate([np.zeros((0, self._root.size)), *parts])

    def _sweep(self, points: Array, errors: "_Errors | None") -> Array:
        clock.check()
        count, values = len(points), dict(self._fixed)
        for node in self._moving:
            if isinstance(node, Variable):
                value = points[:, self._columns[node._key]]
            else:
                value = self._operation(node, [values[id(arg)] for arg in _inputs(node)], count)
                exact = isinstance(node._op, Rearrange | Trimmed) or node._op.name in _LOGIC
                value = value if errors is None or exact else errors.added_to(value)
            values[id(node)] = value.reshape(count, *node._shape)
            for arg in _inputs(node):
                if self._last_reader[id(arg)] is node:
                    values.pop(id(arg), None)
        whole = np.broadcast_to(values[id(self._root)], (count, *self._root._shape))
        return whole.reshape(count, self._root.size)

    def _operation(self, node: Expression, arrays: list[Any], count: int) -> Array:
        op, args = node._op, _inputs(node)
        moving = [id(arg) not in self._fixed for arg in args]
        if isinstance(op, Reduce):
            return np.asarray(replace(op, axes=tuple(a + 1 for a in op.axes)).evaluate(*arrays))
        if op is MATMUL:
            return _product(arrays, args, moving)
        if isinstance(op, Exact) and not any(moving[1:]):
            return np.asarray(op.function(*arrays))
        if isinstance(op, Rearrange | Exact | External) or getattr(op, "of_matrices", False):
            arrays = [
                array if moves else np.broadcast_to(array, (count, *arg._shape))
                for array, arg, moves in zip(arrays, args, moving, strict=True)
            ]
        if isinstance(op, Rearrange):
            flat = [a.reshape(count, arg.size) for a, arg in zip(arrays, args, strict=True)]
            return np.take(np.hstack(flat) if flat[1:] else flat[0], self._sources_of(node), axis=1)
        if isinstance(op, Exact):
            return np.array([op.function(*one) for one in zip(*arrays, strict=True)])
        if isinstance(op, External):
            return np.array([op.evaluate(a) if np.isfinite(a).all() else np.nan for a in arrays[0]])
        if not getattr(op, "of_matrices", False):
            arrays = [
                _padded(array, node.ndim) if moves else array
                for array, moves in zip(arrays, moving, strict=True)
            ]
        return np.asarray(op.evaluate(*arrays))

    def _sources_of(self, node: Expression) -> Array:
        """For each entry of a rearrangement, its place among the entries of the arguments."""
        if id(node) not in self._sources:
            if len(self._numbers) < (total := sum(arg.size for arg in node._args)):
                self._numbers = np.arange(total)
            places, start = [], 0
            for arg in node._args:
                places.append(self._numbers[start : start + arg.size].reshape(arg._shape))
                start += arg.size
            self._sources[id(node)] = np.ravel(node._op.evaluate(*places))
        return self._sources[id(node)]


class _Errors:
    def __init__(self) -> None:
        self._factors = 1 + 2 * ROUNDING * np.random.default_rng(0).standard_normal(2 * DRAWS)
        self._next = 0

    def added_to(self, value: Array) -> Array:
        factors = self._factors[self._next : self._next + min(value.size, DRAWS)]
        if value.size > DRAWS:
            factors = np.resize(factors, value.size)
        self._next = (self._next + value.size) % DRAWS
        return np.asarray(value * factors.reshape(value.shape))


def _padded(array: Array, ndim: int) -> Array:
    """With axes of length 1 after the first, until ``ndim`` follow it."""
    missing = ndim + 1 - array.ndim
    return array.reshape(len(array), *[1] * missing, *array.shape[1:]) if missing else array


def _product(arrays: list[Any], args: Sequence[Expression], moving: list[bool]) -> Array:
    """Its entries are in the right order, though not in the node's shape."""
    left, right = arrays
    if not moving[1] and args[1].ndim <= 2:
        return dense(left.reshape(math.prod(left.shape[:-1]), left.shape[-1]) @ right)
    if args[1].ndim == 1:
        right = right[..., None]
    if not moving[0] and args[0].ndim == 2:  # (A X)' = X' A', which is one product for all X.
        turned = right.swapaxes(-1, -2)
        rows = turned.reshape(math.prod(turned.shape[:-1]), turned.shape[-1])
        return dense(rows @ left.T).reshape(*turned.shape[:-1], left.shape[0]).swapaxes(-1, -2)
    if args[0].ndim == 1:
        left = left[..., None, :]
    ndim = max(args[0].ndim, args[1].ndim, 2)
    left, right = (_padded(a, ndim) if m else a for a, m in zip((left, right), moving, strict=True))
    return np.asarray(left @ right)
