"""Seeing from the graph alone that a constraint is not affine, which saves compiling it twice."""

from collections.abc import Sequence

import numpy as np

from dcmodel.arrays import Mask
from dcmodel.atoms.arithmetic import ADD, DIVIDE, MULTIPLY, NEGATE, POWER, SUBTRACT
from dcmodel.atoms.elementwise import SQUARE
from dcmodel.atoms.kinks import MAXIMUM, MINIMUM
from dcmodel.expressions.atom import Smooth
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.graph import topological
from dcmodel.expressions.leaves import Variable
from dcmodel.expressions.operations import Rearrange

_UNKNOWN, _CONSTANT, _MOVING, _CURVED = range(4)
"""What is known of every entry of a node."""


def plainly_curved(roots: Sequence[Expression]) -> Mask:
    """The expressions of which no entry is affine. The others may have such entries too."""
    known: dict[int, int] = {}
    for node in topological(roots):
        if op_of(node) is None:
            known[id(node)] = _MOVING if isinstance(node, Variable) else _CONSTANT
        else:
            known[id(node)] = _kind(node, [known[id(arg)] for arg in args_of(node)])
    return np.array([known[id(root)] == _CURVED for root in roots], dtype=bool)


def _kind(node: Expression, args: list[int]) -> int:
    op, least, most = op_of(node), min(args), max(args)
    if least == most == _CONSTANT:
        return _CONSTANT
    if isinstance(op, Rearrange):
        return least if least >= _MOVING else _UNKNOWN
    if most < _MOVING:
        return _UNKNOWN
    if op in (ADD, SUBTRACT, NEGATE):
        return most
    if op is MULTIPLY:
        return _CURVED if least >= _MOVING else most
    if op is DIVIDE:
        return _CURVED if args[1] >= _MOVING else most
    if op in (MAXIMUM, MINIMUM) or op is SQUARE or (isinstance(op, Smooth) and op is not POWER):
        return _CURVED
    return _UNKNOWN
