"""Functions of a matrix, or of each matrix in a stack: its eigenvalues, inverse and determinant."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dcmodel.arrays import Array
from dcmodel.atoms import arithmetic, ties
from dcmodel.atoms.reductions import reduced
from dcmodel.errors import InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.atom import Atom, Branching, Formula, Margins, Reduction
from dcmodel.expressions.broadcasting import common_shape
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression, Operation
from dcmodel.expressions.graph import variables_of
from dcmodel.expressions.printing import describe
from dcmodel.inputs import whole_number


def as_matrices(groups: Array, rows: int | None = None) -> Array:
    """Each group of a reduction as a matrix, by default a square one."""
    return groups.reshape(*groups.shape[:-1], rows or math.isqrt(groups.shape[-1]), -1)


def symmetric_part(matrices: Any) -> Any:
    return 0.5 * matrices + 0.5 * matrices.swapaxes(-1, -2)


def where_defined(function: Formula, matrices: Array, *shape: int) -> Array:
    """A function of each matrix, with values of this shape, and NaN where it has none."""
    try:
        if np.isfinite(matrices).all():
            return np.asarray(function(matrices))
    except np.linalg.LinAlgError:
        pass
    if matrices.ndim == 2:
        return np.full(shape, np.nan)
    return np.array([where_defined(function, part, *shape) for part in matrices])


def matrix_atom(name: str, of_matrices: Formula, **record: Any) -> Reduction:
    """The record of a number that each matrix gives. Its first setting is the number of rows."""

    def evaluate(groups: Array, rows: int, *settings: Any) -> Array:
        return where_defined(lambda m: of_matrices(m, *settings), as_matrices(groups, rows))

    def sympy(s: Any, entries: list[Any], *settings: Any) -> Any:
        return s.named(name, *settings, *entries)

    record.setdefault("call", "{name}({x})")
    return Reduction(name, evaluate, sympy=sympy, empty=None, of_matrices=True, **record)


def _eigenvalues(name: str, sign: float, **record: Any) -> Reduction:
    def total(matrices: Array, k: int = 1) -> Array:
        values = np.linalg.eigvalsh(symmetric_part(matrices))
        return np.asarray((values[..., -k:] if sign > 0 else values[..., :k]).sum(axis=-1))

    return matrix_atom(
        name,
        total,
        lower=lambda tape, us, rows, k=1: tape.matrices.eigenvalues(us, rows, sign, k),
        branching=Branching(lambda *args: ties.eigenvalues(sign, *args), "eigenvalues"),
        **record,
    )


def _singular_values(name: str, count: Callable[..., int], **record: Any) -> Reduction:
    """``count(size, *settings)`` says how many of so many it adds."""

    def total(matrices: Array, *k: int) -> Array:
        values = np.linalg.svd(matrices, compute_uv=False)
        return np.asarray(values[..., : count(values.shape[-1], *k)].sum(axis=-1))

    def lower(tape: Any, us: Any, rows: int, *k: int) -> Any:
        return tape.matrices.singular_values(us, rows, count(min(rows, us.width // rows), *k))

    branching = Branching(lambda *args: ties.singular_values(count, *args), "singular values")
    return matrix_atom(name, total, lower=lower, branching=branching, **record)


def _log_det(matrices: Array) -> Array:
    roots = np.diagonal(np.linalg.cholesky(symmetric_part(matrices)), axis1=-2, axis2=-1)
    return np.asarray(2 * np.log(roots).sum(axis=-1))


def _solved(left: Array, right: Array) -> Array:
    order, both = left.shape[-1], np.concatenate([left, right], axis=-1)
    return where_defined(
        lambda m: np.linalg.solve(m[..., :order], m[..., order:]), both, *right.shape[-2:]
    )


def _identities(shape: tuple[int, ...]) -> Array:
    return np.broadcast_to(np.eye(shape[-1]), shape)


def _definite(matrices: Expression) -> Margins:
    return Margins([of_each_matrix(LAMBDA_MIN, matrices)])


def _nonsingular(matrices: Expression, *sides: Expression) -> Margins:
    """The least singular value."""
    order = matrices.shape[-1]
    others = sigma_sum(matrices, order - 1) if order > 1 else 0
    return Margins(nonzero=[sigma_sum(matrices, order) - others])


def _by_cramer(s: Any, left: Any, right: Any = None) -> Any:
    """The entries of a solution, as quotients of determinants."""
    order, entries = len(left), []
    whole = s.write(DET, list(left.flat), order)
    for i in range(order):
        for column in (np.eye(order, dtype=int).astype(object) if right is None else right).T:
            changed = left.copy()
            changed[:, i] = column
            entries.append(s.divide(s.write(DET, list(changed.flat), order), whole))
    return entries


LAMBDA_MAX = _eigenvalues("lambda_max", 1.0)
LAMBDA_MIN = _eigenvalues("lambda_min", -1.0)
LAMBDA_SUM_LARGEST = _eigenvalues("lambda_sum_largest", 1.0, call="{name}({x}, {1})")
LAMBDA_SUM_SMALLEST = _eigenvalues(
    "lambda_sum_smallest", -1.0, call="eigvalsh({x})[..., :{1}].sum(-1)"
)
SIGMA_MAX = _singular_values("sigma_max", lambda size: 1)
SIGMA_SUM = _singular_values("sigma_sum", lambda size, k: k, call="svdvals({x})[..., :{1}].sum(-1)")
NUCLEAR = _singular_values("nuclear", lambda size: size, call="norm({x}, 'nuc'{axis})")
LOG_DET = matrix_atom(
    "log_det",
    _log_det,
    lower=lambda tape, us, rows: tape.matrices.log_det(us, rows),
    domain="the matrix must be positive definite",
    margins=_definite,
)
DET = matrix_atom("det", np.linalg.det, lower=lambda tape, us, rows: tape.matrices.det(us, rows))
SOLVE = Atom(
    "solve",
    _solved,
    sympy=_by_cramer,
    lower=lambda tape, left, right: tape.matrices.solve(left, right),
    of_matrices=True,
    domain="the matrix must not be singular",
    margins=_nonsingular,
)
INV = Atom(
    "inv",
    lambda matrices: _solved(matrices, _identities(matrices.shape)),
    sympy=_by_cramer,
    lower=lambda tape, us: tape.matrices.solve(us, _identities(tape.shape)),
    of_matrices=True,
    domain=SOLVE.domain,
    margins=_nonsingular,
)


def largest_eigenvalues(matrices: Array) -> Array:
    """What `lambda_max` gives for a stack of numbers."""
    return np.asarray(
        LAMBDA_MAX.evaluate(matrices.reshape(*matrices.shape[:-2], -1), matrices.shape[-1])
    )


def as_matrix(x: Any, name: str, square: bool = True) -> Expression:
    """The argument of a function of matrices, checked."""
    x = as_expression(x)
    if x.ndim < 2 or not x.size:
        raise InvalidValue(
            f"{name} takes a matrix with some entries, and {describe(x)} has shape {x.shape}. "
            "Reshape it, or make a diagonal matrix with np.diag."
        )
    if square and x.shape[-2] != x.shape[-1]:
        raise InvalidValue(
            f"{name} takes a square matrix, and {describe(x)} has shape {x.shape}. Check its "
            "shape. For singular values, use sigma_max or norm."
        )
    return x


def of_each_matrix(atom: Reduction, x: Expression, *settings: Any) -> Expression:
    return reduced(atom, x, (-2, -1), False, x.shape[-2], *settings)


@LAMBDA_MAX.builds
def lambda_max(X: Any) -> Expression:
    """The largest eigenvalue of the symmetric part of ``X``, which is (X + X.H) / 2.

    >>> import dcmodel as dc
    >>> round(dc.lambda_max(dc.Variable((2, 2), value=[[1, 4], [0, 1]])).value, 9)
    3.0
    """
    return of_each_matrix(LAMBDA_MAX, as_matrix(X, "lambda_max"))


@LAMBDA_MIN.builds
def lambda_min(X: Any) -> Expression:
    """The smallest eigenvalue of the symmetric part of ``X``, which is (X + X.H) / 2.

    >>> import dcmodel as dc
    >>> round(dc.lambda_min(dc.Variable((2, 2), value=[[1, 2], [2, 1]])).value, 9)
    -1.0
    """
    return of_each_matrix(LAMBDA_MIN, as_matrix(X, "lambda_min"))


@LAMBDA_SUM_LARGEST.builds
def lambda_sum_largest(X: Any, k: int) -> Expression:
    """The sum of the ``k`` largest eigenvalues of the symmetric part of ``X``.

    >>> import dcmodel as dc, numpy as np
    >>> dc.lambda_sum_largest(np.diag(dc.Variable(3, value=[5, -1, 2])), 2).value
    7.0
    """
    X = as_matrix(X, "lambda_sum_largest")
    k = whole_number(k, "The k of lambda_sum_largest")
    if not 1 <= k <= X.shape[-1]:
        raise InvalidValue(
            f"lambda_sum_largest got k={k}. Give a k from 1 to the {X.shape[-1]} eigenvalues."
        )
    return of_each_matrix(LAMBDA_SUM_LARGEST, X, k)


@SIGMA_MAX.builds
def sigma_max(X: Any) -> Expression:
    """The largest singular value of ``X``, which is ``norm(X, 2)``.

    >>> import dcmodel as dc
    >>> dc.sigma_max(dc.Variable((2, 3), value=[[0, -4, 0], [3, 0, 0]])).value
    4.0
    """
    return of_each_matrix(SIGMA_MAX, as_matrix(X, "sigma_max", square=False))


def sigma_sum(X: Expression, k: int) -> Expression:
    """The sum of the ``k`` largest singular values."""
    if k == 1:
        return sigma_max(X)
    return of_each_matrix(NUCLEAR, X) if k == min(X.shape[-2:]) else of_each_matrix(SIGMA_SUM, X, k)


@LOG_DET.builds
def log_det(X: Any) -> Expression:
    """The logarithm of the determinant of the symmetric part of ``X``.

    It is NaN unless that is positive definite, so start from such a matrix.

    >>> import dcmodel as dc
    >>> round(dc.log_det(dc.Variable((2, 2), value=[[2, 1], [1, 2]])).value, 4)
    1.0986
    """
    return of_each_matrix(LOG_DET, as_matrix(X, "log_det"))


def where_definite(value: Expression, matrix: Expression) -> Expression:
    """NaN unless the matrix is positive definite, which keeps steps from crossing a pole."""
    return value + 0.0 * log_det(matrix).sum()


def asymmetry(matrix: Expression, sign: int = 1) -> Expression:
    """Each entry above the diagonal, less its mirror image. With ``sign`` -1, it is what keeps the
    matrix from being skew."""
    rows, columns = np.triu_indices(matrix.shape[-1], int(sign > 0))
    upper, lower = matrix[..., rows, columns], matrix[..., columns, rows]
    return upper - lower if sign > 0 else upper + lower


@DET.builds
def det(a: Any) -> Expression:
    return of_each_matrix(DET, as_matrix(a, "np.linalg.det"))


@INV.builds
def inv(a: Any) -> Expression:
    a = as_matrix(a, "np.linalg.inv")
    return Operation(INV, (a,), a.shape)


@SOLVE.builds
def solve(a: Any, b: Any) -> Expression:
    a, b = as_matrix(a, "np.linalg.solve"), as_expression(b)
    sides = b[:, None] if b.ndim == 1 else b
    stack = common_shape(a.shape[:-2], sides.shape[:-2])
    if stack is None or sides.shape[-2:-1] != a.shape[-1:] or not b.size:
        raise InvalidValue(
            f"np.linalg.solve got a matrix of shape {a.shape} and a right side of shape {b.shape}. "
            f"Give that {a.shape[-1]} entries, or as many rows."
        )
    if not variables_of([a]):  # Then it is affine, which a constraint should show.
        if (value := inv(a).value) is not None and not np.isfinite(value).all():
            raise InvalidValue(f"np.linalg.solve got the singular matrix {describe(a)}. Check it.")
        return arithmetic.matmul(inv(a), b)
    a, sides = (
        x if x.shape[:-2] == stack else shapes.broadcast_to(x, stack + x.shape[-2:])
        for x in (a, sides)
    )
    solution = Operation(SOLVE, (a, sides), sides.shape)
    return solution[..., 0] if b.ndim == 1 else solution
