"""Collection A: general unconstrained nonsmooth problems.

From Lukšan and Vlček, report V-798, Academy of Sciences of the Czech Republic, 2000, section 3.

Five problems need data tables, which are not ours to ship. They are read from `tables.json`,
an object of objects of nested lists, with these keys and shapes:

    shor      a (10, 5), b (10)
    colville  A (10, 5), b (10), C (5, 5), d (5), e (5)
    steiner2  a (6, 2), p (6), q (5)
    tr48      a (48, 48), d (48), s (48), x_opt (48)
"""

import json
import math
from functools import partial
from pathlib import Path

import numpy as np
from case import Case
from scipy.linalg import hilbert

import dcmodel as dc

NEED_TABLES = ("Shor", "Colville1", "Steiner2", "TR48", "ShellDual")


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
