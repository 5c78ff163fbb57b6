"""The kinks on which a centre lies, the nearest others, and how sharply each bends f.

A kink is worth the jump in f's slope across it, along its normal: the derivative of f with respect
to the kink's value, times the length of the difference between the gradients of its two branches.
"""

from typing import Any, NamedTuple

import numpy as np

from dcmodel.arrays import Array, Indices, Mask, row_lengths
from dcmodel.branches.branch_model import BranchModel
from dcmodel.display.words import first, number, subscript
from dcmodel.expressions.expression import Expression, op_of
from dcmodel.expressions.printing import describe
from dcmodel.model.choices import rival_gradients
from dcmodel.oracle.function import Function
from dcmodel.tape.provenance import Trace

TERMS = 3
"""The most terms whose active kinks are listed."""
SHORTLIST = 50
"""So many rows get exact gradients, after a ranking by the model's sketch of them."""
CANCELLED = 1e-9
"""A kink that enters with both signs bends nothing if this share of its two factors is left."""


class Nearby(NamedTuple):
    """The lines of a printed model."""

    active: list[str]
    nearest: list[str]


class _Place(NamedTuple):
    """Where a term of the user's went among the kinks of the tape."""

    term: Expression
    trace: Trace
    kinks: Indices
    first_rows: Indices


def nearby(function: Function, branches: BranchModel, tied: Mask, written: set[int]) -> Nearby:
    """``tied`` marks the rows on a kink, and ``written`` has the ids of the user's own terms."""
    survey = _Survey(function, branches, written)
    return Nearby(survey.active(tied), survey.nearest(tied))


class _Survey:
    def __init__(self, function: Function, branches: BranchModel, written: set[int]) -> None:
        graph, provenance = function.program.kink_graph, function.program.tape.provenance
        self._branches, self._height = branches, graph.height
        self._tape_rows = branches.ids % graph.height
        # A polyhedral kink is reached when an idle branch catches up.
        idle = ~branches.polyhedral | (branches.active == 0)
        self._rows = np.flatnonzero(idle & ~branches.shared[branches.owner])
        self._kinks = np.zeros(len(branches.owner), dtype=np.intp)
        self._kinks[self._rows] = graph.owners[self._tape_rows[self._rows]]
        self._factors = net_factors(function, branches)
        self._places = [
            _Place(term, trace, *found)
            for term in provenance.terms
            if id(term) in written
            for trace in provenance.traces(term)
            if (found := graph.kinks_at(trace.outputs))
        ]
        # Terms that were merged into one kink go by the outermost, and the penalty's by -1.
        self._place_of = np.full(len(graph.outputs), -1)
        for i, place in enumerate(self._places):
            self._place_of[place.kinks] = i

    def active(self, tied: Mask) -> list[str]:
        """For each term, or each atom if they are many, the number tied and the sharpest."""
        branches, rows = self._branches, self._rows[tied[self._rows]]
        sketched = row_lengths(branches.tangents[rows] - branches.tangents[branches.rivals[rows]])
        rows = rows[np.argsort(-np.abs(self._factors[rows]) * sketched, kind="stable")]
        places = self._place_of[self._kinks[rows]]
        groups: dict[Any, list[int]] = {}
        distinct = list(dict.fromkeys(places.tolist()))
        for place in distinct:
            by_atom = len(distinct) > TERMS and place >= 0
            key = op_of(self._places[place].term).name if by_atom else place
            groups.setdefault(key, []).append(place)
        shown = list(groups.values())[:TERMS]
        lines = [self._group(rows[np.isin(places, group)], len(group)) for group in shown]
        return first(lines, len(groups))

    def _group(self, rows: Indices, terms: int) -> str:
        count, shortlist = len(np.unique(self._kinks[rows])), rows[:SHORTLIST]
        jumps = self._factors[shortlist] * self._measured(shortlist)[1]
        best = int(np.argmax(np.nan_to_num(np.abs(jumps))))
        row = int(shortlist[best])
        term = f"{terms:,} terms like " * (terms > 1) + self._term(row)
        rivals, entry = len(np.unique(self._tape_rows[rows])), self._entry(row)
        if count == 1 and rivals > 1 and self._branches.polyhedral[row]:
            term += f", where {rivals:,} more branches tie with the active one"
        which = entry or ("it" if count == 1 else "one")
        if rivals > 1 and np.isfinite(jumps[best]):
            which = f"the sharpest, {entry}," if entry else "the sharpest"
        return f"{count:,} in {term}: {which} {self._bend(row, jumps[best])}"

    def nearest(self, tied: Mask) -> list[str]:
        """The next kink that bends f up, and the next that bends it down."""
        distances, found = self._branches.distances, []
        tied = np.isin(self._tape_rows, self._tape_rows[tied])  # In either of a kink's nodes.
        rows = self._rows[~tied[self._rows] & np.isfinite(distances[self._rows])]
        for sign in (1, -1):
            own = rows[sign * self._factors[rows] > 0]
            own = own[np.argsort(distances[own], kind="stable")[:SHORTLIST]]
            if len(own):
                exact, slopes = self._measured(own)
                best = int(np.argmin(exact))
                found.append((exact[best], int(own[best]), slopes[best]))
        lines = []
        for distance, row, slope in sorted(found):
            name = " of ".join(filter(None, [self._entry(row), self._term(row)]))
            bend = self._bend(row, self._factors[row] * slope)
            lines.append(f"{number(distance, 3)} away, {name} {bend}")
        return lines

    def _measured(self, rows: Indices) -> tuple[Array, Array]:
        """Each row's distance, and the slope of its gap. A norm or an eigenvalue has none."""
        branches = self._branches
        flat = branches.polyhedral[rows]
        slopes = np.full(len(rows), np.nan)
        if flat.any():
            slopes[flat] = row_lengths(rival_gradients(branches, branches.active, rows[flat]))
        gaps = np.abs(branches.offsets[rows] - branches.offsets[branches.rivals[rows]])
        return np.where(slopes > 0, gaps / slopes, branches.distances[rows]), slopes

    def _bend(self, row: int, jump: float) -> str:
        if not self._factors[row] or jump == 0:
            return "bends nothing by itself"
        size = f" by {number(abs(jump), 3)}" if np.isfinite(jump) else ""
        return f"bends {'up' if self._factors[row] > 0 else 'down'}{size}"

    def _place(self, row: int) -> _Place | None:
        index = self._place_of[self._kinks[row]]
        return self._places[index] if index >= 0 else None

    def _term(self, row: int) -> str:
        place = self._place(row)
        return describe(place.term, 40) if place else "the penalty on the constraints"

    def _entry(self, row: int) -> str:
        """The entry of the term, and the branch if it has more than two. It may be empty."""
        if (place := self._place(row)) is None:
            return ""
        index = tuple(np.argwhere(place.kinks == self._kinks[row])[0])
        words = [f"entry {subscript(index)}"] if place.kinks.size > 1 else []
        if self._branches.polyhedral[row]:
            marked = 1.0 * (np.arange(self._height) == self._tape_rows[row])
            hits = place.trace.gather(marked, place.first_rows)[(slice(None), *index)]
            if len(hits) > 2 and hits.any():
                words.insert(0, f"branch {np.argmax(hits)}")
        return " of ".join(words)


def net_factors(function: Function, branches: BranchModel) -> Array:
    """For each row, the factor with which its kink bends f up, over both of the kink's nodes."""
    tape_rows = branches.ids % function.program.kink_graph.height
    own = branches.node_adjoints(branches.active) * ~branches.shared
    signed = np.where(branches.concave, -own, own)[branches.owner]
    net, gross = (np.bincount(tape_rows, part)[tape_rows] for part in (signed, np.abs(signed)))
    return np.where(np.abs(net) > CANCELLED * gross, net, 0.0)
