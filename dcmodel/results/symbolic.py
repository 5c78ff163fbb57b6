"""A DC model as a SymPy expression."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import sympy

from dcmodel.arrays import Array
from dcmodel.errors import TooLarge
from dcmodel.model.delta import Cuts, Model
from dcmodel.oracle.branches import KINDS, BranchModel
from dcmodel.syntax.sympy_export import TIDY

MOST_ENTRIES = 200_000


def _number(value: float) -> Any:
    """Seventeen digits, since SymPy's usual fifteen would move the kinks."""
    return (
        sympy.Integer(int(value))
        if value == round(value) and abs(value) < 1e15
        else sympy.Float(value, 17)
    )


def _affine(row: Array, symbols: Sequence[Any], constant: float = 0.0) -> Any:
    terms = [_number(row[i]) * symbols[i] for i in np.flatnonzero(row).tolist()]
    return sympy.Add(*terms, _number(constant))


def _extreme(kind: Any, pieces: Sequence[Any]) -> Any:
    """Max or Min, unevaluated: SymPy would take minutes to compare the pieces."""
    pieces = list(dict.fromkeys(pieces))
    return pieces[0] if len(pieces) == 1 else kind(*pieces, evaluate=False)


def _pieces(cuts: Cuts, step: Sequence[Any]) -> list[Any]:
    return [_affine(slope, step, -error) for slope, error in zip(*cuts, strict=True)]


def _branch_model(model: BranchModel, step: Sequence[Any]) -> Any:
    slopes, links = sp.csr_array(model.slopes), sp.csr_array(model.links)
    nodes: dict[int, Any] = {}

    def row(i: Any) -> Any:
        own, inner = (slice(*matrix.indptr[i : i + 2]) for matrix in (slopes, links))
        symbols = [step[j] for j in slopes.indices[own]] + [node(j) for j in links.indices[inner]]
        return _affine(np.append(slopes.data[own], links.data[inner]), symbols, model.offsets[i])

    def node(k: Any) -> Any:
        if k not in nodes:
            rows = np.flatnonzero(model.owner == k)
            base = _number(float(model.active[rows] @ model.offsets[rows]))
            if model.concave[k] or model.linearised[rows[0]]:
                rows = rows[model.active[rows] != 0]
                nodes[k] = _affine(model.active[rows], [row(i) for i in rows]) - base
            else:
                kind, count = KINDS[model.kind[k]], int(model.count[k])
                nodes[k] = kind.formula(TIDY, [row(i) for i in rows], count) - base
        return nodes[k]

    used = np.flatnonzero(model.root_links)
    return _affine(model.root_slope, step) + _affine(
        model.root_links[used], [node(k) for k in used]
    )


def model_to_sympy(model: Model) -> Any:
    branches = model.branches
    entries = (
        model.plus.slopes.size + model.minus.slopes.size + (branches.slopes.size if branches else 0)
    )
    if entries > MOST_ENTRIES or (branches and branches.depth > 100):
        raise TooLarge(
            f"This model, with {entries:,} coefficients, is too large or too deeply nested for "
            "SymPy. Call it, or use subproblem(k)."
        )
    step = sympy.symbols(f"d_:{model.size}", real=True)
    convex = _pieces(model.plus, step) + ([_branch_model(branches, step)] if branches else [])
    return _number(model.p) * _extreme(sympy.Max, convex) + _number(1 - model.p) * _extreme(
        sympy.Min, _pieces(model.minus, step)
    )
