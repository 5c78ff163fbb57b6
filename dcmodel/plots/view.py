"""What a picture shows of a result: its end, or one of its snapshots."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from dcmodel.arrays import Array
from dcmodel.display.words import counted
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.formulation.formulation import Instance
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.results.result import Result, origin_of
from dcmodel.results.snapshots import Snapshot

NO_MODEL = (
    "There is no model to draw yet. Call problem.solve() first, with keep_models=True to see the "
    "earlier ones too."
)


class View(NamedTuple):
    result: Result
    snapshot: Snapshot | None
    """None only if no point had a finite value."""
    number: int | None
    """Of the snapshot, or None for the end of the solve."""

    @property
    def instance(self) -> Instance:
        return origin_of(self.result).instance

    @property
    def polyhedron(self) -> Polyhedron:
        """That of the model, which holds the whole unknowns. If no others are left, they move."""
        instance = self.instance
        return (
            instance if instance.formulation.whole.all() else instance.held(self.result.x)
        ).polyhedron

    @property
    def solved(self) -> bool:
        return self.result.success and self.number in (None, len(self.result.snapshots) - 1)

    @property
    def whole_path(self) -> Array:
        """The centres of the best run."""
        return path((self.result.runs or (self.result,))[0])

    @property
    def travelled(self) -> bool:
        """Whether f changed along the path, which then shows the scale better than |x| does."""
        values = [r.value for r in (self.result.runs or (self.result,))[0].history if r.accepted]
        return len(values) > 1 and not math.isclose(
            values[0], values[-1], rel_tol=1e-6, abs_tol=1e-12
        )

    @property
    def paths(self) -> list[Array]:
        """The centres so far, and at the end those of the other runs too."""
        runs = self.result.runs or (self.result,)
        if self.number is None:
            return [path(run) for run in runs]
        return [path(runs[0], runs[0].snapshots[self.number].evaluation + 1)]


def path(result: Result, stop: int | None = None) -> Array:
    """The centres of one run, as far as its history kept them. A global search has its last."""
    proof = origin_of(result).proof
    records = result.history[:stop][proof.last_solve if proof else slice(None)]
    points = [r.x for r in records if r.accepted and r.x is not None]
    return np.reshape(points, (len(points), len(result.x)))


def with_snapshots(result: Result | None) -> Result:
    if result is None or not result.snapshots:
        raise InvalidValue("There are no snapshots. Call problem.solve(keep_models=True) first.")
    return result


def view_of(result: Result | None, index: Any) -> View:
    if index is None:
        if result is None:
            raise InvalidValue(NO_MODEL)
        return View(result, origin_of(result).final, None)
    result = with_snapshots(result)
    count = len(result.snapshots)
    wanted = f"Pass a whole number from 0 to {count - 1}, or a negative one to count from the end."
    if isinstance(index, bool) or not isinstance(index, numbers.Integral):
        raise InvalidType(f"snapshot={index!r:.60} is not an index of result.snapshots. {wanted}")
    if not -count <= int(index) < count:
        raise InvalidValue(f"snapshot={index} is beyond the {counted(count, 'snapshot')}. {wanted}")
    return View(result, result.snapshots[int(index)], int(index) % count)
