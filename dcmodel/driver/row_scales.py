"""The scales of the rows of semidefinite constraints.

M is semidefinite exactly if DMD is, for any positive diagonal D. Eigenvalues are resolved only
relative to the largest, so in mixed units the small rows would be neither steered nor judged.
"""


import numpy as np

from dcmodel.arrays import ROUNDING, Array
from dcmodel.driver.formulation import Instance
from dcmodel.model.framing import objective_frame
from dcmodel.oracle.function import BLUR, Function, Sample

UNEVEN = 1e4
"""Rows whose scaled sizes lie within this factor of each other are left alone."""


def fitting_scales(
    instance: Instance, function: Function, sample: Sample, scales: Array
) -> Array | None:
    """Scales that even out the rows at a point, or None if the present ones do.

    A row's size is that of the terms of its diagonal entry, or its variation up to 1, as for any
    constraint. Small rows are scaled up, so that no tolerance is loosened.
    """
    if not len(scales) or not sample.finite:
        return None
    formulation, frame = instance.formulation, objective_frame(function, instance.region, sample)
    move = min(1.0, float(np.abs(sample.point).max()) or 1.0)
    slopes = function.output_slopes(sample, move * frame.directions(function.size))[2:]
    terms, fitted = function.blur(sample) / (BLUR * ROUNDING), scales.copy()
    parts = zip(sample.outputs[2:], slopes, function.program.tape.outputs[3:], strict=True)
    for (i, matrix), (value, slope, at) in zip(formulation.matrices.items(), parts, strict=True):
        entries = np.max([np.minimum(slope, 1.0), terms[at], np.abs(value)], axis=0)
        sizes = np.nan_to_num(np.diagonal(entries.reshape(matrix.shape), 0, -2, -1), posinf=0.0)
        own = formulation.matrix_rows[i]
        seen = np.where(sizes > 0, sizes * scales[own] ** 2, np.nan)
        uneven = (np.fmax.reduce(seen, -1) > UNEVEN * np.fmin.reduce(seen, -1))[..., None]
        fitted[own] = np.where(
            uneven & (sizes > 0), np.sqrt(sizes.max(-1, keepdims=True) / sizes), scales[own]
        )
    return None if np.array_equal(fitted, scales) else fitted
