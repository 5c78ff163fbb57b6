"""The records of active branches and constraints, in words. A loop's terms share one line."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dcmodel.arrays import Array, Mask, frozen
from dcmodel.atoms.conditions import WHERE
from dcmodel.atoms.matrices import NUCLEAR
from dcmodel.display.text import WIDTH
from dcmodel.display.words import GAP, first, shortened
from dcmodel.expressions.comparison import Constraint, relation_of, sides_of
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.graph import branching_of
from dcmodel.expressions.operations import atom_of
from dcmodel.expressions.pairs import has_doubled_spectrum
from dcmodel.expressions.printing import describe
from dcmodel.results.roles import Roles

_LISTED = 12
"""The most positions that a line lists."""
_NAMED = 3
"""The most branches or terms that a line spells out."""


@dataclass(frozen=True, eq=False, repr=False)
class Kink:
    """One nonsmooth term at the point. The masks are read-only."""

    term: Expression
    """The expression."""
    branches: Mask
    """``branches[j]`` marks the entries at which branch j is active, alone or in a tie.

    The branches of ``maximum`` and ``minimum`` are their arguments; of ``where``, its two sides;
    of ``abs``, ``pos`` and the 1-norm, the positive and the negative side; and of ``max``,
    ``min``, ``sum_largest`` and the inf-norm, the entries that compete. A 2-norm has one. Those
    of a matrix are its eigenvalues or singular values, counted from the end that the term takes.
    """
    tied: Mask
    """The entries that sit on their kink. For ``abs`` and the 1- and 2-norms, the zeros."""
    _roles: Callable[[Expression], Roles]

    @property
    def multiplicity(self) -> Any:
        """How many branches are active at each entry. For ``lambda_max``, how many eigenvalues."""
        counts = self.branches.reshape(-1, *self.tied.shape).sum(axis=0)
        return frozen(counts) if counts.ndim else int(counts)

    @property
    def convex(self) -> Mask:
        """The entries whose kink bends the minimised function up."""
        return self._bends[0]

    @property
    def concave(self) -> Mask:
        """Those whose kink bends it down. An entry can do both."""
        return self._bends[1]

    @cached_property
    def _bends(self) -> tuple[Mask, Mask]:
        bends = self._roles(self.term).bends(self.term)
        up, down = np.zeros((2, self.tied.size), dtype=bool) if bends is None else bends
        return frozen(up.reshape(self.tied.shape)), frozen(down.reshape(self.tied.shape))

    @cached_property
    def weights(self) -> Array:
        """The derivative of the certificate's weighted function with respect to each branch.

        It has the shape of ``branches``. It is NaN without a certificate, and for ``where``.
        """
        weights, shape = self._roles(self.term).weights(self.term), self.branches.shape
        if weights is not None and has_doubled_spectrum(self.term):
            weights = weights.reshape(len(self.branches), 2, -1).mean(axis=1)
        return frozen(np.full(shape, np.nan) if weights is None else weights.reshape(shape))

    def __repr__(self) -> str:
        return shortened(_kink_line(self), 10 * WIDTH)


@dataclass(frozen=True, eq=False, repr=False)
class Binding:
    """One constraint, or the bounds on one side of a variable, at the point."""

    constraint: Constraint
    """The constraint, or the bounds written as one."""
    active: Mask
    """The entries that hold with equality. For ``>>`` and ``<<``, the singular matrices."""
    violated: Mask
    """The entries that fail."""

    def __repr__(self) -> str:
        return shortened(_binding_line(self), 10 * WIDTH)


def _some(items: Sequence[str], total: int) -> str:
    return ", ".join([*items, GAP] if total > len(items) else items)


def _entries(mask: Mask) -> str:
    """How many entries are marked, and the positions of the first ones."""
    count = int(np.count_nonzero(mask))
    if count in (0, mask.size):
        return f"{'all' if count else 'none of'} {mask.size:,} entries"
    found = np.argwhere(mask)[: _LISTED // mask.ndim].tolist()
    listed = [str(index[0] if mask.ndim == 1 else tuple(index)) for index in found]
    return f"{count:,} of {mask.size:,} entries [{_some(listed, count)}]"


def _label(term: Expression, branch: int) -> str:
    """The branch's formula, after its number if the formula alone may not tell it apart."""
    if labels := branching_of(term).labels:
        return labels[branch]
    node = args_of(term)[branch + (op_of(term) is WHERE)]
    formula = describe(node, 30)
    return f"branch {branch} ({formula})" if GAP in formula or "<" in formula else formula


def _shares(
    branches: Mask, label: Callable[[int], str], noun: str = "entries", locate: bool = False
) -> str:
    """How often each branch is active, and with ``locate`` where the rarest one is."""
    counts = branches.reshape(len(branches), -1).sum(axis=1)
    used = np.flatnonzero(counts)
    if locate and 0 < len(used) <= _NAMED:
        *common, rarest = sorted(used.tolist(), key=lambda j: -counts[j])
        shares = [f"{label(j)} at {counts[j]:,}" for j in common]
        return " and ".join([*shares, f"{label(rarest)} at {_entries(branches[rarest])}"])
    shares = [f"{label(int(j))} at {counts[j]:,}" for j in used[: 2 * _NAMED]]
    return f"{_some(shares, len(used))} of {branches[0].size:,} {noun}"


def _finding(kink: Kink) -> str:
    term, branches, tied = kink.term, kink.branches, kink.tied
    wording = branching_of(term).wording
    if wording == "zeros":
        if tied.size > 1:
            return f"zero at {_entries(tied)}"
        if tied.all() or len(branches) == 1:
            return "zero" if tied.all() else "not zero"
        return f"its argument is {'positive' if branches[0].all() else 'negative'}"
    if getattr(atom_of(op_of(term)), "of_matrices", False):
        return _multiplicities(kink, wording)
    ties = f"; tied at {_entries(tied)}" if tied.any() else ""
    if wording == "sides" and tied.size > 1:
        if branches.all():
            return f"tied at {_entries(tied)}"
        return f"equals {_shares(branches, lambda j: _label(term, j), locate=True)}{ties}"
    if wording == "sides":
        active = np.flatnonzero(branches)
        labels = _some([_label(term, j) for j in active[:_NAMED]], len(active))
        if not tied.all():
            return f"equals {labels or 'NaN'}"
        if len(active) < len(branches):
            return f"{len(active):,} of {len(branches):,} branches tied: {labels}"
        return "both branches tied" if len(active) == 2 else f"all {len(active):,} branches tied"
    if tied.size > 1:
        flat = branches.reshape(-1, tied.size)
        return f"attained by {_shares(flat, 'index {}'.format)}{ties}"
    return f"attained by {_entries(branches.squeeze())}{', tied' if tied.all() else ''}"


def _multiplicities(kink: Kink, noun: str) -> str:
    counts = np.ravel(kink.multiplicity)
    if not kink.tied.any():
        return f"its {noun} do not tie"
    if kink.tied.size > 1:
        return f"{noun} tie at {_entries(kink.tied)}, with up to {counts.max():,} active"
    if atom_of(op_of(kink.term)) is NUCLEAR:
        return f"some of its {noun} are zero"
    return f"multiplicity {counts[0]:,} of {len(kink.branches):,} {noun}"


def _kink_line(kink: Kink) -> str:
    return f"{describe(kink.term, 60)}: {_finding(kink)}"


def _kink_family(kinks: Sequence[Kink]) -> str:
    wording, total = branching_of(kinks[0].term).wording, sum(kink.tied.size for kink in kinks)
    noun = "terms" if total == len(kinks) else "entries"
    line = f"{len(kinks):,} terms like {describe(kinks[-1].term, 50)}: "
    if wording == "sides":
        branches = np.hstack([k.branches.reshape(len(k.branches), -1) for k in kinks])
        line += f"{_shares(branches, 'branch {}'.format, noun)}; "
    tied = [kink for kink in kinks if kink.tied.any()]
    line += f"{'zero' if wording == 'zeros' else 'tied'} at "
    line += f"{sum(int(kink.tied.sum()) for kink in tied) or 'none'} of {total:,} {noun}"
    named = _some([describe(kink.term, 40) for kink in tied[:_NAMED]], len(tied))
    return f"{line}: {named}" if tied else line


def _binding_line(binding: Binding) -> str:
    active, violated = binding.active, binding.violated
    if active.size == 1:
        state = "violated" if violated.all() else "active" if active.all() else "not active"
    else:
        state = f"active at {_entries(active)}"
        state += f"; violated at {_entries(violated)}" if violated.any() else ""
    return f"{describe(binding.constraint, 60)}: {state}"


def _binding_family(bindings: Sequence[Binding]) -> str:
    parts = []
    for word in ("violated", "active"):
        if some := [one for one in bindings if getattr(one, word).any()]:
            named = [describe(one.constraint, 40) for one in some[:_NAMED]]
            parts.append(f"{len(some):,} {word}: {_some(named, len(some))}")
    opening = f"{len(bindings):,} constraints like {describe(bindings[-1].constraint, 50)}"
    return f"{opening}: {'; '.join(parts) or 'none active'}"


def _kink_kind(kink: Kink) -> Hashable:
    return op_of(kink.term).name, len(args_of(kink.term))


def _binding_kind(binding: Binding) -> Hashable:
    constraint = binding.constraint
    return relation_of(constraint), getattr(op_of(sides_of(constraint)[0]), "name", None)


def _lines(
    records: Sequence[Any],
    kind: Callable[[Any], Hashable],
    single: Callable[[Any], str],
    family: Callable[[Sequence[Any]], str],
    most: int,
) -> list[str]:
    """A line for each record if they all fit, and otherwise one for each kind that is common."""
    if len(records) <= most:
        return [single(record) for record in records]
    kinds: dict[Hashable, list[Any]] = {}
    for record in records:
        kinds.setdefault(kind(record), []).append(record)
    groups: list[list[Any]] = []
    for group in kinds.values():
        groups += [group] if len(group) > _NAMED else [[record] for record in group]
    lines = [family(group) if len(group) > 1 else single(group[0]) for group in groups[:most]]
    return first(lines, len(lines) + sum(map(len, groups[most:])))


def kink_lines(kinks: Sequence[Kink], most: int) -> list[str]:
    return _lines(kinks, _kink_kind, _kink_line, _kink_family, most)


def binding_lines(bindings: Sequence[Binding], most: int) -> list[str]:
    return _lines(bindings, _binding_kind, _binding_line, _binding_family, most)
