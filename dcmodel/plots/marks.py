"""The bundle, as marks on a picture."""

from typing import Any

from dcmodel.arrays import Array, Mask
from dcmodel.display.canvas import BLUE, ORANGE
from dcmodel.results.bundle import Bundle


def mark_bundle(ax: Any, bundle: Bundle, x: Array, y: Array, shown: Mask) -> None:
    """I₊ as full triangles that point up, and I₋ as hollow ones that point down."""
    styles = (
        (bundle.plus, "^", 7, BLUE, BLUE, "points of $I_+$"),
        (bundle.minus, "v", 9, "none", ORANGE, "points of $I_-$"),
    )
    for side, marker, size, face, edge, label in styles:
        if (rows := side & shown).any():
            style = {"ms": size, "mfc": face, "mec": edge, "mew": 1.4, "zorder": 5}
            ax.plot(x[rows], y[rows], marker, label=label, **style)
