"""SymPy functions that stand for our functions of a matrix, which have no closed form."""

from typing import Any

import numpy as np
import sympy

from dcmodel.expressions.atom import ATOMS, Reduction


class OfMatrix(sympy.Function):
    """Its arguments are the number of rows, any count, and then the entries, row by row."""

    atom: Reduction
    settings: int
    is_real = True

    @classmethod
    def _imp_(cls, *args: Any) -> Any:
        """SymPy's name for a numerical implementation."""
        entries = np.stack(np.broadcast_arrays(*args[cls.settings :]), axis=-1).astype(float)
        return cls.atom.evaluate(entries, *map(int, args[: cls.settings]))[()]

    def _eval_evalf(self, precision: int) -> Any:
        if all(arg.is_number for arg in self.args):
            return sympy.Float(self._imp_(*map(float, self.args)))
        return None


def __getattr__(name: str) -> Any:
    """The function of an atom's name. Pickle finds it in the same way."""
    if not isinstance(atom := ATOMS.get(name), Reduction) or not atom.of_matrices:
        raise AttributeError(name)
    members = {"atom": atom, "settings": 1 + ("{1}" in atom.call), "__module__": __name__}
    return globals().setdefault(name, type(name, (OfMatrix,), members))
