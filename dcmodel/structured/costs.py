"""What an evaluation and a bundle step will cost, from the sizes in the model.

The figures are rough seconds on one core. Only their ratios matter, and no clock is read, so that
the same model always takes the same path.
"""

from typing import NamedTuple

from dcmodel.oracle.function import Function

CALL, STEP, SCALAR, ENTRY, COEFFICIENT = 1e-4, 1.5e-5, 1e-6, 1.2e-8, 1e-9
"""Of an evaluation: in all, and for each array step, number of a recursion, entry and datum."""
SUBPROBLEM, SWEEPS = 2e-3, 16
"""Of a step: building any subproblem, and the model around a centre in evaluations."""
ROW, ROW_ENTRY, METRIC_ENTRY = 2.5e-5, 2.5e-6, 1e-6
"""Of its subproblem: each branch, each of their coefficients, and each entry of the metric."""
UPDATE = 1.5e-9
"""Of a quasi-Newton update, for each entry of its matrix."""
WORKING_ROWS = 6
"""About how many branches a subproblem has for each unknown."""
CHEAP_STEP, COSTLY_STEP = 0.006, 0.016
"""The cost of a step in a textbook model, and from where it is worth avoiding."""


class Costs(NamedTuple):
    evaluation: float
    step: float


def costs_of(function: Function) -> Costs:
    tape, size, extent = function.program.tape, function.size, function.program.kink_graph.extent
    evaluation = (
        CALL
        + STEP * len(tape.steps)
        + SCALAR * sum(len(recursion.order) for recursion in tape.recursions)
        + ENTRY * len(tape.template)
        + COEFFICIENT * sum(step.reads for step in tape.steps)
    )
    if function.external:  # Its cuts are dense, and it takes about one for each unknown.
        return Costs(evaluation, SUBPROBLEM + size * (ROW + ROW_ENTRY * size))
    rows = min(extent.rows, WORKING_ROWS * size)
    width = extent.entries / max(extent.rows, 1)
    subproblem = rows * (ROW + ROW_ENTRY * min(width, size)) + METRIC_ENTRY * extent.curvature
    return Costs(evaluation, SUBPROBLEM + SWEEPS * evaluation + subproblem)
