"""Where a solve starts: the user's start in any of its forms, and the points of a multistart."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcmodel import memory
from dcmodel.arrays import Array, Mask
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.graph import variables_of
from dcmodel.expressions.leaves import Variable, declared, is_unnamed, key_of, whole_of
from dcmodel.expressions.pairs import is_complex, pair_of
from dcmodel.expressions.printing import describe
from dcmodel.inputs import real_array, real_parts
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.model.scaling import Scaling
from dcmodel.solver.evaluation_log import EvaluationLog

RUN_BYTES, RUN_BYTES_PER_UNKNOWN = 5000, 100
"""The least that is kept of each start of a multistart."""


class UnknownName(InvalidType, InvalidValue, KeyError):
    """A name that no variable has."""

    __str__ = Exception.__str__


@dataclass(frozen=True, eq=False)
class Start:
    point: Array
    chosen: Mask
    """The entries that the user set. The others may be moved if f is not finite there."""
    jump: Callable[[EvaluationLog, Array], Array] | None = None
    """For a hop: what leads from the point, once that is in the polyhedron, to the true start."""
    scaling: Scaling | None = None
    """One that is known to fit there."""


def split(variables: Sequence[Variable], point: Array) -> list[Array]:
    """A flat point as one array for each variable."""
    parts = np.split(point, np.cumsum([variable.size for variable in variables])[:-1])
    return [part.reshape(v.shape) for v, part in zip(variables, parts, strict=True)]


def named(variables: Sequence[Variable], name: str, opening: str) -> Variable:
    found = [variable for variable in variables if variable.name == name]
    if len(found) > 1:
        raise InvalidValue(
            f"{opening} {name!r:.60}, which {len(found)} variables are named. Give each its own "
            "name=, or use the variables themselves."
        )
    if not found:
        names = ", ".join(f"{variable.name!r:.30}" for variable in variables[:8])
        raise UnknownName(
            f"{opening} {name!r:.60}, but no variable has that name. The names are {names}. "
            "Set one with name=, or use the variables themselves."
        )
    return found[0]


def carried_over(variables: Sequence[Variable], earlier: Mapping[Variable, Any]) -> dict[Any, Any]:
    """An earlier point as a start. A variable that it does not have is matched by name."""
    by_key = {key_of(variable): value for variable, value in earlier.items()}
    start = {v: by_key[key_of(v)] for v in variables if key_of(v) in by_key}
    own = set(map(key_of, variables))
    theirs = [variable for variable in earlier if key_of(variable) not in own]
    ours = [variable for variable in variables if variable not in start]
    for name in {v.name for v in ours} & {v.name for v in theirs}:
        start[named(ours, name, "x0 has a value for")] = earlier[named(theirs, name, "x0 has")]
    if not start or (any(is_unnamed(v) for v in ours) and any(map(is_unnamed, theirs))):
        raise InvalidValue(
            "x0 is the result of another model, whose variables cannot be matched to these. "
            "Give each variable the same name= in both, or pass result.x."
        )
    return start


def read_start(variables: Sequence[Variable], x0: Any, role: str = "x0") -> Start:
    size = sum(variable.size for variable in variables)
    wholes = declared(variables)
    if x0 is not None and not isinstance(x0, Mapping) and any(map(is_complex, wholes)):
        shape = real_parts(x0, role)[0].shape
        if not shape or (len(wholes) == 1 and shape == wholes[0].shape):
            x0 = dict.fromkeys(wholes, x0)
    if x0 is not None and not isinstance(x0, Mapping):
        array = real_array(x0, role)
        if array.shape not in [(), (size,), *(v.shape for v in variables if v.size == size)]:
            shapes = ", ".join(f"{v.name} {v.shape}" for v in variables[:6])
            raise InvalidValue(
                f"{role} has shape {array.shape}, but the problem has {size} unknowns: {shapes}. "
                f"Pass a flat array of {size} entries, or a dict from variable to value."
            )
        return Start(np.broadcast_to(array.ravel(), size).copy(), np.ones(size, dtype=bool))
    values = {key_of(variable): variable.value for variable in variables}
    for key, value in (x0 or {}).items():
        key = named(wholes, key, f"{role} has the key") if isinstance(key, str) else key
        if isinstance(value, Mapping) and value.keys() == {"real", "imag"}:
            value = real_array(value["real"], role) + 1j * real_array(value["imag"], role)
        for variable, part in _assignments(key, value, role):
            if key_of(variable) not in values:
                raise InvalidValue(
                    f"{role} sets {variable.name}, which is not in the problem. Leave it out."
                )
            values[key_of(variable)] = part
    parts = [(values[key_of(v)], v.size) for v in variables]
    return Start(
        np.concatenate([np.zeros(n) if part is None else np.ravel(part) for part, n in parts]),
        np.concatenate([np.full(n, part is not None) for part, n in parts]),
    )


def _assignments(key: Any, value: Any, role: str) -> list[tuple[Variable, Array]]:
    """A key is a variable, a SymPy symbol, or an immutable SymPy matrix of symbols."""
    remedy = "Use the variables themselves as keys, as in {x: 1.0}."
    target = as_expression(key)
    label = f"The start of {describe(target)}"
    if isinstance(target, Variable) and is_complex(target):
        parts = zip(pair_of(target), real_parts(value, label), strict=True)
        return [pair for part in parts for pair in _assignments(*part, role)]
    array = real_array(value, label)
    if array.shape not in ((), target.shape):
        raise InvalidValue(
            f"The start of {describe(target)} has shape {array.shape}. "
            f"Give it shape {target.shape}."
        )
    array = np.broadcast_to(array, target.shape)
    if isinstance(target, Variable):
        return [(target, array)]
    entries = [] if isinstance(key, Expression) or not np.iterable(key) else list(key)
    symbols = [as_expression(entry) for entry in entries]
    if not symbols or not all(isinstance(symbol, Variable) for symbol in symbols):
        raise InvalidType(f"{role} has {describe(target)} as a key. {remedy}")
    return [(variables_of(s)[0], part) for s, part in zip(symbols, array.ravel(), strict=True)]


def inside(start: Start, polyhedron: Polyhedron, point: Array) -> Array:
    """``point`` with the entries that the user did not set moved off their bounds."""
    half = np.minimum(1.0, (polyhedron.ceiling - polyhedron.floor) / 2)
    moved = np.where(point <= polyhedron.floor, point + half, point)
    moved = np.where(point >= polyhedron.ceiling, point - half, moved)
    return np.where(start.chosen, point, moved)


def with_unit_matrices(variables: Sequence[Variable], start: Start, point: Array) -> Array:
    """``point`` with 1 added to the diagonal of each square variable that the user did not set."""
    units = [
        np.broadcast_to(np.eye(v.shape[-1]) if v.shape[-2:-1] == v.shape[-1:] != () else 0, v.shape)
        * (v is pair_of(whole_of(v))[0])
        for v in variables
    ]
    return np.where(start.chosen, point, point + np.concatenate(list(map(np.ravel, units))))


def require_room(option: str, count: int, size: int) -> None:
    needed = count * (RUN_BYTES + RUN_BYTES_PER_UNKNOWN * size)
    memory.require(needed, f"The results of {option}={count:,}", f"Pass fewer {option}")


def many_starts(
    variables: Sequence[Variable], polyhedron: Polyhedron, own: Start, starts: Any, seed: int
) -> list[Start]:
    """The starts of a multistart. The user's own comes first."""
    if isinstance(starts, int):
        if starts == 1:
            return [own]
        require_room("starts", starts, len(own.point))
        points = spread(variables, polyhedron, own.point, starts - 1, seed)
        return [own, *(Start(point, np.ones(len(point), dtype=bool)) for point in points)]
    if hasattr(starts, "to_numpy"):
        starts = starts.to_numpy()
    if (
        isinstance(starts, Mapping | Expression)
        or not np.iterable(starts)
        or not len(rows := list(starts))
    ):
        raise InvalidType("starts holds no starts. Pass a count, or an array with one in each row.")
    if len(own.point) > 1 and any(np.isscalar(row) for row in rows):
        raise InvalidValue(
            f"starts is a flat list of numbers. Give each start a row of {len(own.point)} "
            "entries, or pass a single start as x0."
        )
    listed = [read_start(variables, row, f"starts[{i}]") for i, row in enumerate(rows)]
    if own.chosen.any() and not any(np.array_equal(own.point, start.point) for start in listed):
        listed.insert(0, own)
    return listed


def range_to_draw(floor: Array, ceiling: Array, centre: Array, reach: Array) -> tuple[Array, Array]:
    """Between the bounds of an entry that has both, and otherwise within reach of the centre."""
    boxed = np.isfinite(ceiling / 2 - floor / 2)
    low = np.where(boxed, floor, np.maximum(floor, centre - reach))
    return low, np.where(boxed, ceiling, np.minimum(ceiling, centre + reach))


def spread(
    variables: Sequence[Variable], polyhedron: Polyhedron, centre: Array, count: int, seed: int
) -> Array:
    """Quasi-Monte Carlo points within the bounds, or around the start where one is missing."""
    from scipy.stats import qmc

    centre = np.clip(centre, polyhedron.floor, polyhedron.ceiling)
    sizes = [np.full(part.size, np.abs(part).max() or 1.0) for part in split(variables, centre)]
    low, high = range_to_draw(
        polyhedron.floor, polyhedron.ceiling, centre, 2 * np.concatenate(sizes)
    )
    engine = qmc.Sobol if len(centre) <= qmc.Sobol.MAXDIM else qmc.LatinHypercube
    # Sobol's engine warns of any count but a power of two.
    drawn = 2 ** max(count - 1, 0).bit_length() if engine is qmc.Sobol else count
    shares = engine(len(centre), seed=seed).random(drawn)[:count]
    # In halves, since the width of the bounds may overflow.
    return np.asarray(2 * (low / 2 + (high / 2 - low / 2) * shares))
