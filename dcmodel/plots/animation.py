"""The pictures at every snapshot, one after another."""

from typing import Any

from dcmodel.display import extras
from dcmodel.plots import landscape
from dcmodel.plots.section import plot_model
from dcmodel.plots.view import view_of, with_snapshots
from dcmodel.results.result import Result

MILLISECONDS = 900
"""For each frame: long enough to take in a model."""


def animate(result: Result | None) -> Any:
    """The model along a line, beside the landscape if there is one and else the convergence."""
    result = with_snapshots(result)
    pyplot, last = extras.pyplot(), view_of(result, -1)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(12.5, 5.4))
    # Fixed margins, since a layout that followed each frame's labels would make the axes jump.
    figure.subplots_adjust(left=0.06, right=0.98, top=0.93, bottom=0.27, wspace=0.2)
    run = (result.runs or (result,))[0]
    survey = None
    if landscape.drawable(last.instance):
        survey = landscape.draw_background(last.instance, last, left)
    else:
        run.plot(left)
    background = list(left.lines)

    def draw(index: int) -> tuple[Any, ...]:
        view = view_of(result, index)
        for line in left.lines:
            if line not in background:
                line.remove()
        if survey is None:
            left.axvline(run.snapshots[index].evaluation + 1, color="black", ls=":")
        else:
            landscape.draw_progress(left, view, survey)
        right.clear()
        plot_model(view, None, right)
        return ()

    draw(0)
    frames = len(result.snapshots)
    return extras.animation().FuncAnimation(figure, draw, frames, interval=MILLISECONDS)
