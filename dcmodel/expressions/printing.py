"""Formulas as text. The work is bounded whatever the size, depth or sharing of the graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dcmodel.expressions import ops, smooth, sparse
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.leaves import Constant, Named

FULL_LENGTH = 500
_SHOWN_ENTRIES = 8
_SUM_STEPS = 50_000
"""How far one attempt walks along sums to find their first terms."""
_DETAIL = ((40, 200), (12, 8), (8, 4), (6, 3), (5, 3), (4, 3), (3, 3), (2, 3), (1, 2))
"""The depth and the list length shown by each attempt, until the text fits."""

# Python's precedences, so that the text reads back as the same formula.
_COMPARISON, _OR, _AND, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(8)
_INFIX: dict[Any, tuple[str, int, int, int]] = {
    # The symbol, its precedence, and the least that its left and right sides need.
    ops.LESS: (" < ", _COMPARISON, _SUM, _SUM),
    ops.LESS_EQUAL: (" <= ", _COMPARISON, _SUM, _SUM),
    ops.OR: (" | ", _OR, _OR, _AND),
    ops.AND: (" & ", _AND, _AND, _SUM),
    ops.MATMUL: (" @ ", _PRODUCT, _PRODUCT, _SIGN),
    smooth.MULTIPLY: (" * ", _PRODUCT, _PRODUCT, _SIGN),
    smooth.DIVIDE: (" / ", _PRODUCT, _PRODUCT, _SIGN),
    smooth.POWER: ("**", _POWER, _ATOM, _SIGN),
}
_NORMS = {"norm1": ", 1", "norm2": "", "norminf": ", inf"}


def describe(subject: Any, limit: int = 80) -> str:
    """An expression or a constraint in at most ``limit`` characters, with ... for what is cut."""
    if not isinstance(subject, Expression):
        return str(subject._describe(limit))
    text = "..."
    for depth, width in _DETAIL:
        try:
            text = _Printer(width, limit).text(subject, depth)
        except _TooLong:
            continue
        if len(text) <= limit:
            return text
    return text[: max(limit - 3, 0)] + "..."


class _TooLong(Exception):
    pass


class _Printer:
    def __init__(self, width: int, nodes: int) -> None:
        self.width = width
        self.nodes = nodes
        self.steps = _SUM_STEPS

    def text(self, node: Expression, depth: int, least: int = _COMPARISON) -> str:
        """The formula, in parentheses if it binds less tightly than ``least``."""
        self.nodes -= 1
        if self.nodes < 0:
            raise _TooLong
        text, precedence = self._formula(node, depth - 1)
        return f"({text})" if precedence < least else text

    def _formula(self, node: Expression, depth: int) -> tuple[str, int]:
        op, args = node._op, node._args
        if isinstance(node, Named):
            return node.name, _ATOM
        if isinstance(node, Constant):
            text = _data(node._data, min(_SHOWN_ENTRIES, 2 * self.width))
            return text, _SIGN if text.startswith("-") else _ATOM
        if isinstance(op, ops.Rearrange) and op.name == "index" and args[0]._op is None:
            depth = max(depth, 0)  # x[0] is no longer than the dots that would replace it.
        if depth < 0:
            return "...", _ATOM
        if op is ops.ADD or op is ops.SUBTRACT:
            return self._sum(node, depth), _SUM
        if op in _INFIX:
            symbol, precedence, left, right = _INFIX[op]
            sides = self.text(args[0], depth, left), self.text(args[1], depth, right)
            return symbol.join(sides), precedence
        if op is ops.NEGATE or op is ops.NOT:
            return ("~" if op is ops.NOT else "-") + self.text(args[0], depth, _POWER), _SIGN
        if op is smooth.SQUARE:
            return self.text(args[0], depth, _ATOM) + "**2", _POWER
        if isinstance(op, ops.Rearrange):
            return self._rearrangement(node, depth), _ATOM
        inside = self._list(args, depth)
        if isinstance(op, ops.Reduce):
            return _reduction(op, inside, args[0].ndim), _ATOM
        if isinstance(op, ops.External):
            name = getattr(op.function, "__name__", type(op.function).__name__)
            return f"external({name}, {inside})", _ATOM
        return f"{op.name}({inside})", _ATOM

    def _some(self, items: Sequence[Any], show: Callable[[Any], str], gap: str) -> list[str]:
        if len(items) <= self.width:
            return [show(item) for item in items]
        return [*map(show, items[: self.width - 1]), gap, show(items[-1])]

    def _list(self, args: Sequence[Expression], depth: int) -> str:
        return ", ".join(self._some(args, lambda arg: self.text(arg, depth), "..."))

    def _sum(self, node: Expression, depth: int) -> str:
        """A chain of + and -, which counts as one level however long it is."""
        terms = []
        while node._op is ops.ADD or node._op is ops.SUBTRACT:
            terms.append((" + " if node._op is ops.ADD else " - ", node._args[1]))
            node = node._args[0]
            self.steps -= 1
            if self.steps < 0:
                return "..." + terms[0][0] + self.text(terms[0][1], depth, _PRODUCT)
        terms.append(("", node))
        return "".join(
            self._some(terms[::-1], lambda t: t[0] + self.text(t[1], depth, _PRODUCT), " + ...")
        )

    def _rearrangement(self, node: Expression, depth: int) -> str:
        name, setting = node._op.name, node._op.setting
        if name in ("stack", "concatenate"):
            axis = f", axis={setting}" if setting else ""
            return f"{name}([{self._list(node._args, depth)}]{axis})"
        if name == "broadcast":
            return f"broadcast_to({self.text(node._args[0], depth)}, {setting})"
        matrix = sparse.embedded(node)
        if matrix is not None:
            return _data(matrix, 0)
        inside = self.text(node._args[0], depth, _ATOM)
        if name == "index":
            parts = setting if isinstance(setting, tuple) else (setting,)
            return f"{inside}[{', '.join(map(_index, parts)) or '()'}]"
        if name == "transpose" and setting == tuple(reversed(range(node.ndim))):
            return f"{inside}.T"
        return f"{inside}.{name}({', '.join(map(str, setting)) or '()'})"


def _reduction(op: ops.Reduce, inside: str, ndim: int) -> str:
    name = op.name
    if name in _NORMS:
        name, inside = "norm", inside + _NORMS[name]
    elif name == "sum_largest":
        inside += f", {op.count}"
    if len(op.axes) < ndim:
        inside += f", axis={op.axes[0] if len(op.axes) == 1 else op.axes}"
    return f"{name}({inside})"


def _index(part: Any) -> str:
    if isinstance(part, slice):
        ends = (part.start, part.stop) + (() if part.step is None else (part.step,))
        return ":".join("" if end is None else str(end) for end in ends)
    if isinstance(part, np.ndarray):
        return _data(part, _SHOWN_ENTRIES)
    return "..." if part is Ellipsis else str(part)


def _data(data: Any, most: int) -> str:
    dense = isinstance(data, np.ndarray)
    if dense and data.size <= most and max(data.shape, default=0) <= most:
        return _entries(data.tolist())
    return f"<{'array' if dense else 'sparse'} {'x'.join(map(str, data.shape))}>"


def _entries(entries: Any) -> str:
    if isinstance(entries, list):
        return f"[{', '.join(map(_entries, entries))}]"
    return f"{entries:.12g}" if isinstance(entries, float) else str(entries)
