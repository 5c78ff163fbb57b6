"""The nonsmooth steps of a tape.

The rule for ties: one fixed generic direction is pushed through the whole tape, and every tied
step takes the branch that is active just along it. All steps then agree on one smooth piece of
the function, so the reverse sweep gives a limit of true gradients, which is a Clarke subgradient
(Kakade and Lee, 2018; Khan and Barton, 2015).
"""

from collections.abc import Iterator

import numpy as np

from dcmodel.arrays import Array, Indices, Mask, Triplets, row_lengths
from dcmodel.expressions.atom import Atom
from dcmodel.kinks.kinds import LARGEST, NORM
from dcmodel.kinks.nodes import Kind
from dcmodel.tape.smooth_steps import Slopes, TapeStep


class KinkStep(TapeStep):
    """A step whose output is ``sign`` times a convex function of its branches."""

    sign = 1.0
    kind: Kind = LARGEST
    count = 1

    def branches(self) -> tuple[Indices, Array]:
        """The positions of the branches, one row for each output, and the sign of each column."""
        positions = self.sources[0].positions.reshape(-1, self.width)
        return positions, np.full(self.width, self.sign)

    def weights(self, slopes: Slopes) -> Array:
        """The weight that ``slopes`` gives each branch, in the layout of ``branches``."""
        return np.asarray(slopes[0], dtype=float).reshape(-1, self.width)

    def weighted(self, weights: Array, signed: bool) -> Slopes:
        """The inverse of `weights`. Unless ``signed``, branches of opposite signs do not cancel."""
        return (weights.ravel(),)

    def only(self, slopes: Slopes, branches: Mask) -> Slopes:
        """The slopes through some of the branches alone, marked in the layout of ``branches``."""
        return (slopes[0] * branches.ravel(),)


class Abs(KinkStep):
    def forward(self, work: Array) -> tuple[Slopes, bool]:
        argument = self.sources[0].read(work)
        np.abs(argument, out=work[self.out])
        return (np.copysign(1.0, argument),), bool(np.count_nonzero(argument) < len(argument))

    def follow(self, work: Array, tangent: Array, slopes: Slopes) -> Slopes:
        source = self.sources[0]
        along = np.where(source.read(tangent) < 0, -1.0, 1.0)
        return (np.where(source.read(work) == 0, along, slopes[0]),)

    def branches(self) -> tuple[Indices, Array]:
        return np.repeat(self.sources[0].positions[:, None], 2, axis=1), np.array([1.0, -1.0])

    def weights(self, slopes: Slopes) -> Array:
        return np.array([slopes[0] > 0, slopes[0] < 0], dtype=float).T

    def weighted(self, weights: Array, signed: bool) -> Slopes:
        difference = weights[:, 0] - weights[:, 1]
        return (difference if signed else np.where(difference == 0, weights[:, 0], difference),)

    def only(self, slopes: Slopes, branches: Mask) -> Slopes:
        return (slopes[0] * branches[:, 0],)


class Pair(KinkStep):
    """The elementwise maximum of two sources, or with ``sign`` -1 their minimum."""

    def __init__(self, sign: float) -> None:
        self.sign = sign

    def _wins(self, first: Array, second: Array) -> Array:
        return first >= second if self.sign > 0 else first <= second

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        first, second = self.read(work)
        (np.maximum if self.sign > 0 else np.minimum)(first, second, out=work[self.out])
        wins = self._wins(first, second)
        return (wins, ~wins), bool(np.count_nonzero(first == second))

    def follow(self, work: Array, tangent: Array, slopes: Slopes) -> Slopes:
        first, second = self.read(work)
        wins = np.where(first == second, self._wins(*self.read(tangent)), slopes[0])
        return wins, ~wins

    def branches(self) -> tuple[Indices, Array]:
        return np.column_stack([s.positions for s in self.sources]), np.full(2, self.sign)

    def weights(self, slopes: Slopes) -> Array:
        return np.array(slopes, dtype=float).T

    def weighted(self, weights: Array, signed: bool) -> Slopes:
        return weights[:, 0], weights[:, 1]

    def only(self, slopes: Slopes, branches: Mask) -> Slopes:
        return slopes[0] * branches[:, 0], slopes[1] * branches[:, 1]


class LargestStep(KinkStep):
    """The sum of the ``count`` largest entries of each group, or of the smallest."""

    def __init__(self, sign: float, count: int) -> None:
        self.sign = sign
        self.count = count

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        groups = self.sign * self.groups(work)
        if self.count == 1:
            largest = groups.max(axis=1, keepdims=True)
        else:
            largest = np.partition(groups, -self.count, axis=1)[:, -self.count :]
        work[self.out] = self.sign * largest.sum(axis=1)
        chosen = groups >= largest[:, :1]
        return (chosen.ravel(),), np.count_nonzero(chosen) != self.count * len(groups)

    def follow(self, work: Array, tangent: Array, slopes: Slopes) -> Slopes:
        order = np.lexsort((self.sign * self.groups(tangent), self.sign * self.groups(work)))
        chosen = np.zeros(order.shape, dtype=bool)
        np.put_along_axis(chosen, order[:, -self.count :], True, axis=1)
        return (chosen.ravel(),)


class NormStep(KinkStep):
    """The 2-norm of each group."""

    kind = NORM

    @property
    def curved(self) -> bool:
        return True

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        groups = self.groups(work)
        work[self.out] = lengths = row_lengths(groups)
        return (_directions(groups, lengths),), not lengths.all()

    def follow(self, work: Array, tangent: Array, slopes: Slopes) -> Slopes:
        moves = self.groups(tangent)
        at_zero = np.repeat(work[self.out] == 0, self.width)
        return (np.where(at_zero, _directions(moves, row_lengths(moves)), slopes[0]),)

    def curvature(self, work: Array, adjoint: Array) -> Iterator[Triplets]:
        # (I - nn')/|r|, in which the rank-one part is the square of the output's own change.
        bend = adjoint[self.out] / work[self.out]
        positions = self.sources[0].positions
        outputs = np.arange(self.out.start, self.out.stop)
        yield positions, positions, np.repeat(bend, self.width)
        yield outputs, outputs, -bend

    def spans(self, work: Array) -> Iterator[tuple[Indices, Array]]:
        yield self.sources[0].positions, np.repeat(work[self.out], self.width)
        yield np.arange(self.out.start, self.out.stop), work[self.out]


def _directions(groups: Array, lengths: Array) -> Array:
    return (groups / np.where(lengths == 0, 1.0, lengths)[:, None]).ravel()


class ConditionStep(TapeStep):
    """A step whose outputs are 0 or 1.

    A condition has no slope, so its entries of the tangent hold its truth along the tangent.
    """

    def __init__(self, op: Atom) -> None:
        self.op = op

    def push(self, slopes: Slopes, tangent: Array) -> None:
        """Leave the truth that ``follow`` wrote."""

    def pull(self, slopes: Slopes, adjoint: Array, guarded: bool) -> None:
        """Pass nothing back."""


class Compare(ConditionStep):
    def forward(self, work: Array) -> tuple[Slopes, bool]:
        left, right = self.read(work)
        work[self.out] = self.op.evaluate(left, right)
        return (0.0, 0.0), bool((left == right).any())

    def follow(self, work: Array, tangent: Array, slopes: Slopes) -> Slopes:
        left, right = self.read(work)
        left_move, right_move = self.read(tangent)
        moved = (left == right) & (left_move != right_move)
        tangent[self.out] = np.where(moved, left_move < right_move, work[self.out])
        return slopes


class Logic(ConditionStep):
    def truths(self, work: Array, held: Array) -> list[Array]:
        return [source.read(held if source.live else work) for source in self.sources]

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        work[self.out] = self.op.evaluate(*self.read(work))
        return [0.0] * len(self.sources), False

    def follow(self, work: Array, tangent: Array, slopes: Slopes) -> Slopes:
        tangent[self.out] = self.op.evaluate(*self.truths(work, tangent))
        return slopes


class Select(TapeStep):
    """``where``. The branch that is not chosen contributes nothing, not even its NaN."""

    def forward(self, work: Array) -> tuple[Slopes, bool]:
        truth, first, second = self.read(work)
        chosen = truth == 1
        work[self.out] = np.where(chosen, first, second)
        return (0.0, chosen, ~chosen), False

    def follow(self, work: Array, tangent: Array, slopes: Slopes) -> Slopes:
        if not self.sources[0].live:
            return slopes
        _, first, second = self.read(work)
        chosen = self.sources[0].read(tangent) == 1
        chosen = np.where(np.isfinite(np.where(chosen, first, second)), chosen, slopes[1])
        return 0.0, chosen, ~chosen
