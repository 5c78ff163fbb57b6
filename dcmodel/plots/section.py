"""The function and its DC model along one line through the centre."""

from typing import Any

import numpy as np

from dcmodel.arrays import Array, Mask, row_lengths
from dcmodel.display import canvas
from dcmodel.display.words import counted, entry_names, number
from dcmodel.errors import InvalidValue
from dcmodel.formulation.formulation import Instance
from dcmodel.oracle.function import Function
from dcmodel.plots import marks
from dcmodel.plots.line import NEGLIGIBLE, choose_line, extent, read_direction
from dcmodel.plots.line_parts import LineParts, line_parts
from dcmodel.plots.view import NO_MODEL, View
from dcmodel.results.bundle import Bundle
from dcmodel.results.dc_model import DCModel, exact_parts
from dcmodel.results.snapshots import subject_of

_POINTS = 401
_PIECES = 25
"""The most pieces of each index set that are drawn: those with the least errors."""
_ALONG = 1e-9
"""A residual within this share of the largest is what a solve leaves of an active constraint."""
_COLOURS = (canvas.BLUE, canvas.ORANGE, canvas.GREEN)


def plot_model(view: View, direction: Any = None, ax: Any = None) -> Any:
    if view.snapshot is None:
        raise InvalidValue(NO_MODEL)
    bundle, model, instance = view.snapshot.bundle, view.snapshot.model, view.instance
    centre, subject = bundle.center, subject_of(view.snapshot)
    given = None if direction is None else read_direction(direction, len(centre))
    ax = canvas.axes(ax)
    with np.errstate(all="ignore"):
        unit, reach, meaning, step = choose_line(view, bundle, model, given)
    # With one unknown and no direction given, the axis is that unknown itself.
    own_axis = len(centre) == 1 and direction is None
    origin = float(centre[0]) if own_axis else 0.0
    limits, heights = canvas.chosen_limits(ax)
    low, high = extent(view, centre, unit, reach) if limits is None else limits - origin
    t = np.linspace(low, high, _POINTS)
    if low < 0 < high:  # In place of its neighbour, as a tiny cell would give a noisy slope.
        t[np.clip(np.argmin(np.abs(t)), 1, _POINTS - 2)] = 0.0

    name = instance.name(subject).removeprefix("the ").replace("-", "−")
    values, infeasible = _along(instance, instance.minimised(subject), centre, unit, t)
    base, x, expansion = float(bundle.values[0]), origin + t, exact_parts(model)
    ax.plot(x, values, color="black", lw=4, zorder=3, label=name)
    curves, removed = [], ""
    if expansion is not None:
        known = values[np.isfinite(values)]
        with np.errstate(all="ignore"):
            exact = line_parts(expansion, unit, t, float(np.ptp(known)) if len(known) else 0.0)
        curves, removed = _parts(ax, x, base, exact), exact.removed
        _kinks(ax, origin + exact.kinks, exact.jumps)
    if expansion is None or expansion.mixed:
        curves += _blend(ax, x, base, model, np.outer(t, unit), faint=expansion is not None)
    if expansion is None:
        _pieces(ax, model, unit, t[[0, -1]], origin, base)
        _points(ax, bundle, unit, origin)
    canvas.mark_point(ax, origin, base, "centre")
    if step is not None and _on_line(step[None], unit)[0]:
        style = {"mfc": "white", "mec": canvas.GREEN, "mew": 2, "ms": 8, "zorder": 6}
        height = base + model.piecewise(step)
        ax.plot([origin + step @ unit], [height], "o", label="model's step", **style)
    canvas.shade(ax, x, infeasible)

    ax.set_xlim(x[0], x[-1])
    ax.locator_params(axis="x", nbins=6)
    ax.set_ylim(*(_heights(values, curves) if heights is None else heights))
    across = f"distance from the centre, {meaning}"
    if whole := unit[instance.formulation.whole].any():
        across += ",\nwith integers taken as real"
    if whole and own_axis:
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set_xlabel(
        canvas.literal(entry_names(instance.formulation.layout)[0]) if own_axis else across
    )
    if view.number is None:
        moment = (
            f"after {counted((view.result.runs or (view.result,))[0].evaluations, 'evaluation')}"
        )
    else:
        moment = f"at snapshot {view.number:,}"
    ax.set(ylabel=name, title=f"The DC model {moment}")
    canvas.legend(ax)
    if removed:
        ax.get_legend().set_title(f"The parts are drawn without {removed}", {"size": "small"})
    return ax


def _draw(ax: Any, x: Array, curves: list[Array], labels: list[str], **style: Any) -> list[Array]:
    """A convex curve, a concave one and their sum. Where they coincide, the dashes lie on top."""
    for curve, colour, dashes, label in zip(
        curves, _COLOURS, ("--", "-.", "-"), labels, strict=True
    ):
        own = {"ls": dashes, "lw": 2, "zorder": 3.4 if dashes == "-" else 3.5} | style
        ax.plot(x, curve, color=colour, label=label, **own)
    return curves


def _parts(ax: Any, x: Array, base: float, exact: LineParts) -> list[Array]:
    curves = [base + exact.whole - exact.concave, base + exact.concave, base + exact.whole]
    return _draw(ax, x, curves, ["convex part", "concave part", "piecewise, their sum"])


def _kinks(ax: Any, places: Array, jumps: Array) -> None:
    """Marks along the foot of the picture, whose areas grow with the change in slope."""
    areas = 6 + 60 * np.abs(jumps) / np.abs(jumps).max(initial=0.0)
    for own, height, marker, colour, label in (
        (jumps > 0, 0.02, "^", canvas.BLUE, "upward kinks"),
        (jumps < 0, 0.05, "v", canvas.ORANGE, "downward kinks"),
    ):
        if own.any():
            style = {"marker": marker, "color": colour, "lw": 0, "zorder": 5, "label": label}
            foot = np.full(np.count_nonzero(own), height)
            ax.scatter(places[own], foot, areas[own], transform=ax.get_xaxis_transform(), **style)


def _blend(
    ax: Any, x: Array, base: float, model: DCModel, steps: Array, faint: bool
) -> list[Array]:
    plus, minus = base + np.transpose([(model.delta_plus(d), model.delta_minus(d)) for d in steps])
    blend = rf"$\Delta_p$, their blend at p = {number(model.p, 4)}"
    labels = [r"$\Delta^+$, convex", r"$\Delta^-$, concave", blend]
    style = {"ls": ":", "lw": 1.3, "zorder": 3.6} if faint else {}
    return _draw(ax, x, [plus, minus, model.p * plus + (1 - model.p) * minus], labels, **style)


def _along(
    instance: Instance, function: Function, centre: Array, unit: Array, t: Array
) -> tuple[Array, Mask]:
    """The function, which is NaN outside the bounds, and where the line is infeasible."""
    polyhedron, formulation = instance.polyhedron, instance.formulation
    values, infeasible = np.full(len(t), np.nan), np.ones(len(t), dtype=bool)
    # Curved equalities fail nearly everywhere on a line, and shading that would say nothing.
    inequality = ~formulation.equal[formulation.penalised]
    with np.errstate(all="ignore"):
        for i, distance in enumerate(t):
            exact = centre + distance * unit
            point = np.clip(exact, polyhedron.floor, polyhedron.ceiling)
            slack = NEGLIGIBLE * abs(distance)
            if np.abs(point - exact).max() <= slack:
                sample = function.sample(point)
                values[i] = sample.value if np.isfinite(sample.value) else np.nan
                curved = sample.penalised and _violated(sample.residuals, inequality)
                linear = polyhedron.excess(point) > slack * row_lengths(polyhedron.matrix)
                infeasible[i] = curved or (linear & polyhedron.broken(point)).any()
    return values, infeasible


def _violated(residuals: Array, inequality: Mask) -> bool:
    """By more than rounding, which would stripe a line that runs along a constraint."""
    size = np.abs(residuals[np.isfinite(residuals)]).max(initial=0.0)
    return not (residuals[inequality] <= _ALONG * size).all()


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
    return np.asarray(row_lengths(aside) <= NEGLIGIBLE * row_lengths(offsets))


def _points(ax: Any, bundle: Bundle, unit: Array, origin: float) -> None:
    """The bundle's points that lie on the line, where their pieces touch the function."""
    offsets = np.nan_to_num(bundle.points - bundle.center)
    shown = _on_line(offsets, unit) & offsets.any(axis=1)
    marks.mark_bundle(ax, bundle, origin + offsets @ unit, bundle.values, shown)


def _heights(values: Array, curves: list[Array]) -> tuple[float, float]:
    """Limits that hold the function, and as much of the model as leaves it 40% of the height."""
    known, model = values[np.isfinite(values)], np.concatenate(curves)
    if len(known) > 1 and (spread := np.ptp(known)) > 0:
        model = np.clip(model, known.min() - 0.75 * spread, known.max() + 0.75 * spread)
    return canvas.padded(np.concatenate([known, model]), 0.08)
