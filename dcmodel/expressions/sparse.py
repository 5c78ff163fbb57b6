"""Sparse constants. They enter a graph only as a direct argument of a matrix product."""

from typing import Any

import numpy as np
from scipy import sparse

from dcmodel.expressions.expression import Expression, Operation
from dcmodel.expressions.leaves import Constant
from dcmodel.expressions.operations import MATMUL, Rearrange
from dcmodel.inputs import real_array


def is_sparse_matrix(obj: Any) -> bool:
    return bool(sparse.issparse(obj) and obj.ndim == 2)


def checked(matrix: Any, infinite: bool = False) -> Any:
    """A float copy of a sparse matrix, in canonical CSR form."""
    copy = sparse.csr_array(matrix, copy=True)
    copy.sum_duplicates()
    entries = real_array(copy.data, "The list of stored entries of a sparse matrix", infinite)
    return sparse.csr_array((entries, copy.indices, copy.indptr), shape=copy.shape)


def scatter(weights: Expression, entries: Any, sources: Any) -> Expression:
    """The COO matrix ``entries`` with its k-th entry multiplied by ``weights[sources[k]]``."""
    height, width = entries.shape
    targets = entries.row.astype(np.int64) * width + entries.col
    spread = sparse.csr_array((entries.data, (sources, targets)), (weights.size, height * width))
    flat = Operation(MATMUL, (weights, Constant(spread)), (height * width,))
    return Operation(Rearrange("reshape", entries.shape), (flat,), entries.shape)


def embed(matrix: Any) -> Expression:
    """A node that can stand anywhere for a checked sparse matrix, without making it dense yet."""
    entries = matrix.tocoo()
    return scatter(Constant(np.ones(1)), entries, np.zeros(entries.nnz, dtype=int))


def embedded(node: Expression) -> Any:
    """The sparse matrix that `embed` turned into ``node``, or None."""
    if node.ndim != 2 or not isinstance(node._op, Rearrange) or node._op.name != "reshape":
        return None
    if node._args[0]._op is not MATMUL:
        return None
    one, row = node._args[0]._args
    if not (isinstance(one, Constant) and one.shape == (1,) and one.data[0] == 1):
        return None
    if not (isinstance(row, Constant) and sparse.issparse(row.data)):
        return None
    positions = np.divmod(row.data.indices, node.shape[1])
    return sparse.csr_array((row.data.data, positions), shape=node.shape)
