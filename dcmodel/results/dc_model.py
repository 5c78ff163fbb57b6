"""The DC piecewise-affine model, to evaluate, minimise and export."""

import numbers
from functools import cached_property
from typing import Any

import numpy as np

from dcmodel.arrays import Array, frozen, row_lengths
from dcmodel.backends.cvxpy_clarabel import Backend, as_problem
from dcmodel.backends.qp import Unsolved
from dcmodel.display.text import as_text
from dcmodel.display.words import Summary, counted, number
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.inputs import real_array
from dcmodel.model.delta import Cuts, Model
from dcmodel.model.frame import PLAIN, Frame
from dcmodel.model.minimiser import Minimiser
from dcmodel.model.subproblem import Subproblem


class DCModel:
    """Δp(d) = p Δ⁺(d) + (1 - p) Δ⁻(d), which models f(centre + d) - f(centre).

    Δ⁺ is the largest of the pieces ``G @ d - alpha`` of ``plus``, and Δ⁻ the least of those of
    ``minus``. After a structured solve, Δ⁺ also includes the branch model.

    >>> import dcmodel as dc
    >>> model = dc.DCModel(plus=([[1], [-1]], [0, 2]), minus=([[1]], [0]), p=0.75, gamma=2)
    >>> model.delta_plus([-3]), model.delta_minus([-3]), model([-3])
    (1.0, -3.0, 0.0)
    >>> model.minimize().round(6)
    array([-1.])
    """

    _framed: Model
    _frame: Frame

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
        self._framed, self._frame = Model(convex, concave, float(p), float(gamma)), PLAIN

    @cached_property
    def _model(self) -> Model:
        """In the user's variables."""
        with np.errstate(all="ignore"):
            return self._framed.unframed(self._frame)

    @property
    def plus(self) -> tuple[Array, Array]:
        """The subgradients and the errors α of I₊."""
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
        model = self._framed
        try:
            with np.errstate(all="ignore"):
                # No step is longer than this. The first answer then sets the scale of the second.
                longest = row_lengths(model.whitened(model.minus.slopes)).max() * model.gamma**0.5
                step = Minimiser(Backend(), 1e-3 * longest or 1.0).best(model)
                again = Minimiser(Backend(), max(step.length, 1e-15 * longest) or 1.0).best(model)
                return self._frame.outward(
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

    def to_sympy(self) -> Any:
        """Δp as a SymPy expression in the real symbols d_0, d_1 and so on."""
        from dcmodel.results.symbolic import model_to_sympy

        return model_to_sympy(self._model)

    def _step(self, d: Any) -> Array:
        step, size = real_array(d, "The displacement d"), self._model.size
        if step.size != size:
            raise InvalidValue(f"d has shape {step.shape}. Pass a flat array of {size} entries.")
        return step.ravel()

    def __repr__(self) -> str:
        return as_text(_summary(self._model))


def published(model: Model, frame: Frame) -> DCModel:
    public = DCModel.__new__(DCModel)
    public._framed, public._frame = model, frame
    return public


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


def _summary(model: Model) -> Summary:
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
