"""Progress during a solve: a live line on a terminal or in a notebook, and a table elsewhere."""

import math
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from dcmodel.display.words import number
from dcmodel.results.history import record_cells
from dcmodel.results.result import Result, work
from dcmodel.solver.evaluation_log import Record

_EVALUATIONS = {
    "eval": 6,
    "step": 10,
    "value": 17,
    "gamma": 9,
    "p": 6,
    "seconds": 8,
    "violation": 9,
}
_STARTS = {"run": 6, "status": 16, "value": 17, "best": 17, "evals": 6, "violation": 9}
_SEARCH = {"line": 6, "seconds": 8, "best": 17, "bound": 17, "gap": 9}
LINE_EVERY = 1.0
"""The seconds between two lines on a global search, unless it finds a better point."""


class Progress:
    """Hears of each evaluation, each finished start or each new bound, and says nothing."""

    def bounded(self, record: Record) -> None:
        pass

    def evaluated(self, record: Record) -> None:
        pass

    def start_finished(self, result: Result) -> None:
        pass

    def ended(self, result: Result) -> None:
        pass

    def close(self) -> None:
        pass


class _Spoken(Progress):
    def __init__(self, sign: float) -> None:
        self._sign, self._best, self._count = sign, math.nan, 0

    def _best_with(self, result: Result) -> str:
        """The best feasible value among the starts so far."""
        if result._origin.feasible and not self._sign * self._best <= self._sign * result.value:
            self._best = self._best if math.isnan(result.value) else result.value
        return "-" if math.isnan(self._best) else number(self._best, 10)

    def ended(self, result: Result) -> None:
        self.close()
        figures = f"value {number(result.value, 10)}"
        if result._origin.proof is not None:
            figures += f", bound {number(result.bound, 10)}, gap {number(result.gap, 2)}"
        print(f"{result.status}: {figures}, {work(result)}", flush=True)


def _figures(record: Record) -> list[str]:
    """The best value, the bound and the gap."""
    pairs = (record.value, 10), (record.bound, 10), (record.gap, 2)
    return [number(value, digits) if math.isfinite(value) else "-" for value, digits in pairs]


class _Lines(_Spoken):
    _due = 0.0

    def bounded(self, record: Record) -> None:
        if record.accepted or record.seconds >= self._due:
            self._due = record.seconds + LINE_EVERY
            self._row(_SEARCH, [f"{record.seconds:.2f}", *_figures(record)])

    def evaluated(self, record: Record) -> None:
        self._row(_EVALUATIONS, record_cells(record))

    def start_finished(self, result: Result) -> None:
        values = [number(result.value, 10), self._best_with(result)]
        rest = [str(result.evaluations), number(result.violation, 2)]
        self._row(_STARTS, [result.status, *values, *rest])

    def _row(self, columns: dict[str, int], cells: Sequence[str]) -> None:
        self._count += 1
        rows = [list(columns)] * (self._count == 1) + [[str(self._count), *cells]]
        for row in rows:
            print(" ".join(map(str.rjust, row, columns.values())), flush=True)


class _Bar(_Spoken):
    def __init__(self, sign: float, starts: int | None, gap: float | None) -> None:
        super().__init__(sign)
        self._gap = max(gap or 0.0, 1e-12)
        # In a notebook with no widgets, text does as well, and `tqdm.auto` would warn.
        widgets = _in_notebook() and find_spec("ipywidgets") is not None
        tqdm = import_module("tqdm.auto" if widgets else "tqdm").tqdm
        # The budget is no estimate of the work, so a single solve shows a count and no bar.
        shape = None if starts else "{n_fmt}{unit} [{elapsed}{postfix}]"
        if gap is not None:
            starts, shape = 100, "{percentage:3.0f}%|{bar}| [{elapsed}{postfix}]"
        unit = "run" if starts else " evaluations"
        # Left to itself, tqdm draws nothing on a terminal that reports a size of 0.
        columns, rows = shutil.get_terminal_size()
        size = {} if _in_notebook() else {"ncols": columns - 1, "nrows": rows}
        self._bar: Any = tqdm(total=starts, unit=unit, bar_format=shape, file=sys.stdout, **size)

    def bounded(self, record: Record) -> None:
        """The bar shows the digits of the gap that are closed."""
        self._bar.set_postfix_str(
            "best {}, bound {}, gap {}".format(*_figures(record)), refresh=False
        )
        done = math.log(min(max(record.gap, self._gap), 1.0)) / math.log(self._gap)
        self._bar.miniters = 0
        self._bar.update(max(int(100 * done) - self._bar.n, 0))

    def evaluated(self, record: Record) -> None:
        if record.accepted:
            violation = f", violation {number(record.violation, 2)}" if record.violation else ""
            self._bar.set_postfix_str(f"value {number(record.value, 10)}{violation}", refresh=False)
        self._bar.update()

    def start_finished(self, result: Result) -> None:
        self._bar.set_postfix_str(f"best {self._best_with(result)}", refresh=False)
        self._bar.update()

    def close(self) -> None:
        self._bar.close()


def _in_notebook() -> bool:
    return type(sys.stdout).__module__.startswith("ipykernel")


def _watched() -> bool:
    """Whether a line of the output can be drawn over."""
    return _in_notebook() or bool(getattr(sys.stdout, "isatty", bool)())


@contextmanager
def reporting(
    verbose: bool, sign: float, starts: int | None = None, gap: float | None = None
) -> Iterator[Progress]:
    """The reporter for one solve.

    ``sign`` is -1 if larger values are better. A global search has a ``gap``.
    """
    reporter = (
        Progress() if not verbose else _Bar(sign, starts, gap) if _watched() else _Lines(sign)
    )
    try:
        yield reporter
    finally:
        reporter.close()
