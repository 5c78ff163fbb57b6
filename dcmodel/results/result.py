"""What a solve returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from itertools import takewhile
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from dcmodel.arrays import Array, frozen, length, row_lengths
from dcmodel.atoms.matrices import symmetric_part
from dcmodel.display.convergence import plot_convergence, plot_search
from dcmodel.display.notebook import as_html
from dcmodel.display.text import as_text
from dcmodel.display.words import Summary, assignments, counted, number
from dcmodel.driver.outcome import Outcome
from dcmodel.errors import InvalidType, TooLarge
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.leaves import Variable, declared
from dcmodel.expressions.pairs import is_complex
from dcmodel.formulation.formulation import Formulation, Instance
from dcmodel.formulation.starts import named, split
from dcmodel.model.scaling import UNSCALED, Scaling
from dcmodel.optimality.certificate import Certificate, data_of
from dcmodel.optimality.status import Status, Stop
from dcmodel.proof.global_search import Proof
from dcmodel.results import parametric
from dcmodel.results.activity import Activity, Site, require_known
from dcmodel.results.bundle import Bundle
from dcmodel.results.convex import local_proof, with_advice
from dcmodel.results.dc_model import DCModel
from dcmodel.results.history import History, history_of
from dcmodel.results.levels import SAME_PROGRESS, Ending, hopped_to, reached
from dcmodel.results.plain_data import plain, require_distinct_names
from dcmodel.results.snapshots import Snapshot, Snapshots, snapshot_of, snapshots_of, thinning
from dcmodel.search import multistart
from dcmodel.syntax.constraints import multipliers_of

UNCERTIFIED_RADIUS = 1e-8
"""Without a certificate, branches are tied within this share of the size of x."""


class Origin(NamedTuple):
    """What a result is about, which users do not see."""

    instance: Instance
    weights: Array
    """The last weights of the penalty."""
    feasible: bool
    final: Snapshot | None
    scaling: Scaling
    radius: float | None
    farkas: Array | None
    hopped: bool
    message: str
    """Without what the model's convexity adds."""
    tolerance: float | None
    """What f may still gain at a certified point, if the tolerances were the default ones."""
    proof: Proof | None = None
    """That of a global search."""


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. It is immutable, and a later solve does not change it.

    ``result[x]`` is the value of a variable, a SymPy symbol or any expression of them.
    ``result["x"]`` finds a variable by its name.

    `value` and `history` speak of your f. The bundle, the model, the certificate and the kinks'
    roles and weights describe the function that was minimised: -f under `Maximize`, plus any
    penalty terms. While a feasible point is sought alone, and so after ``infeasible`` from
    nonlinear constraints, the bundle and the model describe the largest weighted violation.
    """

    x: Array
    """The flat point: the centre if stationary, and otherwise the best feasible point evaluated, or
    else the least violating."""
    value: float
    """The objective at exactly that point."""
    status: Status
    """How the solve ended."""
    violation: float
    """The largest constraint violation at the point."""
    evaluations: int
    """How often f was evaluated, in total over the starts and hops."""
    qp_solves: int
    """How often Clarabel was called, likewise."""
    seconds: float
    """The time of the whole call."""
    history: History
    """A `Record` for each evaluation. Its ``to_dataframe()`` gives a pandas table."""
    certificate: Certificate | None
    """The `Certificate` if the status is stationary. After a global search, that of a last solve at
    the best point. Otherwise None."""
    bundle: Bundle | None
    """The final `Bundle`. It is None only if no point had a finite value."""
    model: DCModel | None
    """The final `DCModel`, with the same exception."""
    runs: tuple[Result, ...]
    """After ``starts`` or ``hops``, the result of each, best first."""
    snapshots: Snapshots
    """With ``keep_models=True``, the bundle and the model at each centre. After a multistart,
    those of the best start."""
    _origin: Origin

    @property
    def success(self) -> bool:
        """Whether the point is stationary, with a certificate, or optimal."""
        return self.status in (Status.stationary, Status.optimal)

    @cached_property
    def message(self) -> str:
        """What happened, and what to do next."""
        origin = self._origin
        if origin.proof is not None and origin.proof.proved:
            return origin.message
        return with_advice(origin.instance, origin.message, origin.tolerance is not None)

    @property
    def bound(self) -> float:
        """No feasible point is better than this. It is infinite if nothing is known.

        After a local solve of a convex model it is as good as the certificate's tolerance.
        """
        return self._proof.bound

    @property
    def gap(self) -> float:
        """How far `bound` is from `value`, in the measure of the option ``gap``."""
        return self._proof.gap

    @property
    def proved(self) -> bool:
        """Whether the point is the global optimum to that gap, or no point is feasible."""
        return self._proof.proved

    @cached_property
    def _proof(self) -> Proof:
        origin = self._origin
        tolerance = None if self.certificate is None else origin.tolerance
        return origin.proof or local_proof(
            origin.instance, self.value, tolerance, origin.farkas is not None
        )

    @property
    def derivatives(self) -> str:
        """``"symbolic"``; ``"given"`` by an external term; or ``"differences"`` for one."""
        return self._origin.instance.function(self._origin.weights).program.derivatives

    @property
    def farkas(self) -> tuple[Any, ...] | None:
        """If linear constraints contradict each other, the proof: a multiplier for each entry.

        With the signs of ``dual_value``, they add the constraints up to one that no point within
        the bounds meets. Those of the innocent constraints are 0.
        """
        if (multipliers := self._origin.farkas) is None:
            return None
        instance = self._origin.instance
        flat = np.zeros(len(instance.formulation.owners))
        flat[instance.linear] = multipliers / np.abs(multipliers).max()
        return tuple(_by_constraint(instance.formulation, flat))

    @cached_property
    def active(self) -> Activity:
        """The `Activity`: which branches are active or tied at the point, and which constraints.

        It is worked out on first use. That calls an external function once more only if it lies
        inside a kink or a constraint.
        """
        return self._site().activity(externals=True) if self._brief._unexamined else self._brief

    @cached_property
    def _brief(self) -> Activity:
        """As much of `active` as needs no call of the user's functions, for printing."""
        return self._site().activity(externals=False)

    def _site(self) -> Site:
        site = partial(Site, self._origin.instance, self.x, self._origin.weights, self.certificate)
        if self.certificate is not None:
            return site(self.certificate.radius, data_of(self.certificate).tolerances.ball)
        if self._origin.radius:
            return site(self._origin.radius, self._origin.scaling)
        # Where the point is 0 up to rounding, the start tells the size of x.
        start = self.history[0].x if self.history else None
        size = max(length(self.x), 0.0 if start is None else min(length(start), 1.0))
        return site(UNCERTIFIED_RADIUS * (size or 1.0), UNSCALED)

    def __getstate__(self) -> dict[str, Any]:
        """The fields, without what has been worked out from them."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            key = named(self._variables, key, "The result is indexed by")
        if isinstance(key, int | slice):
            raise InvalidType(
                f"A result is indexed by a variable or its name, not by {key!r:.60}. Write "
                "result[x], or result.x for the flat point."
            )
        expression = as_expression(key)
        require_known(self._origin.instance, [expression])
        value = self._origin.instance.evaluate(expression, self.x)
        return value if value.ndim else value.item()

    @property
    def _variables(self) -> tuple[Variable, ...]:
        return declared(self._origin.instance.formulation.variables)

    def sensitivity(self, of: Any, parameter: Any) -> Any:
        """The derivative of an expression or the objective by a parameter, as the solution moves.

        Its shape is ``of.shape + parameter.shape``. Whole variables are held. It is an `Error` if
        the active kinks or constraints would change, or the solution is not isolated.

        >>> import dcmodel as dc
        >>> x, p = dc.Variable(2), dc.Parameter(value=1)
        >>> f = dc.sum_squares(x - [3, 0.2]) + p * dc.norm(x, 1)
        >>> dc.Problem(dc.Minimize(f)).solve().sensitivity(x, p)
        array([-0.5,  0. ])
        """
        with np.errstate(all="ignore"):
            return parametric.sensitivity(self._site(), of, parameter)

    def jacobian(self, of: Any, variable: Any) -> Any:
        """The derivative of an expression by a variable at the point, with all else held.

        Its shape is ``of.shape + variable.shape``. On a kink it is an `Error`.
        """
        with np.errstate(all="ignore"):
            return parametric.jacobian(self._site(), of, variable)

    def to_dict(self) -> dict[str, Any]:
        """The figures, and the ``variables`` by name, as data that strict JSON accepts.

        A number that is not finite is None, and a complex value is a dict of ``real`` and ``imag``.
        ``solve(x0=data["variables"])`` starts from that point.
        """
        require_distinct_names(self._variables)
        return {
            "status": str(self.status),
            "message": self.message,
            "variables": {v.name: plain(value) for v, value in values_of(self).items()},
            **{name: bool(getattr(self, name)) for name in ("success", "proved")},
            **{name: int(getattr(self, name)) for name in ("evaluations", "qp_solves")},
            **{
                n: plain(getattr(self, n))
                for n in ("value", "bound", "gap", "violation", "seconds")
            },
        }

    def plot(self, ax: Any = None) -> Any:
        """Draw the convergence, and return the Matplotlib axes.

        After a global search, it draws the best value and the bound against time.
        """
        if self._origin.proof is not None:
            return plot_search(self._origin.proof.trace, self.status, ax)
        histories = [run.history for run in self.runs or (self,)]
        best = (self.runs or (self,))[0]._origin
        # Linear constraints hold all along, up to rounding, unless they contradict each other.
        violations = len(best.weights) > 0 or not best.feasible
        return plot_convergence(histories, self.status, self.value, violations, ax)

    def __repr__(self) -> str:
        return as_text(_summary(self))

    def _repr_html_(self) -> str:
        return as_html(_summary(self))


origin_of: Callable[[Result], Origin] = attrgetter("_origin")


def values_of(result: Result) -> dict[Variable, Any]:
    """The point, by the user's variables."""
    formulation = result._origin.instance.formulation
    parts = iter(split(formulation.variables, formulation.symmetrised(result.x)))
    return {
        v: next(parts) + 1j * next(parts) if is_complex(v) else next(parts)
        for v in result._variables
    }


def result_of(instance: Instance, outcome: Outcome, proof: Proof | None = None) -> Result:
    final = snapshot_of(instance, outcome.final, outcome) if outcome.final else None
    each = (snapshot_of(instance, kept, outcome) for kept in outcome.snapshots)
    snapshots = snapshots_of(each, outcome.centres)
    return Result(
        frozen(outcome.point),
        float(outcome.value),
        outcome.stop.status,
        float(outcome.violation),
        len(outcome.history),
        outcome.qp_solves,
        outcome.seconds,
        history_of(instance, outcome.history),
        outcome.stop.certificate,
        final.bundle if final else None,
        final.model if final else None,
        (),
        snapshots,
        Origin(
            instance,
            outcome.weights,
            bool(outcome.feasible),
            final,
            outcome.final.scaling if outcome.final else UNSCALED,
            outcome.radius,
            outcome.stop.farkas,
            outcome.hopped,
            f"{outcome.stop.message} {thinning(snapshots)}".rstrip(),
            outcome.tolerance if outcome.exact else None,
            proof,
        ),
    )


def dual_values(result: Result) -> list[Any]:
    """Each constraint's multipliers, with CVXPY's signs, or None without a certificate."""
    instance, formulation = result._origin.instance, result._origin.instance.formulation
    if result.certificate is None or not formulation.constraints:
        return [None] * len(formulation.constraints)
    data, flat = data_of(result.certificate), np.zeros(len(formulation.owners))
    flat[instance.linear] = (
        data.normal[data.polyhedron.constraint_rows] if len(instance.linear) else 0.0
    )
    if data.output_adjoints:
        flat[formulation.penalised] = data.output_adjoints[1]
    flat = np.where(formulation.equal, flat, np.maximum(flat, 0.0)) + 0.0
    # Equal matrices are computed once, and so have one adjoint to share.
    places = [at.tobytes() for at in data.function.program.tape.outputs[3:]]
    pairs = zip(data.output_adjoints[2:], places, strict=True)
    return _by_constraint(formulation, flat, [whole / places.count(at) for whole, at in pairs])


def _by_constraint(
    formulation: Formulation, flat: Array, adjoints: Sequence[Array] = ()
) -> list[Any]:
    """The ``adjoints`` of the semidefinite constraints' matrices are their multipliers. One that
    is affine, being 1 by 1 or constant, has none."""
    parts = np.split(flat, np.cumsum([residual.size for residual in formulation.residuals]))
    for place, (i, matrix) in enumerate(formulation.matrices.items()):
        order, affine = (
            matrix.shape[-1],
            ~np.isin(np.flatnonzero(formulation.owners == i), formulation.penalised),
        )
        parts[i] = (affine * parts[i])[:, None, None] * np.eye(order) / order
        if adjoints:
            parts[i] += ~affine[:, None, None] * symmetric_part(
                adjoints[place].reshape(-1, order, order)
            )
    pairs = zip(formulation.constraints, parts, strict=False)
    return [multipliers_of(constraint, part) for constraint, part in pairs]


def _warm_up(result: Result) -> str:
    """How many evaluations it took, and its share of the change in f."""
    history = result.history
    values = [record.value for record in history if record.step == "warmup"]
    if not values or result.runs or result._origin.proof:
        return ""
    sign, first = result._origin.instance.formulation.sign, history[0].value
    whole = sign * (first - result.value)
    gained = max(0.0, *(sign * (first - value) for value in values if math.isfinite(value)), 0.0)
    share = f", for {min(gained / whole, 1.0):.1%} of the improvement" if whole > 0 else ""
    return f" ({len(values):,} in the warm-up{share})"


def work(result: Result) -> str:
    evaluations, qps = counted(result.evaluations, "evaluation"), counted(result.qp_solves, "QP")
    evaluations += _warm_up(result)
    if result._origin.proof is not None and result._origin.proof.boxes:
        qps += f", {counted(result._origin.proof.boxes, 'box', 'boxes')}"
    return f"{evaluations}, {qps}, {result.seconds:.2f} s"


def _summary(result: Result) -> Summary:
    formulation = result._origin.instance.formulation
    fields = [
        ("value", [number(result.value, 10)]),
        ("point", assignments(result.history._layout, result.x)),
    ]
    if result._origin.proof is not None and math.isfinite(result.bound):
        fields.insert(
            1, ("bound", [f"{number(result.bound, 10)}, a gap of {number(result.gap, 2)}"])
        )
    if formulation.constraints:
        fields.append(("violation", [number(result.violation, 2)]))
    fields.append(("certificate", [str(result.certificate or "none")]))
    if math.isfinite(result.value):
        with suppress(TooLarge, MemoryError):  # The rest is still worth printing.
            fields += result._brief._fields(most=4, slack=False)
    if result.runs:
        for hopped, name in enumerate(("start", "hop")):
            if runs := [_ending(run) for run in result.runs if run._origin.hopped == hopped]:
                fields.append((counted(len(runs), name), (hopped_to if hopped else reached)(runs)))
    fields.append(("work", [work(result)]))
    return Summary(f"Result: {result.status}", fields, note=result.message)


def _ending(run: Result) -> Ending:
    doubt = 0.0
    if run.certificate is not None and run.bundle is not None:
        reach = run.certificate.radius * float(row_lengths(run.bundle.subgradients).max())
        doubt = min(reach, SAME_PROGRESS * abs(run.history[0].value - run.value))
    return Ending(run.status, run.value, run._origin.feasible, doubt, run._origin.message)


def combined(
    instance: Instance, finished: dict[int, Outcome], cut_short: Stop | None, seconds: float
) -> Result:
    outcomes = multistart.ranked(finished, instance.formulation.sign)
    runs = tuple(result_of(instance, outcome) for outcome in outcomes)
    records = [record for index in sorted(finished) for record in finished[index].history]
    earlier = takewhile(lambda index: finished[index] is not outcomes[0], sorted(finished))
    skipped = sum(len(finished[index].history) for index in earlier)
    shifted = (replace(one, evaluation=one.evaluation + skipped) for one in runs[0].snapshots)
    result = replace(
        runs[0],
        snapshots=snapshots_of(shifted, outcomes[0].centres),
        evaluations=len(records),
        qp_solves=sum(run.qp_solves for run in runs),
        seconds=seconds,
        history=history_of(instance, records),
        runs=runs,
    )
    if cut_short is None:
        return result
    message = f"{cut_short.message} {thinning(result.snapshots)}".rstrip()
    origin = result._origin._replace(message=message)
    return replace(result, status=cut_short.status, certificate=None, _origin=origin)
