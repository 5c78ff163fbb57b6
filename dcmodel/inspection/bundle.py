"""The bundle at the end of a solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcmodel import display
from dcmodel.arrays import Array, Mask, frozen
from dcmodel.expressions.leaves import Variable
from dcmodel.solver.bundle import Store


@dataclass(frozen=True, eq=False, repr=False)
class Bundle:
    """What the method knows about the function that it minimised: one row for each element.

    The first row is the centre's. The arrays are read-only.
    """

    center: Array
    """The stability centre, flat."""
    points: Array
    values: Array
    subgradients: Array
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
    _layout: tuple[tuple[str, tuple[int, ...]], ...]
    """The name and the shape of each variable."""

    def __len__(self) -> int:
        return len(self.errors)

    def to_dataframe(self) -> Any:
        """The rows as a pandas table, with columns named after the variables."""
        return display.bundle_frame(self)

    def __repr__(self) -> str:
        return display.bundle_text(self)

    def _repr_html_(self) -> str:
        return display.bundle_html(self)


def snapshot(store: Store, variables: Sequence[Variable]) -> Bundle:
    elements, centre = store.elements, store.centre.point
    errors = np.array([element.error for element in elements])
    return Bundle(
        frozen(centre),
        frozen([e.sample.point if e.sample else np.full(len(centre), np.nan) for e in elements]),
        frozen([e.sample.value if e.sample else np.nan for e in elements]),
        frozen([element.gradient for element in elements]),
        frozen(errors),
        frozen([element.distance for element in elements]),
        frozen(errors >= 0),
        frozen(errors <= 0),
        frozen([element.sample is None for element in elements]),
        tuple((variable.name, variable.shape) for variable in variables),
    )
