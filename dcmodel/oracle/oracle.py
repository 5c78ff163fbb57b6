"""The public oracle: a value and a Clarke subgradient at a flat point."""

from typing import Any

import numpy as np

from dcmodel.arrays import Array
from dcmodel.errors import InvalidType, InvalidValue
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.graph import variables_of
from dcmodel.expressions.leaves import Variable, declared, key_of, real_leaves
from dcmodel.expressions.pairs import require_real
from dcmodel.expressions.printing import describe
from dcmodel.inputs import real_array
from dcmodel.oracle.function import Program


class Oracle:
    """A compiled expression. Make one with `compile`.

    Called on a flat point, it returns the value and a flat Clarke subgradient. Outside the domain
    the value is nan or inf, with no exception or warning.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._expression = program.roots[0]
        self._variables = tuple(program.variables)
        self._tape = program.tape

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The variables, in the order in which they make up a point."""
        return declared(self._variables)

    @property
    def size(self) -> int:
        """The number of entries in a point."""
        return self._tape.size

    def __call__(self, point: Any) -> tuple[float, Array]:
        """The value and a Clarke subgradient. Outside the domain the value is nan or inf."""
        point = real_array(point, "The point", nan=True)
        shapes = [(self.size,), *(v.shape for v in self._variables if v.size == self.size)]
        if point.shape not in shapes:
            raise InvalidValue(
                f"The point has shape {point.shape}. Pass a flat array of {self.size} entries, "
                "with the variables in the order of oracle.variables."
            )
        with np.errstate(all="ignore"):
            sweep = self._tape.forward(self._tape.blank(), point.ravel())
            gradient = self._tape.reverse(sweep)[: self.size].copy()
        return sweep.work[self._tape.outputs[0]].item(), gradient

    def __reduce__(self) -> tuple[Any, ...]:
        return Oracle, (self._program,)

    def __repr__(self) -> str:
        return f"Oracle({describe(self._expression)}, {self.size} unknowns)"


def scalar_expression(expression: Any, role: str) -> Expression:
    """``expression`` with shape (), or an error that says how to make it so."""
    scalar = require_real(as_expression(expression), role)
    if scalar.size != 1:
        raise InvalidValue(
            f"{role} must be a scalar, but {describe(scalar)} has shape {scalar.shape}. "
            "Reduce it with dc.sum, dc.max or dc.norm."
        )
    return scalar if scalar.shape == () else scalar.reshape(())


def compile(expression: Any, variables: Any = None) -> Oracle:
    """Compile a scalar expression into a callable ``point -> (value, subgradient)``.

    ``variables`` fixes the order of the point's entries. By default it is the order of creation.

    >>> import dcmodel as dc
    >>> x = dc.Variable()
    >>> dc.compile(abs(x + abs(x)) - abs(x))([0.0])
    (0.0, array([1.]))
    """
    scalar = scalar_expression(expression, "A compiled expression")
    used = variables_of([scalar])
    if variables is None:
        return Oracle(Program([scalar], used))
    several = np.iterable(variables) and not isinstance(variables, Expression | str)
    listed = []
    for item in variables if several else [variables]:
        variable = as_expression(item)
        if not isinstance(variable, Variable):
            raise InvalidType(
                f"variables= holds {describe(variable)}. List whole variables or SymPy symbols."
            )
        listed.append(variable)
    listed = list(real_leaves(listed))
    keys = {key_of(variable) for variable in listed}
    if len(keys) < len(listed):
        raise InvalidValue("variables= lists a variable twice. List each one once.")
    if missing := [variable.name for variable in used if key_of(variable) not in keys]:
        raise InvalidValue(f"variables= leaves out {', '.join(missing)}. List every variable.")
    return Oracle(Program([scalar], listed))
