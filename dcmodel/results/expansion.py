"""f around a centre with every kink kept, in the user's variables, as two parts."""

from collections import Counter
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dcmodel.arrays import Array
from dcmodel.atoms.conditions import WHERE
from dcmodel.atoms.stability import SPECTRAL_ABSCISSA, SPECTRAL_RADIUS
from dcmodel.branches.assembly import branch_model
from dcmodel.branches.branch_model import BranchModel
from dcmodel.branches.split import concave_links
from dcmodel.display.words import LINES, counted, first
from dcmodel.driver.snapshot_buffer import SnapshotData
from dcmodel.expressions.black_box import External
from dcmodel.expressions.expression import Expression, op_of
from dcmodel.expressions.graph import topological, variables_of
from dcmodel.expressions.operations import atom_of
from dcmodel.expressions.printing import describe
from dcmodel.formulation.formulation import Instance
from dcmodel.model.local_model import in_scaling
from dcmodel.model.scaling import Scaling
from dcmodel.oracle.function import Function
from dcmodel.results.nearby import Nearby, nearby, net_factors
from dcmodel.results.roles import Roles
from dcmodel.tape.tape import Tape


class Census(NamedTuple):
    """The kinks of a model, and the lines that name their terms."""

    name: str
    """Of the function that was minimised."""
    up: int
    down: int
    up_lines: list[str]
    down_lines: list[str]
    hidden_lines: list[str]


class Expansion:
    """It is worked out on first use, from the centre alone, and never calls the user's function."""

    def __init__(
        self, instance: Instance, snapshot: SnapshotData, radius: float, ball: Scaling
    ) -> None:
        """The centre lies on the kinks within ``radius`` of it, measured in ``ball``."""
        self._radius, self._ball = radius, ball
        assert snapshot.elements[0].sample is not None
        self._instance, self._subject = instance, snapshot.subject
        self._centre, self._sweep = snapshot.elements[0].sample.point, snapshot.sweep

    @cached_property
    def _function(self) -> Function:
        return self._instance.minimised(self._subject)

    @cached_property
    def known(self) -> bool:
        """Whether it shows anything that cuts do not: f has exact kinks, or no hidden ones."""
        function = self._function
        if function.external and self._sweep is None:
            return False
        return not function.hidden_kinks or not self.branches.shared.all()

    @cached_property
    def mixed(self) -> bool:
        return self._function.hidden_kinks

    @cached_property
    def branches(self) -> BranchModel:
        with np.errstate(all="ignore"):
            sweep = self._sweep or self._function.sample(self._centre).sweep
            assert sweep is not None
            return branch_model(self._function.program.kink_graph, sweep, np.inf)

    @cached_property
    def concave_links(self) -> Array:
        with np.errstate(all="ignore"):
            return concave_links(self.branches)

    @cached_property
    def factors(self) -> Array:
        """For each row, the factor with which its kink bends f up at the centre."""
        with np.errstate(all="ignore"):
            return net_factors(self._function, self.branches)

    def at(self, step: Array) -> tuple[float, float]:
        """The whole and its concave part."""
        branches = self.branches
        with np.errstate(all="ignore"):
            nodes = branches.changes(step)[0]
            whole = branches.root_slope @ step + branches.root_links @ nodes
            return float(whole) + 0.0, float(self.concave_links @ nodes) + 0.0

    def _written(self) -> set[int]:
        """The ids of the user's own terms, which those of the penalty are not."""
        formulation = self._instance.formulation
        return set(map(id, topological([formulation.objective, *formulation.residuals])))

    @cached_property
    def nearby(self) -> Nearby:
        if self.branches.shared.all():
            return Nearby([], [])
        with np.errstate(all="ignore"):
            tied = in_scaling(self.branches, self._ball).tied(self._radius)
            return nearby(self._function, self.branches, tied, self._written())

    @cached_property
    def census(self) -> Census:
        program, written = self._function.program, self._written()
        counts: list[list[tuple[Expression, int]]] = [[], []]
        if self.known:
            roles = Roles(self._function, self.branches)
            for term in program.tape.provenance.terms:
                if (bends := roles.bends(term)) is not None:
                    for side, entries in zip(counts, bends, strict=True):
                        side += [(term, int(entries.sum()))] * bool(entries.any())
        nodes = topological(program.roots[0])
        hidden = [describe(node, 60) for node in nodes if _hides(node, program.tape)]
        return Census(
            self._instance.name(self._subject),
            sum(count for _, count in counts[0]),
            sum(count for _, count in counts[1]),
            _lines(counts[0], written),
            _lines(counts[1], written),
            first(hidden[:LINES], len(hidden)),
        )

    def __getstate__(self) -> dict[str, Any]:
        """Without the graph, whose external terms may not pickle."""
        names = ["known", "mixed", "census", *["branches", "factors", "nearby"] * self.known]
        return {name: getattr(self, name) for name in names}


def _hides(node: Expression, tape: Tape) -> bool:
    if op_of(node) is WHERE:
        return id(node) in tape.provenance.selections
    by_cuts = atom_of(op_of(node)) in (SPECTRAL_ABSCISSA, SPECTRAL_RADIUS)
    return (by_cuts or isinstance(op_of(node), External)) and bool(variables_of([node]))


def _lines(counts: list[tuple[Expression, int]], written: set[int]) -> list[str]:
    """A line for each term if they all fit, and otherwise one for each atom."""
    own = [(term, count) for term, count in counts if id(term) in written]
    totals: Counter[Any] = Counter()
    groups: dict[Any, list[Expression]] = {}
    for term, count in own:
        key = id(term) if len(own) <= LINES else op_of(term).name
        totals[key] += count
        groups.setdefault(key, []).append(term)
    lines = [
        f"{totals[key]:,} in {counted(len(terms), 'term') + ' like ' if len(terms) > 1 else ''}"
        + describe(terms[0], 60)
        for key, terms in groups.items()
    ]
    added = sum(count for term, count in counts if id(term) not in written)
    return lines + [f"{added:,} in the penalty on the constraints"] * bool(added)
