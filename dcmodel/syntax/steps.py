"""Comparisons as numbers, and the continuous products that have such a step in them.

A step times something that vanishes where it flips is a kink, as u·(u < 0) is min(u, 0). Written
so, the solver sees it exactly. Any other product becomes a `where`, which is checked for jumps.
"""

from collections.abc import Hashable
from itertools import product as pairs_of
from typing import Any

import numpy as np

from dcmodel.atoms import arithmetic, kinks
from dcmodel.atoms.arithmetic import ADD, DIVIDE, MULTIPLY, NEGATE, POWER, SUBTRACT
from dcmodel.atoms.conditions import LESS, LESS_EQUAL, WHERE, as_condition
from dcmodel.atoms.elementwise import SQRT, SQUARE
from dcmodel.expressions import shapes
from dcmodel.expressions.atom import Atom, Formula
from dcmodel.expressions.broadcasting import broadcast, broadcast_shape
from dcmodel.expressions.comparison import Condition
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.operations import Rearrange, Reduce
from dcmodel.expressions.truth import Truth, number_of

DEPTH = 4
"""How far down a factor is searched for steps, and two formulas are compared."""
_ONE, _ZERO = Constant(np.ones(())), Constant(np.zeros(()))

Form = dict[Hashable, tuple[Any, Expression]]
"""A sum of terms, each a constant factor and a node, by a key that like nodes share."""


def step(condition: Any) -> Expression:
    """1 where the condition holds, and 0 elsewhere."""
    return broadcast(WHERE, as_condition(condition), _ONE, _ZERO)


def sign(x: Any) -> Expression:
    x = as_expression(x)
    return step(x > 0) - step(x < 0)


def heaviside(x: Any, middle: Any) -> Expression:
    x = as_expression(x)
    return step(x > 0) * (1 - as_expression(middle)) + step(x >= 0) * middle


def counting(operator: Formula) -> Formula:
    """The operator, with comparisons as its zeros and ones."""
    return lambda *sides: operator(*map(_counted, sides))


def _counted(side: Any) -> Any:
    if isinstance(side, Truth):
        return number_of(side)
    return step(side) if isinstance(side, Condition) else side


def gating(product: Formula) -> Formula:
    """The product, which looks for steps in its factors."""

    def times(left: Any, right: Any) -> Any:
        if isinstance(left, Expression) and isinstance(right, Expression):
            for steps, other in ((left, right), (right, left)):
                if _has_step(steps, DEPTH) and not _has_step(other, DEPTH):
                    return _distributed(steps, other)
        return product(left, right)

    return counting(times)


def never_both(first: Expression, second: Expression) -> bool:
    """Whether two sums of steps are seen to have no entry in which both differ from 0."""
    pairs = pairs_of(_form(first, DEPTH).values(), _form(second, DEPTH).values())
    return all(
        not np.any(weight * other_weight) or _exclusive(node, other)
        for (weight, node), (other_weight, other) in pairs
    )


def _exclusive(first: Expression, second: Expression) -> bool:
    """Whether these are steps on opposite sides of an interval, as for u < 0 and u > 1."""
    conditions = [args_of(node)[0] for node in (first, second) if _is_step(node)]
    relations = [op_of(condition) for condition in conditions]
    if len(conditions) < 2 or not all(relation in (LESS, LESS_EQUAL) for relation in relations):
        return False
    # The margins are r·u + a and u + b. For r < 0, both can be positive only if a - r·b is.
    forms = [_form(_margin(condition), DEPTH + 1) for condition in conditions]
    a, b = (form.pop(_key(_ONE, DEPTH), (0.0,))[0] for form in forms)
    ratio = _ratio(*forms)
    if ratio is None or not np.all(ratio < 0):
        return False
    overlap = a - ratio * b
    return bool(np.all(overlap <= 0 if LESS in relations else overlap < 0))


def _margin(comparison: Expression) -> Expression:
    """What is positive where the comparison holds strictly."""
    smaller, larger = args_of(comparison)
    return -smaller if isinstance(larger, Constant) and not larger.data.any() else larger - smaller


def _is_step(node: Expression) -> bool:
    return op_of(node) is WHERE and args_of(node)[1] is _ONE and args_of(node)[2] is _ZERO


def _has_step(node: Expression, depth: int) -> bool:
    if depth and op_of(node) in (ADD, SUBTRACT, NEGATE, MULTIPLY, DIVIDE):
        return any(_has_step(arg, depth - 1) for arg in args_of(node))
    return _is_step(node)


def _distributed(steps: Expression, factor: Expression) -> Expression:
    shape, terms = broadcast_shape(steps, factor), []
    for weight, node in _form(steps, DEPTH).values():
        if _is_step(node):
            condition = args_of(node)[0]
            term = _kink(condition, factor, DEPTH)
            term = broadcast(WHERE, condition, factor, _ZERO) if term is None else term
        else:
            term = factor if node is _ONE else arithmetic.multiply(node, factor)
        terms.append(_scaled(weight, term))
    return shapes.broadcast_to(sum(terms[1:], terms[0]), shape)


def _scaled(weight: Any, term: Expression) -> Expression:
    return term if np.ndim(weight) == 0 and weight == 1 else arithmetic.multiply(weight, term)


def _kink(condition: Expression, u: Expression, depth: int) -> Expression | None:
    """u where the condition holds and 0 elsewhere, if u is seen to vanish where that flips."""
    if op_of(condition) not in (LESS, LESS_EQUAL) or not depth:
        return None
    margin = _margin(condition)
    if (ratio := _ratio(_form(u, DEPTH), _form(margin, DEPTH + 1))) is not None:
        return _scaled(ratio, kinks.pos(margin))
    op, args = op_of(u), args_of(u)
    grows = op is POWER and isinstance(args[1], Constant) and bool((args[1].data > 0).all())
    vanishes = grows or op in (SQUARE, SQRT, kinks.ABS, NEGATE, DIVIDE, MULTIPLY)
    for i in range(vanishes + (op is MULTIPLY)):
        if (inner := _kink(condition, args[i], depth - 1)) is not None:
            return broadcast(op, *args[:i], inner, *args[i + 1 :])
    return None


def _form(node: Expression, depth: int, weight: Any = 1.0, form: Form | None = None) -> Form:
    form = {} if form is None else form
    op, args = op_of(node) if depth else None, args_of(node)
    fixed = [arg.data for arg in args if isinstance(arg, Constant)]
    if op in (ADD, SUBTRACT, NEGATE):
        for i, arg in enumerate(args):
            _form(arg, depth - 1, -weight if op is not ADD and i == len(args) - 1 else weight, form)
    elif op is MULTIPLY and len(fixed) == 1:
        _form(args[isinstance(args[0], Constant)], depth - 1, weight * fixed[0], form)
    elif op is DIVIDE and isinstance(args[1], Constant):
        _form(args[0], depth - 1, weight / args[1].data, form)
    else:
        weight, node = (weight * node.data, _ONE) if isinstance(node, Constant) else (weight, node)
        key = _key(node, DEPTH)
        form[key] = form.get(key, (0.0,))[0] + weight, node
    return form


def _key(node: Expression, depth: int) -> Hashable:
    """Equal for nodes that were written alike, since users write r twice in r * (r < 0)."""
    op = op_of(node)
    if isinstance(node, Constant) and isinstance(node.data, np.ndarray):
        return node.shape, node.data.tobytes()
    if not depth or not isinstance(op, Atom | Rearrange | Reduce):
        return id(node)
    if isinstance(op, Rearrange):
        parts = op.setting if isinstance(op.setting, tuple) else (op.setting,)
        op = op.name, *(repr(p.tolist() if isinstance(p, np.ndarray) else p) for p in parts)
    elif isinstance(op, Reduce):
        op = op.atom, op.axes, op.settings
    return op, *(_key(arg, depth - 1) for arg in args_of(node))


def _ratio(form: Form, other: Form) -> Any:
    """The constant that makes the first sum of the second, exactly, or None."""
    lead = next((k for k, (w, node) in other.items() if node is not _ONE and np.all(w)), None)
    if lead not in form:
        return None
    ratio = form[lead][0] / other[lead][0]
    pairs = ((f.get(key, (0.0,))[0] for f in (form, other)) for key in form | other)
    return ratio if all(np.all(ours == ratio * theirs) for ours, theirs in pairs) else None
