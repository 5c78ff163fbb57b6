"""The bundle and the DC model at each centre of a solve."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import attrgetter

from dcmodel.display.notebook import as_html
from dcmodel.display.text import as_text
from dcmodel.display.words import GAP, ROWS, Summary, Table, assignments, counted, ends, number
from dcmodel.driver.outcome import Outcome
from dcmodel.driver.snapshot_buffer import SnapshotData
from dcmodel.formulation.formulation import Instance, Subject
from dcmodel.optimality.certificate import data_of
from dcmodel.results.bundle import Bundle, bundle_of
from dcmodel.results.bundle_use import BundleUse
from dcmodel.results.dc_model import DCModel, published
from dcmodel.results.expansion import Expansion


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot:
    """The bundle and the model as they were when the method left a centre, or stopped there."""

    bundle: Bundle
    """The `Bundle`."""
    model: DCModel
    """The `DCModel`."""
    evaluation: int
    """The centre's index in ``result.history``."""
    _subject: Subject

    def __repr__(self) -> str:
        fields = [
            ("center", assignments(self.bundle._layout, self.bundle.center)),
            ("value", [number(self.bundle.values[0], 10)]),
            ("bundle", [counted(len(self.bundle), "element")]),
        ]
        return as_text(Summary(f"Snapshot at evaluation {self.evaluation:,}", fields))


subject_of: Callable[[Snapshot], Subject] = attrgetter("_subject")


def snapshot_of(instance: Instance, snapshot: SnapshotData, outcome: Outcome) -> Snapshot:
    last = outcome.final is not None and snapshot.evaluation == outcome.final.evaluation
    radius, ball = (outcome.radius or 0.0) * last, snapshot.scaling
    if last and (certificate := outcome.stop.certificate) is not None:
        radius, ball = certificate.radius, data_of(certificate).tolerances.ball
    expansion = Expansion(instance, snapshot, radius, ball) if snapshot.symbolic else None
    weighted = sum(bool(element.weight) for element in snapshot.elements)
    use = BundleUse(outcome.history, None if last else snapshot.evaluation, weighted, expansion)
    bundle = bundle_of(snapshot.elements, instance.formulation.layout, use)
    return Snapshot(
        bundle, published(snapshot, bundle, expansion), snapshot.evaluation, snapshot.subject
    )


class Snapshots(tuple[Snapshot, ...]):
    """One `Snapshot` for each centre, in order.

    They get a tenth of the memory, and at most 1 GiB. Beyond that they are thinned evenly, keeping
    the first and the last.
    """

    _centres = 0

    @property
    def thinned(self) -> bool:
        """Whether some centres were left out, to fit in memory."""
        return len(self) < self._centres

    def __repr__(self) -> str:
        return as_text(_summary(self))

    def _repr_html_(self) -> str:
        return as_html(_summary(self))


def snapshots_of(snapshots: Iterable[Snapshot], centres: int) -> Snapshots:
    found = Snapshots(snapshots)
    found._centres = centres
    return found


def thinning(snapshots: Snapshots) -> str:
    """A sentence if they were thinned."""
    return snapshots.thinned * (
        f"The snapshots were thinned to fit in memory: {len(snapshots):,} of "
        f"{snapshots._centres:,} centres have one."
    )


def _summary(snapshots: Snapshots) -> Summary:
    if not snapshots:
        return Summary("No snapshots", note="Pass keep_models=True to solve() to keep them.")
    header = ["", "evaluation", "value", "elements", "gamma", "p"]

    def row(i: int) -> list[str]:
        bundle, model = snapshots[i].bundle, snapshots[i].model
        place = [str(i), str(snapshots[i].evaluation), number(bundle.values[0], 10)]
        return [*place, str(len(bundle)), number(model.gamma, 3), number(model.p, 4)]

    rows = [[GAP] * len(header) if i is None else row(i) for i in ends(len(snapshots), ROWS)]
    return Summary(
        counted(len(snapshots), "snapshot"), (), Table(header, rows), thinning(snapshots)
    )
