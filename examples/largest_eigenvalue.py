"""A black-box term: the largest eigenvalue of a matrix, as NumPy computes it.

Shifting the diagonal of a graph's Laplacian to lower its largest eigenvalue gives an upper bound
on the graph's largest cut. At the minimum several eigenvalues meet, so the function has a kink.
"""

import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

NODES = 7
EDGES = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 5), (2, 5), (5, 6), (3, 6), (1, 6), (1, 4)]

incidence = np.array([np.eye(NODES)[i] - np.eye(NODES)[j] for i, j in EDGES])
laplacian = incidence.T @ incidence


def largest_eigenvalue(shift):
    """The value and a subgradient, which is all that an external term must give."""
    values, vectors = np.linalg.eigh(laplacian + np.diag(shift))
    return values[-1], vectors[:, -1] ** 2


shift = dc.Variable(NODES, name="shift")
bound = NODES / 4 * dc.external(largest_eigenvalue, shift)
problem = dc.Problem(dc.Minimize(bound), [dc.sum(shift) == 0])
result = problem.solve()
print(result)

sides = np.array(list(np.ndindex((2,) * NODES)))
largest_cut = np.abs(sides @ incidence.T).sum(axis=1).max()
print(f"\nThe bound fell from {result.history[0].value:.4f} to {result.value:.4f}.")
print(f"The largest cut, by trying them all, has {largest_cut:.0f} edges.")

path = [record.x for record in result.history if record.accepted]
figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5), layout="constrained")
left.plot([np.linalg.eigvalsh(laplacian + np.diag(point))[-4:] for point in path], ".-")
left.set(xlabel="accepted step", ylabel="eigenvalue", title="The four largest eigenvalues")
problem.plot_model(ax=right)
figure.savefig("largest_eigenvalue.png")
print("Saved largest_eigenvalue.png")
