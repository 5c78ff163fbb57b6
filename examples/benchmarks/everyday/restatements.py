"""Hard but ordinary units, baked into a well-scaled model's arrays as a user's data would be."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from .families import Family, Kind
from .model import Model, Rows

LARGE = 1e9
DAY = 86_400


@dataclass(eq=False)
class Units:
    """The well-scaled unknowns are z = mixing @ ((x − origin) / variables)."""

    origin: np.ndarray
    variables: np.ndarray
    mixing: np.ndarray
    length: float = 1.0
    """The unit of residuals and constraints: of the readings in a fit, or of time, or distance."""
    objective: float = 1.0
    """A factor on the objective, beyond the unit that its first term gives it."""

    @property
    def basis(self) -> np.ndarray:
        """T in x = origin + T z."""
        return self.variables[:, None] * np.linalg.inv(self.mixing)

    @property
    def spans(self) -> np.ndarray:
        """How far each variable can move as z moves by 1."""
        return np.linalg.norm(self.basis, axis=1)


def choose(rng: Generator, family: Family) -> tuple[str, ...]:
    """One to three restatements that suit the family. Those of one group exclude each other."""
    groups = {
        "fit": [["variables"], ["years", "timestamps", "timestamps", "map"], ["collinear"]],
        "amounts": [["variables"], ["years", "timestamps", "map"]],
        "free": [["variables"], ["years", "timestamps", "map"], ["collinear"]],
        "times": [["variables", "years", "timestamps", "timestamps", "timestamps"]],
        "places": [["variables", "map", "map", "map"]],
    }[family.kind]
    bounds = ["active-bound"] if family.status == "unbounded" else ["active-bound", "loose-bound"]
    groups += [["rows"], ["objective"], bounds, ["far-start"]]
    odds = np.array([len(group) for group in groups], float)
    count = rng.choice([1, 2, 3], p=[0.55, 0.33, 0.12])
    chosen = rng.choice(len(groups), count, replace=False, p=odds / odds.sum())
    return tuple(str(rng.choice(groups[k])) for k in sorted(chosen))


def restate(
    rng: Generator, model: Model, kind: Kind, names: tuple[str, ...]
) -> tuple[Model, Units]:
    """The raw model, and the units that lead back to a well-scaled one."""
    units = _units(rng, model, kind, names)
    if "active-bound" in names:
        model, units = _with_large_variable(rng, model, units)
    raw = _bake(rng, model, units, scale_rows="rows" in names)
    if "loose-bound" in names:
        raw = _with_loose_bound(rng, raw, units)
    return raw, units


def start(rng: Generator, raw: Model, units: Units, names: tuple[str, ...]) -> np.ndarray | None:
    """Mostly none. Where the data lie far from 0, some users do start among them."""
    if "far-start" in names:
        away = LARGE * rng.uniform(0.5, 1.5, raw.n) * rng.choice([-1, 1], raw.n)
        return units.origin + away
    if units.origin.any() and rng.random() < 0.25:
        return np.clip(units.origin, raw.lower, raw.upper)
    return None


def _scales(rng: Generator, count: int) -> np.ndarray:
    return 10 ** rng.uniform(-3, 6, count)


def _axes(rng: Generator, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The first value and the span of one axis of time, or of two axes of a map."""
    if name == "years":
        return 1.0 * rng.integers(1950, 2020, 1), 1.0 * rng.integers(5, 50, 1)
    if name == "timestamps":
        seconds = np.round(10 ** rng.uniform(1, np.log10(5 * DAY), 1))
        return np.round(rng.uniform(1.6e9, 1.8e9, 1)), seconds
    metres = 10 ** rng.uniform(1.5, 5)
    if rng.random() < 0.5:  # Easting and northing in UTM.
        return np.round(rng.uniform([2e5, 1e6], [8e5, 9e6])), np.full(2, metres)
    corner = rng.uniform([-180, -60], [180, 60])
    return corner, metres / 111_320 / np.array([np.cos(np.radians(corner[1])), 1])


def _units(rng: Generator, model: Model, kind: Kind, names: tuple[str, ...]) -> Units:
    n = model.n
    units = Units(np.zeros(n), np.ones(n), np.eye(n))
    if "objective" in names:
        units.objective = 10 ** (rng.choice([-1, 1]) * rng.uniform(2, 8))
    if kind == "fit" and "rows" in names and model.terms[0].loss.degree:
        units.variables[:] = units.length = _scales(rng, 1)[0]
    if "variables" in names:
        if kind == "fit":
            units.variables[:-1] /= _scales(rng, n - 1)  # It is the features that have the scales.
        elif kind in ("times", "places"):
            units.variables[:] = units.length = _scales(rng, 1)[0]
        else:
            units.variables[:] = _scales(rng, n)
    for name in {"years", "timestamps", "map"}.intersection(names):
        _place_on_axes(units, kind, *_axes(rng, name))
    if "collinear" in names:
        # One column becomes another, plus a little of what it was.
        j, i = (n - 2, (n - 3) % n) if kind == "fit" else (n - 1, n - 2)
        gap = 10 ** rng.uniform(-6, -2)
        units.mixing[:, j] = units.mixing[:, i] + gap * np.eye(n)[j]
    return units


def _place_on_axes(units: Units, kind: Kind, first: np.ndarray, span: np.ndarray) -> None:
    n = units.origin.size
    if kind == "fit":
        # A feature u becomes first + span · u, and so borrows from the intercept's column.
        for j in range(min(first.size, n - 1)):
            units.mixing[j, j], units.mixing[-1, j] = span[j], first[j]
            units.variables[j] = units.length
    elif kind in ("times", "places"):
        units.origin[:], units.variables[:] = np.resize(first, n), np.resize(span, n)
        units.length = span[-1]
    else:
        units.origin[: first.size], units.variables[: first.size] = first, span


def _with_large_variable(rng: Generator, model: Model, units: Units) -> tuple[Model, Units]:
    """One more unknown, which its cost drives to a bound of 1e9."""
    origin, unit, cost, lower, upper = [
        (0, LARGE, -1, 0, 1),  # A gentle slope, over a long way.
        (LARGE, 1, -1, -LARGE, 0),  # An ordinary slope, over a long way.
        (LARGE, 1, 1, 0, np.inf),  # A floor.
    ][rng.integers(3)]
    wider = model.with_rows(lambda rows: Rows(np.pad(rows.matrix, [(0, 0), (0, 1)]), rows.offset))
    wider.cost.matrix[0, -1] = cost
    mixing = np.eye(model.n + 1)
    mixing[:-1, :-1] = units.mixing
    return (
        replace(wider, lower=np.r_[model.lower, lower], upper=np.r_[model.upper, upper]),
        replace(
            units,
            origin=np.r_[units.origin, origin],
            variables=np.r_[units.variables, unit],
            mixing=mixing,
        ),
    )


def _with_loose_bound(rng: Generator, raw: Model, units: Units) -> Model:
    """A bound of 1e9 that only means "large", on a side that had none if there is one."""
    sides = np.array([-raw.lower, raw.upper])
    distant = np.array([LARGE + units.origin, LARGE - units.origin]) > 100 * units.spans
    candidates = np.flatnonzero(distant & np.isinf(sides))
    if not candidates.size:
        candidates = np.flatnonzero(distant)
    if candidates.size:
        sides.flat[rng.choice(candidates)] = LARGE
    return replace(raw, lower=-sides[0], upper=sides[1])


def _bake(rng: Generator, model: Model, units: Units, *, scale_rows: bool) -> Model:
    def raw(rows: Rows, unit: np.ndarray | float) -> Rows:
        # Dividing the units first keeps a coefficient of 1 exact where they agree.
        matrix = (rows.matrix @ units.mixing) * (np.reshape(unit, (-1, 1)) / units.variables)
        return Rows(matrix, unit * rows.offset + matrix @ units.origin, unit)

    def row_units(count: int) -> np.ndarray:
        return _scales(rng, count) if scale_rows else np.full(count, units.length)

    terms = tuple(replace(term, rows=raw(term.rows, units.length)) for term in model.terms)
    return Model(
        cost=raw(model.cost, units.objective * (terms[0].unit if terms else 1)),
        terms=terms,
        inequalities=raw(model.inequalities, row_units(model.inequalities.offset.size)),
        equalities=raw(model.equalities, row_units(model.equalities.offset.size)),
        limits=tuple(replace(term, rows=raw(term.rows, row_units(1)[0])) for term in model.limits),
        # No family has bounds on unknowns that get mixed.
        lower=units.origin + units.variables * model.lower,
        upper=units.origin + units.variables * model.upper,
    )
