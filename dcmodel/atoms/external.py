"""The atom by which users include a function of their own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dcmodel.errors import InvalidType
from dcmodel.expressions.black_box import External
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.differences import Differences, Row
from dcmodel.expressions.expression import Expression, Operation, args_of, op_of
from dcmodel.expressions.graph import topological
from dcmodel.expressions.leaves import Variable, limits_of
from dcmodel.expressions.operations import Rearrange


def external(fun: Callable[[Any], Any], x: Any, jac: bool = True) -> Expression:
    """A scalar term known only through ``fun(array) -> (value, subgradient)``.

    ``fun`` gets an array in the shape of ``x``, and returns the subgradient in that shape or flat.
    With ``jac=False`` it returns only the value, and the slopes are differences. Those keep to the
    bounds if ``x`` consists of entries of variables.

    >>> import dcmodel as dc, numpy as np
    >>> x = dc.Variable(2, value=[1, -2])
    >>> dc.external(lambda v: (np.abs(v).sum(), np.sign(v)), x).value
    3.0
    """
    if not callable(fun):
        raise InvalidType(
            f"external takes a function first, not an object of type {type(fun).__name__}. "
            "Write dc.external(fun, x), where fun returns (value, subgradient)."
        )
    if not isinstance(jac, bool | np.bool_):
        raise InvalidType(
            f"jac={jac!r:.40} is not a flag. Pass True if fun returns (value, subgradient), or "
            "False if it returns only the value."
        )
    x = as_expression(x)
    if not jac:
        name = getattr(fun, "__name__", "fun")
        fun = Row(Differences(fun, _bounds_of(x), f"The external function {name}", 1), 0, name)
    return Operation(External(fun), (x,), ())


def _bounds_of(x: Expression) -> list[Any]:
    sides: dict[int, list[Any]] = {}
    for node in topological(x):
        if isinstance(op := op_of(node), Rearrange):
            parts = zip(*(sides[id(arg)] for arg in args_of(node)), strict=True)
            sides[id(node)] = [op.evaluate(*part) for part in parts]
        else:
            own = limits_of(node) if isinstance(node, Variable) else (-np.inf, np.inf)
            sides[id(node)] = [np.broadcast_to(side, node.shape) for side in own]
    return sides[id(x)]
