"""From the user's start to the first centre: into the polyhedron, and into the domain of f."""

import time

import numpy as np

from dcmodel import clock
from dcmodel.arrays import Array, sketch
from dcmodel.driver.interior import Interior
from dcmodel.errors import InvalidValue
from dcmodel.expressions.printing import describe
from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.starts import Start, inside, with_unit_matrices
from dcmodel.model.equilibration import polyhedron_scaling
from dcmodel.model.scaling import UNSCALED, Scaling
from dcmodel.optimality import farkas
from dcmodel.optimality.status import Status, Stop
from dcmodel.oracle.function import Function, Sample
from dcmodel.penalty.penalty import Penalty
from dcmodel.solver.evaluation_log import EvaluationLog
from dcmodel.tolerances import DRIFT

ENTRY_GRACE = 0.5
"""The extra seconds for finding a start, so that even a very short solve has a usable point."""


class Entry:
    def __init__(self, instance: Instance, penalty: Penalty, log: EvaluationLog) -> None:
        self._instance = instance
        self._polyhedron = instance.polyhedron
        self._penalty = penalty
        self._log = log

    def first_centre(self, function: Function, start: Start) -> Sample | Stop:
        """A `Stop` if no point was found that meets the linear constraints."""
        log = self._log
        deadline = log.backend.deadline
        log.backend.deadline = max(deadline, time.perf_counter()) + ENTRY_GRACE
        try:
            point = self._enter(function, start.point)
        except (clock.OutOfTime, KeyboardInterrupt):
            self._stay_outside(function, self._clipped(start.point))
            raise
        if isinstance(point, Stop):
            return point
        if start.jump is not None:
            log.backend.deadline = deadline
            with clock.until(deadline):
                point = start.jump(log, point)
        sample, _ = log.evaluate(function, point, "start", np.inf)
        sample = self._inside_domain(function, start, sample)
        log.backend.deadline = deadline
        if not sample.finite:
            log.best = log.merit = None
            raise InvalidValue(self._outside_domain(function, sample))
        return sample

    def _clipped(self, point: Array) -> Array:
        return np.clip(point, self._polyhedron.floor, self._polyhedron.ceiling)

    def _enter(self, function: Function, start: Array) -> Array | Stop:
        """A point near the start that meets the bounds and the linear constraints, if any does."""
        polyhedron, backend, scaling = self._polyhedron, self._log.backend, UNSCALED
        if polyhedron.broken(self._clipped(start), DRIFT).any():
            scaling = polyhedron_scaling(polyhedron, start)
        if (point := polyhedron.project(start, backend, scaling)) is not None:
            return point
        # The valleys that a far start shows may be gone near the constraints, so units come first.
        point, multipliers = farkas.seek(polyhedron, start, Scaling(scaling.units))
        if multipliers is None and polyhedron.broken(point).any():
            point, multipliers = farkas.seek(
                polyhedron, point, polyhedron_scaling(polyhedron, point)
            )
        if multipliers is None and not polyhedron.broken(point).any():
            return point
        self._stay_outside(function, point)
        if multipliers is None:
            names = self._instance.names(self._instance.linear[polyhedron.broken(point)])
            return Stop(
                Status.stalled,
                f"No point was found that meets these linear constraints: {names}. They meet, or "
                "fail to, within rounding. Relax one, or pass a start that meets them.",
            )
        names = self._instance.names(self._instance.linear[multipliers != 0])
        where = " within the bounds" if farkas.combination(polyhedron, multipliers).any() else ""
        message = f"No point{where} meets these linear constraints: {names}."
        return Stop(
            Status.infeasible, f"{message} Relax or remove one of them.", farkas=multipliers
        )

    def _stay_outside(self, function: Function, point: Array) -> None:
        """Report a point that breaks the linear constraints, for want of one that meets them."""
        self._penalty.contradictory = True
        self._log.evaluate(function, point, "start")

    def _inside_domain(self, function: Function, start: Start, sample: Sample) -> Sample:
        """The start, with the entries that the user did not set moved off the domain's edges."""
        projected = sample.point != self._clipped(start.point)
        if start.chosen.all() and (sample.finite or not projected.any()):
            return sample
        on_pole = function.singularities(sample, 0.0, sketch(function.size)).suspects
        if not sample.finite or sample.softened or on_pole:
            sample = self._moved(function, sample, inside(start, self._polyhedron, sample.point))
        if not sample.finite:
            variables = self._instance.formulation.variables
            target = with_unit_matrices(variables, start, sample.point)
            sample = self._moved(function, sample, target)
        interior = Interior(self._instance, function)
        if (
            sample.finite
            and not self._instance.formulation.positive
            and interior.holds(sample.point)
        ):
            return sample
        found = interior.entered(sample.point, ~start.chosen | projected, self._log.backend)
        return self._moved(function, sample, found)

    def _outside_domain(self, function: Function, start: Sample) -> str:
        message = (
            f"The start is outside the domain: {function.outside_domain(start)}. Pass an x0 at "
            "which every term is finite, or give the variables bounds."
        )
        if inverted := " and ".join(map(describe, self._instance.formulation.inverted)):
            message += f" As the objective inverts {inverted}, that must start positive definite."
        return message

    def _moved(self, function: Function, start: Sample, target: Array) -> Sample:
        """Another start, as near to the target as the polyhedron allows."""
        if (target == start.point).all():
            return start
        point = self._polyhedron.move(start.point, target - start.point, self._log.backend)
        return self._log.evaluate(function, point, "start", np.inf)[0]
