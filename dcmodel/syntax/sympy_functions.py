"""Atoms for the functions of SymPy that we do not define, with SymPy's own derivatives."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from dcmodel.atoms.special import from_non_positive_integers
from dcmodel.errors import InvalidValue
from dcmodel.expressions.atom import Formula, Smooth

_DISCONTINUOUS = (
    *(sympy.sign, sympy.floor, sympy.ceiling, sympy.frac, sympy.Mod, sympy.Rem, sympy.arg),
    *(sympy.Heaviside, sympy.DiracDelta, sympy.KroneckerDelta, sympy.SingularityFunction),
)


def _from_zero(u: Any) -> Any:
    return np.abs(u)


def _from_zero_or_one(u: Any) -> Any:
    return np.minimum(np.abs(u), np.abs(1 - np.abs(u)))


_POLES: dict[Any, Formula] = {
    # The distance of the last argument from a point where the slope is unbounded.
    **dict.fromkeys((sympy.gamma, sympy.loggamma, sympy.polygamma), from_non_positive_integers),
    **dict.fromkeys((sympy.Ei, sympy.Ci, sympy.Chi, sympy.bessely, sympy.besselk), _from_zero),
    **dict.fromkeys((sympy.coth, sympy.csch, sympy.acsch, sympy.acot), _from_zero),
    **dict.fromkeys((sympy.asec, sympy.acsc, sympy.asech, sympy.acoth), _from_zero_or_one),
    **dict.fromkeys((sympy.elliptic_k, sympy.elliptic_e), lambda u: np.abs(1 - u)),
    **dict.fromkeys((sympy.cot, sympy.csc), lambda u: np.abs(np.sin(u))),
    sympy.sec: lambda u: np.abs(np.cos(u)),
    sympy.erfinv: lambda u: np.abs(1 - np.abs(u)),
    sympy.LambertW: lambda u: np.abs(u + 1 / math.e),
}


@dataclass(eq=False, kw_only=True)
class Derived(Smooth):
    """A function that SymPy differentiated for us."""

    function: Any
    fixed: tuple[Any, ...]
    """For each of the function's arguments its number, or None if it is an argument of ours."""

    def __post_init__(self) -> None:
        """It is made on demand, so it is not among `ATOMS`."""

    def __reduce__(self) -> tuple[Any, ...]:
        return derive, (self.function, self.fixed)


def _filled(fixed: tuple[Any, ...], free: Any) -> list[Any]:
    rest = iter(free)
    return [next(rest) if number is None else number for number in fixed]


@lru_cache(maxsize=256)
def derive(function: Any, fixed: tuple[Any, ...]) -> Derived:
    """The operation for a SymPy function in which some arguments are fixed numbers."""
    name = function.__name__
    if issubclass(function, _DISCONTINUOUS):
        raise InvalidValue(
            f"SymPy's {name} is discontinuous, and dcmodel needs continuous functions. "
            "Write the term with Abs, Max, Min or a continuous Piecewise."
        )
    # Dummies keep the user's names out of the code that lambdify generates.
    free = [sympy.Dummy(real=True) for number in fixed if number is None]
    value = function(*_filled(fixed, free))
    slopes = [value.diff(u) for u in free]
    pairs = [(i, j) for j in range(len(free)) for i in range(j + 1)]
    curvatures = {(i, j): slopes[i].diff(free[j]) for i, j in pairs}
    unusable = (sympy.Derivative, sympy.Subs, AppliedUndef, *_DISCONTINUOUS)
    if any(formula.has(*unusable) for formula in (value, *slopes, *curvatures.values())):
        raise InvalidValue(
            f"SymPy has no smooth derivative of the function {name}. Substitute a formula for it, "
            "or wrap it as dc.external(fun, x), where fun returns the value and a subgradient."
        )
    distance = _POLES.get(function) if fixed[-1] is None else None
    return Derived(
        name,
        _numeric(value, free, name),
        tuple(_derivative(slope, free, name) for slope in slopes),
        {pair: _derivative(formula, free, name) for pair, formula in curvatures.items()},
        domain=f"{name} needs arguments at which it is real and finite",
        pole=None if distance is None else (len(free) - 1, lambda *args: distance(args[-1])),
        sympy=lambda s, *ours: s.call(function, *_filled(fixed, ours)),
        function=function,
        fixed=fixed,
    )


def _derivative(formula: Any, free: list[Any], name: str) -> Formula:
    numeric = _numeric(formula, free, name)
    return lambda y, *args: numeric(*args)


def _numeric(formula: Any, free: list[Any], name: str) -> Formula:
    """``formula`` on arrays, NaN where it is not real: by SciPy if it can, or else by SymPy."""

    def one_point(*point: float) -> complex:
        if not all(map(math.isfinite, point)):
            return math.nan
        try:
            numbers = dict(zip(free, map(sympy.Float, point), strict=True))
            return complex(formula.xreplace(numbers).evalf(17, chop=True))
        except (ArithmeticError, TypeError, ValueError):
            return math.nan

    samples = [np.array([0.3, 1.7, -2.6]) + 0.1 * k for k in range(len(free))]
    compute = np.vectorize(one_point, otypes=[complex])
    with np.errstate(all="ignore"):
        try:
            fast = sympy.lambdify(free, formula, ["scipy", "numpy"])
            np.asarray(fast(*samples), dtype=complex)
        except (AttributeError, NameError, NotImplementedError, TypeError, ValueError) as error:
            if np.isnan(compute(*samples)).all():
                raise InvalidValue(
                    f"SymPy cannot evaluate the function {name} or its derivatives. Substitute a "
                    "formula for it, or wrap it as dc.external(fun, x)."
                ) from error
        else:
            compute = fast

    def on_arrays(*args: Any) -> Any:
        arrays = np.broadcast_arrays(*args)
        result = np.broadcast_to(compute(*arrays), arrays[0].shape)
        return np.where(np.imag(result) == 0, np.real(result), np.nan)

    return on_arrays
