"""Choosing the line through the centre along which a model is drawn, and its length."""

from typing import Any, NamedTuple

import numpy as np

from dcmodel.arrays import ROUNDING, Array, Mask, dense, generic_direction, length, row_lengths
from dcmodel.backends.cvxpy_clarabel import Backend
from dcmodel.branches.branch_model import BranchModel
from dcmodel.display.words import counted, entries
from dcmodel.errors import InvalidValue
from dcmodel.inputs import real_array
from dcmodel.model.choices import rival_gradients
from dcmodel.plots.view import View
from dcmodel.results.bundle import Bundle
from dcmodel.results.dc_model import DCModel, exact_parts
from dcmodel.tolerances import ROUNDOFF_MARGIN

NEGLIGIBLE = 1e-6
"""Over a move of this share of the path, a picture would show little but rounding."""
BEYOND = 1.5
"""The range goes this many times as far as a concave kink, so that the bend shows."""
COMPARABLE = 5.0
"""It also reaches the nearest one on the other side, if that is within this factor. At a solution
it goes no further than that, or curvature would hide the bend."""
TURN = 0.3
"""A concave node has bent once its weights have changed by this much."""
PAST_BOUNDS = 0.15
"""The range goes past a bound by this share of the stretch within the bounds."""
CANDIDATES = 20
"""How many of the nearest branches are tried for a direction."""


class Line(NamedTuple):
    unit: Array
    reach: float
    meaning: str
    step: Array | None
    """The model's next step, unless the solve ended here with success."""


def read_direction(direction: Any, size: int) -> Array:
    vector = real_array(direction, "The direction").ravel()
    if len(vector) != size:
        raise InvalidValue(
            f"The direction has {counted(len(vector), 'entry', 'entries')} and the problem "
            f"{counted(size, 'unknown')}. Pass a flat array in the order of result.x."
        )
    if not vector.any():
        raise InvalidValue("The direction is zero. Pass a non-zero one, or leave it out.")
    return vector / length(vector)


def along(branches: BranchModel, unit: Array) -> BranchModel:
    """The branch model as a function of the distance along a line."""
    slopes, root = branches.slopes @ unit[:, None], np.array([branches.root_slope @ unit])
    return branches.altered(slopes=slopes, root_slope=root)


def choose_line(view: View, bundle: Bundle, model: DCModel, unit: Array | None) -> Line:
    step = None if view.solved else _next_step(model)
    aim, meaning = _aim(view, bundle, step)
    reach, visited = 1.25 * length(aim), view.whole_path
    if view.solved and len(visited):
        # The last bundle may be tiny, and f's shape shows only on the scale of the whole path.
        reach = max(reach, 0.1 * length(visited[0] - bundle.center))
    if unit is not None:
        lines = [Line(unit, reach, f"along {entries(unit, 4, 3)}", step)]
    else:
        lines = [Line(aim / length(aim) if len(aim) > 1 else np.ones(1), reach, meaning, step)]
    expansion = exact_parts(model)
    if expansion is None or not expansion.concave_links.any():
        return lines[0]
    branches, centre = expansion.branches, bundle.center
    least = max(NEGLIGIBLE * reach, ROUNDOFF_MARGIN * ROUNDING * length(centre))
    free = unit is None and len(aim) > 1
    # A kink that enters with both signs has a concave node, even where it bends f up.
    down = expansion.factors < 0
    if not down.any():
        down = branches.in_concave
    if free and (move := _toward_a_kink(view, centre, branches, down, least)) is not None:
        toward = Line(move / length(move), reach, "toward the nearest concave kink", step)
        lines.insert(len(lines) if step is not None else 0, toward)
    for line in lines:
        if bends := _bends(view, centre, branches, down, line.unit, least):
            return _reaching(line, bends)
    return lines[0]


def _reaching(line: Line, bends: list[float]) -> Line:
    wanted = max(bend for bend in bends if bend <= COMPARABLE * min(bends))
    reach = line.reach if line.step is not None else min(line.reach, COMPARABLE * wanted)
    return line._replace(reach=max(reach, BEYOND * wanted))


def extent(view: View, centre: Array, unit: Array, reach: float) -> tuple[float, float]:
    """The ends of the range. They go only a little past the bounds, where f is not drawn."""
    behind, ahead = (min(_room(view, centre, sign * unit), reach) for sign in (-1, 1))
    if behind + ahead <= NEGLIGIBLE * reach:
        return -reach, reach
    margin = PAST_BOUNDS * (behind + ahead)
    return -min(behind + margin, reach), min(ahead + margin, reach)


def _room(view: View, centre: Array, unit: Array) -> float:
    """How far the bounds let the centre move. What is only rounding in ``unit`` blocks nothing."""
    polyhedron, moving = view.polyhedron, np.abs(unit) > NEGLIGIBLE
    room = np.where(unit > 0, polyhedron.ceiling - centre, centre - polyhedron.floor)
    return max(float(np.min(room[moving] / np.abs(unit[moving]), initial=np.inf)), 0.0)


def _next_step(model: DCModel) -> Array | None:
    try:
        return model.minimize()
    except InvalidValue:  # The curves can be drawn without it.
        return None


def _toward_a_kink(
    view: View, centre: Array, branches: BranchModel, wanted: Mask, least: float
) -> Array | None:
    """The shortest move that closes the gap of a ``wanted`` row, brought into the polyhedron."""
    idle = branches.polyhedral & (branches.active == 0)
    rows = np.flatnonzero(idle & wanted)
    rows = rows[np.isfinite(branches.distances[rows])]
    rows = rows[np.argsort(branches.distances[rows], kind="stable")[:CANDIDATES]]
    if not len(rows):
        return None
    gradients = dense(rival_gradients(branches, branches.active, rows))
    for row, gradient in zip(rows, gradients, strict=True):
        move = -gradient * max(branches.distances[row], 10 * least) / (length(gradient) or 1.0)
        if length(move := view.polyhedron.move(centre, move, Backend()) - centre) > least:
            return move
    return None


def _bends(
    view: View, centre: Array, branches: BranchModel, down: Mask, unit: Array, least: float
) -> list[float]:
    """How far the first concave kink lies on each side, within the bounds and up to a tenth."""
    section, found = along(branches, unit), []

    def weights(t: float) -> Array:
        return section.changes(np.array([t]))[1][down]

    for sign in (1.0, -1.0):
        furthest = min(_room(view, centre, sign * unit), least / NEGLIGIBLE**2)
        first, low, high = weights(sign * least), least, least
        while high < furthest and np.abs(weights(sign * high) - first).max() < TURN:
            low, high = high, min(3 * high, furthest)
        if high > least and np.abs(weights(sign * high) - first).max() >= TURN:
            while high > 1.1 * low:
                middle = np.sqrt(low * high)
                bent = np.abs(weights(sign * middle) - first).max() >= TURN
                low, high = (low, middle) if bent else (middle, high)
            found.append(float(high))
    return found


def _aim(view: View, bundle: Bundle, step: Array | None) -> tuple[Array, str]:
    """The most telling move from the centre, which sets the line and its length, and its name.

    All but the last are feasible, so the line keeps to any linear equalities.
    """
    centre, polyhedron = bundle.center, view.polyhedron
    offsets = np.nan_to_num(bundle.points - centre)
    distances, visited = row_lengths(offsets), view.whole_path - centre
    scale = row_lengths(visited).max(initial=0.0)
    scale = scale if scale and view.travelled else max(scale, length(centre))
    least = NEGLIGIBLE * scale
    # One wild trial would shrink everything else to a dot.
    far = (distances > least) & (distances <= (2 * scale or np.inf))
    if step is not None and length(step) > least:
        typical = np.median(distances[far]) if far.any() else 0.0
        return step * np.clip(typical / length(step), 1.5, 10.0), "along the model's step"
    for rows, name in ((far & bundle.minus, "$I_-$"), (far, "the bundle")):
        if rows.any():
            return offsets[np.argmax(distances * rows)], f"toward a point of {name}"
    if len(visited) and length(visited[0]) > least:
        return visited[0] / 2, "toward the start"
    move = generic_direction(len(centre)) * (length(centre) or 1.0) / 2
    move = np.where(centre >= polyhedron.ceiling, -np.abs(move), move)
    move = np.where(centre <= polyhedron.floor, np.abs(move), move)
    free = polyhedron.floor < polyhedron.ceiling
    return move * free if free.any() else move, "in an arbitrary direction"
