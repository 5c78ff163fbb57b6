"""Functions of a complex matrix A + iB, through its real form [[A, -B], [B, A]].

The real form has each eigenvalue and singular value twice. So the largest is taken as half the sum
of the two largest, which has no tie where the complex matrix has none.
"""

import numpy as np

from dcmodel.atoms import matrices
from dcmodel.atoms.norms import norm
from dcmodel.errors import InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.pairs import is_complex, pair_of
from dcmodel.expressions.printing import describe
from dcmodel.syntax.complex_arithmetic import joined

LARGEST_DETERMINANT = 5
"""The order up to which a complex determinant is expanded by minors."""


def real_form(matrix: Expression) -> Expression:
    real, imag = pair_of(matrix)
    rows = (shapes.concatenate(row, -1) for row in ([real, -imag], [imag, real]))
    return shapes.concatenate(rows, -2)


def largest_eigenvalues(matrix: Expression, k: int = 1) -> Expression:
    return matrices.lambda_sum_largest(0.5 * real_form(matrix), 2 * k)


def smallest_eigenvalue(matrix: Expression) -> Expression:
    return matrices.of_each_matrix(matrices.LAMBDA_SUM_SMALLEST, 0.5 * real_form(matrix), 2)


def largest_singular_values(matrix: Expression, k: int = 1) -> Expression:
    if 1 in matrix.shape[-2:]:
        return norm(matrix, axis=(-2, -1))
    return matrices.sigma_sum(0.5 * real_form(matrix), 2 * k)


def solve(matrix: Expression, sides: Expression) -> Expression:
    if not is_complex(matrix):
        return joined(*(matrices.solve(matrix, part) for part in pair_of(sides)))
    both = matrices.solve(real_form(matrix), shapes.concatenate(pair_of(sides), -2))
    order = matrix.shape[-1]
    return joined(both[..., :order, :], both[..., order:, :])


def inv(matrix: Expression) -> Expression:
    return solve(matrix, shapes.broadcast_to(np.eye(matrix.shape[-1]), matrix.shape))


def det(matrix: Expression) -> Expression:
    if (order := matrix.shape[-1]) > LARGEST_DETERMINANT:
        raise InvalidValue(
            f"np.linalg.det takes a complex matrix of order up to {LARGEST_DETERMINANT}, and "
            f"{describe(matrix)} has {order}. For a Hermitian positive definite one, use "
            "dc.log_det. The modulus is the product of np.linalg.svdvals."
        )
    if order == 1:
        return matrix[..., 0, 0]
    others = np.array([np.delete(np.arange(order), j) for j in range(order)])
    minors = matrix[..., np.arange(1, order)[:, None], others[:, None, :]]
    return (matrix[..., 0, :] * det(minors)) @ (-1.0) ** np.arange(order)
