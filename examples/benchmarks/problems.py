"""Three standard collections of unconstrained nonsmooth test problems.

A. Lukšan and Vlček, report V-798, Academy of Sciences of the Czech Republic, 2000, section 3.
B. Haarala, Miettinen and Mäkelä, Optimization Methods and Software 19(6), 2004.
C. Joki, Bagirov, Karmitsa and Mäkelä, Journal of Global Optimization 68, 2017.

Five problems of A need data tables, which are not ours to ship. They are read from `tables.json`,
an object of objects of nested lists, with these keys and shapes:

    shor      a (10, 5), b (10)
    colville  A (10, 5), b (10), C (5, 5), d (5), e (5)
    steiner2  a (6, 2), p (6), q (5)
    tr48      a (48, 48), d (48), s (48), x_opt (48)
"""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy.linalg import hilbert

import dcmodel as dc

NEED_TABLES = ("Shor", "Colville1", "Steiner2", "TR48", "ShellDual")


@dataclass(frozen=True, eq=False)
class Case:
    """A problem with its standard start.

    `build(x)` gives the objective at any expression `x` of shape `(n,)`. `optimum` is the best
    known value, or NaN. `minimizer` attains it, to six decimals at least, where one is known.
    """

    name: str
    build: Callable
    x0: np.ndarray
    start_value: float
    optimum: float
    minimizer: np.ndarray | None = None

    def __post_init__(self):
        object.__setattr__(self, "x0", np.array(self.x0, dtype=float))
        if self.minimizer is not None:
            object.__setattr__(self, "minimizer", np.array(self.minimizer, dtype=float))

    @property
    def n(self):
        return self.x0.size

    def error(self, value):
        """How far `value` is from the optimum. A case is solved to t when this is at most t."""
        return abs(value - self.optimum) / (1 + abs(self.optimum))


# Collection A


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def crescent(x):
    q = x[0] ** 2 + (x[1] - 1) ** 2
    return dc.max(q + x[1] - 1, -q + x[1] + 1)


def cb2(x):
    u, v = x[0], x[1]
    return dc.max(u**2 + v**4, (2 - u) ** 2 + (2 - v) ** 2, 2 * dc.exp(v - u))


def cb3_pieces(u, v):
    return u**4 + v**2, (2 - u) ** 2 + (2 - v) ** 2, 2 * dc.exp(v - u)


def cb3(x):
    return dc.max(*cb3_pieces(x[0], x[1]))


def dem(x):
    return dc.max(5 * x[0] + x[1], -5 * x[0] + x[1], dc.sum_squares(x) + 4 * x[1])


def ql(x):
    q = dc.sum_squares(x)
    return dc.max(q, q + 10 * (4 - 4 * x[0] - x[1]), q + 10 * (6 - x[0] - 2 * x[1]))


def lq(x):
    return dc.max(-dc.sum(x), -dc.sum(x) + dc.sum_squares(x) - 1)


def mifflin1(x):
    return -x[0] + 20 * dc.pos(dc.sum_squares(x) - 1)


def mifflin2(x):
    q = dc.sum_squares(x) - 1
    return -x[0] + 2 * q + 1.75 * abs(q)


def wolfe(x):
    u, v = x[0], x[1]
    wedge = 9 * u + 16 * abs(v)
    cone = 5 * dc.sqrt(9 * u**2 + 16 * v**2)
    return dc.where(u > abs(v), cone, dc.where(u > 0, wedge, wedge - u**9))


def rosen_suzuki(x):
    quadratic = np.array([[1, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [1, 1, 1, 0]])
    linear = np.array([[-5, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    p = quadratic @ x**2 + linear @ x - [0, 8, 10, 5]
    return dc.max(p[0], dc.max(p[0] + 10 * p[1:]))


def shor(x, *, a, b):
    return dc.max(b * dc.sum_squares(x - a, axis=1))


def colville1(x, *, A, b, C, d, e):
    return d @ x**3 + x @ (C @ x) + e @ x + 50 * dc.pos(dc.max(b - A @ x))


def hs78(x):
    residuals = [dc.sum_squares(x) - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]
    return dc.prod(x) + 10 * dc.norm(dc.hstack(residuals), 1)


def el_attar(x):
    t = np.arange(51) / 10
    y = 0.5 * np.exp(-t) - np.exp(-2 * t) + 0.5 * np.exp(-3 * t)
    y += 1.5 * np.exp(-1.5 * t) * np.sin(7 * t) + np.exp(-2.5 * t) * np.sin(5 * t)
    fit = x[0] * dc.exp(-x[1] * t) * dc.cos(x[2] * t + x[3]) + x[4] * dc.exp(-x[5] * t)
    return dc.norm(fit - y, 1)


def maxquad(x):
    j = np.arange(1, 11)
    i = j[:, None]
    pieces = []
    for k in range(1, 6):
        upper = np.triu(np.exp(i / j) * np.cos(i * j) * np.sin(k), 1)
        A = upper + upper.T
        A += np.diag(j / 10 * abs(np.sin(k)) + np.abs(A).sum(axis=1))
        b = np.exp(j / k) * np.sin(j * k)
        pieces.append(x @ (A @ x) - b @ x)
    return dc.max(pieces)


def gill(x):
    powers = np.vander(np.arange(1, 30) / 29, 10, increasing=True)
    polynomial = powers @ x
    derivative = (powers[:, :-1] * np.arange(1, 10)) @ x[1:]
    return dc.max(
        dc.sum_squares(x - 1) + 0.001 * (dc.sum_squares(x) - 0.25) ** 2,
        x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2 + dc.sum_squares(derivative - polynomial**2 - 1),
        100 * dc.sum_squares(x[1:] - x[:-1] ** 2) + dc.sum_squares(1 - x[1:]),
    )


STEINER_END = np.array([5.5, -1])


def steiner2(x, *, a, p, q):
    points = x.reshape((2, 6)).T
    ends = dc.norm(points[0]) + dc.norm(points[5] - STEINER_END)
    return ends + p @ dc.norm(points - a, axis=1) + q @ dc.norm(points[1:] - points[:-1], axis=1)


def steiner2_start(a):
    points = [np.zeros(2)]
    for here, following in zip(a, [*a[1:], STEINER_END], strict=True):
        points.append((points[-1] + here + following) / 3)
    return np.array(points[1:]).T.ravel()


def maxq(x):
    return dc.max(x**2)


def maxl(x):
    return dc.max(abs(x))


def tr48(x, *, a, d, s):
    return d @ dc.max(x[:, None] - a, axis=0) - s @ x


def goffin(x):
    return len(x) * dc.max(x) - dc.sum(x)


def mxhilb(x):
    return dc.max(abs(hilbert(len(x)) @ x))


def l1hilb(x):
    return dc.sum(abs(hilbert(len(x)) @ x))


def shell_dual(x, *, A, b, C, d, e):
    y, z = x[:5], x[5:]
    excess = A.T @ z - 2 * C @ y - e - 3 * d * y**2
    penalty = dc.sum(dc.pos(excess)) + dc.sum(dc.pos(-x))
    return 2 * abs(d @ y**3) + y @ (C @ y) - b @ z + 100 * penalty


def signed_ramp(n):
    i = np.arange(1, n + 1)
    return np.where(i <= n / 2, i, -i)


def collection_a(tables_folder=None):
    """The 25 general problems, by size. Without tables, those in `NEED_TABLES` are left out."""
    hs78_minimizer = [-1.717144, 1.595710, 1.827246, -0.763643, -0.763643]
    el_attar_minimizer = [2.240744, 1.857688, 6.770049, -1.644898, 0.165892, 0.742285]
    cases = [
        Case("Rosenbrock", rosenbrock, [-1.2, 1], 24.2, 0, [1, 1]),
        Case("Crescent", crescent, [-1.5, 2], 4.25, 0, [0, 0]),
        Case("CB2", cb2, [1, -0.1], 5.41, 1.9522244938707, [1.139038, 0.899560]),
        Case("CB3", cb3, [2, 2], 20, 2, [1, 1]),
        Case("DEM", dem, [1, 1], 6, -3, [0, -3]),
        Case("QL", ql, [-1, 5], 56, 7.2, [1.2, 2.4]),
        Case("LQ", lq, [-0.5, -0.5], 1, -math.sqrt(2), [math.sqrt(0.5)] * 2),
        Case("Mifflin1", mifflin1, [0.8, 0.6], -0.8, -1, [1, 0]),
        Case("Mifflin2", mifflin2, [-1, -1], 4.75, -1, [1, 0]),
        Case("Wolfe", wolfe, [3, 2], 60.207972894, -8, [-1, 0]),
        Case("Rosen-Suzuki", rosen_suzuki, np.zeros(4), 0, -44, [0, 1, 2, -1]),
        Case("HS78", hs78, [-2, 1.5, 2, -1, -1], 72.75, -2.9197004089636, hs78_minimizer),
        Case(
            "El-Attar",
            el_attar,
            [2, 2, 7, 0, -2, 1],
            24.25441596,
            0.55981306536072,
            el_attar_minimizer,
        ),
        Case("Maxquad", maxquad, np.ones(10), 5337.0664293, -0.84140833459641),
        Case("Gill", gill, np.full(10, -0.1), 189.02251757, 9.7857720808178),
        Case("Maxq", maxq, signed_ramp(20), 400, 0, np.zeros(20)),
        Case("Maxl", maxl, signed_ramp(20), 20, 0, np.zeros(20)),
        Case("Goffin", goffin, np.arange(1, 51) - 25.5, 1225, 0, np.ones(50)),
        Case("MXHILB", mxhilb, np.ones(50), 4.4992053383, 0, np.zeros(50)),
        Case("L1HILB", l1hilb, np.ones(50), 68.817217931, 0, np.zeros(50)),
    ]
    if tables_folder is not None and (path := Path(tables_folder, "tables.json")).exists():
        cases += _tabulated_cases(path)
    return sorted(cases, key=lambda case: case.n)


def _tabulated_cases(path):
    tables = {
        problem: {name: np.array(entries, dtype=float) for name, entries in table.items()}
        for problem, table in json.loads(path.read_text()).items()
    }
    tr48_minimizer = tables["tr48"].pop("x_opt")
    y = [0.3, 0.333468, 0.4, 0.428310, 0.223965]
    z = [0, 0, 5.174041, 0, 3.061109, 11.839546, 0, 0, 0.103896, 0]
    anchors = tables["steiner2"]["a"]
    junctions = np.array([anchors[0], [1.727694, 2.281323], *[anchors[3]] * 4])
    last_axis = [0, 0, 0, 0, 1]
    return [
        Case(
            "Shor",
            partial(shor, **tables["shor"]),
            last_axis,
            80,
            22.600162095771,
            [1.124351, 0.979462, 1.477708, 0.920233, 1.124292],
        ),
        Case(
            "Colville1",
            partial(colville1, **tables["colville"]),
            last_axis,
            20,
            -32.348678965723,
            y,
        ),
        Case(
            "Steiner2",
            partial(steiner2, **tables["steiner2"]),
            steiner2_start(anchors),
            25.732703447,
            16.703837553679,
            junctions.T.ravel(),
        ),
        Case(
            "TR48", partial(tr48, **tables["tr48"]), np.zeros(48), -464816, -638565, tr48_minimizer
        ),
        Case(
            "ShellDual",
            partial(shell_dual, **tables["colville"]),
            np.where(np.arange(15) == 11, 60, 1e-4),
            2400.0105255,
            32.348678965723,
            y + z,
        ),
    ]


# Collection B


def chained_lq(x):
    u, v = x[:-1], x[1:]
    return dc.sum(dc.maximum(-u - v, -u - v + u**2 + v**2 - 1))


def chained_cb3_1(x):
    return dc.sum(dc.maximum(*cb3_pieces(x[:-1], x[1:])))


def chained_cb3_2(x):
    return dc.max([dc.sum(piece) for piece in cb3_pieces(x[:-1], x[1:])])


def active_faces(x):
    return dc.max(dc.log1p(abs(dc.hstack([-dc.sum(x), x]))))


def brown2(x):
    u, v = x[:-1], x[1:]
    return dc.sum(abs(u) ** (v**2 + 1) + abs(v) ** (u**2 + 1))


def chained_mifflin2(x):
    u, v = x[:-1], x[1:]
    q = u**2 + v**2 - 1
    return dc.sum(-u + 2 * q + 1.75 * abs(q))


def crescent_pieces(x):
    u, v = x[:-1], x[1:]
    q = u**2 + (v - 1) ** 2
    return q + v - 1, -q + v + 1


def chained_crescent1(x):
    return dc.max([dc.sum(piece) for piece in crescent_pieces(x)])


def chained_crescent2(x):
    return dc.sum(dc.maximum(*crescent_pieces(x)))


CHAINED_MIFFLIN2_OPTIMA = {
    10: -6.514614210678,
    20: -13.583117869198,
    50: -34.795181409548,
    100: -70.150187781119,
    200: -140.86070717287,
    500: -352.99264859465,
    1000: -706.54600858290,
    5000: -3534.9731089774,
    10000: -7070.5070118744,
}


def collection_b(n):
    """The ten scalable problems in `n` ≥ 2 variables. All but GenMXHILB are sparse."""
    links, zeros, ones = n - 1, np.zeros(n), np.ones(n)
    harmonic = float(np.sum(1 / np.arange(1, n + 1)))
    zigzag = np.resize([-1.5, 2], n)
    at_zigzag = 6 * links - (1.75 if n % 2 == 0 else 0)
    mifflin_optimum = CHAINED_MIFFLIN2_OPTIMA.get(n, math.nan)
    return [
        Case("GenMAXQ", maxq, signed_ramp(n), n**2, 0, zeros),
        Case("GenMXHILB", mxhilb, ones, harmonic, 0, zeros),
        Case("ChainedLQ", chained_lq, -ones / 2, links, -links * math.sqrt(2), ones / math.sqrt(2)),
        Case("ChainedCB3I", chained_cb3_1, 2 * ones, 20 * links, 2 * links, ones),
        Case("ChainedCB3II", chained_cb3_2, 2 * ones, 20 * links, 2 * links, ones),
        Case("ActiveFaces", active_faces, ones, math.log(n + 1), 0, zeros),
        Case("Brown2", brown2, np.resize([-1, 1], n), 2 * links, 0, zeros),
        Case("ChainedMifflin2", chained_mifflin2, -ones, 4.75 * links, mifflin_optimum),
        Case("ChainedCrescentI", chained_crescent1, zigzag, at_zigzag, 0, zeros),
        Case("ChainedCrescentII", chained_crescent2, zigzag, at_zigzag, 0, zeros),
    ]


# Collection C. Each is written as its source gives it, g − h, with nothing cancelled by hand.


def dc1(x):
    squares = np.array([[1, 1], [2, 1], [1, 2]]) @ x**2
    u, v, w = squares - np.array([[2, 4], [5, 2], [0, 4]]) @ x + [4, 4, 1]
    return cb3(x) + u + v + w - dc.max(u + v, v + w, u + w)


def dc2(x):
    r = abs(x[0]) - x[1]
    return abs(x[0] - 1) + 200 * dc.pos(r) - 100 * r


def dc3(x):
    r, s = abs(x[0]) - x[1], abs(x[2]) - x[3]
    g = np.array([1, 10.1, 1, 10.1]) @ abs(x - 1) + 4.95 * abs(x[1] + x[3] - 2)
    g += 200 * dc.pos(r) + 180 * dc.pos(s)
    return g - (100 * r + 90 * s + 4.95 * abs(x[1] - x[3]))


def dc4(x):
    return len(x) * dc.max(abs(x)) - dc.sum(abs(x))


def dc5(x):
    r = np.vander(np.arange(1, 21) / 20, len(x), increasing=True) @ (x - 1 / len(x))
    return 20 * dc.max(abs(r)) - dc.sum(abs(r))


def dc6(x):
    return x[1] + 0.1 * dc.sum_squares(x) + 10 * dc.pos(-x[1]) - dc.sum(abs(x))


def dc7(x):
    u, v = x[0], x[1]
    r, q = abs(u) - v, dc.sum_squares(x)
    worst = dc.max(q + abs(v), u + q + abs(v) - 0.5, abs(u - v) + abs(v) - 1, u + q)
    return abs(u - 1) + 200 * dc.pos(r) + 10 * worst - (100 * r + 10 * (q + abs(v)))


def dc8(x):
    g = 9 - np.array([8, 6, 4]) @ x + 2 * dc.sum(abs(x)) + np.array([4, 2, 2]) @ x**2
    g += 10 * dc.max(0, x[0] + x[1] + 2 * x[2] - 3, -x[0], -x[1], -x[2])
    return g - dc.sum(abs(x[0] - x[1:]))


def dc9(x):
    points = np.array([[2, 0], [2, 1], [3, 0], [0, 2], [1, 2]])
    r, s = dc.sum_squares(x[:2] - points, axis=1), dc.sum_squares(x[2:] - points, axis=1)
    return dc.sum(r + s) - dc.sum(dc.maximum(r, s))


def dc10(x):
    return dc.sum_squares(x) - dc.sum(abs(dc.diff(x)))


def _dc4_case(n):
    return Case(f"DC4_n{n}", dc4, signed_ramp(n), n * (n - 1) / 2, 0, np.resize([1, -1], n))


def _dc5_case(n):
    # At the start r_j = −(t + t² + … + tⁿ⁻¹)/n with t = j/20, a geometric series.
    t = np.arange(1, 20) / 20
    start_value = 19 * (n - 1) / n - float(np.sum((t - t**n) / (1 - t))) / n
    return Case(f"DC5_n{n}", dc5, np.eye(1, n)[0] / n, start_value, 0, np.full(n, 1 / n))


def _dc10_case(n):
    minimizer = np.resize([1.0, -1.0], n)
    minimizer[[0, -1]] /= 2
    start_value = n * (n + 1) * (2 * n + 1) / 600 - (n - 1) / 10
    return Case(f"DC10_n{n}", dc10, np.arange(1, n + 1) / 10, start_value, 1.5 - n, minimizer)


def collection_c():
    """The ten difference-of-convex problems, in 30 instances of up to 200 variables."""
    sizes = (2, 5, 10, 50, 100, 150, 200)
    return [
        Case("DC1", dc1, [2, 2], 20, 2, [1, 1]),
        Case("DC2", dc2, [-1.2, 1], 22.2, 0, [1, 1]),
        Case("DC3", dc3, [1, 3, 3, 1], 402.2, 0, np.ones(4)),
        *map(_dc4_case, sizes),
        *map(_dc5_case, sizes),
        Case("DC6", dc6, [10, 1], 0.1, -2.5, [5, 0]),
        Case("DC7", dc7, [-2, 1], 103, 0.5, [0.5, 0.5]),
        Case("DC8", dc8, [0.5, 0.5, 0.5], 5, 3.5, [0.75, 1.25, 0.25]),
        Case("DC9", dc9, [4, 2, 4, 2], 43, 11 / 6, [7 / 3, 1 / 3, 0.5, 2]),
        *map(_dc10_case, sorted((4, 20, *sizes))),
    ]
