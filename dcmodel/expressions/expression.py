"""The node of a graph, and the Python operators that build on it."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from operator import attrgetter
from traceback import walk_stack
from typing import Any, NoReturn

import numpy as np

from dcmodel.errors import InvalidType
from dcmodel.expressions.comparison import Constraint
from dcmodel.expressions.operand import FULL_LENGTH, SYNTAX, Operand, Shape, refusal


def _method(function: Any) -> Callable[..., Expression]:
    return lambda self, *args, **options: function(self, *args, **options)


class Expression(Operand):
    """An immutable array-valued formula in variables, parameters and constants.

    Operators, indexing and broadcasting follow NumPy. Comparisons give a `Constraint`.
    Constants are numbers, lists, NumPy arrays, SciPy sparse matrices, and pandas Series and
    DataFrames. It has an array's methods too, such as ``reshape``, ``sum`` and ``cumsum``.

    >>> import dcmodel as dc
    >>> x = dc.Variable(2, name="x", value=[3, -4])
    >>> f = dc.norm(x) - abs(x[0])
    >>> print(f, "=", f.value)
    norm(x) - abs(x[0]) = 2.0
    """

    __slots__ = ("__weakref__", "_shape")

    _shape: Shape
    _op: Any = None
    _args: tuple[Expression, ...] = ()
    _column: bool = False
    """Whether this was made a column on purpose, and so may broadcast against a vector."""
    _parts: tuple[Expression, Expression] | None = None
    """The real and the imaginary part, if it is complex."""
    _written: Expression | None = None
    """What it is printed as, if that is another formula."""

    @property
    def shape(self) -> Shape:
        """The length of each axis."""
        return self._shape

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self._shape)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self._shape)

    @property
    def value(self) -> Any:
        """A number or an array at the leaves' current values, or None if one has no value."""
        return SYNTAX.evaluate(self)

    @value.setter
    def value(self, value: Any) -> None:
        raise InvalidType(
            f"The value of {SYNTAX.describe(self)} is computed, so it cannot be set. "
            "Set the .value of a whole Variable or Parameter."
        )

    def to_sympy(self) -> Any:
        """The formula as a SymPy expression, or as a matrix or an array of them.

        Entry ``[1, 2]`` of a variable or parameter ``x`` is the real symbol ``x_1_2``.
        """
        return SYNTAX.sympy_export().to_sympy(self)

    def __add__(self, other: Any) -> Expression:
        return SYNTAX.add(self, other)

    def __radd__(self, other: Any) -> Expression:
        # Built-in sum starts from the integer 0.
        return self if type(other) is int and other == 0 else SYNTAX.add(other, self)

    def __sub__(self, other: Any) -> Expression:
        return SYNTAX.subtract(self, other)

    def __rsub__(self, other: Any) -> Expression:
        return SYNTAX.subtract(other, self)

    def __mul__(self, other: Any) -> Expression:
        return SYNTAX.star(self, other)

    def __rmul__(self, other: Any) -> Expression:
        return SYNTAX.star(other, self)

    def __truediv__(self, other: Any) -> Expression:
        return SYNTAX.divide(self, other)

    def __rtruediv__(self, other: Any) -> Expression:
        return SYNTAX.divide(other, self)

    def __pow__(self, other: Any) -> Expression:
        return SYNTAX.power(self, other)

    def __rpow__(self, other: Any) -> Expression:
        return SYNTAX.power(other, self)

    def __matmul__(self, other: Any) -> Expression:
        return SYNTAX.matmul(self, other)

    def __rmatmul__(self, other: Any) -> Expression:
        return SYNTAX.matmul(other, self)

    def __neg__(self) -> Expression:
        return SYNTAX.negative(self)

    def __pos__(self) -> Expression:
        return self

    def __abs__(self) -> Expression:
        return SYNTAX.abs(self)

    def __le__(self, other: Any) -> Constraint:
        return Constraint(self, "<=", other)

    def __ge__(self, other: Any) -> Constraint:
        return Constraint(self, ">=", other)

    def __lt__(self, other: Any) -> Constraint:
        return Constraint(self, "<", other)

    def __gt__(self, other: Any) -> Constraint:
        return Constraint(self, ">", other)

    def __rshift__(self, other: Any) -> Constraint:
        return Constraint(self, ">>", other)

    def __lshift__(self, other: Any) -> Constraint:
        return Constraint(self, "<<", other)

    __rrshift__, __rlshift__ = __lshift__, __rshift__

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return NotImplemented if other is None else Constraint(self, "==", other)

    def __ne__(self, other: Any) -> Constraint:  # type: ignore[override]
        return NotImplemented if other is None else Constraint(self, "!=", other)

    __hash__ = object.__hash__

    def __getitem__(self, key: Any) -> Expression:
        return SYNTAX.index(self, key)

    def __len__(self) -> int:
        if not self._shape:
            raise InvalidType(
                f"{SYNTAX.describe(self)} is a scalar, so it has no length and no entries to "
                "loop over. Use it as it is, or give the variable a shape."
            )
        return self._shape[0]

    def __iter__(self) -> Iterator[Expression]:
        return map(self.__getitem__, range(len(self)))

    @property
    def T(self) -> Expression:
        """The expression with its axes reversed."""
        return SYNTAX.methods["transpose"](self)

    @property
    def H(self) -> Expression:
        """The conjugate, with its last two axes swapped."""
        return self.conj() if self.ndim < 2 else self.conj().swapaxes(-1, -2)

    @property
    def real(self) -> Expression:
        """The real part."""
        return SYNTAX.methods["real"](self)

    @property
    def imag(self) -> Expression:
        """The imaginary part."""
        return SYNTAX.methods["imag"](self)

    def conj(self) -> Expression:
        """The complex conjugate."""
        return SYNTAX.methods["conj"](self)

    def transpose(self, *axes: Any) -> Expression:
        """The expression with its axes in the given order, by default reversed."""
        return SYNTAX.methods["transpose"](self, axes[0] if len(axes) == 1 else axes or None)

    def reshape(self, *shape: Any, order: str = "C") -> Expression:
        """The same entries in a new shape, in which one length may be -1."""
        return SYNTAX.methods["reshape"](self, shape[0] if len(shape) == 1 else shape, order)

    def ravel(self, order: str = "C") -> Expression:
        """The entries as a vector."""
        return SYNTAX.methods["reshape"](self, -1, order)

    flatten = ravel

    def squeeze(self, axis: Any = None) -> Expression:
        """The expression without its axes of length 1."""
        return SYNTAX.methods["squeeze"](self, axis)

    def copy(self) -> Expression:
        """The expression itself, since it is immutable."""
        return self

    __copy__ = copy

    def astype(self, dtype: Any, copy: bool = True) -> Expression:
        """The expression itself, for float64 and complex128."""
        if self._parts is not None and np.dtype(dtype) == float:
            raise InvalidType(
                f"astype(float) would drop the imaginary part of {SYNTAX.describe(self)}. "
                "Write .real or abs()."
            )
        if np.dtype(dtype) not in (float, complex, object):
            raise InvalidType(f"Expressions are computed in float64. Leave out astype({dtype!r}).")
        return self

    def item(self) -> Expression:
        """The only entry, as a scalar."""
        return self.reshape(())

    def sum(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        """The sum of the entries."""
        return SYNTAX.methods["sum"](self, axis, keepdims=keepdims)

    def mean(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        """The mean of the entries."""
        return SYNTAX.methods["mean"](self, axis, keepdims=keepdims)

    def prod(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        """The product of the entries."""
        return SYNTAX.methods["prod"](self, axis, keepdims=keepdims)

    def max(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        """The largest entry."""
        return SYNTAX.methods["max"](self, axis=axis, keepdims=keepdims)

    def min(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        """The smallest entry."""
        return SYNTAX.methods["min"](self, axis=axis, keepdims=keepdims)

    def clip(
        self, min: Any = None, max: Any = None, *, lower: Any = None, upper: Any = None
    ) -> Expression:
        """The entries moved into [min, max], which pandas calls lower and upper."""
        low, high = min if lower is None else lower, max if upper is None else upper
        return SYNTAX.methods["clip"](self, low, high)

    def abs(self) -> Expression:
        """The absolute values, as in pandas."""
        return SYNTAX.abs(self)

    def dot(self, other: Any) -> Expression:
        """The product that `numpy.dot` computes."""
        return SYNTAX.methods["dot"](self, other)

    cumsum, cumprod, var, std = map(_method, (np.cumsum, np.cumprod, np.var, np.std))
    trace, diagonal, repeat = map(_method, (np.trace, np.diagonal, np.repeat))
    take, swapaxes = map(_method, (np.take, np.swapaxes))
    # On an object array such as np.array([a, b]), a ufunc calls each entry's method of its name.
    sqrt, exp, expm1, fabs, hypot = map(_method, (np.sqrt, np.exp, np.expm1, np.fabs, np.hypot))
    log, log1p, log2, log10 = map(_method, (np.log, np.log1p, np.log2, np.log10))
    sin, cos, tan, conjugate = map(_method, (np.sin, np.cos, np.tan, np.conjugate))
    arcsin, arccos, arctan = map(_method, (np.arcsin, np.arccos, np.arctan))
    sinh, cosh, tanh, arctan2 = map(_method, (np.sinh, np.cosh, np.tanh, np.arctan2))
    arcsinh, arccosh, arctanh = map(_method, (np.arcsinh, np.arccosh, np.arctanh))
    cbrt, exp2, deg2rad, rad2deg = map(_method, (np.cbrt, np.exp2, np.deg2rad, np.rad2deg))

    def _shortcut(self, atom: Any, axes: tuple[int, ...]) -> Expression | None:
        """A cheaper formula for a reduction of this node, if it knows one."""
        return None

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if dtype is not None and np.dtype(dtype) != object:
            self.__float__()
        # SciPy's sparse operators give way only to what converts to a 0-d object array. Nobody
        # else gets one for an array: NumPy would count x and y as scalars in np.sum([x, y]).
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if self._shape and caller in ("pandas.core.series", "pandas.core.frame"):
            raise InvalidType(
                "pandas cannot hold or multiply a vector expression. Take its data out first, as "
                "in frame.to_numpy() @ x."
            )
        if self._shape and not caller.startswith("scipy.sparse._"):
            if any(frame.f_code.co_name == "lfilter" for frame, _ in walk_stack(sys._getframe())):
                raise InvalidType("SciPy's lfilter needs numbers. dc.lfilter takes expressions.")
            Opaque.refuse()
        if self._parts is not None and not caller.startswith("scipy.sparse._"):
            raise InvalidType(
                f"{SYNTAX.describe(self)} is complex, and NumPy takes an array of objects to be "
                "real in .imag and in norms. Collect the entries with dc.stack or np.block."
            )
        box = np.empty((), dtype=object)
        box[()] = Opaque() if self._shape else self
        return box

    def __bool__(self) -> NoReturn:
        raise InvalidType(
            f"{SYNTAX.describe(self)} has no truth value, because it depends on the solution. "
            "Use dc.where(condition, a, b) to choose between expressions, or test its .value."
        )

    def __float__(self) -> NoReturn:
        message = (
            f"{SYNTAX.describe(self)} is an expression, not a number, so float(), the functions "
            "of math and SymPy, and arrays of floats cannot take it. Use dcmodel's or NumPy's "
            "function (dc.sin, np.sin), dc.hstack or np.zeros(n, dtype=object) to collect entries, "
            "dc.external for code that needs numbers, or .value for the current value."
        )
        if "sympy" in sys.modules:
            raise SYNTAX.sympy_import().NotANumber(message)
        raise InvalidType(message)

    __int__ = __complex__ = __float__

    __setitem__ = refusal(
        "An expression is immutable, so its entries cannot be assigned. Build a new one with "
        "dc.hstack or dc.where, or fix an entry with a constraint such as x[0] == 1."
    )
    __floordiv__ = __rfloordiv__ = __mod__ = __rmod__ = __round__ = refusal(
        "//, % and round are discontinuous, and dcmodel needs continuous functions. "
        "Use / to divide."
    )
    __floor__ = __ceil__ = __trunc__ = __round__
    __xor__ = __rxor__ = refusal("^ is not a power in Python. Write x ** 2.")
    __and__ = __rand__ = __or__ = __ror__ = __invert__ = refusal(
        "&, | and ~ combine comparisons, and bind more tightly than they do. "
        "Put each comparison in parentheses: (x > 0) & (x < 1)."
    )
    __contains__ = refusal(
        "`in` cannot search an expression, whose entries depend on the solution. Search its .value."
    )

    def __str__(self) -> str:
        return SYNTAX.describe(self, FULL_LENGTH)

    def __repr__(self) -> str:
        return f"Expression({self}, shape={self._shape})"

    def __format__(self, specification: str) -> str:
        try:
            return format(str(self), specification)
        except ValueError:
            raise InvalidType(
                f"{SYNTAX.describe(self)} is an expression, not a number. Format its .value."
            ) from None

    def _repr_latex_(self) -> str | None:
        return SYNTAX.sympy_export().latex(self)


class Node(Expression):
    """An inner node.

    The kinds of node and the leaves are siblings, and none is another's base. Python would
    otherwise turn ``base == derived`` around, and so change the sign of its dual value.
    """

    __slots__ = ("_args", "_column", "_op", "_parts", "_written")

    def __init_subclass__(cls) -> None:
        cls.__name__ = "Expression"  # Python's and NumPy's own messages then name a public class.

    def __init__(
        self, op: Any, args: tuple[Expression, ...], shape: Shape, column: bool = False
    ) -> None:
        self._op = op
        self._args = args
        self._shape = shape
        self._column = column
        self._parts = self._written = None
        for arg in args:
            if arg._parts is not None:
                SYNTAX.split(self)
                break

    def __reduce__(self) -> tuple[Any, ...]:
        return SYNTAX.reduce_operation(self)


class Operation(Node):
    """A plain inner node. The other kinds know more, and become this when they are pickled."""

    __slots__ = ()


class Opaque:
    """What SciPy finds inside a non-scalar expression: using it as one entry would be wrong."""

    refuse = refusal(
        "A vector or matrix expression cannot become a NumPy array. In place of A.dot(x) write "
        "A @ x, and for pandas frame.to_numpy() @ x; in place of np.max([a, b]) and its kin, "
        "dc.max([a, b]); in place of np.array([a, b]), dc.stack([a, b]); and in place of "
        "np.asarray(x), just x. For np.r_ and np.c_ write np.hstack and np.column_stack; for "
        "cdist(A, B), np.linalg.norm(A[:, None] - B[None], axis=2); and for np.piecewise, "
        "np.where. Wrap code that needs numbers as dc.external(fun, x, jac=False)."
    )
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __matmul__ = refuse
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __rmatmul__ = __neg__ = __abs__ = refuse
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = __float__ = __bool__ = refuse


Opaque.__name__ = "Expression"

op_of: Callable[[Expression], Any] = attrgetter("_op")
"""A node's operation, or None for a leaf. It is no attribute, since users never need it."""
shortcut_of: Callable[[Expression], Callable[..., Expression | None]] = attrgetter("_shortcut")
args_of: Callable[[Expression], tuple[Expression, ...]] = attrgetter("_args")
