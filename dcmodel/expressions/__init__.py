"""The immutable array graph: leaves, atoms, constraints and their printed forms."""

# First, because its operators load the other modules once its classes exist.
from dcmodel.expressions.expression import Expression

# isort: split
from dcmodel.expressions.atoms import (
    abs,
    arctan,
    clip,
    cos,
    diff,
    exp,
    external,
    huber,
    log,
    log1p,
    logsumexp,
    max,
    maximum,
    mean,
    min,
    minimum,
    norm,
    pos,
    prod,
    sin,
    sqrt,
    square,
    sum,
    sum_largest,
    sum_squares,
    tan,
    tanh,
    where,
)
from dcmodel.expressions.constraint import Constraint, as_constraints
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.graph import parameters_of, symbols_of, topological, variables_of
from dcmodel.expressions.leaves import Constant, Parameter, Variable
from dcmodel.expressions.printing import describe
from dcmodel.expressions.shapes import hstack, reshape, stack, vstack

__all__ = [
    "Constant",
    "Constraint",
    "Expression",
    "Parameter",
    "Variable",
    "abs",
    "arctan",
    "as_constraints",
    "as_expression",
    "clip",
    "cos",
    "describe",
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
    "minimum",
    "norm",
    "parameters_of",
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
    "symbols_of",
    "tan",
    "tanh",
    "topological",
    "variables_of",
    "vstack",
    "where",
]
