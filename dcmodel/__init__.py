"""Model and minimise nonconvex, nonsmooth functions with a DC bundle method."""

from typing import NoReturn as _NoReturn

import numpy as _np

from dcmodel.atoms.arithmetic import diff, quad_form
from dcmodel.atoms.conditions import where
from dcmodel.atoms.elementwise import (
    arctan,
    cos,
    exp,
    huber,
    log,
    log1p,
    sin,
    sqrt,
    square,
    tan,
    tanh,
)
from dcmodel.atoms.external import external
from dcmodel.atoms.interpolation import interp
from dcmodel.atoms.kinks import (
    abs,
    clip,
    max,
    maximum,
    min,
    minimum,
    pos,
    sum_largest,
    sum_smallest,
)
from dcmodel.atoms.matrices import lambda_max, lambda_min, lambda_sum_largest, log_det, sigma_max
from dcmodel.atoms.norms import norm
from dcmodel.atoms.order import cummax, cummin, median, quantile, sort
from dcmodel.atoms.reductions import logsumexp, mean, prod, sum, sum_squares
from dcmodel.atoms.scans import lfilter
from dcmodel.atoms.special import arctan2, xlogy
from dcmodel.atoms.stability import spectral_abscissa, spectral_radius
from dcmodel.driver.checking import Verdict
from dcmodel.errors import Error
from dcmodel.expressions.comparison import Constraint
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Parameter, Variable
from dcmodel.expressions.shapes import hstack, reshape, stack, vstack
from dcmodel.formulation.objectives import Maximize, Minimize
from dcmodel.interop.cvxpy_bridge import register as _register
from dcmodel.interop.scipy_bridge import minimize
from dcmodel.optimality.certificate import Certificate
from dcmodel.optimality.status import Status
from dcmodel.oracle.oracle import Oracle, compile
from dcmodel.problem import Problem
from dcmodel.results.bundle import Bundle
from dcmodel.results.dc_model import DCModel
from dcmodel.results.result import Result
from dcmodel.results.snapshots import Snapshot
from dcmodel.solver.evaluation_log import Record
from dcmodel.syntax.complex_arithmetic import conj, imag, real
from dcmodel.syntax.operators import connect as _connect

__version__ = "0.1.0"

# fmt: off
__all__ = [
    "Variable", "Parameter", "Expression", "Constraint", "Minimize", "Maximize", "Problem",
    "Result", "Record", "Status", "Certificate", "Verdict", "Bundle", "DCModel", "Snapshot",
    "Oracle", "Error", "compile", "minimize", "external",
    "abs", "pos", "maximum", "minimum", "max", "min", "clip", "norm", "sum_largest", "where",
    "sum", "mean", "prod", "sum_squares", "logsumexp",
    "square", "sqrt", "exp", "log", "log1p", "sin", "cos", "tan", "arctan", "tanh", "huber",
    "sort", "median", "quantile", "sum_smallest", "cummax", "cummin", "lfilter",
    "interp", "arctan2", "xlogy", "quad_form", "real", "imag", "conj",
    "lambda_max", "lambda_min", "lambda_sum_largest", "log_det",
    "sigma_max", "spectral_abscissa", "spectral_radius",
    "hstack", "vstack", "stack", "reshape", "diff",
]
# fmt: on


def __dir__() -> list[str]:
    """Without the submodules, which are private."""
    return [*__all__, "__version__"]


def _missing(name: str) -> _NoReturn:
    known = not name.startswith("_") and callable(getattr(_np, name, None))
    hint = f" Try np.{name}: most of NumPy's functions take expressions." * known
    raise AttributeError(f"module 'dcmodel' has no attribute {name!r}.{hint}", name=name)


# Type checkers would take a plain __getattr__ to mean that every name exists.
globals()["__getattr__"] = _missing
_connect()
_register()
