"""Collection C: unconstrained differences of convex functions.

From Joki, Bagirov, Karmitsa and Mäkelä, Journal of Global Optimization 68, 2017. Each is written
as its source gives it, g − h, with nothing cancelled by hand.
"""

import numpy as np
from case import Case
from collection_a import cb3, signed_ramp

import dcmodel as dc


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
