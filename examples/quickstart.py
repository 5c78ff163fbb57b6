r"""
A capped loss on real data
==========================

Fit the diabetes data with a capped loss, and look at what the solver knows.

Each patient costs at most TAU, so the ones whom no line explains cannot pull the fit. That makes
the loss nonconvex as well as nonsmooth.

.. math::

    \min_{w,\,c}\ \sum_i \min(|a_i^T w + c - y_i|,\ \tau)
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

import dcmodel as dc

TAU = 1.0

A, y = load_diabetes(return_X_y=True)
A, y = (A - A.mean(axis=0)) / A.std(axis=0), (y - y.mean()) / y.std()

w = dc.Variable(10, name="w")
c = dc.Variable(name="c")
error = abs(A @ w + c - y)
loss = dc.minimum(error, TAU)
problem = dc.Problem(dc.Minimize(dc.sum(loss)))

least_squares = np.linalg.lstsq(A, y)[0]
result = problem.solve(x0={w: least_squares, c: 0})

print(problem, result, problem.bundle, problem.model, sep="\n\n")

exact = result.active[error].tied
capped = result.active[loss].branches[1]
print(f"\nThe loss fell from {result.history[0].value:.4f} at least squares to {result.value:.4f}.")
print(f"Of {len(y)} patients, {exact.sum()} are fitted exactly and {capped.sum()} are capped.")
print("The certificate verifies:", result.success and result.certificate.verify())

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5), layout="constrained")
result.plot(ax=left)
problem.plot_model(ax=right)
figure.savefig("quickstart.png")
print("Saved quickstart.png")
