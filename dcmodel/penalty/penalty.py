"""The exact penalty for constraints that are not affine: its weights, and their natural size."""

import numpy as np

from dcmodel.arrays import Array, Mask, finite, generic_direction
from dcmodel.atoms.matrices import largest_eigenvalues
from dcmodel.formulation.formulation import Instance
from dcmodel.model.equilibration import objective_scaling
from dcmodel.optimality import feasibility
from dcmodel.optimality.iterate import first_length
from dcmodel.oracle.function import Function, Sample
from dcmodel.penalty.lmi_scaling import RowScales
from dcmodel.solver.evaluation_log import Merit

HOPELESS = 1e4
"""A trial that breaks a constraint by this many of its latest allowances is not looked into."""
ASIDE = 1e-2
"""The share of the size of x over which a constraint's slope is also measured."""
NEAREST, FURTHEST = 3.0, 1e3
"""A constraint is taken to reach 0 within so many times the size of x, if it holds or fails."""


class Penalty:
    """f + Σ ρ·violation, with one weight ρ for each entry of the penalised constraints."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._equal = instance.formulation.equal[instance.formulation.penalised]
        self.weights = self.units = np.ones(len(self._equal))
        """``units`` are the weights in the largest violation."""
        self.natural: Array = self.weights
        """The latest `natural_weights`."""
        self.scales = RowScales(instance)
        self.contradictory = False
        """Whether no point was found that meets the linear constraints."""
        self._allowances: Array | float = np.inf
        self._judged: tuple[Array | None, float] = None, 0.0
        """The point that those belong to, and the size of x then."""
        self._function: tuple[Array, Function] | None = None
        self.size = 0.0
        """The size of x so far."""

    def function(self, weights: Array | None = None) -> Function:
        """Under the present weights, or under others."""
        if weights is not None:
            return self._instance.function(np.append(weights, self.scales.values))
        if self._function is None or not np.array_equal(self._function[0], self.setting):
            self._function = self.setting, self._instance.function(self.setting)
        return self._function[1]

    def largest_violation(self) -> Function:
        return self._instance.violation(np.append(self.units, self.scales.values))

    @property
    def setting(self) -> Array:
        return np.append(self.weights, self.scales.values) if len(self.weights) else self.weights

    def rescale(self, function: Function, sample: Sample) -> bool:
        """Fit the scales to a point. Returns whether they changed."""
        if changed := self.scales.fit(function, sample):
            self._allowances = np.inf
            self._judged = None, 0.0
        return changed

    def violations(self, sample: Sample) -> Array:
        return self.violations_of(sample.residuals)

    def violations_of(self, residuals: Array) -> Array:
        return feasibility.violations(residuals, self._equal)

    def paid(self, sample: Sample) -> float:
        """Under the present weights, whatever those were when the sample was taken."""
        return float(self.weights @ self.violations(sample))

    def _unscaled(self, sample: Sample) -> Array:
        """The violations as the user's constraints have them."""
        violations = self.violations(sample)
        formulation = self._instance.formulation
        if not formulation.matrices or (self.scales.values == 1).all():
            return violations
        owners = formulation.owners[formulation.penalised]
        pairs = zip(formulation.matrices.values(), sample.matrices, strict=True)
        tops = [largest_eigenvalues(entries.reshape(m.shape)).ravel() for m, entries in pairs]
        return np.concatenate([violations[~np.isin(owners, list(formulation.matrices))], *tops])

    def value(self, sample: Sample) -> float:
        return sample.objective + self.paid(sample)

    def violated(self, function: Function, sample: Sample) -> Mask:
        if not np.count_nonzero(violations := self.violations(sample)):
            return violations != 0
        return ~(violations <= self.allowances(function, sample))

    def allowances(self, function: Function, sample: Sample) -> Array:
        if self._judged[0] is not sample.point or self._judged[1] != self.size:
            self._judged = sample.point, self.size
            self._allowances = feasibility.allowances(function, sample, self.size)
        return np.asarray(self._allowances)

    def hopeless(self, sample: Sample) -> bool:
        """Whether it breaks a constraint by so much that its own allowances need not be known."""
        return bool(
            np.count_nonzero(
                (self.violations(sample) > HOPELESS * self._allowances) & (self._allowances > 0)
            )
        )

    def merit(self, function: Function, sample: Sample, rival: Merit | None) -> Merit:
        """Feasibility takes some sweeps, so it is tested only where it could beat ``rival``."""
        polyhedron = self._instance.polyhedron
        linear = float(polyhedron.excess(sample.point).max()) if len(polyhedron.right) else 0.0
        if not sample.penalised:
            return Merit(sample.value, linear, not self.contradictory)
        value = sample.objective
        worst = float(np.max(self._unscaled(sample), initial=linear))
        matters = rival is None or not rival.feasible or value < rival.value
        feasible = matters and not (
            self.contradictory
            or (rival and self.hopeless(sample))
            or self.violated(function, sample).any()
        )
        return Merit(value, worst, feasible)

    def natural_weights(self, function: Function, sample: Sample) -> Array:
        """The objective's slope over each constraint's: the multiplier that it alone would need."""
        scaling = objective_scaling(function, self._instance.polyhedron, sample)
        (objective,), slopes, *_ = function.output_slopes(sample, scaling.directions(function.size))
        reach = first_length(scaling.scale_step(sample.point))
        # A constraint that is flat here, but far from 0, must be steeper where it matters.
        gaps = finite(np.abs(sample.residuals))
        slopes = np.maximum(
            slopes, gaps / reach / np.where(self.violations(sample) > 0, FURTHEST, NEAREST)
        )
        # One that is flat at 0, as a product is, shows its slope only in its curvature.
        beside = (
            function.program.tape.forward(
                function.blank.copy(),
                sample.point
                + scaling.unscale_step(ASIDE * reach * generic_direction(function.size)),
            )
            if not function.external
            else None
        )
        if beside is not None:
            change = np.abs(beside.work[function.program.residual_entries] - sample.residuals)
            slopes = np.maximum(slopes, finite(change) / (ASIDE * reach))
        slopes = finite(slopes)
        usual = slopes.max() or 1.0
        objective = objective or abs(sample.objective) / reach or 1.0
        self.natural = objective / np.where(slopes > 0, slopes, usual)
        return self.natural
