"""What is kept of the method at a centre, and the buffer of those that fits in memory."""

import pickle
from dataclasses import dataclass, replace

from dcmodel import memory
from dcmodel.formulation.formulation import Instance, Subject
from dcmodel.model.bundle_store import Element
from dcmodel.model.delta import Model
from dcmodel.model.scaling import Scaling
from dcmodel.solver.method import Method
from dcmodel.solver.monitor import Monitor
from dcmodel.solver.state import State
from dcmodel.structured.step import Structured
from dcmodel.tape.tape import Sweep

MOST_BYTES = 2**30
SHARE_OF_MEMORY = 0.1
"""The snapshots of one call of `solve` take no more than either of these."""


@dataclass(frozen=True, eq=False)
class SnapshotData:
    """It holds no graph, so that it returns cheaply from another process."""

    elements: list[Element]
    model: Model
    scaling: Scaling
    """That of the model."""
    subject: Subject
    evaluation: int
    """The centre's place in the history."""
    symbolic: bool
    """Whether the method looks into the expression."""
    sweep: Sweep | None
    """The centre's, if making it again would call the user's function."""


def room() -> float:
    return min(MOST_BYTES, SHARE_OF_MEMORY * memory.limit())


def _bytes(snapshot: SnapshotData) -> int:
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(snapshot, protocol=5, buffer_callback=arrays.append)
    return len(rest) + sum(array.raw().nbytes for array in arrays)


class SnapshotBuffer:
    """One snapshot for each centre. When it is full, every other goes, but not the first or
    last."""

    def __init__(self, room: float) -> None:
        self._room = room
        self._stride = 1
        self._kept: list[tuple[int, int, SnapshotData]] = []
        """Each with the number of its centre, and its size."""
        self._latest: SnapshotData | None = None
        self.centres = 0

    def add(self, snapshot: SnapshotData) -> None:
        """A later snapshot at the same centre takes the place of the earlier one."""
        if self._latest is None or self._latest.evaluation != snapshot.evaluation:
            if self._latest is not None and (self.centres - 1) % self._stride == 0:
                self._keep(self.centres - 1, self._latest)
            self.centres += 1
        self._latest = snapshot

    def _keep(self, centre: int, snapshot: SnapshotData) -> None:
        self._kept.append((centre, size := _bytes(snapshot), snapshot))
        while len(self._kept) > 1 and size + sum(entry[1] for entry in self._kept) > self._room:
            self._stride *= 2
            self._kept = [entry for entry in self._kept if entry[0] % self._stride == 0]

    @property
    def snapshots(self) -> tuple[SnapshotData, ...]:
        latest = () if self._latest is None else (self._latest,)
        return (*(snapshot for _, _, snapshot in self._kept), *latest)


class Recorder(Monitor):
    """Keeps the latest descent, and with a ``buffer`` a snapshot of each centre."""

    def __init__(self, instance: Instance, symbolic: bool, buffer: SnapshotBuffer | None) -> None:
        self._instance = instance
        self._symbolic = symbolic
        self._method: Method | None = None
        self._first_scaling: Scaling | None = None
        self.buffer = buffer

    @property
    def state(self) -> State | None:
        return None if self._method is None else self._method.state

    @property
    def radius(self) -> float | None:
        """The latest ε, if it follows the scales of the problem."""
        return self._method.state.epsilon if isinstance(self._method, Structured) else None

    def began(self, method: Method) -> None:
        self._first_scaling = self._first_scaling or method.state.scaling
        self._method = method

    @property
    def steady_scaling(self) -> Scaling | None:
        """The first descent's, if the last one has ended in it."""
        state = self.state
        return (
            self._first_scaling
            if state and state.scaling is self._first_scaling and self._symbolic
            else None
        )

    def modelled(self, method: Method) -> None:
        if self.buffer is not None:
            self.buffer.add(self._snapshot(method))

    def finish(self) -> SnapshotData | None:
        """The last snapshot, unless no descent has begun."""
        if self._method is None:
            return None
        final = self._snapshot(self._method)
        if self.buffer is not None:
            self.buffer.add(final)
        return final

    def _snapshot(self, method: Method) -> SnapshotData:
        state = method.state
        return SnapshotData(
            [replace(element) for element in state.bundle.elements],
            method.final_model(),
            state.scaling,
            self._instance.subject(state.function),
            state.log.place(state.centre),
            self._symbolic or isinstance(method, Structured),
            state.centre.sweep if state.function.external else None,
        )
