"""What the printed forms say. None of them evaluates the objective."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dcmodel.arrays import length
from dcmodel.display import branches
from dcmodel.display.levels import levels
from dcmodel.display.words import (
    GAP,
    Summary,
    Table,
    assignments,
    counted,
    ends,
    entries,
    first,
    number,
    shortened,
)
from dcmodel.errors import TooLarge
from dcmodel.expressions.leaves import Parameter, Variable
from dcmodel.expressions.printing import describe

if TYPE_CHECKING:
    from dcmodel.activity import Activity
    from dcmodel.inspection import Bundle, DCModel
    from dcmodel.problem import Problem
    from dcmodel.result import History, Result
    from dcmodel.solver.model import Model
    from dcmodel.solver.run import Record

_LINES = 6
"""The most constraints, variables or distinct values that a summary lists."""
_ROWS = 11


def work(result: Result) -> str:
    evaluations, qps = counted(result.evaluations, "evaluation"), counted(result.qp_solves, "QP")
    return f"{evaluations}, {qps}, {result.seconds:.2f} s"


def of_result(result: Result) -> Summary:
    formulation = result._instance.formulation
    fields = [
        ("value", [number(result.value, 10)]),
        ("point", assignments(result.history._layout, result.x)),
    ]
    if formulation.constraints:
        fields.append(("violation", [number(result.violation, 2)]))
    fields.append(("certificate", [str(result.certificate or "none")]))
    if math.isfinite(result.value):
        with suppress(TooLarge, MemoryError):  # The rest is still worth printing.
            fields += branches.fields(result._brief, most=4, slack=False)
    if result.runs:
        fields.append((counted(len(result.runs), "start"), _reached(result.runs)))
    fields.append(("work", [work(result)]))
    return Summary(f"Result: {result.status}", fields, note=result.message)


def of_activity(activity: Activity) -> Summary:
    fields = branches.fields(activity, most=20, slack=True)
    note = "" if fields else "The model shows no kinks, constraints or bounds."
    return Summary(f"Active within radius {number(activity.radius, 2)}", fields, note=note)


def _reached(runs: Sequence[Result]) -> list[str]:
    groups = levels(runs)
    lines = [
        f"{len(group):,} reached {number(group[0].value, 8)}{_statuses(group)}"
        for group in groups[:_LINES]
    ]
    if rest := groups[_LINES:]:
        lines.append(f"{sum(map(len, rest)):,} reached {counted(len(rest), 'worse value')}")
    lost = [run for run in runs if not (run._feasible and math.isfinite(run.value))]
    if infeasible := [run for run in lost if math.isfinite(run.value)]:
        lines.append(f"{len(infeasible):,} found no feasible point{_statuses(infeasible)}")
    if failed := [run for run in lost if not math.isfinite(run.value)]:
        lines.append(f"{len(failed):,} failed: {shortened(failed[0].message, 200)}")
    return lines


def _statuses(runs: Sequence[Result]) -> str:
    """The runs that are not stationary, as a remark."""
    counts = Counter(run.status for run in runs if not run.success)
    return f" ({', '.join(f'{n:,} {status}' for status, n in counts.items())})" if counts else ""


def of_problem(problem: Problem) -> Summary:
    formulation, constraints = problem._formulation, problem.constraints
    fields = [(type(problem.objective).__name__.lower(), [describe(formulation.objective, 240)])]
    if constraints:
        listed = [describe(constraint) for constraint in constraints[:_LINES]]
        fields.append(("subject to", first(listed, len(constraints))))
    leaves: dict[str, Sequence[Variable | Parameter]] = {
        "variables": formulation.variables,
        "parameters": formulation.parameters,
    }
    for label, some in leaves.items():
        if some:
            fields.append((label, first([_leaf(leaf) for leaf in some[:_LINES]], len(some))))
    result = problem.result
    state = "not solved" if result is None else f"{result.status}, value {number(result.value, 10)}"
    fields.append(("status", [state]))
    sizes = [counted(formulation.size, "unknown")]
    sizes += [counted(len(constraints), "constraint")] if constraints else []
    return Summary(f"Problem: {', '.join(sizes)}", fields)


def _leaf(leaf: Variable | Parameter) -> str:
    name = shortened(leaf.name, 24)
    if isinstance(leaf, Parameter):
        return f"{name}, with no value" if leaf.value is None else f"{name} = {entries(leaf.value)}"
    parts = [name, f"shape {leaf.shape}"] if leaf.shape else [name]
    for word, side in zip(("at least", "at most"), leaf.bounds or (None, None), strict=True):
        if side is not None:
            parts.append(f"{word} {entries(side, 4)}")
    return ", ".join(parts)


def of_history(history: History) -> Summary:
    counts = Counter(record.step for record in history)
    title = f"History: {counted(len(history), 'evaluation')}"
    if not history:
        return Summary(title)
    header = ["", "step", "value", "gamma", "p", "seconds", "violation"]
    width = len(header) - (not any(record.violation for record in history))
    rows = [
        [GAP] * width if i is None else [str(i), *record_cells(history[i])][:width]
        for i in ends(len(history), _ROWS)
    ]
    title += f" ({', '.join(f'{count:,} {step}' for step, count in counts.items())})"
    return Summary(title, table=Table(header[:width], rows))


def record_cells(record: Record) -> list[str]:
    """The step, the value, γ, p, the seconds and the violation."""
    gamma, p = ("-" if math.isnan(v) else number(v, 3) for v in (record.gamma, record.p))
    seconds, violation = f"{record.seconds:.3f}", number(record.violation, 2)
    return [record.step, number(record.value, 10), gamma, p, seconds, violation]


def sides(bundle: Bundle) -> list[str]:
    """The index set of each row."""
    pairs = zip(bundle.plus, bundle.minus, strict=True)
    return ["both" if plus and minus else "I+" if plus else "I-" for plus, minus in pairs]


def of_bundle(bundle: Bundle) -> Summary:
    few, sets = len(bundle.center) <= 3, sides(bundle)
    header = ["", "set", "value", "error", "distance", "subgradient" if few else "|subgradient|"]

    def row(i: int) -> list[str]:
        slope = bundle.subgradients[i]
        return [
            str(i),
            sets[i],
            "aggregate" if bundle.aggregate[i] else number(bundle.values[i], 10),
            number(bundle.errors[i], 3),
            number(bundle.distances[i], 3),
            entries(slope, digits=4) if few else number(length(slope), 4),
        ]

    rows = [[GAP] * len(header) if i is None else row(i) for i in ends(len(bundle), _ROWS)]
    title = (
        f"Bundle: {counted(len(bundle), 'element')}, {np.count_nonzero(bundle.plus):,} in I+ "
        f"(convex) and {np.count_nonzero(bundle.minus):,} in I- (concave)"
    )
    centre = assignments(bundle._layout, bundle.center)
    return Summary(title, [("center", centre)], Table(header, rows))


def of_model(public: DCModel) -> Summary:
    model: Model = cast(Any, public)._model  # mypy cannot infer it across the import of display.

    def pieces(word: str, count: int) -> str:
        return (
            f"the {word} of {count:,} affine pieces"
            if count > 1
            else counted(count, "affine piece")
        )

    convex = pieces("largest", len(model.plus.errors))
    if model.branches is not None:
        kinks = counted(len(model.branches.count), "kink")
        convex = f"the largest of {counted(len(model.plus.errors), 'affine piece')} and the "
        convex += f"branch model, which keeps {kinks}"
    fields = [
        ("delta_plus", [convex]),
        ("delta_minus", [pieces("least", len(model.minus.errors))]),
        ("p", [number(model.p)]),
        ("gamma", [number(model.gamma)]),
        ("metric", ["none" if model.metric is None else f"{model.size:,} x {model.size:,}"]),
    ]
    unknowns = counted(model.size, "unknown")
    return Summary(f"DCModel: p * delta_plus + (1 - p) * delta_minus, in {unknowns}", fields)
