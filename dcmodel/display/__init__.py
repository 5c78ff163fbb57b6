"""Printed forms, tables, progress and pictures. Optional packages load on first use."""

from dcmodel.display.convergence import plot_result
from dcmodel.display.frames import bundle_frame, history_frame
from dcmodel.display.landscape import plot_problem
from dcmodel.display.live import progress
from dcmodel.display.notebook import activity_html, bundle_html, problem_html, result_html
from dcmodel.display.section import plot_model
from dcmodel.display.text import (
    activity_text,
    binding_text,
    bundle_text,
    history_text,
    kink_text,
    model_text,
    problem_text,
    result_text,
)

__all__ = [
    "activity_html",
    "activity_text",
    "binding_text",
    "bundle_frame",
    "bundle_html",
    "bundle_text",
    "history_frame",
    "history_text",
    "kink_text",
    "model_text",
    "plot_model",
    "plot_problem",
    "plot_result",
    "problem_html",
    "problem_text",
    "progress",
    "result_html",
    "result_text",
]
