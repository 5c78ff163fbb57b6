"""The function and its DC model along one line through the centre."""

from typing import Any

import numpy as np

from dcmodel.arrays import Array, Mask, generic_direction, length, row_lengths
from dcmodel.display import canvas
from dcmodel.display.words import counted, entries, entry_names, number
from dcmodel.errors import InvalidValue
from dcmodel.inputs import real_array
from dcmodel.oracle.function import Function
from dcmodel.plots import marks
from dcmodel.results.bundle import Bundle
from dcmodel.results.dc_model import DCModel
from dcmodel.results.result import Result, origin_of

_POINTS = 401
_PIECES = 25
"""The most pieces of each index set that are drawn: those with the least errors."""
_NEGLIGIBLE = 1e-6
"""Over a move of this share of the centre's size, a picture would show little but rounding."""


def plot_model(result: Result | None, direction: Any = None, ax: Any = None) -> Any:
    if result is None or result.bundle is None or result.model is None:
        raise InvalidValue(
            "There is no model to draw yet. Call problem.solve() first, with max_evaluations=5 "
            "for instance to see an early one."
        )
    bundle, model, centre = result.bundle, result.model, result.bundle.center
    unit = None if direction is None else _unit(direction, result)
    ax = canvas.axes(ax)
    step = _next_step(result, model)
    aim, meaning = _aim(result, bundle, step)
    if unit is not None:
        meaning = f"along {entries(unit, 4, 3)}"
    elif len(centre) > 1:
        unit = aim / length(aim)
    else:
        unit = np.ones(1)
    # With one unknown and no direction given, the axis is that unknown itself.
    own_axis = len(centre) == 1 and direction is None
    origin = float(centre[0]) if own_axis else 0.0
    limits, heights = canvas.chosen_limits(ax)
    reach = 1.25 * length(aim)
    if result.success and len(visited := marks.path((result.runs or (result,))[0])):
        # The last bundle may be tiny, and f's shape shows only on the scale of the whole path.
        reach = max(reach, 0.1 * length(visited[0] - centre))
    low, high = (-reach, reach) if limits is None else limits - origin
    t = np.union1d(np.linspace(low, high, _POINTS), [0.0] if low < 0 < high else [])

    function, name = _minimised(result, bundle)
    values, infeasible = _along(result, function, centre, unit, t)
    base, x = float(bundle.values[0]), origin + t
    convex = base + np.array([model.delta_plus(s * unit) for s in t])
    concave = base + np.array([model.delta_minus(s * unit) for s in t])
    blend = model.p * convex + (1 - model.p) * concave

    ax.plot(x, values, color="black", lw=3.2, zorder=3, label=name)
    curves = (
        (convex, canvas.BLUE, "--", r"$\Delta^+$, convex"),
        (concave, canvas.ORANGE, "-.", r"$\Delta^-$, concave"),
        (blend, canvas.GREEN, "-", rf"$\Delta_p$, their blend at p = {number(model.p, 4)}"),
    )
    for curve, colour, dashes, label in curves:
        layer = 3.4 if dashes == "-" else 3.5  # Where curves coincide, the dashes lie on top.
        ax.plot(x, curve, color=colour, ls=dashes, lw=2, zorder=layer, label=label)
    _pieces(ax, model, unit, t[[0, -1]], origin, base)
    _points(ax, bundle, unit, origin)
    canvas.mark_point(ax, origin, base, "centre")
    if step is not None and _on_line(step[None], unit)[0]:
        style = {"mfc": "white", "mec": canvas.GREEN, "mew": 2, "ms": 8, "zorder": 6}
        ax.plot([origin + step @ unit], [base + model(step)], "o", label="model's step", **style)
    canvas.shade(ax, x, infeasible)

    ax.set_xlim(x[0], x[-1])
    ax.locator_params(axis="x", nbins=6)
    ax.set_ylim(*(_heights(values, blend, concave) if heights is None else heights))
    across = f"distance from the centre, {meaning}"
    ax.set_xlabel(
        canvas.literal(entry_names(origin_of(result).instance.formulation.layout)[0])
        if own_axis
        else across
    )
    evaluations = counted((result.runs or (result,))[0].evaluations, "evaluation")
    ax.set(ylabel=name, title=f"The DC model after {evaluations}")
    canvas.legend(ax)
    return ax


def _unit(direction: Any, result: Result) -> Array:
    vector, size = real_array(direction, "The direction").ravel(), len(result.x)
    if len(vector) != size:
        raise InvalidValue(
            f"The direction has {counted(len(vector), 'entry', 'entries')} and the problem "
            f"{counted(size, 'unknown')}. Pass a flat array in the order of result.x."
        )
    if not vector.any():
        raise InvalidValue("The direction is zero. Pass a non-zero one, or leave it out.")
    return vector / length(vector)


def _next_step(result: Result, model: DCModel) -> Array | None:
    if result.success:
        return None
    try:
        return model.minimize()
    except InvalidValue:  # The curves can be drawn without it.
        return None


def _aim(result: Result, bundle: Bundle, step: Array | None) -> tuple[Array, str]:
    """The most telling move from the centre, which sets the line and its length, and its name.

    All but the last are feasible, so the line keeps to any linear equalities.
    """
    centre, region = bundle.center, origin_of(result).instance.region
    offsets = np.nan_to_num(bundle.points - centre)
    distances, visited = row_lengths(offsets), marks.path((result.runs or (result,))[0]) - centre
    scale = max(length(centre), row_lengths(visited).max(initial=0.0))
    least = _NEGLIGIBLE * scale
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
    move = np.where(centre >= region.ceiling, -np.abs(move), move)
    move = np.where(centre <= region.floor, np.abs(move), move)
    free = region.floor < region.ceiling
    return move * free if free.any() else move, "in an arbitrary direction"


def _minimised(result: Result, bundle: Bundle) -> tuple[Function, str]:
    """The function that the bundle describes, and its name."""
    instance = origin_of(result).instance
    function, name = instance.function(origin_of(result).weights), "f"
    name = name if instance.formulation.sign > 0 else "−f"
    if not len(origin_of(result).weights):
        return function, name
    # A solve that ends while it looks for a feasible point is minimising the violation alone.
    candidates = (
        (function, f"{name} + penalty"),
        (instance.violation(origin_of(result).units), "largest violation"),
    )
    with np.errstate(all="ignore"):
        return min(
            candidates, key=lambda c: abs(c[0].sample(bundle.center).value - bundle.values[0])
        )


def _along(
    result: Result, function: Function, centre: Array, unit: Array, t: Array
) -> tuple[Array, Mask]:
    """The function, which is NaN outside the bounds, and where the line is infeasible."""
    region, formulation = origin_of(result).instance.region, origin_of(result).instance.formulation
    values, infeasible = np.full(len(t), np.nan), np.ones(len(t), dtype=bool)
    # Curved equalities fail nearly everywhere on a line, and shading that would say nothing.
    inequality = ~formulation.equal[formulation.penalised]
    with np.errstate(all="ignore"):
        for i, distance in enumerate(t):
            exact = centre + distance * unit
            point = np.clip(exact, region.floor, region.ceiling)
            slack = _NEGLIGIBLE * abs(distance)
            if np.abs(point - exact).max() <= slack:
                sample = function.sample(point)
                values[i] = sample.value if np.isfinite(sample.value) else np.nan
                curved = sample.outputs and not (sample.outputs[1][inequality] <= 0).all()
                linear = region.excess(point) > slack * row_lengths(region.matrix)
                infeasible[i] = curved or (linear & region.broken(point)).any()
    return values, infeasible


def _pieces(ax: Any, model: DCModel, unit: Array, ends: Array, origin: float, base: float) -> None:
    sets = (
        (model.plus, canvas.BLUE, "-", "pieces of $I_+$"),
        (model.minus, canvas.ORANGE, ":", "pieces of $I_-$"),
    )
    for (slopes, errors), colour, dashes, label in sets:
        for i, k in enumerate(np.argsort(np.abs(errors))[:_PIECES]):
            line = base - errors[k] + ends * (slopes[k] @ unit)
            style = {"color": colour, "ls": dashes, "lw": 0.7 if dashes == "-" else 1.3}
            ax.plot(origin + ends, line, alpha=0.7, zorder=2, label=None if i else label, **style)


def _on_line(offsets: Array, unit: Array) -> Mask:
    aside = offsets - np.outer(offsets @ unit, unit)
    return np.asarray(row_lengths(aside) <= _NEGLIGIBLE * row_lengths(offsets))


def _points(ax: Any, bundle: Bundle, unit: Array, origin: float) -> None:
    """The bundle's points that lie on the line, where their pieces touch the function."""
    offsets = np.nan_to_num(bundle.points - bundle.center)
    shown = _on_line(offsets, unit) & offsets.any(axis=1)
    marks.mark_bundle(ax, bundle, origin + offsets @ unit, bundle.values, shown)


def _heights(values: Array, blend: Array, concave: Array) -> tuple[float, float]:
    """Limits that hold the function, and as much of the model as leaves it half of the height."""
    known = values[np.isfinite(values)]
    model = np.concatenate([blend, concave])
    if len(known) > 1 and (spread := np.ptp(known)) > 0:
        model = np.clip(model, known.min() - 0.7 * spread, known.max() + 0.3 * spread)
    return canvas.padded(np.concatenate([known, model]), 0.05)
