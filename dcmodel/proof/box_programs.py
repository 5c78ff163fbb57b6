"""One small LP for each box, all solved together by the dual simplex method.

No answer is trusted. A bound or an infeasibility is rebuilt from non-negative multipliers, and is
valid whatever those are.
"""

from typing import NamedTuple

import numpy as np

from dcmodel.arrays import Array, Indices, Mask

MET, PIVOT, CLEARLY = 1e-11, 1e-9, 1e-9
"""In rows of unit length: the excess that counts as none, the least pivot, and the least excess
that shows a box to be infeasible."""


class Answers(NamedTuple):
    points: Array
    slopes: Array
    constants: Array
    """t >= slopes @ u + constant at every feasible point."""
    empty: Mask


class BoxPrograms:
    """min t over (u, t) with G (u, t) <= h and u in [-1, 1]. The first row added is a cut on t."""

    def __init__(self, count: int, n: int, room: int) -> None:
        self._n = n
        self._rows = 2 * n
        self._G = np.zeros((count, 2 * n + room, n + 1))
        self._G[:, : 2 * n, :n] = np.vstack([np.eye(n), -np.eye(n)])
        self._h = np.ones((count, 2 * n + room))
        self._basis = np.full((count, n + 1), 2 * n)
        self._inverse = np.zeros((count, n + 1, n + 1))

    def add(self, slopes: Array, t: float, right: Array) -> None:
        """The rows slopes @ u + t·t <= right, with an axis for the boxes and one for the rows."""
        n, new = self._n, slice(self._rows, self._rows + right.shape[1])
        size = np.abs(slopes).sum(axis=-1) + abs(t) + 1e-9 * np.abs(right) + 1e-200
        self._G[:, new, :n], self._G[:, new, n] = slopes / size[..., None], t / size
        self._h[:, new] = right / size
        if self._rows == 2 * n:
            # The basis is this row (a, c), and each u on the bound that a points away from.
            a, c = self._G[:, 2 * n, :n], self._G[:, 2 * n, n]
            signs = np.where(a > 0, -1.0, 1.0)
            self._basis[:, :n] = np.arange(n) + n * (a > 0)
            self._inverse[:, np.arange(n), np.arange(n)] = signs
            self._inverse[:, n, :n], self._inverse[:, n, n] = -a * signs / c[:, None], 1 / c
        self._rows = new.stop

    def keep(self, boxes: Mask) -> None:
        self._G, self._h = self._G[boxes], self._h[boxes]
        self._basis, self._inverse = self._basis[boxes], self._inverse[boxes]

    def solve(self) -> Answers:
        G, h, n = self._G[:, : self._rows], self._h[:, : self._rows], self._n
        everyone = on = np.arange(len(G))
        z, empty = np.zeros((len(G), n + 1)), np.zeros(len(G), dtype=bool)
        for _ in range(4 * n + 10):
            inverse = self._inverse[on]
            z[on] = vertex = np.einsum("bij,bj->bi", inverse, h[on[:, None], self._basis[on]])
            excess = np.einsum("bij,bj->bi", G if on is everyone else G[on], vertex) - h[on]
            going = excess.max(axis=1) > MET
            if not going.any():
                break
            on, inverse, row = on[going], inverse[going], excess.argmax(axis=1)[going]
            w = np.einsum("bi,bij->bj", G[on, row], inverse)
            ratios = (np.maximum(-inverse[:, n], 0.0) + 1e-14) / np.maximum(w, PIVOT)
            ratios[~(w > PIVOT)] = np.inf
            if (stuck := np.isinf(ratios.min(axis=1))).any():
                empty[on[stuck]] = self._contradicts(on[stuck], row[stuck], -w[stuck])
                on, inverse, row, w, ratios = (v[~stuck] for v in (on, inverse, row, w, ratios))
            leaving, each = ratios.argmin(axis=1), np.arange(len(on))
            column = inverse[each, :, leaving] / w[each, leaving, None]
            inverse -= column[:, :, None] * w[:, None, :]
            inverse[each, :, leaving] = column
            self._inverse[on], self._basis[on, leaving] = inverse, row
        a, right = self._combination(everyone, -self._inverse[:, n])
        weight = np.maximum(-a[:, n], 1e-200)
        constants = np.where(a[:, n] < 0, -right / weight, -np.inf)
        points = np.clip(np.nan_to_num(z[:, :n]), -1, 1)
        return Answers(points, a[:, :n] / weight[:, None], constants, empty)

    def _combination(self, boxes: Indices, multipliers: Array) -> tuple[Array, Array]:
        """The sum of the basic rows, without those of the bounds."""
        rows = boxes[:, None], self._basis[boxes]
        y = np.maximum(multipliers, 0.0) * (rows[1] >= 2 * self._n)
        return np.einsum("bi,bij->bj", y, self._G[rows]), (y * self._h[rows]).sum(axis=1)

    def _contradicts(self, boxes: Indices, row: Indices, multipliers: Array) -> Mask:
        """Whether a row and the basic constraints add up to one that no u meets (Farkas)."""
        y = multipliers * (self._G[boxes[:, None], self._basis[boxes], self._n] == 0)
        a, right = self._combination(boxes, y)
        a, right = a + self._G[boxes, row], right + self._h[boxes, row]
        margin = CLEARLY * (1 + np.maximum(y, 0.0).sum(axis=1))
        return np.asarray((a[:, self._n] == 0) & (-np.abs(a).sum(axis=1) > right + margin))
