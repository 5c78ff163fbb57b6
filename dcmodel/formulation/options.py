"""The options of `Problem.solve`, checked."""

import difflib
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from dcmodel.descent import METHODS
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.solver.evaluation_log import Record
from dcmodel.solver.method import Settings

_ELSEWHERE = {
    "tol": "delta",
    "maxiter": "max_evaluations",
    "max_iter": "max_evaluations",
    "max_iters": "max_evaluations",
    "maxfev": "max_evaluations",
    "disp": "verbose",
    "random_state": "seed",
    "niter": "hops",
    "mip_rel_gap": "gap",
    "mip_gap": "gap",
}
"""What other libraries call our options."""


@dataclass(frozen=True)
class Options(Settings):
    max_evaluations: int = 20_000
    time_limit: float = math.inf
    verbose: bool = False
    callback: Callable[[Record], object] | None = None
    keep_models: bool = False
    starts: Any = None
    hops: int = 0
    n_jobs: int | None = None
    seed: int = 0
    globally: bool | None = None
    gap: float = 1e-4

    @property
    def is_exact(self) -> bool:
        """Whether a certificate has the default tolerances, which bound what f may still gain."""
        return self.method == "structured" and self.epsilon is None and self.delta is None

    def for_one_solve(self, time_limit: float) -> "Options":
        """Those of a silent local solve within a global search."""
        blank = {name: getattr(Options, name) for name in ("verbose", "callback", "starts", "hops")}
        return replace(
            self,
            **blank,
            time_limit=time_limit,
            globally=None,
            gap=Options.gap,
            n_jobs=None,
            seed=0,
        )


@dataclass(frozen=True)
class Budget:
    """The limits that the user has set on a global search."""

    seconds: float | None
    evaluations: float


def _number(
    low: float, high: float, wanted: str, closed: bool = False
) -> Callable[[str, Any], float]:
    def check(name: str, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise InvalidType(f"{name}={value!r:.60} is not a number. Pass {wanted}.")
        try:
            number = float(value)
        except OverflowError as error:
            raise InvalidValue(f"{name} is too large. Pass {wanted}.") from error
        if not (low < number < high or (closed and number == high)):
            raise InvalidValue(f"{name}={value} is out of range. Pass {wanted}.")
        return number

    return check


def _whole(least: float, wanted: str) -> Callable[[str, Any], int]:
    def check(name: str, value: Any) -> int:
        number = _number(least - 1, math.inf, wanted)(name, value)
        if not number.is_integer():
            raise InvalidValue(f"{name}={value} is not a whole number. Pass {wanted}.")
        return int(value)

    return check


def _method(name: str, value: Any) -> str:
    if not isinstance(value, str) or value not in METHODS:
        raise InvalidValue(f'{name}={value!r:.60} is unknown. Pass "structured" or "classic".')
    return value


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, numbers.Integral | np.bool_):
        raise InvalidType(f"{name}={value!r:.60} is not a flag. Pass True or False.")
    return bool(value)


def _function(name: str, value: Any) -> Any:
    if not callable(value):
        raise InvalidType(f"{name}={value!r:.60} cannot be called. Pass a function of one record.")
    return value


def _starts(name: str, value: Any) -> Any:
    if isinstance(value, numbers.Number | str):
        return _whole(1, "a count of at least 1, or an array with one start in each row")(
            name, value
        )
    return value


def _jobs(name: str, value: Any) -> int:
    wanted = "a number of processes, or -1 for every core"
    if (count := _whole(-math.inf, wanted)(name, value)) == 0:
        raise InvalidValue(f"{name}=0 is out of range. Pass {wanted}.")
    return count


_positive = _number(0, math.inf, "a finite number above 0")
_fraction = _number(0, 1, "a number strictly between 0 and 1")
_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "method": _method,
    "epsilon": _positive,
    "delta": _positive,
    "descent": _fraction,
    "reduction": _fraction,
    "increase": _number(1, math.inf, "a finite number above 1"),
    "balance": _fraction,
    "bundle_size": _whole(3, "at least 3: room for the centre, an aggregate and a new cut"),
    "max_evaluations": _whole(1, "a whole number of at least 1"),
    "time_limit": _number(0, math.inf, "a number of seconds above 0", closed=True),
    "verbose": _flag,
    "callback": _function,
    "warm_up": _flag,
    "keep_models": _flag,
    "starts": _starts,
    "hops": _whole(0, "a whole number of at least 0"),
    "n_jobs": _jobs,
    "seed": _whole(0, "a whole number of at least 0"),
    "globally": _flag,
    "gap": _number(-1e-300, 1, "a share of the value from 0 to below 1, such as 1e-4"),
}


def read_options(given: Mapping[str, Any]) -> Options:
    """Options from keywords. None stands for the default."""
    for name in given:
        if name not in _CHECKS:
            guesses = (
                [_ELSEWHERE[name]]
                if name in _ELSEWHERE
                else difflib.get_close_matches(name, _CHECKS, 1)
            )
            hint = f" Did you mean {guesses[0]}?" if guesses else ""
            names = ", ".join(field.name for field in fields(Options))
            raise InvalidType(f"solve() has no option {name!r}.{hint} The options are {names}.")
    return Options(**{k: _CHECKS[k](k, value) for k, value in given.items() if value is not None})
