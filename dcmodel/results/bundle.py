"""The bundle at the end of a solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcmodel.arrays import Array, Mask, frozen, length
from dcmodel.display.frames import frame
from dcmodel.display.notebook import as_html
from dcmodel.display.text import as_text
from dcmodel.display.words import (
    GAP,
    ROWS,
    Layout,
    Summary,
    Table,
    assignments,
    counted,
    ends,
    entries,
    entry_names,
    number,
)
from dcmodel.model.bundle_store import Element
from dcmodel.results.bundle_use import BundleUse


@dataclass(frozen=True, eq=False, repr=False)
class Bundle:
    """What the method knows about the function that it minimised: one row for each element.

    The first row is the centre's. The arrays are read-only. Printing it also tells what the
    warm-up did, which steps the solve took, and why the bundle has its size.
    """

    center: Array
    """The stability centre, flat."""
    points: Array
    """Where the function was evaluated."""
    values: Array
    """Its values there."""
    subgradients: Array
    """A subgradient at each point."""
    errors: Array
    """The linearisation errors α at the centre."""
    distances: Array
    """The distances a from the centre. For an aggregate, a bound on those of its points."""
    plus: Mask
    """I₊: the rows with α >= 0, which show convex behaviour and make up Δ⁺."""
    minus: Mask
    """I₋: the rows with α <= 0, which show concave behaviour and make up Δ⁻."""
    aggregate: Mask
    """The rows that average other elements. Their points and values are NaN."""
    _layout: Layout
    _use: BundleUse

    def __len__(self) -> int:
        return len(self.errors)

    def to_dataframe(self) -> Any:
        """The rows as a pandas table, with columns named after the variables."""
        names = entry_names(self._layout)
        columns = {
            "value": self.values,
            "error": self.errors,
            "distance": self.distances,
            "plus": self.plus,
            "minus": self.minus,
            "aggregate": self.aggregate,
        }
        names += [f"df/d{name}" for name in names]
        return frame("element", columns, names, np.hstack([self.points, self.subgradients]))

    def __repr__(self) -> str:
        return as_text(_summary(self))

    def _repr_html_(self) -> str:
        return as_html(_summary(self))


def bundle_of(elements: Sequence[Element], layout: Layout, use: BundleUse) -> Bundle:
    assert elements[0].sample is not None, "the first element is the centre's"
    centre = elements[0].sample.point
    errors = np.array([element.error for element in elements])
    return Bundle(
        frozen(centre),
        frozen([e.sample.point if e.sample else np.full(len(centre), np.nan) for e in elements]),
        frozen([e.sample.value if e.sample else np.nan for e in elements]),
        frozen([element.gradient for element in elements]),
        frozen(errors),
        frozen([element.reach(centre) for element in elements]),
        frozen(errors >= 0),
        frozen(errors <= 0),
        frozen([element.sample is None for element in elements]),
        layout,
        use,
    )


def _summary(bundle: Bundle) -> Summary:
    few, sets = len(bundle.center) <= 3, _sides(bundle)
    header = ["", "set", "value", "error", "distance", "subgradient" if few else "|subgradient|"]

    def row(i: int) -> list[str]:
        slope = bundle.subgradients[i]
        return [
            str(i),
            sets[i],
            "aggregate" if bundle.aggregate[i] else number(bundle.values[i], 10),
            number(bundle.errors[i], 3),
            number(bundle.distances[i], 3),
            entries(slope, digits=4) if few else number(length(slope), 4),
        ]

    rows = [[GAP] * len(header) if i is None else row(i) for i in ends(len(bundle), ROWS)]
    title = (
        f"Bundle: {counted(len(bundle), 'element')}, {np.count_nonzero(bundle.plus):,} in I+ "
        f"(convex) and {np.count_nonzero(bundle.minus):,} in I- (concave)"
    )
    centre = assignments(bundle._layout, bundle.center)
    fields = [("center", centre), *bundle._use.lines()]
    return Summary(title, fields, Table(header, rows), bundle._use.reason())


def _sides(bundle: Bundle) -> list[str]:
    """The index set of each row."""
    pairs = zip(bundle.plus, bundle.minus, strict=True)
    return ["both" if plus and minus else "I+" if plus else "I-" for plus, minus in pairs]
