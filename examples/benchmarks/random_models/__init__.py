"""Seeded random models that use every atom, graded by NumPy and SciPy alone.

    outcome = random_models.grade(random_models.draw(1234))

`terms` applies an atom from its record, `families` makes well-scaled models of terms, and
`drawing` adds constraints, units and options. Each formula runs on an array and on a variable.
`grading` compares the two, and has `descent` try to refute each success from `reference` values.
"""

from .drawing import draw
from .grading import NO_VERDICT, RIGHT, WRONG_VALUE, WRONG_VERDICT, Outcome, grade
from .model import Constraint, Model

__all__ = [
    "NO_VERDICT",
    "RIGHT",
    "WRONG_VALUE",
    "WRONG_VERDICT",
    "Constraint",
    "Model",
    "Outcome",
    "draw",
    "grade",
]
