"""The coordinates in which steps are taken and distances measured.

Points stay in the user's variables, so that bounds hold exactly. Only a move d = Tz from the centre
is restated, which shifts the origin to the centre as well.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Matrix, lower_quantile, row_lengths, scaled, sketch


@dataclass(frozen=True, eq=False)
class Scaling:
    """T = diag(units) @ axes @ diag(stretches), where ``axes`` is orthogonal.

    None stands for the identity. T lengthens nothing, so a radius in z holds in x too.
    """

    units: Array | None = None
    axes: Array | None = None
    stretches: Array | None = None

    @cached_property
    def _matrices(self) -> tuple[Array, Array]:
        assert self.units is not None and self.axes is not None and self.stretches is not None
        forward = self.units[:, None] * self.axes * self.stretches
        return forward, (self.axes / self.stretches).T / self.units

    def unscale_step(self, z: Array) -> Array:
        """The move in x. Several may come as rows, here and in the other methods."""
        if self.axes is not None:
            return np.asarray(z @ self._matrices[0].T)
        return z if self.units is None else z * self.units

    def scale_step(self, d: Array) -> Array:
        if self.axes is not None:
            return np.asarray(d @ self._matrices[1].T)
        return d if self.units is None else d / self.units

    def scale_gradient(self, gradients: Matrix) -> Matrix:
        """Gradients in x as gradients in z. Sparse stays sparse."""
        return self._mapped(gradients, back=False)

    def unscale_gradient(self, gradients: Matrix) -> Matrix:
        """Gradients in z as gradients in x."""
        return self._mapped(gradients, back=True)

    def _mapped(self, gradients: Matrix, back: bool) -> Matrix:
        if self.axes is not None:
            turned = gradients @ self._matrices[back]
            return sp.csr_array(turned) if sp.issparse(gradients) else turned
        if self.units is None:
            return gradients
        return scaled(gradients, columns=1 / self.units if back else self.units)

    def slope_bound(self, sizes: Array) -> Array:
        """A bound in z on gradients whose entries in x have at most these sizes."""
        return (
            self.scale_gradient(sizes) if self.axes is None else sizes @ np.abs(self._matrices[0])
        )

    @cached_property
    def usual_length(self) -> float:
        """The length in z of a move of 1 in a typical variable."""
        return lower_quantile(1 / self.axis_lengths(1), 0.5)

    def axis_lengths(self, size: int) -> Array:
        """How far each variable alone moves in a step of length 1 in z."""
        if self.units is None:
            return np.ones(size)
        return self.units if self.axes is None else 1 / row_lengths(self._matrices[1].T)

    def directions(self, size: int) -> Array:
        """Moves in x along which the length of a gradient in z is measured."""
        return self.unscale_step(sketch(size).T).T


UNSCALED = Scaling()
