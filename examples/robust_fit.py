r"""
A line that ignores a whole group
=================================

A line through the iris data with a capped loss, beside least squares.

Petal length grows with sepal length. One species of the three lies apart, and tilts the line of
least squares. A capped loss gives that species up and follows the other two.

.. math::

    \min_{a,\,b}\ \sum_i \min(|a t_i + b - y_i|,\ 0.5)
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_iris

import dcmodel as dc

CAP = 0.5  # cm

iris = load_iris()
sepal, petal = iris.data[:, 0], iris.data[:, 2]

slope = dc.Variable(name="slope", bounds=(0, 3))
level = dc.Variable(name="level", bounds=(1, 6))
line = level + slope * (sepal - sepal.mean())
loss = dc.minimum(abs(line - petal), CAP)
problem = dc.Problem(dc.Minimize(dc.sum(loss)))

least_squares = np.polyfit(sepal, petal, 1)
result = problem.solve(x0={slope: least_squares[0], level: petal.mean()}, starts=4, seed=0)
print(result)

capped = result.active[loss].branches[1]
print(f"\nSlope: {slope.value:.3f} with the capped loss, {least_squares[0]:.3f} by least squares.")
for species, name in enumerate(iris.target_names):
    print(f"Capped among {name}: {capped[iris.target == species].sum()} of 50")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5), layout="constrained")
order = np.argsort(sepal)
left.plot(sepal[~capped], petal[~capped], "o", color="grey", ms=4, label="fitted")
left.plot(sepal[capped], petal[capped], "x", color="grey", label="capped")
left.plot(sepal[order], line.value[order], lw=2, label="capped loss")
left.plot(sepal[order], np.polyval(least_squares, sepal[order]), "--", label="least squares")
left.set(xlabel="sepal length (cm)", ylabel="petal length (cm)")
left.legend()
problem.plot(ax=right)
figure.savefig("robust_fit.png")
print("Saved robust_fit.png")
