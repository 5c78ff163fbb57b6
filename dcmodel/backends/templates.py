"""Refilling what CVXPY has compiled. No other module reads CVXPY's compiled form.

A program is padded to the next of a few shapes. CVXPY builds and compiles one problem for each
shape, with numbers that tell its rows apart, and `get_problem_data` shows where each row went and
with what factor. Every later program of that shape is written into those places.

The padding changes no solution: spare variables have the cost x²/2, spare equalities read 0 = 0,
spare inequalities have no bound, and spare cones hold a constant interior point.
"""

from collections import Counter
from functools import lru_cache
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Indices, Matrix, gathered, upper_entries
from dcmodel.backends.program import QuadraticProgram
from dcmodel.backends.statement import StatedProgram
from dcmodel.linalg.svec import triangle_of

KEPT = 256
"""How many compiled shapes are kept, and how many placements in them."""
KEPT_ROWS = 2000
"""Of those with more rows only the latest few are, since they hold arrays of that length."""
SAME = 1e-9
"""The relative difference within which two numbers of the compiled form are the same."""


class _Shape(NamedTuple):
    variables: int
    equalities: int
    inequalities: int
    cones: tuple[tuple[tuple[bool, int], int], ...]
    """For each kind, by whether it is semidefinite and by its size, how many there are."""


class _Template(NamedTuple):
    """Row i of the shape is row ``places[i]`` of the compiled form, times ``factors[i]``."""

    places: Indices
    factors: Array
    spare: Array
    """The compiled b of a program that is all padding."""
    cones: list[Any]


class _Columns(NamedTuple):
    """A matrix in compressed columns. Clarabel reads views much faster than it does arrays."""

    data: Any
    indices: Any
    indptr: Any
    shape: tuple[int, int]
    has_canonical_format: bool = True


def _columns(parts: tuple[Array, Array, Array], shape: tuple[int, int]) -> _Columns:
    return _Columns(parts[0].data, parts[1].data, parts[2].data, shape)


class Placement(NamedTuple):
    """Where a program goes in its template: its rows ``order`` at ``places``, times ``factors``."""

    template: _Template
    variables: int
    order: Indices | slice
    places: Indices
    factors: Array

    def data(self, qp: QuadraticProgram) -> tuple[Any, ...]:
        """P, q, A, b and the cones, for Clarabel."""
        height = len(self.template.spare)
        q = np.zeros(self.variables)
        q[: len(qp.q)] = qp.q
        b = self.template.spare.copy()
        b[self.places] = self.factors * qp.b[self.order]
        values, rows, starts = _by_columns(
            qp.A if isinstance(self.order, slice) else qp.A[self.order]
        )
        starts = np.concatenate([starts, starts[-1:].repeat(self.variables - len(qp.q))])
        parts = values * self.factors[rows], self.places[rows], starts
        A = _columns(parts, (height, self.variables))
        return _upper(qp.P, self.variables), q.data, A, b.data, self.template.cones

    def duals(self, compiled: Any) -> Array:
        duals = np.empty(len(self.places))
        duals[self.order] = np.asarray(compiled)[self.places] * self.factors
        return duals


def placement(qp: QuadraticProgram) -> Placement | None:
    """None if this release of CVXPY compiles to a form that cannot be read."""
    placed = _placed if len(qp.b) <= KEPT_ROWS else _placed.__wrapped__
    return placed(len(qp.q), qp.equalities, len(qp.b), tuple(qp.cones.tolist()), qp.semidefinite)


@lru_cache(KEPT)
def _placed(
    size: int, equalities: int, height: int, cones: tuple[int, ...], semidefinite: int
) -> Placement | None:
    kinds = [(i >= len(cones) - semidefinite, rows) for i, rows in enumerate(cones)]
    inequalities = height - sum(cones) - equalities
    shape = _Shape(
        max(_doubled(size), 8),
        equalities and max(_doubled(equalities), 4),
        max(_doubled(inequalities), 4 * _doubled(size) if size < KEPT_ROWS else 0, 64),
        tuple((kind, _padded(count)) for kind, count in sorted(Counter(kinds).items())),
    )
    template = (_small_template if height <= KEPT_ROWS else _large_template)(shape)
    if template is None:
        return None
    rows = [np.arange(equalities), shape.equalities + np.arange(inequalities)]
    free = {}
    start = shape.equalities + shape.inequalities
    for kind, count in shape.cones:
        free[kind] = start
        start += kind[1] * count
    for kind in kinds:
        rows.append(np.arange(free[kind], free[kind] + kind[1]))
        free[kind] += kind[1]
    own = np.concatenate(rows)
    places = template.places[own]
    order = slice(None) if (places[1:] > places[:-1]).all() else np.argsort(places)
    return Placement(template, shape.variables, order, places[order], template.factors[own][order])


def _doubled(count: int) -> int:
    """The next power of 2, or for a large count what `_padded` gives."""
    return 1 << (count - 1).bit_length() if count < KEPT_ROWS else _padded(count)


def _padded(count: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16 and so on."""
    step = 1 << max(count.bit_length() - 2, 0)
    return -(-count // step) * step


def _template(shape: _Shape) -> _Template | None:
    cones = np.array([rows for (_, rows), count in shape.cones for _ in range(count)], dtype=int)
    semidefinite = sum(count for (matrix, _), count in shape.cones if matrix)
    height = shape.equalities + shape.inequalities + int(cones.sum())
    # Row i reads one variable with the factor 1, and has i + 1 as its bound.
    reads = np.arange(height) % shape.variables
    A = sp.csr_array((np.ones(height), reads, np.arange(height + 1)), (height, shape.variables))
    tags = 1.0 + np.arange(shape.variables)
    probe = QuadraticProgram(
        tags, tags, A, 1.0 + np.arange(height), shape.equalities, cones, None, semidefinite
    )
    stated = StatedProgram(probe)
    try:
        return _read(stated.problem.get_problem_data(**stated.options)[0], probe)
    except (AttributeError, LookupError, TypeError, ValueError):
        return None


_small_template = lru_cache(KEPT)(_template)
_large_template = lru_cache(8)(_template)


def _read(data: Any, probe: QuadraticProgram) -> _Template | None:
    """Every number of the compiled form must be accounted for."""
    A = sp.csr_array(data["A"])
    A.eliminate_zeros()
    sources = np.rint(data["b"] / A.data).astype(np.intp) - 1
    places = np.argsort(sources)
    factors = A.data[places]
    factors = np.where(np.isclose(np.abs(factors), 1.0, SAME), np.sign(factors), factors)
    P = sp.csr_array(data["P"])
    dims = data["dims"]
    sizes = [*dims.soc, *(order * (order + 1) // 2 for order in dims.psd)]
    if not (
        A.shape == probe.A.shape
        and (sources[places] == np.arange(len(probe.b))).all()
        and np.array_equal(A.indptr, probe.A.indptr)
        and np.array_equal(A.indices[places], probe.A.indices)
        and np.allclose([data["c"], P.diagonal(), abs(P).sum(axis=1)], probe.q, SAME)
        and (dims.zero, dims.zero + dims.nonneg) == (probe.equalities, probe.linear_rows)
        and sorted(sizes) == sorted(probe.cones)
    ):
        return None
    spare = np.zeros(len(probe.b))
    spare[probe.equalities : probe.linear_rows] = np.inf
    for table, semidefinite in probe.cone_rows():
        spare[table[:, triangle_of(table).diagonal if semidefinite else 0]] = 1.0
    cones = [clarabel.ZeroConeT(dims.zero)] * bool(dims.zero)
    cones += [clarabel.NonnegativeConeT(dims.nonneg), *map(clarabel.SecondOrderConeT, dims.soc)]
    cones += map(clarabel.PSDTriangleConeT, dims.psd)
    return _Template(places, factors, (factors * spare)[sources], cones)


def _by_columns(matrix: Matrix) -> tuple[Array, Indices, Indices]:
    """The entries, their rows, and where each column starts."""
    if isinstance(matrix, np.ndarray):
        columns, rows = matrix.T.nonzero()
        return matrix[rows, columns], rows, columns.searchsorted(np.arange(matrix.shape[1] + 1))
    matrix = matrix.tocsc()
    matrix.sum_duplicates()
    return matrix.data, matrix.indices, matrix.indptr


def _upper(P: Matrix, variables: int) -> _Columns:
    """The upper triangle, with 1 on the diagonal of the spare variables."""
    size = P.shape[0]
    every = np.arange(variables + 1)
    if P.ndim == 1:
        parts = np.concatenate([P, np.ones(variables - size)]), every[:-1], every
    else:
        if not isinstance(P, np.ndarray):
            P.sum_duplicates()
        spare = every[size:-1]
        rows, columns, values = gathered([upper_entries(P), (spare, spare, np.ones(len(spare)))])
        parts = values, rows, columns.searchsorted(every)
    return _columns(parts, (variables, variables))
