"""The nonlinear operations of a graph as they are met, and the steps that they become.

Every unknown, and every entry of an operation, has a column. Operations of one kind at one depth
become one step, so that a Python loop over rows costs what an array would.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Indices
from dcmodel.expressions.expression import Expression
from dcmodel.relaxation.forms import Form, joined
from dcmodel.relaxation.relaxed_steps import Linear, RelaxedStep
from dcmodel.relaxation.spectral import Unknown


class Oversized(Exception):
    """The affine maps have more entries than a bound is worth."""


@dataclass(frozen=True, eq=False)
class Occurrence:
    """One operation. Its step is ``kind(*settings, *data)``."""

    kind: type[RelaxedStep]
    settings: tuple[Any, ...]
    arguments: list[Form]
    data: list[Array]
    """Constants, with a number for each entry."""
    width: int
    first: int
    size: int
    depth: int
    term: Expression


class Ledger:
    def __init__(self, unknowns: int, most_terms: int) -> None:
        self.unknowns = unknowns
        self.entries: list[Occurrence] = []
        self._columns = unknowns
        self._owners = np.full(2 * unknowns + 64, -1)
        self._depths = np.zeros(len(self._owners), dtype=int)
        self._known: dict[Hashable, int] = {}
        self._room = most_terms

    def require(self, terms: int) -> None:
        if terms > self._room:
            raise Oversized

    def emit(
        self,
        term: Expression,
        kind: type[RelaxedStep],
        settings: tuple[Any, ...],
        arguments: Sequence[Form],
        data: Sequence[Any] = (),
        grouped: bool = False,
    ) -> Form:
        """The operation's own columns. The arguments have one shape, with any groups last."""
        shape = arguments[0].shape[: -1 if grouped else None]
        width, size = arguments[0].width if grouped else 0, math.prod(shape)
        if not size:
            return Form.constant(np.zeros(shape))
        numbers = [np.broadcast_to(np.asarray(d, dtype=float), shape).ravel() for d in data]
        key: Any = (
            kind,
            settings,
            width,
            *map(Form.key, arguments),
            *(d.tobytes() for d in numbers),
        )
        if key not in self._known:
            self._room -= size + sum(len(form.rows) for form in arguments)
            self.require(0)
            depth = 1 + max(self._depths[form.columns].max(initial=0) for form in arguments)
            flat = [form.flat() for form in arguments]
            self._known[key] = first = self._allocate(size, depth)
            self.entries.append(
                Occurrence(kind, settings, flat, numbers, width, first, size, depth, term)
            )
        return Form.of_columns(self._known[key], shape)

    def _allocate(self, size: int, depth: int) -> int:
        first, self._columns = self._columns, self._columns + size
        if self._columns > len(self._owners):
            self._owners = np.resize(self._owners, 2 * self._columns)
            self._depths = np.resize(self._depths, 2 * self._columns)
        self._owners[first : self._columns] = len(self.entries)
        self._depths[first : self._columns] = depth
        return first

    def read_by(self, form: Form) -> Iterator[tuple[Occurrence, Indices, Indices]]:
        """Each operation in a merged form, the terms that read it, and which of its entries."""
        owners = self._owners[form.columns]
        terms = (owners >= 0).nonzero()[0]
        terms = terms[owners[terms].argsort(kind="stable")]
        for some in np.split(terms, np.diff(owners[terms]).nonzero()[0] + 1) if len(terms) else ():
            entry = self.entries[owners[some[0]]]
            yield entry, some, form.columns[some] - entry.first

    def needed_by(self, roots: Sequence[Form], screens: tuple[type, ...] = ()) -> list[Occurrence]:
        """Without those that are read only through operations of the kinds in ``screens``."""
        needed = np.zeros(len(self.entries) + 1, dtype=bool)
        for root in roots:
            needed[self._owners[root.merged().columns]] = True
        for number in reversed(range(len(self.entries))):
            entered = needed[number] and self.entries[number].kind not in screens
            for form in self.entries[number].arguments if entered else ():
                needed[self._owners[form.columns]] = True
        return [entry for entry, wanted in zip(self.entries, needed, strict=False) if wanted]

    def steps(self, roots: Sequence[Form]) -> tuple[list[Any], dict[int, list[Occurrence]]]:
        """A step for each root comes last, and None stands for the unknowns. Also the operations
        of each nonlinear step."""
        families = defaultdict(list)
        for entry in self.needed_by(roots):
            alone = entry.first if entry.kind is Unknown else None
            families[entry.depth, entry.kind, entry.settings, entry.width, alone].append(entry)
        assembly = _Assembly(self.unknowns, self._columns)
        members = {}
        for key in sorted(families, key=lambda key: key[0]):
            members[assembly.add(families[key])] = families[key]
        return assembly.steps + [assembly.linear(root) for root in roots], members


class _Assembly:
    def __init__(self, unknowns: int, columns: int) -> None:
        self.steps: list[Any] = [None]
        self._sizes = {0: unknowns}
        self._step_of = np.zeros(columns, dtype=np.intp)
        self._place = np.arange(columns)
        self._known: dict[Hashable, int] = {}

    def add(self, family: list[Occurrence]) -> int:
        one, size = family[0], sum(entry.size for entry in family)
        data = (np.concatenate(d)[:, None] for d in zip(*(e.data for e in family), strict=True))
        step = one.kind(*one.settings, *data)
        forms = [joined(some) for some in zip(*(e.arguments for e in family), strict=True)]
        if one.width:
            forms = [form.take(np.arange(form.size).reshape(size, -1).T) for form in forms]
        step.sources, step.size, step.width = tuple(map(self._source, forms)), size, one.width
        columns = np.concatenate([entry.first + np.arange(entry.size) for entry in family])
        self._step_of[columns], self._place[columns] = len(self.steps), np.arange(size)
        self._sizes[len(self.steps)] = size
        self.steps.append(step)
        return len(self.steps) - 1

    def _source(self, form: Form) -> int:
        if (key := form.key()) not in self._known:
            self._known[key] = len(self.steps)
            self.steps.append(self.linear(form))
        return self._known[key]

    def linear(self, form: Form) -> Linear:
        form = form.merged()
        owners, matrices = self._step_of[form.columns], {}
        for source in np.unique(owners).tolist():
            own = owners == source
            starts = form.rows[own].searchsorted(np.arange(form.size + 1))
            entries = form.factors[own], self._place[form.columns[own]], starts
            matrices[source] = sp.csr_array(entries, (form.size, self._sizes[source]))
        return Linear(matrices, form.shift)
