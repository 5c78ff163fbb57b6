"""How much each entry of a tape matters to f."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dcmodel import clock
from dcmodel.arrays import ROUNDING, Array, Mask
from dcmodel.atoms.elementwise import SQUARE
from dcmodel.tape.kink_steps import KinkStep, LargestStep, Pair, Select
from dcmodel.tape.matrix_steps import FactorStep
from dcmodel.tape.recursion import Recursion
from dcmodel.tape.rounding import draws, magnitudes, may_cancel, rounding_errors
from dcmodel.tape.selection_steps import USUAL, WILD
from dcmodel.tape.smooth_steps import Elementwise, Product, Slopes, Source, TapeStep
from dcmodel.tape.tape import Sweep, Tape

CANCELLED = 1e-3
"""A smaller share of a path is taken to be all that other paths leave, and no chance of a trial."""


class Sensitivity(NamedTuple):
    """How strongly entries act on f, through any branch. Each field has one number an entry."""

    slope: Array
    bend: Array
    """The root of the curvature."""
    inverse_range: Array
    """1 over the move within which the expansions of the atoms above the entry hold."""

    def rates(self, scale: float) -> Array:
        """1 over the move that changes f by ``scale``, or outruns those expansions."""
        return np.maximum.reduce(
            [self.slope / scale, self.bend / np.sqrt(scale), self.inverse_range]
        )


def sensitivities(
    tape: Tape, sweep: Sweep, affine: Mask, root: int
) -> tuple[Sensitivity, Sensitivity]:
    """That of the variables on a root, and that of the affine entries where they are read by
    others. The strongest path counts, since the number of paths may be exponential."""
    paths = _Paths(tape, sweep, affine, root)
    for stage in tape.stages[::-1]:
        clock.check()
        if not isinstance(stage, Recursion):
            paths.back(stage)
            continue
        # What its steps add in the first round is carried through it in the second.
        for _ in range(2):
            edges = stage.edges({i: paths.factors(i) for i in stage.span})
            for field in paths.total:
                stage.carry(edges, field, back=True, strongest=True)
            stage.carry(np.ones(len(edges)), paths.stakes, back=True, strongest=True)
            for i in stage.span:
                paths.back(i)
    shares = paths.uncancelled() if may_cancel(tape) else 1.0
    total = paths.total[:3] * shares
    direct = paths.direct[:3] * shares
    return Sensitivity(*total[:, : tape.size]), Sensitivity(*(direct * affine))


class _Paths:
    """The three fields of `Sensitivity` for every entry: in all, and from curved readers alone.

    Where paths may cancel, a fourth has the strongest path from the entry to any other.
    """

    def __init__(self, tape: Tape, sweep: Sweep, affine: Mask, root: int) -> None:
        self._tape = tape
        self._sweep = sweep
        self._affine = affine
        self.total, self.direct = np.zeros((2, 3 + may_cancel(tape), len(affine)))
        self.total[3:] = 1.0
        self.total[0, tape.outputs[root]] = self.direct[0, tape.outputs[root]] = 1.0
        self.stakes = np.zeros(len(affine))
        """The size, in f's units, of the terms in the argument of a kink above each entry."""
        self._value = abs(sweep.work[tape.outputs[root]].item())
        self._curved = any(isinstance(step, Elementwise) and step.curved for step in tape.steps)

    @cached_property
    def _terms(self) -> Array:
        return rounding_errors(self._tape, self._sweep) / ROUNDING

    def _lasting(self, i: int) -> tuple[Any, Any]:
        step = self._tape.steps[i]
        sweep = self._sweep
        return _lasting(step, sweep.slopes[i], sweep.work, self.total[0], self._value)

    def factors(self, i: int) -> Slopes:
        """By how much each source acts on a step, whichever branch is active."""
        step = self._tape.steps[i]
        share = self._lasting(i)[0]
        if isinstance(step, KinkStep | Select):
            return self._branch_shares(step, self._sweep.slopes[i])
        return [None if s is None else share * np.abs(s) for s in self._sweep.slopes[i]]

    def uncancelled(self) -> Array:
        """The share of each entry's strongest path that the other paths leave.

        In a damped filter such as 1.8 s[t] - 0.9 s[t - 1], one path grows and their sum does not.
        """
        tape = self._tape
        rng = np.random.default_rng(0)
        trials = []
        for draw in draws(len(self._affine)):
            slopes = list(self._sweep.slopes)
            for i, step in enumerate(tape.steps):
                if isinstance(step, KinkStep | Select):
                    # An idle branch counts with any sign, and never cancels an active one.
                    idle = rng.choice([-1.1, 1.1], len(step.sources[0].positions))
                    slopes[i] = [np.where(abs(own) == 1, own, idle) for own in slopes[i]]
            trials.append(tape.pull(slopes, draw.astype(float)))
        shares = np.hypot.reduce(trials, axis=0) / self.total[3]
        return np.where(shares < CANCELLED, shares, 1.0)

    def _branch_shares(self, step: KinkStep | Select, slopes: Slopes) -> Slopes:
        """1 for each branch, but less for an idle one that is wildly far from taking over."""
        gaps = _idle_gaps(step, slopes, self._sweep.work)
        if not gaps:
            return [1.0] * len(step.sources)
        weights = np.repeat(self.total[0, step.out], step.width)
        # A kink that f reads through a slope of 0 here, as in pos(u)**2, counts as the others do.
        weights = np.where(weights > 0, weights, weights.max() or 1.0)
        gaps = [np.nan_to_num(weights * gap) for gap in gaps]
        if max(gap.max() for gap in gaps) <= WILD * self._value:
            return [1.0] * len(step.sources)
        sizes = weights * np.abs(np.repeat(self._sweep.work[step.out], step.width))
        usual = np.quantile(np.maximum(sizes, sum(gaps)), USUAL, method="lower")
        limit = WILD * max(self._value, usual) or np.inf
        return [np.fmin(limit / gap, 1.0) ** 2 for gap in gaps]

    def _pass_on(self, field: int, source: Source, amounts: Array, curved: Any) -> None:
        if not amounts.max(initial=0.0) < np.inf:
            amounts = np.where(amounts < np.inf, amounts, 0.0)
        source.raise_to(self.total[field], amounts)
        if np.any(curved) and source.read(self._affine).any():
            source.raise_to(self.direct[field], amounts * curved)

    def back(self, i: int) -> None:
        step = self._tape.steps[i]
        total = self.total
        stakes = self.stakes
        if self._sweep.held is not None:
            total[:, self._sweep.held] = 0.0
        fields = np.flatnonzero(total[:, step.out].any(axis=1)).tolist()
        curved = ~self._affine[step.out]
        if not fields or not step.reads:
            return
        if isinstance(step, Product):
            source = step.sources[0]
            for field in fields:
                own = total[field, step.out]
                if curved.any() and not curved.all():
                    self._pass_on(field, source, step.strongest(own * curved), True)
                self._pass_on(field, source, step.strongest(own), curved.all())
            if stakes[step.out].any() and not source.read(self._affine).all():
                source.raise_to(stakes, step.strongest(stakes[step.out], pattern=True))
            return
        if isinstance(step, FactorStep):
            squares = [self._sweep.slopes[i][0] ** 2]
            for field in fields:
                amounts = np.sqrt(step.pulled(squares, total[field, step.out] ** 2)).ravel()
                self._pass_on(field, step.sources[0], amounts, True)
            step.mark(stakes)
            return
        spread = partial(np.repeat, repeats=step.width) if step.width > 1 else np.asarray
        for source, factor in zip(step.sources, self.factors(i), strict=True):
            for field in fields if source.live else ():
                self._pass_on(
                    field, source, spread(total[field, step.out]) * factor, spread(curved)
                )
            if self._curved and source.live and not source.read(self._affine).all():
                at_stake = spread(stakes[step.out])
                if isinstance(step, KinkStep):
                    own = spread(total[0, step.out]) * factor * source.read(self._terms)
                    at_stake = np.maximum(at_stake, own)
                source.raise_to(stakes, at_stake)
        if isinstance(step, Elementwise):
            self._bend(step, self._lasting(i)[1])

    def _bend(self, step: Elementwise, share: Any) -> None:
        work, total = self._sweep.work, self.total
        for first, second, bend in step.curvature(work, total[0]):
            source = next(source for source in step.sources if source.positions is first)
            root_bend = np.sqrt(share * np.abs(bend)) * (first == second)
            self._pass_on(1, source, root_bend, True)
            # Along a curved kink, an entry that is flat now soon has the slope of the others.
            self._pass_on(0, source, root_bend * np.sqrt(self.stakes[step.out]), True)
            if step.atom is not SQUARE:
                self._pass_on(2, source, 1 / np.maximum(np.abs(source.read(work)), 1.0), True)


def _idle_gaps(step: KinkStep | Select, slopes: Slopes, work: Array) -> list[Array]:
    """For each source of a step that picks among them, how far its idle entries are from the
    chosen ones. The others have 0."""
    if isinstance(step, LargestStep):
        groups = step.sign * step.groups(work)
        chosen = slopes[0].reshape(-1, step.width)
        last = np.where(chosen, groups, np.inf).min(axis=1, keepdims=True)
        return [np.where(chosen, 0.0, last - groups).ravel()]
    if isinstance(step, Pair | Select):
        gaps = [np.abs(values - work[step.out]) for values in step.read(work)]
        return [0 * gaps[0], *gaps[1:]] if isinstance(step, Select) else gaps
    return []


def _lasting(
    step: TapeStep, slopes: Slopes, work: Array, weights: Array, value: float
) -> tuple[Any, Any]:
    """The shares of a root's slope and curvature that are left where it has grown as large as f.

    Near 0 both are huge, yet gone before they have changed f, so they say nothing about units.
    """
    if not (
        isinstance(step, Elementwise)
        and step.atom.pole
        and step.atom.pole[0] == 0
        and step.sources[0].live
    ):
        return 1.0, 1.0
    argument = step.sources[0].read(work)
    out = work[step.out]
    power = slopes[0] * argument / out
    share = weights[step.out] * np.abs(out) / value
    root = (power > 0) & (power < 1) & (np.abs(argument) < 1) & (share < 1)
    share = np.where(root, share, 1.0)
    power = np.where(root, power, 1.0)
    return share ** (1 / power - 1), share ** (2 / power - 1)


def saturated(tape: Tape, sweep: Sweep) -> Mask:
    """The variables on which f depends through a slope that has underflowed, as far out on exp."""
    slopes = list(sweep.slopes)
    for i, step in enumerate(tape.steps):
        if isinstance(step, Elementwise) and len(step.sources) == 1 and step.sources[0].live:
            vanished = (slopes[i][0] == 0) & (np.abs(step.sources[0].read(sweep.work)) > 1)
            slopes[i] = [np.where(vanished, 1.0, slopes[i][0])]
    seeds = np.zeros((2, len(sweep.work)))
    seeds[:, tape.outputs[0]] = 1.0
    before = magnitudes(tape, sweep.slopes, seeds[0])
    after = magnitudes(tape, slopes, seeds[1])
    return np.asarray((before == 0) & (after != 0))[: tape.size]
