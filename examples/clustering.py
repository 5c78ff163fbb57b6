r"""
Clustering
==========

Cluster the iris data by minimising a sum of minima: each flower pays for its nearest centre.

With squared distances this is k-means, which Lloyd's algorithm also solves. With plain distances
it is less swayed by outliers, and only the distance in the model changes. Such sums have
many local minima, and hops move a centre from where it is least needed to where it is most.

.. math::

    \min_{c_1,\,c_2,\,c_3}\ \sum_i \min_j \|c_j - x_i\|
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris

import dcmodel as dc

iris = load_iris()
flowers = iris.data
start = flowers[:3]  # a poor one: all three are of the same species

centres = dc.Variable((3, 4), name="centres")
offsets = centres[None, :, :] - flowers[:, None, :]

k_means = dc.Problem(dc.Minimize(dc.sum(dc.min(dc.sum_squares(offsets, axis=2), axis=1))))
means = k_means.solve(x0=start, hops=4)
lloyd = KMeans(3, n_init=10, random_state=0).fit(flowers)
print(f"k-means: {means.value:.4f} here, and {lloyd.inertia_:.4f} by the best of ten k-means++\n")

nearest = dc.min(dc.norm(offsets, axis=2), axis=1)
result = dc.Problem(dc.Minimize(dc.sum(nearest))).solve(x0=start, hops=4)
print(result)

# The active branch of each minimum is that flower's cluster.
members = result.active[nearest].branches
agree = sum(np.bincount(iris.target[own]).max() for own in members)
print(f"\nThe clusters match the species for {agree} of {len(flowers)} flowers.")

figure, ax = plt.subplots(layout="constrained")
for j, marker in enumerate("o^s"):
    ax.plot(*flowers[members[j], 2:].T, marker, ms=4, alpha=0.6, label=f"cluster {j}")
ax.plot(*result[centres][:, 2:].T, "k*", ms=14, label="centres")
ax.set(xlabel=iris.feature_names[2], ylabel=iris.feature_names[3])
ax.legend()
figure.savefig("clustering.png")
print("Saved clustering.png")
