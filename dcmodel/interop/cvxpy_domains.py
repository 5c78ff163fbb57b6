"""Where CVXPY's atoms are defined.

CVXPY states most of this in ``domain``. The rest is in its manual, and in what its reductions add.
"""

import math
from typing import Any

import numpy as np

from dcmodel.arrays import dense
from dcmodel.atoms.stability import spectral_radius
from dcmodel.expressions.convert import as_expression
from dcmodel.expressions.expression import Expression
from dcmodel.interop.cvxpy_atoms import plainly_nonnegative, weighted_entries
from dcmodel.interop.cvxpy_kinds import kind_of
from dcmodel.interop.cvxpy_matrices import least_eigenvalues

_SELECTING = ("index", "special_index", "diag_mat", "upper_tri", "Trace", "dotsort")
_GOING_ON = ("tan", "one_minus_pos", "eye_minus_inv", "dist_ratio")
_INFINITE_OUTSIDE = ("entr", "rel_entr", "kl_div")
_WEIGHTING = ("multiply", "MulExpression", "kron", "conv", "convolve", "QuadForm")


def positive_arguments(node: Any, args: list[Any]) -> list[Any]:
    """What must not be negative, and is positive inside the atom's domain."""
    match kind_of(node):
        case "log" | "entr" | "rel_entr" | "kl_div":
            return args
        case "GeoMean" | "GeoMeanApprox":
            return [weighted_entries(node, args[0])]
        case "log1p":
            return [1 + args[0]]
        case "atanh":
            return [1 + args[0], 1 - args[0]]
        case "tan":
            return [math.pi / 2 + args[0], math.pi / 2 - args[0]]
        case "one_minus_pos":
            return [args[0], 1 - args[0]]
        case "eye_minus_inv":
            return [1 - spectral_radius(args[0])]
        case "dist_ratio":
            # |u - a| <= |u - b| is the half-space on a's side of the midpoint.
            u, a, b = map(as_expression, args)
            return [((a - b) * (u - (a + b) / 2)).sum()]
        case "quad_over_lin":
            return args[1:]
        case "Power" | "PowerApprox" if node.p.value < 1 and node.p.value != 0:
            return args
        case "Pnorm" | "PnormApprox" if node.p < 1:
            return args
    return least_eigenvalues(node, args)


def needs_constraints(node: Any, args: list[Any]) -> bool:
    """Whether NaN may fail to keep steps within the domains at and below this atom.

    Its formula may go on beyond its domain. It may be infinite there, which unlike NaN gets lost
    in a maximum. Or it may leave out entries of its arguments, and their NaN with them.
    """
    name = kind_of(node)
    if name in _WEIGHTING:
        return any(_has_zeros(arg) for arg in args if not isinstance(arg, Expression))
    if name in ("GeoMean", "GeoMeanApprox"):
        return len(node.w) == 1 or weighted_entries(node, args[0]).size < args[0].size
    if name in ("Power", "PowerApprox"):
        return bool(node.p.value == 0)
    return name in (*_SELECTING, *_GOING_ON, *_INFINITE_OUTSIDE)


def _has_zeros(data: Any) -> bool:
    nonzero = data.count_nonzero() if hasattr(data, "count_nonzero") else np.count_nonzero(data)
    return bool(nonzero < math.prod(np.shape(data)))


def always_within_domain(node: Any) -> bool:
    """Whether the atom asks only for arguments that are not negative, and has such."""
    names = ("log", "entr", "rel_entr", "kl_div", "Power", "PowerApprox")
    return kind_of(node) in names and all(map(plainly_nonnegative, node.args))


def is_negative(data: Any) -> bool:
    """Whether a constant argument has an entry below 0."""
    return bool(np.any(dense(data) < 0))


def implies_nonnegative(node: Any, convex: bool) -> bool:
    """Whether the atom restricts its argument to u >= 0, although our formula goes on below.

    CVXPY does that to x**3 so that it is convex. We follow it in a ``convex`` problem, to give the
    answer that it gives. Elsewhere a whole power keeps its plain meaning.
    """
    match kind_of(node):
        case "Power" | "PowerApprox" if (p := float(node.p.value)) > 1:
            # Its approximation by cones is right below 0 only for 2, 4, 8 and so on.
            even = p % 2 == 0 if kind_of(node) == "Power" else math.log2(p).is_integer()
            restricted = not p.is_integer() or (convex and not even)
        case "xexp":
            restricted = True
        case _:
            return False
    return restricted and not plainly_nonnegative(node.args[0])
