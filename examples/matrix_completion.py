r"""
Low-rank completion
===================

Fill in a matrix of rank 2 from half of its entries, beside the convex nuclear norm.

The nuclear norm adds all the singular values, so it also shrinks the two that should stay. Adding
only the others is nonconvex, and is 0 exactly at rank 2. The convex answer is its start.

.. math::

    \min_X\ \sum_{k > 2} \sigma_k(X)
    \quad \text{subject to} \quad X_{ij} = M_{ij} \text{ where known}
"""

import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

SIZE, RANK = 10, 2

rng = np.random.default_rng(1)
truth = rng.standard_normal((SIZE, RANK)) @ rng.standard_normal((RANK, SIZE))
known = (rng.permutation(SIZE)[:, None] + rng.permutation(SIZE)) % SIZE < SIZE / 2

X = dc.Variable(truth.shape, name="X")
agrees = [X[known] == truth[known]]
convex = dc.Problem(dc.Minimize(dc.norm(X, "nuc")), agrees).solve()
surplus = np.linalg.svdvals(X)[RANK:].sum()
result = dc.Problem(dc.Minimize(surplus), agrees).solve()
print(result, end="\n\n")

figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
limit = abs(convex[X] - truth).max()
for ax, name, estimate in zip(
    axes, ("nuclear norm", "truncated"), (convex[X], result[X]), strict=False
):
    error = np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
    print(f"{name}: relative error {error:.1e}")
    shown = ax.imshow(estimate - truth, cmap="RdBu", vmin=-limit, vmax=limit)
    ax.set(title=f"Error, {name}", xticks=[], yticks=[])
    axes[2].plot(range(1, SIZE + 1), np.linalg.svdvals(estimate), "o-", label=name)
figure.colorbar(shown, ax=axes[:2], shrink=0.8)
axes[2].set(title="Singular values")
axes[2].legend()
figure.savefig("matrix_completion.png")
print("Saved matrix_completion.png")
