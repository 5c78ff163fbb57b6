"""Which functions get lifted subproblems."""

import numpy as np

from dcmodel.branches.lifting import liftable
from dcmodel.branches.screening import FEW_NESTED_ROWS
from dcmodel.oracle.function import Function
from dcmodel.solver.method import Settings

DEEP = 100
"""So many steps of arrays make a loop, as do the fewer steps on numbers of a `Recursion`."""
SCAN = 12
"""A running sum or maximum has at least so many steps."""
DENSER = 4.0
"""A scan is lifted if the Jacobian in x alone has so many times the entries of the tape's own."""
UNKNOWNS, STATES = 40, 40
"""Except for a loop on numbers, lifting pays with at least so many unknowns, and at most so many
kept entries for each."""
MOST_ENTRIES = 4e6
"""A branch model's Jacobian with more takes seconds to build."""


def is_long_recursion(function: Function, settings: Settings) -> bool:
    """A radius or a slope of the user's own is for the general test."""
    program, size = function.program, function.size
    tape = program.tape
    if settings.method != "structured" or settings.epsilon or settings.delta or settings.warm_up:
        return False
    if len(tape.steps) < SCAN and not tape.recursions:
        return False
    if tape.recursions:
        return liftable(tape) and (size >= UNKNOWNS or _nests_kinks(function))
    if size < UNKNOWNS or len(tape.template) > 10 * STATES * size or not liftable(tape):
        return False
    reads = sum(step.reads for step in tape.steps)
    if len(tape.steps) < DEEP and program.kink_graph.extent.entries < DENSER * reads:
        return False
    return len(program.lifting.entries) <= STATES * size


def affords_branch_model(function: Function) -> bool:
    """Whether the general method can go on where lifted steps have found no certificate."""
    return function.program.kink_graph.extent.entries <= MOST_ENTRIES


def _nests_kinks(function: Function) -> bool:
    """Whether a recursion has kinks, and too few for screening. A branch model splits each into a
    convex and a concave copy, whose slopes may then double at every step."""
    program = function.program
    if len(program.kink_graph.owners) > FEW_NESTED_ROWS:
        return False
    outputs = program.kink_graph.outputs[~program.kink_graph.is_shared]
    spans = (run.out for run in program.tape.recursions)
    return any(np.any((out.start <= outputs) & (outputs < out.stop)) for out in spans)
