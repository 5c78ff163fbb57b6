"""How near a bound must come to a value."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcmodel.arrays import dense
from dcmodel.atoms.arithmetic import ADD, DIVIDE, MULTIPLY, NEGATE, SUBTRACT
from dcmodel.atoms.reductions import MEAN, SUM
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.graph import topological
from dcmodel.expressions.leaves import Constant, Parameter, key_of
from dcmodel.expressions.operations import MATMUL, Rearrange, atom_of

MOST_RESOLUTION = 1e-9
"""The ceiling on a local solve's tolerance as a floor. It is what that is at 0 if f varies by 1."""
ABOUT_ZERO = 1e-6
"""Only a value within this share of that tolerance counts as 0. A fit to tiny data has tiny minima
that differ, so any other value has only rounding for its floor."""


@dataclass(frozen=True)
class Gap:
    """|value - bound| <= share · min(|value|, |value - constant|), or else the floor."""

    share: float
    constant: float
    rounding: float = 0.0
    """What rounding, and the last digits of x, do to f at the best point."""
    resolution: float = 0.0
    """What f may still gain after a local solve there."""

    def _scale(self, value: float) -> float:
        return min(abs(value), abs(value - self.constant))

    def _floor(self, value: float) -> float:
        resolution = min(self.resolution, MOST_RESOLUTION)
        about_zero = self._scale(value) <= self.rounding + ABOUT_ZERO * resolution
        return self.rounding + resolution * about_zero

    def allowed(self, value: float) -> float:
        return max(self.share * self._scale(value), self._floor(value))

    def measured(self, value: float, bound: float) -> float:
        """It is at most the share just where the gap is closed."""
        if not math.isfinite(distance := max(value - bound, 0.0)):
            return math.inf
        scale, floor = self._scale(value), self._floor(value)
        plain = distance / scale if scale else math.inf
        if distance <= floor:
            return min(plain, self.share * distance / floor) if distance else 0.0
        return plain


def constant_term(root: Expression, parameters: Mapping[Hashable, Any]) -> float:
    """The value with 0 for every variable and every nonlinear term."""
    values: dict[int, Any] = {}
    moving = set()
    for node in topological(root):
        op, args = op_of(node), args_of(node)
        moves = [id(arg) in moving for arg in args]
        if isinstance(node, Constant | Parameter):
            values[id(node)] = (
                node.data if isinstance(node, Constant) else np.asarray(parameters[key_of(node)])
            )
            continue
        linear = isinstance(op, Rearrange) or atom_of(op) in (ADD, SUBTRACT, NEGATE, SUM, MEAN)
        linear |= (op in (MULTIPLY, MATMUL) and not all(moves)) or (op is DIVIDE and not moves[1])
        if op is None or any(moves):
            moving.add(id(node))
        if linear or id(node) not in moving:
            values[id(node)] = dense(op.evaluate(*(values[id(arg)] for arg in args)))
        else:
            values[id(node)] = np.broadcast_to(0.0, node.shape)
    return float(np.nan_to_num(values[id(root)]).item())
