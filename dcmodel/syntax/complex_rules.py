"""What each operation means on complex arguments. One without a rule needs real ones."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcmodel.atoms import arithmetic, elementwise, kinks, matrices, reductions, stability
from dcmodel.atoms.conditions import WHERE
from dcmodel.atoms.reductions import reduced
from dcmodel.errors import InvalidType
from dcmodel.expressions import shapes
from dcmodel.expressions.atom import ATOMS, Atom, Formula
from dcmodel.expressions.expression import Expression, Node, Operation, args_of, op_of
from dcmodel.expressions.operations import MATMUL, Exact, Rearrange, Reduce
from dcmodel.expressions.pairs import become, is_complex, is_zero, pair_of, zeros
from dcmodel.expressions.printing import describe
from dcmodel.syntax import complex_arithmetic as entrywise
from dcmodel.syntax import complex_matrices
from dcmodel.syntax.complex_arithmetic import joined
from dcmodel.syntax.complex_matrices import real_form


def _sinh(z: Expression) -> Expression:
    a, b = pair_of(z)
    return joined(np.sinh(a) * np.cos(b), np.cosh(a) * np.sin(b))


def _cosh(z: Expression) -> Expression:
    a, b = pair_of(z)
    return joined(np.cosh(a) * np.cos(b), np.sinh(a) * np.sin(b))


def _product(z: Expression, axes: tuple[int, ...]) -> Expression:
    """In a balanced tree, so that its depth is the logarithm of the count."""
    z = Reduce(reductions.PROD, axes).grouped(z)
    while (half := z.shape[-1] // 2) > 0:
        pairs = z[..., :half] * z[..., half : 2 * half]
        z = shapes.concatenate([pairs, z[..., 2 * half :]], -1)
    return z.sum(axis=-1)


def _of_both_parts(atom: Any) -> Formula:
    return lambda z, axes: reduced(atom, shapes.stack(pair_of(z), -1), (*axes, z.ndim), False)


_OF_ENTRIES: dict[Any, Formula] = {
    arithmetic.ADD: entrywise.add,
    arithmetic.SUBTRACT: partial(entrywise.add, sign=-1),
    arithmetic.MULTIPLY: partial(entrywise.bilinear, arithmetic.multiply),
    MATMUL: partial(entrywise.bilinear, arithmetic.matmul),
    arithmetic.DIVIDE: entrywise.divide,
    arithmetic.POWER: entrywise.power,
    kinks.ABS: entrywise.modulus,
    elementwise.SQUARE: entrywise.square,
    elementwise.SQRT: lambda z: np.exp(entrywise.log(z) / 2),
    elementwise.EXP: entrywise.exp,
    elementwise.LOG: entrywise.log,
    elementwise.SIN: lambda z: -1j * _sinh(1j * z),
    elementwise.COS: lambda z: _cosh(1j * z),
    elementwise.TAN: lambda z: np.sin(z) / np.cos(z),
    elementwise.TANH: lambda z: _sinh(z) / _cosh(z),
    ATOMS["sinh"]: _sinh,
    ATOMS["cosh"]: _cosh,
    WHERE: lambda on, a, b: joined(*map(partial(_chosen, on), pair_of(a), pair_of(b))),
    matrices.SOLVE: complex_matrices.solve,
    matrices.INV: complex_matrices.inv,
}
_OF_GROUPS: dict[Any, Formula] = {
    reductions.PROD: _product,
    reductions.SUM_SQUARES: _of_both_parts(reductions.SUM_SQUARES),
    kinks.NORM_2: _of_both_parts(kinks.NORM_2),
    kinks.NORM_1: lambda z, axes: abs(z).sum(axes),
    kinks.NORM_INF: lambda z, axes: abs(z).max(axes),
}
_OF_MATRICES: dict[Any, Formula] = {
    matrices.LAMBDA_MAX: complex_matrices.largest_eigenvalues,
    matrices.LAMBDA_SUM_LARGEST: complex_matrices.largest_eigenvalues,
    matrices.LAMBDA_MIN: complex_matrices.smallest_eigenvalue,
    matrices.SIGMA_MAX: complex_matrices.largest_singular_values,
    matrices.SIGMA_SUM: complex_matrices.largest_singular_values,
    matrices.NUCLEAR: lambda z: complex_matrices.largest_singular_values(z, min(z.shape[-2:])),
    matrices.LOG_DET: lambda z: 0.5 * matrices.log_det(real_form(z)),
    matrices.DET: complex_matrices.det,
    stability.SPECTRAL_ABSCISSA: lambda z: stability.spectral_abscissa(real_form(z)),
    stability.SPECTRAL_RADIUS: lambda z: stability.spectral_radius(real_form(z)),
}


_WITH_A_CUT = elementwise.SQRT, elementwise.LOG, arithmetic.POWER


def _has_rule(op: Any) -> bool:
    return isinstance(op, Atom) and op in _OF_ENTRIES


def _chosen(condition: Expression, a: Expression, b: Expression) -> Expression:
    shape = np.broadcast_shapes(condition.shape, a.shape, b.shape)
    return Operation(WHERE, (condition, a, b), shape)


def _linear(node: Node) -> Expression:
    op, shape = op_of(node), node.shape
    op = replace(op, written=None) if isinstance(op, Rearrange) else op
    sides = zip(*map(pair_of, args_of(node)), strict=True)
    return joined(
        *(zeros(shape) if all(map(is_zero, args)) else Operation(op, args, shape) for args in sides)
    )


def _meaning(node: Node) -> Expression:
    op, args = op_of(node), args_of(node)
    atom = op.atom if isinstance(op, Reduce) else op
    if isinstance(op, Rearrange) or atom in (arithmetic.NEGATE, reductions.SUM, reductions.MEAN):
        return _linear(node)
    if isinstance(op, Exact) and op.name == "lfilter":
        return args[0]
    # A complex type without an imaginary part matters only to the functions that have a cut.
    reals = tuple(pair_of(arg)[0] for arg in args if is_zero(pair_of(arg)[1]))
    if len(reals) == len(args) and op not in _WITH_A_CUT:
        result = Operation(op, reals, node.shape)
        typed = (op is not kinks.ABS and _has_rule(op)) or atom in (reductions.PROD, matrices.DET)
        return joined(result, None) if typed else result
    if isinstance(op, Reduce) and atom in _OF_MATRICES:
        return _OF_MATRICES[atom](args[0], *op.settings[1:])
    if isinstance(op, Reduce) and atom in _OF_GROUPS:
        return _OF_GROUPS[atom](args[0], op.axes)
    if _has_rule(op):
        return _OF_ENTRIES[op](*args)
    raise InvalidType(
        f"{getattr(op, 'name', 'An external term')} needs real arguments, but "
        f"{describe(next(filter(is_complex, args)))} is complex. Take its modulus with abs(), or "
        "its parts with dc.real() and dc.imag()."
    )


def split(node: Node) -> None:
    """Works out the parts of a new node that has a complex argument."""
    result = _meaning(node)
    if result.shape != node.shape:
        result = shapes.broadcast_to(result, node.shape)
    become(node, result)
