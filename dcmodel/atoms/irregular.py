"""The profiles of functions whose turns or poles no short list describes."""

from typing import Any

import numpy as np
from scipy import special

from dcmodel.arrays import Array
from dcmodel.expressions.profile import CONVEX, Flips, Function, Profile, tangent

SINC_CURVATURE = np.pi**2 / 3
SINC_LEAST = -0.21723362821123
GAMMALN_TURN, GAMMALN_LEAST = 1.4616321449683623, -0.12148629053585


class _Sinc(Profile):
    """It stays within |f''| r² / 2 of a tangent at the distance r, and within 1 / (π |u|) of 0."""

    def trends(self, low: Array, high: Array) -> tuple[Any, Any]:
        return low < high, low < high

    bends = trends

    def range(self, f: Function, slope: Function, low: Array, high: Array) -> tuple[Array, Array]:
        centre, radius = (low + high) / 2, (high - low) / 2
        reach = np.abs(slope(centre)) * radius + SINC_CURVATURE / 2 * radius**2
        envelope = np.minimum(1 / (np.pi * np.abs(np.clip(0.0, low, high))), 1.0)
        least = np.fmax(f(centre) - reach, np.maximum(-envelope, SINC_LEAST))
        return least, np.fmin(f(centre) + reach, envelope)

    def line(
        self, f: Function, slope: Function, side: int, low: Array, high: Array, at: Array
    ) -> tuple[Array, Array]:
        a, b = tangent(f, slope, (low + high) / 2)
        return a - side * SINC_CURVATURE / 8 * (high - low) ** 2, b


class _GammaLn(Profile):
    """It is convex between its poles at 0, -1, -2 and so on."""

    def has_pole(self, low: Array, high: Array) -> Any:
        return np.floor(low) + 1 < np.minimum(high, 0.5)

    def trends(self, low: Array, high: Array) -> tuple[Any, Any]:
        rises, falls = self.trend.signs(low, high)
        return rises | (low < 0), falls | (low < 0)

    def range(self, f: Function, slope: Function, low: Array, high: Array) -> tuple[Array, Array]:
        pole, centre = self.has_pole(low, high), (low + high) / 2
        by_tangent = f(centre) - np.abs(slope(centre)) * (high - low) / 2
        # By the reflection formula, gammaln(u) >= log π - gammaln(1 - u).
        anywhere = np.minimum(np.log(np.pi) - special.gammaln(1 - low), GAMMALN_LEAST)
        below_zero = np.fmax(np.where(pole, np.nan, by_tangent), anywhere)
        least = np.where(low >= 0, f(np.clip(GAMMALN_TURN, low, high)), below_zero)
        return least, np.where(pole, np.inf, np.maximum(f(low), f(high)))


SINC = _Sinc(Flips(0), Flips(0))
GAMMALN = _GammaLn(Flips(-1, (GAMMALN_TURN,)), CONVEX, poles=Flips(1, (0.0,)))
