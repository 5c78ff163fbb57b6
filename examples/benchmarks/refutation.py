"""A search for proof that a point of a public problem is not stationary, by NumPy and SciPy alone.

It polishes the point within three nested boxes. The claim is refuted if the gain is clear and grows
in proportion to the box, as it does along a feasible direction of descent. From a saddle it grows
faster, and from near a minimum, or by using up a tolerance on the constraints, it grows slower.
The search can miss a direction, so finding none proves nothing.
"""

import ast
import itertools
import warnings

import numpy as np
from scipy import linalg, optimize

# The half-widths of the boxes, in each variable's own scale.
RADII = (1e-3, 1e-4, 1e-5)
# From box to box, a first-order gain shrinks tenfold. Curvature may bend that by this much.
PROPORTION = (4, 25)
# The least gain in the largest box, as a share of |f|, and outright where the minimum may be 0.
CLEAR_GAIN = 1e-6
LEAST_GAIN = 1e-8
# A polished point may violate a constraint by this, plus rounding. It is far below RADII[0]², so
# a constraint that is flat at the point still holds the polish back.
FEASIBILITY = 1e-10
ROUNDING = 1e-14
# Branches of a kink that are this close are tied, and both are tried.
TIE = 1e-7
COMPLEX_STEP = 1e-40
# Newton steps back onto the constraints. Each about squares the error, which starts at RADII[0]².
CORRECTIONS = 2


class Piece:
    """Stands in for NumPy in the formulas, and holds each kink on the branch that it first takes.

    The problem is then smooth, with one more inequality in `margins` for each kink.
    """

    def __init__(self, break_tie):
        self.break_tie = break_tie
        self.takes_first = []
        self.rewind()

    def rewind(self):
        """Get ready for the formulas to be evaluated once more."""
        self.kinks, self.margins = itertools.count(), []

    def _order(self, a, b, first_is_ahead_by):
        kink = next(self.kinks)
        if kink == len(self.takes_first):
            tied = abs(first_is_ahead_by) <= TIE
            self.takes_first.append(self.break_tie() if tied else first_is_ahead_by > 0)
        return (a, b) if self.takes_first[kink] else (b, a)

    def __getattr__(self, name):
        return getattr(np, name)

    def minimum(self, a, b):
        taken, other = self._order(a, b, b - a)
        self.margins.append(taken - other)
        return taken

    def maximum(self, a, b):
        return -self.minimum(-a, -b)

    def abs(self, a):
        return self.maximum(a, -a)

    def vanishing_factor(self, a, b):
        return self._order(a, b, abs(b) - abs(a))[0]


def as_factors(equality):
    """Restate a · b = 0 as "the smaller factor is 0", which no tolerance can blur."""
    tree = ast.parse(equality, mode="eval").body
    if not (isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Mult)):
        return equality
    left, right = (as_factors(ast.unparse(side)) for side in (tree.left, tree.right))
    return f"m.vanishing_factor({left}, {right})"


class Neighborhood:
    """One smooth piece of a problem around x. Its rows are f, the inequalities, the equalities."""

    def __init__(self, reader, record, x, piece):
        self.reader, self.record, self.x, self.piece = reader, record, x, piece
        self.sign = 1 if record["sense"] == "min" else -1
        self.first_equality = len(self.rows(x)) - len(record["equalities"])

    def rows(self, x):
        self.piece.rewind()
        f, inequalities, equalities = self.reader.formulas(self.record, self.piece, x)
        rows = [self.sign * f, *inequalities, *self.piece.margins, *equalities]
        return np.array(np.broadcast_arrays(*rows))

    def jacobian(self, x):
        shifted = x[:, None] + 1j * COMPLEX_STEP * np.eye(x.size)
        if self.record["data"]:
            derivatives = np.column_stack([self.rows(point) for point in shifted.T])
        else:
            derivatives = self.rows(shifted)  # Scalar formulas take all the columns at once.
        return np.nan_to_num(derivatives.imag / COMPLEX_STEP, posinf=0, neginf=0)

    def is_feasible(self, x):
        rows = self.rows(x)
        rows[self.first_equality :] = abs(rows[self.first_equality :])
        allowed = FEASIBILITY + ROUNDING * abs(self.jacobian(x)) @ abs(x)
        return bool(np.all(rows[1:] <= allowed[1:]))

    def searches(self):
        """Each takes the widths and a box in their units, and returns a step in those units."""
        if "residual" in self.record:
            return [self._least_squares]
        return [self._linear_programs, self._slsqp]

    def polish(self, search, widths):
        """The lowest feasible value found within `widths` of x, or NaN."""
        lower, upper = self.reader.bounds(self.record)
        box = np.clip((np.array([lower, upper]) - self.x) / widths, -1, 1)
        point = np.clip(self.x + widths * search(widths, box), lower, upper)
        return self.rows(point)[0] if self.is_feasible(point) else np.nan

    def _least_squares(self, widths, box):
        record = self.record | {"objective": self.record["residual"]}
        size = np.sqrt(self.rows(self.x)[0]) or 1

        def residuals(u):
            return self.reader.formulas(record, np, self.x + widths * u)[0] / size

        start, tight = np.zeros(widths.size), dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
        return optimize.least_squares(residuals, start, "cs", box, max_nfev=100, **tight).x

    def _linear_programs(self, widths, box):
        """The best step of the linearisation, corrected for curvature. Degeneracy does no harm."""
        u, first = np.zeros(widths.size), self.first_equality
        for correction in range(1 + CORRECTIONS):
            point = self.x + widths * u
            slopes = self.jacobian(point) * widths
            sizes = reach(slopes)
            values, slopes = self.rows(point) / sizes, slopes / sizes[:, None]
            if not np.isfinite(values).all():
                break
            # The step is one vector ≥ 0 less another, so that a correction can be the shortest.
            slopes, room = np.hstack([slopes, -slopes]), np.r_[box[1] - u, u - box[0]]
            cost = np.ones(room.size) if correction else slopes[0]
            room = np.maximum(room, 0) if correction else room / 2
            step = optimize.linprog(
                cost,
                *(slopes[1:first], -values[1:first]),
                *(slopes[first:], -values[first:]),
                bounds=np.column_stack([np.zeros(room.size), room]),
                options={"primal_feasibility_tolerance": 1e-10},
            )
            if not step.success:
                break
            u = u + step.x[: u.size] - step.x[u.size :]
        return u

    def _slsqp(self, widths, box):
        """It follows narrow valleys, which a linear step would leave."""
        at_x, slopes = self.rows(self.x), self.jacobian(self.x) * widths
        sizes = reach(slopes)
        at_x[1:] = 0  # Only the objective is measured from its value at x.

        def part(rows, sign):
            return {
                "fun": lambda u: sign * ((self.rows(self.x + widths * u) - at_x) / sizes)[rows],
                "jac": lambda u: (
                    sign * (self.jacobian(self.x + widths * u) * widths / sizes[:, None])[rows]
                ),
            }

        # SLSQP needs independent equalities. What is left out is still checked afterwards.
        first = self.first_equality
        equalities = first + independent_rows(slopes[first:] / sizes[first:, None])
        inequalities = np.arange(1, first)
        constraints = [
            {"type": kind, **part(rows, -1)}
            for kind, rows in [("eq", equalities), ("ineq", inequalities)]
            if rows.size
        ]
        return optimize.minimize(
            x0=np.zeros(widths.size),
            **part(0, 1),
            method="SLSQP",
            bounds=box.T,
            constraints=constraints,
            options={"maxiter": 40, "ftol": 1e-12},
        ).x


def reach(slopes):
    """How much each row can change within the unit box, as a unit for that row."""
    return np.where(slopes.any(axis=1), abs(slopes).sum(axis=1), 1)


def independent_rows(matrix):
    if not matrix.size:
        return np.zeros(0, int)
    triangle, order = linalg.qr(matrix.T, mode="r", pivoting=True)
    return order[: np.count_nonzero(abs(np.diag(triangle)) > 1e-9)]


def own_scales(reader, record, x):
    """Each variable's size; and as a size near 0 may be no unit, also that with a floor of 1."""
    lower, upper = reader.bounds(record)
    floor = np.where(upper > lower, np.minimum(upper - lower, 1), 1)
    floored = np.maximum(abs(x), floor)
    sizes = np.where(abs(x) > 1e-14, abs(x), floor)
    return [floored] if np.array_equal(sizes, floored) else [floored, sizes]


def first_order_gain(neighborhood, search, scales, clear):
    """How far f falls in the largest box, if that is over `clear` and of first order."""
    low = neighborhood.polish(search, RADII[0] * scales)
    gain = neighborhood.rows(neighborhood.x)[0] - low
    if not gain > clear:
        return None
    middle, high = (neighborhood.polish(search, radius * scales) for radius in RADII[1:])
    # Differences cancel whatever it cost to repair the point's own slight violation.
    proportional = (
        PROPORTION[0] * (high - middle) <= middle - low <= PROPORTION[1] * (high - middle)
    )
    return gain if proportional and middle - low > clear / 2 else None


def refute(reader, record, x):
    """Why x is not a stationary point of the record's problem, or None if no reason is found."""
    value, violation = reader.measure(record, x)
    if not (np.isfinite(value) and violation <= 1e-5 + 1e-8 * abs(x).max()):
        return f"infeasible by {violation:.1e}, with f = {value:.6g}"
    # A sum of squares is accurate down to the rounding of its residuals.
    clear = CLEAR_GAIN * abs(value) + (1e-24 if "residual" in record else LEAST_GAIN)
    factored = record | {"equalities": [as_factors(h) for h in record["equalities"]]}
    all_scales = own_scales(reader, record, x)
    rng, tried = np.random.default_rng(0), []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for break_tie in (lambda: True, lambda: False, *[lambda: rng.random() < 0.5] * 2):
            piece = Piece(break_tie)
            neighborhood = Neighborhood(reader, factored, x, piece)
            if piece.takes_first in tried:
                continue
            tried.append(piece.takes_first)
            for search, scales in itertools.product(neighborhood.searches(), all_scales):
                if gain := first_order_gain(neighborhood, search, scales, clear):
                    return f"f improves by {gain:.1e} within {RADII[0]:g} of each variable's scale"
    return None
