"""The steps that make one number of each matrix, and external terms.

Their intervals come from perturbation theory: a matrix in a box is its centre C plus some E with
|E| <= R entry by entry, and so ‖E‖ <= ‖R‖ in the 2-norm.
"""

from typing import Any

import numpy as np

from dcmodel.arrays import Array, Mask
from dcmodel.atoms.matrices import symmetric_part, where_defined
from dcmodel.expressions.black_box import External
from dcmodel.relaxation.relaxed_steps import Interval, Plane, RelaxedStep, middle


class SpectralStep(RelaxedStep):
    """Its planes are the tangent at the centre, moved by a bound on the remainder."""

    def __init__(self, rows: int, *settings: Any) -> None:
        self.rows = rows
        self.settings = settings

    def matrices(self, table: Array) -> Array:
        """Of the shape (size, boxes, rows, columns)."""
        return np.moveaxis(table, 0, -1).reshape(*table.shape[1:], self.rows, -1)

    def of(self, matrices: Array) -> Array:
        raise NotImplementedError

    def around(self, centres: Array, radii: Array, reach: Array) -> Interval:
        """The interval, given C, R and ‖R‖."""
        raise NotImplementedError

    def value(self, *points: Array) -> Array:
        return where_defined(self.of, self.matrices(points[0]))

    def expansion(self, centres: Array, radii: Array, reach: Array) -> tuple[Array, Array]:
        """The gradient at C, and the most by which the value differs from its tangent."""
        return np.zeros_like(centres), np.full_like(reach, np.nan)

    def _boxes(self, argument: Interval) -> tuple[Mask, Array, Array, Array]:
        """Which are finite, and for those C, R and ‖R‖."""
        low, high = map(self.matrices, argument)
        usable = np.asarray((np.abs(low) + np.abs(high) < 1e100).all(axis=(-2, -1)))
        low, high = (np.where(usable[..., None, None], end, 0.0) for end in (low, high))
        radii = (high - low) / 2
        return usable, (low + high) / 2, radii, np.linalg.norm(radii, 2, axis=(-2, -1))

    def _table(self, matrices: Array) -> Array:
        return np.moveaxis(matrices.reshape(*matrices.shape[:2], -1), -1, 0)

    def interval(self, *ranges: Interval) -> Interval:
        usable, *box = self._boxes(ranges[0])
        least, most = self.around(*box)
        return np.where(usable, least, -np.inf), np.where(usable, most, np.inf)

    def plane(
        self, side: int, own: Interval, ranges: list[Interval], near: list[Interval]
    ) -> Plane:
        usable, centres, radii, reach = self._boxes(ranges[0])
        gradient, remainder = self.expansion(centres, radii, reach)
        offset = where_defined(self.of, centres) - (gradient * centres).sum(axis=(-2, -1))
        useful = usable & (remainder < (own[1] - own[0]) / 2)
        return Plane(np.where(useful, offset - side * remainder, np.nan), [self._table(gradient)])


class _Differentiable(SpectralStep):
    """It is convex, or with ``bend`` -1 concave, so its tangent planes lie on one side."""

    bend = 1

    def tangent(self, matrices: Array) -> tuple[Array, Array]:
        """The offset and the gradient."""
        raise NotImplementedError

    def plane(
        self, side: int, own: Interval, ranges: list[Interval], near: list[Interval]
    ) -> Plane:
        if side != self.bend:
            return super().plane(side, own, ranges, near)
        at = np.clip(np.nan_to_num(middle(near[0])), -1e100, 1e100)
        offset, gradient = self.tangent(self.matrices(at))
        return Plane(offset, [self._table(gradient)])

    def bends(self, *ranges: Interval) -> tuple[Any, Any]:
        return self.bend > 0, self.bend < 0


class TopEigenvalues(_Differentiable):
    """The sum of the k largest of the symmetric part. By Weyl, each moves by at most ‖E‖."""

    degree = 1.0

    def of(self, matrices: Array) -> Array:
        values = np.linalg.eigvalsh(symmetric_part(matrices))
        return np.asarray(values[..., -self.settings[0] :].sum(axis=-1))

    def around(self, centres: Array, radii: Array, reach: Array) -> Interval:
        value, change = self.of(centres), self.settings[0] * reach
        return value - change, value + change

    def tangent(self, matrices: Array) -> tuple[Array, Array]:
        vectors = np.linalg.eigh(symmetric_part(matrices))[1][..., -self.settings[0] :]
        return np.zeros(matrices.shape[:2]), vectors @ vectors.swapaxes(-1, -2)

    def _separation(self, centres: Array) -> Array:
        """That of the k largest from the others."""
        values = np.linalg.eigvalsh(symmetric_part(centres))
        return np.asarray(values[..., -self.settings[0]] - values[..., -self.settings[0] - 1])

    def expansion(self, centres: Array, radii: Array, reach: Array) -> tuple[Array, Array]:
        """Along C + s E the separation stays above δ - 2‖E‖, and the second derivative below
        2 k ‖E‖² over that."""
        room = self._separation(centres) - 2 * reach
        remainder = np.where(room > 0, self.settings[0] * reach**2 / room, np.nan)
        return self.tangent(centres)[1], remainder


class TopSingularValues(TopEigenvalues):
    def of(self, matrices: Array) -> Array:
        values = np.linalg.svd(matrices, compute_uv=False)
        return np.asarray(values[..., : self.settings[0]].sum(axis=-1))

    def interval(self, *ranges: Interval) -> Interval:
        least, most = super().interval(*ranges)
        return np.maximum(least, 0.0), most

    def tangent(self, matrices: Array) -> tuple[Array, Array]:
        left, _, right = np.linalg.svd(matrices, full_matrices=False)
        k = self.settings[0]
        return np.zeros(matrices.shape[:2]), left[..., :k] @ right[..., :k, :]

    def _separation(self, centres: Array) -> Array:
        """They are the largest eigenvalues of [[0, C], [C', 0]]."""
        values, k = np.linalg.svd(centres, compute_uv=False), self.settings[0]
        return np.asarray(values[..., k - 1] - (values[..., k] if k < values.shape[-1] else 0.0))


class LogDet(_Differentiable):
    """Of the symmetric part, where that is positive definite."""

    bend = -1

    def of(self, matrices: Array) -> Array:
        return np.asarray(np.log(np.linalg.eigvalsh(symmetric_part(matrices))).sum(axis=-1))

    def around(self, centres: Array, radii: Array, reach: Array) -> Interval:
        values = np.linalg.eigvalsh(symmetric_part(centres))
        least, most = (
            np.log(np.maximum(values + sign * reach[..., None], 0.0)).sum(axis=-1)
            for sign in (-1, 1)
        )
        return least, most

    def tangent(self, matrices: Array) -> tuple[Array, Array]:
        """At a definite matrix nearby."""
        values, vectors = np.linalg.eigh(symmetric_part(matrices))
        values = np.maximum(np.abs(values), 1e-8 * np.abs(values).max(axis=-1, keepdims=True))
        gradient = vectors / values[..., None, :] @ vectors.swapaxes(-1, -2)
        return np.log(values).sum(axis=-1) - self.rows, gradient

    def expansion(self, centres: Array, radii: Array, reach: Array) -> tuple[Array, Array]:
        """It moves by Σ log(1 + μ) over the eigenvalues μ of C⁻¹E."""
        mu = reach / np.linalg.eigvalsh(symmetric_part(centres))[..., 0]
        remainder = np.where(mu >= 0, self.rows * (-np.log1p(-mu) - mu), np.nan)
        return self.tangent(centres)[1], remainder


class Det(SpectralStep):
    """It moves by at most Π(σ + ‖E‖) - Πσ (Ipsen and Rehman, 2008)."""

    def of(self, matrices: Array) -> Array:
        return np.asarray(np.linalg.det(matrices))

    def around(self, centres: Array, radii: Array, reach: Array) -> Interval:
        sigma = np.linalg.svd(centres, compute_uv=False)
        change = (sigma + reach[..., None]).prod(axis=-1) - sigma.prod(axis=-1)
        return self.of(centres) - change, self.of(centres) + change

    def expansion(self, centres: Array, radii: Array, reach: Array) -> tuple[Array, Array]:
        """That bound holds for each order in E by itself."""
        left, sigma, right = np.linalg.svd(centres)
        others = np.where(np.eye(self.rows, dtype=bool), 1.0, sigma[..., None, :]).prod(axis=-1)
        sign = np.linalg.det(left) * np.linalg.det(right)
        most = (sigma + reach[..., None]).prod(axis=-1)
        remainder = most * (1 + 1e-14) - sigma.prod(axis=-1) - reach * others.sum(axis=-1)
        return sign[..., None, None] * left * others[..., None, :] @ right, remainder


class Solution(SpectralStep):
    """The first entry of the solution x for the matrix [A b].

    With G = |A⁻¹| R for the centre's A, x moves by at most (I - G)⁻¹ |A⁻¹| (R|x| + r), if G is a
    contraction.
    """

    def of(self, matrices: Array) -> Array:
        return np.asarray(np.linalg.solve(matrices[..., :-1], matrices[..., -1:])[..., 0, 0])

    def _perturbed(self, centres: Array, radii: Array) -> tuple[Array, Array, Array, Array]:
        """A⁻¹, x, G and how far x may move."""
        inverse = where_defined(np.linalg.inv, centres[..., :-1], self.rows, self.rows)
        x = inverse @ centres[..., -1:]
        G = np.abs(inverse) @ radii[..., :-1]
        contracts = (G.sum(axis=-1).max(axis=-1) < 0.999)[..., None, None]
        push = np.abs(inverse) @ (radii[..., :-1] @ np.abs(x) + radii[..., -1:])
        move = np.linalg.solve(np.eye(self.rows) - np.where(contracts, G, 0.0), push)
        return inverse, x, G, np.where(contracts, move, np.inf)

    def around(self, centres: Array, radii: Array, reach: Array) -> Interval:
        _, x, _, move = self._perturbed(centres, radii)
        return (x - move)[..., 0, 0], (x + move)[..., 0, 0]

    def expansion(self, centres: Array, radii: Array, reach: Array) -> tuple[Array, Array]:
        """x moves by A⁻¹(e - E x), less A⁻¹E times that move itself."""
        inverse, x, G, move = self._perturbed(centres, radii)
        row = np.concatenate([-x[..., 0], np.ones_like(x[..., 0, :])], axis=-1)
        return inverse[..., 0, :, None] * row[..., None, :], (G @ move)[..., 0, 0]


class LeadingEigenvalue(SpectralStep):
    """The spectral abscissa or radius.

    The eigenvalues can be matched so that none moves by more than (2n - 1) κ ‖E‖, for the condition
    κ of the eigenvectors (Bauer and Fike), or by 4 (‖C‖ + ‖C + E‖)^(1 - 1/n) ‖E‖^(1/n) (Elsner).
    """

    def of(self, matrices: Array) -> Array:
        return np.asarray(self.settings[0].heights(np.linalg.eigvals(matrices)).max(axis=-1))

    def around(self, centres: Array, radii: Array, reach: Array) -> Interval:
        n, size = self.rows, np.linalg.norm(centres, 2, axis=(-2, -1))
        condition = np.linalg.cond(np.linalg.eig(centres)[1])
        anyway = 4 * (2 * size + reach) ** (1 - 1 / n) * reach ** (1 / n)
        move, value = np.fmin((2 * n - 1) * condition * reach, anyway), self.of(centres)
        floor = 0.0 if self.settings[0].modulus else -size - reach
        return np.maximum(value - move, floor), np.minimum(value + move, size + reach)


class Unknown(RelaxedStep):
    """An external term, of which nothing is known beyond the points at which it is called."""

    def __init__(self, term: External, shape: tuple[int, ...]) -> None:
        self.term = term
        self.shape = shape

    def value(self, *points: Array) -> Array:
        columns = points[0][:, 0].T
        return np.array([[self.term.evaluate(u.reshape(self.shape)) for u in columns]])

    def tangent_at(self, at: list[Array], ranges: list[Interval]) -> Plane:
        value, slopes = self.term.call(at[0].reshape(self.shape))
        return Plane(np.full((1, 1), value - slopes @ at[0].ravel()), [slopes.reshape(-1, 1, 1)])

    def interval(self, *ranges: Interval) -> Interval:
        unknown = np.full(ranges[0][0].shape[1:], np.inf)
        return -unknown, unknown
