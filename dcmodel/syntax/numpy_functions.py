"""NumPy's functions, under NumPy's signatures, composed from our operations."""

import inspect
import math
from functools import reduce
from typing import Any

import numpy as np

from dcmodel.atoms import arithmetic, conditions, kinks, norms, order, reductions
from dcmodel.atoms.interpolation import interp
from dcmodel.atoms.scans import running
from dcmodel.errors import Error, InvalidType, InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.atom import ATOMS, Atom, Formula, Reduction
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.pairs import is_complex
from dcmodel.expressions.printing import describe, written_as
from dcmodel.inputs import axes_of, integer, one_axis, real_array
from dcmodel.memory import require_entries
from dcmodel.syntax import numpy_fourier, numpy_linalg, numpy_linear
from dcmodel.syntax.complex_arithmetic import angle


def no_output(out: Any = None, dtype: Any = None) -> None:
    if out is not None:
        raise InvalidType(
            "An expression cannot be stored into a NumPy array, as out= and `array += x` ask. "
            "Write array = array + x."
        )
    if dtype is not None and np.dtype(dtype) not in (float, complex, object):
        raise InvalidType(f"Expressions are computed in float64. Leave out dtype={dtype!r}.")


def _total(atom: Formula) -> Formula:
    def build(
        a: Any, axis: Any = None, dtype: Any = None, out: Any = None, keepdims: bool = False
    ) -> Any:
        no_output(out, dtype)
        return atom(a, axis=axis, keepdims=keepdims)

    return build


def _extreme(atom: Formula) -> Formula:
    def build(
        a: Any, axis: Any = None, out: Any = None, keepdims: bool = False, initial: Any = None
    ) -> Any:
        no_output(out)
        if initial is not None and not a.size:
            return initial + reductions.sum(a, axis, keepdims=keepdims)
        result = atom(a, axis=axis, keepdims=keepdims)
        return result if initial is None else atom(result, initial)

    return build


def _adapted(atom: Atom, function: Any) -> Formula:
    """An atom under the signature of a NumPy function that means it."""
    if not isinstance(atom, Reduction):
        return atom.build
    return (_total if "dtype" in inspect.signature(function).parameters else _extreme)(atom.build)


def _ptp(a: Any, axis: Any = None, out: Any = None, keepdims: bool = False) -> Expression:
    no_output(out)
    return kinks.max(a, axis=axis, keepdims=keepdims) - kinks.min(a, axis=axis, keepdims=keepdims)


def _spread(atom: Formula, power: float) -> Formula:
    """The variance or, through a norm so that its kink is seen, the standard deviation."""

    def build(
        a: Any,
        axis: Any = None,
        dtype: Any = None,
        out: Any = None,
        ddof: float = 0,
        keepdims: bool = False,
    ) -> Any:
        no_output(out, dtype)
        count = math.prod(a.shape[k] for k in axes_of(axis, a.ndim))
        if ddof >= count:
            raise InvalidValue(f"ddof={ddof} leaves none of the {count} entries. Lower it.")
        centred = a - reductions.mean(a, axis, keepdims=True)
        return atom(centred, axis=axis, keepdims=keepdims) / (count - ddof) ** power

    return build


def _average(a: Any, axis: Any = None, weights: Any = None) -> Expression:
    if weights is None:
        return reductions.mean(a, axis)
    a, weights = as_expression(a), as_expression(weights)
    if weights.shape != a.shape:
        k = None if axis is None else one_axis(axis, a.ndim)
        if k is None or weights.shape != (a.shape[k],):
            raise InvalidValue(
                f"Weights of shape {weights.shape} do not fit shape {a.shape}. "
                "Give one weight for each entry, or for each position along axis."
            )
        lengths = (-1,) + (1,) * (a.ndim - 1 - k)
        weights = shapes.broadcast_to(shapes.reshape(weights, lengths), a.shape)
    return reductions.sum(a * weights, axis) / reductions.sum(weights, axis)


def accumulating(combine: Formula) -> Formula:
    def build(a: Any, axis: Any = None, dtype: Any = None, out: Any = None) -> Any:
        no_output(out, dtype)
        return running(combine)(a, axis)

    return build


def _quantile(whole: float) -> Formula:
    def build(
        a: Any,
        q: Any,
        axis: Any = None,
        *,
        overwrite_input: bool = False,
        method: str = "linear",
        keepdims: bool = False,
    ) -> Expression:
        q = q if whole == 1 else real_array(q, "The q of a percentile") / whole
        return order.quantile(a, q, axis, keepdims=keepdims, method=method)

    return build


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = as_expression(a)
    axis = one_axis(axis, a.ndim)
    edge = (*a.shape[:axis], 1, *a.shape[axis + 1 :])
    parts = [as_expression(part) for part in (prepend, a, append) if part is not None]
    if len(parts) > 1 and n:
        a = shapes.concatenate(
            [p if p.shape else shapes.broadcast_to(p, edge) for p in parts], axis
        )
    return arithmetic.diff(a, n, axis)


def _clip(
    a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Expression:
    return kinks.clip(a, min if a_min is None else a_min, max if a_max is None else a_max)


def _where(condition: Any, *branches: Any) -> Expression:
    if len(branches) != 2:
        raise InvalidType(
            "The positions where a condition holds depend on the solution. "
            "Give both branches, as in np.where(condition, a, b)."
        )
    return conditions.where(condition, *branches)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    if len(condlist) != len(choicelist):
        raise InvalidValue("np.select got lists of different lengths. Give one choice a condition.")
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = conditions.where(condition, choice, default)
    return default


def _polyval(p: Any, x: Any) -> Expression:
    x, coefficients = as_expression(x), list(as_expression(p))
    if len(coefficients) < 2:
        return 0 * x + sum(coefficients)
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients)


def _inner(a: Any, b: Any) -> Expression:
    a, b = as_expression(a), as_expression(b)
    return arithmetic.dot(a, _swap_last(b) if b.ndim > 1 and a.ndim else b)


def _swap_last(a: Expression) -> Expression:
    return shapes.transpose(a, (*range(a.ndim - 2), -1, -2))


def all_pairs(combine: Formula, a: Any, b: Any) -> Any:
    a, b = as_expression(a), as_expression(b)
    return combine(a[(..., *[None] * b.ndim)], b)


def _column_stack(tup: Any) -> Expression:
    parts = shapes.parts_of(tup, "column_stack")
    return shapes.concatenate([p if p.ndim > 1 else p.reshape(-1, 1) for p in parts], 1)


NAMED_BLOCKS = 16
"""A matrix of more blocks does not print them."""


def _block(arrays: Any) -> Expression:
    parts: list[Expression] = []

    def numbered(item: Any) -> Any:
        if isinstance(item, list):
            return [numbered(one) for one in item]
        start = sum(part.size for part in parts)
        parts.append(as_expression(item))
        return start + numpy_linear.positions(parts[-1].shape, "block")

    def entries(item: Any) -> int:
        if isinstance(item, list):
            return sum(map(entries, item))
        return item.size if isinstance(item, Expression) else int(np.size(item))

    require_entries("block", entries(arrays))
    places = numpy_linear.tried(np.block, numbered(arrays))
    whole = shapes.hstack([part.ravel() for part in parts])[places]
    if len(parts) > NAMED_BLOCKS:
        return whole
    live = [part for part in parts if not isinstance(part, Constant)]
    shown = iter([describe(part, 20) if isinstance(part, Constant) else "{}" for part in parts])

    def outline(item: Any) -> str:
        return f"[{', '.join(map(outline, item))}]" if isinstance(item, list) else next(shown)

    return written_as(whole, f"block({outline(arrays)})", *live)


def _entries_of(function: Formula, a: Expression, *args: Any, **options: Any) -> float:
    """How many entries NumPy would allocate, for the functions that make more than they get."""
    if function not in (np.tile, np.repeat, np.take, np.take_along_axis, np.tril, np.triu):
        return a.size
    if function in (np.tril, np.triu):
        return a.size ** (2 if a.ndim == 1 else 1)
    given = inspect.signature(function).bind(a, *args, **options).arguments
    counts = np.asarray(list(given.values())[1], dtype=float)
    if function is np.tile:
        return float(a.size * np.prod(counts))
    if function is np.repeat:
        return float(a.size * counts.sum() / max(counts.size, 1))
    axis = given.get("axis")
    others = 1 if axis is None else a.size / max(a.shape[axis], 1)
    if function is np.take or axis is None:
        return float(others * counts.size)
    return float(max(others * counts.shape[axis], counts.size))


def _diag(v: Expression, k: Any = 0) -> Expression:
    if v.ndim == 1 and not isinstance(k, Expression):
        return shapes.diag(v, integer(k, "The k of np.diag"))
    entries = shapes.diagonal_of(v) if isinstance(k, int) and not k else None
    return (
        _moved(np.diag)(v, *[k] * (not isinstance(k, int) or bool(k)))
        if entries is None
        else entries
    )


def _moved(function: Formula) -> Formula:
    """A function that only moves entries or fills in zeros, found by running it on positions."""

    def build(a: Any, *args: Any, **options: Any) -> Any:
        if any(isinstance(arg, Expression) for arg in (*args, *options.values())):
            raise InvalidType(
                f"Only the first argument of np.{function.__name__} may be an expression. "
                "Give plain numbers for the others."
            )
        numbers = numpy_linear.positions(a.shape, function.__name__) + 1
        try:
            require_entries(function.__name__, _entries_of(function, a, *args, **options))
            moved = function(numbers, *args, **options)
        except Error:
            raise
        except (IndexError, TypeError, ValueError) as error:
            raise InvalidValue(
                f"np.{function.__name__} failed on shape {a.shape}: {error}. Check its arguments."
            ) from error
        if isinstance(moved, list):
            return [pick(a, part) for part in moved]
        picked = pick(a, moved)
        return picked if args or options else written_as(picked, function.__name__ + "({})", a)

    def pick(a: Expression, positions: Any) -> Expression:
        if np.all(positions):
            return a.ravel()[positions - 1]
        return shapes.hstack([0.0, a.ravel()])[positions]

    return build


def _trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Expression:
    where = () if (offset, axis1, axis2) == (0, 0, 1) else (offset, axis1, axis2)
    return reductions.sum(_moved(np.diagonal)(a, *where), axis=-1)


def _flat(a: Any) -> Expression:
    return shapes.reshape(a, -1)


def _blank(a: Any, dtype: Any = None) -> Any:
    # Of objects, so that a loop can fill it with scalar expressions.
    require_entries("zeros_like", a.size)
    return np.full(a.shape, 0.0, dtype=object)


_MOVERS: tuple[Formula, ...] = (
    *(np.array_split, np.delete, np.diagonal, np.expand_dims, np.flip, np.fliplr),
    *(np.flipud, np.moveaxis, np.repeat, np.roll, np.split, np.swapaxes, np.take),
    *(np.take_along_axis, np.tile, np.tril, np.triu, np.fft.fftshift, np.fft.ifftshift),
)

_LINEAR = ("einsum", "tensordot", "kron", "convolve", "correlate", "pad", "gradient", "trapezoid")

FUNCTIONS: dict[Formula, Formula] = {
    **{function: _moved(function) for function in _MOVERS},
    **{
        function: _adapted(atom, function)
        for atom in ATOMS.values()
        for function in atom.numpy
        if not isinstance(function, np.ufunc)
    },
    **{getattr(np, name): getattr(numpy_linear, name) for name in _LINEAR},
    np.sort: lambda a, axis=-1, kind=None, *, stable=None: order.sort(a, axis),
    np.median: lambda a, axis=None, *, overwrite_input=False, keepdims=False: order.median(
        a, axis, keepdims=keepdims
    ),
    np.quantile: _quantile(1),
    np.percentile: _quantile(100),
    np.interp: interp,
    np.ptp: _ptp,
    np.var: _spread(reductions.sum_squares, 1),
    np.std: _spread(norms.norm, 0.5),
    np.average: _average,
    **numpy_linalg.FUNCTIONS,
    np.block: _block,
    np.diag: _diag,
    np.cumsum: accumulating(arithmetic.add),
    np.cumprod: accumulating(arithmetic.multiply),
    np.diff: _diff,
    np.clip: _clip,
    np.where: _where,
    np.select: _select,
    np.polyval: _polyval,
    np.dot: arithmetic.dot,
    np.vdot: lambda a, b: _flat(a).conj() @ _flat(b),
    np.inner: _inner,
    np.outer: lambda a, b: all_pairs(arithmetic.multiply, _flat(a), _flat(b)),
    np.trace: _trace,
    np.hstack: lambda tup: shapes.hstack(tup),
    np.vstack: lambda tup: shapes.vstack(tup),
    np.stack: lambda arrays, axis=0: shapes.stack(arrays, axis),
    np.concatenate: shapes.concatenate,
    np.column_stack: _column_stack,
    np.append: lambda arr, values, axis=None: shapes.concatenate([arr, values], axis),
    np.reshape: lambda a, shape, order="C": shapes.reshape(a, shape, order),
    np.ravel: lambda a, order="C": shapes.reshape(a, -1, order),
    np.transpose: lambda a, axes=None: shapes.transpose(a, axes),
    np.squeeze: lambda a, axis=None: shapes.squeeze(a, axis),
    np.broadcast_to: lambda array, shape: shapes.broadcast_to(array, shape),
    np.atleast_1d: lambda a: shapes.at_least(a, 1),
    np.atleast_2d: lambda a: shapes.at_least(a, 2),
    np.copy: lambda a: a,
    np.real: lambda val: val.real,
    np.imag: lambda val: val.imag,
    np.angle: angle,
    np.iscomplexobj: lambda x: is_complex(x),
    np.isrealobj: lambda x: not is_complex(x),
    **numpy_fourier.FUNCTIONS,
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: lambda a, axis=None: math.prod(a.shape[k] for k in axes_of(axis, a.ndim)),
    np.zeros_like: _blank,
    np.empty_like: _blank,
    np.ones_like: lambda a, dtype=None: _blank(a).astype(float) + 1,
}
