"""Every threshold by which a status is granted or refused, with its reason.

The numbers that only say how long to search, or where, stand beside the search. The audit has its
own thresholds in `audit.py`, so that it shares none with what it checks.
"""

from dataclasses import dataclass

from dcmodel.arrays import ROUNDING


@dataclass(frozen=True)
class Accuracy:
    """What can be asked of a kind of model."""

    decrease: float
    """σ, at which the steps end, relative to the size of f."""
    gain: float
    """What f may still gain at a stationary point, relative to the size of f."""
    radius: float
    """ε, relative to the span of x."""


# Rounding

ROUNDOFF_MARGIN = 4.0
"""A difference of at most this many likely rounding errors means nothing."""
SLOPE_ROUNDING = 20 * ROUNDING
"""The rounding error of a slope, relative to the terms that cancel in it, with a margin."""
HIDDEN_ROUNDING = 10.0
"""The margin on the rounding of a slope, for what cancels inside an external term."""

# `stationary`: the size of f, the radius and the gap

SYMBOLIC = Accuracy(decrease=1e-12, gain=1e-7, radius=1e-8)
"""Newton steps that land on the kinks make the last digits nearly free."""
WITH_HIDDEN_KINKS = Accuracy(decrease=1e-10, gain=1e-5, radius=1e-5)
"""Cuts gain digits one at a time."""
NEAR_ZERO = 1e-2
"""Where f is about 0, this share of its variation stands in for its size."""
PAPER_EPSILON, PAPER_DELTA = 1e-2, 1e-4
"""The paper's radius, and the length to which its subgradients must cancel."""
SHIFTED = 100.0
"""A point this many times further from 0 than from its kinks has an arbitrary origin."""
ABOUT_ZERO = 1e-8
"""A start this short says nothing about the size of x."""
NARROWEST = 1e-14
"""The least radius, relative to the span of x. Below it, rounding decides the ties."""
LOOSE = 1e3
"""Branches that differ by so many times the tolerance on f are tied only in name."""

# `stationary`: what excuses a slope

WEIGHT_SHIFT = 1e-3
"""The most that a weight may be off. It must be small for the curvature to stay the same."""
EXPANSION_RANGE = 0.03
"""Curvature excuses a slope only if it ends it before any atom's argument has changed by this
share, or by this much. Further on the curvature may be gone, as that of a logsumexp is."""
FLEETING = 1e3
"""Curvature may end within a step, as beside a pole. So a slope is probed, whatever excuses it,
if it would gain this many times the tolerance over the span of x."""
LONG_STEP = 1e-3
"""Such a slope is also probed if Newton's step is this share of the span."""
CANCELLATION = 1e-5
"""In each direction, the average may keep this share of the slopes that f has shown there."""
NET_CANCELLATION = 1e-6
"""In a long recursion, a slope may keep this share of its terms if it gains nothing over a span."""
NET_ROUNDING = 1e-11
"""This share it may keep in any case. The multipliers are known no better, and an unstable system
magnifies their errors as it does the terms."""
COVERED = 1e3 * ROUNDING
"""A tied concave kink may lack this share of the weights above it, which is their rounding."""
BELOW_ONE = 1e-7
"""At concave ties f falls if P/N is this far below 1. Less may be the subproblem's error."""
CONFIRMING = 1e-4
"""The share of the tolerance by which f must fall along a known direction of descent."""

# `Certificate.verify`

SAME_NORM = 1e-12
"""By how much a recomputed norm may exceed the claimed one, relative to the terms that cancel."""
SAME_SLOPES = 1e-9
"""By how much, relatively, a subgradient may differ when it is evaluated again."""
LEEWAY = 2.0
"""How far beyond its tolerance a recomputed figure may lie, since processors round differently."""

# Feasibility, and `infeasible`

FEASIBLE = 1e-8
"""A constraint holds if it fails by at most this share of its own variation, plus rounding."""
NEARLY_WHOLE = 1e-6
"""`check` rounds a whole unknown that is this near, as other solvers' are, and judges it there."""
DRIFT = 1e-2
"""The share of that allowance which steps may use up on linear constraints."""
IDLE_SHARE = 0.1
"""A constraint whose terms all vanish still varies by this share of what a unit move would do."""
CANCELLING = 1e-5
"""Beyond 1, a constraint's variation counts only up to this share of its terms. They may all but
cancel, as those of a line through timestamps do, and then a steep slope excuses nothing."""
LMI_VIOLATION = 10 * FEASIBLE
"""A violation of this share of its own rows counts, however small it is beside the others."""
LMI_LEAST_ROW = 1e-6
"""The share of its variation below which a row is never taken to lie. With less, the rounding of
the steps would pass for a violation."""
FARKAS_CANCELLED = 1e-12
"""A combination of coefficients is 0 if it is at most this share of its terms."""

# `unbounded`

FAR = 1e12
"""A point this many times further out than the start is running off."""
FAR_ON_CURVES = 1e18
"""How far it must have got if the constraints allow no straight way further."""
FARTHEST = 1e40
"""No kink or turn is looked for beyond this many times the start."""
DEEP = 1e100
"""A value that has fallen to this many times its size at the start is running off too."""
LEVELLING = 0.999
"""f levels off if it falls by less than this share of what it did over the stride before."""
STRIDES = 3
"""Over how many strides a trend must hold."""
ALONG_A_CONSTRAINT = 1e-13
"""A ray runs along a constraint if they differ by at most this share of the terms that cancel."""

# `stalled`: poles, jumps, infima at infinity and wrong derivatives

AT_THE_POINT = 1e-10
"""A pole or a jump this near, relative to the span of x, counts as being at the point."""
STEEPENING = 1.1
"""A rate of change has no bound if it grows by this factor as a pole comes 100 times nearer. That
of x log x grows by 1.3."""
SIDES_AGREE = 4.0
"""The sides of a where agree if they differ by at most this many radii times their slopes."""
RECEDED = 1e3
"""f recedes if it has not risen this many times the size of x away."""
STEADY_SLOPES = 0.1
"""The slopes at both ends of a step agree if they differ by at most this share."""
WRONG_CHANGE = 0.25
"""A change in value that is off by more than this share of itself or of the slopes' is suspect."""
CLEARLY_WRONG = 1e4
"""That change must also be off by this many rounding errors."""
