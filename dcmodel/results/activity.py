"""Which branches of the user's kinks, and which constraints, are active at a point.

There is one test for all of them, the certificate's: two quantities are tied if their gap is at
most the radius times the slope of their difference. So the units of a term do not matter.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import ROUNDING, Array, frozen, row_lengths, sketch
from dcmodel.atoms.conditions import WHERE
from dcmodel.branches.branch_model import distance_to_tie
from dcmodel.display import extras
from dcmodel.display.notebook import as_html
from dcmodel.display.text import as_text
from dcmodel.display.words import Summary, first, number, shortened
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions.black_box import External
from dcmodel.expressions.comparison import Constraint, sides_of
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression, args_of, op_of
from dcmodel.expressions.graph import branching_of, topological, variables_of
from dcmodel.expressions.leaves import Variable, key_of
from dcmodel.expressions.printing import describe
from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.starts import split
from dcmodel.model.scaling import Scaling
from dcmodel.optimality.certificate import Certificate
from dcmodel.results.active_records import Binding, Kink, binding_lines, kink_lines
from dcmodel.results.jets import Jets, compared, deciders
from dcmodel.results.kink_table import kink_table
from dcmodel.results.roles import Roles
from dcmodel.syntax.constraints import as_constraints
from dcmodel.tolerances import ROUNDOFF_MARGIN

EXACT_SLOPES = 20_000_000
"""Distances use whole gradients up to this many numbers, and a sketch of them beyond."""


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
    """A `Kink` for each of the objective's, with inner terms before the outer ones."""
    constraints: tuple[Binding, ...]
    """A `Binding` for each constraint."""
    bounds: tuple[Binding, ...]
    """One for each bounded side of each variable."""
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
                f"{describe(term)} is not itself a kink with branches. Index by one inside it, or "
                "go through result.active.kinks. External terms, spectral_abscissa and "
                "spectral_radius have none, since only cuts model them."
            )
        require_known(self._site.instance, [term])
        return (
            next((k for k in self.kinks if k.term is term), None)
            or (self._site.examine([term], [])[0][0])
        )

    def to_dataframe(self) -> Any:
        """A pandas table with one row for each entry of each kink, and these columns.

        term, entry, tied
            The term as text, the entry's index, and whether it sits on the kink.
        role
            ``convex``, ``concave``, ``both`` or ``none``; for `where`, ``unknown``.
        branch
            The active branch. In a tie, the one with the most weight.
        distance
            How far x must move to reach the kink, to first order. In a large model, an estimate.
        weight
            How hard the entry pulls on the solution; with 0 it decides nothing. For `abs` it is the
            signed multiplier of the argument, and otherwise the weight of the branches that vary.
        branch_weights
            If several branches are active, as in a minimax fit, a dict of their weights.
        """
        extras.pandas()
        distances = self._site.distances([kink.term for kink in self.kinks])
        return kink_table(self.kinks, distances, self._site.live)

    def __repr__(self) -> str:
        return as_text(self._summary())

    def _repr_html_(self) -> str:
        return as_html(self._summary())

    def _summary(self) -> Summary:
        lines = self._fields(most=20, slack=True)
        note = "" if lines else "The model shows no kinks, constraints or bounds."
        return Summary(f"Active within radius {number(self.radius, 2)}", lines, note=note)

    def _fields(self, most: int, slack: bool) -> list[tuple[str, list[str]]]:
        """The lines by label. Without ``slack``, constraints that play no part are left out."""
        found = [("kinks", kink_lines(self.kinks, most))]
        for label, bindings in (("constraints", self.constraints), ("bounds", self.bounds)):
            shown = [one for one in bindings if slack or one.active.any() or one.violated.any()]
            listed = bindings if len(shown) > most else shown
            lines = binding_lines(listed, most)
            found.append((label, lines or ["none active"] * bool(bindings)))
        variables = self._site.instance.formulation.variables
        if whole := [shortened(v.name, 24) for v in variables if np.any(v.integer)]:
            found.append(
                (
                    "whole",
                    [f"{', '.join(first(whole[:most], len(whole)))}: held for weights and duals"],
                )
            )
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


@dataclass(frozen=True, eq=False)
class Site:
    """A point of a problem, with the distance within which things count as equal."""

    instance: Instance
    point: Array
    weights: Array
    """Of the penalty."""
    certificate: Certificate | None
    radius: float
    ball: Scaling
    """The scaling in which the radius is measured."""

    def activity(self, externals: bool) -> Activity:
        """Without ``externals``, whatever needs a call of the user's function is left out."""
        formulation = self.instance.formulation
        barred: set[int] = set()
        for node in self._nodes:
            below = [id(arg) for arg in args_of(node)]
            if (isinstance(op_of(node), External) and not externals) or barred.intersection(below):
                barred.add(id(node))
        terms = _terms(formulation.objective, self.live)
        kinks, constraints = self.examine(
            [term for term in terms if id(term) not in barred],
            [c for c in formulation.constraints if barred.isdisjoint(map(id, sides_of(c)))],
        )
        unexamined = len(terms) + len(formulation.constraints) - len(kinks) - len(constraints)
        kinks = [k for k in kinks if not branching_of(k.term).only_at_zero or k.tied.any()]
        return Activity(tuple(kinks), tuple(constraints), self.bounds(), self, unexamined)

    def bounds(self) -> tuple[Binding, ...]:
        variables, found = self.instance.formulation.variables, []
        rates = row_lengths(self.ball.scale_gradient(sp.eye_array(len(self.point), format="csr")))
        parts = (split(variables, flat) for flat in (self.point, rates))
        for variable, value, rate in zip(variables, *parts, strict=True):
            for relation, side in zip((">=", "<="), variable.bounds or (None, None), strict=True):
                if side is not None:
                    active = frozen(
                        distance_to_tie(
                            np.abs(value - side), rate, ROUNDOFF_MARGIN * ROUNDING * np.abs(value)
                        )
                        <= self.radius
                    )
                    never = frozen(np.zeros(variable.shape, dtype=bool))
                    found.append(Binding(Constraint(variable, relation, side), active, never))
        return tuple(found)

    def examine(
        self, terms: Sequence[Expression], constraints: Sequence[Constraint]
    ) -> tuple[list[Kink], list[Binding]]:
        """The records of some terms and constraints, from one evaluation."""
        roots = [root for term in terms for root in deciders(term)]
        sides = list(map(compared, constraints))
        roots += [side for pair in sides for side in pair]
        if not roots:
            return [], []
        with np.errstate(all="ignore"):
            jets = self._jets(roots, self.ball.directions(len(self.point)))
            masks = [map(frozen, jets.masks(term)[:2]) for term in terms]
            kinks = [
                Kink(t, next(m), next(m), self.roles) for t, m in zip(terms, masks, strict=True)
            ]
            return kinks, list(map(jets.binding, constraints, sides))

    def _jets(self, roots: Sequence[Expression], directions: Array) -> Jets:
        return Jets(self.instance, self.point, self.radius, roots, directions)

    def distances(self, terms: Sequence[Expression]) -> list[Array]:
        """Each entry's distance from its kink to first order, in the user's variables."""
        roots, size = [root for term in terms for root in deciders(term)], len(self.point)
        if not roots:
            return []
        exact = size * (size + sum(node.size for node in topological(roots))) <= EXACT_SLOPES
        with np.errstate(all="ignore"):
            jets = self._jets(roots, np.eye(size) if exact else sketch(size))
            return [np.asarray(jets.masks(term)[2]) for term in terms]

    def roles(self, term: Expression) -> Roles:
        if id(term) not in self._own_terms:
            raise InvalidValue(
                f"{describe(term)} is not a term of this problem, so it has no role or weight. "
                "Index by the very expression that the model was built from, or go through "
                "result.active.kinks."
            )
        return self._roles

    @cached_property
    def _own_terms(self) -> set[int]:
        formulation = self.instance.formulation
        return set(map(id, topological([formulation.objective, *formulation.residuals])))

    @cached_property
    def _roles(self) -> Roles:
        function = self.instance.function(self.weights)
        with np.errstate(all="ignore"):
            branches = function.branch_model(function.sample(self.point), np.inf)
        return Roles(function, branches, self.certificate)

    @cached_property
    def live(self) -> set[int]:
        """The nodes of the problem that depend on a variable."""
        live: set[int] = set()
        for node in self._nodes:
            if isinstance(node, Variable) or not live.isdisjoint(map(id, args_of(node))):
                live.add(id(node))
        return live

    @property
    def _nodes(self) -> list[Expression]:
        formulation = self.instance.formulation
        sides = [side for c in formulation.constraints for side in sides_of(c)]
        return topological([formulation.objective, *sides])

    def __getstate__(self) -> dict[str, Any]:
        """The fields, without what has been worked out from them."""
        return {field.name: getattr(self, field.name) for field in fields(self)}


def _terms(objective: Expression, live: set[int]) -> list[Expression]:
    """The kinks that depend on a variable. A where with a fixed mask is none."""
    return [
        node
        for node in topological(objective)
        if branching_of(node) and id(deciders(node)[0] if op_of(node) is WHERE else node) in live
        if node.size
    ]
