"""Formulas as text. The work is bounded whatever the size, depth or sharing of the graph."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from dcmodel.expressions import sparse
from dcmodel.expressions.atom import CLOSED, COMPARISON, FACTORS, SIGNED, TERMS, Atom
from dcmodel.expressions.black_box import External
from dcmodel.expressions.comparison import Combination, Constraint
from dcmodel.expressions.expression import Expression, Operation
from dcmodel.expressions.leaves import Constant, Named
from dcmodel.expressions.operations import Exact, Rearrange, Reduce, Trimmed
from dcmodel.expressions.pairs import JOIN, constant_data

_SHOWN_ENTRIES = 8
_STEPS_DOWN = 3
_SUM_STEPS = 50_000
"""How far one attempt walks along sums to find their first terms."""
_DETAIL = ((40, 200), (12, 8), (8, 4), (6, 3), (5, 3), (4, 3), (3, 3), (2, 3), (1, 2))
"""The depth and the list length shown by each attempt, until the text fits."""


def describe(subject: Any, limit: int = 80) -> str:
    """An expression or a constraint in at most ``limit`` characters, with ... for what is cut."""
    if isinstance(subject, Constraint) and subject.name is not None:
        name = "".join(c if c.isprintable() else " " for c in subject.name)
        return name if len(name) <= limit else name[: max(limit - 3, 0)] + "..."
    if isinstance(subject, Constraint):
        right = describe(subject._right, (limit - 4) // 2)
        return f"{describe(subject._left, limit - 4 - len(right))} {subject._relation} {right}"
    if isinstance(subject, Combination):
        subject = subject._node
    text = "..."
    for depth, width in _DETAIL:
        try:
            text = _Printer(width, limit).text(subject, depth)
        except _TooLong:
            continue
        if len(text) <= limit:
            return text
    return text[: max(limit - 3, 0)] + "..."


def written_as(node: Expression, template: str, *parts: Expression) -> Expression:
    """A rearrangement that prints as the call which made it of these parts."""
    ways: dict[int, tuple[int, ...]] = {}
    level: list[tuple[Expression, tuple[int, ...]]] = [(node, ())]
    for _ in range(_STEPS_DOWN):
        level = [
            (a, (*way, i))
            for at, way in level
            if id(at) not in map(id, parts)
            for i, a in enumerate(at._args)
        ]
        ways |= {id(at): way for at, way in level}
    if not isinstance(node._op, Rearrange) or not all(id(part) in ways for part in parts):
        return node
    op = replace(node._op, written=(template, tuple(ways[id(part)] for part in parts)))
    return Operation(op, node._args, node._shape, node._column)


class _TooLong(Exception):
    pass


class _Printer:
    def __init__(self, width: int, nodes: int) -> None:
        self.width = width
        self.nodes = nodes
        self.steps = _SUM_STEPS

    def text(self, node: Expression, depth: int, least: int = COMPARISON) -> str:
        """The formula, in parentheses if it binds less tightly than ``least``."""
        self.nodes -= 1
        if self.nodes < 0:
            raise _TooLong
        text, precedence = self._formula(node, depth - 1)
        return f"({text})" if precedence < least else text

    def _formula(self, node: Expression, depth: int) -> tuple[str, int]:
        node = node if node._written is None else node._written
        op, args = node._op, node._args
        if isinstance(node, Named):
            return node.name, CLOSED
        if op is JOIN and (data := constant_data(node)) is not None:
            text = _data(np.asarray(data), min(_SHOWN_ENTRIES, 2 * self.width))
            return text, SIGNED if text.startswith("-") else CLOSED
        if op is JOIN and (matrix := sparse.embedded(args[0])) is not None:
            return _data(matrix, 0), CLOSED
        if isinstance(node, Constant):
            text = _data(node.data, min(_SHOWN_ENTRIES, 2 * self.width))
            return text, SIGNED if text.startswith("-") else CLOSED
        if isinstance(op, Rearrange) and op.name == "index" and args[0]._op is None:
            depth = max(depth, 0)  # x[0] is no longer than the dots that would replace it.
        if depth < 0:
            return "...", CLOSED
        if _adds(op):
            return self._sum(node, depth), TERMS
        if isinstance(op, Atom) and op.notation:
            template, precedence, needs = op.notation
            sides = [self.text(arg, depth, least) for arg, least in zip(args, needs, strict=True)]
            return template.format(*sides), precedence
        if isinstance(op, Rearrange):
            return self._rearrangement(node, depth), CLOSED
        if isinstance(op, Trimmed):
            return self._formula(args[0], depth)
        if isinstance(op, Exact):
            return op.call.format(*(self.text(arg, depth) for arg in args[1:])), CLOSED
        inside = self._list(args, depth)
        if isinstance(op, Reduce):
            axes = op.axes[0] if len(op.axes) == 1 else op.axes
            axis = f", axis={axes}" if len(op.axes) < args[0].ndim else ""
            return op.atom.call.format(*op.settings, name=op.name, x=inside, axis=axis), CLOSED
        if isinstance(op, External):
            name = getattr(op.function, "__name__", type(op.function).__name__)
            return f"external({name}, {inside})", CLOSED
        return f"{op.name}({inside})", CLOSED

    def _some(self, items: Sequence[Any], show: Callable[[Any], str], gap: str) -> list[str]:
        if len(items) <= self.width:
            return [show(item) for item in items]
        return [*map(show, items[: self.width - 1]), gap, show(items[-1])]

    def _list(self, args: Sequence[Expression], depth: int) -> str:
        return ", ".join(self._some(args, lambda arg: self.text(arg, depth), "..."))

    def _sum(self, node: Expression, depth: int) -> str:
        """A chain of + and -, which counts as one level however long it is."""
        terms = []
        while _adds(node._op) and node._written is None:
            terms.append((node._op.notation.template.format("", ""), node._args[1]))
            node = node._args[0]
            self.steps -= 1
            if self.steps < 0:
                return "..." + terms[0][0] + self.text(terms[0][1], depth, FACTORS)
        terms.append(("", node))
        return "".join(
            self._some(terms[::-1], lambda t: t[0] + self.text(t[1], depth, FACTORS), " + ...")
        )

    def _rearrangement(self, node: Expression, depth: int) -> str:
        name, setting = node._op.name, node._op.setting
        if node._op.written:
            template, ways = node._op.written
            shown = (reduce(lambda at, i: at._args[i], way, node) for way in ways)
            return str(template.format(*(self.text(part, depth) for part in shown)))
        if name in ("stack", "concatenate"):
            axis = f", axis={setting}" if setting else ""
            return f"{name}([{self._list(node._args, depth)}]{axis})"
        if name == "broadcast":
            return f"broadcast_to({self.text(node._args[0], depth)}, {setting})"
        matrix = sparse.embedded(node)
        if matrix is not None:
            return _data(matrix, 0)
        inside = self.text(node._args[0], depth, CLOSED)
        if name == "index":
            parts = setting if isinstance(setting, tuple) else (setting,)
            return f"{inside}[{', '.join(map(_index, parts)) or '()'}]"
        if name == "transpose" and setting == tuple(reversed(range(node.ndim))):
            return f"{inside}.T"
        return f"{inside}.{name}({', '.join(map(str, setting)) or '()'})"


def _adds(op: Any) -> bool:
    return isinstance(op, Atom) and op.notation is not None and op.notation.precedence == TERMS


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
    if isinstance(entries, complex):
        return f"({entries:.12g})" if entries.real else f"{entries.imag:.12g}j"
    return f"{entries:.12g}" if isinstance(entries, float) else str(entries)
