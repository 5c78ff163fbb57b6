"""What the pictures share: their axes, their marks and their colours."""

from typing import Any

import numpy as np

from dcmodel.arrays import Array, Mask
from dcmodel.display import extras
from dcmodel.display.words import shortened
from dcmodel.errors import InvalidType

# Hues that stay apart under colour blindness. Shapes and dashes say the same without them.
BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#8c8c8c"
VEIL = "#e0e0e0a0"
INFEASIBLE: dict[str, Any] = {"facecolor": VEIL, "edgecolor": "#b0b0b0", "hatch": "//"}


def axes(ax: Any) -> Any:
    pyplot = extras.pyplot()
    if ax is None:
        return pyplot.subplots(figsize=(7.5, 4.8), layout="constrained")[1]
    if not isinstance(ax, pyplot.Axes):
        raise InvalidType(
            f"ax is of type {type(ax).__name__}. Pass one Matplotlib Axes, or leave ax out."
        )
    return ax


def chosen_limits(ax: Any) -> list[Array | None]:
    """The limits of each axis, if the user has set them."""
    return [
        None if ax.get_autoscalex_on() else np.sort(ax.get_xlim()),
        None if ax.get_autoscaley_on() else np.sort(ax.get_ylim()),
    ]


def literal(name: str) -> str:
    """A user's name, which Matplotlib must not read as mathematics."""
    return shortened(name, 40).replace("$", r"\$")


def padded(values: Any, share: float = 0.08) -> tuple[float, float]:
    """Limits that hold the finite values."""
    values = np.asarray(values)[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    size = max(abs(low), abs(high))
    margin = share * (high - low) if high - low > 1e-13 * size else share * (size or 1.0)
    return low - margin, high + margin


def mark_point(ax: Any, x: float, y: float, label: str) -> None:
    ax.plot([x], [y], "*", ms=15, mfc="gold", mec="black", zorder=6, label=label)


def shade(ax: Any, x: Array, infeasible: Mask) -> None:
    """Hatch the stretches of the horizontal axis that are infeasible."""
    if infeasible.any():
        across = ax.get_xaxis_transform()
        ax.fill_between(
            x, 0, 1, where=infeasible, transform=across, lw=0, label="infeasible", **INFEASIBLE
        )


def legend(ax: Any, *others: Any) -> None:
    """Below the axes, where it hides nothing."""
    handles = [h for one in (ax, *others) for h in one.get_legend_handles_labels()[0]]
    if handles:
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.0), "borderaxespad": 4.0}
        ax.legend(handles=handles, ncols=3, frameon=False, fontsize="small", **place)


def shades(count: int) -> Any:
    """Pale colours from low values to high, against which every mark stands out."""
    return 0.5 + 0.5 * extras.pyplot().get_cmap("cividis")(np.linspace(0.1, 1.0, count))
