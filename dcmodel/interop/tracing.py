"""Calling a user's function on a variable, and trusting the result only if numbers bear it out."""

import sysconfig
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from dcmodel.arrays import Array, generic_direction
from dcmodel.atoms.external import external
from dcmodel.compiler.lowering import compiled
from dcmodel.errors import TooLarge
from dcmodel.expressions.atom import Formula
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.differences import SMALLEST, Differences, Row
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.graph import variables_of
from dcmodel.expressions.leaves import Variable, limits_of
from dcmodel.expressions.shapes import hstack
from dcmodel.interop.numeric import ComplexValue, RealValued, foreign_variable, on_numbers
from dcmodel.tape.rounding import rounding_errors
from dcmodel.tape.tape import Tape

AROUND_START, AROUND_ANSWER = (0.0, 1e-3, 0.1, -0.1), (0.0, 1e-5, -1e-5, 1e-2)
"""Where a trace is compared with the function, in shares of the size of x."""
MARGIN, AGREEMENT = 1e3, 1e-13
"""They may differ by so many rounding errors, and by this share of the value."""

_LIBRARIES = (str(Path(__file__).parents[1]), *map(sysconfig.get_path, ("stdlib", "purelib")))
_REWRITES = {
    "math.": "Use NumPy's functions, such as np.log, in place of those of math.",
    "np.r_": "Use np.hstack in place of np.r_.",
    "np.c_": "Use np.column_stack in place of np.c_.",
    "piecewise": "Use np.where or np.select in place of np.piecewise.",
    "dist(": "Write distances as np.linalg.norm(A[:, None] - B[None], axis=2).",
    "] =": "Make the array with dtype=object, or collect its entries in a list for dc.hstack.",
    "np.array([": "Use dc.hstack([...]) in place of np.array([...]).",
    "eigvals(": "Write np.linalg.eigvals(A).real.max(), and build A with np.block or dc.stack.",
    "stats.": "Write the density with NumPy's functions.",
}
"""By what the line holds, where the library that refused gave us no way to say so."""
_PLAIN = "Write it with plain NumPy arrays, not pandas objects, and change no array in place."


class Tracer:
    """The functions of one call of `minimize`, by their roles."""

    def __init__(self, x: Variable) -> None:
        self.x, self.start = x, np.array(x.value)
        self.differences: dict[str, Differences] = {}
        """The functions that could not be traced."""
        self._bounds = [np.broadcast_to(side, x.shape) for side in limits_of(x)]
        self._numbers: dict[str, Differences] = {}
        self._traces: dict[str, tuple[Expression, Tape]] = {}
        self._complaints: list[str] = []
        self._warned = False

    def objective(self, fun: Formula, args: tuple[Any, ...]) -> Expression:
        f = self.expression(fun, args, "fun", 1)[0]
        # A constant is SciPy's way to ask for a feasible point, and x must stay in the problem.
        return f if variables_of([f]) else f + 0 * self.x[0]

    def value(self, point: Array) -> float:
        """The user's own objective."""
        return float(self._numbers["fun"].values(point)[0])

    def expression(
        self, fun: Formula, args: tuple[Any, ...], role: str, count: int | None = None
    ) -> Expression:
        """The function's values as a vector."""
        if role not in self._numbers:
            numeric = RealValued(partial(on_numbers, fun, args, role), role)
            self._numbers[role] = Differences(numeric, self._bounds, role, count)
            self._numbers[role].values(self.start)  # The user's own bugs pass through here.
            self._trace(lambda x: fun(x, *args), role)
        if role in self._traces:
            return self._traces[role][0]
        numbers = self.differences[role]
        name = getattr(fun, "__name__", role) if role == "fun" else role
        rows = (Row(numbers, k, name) for k in range(numbers.count or 0))
        return hstack([external(row, self.x) for row in rows] or [[]])

    def _trace(self, fun: Callable[[Any], Any], role: str) -> None:
        complaints = []
        # Code that calls np.asarray(x) or A.dot(x) works on an array of scalar expressions.
        for argument in (lambda: self.x, lambda: np.fromiter(self.x, dtype=object)):
            try:
                # The calls on numbers below refuse an imaginary part that is not rounding.
                values = as_expression(fun(argument())).ravel().real
            except Exception as error:
                complaints.append(_complaint(error))
                continue
            if any(variable is not self.x for variable in variables_of([values])):
                raise foreign_variable(role)
            with suppress(TooLarge):
                self._traces[role] = values, compiled([values], [self.x])
                if not (mismatch := self._mismatch(role, self.start, AROUND_START)):
                    return
            complaints.append(mismatch if role in self._traces else "it is too large.")
        self._give_up(role, complaints[0])

    def _give_up(self, role: str, complaint: str) -> None:
        self._traces.pop(role, None)
        self.differences[role] = self._numbers[role]
        self._complaints.append(f"{role} cannot be traced: {complaint}")

    def _mismatch(self, role: str, centre: Array, shares: tuple[float, ...]) -> str:
        tape, numbers = self._traces[role][1], self._numbers[role]
        if (count := len(tape.outputs[0])) != numbers.count:
            return f"on a variable it gives {count} values, not {numbers.count}. {_PLAIN}"
        sizes = np.maximum(np.abs(centre), max(SMALLEST, min(np.abs(centre).max() or 1.0, 1.0)))
        for seed, share in enumerate(shares):
            way = generic_direction(len(centre), seed)
            point = np.clip(centre + share * sizes * way / np.abs(way).max(), *self._bounds)
            with np.errstate(all="ignore"):
                try:
                    theirs = numbers.values(point)
                except Exception as error:
                    if share and not isinstance(
                        error, ComplexValue
                    ):  # The solver might never have come here.
                        continue
                    raise
                sweep = tape.forward(tape.blank(), point)
                ours, roundoff = (
                    a[tape.outputs[0]] for a in (sweep.work, rounding_errors(tape, sweep))
                )
                same = np.abs(ours - theirs) <= MARGIN * roundoff + AGREEMENT * np.abs(theirs)
            if len(wrong := np.flatnonzero(~same & (np.isfinite(ours) | np.isfinite(theirs)))):
                return (
                    f"on a variable it is another function than on numbers, with the value "
                    f"{ours[wrong[0]]:.10g} for {theirs[wrong[0]]:.10g}. {_PLAIN} "
                    "Catch no exceptions, and draw no random numbers."
                )
        return ""

    def holds_at(self, answer: Array) -> bool:
        """Whether every trace is true around the answer. Those that are not are given up."""
        mismatches = {role: self._mismatch(role, answer, AROUND_ANSWER) for role in self._traces}
        for role, mismatch in mismatches.items():
            if mismatch:
                self._give_up(role, mismatch)
        return not any(mismatches.values())

    def warn(self) -> None:
        if self._complaints and not self._warned:
            self._warned = True
            opening = "dcmodel goes on with differences, which are slower and less exact. "
            closing = "\nOr pass jac, a function that gives a subgradient."
            message = opening + "\n".join(self._complaints[:3]) + closing
            warnings.warn(message, OptimizeWarning, stacklevel=3)


def _complaint(error: Exception) -> str:
    """With the innermost line of the user's own code, or else the first line that we called."""
    frames = traceback.extract_tb(error.__traceback__)[2:]
    own = [f for f in frames if not any(map(Path(f.filename).is_relative_to, _LIBRARIES))]
    frame = own[-1] if own else frames[0] if frames else None
    line = (frame and frame.line) or ""
    where = (
        f"in {frame.name}, at {frame.filename}, line {frame.lineno}:\n    {line}\n" if frame else ""
    )
    rewrites = [text for sign, text in _REWRITES.items() if sign in line]
    usual = "Use functions that take expressions, such as np.abs, np.maximum, dc.max and dc.where."
    cause = error.__cause__ if isinstance(error.__cause__, TypeError) else error
    return f"{where}{cause}\n{' '.join(rewrites) or usual}"
