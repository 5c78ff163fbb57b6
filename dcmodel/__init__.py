"""Model and minimise nonconvex, nonsmooth functions with a DC bundle method."""

from dcmodel.atoms.arithmetic import diff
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
from dcmodel.atoms.kinks import abs, clip, max, maximum, min, minimum, norm, pos, sum_largest
from dcmodel.atoms.reductions import logsumexp, mean, prod, sum, sum_squares
from dcmodel.errors import Error
from dcmodel.expressions.black_box import external
from dcmodel.expressions.comparison import Constraint
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Parameter, Variable
from dcmodel.expressions.shapes import hstack, reshape, stack, vstack
from dcmodel.inspection.bundle import Bundle
from dcmodel.inspection.model import DCModel
from dcmodel.interop.cvxpy_bridge import register as _register
from dcmodel.interop.scipy_bridge import minimize
from dcmodel.oracle.oracle import Oracle, compile
from dcmodel.problem import Maximize, Minimize, Problem
from dcmodel.result import Result
from dcmodel.solver.certificate import Certificate
from dcmodel.solver.run import Record
from dcmodel.solver.status import Status
from dcmodel.syntax.operators import connect as _connect

__all__ = [
    "Bundle",
    "Certificate",
    "DCModel",
    "Maximize",
    "Minimize",
    "Oracle",
    "Problem",
    "Record",
    "Result",
    "Status",
    "compile",
    "Constraint",
    "Error",
    "Expression",
    "Parameter",
    "Variable",
    "abs",
    "arctan",
    "clip",
    "cos",
    "diff",
    "exp",
    "external",
    "hstack",
    "huber",
    "log",
    "log1p",
    "logsumexp",
    "max",
    "maximum",
    "mean",
    "min",
    "minimize",
    "minimum",
    "norm",
    "pos",
    "prod",
    "reshape",
    "sin",
    "sqrt",
    "square",
    "stack",
    "sum",
    "sum_largest",
    "sum_squares",
    "tan",
    "tanh",
    "vstack",
    "where",
]

_connect()
_register()
