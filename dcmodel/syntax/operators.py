"""Connects the operators and methods of expressions to the functions that do their work."""

from types import ModuleType

from dcmodel.atoms import arithmetic, kinks, reductions
from dcmodel.expressions import graph, shapes
from dcmodel.expressions.atom import ATOMS, Formula
from dcmodel.expressions.broadcasting import checked_sides
from dcmodel.expressions.operand import SYNTAX
from dcmodel.expressions.pickling import reduce_operation
from dcmodel.expressions.printing import describe
from dcmodel.syntax.complex_arithmetic import conj, imag, real
from dcmodel.syntax.complex_rules import split
from dcmodel.syntax.constraints import violation_of
from dcmodel.syntax.numpy_dispatch import call_function, call_ufunc
from dcmodel.syntax.steps import counting
from dcmodel.syntax.truths import plus, times, typed


def _sympy_import() -> ModuleType:
    from dcmodel.syntax import sympy_import

    return sympy_import


def _sympy_export() -> ModuleType:
    from dcmodel.syntax import sympy_export

    return sympy_export


def connect() -> None:
    SYNTAX.add, SYNTAX.subtract = plus, counting(arithmetic.subtract)
    SYNTAX.star, SYNTAX.divide = times(arithmetic.star), arithmetic.divide
    SYNTAX.power, SYNTAX.matmul = arithmetic.power, arithmetic.matmul
    SYNTAX.negative, SYNTAX.abs, SYNTAX.index = arithmetic.negative, kinks.abs, shapes.index
    SYNTAX.sides, SYNTAX.violation = checked_sides, violation_of
    SYNTAX.combine = lambda name, *conditions: ATOMS[name].build(*conditions)
    SYNTAX.typed, SYNTAX.split = typed, split
    SYNTAX.evaluate, SYNTAX.describe = graph.evaluate, describe
    SYNTAX.reduce_operation = reduce_operation
    SYNTAX.call_ufunc, SYNTAX.call_function = call_ufunc, call_function
    SYNTAX.sympy_import, SYNTAX.sympy_export = _sympy_import, _sympy_export
    methods: tuple[Formula, ...] = (
        *(reductions.sum, reductions.mean, reductions.prod, kinks.max, kinks.min, kinks.clip),
        *(arithmetic.dot, shapes.transpose, shapes.reshape, shapes.squeeze),
        *(real, imag, conj),
    )
    SYNTAX.methods = {method.__name__: method for method in methods}
