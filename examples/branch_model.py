r"""
A branch model by hand
======================

The first model of a solve from x = 0.5, which the page on the method works through. An argument
names the file of the picture.

.. math::

    \min_x\ \min(|x^2 - 1|,\ 2)
"""

import sys

import matplotlib.pyplot as plt

import dcmodel as dc

x = dc.Variable(name="x")
problem = dc.Problem(dc.Minimize(dc.minimum(abs(x**2 - 1), 2)))
result = problem.solve(x0=0.5, keep_models=True)
model = result.snapshots[0].model
for part in ("piecewise", "convex", "concave"):
    print(f"{part:10}{model.to_sympy(part)}")

figure, ax = plt.subplots(figsize=(7, 4.4), layout="constrained")
ax.set(xlim=(-2.2, 4.5), ylim=(-0.8, 3.5))
problem.plot_model(ax=ax, snapshot=0).set_title("min(|x² − 1|, 2) and its model at x = 0.5")
name = sys.argv[1] if len(sys.argv) > 1 else "branch_model.png"
figure.savefig(name, dpi=90)
print("Saved", name)
