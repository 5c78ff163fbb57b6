"""The DC piecewise-affine model, to evaluate, minimise and export."""

import numbers
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dcmodel.arrays import Array, frozen, row_lengths
from dcmodel.backends.cvxpy_clarabel import Backend
from dcmodel.backends.qp import Unsolved
from dcmodel.backends.statement import as_problem
from dcmodel.display.notebook import as_html
from dcmodel.display.text import as_text
from dcmodel.display.words import Summary, counted, number
from dcmodel.driver.snapshot_buffer import SnapshotData
from dcmodel.errors import InvalidType, InvalidValue, TooLarge
from dcmodel.inputs import real_array
from dcmodel.model.delta import Cuts, Model
from dcmodel.model.local_model import in_scaling
from dcmodel.model.minimiser import Minimiser
from dcmodel.model.scaling import UNSCALED, Scaling
from dcmodel.model.subproblem import Subproblem
from dcmodel.results.bundle import Bundle
from dcmodel.results.expansion import Expansion

_PARTS = {"piecewise": (True, True), "convex": (True, False), "concave": (False, True)}
"""Whether each holds the convex part, and the concave one."""


class DCModel:
    """Models of f(centre + d) - f(centre) as a convex plus a concave function.

    `piecewise` keeps every kink of the formula, and is `convex` plus `concave`.

    >>> import dcmodel as dc
    >>> x = dc.Variable(name="x")
    >>> model = dc.Problem(dc.Minimize(dc.minimum(abs(x), 2))).solve(x0=0).model
    >>> model.convex([5]), model.concave([5]), model.piecewise([5])
    (5.0, -3.0, 2.0)

    Calling the model gives the paper's Δp(d) = p Δ⁺(d) + (1 - p) Δ⁻(d). Δ⁺ is the largest of the
    pieces ``G @ d - alpha`` of ``plus``, and Δ⁻ the least of those of ``minus``. After a structured
    solve, Δ⁺ also includes the branch model.

    Only cuts model the kinks of `external`, `where`, `spectral_abscissa` and `spectral_radius`.
    Beside other kinks, such a term enters `piecewise` by its slope at the centre. With no others,
    after the classic method, and in a model built by hand as below,
    `convex` is pΔ⁺ and `concave` is (1 - p)Δ⁻.

    >>> model = dc.DCModel(plus=([[1], [-1]], [0, 2]), minus=([[1]], [0]), p=0.75, gamma=2)
    >>> model.delta_plus([-3]), model.delta_minus([-3]), model([-3])
    (1.0, -3.0, 0.0)
    >>> model.minimize().round(6)
    array([-1.])
    """

    _scaled: Model
    _scaling: Scaling
    _centre: Array
    _value: float
    _expansion: Expansion | None = None

    def __init__(self, plus: Any, minus: Any, p: float = 0.5, gamma: float = 1.0) -> None:
        convex, concave = _cuts(plus, "plus"), _cuts(minus, "minus")
        if convex.slopes.shape[1] != concave.slopes.shape[1]:
            raise InvalidValue(
                f"The subgradients of plus have {convex.slopes.shape[1]} entries and those of "
                f"minus {concave.slopes.shape[1]}. Give both one column for each variable."
            )
        if not isinstance(p, numbers.Real) or not 0 < p <= 1:
            raise InvalidValue(f"p={p!r:.60} is out of range. Pass a number above 0 and up to 1.")
        if not isinstance(gamma, numbers.Real) or not 0 < gamma < np.inf:
            raise InvalidValue(f"gamma={gamma!r:.60} is out of range. Pass a number above 0.")
        self._scaled, self._scaling = Model(convex, concave, float(p), float(gamma)), UNSCALED
        self._centre, self._value = np.zeros(self._scaled.size), 0.0

    @cached_property
    def _whole(self) -> Model:
        """With the kinks that the method had screened, or had no time for."""
        model, branches = self._scaled, self._scaled.branches
        if (branches and branches.screened is None) or not (expansion := exact_parts(self)):
            return model
        whole = replace(expansion.branches, reach=branches.reach if branches else np.inf)
        return replace(model, branches=in_scaling(whole, self._scaling))

    @cached_property
    def _model(self) -> Model:
        """In the user's variables."""
        with np.errstate(all="ignore"):
            return self._whole.unscaled(self._scaling)

    @property
    def plus(self) -> tuple[Array, Array]:
        """The subgradients and the errors α of I₊. With hidden kinks, it may hold lowered cuts."""
        return frozen(self._model.plus.slopes), frozen(self._model.plus.errors)

    @property
    def minus(self) -> tuple[Array, Array]:
        """The subgradients and the errors α of I₋."""
        return frozen(self._model.minus.slopes), frozen(self._model.minus.errors)

    @property
    def p(self) -> float:
        """The balance between Δ⁺ and Δ⁻."""
        return float(self._model.p)

    @property
    def gamma(self) -> float:
        """The proximity parameter: the larger it is, the longer the steps."""
        return float(self._model.gamma)

    @property
    def metric(self) -> Any:
        """H, as an array, a sparse matrix or a linear operator, or None."""
        metric = self._model.metric
        return None if metric is None else metric.public()

    def piecewise(self, d: Any) -> float:
        """The change in f with every smooth operation linearised and every kink kept.

        It is exact for a piecewise-linear f.
        """
        return self._parts(d)[0]

    def convex(self, d: Any) -> float:
        """The convex part of `piecewise`, which has the affine terms."""
        if exact_parts(self) is None:
            return self.p * self.delta_plus(d)
        whole, concave = self._parts(d)
        return whole - concave

    def concave(self, d: Any) -> float:
        """The concave part of `piecewise`. It is 0 where no kink bends f down."""
        return self._parts(d)[1]

    def _parts(self, d: Any) -> tuple[float, float]:
        if expansion := exact_parts(self):
            return expansion.at(self._step(d))
        return self(d), (1 - self.p) * self.delta_minus(d)

    def delta_plus(self, d: Any) -> float:
        """The convex part Δ⁺ at a displacement from the centre."""
        return self._model.delta_plus(self._step(d))

    def delta_minus(self, d: Any) -> float:
        """The concave part Δ⁻ at a displacement from the centre."""
        return self._model.delta_minus(self._step(d))

    def __call__(self, d: Any) -> float:
        """Δp at a displacement from the centre."""
        return self.p * self.delta_plus(d) + (1 - self.p) * self.delta_minus(d)

    def minimize(self) -> Array:
        """The global minimiser of γΔp(d) + d'(I + γH)d / 2, within any linear constraints."""
        model = self._whole
        try:
            with np.errstate(all="ignore"):
                # No step is longer than this. The first answer then sets the scale of the second.
                longest = row_lengths(model.whitened(model.minus.slopes)).max() * model.gamma**0.5
                step = Minimiser(Backend(), 1e-3 * longest or 1.0).best(model)
                again = Minimiser(Backend(), max(step.length, 1e-15 * longest) or 1.0).best(model)
                return self._scaling.unscale_step(
                    min(again, step, key=lambda found: found.objective).d.copy()
                )
        except Unsolved as error:
            raise InvalidValue(
                "Clarabel could not solve this model's subproblems. Bring its numbers to similar "
                "sizes, or use a smaller gamma."
            ) from error

    def subproblem(self, k: int) -> Any:
        """The convex P(k) for row k of I₋, as a `cvxpy.Problem` whose step is ``var_dict["d"]``.

        Its objective is γ(pΔ⁺(d) + (1 - p)(g_k'd - α_k)) + d'(I + γH)d / 2.
        """
        model, count = self._model, len(self._model.minus.errors)
        if not isinstance(k, numbers.Integral) or not 0 <= k < count:
            raise InvalidValue(
                f"I₋ has no row k={k!r:.60}. Pass a whole number from 0 to {count - 1}."
            )
        working = None if model.branches is None else np.ones(len(model.branches.owner), dtype=bool)
        whole = Subproblem(model, int(k), working)
        return as_problem(whole.program, model.size, whole.constant, model.gamma)

    def to_sympy(self, part: str | None = None, *, nearest: int | None = None) -> Any:
        """Δp in the real symbols d_0, d_1 and so on, or the part that is named.

        ``part`` is "piecewise", "convex" or "concave". Numbers are short decimals, and move no
        kink by more than the rounding of the centre.

        SymPy is slow with thousands of kinks, and a warning says so first. ``nearest=20`` keeps at
        most 20, those nearest to the centre, and holds the others on their active branches. That
        changes nothing up to the first kink left out. Likewise it keeps the 20 nearest rivals in a
        long maximum, and the 20 cuts of least error.
        """
        from dcmodel.results.symbolic import blend_to_sympy, parts_to_sympy

        if not (part is None or (isinstance(part, str) and part in _PARTS)):
            raise InvalidValue(
                f'part={part!r:.60} is unknown. Pass "piecewise", "convex" or "concave", or '
                "nothing for the blend of delta_plus and delta_minus."
            )
        if nearest is not None and (
            isinstance(nearest, bool) or not isinstance(nearest, numbers.Integral) or nearest < 0
        ):
            raise InvalidValue(
                f"nearest={nearest!r:.60} is not a number of kinks. Pass a whole number from 0 up, "
                "or nothing for all of them."
            )
        wanted = _PARTS[part or "piecewise"]
        if part is not None and (expansion := exact_parts(self)):
            return parts_to_sympy(expansion, self._centre, *wanted, nearest)
        return blend_to_sympy(self._model, self._centre, self._value, *wanted, nearest)

    def _step(self, d: Any) -> Array:
        step, size = real_array(d, "The displacement d"), self._scaled.size
        if step.size != size:
            raise InvalidValue(f"d has shape {step.shape}. Pass a flat array of {size} entries.")
        return step.ravel()

    def __repr__(self) -> str:
        return as_text(self._summary())

    def _repr_html_(self) -> str:
        return as_html(self._summary())

    def _summary(self) -> Summary:
        has_metric = self._scaled.metric is not None or self._scaling.units is not None
        try:
            return _summary(self._scaled, self._expansion, has_metric)
        except (TooLarge, MemoryError):  # The cuts are still worth printing.
            return _summary(self._scaled, None, has_metric)._replace(note="")


def published(snapshot: SnapshotData, bundle: Bundle, expansion: Expansion | None) -> DCModel:
    public = DCModel.__new__(DCModel)
    public._scaled, public._scaling, public._expansion = snapshot.model, snapshot.scaling, expansion
    public._centre, public._value = bundle.center, float(bundle.values[0])
    return public


def exact_parts(model: DCModel) -> Expansion | None:
    """The model's kinks, or None if it has only cuts."""
    return model._expansion if model._expansion and model._expansion.known else None


def _cuts(pair: Any, name: str) -> Cuts:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InvalidType(f"{name} is not a pair. Pass {name}=(G, alpha), one subgradient a row.")
    slopes, errors = real_array(pair[0], f"G of {name}"), real_array(pair[1], f"alpha of {name}")
    if slopes.ndim != 2 or not slopes.size or errors.shape != slopes.shape[:1]:
        raise InvalidValue(
            f"{name} has G of shape {slopes.shape} and alpha of shape {errors.shape}. Give G at "
            "least one row, a subgradient, and alpha one entry for each row."
        )
    return Cuts(slopes.copy(), errors.copy())


def _pieces(word: str, count: int) -> str:
    return f"the {word} of {count:,} affine pieces" if count > 1 else "1 affine piece"


def _summary(model: Model, expansion: Expansion | None, has_metric: bool) -> Summary:
    plus = _pieces("largest", len(model.plus.errors))
    if model.branches is not None and len(model.branches.owner):
        plus = (
            f"the largest of {counted(len(model.plus.errors), 'affine piece')} and the branch model"
        )
    fields = [
        ("delta_plus", [plus]),
        ("delta_minus", [_pieces("least", len(model.minus.errors))]),
        ("p", [number(model.p)]),
        ("gamma", [number(model.gamma)]),
        ("metric", [f"{model.size:,} x {model.size:,}" if has_metric else "none"]),
    ]
    unknowns = counted(model.size, "unknown")
    if expansion is None or not expansion.known:
        hidden = [("from cuts", expansion.census.hidden_lines)] if expansion else []
        title = f"DCModel: p * delta_plus + (1 - p) * delta_minus, in {unknowns}"
        note = "It has only cuts: convex is p * delta_plus, and concave is (1 - p) * delta_minus."
        return Summary(title, hidden + fields, note=note)
    name, up, down, up_lines, down_lines, hidden_lines = expansion.census
    title = (
        f"DCModel: {counted(up, 'kink bends', 'kinks bend')} {name} up and "
        f"{counted(down, 'bends', 'bend')} it down, in {unknowns}"
    )
    kinks = [("convex", up_lines or ["no kinks"]), ("concave", down_lines or ["no kinks"])]
    active, nearest = expansion.nearby
    if up or down:
        kinks += [("active", active or ["none"]), ("nearest", nearest or ["no other bends it"])]
    worth = "To bend by s is to change the slope by s, straight across the kink. " * bool(
        active or nearest
    )
    if not hidden_lines:
        return Summary(title, kinks + fields, note=worth.rstrip())
    note = worth + (
        "The convex and concave kinks are known exactly. The hidden terms enter piecewise by their "
        "slope at the centre, and only the cuts of delta_plus and delta_minus model their kinks."
    )
    return Summary(title, [*kinks, ("hidden", hidden_lines), *fields], note=note)
