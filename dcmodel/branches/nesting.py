"""Carrying values through nested kinks, forward or back.

The links L between kinks have no cycle, so L^depth = 0. Hence v = b + L v is solved exactly by
substituting that many times, and (I - L)⁻¹ = (I + L)(I + L²)(I + L⁴)… has few factors.
"""

from collections.abc import Callable, Iterator

import numpy as np

from dcmodel import clock
from dcmodel.arrays import Array, Matrix


def substituted(update: Callable[[Array], Array], values: Array, rounds: int) -> Array:
    """The fixed point of an update that settles one more level in each round."""
    for left in reversed(range(rounds)):
        clock.check()
        before = values
        values = update(before)
        if left > 1 and np.array_equal(values, before):
            break
    return values


def doublings(links: Matrix, depth: int) -> Iterator[Matrix]:
    """L, L², L⁴ and so on, as far as paths through fewer than ``depth`` links need them."""
    length = 1
    while length < depth and abs(links).sum():
        clock.check()
        yield links
        length *= 2
        if length < depth:
            links = links @ links
