"""Sparse regression, robust statistics and a small network."""

import numpy as np
from sklearn import datasets
from sklearn.linear_model import Lasso

import dcmodel as dc
from applications.common import case, iterate, lbfgs, model, standard


def wide_data(n=200, p=1000):
    rng = np.random.default_rng(0)
    X = standard(rng.normal(size=(n, p)))
    truth = np.zeros(p)
    truth[:15] = rng.choice([-1, 1], 15) * rng.uniform(0.5, 2, 15)
    return X, X @ truth + 0.5 * rng.normal(size=n), 0.12


def coordinate_descent(X, y, threshold, lam):
    n, p = X.shape
    X, b, r = np.asfortranarray(X), np.zeros(p), y.copy()
    for _ in range(2000):
        moved = 0.0
        for j in np.flatnonzero((b != 0) | (abs(r @ X) / n > lam)):
            change = threshold(b[j] + X[:, j] @ r / n) - b[j]
            b[j] += change
            r -= change * X[:, j]
            moved = max(moved, abs(change))
        if moved < 1e-10:
            break
    return b


def soft(z, t):
    return np.sign(z) * max(abs(z) - t, 0.0)


def penalised(name, penalty, run, description, p):
    X, y, lam = wide_data(p=p)
    b = dc.Variable(X.shape[1], name="b")

    def loss(b):
        return np.sum((X @ b - y) ** 2) / (2 * len(y)) + np.sum(penalty(b, lam))

    return case(name, loss(b), np.zeros(b.size), loss, lambda: run(X, y, lam), description)


@model
def lasso(p=1000):
    def run(X, y, lam):
        return Lasso(lam, fit_intercept=False, tol=1e-10, max_iter=10**5).fit(X, y).coef_

    return penalised("lasso", lambda b, lam: lam * abs(b), run, "sklearn Lasso", p)


@model
def mcp(p=1000):
    g = 3.0

    def penalty(b, lam):
        t = np.minimum(abs(b), g * lam)
        return lam * t - t**2 / (2 * g)

    def run(X, y, lam):
        rule = lambda z: soft(z, lam) / (1 - 1 / g) if abs(z) <= g * lam else z
        return coordinate_descent(X, y, rule, lam)

    return penalised("mcp", penalty, run, "coordinate descent", p)


@model
def trimmed_squares(n=5000, p=20):
    rng = np.random.default_rng(2)
    X = np.c_[np.ones(n), rng.normal(size=(n, p - 1))]
    y = X @ rng.normal(size=p) + rng.normal(size=n)
    y[: n // 5] += rng.normal(15, 5, n // 5)
    keep, b, x0 = 3 * n // 4, dc.Variable(p, name="b"), np.linalg.lstsq(X, y)[0]
    squares = (X @ b - y) ** 2
    value = lambda b: np.sort((X @ b - y) ** 2)[:keep].sum()

    def step(b):
        rows = np.argsort(abs(X @ b - y))[:keep]
        return np.linalg.lstsq(X[rows], y[rows])[0]

    f = dc.sum(squares) - dc.sum_largest(squares, n - keep)
    return case("trimmed_squares", f, x0, value, lambda: iterate(step, x0, value), "C-steps")


def powell(name, X, y, tau):
    b, x0 = dc.Variable(X.shape[1], name="b"), np.linalg.lstsq(X, y)[0]

    def loss(b):
        r = y - np.maximum(X @ b, 0)
        return np.mean(np.maximum(tau * r, (tau - 1) * r))

    def both(b):
        fit = X @ b
        slope = np.where(y > np.maximum(fit, 0), -tau, 1 - tau) * (fit > 0)
        return loss(b), slope @ X / len(y)

    return case(name, loss(b), x0, loss, lambda: lbfgs(both, x0), "L-BFGS-B")


@model
def powell_50k(n=50_000, p=20):
    rng = np.random.default_rng(3)
    X = np.c_[np.ones(n), rng.normal(size=(n, p - 1))]
    y = np.maximum(X @ np.r_[1, rng.normal(size=p - 1) / 2] + rng.standard_t(3, n), 0)
    return powell("powell_50k", X, y, 0.5)


@model
def relu_net(h=10):
    X, y = datasets.load_diabetes(return_X_y=True)
    X, y = np.c_[standard(X), np.ones(len(y))], standard(y)
    (n, p), decay = X.shape, 1e-2
    W, v, c = dc.Variable((p, h), name="W"), dc.Variable(h, name="v"), dc.Variable(name="c")
    x0 = 0.3 * np.random.default_rng(6).normal(size=p * h + h + 1)
    split = lambda z: (z[: p * h].reshape(p, h), z[p * h : -1], z[-1])

    def loss(W, v, c):
        return np.mean((np.maximum(X @ W, 0) @ v + c - y) ** 2) + decay * (np.sum(W**2) + v @ v)

    def both(z):
        W, v, c = split(z)
        hidden = np.maximum(X @ W, 0)
        r = 2 * (hidden @ v + c - y) / n
        dW = X.T @ (np.outer(r, v) * (hidden > 0)) + 2 * decay * W
        return loss(W, v, c), np.r_[dW.ravel(), r @ hidden + 2 * decay * v, r.sum()]

    value = lambda z: loss(*split(z))
    return case("relu_net", loss(W, v, c), x0, value, lambda: lbfgs(both, x0), "L-BFGS-B")
