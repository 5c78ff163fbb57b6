"""Whether a point meets the constraints, each by its own variation and rounding."""

import numpy as np

from dcmodel.arrays import ROUNDING, Array, Mask, finite, sketch
from dcmodel.model.polyhedron import Polyhedron, variation
from dcmodel.oracle.function import Function, Sample
from dcmodel.tolerances import CANCELLING, FEASIBLE, ROUNDOFF_MARGIN


def violations(residuals: Array, equal: Mask) -> Array:
    """By how much each entry of the penalised constraints fails."""
    return np.where(equal, np.abs(residuals), np.maximum(residuals, 0.0))


def allowances(function: Function, sample: Sample, size: float) -> Array:
    """By how much they may fail, where x has about this size."""
    slopes = finite(function.output_slopes(sample, sketch(function.size))[1])
    roundoff = function.roundoff(sample)[function.program.residual_entries]
    size = max(size, float(np.abs(sample.point).max()))
    terms = roundoff / (ROUNDOFF_MARGIN * ROUNDING)
    credible = np.minimum(variation(slopes, terms, size), np.maximum(CANCELLING * terms, 1.0))
    return np.asarray(FEASIBLE * credible + roundoff)


def violated(function: Function, sample: Sample, size: float) -> Mask:
    """The entries of the penalised constraints that do not hold."""
    if not sample.penalised:
        return np.zeros(0, dtype=bool)
    excess = violations(sample.residuals, function.program.equal)
    return excess != 0 if not excess.any() else ~(excess <= allowances(function, sample, size))


def feasible(function: Function, polyhedron: Polyhedron, sample: Sample, size: float) -> bool:
    inside = ((polyhedron.lower <= sample.point) & (sample.point <= polyhedron.upper)).all()
    broken = polyhedron.broken(sample.point).any() or violated(function, sample, size).any()
    return bool(inside and not broken)
