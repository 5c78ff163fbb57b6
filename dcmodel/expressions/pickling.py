"""Pickling and deep copies of graphs of any depth.

Pickle recurses into whatever it has not met. So a node is preceded by those of its descendants
that are new to the pickler, arguments first, and each of them then finds its own arguments in
the pickler's memo. Shared nodes keep their identity across all the expressions of one pickle.
"""

import threading
from typing import Any

from dcmodel.expressions.expression import Expression, Node, Operation
from dcmodel.expressions.graph import topological


class _Met(threading.local):
    """The ids of the nodes that this thread's current pickler has met."""

    ids: set[int]

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickler reduces an object only once, so this call announces a new pickler.
        self.ids = set()
        return tuple, ()


_MET = _Met()


class _Descendants:
    """Stands for a node's new descendants, which are known only after `_MET` is pickled."""

    def __init__(self, node: Expression) -> None:
        self.node = node

    def __reduce__(self) -> tuple[Any, ...]:
        return len, (topological(self.node, _MET.ids)[:-1],)


def reduce_operation(node: Node) -> tuple[Any, ...]:
    return _rebuild, (_MET, _Descendants(node), node._op, node._args, node._shape, node._column)


def _rebuild(_met: Any, _descendants: Any, *fields: Any) -> Operation:
    return Operation(*fields)
