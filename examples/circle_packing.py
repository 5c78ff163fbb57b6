r"""
Circle packing
==============

Pack six equal circles, as large as possible, into the unit square.

No two circles may overlap, which is a nonconvex constraint. There are several local maxima, so
the solve runs from many starts. Add n_jobs=-1 to spread them over the cores.

.. math::

    \max_{c,\,r}\ r \quad \text{subject to} \quad \|c_i - c_j\| \ge 2r, \quad r \le c_i \le 1 - r
"""

import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

COUNT = 6

centres = dc.Variable((COUNT, 2), name="centres", bounds=(0, 1))
radius = dc.Variable(name="radius", bounds=(0, 0.5))
i, j = np.triu_indices(COUNT, 1)
apart = dc.norm(centres[i] - centres[j], axis=1) >= 2 * radius
problem = dc.Problem(dc.Maximize(radius), [apart, centres >= radius, centres <= 1 - radius])
result = problem.solve(starts=20, seed=0)
print(result)

# The best spread of six points in the unit square keeps them this far apart.
spread = np.sqrt(13) / 6
print(f"\nThe radius is {radius.value:.8f}. The best possible is {spread / (2 + 2 * spread):.8f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
for centre in centres.value:
    left.add_patch(plt.Circle(centre, radius.value, facecolor="lightblue", edgecolor="black"))
for pair in np.flatnonzero(result.active[apart].active):
    left.plot(*centres.value[[i[pair], j[pair]]].T, "ko-")
left.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", title="Lines join the circles that touch")
result.plot(ax=right)
figure.savefig("circle_packing.png")
print("Saved circle_packing.png")
