"""What expressions and comparisons share: their operators, which later folders carry out."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

from dcmodel.errors import InvalidType

Shape = tuple[int, ...]
FULL_LENGTH = 500
"""The most characters of a printed formula."""


def refusal(message: str) -> Callable[..., NoReturn]:
    """A method that explains why it does not exist."""

    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise InvalidType(message)

    return refuse


class Syntax:
    """The functions behind the operators and methods. `syntax/operators.py` supplies them.

    They are built on `Expression`, which therefore cannot import them.
    """

    add: Callable[..., Any]
    subtract: Callable[..., Any]
    star: Callable[..., Any]
    divide: Callable[..., Any]
    power: Callable[..., Any]
    matmul: Callable[..., Any]
    negative: Callable[..., Any]
    abs: Callable[..., Any]
    index: Callable[..., Any]
    split: Callable[..., None]
    sides: Callable[..., Any]
    combine: Callable[..., Any]
    typed: Callable[..., Any]
    violation: Callable[..., Any]
    evaluate: Callable[..., Any]
    describe: Callable[..., str]
    reduce_operation: Callable[..., Any]
    call_ufunc: Callable[..., Any]
    call_function: Callable[..., Any]
    methods: Mapping[str, Callable[..., Any]]
    """The methods that arrays have too, by name."""
    sympy_import: Callable[[], Any]
    sympy_export: Callable[[], Any]
    """These two load their module, and with it SymPy, on first use."""


SYNTAX = Syntax()


class Operand:
    """Something to which other libraries give way when they stand left of an operator."""

    __slots__ = ()
    __pandas_priority__ = 5000
    _op_priority = 5000  # SymPy.

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return SYNTAX.call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return SYNTAX.call_function(function, args, options)
