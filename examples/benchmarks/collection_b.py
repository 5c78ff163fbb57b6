"""Collection B: unconstrained nonsmooth problems of any size.

From Haarala, Miettinen and Mäkelä, Optimization Methods and Software 19(6), 2004.
"""

import math

import numpy as np
from case import Case
from collection_a import cb3_pieces, maxq, mxhilb, signed_ramp

import dcmodel as dc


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
