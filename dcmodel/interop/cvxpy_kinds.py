"""Which of CVXPY's atoms or constraints a node is, whatever its class is called."""

from functools import cache
from typing import Any

import cvxpy as cp


@cache
def _built_by_functions() -> dict[type, str]:
    """The classes that CVXPY hides behind functions, and so may rename, with their keys."""
    x, X = cp.Variable(2), cp.Variable((2, 2))
    samples = {
        "huber": cp.huber(x),
        "Sum": cp.sum(x),
        "Prod": cp.prod(x),
        "Trace": cp.trace(X),
        "Hstack": cp.hstack([x, x]),
        "Vstack": cp.vstack([x, x]),
        "diag_vec": cp.diag(x),
        "diag_mat": cp.diag(X),
        "MatrixFrac": cp.matrix_frac(x, X),
    }
    return {type(sample): name for name, sample in samples.items()}


@cache
def _kind(own: type) -> str:
    for base in own.__mro__:
        if base in _built_by_functions():
            return _built_by_functions()[base]
        if base.__module__.partition(".")[0] == "cvxpy":
            return base.__name__
        if "numeric" in vars(base):
            break
    return f"{own.__module__}.{own.__name__}"


def kind_of(node: Any) -> str:
    """The key of its rules. Another package's class counts as its base, unless it computes anew."""
    return _kind(type(node))  # type: ignore[arg-type]
