"""Seeded convex problems in the units that users really have, each with an independent answer.

    problem = everyday.trial(1234)
    verdict = everyday.grade(problem, problem.solve(time_limit=10))

`families` draws a well-scaled model, and `restatements` bakes hard units into its arrays. That
rounds them, so `reference` takes the raw arrays back to well-scaled ones in exact arithmetic, and
solves those. The truth is thus that of the very numbers which dcmodel is given.
"""

from .grading import Grade, grade
from .reference import Truth
from .trials import Plan, Trial, plan, trial

__all__ = ["Grade", "Plan", "Trial", "Truth", "grade", "plan", "trial"]
