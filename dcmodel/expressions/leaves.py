"""The leaves of a graph: constants, variables and parameters."""

import itertools
import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from operator import attrgetter
from typing import Any, NoReturn, TypeVar

import numpy as np

from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.operand import SYNTAX, Shape
from dcmodel.inputs import holds_complex, integers, locate, real_array, real_parts

UNEVEN = 1e-8
"""The share of its largest entry by which a symmetric value may differ from its transpose."""
_serials = itertools.count()
_PARTS = ("real", "imag")


def _frozen(array: Any) -> Any:
    if isinstance(array, np.ndarray):
        array.setflags(write=False)
    return array


def _vector(obj: Any) -> Any:
    """A SymPy column is a vector."""
    return list(obj) if getattr(obj, "is_Matrix", False) is True and obj.shape[1] == 1 else obj


_NO_LOWER, _NO_UPPER = _frozen(np.array(-np.inf)), _frozen(np.array(np.inf))


class Constant(Expression):
    """Fixed data. It takes over ``data``, a checked float array or ``csr_array``."""

    __slots__ = ("data",)

    def __init__(self, data: Any) -> None:
        self.data = _frozen(data)
        self._shape = data.shape

    def __reduce__(self) -> tuple[Any, ...]:
        return Constant, (self.data,)


Constant.__name__ = "Expression"


class Named(Expression):
    """A leaf with a name and a value that can be set. A complex one owns two real leaves."""

    __slots__ = ("_key", "_name", "_owner", "_parts", "_serial", "_value")
    _parts: Any
    _prefix: str

    def __init__(self, shape: Any, name: str | None, value: Any) -> None:
        kind = type(self).__name__
        if isinstance(shape, str):
            raise InvalidType(f"The first argument is the shape. Write {kind}(name={shape!r}).")
        self._shape = integers(shape, f"Each length in the shape of a {kind}")
        if any(length < 0 for length in self._shape):
            raise InvalidValue(f"A {kind} cannot have shape {self._shape}. Use positive lengths.")
        if name is not None and not isinstance(name, str):
            raise InvalidType(f"The name of a {kind} must be a string, not {name!r:.60}.")
        self._serial = next(_serials)
        # Random, because a counter would repeat in another process, forked or not.
        self._key: Hashable = os.urandom(16)
        self._name = name or f"{self._prefix}{self._serial}"
        self._owner: Any = None
        self._parts = None
        self.value = value

    def _make_complex(self) -> None:
        kind: Any = Variable if isinstance(self, Variable) else Parameter
        self._parts = tuple(kind(self._shape, name=f"{self._name}.{part}") for part in _PARTS)
        for part in self._parts:
            part._owner = self

    @property
    def name(self) -> str:
        """The name in formulas and tables."""
        return self._name

    @property
    def value(self) -> Any:
        """A number for a scalar, else an array; None until it is set. Setting stores a copy."""
        if self._parts is not None:
            return SYNTAX.evaluate(self)
        return self._value if self._value is None or self._shape else float(self._value)

    @value.setter
    def value(self, value: Any) -> None:
        if isinstance(value, Expression):
            raise InvalidType(f"The value of {self._name} must be numbers. Pass on a .value.")
        if self._parts is None:
            self._value: Any = None if value is None else self._checked(value)
            return
        given = None if value is None else self._checked_parts(value)
        for part, entries in zip(self._parts, given or (None, None), strict=True):
            part.value = entries

    def _checked_parts(self, value: Any) -> tuple[Any, ...]:
        parts = real_parts(_vector(value), f"The value of {self._name}")
        return tuple(map(self._checked, parts))

    def _checked(self, value: Any) -> Any:
        array = real_array(_vector(value), f"The value of {self._name}")
        if array.shape != self._shape:
            raise InvalidValue(
                f"{self._name} has shape {self._shape}, but the value has shape {array.shape}. "
                f"Reshape the value, or declare {type(self).__name__}({array.shape})."
            )
        return array

    def __getstate__(self) -> dict[str, Any]:
        slots = (name for base in type(self).__mro__ for name in vars(base).get("__slots__", ()))
        state = {name: getattr(self, name) for name in slots if name != "__weakref__"}
        return state | getattr(self, "__dict__", {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, entry in state.items():
            setattr(self, name, entry)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._shape}, name={self._name!r})"


class Parameter(Named):
    """A constant whose ``value`` may be replaced between solves, with no new compilation.

    It is complex with ``complex=True``, or if its first ``value`` is.

    >>> import dcmodel as dc
    >>> weight = dc.Parameter(name="weight", value=2)
    >>> cost = 3 * weight
    >>> weight.value = 5
    >>> cost.value
    15.0
    """

    __slots__ = ()
    _prefix = "param"

    def __init__(
        self, shape: Any = (), *, name: str | None = None, value: Any = None, complex: bool = False
    ) -> None:
        _check_flags(complex=complex)
        super().__init__(shape, name, None)
        if complex or holds_complex(value):
            self._make_complex()
        self.value = value

    def _checked(self, value: Any) -> Any:
        # Read-only, so that every change passes through the setter and its checks.
        return _frozen(super()._checked(value))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _frozen(self._value)


class Variable(Named):
    """An array of unknowns, of any shape.

    ``value`` is the start before a solve and the solution after it; one number fills every
    entry. ``bounds`` is ``(lower, upper)``, each a number, an array or None. With
    ``symmetric=True`` a square matrix is held equal to its transpose. ``nonneg`` and ``nonpos`` are
    bounds of 0. ``integer`` entries are whole, and ``boolean`` ones 0 or 1. Those two take True or
    a mask. With ``complex=True`` the entries are complex, and with ``hermitian=True`` the matrix is
    held equal to its conjugate transpose. A flat point lists the real parts, then the imaginary.

    >>> import dcmodel as dc
    >>> x = dc.Variable((2, 3), name="x", bounds=(0, None))
    >>> x.T.shape
    (3, 2)
    """

    __slots__ = ("_lower", "_symbol", "_symmetry", "_upper", "_whole")
    _prefix = "var"

    def __init__(
        self,
        shape: Any = (),
        *lengths: NoReturn,
        name: str | None = None,
        value: Any = None,
        bounds: Any = None,
        symmetric: bool = False,
        integer: Any = False,
        boolean: Any = False,
        nonneg: bool = False,
        nonpos: bool = False,
        complex: bool = False,
        hermitian: bool = False,
        **attributes: NoReturn,
    ) -> None:
        if lengths:
            raise InvalidType(
                "Variable takes one shape and then keywords. Write Variable((2, 3), name=...)."
            )
        if attributes:
            raise InvalidType(
                f"Variable has no argument {next(iter(attributes))!r}. It takes name, value, "
                "symmetric, complex, hermitian, integer, boolean, nonneg, nonpos and bounds, such "
                "as bounds=(0, None). For a semidefinite one, add the constraint X >> 0."
            )
        _check_flags(symmetric=symmetric, nonneg=nonneg, nonpos=nonpos)
        _check_flags(complex=complex, hermitian=hermitian)
        super().__init__(shape, name, None)
        if (symmetric or hermitian) and (self.ndim < 2 or self._shape[-2] != self._shape[-1]):
            word = "hermitian" if hermitian else "symmetric"
            raise InvalidValue(
                f"A {word} variable must be square, and {self._name} has shape {self._shape}. "
                f"Write Variable((n, n), {word}=True)."
            )
        self._symmetry = int(symmetric)
        if complex or hermitian:
            discrete = np.any(integer) or np.any(boolean)
            if bounds is not None or nonneg or nonpos or discrete or (symmetric and hermitian):
                raise InvalidValue(
                    f"{self._name} is complex, so it has no bounds, sign or whole values, and is "
                    "not both symmetric and Hermitian. Write constraints on its .real, .imag or "
                    "abs(), or build it from two real variables as x + 1j * y."
                )
            self._make_complex()
            self._parts[0]._symmetry = int(symmetric or hermitian)
            self._parts[1]._symmetry = int(symmetric) - int(hermitian)
        self.value = value
        self._lower, self._upper = _checked_bounds(bounds, self._shape, self._name)
        binary = _checked_mask(boolean, self._shape, "boolean")
        self._whole = _frozen(np.asarray(binary | _checked_mask(integer, self._shape, "integer")))
        if nonneg or nonpos or binary.any():
            lower = np.maximum(self._lower, np.where(binary | nonneg, 0.0, -np.inf))
            upper = np.minimum(self._upper, np.where(nonpos, 0.0, np.where(binary, 1.0, np.inf)))
            self._lower, self._upper = _checked_bounds((lower, upper), self._shape, self._name)
        if symmetric and self._whole.ndim:
            whole = np.broadcast_to(self._whole, self._shape)
            self._whole = _frozen(whole | whole.swapaxes(-1, -2))
        if symmetric and bounds is not None:
            lower, upper = (np.broadcast_to(side, self._shape) for side in limits_of(self))
            if (crossed := lower > upper.swapaxes(-1, -2)).any():
                raise InvalidValue(
                    f"{self._name} is symmetric, but its lower bound{locate(crossed)} is above the "
                    "upper bound of the mirrored entry. Give it symmetric bounds."
                )
        self._symbol: Any = None

    @property
    def symmetric(self) -> bool:
        """Whether it is held equal to its transpose."""
        return self._symmetry == 1

    @property
    def integer(self) -> Any:
        """Whether its entries are whole, as boolean ones are. It is a mask if only some are."""
        if self._whole.all() or not self._whole.any():
            return bool(self._whole.any())
        return np.broadcast_to(self._whole, self._shape).copy()

    @property
    def boolean(self) -> bool:
        """Whether every entry is whole, and within 0 and 1."""
        return self.integer is True and bool((self._lower >= 0).all() and (self._upper <= 1).all())

    @property
    def bounds(self) -> tuple[Any, Any] | None:
        """``(lower, upper)`` with None for an open side, or None if both are open."""
        lower, upper = (
            None if np.isinf(side).all() else side.copy() if side.ndim else float(side)
            for side in (self._lower, self._upper)
        )
        return None if lower is None and upper is None else (lower, upper)

    @bounds.setter
    def bounds(self, bounds: Any) -> None:
        raise InvalidType(
            f"The bounds of {self._name} are fixed when it is made. Pass bounds= to Variable, "
            "or write a constraint, with a Parameter if the limit changes."
        )

    def _checked(self, value: Any) -> Any:
        array = real_array(_vector(value), f"The value of {self._name}")
        array = super()._checked(array) if array.ndim else np.full(self._shape, array)
        if not self._symmetry or self._parts is not None:
            return array
        turned = self._symmetry * array.swapaxes(-1, -2)
        if (uneven := np.abs(array - turned) > UNEVEN * np.abs(array).max(initial=0)).any():
            raise InvalidValue(
                f"{self._name} is symmetric, but the value is not{locate(uneven)}. "
                "Give its symmetric part, (A + A.T) / 2."
            )
        return array / 2 + turned / 2

    def _checked_parts(self, value: Any) -> tuple[Any, ...]:
        real, imag = super()._checked_parts(value)
        if not (sign := self._parts[1]._symmetry):
            return real, imag
        given, turned = real + 1j * imag, (real + sign * 1j * imag).swapaxes(-1, -2)
        if (uneven := np.abs(given - turned) > UNEVEN * np.abs(given).max(initial=0)).any():
            word, mirror = ("symmetric", "A.T") if sign > 0 else ("Hermitian", "A.conj().T")
            raise InvalidValue(
                f"{self._name} is {word}, but the value is not{locate(uneven)}. "
                f"Give its {word} part, (A + {mirror}) / 2."
            )
        return (given + turned).real / 2, (given + turned).imag / 2


def _check_flags(**flags: Any) -> None:
    for word, flag in flags.items():
        if not isinstance(flag, bool | np.bool_):
            raise InvalidType(f"{word} must be True or False, not {flag!r:.60}.")


def _checked_mask(given: Any, shape: Shape, word: str) -> Any:
    if given is False or given is True:
        return np.array(given)
    remedy = f"Pass True, False, or a mask of them in the variable's shape {shape}."
    try:
        mask = np.array(False if given is None else given)
    except (TypeError, ValueError) as error:
        raise InvalidType(f"{word}={given!r:.60} is not a mask. {remedy}") from error
    if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise InvalidType(f"{word}={given!r:.60} is not a mask. {remedy}")
    if mask.shape not in ((), shape):
        raise InvalidValue(f"The mask {word} has shape {mask.shape}. {remedy}")
    return mask.astype(bool)


def _checked_bounds(bounds: Any, shape: Shape, name: str) -> tuple[Any, Any]:
    if bounds is None:
        return _NO_LOWER, _NO_UPPER
    if isinstance(bounds, np.ndarray) and bounds.ndim:
        bounds = tuple(bounds)
    remedy = "Write bounds=(lower, upper), each a number, an array or None."
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InvalidType(f"The bounds of {name} are not a pair. {remedy}")
    if isinstance(bounds, list) and all(isinstance(s, tuple) and len(s) == 2 for s in bounds):
        raise InvalidType(f"The bounds of {name} look like one pair for each entry. {remedy}")
    lower = _checked_side(bounds[0], _NO_LOWER, shape, f"The lower bound of {name}")
    upper = _checked_side(bounds[1], _NO_UPPER, shape, f"The upper bound of {name}")
    crossed = lower > upper
    if crossed.any():
        low, high = (np.broadcast_to(side, crossed.shape)[crossed][0] for side in (lower, upper))
        raise InvalidValue(
            f"The bounds of {name} are crossed{locate(crossed)}: the lower bound {low:g} is above "
            f"the upper bound {high:g}. Write bounds=(lower, upper)."
        )
    return lower, upper


def _checked_side(side: Any, default: Any, shape: Shape, label: str) -> Any:
    if side is None:
        return default
    if isinstance(side, Expression):
        raise InvalidType(f"{label} is an expression. Write it as a constraint of the Problem.")
    array = real_array(_vector(side), label, infinite=True)
    pairs = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(have not in (1, want) for have, want in pairs):
        raise InvalidValue(
            f"{label} has shape {array.shape}. Give a number or an array of shape {shape}."
        )
    if (array == -default).any():
        raise InvalidValue(f"{label} is {-default}, which no number meets. Use None for no bound.")
    return _frozen(array)


key_of: Callable[[Named], Hashable] = attrgetter("_key")
"""What tells one leaf from another. Copies share it, as do the leaves of one SymPy symbol."""
limits_of: Callable[[Variable], tuple[Any, Any]] = attrgetter("_lower", "_upper")
"""The lower and the upper bounds as arrays, infinite where there are none."""
symmetry_of: Callable[[Variable], int] = attrgetter("_symmetry")
"""1 if it equals its transpose, -1 if it equals minus that, and otherwise 0."""
_Leaf = TypeVar("_Leaf", bound=Named)


def is_unnamed(leaf: Named) -> bool:
    return leaf._name == f"{leaf._prefix}{leaf._serial}"


def whole_of(leaf: _Leaf) -> _Leaf:
    """The complex leaf of which this one is a part, or else itself."""
    return leaf if leaf._owner is None else leaf._owner


def real_leaves(leaves: Iterable[_Leaf]) -> Iterator[_Leaf]:
    """The leaves, with both parts in place of a complex one or of either of its parts."""
    for leaf in leaves:
        yield from whole_of(leaf)._parts or (leaf,)


def declared(leaves: Iterable[_Leaf]) -> tuple[_Leaf, ...]:
    """Real leaves as the user made them: a complex one in place of its two parts."""
    return tuple({key_of(whole_of(leaf)): whole_of(leaf) for leaf in leaves}.values())


def symbol_variable(symbol: Any, name: str, **attributes: Any) -> Variable:
    """A leaf that stands for a SymPy symbol."""
    variable = Variable(name=name, **attributes)
    variable._key = variable._symbol = symbol
    for part, own in zip(variable._parts or (), symbol.as_real_imag(), strict=False):
        part._key = part._symbol = own
    return variable
