"""Active branches and constraints in words. The terms that a loop built share one line."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dcmodel.arrays import Mask
from dcmodel.atoms.conditions import WHERE
from dcmodel.display.words import GAP, first
from dcmodel.expressions.comparison import relation_of, sides_of
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.graph import branching_of
from dcmodel.expressions.printing import describe

if TYPE_CHECKING:
    from dcmodel.activity import Activity, Binding, Kink

_LISTED = 12
"""The most positions that a line lists."""
_NAMED = 3
"""The most branches or terms that a line spells out."""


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


def kink_line(kink: Kink) -> str:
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


def binding_line(binding: Binding) -> str:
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


def fields(activity: Activity, most: int, slack: bool) -> list[tuple[str, list[str]]]:
    """The lines by label. Without ``slack``, constraints that play no part are left out."""
    found = [("kinks", _lines(activity.kinks, _kink_kind, kink_line, _kink_family, most))]
    for label, bindings in (("constraints", activity.constraints), ("bounds", activity.bounds)):
        shown = [one for one in bindings if slack or one.active.any() or one.violated.any()]
        listed = bindings if len(shown) > most else shown
        lines = _lines(listed, _binding_kind, binding_line, _binding_family, most)
        found.append((label, lines or ["none active"] * bool(bindings)))
    if activity._unexamined:
        found.append(("external", ["see result.active for the terms that need a call"]))
    return [(label, lines) for label, lines in found if lines]
