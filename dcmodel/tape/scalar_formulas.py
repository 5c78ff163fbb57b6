"""The steps of a recursion as functions of plain numbers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dcmodel.atoms.arithmetic import DIVIDE, MULTIPLY
from dcmodel.atoms.elementwise import SQUARE
from dcmodel.expressions.atom import Atom
from dcmodel.tape.kink_steps import Abs, LargestStep, NormStep, Pair
from dcmodel.tape.smooth_steps import Combine, Elementwise, Sum, TapeStep

Formula = Callable[[list[float]], float]


def formulas(step: TapeStep, reads: list[list[int]], factors: list[list[float]]) -> list[Formula]:
    """One for each output, from the list of all values. NaN passes through as it does in NumPy.

    ``reads`` and ``factors`` have a column for each output.
    """
    if isinstance(step, Combine | Sum):
        if len(reads) in _SUMS:
            return list(map(_SUMS[len(reads)], *factors, *reads))
        return list(map(_long_sum, zip(*factors, strict=True), zip(*reads, strict=True)))
    if isinstance(step, Elementwise):
        if step.atom in _ARITHMETIC:
            return list(map(_ARITHMETIC[step.atom], *reads))
        return [_atom(step.atom.evaluate, *row) for row in zip(*reads, strict=True)]
    if isinstance(step, Abs):
        return list(map(lambda a: lambda w: abs(w[a]), *reads))
    if isinstance(step, Pair):
        return list(map(_larger if step.sign > 0 else _smaller, *reads))
    if isinstance(step, NormStep):
        return list(map(lambda *row: lambda w: math.hypot(*(w[i] for i in row)), *reads))
    assert isinstance(step, LargestStep)
    return [_largest(step.sign, step.count, row) for row in zip(*reads, strict=True)]


_SUMS: dict[int, Callable[..., Formula]] = {
    1: lambda p, a: lambda w: p * w[a],
    2: lambda p, q, a, b: lambda w: p * w[a] + q * w[b],
    3: lambda p, q, r, a, b, c: lambda w: p * w[a] + q * w[b] + r * w[c],
}
_ARITHMETIC: dict[Atom, Callable[..., Formula]] = {
    MULTIPLY: lambda a, b: lambda w: w[a] * w[b],
    DIVIDE: lambda a, b: lambda w: w[a] / w[b] if w[b] else float(np.divide(w[a], w[b])),
    SQUARE: lambda a: lambda w: w[a] * w[a],
}


def _long_sum(factors: Sequence[float], reads: Sequence[int]) -> Formula:
    (first, a), *rest = zip(factors, reads, strict=True)

    def total(w: list[float]) -> float:
        value = first * w[a]
        for factor, i in rest:
            value += factor * w[i]
        return value

    return total


def _atom(evaluate: Callable[..., Any], a: int, *others: int) -> Formula:
    if not others:
        return lambda w: float(evaluate(w[a]))
    return lambda w: float(evaluate(*(np.float64(w[i]) for i in (a, *others))))


def _larger(a: int, b: int) -> Formula:
    return lambda w: w[a] if w[a] >= w[b] or w[a] != w[a] else w[b]


def _smaller(a: int, b: int) -> Formula:
    return lambda w: w[a] if w[a] <= w[b] or w[a] != w[a] else w[b]


def _largest(sign: float, count: int, reads: Sequence[int]) -> Formula:
    return lambda w: sign * float(np.sort([sign * w[i] for i in reads])[-count:].sum())


def factors_of(step: TapeStep) -> Sequence[Any]:
    if isinstance(step, Combine):
        return step.factors
    return [step.weights if isinstance(step, Sum) else 1.0] * len(step.sources)
