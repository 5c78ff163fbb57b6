"""The counterpart of each CVXPY atom.

A rule takes the CVXPY node and its translated arguments. It may return the entries in any shape
whose C order is right, which settles ``keepdims`` once for all. Rules are found by `kind_of`.
"""

import math
import operator
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.special

from dcmodel.atoms import elementwise, kinks, norms, reductions
from dcmodel.atoms.arithmetic import matmul, multiply, quad_form
from dcmodel.atoms.conditions import where
from dcmodel.atoms.reductions import reduced
from dcmodel.atoms.scans import running
from dcmodel.errors import InvalidValue
from dcmodel.expressions import shapes
from dcmodel.expressions.atom import ATOMS, Atom, Formula, Reduction
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.expressions.graph import variables_of
from dcmodel.expressions.leaves import Constant
from dcmodel.interop.cvxpy_kinds import kind_of
from dcmodel.interop.cvxpy_matrices import MATRIX_RULES, interpolated
from dcmodel.memory import require_entries
from dcmodel.syntax.numpy_linear import convolve, kron, positions


def translate_atom(node: Any, args: list[Any]) -> Expression:
    """The expression for ``node``, given its arguments as expressions or as data."""
    name = kind_of(node)
    if name not in RULES:
        raise InvalidValue(
            f"The CVXPY atom {name} has no counterpart in dcmodel. Rewrite {node!s:.80} with "
            "other atoms, or build the model in dcmodel, with dc.external for this term."
        )
    operands = [as_expression(arg, infinite=name in ("maximum", "minimum")) for arg in args]
    found: Expression = RULES[name](node, *operands).reshape(node.shape)
    return found if node.is_complex() else found.real


def _total(*terms: Expression) -> Expression:
    return reduce(operator.add, terms)


def _rearranged(node: Any, *args: Expression) -> Expression:
    """An atom that only moves entries. CVXPY itself moves their numbers, so its order holds."""
    name = kind_of(node)
    require_entries(name, node.size)
    numbered, count = [], 0
    for arg in args:
        numbered.append(positions(arg.shape, name) + count + 1)
        count += arg.size
    sources = np.asarray(node.numeric(numbered)).astype(int)
    # Number 0 is left for the zeros that diag fills in.
    return shapes.hstack([0, *(arg.ravel() for arg in args)])[sources]


def _entrywise(function: Formula) -> Formula:
    """A broadcasting atom. The added axes make a column against a vector mean all pairs."""

    def rule(node: Any, *args: Expression) -> Expression:
        padded = (a.reshape((1,) * (node.ndim - a.ndim) + a.shape) if a.ndim else a for a in args)
        return function(*padded)

    return rule


def _counterpart(atom: Atom) -> Formula:
    if isinstance(atom, Reduction):
        return lambda node, u: reduced(atom, u, node.axis, False)
    return _entrywise(atom.build)


def _groups(shape: tuple[int, ...], axis: Any) -> Any:
    """Flat positions, with a row for each group along ``axis``, in CVXPY's column order."""
    axes = list(range(len(shape))) if axis is None else np.atleast_1d(axis).tolist()
    moved = np.moveaxis(positions(shape, "of CVXPY"), axes[::-1], range(-len(axes), 0))
    return moved.reshape(-1, math.prod(shape[k] for k in axes))


def _cumulative(combine: Formula) -> Formula:
    return lambda node, u: running(combine)(u, node.axis)


def _power(node: Any, u: Expression) -> Expression:
    return _raised(u, float(node.p.value), plainly_nonnegative(node.args[0]))


def plainly_nonnegative(arg: Any) -> bool:
    """Whether CVXPY calls it non-negative, and that holds for our formula at every point."""
    if not arg.is_nonneg():
        return False
    pending = [arg]
    seen = set()
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            if _has_doubtful_sign(node):
                return False
            pending += node.args
    return True


def _has_doubtful_sign(node: Any) -> bool:
    """CVXPY calls x**3 non-negative, since it takes x to be so, and likewise a few other atoms."""
    name = kind_of(node)
    if name in ("Power", "PowerApprox"):
        return node.p.value % 2 == 1 and not node.args[0].is_nonneg()
    if name in ("xexp", "cumprod", "eye_minus_inv", "GeoMean", "GeoMeanApprox"):
        return not node.args[0].is_nonneg()
    return name in ("log_det", "one_minus_pos")


def _raised(u: Expression, p: float, nonnegative: bool) -> Expression:
    if nonnegative or (p >= 0 and p.is_integer()) or 0 < p < 1:
        return u**p
    if p > 1:
        # The domain u >= 0 becomes a constraint, which a trial point may miss by a rounding error.
        return abs(u) ** p
    # CVXPY defines negative powers for u > 0 alone. The root keeps steps from crossing the pole.
    return elementwise.sqrt(u) ** (2 * p)


def _pnorm(node: Any, u: Expression) -> Expression:
    p = float(node.p)
    if p == 2:
        return norms.norm(u, axis=node.axis)
    powers = abs(u) ** p if p > 1 else _raised(u, p, nonnegative=False)
    return reductions.sum(powers, axis=node.axis) ** (1 / p)


def _quad_over_lin(node: Any, u: Expression, denominator: Expression) -> Expression:
    squares, denominator = reductions.sum_squares(u, axis=node.axis), denominator.reshape(())
    if variables_of([denominator]):
        return squares * _raised(denominator, -1.0, plainly_nonnegative(node.args[1]))
    return squares if denominator.value == 1 else squares / denominator


def _sum_largest(node: Any, u: Expression) -> Expression:
    rows = u.ravel()[_groups(u.shape, node.axis)]
    return interpolated(lambda k: kinks.sum_largest(rows, k, axis=1), node.k, rows.shape[1])


def _geo_mean(node: Any, u: Expression) -> Expression:
    return reductions.prod(weighted_entries(node, u) ** np.array(node.w, dtype=float), axis=1)


def weighted_entries(node: Any, u: Expression) -> Expression:
    # CVXPY drops the zero weights, and only _keep says which they were.
    return u.ravel()[_groups(u.shape, node.axis)[:, node._keep]]


def _has_zeros(factor: Expression, other: Any) -> bool:
    """Whether a zero weight may meet an infinite term, as 0 log(u) does where u is 0."""
    return isinstance(factor, Constant) and not factor.data.all() and not other.is_affine()


def _product(node: Any, a: Expression, b: Expression) -> Expression:
    if not (a.ndim and b.ndim):
        return a * b
    if max(a.ndim, b.ndim) <= 2 and _has_zeros(a, node.args[1]):
        return matmul(sp.csr_array(np.atleast_2d(a.value)), b)
    if max(a.ndim, b.ndim) <= 2 and _has_zeros(b, node.args[0]):
        return matmul(a, sp.csr_array(b.value.reshape(len(b), -1)))
    return a @ b


def _weighted(node: Any, a: Expression, b: Expression) -> Expression:
    if _has_zeros(a, node.args[1]):
        b = _entrywise(where)(node, a, b, as_expression(0))
    elif _has_zeros(b, node.args[0]):
        a = _entrywise(where)(node, b, a, as_expression(0))
    return _entrywise(multiply)(node, a, b)


def _dotsort(node: Any, u: Expression, weights: Expression) -> Expression:
    """As sums of largest entries, which shows that it is convex."""
    padded = np.sort(np.append(weights.value, np.zeros(u.size - weights.size)))[::-1]
    drops = -np.diff(padded, append=0)
    return _total(
        0 * u.ravel()[0], *(w * kinks.sum_largest(u, k) for k, w in enumerate(drops, 1) if w)
    )


_REARRANGING = (
    *("broadcast_to", "Concatenate", "diag_mat", "Hstack", "Promote", "special_index"),
    *("upper_tri", "Vstack"),
)
_UNCHANGING = (
    *("hermitian_wrap", "nonneg_wrap", "nonpos_wrap", "nsd_wrap", "psd_wrap"),
    *("skew_symmetric_wrap", "symmetric_wrap"),
)
_ENTRYWISE: dict[str, Formula] = {
    "logistic": lambda u: reductions.logsumexp([np.zeros(u.shape), u], axis=0),
    "xexp": lambda u: u * elementwise.exp(u),
    "kl_div": scipy.special.kl_div,
    "one_minus_pos": lambda u: 1 - u,
    "Not": lambda u: 1 - u,
    "And": kinks.minimum,
    "Or": kinks.maximum,
    "Xor": lambda *us: reduce(lambda u, v: abs(u - v), us),
    "real": np.real,
    "imag": np.imag,
    "conj": np.conj,
}

RULES: dict[str, Formula] = {
    **MATRIX_RULES,
    **dict.fromkeys(_REARRANGING, _rearranged),
    **dict.fromkeys(_UNCHANGING, lambda node, u: u),
    **{atom.cvxpy: _counterpart(atom) for atom in ATOMS.values() if atom.cvxpy},
    **{name: _entrywise(function) for name, function in _ENTRYWISE.items()},
    "AddExpression": _entrywise(_total),
    "index": lambda node, u: u[node.get_data()[1]],
    "reshape": lambda node, u: u.reshape(node.shape, order=node.order),
    "transpose": lambda node, u: u.transpose(node.axes),
    "MulExpression": _product,
    "diag_vec": lambda node, v: shapes.diag(v.ravel(), node.k),
    "multiply": _weighted,
    "kron": lambda node, a, b: kron(a, b),
    **dict.fromkeys(("conv", "convolve"), lambda node, a, b: convolve(a.ravel(), b.ravel())),
    "dotsort": _dotsort,
    "Trace": lambda node, u: reductions.sum(
        u[..., range(u.shape[-1]), range(u.shape[-1])], axis=-1
    ),
    "Pnorm": _pnorm,
    "PnormApprox": _pnorm,
    "sum_largest": _sum_largest,
    "cumsum": _cumulative(operator.add),
    "cumprod": _cumulative(operator.mul),
    "cummax": _cumulative(kinks.maximum),
    "Power": _power,
    "PowerApprox": _power,
    "huber": lambda node, u: elementwise.huber(u, node.M.value),
    "QuadForm": lambda node, u, matrix: quad_form(u, matrix).real,
    "quad_over_lin": _quad_over_lin,
    "GeoMean": _geo_mean,
    "GeoMeanApprox": _geo_mean,
    "dist_ratio": lambda node, u, a, b: norms.norm(u - a) / norms.norm(u - b),
}
