"""Which branches of the user's kinks, and which constraints, are active at a point.

There is one test for all of them, the certificate's: two quantities are tied if their gap is at
most the radius times the slope of their difference. So the units of a term do not matter.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import ROUNDING, Array, Mask, frozen, row_lengths
from dcmodel.atoms.conditions import AND, LESS, LESS_EQUAL, NOT, OR, WHERE
from dcmodel.display.notebook import as_html
from dcmodel.display.text import as_text
from dcmodel.display.words import Summary, number
from dcmodel.driver.formulation import Instance
from dcmodel.driver.starts import split
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions.black_box import External
from dcmodel.expressions.comparison import Constraint, ascending, relation_of, sides_of
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.graph import branching_of, topological, variables_of
from dcmodel.expressions.leaves import Variable, key_of
from dcmodel.expressions.printing import describe
from dcmodel.model.frame import Frame
from dcmodel.oracle.branches import distance_to_tie
from dcmodel.oracle.function import BLUR
from dcmodel.oracle.influence import rounding_errors
from dcmodel.oracle.tape import Tape
from dcmodel.results.active_records import Binding, Kink, binding_lines, kink_lines
from dcmodel.syntax.constraints import as_constraints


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
            require_known(self._site.instance, sides_of(constraint))
            return self._site.examine([], [constraint])[1][0]
        term = as_expression(key)
        if not branching_of(term):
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
        return as_text(self._summary())

    def _repr_html_(self) -> str:
        return as_html(self._summary())

    def _summary(self) -> Summary:
        fields = self._fields(most=20, slack=True)
        note = "" if fields else "The model shows no kinks, constraints or bounds."
        return Summary(f"Active within radius {number(self.radius, 2)}", fields, note=note)

    def _fields(self, most: int, slack: bool) -> list[tuple[str, list[str]]]:
        """The lines by label. Without ``slack``, constraints that play no part are left out."""
        found = [("kinks", kink_lines(self.kinks, most))]
        for label, bindings in (("constraints", self.constraints), ("bounds", self.bounds)):
            shown = [one for one in bindings if slack or one.active.any() or one.violated.any()]
            listed = bindings if len(shown) > most else shown
            lines = binding_lines(listed, most)
            found.append((label, lines or ["none active"] * bool(bindings)))
        if self._unexamined:
            found.append(("external", ["see result.active for the terms that need a call"]))
        return [(label, lines) for label, lines in found if lines]


def require_known(instance: Instance, expressions: Sequence[Expression]) -> None:
    known = {key_of(variable) for variable in instance.formulation.variables}
    if strangers := [v.name for v in variables_of(expressions) if key_of(v) not in known]:
        raise InvalidValue(
            f"{strangers[0]} is not a variable of this problem. Use one that appears in its "
            "objective or constraints."
        )


class Site(NamedTuple):
    """A point of a problem, with the distance within which things count as equal."""

    instance: Instance
    point: Array
    radius: float
    ball: Frame
    """The frame in which the radius is measured."""

    def activity(self, externals: bool) -> Activity:
        """Without ``externals``, whatever needs a call of the user's function is left out."""
        formulation = self.instance.formulation
        sides = [side for c in formulation.constraints for side in sides_of(c)]
        live: set[int] = set()
        barred: set[int] = set()
        for node in topological([formulation.objective, *sides]):
            below = [id(arg) for arg in args_of(node)]
            if isinstance(node, Variable) or not live.isdisjoint(below):
                live.add(id(node))
            if (isinstance(op_of(node), External) and not externals) or barred.intersection(below):
                barred.add(id(node))
        terms = _terms(formulation.objective, live)
        kinks, constraints = self.examine(
            [term for term in terms if id(term) not in barred],
            [c for c in formulation.constraints if barred.isdisjoint(map(id, sides_of(c)))],
        )
        unexamined = len(terms) + len(formulation.constraints) - len(kinks) - len(constraints)
        kinks = [k for k in kinks if not branching_of(k.term).only_at_zero or k.tied.any()]
        return Activity(tuple(kinks), tuple(constraints), self._bounds(), self, unexamined)

    def _bounds(self) -> tuple[Binding, ...]:
        variables, found = self.instance.formulation.variables, []
        rates = row_lengths(self.ball.slopes(sp.eye_array(len(self.point), format="csr")))
        parts = (split(variables, flat) for flat in (self.point, rates))
        for variable, value, rate in zip(variables, *parts, strict=True):
            for relation, side in zip((">=", "<="), variable.bounds or (None, None), strict=True):
                if side is not None:
                    active = frozen(
                        distance_to_tie(np.abs(value - side), rate, BLUR * ROUNDING * np.abs(value))
                        <= self.radius
                    )
                    never = frozen(np.zeros(variable.shape, dtype=bool))
                    found.append(Binding(Constraint(variable, relation, side), active, never))
        return tuple(found)

    def examine(
        self, terms: Sequence[Expression], constraints: Sequence[Constraint]
    ) -> tuple[list[Kink], list[Binding]]:
        """The records of some terms and constraints, from one evaluation."""
        roots = [root for term in terms for root in _inputs(term)]
        roots += [side for c in constraints for side in sides_of(c)]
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
        if branching_of(node) and id(_inputs(node)[0] if op_of(node) is WHERE else node) in live
        if node.size
    ]


def _inputs(term: Expression) -> Sequence[Expression]:
    """The expressions whose values decide a kink."""
    if op_of(term) is WHERE:
        return args_of(term)[:1]
    return [term] if branching_of(term).only_at_zero else args_of(term)


_CONDITIONS = (LESS, LESS_EQUAL, AND, OR, NOT)


class _Jets:
    """Expressions at the point. Along one added last axis lie a value, its blur, and its slopes."""

    def __init__(self, site: Site, roots: Sequence[Expression]) -> None:
        roots = list({id(root): root for root in roots}.values())
        # A condition is decided by the sides of its comparisons.
        self._logic = [n for n in topological(roots) if op_of(n) in _CONDITIONS]
        roots += [arg for node in self._logic for arg in args_of(node)]
        tape = Tape(roots, site.instance.formulation.variables)
        sweep = tape.forward(tape.blank(site.instance.values), site.point)
        wanted, tangent = np.concatenate(tape.outputs), np.zeros(len(sweep.work))
        columns = [sweep.work[wanted], BLUR * rounding_errors(tape, sweep)[wanted]]
        for direction in site.ball.directions(tape.size).T:
            tangent[: tape.size] = direction
            for step, slopes in zip(tape.steps, sweep.slopes, strict=True):
                step.push(slopes, tangent)
            # An infinite slope would tie everything.
            columns.append(np.nan_to_num(tangent[wanted], posinf=0.0, neginf=0.0))
        table, start = np.column_stack(columns), 0
        self._radius, self._of = site.radius, {}
        for root in roots:
            self._of[id(root)] = table[start : start + root.size].reshape(*root.shape, len(columns))
            start += root.size
        for node in self._logic:
            self._of[id(node)] = self._truth(node)

    def _tied(self, first: Array, second: Array) -> Mask:
        difference = first - second
        gap, slope = np.abs(difference[..., 0]), np.hypot.reduce(difference[..., 2:], -1, initial=0)
        blur = np.abs(first[..., 1]) + np.abs(second[..., 1])
        return np.asarray(distance_to_tie(gap, slope, blur) <= self._radius)

    def masks(self, term: Expression) -> tuple[Array, Array]:
        """`Kink.branches` and `Kink.tied`."""
        jets = [self._of[id(root)] for root in _inputs(term)]
        return branching_of(term).masks(self._tied, term, *jets)

    def _truth(self, node: Expression) -> Array:
        """1 where a condition holds, 0 where it fails, and one half where it flips."""
        op, jets = op_of(node), [self._of[id(arg)] for arg in args_of(node)]
        truth = op.evaluate(*(jet[..., 0] for jet in jets))
        if op in (LESS, LESS_EQUAL):
            flips = self._tied(*jets) & np.subtract(*jets)[..., 2:].any(axis=-1)
            truth = np.where(flips, 0.5, truth)
        return np.asarray(truth)[..., None]

    def binding(self, constraint: Constraint) -> Binding:
        smaller, larger = (self._of[id(side)] for side in ascending(constraint))
        active = self._tied(smaller, larger)
        slack = (smaller[..., 0] < larger[..., 0]) & (relation_of(constraint) != "==")
        return Binding(constraint, frozen(active), frozen(~(active | slack)))
