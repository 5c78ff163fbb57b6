"""What a search says when it ends, and why it may have no proof."""

import math

import numpy as np

from dcmodel.display.words import Layout, entry_names, number
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.printing import describe
from dcmodel.optimality.status import Status
from dcmodel.relaxation.relaxed import LoweredProblem, Relaxation
from dcmodel.solver.evaluation_log import Record

TOO_LARGE = "The model is too large to be bounded. Give it fewer unknowns or rows."
NOT_ASKED = "Leave out globally=False to search all the whole values."
BIG_M = (
    "Some bounds or coefficients are too large beside the solution for a proof. Give each variable "
    "tight bounds."
)
WEAK_RELAXATION = (
    "The relaxations of the model's smooth nonconvex terms do not close the gap. Tighter bounds on "
    "the variables in them would help."
)
NO_PROGRESS = (
    "The gap does not close however finely the model is divided, as happens at a jump or where "
    "rounding is large. Pass a larger gap, or restate the terms that cancel."
)
NEARLY_DEPENDENT = (
    "Some columns of the data are so nearly dependent that better points may lie far away unseen. "
    "Centre and scale them, as (t - t.mean()) / t.std() does."
)
WITHDRAWN = (
    "The formula is lower at some point than its bound allows, so the bound is withdrawn. Restate "
    "any terms that cancel or overflow."
)
WORKER_DIED = "A worker process died. Pass a smaller n_jobs, or n_jobs=1 to see the fault."


def external(term: Expression) -> str:
    return (
        f"Nothing bounds the external term {describe(term)}, which is known only where it is "
        "called. For a proof, write it with dcmodel's atoms."
    )


def unboundable(term: Expression, remedy: str) -> str:
    return f"No bound is known for the term {describe(term)}. For a proof, {remedy}."


def pole(lowered: LoweredProblem, relaxation: Relaxation) -> str:
    """The first term whose range is infinite on a side that matters, if there is one."""
    needs = relaxation.sides(relaxation.root)
    for i, _ in relaxation.nonlinear:
        if (entries := np.asarray((needs[i] & np.isinf(relaxation.root[i])).any(axis=0))).any():
            remedy = "give its variables bounds that keep it from any pole"
            return unboundable(lowered.term(i, entries), remedy)
    return ""


def missing_bounds(layout: Layout, relaxation: Relaxation, trial: Relaxation) -> str:
    names, free = entry_names(layout), np.flatnonzero(np.isinf(relaxation.upper - relaxation.lower))
    ranges = (
        f"{names[j]} from {number(trial.lower[j], 3)} to {number(trial.upper[j], 3)}"
        for j in free[:4]
    )
    more = f", and {len(free) - 4:,} more" if len(free) > 4 else ""
    return (
        f"A better point may lie far away. The search looked at {', '.join(ranges)}{more}. For a "
        f"proof, give {'it' if len(free) == 1 else 'these'} bounds."
    )


def no_whole_number(name: str, lower: float, upper: float) -> str:
    return (
        f"{name} is an integer, and no whole number lies between its bounds {lower:.12g} and "
        f"{upper:.12g}. Widen them."
    )


def standing(record: Record) -> str:
    if math.isnan(record.value):
        return "No feasible point was found."
    if math.isinf(record.bound):
        return f"The best value is {number(record.value, 8)}, and no bound is known."
    bound, gap = number(record.bound, 8), number(record.gap, 2)
    return f"No feasible point is better than {bound}, which leaves a gap of {gap}."


def how_to_go_on(status: Status, default_seconds: float | None) -> str:
    again = "Solve again to go on from the best point"
    if status is Status.interrupted:
        return f"It was interrupted. {again}."
    spent = f"The default time of {default_seconds:.0f} s is" if default_seconds else "The time is"
    spent, option = (
        (spent, "time_limit")
        if status is Status.time_limit
        else ("The evaluations are", "max_evaluations")
    )
    return (
        f"{spent} used up. {again}, with a larger {option}, a larger gap, tighter bounds or fewer "
        "unknowns."
    )


def jump(term: Expression) -> str:
    return (
        f"The term {describe(term)} jumps, and slopes do not show that. If it is a fee or a count "
        "of the d that are not 0, write on = dc.Variable(d.shape, boolean=True), the constraint "
        "abs(d) <= most * on for the most that d can be, and fee * on."
    )
