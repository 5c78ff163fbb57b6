"""Convex functions of a residual, each written three times: for dcmodel, CVXPY and NumPy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

import dcmodel as dc


@dataclass(frozen=True)
class Loss:
    """Each form takes the residual r and a parameter p, which some ignore."""

    degree: int
    """The power of the residual's unit that the value has. 0 if the residual must have no unit."""
    dcmodel: Callable[[dc.Expression, Any], dc.Expression]
    cvxpy: Callable[[cp.Expression, Any], cp.Expression]
    numpy: Callable[[np.ndarray, Any], tuple[float, np.ndarray]]
    """The value and a subgradient."""
    has_threshold: bool = False
    """Whether p has the residual's unit."""


def _length(r: np.ndarray) -> tuple[float, np.ndarray]:
    length = float(np.linalg.norm(r))
    return length, r / (length or 1)


def _largest(r: np.ndarray, k: int) -> tuple[float, np.ndarray]:
    slope = np.zeros_like(r)
    slope[np.argsort(r)[-k:]] = 1
    return slope @ r, slope


def _largest_sizes(r: np.ndarray, k: int) -> tuple[float, np.ndarray]:
    value, slope = _largest(abs(r), k)
    return value, slope * np.sign(r)


def _huber(r: np.ndarray, threshold: float) -> tuple[float, np.ndarray]:
    clipped = np.clip(r, -threshold, threshold)
    return clipped @ (2 * r - clipped), 2 * clipped


def _pinball(r: np.ndarray, share: float) -> tuple[float, np.ndarray]:
    slope = np.where(r > 0, share, share - 1)
    return slope @ r, slope


def _distances(r: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    pairs = r.reshape(-1, 2)
    lengths = np.hypot(*pairs.T)
    slope = pairs * (weights / np.where(lengths > 0, lengths, 1))[:, None]
    return weights @ lengths, slope.ravel()


def _farthest(r: np.ndarray) -> tuple[float, np.ndarray]:
    _, chosen = _largest(np.hypot(*r.reshape(-1, 2).T), 1)
    return _distances(r, chosen)


def _dc_lengths(r: dc.Expression) -> dc.Expression:
    return dc.norm(r.reshape((-1, 2)), axis=1)


def _cp_lengths(r: cp.Expression) -> cp.Expression:
    return cp.norm(cp.reshape(r, (r.size // 2, 2), order="C"), 2, axis=1)


L1 = Loss(
    1,
    lambda r, p: dc.norm(r, 1),
    lambda r, p: cp.norm1(r),
    lambda r, p: (abs(r).sum(), np.sign(r)),
)
L2 = Loss(1, lambda r, p: dc.norm(r), lambda r, p: cp.norm(r, 2), lambda r, p: _length(r))
SQUARES = Loss(
    2,
    lambda r, p: dc.sum_squares(r),
    lambda r, p: cp.sum_squares(r),
    lambda r, p: (r @ r, 2 * r),
)
LINF = Loss(
    1,
    lambda r, p: dc.norm(r, np.inf),
    lambda r, p: cp.norm_inf(r),
    lambda r, p: _largest_sizes(r, 1),
)
HUBER = Loss(
    2,
    lambda r, p: dc.sum(dc.huber(r, p)),
    lambda r, p: cp.sum(cp.huber(r, p)),
    _huber,
    has_threshold=True,
)
PINBALL = Loss(
    1,
    lambda r, p: dc.sum(dc.maximum(p * r, (p - 1) * r)),
    # Written with cp.maximum, CVXPY 1.9 hands HiGHS a program that it finds infeasible.
    lambda r, p: cp.norm1(r) / 2 + (p - 0.5) * cp.sum(r),
    _pinball,
)
SUM_LARGEST = Loss(
    1,
    lambda r, p: dc.sum_largest(abs(r), p),
    lambda r, p: cp.sum_largest(cp.abs(r), p),
    _largest_sizes,
)
LOGSUMEXP = Loss(
    0,
    lambda r, p: dc.logsumexp(r),
    lambda r, p: cp.log_sum_exp(r),
    lambda r, p: (special.logsumexp(r), special.softmax(r)),
)
LOGISTIC = Loss(
    0,
    lambda r, p: dc.sum(np.logaddexp(0, r)),
    lambda r, p: cp.sum(cp.logistic(r)),
    lambda r, p: (np.logaddexp(0, r).sum(), special.expit(r)),
)
HINGE = Loss(
    0,
    lambda r, p: dc.sum(dc.pos(1 + r)),
    lambda r, p: cp.sum(cp.pos(1 + r)),
    lambda r, p: (np.maximum(1 + r, 0).sum(), 1.0 * (r > -1)),
)
TARDINESS = Loss(
    1,
    lambda r, p: p @ dc.pos(r),
    lambda r, p: p @ cp.pos(r),
    lambda r, p: (p @ np.maximum(r, 0), p * (r > 0)),
)
LATEST = Loss(1, lambda r, p: dc.max(r), lambda r, p: cp.max(r), lambda r, p: _largest(r, 1))
# These two read the residual as pairs, each a displacement in the plane.
DISTANCES = Loss(1, lambda r, p: p @ _dc_lengths(r), lambda r, p: p @ _cp_lengths(r), _distances)
FARTHEST = Loss(
    1,
    lambda r, p: dc.max(_dc_lengths(r)),
    lambda r, p: cp.max(_cp_lengths(r)),
    lambda r, p: _farthest(r),
)
