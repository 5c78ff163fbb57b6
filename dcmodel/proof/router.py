"""From a problem to its route: convexity, the tree or the lifted model."""

from dataclasses import replace

import numpy as np

from dcmodel import clock
from dcmodel.arrays import Array, Mask
from dcmodel.formulation.starts import Start
from dcmodel.proof import narrowing, reasons
from dcmodel.proof.approximation import Approximation
from dcmodel.proof.guessing import Guesser
from dcmodel.proof.incumbent import Incumbent, Unbounded
from dcmodel.proof.lifted import Lifted
from dcmodel.proof.lifted_route import LiftedSearch
from dcmodel.proof.narrowing import unbounded
from dcmodel.proof.recognition import lowered
from dcmodel.proof.tree_route import TreeSearch
from dcmodel.proof.whitening import (
    Coordinates,
    loosely_bounded,
    nearly_dependent,
    typical_argument,
    whitened,
)
from dcmodel.relaxation.convexity import is_convex
from dcmodel.relaxation.ledger import Oversized
from dcmodel.relaxation.propagation import without_dominated
from dcmodel.relaxation.relaxed import LoweredProblem, Relaxation
from dcmodel.relaxation.second_lowering import Unboundable
from dcmodel.relaxation.spectral import Unknown

ALWAYS_TREE, FEW_UNKNOWNS, MOST_FOR_TREE = 4, 8, 30
"""Each unknown multiplies the boxes by 3 to 5, unless the relaxation is nearly exact."""
BINARIES_EACH = 3
"""With few unknowns, the lifted model may have so many binaries of its own for each."""
TRIALS = (4.0, 8), (30.0, 60)
"""Under loose bounds, a box around the best point is searched first: of so many times the size of
the arguments, for so many batches."""
FIRST_TRY, GUESSING = 3.0, 10.0
"""After so many seconds of lifted models, up to so many go to local means."""
LONG_SEARCH = 100
"""The batches after which a search is taken to be long."""


class Router:
    """Its methods return why there is no proof, or nothing. Limits end them by an exception."""

    def __init__(self, incumbent: Incumbent, start: Start) -> None:
        self._incumbent = incumbent
        self._guess = Guesser(incumbent, start)
        self._lowered: LoweredProblem

    @property
    def _centre(self) -> Array:
        return self._incumbent.centre(self._guess.start)

    def run(self) -> str:
        incumbent, options = self._incumbent, self._incumbent.options
        start = self._guess.start
        if not incumbent.external:
            incumbent.take(incumbent.whole_point(start.point))
        elif start.chosen.any() and incumbent.whole.any():
            incumbent.descend(start)
        if options.starts is not None or options.hops:
            self._guess.from_many_starts(
                1 if options.starts is None else options.starts, options.hops
            )
        try:
            self._lowered = lowered(incumbent.instance)
        except (Unboundable, Oversized) as error:
            self._guess.thoroughly(None)
            return reasons.unboundable(*error.args) if error.args else reasons.TOO_LARGE
        relaxation = self._lowered.relaxation
        externals = [i for i, step in relaxation.nonlinear if isinstance(step, Unknown)]
        if externals or options.globally is False:
            self._guess.thoroughly(relaxation)
            return (
                reasons.external(self._lowered.term(externals[0]))
                if externals
                else reasons.NOT_ASKED
            )
        if nearly_dependent(relaxation):
            self._guess.thoroughly(relaxation)
            return reasons.NEARLY_DEPENDENT
        if self._solved_as_convex(relaxation):
            return ""
        narrower = narrowing.by_propagation(relaxation, incumbent)
        return "" if narrower is None else self._search(narrower)

    def _solved_as_convex(self, relaxation: Relaxation) -> bool:
        incumbent = self._incumbent
        if incumbent.whole.any():
            return False
        if not (incumbent.instance.formulation.known_convex or is_convex(relaxation)):
            return False
        incumbent.descend(self._guess.start, to_the_end=True)
        outcome = incumbent.outcome
        if outcome is None or outcome.stop.certificate is None:
            return False
        incumbent.gap = replace(incumbent.gap, rounding=2 * outcome.tolerance)
        incumbent.report(incumbent.value - outcome.tolerance)
        return True

    def _search(self, relaxation: Relaxation) -> str:
        size = _dimension(relaxation)
        # HiGHS needs no bounds on an integer, and can tell when it runs off.
        if size > ALWAYS_TREE or (unbounded(relaxation) & relaxation.whole).any():
            lifted = Lifted(relaxation, relaxation.root, Approximation())
            if _suits(lifted, relaxation, size):
                reason = self._by_lifting(relaxation, lifted)
                most = FEW_UNKNOWNS if relaxation.whole.any() else MOST_FOR_TREE
                if self._incumbent.closed or size > most:
                    return reason
        return self._by_tree(relaxation)

    def _by_lifting(self, relaxation: Relaxation, lifted: Lifted) -> str:
        incumbent = self._incumbent
        if lifted.nonconvex and relaxation.whole.any():
            self._guess.thoroughly(relaxation)
        if lifted.lacking or lifted.nonconvex or (not lifted.exact and unbounded(relaxation).any()):
            self._guess.once(relaxation, brief=False)
            if (narrower := narrowing.by_propagation(relaxation, incumbent)) is None:
                return ""
            relaxation = narrower
        if lifted.lacking:
            bounds = without_dominated(relaxation, self._centre, unbounded(relaxation))
            relaxation = narrowing.by_programs(relaxation.within(*bounds), incumbent.value)
            lifted = Lifted(relaxation, relaxation.root, Approximation())
        search = LiftedSearch(relaxation, incumbent)
        if relaxation.whole.any() and not lifted.exact:
            # Few tangents give poor points, so a search that is going to be long needs a guess.
            with clock.for_at_most(min(FIRST_TRY, clock.remaining() / 4)):
                search.run()
            if search.going:
                with clock.for_at_most(min(GUESSING, clock.remaining() / 2)):
                    self._guess.thoroughly(relaxation)
        search.run()
        if incumbent.closed:
            return ""
        if lifted.lacking and unbounded(relaxation).any():
            trial = narrowing.trial_box(relaxation, self._centre)
            LiftedSearch(trial, incumbent, proves=False).run()
            return reasons.missing_bounds(incumbent.instance.formulation.layout, relaxation, trial)
        if search.unbounded:
            self._guess.once(relaxation, brief=False)
            if incumbent.point is not None:
                raise Unbounded
        self._guess.thoroughly(relaxation)
        if search.big_m:
            return reasons.BIG_M
        return self._pole(relaxation) or (
            reasons.WEAK_RELAXATION if lifted.nonconvex else reasons.NO_PROGRESS
        )

    def _by_tree(self, relaxation: Relaxation) -> str:
        incumbent = self._incumbent
        if (loose := loosely_bounded(relaxation, self._centre)).any():
            self._guess.once(relaxation, brief=True)
            if (narrower := narrowing.by_propagation(relaxation, incumbent)) is None:
                return ""
            relaxation = narrower.within(*without_dominated(narrower, self._centre, loose))
        coordinates = self._bounded(relaxation, *TRIALS[0])
        if unbounded(coordinates.relaxation).any():
            relaxation = narrowing.by_programs(relaxation, incumbent.value)
            coordinates = self._bounded(relaxation, *TRIALS[1])
        if unbounded(coordinates.relaxation).any():
            trial = narrowing.trial_box(relaxation, self._centre)
            plain = whitened(trial, self._centre, np.zeros_like(loose))
            TreeSearch(trial, plain, incumbent, proves=False).run(LONG_SEARCH)
            self._guess.thoroughly(relaxation)
            return reasons.missing_bounds(incumbent.instance.formulation.layout, relaxation, trial)
        search, level = TreeSearch(relaxation, coordinates, incumbent), incumbent.value
        search.run(LONG_SEARCH)
        if search.going and loose.any():  # The poor points far away may have hidden the good ones.
            self._try_nearby(relaxation, loose, *TRIALS[1])
            if incumbent.value < level and coordinates.loose.any():
                search.clip(narrowing.by_far_field(coordinates, incumbent.value).relaxation)
        search.run()
        if incumbent.closed:
            return ""
        self._guess.thoroughly(relaxation)
        return self._pole(relaxation) or reasons.NO_PROGRESS

    def _bounded(self, relaxation: Relaxation, reach: float, batches: int) -> Coordinates:
        """The tree's unknowns. Loose bounds are drawn in, after a better point has been sought."""
        if not (loose := loosely_bounded(relaxation, self._centre)).any():
            return whitened(relaxation, self._centre, loose)
        self._try_nearby(relaxation, loose, reach, batches)
        coordinates = whitened(relaxation, self._centre, loose)
        return narrowing.by_far_field(coordinates, self._incumbent.value)

    def _try_nearby(self, relaxation: Relaxation, loose: Mask, reach: float, batches: int) -> None:
        coordinates = whitened(relaxation, self._centre, loose)
        near = coordinates.within(
            reach * typical_argument(relaxation, self._centre), coordinates.loose
        )
        TreeSearch(relaxation, near, self._incumbent, proves=False).run(batches)

    def _pole(self, relaxation: Relaxation) -> str:
        return "" if self._incumbent.bound > -np.inf else reasons.pole(self._lowered, relaxation)


def _dimension(relaxation: Relaxation) -> float:
    """The number of unknowns for the tree. A whole one with fewer than eight values counts less."""
    width = relaxation.upper - relaxation.lower
    return float(np.where(relaxation.whole, np.log2(width + 1) / 3, width > 0).clip(0, 1).sum())


def _suits(lifted: Lifted, relaxation: Relaxation, size: float) -> bool:
    """Whether the lifted model is likely to be quicker than the tree."""
    if size <= FEW_UNKNOWNS:
        few = not lifted.nonconvex and lifted.sheet.binaries <= BINARIES_EACH * size
        return few and (size > ALWAYS_TREE or lifted.exact)
    if size > MOST_FOR_TREE or np.count_nonzero(relaxation.whole) > FEW_UNKNOWNS:
        return True
    return lifted.nonconvex <= size
