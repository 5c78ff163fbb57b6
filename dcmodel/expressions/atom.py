"""The record of an atom: all that the rest of the package knows about one function."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeVar

from dcmodel.expressions.profile import Profile

Formula = Callable[..., Any]
_Function = TypeVar("_Function", bound=Formula)

ATOMS: dict[str, Atom] = {}
"""Every atom, by name."""

# Python's precedences, so that a printed formula reads back as the same one.
COMPARISON, EITHER, BOTH, TERMS, FACTORS, SIGNED, RAISED, CLOSED = range(8)


class Notation(NamedTuple):
    """How an operator is printed."""

    template: str
    precedence: int
    needs: tuple[int, ...]
    """The least precedence at which each argument goes without parentheses."""


class Margins(NamedTuple):
    """Expressions that say whether a point is strictly inside an atom's domain."""

    positive: Sequence[Any] = ()
    nonzero: Sequence[Any] = ()


def positive_arguments(*arguments: Any) -> Margins:
    return Margins(arguments)


class Branching(NamedTuple):
    """What ``result.active`` says of a kink."""

    masks: Formula
    """``masks(ruler, term, *jets)`` gives the branches, ties and distances of `atoms/ties.py`."""
    wording: Literal["zeros", "sides", "entries", "eigenvalues", "singular values"]
    """Whether it is told by its zeros, by the side that it equals, or by what wins in it."""
    labels: tuple[str, ...] = ()
    """Names for the sides, if they are not its last arguments."""
    only_at_zero: bool = False
    """Whether it is smooth unless its own value, which ``masks`` then gets, is 0."""


@dataclass(eq=False)
class Atom:
    """A function of broadcast arguments. Making one lists it in `ATOMS`."""

    name: str
    evaluate: Formula
    """Its meaning on NumPy arrays."""
    _: KW_ONLY
    sympy: str | Formula
    """SymPy's name for it, or ``formula(s, *entries)`` in the words of `sympy_export.Writer`."""
    lower: Formula
    """``lower(tape, *arguments)`` states it in the words of `vocabulary.Vocabulary`."""
    numpy: tuple[Any, ...] = ()
    """The functions of NumPy and SciPy that mean it."""
    cvxpy: str = ""
    """The name of the CVXPY class that means it."""
    notation: Notation | None = None
    """None prints it as a call."""
    branching: Branching | None = None
    """Every kink has one."""
    domain: str = ""
    """What the arguments must satisfy, as a phrase for error messages."""
    margins: Formula | None = None
    """From the argument nodes, the `Margins` by which a start is moved inside that domain."""
    of_matrices: bool = False
    """Whether it acts on the matrices in the last two axes of its arguments."""
    build: Any = field(default=None, init=False)
    """Checks a user's arguments and makes the node. `builds` sets it."""

    def __post_init__(self) -> None:
        assert ATOMS.setdefault(self.name, self) is self, f"two atoms are named {self.name}"

    def builds(self, function: _Function) -> _Function:
        """Decorates the function by which users, and other libraries, apply this atom."""
        self.build = function
        return function

    def __reduce__(self) -> tuple[Any, ...]:
        # By name, so that it is the same object after pickling.
        return _named, (self.name,)


def _named(name: str) -> Atom:
    return ATOMS[name]


@dataclass(eq=False)
class Smooth(Atom):
    """An atom with derivatives, each called as ``formula(y, *arguments)`` for the value y."""

    slopes: tuple[Formula, ...]
    """One first derivative for each argument."""
    curvatures: Mapping[tuple[int, int], Formula]
    """The second derivatives (i, j) with i <= j. A missing one is zero."""
    pole: tuple[int, Formula] | None = None
    """An argument, and ``formula(*arguments)``: its distance from an unbounded slope."""
    _: KW_ONLY
    lower: Formula = lambda tape, *arguments: tape.apply(tape.op, *arguments)
    profile: Profile | None = None
    """Its shape in the first argument, for bounds. Any other argument must then be constant."""
    relax: Formula | None = None
    """Without a profile, ``relax(tape, *arguments)`` states it in terms that have bounds."""

    @cached_property
    def never_negative(self) -> bool:
        def f(u: Any) -> Any:
            return self.evaluate(u, *[1.0] * (len(self.slopes) - 1))

        return self.profile is not None and self.profile.never_negative(f)


@dataclass(eq=False, kw_only=True)
class Reduction(Atom):
    """An atom that makes one number of each group of entries.

    ``evaluate``, ``sympy`` and ``lower`` get the groups along the last axis, and then any settings.
    """

    empty: float | None = 0.0
    """Its value on no entries, or None if it has none."""
    keeps_one: bool = False
    """Whether it leaves a single entry as it is."""
    fold: Any = None
    """The ufunc whose ``reduce`` means it."""
    call: str = "{name}({x}{axis})"
    """Its printed form, in which the settings are {0} and so on."""
    of_magnitudes: Reduction | None = None
    """The reduction that gives on x what this one gives on abs(x), in smaller subproblems."""
