"""The value of a graph at many points at once, by each atom's own NumPy function."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from dcmodel import clock
from dcmodel.arrays import ROUNDING, Array, dense
from dcmodel.expressions.atom import Atom, Smooth
from dcmodel.expressions.black_box import External
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.graph import topological
from dcmodel.expressions.leaves import Constant, Parameter, Variable
from dcmodel.expressions.operations import MATMUL, Exact, Rearrange, Reduce, Trimmed

BATCH_ENTRIES = 1_000_000
"""Points are taken together while the largest array stays within this size."""
CALL = 300
"""A call of NumPy costs as much as an operation on so many numbers."""
DRAWS = 10_007
"""The number of random rounding errors, which are used in turn. It is prime."""
_LOGIC = ("less", "less_equal", "and", "or", "not")


def _inputs(node: Expression) -> tuple[Expression, ...]:
    """The arguments on which a node's value depends."""
    return node._args[1:] if isinstance(node._op, Exact) else node._args


class _Operation(NamedTuple):
    node: Expression
    compute: Callable[..., Array]
    """From the arrays of the inputs."""
    inputs: list[int]
    spent: list[int]
    """The inputs that nothing reads later."""
    exact: bool


class Batch:
    """One expression as a function of flat points. Callers silence NumPy's warnings.

    The array of a node that depends on a variable has a leading axis for the points.
    """

    def __init__(
        self, root: Expression, variables: Sequence[Variable], values: Mapping[Hashable, Any]
    ) -> None:
        """``values`` has those of the parameters, by their keys."""
        ends = accumulate(variable.size for variable in variables)
        columns = {v._key: slice(end - v.size, end) for v, end in zip(variables, ends, strict=True)}
        self._nodes = nodes = topological(root, arguments=_inputs)
        self._number = number = {id(node): i for i, node in enumerate(nodes)}
        self._variables: list[tuple[int, slice]] = []
        self._operations: dict[int, _Operation] = {}
        moving = [False] * len(nodes)
        last_reader = {}
        read = (sum(a.size for a in n._args) for n in nodes if isinstance(n._op, Rearrange))
        numbers = np.arange(max(read, default=0))
        for i, node in enumerate(nodes):
            if type(node) is Constant:
                continue
            clock.check()
            inputs = [number[id(arg)] for arg in _inputs(node)]
            moves = [moving[k] for k in inputs]
            if isinstance(node, Variable):
                moving[i] = True
                self._variables.append((i, columns[node._key]))
            elif any(moves):
                moving[i] = True
                exact = isinstance(node._op, Rearrange | Trimmed) or node._op.name in _LOGIC
                self._operations[i] = _Operation(
                    node, _batched(node, moves, numbers), inputs, [], exact
                )
                last_reader.update(dict.fromkeys(inputs, i))
        for k, i in last_reader.items():
            self._operations[i].spent.append(k)
        self._constant = [i for i, moves in enumerate(moving) if not moves]
        sizes = [node.size for node, moves in zip(nodes, moving, strict=True) if moves]
        self.entries = sum(sizes)
        """How many numbers one point takes."""
        self.free_points = CALL * len(sizes) // max(self.entries, 1)
        """So many points cost no more than the calls of NumPy do."""
        self._together = max(BATCH_ENTRIES // max([*sizes, 1]), 1)
        self.external = any(isinstance(o.node._op, External) for o in self._operations.values())
        """Whether it calls a function of the user's."""
        self._fixed = self._constants(values)

    def at(self, values: Mapping[Hashable, Any]) -> "Batch":
        """The same with other values of the parameters."""
        other = copy(self)
        other._fixed = self._constants(values)
        return other

    def _constants(self, values: Mapping[Hashable, Any]) -> list[Any]:
        fixed: list[Any] = [None] * len(self._nodes)
        for i in self._constant:
            node = self._nodes[i]
            if isinstance(node, Constant):
                fixed[i] = node.data
            elif isinstance(node, Parameter):
                fixed[i] = np.asarray(values[node._key])
            else:
                places = (self._number.get(id(arg)) for arg in node._args)
                fixed[i] = dense(node._op.evaluate(*(k if k is None else fixed[k] for k in places)))
        return fixed

    def __call__(self, points: Array, disturbed: int = 0) -> Array:
        """A row of flat values for each point.

        At the first ``disturbed`` points, each intermediate value is moved at random by a few units
        in its last place. The spread of the results then measures their rounding error.
        """
        errors = _Errors()
        parts = [
            self._sweep(points[at : at + self._together], max(disturbed - at, 0), errors)
            for at in range(0, len(points), self._together)
        ]
        return np.concatenate([np.zeros((0, self._nodes[-1].size)), *parts])

    def _sweep(self, points: Array, disturbed: int, errors: "_Errors") -> Array:
        clock.check()
        count, values = len(points), list(self._fixed)
        for i, own in self._variables:
            values[i] = points[:, own].reshape(count, *self._nodes[i]._shape)
        for i, (node, compute, inputs, spent, exact) in self._operations.items():
            value = np.asarray(compute(*[values[k] for k in inputs]))
            value = value.reshape(count, *node._shape)
            values[i] = errors.added_to(value, disturbed) if disturbed and not exact else value
            for k in spent:
                values[k] = None
        root = self._nodes[-1]
        return (dense(values[-1]) + np.zeros((count, *root._shape))).reshape(count, root.size)


def _batched(node: Expression, moving: list[bool], numbers: Array) -> Callable[..., Array]:
    """The node's operation on arrays of which the ``moving`` ones have an axis for the points."""
    op, args = node._op, _inputs(node)
    if type(op) in (Atom, Smooth) and not (node._shape or op is MATMUL or op.of_matrices):
        return op.evaluate
    first = moving.index(True)

    def repeated(arrays: Sequence[Any]) -> list[Array]:
        count = len(arrays[first])
        pairs = zip(arrays, args, moving, strict=True)
        return [a if moves else np.broadcast_to(a, (count, *arg._shape)) for a, arg, moves in pairs]

    if isinstance(op, Reduce):
        return replace(op, axes=tuple(axis + 1 for axis in op.axes)).evaluate
    if op is MATMUL:
        return lambda *arrays: _product(arrays, args, moving)
    if isinstance(op, Rearrange):
        sources = _sources(node, numbers)
        if len(args) == 1:
            return lambda a: a.reshape(len(a), args[0].size).take(sources, axis=1)
        return lambda *arrays: np.concatenate(
            [a.reshape(len(a), a.size // len(a)) for a in repeated(arrays)], axis=1
        ).take(sources, axis=1)
    if isinstance(op, Exact):
        if not any(moving[1:]):
            return op.function
        return lambda *arrays: np.array(list(map(op.function, *repeated(arrays))))
    if isinstance(op, External):
        return lambda some: np.array(
            [op.evaluate(a) if np.isfinite(a).all() else np.nan for a in some]
        )
    if getattr(op, "of_matrices", False):
        return lambda *arrays: op.evaluate(*repeated(arrays))
    if all(arg.ndim == node.ndim for arg, moves in zip(args, moving, strict=True) if moves):
        return op.evaluate
    return lambda *arrays: op.evaluate(
        *[_padded(a, node.ndim) if moves else a for a, moves in zip(arrays, moving, strict=True)]
    )


def _sources(node: Expression, numbers: Array) -> Array:
    """For each entry of a rearrangement, its place among the entries of the arguments."""
    places, start = [], 0
    for arg in node._args:
        places.append(numbers[start : start + arg.size].reshape(arg._shape))
        start += arg.size
    return np.ravel(node._op.evaluate(*places))


@cache
def _draws() -> Array:
    return 1 + 2 * ROUNDING * np.random.default_rng(0).standard_normal(2 * DRAWS)


class _Errors:
    def __init__(self) -> None:
        self._next = 0

    def added_to(self, value: Array, count: int) -> Array:
        """To that of the first ``count`` points."""
        value = value.astype(float)
        some = value[:count]
        factors = _draws()[self._next : self._next + min(some.size, DRAWS)]
        if some.size > DRAWS:
            factors = np.resize(factors, some.size)
        self._next = (self._next + some.size) % DRAWS
        some *= factors.reshape(some.shape)
        return value


def _padded(array: Array, ndim: int) -> Array:
    """With axes of length 1 after the first, until ``ndim`` follow it."""
    missing = ndim + 1 - array.ndim
    return array.reshape(len(array), *[1] * missing, *array.shape[1:]) if missing else array


def _product(arrays: Sequence[Any], args: Sequence[Expression], moving: list[bool]) -> Array:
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
