r"""
Sparse recovery
===============

Recover a sparse signal from few measurements with ℓ1 − ℓ2, beside CVXPY's convex ℓ1.

The difference of the two norms is zero only for vectors with at most one non-zero entry, so it
favours sparsity more sharply than ℓ1. It is nonconvex, and the ℓ1 solution is a good start.
The seed picks a case that shows the difference: with others, both may succeed or both fail.

.. math::

    \min_x\ \|x\|_1 - \|x\|_2 \quad \text{subject to} \quad Ax = b
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

SIZE, MEASUREMENTS, SPIKES = 80, 22, 8

rng = np.random.default_rng(2)
A = rng.standard_normal((MEASUREMENTS, SIZE))
signal = np.zeros(SIZE)
signal[rng.choice(SIZE, SPIKES, replace=False)] = rng.standard_normal(SPIKES)
b = A @ signal

convex = cp.Variable(SIZE)
cp.Problem(cp.Minimize(cp.norm(convex, 1)), [A @ convex == b]).solve(solver="CLARABEL")

x = dc.Variable(SIZE, name="x")
problem = dc.Problem(dc.Minimize(dc.norm(x, 1) - dc.norm(x)), [A @ x == b])
result = problem.solve(x0=convex.value)
print(result, end="\n\n")

figure, axes = plt.subplots(2, sharex=True, sharey=True, layout="constrained")
for ax, (name, estimate) in zip(
    axes, {"l1": convex.value, "l1 - l2": x.value}.items(), strict=True
):
    error = np.linalg.norm(estimate - signal) / np.linalg.norm(signal)
    summary = f"{name}: relative error {error:.1e}, {(abs(estimate) > 1e-6).sum()} non-zero entries"
    print(summary)
    ax.stem(estimate, markerfmt=".", basefmt="k-", label="estimate")
    ax.plot(np.flatnonzero(signal), signal[signal != 0], "ko", mfc="none", ms=9, label="signal")
    ax.set_title(summary)
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
figure.savefig("sparse_recovery.png")
print("Saved sparse_recovery.png")
