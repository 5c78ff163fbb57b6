"""Finding the entries of a tape that are affine in x, however they were written."""

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Indices, Mask
from dcmodel.atoms.arithmetic import DIVIDE, MULTIPLY
from dcmodel.tape.jacobian import Jacobians
from dcmodel.tape.kink_steps import Select
from dcmodel.tape.recursion import Recursion
from dcmodel.tape.selection_steps import ExactValue
from dcmodel.tape.smooth_steps import Combine, Elementwise, Product, Slopes, Sum, TapeStep
from dcmodel.tape.tape import Tape, steps_of


def _is_affine(step: TapeStep) -> bool:
    if isinstance(step, Elementwise) and step.atom in (MULTIPLY, DIVIDE):
        return not step.curved
    if isinstance(step, Select):
        return not step.sources[0].live
    return isinstance(step, Combine | Sum | Product | ExactValue) or not any(
        s.live for s in step.sources
    )


def affine_entries(tape: Tape) -> Mask:
    """Which entries of the work vector are affine, whatever the parameters' values."""
    curved = np.zeros(len(tape.template), dtype=bool)
    for step in tape.steps:
        curved[step.out] = not _is_affine(step)
    return np.asarray(tape.totals(1.0 * curved, ~curved, 1.0) == 0)


def coefficients(tape: Tape, blank: Array, positions: Indices) -> tuple[sp.csr_array, Array]:
    """A and b such that these affine entries are Ax + b. No external term is run."""
    work = blank.copy()
    used = [i for i, step in enumerate(tape.steps) if _is_affine(step)]
    slopes: list[Slopes] = [()] * len(tape.steps)
    for stage in tape.stages:
        if isinstance(stage, Recursion):
            stage.fill(work)
        for i in steps_of(stage):
            if _is_affine(tape.steps[i]):
                slopes[i] = tape.steps[i].forward(work)[0]
    jacobians = Jacobians(tape, used, positions[:0], positions[:0])
    matrix = sp.csr_array(jacobians.rows(slopes, positions, np.zeros(0, dtype=bool))[0])
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix, work[positions]
