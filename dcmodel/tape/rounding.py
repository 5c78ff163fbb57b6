"""The likely rounding errors of a tape's values and gradients.

To first order, the error of an output y is Σ (∂y/∂v) δv over the intermediate values v, with
|δv| about ε|v| (Linnainmaa, 1976). Passing magnitudes along each edge bounds that sum in one sweep.
But the derivatives are signed, and the bound ignores that paths cancel: in s + g (u - s) it grows
at every step, while the error decays. So where paths can cancel again and again, random errors are
sent along the signed slopes, and the bound is held to what those show.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from dcmodel.arrays import ROUNDING, Array, finite
from dcmodel.tape.linearisation import Linearisation
from dcmodel.tape.smooth_steps import Slopes
from dcmodel.tape.tape import Sweep, Tape

SHALLOW = 30
"""Over so few steps cancellation cannot compound, and the bound needs no trials."""
TRIALS, MARGIN = 3, 10.0
"""The bound may exceed the root mean square of so many trials by this factor. They fall that far
short of the true error once in a thousand entries."""


def rounding_errors(tape: Tape, sweep: Sweep) -> Array:
    """The likely error of every entry, when x and each intermediate value are rounded once."""
    if sweep.errors is None:
        own = np.abs(ROUNDING * tape.sizes(sweep.work))
        own[~(own < 1e150)] = 0.0
        bound = np.sqrt(_variances(tape, sweep, own * own))
        if may_cancel(tape):
            bound = _held_to(bound, [_pushed(tape, sweep, own * draw) for draw in draws(len(own))])
        sweep.errors = np.where(bound < np.inf, bound, 0.0)
    return sweep.errors


def _variances(tape: Tape, sweep: Sweep, own: Array) -> Array:
    if (
        tape.pattern is not None
        and (squares := Linearisation(tape.pattern, sweep.slopes, True)).exact
    ):
        return squares.tangent(own)
    slopes = [[None if s is None else s * s for s in slopes] for slopes in sweep.slopes]
    return tape.push(slopes, np.where(np.arange(len(own)) < tape.size, own, 0.0), own)


def _pushed(tape: Tape, sweep: Sweep, own: Array) -> Array:
    if (linearisation := tape.linearised(sweep)) and linearisation.exact:
        return linearisation.tangent(own)
    return tape.push(sweep.slopes, np.where(np.arange(len(own)) < tape.size, own, 0.0), own)


def gradient_terms(tape: Tape, slopes: Sequence[Slopes], seeds: Array, sizes: Array) -> Array:
    """The size of the terms that make up each entry of a gradient, which sets its rounding error.

    The gradient is that of ``seeds``, and ``sizes`` are the terms that make up those.
    """
    bound = magnitudes(tape, slopes, sizes.copy())[: tape.size]
    if may_cancel(tape):
        own = np.nan_to_num(np.abs(tape.pull(slopes, seeds.copy())) + sizes, posinf=0.0)
        trials = [tape.pull(slopes, own * draw)[: tape.size] for draw in draws(len(own))]
        bound = _held_to(bound, trials)
    return finite(bound)


def magnitudes(tape: Tape, slopes: Sequence[Slopes], seeds: Array) -> Array:
    """Pass ``seeds`` down the tape, in place, with nothing allowed to cancel."""
    return tape.pull([[None if s is None else abs(s) for s in own] for own in slopes], seeds)


def may_cancel(tape: Tape) -> bool:
    return bool(len(tape.steps) > SHALLOW or tape.recursions or tape.selections)


@lru_cache(maxsize=1)
def draws(size: int) -> Array:
    return np.random.default_rng(0).standard_normal((TRIALS, size), dtype=np.float32)


def _held_to(bound: Array, trials: list[Array]) -> Array:
    measured = np.hypot.reduce(trials, axis=0) / np.sqrt(TRIALS)
    return np.asarray(np.fmax(np.fmin(bound, MARGIN * measured), measured / MARGIN))
