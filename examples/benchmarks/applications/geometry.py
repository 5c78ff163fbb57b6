"""Clustering, location, matrices and images."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from sklearn import datasets
from sklearn.cluster import KMeans
from sklearn.decomposition import NMF

import dcmodel as dc
from applications.common import case, iterate, lbfgs, model


def clustering(name, X, k, distance, run, description):
    x0 = X[np.random.default_rng(7).choice(len(X), k, replace=False)]
    C = dc.Variable(x0.shape, name="C")
    table = lambda C: distance(X[:, None, :] - C.reshape(x0.shape)[None, :, :])
    loss = lambda C: np.sum(np.min(table(C), axis=1))
    return case(name, loss(C), x0, loss, lambda: run(x0, table, loss), description)


@model
def kmeans_digits():
    X = datasets.load_digits().data
    run = lambda x0, *_: KMeans(10, init=x0, n_init=1, tol=0).fit(X).cluster_centers_
    return clustering("kmeans_digits", X, 10, lambda D: np.sum(D**2, axis=2), run, "sklearn KMeans")


@model
def weber(seed=8):
    X = np.random.default_rng(seed).uniform(0, 100, (2000, 2))

    def run(x0, table, loss):
        def step(C):
            D = table(C)
            weights = np.eye(len(C))[D.argmin(1)] / np.maximum(D, 1e-12) * (D > 1e-12)
            return weights.T @ X / weights.sum(0)[:, None]

        return iterate(step, x0, loss, 3000, 1e-13)

    distance = lambda D: np.linalg.norm(D, axis=2)
    return clustering("weber", X, 15, distance, run, "Cooper-Weiszfeld")


def smoothed_l1(residual_and_pull, x0):
    """L-BFGS-B on sum(sqrt(r² + μ²)), with μ driven to 0."""
    for mu in 10.0 ** -np.arange(1, 7):

        def both(x, mu=mu):
            r, pull = residual_and_pull(x)
            s = np.sqrt(r**2 + mu**2)
            return s.sum(), pull(r / s)

        x0 = lbfgs(both, np.ravel(x0), most=1000)
    return x0


@model
def sensors(n=200, anchors=20):
    rng = np.random.default_rng(9)
    P = rng.uniform(size=(n + anchors, 2))
    D = np.linalg.norm(P[:, None] - P[None], axis=2)
    i, j = np.nonzero(np.triu(D < 0.17, 1)[:n])
    d = D[i, j] * (1 + 0.02 * rng.normal(size=len(i)) + 0.5 * (rng.random(len(i)) < 0.05))
    E = sp.eye_array(n + anchors, format="csr")
    E = E[i] - E[j]
    X, x0 = dc.Variable((n, 2), name="X"), P[:n] + 0.05 * rng.normal(size=(n, 2))

    def loss(X):
        Z = np.vstack([X.reshape(n, 2), P[n:]])
        return np.sum(abs(np.linalg.norm(Z[i] - Z[j], axis=1) - d))

    def parts(x):
        V = E @ np.vstack([x.reshape(n, 2), P[n:]])
        L = np.hypot(*V.T)
        return L - d, lambda s: (E.T @ (V * (s / L)[:, None]))[:n].ravel()

    return case("sensors", loss(X), x0, loss, lambda: smoothed_l1(parts, x0), "smoothed L-BFGS-B")


@model
def nmf_digits(m=200, r=5):
    M = datasets.load_digits().data[:m] / 16
    W = dc.Variable((m, r), name="W", bounds=(0, None))
    H = dc.Variable((r, 64), name="H", bounds=(0, None))
    x0 = np.random.default_rng(11).uniform(0, 0.5, W.size + H.size)
    split = lambda z: (z[: m * r].reshape(m, r).copy(), z[m * r :].reshape(r, 64).copy())
    loss = lambda W, H: np.sum((W @ H - M) ** 2)

    def run():
        fit, (W, H) = NMF(r, init="custom", tol=1e-8, max_iter=5000), split(x0)
        return np.r_[fit.fit_transform(M, W=W, H=H).ravel(), fit.components_.ravel()]

    return case("nmf_digits", loss(W, H), x0, lambda z: loss(*split(z)), run, "sklearn NMF")


@model
def truncated_tv(n=64):
    a, b = np.mgrid[:n, :n] / n
    clean = 1.0 * ((a - 0.4) ** 2 + (b - 0.4) ** 2 < 0.07) + 0.6 * ((a > 0.6) & (b > 0.5)) + 0.2 * b
    noisy = clean + 0.1 * np.random.default_rng(12).normal(size=(n, n))
    U, lam, cap = dc.Variable((n, n), name="U"), 0.1, 0.3

    def loss(U):
        U = U.reshape(n, n)
        jumps = sum(np.sum(np.minimum(abs(np.diff(U, axis=k)), cap)) for k in (0, 1))
        return np.sum((U - noisy) ** 2) / 2 + lam * jumps

    line, eye = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)), sp.eye_array(n)
    D = sp.vstack([sp.kron(line, eye), sp.kron(eye, line)], format="csr")

    def step(u):
        v, kept = cp.Variable(n * n), D[np.flatnonzero(abs(D @ u) < cap)]
        cost = cp.sum_squares(v - noisy.ravel()) / 2 + lam * cp.norm1(kept @ v)
        cp.Problem(cp.Minimize(cost)).solve(solver="CLARABEL")
        return v.value

    run = lambda: iterate(step, noisy.ravel(), loss)
    return case("truncated_tv", loss(U), noisy, loss, run, "reweighted TV with CVXPY")
