"""The objective of one or two unknowns, with the feasible set, the path and the bundle."""

from typing import Any

import numpy as np

from dcmodel.arrays import Array, Indices
from dcmodel.display import canvas
from dcmodel.display.words import counted, entry_names, number
from dcmodel.errors import InvalidValue
from dcmodel.formulation.formulation import Instance
from dcmodel.oracle.function import Program
from dcmodel.plots import marks
from dcmodel.plots.view import View

_CURVE, _GRID, _COSTLY_GRID = 601, 91, 41
"""The points along each axis."""
_MOST_WHOLE = 60
"""More whole values than this along an axis are not marked."""
_COSTLY = 20_000
"""A model with more intermediate values than this, or an external term, gets the coarse grid."""


class Survey:
    """f and the constraints at many points. Nothing is evaluated outside the bounds."""

    def __init__(self, instance: Instance, base: Array, free: Indices) -> None:
        formulation = instance.formulation
        program = Program([formulation.objective, *formulation.residuals], formulation.variables)
        self._tape, self._blank = program.tape, program.tape.blank(instance.values)
        self._base, self.free, self._equal = base, free, formulation.equal
        self.low, self.high = instance.polyhedron.floor[free], instance.polyhedron.ceiling[free]
        self.whole = formulation.whole[free]
        self.costly = bool(program.boxes) or len(self._blank) > _COSTLY

    def at(self, coordinates: Array) -> tuple[Array, Array, Array]:
        """For each row: f, the largest excess of an inequality, and the equalities' residuals."""
        outputs, count = np.concatenate(self._tape.outputs), len(coordinates)
        equalities, inequalities = outputs[1:][self._equal], outputs[1:][~self._equal]
        values, excess = np.full(count, np.nan), np.full(count, np.inf)
        residuals = np.full((count, len(equalities)), np.nan)
        inside = ((self.low <= coordinates) & (coordinates <= self.high)).all(axis=1)
        with np.errstate(all="ignore"):
            for i in np.flatnonzero(inside):
                point = self._base.copy()
                point[self.free] = coordinates[i]
                work = self._tape.forward(self._blank.copy(), point).work
                values[i], residuals[i] = work[outputs[0]], work[equalities]
                excess[i] = work[inequalities].max(initial=-np.inf)
        values[~np.isfinite(values)] = np.nan
        return values, np.where(np.isnan(excess), np.inf, excess), residuals


def _free(instance: Instance) -> Indices:
    return np.flatnonzero(instance.polyhedron.floor < instance.polyhedron.ceiling)


def drawable(instance: Instance) -> bool:
    return 1 <= len(_free(instance)) <= 2


def plot_problem(instance: Instance, view: View | None, ax: Any = None) -> Any:
    if not drawable(instance):
        raise InvalidValue(
            "plot draws one or two unknowns, and this problem has "
            f"{counted(len(_free(instance)), 'free one')}"
            ". Use problem.plot_model() for f along a line, or result.plot() for the convergence."
        )
    ax = canvas.axes(ax)
    survey = draw_background(instance, view, ax)
    if view is None:
        canvas.legend(ax)
    else:
        draw_progress(ax, view, survey)
    return ax


def draw_background(instance: Instance, view: View | None, ax: Any) -> Survey:
    """f and the constraints, in a window that is the same at every snapshot."""
    variables, free, result = instance.formulation.variables, _free(instance), view and view.result
    floor, ceiling = instance.polyhedron.floor, instance.polyhedron.ceiling
    starts = [np.zeros(v.size) if v.value is None else np.ravel(v.value) for v in variables]
    base = np.clip(np.concatenate(starts) if result is None else result.x, floor, ceiling)
    survey = Survey(instance, base, free)
    paths = [path[:, free] for path in (view.whole_path, *view.paths)] if view else []
    held = result.bundle.points[:, free] if result and result.bundle else np.zeros((0, len(free)))
    window = _window(np.vstack([base[free], *paths]), held, survey, bool(view and view.travelled))
    chosen = canvas.chosen_limits(ax)
    window = [own if given is None else given for own, given in zip(window, chosen, strict=False)]
    names = entry_names(instance.formulation.layout)
    labels = [canvas.literal(names[i]) for i in free] + ["f"]

    if len(free) == 1:
        values = _curve(ax, survey, window[0])
        ax.set_ylim(*(canvas.padded(values) if chosen[1] is None else chosen[1]))
    else:
        _contours(ax, survey, window)
        ax.set_ylim(*window[1])
    _whole_points(ax, survey, window)
    ax.set(xlim=window[0], xlabel=labels[0], ylabel=labels[1], title="not solved")
    return survey


def _whole_points(ax: Any, survey: Survey, window: list[Any]) -> None:
    """Dots at the feasible whole points, or lines where only one of two unknowns is whole."""
    ends = np.clip(np.transpose(window), survey.low, survey.high)
    counts = np.floor(ends[1]) - np.ceil(ends[0]) + 1
    for axis in np.flatnonzero(survey.whole).tolist():
        ax.locator_params(axis="xy"[axis], integer=True)
    if not survey.whole.any() or (counts[survey.whole] > _MOST_WHOLE).any():
        return
    pairs = zip(np.ceil(ends[0]), counts * survey.whole, strict=True)
    values = [first + np.arange(count) for first, count in pairs]
    if not survey.whole.all():
        axis = int(survey.whole.argmax())
        lines = ax.hlines if axis else ax.vlines
        lines(values[axis], *ends[:, 1 - axis], color=canvas.BLUE, lw=0.8, label="whole values")
        return
    points = np.column_stack([axis.ravel() for axis in np.meshgrid(*values)])
    f, excess, residuals = survey.at(points)
    feasible = (excess <= 1e-9) & (np.abs(residuals) <= 1e-9).all(axis=1) & np.isfinite(f)
    x, y = np.column_stack([points, f])[feasible, :2].T
    ax.plot(x, y, "o", ms=4, color=canvas.BLUE, zorder=3, label="feasible whole points")


def _window(visited: Array, held: Array, survey: Survey, travelled: bool) -> list[Any]:
    """Limits around the path and the nearer bundle points, or the bounds if those are not far."""
    size, span = np.abs(visited).max(axis=0), np.ptp(visited, axis=0)
    low, high, moved = survey.low, survey.high, span > (1e-13 if travelled else 1e-6) * size
    span = np.where(moved, span, np.maximum(size, span.max()))
    # An unknown that stayed near 0 borrows the other's scale, unless it has units of its own.
    borrowed = np.minimum(0.2 * span.max(), 100 * span) * (size <= span)
    span = np.where(span > 0, np.maximum(span, borrowed), 2.0)
    span = np.where(survey.whole, np.maximum(span, 6.0), span)
    points = np.vstack([visited, held[(np.abs(held - visited[0]) <= 1.5 * span).all(axis=1)]])
    margin = np.where(moved, 0.3, 1.0) * span
    left, right = points.min(axis=0) - margin, points.max(axis=0) + margin
    whole = np.isfinite(high - low) & (~moved | (high - low <= 10 * span))
    left = np.where(whole, low, np.maximum(left, low))
    right = np.where(whole, high, np.minimum(right, high))
    return [canvas.padded(pair, 0.05) for pair in zip(left, right, strict=True)]


def _curve(ax: Any, survey: Survey, limits: Any) -> Array:
    edges = [e for e in (*survey.low, *survey.high) if limits[0] < e < limits[1]]
    x = np.union1d(np.linspace(limits[0], limits[1], _CURVE), edges)
    values, excess, residuals = survey.at(x[:, None])
    ax.plot(x, values, color="black", lw=1.8, label="f")
    canvas.shade(ax, x, excess > 0)
    crossed = np.flatnonzero((np.diff(np.sign(residuals), axis=0) ** 2 > 0).any(axis=1))
    for i, at in enumerate(crossed):
        ax.axvline(x[at : at + 2].mean(), color=canvas.GREEN, ls="--", label="equality" * (not i))
    return values


def _contours(ax: Any, survey: Survey, window: list[Any]) -> None:
    count, (left, right) = _COSTLY_GRID if survey.costly else _GRID, np.transpose(window)
    low, high = np.maximum(left, survey.low), np.minimum(right, survey.high)
    infeasible = bool((low > left).any() or (high < right).any())
    if infeasible:
        # A frame: the window, less the part of it that lies within the bounds.
        x = [left[0], low[0], low[0], high[0], high[0], right[0]]
        for edge, near, far in ((left[1], low[1], high[1]), (right[1], high[1], high[1])):
            ax.fill_between(x, edge, [far, far, near, near, far, far], lw=0, **canvas.INFEASIBLE)
    if (low < high).all():
        grid = np.meshgrid(*np.linspace(low, high, count).T)
        values, excess, residuals = survey.at(np.column_stack([axis.ravel() for axis in grid]))
        _levels(ax, grid, values.reshape(count, count))
        if (excess > 0).any():
            infeasible = True
            _hatch(ax, grid, excess.reshape(count, count))
        crossing = [r for r in residuals.T if (r < 0).any() and (r > 0).any()]
        for residual in crossing:
            shaped = residual.reshape(count, count)
            ax.contour(*grid, shaped, [0.0], colors=canvas.GREEN, linestyles="--", linewidths=2)
        if crossing:
            ax.plot([], [], color=canvas.GREEN, ls="--", lw=2, label="equality")
    if infeasible:
        ax.fill([], [], lw=0, label="infeasible", **canvas.INFEASIBLE)


def _levels(ax: Any, grid: Any, values: Array) -> None:
    finite = values[np.isfinite(values)]
    if not len(finite) or np.ptp(finite) <= 1e-13 * np.abs(finite).max():
        return
    # Levels at quantiles, closer at both ends, show valleys and peaks whatever the range of f.
    levels = np.unique(np.quantile(finite, (1 - np.cos(np.linspace(0, np.pi, 17))) / 2))
    colours = canvas.shades(len(levels) - 1)
    filled = ax.contourf(*grid, values, levels, colors=colours)
    ax.contour(*grid, values, levels, colors="#00000040", linewidths=0.5, linestyles="-")
    digits = int(np.clip(3 + np.log10(np.abs(finite).max() / np.ptp(finite)), 3, 12))
    ax.figure.colorbar(filled, ax=ax, format=f"%.{digits}g").ax.set_title("f", size="medium")


def _hatch(ax: Any, grid: Any, excess: Array) -> None:
    top = np.abs(excess[np.isfinite(excess)]).max(initial=0.0) or 1.0
    excess = np.clip(np.where(excess == 0, -1e-9 * top, excess), -top, top)
    ax.contourf(*grid, excess, [0.0, 2 * top], colors=[canvas.VEIL]).set(lw=0, **canvas.INFEASIBLE)
    if (excess < 0).any():
        ax.contour(*grid, excess, [0.0], colors="#555555", linewidths=1)


def draw_progress(ax: Any, view: View, survey: Survey) -> None:
    """The path and the bundle."""
    result, snapshot, paths = view.result, view.snapshot, [p[:, survey.free] for p in view.paths]
    early = None if view.number is None else snapshot
    last = (early.bundle.center if early else result.x)[survey.free]

    def placed(points: Array) -> Array:
        """The bundle's own values would be those of -f, or include a penalty."""
        return points.T if len(last) == 2 else np.array([points[:, 0], survey.at(points)[0]])

    line = "-" if len(last) == 2 else ":"
    for i, points in enumerate(paths[1:]):
        style = {"color": "#666666", "lw": 0.7, "ms": 3, "markevery": [-1] * bool(len(points))}
        ax.plot(*placed(points), "o" + line, label=None if i else "other starts", **style)
    ax.plot(*placed(paths[0]), "o" + line, color="black", lw=1.2, ms=3, zorder=4, label="path")
    ax.plot(*placed(paths[0][:1]), "s", mfc="white", mec="black", ms=7, zorder=4, label="start")
    if snapshot is not None:
        x, y = placed(snapshot.bundle.points[:, survey.free])
        marks.mark_bundle(ax, snapshot.bundle, x, y, ~snapshot.bundle.aggregate)
    x, y = placed(last[None])[:, 0]
    canvas.mark_point(ax, x, y, "solution" if view.solved else "centre" if early else "best point")
    if early:
        value = result.history[early.evaluation].value
        ax.set_title(f"snapshot {view.number:,}: f = {number(value, 8)}")
    else:
        ax.set_title(f"{result.status}: f = {number(result.value, 8)}")
    canvas.legend(ax)
