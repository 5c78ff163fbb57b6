"""Choosing a scaling in which a unit step matters about equally in every direction."""

from collections.abc import Callable

import numpy as np

from dcmodel.arrays import Array, Mask, dense, row_lengths, scaled
from dcmodel.model.polyhedron import Polyhedron
from dcmodel.model.scaling import UNSCALED, Scaling
from dcmodel.oracle.function import Function, Sample
from dcmodel.tape.sensitivity import Sensitivities

UNEVEN = 100.0
"""Units are changed only if they are off by more than this ratio. Less does no harm."""
NARROW = 1e3
"""The same for valleys across the axes, whose cure makes the subproblems dense."""
LONGEST = 1e10
"""No valley is widened by more, or x would drift along it until rounding spoils f."""
FLAT = 1e-14
"""A singular value below this share of the largest is rounding error, and no valley."""
WIDEST = 1e60
"""The largest ratio of two units, whose square must not overflow."""
MOST_WHITENED, MOST_ENTRIES = 300, 5_000_000
"""The most variables, and entries of their dense rows, that are factorised."""
SPANNING = 4
"""With fewer subgradients than this for each variable, a valley may just be unexplored."""
FEW_VARIABLES = 30
"""Up to this many, a verdict waits for the probes that exploring a suspected valley takes."""
SWEEPS, SETTLED = 12, 0.05
"""Rounds of equilibration, in each of which a unit spreads through one more constraint; and the
change in the logarithms at which they end."""


def polyhedron_scaling(polyhedron: Polyhedron, point: Array) -> Scaling:
    """From the bounds and the linear constraints alone."""
    return _fitted(UNSCALED, polyhedron, point, 0 * point, lambda: np.zeros((0, len(point))))


def formula_scaling(
    present: Scaling,
    function: Function,
    polyhedron: Polyhedron,
    at: Sample,
    found: Sensitivities,
    scale: float,
) -> Scaling:
    """From the `Sensitivity.rates` of the variables, and of the affine entries, at a point.

    Only affine rows are whitened: a valley that they make is there at every point.
    """

    def rows() -> Array | None:
        if len(found.entries) * function.size > MOST_ENTRIES:
            return None
        return found.of_entries.rates(scale)[:, None] * dense(function.gradients(at, found.entries))

    return _fitted(present, polyhedron, at.point, found.of_variables.rates(scale), rows)


def units_from(polyhedron: Polyhedron, point: Array, rates: Array) -> Scaling:
    return _fitted(UNSCALED, polyhedron, point, rates, lambda: None)


def objective_scaling(function: Function, polyhedron: Polyhedron, at: Sample) -> Scaling:
    """Units from the objective under a penalty, which thus do not depend on the weights."""
    scale = abs(at.objective) or 1.0
    rates = function.sensitivities(at, root=1).of_variables.rates(scale)
    return units_from(polyhedron, at.point, rates)


def sampled_scaling(
    present: Scaling, polyhedron: Polyhedron, point: Array, rates: Array, eager: bool
) -> Scaling:
    """From subgradients alone, one in each row, divided by a typical change in f.

    If ``eager``, a few variables are whitened however few the subgradients are.
    """
    count, size = rates.shape
    spanning = count > SPANNING * size + 2 or (eager and size <= FEW_VARIABLES)
    return _fitted(
        present, polyhedron, point, np.abs(rates).max(axis=0), lambda: rates if spanning else None
    )


def _fitted(
    present: Scaling,
    polyhedron: Polyhedron,
    point: Array,
    rates: Array,
    rows: Callable[[], Array | None],
) -> Scaling:
    """``present`` itself, unless another scaling is far better."""
    widths = polyhedron.ceiling - polyhedron.floor
    widths = np.where(widths > 0, widths, np.inf)
    units, known = _equilibrated(polyhedron, rates, widths)
    held = np.ones(len(units)) if present.units is None else present.units
    if not known.any():
        return present
    ratios = (units / held)[known]
    if len(ratios) < len(units):
        units = np.where(known, units, held * np.median(ratios))
    stack = rows() if 1 < len(units) <= MOST_WHITENED else None
    if stack is not None and len(polyhedron.right) * len(units) <= MOST_ENTRIES:
        # A limit closes a valley at its distance from the point, or within one unit.
        if not polyhedron.unrestricted:
            limits = polyhedron.at(point)
            reach = np.maximum(limits.slack, row_lengths(scaled(limits.rows, columns=units)))
            stack = np.concatenate([stack, dense(limits.rows) / _positive(reach)[:, None]])
        whitened = _whitened(stack, units)
        if whitened is not None:
            return whitened if _differ(present, whitened) else present
    elif present.axes is not None:
        return present
    if present.axes is None and ratios.max() <= UNEVEN * ratios.min():
        return present
    if units.max() <= UNEVEN * units.min():
        return UNSCALED
    return Scaling(np.maximum(units / units.max(), 1 / WIDEST))


def _positive(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def _equilibrated(polyhedron: Polyhedron, rates: Array, widths: Array) -> tuple[Array, Mask]:
    """Units that even out the rates of f and the entries of each constraint, and which are known.

    They are geometric means (Curtis and Reid, 1972), so they follow any change of units exactly.
    The width of the bounds only ever shortens a unit: a bound of 1e9 may just mean "large".
    """
    own = (rates > 0) & np.isfinite(rates)
    targets = -np.log(np.where(own, rates, 1.0))
    logs = targets
    caps = np.log(widths)
    rows, columns, values = polyhedron.couplings
    sizes = np.log(np.abs(values))
    known = own
    for _ in range(SWEEPS if len(rows) else 0):
        counted = known[columns]
        # A row that meets no known variable is at least made even in itself.
        counted = counted if np.count_nonzero(counted) else ~counted
        terms = counted * (sizes + np.minimum(logs, caps)[columns])
        counts = np.bincount(rows, counted)[rows]
        votes = counts > 0
        wanted = votes * (np.bincount(rows, terms)[rows] / np.maximum(counts, 1) - sizes)
        total = own + np.bincount(columns, votes, len(own))
        before, spread = logs, np.count_nonzero(known)
        logs = (targets + np.bincount(columns, wanted, len(own))) / np.maximum(total, 1)
        known = total > 0
        if np.count_nonzero(known) == spread and np.abs(logs - before).max() < SETTLED:
            break
    return np.exp(np.minimum(logs, caps)), known


def _whitened(rows: Array, units: Array) -> Scaling | None:
    """The scaling that makes the rows' columns orthonormal, if they hold a narrow valley."""
    lengths = row_lengths((rows * units).T)
    units = units / np.where(lengths > 0, lengths, lengths.max() or 1.0)
    if not np.isfinite(rows).all() or units.max() > WIDEST * units.min():
        return None
    rows = rows * units
    squares = np.linalg.eigvalsh(rows.T @ rows)
    if squares[-1] < NARROW**2 * squares[0]:
        return None
    # J itself is factorised. J'J would square the ratio that is to be measured.
    _, values, axes = np.linalg.svd(np.linalg.qr(rows, mode="r"))
    values = np.append(values, np.zeros(len(units) - len(values)))
    values = np.where(values > FLAT * values[0], np.maximum(values, values[0] / LONGEST), values[0])
    if not values[0] > NARROW * values.min():
        return None
    stretch = np.linalg.norm(units[:, None] * axes.T / values, 2)
    return Scaling(units / units.max(), axes.T, units.max() / (values * stretch))


def _differ(present: Scaling, other: Scaling) -> bool:
    assert other.units is not None
    change = present.scale_step(other.unscale_step(np.eye(len(other.units))))
    return not np.linalg.cond(change) <= UNEVEN
