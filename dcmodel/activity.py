"""Which branches of the user's kinks, and which constraints, are active at a point.

There is one test for all of them, the certificate's: two quantities are tied if their gap is at
most the radius times the slope of their difference. So the units of a term do not matter.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dcmodel import display
from dcmodel.arrays import ROUNDING, Array, Mask, frozen, sketch
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions import (
    Constraint,
    Expression,
    Variable,
    as_constraints,
    as_expression,
    describe,
    ops,
    smooth,
    topological,
    variables_of,
)
from dcmodel.formulation import Instance
from dcmodel.oracle.tape import Tape
from dcmodel.starts import split

_KINKS = ("abs", "pos", "maximum", "minimum", "where")
_REDUCTIONS = ("max", "min", "sum_largest", "norm1", "norm2", "norminf")
MOST_COMPARISONS = 10_000_000
"""Among a great many ties, only the first few leaders are compared with the rest."""


@dataclass(frozen=True, eq=False, repr=False)
class Kink:
    """One nonsmooth term at the point. The masks are read-only."""

    term: Expression
    branches: Mask
    """``branches[j]`` marks the entries at which branch j is active, alone or in a tie.

    The branches of ``maximum`` and ``minimum`` are their arguments; of ``where``, its two sides;
    of ``abs``, ``pos`` and the 1-norm, the positive and the negative side; and of ``max``,
    ``min``, ``sum_largest`` and the inf-norm, the entries that compete. A 2-norm has one.
    """
    tied: Mask
    """The entries that sit on their kink. For ``abs`` and the 1- and 2-norms, the zeros."""

    def __repr__(self) -> str:
        return display.kink_text(self)


@dataclass(frozen=True, eq=False, repr=False)
class Binding:
    """One constraint, or the bounds on one side of a variable, at the point."""

    constraint: Constraint
    active: Mask
    """The entries that hold with equality."""
    violated: Mask

    def __repr__(self) -> str:
        return display.binding_text(self)


@dataclass(frozen=True, eq=False, repr=False)
class Activity:
    """What is active at a result's point. Index it by a term or a constraint for its record.

    >>> import dcmodel as dc
    >>> x = dc.Variable(name="x")
    >>> errors = abs(x - [1, 2, 7])
    >>> result = dc.Problem(dc.Minimize(dc.sum(errors))).solve()
    >>> result.active[errors]
    abs(x - [1, 2, 7]): zero at 1 of 3 entries [1]
    >>> result.active[errors].tied
    array([False,  True, False])
    """

    kinks: tuple[Kink, ...]
    """The objective's, with inner terms before the outer ones."""
    constraints: tuple[Binding, ...]
    bounds: tuple[Binding, ...]
    _site: Site
    _unexamined: int = 0

    @property
    def radius(self) -> float:
        """Two branches count as tied if a move of this length could make them equal."""
        return self._site.radius

    def __iter__(self) -> Iterator[Kink | Binding]:
        return iter((*self.kinks, *self.constraints, *self.bounds))

    def __len__(self) -> int:
        return len(self.kinks) + len(self.constraints) + len(self.bounds)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, int | np.integer | slice):
            return tuple(self)[key]
        if isinstance(key, str):
            raise InvalidType(f"Index by the term or the constraint itself, not by {key!r:.60}.")
        if isinstance(key, Constraint) or getattr(key, "is_Relational", False) is True:
            if known := [one for one in self.constraints if one.constraint is key]:
                return known[0]
            (constraint,) = as_constraints(key)
            require_known(self._site.instance, [constraint._left, constraint._right])
            return self._site.examine([], [constraint])[1][0]
        term = as_expression(key)
        if not _is_kink(term):
            raise InvalidValue(
                f"{describe(term)} is not itself a kink. Index by the abs, max, min, norm or where "
                "inside it, or go through result.active.kinks."
            )
        require_known(self._site.instance, [term])
        return (
            next((k for k in self.kinks if k.term is term), None)
            or (self._site.examine([term], [])[0][0])
        )

    def __repr__(self) -> str:
        return display.activity_text(self)

    def _repr_html_(self) -> str:
        return display.activity_html(self)


def require_known(instance: Instance, expressions: Sequence[Expression]) -> None:
    known = {variable._key for variable in instance.formulation.variables}
    if strangers := [v.name for v in variables_of(expressions) if v._key not in known]:
        raise InvalidValue(
            f"{strangers[0]} is not a variable of this problem. Use one that appears in its "
            "objective or constraints."
        )


def _is_kink(node: Expression) -> bool:
    op = node._op
    if isinstance(op, ops.Reduce):
        return op.name in _REDUCTIONS
    # The root of a sum of squares is a 2-norm.
    return op is smooth.SQRT or (isinstance(op, ops.Plain) and op.name in _KINKS)


class Site(NamedTuple):
    """A point of a problem, with the distance within which things count as equal."""

    instance: Instance
    point: Array
    radius: float

    def activity(self, externals: bool) -> Activity:
        """Without ``externals``, whatever needs a call of the user's function is left out."""
        formulation = self.instance.formulation
        sides = [side for c in formulation.constraints for side in (c._left, c._right)]
        live: set[int] = set()
        barred: set[int] = set()
        for node in topological([formulation.objective, *sides]):
            below = [id(arg) for arg in node._args]
            if isinstance(node, Variable) or not live.isdisjoint(below):
                live.add(id(node))
            if (isinstance(node._op, ops.External) and not externals) or barred.intersection(below):
                barred.add(id(node))
        terms = _terms(formulation.objective, live)
        kinks, constraints = self.examine(
            [term for term in terms if id(term) not in barred],
            [c for c in formulation.constraints if barred.isdisjoint((id(c._left), id(c._right)))],
        )
        unexamined = len(terms) + len(formulation.constraints) - len(kinks) - len(constraints)
        kinks = [k for k in kinks if k.term._op is not smooth.SQRT or k.tied.any()]
        return Activity(tuple(kinks), tuple(constraints), self._bounds(), self, unexamined)

    def _bounds(self) -> tuple[Binding, ...]:
        variables, found = self.instance.formulation.variables, []
        for variable, value in zip(variables, split(variables, self.point), strict=True):
            for relation, side in zip((">=", "<="), variable.bounds or (None, None), strict=True):
                if side is not None:
                    active = frozen(np.abs(value - side) <= self.radius)
                    never = frozen(np.zeros(variable.shape, dtype=bool))
                    found.append(Binding(Constraint(variable, relation, side), active, never))
        return tuple(found)

    def examine(
        self, terms: Sequence[Expression], constraints: Sequence[Constraint]
    ) -> tuple[list[Kink], list[Binding]]:
        """The records of some terms and constraints, from one evaluation."""
        roots = [root for term in terms for root in _inputs(term)]
        roots += [side for c in constraints for side in (c._left, c._right)]
        if not roots:
            return [], []
        with np.errstate(all="ignore"):
            jets = _Jets(self, roots)
            kinks = [Kink(term, *map(frozen, jets.masks(term))) for term in terms]
            return kinks, [jets.binding(constraint) for constraint in constraints]


def _terms(objective: Expression, live: set[int]) -> list[Expression]:
    """The kinks that depend on a variable. A where with a fixed mask is none."""
    return [
        node
        for node in topological(objective)
        if _is_kink(node)
        and id(node._args[0] if node._op is ops.WHERE else node) in live
        and node.size
    ]


def _logic(condition: Expression) -> list[Expression]:
    """The nodes of a condition, down to its comparisons and masks, with arguments first."""
    stops: set[int] = set()
    seen, pending = set(), [condition]
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            if node._op in (ops.AND, ops.OR, ops.NOT):
                pending += node._args
            else:
                stops.update(map(id, node._args))
    return topological(condition, stops - seen)


def _inputs(term: Expression) -> Sequence[Expression]:
    """The expressions whose values decide a kink."""
    if term._op is not ops.WHERE:
        return [term] if term._op is smooth.SQRT else term._args
    return [
        root
        for node in _logic(term._args[0])
        if node._op not in (ops.AND, ops.OR, ops.NOT)
        for root in (node._args if node._op in (ops.LESS, ops.LESS_EQUAL) else [node])
    ]


class _Jets:
    """Expressions at the point. Along one added last axis lie a value and then its slopes."""

    def __init__(self, site: Site, roots: Sequence[Expression]) -> None:
        roots = list({id(root): root for root in roots}.values())
        tape = Tape(roots, site.instance.formulation.variables)
        sweep = tape.forward(tape.blank(site.instance.values), site.point)
        wanted, tangent = np.concatenate(tape.outputs), np.zeros(len(sweep.work))
        columns = [sweep.work[wanted]]
        for direction in sketch(tape.size).T:
            tangent[: tape.size] = direction
            for step, slopes in zip(tape.steps, sweep.slopes, strict=True):
                step.push(slopes, tangent)
            # An infinite slope would tie everything.
            columns.append(np.nan_to_num(tangent[wanted], posinf=0.0, neginf=0.0))
        table, start = np.column_stack(columns), 0
        self._radius, self._zero, self._of = site.radius, np.zeros(len(columns)), {}
        for root in roots:
            self._of[id(root)] = table[start : start + root.size].reshape(*root.shape, len(columns))
            start += root.size

    def _tied(self, first: Array, second: Array) -> Mask:
        difference = first - second
        gap, slope = np.abs(difference[..., 0]), np.hypot.reduce(difference[..., 1:], -1, initial=0)
        rounding = 8 * ROUNDING * np.minimum(np.abs(first[..., 0]), np.abs(second[..., 0]))
        return np.asarray(gap <= self._radius * slope + rounding)

    def masks(self, term: Expression) -> tuple[Array, Array]:
        """`Kink.branches` and `Kink.tied`."""
        op, name = term._op, term._op.name
        if name == "where":
            truth = np.broadcast_to(self._truth(term._args[0]), term.shape)
            return np.array([truth > 0, truth < 1]), np.asarray(truth == 0.5)
        jets = [self._of[id(root)] for root in _inputs(term)]
        if name in ("abs", "pos", "norm1"):
            zero, value = self._tied(jets[0], self._zero), jets[0][..., 0]
            return np.array([zero | (value > 0), zero | (value < 0)]), zero
        if name in ("maximum", "minimum"):
            rivals = np.array(np.broadcast_arrays(*jets))
            return self._largest(rivals if name == "maximum" else -rivals, 1)
        axes = () if name == "sqrt" else op.axes
        moved = np.moveaxis(jets[0], axes, range(len(axes)))
        rivals = moved.reshape(-1, *term.shape, len(self._zero))
        if name in ("sqrt", "norm2"):
            zero = np.asarray(self._tied(rivals, self._zero).all(axis=0))
            return np.ones((1, *term.shape), dtype=bool), zero
        signs = np.copysign(1.0, rivals[..., :1]) if name == "norminf" else 1 - 2 * (name == "min")
        active, tied = self._largest(signs * rivals, op.count)
        if name == "norminf":
            tied = tied | self._tied(rivals, self._zero).all(axis=0)
        return active.reshape(moved.shape[:-1]), tied

    def _largest(self, rivals: Array, count: int) -> tuple[Array, Array]:
        """The ``count`` largest rivals along the first axis with their ties, and where any tie.

        A rival must be able to catch up with each one ahead of it. Testing the leader alone would
        leave it to rounding which of several that is, and let in the near twins of the others.
        """
        ranking = np.argsort(-rivals[..., 0], axis=0, kind="stable")
        ranked = np.take_along_axis(rivals, ranking[..., None], axis=0)
        running, place, last, spent = np.ones(ranking.shape, dtype=bool), count, len(ranked), 0
        while place < last and spent < MOST_COMPARISONS:
            running[place:last] &= self._tied(ranked[place:last], ranked[place - 1])
            spent += ranked[place:last].size
            last = np.flatnonzero(running.reshape(len(running), -1).any(axis=1))[-1] + 1
            place += 1
        active = np.empty_like(running)
        np.put_along_axis(active, ranking, running, axis=0)
        return active, np.asarray(active.sum(axis=0) > count)

    def _truth(self, condition: Expression) -> Array:
        """1 where the condition holds, 0 where it fails, and one half where it flips."""
        truths: dict[int, Any] = {}
        for node in _logic(condition):
            if node._op in (ops.LESS, ops.LESS_EQUAL):
                left, right = (self._of[id(arg)] for arg in node._args)
                flips = self._tied(left, right) & (left - right)[..., 1:].any(axis=-1)
                truth = np.where(flips, 0.5, node._op.evaluate(left[..., 0], right[..., 0]))
            elif node._op is ops.NOT:
                truth = 1 - truths[id(node._args[0])]
            elif node._op in (ops.AND, ops.OR):
                combine = np.minimum if node._op is ops.AND else np.maximum
                truth = combine(*(truths[id(arg)] for arg in node._args))
            else:
                truth = self._of[id(node)][..., 0]
            truths[id(node)] = truth
        return np.asarray(truths[id(condition)])

    def binding(self, constraint: Constraint) -> Binding:
        smaller, larger = (self._of[id(side)] for side in constraint._ascending())
        active = self._tied(smaller, larger)
        slack = (smaller[..., 0] < larger[..., 0]) & (constraint._relation != "==")
        return Binding(constraint, frozen(active), frozen(~(active | slack)))
