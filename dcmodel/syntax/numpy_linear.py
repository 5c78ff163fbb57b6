"""NumPy's products, convolutions and paddings, composed from moves and matrix products."""

import math
import string
from collections import Counter
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.atoms import arithmetic, reductions
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.atom import Formula
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.pairs import is_complex
from dcmodel.inputs import axes_of, one_axis
from dcmodel.memory import require_entries
from dcmodel.syntax.complex_arithmetic import bilinear

Labelled = tuple[Expression, list[Any]]
"""An operand, and a label for each of its axes."""


def positions(shape: tuple[int, ...], name: str) -> Any:
    """The numbers of the entries, for the function with this name."""
    require_entries(name, math.prod(shape))
    return np.arange(math.prod(shape)).reshape(shape)


def tried(function: Formula, *args: Any, **options: Any) -> Any:
    """NumPy's own answer on stand-ins, so that its checks of the arguments apply."""
    try:
        return function(*args, **options)
    except (IndexError, TypeError, ValueError) as error:
        raise InvalidValue(f"np.{function.__name__}: {error}. Check its arguments.") from error


def _contracted(first: Labelled, second: Labelled, kept: set[Any]) -> Labelled:
    """One batched matrix product, over the shared labels that are not ``kept``."""
    (a, left), (b, right) = first, second
    sizes = dict(zip(left + right, a.shape + b.shape, strict=True))
    batch, inner = ([k for k in left if k in right and (k in kept) == on] for on in (True, False))
    rows, columns = [k for k in left if k not in right], [k for k in right if k not in left]

    def arranged(x: Expression, labels: list[Any], *groups: list[Any]) -> Expression:
        moved = shapes.transpose(x, [labels.index(k) for group in groups for k in group])
        lengths = [math.prod(sizes[k] for k in group) for group in groups]
        return shapes.reshape(moved, lengths[not batch :])

    product = arranged(a, left, batch, rows, inner) @ arranged(b, right, batch, inner, columns)
    labels = batch + rows + columns
    return shapes.reshape(product, [sizes[k] for k in labels]), labels


def _summed(operand: Labelled, kept: set[Any]) -> Labelled:
    """Along the diagonal of a repeated label, and summed over those that nothing else has."""
    x, labels = operand
    if len(own := list(dict.fromkeys(labels))) < len(labels):
        x = x.ravel()[
            np.einsum(positions(x.shape, "einsum"), [*map(own.index, labels)], range(len(own)))
        ]
    spare = [i for i, k in enumerate(own) if k not in kept]
    return reductions.sum(x, spare), [k for k in own if k in kept]


def _labels(subscripts: str, count: int) -> list[Any]:
    """The axes under an ellipsis are numbered from the last."""
    before, dots, after = subscripts.partition("...")
    return [*before, *range(-(count - len(before) - len(after)) * bool(dots), 0), *after]


def _subscripts(sublist: Any) -> str:
    letters = string.ascii_uppercase + string.ascii_lowercase
    return "".join("..." if k is Ellipsis else letters[k] for k in sublist)


def einsum(*args: Any, optimize: Any = False) -> Expression:
    if not isinstance(args[0], str):
        inputs = ",".join(map(_subscripts, args[1::2]))
        output = f"->{_subscripts(args[-1])}" if len(args) % 2 else ""
        args = (inputs + output, *args[: len(args) - 1 : 2])
    formula, arrays = args[0].replace(" ", ""), [as_expression(arg) for arg in args[1:]]
    blanks = [np.broadcast_to(0.0, x.shape) for x in arrays]
    path = tried(np.einsum_path, formula, *blanks, optimize=("greedy", 2**62))[0][1:]
    inputs, arrow, output = formula.partition("->")
    labels = [_labels(own, x.ndim) for own, x in zip(inputs.split(","), arrays, strict=True)]
    counts = Counter(k for own in labels for k in own)
    spread = sorted(k for k in counts if isinstance(k, int))
    once = "".join(sorted(k for k, n in counts.items() if n == 1 and isinstance(k, str)))
    output = output if arrow else f"...{once}"
    wanted = _labels(output, len(spread) + len(output.replace("...", "")))
    sizes: dict[Any, int] = {}
    for x, own in zip(arrays, labels, strict=True):
        sizes |= {k: n for k, n in zip(own, x.shape, strict=True) if n != 1 or k not in sizes}
    operands = [
        (shapes.broadcast_to(x, [sizes[k] for k in own]), own)
        for x, own in zip(arrays, labels, strict=True)
    ]
    for step in path:
        total, *rest = (operands.pop(i) for i in sorted(step, reverse=True))
        while rest:
            other = rest.pop()
            kept = {*wanted, *(k for _, own in (*operands, *rest) for k in own)}
            pair = _summed(total, kept | {*other[1]}), _summed(other, kept | {*total[1]})
            total = _contracted(*pair, kept)
        operands.append(total)
    result, own = _summed(operands[0], set(wanted))
    return shapes.transpose(result, [own.index(k) for k in wanted])


def tensordot(a: Any, b: Any, axes: Any = 2) -> Expression:
    a, b = as_expression(a), as_expression(b)
    pairs = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    ours, theirs = (axes_of(own, x.ndim) for own, x in zip(pairs, (a, b), strict=True))
    if [a.shape[k] for k in ours] != [b.shape[k] for k in theirs]:
        raise InvalidValue(
            f"np.tensordot cannot pair axes {ours} of shape {a.shape} with axes {theirs} of shape "
            f"{b.shape}. Name axes of equal lengths."
        )
    right = [ours[theirs.index(k)] if k in theirs else a.ndim + k for k in range(b.ndim)]
    return _contracted((a, list(range(a.ndim))), (b, right), set())[0]


def kron(a: Any, b: Any) -> Expression:
    a, b = as_expression(a), as_expression(b)
    require_entries("kron", a.size * b.size)
    first = np.kron(positions(a.shape, "kron"), np.ones(b.shape, dtype=int))
    second = np.kron(np.ones(a.shape, dtype=int), positions(b.shape, "kron"))
    return a.ravel()[first] * b.ravel()[second]


def convolve(a: Any, v: Any, mode: str = "full") -> Expression:
    a, v = (shapes.at_least(x, 1) for x in (a, v))
    if is_complex(a) or is_complex(v):  # Part by part, so that a constant makes a sparse matrix.
        return bilinear(partial(convolve, mode=mode), a, v)
    require_entries("convolve", a.size * v.size)
    count = len(tried(np.convolve, np.zeros(a.shape), np.zeros(v.shape), mode))
    signal, kernel = (v, a) if isinstance(a, Constant) else (a, v)
    full = a.size + v.size - 1
    rows = np.add.outer(np.arange(kernel.size), np.arange(signal.size)).ravel()
    taps, columns = np.divmod(np.arange(len(rows)), signal.size)
    if isinstance(kernel, Constant):
        matrix, terms = sp.csr_array((kernel.data[taps], (rows, columns))), signal
    else:
        matrix = sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
        terms = kernel[taps] * signal[columns]
    return arithmetic.matmul(matrix[(full - count) // 2 :][:count], terms)


def correlate(a: Any, v: Any, mode: str = "valid") -> Expression:
    a, v = shapes.at_least(a, 1), shapes.at_least(v, 1).conj()
    return convolve(a, v[::-1], mode) if a.size >= v.size else convolve(v, a[::-1], mode)[::-1]


def pad(array: Any, pad_width: Any, mode: Any = "constant", **options: Any) -> Expression:
    x = as_expression(array)
    size = 0.0
    with suppress(TypeError, ValueError):  # NumPy has its own messages for such widths.
        added = np.broadcast_to(np.asarray(pad_width, dtype=float), (x.ndim, 2)).sum(axis=1)
        size = np.prod(x.shape + added)
    require_entries("pad", size)
    if mode == "constant":
        fill = as_expression(options.pop("constant_values", 0))
        options["constant_values"] = x.size + positions(fill.shape, "pad")
        entries = shapes.hstack([x.ravel(), fill.ravel()])
        return entries[tried(np.pad, positions(x.shape, "pad"), pad_width, **options)]
    if mode not in ("edge", "reflect", "symmetric", "wrap") or "odd" in options.values():
        raise InvalidType(
            "With an expression, np.pad takes the modes constant, edge, reflect, symmetric and "
            "wrap. Join any other border to it with np.concatenate."
        )
    return x.ravel()[tried(np.pad, positions(x.shape, "pad"), pad_width, mode, **options)]


def gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    x = as_expression(f)
    axes = axes_of(axis, x.ndim)
    if any(isinstance(spacing, Expression) for spacing in spacings):
        raise InvalidType("The spacing of np.gradient must be numbers. Divide by an expression.")
    require_entries("gradient", x.size)
    tried(np.gradient, np.zeros(x.shape), *spacings, axis=axis, edge_order=edge_order)
    each = spacings if len(spacings) == len(axes) else (spacings or (1.0,)) * len(axes)
    parts = [_slopes(x, *pair, edge_order) for pair in zip(axes, each, strict=True)]
    return parts[0] if len(parts) == 1 else tuple(parts)


def _slopes(x: Expression, axis: int, spacing: Any, edge_order: Any) -> Expression:
    """Each reads three neighbours, so NumPy's answers for three combs hold every coefficient."""
    places, terms = np.arange(x.shape[axis]), []
    first = np.clip(places - 1, 0, max(len(places) - 3, 0))
    for tooth in range(min(3, len(places))):
        weights = np.gradient(1.0 * (places % 3 == tooth), spacing, edge_order=edge_order)
        read = shapes.along(x, axis, first + (tooth - first) % 3)
        terms.append(read * weights.reshape([-1 if k == axis else 1 for k in range(x.ndim)]))
    return sum(terms[1:], terms[0])


def trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Expression:
    y = as_expression(y)
    axis = one_axis(axis, y.ndim)
    if x is not None and (x := as_expression(x)).ndim == 1:
        x = x.reshape([-1 if k == axis else 1 for k in range(y.ndim)])
    widths = dx if x is None else arithmetic.diff(x, axis=axis)
    heights = shapes.along(y, axis, slice(1, None)) + shapes.along(y, axis, slice(-1))
    return reductions.sum(widths * heights / 2, axis)
