"""Walks over a graph. Each uses an explicit stack and visits a shared node once."""

import re
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from dcmodel import memory
from dcmodel.errors import InvalidValue, TooLarge
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.leaves import Constant, Named, Parameter, Variable, real_leaves
from dcmodel.expressions.operations import atom_of
from dcmodel.expressions.printing import describe

Roots = Expression | Iterable[Expression]


def topological(
    roots: Roots,
    seen: set[int] | None = None,
    arguments: Callable[[Expression], Iterable[Expression]] = args_of,
) -> list[Expression]:
    """Every node under ``roots`` once, arguments first.

    Nodes whose ``id`` is in ``seen`` are not entered, and the others are added to it. Below a node,
    only its ``arguments`` are.
    """
    seen = set() if seen is None else seen
    order: list[Expression] = []
    path: list[Expression] = []
    pending = [iter([roots] if isinstance(roots, Expression) else list(roots))]
    see, done = seen.add, order.append
    while pending:
        for node in pending[-1]:
            if (key := id(node)) not in seen:
                see(key)
                if node._args:
                    path.append(node)
                    pending.append(iter(arguments(node)))
                    break
                done(node)
        else:
            pending.pop()
            if path:
                done(path.pop())
    return order


def variables_of(roots: Roots) -> list[Variable]:
    """The variables in order of creation, then SymPy symbols in the natural order of names.

    A complex variable is listed as its real part and then its imaginary part.
    """
    found: dict[Hashable, Variable] = {}
    with memory.without_collection():
        nodes = topological(roots)
    for leaf in real_leaves(node for node in nodes if isinstance(node, Variable)):
        first = found.setdefault(leaf._key, leaf)
        if first is not leaf and leaf._symbol is None:
            raise InvalidValue(
                f"The variable {leaf.name} appears together with a copy of itself, made by "
                "pickle or deepcopy. Copy all the parts of a model in one call, or make a new "
                "dc.Variable for a separate unknown."
            )
    symbols: dict[str, Variable] = {}
    for variable in found.values():
        if variable._symbol is None:
            continue
        if symbols.setdefault(variable.name, variable) is not variable:
            raise InvalidValue(
                f"Two different SymPy symbols are named {variable.name}, probably with different "
                "assumptions. Make the symbol once and reuse it, or rename one."
            )
    own = sorted((v for v in found.values() if v._symbol is None), key=lambda v: v._serial)
    for variable in own if symbols else ():
        pattern = re.escape(variable.name) + r"_\d+" * variable.ndim
        for name, twin in symbols.items():
            if re.fullmatch(pattern, name) and twin._symbol.is_real:
                raise InvalidValue(
                    f"The SymPy symbol {name} looks like an export of {variable.name}, but would "
                    "be a separate unknown. Write the whole model with one of them, or rename one."
                )
    return own + [symbols[name] for name in sorted(symbols, key=_natural)]


def _natural(name: str) -> tuple[list[Any], str]:
    pieces = re.split(r"(\d+)", name.removesuffix(".real"))  # That puts it before its .imag.
    return [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)], name


def parameters_of(roots: Roots) -> list[Parameter]:
    """The parameters in order of creation."""
    found = set(real_leaves(node for node in topological(roots) if isinstance(node, Parameter)))
    return sorted(found, key=lambda parameter: parameter._serial)


def symbols_of(leaf: Named) -> list[Any]:
    """The SymPy symbols that ``to_sympy`` uses for the entries of a leaf, in C order."""
    import sympy

    if isinstance(leaf, Variable) and leaf._symbol is not None:
        return [leaf._symbol]
    name = leaf.name if leaf._owner is None else "_".join(leaf.name.rsplit(".", 1))
    names = ("_".join([name, *map(str, index)]) for index in np.ndindex(leaf.shape))
    return [sympy.Symbol(name, real=True) for name in names]


def evaluate(root: Expression) -> Any:
    """A number or a new array at the leaves' values, or None if one of them has none."""
    if root._parts is not None:
        real, imag = map(evaluate, root._parts)
        return None if real is None or imag is None else real + 1j * imag
    order = topological(root)
    # One SymPy symbol may have several leaves, and a value on any of them counts for all.
    known = {n._key: n._value for n in order if isinstance(n, Variable) and n._value is not None}
    values: dict[int, Any] = {}
    for node in order:
        if isinstance(node, Constant):
            values[id(node)] = node.data
        elif isinstance(node, Named):
            values[id(node)] = node._value
            if node._value is None and isinstance(node, Variable):
                values[id(node)] = known.get(node._key)
            if values[id(node)] is None:
                return None
    last_use = {id(arg): node for node in order for arg in node._args}
    with np.errstate(all="ignore"):
        for node in order:
            if node._op is None:
                continue
            try:
                values[id(node)] = np.asarray(
                    node._op.evaluate(*(values[id(a)] for a in node._args))
                )
            except MemoryError as error:
                raise TooLarge(
                    f"{describe(node)}, of shape {node.shape}, does not fit in memory. "
                    "Check it for an accidental broadcast."
                ) from error
            for arg in node._args:
                if last_use[id(arg)] is node:
                    values.pop(id(arg), None)
    return np.array(values[id(root)], dtype=float) if root.shape else float(values[id(root)])


def branching_of(term: Expression) -> Any:
    """The term's `Branching`, or None if it is no kink."""
    atom = atom_of(op_of(term))
    return atom and atom.branching
