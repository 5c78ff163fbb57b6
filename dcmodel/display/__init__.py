"""Printed forms, tables, progress and pictures."""

from contextlib import contextmanager
from types import SimpleNamespace


@contextmanager
def progress(verbose, sign, starts=None):
    quiet = lambda _: None
    yield SimpleNamespace(evaluated=print if verbose else quiet, start_finished=quiet, ended=quiet)


def result_text(result):
    return f"{result.status} {result.value} {result.evaluations} {result.qp_solves} {result.certificate}"
