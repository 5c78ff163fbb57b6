"""Printed forms, tables, progress and pictures. Optional packages load on first use."""

from dcmodel.display.frames import bundle_frame, history_frame
from dcmodel.display.live import progress
from dcmodel.display.notebook import bundle_html, problem_html, result_html
from dcmodel.display.text import bundle_text, history_text, model_text, problem_text, result_text

__all__ = [
    "bundle_frame",
    "bundle_html",
    "bundle_text",
    "history_frame",
    "history_text",
    "model_text",
    "problem_html",
    "problem_text",
    "progress",
    "result_html",
    "result_text",
]
