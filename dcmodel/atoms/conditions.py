"""Conditions, and `where`, which chooses by them."""

from typing import Any

import numpy as np

from dcmodel.atoms import ties
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions.atom import (
    BOTH,
    COMPARISON,
    EITHER,
    RAISED,
    SIGNED,
    TERMS,
    Atom,
    Branching,
    Formula,
    Notation,
)
from dcmodel.expressions.broadcasting import broadcast
from dcmodel.expressions.comparison import (
    Combination,
    Constraint,
    ascending,
    is_semidefinite,
    node_of,
    relation_of,
)
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.operand import SYNTAX
from dcmodel.expressions.printing import describe
from dcmodel.expressions.truth import Truth, condition_of
from dcmodel.inputs import comes_from

LESS, LESS_EQUAL = (
    Atom(
        function.__name__,
        function,
        sympy=name,
        lower=lambda tape, *sides: tape.test(*sides),
        notation=Notation(template, COMPARISON, (TERMS, TERMS)),
    )
    for function, name, template in ((np.less, "Lt", "{} < {}"), (np.less_equal, "Le", "{} <= {}"))
)


def _logic(name: str, evaluate: Formula, notation: Notation, *numpy: Any) -> Atom:
    """``evaluate`` also holds for a truth of one half, which stands for undecided."""
    atom = Atom(
        name,
        evaluate,
        sympy=lambda s, *truths: getattr(s, name.title())(*map(s.truth, truths)),
        lower=lambda tape, *truths: tape.test(*truths),
        numpy=numpy,
        notation=notation,
    )
    atom.builds(lambda *conditions: Combination(broadcast(atom, *map(as_condition, conditions))))
    return atom


AND = _logic(
    "and", np.minimum, Notation("{} & {}", BOTH, (BOTH, TERMS)), np.logical_and, np.bitwise_and
)
OR = _logic(
    "or", np.maximum, Notation("{} | {}", EITHER, (EITHER, BOTH)), np.logical_or, np.bitwise_or
)
NOT = _logic("not", lambda u: 1 - u, Notation("~{}", SIGNED, (RAISED,)), np.logical_not, np.invert)

WHERE = Atom(
    "where",
    np.where,
    sympy=lambda s, *arguments: s.where(*arguments),
    lower=lambda tape, *arguments: tape.select(*arguments),
    branching=Branching(ties.two_sides, "sides"),
)


@WHERE.builds
def where(condition: Any, a: Any, b: Any) -> Expression:
    """``a`` where the condition holds and ``b`` elsewhere. They must agree where it flips.

    Conditions come from ``< <= > >=``, combined by ``&``, ``|`` and ``~``, or are fixed masks.

    >>> import dcmodel as dc
    >>> x = dc.Variable(2, value=[0.5, 3])
    >>> dc.where(x < 1, x**2, x).value
    array([0.25, 3.  ])
    """
    return broadcast(WHERE, as_condition(condition), as_expression(a), as_expression(b))


def as_condition(obj: Any) -> Expression:
    """The boolean node of a comparison, a SymPy condition or a fixed mask."""
    if isinstance(obj, Combination):
        return node_of(obj)
    if isinstance(obj, Truth):
        return condition_of(obj)
    if isinstance(obj, Constraint):
        if relation_of(obj) in ("==", "!="):
            raise InvalidValue(
                f"The equality condition {describe(obj)} cannot choose a branch: it singles "
                "out isolated points, where that branch's slope is not the function's. Use <, <=, "
                "> or >=, as in abs(x) < 1e-8. As a constraint, put it in the Problem's list."
            )
        if is_semidefinite(obj):
            raise InvalidValue(
                f"{describe(obj)} is a constraint, and cannot be a condition. Compare an "
                "eigenvalue, as in dc.lambda_min(X) >= 0."
            )
        return broadcast(LESS_EQUAL if "=" in relation_of(obj) else LESS, *ascending(obj))
    if comes_from(obj, "sympy"):
        return SYNTAX.sympy_import().import_condition(obj)
    mask = as_expression(obj)
    if not isinstance(mask, Constant):
        raise InvalidType(
            f"{describe(mask)} is a number, not a condition. Compare it with something, as in "
            "x > 0, and put each comparison in parentheses around &, | and ~."
        )
    return Constant(np.array(mask.data != 0, dtype=float))
