"""How much each entry of a tape matters to f."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dcmodel import clock
from dcmodel.arrays import ROUNDING, Array, Indices, Mask, finite, where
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
WIDE = 1000
"""With more outputs, it pays to leave out the fields that are 0."""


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


class Sensitivities(NamedTuple):
    of_variables: Sensitivity
    entries: Indices
    """The affine entries that others read."""
    of_entries: Sensitivity
    """Theirs, through those readers alone."""


class Reading(NamedTuple):
    """What is known of a live source when compiling."""

    number: int
    source: Source
    curved: Mask | None
    """Which of its readers are not affine, if some are and it has affine entries."""
    deep: bool
    """Whether curvature may lie beneath it."""


def readings(tape: Tape, affine: Mask) -> list[list[Reading]]:
    """Those of each step."""
    bends = any(isinstance(step, Elementwise) and step.curved for step in tape.steps)
    found = []
    for step in tape.steps:
        curved = ~affine[step.out].repeat(step.width)
        own = []
        for k, source in enumerate(step.sources):
            if source.live:
                flat = int(np.count_nonzero(source.read(affine)))
                wanted = curved if flat and np.count_nonzero(curved) else None
                own.append(Reading(k, source, wanted, bends and flat < len(source.positions)))
        found.append(own)
    return found


def sensitivities(
    tape: Tape, sweep: Sweep, affine: Mask, known: list[list[Reading]], root: int
) -> Sensitivities:
    """Those on a root. The strongest path counts, since the number of paths may be exponential."""
    paths = _Paths(tape, sweep, known, root)
    for stage in tape.stages[::-1]:
        clock.check()
        if not isinstance(stage, Recursion):
            paths.back(stage)
            continue
        # What its steps add in the first round is carried through it in the second.
        for _ in range(2):
            edges = stage.edges({i: paths.factors(i, paths.lasting(i)[0]) for i in stage.span})
            for field in paths.total:
                stage.carry(edges, field, back=True, strongest=True)
            stage.carry(np.ones(len(edges)), paths.stakes, back=True, strongest=True)
            for i in stage.span:
                paths.back(i)
    entries = where(affine & paths.direct[:3].any(axis=0))
    total = paths.total[:3, : tape.size]
    direct = paths.direct[:3, entries]
    if may_cancel(tape):
        shares = paths.uncancelled()
        total, direct = total * shares[: tape.size], direct * shares[entries]
    return Sensitivities(Sensitivity(*total.copy()), entries, Sensitivity(*direct))


class _Paths:
    """The three fields of `Sensitivity` for every entry: in all, and from curved readers alone.

    Where paths may cancel, a fourth has the strongest path from the entry to any other.
    """

    def __init__(self, tape: Tape, sweep: Sweep, known: list[list[Reading]], root: int) -> None:
        self._tape = tape
        self._sweep = sweep
        self._readings = known
        self.total, self.direct = np.zeros((2, 3 + may_cancel(tape), len(sweep.work)))
        self.total[3:] = 1.0
        self.total[0, tape.outputs[root]] = self.direct[0, tape.outputs[root]] = 1.0
        self.stakes = np.zeros(len(sweep.work))
        """The size, in f's units, of the terms in the argument of a kink above each entry."""
        self._value = abs(sweep.work[tape.outputs[root]].item())

    @cached_property
    def _terms(self) -> Array:
        return rounding_errors(self._tape, self._sweep) / ROUNDING

    def lasting(self, i: int) -> tuple[Any, Any]:
        step = self._tape.steps[i]
        sweep = self._sweep
        return _lasting(step, sweep.slopes[i], sweep.work, self.total[0], self._value)

    def factors(self, i: int, share: Any) -> Slopes:
        """By how much each source acts on a step, whichever branch is active."""
        step = self._tape.steps[i]
        if isinstance(step, KinkStep | Select):
            return self._branch_shares(step, self._sweep.slopes[i])
        return [None if s is None else share * abs(s) for s in self._sweep.slopes[i]]

    def uncancelled(self) -> Array:
        """The share of each entry's strongest path that the other paths leave.

        In a damped filter such as 1.8 s[t] - 0.9 s[t - 1], one path grows and their sum does not.
        """
        tape = self._tape
        rng = np.random.default_rng(0)
        trials = []
        for draw in draws(len(self.stakes)):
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
        gaps = [np.fmax(np.minimum(weights * gap, 1e300), 0.0) for gap in gaps]
        if max(gap.max() for gap in gaps) <= WILD * self._value:
            return [1.0] * len(step.sources)
        sizes = weights * np.abs(np.repeat(self._sweep.work[step.out], step.width))
        usual = np.quantile(np.maximum(sizes, sum(gaps)), USUAL, method="lower")
        limit = WILD * max(self._value, usual) or np.inf
        return [np.fmin(limit / gap, 1.0) ** 2 for gap in gaps]

    def _pass_on(self, fields: Any, source: Source, amounts: Array, curved: Any) -> None:
        """``curved`` marks the readers that are not affine, or is None if that does not matter."""
        amounts = finite(amounts)
        source.raise_to(self.total[fields], amounts)
        if curved is not None:
            source.raise_to(self.direct[fields], amounts * curved)

    def back(self, i: int) -> None:
        step = self._tape.steps[i]
        total = self.total
        stakes = self.stakes
        if self._sweep.held is not None:
            total[:, self._sweep.held] = 0.0
        fields = slice(len(total))
        if step.out.stop - step.out.start > WIDE or isinstance(step, Product | FactorStep):
            fields = slice(
                max(np.flatnonzero(total[:, step.out].any(axis=1)).tolist(), default=-1) + 1
            )
        if not fields.stop or not self._readings[i]:
            return
        if isinstance(step, Product):
            self._through_product(step, fields.stop, self._readings[i][0])
        elif isinstance(step, FactorStep):
            squares = [self._sweep.slopes[i][0] ** 2]
            for field in range(fields.stop):
                amounts = np.sqrt(step.pulled(squares, total[field, step.out] ** 2)).ravel()
                self._pass_on(field, step.sources[0], amounts, True)
            step.mark(stakes)
        else:
            share, bend_share = self.lasting(i)
            factors = self.factors(i, share)
            own, at_stake = total[fields, step.out].copy(), stakes[step.out]
            if step.width > 1:
                own, at_stake = own.repeat(step.width, axis=1), at_stake.repeat(step.width)
            for k, source, curved, deep in self._readings[i]:
                amounts = own * factors[k]
                self._pass_on(fields, source, amounts, curved)
                if deep and isinstance(step, KinkStep):
                    source.raise_to(
                        stakes, np.maximum(at_stake, amounts[0] * source.read(self._terms))
                    )
                elif deep:
                    source.raise_to(stakes, at_stake)
            if isinstance(step, Elementwise) and step.curved:
                self._bend(step, bend_share)

    def _through_product(self, step: Product, fields: int, reading: Reading) -> None:
        _, source, curved, deep = reading
        mixed = curved is not None and not curved.all()
        for field in range(fields):
            own = self.total[field, step.out]
            if own.any():
                if mixed and curved is not None:
                    self._pass_on(field, source, step.strongest(own * curved), True)
                whole = None if curved is None or mixed else True
                self._pass_on(field, source, step.strongest(own), whole)
        if deep and self.stakes[step.out].any():
            source.raise_to(self.stakes, step.strongest(self.stakes[step.out], pattern=True))

    def _bend(self, step: Elementwise, share: Any) -> None:
        work = self._sweep.work
        for first, second, bend in step.curvature(work, self.total[0]):
            source = next(source for source in step.sources if source.positions is first)
            amounts = np.zeros((2 if step.atom is SQUARE else 3, len(first)))
            amounts[1] = np.sqrt(share * np.abs(bend)) * (first == second)
            # Along a curved kink, an entry that is flat now soon has the slope of the others.
            amounts[0] = amounts[1] * np.sqrt(self.stakes[step.out])
            if step.atom is not SQUARE:
                amounts[2] = 1 / np.maximum(np.abs(source.read(work)), 1.0)
            self._pass_on(slice(len(amounts)), source, amounts, True)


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
